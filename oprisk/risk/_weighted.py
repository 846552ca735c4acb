"""Risk figures of a weighted sample. docs/stream.md defines each.

Stored runs must rerun to the bit, so every sum runs from left to right, and nothing uses more than + - * / sqrt.
NumPy's weighted quantile would not serve: it scales the weights to add up to 1, which would bring the noise of the
ordinary years' weights into VaR, and it gives no interval.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk._core import add_up
from oprisk.risk._figures import NORMAL_975, Figures, Interval, require_summable, tail_of

_REACH = 4  # times the weight beyond VaR: what its interval can need


def size_of(count: int, level: float) -> float:
    """The weight that lies beyond VaR."""
    return tail_of(count, level).size


def variance_of_sum(terms: Floats, count: int) -> float:
    """Over `count` trajectories, of which those that are not among the `terms` add 0."""
    whole = add_up(terms)
    return max(add_up(terms * terms) - whole * whole / count, 0.0)


def _falling(values: Floats) -> Ints:
    """Among equal ones the earlier comes first. The stable sort is the slower, so only ties call for it."""
    order = np.argsort(-values)
    return order if np.diff(values[order]).all() else np.argsort(-values, kind="stable")


@dataclass(frozen=True, eq=False)
class Ranked:
    """The largest `values` of `count` trajectories, falling, with their `weights` and their `rows` in the sample."""

    values: Floats
    weights: Floats
    rows: Ints
    count: int

    @classmethod
    def of(cls, values: Floats, weights: Floats, reach: float) -> Self:
        """Enough of them to weigh over `reach`, or all."""
        early = len(values) // 16
        order = np.argsort(-values[:early], kind="stable")
        place = np.searchsorted(np.cumsum(weights[order]), reach / 8 + 4 * weights[:early].max(initial=0.0))
        rows = np.flatnonzero(values >= (values[order[place]] if place < early else 0.0))
        if not add_up(weights[rows]) > 1.01 * reach:
            rows = np.arange(len(values))
        rows = rows[_falling(values[rows])]
        rows = rows[: np.searchsorted(np.cumsum(weights[rows]), reach, "right") + 1].copy()
        require_summable(values[rows[0]])
        return cls(values[rows], weights[rows], rows, len(values))

    @classmethod
    def plain(cls, largest: Floats, count: int) -> Self:
        return cls(largest, np.ones(len(largest)), np.empty(0, np.int64), count)

    @cached_property
    def reached(self) -> Floats:
        """The weight of each value and of all before it."""
        return np.cumsum(self.weights)

    def place(self, size: float) -> int:
        """Of the smallest value that has no more than this weight before it."""
        return min(int(np.searchsorted(self.reached, size, "right")), len(self.values) - 1)

    def chance(self, amount: float) -> float:
        """Of at least this amount, as far as the values go."""
        return add_up(self.weights[self.values >= amount]) / self.count

    def worth(self, size: float) -> float:
        """How many plain trajectories beyond VaR would tell as much."""
        weights = self.weights[: self.place(size) + 1]
        return size * size / max(add_up(weights * weights), 1e-300)

    def interval(self, size: float, spread: float = 0.0) -> Interval:
        """Woodruff's: the error of the weight beyond VaR, or any greater `spread`, read off the sample.

        That error is taken at the lower end. It is larger there, and has seen more of the rare heavy weights.
        """
        margin = 0.0
        for _ in range(2):
            variance = variance_of_sum(self.weights[: self.place(size + margin) + 1], self.count)
            margin = NORMAL_975 * max(math.sqrt(variance), spread)
        low = float(self.values[self.place(size + margin)]) if size + margin < self.reached[-1] else 0.0
        return low, float(self.values[self.place(size - margin)]) if margin < size else math.inf

    def tail_mean(self, size: float, values: Floats | None = None) -> float:
        """Over the worst trajectories: of their own values, or of others in the same order."""
        values, place = self.values if values is None else values, self.place(size)
        rest = size - (float(self.reached[place - 1]) if place else 0.0)
        return (add_up(self.weights[:place] * values[:place]) + rest * float(values[place])) / size

    def as_if_plain(self, most: int) -> Floats:
        """The largest values as a plain sample of as many would have them."""
        sizes = np.arange(min(most, math.ceil(self.reached[-1]), self.count))
        return self.values[np.minimum(np.searchsorted(self.reached, sizes, "right"), len(self.values) - 1)]


def mean_and_moves(values: Floats, weights: Floats) -> tuple[float, Floats]:
    """With how far each trajectory moves it. The weights are scaled to add up to 1, which takes out their own noise."""
    whole = add_up(weights)
    mean = add_up(weights * values) / whole
    return mean, weights * (values - mean) / whole


def worst_of(values: Floats, weights: Floats, level: float) -> Ranked:
    """Those that the figures at this level rest on."""
    return Ranked.of(values, weights, _REACH * size_of(len(values), level))


def figures_of(
    values: Floats, weights: Floats, level: float, ranked: Ranked | None = None, total: Ranked | None = None
) -> Figures:
    """`ranked` is their `worst_of`, if that is known; `total` that of the total, if this loss is a part of it."""
    size, ranked = size_of(len(values), level), ranked or worst_of(values, weights, level)
    (mean, moves), (low, high) = mean_and_moves(values, weights), ranked.interval(size)
    error = math.sqrt(add_up(moves * moves))
    place, shortfall = ranked.place(size), ranked.tail_mean(size)
    var = float(ranked.values[place])
    excess = ranked.weights[:place] * (ranked.values[:place] - var) / size
    margin = NORMAL_975 * math.sqrt(variance_of_sum(excess, len(values))) if high < math.inf else math.inf
    return Figures(
        mean,
        (max(mean - NORMAL_975 * error, 0.0), mean + NORMAL_975 * error),
        var - mean,
        var,
        (low, high),
        shortfall,
        (max(shortfall - margin, low), shortfall + margin),
        total.tail_mean(size, values[total.rows]) if total else shortfall,
    )
