"""Find which couplings exist, and their windows, from when losses occur.

The selection is stepwise for each target, on the likelihood ratio of its counts, or in the noise form of its
occurrences. Amounts play no part, so that a misfit of their law cannot turn into a coupling.

1. A coupling enters with its best window if it clears a Bonferroni bar over all pairs and windows tried.
2. After each entry every window is chosen again, and a coupling that no longer clears the bar leaves.
3. Where the target shows a trend, seasons or a rhythm that the model cannot hold, as in the noise form or with a part
   switched off, the coupling must clear the bar beside those too. One that they explain is left out and reported.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.estimation._network.confounders import Pattern, patterns
from oprisk.estimation._network.regression import Observed, Regression
from oprisk.history import LossHistory
from oprisk.model import running_counts, window_counts

_SCREEN = 0.25  # of the bar, for the score statistic, which is cheap but can be half the likelihood ratio
_SCAN = 0.6  # of the bar, at the score's best window, for all windows to be tried
_INFLATED = 1.5  # a coupling this many times what is left of it beside the calendar is remarked on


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
        """(sources, windows): about the z statistic of each further regressor, at a cost linear in losses."""
        residuals, variance = regression.observed.residuals(regression)
        running = np.concatenate([np.zeros(self.start + 1), np.cumsum(residuals)])
        after = (running[np.minimum(self.time + 1 + w, len(running) - 1)] for w in self.windows)
        first = running[self.time + 1]
        sums = [np.bincount(self.source, last - first, len(self.before)) for last in after]
        return np.transpose(sums) / np.sqrt(
            np.where(self._scatter > 0, variance * self._scatter, np.inf) + 1e-300
        )


def _shown(base: Regression, pattern: Pattern) -> Regression | None:
    """The regression with the pattern's best form by AIC, if that gains more than chance would."""
    fits = [base.plus(pattern.cell, form) for form in pattern.forms]
    best = min(fits, key=lambda fit: fit.deviance + 2 * len(fit.beta))
    size = len(best.beta) - len(base.beta)
    chance = size + 3 * math.sqrt(2 * size)  # of a chi-square: the mean and three standard deviations
    return best if base.deviance - best.deviance > chance else None


@dataclass
class _ParentSearch:
    """The parents of one target, as windows by source."""

    counts: _Counts
    pairs: Mapping[int, CouplingRule]
    bar: float
    plain: Regression
    calendar: list[Pattern]
    parents: dict[int, int] = field(default_factory=dict)

    @cached_property
    def adjusted(self) -> tuple[Regression, tuple[str, ...]]:
        """The regression on those patterns that the target shows, and their names.

        The strongest goes first and the others are judged beside it: a broken line can mimic the seasons.
        """
        regression, names, left = self.plain, [], self.calendar
        while shown := [(found, pattern) for pattern in left if (found := _shown(regression, pattern))]:
            shown.sort(key=lambda entry: entry[0].deviance + 2 * len(entry[0].beta))
            regression, left = shown[0][0], [pattern for _, pattern in shown[1:]]
            names.append(shown[0][1].name)
        return regression, tuple(names)

    def given(self, base: Regression, without: int | None = None) -> Regression:
        for source, window in self.parents.items():
            if source != without:
                base = base.plus(self.counts.of(source, window))
        return base

    def gain(self, base: Regression, source: int, window: int) -> float:
        """The likelihood ratio statistic of one more coupling; 0 if it has the wrong sign."""
        larger = base.plus(self.counts.of(source, window))
        return base.deviance - larger.deviance if larger.beta[-1] * self.pairs[source].sign >= 0 else 0.0

    def confirms(self, plain: Regression, adjusted: Regression, source: int, window: int) -> bool:
        """Whether a coupling clears the bar without the calendar too, and in the same direction."""
        one, other = (base.plus(self.counts.of(source, window)) for base in (plain, adjusted))
        return plain.deviance - one.deviance > self.bar and one.beta[-1] * other.beta[-1] > 0

    def best_window(self, base: Regression, source: int) -> tuple[float, int]:
        windows = self.pairs[source].windows
        gains = [self.gain(base, source, window) for window in windows]
        return max(gains), windows[int(np.argmax(gains))]

    def promising(self, base: Regression, sources: set[int]) -> dict[int, float]:
        """The sources that may clear the bar, each with its gain at the likeliest window."""
        scores, found = self.counts.scores(base), {}
        for source in sorted(
            sources & set(np.flatnonzero((scores**2).max(axis=1) > _SCREEN * self.bar).tolist())
        ):
            windows, _, sign = self.pairs[source]
            z = scores[source, np.searchsorted(self.counts.windows, windows)]
            gain = self.gain(base, source, windows[int(np.argmax(sign * z if sign else np.abs(z)))])
            if gain > _SCAN * self.bar:
                found[source] = gain
        return found

    def grow(self, barred: set[int]) -> set[int] | None:
        """Add the best source. If none will do, return those that the calendar alone rules out."""
        if not (sources := set(self.pairs) - set(self.parents) - barred):
            return set()
        plain = self.given(self.plain).bent(1)
        if not (suspects := self.promising(plain, sources)):
            return set()
        base, names = self.adjusted
        base = self.given(base).bent(len(base.beta)) if names else plain
        ranked = self.promising(base, set(suspects)) if names else suspects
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
                others = self.given(base, without=source).bent(len(base.beta))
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
        return explained | self.inflated()

    def inflated(self) -> set[int]:
        if not self.parents or not self.adjusted[1]:
            return set()
        plain, k = self.given(self.plain), len(self.parents)
        left = self.given(self.adjusted[0]).beta[-k:] * np.sign(plain.beta[-k:])
        return {
            source
            for source, whole, part in zip(self.parents, np.abs(plain.beta[-k:]), left, strict=True)
            if whole > _INFLATED * part and self.given(self.plain, source).deviance - plain.deviance > 3.84
        }


def discover(
    history: LossHistory,
    pairs: Mapping[tuple[int, int], CouplingRule],
    observed_of: Callable[[int, int], Observed],
    modelled: Sequence[Collection[str]],
    significance: float,
    advance: Callable[[], None],
) -> Network:
    """The windows of the couplings found among `pairs`, which is by (target, source).

    `observed_of(i, start)` is what there is to explain of process i, from the step `start` on. It allows for the
    patterns that are `modelled` for that process; the search allows for the others itself.
    """
    n = len(history.names)
    t_star, confounded = np.zeros((n, n), dtype=np.int64), []
    tests = sum(len(pair.windows) for pair in pairs.values() if not pair.required)
    counts = _Counts(history.losses, sorted({window for pair in pairs.values() for window in pair.windows}))
    calendar = patterns(history.step, counts.steps, counts.start)
    bar = NormalDist().inv_cdf(significance / max(tests, 1) / 2) ** 2
    for i in range(n):
        plain = Regression.constant(observed_of(i, counts.start), counts.steps)
        left = [pattern for pattern in calendar if pattern.kind not in modelled[i]]
        search = _ParentSearch(
            counts, {j: pairs[i, j] for j in range(n) if (i, j) in pairs}, bar, plain, left
        )
        confounded += [
            Confounded(i, j, search.adjusted[1]) for j in sorted(search.run()) if search.adjusted[1]
        ]
        t_star[i, list(search.parents)] = list(search.parents.values())
        advance()
    return Network(t_star, tests, confounded)
