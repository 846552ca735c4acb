"""The statistics of a backtest. Forecasts are sorted samples; the tests of exceptions are exact.

SciPy supplies the Kolmogorov-Smirnov test and Student's law. It has no CRPS, no Newey-West variance and no
test of Christoffersen's. Its `binomtest` is not Kupiec's test: it orders the outcomes by their probability
and not by their likelihood ratio, and so gives other p-values.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, stdtr, stdtrit, xlogy

from oprisk._checks import Bools, Floats

_TIE = 1e-9  # two likelihood ratios this close differ by rounding alone
_NEGLIGIBLE = 1e-18


def pit(rising: Floats, observed: Floats, uniform: Floats) -> Floats:
    """The rank of each observation in the sample, with ties split by `uniform`.

    If they have one law this is uniform, atoms included, however small the sample.
    """
    below, up_to = (np.searchsorted(rising, observed, side) for side in ("left", "right"))
    return (below + uniform * (up_to - below + 1)) / (len(rising) + 1)


def _mean_distance(rising: Floats, points: Floats) -> Floats:
    below, running = np.searchsorted(rising, points), np.concatenate([[0.0], np.cumsum(rising)])
    return (running[-1] - 2 * running[below] + points * (2 * below - len(rising))) / len(rising)


def crps(rising: Floats, observed: Floats) -> tuple[Floats, float]:
    """E|X - y| - E|X - X'| / 2 for each y, unbiased, and the variance that the sample gives to their sum."""
    m, within = len(rising), _mean_distance(rising, rising)
    influence = len(observed) * (_mean_distance(np.sort(observed), rising) - within)
    return _mean_distance(rising, observed) - within.sum() / (2 * (m - 1)), float(influence.var() / m)


def quantile_score(quantile: Floats, observed: Floats, level: float) -> Floats:
    """The pinball loss, whose mean is least at the true quantile."""
    return ((observed <= quantile) - level) * (quantile - observed)


def _best_log_likelihood(hits: ArrayLike, misses: ArrayLike) -> Floats:
    both = np.add(hits, misses)
    return xlogy(hits, hits) + xlogy(misses, misses) - xlogy(both, both)


def _log_choose(n: ArrayLike, k: ArrayLike) -> Floats:
    return gammaln(np.add(n, 1)) - gammaln(np.add(k, 1)) - gammaln(np.subtract(n, k) + 1)


def _markov_ratio(n00: ArrayLike, n01: ArrayLike, n10: ArrayLike, n11: ArrayLike) -> Floats:
    """Christoffersen's likelihood ratio of a Markov chain to independence, from the counts of transitions."""
    pooled = _best_log_likelihood(np.add(n01, n11), np.add(n00, n10))
    return 2 * (_best_log_likelihood(n01, n00) + _best_log_likelihood(n11, n10) - pooled)


def _orders(n: int, x: int) -> tuple[Floats, Floats]:
    """The law of `_markov_ratio` over all orders of x exceptions among n: its values and their chances.

    The transitions follow from the number of runs of exceptions, and whether one comes first or last.
    """
    if x in (0, n):
        return np.zeros(1), np.ones(1)
    runs, first, last = np.meshgrid(np.arange(1, x + 1), [0, 1], [0, 1])
    gaps = runs + 1 - first - last
    runs, first, last, gaps = (part[(gaps >= 1) & (gaps <= n - x)] for part in (runs, first, last, gaps))
    ways = _log_choose(x - 1, runs - 1) + _log_choose(n - x - 1, gaps - 1)
    return _markov_ratio(n - x - gaps, runs - first, runs - last, x - runs), np.exp(ways - _log_choose(n, x))


def exception_tests(exceptions: Bools, p: float) -> tuple[float, float, float]:
    """The p-values of Kupiec's test of the rate p, and Christoffersen's of independence and of both.

    Each is the exact chance of a likelihood ratio at least as large. The usual chi-squared laws
    fail with the few exceptions that a high level gives.
    """
    n, seen = len(exceptions), int(exceptions.sum())
    x = np.arange(n + 1)
    null = xlogy(x, p) + xlogy(n - x, 1 - p)
    rate, chance = 2 * (_best_log_likelihood(x, n - x) - null), np.exp(_log_choose(n, x) + null)
    order = _markov_ratio(*np.bincount(2 * exceptions[:-1] + exceptions[1:], minlength=4))

    def at_least(count: int, ratio: Floats) -> float:
        ratios, chances = _orders(n, count)
        return float(chances[ratios >= ratio - _TIE].sum())

    both = sum(chance[k] * at_least(int(k), rate[seen] + order - rate[k]) for k in x[chance > _NEGLIGIBLE])
    kupiec = chance[rate >= rate[seen] - _TIE].sum()
    return min(float(kupiec), 1.0), min(at_least(seen, order), 1.0), min(float(both), 1.0)


def uniformity(values: Floats) -> float:
    """The p-value of the Kolmogorov-Smirnov test."""
    from scipy import stats

    return float(stats.ks_1samp(values, lambda u: u).pvalue)


class MeanDifference(NamedTuple):
    mean: float
    interval: tuple[float, float]
    p: float


def diebold_mariano(differences: Floats, sampling_variance: float = 0.0, stride: int = 1) -> MeanDifference:
    """The mean of a series with its 95% interval, by Newey and West's variance and Student's law.

    `sampling_variance` is that of the sum from Monte Carlo error. Forecasts that share a sample share
    that error over longer lags than the series can show. Those less than `stride` apart overlap, and count as one.
    """
    n, mean = len(differences), float(differences.mean())
    centred, lags = differences - mean, min(max(int(n ** (1 / 3)), 2 * (stride - 1)), n - 1)
    freedom = max(n / stride - 1, 1)
    products = [(centred[k:] * centred[: n - k]).sum() * (1 - k / (lags + 1)) for k in range(lags + 1)]
    stderr = math.sqrt(
        max(2 * sum(products) - products[0], 0.0) / (n * stride * freedom) + sampling_variance / n**2
    )
    half = float(stdtrit(freedom, 0.975)) * stderr
    p = 2 * float(stdtr(freedom, -abs(mean) / stderr)) if stderr else float(not mean)
    return MeanDifference(mean, (mean - half, mean + half), p)
