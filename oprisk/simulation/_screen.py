"""The screen: a bound, from the counts rounded up, on the leading byte of a uniform that can still give a loss.

Most draws give no loss, and the bound spares the kernel computing them. A loose one costs time and changes no result.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from oprisk._checks import Bools, Floats, Ints
from oprisk.model import EventResponse, Response

# The smallest uniform, hence the largest noise, with each leading byte.
_SMALLEST_UNIFORM = np.arange(256) / 256 + 2.0**-53
# Far above what rounding can add to a sum, or take from the monotony of a quantile.
MARGIN = 1e-9
# Levels 0 to 224 fill 15 of the bound's 16 entries; the last is for all that lies beyond.
_TOP_LEVEL = 224
_NIBBLE_VALUES = np.arange(16) * 16.0 ** np.arange(4)[:, None]


def _possible(response: Response, h: Floats) -> Bools:
    """(len(h), 256): whether a uniform with each leading byte can give a loss."""
    if isinstance(response, EventResponse):
        return response.chance(h)[:, None] * (1 + MARGIN) > _SMALLEST_UNIFORM
    return h[:, None] + response.noise.isf(_SMALLEST_UNIFORM) * (1 + MARGIN) > 0


def screen_tables(
    theta: Floats, responses: Sequence[Response], target: Ints, J: Floats, window: Ints
) -> tuple[NDArray[np.uint8], Floats, NDArray[np.uint8]]:
    """Each coupling's level by nibble of its count (couplings, 4, 16); the most h and the bound by level (N, 16)."""
    most = np.bincount(target, J * window, len(theta))
    # Once the push reaches -theta a loss is certain, or with events likely. Levels need not tell more apart.
    unit = np.maximum(np.minimum(most, -theta) / _TOP_LEVEL, 1e-150)
    levels = np.minimum(np.ceil((J / unit[target])[:, None, None] * _NIBBLE_VALUES), 255)
    push = np.minimum(np.append(16.0 * np.arange(15), np.inf) * unit[:, None], most[:, None])
    h = push + theta[:, None] + MARGIN * (push + np.abs(theta[:, None]))
    possible = np.array(
        [_possible(response, by_level) for response, by_level in zip(responses, h, strict=True)]
    )
    return levels.astype(np.uint8), h, (possible * np.arange(256, dtype=np.uint8)).max(axis=2)
