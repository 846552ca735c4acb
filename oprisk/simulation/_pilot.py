"""The pilot: a few short runs that tune a proposal to one model's tail.

Each run is sampled from the last one's proposal. The bad years among them then refit the tilt and the shifts, by
cross entropy, and the shares of the parts, for the least variance. Only whole numbers pass from one run to the next,
so the last bits of this arithmetic, which differ between machines, do not reach the figures.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oprisk._checks import Floats
from oprisk.insurance import Cover
from oprisk.model import Model
from oprisk.simulation._components import LargeLoss, LevelShift, LevelShifts, Tilt, effective_sample_size
from oprisk.simulation._engine import BLOCK, MAX_TRAJECTORIES, Output, row_sums
from oprisk.simulation._plan import Failures
from oprisk.simulation._proposal import (
    BINS,
    CHANCES,
    WHOLE,
    Component,
    Proposal,
    SteeringTables,
    Watch,
    coded,
    tables_of,
)
from oprisk.simulation._sites import sites_of

FEWEST_TO_TUNE = 4 * BLOCK  # trajectories of the shortest pilot
_SHORT, _LONGEST = 2 * BLOCK, 64 * BLOCK  # runs of a pilot
_TRACED = 2**22  # trajectories times pairs of traces in one of them: 64 MB
_SPENT = 0.05  # of the trajectories that 1% will take, beyond which a pilot starts no further run
_TO_ONE_PERCENT = 196  # standard errors in VaR itself, when its 95% interval is 1% either way
_PLAIN = 0.125  # so no weight is above 8
_OWN = 0.25  # for the processes' own tails
_SHORTFALL = 0.04  # for the losses that are far rarer than VaR
_SPREAD = 0.1  # over all the cutoffs, and
_TILTED = 0.1  # for the tilt, whatever the pilot saw: it cannot see a way that makes 1% of the tail
_LEVEL = 0.03  # and for each way in which a level can do it alone
_FLAT = 0.01  # the slope of a tilt that does next to nothing
_YEARS = 60  # bad years that a fit rests on
_FIRST = MAX_TRAJECTORIES // 2  # no run reaches these, so the pilot's luck is not the run's
_PATIENCE = 2**18  # about twice what 1% takes under a tail index of 1
_CLUSTER = 50.0  # a dispersion beyond which bad years take so long that the patience shrinks in proportion
_ENOUGH = 4.0  # times the variance under a case's own proposal, up to which another's will do for it


def patience_for(model: Model) -> int | None:
    """Return the most weighted trajectories that are worth a precision which nobody asked for.

    A model of an earlier release has no such limit, since it keeps its seeded figures.
    """
    clusters = max(law.dispersion if law else 1.0 for law in model.events) / _CLUSTER
    return int(_PATIENCE / max(clusters, 1.0)) // BLOCK * BLOCK if model._version > 2 else None


class Tuned(NamedTuple):
    """`gain` is how many plain trajectories are as precise as one of its own, for the total's VaR."""

    proposal: Proposal
    gain: float


class _Mix(NamedTuple):
    """`shares` are of the levels alone, the cutoffs, those under the first shift, and the tilt under the second."""

    shares: Floats
    slopes: Floats
    level_shifts: tuple[LevelShift, LevelShift]


