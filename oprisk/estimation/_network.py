"""Which couplings exist, and their windows, from when losses occur.

The selection is stepwise for each target, on the likelihood ratio of its counts, or in the noise form of its
occurrences. Only the ranks of amounts play a part, so a misfit of their law cannot turn into a coupling.

1. A coupling enters with its best window if it clears a Bonferroni bar over all pairs and windows tried.
2. After each entry every window is chosen again, and a coupling that no longer clears the bar leaves.
3. Where the target shows a trend, seasons or a rhythm that the model cannot hold, as in the noise form or with a part
   switched off, the coupling must clear the bar beside those too. One that they explain is left out and reported.
4. A coupling may also have a longer window, or count only the source's large losses. Those options have a higher bar.
   Over a long window a shared drift looks like contagion, so the target must follow the source more than precede it.
5. A busy target's large losses are searched again by themselves, since a few large followers drown among the small.

Steps on which dates are heaped, such as quarter ends, are left out: the true dates of those losses are unknown.

The regressions are fitted by iteratively reweighted least squares, which SciPy does not offer. A library's GLM would
not serve either: in the events form the couplings act through phi and the calendar through exp, so there is no one
link. Each fit starts from the one before it, with one regressor more.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.estimation._counts import CountLaw, Partition, Tallies, log_phi_slope
from oprisk.estimation._cuts import candidate_cuts
from oprisk.estimation._settings import FitSettings
from oprisk.history import LossHistory
from oprisk.model import WEEK, ends_of, log_phi, phi_inverse, running_counts, window_counts

# Steps in a mean year, with its leap days: whole numbers would let the seasons slip over a long history.
_YEAR = {"hour": 8766.0, "day": 365.25, "business-day": 260.89, "week": 52.18, "month": 12.0}
_SEASON_PARTS, _TREND_PARTS = 24, 128
_RIDGE = 1e-6  # keeps a coefficient finite where a regressor rules losses out, or repeats another
_SLOW_WINDOWS = (15, 20, 30, 45, 60, 90, 135, 180, 270, 365)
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
    """The windows that a coupling may have, whether it must exist, and the sign of J if that is known.

    It is `open` if nothing is said of it, so that the search may try further options too.
    """

    windows: tuple[int, ...]
    required: bool = False
    sign: int = 0
    open: bool = False


class Option(NamedTuple):
    """A coupling's window, and the amount from which a loss of its source counts."""

    window: int
    size: float = 0.0


class FurtherOptions(NamedTuple):
    """The `slow` windows; by source, the `sizes` from which alone its losses may count; and which of those may move."""

    slow: Sequence[int]
    sizes: Sequence[Sequence[float]]
    movable: Sequence[bool]


def slow_windows(history: LossHistory, settings: FitSettings) -> list[int]:
    longest = min(settings.longest_slow_window, history.steps_per_year / 4, history.steps / 40)
    return [window for window in _SLOW_WINDOWS if settings.longest_window < window <= longest]


def heaped_steps(history: LossHistory, settings: FitSettings) -> Bools:
    """Mark the steps that hold a first or last day of a month, quarter or year, if such days have far more losses."""
    heaped = np.zeros(history.steps, dtype=bool)
    if history.dates is None or not settings.heap_ratio or history.step == "month":
        return heaped
    counts, days = history._counts, history.dates.astype("datetime64[D]")
    counts = np.column_stack([counts, counts.sum(axis=1)])
    months = np.arange(days[0].astype("datetime64[M]"), days[-1].astype("datetime64[M]") + 2)
    ends = ends_of(history.dates, history.step).astype("datetime64[D]")
    for every in (12, 3, 1):
        first = months[months.view(np.int64) % every == 0].astype("datetime64[D]")
        working = np.busday_offset(first - 1, 0, "backward", holidays=history._holidays)
        for special in (first - 1, first, working, np.busday_offset(first, 0, "forward")):
            holds = np.searchsorted(special, np.maximum(ends, days + 1)) > np.searchsorted(special, days)
            if (new := holds & ~heaped).any() and (rest := ~holds & ~heaped).any():
                # The busiest such step is left out, since one storm can fall on any day.
                seen, due = counts[new].sum(axis=0), counts[rest].mean(axis=0) * np.count_nonzero(new)
                clear = 2 * (np.sqrt(seen) - np.sqrt(due)) > 5 * np.sqrt(
                    np.maximum(counts[rest].var(axis=0) / (counts[rest].mean(axis=0) + 1e-9), 1)
                )
                seen = seen - counts[new].max(axis=0)
                heaped |= holds & (clear & (seen > settings.heap_ratio * due)).any()
    return heaped


