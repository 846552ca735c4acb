"""The amounts of all the processes of the events form: those with the default law together, the others alone."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks
from oprisk._checks import Floats
from oprisk.errors import InputError
from oprisk.estimation._estimates import ESTIMATED, Estimate, Quantity
from oprisk.estimation._events.amounts import AmountFit, Losses, fit_amounts
from oprisk.estimation._external import External
from oprisk.estimation._one_law.choice import candidate, scored_from
from oprisk.estimation._tails.families import TAIL_FAMILIES
from oprisk.estimation._tails.laws import excesses
from oprisk.estimation._tails.pool import PooledTails, Recorded, can_pool
from oprisk.model import RARE, TYPICAL, EventLaw
from oprisk.noise import Averaged
from oprisk.noise._averaged import DEPTHS

_AT_ONCE = 256  # draws in memory
_LARGEST = ("largest", "second largest", "third largest")


class TailEvidence(NamedTuple):
    """What the averaged tail of one process rests on, as `Fit.tails` gives it.

    Attributes
    ----------
    events : int
        The number of its own amounts.
    external : int
        The number of external losses that it took in.
    borrowed : float
        The share of its far tail that comes from the other processes. It is 1 with one or two amounts, and high with
        few, or in a process that looks like the others. It is low in one that clearly differs, or that has most of the
        events. Where a process has many larger amounts of its own, its law borrows next to nothing.
    families : dict of str to float
        The weights of the "lognormal", "weibull" and "pareto" tails, which add up to 1.
    """

    events: int
    external: int
    borrowed: float
    families: dict[str, float]


def tail_table(tails: Mapping[str, TailEvidence]) -> tuple[list[str], list[list[Any]]]:
    """The titles of the columns after the process and its events, and a whole row for each process."""
    any_external = any(tail.external for tail in tails.values())
    rows: list[list[Any]] = []
    for name, tail in tails.items():
        counts = [tail.events, tail.external] if any_external else [tail.events]
        rows.append([name, *counts, *(f"{x:.0%}" for x in (tail.borrowed, *tail.families.values()))])
    titles = ["borrowed", *(family.name for family in TAIL_FAMILIES)]
    return ["external", *titles] if any_external else titles, rows


@dataclass(frozen=True, eq=False)
class AveragedFit(AmountFit):
    """`errors` are those of the log amount, at each of `DEPTHS`."""

    errors: Floats = field(kw_only=True)

    @property
    def parameter_count(self) -> int:
        return self.comparison[0].parameter_count

    def _quantiles(self) -> list[Estimate]:
        values = self._amounts(self.law.severity)
        errors = values * np.interp(-np.log1p([-TYPICAL, -RARE]), DEPTHS, self.errors)
        return [
            Estimate(Quantity("quantile", level), value, error, ESTIMATED, 0.0)
            for level, value, error in zip((TYPICAL, RARE), values.tolist(), errors.tolist(), strict=True)
        ]


def _recorded(losses: Losses) -> Recorded:
    data = losses.observations
    return Recorded.of(data.amount, ~data.censored, losses.terms.threshold)


@dataclass(frozen=True, eq=False)
class Severities:
    """`losses` are by the number of the process, and those of the `members` are in the `pool`."""

    losses: Mapping[int, Losses]
    members: tuple[int, ...]
    pool: PooledTails | None
    names: Sequence[str]

    @classmethod
    def of(cls, losses: Mapping[int, Losses], names: Sequence[str], external: External | None) -> Self:
        recorded = {i: _recorded(own) for i, own in losses.items() if own.left_to_the_data}
        members = tuple(recorded) if can_pool(list(recorded.values())) else ()
        outside = external.samples(names, [names[i] for i in members]) if external else ()
        pool = PooledTails.of(list(recorded.values()), outside) if members else None
        return cls(losses, members, pool, names)

    def _averaged(self, members: Sequence[int], amounts: Floats) -> dict[int, Averaged]:
        """Return the law of each member, from its row of quantiles."""
        for i, own in zip(members, amounts, strict=True):
            if not np.isfinite(own).all():
                raise InputError(
                    f'Process "{self.names[i]}": the default law could not be fitted to its '
                    f"{len(self.losses[i].recorded):,} amounts. Name a law for it (--severity), such as lognormal."
                )
        return dict(zip(members, map(Averaged, amounts), strict=True))

    def _laws(self, members: Sequence[int], pool: PooledTails) -> dict[int, EventLaw]:
        laws = self._averaged(members, excesses(pool.curves, pool.recorded))
        return {i: EventLaw(law, excess=True) for i, law in laws.items()}

    @cached_property
    def laws(self) -> dict[int, EventLaw]:
        """Of the members. As in an `AmountFit`, their counts mean nothing."""
        return self._laws(self.members, self.pool) if self.pool else {}

    def fit(self, i: int) -> AmountFit:
        if not self.pool or i not in self.members:
            with _checks.within(f'Process "{self.names[i]}"'):
                return fit_amounts(self.losses[i])
        k, law, pool = self.members.index(i), self.laws[i], self.pool
        threshold, own = pool.recorded[k].threshold, pool.informed[k]
        free, data = own.parameter_count if own else 1, self.losses[i].observations
        entry = candidate((0.0, np.zeros(0), law.severity), free, data, scored_from(data), threshold)
        return AveragedFit(
            law,
            threshold,
            entry.log_likelihood,
            comparison=(entry._replace(chosen=True),),
            errors=np.sqrt(pool.blend.variances[k]),
        )

    @property
    def tails(self) -> dict[int, TailEvidence]:
        if not (pool := self.pool):
            return {}
        return {
            i: TailEvidence(
                len(one.excess),
                own.sample.outsiders if own else 0,
                float(borrowed),
                {family.name: float(share) for family, share in zip(TAIL_FAMILIES, shares, strict=True)},
            )
            for i, one, own, borrowed, shares in zip(
                self.members, pool.recorded, pool.informed, pool.blend.borrowed, pool.shares, strict=True
            )
        }

    @property
    def external_together(self) -> int:
        """The external losses that inform only the tail of all events together."""
        return self.pool.together.sample.outsiders if self.pool and self.pool.together else 0

    def draws(self, count: int, seed: int) -> Iterator[dict[int, Averaged]]:
        """Laws of the members. Draw k depends only on the seed and k."""
        if not self.pool:
            yield from itertools.repeat({}, count)
            return
        for first in range(0, count, _AT_ONCE):
            curves = self.pool.draws(min(count - first, _AT_ONCE), [seed, first])
            luck = np.random.default_rng([seed, first, 4]).standard_normal(len(curves))
            for amounts in excesses(curves, self.pool.recorded, luck):
                yield self._averaged(self.members, amounts)

    def under_each_family(self) -> Iterator[tuple[str, dict[int, EventLaw]]]:
        if self.pool:
            for k, family in enumerate(TAIL_FAMILIES):
                yield family.name, self._laws(self.members, self.pool.under(k))

    def without_external(self) -> dict[int, EventLaw] | None:
        if not self.pool or not any(self.pool.outside):
            return None
        return self._laws(self.members, PooledTails.of(self.pool.recorded, (), self.pool))

    def without_each_largest(self) -> Iterator[tuple[str, int, dict[int, EventLaw]]]:
        """The rank in words, the process, and the laws that change. A loss that no fit can spare is passed over."""
        tops = [
            (-own.recorded[k], i, int(k))
            for i, own in self.losses.items()
            for k in np.argsort(own.recorded)[-len(_LARGEST) :]
        ]
        for rank, (_, i, k) in zip(_LARGEST, sorted(tops), strict=False):
            try:
                yield rank, i, self._with(i, self.losses[i].without(k))
            except InputError:
                continue

    def _with(self, i: int, losses: Losses) -> dict[int, EventLaw]:
        if not self.pool or i not in self.members:
            return {i: fit_amounts(losses).law}
        pool, changed = self.pool, {**self.losses, i: losses}
        kept = [k for k, j in enumerate(self.members) if len(changed[j].amounts)]
        members = tuple(self.members[k] for k in kept)
        recorded = [
            _recorded(losses) if j == i else pool.recorded[k] for k, j in zip(kept, members, strict=True)
        ]
        if not can_pool(recorded):
            return {j: fit_amounts(changed[j]).law for j in members}
        return self._laws(members, PooledTails.of(recorded, [pool.outside[k] for k in (*kept, -1)], pool))
