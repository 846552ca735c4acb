"""Which couplings exist, and their windows, from when losses occur.

The selection is stepwise for each target, on the likelihood ratio of its counts, or in the noise form of its
occurrences. Amounts play no part, so that a misfit of their law cannot turn into a coupling.

1. A coupling enters with its best window if it clears a Bonferroni bar over all pairs and windows tried.
2. After each entry every window is chosen again, and a coupling that no longer clears the bar leaves.
3. Where the target shows a trend, seasons or a rhythm that the model cannot hold, as in the noise form or with a part
   switched off, the coupling must clear the bar beside those too. One that they explain is left out and reported.

The regressions are fitted by iteratively reweighted least squares, which SciPy does not offer. A library's GLM would
not serve either: in the events form the couplings act through phi and the calendar through exp, so there is no one
link. Each fit starts from the one before it, with one regressor more.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.estimation._counts import CountLaw, Partition, Tallies, log_phi_slope
from oprisk.estimation._settings import FitSettings
from oprisk.history import LossHistory
from oprisk.model import WEEK, log_phi, phi_inverse, running_counts, window_counts

# Steps in a mean year, with its leap days: whole numbers would let the seasons slip over a long history.
_YEAR = {"hour": 8766.0, "day": 365.25, "business-day": 260.89, "week": 52.18, "month": 12.0}
_SEASON_PARTS, _TREND_PARTS = 24, 128
_RIDGE = 1e-6  # keeps a coefficient finite where a regressor rules losses out, or repeats another
_INFLATED = 1.5  # a coupling this many times what is left of it beside the calendar is remarked on

# By group: the slopes of the predictor in the coefficients, and the score and the information of the predictor.
Slopes = tuple[Floats, Floats, Floats]
Objective = Callable[[Floats], tuple[float, Callable[[], Slopes]]]


class Pattern(NamedTuple):
    """Each step falls in a `cell`. Each of the `forms` is (cells, regressors), from coarse to fine."""

    kind: str
    name: str
    cell: Ints
    forms: list[Floats]


def _cycle(kind: str, name: str, cell: Ints, length: int) -> Pattern:
    return Pattern(kind, name, cell % length, [np.eye(length)[:, 1:]])


def _seasons(t: Ints, year: float) -> Pattern:
    angles = np.outer(2 * np.pi * np.arange(_SEASON_PARTS) / _SEASON_PARTS, np.arange(1, 6))
    waves = np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(_SEASON_PARTS, -1)
    cell = (t * _SEASON_PARTS / year).astype(np.int64) % _SEASON_PARTS
    return Pattern("season", "the season", cell, [waves[:, : 2 * harmonics] for harmonics in (1, 2, 3, 5)])


def _trend(steps: int, piece: int) -> Pattern:
    """Return piecewise linear trends. A piece spans at least `piece` steps, or it could mimic true contagion."""
    parts = min(_TREND_PARTS, steps)
    time = (np.arange(parts)[:, None] + 0.5) / parts
    pieces = [n for n in (1, 2, 4, 8, 16, 32) if n == 1 or steps >= piece * n]
    forms = [np.maximum(1 - np.abs(n * time - np.arange(1, n + 1)), 0.0) for n in pieces]
    return Pattern("rate", "a trend", np.arange(steps) * parts // steps, forms)


def patterns(step: str, steps: int, piece: int) -> list[Pattern]:
    """Return the patterns that `steps` consecutive steps can show. Their phase is fitted, so no date is needed."""
    t, found = np.arange(steps), [_trend(steps, piece)]
    if step == "hour":
        found.append(_cycle("hour", "the hour of the day", t, 24))
    if step in WEEK:
        day, week = WEEK[step]
        found.append(_cycle("weekday", "the day of the week", t // day, week))
    if steps >= 2 * _YEAR[step]:
        found.append(_seasons(t, _YEAR[step]))
    return found


@dataclass(frozen=True, eq=False)
class Regression:
    """`deviance` is -2 log-likelihood. The columns that are not of the `calendar` make up h.

    `first` says from which of the groups that `observed` started with each group comes.
    """

    observed: "Observed"
    groups: Partition
    first: Ints
    design: Floats
    calendar: Bools
    beta: Floats
    deviance: float = np.nan

    @classmethod
    def constant(cls, observed: "Observed", steps: int) -> Self:
        start, groups = observed.start(steps)
        design, first = np.ones((len(groups.sizes), 1)), np.arange(len(groups.sizes))
        return cls(observed, groups, first, design, np.zeros(1, bool), np.array([start]))._fitted()

    def plus(self, label: Ints, regressors: Floats | None = None) -> Self:
        """Refit with `label` as a further regressor, or with the row of the calendar's `regressors` that it names."""
        groups, parent, own = self.groups.split(label)
        added = own[:, None] if regressors is None else regressors[own]
        finer = replace(self, groups=groups, first=self.first[parent], design=self.design[parent])
        return finer._with(added, regressors is not None)

    def with_curvature(self, first: int) -> Self:
        """Refit with the square of the joint effect of the regressors from `first` on.

        Real contagion need not follow our curve from a push to losses. Without this freedom, what the
        curve misses of a strong coupling would be put down to further ones.
        """
        if first == len(self.beta):
            return self
        square = (self.design[:, first:] @ self.beta[first:]) ** 2
        return self._with((square / max(square.max(), 1.0))[:, None], False)

    def _with(self, columns: Floats | Ints, calendar: bool) -> Self:
        added = columns.shape[1]
        return replace(
            self,
            design=np.hstack([self.design, columns], dtype=np.float64),
            calendar=np.append(self.calendar, [calendar] * added),
            beta=np.append(self.beta, np.zeros(added)),
        )._fitted()

    def _fitted(self) -> Self:
        objective, beta = self.observed.objective(self), self.beta

        def at(beta: Floats) -> tuple[float, Callable[[], Slopes]]:
            log_likelihood, slopes = objective(beta)
            return float(_RIDGE * beta @ beta - 2 * log_likelihood), slopes

        deviance, slopes = at(beta)
        for _ in range(60):
            lever, score, weight = slopes()
            slope = score @ lever - _RIDGE * beta
            step = np.linalg.solve((lever.T * weight) @ lever + _RIDGE * np.eye(len(beta)), slope)
            if slope @ step < 1e-4:
                break
            step /= max(1.0, np.abs(lever @ step).max() / 8)
            while (trial := at(beta + step))[0] > deviance + 1e-7:
                step /= 2
            beta, (deviance, slopes) = beta + step, trial
        return replace(self, beta=beta, deviance=deviance)


