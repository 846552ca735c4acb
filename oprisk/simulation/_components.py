"""The components of the importance sampler's mixture: one large loss, many losses (exponential tilting), a bad level.

Each is a family with few parameters. It reads a pilot's traces, to say roughly how much likelier it makes each
trajectory, and fits itself to the bad ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.model import KINDS, PER_SUM, Model
from oprisk.simulation._proposal import CHANCES, EDGES, WHOLE, WalkShift, periods_of, walks_of
from oprisk.simulation._sites import Sites

_RAREST, _COMMONEST = 2.0**-12, 8.0  # of a cutoff: over the chance beyond VaR, and in a horizon
_LARGEST_TILTED = 2.0  # a tilt sees no more in a loss than in one that is this many times as common as VaR
_HEAVY = 0.4  # the share by which VaR grows when its chance falls fourfold, from which a tail counts as heavy
_STEEPEST = 15.0  # of the log of a bin's tilt
_SIGNIFICANT = 2.5  # standard errors
_MOST_SHIFT, _LEAST_SHIFT = 2.0, 0.1  # standard deviations
_LEAST_JUMP_CHANCE, _MOST_JUMP_CHANCE = 0.02, 0.8
_FAR, _AIM = 3.0, 2.5  # standard deviations: of a rare move, and of the shift that makes it common
_ALONE = 0.3  # what such a move must add to the usual total, to count as a way to a bad year by itself


def effective_sample_size(weights: Floats) -> float:
    """Return the number of equal weights that tell as much."""
    return float(weights.sum() ** 2 / max((weights**2).sum(), 1e-300))


def _as_large(amounts: Floats, mass: Floats) -> Floats:
    """Return for each bin the mass of all those with at least its amount.

    Among equal ones, as at a cap, depth decides.
    """
    rank = np.rint(16 * np.log2(np.maximum(amounts, 1e-300)) - np.log2(EDGES[1:]) + 0.1).astype(np.int64)
    rank = np.where(amounts > 0, rank[amounts > 0].max(initial=rank.min()) - rank, 0)
    return np.where(
        amounts > 0, np.cumsum(np.bincount(rank.ravel(), (mass * (amounts > 0)).ravel()))[rank], np.inf
    )


class LargeLoss:
    """This component forces one loss above a cutoff. Each cutoff is passed 1.4 times as often as the one before."""

    def __init__(self, sites: Sites, tail: float) -> None:
        self.sites, self.tail = sites, tail
        self.mass = np.outer(sites.chances * [site.cells for site in sites.sites], CHANCES)
        self.common = _as_large(sites.total, self.mass)
        count = max(int(2 * math.log2(_COMMONEST / (tail * _RAREST))), 1)
        self.cutoff = np.clip(
            np.ceil(2 * np.log2(np.maximum(self.common, 1e-300) / (tail * _RAREST))), 0, count
        ).astype(int)
        self.masses = np.cumsum(np.bincount(self.cutoff.ravel(), self.mass.ravel(), count + 1))[:count]
        self.open = self.masses > 0
        self.masses[~self.open] = np.inf

    def ratios(self, deepest: Ints) -> Floats:
        """Return likelihood ratios (trajectories, cutoffs) from each site's deepest bin, or BINS where it had none."""
        sites = np.arange(deepest.shape[1])
        common = np.pad(self.common, ((0, 0), (0, 1)), constant_values=np.inf)[sites, deepest]
        site = common.argmin(axis=1)
        rarest = common[np.arange(len(site)), site][:, None]
        # The other cells above a cutoff were not traced. They count with their mean.
        ratios = self.sites.chances[site, None] / self.masses + 1 - np.minimum(rarest, 1e300) / self.masses
        return np.where(self.open & (rarest <= self.masses * (1 + 1e-9)), ratios, 0.0)

    def table(self, shares: Floats) -> Floats:
        """Return the mass of each bin, when the cutoffs have these shares."""
        return self.mass * np.append(np.cumsum((shares / self.masses)[::-1])[::-1], 0.0)[self.cutoff]

    def for_shortfall(self, has_mean: Bools) -> Floats:
        """Return a table that forces the losses beyond VaR in proportion to their part in the shortfall.

        It adds up to 1, or is empty. Under a tail index below 2 the largest losses would otherwise give the shortfall
        no finite variance, and its interval would be too narrow. `has_mean` marks the rows that have a shortfall.
        """
        rows = has_mean[self.sites.owners] & (self.sites.owners >= 0)
        table = self.mass * self.sites.total * (self.common <= self.tail) * rows[:, None]
        return table / max(table.sum(), 1e-300)

    def for_processes(self) -> Floats:
        """Return a table that forces each process's own large losses, about as rare as its VaR.

        It adds up to at most 1.

        A process has the more of it, the more its VaR moves with the chance of one such loss.
        """
        table, needs = np.zeros_like(self.mass), [0.0]
        for owner in np.unique(self.sites.owners[self.sites.owners >= 0]):
            rows = self.sites.owners == owner
            mass, amounts = self.mass[rows], self.sites.own[rows]
            times = np.maximum(_as_large(amounts, mass), 1e-300) / self.tail
            rare, common = (amounts[times >= least].max(initial=0.0) for least in (0.5, 2.0))
            needs.append(
                ((rare - common) / max(common + (mass * np.minimum(amounts, common)).sum(), rare, 1e-300))
                ** 2
            )
            forced = mass * (times < 0.5 / self.tail) / (np.sqrt(np.minimum(times, 1)) + (times / 3) ** 1.5)
            table[rows] = needs[-1] * forced / max(forced.sum(), 1e-300)
        return table / max(table.sum(), 1e-300) * min(math.sqrt(max(needs)) / _HEAVY, 1.0)


