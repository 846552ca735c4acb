"""Log amounts as survival data: each is watched from its own threshold, and may be known only to reach a cap."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from oprisk._checks import Bools, Floats, Ints

_FEWEST_ABOVE = 16  # amounts above the highest start of a tail; each lower start has twice as many
_MOST_ABOVE = 4096  # of the bank's own. Smaller ones say nothing more of the tail
_FULL_TRUST = 12  # the rank from which the gap between two amounts counts in full
_ROUNDING = 1e-10  # of a log amount, so that the point that stands for a start lies below it on every machine
_BINS = 4  # for each doubling of the rank


class Spans(NamedTuple):
    """Every range from one start to a higher one, or to infinity, with the amounts inside as weighted points.

    `low` and `high` are each span's starts, by number, of which the last is infinity. `first` is where its points
    begin. Each point has its `span`, and `t`, its log over that span's start. `seen` is its weight as an amount, and
    `leaving` as the end of a watch; where a watch begins, that is negative.
    """

    low: Ints
    high: Ints
    first: Ints
    span: Ints
    t: Floats
    seen: Floats
    leaving: Floats

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.first)


@dataclass(frozen=True, eq=False)
class LogSample:
    """`y` rises. `entry` is the log threshold of an outside amount, and minus infinity for the bank's own.

    Where few of the bank's own reach the lowest such threshold, `bridge` gives the depth there, and its variance.
    """

    y: Floats
    exact: Bools
    weight: Floats
    entry: Floats
    bridge: tuple[float, float] | None = None

    @classmethod
    def of(cls, y: Floats, exact: Bools, weight: float = 1.0, entry: float = -np.inf) -> Self:
        order = np.argsort(y, kind="stable")
        return cls(y[order], exact[order], np.full(len(y), weight), np.full(len(y), entry))

    @classmethod
    def joined(cls, samples: "list[LogSample]") -> Self:
        parts = [
            np.concatenate([getattr(one, name) for one in samples])
            for name in ("y", "exact", "weight", "entry")
        ]
        order = np.argsort(parts[0], kind="stable")
        y, exact, weight, entry = (part[order] for part in parts)
        return cls(y, exact, weight, entry)

    def above(self, y: float) -> Self:
        """As if it had been collected from there."""
        kept = self.y > y
        return type(self)(self.y[kept], self.exact[kept], self.weight[kept], np.maximum(self.entry[kept], y))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def outsiders(self) -> int:
        return int(np.count_nonzero(self.entry > -np.inf))

    @cached_property
    def entries(self) -> list[tuple[float, float]]:
        """Each outside threshold, rising, with the weight that is watched from there."""
        outside = np.unique(self.entry[self.entry > -np.inf]).tolist()
        return [(entry, float(self.weight[self.entry == entry].sum())) for entry in outside]

    @cached_property
    def watched(self) -> Floats:
        """The weight of the amounts that reach each one, and would have been recorded there."""
        watched = np.cumsum(self.weight[::-1])[::-1]
        for entry, weight in self.entries:
            watched = watched - weight * (self.y < entry)
        return np.maximum(watched, self.weight)

    @cached_property
    def depth(self) -> Floats:
        """Of each amount, by Nelson and Aalen. Of a plain sample it is the expected depth of that rank."""
        return self._through(np.cumsum(self.exact * self.weight / self.watched), 0)

    @cached_property
    def depth_variance(self) -> Floats:
        return self._through(np.cumsum(self.exact * self.weight / self.watched**2), 1)

    def _through(self, rising: Floats, k: int) -> Floats:
        if self.bridge is None:
            return rising
        beyond, value = self.y >= self.entries[0][0], self.bridge[k]
        return np.where(beyond, rising - rising[~beyond].max(initial=0.0) + value, np.minimum(rising, value))

    @cached_property
    def _rank(self) -> Floats:
        """The weight of the exact amounts above each."""
        weight = self.weight * self.exact
        return np.cumsum(weight[::-1])[::-1] - weight

    @cached_property
    def starts(self) -> Ints:
        """The amounts at which a tail may start, rising."""
        own = np.flatnonzero(self.exact & (self.entry == -np.inf))
        lowest = own[max(len(own) - 1 - _MOST_ABOVE, 0)]
        ranks = _FEWEST_ABOVE * 2.0 ** np.arange(40)
        places = np.searchsorted(-self._rank, -ranks[ranks < 0.7 * self._rank[lowest]])
        return np.unique([lowest, *places[places > lowest]])

    def _points(self) -> tuple[Floats, Floats, Floats]:
        """Rising points, with their weights as amounts and as ends of a watch, for all above the lowest start."""
        n, lowest = len(self), self.starts[0]
        ranks = np.append(np.arange(_FEWEST_ABOVE), _FEWEST_ABOVE * 2.0 ** (np.arange(20 * _BINS) / _BINS))
        edges = np.concatenate([n - ranks, self.starts + 1, lowest + 4.0 ** np.arange(7)]).astype(np.int64)
        edges = np.unique(edges[(edges > lowest) & (edges < n)])
        y, seen = _two_points(self.y, self.weight * self.exact, edges)
        capped = np.add.reduceat(self.weight * ~self.exact, edges)
        at = np.add.reduceat(self.weight * ~self.exact * self.y, edges)[capped > 0] / capped[capped > 0]
        entries, entering = np.reshape([own for own in self.entries if own[0] > self.y[lowest]], (-1, 2)).T
        y, leaving = np.concatenate([y, at, entries]), np.concatenate([seen, capped[capped > 0], -entering])
        order = np.argsort(y, kind="stable")
        y, seen, leaving = y[order], np.append(seen, np.zeros(len(y) - len(seen)))[order], leaving[order]
        watched = np.cumsum(leaving[::-1])[::-1]
        # The gaps between the very largest count for less, or one loss would decide the tail.
        rank = np.cumsum(np.maximum(leaving, 0)[::-1])[::-1]
        trust = np.minimum(rank / np.clip(watched[0] / 8, 1.0, _FULL_TRUST), 1.0)
        return y, seen * trust, -np.diff(watched * trust, append=0.0)

    @cached_property
    def spans(self) -> Spans:
        y, seen, leaving = self._points()
        start = self.y[self.starts]
        place = np.append(0, np.searchsorted(y, np.append(start[1:], np.inf) + _ROUNDING))
        beyond = np.append(np.cumsum(leaving[::-1])[::-1], 0.0)
        low, high = np.triu_indices(len(start) + 1, 1)
        # Each span has one point more, at its end, for all that go on beyond it.
        sizes = place[high] - place[low] + 1
        first, span = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(low)), sizes)
        index = np.minimum(place[low][span] + np.arange(len(span)) - first[span], len(y) - 1)
        y, seen, leaving, last = y[index], seen[index], leaving[index], first + sizes - 1
        y[last], seen[last], leaving[last] = np.append(start, self.y[-1])[high], 0.0, beyond[place[high]]
        return Spans(low, high, first, span, np.maximum(y - start[low][span], 0.0), seen, leaving)


def _two_points(y: Floats, weight: Floats, edges: Ints) -> tuple[Floats, Floats]:
    """Gauss's two points for each bin from one of the `edges` on. They keep its first three moments."""
    y, weight, edges = y[edges[0] :], weight[edges[0] :], edges - edges[0]
    total = np.add.reduceat(weight, edges)

    def mean(values: Floats) -> Floats:
        return np.add.reduceat(weight * values, edges) / np.maximum(total, 1e-300)

    centre = mean(y)
    off = y - np.repeat(centre, np.diff(edges, append=len(y)))
    variance = mean(off * off)
    wide = variance > 1e-24
    lean = mean(off * off * off) / np.where(wide, 2 * variance, np.inf)
    reach = np.sqrt(lean * lean + variance) * wide
    upper = np.where(wide, (1 - lean / np.where(wide, reach, 1.0)) / 2, 0.0)
    points = np.concatenate([centre + lean - reach, centre + lean + reach])
    weights = np.concatenate([total * (1 - upper), total * upper])
    return points[weights > 0], weights[weights > 0]
