"""What the likelihood of one process needs of a history, and that likelihood for a given law."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.model.drive import drive
from oprisk.noise import Law

_NEGLIGIBLE = 1e-12  # of the median: what is left of a zero after a spreadsheet's arithmetic


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the steps. The group of a step is `rank[key[step]]`, which few callers need of all."""

    key: Ints
    rank: Ints
    sizes: Ints

    @classmethod
    def one(cls, steps: int) -> Self:
        return cls(np.zeros(steps, dtype=np.int64), np.zeros(1, dtype=np.int64), np.array([steps]))

    def at(self, steps: Ints | Bools) -> Ints:
        return self.rank[self.key[steps]]

    @cached_property
    def of_step(self) -> Ints:
        return self.rank[self.key]

    def split(self, label: Ints) -> tuple["Groups", Ints, Ints]:
        """Finer groups, by a label of each step; and for each of them, its former group and its label."""
        width = int(label.max()) + 1
        key = self.of_step * width + label if len(self.sizes) > 1 else label
        if len(self.sizes) * width > 8 * len(key):
            used, key, sizes = np.unique(key, return_inverse=True, return_counts=True)
            return Groups(key, np.arange(len(used)), sizes), *np.divmod(used, width)
        sizes = np.bincount(key)
        used = np.flatnonzero(sizes)
        return Groups(key, np.cumsum(sizes > 0) - 1, sizes[used]), *np.divmod(used, width)


def log_complement(log_p: Floats) -> Floats:
    """log(1 - p), to full precision at both ends."""
    return np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))


@dataclass(frozen=True, eq=False)
class Observations:
    """The steps of one process, in groups with the same counts C_ij of eq. 2.

    Attributes:
        counts: (groups, couplings).
        quiet: the number of steps without a loss in each group.
        group: of each loss.
        amount: l of each loss, which is its excess over the collection threshold.
        censored: whether l is only known to be at least `amount`.
    """

    counts: Floats
    quiet: Floats
    group: Ints
    amount: Floats
    censored: Bools

    @classmethod
    def of_process(cls, recorded: Floats, counts: Ints, threshold: float, cap: float) -> Self:
        """From the recorded loss of each step, and the counts (steps, couplings)."""
        groups, table = Groups.one(len(recorded)), np.zeros((1, 0))
        for count in counts.T:
            groups, parent, own = groups.split(count)
            table = np.column_stack([table[parent], own])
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
    def of_nothing(cls, couplings: int) -> Self:
        none = np.zeros(0)
        return cls(np.zeros((0, couplings)), none, none.astype(np.int64), none, none.astype(bool))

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
        """
        h = drive(theta, J, self.counts)
        large = self.amount > floor
        below = self.quiet + np.bincount(self.group[~large], minlength=len(h))
        xi = self.amount - h[self.group]
        with np.errstate(divide="ignore"):
            small = below[below > 0] @ log_complement(law.logsf(floor - h[below > 0]))
        exact, censored = xi[large & ~self.censored], xi[large & self.censored]
        return float(small + law.logpdf(exact).sum() + law.logsf(censored).sum())


def _lifted(amount: Floats, threshold: float) -> Floats:
    """Amounts at the threshold, moved to the middle of the range that is rounded down to it.

    A density can be made as large as one likes at 0, so that a few such amounts would decide the fit.
    """
    positive = amount[amount > 0]
    if not len(positive):
        return np.full_like(amount, 1e-6 * threshold)
    real = positive[positive > _NEGLIGIBLE * np.median(positive)]
    return np.maximum(amount, real.min() / 4)
