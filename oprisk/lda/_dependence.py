"""Gaussian and t copulas between the totals of the processes.

The correlation is that of the totals of a period, and is applied to those of the horizon. Where most periods are
empty, Kendall's tau understates the dependence. SciPy has no copulas; both are drawn here from the same normal
numbers, so that their rows differ by the copula and not by chance.
"""

import itertools
import math

import numpy as np

from oprisk._checks import Floats

_SMALLEST_EIGENVALUE = 1e-6
_FALSE_DISCOVERIES = 0.05


def correlation_of(totals: Floats) -> Floats:
    """sin(pi tau / 2) of Kendall's tau-b between the columns, which holds for both copulas.

    Pairs whose tau may be chance share their mean: with skewed margins, noise in many correlations does
    not cancel but fattens the total's tail. A column that never varies is uncorrelated. Pairwise estimates
    need not form a correlation matrix, so eigenvalues that are not positive are raised.
    """
    from scipy import stats

    matrix = np.eye(totals.shape[1])
    pairs = list(itertools.combinations(np.flatnonzero(np.ptp(totals, axis=0)), 2))
    if not pairs:
        return matrix
    tau, p = np.array([stats.kendalltau(totals[:, i], totals[:, j]) for i, j in pairs]).T
    if (unclear := stats.false_discovery_control(p) > _FALSE_DISCOVERIES).any():
        tau[unclear] = tau[unclear].mean()
    for (i, j), value in zip(pairs, tau, strict=True):
        matrix[i, j] = matrix[j, i] = math.sin(math.pi * value / 2)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= _SMALLEST_EIGENVALUE:
        return matrix
    matrix = (vectors * np.maximum(values, _SMALLEST_EIGENVALUE)) @ vectors.T
    scale = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scale, scale)


def coupled_totals(
    margins: Floats, correlation: Floats, degrees_of_freedom: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The sum over processes under the Gaussian and under the t copula.

    Each row of `margins` (N, trajectories) is put in the order of the copula's draws, so its law is kept.
    """
    count = margins.shape[1]
    normal = np.linalg.cholesky(correlation) @ rng.standard_normal(margins.shape)
    spread = np.sqrt(degrees_of_freedom / rng.chisquare(degrees_of_freedom, count))
    gaussian, student = np.zeros(count), np.zeros(count)
    for margin, latent in zip(margins, normal, strict=True):
        rising = np.sort(margin)
        gaussian[np.argsort(latent)] += rising
        student[np.argsort(latent * spread)] += rising
    return gaussian, student
