"""The plausible tails of one sample of amounts, their posterior weights, and the average of their log quantiles.

The log amounts are survival data: each is at risk from its own threshold on, and may be known only to reach a cap.
The depth of an amount is minus the log of the chance of a larger one. A curve is the log amount at each of `DEPTHS`.

A tail is a family, a start and two parameters, in t = log(amount / start). Below its start the amounts follow other
laws, which may change at each lower start. The evidence of all those ways is summed, so a tail reaches down as far
as the data allow. Each family has a `shape` and a `size`. Given the shape, the likelihood of the size has one peak.
So a posterior is a grid of shapes, with a few Gauss-Hermite points around each peak. All the peaks of a grid are
found in one array operation, where a SciPy optimiser would take a call for each.

The log quantiles are averaged, and not the laws: a mixture would be ruled by its heaviest member, and a single winner
can change with one loss.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy

from oprisk._checks import Bools, Floats, Ints
from oprisk.noise._averaged import DEPTHS

BEYOND = 4.0  # the depth beyond a record's largest amount at which tails are compared: 55 times as rare
_FEWEST_ABOVE = 16  # amounts above the highest start of a tail; each lower start has twice as many
_MOST_ABOVE = 4096  # of the bank's own. Smaller ones say nothing more of the tail
_FULL_TRUST = 12  # the rank from which the gap between two amounts counts in full
_ROUNDING = 1e-10  # of a log amount, so that the point that stands for a start lies below it on every machine
_BINS = 4  # for each doubling of the rank
Profile = tuple[Floats, Floats, Callable[[Floats], Floats]]
_XI, _XI_WIDTH = 0.5, 0.7  # the middle of the prior of a Pareto shape, and the width of its log
_STEEPER = 0.7  # the log factor by which a Pareto tail may be steeper at its start than further out
_SHAPES, _ZOOMS = 16, 2
_NEGLIGIBLE = 8.0  # of a log weight, below the highest
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_CHANGE = 0.3  # the prior odds that the law changes at a start
_STEEP, _STEEP_WIDTH = 0.8, 0.2  # a far slope above this is penalised. At 1 the mean is infinite
_NEAR = 0.5  # standard deviations from the average, within which a tail keeps most of its weight
_SURPRISE = 0.05  # amounts as large as the largest, of which a tail must expect this many or lose weight


def interpolated(x: Floats, known: Floats, values: Floats) -> Floats:
    """`np.interp` along the last axis, with the other axes broadcast."""
    shape = np.broadcast_shapes(x.shape[:-1], known.shape[:-1], values.shape[:-1])
    rows = (
        np.broadcast_to(part, (*shape, part.shape[-1])).reshape(-1, part.shape[-1])
        for part in (x, known, values)
    )
    return np.array(list(map(np.interp, *rows))).reshape(*shape, x.shape[-1])


def far(curve: Floats, count: float) -> float:
    """The value of a curve well beyond a record of so many amounts."""
    return float(np.interp(np.log(count) + BEYOND, DEPTHS, curve))


def rising(curves: Floats) -> Floats:
    return np.maximum.accumulate(curves, axis=-1)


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


def _log_student(x: Floats, centre: Floats | float, width: float = 1.0) -> Floats:
    """The log density of Student's law with four degrees of freedom: a prior that data can overrule.

    `scipy.stats` has it too, but takes about as long to import as the whole fit of the example.
    """
    z = (x - centre) / width
    return np.log(0.375 / width) - 2.5 * np.log1p(z * z / 4)


def _log_prior_of_rise(rise: Floats) -> Floats:
    """`rise` is t at a depth of 1: the log of the factor by which a third of the amounts pass the start."""
    return _log_student(np.log(rise), 0.0)


def _log_prior_of_place(x: Floats, of_depth: Callable[[Floats], Floats], start: Floats) -> Floats:
    """Of where the start lies in the whole law: as it does among the amounts, or deeper if small ones go unseen."""
    whole, cut = (_log_student(x, of_depth(start + unseen)) for unseen in (0.0, 1.0))
    return np.logaddexp(whole, cut) - np.log(2)


class TailFamily(ABC):
    name: ClassVar[str]
    odds: ClassVar[float]  # before the data. Losses are seldom lighter than lognormal, and often a power

    @abstractmethod
    def shapes(self, usual: Floats) -> tuple[Floats, Floats]:
        """The range to search, for spans whose t is about `usual`."""

    @abstractmethod
    def profile(self, spans: Spans, shape: Floats) -> Profile:
        """For (spans, shapes): the likeliest size, its error, and the log-likelihood of (points, spans, shapes)."""

    @abstractmethod
    def quantile(self, depth: Floats, shape: Floats, size: Floats) -> Floats:
        """The t at a depth below the start."""

    @abstractmethod
    def depth(self, t: Floats, shape: Floats, size: Floats) -> Floats:
        """The inverse of `quantile`."""

    @abstractmethod
    def log_prior(self, shape: Floats, size: Floats, start: Floats) -> Floats:
        """`start` is the depth of the start among all the amounts."""


class LognormalTail(TailFamily):
    """The shape is the normal score of the start, on a scale that reaches far up. The size is -log sigma."""

    name, odds = "lognormal", 1.0

    @staticmethod
    def _score(shape: Floats) -> Floats:
        return 3 * np.sinh(shape)

    def shapes(self, usual: Floats) -> tuple[Floats, Floats]:
        return np.full_like(usual, -1.5), np.full_like(usual, 2.3)

    def profile(self, spans: Spans, shape: Floats) -> Profile:
        log_ndtr, z = scipy.special.log_ndtr, self._score(shape)
        count, first, second = (spans.sums(spans.seen * spans.t**k)[:, None] for k in range(3))
        unseen = spans.leaving != spans.seen
        unseen[spans.first] = True
        t, weight = spans.t[unseen, None], (spans.leaving - spans.seen)[unseen, None]
        span = spans.span[unseen]
        edges = np.flatnonzero(np.diff(span, prepend=-1))
        fixed = -count * (z * z + np.log(2 * np.pi)) / 2 - spans.sums(spans.leaving)[:, None] * log_ndtr(-z)

        def log_likelihood(size: Floats) -> Floats:
            b = np.exp(size)
            beyond = np.add.reduceat(weight * log_ndtr(-z[span] - b[..., span, :] * t), edges, axis=-2)
            return fixed + count * size - b * (z * first + b * second / 2) + beyond

        # Newton's method, from where the peak would be if every watch ended in an amount.
        count1 = np.maximum(count, 0.5)
        whole = [np.maximum(spans.sums(spans.leaving * spans.t**k), 1e-30)[:, None] for k in (1, 2)]
        b = (np.sqrt((z * whole[0]) ** 2 + 4 * count1 * whole[1]) - z * whole[0]) / (2 * whole[1])
        for _ in range(4):
            x = z[span] + b[span] * t
            hazard = np.sqrt(2 / np.pi) / scipy.special.erfcx(x / np.sqrt(2))
            slope = count1 / b - z * first - b * second - np.add.reduceat(weight * t * hazard, edges)
            bend = second + np.add.reduceat(weight * t * t * hazard * (hazard - x), edges)
            bend = count1 / (b * b) + np.maximum(bend, 0.0)
            b = np.clip(b + slope / bend, b / 4, 4 * b)
        return np.log(b), 1 / np.sqrt(np.maximum(b * b * bend, count1)), log_likelihood

    def quantile(self, depth: Floats, shape: Floats, size: Floats) -> Floats:
        z = self._score(shape)
        return (-scipy.special.ndtri_exp(scipy.special.log_ndtr(-z) - depth) - z) * np.exp(-size)

    def depth(self, t: Floats, shape: Floats, size: Floats) -> Floats:
        log_ndtr, z = scipy.special.log_ndtr, self._score(shape)
        return log_ndtr(-z) - log_ndtr(-z - t * np.exp(size))

    def log_prior(self, shape: Floats, size: Floats, start: Floats) -> Floats:
        score = _log_prior_of_place(self._score(shape), lambda depth: -scipy.special.ndtri_exp(-depth), start)
        return score + np.log(3 * np.cosh(shape)) + _log_prior_of_rise(self.quantile(np.ones(1), shape, size))


class _Proportional(TailFamily):
    """The depth below the start is exp(size) times a function of t and the shape."""

    @abstractmethod
    def _depth(self, t: Floats, shape: Floats) -> tuple[Floats, Floats]:
        """That function, and the log of its slope."""

    def depth(self, t: Floats, shape: Floats, size: Floats) -> Floats:
        return np.exp(np.minimum(size, 300.0)) * self._depth(t, shape)[0]

    def profile(self, spans: Spans, shape: Floats) -> Profile:
        depth, log_slope = self._depth(spans.t[:, None], shape[spans.span])
        count, fixed = spans.sums(spans.seen)[:, None], spans.sums(spans.seen[:, None] * log_slope)
        exposure, count1 = (
            np.maximum(spans.sums(spans.leaving[:, None] * depth), 1e-200),
            np.maximum(count, 0.5),
        )
        return (
            np.log(count1 / exposure),
            count1**-0.5,
            lambda size: fixed + count * size - np.exp(size) * exposure,
        )


class WeibullTail(_Proportional):
    """The shape is the log of Weibull's. The size is the log of the depth of the start in the whole law."""

    name, odds = "weibull", 0.7

    def shapes(self, usual: Floats) -> tuple[Floats, Floats]:
        return -6 - np.log(usual), 2.7 - np.log(usual)

    def _depth(self, t: Floats, shape: Floats) -> tuple[Floats, Floats]:
        power = np.exp(shape) * t
        return np.expm1(np.minimum(power, 300.0)), shape + power

    def quantile(self, depth: Floats, shape: Floats, size: Floats) -> Floats:
        return np.log1p(depth * np.exp(-size)) * np.exp(-shape)

    def log_prior(self, shape: Floats, size: Floats, start: Floats) -> Floats:
        rise = self.quantile(np.ones(1), shape, size)
        return _log_prior_of_place(size, np.log, start) + _log_prior_of_rise(rise)


