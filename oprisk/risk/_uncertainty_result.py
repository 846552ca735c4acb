"""The result of `oprisk.parameter_uncertainty`, and its text."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from oprisk import _text
from oprisk._checks import Floats
from oprisk.errors import OpriskWarning
from oprisk.model import Model
from oprisk.risk._figures import Figures, Interval, plain, span, tail_of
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
    _spread: SurrogateFigures | None = None
    _designs: tuple[SampleDesign, ...] = ()
    _insured: bool = False
    capital_interval: Interval | None = None

    @property
    def _subject(self) -> str:
        return "Before insurance, the capital" if self._insured else "The capital"

    @property
    def _net(self) -> list[str]:
        return (
            [f"After insurance, the data allow {span(self.capital_interval)}."]
            if self.capital_interval
            else []
        )

    def _figures(self) -> dict[str, Any]:
        apart = (
            "models",
            "warnings",
            "rests_on",
            "_spread",
            "_designs",
            "_insured",
            *["capital_interval"] * (not self._insured),
        )
        fields = {name: plain(value) for name, value in vars(self).items() if name not in apart}
        if self._spread:
            fields["rests_on"] = [variant._asdict() for variant in self.rests_on]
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
        ]
        return "\n\n".join(parts + self._net + [self._table_of_rests()] * bool(self.rests_on))

    def _in_brief(self) -> str:
        """The capital, its interval and what it rests on, in a few lines."""
        var = self.fitted.value_at_risk
        text = f"{self._subject} is {_text.amount(var)}. The data allow {span(self.parameter_interval)} (95% interval)."
        ratios = (
            "; ".join(f"{own.value_at_risk / var:.2f} {own.words}" for own in self.rests_on) if var else ""
        )
        rests = textwrap.fill(_text.printable(f"It would be multiplied by {ratios}."), 100)
        return "\n".join([text, *[rests] * bool(ratios), *self._net])

    def _table_of_rests(self) -> str:
        var = self.fitted.value_at_risk
        rows = [
            [own.words, own.value_at_risk, f"{own.value_at_risk / var:.2f}" if var else "-"]
            for own in self.rests_on
        ]
        return _text.table(["What the capital rests on", f"VaR {_text.percent(self.level)}", "Ratio"], rows)


def middle_95(values: Floats) -> Interval:
    """The middle 95%."""
    rising, outer = np.sort(values), tail_of(len(values), 0.975).place
    return float(rising[outer]), float(rising[-1 - outer])
