"""From curves to the laws that a model stores."""

from collections.abc import Sequence

import numpy as np

from oprisk._checks import Floats
from oprisk.estimation.tails.curves import rising
from oprisk.estimation.tails.pool import Recorded
from oprisk.model import MAX_AMOUNT
from oprisk.noise._averaged import DEPTHS

_LEAST_SLOPE = 1e-4  # of the log excess by depth, so that a heap of equal amounts has a density
_LOWEST, _HIGHEST = np.log(1e-290), np.log(MAX_AMOUNT) - 1


def excesses(curves: Floats, recorded: Sequence[Recorded]) -> Floats:
    """The `amounts` of `Averaged` laws, from curves (..., N, depths)."""
    logs = np.empty(curves.shape)
    for i, one in enumerate(recorded):
        excess = np.exp(np.minimum(curves[..., i, :], _HIGHEST)) - one.threshold
        own = np.log(np.maximum(excess, one.excess.min() * 1e-3))
        # Amounts smaller than any on record go on down, half as steeply as those above them.
        k, above = np.searchsorted(DEPTHS, min(1 / len(one.excess), 0.25) * np.array([1, 4]))
        slope = (own[..., above] - own[..., k]) / np.log(DEPTHS[above] / DEPTHS[k])
        lower = own[..., k, None] + np.minimum(slope / 2, 1.0)[..., None] * np.log(DEPTHS[:k] / DEPTHS[k])
        own[..., :k] = np.minimum(own[..., :k], lower)
        logs[..., i, :] = own
    return np.exp(rising(np.clip(logs, _LOWEST, _HIGHEST) - _LEAST_SLOPE * DEPTHS) + _LEAST_SLOPE * DEPTHS)
