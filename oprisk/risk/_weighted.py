"""An importance sample, and its risk figures. docs/stream.md defines each.

Stored runs must rerun to the bit, so every sum runs from left to right, and nothing uses more than + - * / sqrt.
NumPy's weighted quantile would not serve: it scales the weights to add up to 1, which would bring the noise of the
ordinary years' weights into VaR, and it gives no interval.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from oprisk import _core
from oprisk._checks import Floats, Ints
from oprisk._core import add_up
from oprisk.risk._figures import NORMAL_975, Figures, Interval, require_summable, tail_of
from oprisk.risk._tally import Layout
from oprisk.simulation import Output, require_memory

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

    def effective_size(self, size: float) -> float:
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


class WeightedSample:
    """The trajectories of importance sampling, with their weights. It stands in for a `Tally`.

    About half of them lie in the tail, so all are kept. Those of consecutive ranges join into the sample of the whole.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.count = layout, 0
        self.instructions: set[str] = set()
        self._values, self._weights = np.empty((layout.tables, layout.columns, 0)), np.empty(0)
        self._figures: dict[tuple[int, float, bool], list[Figures]] = {}
        self._worst: dict[tuple[int, float, bool], Ranked] = {}

    def make_room(self, count: int) -> None:
        """For this many in all, which must be in before any figure is asked for."""
        require_memory(
            8 * count * (self.layout.columns * self.layout.tables + 8),
            f"A sample of {count:,} trajectories",
            "Ask for fewer, since each is worth many plain ones; or sample plainly, which streams.",
        )
        values, weights = np.empty((*self._values.shape[:2], count)), np.empty(count)
        values[..., : self.count], weights[: self.count] = self._values[..., : self.count], self.weights
        self._values, self._weights, self._figures, self._worst = values, weights, {}, {}

    def add(self, output: Output) -> None:
        """Plain trajectories weigh 1."""
        n, new, z = self.layout.processes, slice(self.count, self.count + len(output.z)), output.tables
        for time, values in enumerate(self._values):
            values[:n, new] = z[:, time].T
            values[n:, new] = _core.add_columns(z[:, time], *self.layout.sums).T
        self._weights[new], self.count = 1.0 if output.weights is None else output.weights[:, 0], new.stop

    def floors(self) -> list[float]:
        return []

    def shrink(self) -> "WeightedSample":
        return self

    def merge(self, later: "WeightedSample") -> None:
        new = slice(self.count, self.count + later.count)
        self._values[..., new], self._weights[new], self.count = later._values, later._weights, new.stop
        self.instructions |= later.instructions

    @property
    def weights(self) -> Floats:
        return self._weights[: self.count]

    def columns(self, steps: int, net: bool = False) -> Floats:
        """(columns, trajectories)"""
        return self._values[self.layout.table(steps, net), :, : self.count]

    def worst(self, steps: int, level: float, net: bool = False) -> Ranked:
        """The totals that the figures at this level rest on."""
        if (key := (steps, level, net)) not in self._worst:
            self._worst[key] = worst_of(self.columns(steps, net)[-1], self.weights, level)
        return self._worst[key]

    def total(self, steps: int, level: float, net: bool = False) -> Figures:
        return figures_of(self.columns(steps, net)[-1], self.weights, level, self.worst(steps, level, net))

    def figures(self, steps: int, level: float, net: bool = False) -> list[Figures]:
        """Of each column."""
        if (key := (steps, level, net)) not in self._figures:
            self._figures[key] = [figures for _, _, figures in self.each_column(*key)]
        return self._figures[key]

    def each_column(self, steps: int, level: float, net: bool) -> Iterator[tuple[Floats, Ranked, Figures]]:
        """Its values, the worst of them, and its figures. One at a time, since a ranking can be large."""
        worst, (*parts, total) = self.worst(steps, level, net), self.columns(steps, net)
        for values in parts:
            ranked = worst_of(values, self.weights, level)
            yield values, ranked, figures_of(values, self.weights, level, ranked, worst)
        yield total, worst, self.total(steps, level, net)
