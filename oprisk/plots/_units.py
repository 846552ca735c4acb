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
    def of(cls, amounts: Iterable[float], gaps: Iterable[float] = ()) -> Self:
        """It gives the largest amount three digits or more, most of the others two, and each of `gaps` one."""
        sizes = sorted(abs(x) for x in amounts if 0 < abs(x) < math.inf)
        if not sizes:
            return cls(0, 0)
        first = _place(sizes[-1])
        wanted = [_place(sizes[len(sizes) // 4]) - 1, *(_place(gap) for gap in gaps if 0 < gap < math.inf)]
        last = max(min(first - 2, *wanted), first + 1 - _MOST_DIGITS)
        # A third decimal would look like a mark of thousands.
        power = 3 * (min(first, last + 2) // 3)
        if -4 <= first < 5 or (first >= 0 and last < 2):
            power = 0
        return cls(power, max(0, power - last, min(2, power - first + 3)))

    def name(self, currency: str | None) -> str:
        """As "EUR million", or "millions". Empty for plain amounts in no known currency."""
        if self.power not in _WORDS:
            return f"units of 1e{self.power} {currency or ''}".strip()
        word = _WORDS[self.power]
        return f"{currency} {word}".strip() if currency else word and f"{word}s"

    @property
    def mark(self) -> str:
        """What follows a number in a plot, as on its axes."""
        return _MARKS.get(self.power, f"e{self.power}")

    def _ticks(self, amount: float) -> float:
        """In units of the last digit."""
        return amount / 10.0 ** (self.power - self.decimals)

    def _written(self, ticks: int, signed: bool) -> str:
        sign = "\u2212" if ticks < 0 else "+" * (signed and ticks > 0)
        return f"{sign}{abs(ticks) / 10**self.decimals:,.{self.decimals}f}"

    def write(self, amount: float, signed: bool = False) -> str:
        return self._written(round(self._ticks(amount)), signed) if math.isfinite(amount) else "unbounded"

    def parts(
        self, parts: Sequence[float], end: float, start: float = 0.0, signed: bool = False
    ) -> list[str]:
        """Rounded by largest remainder, so that as written they lead from `start` to `end` as written."""
        exact = [self._ticks(part) for part in parts]
        ticks = [math.floor(x) for x in exact]
        missing = round(self._ticks(end)) - round(self._ticks(start)) - sum(ticks)
        for k in sorted(range(len(ticks)), key=lambda k: ticks[k] - exact[k])[: max(0, missing)]:
            ticks[k] += 1
        return [self._written(own, signed) for own in ticks]


def percentages(parts: Sequence[float], whole: float) -> list[str]:
    """Shares that add up as they are written."""
    if not whole:
        return ["\u2013"] * len(parts)
    shares = [100 * part / whole for part in parts]
    return [f"{share}%" for share in Unit(0, 1).parts(shares, math.fsum(shares))]