@dataclass(frozen=True, eq=False)
class Occurrences:
    """For the noise form, whose law is not known yet: logistic regression of the `hits`, the steps with a loss."""

    hits: Ints

    def start(self, steps: int) -> tuple[float, Partition]:
        return float(np.log((len(self.hits) + 0.5) / (steps - len(self.hits) + 0.5))), Partition.one(steps)

    def objective(self, regression: Regression) -> Objective:
        design, steps = regression.design, regression.groups.sizes
        losses = np.bincount(regression.groups.at(self.hits), minlength=len(design)).astype(np.float64)

        def at(beta: Floats) -> tuple[float, Callable[[], Slopes]]:
            eta = design @ beta
            soft = np.logaddexp(0, eta)
            expected: Floats = np.exp(eta - soft) * steps
            log_likelihood = float(losses @ eta - steps @ soft)
            return log_likelihood, lambda: (design, losses - expected, expected * np.exp(-soft))

        return at

    def residuals(self, regression: Regression) -> tuple[Floats, float]:
        p = np.exp(-np.logaddexp(0, -regression.design @ regression.beta))[regression.groups.of_step]
        residuals = -p
        residuals[self.hits] += 1
        return residuals, float(p @ (1 - p)) / len(p)


@dataclass(frozen=True, eq=False)
class EventCounts:
    """For the events form: its own likelihood of the `events` at the `hits`. The calendar multiplies the rate.

    lambda h is counted in units of `scale`, which keeps the coefficients near 1 at any rate. The model's further
    parts multiply it too: in each of the `groups`, by the exponential of its `offset`.
    """

    hits: Ints
    events: Ints
    law: CountLaw
    scale: float
    groups: Partition
    offset: Floats

    def start(self, steps: int) -> tuple[float, Partition]:
        usual = self.law.within((self.events.sum() + 0.5) / (steps + 1), self.offset)
        return phi_inverse(usual) / self.scale, self.groups

    def _log_rate(self, regression: Regression, beta: Floats) -> tuple[Floats, Floats]:
        """Return the log rate and lambda h of each group."""
        of_calendar = np.where(regression.calendar, beta, 0.0)
        x = regression.design @ (self.scale * (beta - of_calendar))
        return log_phi(x) + regression.design @ of_calendar + self.offset[regression.first], x

    def objective(self, regression: Regression) -> Objective:
        tallies = Tallies(regression.groups.sizes, regression.groups.at(self.hits), self.events)

        def at(beta: Floats) -> tuple[float, Callable[[], Slopes]]:
            log_rate, x = self._log_rate(regression, beta)

            def slopes() -> Slopes:
                gain = np.where(regression.calendar, 1.0, self.scale * log_phi_slope(x)[:, None])
                score, bend = self.law.slopes(tallies, log_rate)
                information = np.maximum(bend, self.law.least_bend(tallies, log_rate))
                return regression.design * gain, score, information

            return self.law.log_likelihood(tallies, log_rate), slopes

        return at

    def residuals(self, regression: Regression) -> tuple[Floats, float]:
        groups, log_rate = regression.groups, self._log_rate(regression, regression.beta)[0]
        none, each = self.hits[:0], np.arange(len(self.hits))
        quiet = self.law.slopes(
            Tallies(np.ones_like(groups.sizes), none, none), np.minimum(log_rate, self.law.highest)
        )
        busy = self.law.slopes(Tallies(np.ones_like(each), each, self.events), log_rate[groups.at(self.hits)])
        scores, bends = (part[groups.of_step] for part in quiet)
        scores[self.hits], bends[self.hits] = busy
        return scores, max(float(bends.mean()), 0.0)


