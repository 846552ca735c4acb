"""The probability, mean and mean square of the sum of one step's events."""

import numpy as np

from oprisk._checks import Floats
from oprisk.model import EventResponse
from oprisk.noise import Constant
from oprisk.validation._step_moments import step_moments

_GRID = 2**14  # intervals below a cap
# -log Pr[X > x] at further points, which keep the mean where amounts are dense.
_DEPTHS = np.concatenate([[2.0**-53], np.geomspace(1e-6, 30, 4000)])
_DAMPING = (
    5.0  # over the range below the cap; the FFT is four times as long, so exp(-20) of a sum wraps around
)


def event_moments(response: EventResponse, h: Floats) -> Floats:
    """(3, len(h)), as `step_moments`."""
    levels, which = np.unique(h, return_inverse=True)
    law, rate = response.law, response.rate(levels)
    first, second = _one_event(response)
    pairs = 0.0 if law.at_most_one else rate * (rate + law.dispersion - 1)  # E[N (N - 1)]
    moments = np.array([response.chance(levels), rate * first, rate * second + pairs * first**2])
    if response.cap < np.inf and not law.at_most_one:
        moments[1:] -= _beyond_cap(response, rate)
    return moments[:, which]


def _one_event(response: EventResponse) -> tuple[float, float]:
    """The mean and the mean square of an amount, which a cap limits too."""
    amounts, severity = response.amounts, response.law.severity
    if isinstance(severity, Constant):
        value = min(amounts.shift + severity.value, response.cap)
        return value, value * value
    # A truncated amount is the loss of bare eq. 1 at h = -threshold, given that there is one.
    h = np.array([amounts.shift - response.threshold])
    p, first, second = step_moments(severity, h, response.threshold, response.cap)[:, 0]
    return first / p, second / p


def _beyond_cap(response: EventResponse, rate: Floats) -> Floats:
    """(2, len(rate)): what the cap takes from the mean and the mean square of a sum of amounts under it.

    The sum's law is found by FFT, on a grid that keeps the mean of each amount. Only the difference
    comes from the grid, so its error counts only as far as sums reach the cap. It meets closed forms to a
    millionth. SciPy has no compound laws, and `lda.compound_quantile` gives no moments.
    """
    grid, excess = np.linspace(0, response.cap, _GRID + 1), response.law.dispersion - 1
    fine = np.concatenate([np.linspace(0, response.cap, 16 * _GRID + 1), response.amounts.at_depth(_DEPTHS)])
    ends = np.unique(np.minimum(fine, response.cap))
    middle = (ends[1:] + ends[:-1]) / 2
    area = np.diff(ends) * np.where(middle < response.threshold, 1.0, response.amounts.sf(middle))
    survival = np.bincount((middle / grid[1]).astype(np.int64), area, _GRID)[:_GRID] / grid[1]
    masses = -np.diff(survival, prepend=1.0, append=0.0)
    first, second, damping = masses @ grid, masses @ grid**2, np.exp(-_DAMPING * grid / response.cap)
    short = np.fft.rfft(masses * damping, 4 * _GRID) - 1
    taken = np.empty((2, len(rate)))
    for k, mean in enumerate(rate):
        transform = np.exp(-mean / excess * np.log1p(-excess * short) if excess else mean * short)
        below = (np.fft.irfft(transform)[: _GRID + 1] / damping)[:-1]
        capped = [below @ grid[:-1] ** n + (1 - below.sum()) * response.cap**n for n in (1, 2)]
        taken[:, k] = np.subtract([mean * first, mean * (second + (mean + excess) * first**2)], capped)
    return np.maximum(taken, 0.0)
