"""Breaks in the rate of recorded losses: steps, ramps, spells, and processes that have ended.

A break must explain a series of monthly counts clearly better than a random walk does. That is intervention analysis
in a local level model, here by generalised least squares on the square roots of the counts. A series with many breaks
keeps none of them, since they recur: its drift then has jumps.

Once a break is dated, each row has no part in it, the same ratio as the others, or one of its own. Small and large
losses each have their own prior odds of those. So large losses follow the small ones as far as their own counts agree.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oprisk._checks import Bools, Floats
from oprisk._tracking import Periods
from oprisk.estimation._settings import FitSettings
from oprisk.history import LossHistory
from oprisk.model import (
    HOLE,
    PERIOD,
    PERIODS_A_YEAR,
    RAGGED_START,
    RAMP,
    STEP,
    WAVE,
    Break,
    Moments,
    break_shape,
    ends_of,
)

_MOST_PERIODS = 150  # a longer history is searched in periods of several months
_VOLATILITIES = np.append(0.0, 0.05 * 2.0 ** np.arange(6))  # of the walk that a break must beat, in a year
_RAMPS, _SPELLS = (3, 6, 12, 18, 24, 36, 48, 60, 90, 120, 150), (1, 2, 3, 4, 6, 9, 12, 18, 24)  # periods
_LOG_RATIOS = np.linspace(-9, 9, 901)
_NO_CHANGE = len(_LOG_RATIOS) // 2
_LEVELS = 24  # of a ramp
_SWEEPS = 5


class BreakShape(NamedTuple):
    """A break without its size, in steps or in periods."""

    start: int
    end: int
    spell: bool

    def at(self, time: NDArray[Any]) -> Floats:
        return break_shape(time, *self)


def _candidates(periods: int) -> list[BreakShape]:
    steps = [BreakShape(t, t, False) for t in range(1, periods)]
    ramps = {BreakShape(t, min(t + n, periods), False) for t in range(0, periods - 3, 3) for n in _RAMPS}
    spells = [BreakShape(t, t + n, True) for n in _SPELLS for t in range(1, periods - n)]
    return [*steps, *sorted(ramps), *spells]


@dataclass(frozen=True, eq=False)
class _WalkRegression:
    """One series, its constant and every candidate, each rotated so that the walk's covariance is diagonal."""

    series: Floats
    constant: Floats
    candidates: Floats
    variances: Floats  # (volatilities, periods)

    @classmethod
    def of(cls, seen: Floats, due: Floats, shapes: Floats, years: float) -> "_WalkRegression":
        """`seen` and `due` are counts over their dispersion, in periods of so many `years`."""
        scale, time = 2 * np.sqrt(due), np.arange(len(due))
        values, axes = np.linalg.eigh(scale[:, None] * np.minimum.outer(time, time) * scale)
        series = 2 * (np.sqrt(seen + 3 / 8) - np.sqrt(due + 3 / 8))  # Anscombe's transform
        variances = 1 + np.outer(_VOLATILITIES**2 / 4 * years, np.maximum(values, 0.0))
        return cls(series @ axes, scale @ axes, (shapes * scale) @ axes, variances)

    @cached_property
    def _lengths(self) -> Floats:
        """The squared length of each candidate under each volatility."""
        return (1 / self.variances) @ (self.candidates**2).T

    def log_likelihoods(self, chosen: Sequence[int]) -> tuple[Floats, Floats]:
        """Return it for each volatility with the `chosen` candidates, and then with each further one."""
        without, added, n = [], [], len(self.series)
        for variances, whole in zip(self.variances, self._lengths, strict=True):
            root = np.sqrt(variances)
            basis = np.linalg.qr(np.vstack([self.constant, self.candidates[list(chosen)]]).T / root[:, None])[
                0
            ]
            rest = self.series / root - basis @ (basis.T @ (self.series / root))
            left = whole - ((self.candidates @ (basis / root[:, None])) ** 2).sum(axis=1)
            gains = (self.candidates @ (rest / root)) ** 2 / np.where(left > 1e-6 * whole, left, np.inf)
            squares = rest @ rest - np.append(0.0, gains)
            noise = np.maximum(squares / n, 1.0)  # months can differ by more than their steps would have it
            values = -(np.log(variances).sum() + n * np.log(noise) + squares / noise) / 2
            without.append(values[0])
            added.append(values[1:])
        return np.array(without), np.array(added)

    def select(self, penalties: Floats, bar: float, settings: FitSettings) -> list[int]:
        """Add candidates stepwise, and return them as far as they beat the walk, or one more than may be kept."""
        chosen, best, score = list[int](), list[int](), self.log_likelihoods([])[0].max()
        for _ in range(settings.most_breaks + 1):
            without, added = self.log_likelihoods(chosen)
            volatility, new = np.unravel_index((added - penalties).argmax(), added.shape)
            if added[volatility, new] - without[volatility] < bar:
                break
            chosen.append(int(new))
            for k in range(len(chosen)) if len(chosen) > 1 else ():
                others = self.log_likelihoods(chosen[:k] + chosen[k + 1 :])[1]
                chosen[k] = int((others - penalties).max(axis=0).argmax())
            now = self.log_likelihoods(chosen)[0].max() - settings.break_gain * len(chosen)
            if now > score:
                best, score = list(chosen), now
        return best


