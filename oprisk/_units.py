"""One unit and one number of decimals for amounts that stand together, and rounding that keeps a sum."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

_WORDS = {0: "", 3: "thousand", 6: "million", 9: "billion", 12: "trillion"}
_MARKS = {0: "", 3: "k", 6: "M", 9: "bn", 12: "tn"}
_MOST_DIGITS = 9


def _place(size: float) -> int:
    """The power of ten of the first digit."""
    return math.floor(math.log10(size))


class Unit(NamedTuple):
    """Amounts are written in multiples of 10 ** `power`."""

    power: int
    decimals: int

    @classmethod
    def of(cls, amounts: Iterable[float], gaps: Iterable[float] = (), millions: bool = False) -> Self:
        """It gives the largest amount three digits or more, most of the others two, and each of `gaps` one.

        With `millions` it writes 7,704 million and not 7.70 billion, as a bank's tables do.
        """
        sizes = sorted(abs(x) for x in amounts if 0 < abs(x) < math.inf)
        if not sizes:
            return cls(0, 0)
        first = _place(sizes[-1])
        wanted = [_place(sizes[len(sizes) // 4]) - 1, *(_place(gap) for gap in gaps if 0 < gap < math.inf)]
        last = max(min(first - 2, *wanted), first + 1 - _MOST_DIGITS)
        # A third decimal would look like a mark of thousands.
        power = 3 * (min(first, last + 2) // 3)
        if millions and first in (9, 10):
            power = min(power, 6)
        if -4 <= first < 5 or (first >= 0 and last < 2):
            power = 0
        return cls(power, max(0, power - last, min(2, power - first + 3)))

    def name(self, currency: str | None) -> str:
        """As "EUR million", or "millions". Empty for plain amounts in no known currency."""
        if self.power not in _WORDS:
            return f"units of 1e{self.power} {currency or ''}".strip()
        word = _WORDS[self.power]
        if currency:
            return f"{currency} {word}".strip()
        return f"{word}s" if word else ""

    @property
    def mark(self) -> str:
        """What follows a number in a plot, as on its axes."""
        return _MARKS.get(self.power, f"e{self.power}")

    @property
    def _last(self) -> float:
        """What the last digit is worth."""
        return 10.0 ** (self.power - self.decimals)

    def rounded(self, amount: float) -> float:
        return round(amount / self._last) * self._last

    def apportioned(self, parts: Sequence[float], whole: float) -> list[float]:
        """Rounded by largest remainder, so that they add up to the rounded `whole`."""
        exact = [part / self._last for part in parts]
        digits = [math.floor(x) for x in exact]
        missing = round(whole / self._last) - sum(digits)
        for k in sorted(range(len(digits)), key=lambda k: digits[k] - exact[k])[: max(0, missing)]:
            digits[k] += 1
        return [digit * self._last for digit in digits]

    def write(self, amount: float, signed: bool = False) -> str:
        if not math.isfinite(amount):
            return "unbounded"
        amount = self.rounded(amount)
        sign = "\u2212" if amount < 0 else ""
        if signed and amount > 0:
            sign = "+"
        return f"{sign}{abs(amount) / 10.0**self.power:,.{self.decimals}f}"


def percentages(parts: Sequence[float], whole: float) -> list[str]:
    """Shares that add up as they are written."""
    if not whole:
        return ["\u2013"] * len(parts)
    shares = [100 * part / whole for part in parts]
    return [f"{share:.1f}%" for share in Unit(0, 1).apportioned(shares, math.fsum(shares))]
