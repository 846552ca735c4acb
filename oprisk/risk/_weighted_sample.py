"""The trajectories of tail sampling, with their weights. It stands in for a `Tally`.

About half of them lie in the tail, so all are kept. Those of consecutive ranges join into the sample of the whole.
"""

from collections.abc import Iterator

import numpy as np

from oprisk import _core
from oprisk._checks import Floats
from oprisk.risk import _weighted
from oprisk.risk._figures import Figures
from oprisk.risk._tally import Layout
from oprisk.risk._weighted import Ranked
from oprisk.simulation import Output, require_memory


class WeightedSample:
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
            self._worst[key] = _weighted.worst_of(self.columns(steps, net)[-1], self.weights, level)
        return self._worst[key]

    def total(self, steps: int, level: float, net: bool = False) -> Figures:
        return _weighted.figures_of(
            self.columns(steps, net)[-1], self.weights, level, self.worst(steps, level, net)
        )

    def figures(self, steps: int, level: float, net: bool = False) -> list[Figures]:
        """Of each column."""
        if (key := (steps, level, net)) not in self._figures:
            self._figures[key] = [figures for _, _, figures in self.each_column(*key)]
        return self._figures[key]

    def each_column(self, steps: int, level: float, net: bool) -> Iterator[tuple[Floats, Ranked, Figures]]:
        """Its values, the worst of them, and its figures. One at a time, since a ranking can be large."""
        worst, (*parts, total) = self.worst(steps, level, net), self.columns(steps, net)
        for values in parts:
            ranked = _weighted.worst_of(values, self.weights, level)
            yield values, ranked, _weighted.figures_of(values, self.weights, level, ranked, worst)
        yield total, worst, self.total(steps, level, net)