# What is seen of one process in each step. `start` gives about the coefficient of the constant alone, and the groups of
# steps that it needs. `objective` leads from coefficients to the log-likelihood, and to its slopes if they are wanted.
# `residuals` gives the score of each step, and their mean variance.
Observed = Occurrences | EventCounts


class CouplingRule(NamedTuple):
    """The windows that a coupling may have, whether it must exist, and the sign of J if that is known."""

    windows: tuple[int, ...]
    required: bool = False
    sign: int = 0


class Confounded(NamedTuple):
    """A coupling that the calendar explains: in part, if it is in the model, or else wholly."""

    target: int
    source: int
    patterns: tuple[str, ...]


class Network(NamedTuple):
    t_star: Ints
    tests: int
    confounded: list[Confounded]


class _Counts:
    """Eq. 2 for every source and window, at the steps from `start` on."""

    def __init__(self, losses: Floats, windows: list[int]) -> None:
        self.before, self.windows, self.start = running_counts(losses), windows, max(windows, default=0)
        self.steps = len(losses) - self.start
        self.time, self.source = np.nonzero(losses)

    @cached_property
    def _scatter(self) -> Floats:
        sources = range(len(self.before))
        return self.steps * np.array([[self.of(j, w).var() for w in self.windows] for j in sources])

    def of(self, source: int, window: int) -> Ints:
        return window_counts(self.before[source], window, self.start)

    def scores(self, regression: Regression) -> Floats:
        """Approximate the z statistic of each further regressor (sources, windows), at a cost linear in losses."""
        residuals, variance = regression.observed.residuals(regression)
        running = np.concatenate([np.zeros(self.start + 1), np.cumsum(residuals)])
        after = (running[np.minimum(self.time + 1 + w, len(running) - 1)] for w in self.windows)
        first = running[self.time + 1]
        sums = [np.bincount(self.source, last - first, len(self.before)) for last in after]
        variances = np.where(self._scatter > 0, variance * self._scatter, np.inf)
        return np.transpose(sums) / np.sqrt(variances + 1e-300)


