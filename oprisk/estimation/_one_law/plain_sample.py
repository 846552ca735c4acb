"""A law for a plain sample of amounts, from the same families and by the same choice as the noise."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk import _checks
from oprisk.errors import InputError
from oprisk.estimation._families import LAW_NAMES
from oprisk.estimation._one_law.choice import choose
from oprisk.estimation._one_law.observations import Observations
from oprisk.estimation._terms import Terms
from oprisk.noise import Law
from oprisk.noise._given import as_law


def fit_severity(amounts: ArrayLike, noise: Any = None, *, cap: float = np.inf) -> Law:
    """The maximum-likelihood law of the amounts.

    The `amounts` are excesses over the collection threshold, so 0 is an amount exactly at it. One of `cap` or more
    counts only as at least that. `noise` is None to choose the family, the name of one, or a law to return as it is.
    """
    if noise is not None and not isinstance(noise, str):
        return as_law(noise)
    sample = _checks.floats("amounts", amounts)
    if sample.ndim != 1 or not np.all(np.isfinite(sample) & (sample >= 0)) or not sample.any():
        raise InputError("amounts must be a list of finite numbers, none negative and at least one above 0.")
    laws = LAW_NAMES if noise is None else (_checks.one_of("noise", noise, LAW_NAMES),)
    found = choose(Observations.of_amounts(sample).censored_at(cap), Terms(laws), severity=True)
    if found is None:
        raise InputError(
            f"No {noise} law can be fitted to these {len(sample)} amounts. Choose a simpler law."
        )
    return found[0].values()[2]
