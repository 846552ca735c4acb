"""The tails of all the processes that are left to the data: each one's own, what it borrows, and their tie."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from oprisk._checks import Bools, Floats
from oprisk.estimation._tails import tie
from oprisk.estimation._tails.average import Tails
from oprisk.estimation._tails.borrowing import ODD, Likeness, credibility
from oprisk.estimation._tails.curves import far, rising
from oprisk.estimation._tails.families import TAIL_FAMILIES
from oprisk.estimation._tails.sample import LogSample
from oprisk.noise._averaged import DEPTHS

_FEWEST = 3  # different amounts under any cap, for a tail of their own
_OVERLAP = 8  # of the bank's own amounts above an outside threshold, for their ranks to tell its depth
_DEEPEST = 16.0  # of an outside threshold
_SURE = 12  # larger amounts of its own, at which a process takes half of what it borrows further out


class Recorded(NamedTuple):
    """The amounts of one process: their excess over its threshold, which is above 0, and those under its cap."""

    excess: Floats
    exact: Bools
    threshold: float

    @classmethod
    def of(cls, excess: Floats, exact: Bools, threshold: float) -> Self:
        """A heap of equal amounts is spread evenly, half way to the nearest other. That keeps its mean."""
        values, times = np.unique(excess[exact], return_counts=True)
        gaps = np.diff(values, prepend=0.0, append=np.inf)
        width = np.minimum(gaps[:-1], gaps[1:]) * (len(values) > 1)
        place = np.arange(times.sum()) - np.repeat(np.cumsum(times) - (times + 1) / 2, times)
        spread = np.repeat(values, times) + place * np.repeat(width / times, times)
        return cls(np.append(spread, excess[~exact]), np.arange(len(excess)) < len(spread), threshold)

    @property
    def sample(self) -> LogSample:
        return LogSample.of(np.log(self.threshold + self.excess), self.exact)


def _has_tail(sample: LogSample) -> bool:
    return len(np.unique(sample.y[sample.exact])) >= _FEWEST


def can_pool(recorded: Sequence[Recorded]) -> bool:
    """Whether all the amounts together have a tail."""
    return bool(recorded) and _has_tail(LogSample.joined([one.sample for one in recorded]))


def _tails(own: LogSample) -> Tails | None:
    return Tails.of(own) if _has_tail(own) else None


def _informed(own: LogSample, alone: Tails | None, outside: Sequence[LogSample]) -> Tails | None:
    """Outside amounts count from the bank's median on. They say how large the large are, and never how many."""
    kept = [above for one in outside if len(above := one.above(float(np.median(own.y))))]
    if not kept or not own.exact.any():
        return alone
    sample = LogSample.joined([own, *kept])
    entry = sample.entries[0][0]
    if alone and np.count_nonzero(own.y >= entry) < _OVERLAP:
        low, depth, high = (
            np.interp(entry, rising(alone.curve + sign * np.sqrt(alone.variance)), DEPTHS)
            for sign in (1, 0, -1)
        )
        sample = replace(
            sample, bridge=(float(min(depth, _DEEPEST)), float(min(depth - low, high - depth, 1.0) ** 2))
        )
    return _tails(sample)


class Blend(NamedTuple):
    """(N, depths) but for `borrowed`, which is each process's share in its far tail."""

    curves: Floats
    variances: Floats
    borrowed: Floats
    reach: Floats  # the share of that which each depth takes: none where a process has many larger amounts