def _best_form(base: Regression, pattern: Pattern, deviations: float) -> Regression | None:
    """Return the regression with the pattern's best form by AIC, if that gains more than chance would."""
    fits = [base.plus(pattern.cell, form) for form in pattern.forms]
    best = min(fits, key=lambda fit: fit.deviance + 2 * len(fit.beta))
    size = len(best.beta) - len(base.beta)
    chance = size + deviations * math.sqrt(2 * size)  # a chi-square has that mean and standard deviation
    return best if base.deviance - best.deviance > chance else None


@dataclass
class _ParentSearch:
    """The parents of one target, as windows by source."""

    counts: _Counts
    pairs: Mapping[int, CouplingRule]
    bar: float
    plain: Regression
    calendar: list[Pattern]
    settings: FitSettings
    parents: dict[int, int] = field(default_factory=dict)

    @cached_property
    def adjusted(self) -> tuple[Regression, tuple[str, ...]]:
        """Return the regression on those patterns that the target shows, and their names.

        The strongest goes first and the others are judged beside it: a broken line can mimic the seasons.
        """
        regression, names, left = self.plain, [], self.calendar
        deviations = self.settings.confounder_deviations
        while shown := [(found, one) for one in left if (found := _best_form(regression, one, deviations))]:
            shown.sort(key=lambda entry: entry[0].deviance + 2 * len(entry[0].beta))
            regression, left = shown[0][0], [pattern for _, pattern in shown[1:]]
            names.append(shown[0][1].name)
        return regression, tuple(names)

    def with_parents(self, base: Regression, without: int | None = None) -> Regression:
        for source, window in self.parents.items():
            if source != without:
                base = base.plus(self.counts.of(source, window))
        return base

    def gain(self, base: Regression, source: int, window: int) -> float:
        """Return the likelihood ratio statistic of one more coupling; 0 if it has the wrong sign."""
        larger = base.plus(self.counts.of(source, window))
        return base.deviance - larger.deviance if larger.beta[-1] * self.pairs[source].sign >= 0 else 0.0

    def confirms(self, plain: Regression, adjusted: Regression, source: int, window: int) -> bool:
        """Return whether a coupling clears the bar without the calendar too, and in the same direction."""
        one, other = (base.plus(self.counts.of(source, window)) for base in (plain, adjusted))
        return plain.deviance - one.deviance > self.bar and one.beta[-1] * other.beta[-1] > 0

    def best_window(self, base: Regression, source: int) -> tuple[float, int]:
        windows = self.pairs[source].windows
        gains = [self.gain(base, source, window) for window in windows]
        return max(gains), windows[int(np.argmax(gains))]

    def screened(self, base: Regression, sources: set[int]) -> dict[int, float]:
        """Return the sources that may clear the bar, each with its gain at the likeliest window."""
        scores, found = self.counts.scores(base), {}
        # The score statistic is cheap, but can be half the likelihood ratio.
        screened = np.flatnonzero((scores**2).max(axis=1) > self.settings.coupling_screen * self.bar)
        for source in sorted(sources & set(screened.tolist())):
            windows, _, sign = self.pairs[source]
            z = scores[source, np.searchsorted(self.counts.windows, windows)]
            gain = self.gain(base, source, windows[int(np.argmax(sign * z if sign else np.abs(z)))])
            if gain > self.settings.coupling_scan * self.bar:
                found[source] = gain
        return found

    def grow(self, barred: set[int]) -> set[int] | None:
        """Add the best source. If none will do, return those that the calendar alone rules out."""
        if not (sources := set(self.pairs) - set(self.parents) - barred):
            return set()
        plain = self.with_parents(self.plain).with_curvature(1)
        if not (suspects := self.screened(plain, sources)):
            return set()
        base, names = self.adjusted
        base = self.with_parents(base).with_curvature(len(base.beta)) if names else plain
        ranked = self.screened(base, set(suspects)) if names else suspects
        for source in sorted(ranked, key=ranked.__getitem__, reverse=True):
            gain, window = self.best_window(base, source)
            if gain > self.bar and (not names or self.confirms(plain, base, source, window)):
                self.parents[source] = window
                return None
        return {source for source, gain in suspects.items() if gain > self.bar}

    def revise(self) -> set[int]:
        """Choose each window again beside the other parents, and remove those no longer needed."""
        removed = set()
        for source in list(self.parents):
            pair = self.pairs[source]
            if not pair.required or len(pair.windows) > 1:
                base = self.adjusted[0]
                others = self.with_parents(base, without=source).with_curvature(len(base.beta))
                gain, self.parents[source] = self.best_window(others, source)
                if gain < self.bar and not pair.required:
                    del self.parents[source]
                    removed.add(source)
        return removed

    def run(self) -> set[int]:
        """Settle `parents`, and return the sources that the calendar explains."""
        self.parents = {source: pair.windows[0] for source, pair in self.pairs.items() if pair.required}
        barred = self.revise()
        while (explained := self.grow(barred)) is None:
            if len(self.parents) > 1:
                barred |= self.revise()
        return explained | self.overstated()

    def overstated(self) -> set[int]:
        if not self.parents or not self.adjusted[1]:
            return set()
        plain, k = self.with_parents(self.plain), len(self.parents)
        left = self.with_parents(self.adjusted[0]).beta[-k:] * np.sign(plain.beta[-k:])
        return {
            source
            for source, whole, part in zip(self.parents, np.abs(plain.beta[-k:]), left, strict=True)
            if whole > _INFLATED * part
            and self.with_parents(self.plain, source).deviance - plain.deviance > 3.84
        }


