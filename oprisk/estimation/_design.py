"""The steps of one process, in groups that have the same counts C_ij of eq. 2: the design of either form."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.model import parent_counts, running_counts

SUPPRESSION = 1e-3  # where the likelihood would have J at minus infinity, a loss becomes this much rarer
_BIN = 0.05  # of a log multiplier: the variance within a bin is then a 5,000th


@dataclass(frozen=True, eq=False)
class Partition:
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

    def split(self, label: Ints) -> tuple["Partition", Ints, Ints]:
        """Finer groups, by a label of each step; and for each of them, its former group and its label."""
        width = int(label.max()) + 1
        key = self.of_step * width + label if len(self.sizes) > 1 else label
        if len(self.sizes) * width > 8 * len(key):
            used, key, sizes = np.unique(key, return_inverse=True, return_counts=True)
            return Partition(key, np.arange(len(used)), sizes), *np.divmod(used, width)
        sizes = np.bincount(key)
        used = np.flatnonzero(sizes)
        return Partition(key, np.cumsum(sizes > 0) - 1, sizes[used]), *np.divmod(used, width)


class Design(NamedTuple):
    """Column n of `counts` (groups, couplings) is of `sources[n]`. The steps before `start` are only history."""

    sources: tuple[int, ...]
    start: int
    groups: Partition
    counts: Floats

    @classmethod
    def of(cls, losses: Floats, windows: Ints) -> "Design":
        """For a target with this window for each source."""
        sources, start = np.flatnonzero(windows), int(windows.max())
        groups, table = Partition.one(len(losses) - start), np.zeros((1, 0))
        for count in parent_counts(running_counts(losses[:, sources]), windows[sources], start).T:
            groups, parent, own = groups.split(count)
            table = np.column_stack([table[parent], own])
        return cls(tuple(sources.tolist()), start, groups, table)

    def beside(self, multipliers: Floats) -> tuple["Design", Floats]:
        """With its groups split by these multipliers of all the steps, and the log multiplier of each."""
        own = np.maximum(multipliers[self.start :], 1e-13)
        groups, parent, _ = self.groups.split((np.log(own / own.min()) / _BIN).astype(np.int64))
        offset = np.log(np.bincount(groups.of_step, own) / groups.sizes)
        return self._replace(groups=groups, counts=self.counts[parent]), offset


def informed(counts: Floats, with_loss: Ints, ruled: Bools) -> tuple[Bools, Bools, Bools]:
    """The groups that are left, the couplings that they can tell of, and those that rule out every loss.

    `with_loss` are the groups that have one, and `ruled` the couplings that an expert speaks of.
    """
    suppressed = ~ruled & counts.any(axis=0) & ~counts[with_loss].any(axis=0)
    groups = counts[:, suppressed].sum(axis=1) == 0
    estimated = ruled.copy()
    for n in np.flatnonzero(~ruled & ~suppressed):
        estimated[n] = True
        design = np.column_stack([np.ones(len(groups)), counts[:, estimated & ~ruled]])[groups]
        estimated[n] = np.linalg.matrix_rank(design.T @ design, hermitian=True) == design.shape[1]
    return groups, estimated, suppressed