class Confounded(NamedTuple):
    """A coupling that the calendar explains: in part, if it is in the model, or else wholly."""

    target: int
    source: int
    patterns: tuple[str, ...]


class Network(NamedTuple):
    """`triggers` has by source the amount from which its losses count, for the pairs in `large_source`."""

    t_star: Ints
    tests: int
    confounded: list[Confounded]
    triggers: dict[int, float]
    large_source: set[tuple[int, int]]


class _Counts:
    """Eq. 2 for every source, size and window, at the steps from `start` on. `largest` is each step's largest loss."""

    def __init__(self, largest: Floats, windows: list[int], sizes: Sequence[Sequence[float]]) -> None:
        self.largest, self.windows, self.start = largest, windows, max(windows, default=0)
        self.steps = len(largest) - self.start
        self.columns = [(j, 0.0) for j in range(len(sizes))] + [
            (j, x) for j, own in enumerate(sizes) for x in own
        ]
        self.place = {column: k for k, column in enumerate(self.columns)}
        sources, floors = np.transpose(self.columns)
        losses = largest[:, sources.astype(np.int64)]
        losses[losses < floors] = 0.0
        self.before = running_counts(losses)
        self.time, self.column = np.nonzero(losses)

    @cached_property
    def _scatter(self) -> Floats:
        by_window = [[window_counts(own, w, self.start).var() for w in self.windows] for own in self.before]
        return self.steps * np.array(by_window)

    def _running(self, source: int, size: float) -> Ints:
        if (source, size) in self.place:
            return self.before[self.place[source, size]]
        return running_counts(self.largest[:, [source]] * (self.largest[:, [source]] >= size))[0]

    def of(self, source: int, option: Option) -> Ints:
        return window_counts(self._running(source, option.size), option.window, self.start)

    def ahead_of(self, source: int, option: Option) -> Ints:
        """Count the source's losses in the window after each step, which cannot have brought on its own."""
        before = self._running(source, option.size)
        after = np.arange(self.start + 1, len(before))
        return before[np.minimum(after + option.window, len(before) - 1)] - before[after]

    def scores(self, regression: Regression) -> Floats:
        """Approximate the z statistic of each further regressor (columns, windows), at a cost linear in losses."""
        residuals, variance = regression.observed.residuals(regression)
        running = np.concatenate([np.zeros(self.start + 1), np.cumsum(residuals)])
        after = (running[np.minimum(self.time + 1 + w, len(running) - 1)] for w in self.windows)
        first = running[self.time + 1]
        sums = [np.bincount(self.column, last - first, len(self.before)) for last in after]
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
    """The parents of one `target`, as options by source. A `further` option has the `penalty` taken off its gain."""

    counts: _Counts
    target: int
    pairs: Mapping[int, CouplingRule]
    further: FurtherOptions
    bar: float
    penalty: float
    plain: Regression
    calendar: list[Pattern]
    settings: FitSettings
    parents: dict[int, Option] = field(default_factory=dict)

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
        for source, option in self.parents.items():
            if source != without:
                base = base.plus(self.counts.of(source, option))
        return base

    def options(self, source: int) -> tuple[list[int], list[float]]:
        """Return the windows and the sizes that a coupling from this source may have."""
        pair = self.pairs[source]
        if not pair.open:
            return list(pair.windows), [0.0]
        slow = self.further.slow if source != self.target else ()
        return [*pair.windows, *slow], [0.0, *self.further.sizes[source]]

    def gain(self, base: Regression, source: int, option: Option) -> float:
        """Return the likelihood ratio statistic of one more coupling; 0 if it has the wrong sign."""
        pair, larger = self.pairs[source], base.plus(self.counts.of(source, option))
        is_further = bool(option.size) or option.window not in pair.windows
        if larger.beta[-1] * (1 if is_further else pair.sign) < 0:
            return 0.0
        return base.deviance - larger.deviance - self.penalty * is_further

    def follows(self, base: Regression, source: int, option: Option) -> bool:
        """Return whether a slow coupling's target loses more after the source than before it."""
        if option.window in self.pairs[source].windows:
            return True
        behind = self.counts.of(source, option)
        around = base.plus(behind + self.counts.ahead_of(source, option))
        both = around.plus(behind)
        # Slow swings that no part explains make so long a window's counts vary more than chance would.
        residuals, variance = both.observed.residuals(both)
        sums = np.add.reduceat(residuals, np.arange(0, len(residuals), option.window))
        bar = self.settings.slow_window_statistic * max(sums.var() / (variance * option.window + 1e-300), 1.0)
        return bool(around.deviance - both.deviance > bar and both.beta[-1] > 0)

    def confirms(self, plain: Regression, adjusted: Regression, source: int, option: Option) -> bool:
        """Return whether a coupling clears the bar without the calendar too, and in the same direction."""
        one, other = (base.plus(self.counts.of(source, option)) for base in (plain, adjusted))
        return plain.deviance - one.deviance > self.bar and one.beta[-1] * other.beta[-1] > 0

    def likeliest(self, scores: Floats, source: int) -> tuple[float, Option]:
        """Return the option with the highest score statistic, less any penalty, and that statistic."""
        (windows, sizes), pair = self.options(source), self.pairs[source]
        rows = [self.counts.place[source, size] for size in sizes]
        z = scores[rows][:, np.searchsorted(self.counts.windows, windows)]
        merit = pair.sign * z if pair.sign else np.abs(z)
        is_further = (np.array(sizes)[:, None] > 0) | ~np.isin(windows, pair.windows)
        merit = np.where(is_further, np.sqrt(np.maximum(np.maximum(z, 0) ** 2 - self.penalty, 0)), merit)
        row, column = np.unravel_index(merit.argmax(), merit.shape)
        return float(max(merit.max() ** 2, (scores[source] ** 2).max())), Option(windows[column], sizes[row])

    def best_option(self, base: Regression, source: int) -> tuple[float, Option]:
        """Try every window for all the source's losses, and then every size and window in turn."""
        windows, sizes = self.options(source)
        gains = {Option(window): self.gain(base, source, Option(window)) for window in windows}

        def best(tried: Iterable[Option]) -> Option:
            gains.update({one: self.gain(base, source, one) for one in tried if one not in gains})
            return max(gains, key=gains.__getitem__)

        if len(sizes) > 1:
            window = self.likeliest(self.counts.scores(base), source)[1].window
            size = best(Option(window, size) for size in sizes).size
            window, size = best(Option(window, size) for window in windows)
            best(Option(window, near) for near in self.sizes_near(source, size))
        ranked = sorted(gains, key=lambda option: -gains[option])
        option = next(one for one in ranked if gains[one] < self.bar or self.follows(base, source, one))
        return gains[option], option

    def screened(self, base: Regression, sources: set[int]) -> dict[int, float]:
        """Return the sources that may clear the bar, each with its gain at the likeliest option."""
        scores, found = self.counts.scores(base), {}
        # The score statistic is cheap, but can be half the likelihood ratio.
        least = self.settings.coupling_screen * self.bar
        screened = {self.counts.columns[k][0] for k in np.flatnonzero((scores**2).max(axis=1) > least)}
        for source in sorted(sources & screened):
            statistic, option = self.likeliest(scores, source)
            if (
                statistic > least
                and (gain := self.gain(base, source, option)) > self.settings.coupling_scan * self.bar
            ):
                found[source] = gain
        return found

    def sizes_near(self, source: int, size: float) -> list[float]:
        """Return a finer grid of the sizes from which a source's losses may count, about one of them."""
        if not size or not self.further.movable[source]:
            return []
        largest, lowest = self.counts.largest[:, source], min(self.further.sizes[source])
        count, cuts = (
            np.count_nonzero(largest >= size),
            candidate_cuts(largest[largest > 0], self.settings.fewest_triggers),
        )
        return [x for x in cuts if x >= lowest and 1 / 3 < np.count_nonzero(largest >= x) / count < 3]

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
            gain, option = self.best_option(base, source)
            if gain > self.bar and (not names or self.confirms(plain, base, source, option)):
                self.parents[source] = option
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
                gain, self.parents[source] = self.best_option(others, source)
                if gain < self.bar and not pair.required:
                    del self.parents[source]
                    removed.add(source)
        return removed

    def run(self) -> set[int]:
        """Settle `parents`, and return the sources that the calendar explains."""
        required = {source: Option(pair.windows[0]) for source, pair in self.pairs.items() if pair.required}
        self.parents = required | self.parents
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