class ParetoTail(_Proportional):
    """The size is -log xi, and the shape log(xi start / scale): at 0 the tail is a pure power from its start."""

    name, odds = "pareto", 2.5

    def shapes(self, usual: Floats) -> tuple[Floats, Floats]:
        return -5 - usual, np.full_like(usual, 2.0)

    def _depth(self, t: Floats, shape: Floats) -> tuple[Floats, Floats]:
        depth = np.log1p(np.exp(shape) * np.expm1(t))
        return depth, shape + t - depth

    def quantile(self, depth: Floats, shape: Floats, size: Floats) -> Floats:
        return np.log1p(np.expm1(np.minimum(depth * np.exp(-size), 300.0)) * np.exp(-shape))

    def log_prior(self, shape: Floats, size: Floats, start: Floats) -> Floats:
        rise = self.quantile(np.ones(1), shape, size)
        steeper = -((np.maximum(shape, 0.0) / _STEEPER) ** 2) / 2
        xi = _log_student(-size, np.log(_XI), _XI_WIDTH)
        return xi + steeper + _log_prior_of_rise(rise) + np.log(-np.expm1(-rise) / rise)


TAIL_FAMILIES = (LognormalTail(), WeibullTail(), ParetoTail())


def _posterior(family: TailFamily, sample: LogSample) -> tuple[Floats, Floats, Floats]:
    """Shapes, sizes and log weights (points, spans, shapes). A span's weights add up to its evidence."""
    spans = sample.spans
    start, watch = sample.depth[sample.starts][spans.low, None], np.abs(spans.leaving)
    low, high = family.shapes(np.maximum(spans.sums(watch * spans.t) / (spans.sums(watch) + 1e-300), 1e-12))
    for zoom in range(_ZOOMS + 1):
        step = (high - low)[:, None] / _SHAPES
        shape = low[:, None] + step * (np.arange(_SHAPES) + 0.5)
        size, error, log_likelihood = family.profile(spans, shape)
        if zoom == _ZOOMS:
            break
        peak = log_likelihood(size) + family.log_prior(shape, size, start)
        near = peak >= peak.max(axis=1, keepdims=True) - _NEGLIGIBLE
        if near.sum(axis=1).min() > _SHAPES / 2:
            break
        low = np.maximum(low, np.where(near, shape - step, np.inf).min(axis=1))
        high = np.minimum(high, np.where(near, shape + step, -np.inf).max(axis=1))
    size = size + error * _POINTS[:, None, None]
    rule = (np.log(_WEIGHTS) + _POINTS**2 / 2)[:, None, None] + np.log(error * step)
    return (
        np.broadcast_to(shape, size.shape),
        size,
        log_likelihood(size) + family.log_prior(shape, size, start) + rule,
    )


