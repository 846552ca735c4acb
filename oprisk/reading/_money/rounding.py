"""Arithmetic on amounts that gives what one would write down, so that a threshold cuts where it should."""

import numpy as np

from oprisk._checks import Floats

_POWERS = np.array([float(10**k) for k in range(23)])  # those that a double holds exactly


def rounded(values: Floats, size: Floats, digits: int = 15) -> Floats:
    """At that digit of `size`, so that 0.3 less 0.1 is the 0.2 of a netted file."""
    scale = _POWERS[np.maximum(digits - np.searchsorted(_POWERS, size, side="right"), 0)]
    return np.rint(values * scale) / scale


def scaled(values: Floats, factors: Floats) -> Floats:
    with np.errstate(over="ignore"):  # the history refuses what is too large
        product = values * factors
    size = np.abs(product)
    return np.where((factors == 1) | (size < 1), product, rounded(product, size))
