"""Whether events come in clusters as they used to. Batch bookings and crises end, and a forecast needs today's.

Where the dispersion shows a break, the model takes the latest. The checks of a fit still judge the whole history.
"""

from typing import NamedTuple

import numpy as np
import scipy

from oprisk._checks import Floats
from oprisk._tracking import Periods
from oprisk.model import PERIODS_A_YEAR

_EXCESSES = np.geomspace(0.01, 1000, 41)  # of the dispersion over 1
_BREAK = 7.0  # of log-likelihood, which the best of a few hundred breaks gains by chance about 1 time in 100


class Era(NamedTuple):
    """The dispersion from the step `since` on."""

    since: int
    dispersion: float
    stderr: float


def last_break(log_likelihoods: Floats) -> int:
    """The period from which one value of a parameter holds, by the log-likelihoods (values, periods).

    It cuts at the clearest break for as long as there is one, and keeps the later side, of a year at least.
    """
    first = 0
    while log_likelihoods.shape[1] - first > 2 * PERIODS_A_YEAR:
        running = np.cumsum(log_likelihoods[:, first:], axis=1)
        before, whole = running[:, :-PERIODS_A_YEAR], running[:, -1:]
        gain = before.max(axis=0) + (whole - before).max(axis=0) - whole.max()
        if gain.max() < _BREAK:
            break
        first += int(gain.argmax()) + 1
    return first


def latest_era(counts: Floats, rate: Floats, periods: Periods) -> Era | None:
    """Of one process's counts. None if their dispersion shows no break."""

    busy, rate = counts > 0, np.maximum(rate, 1e-12)
    seen, due = (np.bincount(periods.of, x) for x in (counts, rate))

    def log_likelihoods(excess: float) -> Floats:
        size = rate[busy] / excess
        ways = np.bincount(
            periods.of[busy],
            scipy.special.gammaln(size + counts[busy]) - scipy.special.gammaln(size),
            len(due),
        )
        return ways + seen * np.log(excess) - (seen + due / excess) * np.log1p(excess)

    table = np.array([log_likelihoods(excess) for excess in _EXCESSES])
    if not (first := last_break(table)):
        return None
    log_likelihood = table[:, first:].sum(axis=1)
    weights = np.exp(log_likelihood - log_likelihood.max()) / (1 + _EXCESSES)
    mean = np.average(_EXCESSES, weights=weights)
    stderr = np.sqrt(np.average((_EXCESSES - mean) ** 2, weights=weights))
    return Era(int(np.searchsorted(periods.of, first)), float(1 + mean), float(stderr))
