"""Regressions of when a process has losses, on steps grouped by their regressors: the network search's tool.

They are fitted by iteratively reweighted least squares, which SciPy does not offer. A library's GLM would not serve
either: in the events form the couplings act through phi and the calendar through exp, so there is no one link. Each
fit starts from the one before it, with one regressor more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.estimation._count_law import CountLaw, Tallies, log_phi_slope
from oprisk.estimation._design import Partition
from oprisk.model import log_phi, phi_inverse

_RIDGE = 1e-6  # keeps a coefficient finite where a regressor rules losses out, or repeats another

# By group: the slopes of the predictor in the coefficients, and the score and the information of the predictor.
Slopes = tuple[Floats, Floats, Floats]
Objective = Callable[[Floats], tuple[float, Callable[[], Slopes]]]


class Observed(Protocol):
    """What is seen of one process in each step, and its likelihood."""

    def start(self, steps: int) -> tuple[float, Partition]:
        """About the coefficient of the constant alone, and the groups of steps that it needs."""

    def objective(self, regression: "Regression") -> Objective:
        """From coefficients to the log-likelihood, and to its slopes if they are wanted."""

    def residuals(self, regression: "Regression") -> tuple[Floats, float]:
        """The score of each step, and their mean variance."""


@dataclass(frozen=True, eq=False)
class Regression:
    """`deviance` is -2 log-likelihood. The columns that are not of the `calendar` make up h.

    `first` says from which of the groups that `observed` started with each group comes.
    """

    observed: Observed
    groups: Partition
    first: Ints
    design: Floats
    calendar: Bools
    beta: Floats
    deviance: float = np.nan

    @classmethod
    def constant(cls, observed: Observed, steps: int) -> Self:
        start, groups = observed.start(steps)
        design, first = np.ones((len(groups.sizes), 1)), np.arange(len(groups.sizes))
        return cls(observed, groups, first, design, np.zeros(1, bool), np.array([start]))._fitted()

    def plus(self, label: Ints, regressors: Floats | None = None) -> Self:
        """With `label` as a further regressor, or with the row of the calendar's `regressors` that it names."""
        groups, parent, own = self.groups.split(label)
        added = own[:, None] if regressors is None else regressors[own]
        return replace(self, groups=groups, first=self.first[parent], design=self.design[parent])._with(
            added, regressors is not None
        )

    def bent(self, first: int) -> Self:
        """With the square of the joint effect of the regressors from `first` on.

        Real contagion need not follow our curve from a push to losses. Without this freedom, what the
        curve misses of a strong coupling would be put down to further ones.
        """
        if first == len(self.beta):
            return self
        square = (self.design[:, first:] @ self.beta[first:]) ** 2
        return self._with((square / max(square.max(), 1.0))[:, None], False)

    def _with(self, columns: Floats | Ints, calendar: bool) -> Self:
        added = columns.shape[1]
        return replace(
            self,
            design=np.hstack([self.design, columns], dtype=np.float64),
            calendar=np.append(self.calendar, [calendar] * added),
            beta=np.append(self.beta, np.zeros(added)),
        )._fitted()

    def _fitted(self) -> Self:
        objective, beta = self.observed.objective(self), self.beta

        def at(beta: Floats) -> tuple[float, Callable[[], Slopes]]:
            log_likelihood, slopes = objective(beta)
            return float(_RIDGE * beta @ beta - 2 * log_likelihood), slopes

        deviance, slopes = at(beta)
        for _ in range(60):
            lever, score, weight = slopes()
            slope = score @ lever - _RIDGE * beta
            step = np.linalg.solve((lever.T * weight) @ lever + _RIDGE * np.eye(len(beta)), slope)
            if slope @ step < 1e-4:
                break
            step /= max(1.0, np.abs(lever @ step).max() / 8)
            while (trial := at(beta + step))[0] > deviance + 1e-7:
                step /= 2
            beta, (deviance, slopes) = beta + step, trial
        return replace(self, beta=beta, deviance=deviance)


@dataclass(frozen=True, eq=False)
class Occurrences:
    """For the noise form, whose law is not known yet: logistic regression of the `hits`, the steps with a loss."""

    hits: Ints

    def start(self, steps: int) -> tuple[float, Partition]:
        return float(np.log((len(self.hits) + 0.5) / (steps - len(self.hits) + 0.5))), Partition.one(steps)

    def objective(self, regression: Regression) -> Objective:
        design, steps = regression.design, regression.groups.sizes
        losses = np.bincount(regression.groups.at(self.hits), minlength=len(design)).astype(np.float64)

        def at(beta: Floats) -> tuple[float, Callable[[], Slopes]]:
            eta = design @ beta
            soft = np.logaddexp(0, eta)
            expected: Floats = np.exp(eta - soft) * steps
            return float(losses @ eta - steps @ soft), lambda: (
                design,
                losses - expected,
                expected * np.exp(-soft),
            )

        return at

    def residuals(self, regression: Regression) -> tuple[Floats, float]:
        p = np.exp(-np.logaddexp(0, -regression.design @ regression.beta))[regression.groups.of_step]
        residuals = -p
        residuals[self.hits] += 1
        return residuals, float(p @ (1 - p)) / len(p)


@dataclass(frozen=True, eq=False)
class EventCounts:
    """For the events form: its own likelihood of the `events` at the `hits`. The calendar multiplies the rate.

    lambda h is counted in units of `scale`, which keeps the coefficients near 1 at any rate. The model's further
    parts multiply it too: in each of the `groups`, by the exponential of its `offset`.
    """

    hits: Ints
    events: Ints
    law: CountLaw
    scale: float
    groups: Partition
    offset: Floats

    def start(self, steps: int) -> tuple[float, Partition]:
        usual = self.law.within((self.events.sum() + 0.5) / (steps + 1), self.offset)
        return phi_inverse(usual) / self.scale, self.groups

    def _log_rate(self, regression: Regression, beta: Floats) -> tuple[Floats, Floats]:
        """By group, and lambda h."""
        of_calendar = np.where(regression.calendar, beta, 0.0)
        x = regression.design @ (self.scale * (beta - of_calendar))
        return log_phi(x) + regression.design @ of_calendar + self.offset[regression.first], x

    def objective(self, regression: Regression) -> Objective:
        tallies = Tallies(regression.groups.sizes, regression.groups.at(self.hits), self.events)

        def at(beta: Floats) -> tuple[float, Callable[[], Slopes]]:
            log_rate, x = self._log_rate(regression, beta)

            def slopes() -> Slopes:
                gain = np.where(regression.calendar, 1.0, self.scale * log_phi_slope(x)[:, None])
                score, bend = self.law.slopes(tallies, log_rate)
                return (
                    regression.design * gain,
                    score,
                    np.maximum(bend, self.law.least_bend(tallies, log_rate)),
                )

            return self.law.log_likelihood(tallies, log_rate), slopes

        return at

    def residuals(self, regression: Regression) -> tuple[Floats, float]:
        groups, log_rate = regression.groups, self._log_rate(regression, regression.beta)[0]
        none, each = self.hits[:0], np.arange(len(self.hits))
        quiet = self.law.slopes(
            Tallies(np.ones_like(groups.sizes), none, none), np.minimum(log_rate, self.law.highest)
        )
        busy = self.law.slopes(Tallies(np.ones_like(each), each, self.events), log_rate[groups.at(self.hits)])
        scores, bends = (part[groups.of_step] for part in quiet)
        scores[self.hits], bends[self.hits] = busy
        return scores, max(float(bends.mean()), 0.0)
