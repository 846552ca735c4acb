"""What a process's tail would be if it were like the others', and how far it leans on that.

On a log scale, the others lend their shape, and pull its centre and its spread towards theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from oprisk._checks import Floats
from oprisk.estimation._tails.average import Tails
from oprisk.estimation._tails.sample import LogSample

_BETWEEN = np.geomspace(1 / 64, 2, 8)  # how far like processes lie apart, in the unit of the question
ODD, _ODD_APART = 0.1, 3.0  # the share of processes that are unlike the rest, and how far off they lie
_LENDS = 8  # different amounts, for a process to lend its shape. Fewer lie too close to their own centre
_UNKNOWN = 1e6  # a variance
_SPREAD_ERROR = 0.8  # amounts times the variance of a log spread; 0.6 for lognormal ones


class Credibility(NamedTuple):
    """For each process: the share that it borrows, the blend, the variance that is left, and the chance that
    it is an odd one out."""

    borrowed: Floats
    value: Floats
    variance: Floats
    odd: Floats


def credibility(
    values: Floats, variances: Floats, unit: float, centre: float | None = None, odd: Floats | float = ODD
) -> Credibility:
    """Buhlmann's blend of each value with the `centre` of all, averaged over how far they may truly lie apart.

    Any one may be the odd one out, so clear evidence is not pulled in.
    """
    apart = unit**2 * np.stack([_BETWEEN**2, _BETWEEN**2 + _ODD_APART**2])[..., None]
    total, prior = variances + apart, np.log([1 - odd + 0 * values, odd + 0 * values])[:, None]
    middle, middle_variance = np.full((len(_BETWEEN), 1), centre or 0.0), np.zeros((len(_BETWEEN), 1))
    kind = np.exp(prior) * np.ones(total.shape)
    for _ in range(8 if centre is None else 1):
        if centre is None:
            middle_variance = 1 / (kind / total).sum(axis=(0, 2))[:, None]
            middle = middle_variance * (kind / total * values).sum(axis=(0, 2))[:, None]
        joint = prior - (np.log(total) + (values - middle) ** 2 / total) / 2
        each = np.logaddexp(*joint)
        kind = np.exp(joint - each)
    log_likelihood = each.sum(axis=1, keepdims=True) + (
        np.log(middle_variance) / 2 if centre is None else 0.0
    )
    weight, share = kind * np.exp(log_likelihood - np.logaddexp.reduce(log_likelihood)), variances / total
    blends = values + share * (middle - values)
    value = (weight * blends).sum(axis=(0, 1))
    variance = weight * (share * apart + share**2 * middle_variance + (blends - value) ** 2)
    return Credibility(
        (weight * share).sum(axis=(0, 1)), value, variance.sum(axis=(0, 1)), weight[1].sum(axis=0)
    )


def _line(sample: LogSample) -> tuple[float, float]:
    """The centre and the spread: the line through the sample's normal plot, with most weight on the large."""
    share = (np.arange(len(sample)) + 0.625) / (len(sample) + 0.25)
    score, weight = scipy.special.ndtri(share), share * (sample.exact if sample.exact.any() else 1.0)
    mean_score, mean = (np.average(x, weights=weight) for x in (score, sample.y))
    scatter = weight @ (score - mean_score) ** 2
    spread = weight @ ((score - mean_score) * (sample.y - mean)) / scatter if scatter > 1e-12 else 0.0
    return float(mean - spread * mean_score), float(spread)


@dataclass(frozen=True, eq=False)
class Likeness:
    """The log excess of process i is its `centre` plus exp(its `spread`) times the `shape` of all."""

    centre: Credibility
    spread: Credibility
    shape: Tails

    @classmethod
    def of(cls, excesses: Sequence[LogSample]) -> Self:
        counts = np.array([np.count_nonzero(own.exact) for own in excesses])
        centres, spreads = np.transpose([_line(own) for own in excesses])
        known = spreads > 1e-9
        usual = float(np.average(spreads[known], weights=counts[known] - 1)) if known.any() else 1.0
        variances = np.where(known, _SPREAD_ERROR / np.maximum(counts - 1, 1), _UNKNOWN)
        logs = np.log(np.where(known, spreads, usual) / usual) + known * variances / 3  # a log is biased low
        spread = credibility(logs, variances, 0.5)
        spread = spread._replace(variance=np.minimum(spread.variance, 1.0))  # where no process has a spread
        scale = np.exp(spread.value)
        centre = credibility(centres, (usual * scale) ** 2 / np.maximum(counts, 1), 1.5)
        different = np.array([len(np.unique(own.y[own.exact])) for own in excesses])
        lenders = np.flatnonzero(different >= (_LENDS if different.max() >= _LENDS else 0)).tolist()
        rest = [replace(excesses[i], y=(excesses[i].y - centre.value[i]) / scale[i]) for i in lenders]
        return cls(centre, spread, Tails.of(LogSample.joined(rest)))

    def under(self, family: int) -> Self:
        return replace(self, shape=self.shape.under(family))

    @cached_property
    def curves(self) -> Floats:
        return self.centre.value[:, None] + np.exp(self.spread.value)[:, None] * self.shape.curve

    @cached_property
    def variances(self) -> Floats:
        shape = self.shape.variance + self.spread.variance[:, None] * self.shape.curve**2
        return self.centre.variance[:, None] + np.exp(2 * self.spread.value)[:, None] * shape

    def draws(self, shapes: Floats, normals: Floats) -> Floats:
        """(draws, N, depths), from draws of the shape and (2, draws, N) normal numbers."""
        centre, spread = (
            (own.value + np.sqrt(own.variance) * normal)[..., None]
            for own, normal in zip((self.centre, self.spread), normals, strict=True)
        )
        return centre + np.exp(spread) * shapes[:, None]
