"""Whether events come in clusters as they used to. Batch bookings and crises end, and a forecast needs today's."""

from typing import NamedTuple

import numpy as np

from oprisk._checks import Floats
from oprisk.model._drift import PERIODS_A_YEAR
from oprisk.tracking import Periods

_EXCESSES = np.geomspace(0.01, 1000, 41)  # of the dispersion over 1
_BREAK = 7.0  # of log-likelihood, which the best of a few hundred breaks gains by chance about 1 time in 100


class Era(NamedTuple):
    """The dispersion from the step `since` on."""

    since: int
    dispersion: float
    stderr: float


def last_break(heights: Floats) -> int:
    """The period from which one value of a parameter holds, by the log-likelihoods (values, periods).

    It cuts at the clearest break for as long as there is one, and keeps the later side, of a year at least.
    """
    first = 0
    while heights.shape[1] - first > 2 * PERIODS_A_YEAR:
        running = np.cumsum(heights[:, first:], axis=1)
        before, whole = running[:, :-PERIODS_A_YEAR], running[:, -1:]
        gain = before.max(axis=0) + (whole - before).max(axis=0) - whole.max()
        if gain.max() < _BREAK:
            break
        first += int(gain.argmax()) + 1
    return first


def latest_era(counts: Floats, rate: Floats, periods: Periods) -> Era | None:
    """Of one process's counts. None if their dispersion shows no break."""
    from scipy import special

    busy, rate = counts > 0, np.maximum(rate, 1e-12)
    seen, due = (np.bincount(periods.of, x) for x in (counts, rate))

    def heights(excess: float) -> Floats:
        size = rate[busy] / excess
        ways = np.bincount(
            periods.of[busy], special.gammaln(size + counts[busy]) - special.gammaln(size), len(due)
        )
        return ways + seen * np.log(excess) - (seen + due / excess) * np.log1p(excess)

    table = np.array([heights(excess) for excess in _EXCESSES])
    if not (first := last_break(table)):
        return None
    height = table[:, first:].sum(axis=1)
    weights = np.exp(height - height.max()) / (1 + _EXCESSES)
    mean = np.average(_EXCESSES, weights=weights)
    stderr = np.sqrt(np.average((_EXCESSES - mean) ** 2, weights=weights))
    return Era(int(np.searchsorted(periods.of, first)), float(1 + mean), float(stderr))
