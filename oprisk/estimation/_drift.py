"""How a level moves, from the evidence of the filter that follows it; and whether the dispersion has a break.

No optimiser runs. The filter gives the likelihood on a grid of volatilities, memories, shares of jumps and transient
shocks, and the fit takes posterior means. The level reverts to the history's average.

Rows that tell nothing of the others, such as those of an immaterial process, are fitted apart and follow no shared
walk. A jump is followed, but stays out of the coming year unless jumps recur.

Batch bookings and crises end, and a forecast needs today's clustering. So where the dispersion shows a break, the
model takes the latest. The checks of a fit still judge the whole history.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from oprisk._checks import Bools, Floats, Ints
from oprisk._tracking import LogAmounts, Periods, Readings
from oprisk.estimation._evidence import compare_pooled, compare_strengths
from oprisk.estimation._settings import FitSettings
from oprisk.model import (
    CENTRE,
    FLUTTER,
    JUMP,
    JUMP_CHANCE,
    MOVE,
    NOISE,
    OUTLOOK,
    PERIODS_A_YEAR,
    RECENT,
    REPLAYS,
    SHARES,
    USUAL,
    Level,
    long_run_variance,
)
from oprisk.simulation import in_parallel

_EXCESSES = np.geomspace(0.01, 1000, 41)  # of the dispersion over 1
_VOLATILITIES = 1.8 ** np.arange(9)  # of the log level in a year, over the least that is tried
_MEMORIES = 4.0 ** np.arange(4)  # the time in which a walk forgets all but 1 / e, over the shortest
_SHOCKS = np.array([0.0, 0.04, 0.07, 0.12, 0.2, 0.35, 0.6, 1.0])  # over the largest
_JUMP_SHARES = (0.0, 0.5, 0.9)  # of the variance of the steps
_QUARTERS = 4
_LARGE = 2000  # readings, from which threads pay
_SHARED, _OWN = slice(-1, None), slice(0, -1)


class Era(NamedTuple):
    """The dispersion from the step `since` on."""

    since: int
    dispersion: float
    stderr: float


def _last_break(log_likelihoods: Floats, settings: FitSettings) -> int:
    """Return the period from which one value of a parameter holds, by the log-likelihoods (values, periods).

    It cuts at the clearest break for as long as there is one, and keeps the later side.
    """
    first, shortest = 0, settings.months_after_break
    while log_likelihoods.shape[1] - first > 2 * shortest:
        running = np.cumsum(log_likelihoods[:, first:], axis=1)
        before, whole = running[:, :-shortest], running[:, -1:]
        gain = before.max(axis=0) + (whole - before).max(axis=0) - whole.max()
        if gain.max() < settings.dispersion_break_gain:
            break
        first += int(gain.argmax()) + 1
    return first


def latest_era(counts: Floats, rate: Floats, periods: Periods, settings: FitSettings) -> Era | None:
    """Return the latest dispersion of one process's counts, or None if it shows no break."""
    busy, rate = counts > 0, np.maximum(rate, 1e-12)
    seen, due = (np.bincount(periods.of, x) for x in (counts, rate))

    def log_likelihoods(excess: float) -> Floats:
        size = rate[busy] / excess
        by_step = scipy.special.gammaln(size + counts[busy]) - scipy.special.gammaln(size)
        ways = np.bincount(periods.of[busy], by_step, len(due))
        return ways + seen * np.log(excess) - (seen + due / excess) * np.log1p(excess)

    table = np.array([log_likelihoods(excess) for excess in _EXCESSES])
    if not (first := _last_break(table, settings)):
        return None
    log_likelihood = table[:, first:].sum(axis=1)
    weights = np.exp(log_likelihood - log_likelihood.max()) / (1 + _EXCESSES)
    mean = np.average(_EXCESSES, weights=weights)
    stderr = np.sqrt(np.average((_EXCESSES - mean) ** 2, weights=weights))
    return Era(int(np.searchsorted(periods.of, first)), float(1 + mean), float(stderr))


def _motion(volatility: Floats, memory: Floats, jumps: Floats) -> Floats:
    """Return the columns keep, move and jump of a level's motion."""
    variance = volatility * volatility / PERIODS_A_YEAR
    move = np.sqrt((1 - jumps) * variance)
    jump = np.sqrt(move * move + jumps * variance / JUMP_CHANCE)
    return np.column_stack([np.exp(-1 / (PERIODS_A_YEAR * memory)), move, np.where(jumps > 0, jump, move)])


def _rough_motion(memory: int, jumps: float, settings: FitSettings) -> Floats:
    """Return one row of a brisk walk to start from, with that one of the `_MEMORIES`."""
    years = settings.shortest_memory * _MEMORIES[memory]
    return _motion(*np.array([[settings.volatility_prior_scale], [years], [jumps]]))


