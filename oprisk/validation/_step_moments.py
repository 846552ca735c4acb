"""The probability, mean and mean square of one step's recorded loss, by quadrature.

They come from the law's survival function, where the engine uses its quantile.

NumPy's Gauss-Legendre rule is applied on panels that follow the law's own quantiles and kinks.
`scipy.integrate.quad` does not find the scale of money: over 0 to infinity its mean square is 18% too low for
a lognormal law with mu 9 and sigma 2, and it misses an exponential mean of a million altogether.
"""

import numpy as np

from oprisk._checks import Floats
from oprisk.model import MAX_AMOUNT
from oprisk.noise import Averaged, Law, Spliced

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# -log Pr[xi > x] at the ends of the panels, so that the survival function changes little within one.
_EDGES = np.concatenate([2.0 ** np.arange(-30, 0), np.arange(1, 36.5, 0.5)])


def step_moments(law: Law, h: Floats, threshold: float, cap: float) -> Floats:
    """(3, len(h)): Pr[r > 0], E[r] and E[r^2], where a loss is r = min(threshold + h + xi, cap)."""
    levels, which = np.unique(h, return_inverse=True)
    edges = _panels(law)
    return np.array([_moments(law, edges, level, threshold, cap) for level in levels]).T[:, which]


def _panels(law: Law) -> Floats:
    quantiles = law.isf(np.exp(-_EDGES))
    low, high = max(quantiles[0], quantiles[-1] * 2.0**-100), min(quantiles[-1] * 2.0**100, MAX_AMOUNT)
    doubling = low * 2.0 ** np.arange(np.log2(high / low))
    kinks = [law.splice] if isinstance(law, Spliced) else []
    if isinstance(law, Averaged):
        kinks = [law.scale * amount for amount in law.amounts]
    edges = np.unique(np.concatenate([quantiles, doubling, kinks]))
    return edges[: np.count_nonzero(law.sf(edges)) + 1]


def _moments(law: Law, edges: Floats, h: float, threshold: float, cap: float) -> tuple[float, float, float]:
    """E[r^k] is the integral of k r^(k-1) Pr[loss > r]; below the smallest loss that probability is p."""
    start, smallest = max(-h, 0.0), min(threshold + max(h, 0.0), cap)
    p, stop = float(law.sf(start)), start + (cap - smallest)
    cuts = np.unique(np.clip(np.append(edges, start), start, stop))
    half = np.diff(cuts)[:, None] / 2
    excess = cuts[:-1, None] - start + half * (1 + _NODES)
    area = half * _WEIGHTS * law.sf(start + excess)
    mean = p * smallest + area.sum()
    square = p * smallest**2 + 2 * np.sum((smallest + excess) * area)
    if np.isinf(cap) and 2 < law.tail_index < np.inf:
        # Past the last panel the tail is a pure power, and near an index of 2 it still counts.
        square += 2 * cuts[-1] ** 2 * law.sf(cuts[-1]) / (law.tail_index - 2)
    return p, mean, square