def discover(
    history: LossHistory,
    pairs: Mapping[tuple[int, int], CouplingRule],
    observed_of: Callable[[int, int], Observed],
    modelled: Sequence[Collection[str]],
    significance: float,
    settings: FitSettings,
    advance: Callable[[], None],
) -> Network:
    """Return the windows of the couplings found among `pairs`, which is by (target, source).

    `observed_of(i, start)` is what there is to explain of process i, from the step `start` on. It allows for the
    patterns that are `modelled` for that process; the search allows for the others itself.
    """
    n = len(history.names)
    t_star, confounded = np.zeros((n, n), dtype=np.int64), []
    tests = sum(len(pair.windows) for pair in pairs.values() if not pair.required)
    counts = _Counts(history.losses, sorted({window for pair in pairs.values() for window in pair.windows}))
    calendar = patterns(history.step, counts.steps, settings.trend_piece_windows * max(counts.start, 3))
    bar = NormalDist().inv_cdf(significance / max(tests, 1) / 2) ** 2
    for i in range(n):
        plain = Regression.constant(observed_of(i, counts.start), counts.steps)
        left = [pattern for pattern in calendar if pattern.kind not in modelled[i]]
        own = {j: pairs[i, j] for j in range(n) if (i, j) in pairs}
        search = _ParentSearch(counts, own, bar, plain, left, settings)
        confounded += [
            Confounded(i, j, search.adjusted[1]) for j in sorted(search.run()) if search.adjusted[1]
        ]
        t_star[i, list(search.parents)] = list(search.parents.values())
        advance()
    return Network(t_star, tests, confounded)