def _evidence_below(sample: LogSample, evidence: Floats) -> Floats:
    """For each start, the log evidence of the amounts below it, from that of each span."""
    below = np.append(0.0, np.full(len(sample.starts), -np.inf))
    for low, high, own in zip(sample.spans.low, sample.spans.high, evidence, strict=True):
        below[high] = np.logaddexp(below[high], below[low] + own + math.log(_CHANGE))
    return below


def _plausibility(family: TailFamily, sample: LogSample, start: Ints, shape: Floats, size: Floats) -> Floats:
    """Two penalties on a tail's log weight: for nearing an infinite mean, and for ruling out the record."""
    place = sample.starts[start]
    further = sample.depth[-1] + BEYOND - sample.depth[place]
    slope = family.quantile(further + 1, shape, size) - family.quantile(further, shape, size)
    steep = 4 * np.log1p((np.maximum(slope - _STEEP, 0.0) / _STEEP_WIDTH) ** 2 / 8)
    top = family.depth(sample.y[-1] - sample.y[place], shape, size)
    expected = np.log(sample.watched[place]) - top
    for entry, weight in sample.entries:
        above = np.maximum(entry - sample.y[place], 0.0)
        joining = np.log(weight) + family.depth(above, shape, size) - top
        expected = np.where(above > 0, np.logaddexp(expected, joining), expected)
    return np.minimum(expected - math.log(_SURPRISE), 0.0) - steep