class Searched(NamedTuple):
    """What the search needs of the processes.

    `observed(i, start, size)` is what there is to explain of process i's losses from that size up, from the step
    `start` on. It allows for the patterns that are `modelled` for that process; the search allows for the others
    itself. `large_targets` has by process the sizes from which its losses are searched again.
    """

    observed: Callable[[int, int, float], Observed]
    modelled: Sequence[Collection[str]]
    further: FurtherOptions
    large_targets: Mapping[int, Sequence[float]]


def _bar(significance: float, tests: int) -> float:
    return NormalDist().inv_cdf(significance / max(tests, 1) / 2) ** 2


def discover(
    history: LossHistory,
    pairs: Mapping[tuple[int, int], CouplingRule],
    searched: Searched,
    significance: float,
    settings: FitSettings,
    advance: Callable[[], None],
) -> Network:
    """Return the couplings found among `pairs`, which is by (target, source)."""
    n, further, (step, process, amount) = len(history.names), searched.further, history.events
    t_star, confounded, largest = np.zeros((n, n), dtype=np.int64), [], np.zeros(history.losses.shape)
    np.maximum.at(largest, (step, process), amount)
    plain_tests = sum(len(pair.windows) for pair in pairs.values() if not pair.required)
    more_tests = sum(
        (len(pair.windows) + len(further.slow) * (i != j)) * (1 + len(further.sizes[j]))
        + len(pair.windows) * (len(searched.large_targets.get(i, ())) - 1)
        for (i, j), pair in pairs.items()
        if pair.open
    )
    share = settings.further_search_share if more_tests else 0.0
    bar = _bar(significance * (1 - share), plain_tests)
    penalty = max(_bar(significance * share, more_tests) - bar, 0.0) if more_tests else 0.0
    windows = sorted({window for pair in pairs.values() for window in pair.windows})
    further = further if more_tests else FurtherOptions((), [()] * n, [False] * n)
    counts = _Counts(largest, sorted({*windows, *further.slow}), further.sizes)
    calendar = patterns(history.step, counts.steps, settings.trend_piece_windows * max([*windows, 3]))
    triggers, large_source = dict[int, tuple[float, float]](), set()
    for i in range(n):
        plain = Regression.constant(searched.observed(i, counts.start, 0.0), counts.steps)
        left = [pattern for pattern in calendar if pattern.kind not in searched.modelled[i]]
        own = {j: pairs[i, j] for j in range(n) if (i, j) in pairs}
        search = _ParentSearch(counts, i, own, further, bar, penalty, plain, left, settings)
        confounded += [
            Confounded(i, j, search.adjusted[1]) for j in sorted(search.run()) if search.adjusted[1]
        ]
        for j, (window, size) in search.parents.items():
            t_star[i, j] = window
            if size:
                large_source.add((i, j))
                gain = search.gain(search.with_parents(plain, without=j), j, search.parents[j])
                triggers[j] = max(
                    (gain, size), triggers.get(j, (0.0, 0.0))
                )  # the clearest coupling sets the cut
        for size in searched.large_targets.get(i, ()) if more_tests else ():
            rest = {
                j: CouplingRule(one.windows, sign=1)
                for j, one in own.items()
                if one.open and not t_star[i, j]
            }
            found = dict(search.parents)
            known = {j: CouplingRule((option.window,), True) for j, option in found.items()}
            plain = Regression.constant(searched.observed(i, counts.start, size), counts.steps)
            search = _ParentSearch(
                counts, i, rest | known, further, bar + penalty, 0.0, plain, left, settings, found
            )
            search.run()
            t_star[i, list(search.parents)] = [option.window for option in search.parents.values()]
        advance()
    sizes = {source: size for source, (_, size) in triggers.items()}
    return Network(t_star, plain_tests + more_tests, confounded, sizes, large_source)
