"""An importance sample, and its risk figures. docs/stream.md defines each.

Stored runs must rerun to the bit, so every sum runs from left to right, and nothing uses more than + - * / sqrt.
NumPy's weighted quantile would not serve: it scales the weights to add up to 1, which would bring the noise of the
ordinary years' weights into VaR, and it gives no interval.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from oprisk import _core
from oprisk._checks import Floats, Ints
from oprisk._core import add_up
from oprisk.risk._figures import NORMAL_975, Figures, Interval, require_summable, tail_of
from oprisk.risk._tally import Layout
from oprisk.simulation import Output, require_memory

_PIECE = 2048  # trajectories that stay in the cache while they are turned into columns
_BAND = 0.15  # of the chance beyond VaR, on either side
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

    def _mean(self, size: float, place: int, before: float, at: float) -> float:
        """Complete a mean from the weighted sum `before` the place of VaR, and the value `at` it."""
        return (before + (size - (float(self.reached[place - 1]) if place else 0.0)) * at) / size

    def tail_mean(self, size: float) -> float:
        """Return the mean of the worst trajectories."""
        place = self.place(size)
        return self._mean(
            size, place, add_up(self.weights[:place] * self.values[:place]), float(self.values[place])
        )

    def share(self, size: float, part: Floats) -> float:
        """Return the mean over the worst trajectories of another loss of the same sample."""
        place = self.place(size)
        before = _core.add_up_at(np.ascontiguousarray(part), self.rows[:place], self.weights)
        return self._mean(size, place, before, float(part[self.rows[place]]))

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
        total.share(size, values) if total else shortfall,
    )


class WeightedMeasure(NamedTuple):
    """`centre` is what the `moves` of the trajectories add up to, and `flip` what one of them typically can."""

    value: float
    centre: float
    moves: Floats
    flip: float


def weighted_measures(
    values: Floats, weights: Floats, level: float, ranked: Ranked | None = None
) -> list[WeightedMeasure]:
    """Of one loss in a tail sample, in the order of `MEASURES`. VaR's centre is its mean over a band of levels.

    `ranked` is their `worst_of`, if that is known.
    """
    size, ranked = size_of(len(values), level), ranked or worst_of(values, weights, level)
    near, far = size * (1 - _BAND), size * (1 + _BAND)
    high, var, low = (float(ranked.values[ranked.place(weight)]) for weight in (near, size, far))
    band = (far * ranked.tail_mean(far) - near * ranked.tail_mean(near)) / (far - near)
    shortfall = ranked.tail_mean(size)
    (mean, moves), effective = mean_and_moves(values, weights), ranked.effective_size(size)
    return [
        WeightedMeasure(mean, mean, moves, add_up(np.abs(moves)) / add_up(weights)),
        WeightedMeasure(
            var,
            band,
            weights * (np.clip(values, low, high) - low) / (far - near),
            (high - low) / (2 * _BAND * effective),
        ),
        WeightedMeasure(
            shortfall,
            shortfall,
            weights * np.maximum(values - var, 0.0) / size,
            (shortfall - var) / effective,
        ),
    ]


class WeightedSample:
    """The trajectories of importance sampling, with their weights. It stands in for a `Tally`.

    About half of them lie in the tail, so all are kept. Those of consecutive ranges join into the sample of the whole.
    Each column is an array of its own, so that a changed case can share those that it leaves alone.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.count = layout, 0
        self.instructions: set[str] = set()
        self._values, self._weights = (
            [[np.empty(0)] * layout.columns for _ in range(layout.tables)],
            np.empty(0),
        )
        self._figures: dict[tuple[int, float, bool], list[Figures]] = {}
        self._worst: dict[tuple[int, float, bool], Ranked] = {}
        self._measures: dict[tuple[int, float, bool], list[WeightedMeasure]] = {}

    def make_room(self, count: int) -> None:
        """For this many in all, which must be in before any figure is asked for."""
        require_memory(
            8 * ((count - self.count) * self.layout.columns * self.layout.tables + 8 * count),
            f"A sample of {count:,} trajectories",
            "Ask for fewer, since each is worth many plain ones; or sample plainly, which streams.",
        )

        def longer(old: Floats) -> Floats:
            new = np.empty(count)
            new[: self.count] = old[: self.count]
            return new

        for table in self._values:
            for i, column in enumerate(table):
                table[i] = longer(column)
        self._weights, self._figures, self._worst = longer(self._weights), {}, {}

    def add(self, output: Output) -> None:
        """Plain trajectories weigh 1."""
        new, z = slice(self.count, self.count + len(output.z)), output.tables
        for first in range(0, len(z), _PIECE):
            rows = slice(new.start + first, min(new.start + first + _PIECE, new.stop))
            for table, single in zip(self._values, z[first : first + _PIECE].swapaxes(0, 1), strict=True):
                sums = _core.add_columns(single, *self.layout.sums)
                for column, values in zip(table, (*single.T, *sums.T), strict=True):
                    column[rows] = values
        self._weights[new], self.count = 1.0 if output.weights is None else output.weights[:, 0], new.stop

    def changed(self, layout: Layout, count: int, new: Sequence[Mapping[int, Floats]]) -> "WeightedSample":
        """Return the first trajectories at one horizon, with `new` losses of some processes: gross, and any net."""
        if (
            not new[0]
            and count == self.count
            and layout[:3] == self.layout[:3]
            and layout.nets == self.layout.nets
        ):
            return self
        other, (steps,) = WeightedSample(layout), layout.times
        other.count, other._weights, other._values = count, self._weights, []
        for net, own in zip(layout.nets, new, strict=False):
            old = self._values[self.layout.table(steps, net and self.layout.insured)]
            columns, total = [own.get(i, old[i]) for i in range(layout.processes)], np.zeros(count)
            for column in columns:
                total += column[:count]
            other._values.append([*columns, total])
        return other

    def shares(self, other: "WeightedSample", steps: int, i: int) -> bool:
        """Tell whether the losses of a process, before insurance, are the same in both."""
        mine, theirs = (sample._values[sample.layout.table(steps, False)][i] for sample in (self, other))
        return mine is theirs or np.array_equal(mine[: self.count], theirs[: other.count])

    def output(self, indices: range) -> Output:
        """Return some trajectories of a sample at one horizon, as the engine gave them."""
        z, *net = (
            np.transpose([column[indices.start : indices.stop] for column in table[:-1]])[:, None]
            for table in self._values
        )
        return Output(z, None, None, net[0] if net else None)

    def floors(self) -> list[float]:
        return []

    def shrink(self) -> "WeightedSample":
        return self

    def merge(self, later: "WeightedSample") -> None:
        new = slice(self.count, self.count + later.count)
        for table, more in zip(self._values, later._values, strict=True):
            for column, values in zip(table, more, strict=True):
                column[new] = values
        self._weights[new], self.count = later._weights, new.stop
        self.instructions |= later.instructions

    @property
    def weights(self) -> Floats:
        return self._weights[: self.count]

    def columns(self, steps: int, net: bool = False) -> list[Floats]:
        return [column[: self.count] for column in self._values[self.layout.table(steps, net)]]

    def worst(self, steps: int, level: float, net: bool = False) -> Ranked:
        """The totals that the figures at this level rest on."""
        if (key := (steps, level, net)) not in self._worst:
            self._worst[key] = worst_of(self.columns(steps, net)[-1], self.weights, level)
        return self._worst[key]

    def total(self, steps: int, level: float, net: bool = False) -> Figures:
        if (key := (steps, level, net)) in self._figures:
            return self._figures[key][-1]
        return figures_of(self.columns(steps, net)[-1], self.weights, level, self.worst(*key))

    def figures(self, steps: int, level: float, net: bool = False) -> list[Figures]:
        """Of each column."""
        if (key := (steps, level, net)) not in self._figures:
            worst, parts = self.worst(*key), self.columns(steps, net)[:-1]
            of_parts = [figures_of(values, self.weights, level, None, worst) for values in parts]
            self._figures[key] = [*of_parts, self.total(*key)]
        return self._figures[key]

    def measures(self, steps: int, level: float, net: bool = False) -> list[WeightedMeasure]:
        """Return what the differences of the total from another case's rest on."""
        if (key := (steps, level, net)) not in self._measures:
            total = self.columns(steps, net)[-1]
            self._measures[key] = weighted_measures(total, self.weights, level, self.worst(*key))
        return self._measures[key]
