"""The three families of a tail, in t = log(amount / start), for many spans and parameters at once.

Each has a `shape` and a `size`. Given the shape, the likelihood of the size has one peak that is quick to find.
So a posterior is a grid of shapes, with a few of Gauss and Hermite's points around each peak. All the peaks
of a grid are found in one array operation, where a SciPy optimiser would take a call for each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import scipy

from oprisk._checks import Floats
from oprisk.estimation._tails.sample import Spans

Profile = tuple[Floats, Floats, Callable[[Floats], Floats]]
_XI, _XI_WIDTH = 0.5, 0.7  # the middle of the prior of a Pareto shape, and the width of its log
_STEEPER = 0.7  # the log factor by which a Pareto tail may be steeper at its start than further out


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
