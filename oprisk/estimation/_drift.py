"""How a level moves, from the evidence of the filter that follows it; and whether the dispersion has a break.

No optimiser runs. The filter gives the likelihood on a grid of volatilities, memories, shares of jumps and transient
shocks, and the fit takes posterior means. The long-run level is the history's average.

Batch bookings and crises end, and a forecast needs today's clustering. So where the dispersion shows a break, the
model takes the latest. The checks of a fit still judge the whole history.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from oprisk._checks import Bools, Floats, Ints
from oprisk._tracking import LogAmounts, Periods, Readings
from oprisk.estimation._evidence import SOME, pooled, weighed
from oprisk.model import (
    CENTRE,
    FLUTTER,
    JUMP,
    JUMP_CHANCE,
    NOISE,
    PERIODS_A_YEAR,
    USUAL,
    Level,
    long_run_variance,
)

_EXCESSES = np.geomspace(0.01, 1000, 41)  # of the dispersion over 1
_BREAK = 7.0  # of log-likelihood, which the best of a few hundred breaks gains by chance about 1 time in 100
FEWEST_PERIODS = 12
_PACES = 0.025 * 1.8 ** np.arange(9)  # the standard deviation of a year's steps in the log level
_MEMORIES = (0.5, 2.0, 8.0, 32.0)  # the years in which a walk forgets all but 1 / e
_SHORT = 0.25  # the prior weight of the first, which a flutter or a season can pass for
_JUMP_SHARES = (0.0, 0.5, 0.9)  # of the variance of the steps
_LARGEST_JUMP = 3.0  # a standard deviation of a factor of 20
_FLUTTERS = np.array([0.0, 0.04, 0.07, 0.12, 0.2, 0.35, 0.6, 1.0])
_BRISK = 0.3  # a pace, or a flutter, beyond which the prior falls away
_STILL = 0.002  # a pace that is taken for none
_SHARED, _OWN = slice(-1, None), slice(0, -1)
_FENCES = (0.5, 0.99)  # the quantiles at which the distance of an amount is clipped
_FEWEST_AMOUNTS = 15
_TURNS, _SETTLED = 4, 0.15  # of reading the amounts against their level, until that moves by less


class Era(NamedTuple):
    """The dispersion from the step `since` on."""

    since: int
    dispersion: float
    stderr: float


def last_break(log_likelihoods: Floats) -> int:
    """The period from which one value of a parameter holds, by the log-likelihoods (values, periods).

    It cuts at the clearest break for as long as there is one, and keeps the later side, of a year at least.
    """
    first = 0
    while log_likelihoods.shape[1] - first > 2 * PERIODS_A_YEAR:
        running = np.cumsum(log_likelihoods[:, first:], axis=1)
        before, whole = running[:, :-PERIODS_A_YEAR], running[:, -1:]
        gain = before.max(axis=0) + (whole - before).max(axis=0) - whole.max()
        if gain.max() < _BREAK:
            break
        first += int(gain.argmax()) + 1
    return first


def latest_era(counts: Floats, rate: Floats, periods: Periods) -> Era | None:
    """Of one process's counts. None if their dispersion shows no break."""

    busy, rate = counts > 0, np.maximum(rate, 1e-12)
    seen, due = (np.bincount(periods.of, x) for x in (counts, rate))

    def log_likelihoods(excess: float) -> Floats:
        size = rate[busy] / excess
        ways = np.bincount(
            periods.of[busy],
            scipy.special.gammaln(size + counts[busy]) - scipy.special.gammaln(size),
            len(due),
        )
        return ways + seen * np.log(excess) - (seen + due / excess) * np.log1p(excess)

    table = np.array([log_likelihoods(excess) for excess in _EXCESSES])
    if not (first := last_break(table)):
        return None
    log_likelihood = table[:, first:].sum(axis=1)
    weights = np.exp(log_likelihood - log_likelihood.max()) / (1 + _EXCESSES)
    mean = np.average(_EXCESSES, weights=weights)
    stderr = np.sqrt(np.average((_EXCESSES - mean) ** 2, weights=weights))
    return Era(int(np.searchsorted(periods.of, first)), float(1 + mean), float(stderr))


def _motion(pace: Floats, memory: Floats, jumps: Floats) -> Floats:
    """(rows, 3): keep, move and jump."""
    variance = pace * pace / PERIODS_A_YEAR
    move = np.sqrt((1 - jumps) * variance)
    jump = np.sqrt(move * move + jumps * variance / JUMP_CHANCE)
    return np.column_stack([np.exp(-1 / (PERIODS_A_YEAR * memory)), move, np.where(jumps > 0, jump, move)])


