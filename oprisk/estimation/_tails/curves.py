"""Reading many curves at once."""

import numpy as np

from oprisk._checks import Floats
from oprisk.noise._averaged import DEPTHS

BEYOND = 4.0  # the depth beyond a record's largest amount at which tails are compared: 55 times as rare


def interpolated(x: Floats, known: Floats, values: Floats) -> Floats:
    """`np.interp` along the last axis, with the other axes broadcast."""
    shape = np.broadcast_shapes(x.shape[:-1], known.shape[:-1], values.shape[:-1])
    rows = (
        np.broadcast_to(part, (*shape, part.shape[-1])).reshape(-1, part.shape[-1])
        for part in (x, known, values)
    )
    return np.array(list(map(np.interp, *rows))).reshape(*shape, x.shape[-1])


def far(curve: Floats, count: float) -> float:
    """The value of a curve well beyond a record of so many amounts."""
    return float(np.interp(np.log(count) + BEYOND, DEPTHS, curve))


def rising(curves: Floats) -> Floats:
    return np.maximum.accumulate(curves, axis=-1)