@dataclass(frozen=True, eq=False)
class PooledTails:
    """`own` tails are of the bank's amounts alone, and `informed` ones of those with the outside ones."""

    recorded: tuple[Recorded, ...]
    outside: tuple[tuple[LogSample, ...], ...]  # for each process, and then for all together
    own: tuple[Tails | None, ...]
    informed: tuple[Tails | None, ...]
    likeness: Likeness | None
    together: Tails | None

    @classmethod
    def of(
        cls,
        recorded: Sequence[Recorded],
        outside: Sequence[Sequence[LogSample]] = (),
        like: Self | None = None,
    ) -> Self:
        """What is the same as in the pool that it is `like` is not fitted again."""
        others = tuple(map(tuple, outside)) or ((),) * (len(recorded) + 1)
        known = (
            {id(one): tails for one, *tails in zip(like.recorded, like.own, like.informed, strict=True)}
            if like
            else {}
        )
        samples, own, informed = [one.sample for one in recorded], [], []
        for one, sample, more in zip(recorded, samples, others, strict=False):
            same = known.get(id(one))
            own.append(same[0] if same else _tails(sample))
            informed.append(same[1] if same and more else _informed(sample, own[-1], more))
        likeness = together = None
        if len(recorded) > 1:
            likeness = Likeness.of([LogSample.of(np.log(one.excess), one.exact) for one in recorded])
            every = LogSample.joined(samples)
            together = _informed(every, _tails(every), others[-1])
        return cls(tuple(recorded), others, tuple(own), tuple(informed), likeness, together)

    def under(self, family: int) -> Self:
        own, informed = (
            tuple(one and one.under(family) for one in tails) for tails in (self.own, self.informed)
        )
        likeness, together = (
            self.likeness and self.likeness.under(family),
            self.together and self.together.under(family),
        )
        return replace(self, own=own, informed=informed, likeness=likeness, together=together)

    @cached_property
    def counts(self) -> Floats:
        return np.array([float(len(one.excess)) for one in self.recorded])

    def _amounts(self, log_excess: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log([[one.threshold] for one in self.recorded]), log_excess)

    def _blend(self, tails: Sequence[Tails | None]) -> Blend:
        if not self.likeness:
            (only,) = tails
            assert only
            return Blend(only.curve[None], only.variance[None], np.zeros(1), np.zeros((1, len(DEPTHS))))
        lent, alone = self._amounts(self.likeness.curves), np.array([one is None for one in tails])
        lent_variances = self.likeness.variances * np.exp(2 * (self.likeness.curves - lent))
        own = np.array([one.curve if one else lent[i] for i, one in enumerate(tails)])
        variances = np.array([one.variance if one else lent_variances[i] for i, one in enumerate(tails)])
        gap, gap_variance = (np.array(list(map(far, rows, self.counts))) for rows in (own - lent, variances))
        borrowed = np.ones(len(tails))
        odd = ODD + (1 - 2 * ODD) * self.likeness.spread.odd  # an odd spread makes an odd tail likelier
        borrowed[~alone] = credibility(gap[~alone], gap_variance[~alone], 1.0, 0.0, odd[~alone]).borrowed
        borrowed[~alone] *= 1 - self.counts[~alone] / self.counts.sum()  # the rest of the shape is its own
        reach = np.where(alone[:, None], 1.0, 1 / (1 + self.counts[:, None] * np.exp(-DEPTHS) / _SURE))
        share, apart = borrowed[:, None], reach * (lent - own)
        mixed = variances + share * reach * (lent_variances - variances) + share * (1 - share) * apart**2
        return Blend(rising(own + share * apart), mixed, borrowed, reach)

    @cached_property
    def blend(self) -> Blend:
        return self._blend(self.informed)

    @cached_property
    def _from_outside(self) -> Floats | float:
        """What outside losses add to the curves. The pooled record has not seen them, so it cannot undo that."""
        return self.blend.curves - self._blend(self.own).curves if any(self.outside[:-1]) else 0.0

    def _tied(self, curves: Floats, pooled: Floats) -> Floats:
        """A process moves by at most two of its standard errors, and by less as far as it keeps its own tail.

        A draw can be pulled back besides, or one wild draw among many sparse processes would rule the sum.
        """
        moves = tie.moves(rising(curves - self._from_outside), self.counts, pooled)
        free, most = self.blend.borrowed[:, None] ** 2, 2 * np.sqrt(self.blend.variances)
        drawn = np.maximum(curves - self.blend.curves, 0.0)
        return rising(curves + np.clip(moves, -free * (most + drawn), free * most))

    @cached_property
    def curves(self) -> Floats:
        return self._tied(self.blend.curves, self.together.curve) if self.together else self.blend.curves

    @property
    def shares(self) -> Floats:
        """(N, families): the weight of each in a process's tail, the borrowed part included."""
        lent = self.likeness.shape.shares if self.likeness else np.zeros(len(TAIL_FAMILIES))
        own = np.array([one.shares if one else lent for one in self.informed])
        return own + self.blend.borrowed[:, None] * (lent - own)

    def draws(self, count: int, seed: Sequence[int]) -> Floats:
        """(count, N, depths). Each takes one tail, and borrows or not, as the weights have it."""
        n = len(self.recorded)
        uniform = np.random.default_rng([*seed, 1]).random((count, 2, n + 2)).transpose(1, 2, 0)
        normal = np.random.default_rng([*seed, 2]).standard_normal((count, 3, n + 2)).transpose(1, 2, 0)
        tails = [*self.informed, self.likeness and self.likeness.shape, self.together]
        *own, shapes, pooled = (
            one.draws(uniform[0, i], normal[0, i]) if one else None for i, one in enumerate(tails)
        )
        if not self.likeness or shapes is None or pooled is None:
            return np.stack([one for one in own if one is not None], axis=1)
        lent = self._amounts(self.likeness.draws(shapes, normal[1:, :n].transpose(0, 2, 1)))
        curves = np.stack([lent[:, i] if one is None else one for i, one in enumerate(own)], axis=1)
        borrows = (self.blend.borrowed > uniform[1, :n].T)[..., None]
        return self._tied(rising(curves + borrows * self.blend.reach * (lent - curves)), pooled)