@dataclass
class _LevelSearch:
    """Takes the shared row and the processes' rows in turn. Each is judged beside the rest as it stands.

    The usual log levels of the `gauge` are a floor. A walk that hardly moves cannot be that far below its mean.
    """

    readings: Readings
    gauge: Floats
    motion: Floats

    def level(self, motion: Floats) -> Level:
        gauge, variance = self.gauge.copy(), long_run_variance(motion)
        gauge[:, USUAL] = np.maximum(gauge[:, USUAL], -0.5 * (variance[:-1] + variance[-1]))
        return Level.unseen(motion, gauge)

    def weigh(
        self, rows: slice, columns: slice, tried: Floats, prior: Floats, paces: Floats
    ) -> tuple[float, Floats]:
        """The log Bayes factor of the `tried` values against the first, and each row's posterior."""
        log_likelihoods = []
        for values in tried:
            motion = self.motion.copy()
            motion[rows, columns] = values
            log_likelihoods.append(self.readings.followed(self.level(motion))[:2])
        if rows == _SHARED:
            log_bayes_factor, posterior = weighed(np.array([whole for whole, _ in log_likelihoods]), prior)
            return log_bayes_factor, posterior[None]
        drifts, posterior = self.gauge[:, NOISE] > 0, np.zeros((len(self.gauge), len(tried)))
        alike = [prior * (paces == pace) for pace in np.unique(paces)]
        log_bayes_factor, posterior[drifts] = pooled(
            np.transpose([own for _, own in log_likelihoods])[drifts], [prior, *alike]
        )
        return log_bayes_factor, posterior

    def flutter(self, rows: slice) -> None:
        sizes, prior = _FLUTTERS[1:], 1 / (1 + (_FLUTTERS[1:] / _BRISK) ** 2)
        log_bayes_factor, posterior = self.weigh(rows, slice(FLUTTER, None), _FLUTTERS[:, None], prior, sizes)
        supported = (log_bayes_factor > SOME) & (posterior[:, 0] < 0.5)
        self.motion[rows, FLUTTER] = np.where(supported, posterior @ _FLUTTERS, 0.0)

    def walk(self, rows: slice, shares: tuple[float, ...] = (0.0,)) -> float:
        years = self.readings.lengths.sum() / PERIODS_A_YEAR
        memories = [memory for memory in _MEMORIES if memory <= 2 * years]
        grid = np.array([(0.0, 1.0, 0.0), *itertools.product(_PACES, memories, shares)])
        grid = grid[_motion(*grid.T)[:, JUMP] <= _LARGEST_JUMP]
        pace, memory, jumps = grid[1:].T
        prior = np.where(jumps > 0, 0.5, 1.0) * np.where(memory < 1, _SHORT, 1.0) / (1 + (pace / _BRISK) ** 2)
        log_bayes_factor, posterior = self.weigh(rows, slice(FLUTTER), _motion(*grid.T), prior, pace)
        some = posterior[:, 1:] + 1e-300
        likely = some / some.sum(axis=1, keepdims=True)
        share, mean_pace = likely @ jumps, np.sqrt(some @ pace**2)
        found = _motion(mean_pace, np.exp(likely @ np.log(memory)), np.where(share > 0.1, share, 0.0))
        self.motion[rows, :FLUTTER] = found * (mean_pace > _STILL)[:, None]
        return log_bayes_factor

    def run(self, always: bool) -> None:
        order = [_SHARED, _OWN] if np.count_nonzero(self.gauge[:, NOISE]) > 1 else [_SHARED]
        self.motion[_SHARED, :FLUTTER] = _motion(*np.array([[_BRISK], [2.0], [0.0]]))
        for rows in order:
            self.flutter(rows)
        alone = []
        for rows in order:  # either can imitate the other, so the one that explains more goes first
            self.motion[:, :FLUTTER] = 0.0
            alone.append((self.walk(rows) - SOME * (rows == _OWN), rows, self.motion.copy()))
        alone.sort(key=lambda entry: -entry[0])
        (lead, first, self.motion), order = alone[0], [rows for _, rows, _ in alone]
        if lead > 0 or always:
            for rows in [*order[1:], first]:
                if self.walk(rows) > 0:
                    self.walk(rows, _JUMP_SHARES)
        else:
            self.motion[:, :FLUTTER] = 0.0
        for rows in order:
            self.flutter(rows)