class _Pilot:
    def __init__(
        self, model: Model, steps: int, failures: Failures, cover: Cover, tails: Sequence[float]
    ) -> None:
        model, current = model._by_tier, model._version > 2  # an earlier one keeps its seeded figures
        self.sites, self.tails = sites_of(model, steps, failures, cover), tails
        self.large_loss = LargeLoss(self.sites, tails[0])
        self.tilt = Tilt(self.large_loss, steps)
        n = len(model.names)
        large = np.minimum(
            self.sites.own, self.sites.total[self.large_loss.common >= tails[0]].max(initial=0.0)
        )
        losses = np.bincount(self.sites.owners % n, (self.large_loss.mass * large).sum(axis=1), n)
        self.levels = LevelShifts(model, steps, losses / max(losses.sum(), 1e-300))
        self.own = self.large_loss.for_processes() * _OWN * (n > 1)
        if current:
            self.own = self.own + _SHORTFALL * self.large_loss.for_shortfall(model.tail_index > 1)
        cutoffs = self.large_loss.open / max(self.large_loss.open.sum(), 1)
        shifted_share = 0.5 if self.levels.walks else 0.0
        can_tilt = len(self.tilt.rows) > 0
        self.alone = self.levels.alone() if can_tilt else []
        self.floors = np.concatenate(
            [
                [_LEVEL] * len(self.alone),
                _SPREAD * cutoffs * (1 - shifted_share),
                _SPREAD * cutoffs * shifted_share,
                [_TILTED if can_tilt else 0.0],
            ]
        )
        self.free = 1 - _PLAIN - self.own.sum() - self.floors.sum()

    def first(self) -> _Mix:
        """Guess the first mixture.

        A normal total is centred on its VaR by a surprise of about -log(tail) - 1.5. The levels take some.
        """
        surprise = max(-math.log(self.tails[0]) - 1.5, 0.5)
        of_levels = surprise * min(self.levels.spread * 2, 0.5)
        shares = self.floors * (1 + self.free / self.floors.sum())
        level_shifts = (
            self.levels.guessed(math.sqrt(of_levels)),
            self.levels.guessed(math.sqrt(2 * of_levels)),
        )
        return _Mix(shares, self.tilt.as_rare(surprise - of_levels), level_shifts)

    def proposal(self, mix: _Mix) -> Proposal:
        unshifted, shifted = np.split(mix.shares[len(self.alone) : -1], 2)
        first, second, *others = map(self.levels.walk_shifts, [*mix.level_shifts, *self.alone])
        if not first:
            unshifted, shifted = unshifted + shifted, 0 * shifted
        sites, periods = self.sites.sites, self.levels.periods
        masses = self.large_loss.table(unshifted) + self.own, self.large_loss.table(shifted)
        ways = [(mass.sum(), False, mass * (1e6 / max(mass.max(), 1e-300))) for mass in masses]
        ways.append((mix.shares[-1], True, self.tilt.table(np.maximum(mix.slopes, _FLAT))))
        ways += [
            (share, True, self.tilt.table(0 * mix.slopes + _FLAT)) for share in mix.shares[: len(others)]
        ]
        parts = (
            Component(int(share * WHOLE + 0.01), tilted, coded(sites, table), periods, walk_shifts)
            for (share, tilted, table), walk_shifts in zip(ways, ((), first, second, *others), strict=True)
        )
        return Proposal(tuple(part for part in parts if part.share and part.codes))

    def refitted(self, mix: _Mix, run: Output) -> tuple[_Mix, float]:
        """Refit the mixture to a run's bad years.

        Also return the variance of a trajectory's estimate of the chance beyond VaR, over that chance squared.
        """
        assert run.weights is not None
        bad = np.array([_bad(row_sums(run.z[:, -1]), run.weights[:, 0], tail) for tail in self.tails])
        if not bad[0].any():
            return mix, math.inf
        rows, sites = bad.any(axis=0), len(self.sites.sites)
        bad, traces = bad[:, rows], run.weights[rows, 1:]
        sums, deepest = traces[:, : 2 * sites : 2], BINS - traces[:, 1 : 2 * sites : 2].astype(np.int64)
        walks = traces[:, 2 * sites :].reshape(len(traces), -1, 4)
        cutoffs = self.large_loss.ratios(deepest)
        own = np.pad(self.own / CHANCES / [[site.cells] for site in self.sites.sites], ((0, 0), (0, 1)))
        fixed = _PLAIN + own[np.arange(sites), deepest].sum(axis=1)
        # Further levels count for less.
        owed = bad / np.maximum(bad.sum(axis=1, keepdims=True), 1e-300) ** 2 * len(run.z)
        cost = owed[0] + owed[1:].sum(axis=0) / 16
        shares, slopes, (first, second) = mix

        alone = [self.levels.ratios(walks, shift) for shift in self.alone]

        def columns() -> Floats:
            of_shifts = [self.levels.ratios(walks, shift) for shift in (first, second)]
            return np.column_stack(
                [
                    *alone,
                    cutoffs,
                    cutoffs * of_shifts[0][:, None],
                    self.tilt.ratios(sums, slopes) * of_shifts[1],
                ]
            )

        ratios = columns()
        for _ in range(2):
            # A power of 1 is cross entropy. With 2 it would be the variance itself, which a few years would rule.
            each = bad[0][:, None] * ratios * shares / (fixed + ratios @ shares)[:, None] ** 1.5
            if (weights := _tempered(each[:, len(alone) : -1].sum(axis=1))) is not None:
                first = self.levels.fitted(walks, weights)
            if (weights := _tempered(each[:, -1])) is not None:
                slopes, second = self.tilt.fitted(sums, weights), self.levels.fitted(walks, weights)
            ratios = columns()
            shares = self._shares(ratios, fixed, cost)
        return _Mix(shares, slopes, (first, second)), float((owed[0] / (fixed + ratios @ shares)).sum()) - 1

    def _shares(self, ratios: Floats, fixed: Floats, cost: Floats) -> Floats:
        """Take a few multiplicative steps towards the least variance. More would follow the pilot's luck."""
        extra = self.floors * self.free / self.floors.sum()
        for _ in range(30):
            extra = extra * np.sqrt((cost / (fixed + ratios @ (self.floors + extra)) ** 2) @ ratios + 1e-300)
            extra *= self.free / extra.sum()
        return self.floors + extra


