"""The formulas themselves, each as its rule prints it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk import _checks, _text
from oprisk._checks import Floats
from oprisk._display import Shown
from oprisk.basel._losses import Experience, experience, not_negative
from oprisk.errors import InputError, OpriskWarning, issue
from oprisk.history import LossHistory
from oprisk.model._rules import MAX_AMOUNT

if TYPE_CHECKING:
    import pandas as pd


BETAS = MappingProxyType(
    {
        "corporate finance": 0.18,
        "trading and sales": 0.18,
        "payment and settlement": 0.18,
        "commercial banking": 0.15,
        "agency services": 0.15,
        "retail banking": 0.12,
        "asset management": 0.12,
        "retail brokerage": 0.12,
    }
)
_BUCKETS = ((0.0, 1e9, 12), (1e9, 30e9, 15), (30e9, math.inf, 18))  # from, to, marginal percentage
_LOSS_THRESHOLD = 20_000.0
_FEWEST_YEARS = 5


def _three_years(what: str, values: ArrayLike) -> Floats:
    figures = _checks.floats(what, values)
    if figures.shape != (3,) or not (np.abs(figures) <= MAX_AMOUNT).all():
        raise InputError(
            f"{what} is {values!r}. Give three finite numbers, one for each of the last three years."
        )
    return figures


def basic_indicator(gross_income: ArrayLike) -> float:
    """Basel II: 15% of the mean gross income of those of the last three years in which it was positive."""
    income = _three_years("gross_income", gross_income)
    if not (income > 0).any():
        raise InputError(
            "gross_income is not positive in any of the three years, so the basic indicator is not defined. "
            "Ask the supervisor what to hold."
        )
    return float(0.15 * income[income > 0].mean())


def standardised(gross_income: Mapping[str, ArrayLike]) -> float:
    """Basel II: each year's sum of beta times gross income, floored at zero, averaged over three years.

    Args:
        gross_income: three years' values for each business line that the bank has, named as in `BETAS`,
            with the years in the same order for all. Within a year a negative line offsets the others.
    """
    if not hasattr(gross_income, "items") or not len(gross_income):
        raise InputError(
            'gross_income names no business line. Give it as {"retail banking": [1e9, 1e9, 1e9]}.'
        )
    charges: dict[str, Floats] = {}
    for name, income in gross_income.items():
        words = str(name).casefold().replace("&", " and ").replace("_", " ").replace("-", " ").split()
        line = _checks.one_of("The business line", " ".join(words), BETAS)
        if line in charges:
            raise InputError(f'The business line "{line}" is given twice. Add its figures up.')
        charges[line] = BETAS[line] * _three_years(f'The gross income of "{line}"', income)
    return float(np.maximum(np.sum([charges[line] for line in sorted(charges)], axis=0), 0).mean())


def business_indicator(
    *,
    interest_income: ArrayLike,
    interest_expense: ArrayLike,
    interest_earning_assets: ArrayLike,
    dividend_income: ArrayLike,
    fee_income: ArrayLike,
    fee_expense: ArrayLike,
    other_operating_income: ArrayLike,
    other_operating_expense: ArrayLike,
    trading_book_profit: ArrayLike,
    banking_book_profit: ArrayLike,
) -> float:
    """OPE25.4 and 25.5: the sum of the interest, the services and the financial component.

    Each item is three years' values, in the same order. Expenses are positive; only a profit may be negative.
    """
    yearly = {item: _three_years(item, values) for item, values in dict(locals()).items()}
    for item, values in yearly.items():
        if values.min() < 0 and not item.endswith("profit"):
            raise InputError(f"{item} has the value {values.min():g}. Give it without a sign, expenses too.")
    mean = {item: np.abs(values).mean() for item, values in yearly.items()}
    margin = np.abs(yearly["interest_income"] - yearly["interest_expense"]).mean()
    interest = min(margin, 0.0225 * mean["interest_earning_assets"]) + mean["dividend_income"]
    services = sum(
        max(mean[f"{kind}_income"], mean[f"{kind}_expense"]) for kind in ("fee", "other_operating")
    )
    return float(interest + services + mean["trading_book_profit"] + mean["banking_book_profit"])


def business_indicator_component(bi: float) -> float:
    """OPE25.7: 12% of the business indicator up to EUR 1bn, 15% from there to 30bn, and 18% of the rest."""
    bi = not_negative("bi", bi)
    return sum(rate * max(min(bi, high) - low, 0.0) for low, high, rate in _BUCKETS) / 100


def internal_loss_multiplier(loss_component: float, bic: float) -> float:
    """OPE25.8: ln(e - 1 + (LC / BIC)^0.8).

    This is the formula alone, in any unit of money. `requirement` knows the cases in which 1 replaces it.
    """
    ratio = not_negative("loss_component", loss_component) / _checks.positive("bic", bic)
    if math.isinf(ratio):
        raise InputError(f"bic is {bic:g}, which is nothing beside the losses. Give both in the same unit.")
    return math.log(math.e - 1 + ratio**0.8)


def loss_component(
    losses: LossHistory | ArrayLike, *, threshold: float = _LOSS_THRESHOLD, euros_per_unit: float = 1.0
) -> float:
    """OPE25.8: 15 times the mean yearly net loss of the last ten years, or of all where there are fewer.

    Args:
        losses: a history of losses by their accounting dates and net of recoveries, or
            each year's qualifying net loss, oldest first.
        threshold: in euros. Of a history, single events from this amount on count.
        euros_per_unit: the worth of one unit of `losses`, such as 1e6 for millions of euros. With the default, a
            title such as "Loss (EUR m)" says it.
    """
    found = experience(losses, threshold, euros_per_unit)
    issue(found.doubts)
    return found.component or 0.0


@dataclass(frozen=True)
class Requirement(Shown):
    """Basel III's Pillar 1 capital for operational risk, in euros.

    Attributes:
        loss_component: None if no losses were given.
        years: of losses behind the loss component.
        basis: why the multiplier is what it is.
    """

    business_indicator: float
    bucket: int
    business_indicator_component: float
    loss_component: float | None
    years: float
    internal_loss_multiplier: float
    basis: str
    capital: float
    risk_weighted_assets: float
    warnings: tuple[OpriskWarning, ...]
    _read_as: str = ""  # the columns and the unit of the losses, in a sentence

    def to_dict(self) -> dict[str, Any]:
        figures = {name: value for name, value in vars(self).items() if name != "_read_as"}
        return figures | {"warnings": [warning.to_dict() for warning in self.warnings]}

    def to_frame(self) -> "pd.DataFrame":
        """The figures, as one row."""
        import pandas as pd

        return pd.DataFrame([self.to_dict()]).drop(columns="warnings")

    def __str__(self) -> str:
        rows = [
            (f"Business indicator (bucket {self.bucket})", self.business_indicator),
            ("Business indicator component", self.business_indicator_component),
            (f"Loss component ({self.years:.3g} years)", self.loss_component),
            (f"Internal loss multiplier ({self.basis})", f"{self.internal_loss_multiplier:.4f}"),
            ("Capital", self.capital),
            ("Risk-weighted assets", self.risk_weighted_assets),
        ]
        table = _text.table(["Basel III standardised approach", "EUR"], [r for r in rows if r[1] is not None])
        return f"{table}\n{_text.wrapped(self._read_as)}" if self._read_as else table


def requirement(
    bi: float,
    losses: LossHistory | ArrayLike | None = None,
    *,
    use_losses: bool | None = None,
    threshold: float = _LOSS_THRESHOLD,
    euros_per_unit: float = 1.0,
) -> Requirement:
    """OPE25.2: the business indicator component times the internal loss multiplier.

    The multiplier is 1 in the first bucket, with under five years of losses, and by national choice.

    Args:
        bi: the business indicator, in euros.
        losses, threshold, euros_per_unit: as for `loss_component`.
        use_losses: the national choice. False sets the multiplier to 1 for every bank, and True lets
            losses count in the first bucket too.
    """
    bic = business_indicator_component(bi)
    bucket = next(n for n, (_, high, _) in enumerate(_BUCKETS, 1) if bi <= high)
    if use_losses not in (None, True, False):
        raise InputError(f"use_losses is {use_losses!r}. Give True, False or None.")
    component, years, read_as, doubts = (
        Experience(None, 0.0) if losses is None else experience(losses, threshold, euros_per_unit)
    )
    multiplier = 1.0
    if use_losses is not None and not use_losses:
        basis = "national choice"
    elif bucket == 1 and not use_losses:
        basis = "first bucket"
    elif component is None or years < _FEWEST_YEARS:
        basis = "under five years of losses"
        found = (
            "No losses were given"
            if component is None
            else f"The losses span {math.floor(years * 100) / 100:g} years"
        )
        message = (
            f"{found}, and the multiplier needs five years of them, so it is 1. Give the losses, with "
            "--start and --end (start=, end=) if the period observed is longer than from the first loss to "
            "the last."
        )
        doubts = (*doubts, OpriskWarning("short_loss_history", message))
    else:
        basis, multiplier = "from losses", internal_loss_multiplier(component, bic)
    issue(doubts)
    capital = bic * multiplier
    return Requirement(
        float(bi), bucket, bic, component, years, multiplier, basis, capital, 12.5 * capital, doubts, read_as
    )