def _root(rising: Callable[[Floats], Floats], wanted: Floats | float, most: Floats) -> Floats:
    """Find where each of several rising functions reaches `wanted`, by bisection between 0 and `most`.

    One that never does ends next to a limit, where SciPy's root finders would fail. A few digits will do.
    """
    low, high = 0 * most, most
    for _ in range(16):
        middle = (low + high) / 2
        below = rising(middle) < wanted
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


class Tilt:
    """This component makes many losses: a cell is likelier by the exponential of its size times its site's `slope`."""

    def __init__(self, large_loss: LargeLoss, steps: int) -> None:
        sites, self.steps = large_loss.sites, steps
        usual = sites.total[(large_loss.common >= _LARGEST_TILTED * large_loss.tail) & (sites.total > 0)]
        unit = max(usual.max(initial=0.0) or sites.total[sites.total > 0].min(initial=np.inf), 1e-300)
        self.sizes = np.minimum(sites.sizes, unit) / unit
        self.rows = np.flatnonzero(self.sizes.any(axis=1))
        self._sizes = self.sizes[self.rows]

    def _moments(self, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log generating function of each site's sum of sizes, and its tilted mean and variance."""
        tilted = np.exp(slopes[:, None] * self._sizes) * CHANCES
        whole, first = tilted.sum(axis=1), tilted * self._sizes
        mean, square = first.sum(axis=1) / whole, (first * self._sizes).sum(axis=1) / whole
        return (
            self.steps * np.log(whole),
            self.steps * mean,
            self.steps * np.maximum(square - mean**2, 1e-300),
        )

    def _common(self, measure: Callable[[Floats], float], wanted: float) -> Floats:
        ones = np.ones(len(self.rows))
        return ones * _root(lambda slope: np.array(measure(slope * ones)), wanted, np.array(_STEEPEST))

    def as_rare(self, surprise: float) -> Floats:
        """Return the slopes under which a usual trajectory is exp(surprise) times likelier than without."""

        def divergence(slopes: Floats) -> float:
            logs, means, _ = self._moments(slopes)
            return float((slopes * means - logs).sum())

        return self._common(divergence, surprise)

    def ratios(self, sums: Floats, slopes: Floats) -> Floats:
        exponent = (sums[:, self.rows] * slopes).sum(axis=1) - self._moments(slopes)[0].sum()
        return np.exp(np.minimum(exponent, 300))

    def fitted(self, sums: Floats, weights: Floats) -> Floats:
        """Fit one slope for all, but for the sites that clearly matter more or less than their sizes say."""
        seen = np.average(sums[:, self.rows], axis=0, weights=weights)
        common = self._common(lambda slopes: float(self._moments(slopes)[1].sum()), seen.sum())
        _, means, variances = self._moments(common)
        apart = (seen - means) ** 2 * effective_sample_size(weights) > (1.5 * _SIGNIFICANT) ** 2 * variances
        if not apart.any():
            return common
        by_site = _root(lambda slopes: self._moments(slopes)[1], seen, _STEEPEST / self._sizes.max(axis=1))
        return np.where(apart, by_site, common)

    def table(self, slopes: Floats) -> Floats:
        more = np.zeros_like(self.sizes)
        more[self.rows] = np.expm1(slopes[:, None] * self._sizes)
        # Bins that shift the ratio by next to nothing would only cost time.
        matters = self.steps * CHANCES * more * more
        order = np.argsort(more, axis=None, kind="stable")
        least = more.flat[order[min(np.searchsorted(np.cumsum(matters.flat[order]), 0.05), more.size - 1)]]
        return np.where(more >= 0.999 * least, more, 0.0)


class LevelShift(NamedTuple):
    """For each walk: by how many standard deviations its year is shifted, and the chance that it is made to jump."""

    shifts: Floats
    jump_chances: Floats


class LevelShifts:
    """This component makes a bad level, by shifting each walk in the direction that raises its mean most."""

    def __init__(self, model: Model, steps: int, shares: Floats) -> None:
        """Find each walk's direction. `shares` are those of the processes in the total."""
        self.walks, self.periods = walks_of(model), periods_of(model, steps)
        levels = model.drift.levels if model.drift else {}
        left = np.arange(self.periods, 0, -1) / max(self.periods, 1)
        rows = {kind: level.walks() for kind, level in levels.items()}
        walks = [rows[KINDS[kind]][row] for kind, row in self.walks]
        pulls = np.array(
            [
                [
                    walk.spread * np.mean(walk.keep ** np.arange(1, self.periods + 1)) / 2**0.5,
                    walk.move,
                    walk.flutter / self.periods,
                ]
                for walk in walks
            ]
        ).reshape(-1, 3)
        spreads = np.sqrt((pulls**2 * [2, (left**2).sum(), self.periods]).sum(axis=1))
        self.directions = pulls / np.maximum(spreads, 1e-300)[:, None]
        reach = np.array(
            [
                shares[row] if row < len(shares) else 1 - shares @ (1 - levels[KINDS[kind]].shares)
                for kind, row in self.walks
            ]
        )
        self._spreads, self._jumps = reach * spreads, reach * [walk.jump - walk.move for walk in walks]
        self.spread = math.hypot(*self._spreads)
        jumps = np.array([walk.jump * (walk.jump > walk.move) for walk in walks])
        self._adds = reach * np.expm1(np.minimum(_FAR * np.array([spreads, jumps]), 50))

    def alone(self) -> list[LevelShift]:
        """Return a drift and a jump, where one could make a bad year by itself.

        A pilot seldom sees those of one process.
        """
        drifts, jumps = np.where(self._adds > _ALONE, self._adds, 0.0)
        none = np.zeros(len(self.walks))
        level_shifts = []
        if drifts.any():
            level_shifts.append(LevelShift(_AIM * drifts**2 / np.linalg.norm(drifts**2), none))
        if jumps.any():
            level_shifts.append(LevelShift(none, _MOST_JUMP_CHANCE * jumps / jumps.sum()))
        return level_shifts

    def guessed(self, size: float) -> LevelShift:
        """Return shifts of this size together, and jumps, each by how far it moves the total."""
        return LevelShift(
            size * self._spreads / max(self.spread, 1e-300), 0.3 * self._jumps / max(self._jumps.sum(), 0.3)
        )

    def _years(self, traces: Floats) -> Floats:
        return (traces[:, :, :3] * self.directions).sum(axis=2) * PER_SUM

    def ratios(self, traces: Floats, shift: LevelShift) -> Floats:
        """Return each trajectory's likelihood ratio under this shift. `traces` are (trajectories, walks, 4)."""
        shifts, jump_chances = shift
        shifted = (self._years(traces) * shifts - shifts**2 / 2).sum(axis=1)
        return np.exp(shifted) * (1 + ((traces[:, :, 3] - 1) * jump_chances).sum(axis=1))

    def fitted(self, traces: Floats, weights: Floats) -> LevelShift:
        if not self.walks:
            return self.guessed(0.0)
        shifts, jumps = np.average(self._years(traces), axis=0, weights=weights), traces[:, :, 3]
        shifts *= np.abs(shifts) > max(_LEAST_SHIFT, _SIGNIFICANT / math.sqrt(effective_sample_size(weights)))
        jump_chances = self.guessed(0.0).jump_chances
        for _ in range(12):
            owed = jumps * jump_chances
            jump_chances = np.average(
                owed / (1 - jump_chances.sum() + owed.sum(axis=1))[:, None], axis=0, weights=weights
            )
            jump_chances *= _MOST_JUMP_CHANCE / max(jump_chances.sum(), _MOST_JUMP_CHANCE)
        jump_chances = np.maximum(jump_chances, self.guessed(0.0).jump_chances / 2)
        return LevelShift(shifts, jump_chances * (jump_chances > _LEAST_JUMP_CHANCE))

    def walk_shifts(self, shift: LevelShift) -> tuple[WalkShift, ...]:
        shifts = np.clip(shift.shifts[:, None] * self.directions, -_MOST_SHIFT, _MOST_SHIFT) / PER_SUM
        numbers = np.column_stack([np.rint(shifts), np.rint(shift.jump_chances * WHOLE)]).astype(int).tolist()
        return tuple(
            WalkShift(*walk, *row) for walk, row in zip(self.walks, numbers, strict=True) if any(row)
        )