def _bad(totals: Floats, weights: Floats, tail: float) -> Floats:
    """Return the weights of the years from VaR up, or of the worst few if those are too few; 0 for the others."""
    order = np.argsort(-totals, kind="stable")
    place = max(int(np.searchsorted(np.cumsum(weights[order]), tail * len(totals))), _YEARS)
    return weights * (totals >= totals[order[min(place, len(order) - 1)]]) * (totals > 0)


def _elasticity(run: Output, tail: float) -> float:
    """Return the relative change of VaR for one of the chance beyond it."""
    assert run.weights is not None
    totals = row_sums(run.z[:, -1])
    high, low = (
        totals[_bad(totals, run.weights[:, 0], tail * times) > 0].min(initial=math.inf) for times in (0.5, 2)
    )
    return math.log(high / low) / math.log(4) if low < math.inf else 0.0


def _tempered(weights: Floats) -> Floats | None:
    """Temper the weights until their effective sample size is large enough, or return None if it cannot be."""
    for power in (1.0, 0.8, 0.6, 0.4, 0.2):
        if effective_sample_size(tempered := weights**power) >= _YEARS / 2:
            return tempered
    return None


@dataclass(frozen=True, eq=False)
class TuningTarget:
    """A model to be tuned for. `run` simulates some of its trajectories under these tables, net of any `cover`."""

    model: Model
    failures: Failures
    cover: Cover
    steps: int
    run: Callable[[SteeringTables, range], Output]

    def tuned(self, tails: Sequence[float], most: int | None) -> Tuned | None:
        """Tune for the chance `tails[0]` beyond VaR, and less so for the others. Return None if no loss can be forced.

        There are three runs, and longer ones while the variance is high, within a share of the `most` to follow.
        """
        pilot = _Pilot(self.model, self.steps, self.failures, self.cover, tails)
        if not pilot.floors.any():
            return None
        mix, watch, spent = pilot.first(), Watch(pilot.sites.sites, pilot.tilt.sizes), 0
        unit = _SHORT if most is None or most >= 16 * _SHORT else BLOCK
        while True:
            indices = range(_FIRST + spent, _FIRST + spent + max(spent, unit))
            output = self.run(tables_of(pilot.proposal(mix), self.model, self.steps, watch), indices)
            mix, variance = pilot.refitted(mix, output)
            spent += len(indices)
            ahead = min(
                variance * (_TO_ONE_PERCENT * _elasticity(output, tails[0])) ** 2,
                4 * (most or patience_for(self.model) or math.inf),
            )
            longest = min(_LONGEST, _TRACED // (len(watch.sites) + 2 * len(pilot.levels.walks)))
            if spent >= 4 * unit and (spent > longest or not spent < _SPENT * ahead):
                return Tuned(pilot.proposal(mix), (1 / tails[0] - 1) / max(variance, 0.1))

    def is_served(self, given: Proposal, own: Proposal, tail: float) -> bool:
        """Tell whether a proposal that was tuned for another model reaches all the bad years that this one's does.

        The same trajectories of its own are weighed twice, the second time as if the other had drawn them.
        """
        tables = tables_of(Proposal(own.parts + given.parts), self.model, self.steps)._replace(
            plain=own.plain
        )
        shares, indices = [part["share"] for part in tables.parts], range(_FIRST, _FIRST + 2 * _SHORT)
        ends = np.cumsum(shares) + own.plain  # its own parts reach 1, so the others draw nothing
        weights = []
        for counted in (range(len(own.parts)), range(len(own.parts), len(shares))):
            parts = [
                part | {"until": end, "share": part["share"] * (k in counted)}
                for k, (part, end) in enumerate(zip(tables.parts, ends, strict=True))
            ]
            output = self.run(tables._replace(parts=parts), indices)
            assert output.weights is not None
            weights.append(output.weights[:, 0])
        bad = _bad(row_sums(output.z[:, -1]), weights[0], tail)
        return bool((bad * weights[1]).sum() <= _ENOUGH * (bad * weights[0]).sum())