@dataclass
class _LevelSearch:
    """This search takes the shared row and the processes' rows in turn, each beside the rest as it stands.

    The usual log levels of the `calibration` are a floor. A walk that hardly moves cannot be that far below its mean.
    """

    readings: Readings
    calibration: Floats
    motion: Floats
    settings: FitSettings

    def level(self, motion: Floats) -> Level:
        calibration, variance = self.calibration.copy(), long_run_variance(motion)
        calibration[:, USUAL] = np.maximum(calibration[:, USUAL], -0.5 * (variance[:-1] + variance[-1]))
        return Level.unseen(motion, calibration)

    def compare(
        self, rows: slice, columns: slice, tried: Floats, prior: Floats, sizes: Floats
    ) -> tuple[float, Floats]:
        """Return the log Bayes factor of the `tried` values against the first, and each row's posterior."""

        def followed(values: Floats) -> tuple[float, Floats]:
            motion = self.motion.copy()
            motion[rows, columns] = values
            return self.readings.followed(self.level(motion))[:2]

        large = self.readings.exposure.size > _LARGE
        log_likelihoods = in_parallel(followed, list(tried)) if large else list(map(followed, tried))
        if rows == _SHARED:
            wholes = np.array([whole for whole, _ in log_likelihoods])
            log_bayes_factor, posterior = compare_strengths(wholes, prior, self.settings)
            return log_bayes_factor, posterior[None]
        drifts, posterior = self.calibration[:, NOISE] > 0, np.zeros((len(self.calibration), len(tried)))
        alike = [prior * (sizes == size) for size in np.unique(sizes)]
        by_process = np.transpose([own for _, own in log_likelihoods])[drifts]
        log_bayes_factor, posterior[drifts] = compare_pooled(by_process, [prior, *alike], self.settings)
        return log_bayes_factor, posterior

    def fit_shocks(self, rows: slice) -> None:
        sizes = self.settings.largest_shock * _SHOCKS
        prior = 1 / (1 + (sizes[1:] / self.settings.volatility_prior_scale) ** 2)
        evidence, posterior = self.compare(rows, slice(FLUTTER, None), sizes[:, None], prior, sizes[1:])
        supported = posterior[:, 0] < 1 - self.settings.shock_probability
        supported &= evidence > math.log(self.settings.shock_bayes_factor)
        self.motion[rows, FLUTTER] = np.where(supported, posterior @ sizes, 0.0)

    def fit_walk(self, rows: slice, shares: tuple[float, ...] = (0.0,)) -> float:
        settings, years = self.settings, self.readings.lengths.sum() / PERIODS_A_YEAR
        shortest, *longer = settings.shortest_memory * _MEMORIES
        memories = [shortest, *(one for one in longer if one <= settings.longest_memory_ratio * years)]
        tried = itertools.product(settings.least_volatility * _VOLATILITIES, memories, shares)
        grid = np.array([(0.0, 1.0, 0.0), *tried])
        grid = grid[_motion(*grid.T)[:, JUMP] <= settings.largest_jump]
        volatility, memory, jumps = grid[1:].T
        prior = np.where(jumps > 0, settings.jump_prior, 1.0)
        prior *= np.where(memory == shortest, settings.short_memory_prior, 1.0)
        prior /= 1 + (volatility / settings.volatility_prior_scale) ** 2
        log_bayes_factor, posterior = self.compare(rows, slice(FLUTTER), _motion(*grid.T), prior, volatility)
        some = posterior[:, 1:] + 1e-300
        likely = some / some.sum(axis=1, keepdims=True)
        share, mean_volatility = likely @ jumps, np.sqrt(some @ volatility**2)
        share[share <= settings.least_jump_share] = 0.0
        found = _motion(mean_volatility, np.exp(likely @ np.log(memory)), share)
        self.motion[rows, :FLUTTER] = found * (mean_volatility > settings.negligible_volatility)[:, None]
        return log_bayes_factor

    def run(self, always: bool, apart: bool) -> None:
        order = [_SHARED, _OWN] if np.count_nonzero(self.calibration[:, NOISE]) > 1 else [_SHARED]
        order, settings = [_OWN] if apart else order, self.settings
        self.motion[order[0], :FLUTTER] = _rough_motion(1, 0.0, settings)
        for rows in order:
            self.fit_shocks(rows)
        alone = []
        for rows in order:  # either can imitate the other, so the one that explains more goes first
            self.motion[:, :FLUTTER] = 0.0
            needed = settings.own_drift_bayes_factor if rows == _OWN else settings.shared_drift_bayes_factor
            alone.append((self.fit_walk(rows) - math.log(needed), rows, self.motion.copy()))
        alone.sort(key=lambda entry: -entry[0])
        (lead, first, self.motion), order = alone[0], [rows for _, rows, _ in alone]
        if lead > 0 or always:
            for rows in [*order[1:], first]:
                if self.fit_walk(rows) > math.log(settings.jump_bayes_factor):
                    self.fit_walk(rows, _JUMP_SHARES)
        else:
            self.motion[:, :FLUTTER] = 0.0
        for rows in order:
            self.fit_shocks(rows)


