"""Hold the sum of the processes' tails to the tail of all their events together.

A sum of fitted tails is ruled by the heaviest of them, which among many is the unluckiest. The pooled record
knows better. So at each amount, every process's rate of larger ones is multiplied by one factor.
"""

import numpy as np

from oprisk._checks import Floats
from oprisk.estimation._tails.curves import interpolated, rising
from oprisk.noise._averaged import DEPTHS

_TOP = 64  # larger amounts in all, at which half of the factor applies. The body needs no tie
_SLACK = 0.3  # of a log amount. The labels know something too, so a gap of about a third stays
_TILT = (
    1e-6  # curves are flat below the smallest amount, where rounding would decide the depth of that amount
)


def moves(curves: Floats, counts: Floats, pooled: Floats) -> Floats:
    """What to add to the `curves` (..., N, depths) of so many events each, for their sum to be near `pooled`."""
    curves, pooled = curves + _TILT * DEPTHS, pooled + _TILT * DEPTHS
    levels, due = pooled[..., None, :], counts.sum() * np.exp(-DEPTHS)
    summed = counts @ np.exp(-interpolated(levels, curves, DEPTHS))
    log_factor = np.log(due / summed) / (1 + (due / _TOP) ** 2)
    depths = rising(DEPTHS - interpolated(curves, levels, log_factor[..., None, :]))
    # A lighter tail runs out of its curve. It goes on at its last slope.
    slope = (curves[..., -1:] - curves[..., -2:-1]) / (DEPTHS[-1] - DEPTHS[-2])
    whole = interpolated(DEPTHS, depths, curves) + slope * np.maximum(DEPTHS - depths[..., -1:], 0.0) - curves
    return whole - _SLACK * np.tanh(whole / _SLACK)
