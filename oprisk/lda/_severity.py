"""A static law of a process's amounts, between its collection threshold and its cap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from oprisk import _checks
from oprisk._checks import Floats, Ints
from oprisk.estimation import LAW_NAMES, fit_severity
from oprisk.noise import Law

Families = str | Mapping[str, str] | None
_AT_ONCE = 2**16  # amounts in memory; more would leave the cache
_RANGE = (2.0**-53, 53 * 0.6931471805599453)  # of -log(survival) in the engine's stream


def checked_families(severity: Families, names: Sequence[str]) -> list[str | None]:
    """For each process the name of a law, or None to choose it."""
    if not isinstance(severity, Mapping):
        return [None if severity is None else _checks.one_of("severity", severity, LAW_NAMES)] * len(names)
    families: list[str | None] = [None] * len(names)
    for name, family in severity.items():
        families[_checks.process_index("severity", name, names)] = _checks.one_of(
            "severity", family, LAW_NAMES
        )
    return families


@dataclass(frozen=True)
class Severity:
    """An amount is the threshold plus an excess from `law`, which is None if no amount had an excess."""

    law: Law | None
    threshold: float
    cap: float

    @classmethod
    def fitted(cls, name: str, amounts: Floats, family: str | None, threshold: float, cap: float) -> Self:
        excess = amounts - threshold
        with _checks.within(f'The severity of process "{name}"'):
            return cls(
                fit_severity(excess, family, cap=cap - threshold) if excess.any() else None, threshold, cap
            )

    @property
    def tail_index(self) -> float:
        return self.law.tail_index if self.law and self.cap == np.inf else np.inf

    def to_dict(self) -> dict[str, Any] | None:
        return self.law.to_dict() if self.law else None

    def totals(self, counts: Ints, rng: np.random.Generator, steps: int | None = None) -> Floats:
        """For each count, the sum of that many amounts.

        The cap limits the loss of a step. With `steps`, the amounts fall at random into that many steps;
        without, each has a step to itself.
        """
        totals, busy = np.zeros(len(counts)), np.flatnonzero(counts)
        batch = np.cumsum(counts[busy]) // _AT_ONCE
        for rows in np.split(busy, np.flatnonzero(np.diff(batch)) + 1) if len(busy) else ():
            sizes = counts[rows]
            amounts = self._draw(int(sizes.sum()), rng)
            sums = np.add.reduceat(amounts, np.cumsum(sizes) - sizes)
            if steps is not None and (over := sums > self.cap).any():
                sums[over] = self._capped(amounts[np.repeat(over, sizes)], sizes[over], steps, rng)
            totals[rows] = sums
        return totals

    def paired_totals(
        self, one: Ints, other: Ints, rng: np.random.Generator, steps: int
    ) -> tuple[Floats, Floats]:
        """`totals` for two sets of counts. Shared amounts halve the work and steady the difference."""
        if self.cap < np.inf and one is not other:  # under a cap, the sum of two totals is no total
            return self.totals(one, rng, steps), self.totals(other, rng, steps)
        shared, rest = self.totals(np.minimum(one, other), rng, steps), self.totals(np.abs(one - other), rng)
        return shared + rest * (one > other), shared + rest * (other > one)

    def _draw(self, count: int, rng: np.random.Generator) -> Floats:
        excess = (
            self.law._quantile(rng.standard_exponential(count).clip(*_RANGE)) if self.law else np.zeros(count)
        )
        return np.minimum(self.threshold + excess, self.cap)

    def _capped(self, amounts: Floats, sizes: Ints, steps: int, rng: np.random.Generator) -> Floats:
        # The amounts are independent of their steps, so they need not follow the sort.
        cell = np.sort(
            np.repeat(np.arange(len(sizes)) * steps, sizes) + rng.integers(steps, size=len(amounts))
        )
        first = np.flatnonzero(np.diff(cell, prepend=-1))
        by_step = np.minimum(np.add.reduceat(amounts, first), self.cap)
        return np.asarray(np.bincount(cell[first] // steps, by_step), dtype=np.float64)
