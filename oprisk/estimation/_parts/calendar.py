"""The multipliers of the calendar. Each process's are shrunk towards those of all, and those towards none.

So a rare process borrows the rhythm, and a busy one keeps its own. A pattern is kept at a Bayes factor of 20.
"""

import itertools

import numpy as np

from oprisk._checks import Floats
from oprisk.estimation._parts.evidence import STRONG, weighed
from oprisk.model import CELLS

_SIZES = (0.0, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0, 2.0)  # standard deviations of the coefficients


def _basis(pattern: str) -> Floats:
    """(cells, coefficients), scaled so that smooth shapes, and a weekend unlike the week, are the likeliest."""
    size = len(CELLS[pattern])
    if pattern == "weekday":
        return np.column_stack([np.eye(size) / 2, np.arange(size) >= 5])
    if pattern in ("month_end", "holiday"):
        return np.eye(size)[:, 1:]
    harmonics = np.arange(1, size // 2 + 1)
    angles = np.outer(2 * np.pi * np.arange(size) / size, harmonics)
    return np.hstack([np.sin(angles), np.cos(angles)]) / np.tile(harmonics, 2)


def _shrunk(pull: Floats, information: Floats) -> tuple[float, Floats]:
    """The log Bayes factor and the posterior mean, of coefficients that are a shared part plus each process's own.

    The log-likelihood of process i is pull[i] @ x - x @ information[i] @ x / 2.
    """
    (values, axes), identity = np.linalg.eigh(information), np.eye(pull.shape[1])
    log_likelihoods, means = [], []
    for own in _SIZES if len(pull) > 1 else _SIZES[:1]:
        stretch = 1 + own * own * np.maximum(values, 0.0)
        damping = (axes / stretch[:, None]) @ axes.transpose(0, 2, 1)
        damped = np.einsum("ijk,ik->ij", damping, pull)
        joint, together = (damping @ information).sum(axis=0), damped.sum(axis=0)
        apart = own * own * np.vdot(pull, damped) - np.log(stretch).sum()
        for size in _SIZES:
            matrix = identity + size * size * joint
            shared = size * size * np.linalg.solve(matrix, together)
            log_likelihoods.append((apart + together @ shared - np.linalg.slogdet(matrix)[1]) / 2)
            means.append(damping @ shared + own * own * damped)
    weight = [len(_SIZES) / 2, *np.ones(len(_SIZES) - 1)]
    prior = np.array([a * b for a, b in itertools.product(weight, weight)])[1 : len(log_likelihoods)]
    log_bayes_factor, posterior = weighed(np.array(log_likelihoods), prior)
    return log_bayes_factor, np.tensordot(posterior, means, 1)


def fit_pattern(pattern: str, seen: Floats, expected: Floats, always: bool) -> Floats | None:
    """Multipliers (processes, cells), from the events seen and expected in each cell, each divided by its dispersion.

    None if there is no strong evidence for any, unless they are `always` wanted.
    """
    basis, total = _basis(pattern), seen.sum(axis=1, keepdims=True)
    x = np.zeros((len(seen), basis.shape[1]))
    for turn in range(30):
        share = expected * np.exp(x @ basis.T)
        share /= share.sum(axis=1, keepdims=True)
        centred = basis - (share @ basis)[:, None]
        information = (centred.transpose(0, 2, 1) * (total * share)[:, None]) @ centred
        log_bayes_factor, aim = _shrunk(
            (seen - total * share) @ basis + np.einsum("ijk,ik->ij", information, x), information
        )
        if not always and not turn and log_bayes_factor < STRONG:
            return None
        reach = np.abs((aim - x) @ basis.T).max(axis=1, keepdims=True)
        x += (aim - x) / np.maximum(reach, 1.0)
        if reach.max() < 1e-3:
            break
    return np.exp(x @ basis.T) if always or log_bayes_factor > 0 else None
