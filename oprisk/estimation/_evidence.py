"""How a part of the model earns its place: by a Bayes factor, and then only as far as its posterior mean goes.

Each part is tried on a grid of strengths whose first entry is "none". Averaging over the grid makes a fit move
smoothly with the data, where picking the best entry would jump.
"""

import math
from collections.abc import Sequence

import numpy as np

from oprisk._checks import Floats

SOME, STRONG = math.log(3.0), math.log(20.0)  # log Bayes factors: Kass and Raftery's "positive" and "strong"


def weighed(log_likelihood: Floats, prior: Floats) -> tuple[float, Floats]:
    """The log Bayes factor of the entries after the first against it, and the posterior from even odds.

    `prior` weighs those later entries.
    """
    log_bayes_factor, posterior = pooled(log_likelihood[None], [prior])
    return log_bayes_factor, posterior[0]


def pooled(log_likelihood: Floats, priors: Sequence[Floats]) -> tuple[float, Floats]:
    """The same for (processes, entries), where one process may have the part, or half of them, or all.

    They draw their strengths from one of the `priors`, whose sums weigh them. So a process with few events
    leans on the rest.
    """
    gain = log_likelihood - log_likelihood[:, :1]
    shares = sorted({1 / len(gain), max(0.5, 1 / len(gain)), 1.0})
    mixes = np.array(
        [np.append(1 - share, share * prior / prior.sum()) for share in shares for prior in priors]
    )
    weights = np.tile([prior.sum() for prior in priors], len(shares))
    with np.errstate(divide="ignore"):
        joint = np.log(mixes)[:, None] + gain
    each = np.logaddexp.reduce(joint, axis=2)
    of_mix = each.sum(axis=1) + np.log(weights / weights.sum())
    log_bayes_factor = float(np.logaddexp.reduce(of_mix))
    total = np.logaddexp(log_bayes_factor, 0.0)
    posterior = np.exp(joint - each[..., None] + (of_mix - total)[:, None, None]).sum(axis=0)
    posterior[:, 0] += math.exp(-total)
    return log_bayes_factor, posterior
