"""What the likelihood of one process needs of a history, and that likelihood for a given law."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.estimation._design import Design
from oprisk.model import drive
from oprisk.noise import Law

_BINS = 1500  # of each of three kinds, where a search runs on binned amounts
_NEGLIGIBLE = 1e-12  # of the median: what is left of a zero after a spreadsheet's arithmetic


def log_complement(log_p: Floats) -> Floats:
    """log(1 - p), to full precision at both ends."""
    return np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))


@dataclass(frozen=True, eq=False)
class Observations:
    """The steps of one process, in groups with the same counts C_ij of eq. 2.

    `counts` is (groups, couplings), and `quiet` the number of steps without a loss in each group. Each loss has its
    `group` and its `amount` l, which is its excess over the collection threshold. If it is `censored`, l is only known
    to be at least that. With a `weight` it stands for so many losses.

    With `single`, these are the amounts of single events, and say nothing of how often they occur.
    """

    counts: Floats
    quiet: Floats
    group: Ints
    amount: Floats
    censored: Bools
    single: bool = False
    weight: Floats | None = None

    @classmethod
    def of_process(cls, recorded: Floats, design: Design, threshold: float, cap: float) -> Self:
        """From the recorded loss of each of the design's steps."""
        groups, table = design.groups, design.counts
        occurred = recorded > 0
        group = groups.at(occurred)
        quiet = (groups.sizes - np.bincount(group, minlength=len(table))).astype(np.float64)
        amount = _lifted(recorded[occurred] - threshold, threshold)
        uncapped = cls(table, quiet, group, amount, np.zeros(len(amount), dtype=bool))
        return uncapped.censored_at(cap - threshold)

    @classmethod
    def of_amounts(cls, amount: Floats) -> Self:
        """A plain sample: a process with a loss at every step and no coupling."""
        none = np.zeros(len(amount), dtype=np.int64)
        return cls(np.zeros((1, 0)), np.zeros(1), none, _lifted(amount, 0.0), none.astype(bool))

    @classmethod
    def of_events(cls, recorded: Floats, threshold: float, cap: Floats) -> Self:
        if not len(recorded):
            return replace(cls.of_nothing(0), single=True)
        order = np.argsort(recorded)
        excess = recorded[order] - threshold
        # Many amounts at the threshold stand for as wide a range as the same number above it fill.
        # Left closer to it, they would pass for the spike of a very heavy Pareto law.
        if ties := int(np.count_nonzero(excess <= _NEGLIGIBLE * threshold)):
            above = excess[ties:]
            excess[:ties] = above[min(ties - 1, len(above) // 2)] / 4 if len(above) else 1e-6 * threshold
        return replace(cls.of_amounts(excess), single=True).censored_at(cap[order] - threshold)

    @classmethod
    def of_nothing(cls, couplings: int) -> Self:
        none = np.zeros(0)
        return cls(np.zeros((0, couplings)), none, none.astype(np.int64), none, none.astype(bool))

    @cached_property
    def median(self) -> float:
        return float(np.median(self.amount))

    @property
    def weights(self) -> Floats:
        return np.ones(len(self.amount)) if self.weight is None else self.weight

    @cached_property
    def condensed(self) -> "Observations":
        """Many single events as the means of fine bins, with the most extreme kept as they are.

        That moves the estimates by far less than their errors, and makes millions of events as quick as
        thousands.
        """
        if not self.single or len(self.amount) <= 4 * _BINS:
            return self
        exact = np.sort(self.amount[~self.censored])
        levels, times = np.unique(self.amount[self.censored], return_counts=True)
        rising = np.geomspace(1, max(len(exact), 1), _BINS)
        edges = np.concatenate([rising - 1, len(exact) - rising, np.linspace(0, len(exact), _BINS)]).astype(
            np.int64
        )
        starts = np.unique(edges[(edges >= 0) & (edges < len(exact))])
        sizes = np.diff(starts, append=len(exact))
        amount = np.append(np.add.reduceat(exact, starts) / sizes, levels)
        return replace(
            self,
            group=np.zeros(len(amount), dtype=np.int64),
            amount=amount,
            censored=np.arange(len(amount)) >= len(starts),
            weight=np.append(sizes, times).astype(np.float64),
        )

    def censored_at(self, limit: float | Floats) -> Self:
        beyond = self.amount >= limit
        return replace(self, amount=np.minimum(self.amount, limit), censored=self.censored | beyond)

    def select(self, groups: Bools, couplings: Bools) -> Self:
        """Some of the couplings, and some of the groups, which must hold every loss."""
        return replace(
            self,
            counts=self.counts[np.ix_(groups, couplings)],
            quiet=self.quiet[groups],
            group=(np.cumsum(groups) - 1)[self.group],
        )

    def log_likelihood(self, theta: float, J: Floats, law: Law, floor: float = 0.0) -> float:
        """With h = theta + J C: 1 - S(-h) for a quiet step, and the density at l - h for a loss l.

        With a `floor`, all that counts of a step with a smaller loss or none is that it stayed below.
        For single events all is given that there is a loss.
        """
        h = drive(theta, J, self.counts)
        given = law.logsf(-h) if self.single else np.zeros(len(h))
        large = self.amount > floor
        below = self.quiet + np.bincount(self.group[~large], minlength=len(h))
        xi = self.amount - h[self.group]
        with np.errstate(divide="ignore"):
            small = below[below > 0] @ log_complement(law.logsf(floor - h[below > 0]) - given[below > 0])
        exact, censored = xi[large & ~self.censored], xi[large & self.censored]
        return float(
            small + law.logpdf(exact).sum() + law.logsf(censored).sum() - given[self.group[large]].sum()
        )


def _lifted(amount: Floats, threshold: float) -> Floats:
    """Amounts at the threshold, moved to the middle of the range that is rounded down to it.

    A density can be made as large as one likes at 0, so that a few such amounts would decide the fit.
    """
    positive = amount[amount > 0]
    if not len(positive):
        return np.full_like(amount, 1e-6 * threshold)
    real = positive[positive > _NEGLIGIBLE * np.median(positive)]
    return np.maximum(amount, real.min() / 4)