def _ratio_log_likelihoods(counts: Floats, expected: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """Return by row and ratio the log-likelihood of where the events fell, and the log of the events expected."""
    level = np.rint(shape * _LEVELS).astype(np.int64)
    used = np.flatnonzero(np.bincount(level))
    seen, due = (np.array([np.bincount(level, own)[used] for own in x.T]) for x in (counts, expected))
    multipliers = 1 + np.outer(used / _LEVELS, np.expm1(_LOG_RATIOS))
    log_due = np.log(due @ multipliers + 1e-300)
    return seen @ np.log(multipliers) - seen.sum(axis=1, keepdims=True) * log_due, log_due


def _refined(shape: BreakShape, counts: Floats, expected: Floats, period: int) -> tuple[BreakShape, float]:
    """Date a break of one series to the step, and return it with its ratio."""
    time, hits = np.arange(len(counts)), np.flatnonzero(counts)

    def ratio_of(shape: BreakShape) -> float:
        by_ratio = _ratio_log_likelihoods(counts[:, None], expected[:, None], shape.at(time))[0][0]
        return float(np.exp(np.clip(_LOG_RATIOS[by_ratio.argmax()], -6, 6)))

    def log_likelihood(shape: BreakShape) -> float:
        multipliers = 1 + (ratio - 1) * shape.at(time)
        return float(counts[hits] @ np.log(multipliers[hits]) - counts.sum() * np.log(expected @ multipliers))

    is_step = shape.start == shape.end
    reach = max(2 * period, (shape.end - shape.start) // 4)
    for stride in (max(reach // 8, 1), max(reach // 16, 1), max(reach // 64, 1)):
        for start, end in [(1, 1)] if is_step else [(1, 0), (0, 1)]:
            ratio, moves = ratio_of(shape), (stride * np.arange(-8, 9)).tolist()
            tried = [BreakShape(shape.start + start * k, shape.end + end * k, shape.spell) for k in moves]
            inside = [
                one for one in tried if 0 <= one.start <= one.end - (not is_step) and 0 < one.end < len(time)
            ]
            shape = max(inside, key=log_likelihood, default=shape)
    return shape, ratio_of(shape)


def _posterior(log_likelihoods: Floats, kinds: Sequence[Bools], settings: FitSettings) -> Floats:
    """Return each row's posterior over the ratios, from its log-likelihoods. `kinds` mark the rows that act alike."""
    # The chances that a row has no part, the common ratio or its own. Each kind of loss takes one line, at even odds.
    odd = settings.odd_row_prior
    mixes = np.array(
        [[1 - odd / 25, odd / 50, odd / 50], [odd / 10, 1 - 0.3 * odd, odd / 5], [1 - 2 * odd, odd, odd]]
    )
    mixes = np.vstack([mixes, [odd, (1 - odd) / 3, 2 * (1 - odd) / 3]])
    prior = 1 / (1 + _LOG_RATIOS**2)
    prior /= prior.sum()
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    none, own = likelihoods[:, [_NO_CHANGE]], (likelihoods @ prior)[:, None]
    by_mix = np.array(
        [a * none + b * likelihoods + c * own for a, b, c in mixes]
    )  # (mixes, rows, common ratios)
    of_kinds = np.array([np.log(by_mix[:, rows]).sum(axis=1) for rows in kinds])
    each = np.logaddexp.reduce(of_kinds, axis=1)
    common = each.sum(axis=0) + np.log(prior)
    common -= np.logaddexp.reduce(common)
    posterior = np.zeros_like(likelihoods)
    for rows, joint in zip(kinds, np.exp(of_kinds - each[:, None] + common), strict=True):
        a, b, c = np.tensordot(mixes.T, joint[:, None] / by_mix[:, rows], 1)
        posterior[rows] = likelihoods[rows] * (b + c.sum(axis=1, keepdims=True) * prior)
        posterior[rows, _NO_CHANGE] += a.sum(axis=1) * none[rows, 0]
    return posterior


@dataclass
class BreakSearch:
    """`counts` and `expected` are (steps, rows), and `petty` marks the small tiers and the immaterial processes.

    A row with a `dispersion` of 0 has no breaks. After `run`, `doubt` is the variance of each row's log rate today.
    """

    counts: Floats
    expected: Floats
    dispersion: Floats
    petty: Bools
    step: str
    settings: FitSettings
    log_ratios: dict[BreakShape, Floats] = field(default_factory=dict)
    doubts: dict[BreakShape, Floats] = field(default_factory=dict)

    @property
    def doubt(self) -> Floats:
        return sum(self.doubts.values(), np.zeros(len(self.petty)))

    @property
    def _least(self) -> float:
        return math.log(self.settings.least_break)

    def _beside(self, without: BreakShape | None = None) -> Floats:
        """Return the expected events with the breaks so far, scaled to those on record."""
        expected, time = self.expected, np.arange(len(self.counts))
        for shape, log_ratios in self.log_ratios.items():
            if shape != without:
                expected = expected * (1 + np.outer(shape.at(time), np.expm1(log_ratios)))
        return expected * (self.counts.sum(axis=0) / np.maximum(expected.sum(axis=0), 1e-300))

    def _series(self) -> Iterator[Bools]:
        """Yield each row, the busiest first; and then the sums that can show what no one row does."""
        active, totals = self.dispersion > 0, self.counts.sum(axis=0)
        yield from (
            np.arange(len(active)) == row for row in np.argsort(-totals, kind="stable") if active[row]
        )
        sums = (active & ~self.petty, active & self.petty, active)
        yield from {rows.tobytes(): rows for rows in sums if np.count_nonzero(rows) > 1}.values()

    def run(self) -> None:
        steps, month = len(self.counts), PERIOD[self.step]
        months = -(-steps // (month * _MOST_PERIODS))
        periods = Periods.cut(steps, month * months)
        size, series = len(periods.lengths), list(self._series())
        edges, candidates = np.searchsorted(periods.of, np.arange(size + 1)), _candidates(size)
        shapes = np.array(
            [shape.at(np.arange(size) + 0.5 * (shape.start < shape.end)) for shape in candidates]
        )
        # A ramp or a spell has one date more to choose than a step.
        penalties = np.array([2.0 * (shape.start < shape.end) for shape in candidates])
        bar, beside = self.settings.break_statistic + math.log(max(len(series), 1)), self._beside()
        for rows in series:
            if not (rows := rows & (self.dispersion > 0)).any():
                continue
            counts, expected = self.counts[:, rows].sum(axis=1), beside[:, rows].sum(axis=1)
            dispersion = np.average(self.dispersion[rows], weights=self.counts[:, rows].sum(axis=0) + 1e-9)
            seen, due = (np.bincount(periods.of, x) / dispersion for x in (counts, expected))
            if _clearest_gain(seen, due, shapes) < bar:
                continue
            regression = _WalkRegression.of(seen, due, shapes, months / PERIODS_A_YEAR)
            chosen = [candidates[k] for k in regression.select(penalties, bar, self.settings)]
            in_steps = [BreakShape(int(edges[start]), int(edges[end]), spell) for start, end, spell in chosen]
            if len(chosen) > self.settings.most_breaks:
                self._leave_to_drift(rows)
                beside = self._beside()
            elif found := self._dated(in_steps, counts, expected, dispersion, month * months):
                self._add(found, rows, periods)
                if (recurring := self._recurring()).any():
                    self._leave_to_drift(recurring)
                beside = self._beside()

    def _recurring(self) -> Bools:
        """Mark the rows that had too many breaks, of which a long spell is two; or all, after two large waves."""
        marked = np.abs(list(self.log_ratios.values())) > self._least
        waves = [
            shape.spell and (own > self._least)[~self.petty].any() for shape, own in self.log_ratios.items()
        ]
        year = PERIODS_A_YEAR * PERIOD[self.step]
        changes = [1 + (shape.spell and shape.end - shape.start > 1.25 * year) for shape in self.log_ratios]
        return (changes @ marked > self.settings.most_breaks) | (sum(waves) > 1)

    def _leave_to_drift(self, rows: Bools) -> None:
        self.dispersion = self.dispersion * ~rows
        self.log_ratios = {shape: own * ~rows for shape, own in self.log_ratios.items() if own[~rows].any()}
        self.doubts = {shape: self.doubts[shape] * ~rows for shape in self.log_ratios}

    def _dated(
        self, shapes: list[BreakShape], counts: Floats, expected: Floats, dispersion: float, period: int
    ) -> dict[BreakShape, float]:
        """Return the breaks of one series with their ratios. Bursts and unfinished changes stay with the drift."""
        time, found = np.arange(len(counts)), [(shape, 1.0) for shape in shapes]
        for k in list(range(len(found))) * (1 if len(found) == 1 else 3):
            others = math.prod(
                1 + (ratio - 1) * shape.at(time) for shape, ratio in found[:k] + found[k + 1 :]
            )
            found[k] = _refined(found[k][0], counts, expected * others, period)
        wait = self.settings.months_after_change * PERIOD[self.step]

        def is_break(shape: BreakShape, ratio: float) -> bool:
            length, since = shape.end - shape.start, len(counts) - shape.end
            rest = math.prod(1 + (own - 1) * other.at(time) for other, own in found if other != shape)
            (by_ratio,), _ = _ratio_log_likelihoods(
                counts[:, None], (expected * rest)[:, None], shape.at(time)
            )
            gain = by_ratio.max() - by_ratio[np.abs(_LOG_RATIOS) <= self._least].max()
            if gain < self.settings.least_break_gain * dispersion:
                return False
            if shape.spell:
                return ratio < 1 or (length >= wait / 2 and since >= wait)
            return since >= max(wait, length / 2)

        return {shape: ratio for shape, ratio in found if is_break(shape, ratio)}

    def _add(self, found: dict[BreakShape, float], rows: Bools, periods: Periods) -> None:
        """Take in the breaks of some rows, and fit every row's ratio in every break."""
        self.log_ratios |= {shape: np.where(rows, math.log(ratio), 0.0) for shape, ratio in found.items()}
        active, time = self.dispersion > 0, np.arange(len(self.counts))
        kinds = [active & self.petty, active & ~self.petty]
        for shape in list(self.log_ratios) * (_SWEEPS if len(self.log_ratios) > 1 else 2):
            seen, due = periods.sums(self.counts), periods.sums(self._beside())
            # The differences between neighbouring months tell their scatter, whatever the level does.
            changes = np.diff(2 * (np.sqrt(seen + 3 / 8) - np.sqrt(due + 3 / 8)), axis=0)
            noise = np.maximum(np.maximum(self.dispersion, (changes**2).mean(axis=0) / 2), 1e-9)
            by_ratio, log_due = _ratio_log_likelihoods(self.counts, self._beside(shape), shape.at(time))
            posterior = _posterior(by_ratio / noise[:, None], kinds, self.settings)
            means = posterior @ _LOG_RATIOS
            likely = posterior[:, _NO_CHANGE] < 1 - self.settings.least_break_chance
            self.log_ratios[shape] = means * (active & likely & (np.abs(means) > self._least / 10))
            off = log_due - (posterior * log_due).sum(axis=1, keepdims=True)
            self.doubts[shape] = (posterior * off * off).sum(axis=1)

    def breaks(self, dates: Moments) -> list[Break]:
        """Return them in order of time, each named by its shape and by what it did to the events of all rows."""
        found, weights, year = [], self._beside()[-1] + 1e-300, PERIODS_A_YEAR * PERIOD[self.step]
        for shape, log_ratios in sorted(self.log_ratios.items()):
            fewer = weights @ np.expm1(log_ratios) < 0
            if shape.spell:
                kind = HOLE if fewer else WAVE
            elif fewer and shape.end <= min(2 * year, len(dates) / 4):
                kind = RAGGED_START
            else:
                kind = RAMP if shape.end - shape.start > year / 2 else STEP
            if log_ratios.any():
                start, end = moments(dates, self.step)[[shape.start, shape.end]]
                found.append(Break(kind, start, end, tuple(np.exp(log_ratios).tolist())))
        return found


def moments(dates: Moments, step: str) -> Moments:
    """Return the start of each step, and then the end of the last."""
    return np.append(dates, ends_of(dates[-1:], step))


def _clearest_gain(seen: Floats, due: Floats, shapes: Floats) -> float:
    """Return about the largest gain in log-likelihood of any one shape, with no walk beside it."""
    if not due.sum():
        return 0.0
    centred = shapes - (shapes @ due / due.sum())[:, None]
    return float(((centred @ (seen - due)) ** 2 / (centred**2 @ due + 1e-9)).max() / 2)


def has_ended(history: LossHistory, i: int, booked: Floats, settings: FitSettings) -> bool:
    """Return whether a process has been silent for far longer than ever before, while others went on losing.

    `booked` is the share of each step's events that would be on record by now.
    """
    hits = np.flatnonzero(history.losses[:, i])
    if len(hits) < 2 or not settings.ended_years:
        return False
    silence, gaps = float(booked[hits[-1] + 1 :].sum()), np.diff(hits)
    return bool(
        silence >= settings.ended_years * history.steps_per_year
        and silence >= settings.ended_gaps * gaps.mean()
        and silence >= settings.ended_longest_gaps * gaps.max()
        and history.losses[history.steps - int(silence / 2) :].any()
    )