def _recurring(readings: Readings, level: Level, settings: FitSettings) -> Bools:
    """Mark the walks whose jumps stay: all but those that are large, and show in just one quarter of the history."""
    level, shown = level.rewound(), np.zeros(len(level.motion))
    without_own, without_shared = level.motion.copy(), level.motion.copy()
    without_own[_OWN, JUMP], without_shared[_SHARED, JUMP] = (
        level.motion[_OWN, MOVE],
        level.motion[_SHARED, MOVE],
    )
    for part in zip(*(np.array_split(table, _QUARTERS) for table in readings[1:]), strict=True):
        whole, own, shared = (
            Readings(readings.kind, *part).followed(replace(level, motion=motion))
            for motion in (level.motion, without_own, without_shared)
        )
        gains = np.append(whole.by_process - own.by_process, whole.evidence - shared.evidence)
        shown += gains > settings.recurring_jump_gain
    return (shown != 1) | (level.motion[:, JUMP] < math.log(settings.least_break))


def _fit_level(
    readings: Readings, calibration: Floats, always: bool, apart: Bools, settings: FitSettings
) -> Level | None:
    """Choose a level's volatility and memory, and return it with its prior belief; or None if it does not drift."""
    drifts, motion = calibration[:, NOISE] > 0, np.zeros((len(calibration) + 1, 4))
    if readings.lengths.sum() < settings.drift_months or not drifts.any():
        return None
    gauge, outlook = calibration.copy(), np.tile(list(OUTLOOK.values()), (len(motion), 1))
    for alone, rows in ((False, ~apart), (True, apart)):
        if (drifts & rows).any():
            own = readings._replace(exposure=readings.exposure * rows, total=readings.total * rows)
            search = _LevelSearch(own, calibration * rows[:, None], np.zeros_like(motion), settings)
            search.run(always, alone)
            kept = np.append(rows, not alone)
            motion[kept], gauge[rows] = search.motion[kept], search.level(search.motion).gauge[rows]
    if not motion[:, 1:].any():
        return None
    outlook[:-1, SHARES] = ~(apart & drifts)
    if (
        settings.recurring_jump_gain
        and (jumps := (motion[:, JUMP] > motion[:, MOVE]) & np.append(drifts, True)).any()
    ):
        outlook[:, REPLAYS] = ~jumps | _recurring(readings, Level.unseen(motion, gauge, outlook), settings)
    return Level.unseen(motion, gauge, None if (outlook == list(OUTLOOK.values())).all() else outlook)


