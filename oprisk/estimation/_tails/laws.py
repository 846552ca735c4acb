"""From curves to the laws that a model stores."""

from collections.abc import Sequence

import numpy as np

from oprisk._checks import Floats
from oprisk.estimation._tails.curves import rising
from oprisk.estimation._tails.pool import Recorded
from oprisk.model import MAX_AMOUNT
from oprisk.noise._averaged import DEPTHS

_LEAST_SLOPE = 1e-4  # of the log excess by depth, so that a heap of equal amounts has a density
_RAREST = (
    0.02  # amounts as large as its largest, which a process expects at the least in a history like its own
)
_LOWEST, _HIGHEST = np.log(1e-290), np.log(MAX_AMOUNT) - 1


def _allowing(logs: Floats, record: Floats, luck: Floats) -> Floats:
    """The log excess, moved out at either end as far as it must be for the record to be possible.

    No family reaches a loss that is thousands of times the next. But it has happened.
    """
    start = np.log(len(record))
    k = np.searchsorted(DEPTHS, start - np.log(_RAREST) + np.maximum(luck, -3.0), side="right")[..., None] - 1
    k = np.maximum(k, np.searchsorted(DEPTHS, start, side="right"))  # so do the last ones
    lift = np.maximum(np.log(record.max()) - np.take_along_axis(logs, k, -1), 0.0)
    logs = logs + lift * np.clip((DEPTHS - start) / (DEPTHS[k] - start), 0.0, 1.0)
    logs[..., 0] = np.minimum(logs[..., 0], np.log(record.min()) - 1)
    return logs


def excesses(curves: Floats, recorded: Sequence[Recorded], luck: Floats | float = 0.0) -> Floats:
    """The `amounts` of `Averaged` laws, from curves (..., N, depths).

    `luck` (...) is the log of how much rarer than usual the largest losses are allowed to be.
    """
    logs = np.empty(curves.shape)
    for i, one in enumerate(recorded):
        excess = np.exp(np.minimum(curves[..., i, :], _HIGHEST)) - one.threshold
        own = np.log(np.maximum(excess, one.excess.min() * 1e-3))
        # Amounts smaller than any on record go on down, half as steeply as those above them.
        k, above = np.searchsorted(DEPTHS, min(1 / len(one.excess), 0.25) * np.array([1, 4]))
        above = max(above, k + 1)  # the first depths lie so far apart that both can find the same one
        slope = (own[..., above] - own[..., k]) / np.log(DEPTHS[above] / DEPTHS[k])
        lower = own[..., k, None] + np.minimum(slope / 2, 1.0)[..., None] * np.log(DEPTHS[:k] / DEPTHS[k])
        own[..., :k] = np.minimum(own[..., :k], lower)
        logs[..., i, :] = _allowing(own, one.excess, np.asarray(luck))
    return np.exp(rising(np.clip(logs, _LOWEST, _HIGHEST) - _LEAST_SLOPE * DEPTHS) + _LEAST_SLOPE * DEPTHS)
