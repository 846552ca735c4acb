"""The plausible tails of one sample, their weights, and the average of their log quantiles.

A tail is a family, a start and two parameters. Below its start the amounts follow other laws, which may change
at each lower start. The evidence of all those ways is summed, so a tail reaches down as far as the data allow.

The log quantiles are averaged, and not the laws: a mixture would be ruled by its heaviest member, and a single winner
can change with one loss.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.estimation._tails.curves import BEYOND, interpolated, rising
from oprisk.estimation._tails.families import TAIL_FAMILIES, TailFamily
from oprisk.estimation._tails.sample import LogSample
from oprisk.noise._averaged import DEPTHS

_SHAPES, _ZOOMS = 16, 2
_NEGLIGIBLE = 8.0  # of a log weight, below the highest
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_CHANGE = 0.3  # the prior odds that the law changes at a start
_STEEP, _STEEP_WIDTH = 0.8, 0.2  # a far slope above this is penalised. At 1 the mean is infinite
_NEAR = 0.5  # standard deviations from the average, within which a tail keeps most of its weight
_SURPRISE = 0.05  # amounts as large as the largest, of which a tail must expect this many or lose weight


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