def with_long_run(level: Level, multipliers: Floats, settings: FitSettings) -> Level:
    """Return the level whose long run is the recent average of these `multipliers` (periods, rows) in hindsight."""
    if not settings.long_run_years:
        return level
    recent = multipliers[: -PERIODS_A_YEAR // 4][-math.ceil(settings.long_run_years * PERIODS_A_YEAR) :]
    outlook = level.full_outlook.copy()
    moves = level.motion[:-1, JUMP] + level.shares * level.motion[-1, JUMP] > 0
    logs = np.log(recent.mean(axis=0)) * level.drifts
    outlook[:-1, RECENT] = np.where(
        moves | (np.abs(logs) > settings.least_volatility), np.clip(logs, -30, 30), 0.0
    )
    return replace(level, outlook=outlook) if outlook[:, RECENT].any() else level


def fit_rate_level(
    readings: Readings, dispersion: Floats, always: bool, apart: Bools, settings: FitSettings
) -> Level | None:
    """Fit the level of the rates. The `readings` expect the history's average, which busy spells raise."""
    rough = np.tile(np.append(_rough_motion(2, _JUMP_SHARES[1], settings), 0.0), (len(dispersion) + 1, 1))
    outlook = np.column_stack([np.zeros(len(rough)), np.append(~apart, True), np.ones(len(rough))])
    mean, variance = readings.smoothed(
        Level.unseen(rough, np.column_stack([dispersion, 0 * dispersion]), outlook)
    )
    usual = mean.mean(axis=0) - np.log(np.exp(mean + variance / 2).mean(axis=0))
    return _fit_level(readings, np.column_stack([dispersion, usual]), always, apart, settings)


def _recent_if_wider(rest: Floats, period: Ints, periods: int, settings: FitSettings) -> Floats:
    """Return the residuals since the last break in their spread, if wider than all: else that passes for drift."""
    inner = np.clip(rest, *np.quantile(rest, [1 - settings.amount_clip_high, settings.amount_clip_high]))
    squares = np.bincount(period, (inner - inner.mean()) ** 2, periods)
    counts = np.bincount(period, minlength=periods)
    tried = inner.var() * np.geomspace(0.05, 20, 25)[:, None] + 1e-300
    log_likelihoods = -(squares / tried + counts * np.log(tried)) / 2
    later = period >= _last_break(settings.scatter_break_weight * log_likelihoods, settings)
    enough = np.count_nonzero(later) >= 2 * settings.fewest_for_amount_drift
    return rest[later] if enough and inner[later].var() > inner.var() else rest


def _calibrate(amounts: LogAmounts, levels: Floats, free: Bools, settings: FitSettings) -> Floats:
    """Return each process's row of `Level.gauge`, from how its log amounts lie about these levels.

    The total hangs on the larger amounts. So the small ones, which rounding and unspoken thresholds move, count
    only as small.
    """
    rest, calibration = amounts.value - levels[amounts.period, amounts.process], np.zeros((len(free), 6))
    order = np.argsort(amounts.process.astype(np.int16), kind="stable")
    events = np.split(order, np.cumsum(np.bincount(amounts.process, minlength=len(free)))[:-1])
    medians = np.array([np.median(rest[events[i]]) if own else 0.0 for i, own in enumerate(free)])
    about_medians = (rest - medians[amounts.process])[free[amounts.process]]  # for a process with too few
    fewest, clips = settings.fewest_for_amount_drift, (settings.amount_clip_low, settings.amount_clip_high)
    for i in np.flatnonzero(free):
        own = _recent_if_wider(rest[events[i]], amounts.period[events[i]], len(levels), settings)
        basis = own if len(own) >= fewest else about_medians
        if len(basis) < fewest:
            continue
        low, high = np.quantile(basis, clips)
        if low < high and low > -600:
            clipped, gain = np.clip(basis, low, high), 1 / (clips[1] - clips[0])
            middle, centre = clipped.mean(), np.median(own) + clipped.mean() - np.median(basis)
            calibration[i] = gain * gain * clipped.var(), 0.0, centre, low - middle, high - middle, gain
    return calibration


def _shocks_as_noise(level: Level, calibration: Floats, events: Floats) -> Level:
    """Return the level that takes its shocks for errors of the readings. A period has so many `events`."""
    motion, calibration = level.motion.copy(), calibration.copy()
    own, shared = motion[_OWN, FLUTTER], motion[-1, FLUTTER]
    calibration[:, NOISE] += (own**2 * events + shared**2 * events.sum()) * level.drifts
    motion[:, FLUTTER] = 0.0
    return Level.unseen(motion, calibration, level.outlook)


def fit_amount_level(
    amounts: LogAmounts,
    free: Bools,
    always: bool,
    apart: Bools,
    settings: FitSettings,
    true_dates: bool = True,
) -> tuple[Level, Floats] | None:
    """Return the level of the `free` processes' amounts, and its multipliers (periods, N), whose mean by event is 1.

    Without `true_dates`, a period's shock only shows where large losses were heaped.
    """
    levels, cells = np.zeros((len(amounts.periods.lengths), len(free))), (amounts.period, amounts.process)
    calibration = _calibrate(amounts, levels, free, settings)
    events = np.maximum(np.bincount(amounts.process, minlength=len(free)), 1)
    for _ in range(settings.amount_drift_passes):
        readings = amounts.readings(calibration, levels)
        if (level := _fit_level(readings, calibration, always, apart, settings)) is None:
            return None
        if not true_dates:
            level = _shocks_as_noise(level, calibration, events / len(levels))
            if not level.motion[:, MOVE].any():
                return None
            readings = amounts.readings(level.gauge, levels)
        levels, before = readings.smoothed(level)[0], levels
        levels -= levels.mean(axis=0)
        calibration = _calibrate(amounts, levels, level.drifts, settings)
        if np.abs(levels - before).max() < settings.amount_drift_tolerance:
            break
    assert level
    if not true_dates:
        calibration[:, NOISE] = level.gauge[:, NOISE] * (calibration[:, NOISE] > 0)
    levels *= calibration[:, NOISE] > 0
    mean = np.bincount(amounts.process, np.exp(levels[cells]), len(free)) / events
    above_usual = np.log(np.where(calibration[:, NOISE] > 0, mean, 1.0))
    calibration[:, USUAL] -= above_usual
    calibration[:, CENTRE] += above_usual
    scales = np.exp(levels - above_usual)
    return with_long_run(Level.unseen(level.motion, calibration, level.outlook), scales, settings), scales