@dataclass(frozen=True, eq=False)
class Tails:
    """Many tails of one sample. `family` and `start` are numbers, and `curves` has a row for each tail."""

    sample: LogSample
    family: Ints
    start: Ints
    log_weight: Floats
    curves: Floats

    @classmethod
    def of(cls, sample: LogSample) -> Self:
        posteriors = [_posterior(family, sample) for family in TAIL_FAMILIES]
        by_family = [np.logaddexp.reduce(weight, axis=(0, 2)) for *_, weight in posteriors]
        evidence = np.logaddexp.reduce(by_family) - math.log(len(posteriors))
        below, last = _evidence_below(sample, evidence), sample.spans.high == len(sample.starts)
        y, depth = sample.y[sample.starts], sample.depth[sample.starts]
        body, parts = np.interp(DEPTHS, sample.depth, sample.y), []
        for k, (family, posterior) in enumerate(zip(TAIL_FAMILIES, posteriors, strict=True)):
            start = np.broadcast_to(np.arange(len(y))[:, None], posterior[0][:, last].shape).ravel()
            shape, size, weight = (part[:, last].ravel() for part in posterior)
            weight = (
                weight
                + below[start]
                + math.log(family.odds)
                + _plausibility(family, sample, start, shape, size)
            )
            kept = weight >= weight.max() - _NEGLIGIBLE
            start, shape, size = start[kept], shape[kept, None], size[kept, None]
            beyond = DEPTHS - depth[start, None]
            tail = y[start, None] + family.quantile(np.maximum(beyond, 0.0), shape, size)
            parts.append((np.full(len(start), k), start, weight[kept], np.where(beyond > 0, tail, body)))
        return cls(sample, *map(np.concatenate, zip(*parts, strict=True)))

    def under(self, family: int) -> Self:
        return replace(self, log_weight=np.where(self.family == family, self.log_weight, -np.inf))

    @cached_property
    def weight(self) -> Floats:
        return np.exp(self.log_weight - np.logaddexp.reduce(self.log_weight))

    @property
    def shares(self) -> Floats:
        """Of the families."""
        return self.weight @ np.eye(len(TAIL_FAMILIES))[self.family]

    @cached_property
    def curve(self) -> Floats:
        """The average, with less weight on tails that end far from it: between their mean and their median.

        A few very heavy tails would pull a plain mean up, and a median can jump.
        """
        ends = self.curves[:, np.searchsorted(DEPTHS, self.sample.depth[-1] + BEYOND)]
        weight = self.weight
        near = _NEAR * np.sqrt(weight @ (ends - weight @ ends) ** 2) + 1e-12
        for _ in range(20):
            weight = self.weight / np.hypot(near, ends - weight @ ends)
            weight /= weight.sum()
        return weight @ self.curves

    @cached_property
    def _depth_error(self) -> Floats:
        """(starts, depths): the relative error of each depth, which up to a tail's start only the ranks tell."""
        sample = self.sample
        depth = np.maximum(DEPTHS, sample.depth[sample.exact.argmax()])
        known = np.minimum(depth, sample.depth[sample.starts, None])
        return np.minimum(np.sqrt(np.interp(known, sample.depth, sample.depth_variance)) / depth, 1.0)

    @cached_property
    def variance(self) -> Floats:
        error = np.bincount(self.start, self.weight, len(self._depth_error)) @ self._depth_error
        low, high = (np.interp(DEPTHS * np.exp(sign * 2 * error), DEPTHS, self.curve) for sign in (-1, 1))
        return self.weight @ (self.curves - self.curve) ** 2 + ((high - low) / 4) ** 2

    @property
    def parameter_count(self) -> int:
        """Two for a tail, and one for each stored quantile that comes from the amounts below its start."""
        depth = self.sample.depth[self.sample.starts]
        knots = np.searchsorted(DEPTHS, depth) - np.searchsorted(DEPTHS, depth[0])
        return 2 + round(float(self.weight @ knots[self.start]))

    def draws(self, uniform: Floats, normal: Floats) -> Floats:
        """A curve for each pair of random numbers."""
        which = np.minimum(np.searchsorted(np.cumsum(self.weight), uniform), np.flatnonzero(self.weight)[-1])
        depths = DEPTHS * np.exp(normal[:, None] * self._depth_error[self.start[which]])
        return rising(interpolated(depths, DEPTHS, self.curves[which]))
