"""The result of `oprisk.parameter_uncertainty`, and its text."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from oprisk import _text
from oprisk._checks import Floats
from oprisk.errors import OpriskWarning
from oprisk.model import Model
from oprisk.risk._figures import Figures, Interval, json_fields, span, tail_of
from oprisk.risk._result import Result, Row, flat
from oprisk.risk._sampling import SampleDesign
from oprisk.risk._spread import Sensitivity, SurrogateFigures

_WHICH = (
    "{} is {}, the VaR at the estimates. More trajectories narrow its Monte Carlo error, and only more data "
    "the error of the parameters."
)


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Result):
    """What `oprisk.parameter_uncertainty` returns. All figures are of the total.

    Attributes:
        fitted: the figures at the estimates, whose intervals are Monte Carlo error alone. Its VaR is the capital.
        parameter_interval: the middle 95% of `value_at_risk_draws`: parameter uncertainty alone.
        value_at_risk_draws: VaR under each of `models`.
        value_at_risk: with the uncertainty carried in: VaR of the even mix of `models`.
        value_at_risk_interval: its Monte Carlo error, from the trajectories and the number of draws.
        expected_loss, expected_shortfall: of the same mix. One draw can dominate them.
        rests_on: VaR without each of the largest losses, under each family alone, and without any external
            losses. It is empty where the draws were simulated.
        capital_interval: in a run with insurance, `parameter_interval` for the capital after it, where that can be
            found. All else is before insurance.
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
        return "Before insurance, the capital" if self._insured else "The capital"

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

    def _rows(self) -> list[Row]:
        fitted = self.fitted
        cases = [
            ("at the estimates", "Monte Carlo", fitted.value_at_risk, fitted.value_at_risk_interval),
            ("at the estimates", "parameters", fitted.value_at_risk, self.parameter_interval),
            ("uncertainty carried in", "Monte Carlo", self.value_at_risk, self.value_at_risk_interval),
        ]
        names = ("figure", "error", "value_at_risk", "value_at_risk_interval")
        return [flat(dict(zip(names, case, strict=True))) for case in cases]

    def summary(self) -> str:
        rows = [
            [figure, error, var, span((low, high))]
            for figure, error, var, low, high in map(dict.values, self._rows())
        ]
        header = ["Total", "Error of", f"VaR {_text.percent(self.level)}", "95% interval"]
        parts = [
            f"Parameter uncertainty, from {len(self.value_at_risk_draws):,} draws of the estimates, seed {self.seed}",
            _text.table(header, rows, left=2),
            textwrap.fill(_WHICH.format(self._subject, _text.amount(self.fitted.value_at_risk)), 100),
            *self._after_insurance,
        ]
        if self.rests_on:
            parts.append(self._sensitivity_table())
        return "\n\n".join(parts)

    def _in_brief(self) -> str:
        """The capital, its interval and what it rests on, in a few lines."""
        var, allowed = self.fitted.value_at_risk, span(self.parameter_interval)
        lines = [f"{self._subject} is {_text.amount(var)}. The data allow {allowed} (95% interval)."]
        if var and self.rests_on:
            ratios = "; ".join(f"{case.value_at_risk / var:.2f} {case.words}" for case in self.rests_on)
            lines.append(textwrap.fill(_text.printable(f"It would be multiplied by {ratios}."), 100))
        return "\n".join([*lines, *self._after_insurance])

    def _sensitivity_table(self) -> str:
        var = self.fitted.value_at_risk
        rows = [
            [case.words, case.value_at_risk, f"{case.value_at_risk / var:.2f}" if var else "-"]
            for case in self.rests_on
        ]
        return _text.table(["What the capital rests on", f"VaR {_text.percent(self.level)}", "Ratio"], rows)


def middle_95(values: Floats) -> Interval:
    rising, outer = np.sort(values), tail_of(len(values), 0.975).place
    return float(rising[outer]), float(rising[-1 - outer])