def _fit_level(readings: Readings, gauge: Floats, always: bool) -> Level | None:
    """Before it has seen any loss. None if the readings support no drift, unless it is `always` wanted.

    Few real ledgers are steady, so a shared walk needs only to be likelier than none.
    """
    if readings.lengths.sum() < FEWEST_PERIODS or not gauge[:, NOISE].any():
        return None
    search = _LevelSearch(readings, gauge, np.zeros((len(gauge) + 1, 4)))
    search.run(always)
    return search.level(search.motion) if search.motion[:, 1:].any() else None


def fit_rate_level(readings: Readings, dispersion: Floats, always: bool) -> Level | None:
    """The expected events of the `readings` are the history's average, which busy spells raise above the usual."""
    rough = np.column_stack(
        [_motion(*np.tile([[_BRISK], [8.0], [0.5]], len(dispersion) + 1)), np.zeros(len(dispersion) + 1)]
    )
    mean, variance = readings.smoothed(Level.unseen(rough, np.column_stack([dispersion, 0 * dispersion])))
    usual = mean.mean(axis=0) - np.log(np.exp(mean + variance / 2).mean(axis=0))
    return _fit_level(readings, np.column_stack([dispersion, usual]), always)


def _widest(rest: Floats, period: Ints, periods: int) -> Floats:
    """Those since the last break in their spread, if they are wider than all: else their scatter passes for drift."""
    inner = np.clip(rest, *np.quantile(rest, [1 - _FENCES[1], _FENCES[1]]))
    squares, counts = (
        np.bincount(period, (inner - inner.mean()) ** 2, periods),
        np.bincount(period, minlength=periods),
    )
    tried = inner.var() * np.geomspace(0.05, 20, 25)[:, None] + 1e-300
    # Halved, since amounts are not normal.
    later = period >= last_break(-(squares / tried + counts * np.log(tried)) / 4)
    return (
        rest[later]
        if np.count_nonzero(later) >= 2 * _FEWEST_AMOUNTS and inner[later].var() > inner.var()
        else rest
    )


def _gauge(amounts: LogAmounts, levels: Floats, free: Bools) -> Floats:
    """Each process's row of a level's gauge, from how its log amounts lie about these levels.

    The total hangs on the larger amounts. So the small ones, which rounding and unspoken thresholds move, count
    only as small.
    """
    rest, gauge = amounts.value - levels[amounts.period, amounts.process], np.zeros((len(free), 6))
    medians = np.array([np.median(rest[amounts.process == i]) if own else 0.0 for i, own in enumerate(free)])
    about_medians = (rest - medians[amounts.process])[free[amounts.process]]  # for a process with too few
    for i in np.flatnonzero(free):
        own = rest[amounts.process == i]
        own = _widest(own, amounts.period[amounts.process == i], len(levels))
        basis = own if len(own) >= _FEWEST_AMOUNTS else about_medians
        if len(basis) < _FEWEST_AMOUNTS:
            continue
        low, high = np.quantile(basis, _FENCES)
        if low < high and low > -600:
            clipped, gain = np.clip(basis, low, high), 1 / (_FENCES[1] - _FENCES[0])
            middle, centre = clipped.mean(), np.median(own) + clipped.mean() - np.median(basis)
            gauge[i] = gain * gain * clipped.var(), 0.0, centre, low - middle, high - middle, gain
    return gauge


def fit_amount_level(amounts: LogAmounts, free: Bools, always: bool) -> tuple[Level, Floats] | None:
    """The level of the `free` processes' amounts, and each event's multiplier, of which the mean is 1."""
    levels, cells = np.zeros((len(amounts.periods.lengths), len(free))), (amounts.period, amounts.process)
    gauge, events = (
        _gauge(amounts, levels, free),
        np.maximum(np.bincount(amounts.process, minlength=len(free)), 1),
    )
    for turn in itertools.count(1):
        readings = amounts.readings(gauge, levels)
        if (level := _fit_level(readings, gauge, always)) is None:
            return None
        levels, before = readings.smoothed(level)[0], levels
        levels -= levels.mean(axis=0)
        gauge = _gauge(amounts, levels, level.drifts)
        if turn == _TURNS or np.abs(levels - before).max() < _SETTLED:
            break
    assert level
    levels *= gauge[:, NOISE] > 0
    mean = np.bincount(amounts.process, np.exp(levels[cells]), len(free)) / events
    above_usual = np.log(np.where(gauge[:, NOISE] > 0, mean, 1.0))
    gauge[:, USUAL] -= above_usual
    gauge[:, CENTRE] += above_usual
    return Level.unseen(level.motion, gauge), np.exp(levels - above_usual)[cells]
