"""The loss distribution approach fitted to a history: counts, amounts and a copula."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from oprisk._checks import Floats, Immutable, Ints, frozen
from oprisk.history import LossHistory
from oprisk.lda._dependence import correlation_of, coupled_totals
from oprisk.lda._severity import Severity

VARIANTS = ("LDA, Poisson", "LDA, negative binomial", "LDA, Gaussian copula", "LDA, t copula")


def dispersion_of(counts: Ints) -> float:
    """Variance over mean of the likeliest negative binomial law; 1 if that is the Poisson law.

    `scipy.stats.fit` would allow only whole numbers for the size parameter.
    """
    from scipy import optimize

    if not len(counts) or counts.var() <= counts.mean():
        return 1.0
    mean, k = counts.mean(), np.arange(counts.max())
    share_above = 1 - np.cumsum(np.bincount(counts))[:-1] / len(counts)

    def slope(log_size: float) -> float:
        """Of the log-likelihood in the size parameter, with the mean at its estimate."""
        size = math.exp(log_size)
        return float((share_above / (size + k)).sum() - math.log1p(mean / size))

    # Beyond this size the variance exceeds the mean by under 0.01%, and rounding hides the slope.
    high = math.log(1e4 * mean)
    return 1.0 if slope(high) >= 0 else float(1 + mean / math.exp(optimize.brentq(slope, -50, high)))


@dataclass(frozen=True, eq=False)
class LossDistribution(Immutable):
    """Over any span, a process's count has the mean rate * steps, and `dispersion` times that variance.

    `dispersion` and `correlation` come from the counts and totals of `period` steps. The history had `periods`
    whole ones, empty ones included, and they are taken as independent.
    """

    rate: Floats
    dispersion: Floats
    severity: tuple[Severity, ...]
    correlation: Floats
    degrees_of_freedom: float
    period: int
    periods: int

    @classmethod
    def fitted(
        cls, history: LossHistory, cap: Floats, families: Sequence[str | None], period: int, freedom: float
    ) -> Self:
        step, process, amount = history.events
        n, (periods, spare) = len(history.names), divmod(history.steps, period)
        whole = step >= spare  # the steps that fill no period are the oldest
        cell = (step[whole] - spare) // period * n + process[whole]
        counts = np.bincount(cell, minlength=periods * n).reshape(periods, n)
        totals = np.minimum(history.losses[spare:], cap).reshape(periods, period, n).sum(axis=1)
        severity = tuple(
            Severity.fitted(name, amount[process == i], families[i], history.threshold[i], cap[i])
            for i, name in enumerate(history.names)
        )
        rate = np.bincount(process, minlength=n) / history.steps
        dispersion = np.array([dispersion_of(column) for column in counts.T])
        return cls(
            frozen(rate),
            frozen(dispersion),
            severity,
            frozen(correlation_of(totals)),
            freedom,
            period,
            periods,
        )

    @property
    def variants(self) -> tuple[str, ...]:
        return VARIANTS if len(self.rate) > 1 else VARIANTS[:2]

    def totals(self, steps: int, count: int, rng: np.random.Generator) -> list[Floats]:
        """For each of `variants`, the total loss of `steps` steps, `count` times.

        The copulas join the margins of the negative binomial variant.
        """
        poisson, margins = np.zeros(count), np.empty((len(self.rate), count))
        for i, severity in enumerate(self.severity):
            mean, excess = self.rate[i] * steps, self.dispersion[i] - 1
            plain = rng.poisson(mean, count)
            spread = rng.poisson(rng.gamma(mean / excess, excess, count)) if excess else plain
            of_poisson, margins[i] = severity.paired_totals(plain, spread, rng, steps)
            poisson += of_poisson
        independent = [poisson, margins.sum(axis=0)]
        if len(self.rate) == 1:
            return independent
        return [*independent, *coupled_totals(margins, self.correlation, self.degrees_of_freedom, rng)]
