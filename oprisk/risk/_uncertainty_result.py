"""The result of `oprisk.parameter_uncertainty`, and its text."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from oprisk import _text
from oprisk._checks import Floats
from oprisk._table import Blocks, Table
from oprisk._text import span
from oprisk.errors import OpriskWarning
from oprisk.model import Model
from oprisk.risk._figures import Figures, Interval, json_fields, tail_of
from oprisk.risk._result import Result
from oprisk.risk._sampling import SampleDesign
from oprisk.risk._surrogate_draws import Sensitivity, SurrogateFigures

_WHICH = (
    "{} is {}, the VaR at the estimates. More trajectories narrow its Monte Carlo error, and only more data "
    "the error of the parameters."
)


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Result):
    """What `oprisk.parameter_uncertainty` returns.

    Report `fitted.value_at_risk`, with `parameter_interval` as its range. All figures are of the total, and all but
    `capital_interval` are before insurance.

    Attributes
    ----------
    fitted : Figures
        The figures at the estimates. Their intervals hold only the error of the simulation.
    parameter_interval : tuple of float
        The range of VaR that the data allow: the middle 95% of `value_at_risk_draws`.
    value_at_risk_draws : numpy.ndarray
        VaR under each of `models`.
    value_at_risk : float
        VaR with the uncertainty carried in: that of a horizon under any one of `models`, picked at random. The
        few with the heaviest tails rule it.
    value_at_risk_interval : tuple of float
        Its 95% interval, for the finite numbers of trajectories and of draws.
    expected_loss, expected_shortfall : float
        Those of the same mix of models. One draw can dominate them.
    models : tuple of Model
        The drawn models.
    steps : int
        The horizon.
    level : float
        The confidence level.
    trajectories : int
        How many were simulated at the estimates.
    seed : int
        The seed, as it was given or drawn.
    warnings : tuple of OpriskWarning
        Reasons to distrust the figures, each with its remedy.
    rests_on : tuple of Sensitivity
        VaR without each of the three largest losses, under each family of tail alone, and without any external
        losses. It is empty where the draws were simulated.
    capital_interval : tuple of float or None
        In an `oprisk.run` with insurance, the range of the capital after it. Its method takes yearly terms event
        by event, and it is None where that misses the simulated net VaR by over a quarter.

    Examples
    --------
    >>> import oprisk
    >>> fit = oprisk.fit(oprisk.read_losses(oprisk.data.EXAMPLE, step="month"))
    >>> result = oprisk.parameter_uncertainty(fit, level=0.99, trajectories=5000, seed=1, draws=40)
    >>> case = result.rests_on[0]
    >>> case.words, round(case.value_at_risk / result.fitted.value_at_risk, 1)
    ('without the largest loss (in "Mis-selling")', 0.9)
    """

    fitted: Figures
    parameter_interval: Interval
    value_at_risk_draws: Floats
    value_at_risk: float
    value_at_risk_interval: Interval
    expected_loss: float
    expected_shortfall: float
    models: tuple[Model, ...]
    steps: int
    level: float
    trajectories: int
    seed: int
    warnings: tuple[OpriskWarning, ...]
    rests_on: tuple[Sensitivity, ...] = ()
    capital_interval: Interval | None = None
    _spread: SurrogateFigures | None = None
    _designs: tuple[SampleDesign, ...] = ()
    _insured: bool = False

    @property
    def _subject(self) -> str:
        return "Before insurance, the figure" if self._insured else "The capital"

    @property
    def _after_insurance(self) -> list[str]:
        if not self.capital_interval:
            return []
        return [f"After insurance, the data allow {span(self.capital_interval)}."]

    def _figures(self) -> dict[str, Any]:
        left_out = {"models", "warnings", "rests_on", "_spread", "_designs", "_insured"}
        if not self._insured:
            left_out.add("capital_interval")
        fields = json_fields({name: value for name, value in vars(self).items() if name not in left_out})
        if self._spread:
            fields["rests_on"] = [sensitivity._asdict() for sensitivity in self.rests_on]
        return fields | {
            "fitted": self.fitted.to_dict(),
            "value_at_risk_draws": self.value_at_risk_draws.tolist(),
        }

    def _table(self) -> Table:
        fitted = self.fitted
        cases = [
            ("at the estimates", "Monte Carlo", fitted.value_at_risk, fitted.value_at_risk_interval),
            ("at the estimates", "parameters", fitted.value_at_risk, self.parameter_interval),
            ("uncertainty carried in", "Monte Carlo", self.value_at_risk, self.value_at_risk_interval),
        ]
        return Table(("figure", "error", "value_at_risk", "value_at_risk_interval"), cases)

    def _summary(self) -> Blocks:
        header = ["Total", "Error of", f"VaR {_text.percent(self.level)}", "95% interval"]
        return [
            f"Parameter uncertainty, from {len(self.value_at_risk_draws):,} draws of the estimates, seed {self.seed}",
            Table(header, self._table().rows, left=2),
            textwrap.fill(_WHICH.format(self._subject, _text.amount(self.fitted.value_at_risk)), 100),
            *self._after_insurance,
            self._sensitivity_table() if self.rests_on else "",
        ]

    def _in_brief(self) -> str:
        """The capital, its interval and what it rests on, in a few lines."""
        var, allowed = self.fitted.value_at_risk, span(self.parameter_interval)
        lines = [f"{self._subject} is {_text.amount(var)}. The data allow {allowed} (95% interval)."]
        if var and self.rests_on:
            ratios = "; ".join(f"{case.value_at_risk / var:.2f} {case.words}" for case in self.rests_on)
            lines.append(textwrap.fill(_text.printable(f"It would be multiplied by {ratios}."), 100))
        return "\n".join([*lines, *self._after_insurance])

    def _sensitivity_table(self) -> Table:
        var = self.fitted.value_at_risk
        rows = [
            [case.words, case.value_at_risk, f"{case.value_at_risk / var:.2f}" if var else "-"]
            for case in self.rests_on
        ]
        return Table(["What the capital rests on", f"VaR {_text.percent(self.level)}", "Ratio"], rows)


def middle_95(values: Floats) -> Interval:
    rising, outer = np.sort(values), tail_of(len(values), 0.975).place
    return float(rising[outer]), float(rising[-1 - outer])
