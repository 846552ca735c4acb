"""The fit of what multiplies the rates: the calendar, the drivers and the drift, each beside the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from oprisk._checks import Bools, Floats, frozen
from oprisk._tracking import Periods, rate_readings
from oprisk.estimation._parts.calendar import fit_pattern
from oprisk.estimation._parts.dependence import TOP, Margins, fit_dependence
from oprisk.estimation._parts.drift import FEWEST_PERIODS, fit_rate_level
from oprisk.estimation._parts.drivers import Effects, fit_effects
from oprisk.estimation._parts.switches import Switches
from oprisk.history import LossHistory
from oprisk.model import CELLS, PERIOD, Calendar, Dependence, Driver, Level, ends_of, hazard_per_event

_LEAST_DISPERSION = 0.1  # of a process with at most one event a step, which nearly every step has
_TURNS = 3  # of the drivers' effects against the drift


@dataclass
class RateParts:
    """What multiplies the rates of one history. `fit` finds it, and can be called again as the couplings are found.

    `active` are the processes of the events form that have events, `drifting` those of them whose rate may drift,
    and `single` those with at most one event a step. `eras` has, by process, the step since which its counts have
    had another dispersion.
    """

    history: LossHistory
    switches: Switches
    active: Bools
    drifting: Bools
    single: Bools
    drivers: Sequence[Driver]
    patterns: dict[str, Floats] = field(default_factory=dict)
    effects: dict[str, Effects] = field(default_factory=dict)
    eras: dict[int, int] = field(default_factory=dict)
    level: Level | None = None
    drifted: Floats | float = 1.0

    @cached_property
    def counts(self) -> Floats:
        return self.history._counts * self.active

    @cached_property
    def periods(self) -> Periods:
        return Periods.cut(self.history.steps, PERIOD[self.history.step])

    @property
    def long_enough(self) -> bool:
        """To show a drift."""
        return self.periods.lengths.sum() >= FEWEST_PERIODS

    @property
    def calendar(self) -> Calendar | None:
        if (dates := self.history.dates) is None:
            return None
        today = ends_of(dates[-1:], self.history.step)[0]
        return Calendar(today, self.history.steps_per_year, self.history._holidays, dict(self.patterns))

    @property
    def fitted_drivers(self) -> list[Driver]:
        names = self.history.names
        return [
            self.effects[driver.name].on(driver, names) if driver.name in self.effects else driver
            for driver in self.drivers
        ]

    def known(self) -> Floats:
        """(steps, N): the multipliers of the calendar, the drivers and late recording."""
        history, logs = self.history, np.zeros(self.counts.shape)
        if (calendar := self.calendar) and history.dates is not None:
            logs += sum(map(np.log, calendar.multipliers(history.step, history.dates)))
            for driver in self.fitted_drivers:
                if driver.exposure or driver.effect is not None:
                    logs += np.outer(
                        driver._regressor(history.dates, history.step), driver._effects(history.names)
                    )
        return np.exp(logs) * (1.0 if history.on_record is None else history.on_record[:, None])

    def fit(self, base: Floats) -> None:
        """`base` (steps, N) is each rate without these parts, up to a factor."""
        estimated = [driver for driver in self.drivers if not driver.exposure and driver.effect is None]
        for _ in range(_TURNS if estimated else 1):
            for driver in estimated:
                self._fit_driver(driver, base)
            for pattern in self.switches.calendar.kinds:
                self._fit_pattern(pattern, base)
            if "rate" in self.switches.drift.kinds:
                self.fit_level(base)

    def scaled(self, expected: Floats) -> Floats:
        """To the events on record."""
        return expected * (self.counts.sum(axis=0) / np.maximum(expected.sum(axis=0), 1e-300))

    def _near(self, expected: Floats) -> Floats:
        """Scaled to the events of the year around each step, which no season or rhythm changes."""
        steps, year = len(expected), min(self.history.steps_per_year, len(expected))
        first, expected = np.clip(np.arange(steps) - year // 2, 0, steps - year), self.scaled(expected)
        seen, due = (np.cumsum(np.vstack([0 * x[:1], x]), axis=0) for x in (self.counts, expected))
        seen, due = (x[first + year] - x[first] for x in (seen, due))
        shared = (seen.sum(axis=1, keepdims=True) + 2) / (due.sum(axis=1, keepdims=True) + 2)
        return self.scaled(expected * shared * (seen + 10) / (due * shared + 10))

    def _dispersion(self, expected: Floats, steps: slice = slice(None)) -> Floats:
        """The variance of each count over its mean, and more where processes lose together and so say less."""
        surprise, expected = (self.counts - expected)[steps], expected[steps]
        # The difference of neighbouring steps leaves out whatever moves slowly.
        change = np.diff(surprise, axis=0, prepend=surprise[:1])
        scatter = (change * change).sum(axis=0) / 2
        alone = np.maximum(scatter / np.maximum(expected.sum(axis=0), 1e-300), 1.0)
        alone = np.where(self.single, np.maximum(1 - expected.mean(axis=0), _LEAST_DISPERSION), alone)
        together = (change.sum(axis=1) ** 2).sum() / 2 / max(scatter.sum(), 1e-300)
        return alone * max(together, 1.0) * self.active

    def _fit_pattern(self, pattern: str, base: Floats) -> None:
        history, calendar, rows = self.history, self.calendar, self.active
        assert calendar
        assert history.dates is not None
        cell, without = calendar.cells(pattern, history.step, history.dates), base * self.known()
        expected = self._near(without)
        dispersion = self._dispersion(expected)
        if pattern == "season":  # months differ by more than their steps would have it
            surprise, due = (self.periods.sums(x) for x in (self.counts - expected, expected))
            month = cell[np.searchsorted(self.periods.of, np.arange(len(due)))]
            for k in np.unique(month):
                same = month == k
                surprise[same] -= (
                    due[same] * surprise[same].sum(axis=0) / np.maximum(due[same].sum(axis=0), 1e-300)
                )
            varies = (
                (surprise.sum(axis=1) ** 2).sum()
                / (due @ dispersion).sum()
                * len(due)
                / max(len(due) - 12, 1)
            )
            dispersion = dispersion * max(varies, 1.0)
        if pattern in self.patterns:
            expected = expected / self.patterns.pop(pattern).T[cell]
        size = len(CELLS[pattern])
        seen, due = (
            np.array([np.bincount(cell, own, size) for own in x.T[rows]], np.float64)
            for x in (self.counts, expected)
        )
        found = fit_pattern(
            pattern, seen / dispersion[rows, None], due + 1e-300, self.switches.calendar.always
        )
        if found is not None:
            table, steps = np.ones((len(rows), size)), np.bincount(cell, minlength=size)
            table[rows] = (
                found / np.average(found, axis=1, weights=None if pattern == "season" else steps)[:, None]
            )
            self.patterns[pattern] = frozen(np.clip(table, 1e-6, 1e5))

    def fit_level(self, base: Floats) -> None:
        expected = self.scaled(base * self.known())
        near = self._near(expected)
        dispersion = self._dispersion(near) * self.drifting
        by_period = np.tile(dispersion, (len(self.periods.lengths), 1))
        for i, since in self.eras.items():
            before, dispersion[i] = (
                self._dispersion(near, steps)[i] * self.drifting[i]
                for steps in (slice(since), slice(since, None))
            )
            by_period[:, i] = np.where(
                np.arange(len(by_period)) < self.periods.of[since], before, dispersion[i]
            )
        readings = rate_readings(self.counts, expected, self.periods, by_period)
        self.level, self.drifted = fit_rate_level(readings, dispersion, self.switches.drift.always), 1.0
        if self.level:
            mean, variance = readings.smoothed(self.level)
            self.drifted = np.exp(self.periods.by_step(mean + variance / 2))

    def _fit_driver(self, driver: Driver, base: Floats) -> None:
        history, n = self.history, len(self.active)
        assert history.dates is not None
        x, members = (
            driver._regressor(history.dates, history.step),
            np.isin(range(n), driver._members(history.names)),
        )
        effects = self.effects[driver.name].mean if driver.name in self.effects else np.zeros(n)
        dispersion = self._dispersion(self._near(base * self.known()))
        without, weight = (
            base * self.known() / np.exp(np.outer(x, effects)),
            self.active / np.maximum(dispersion, 1e-9),
        )
        events, seen = self.counts.sum(axis=0), x @ self.counts

        def column(i: int, effect: float) -> tuple[float, Floats]:
            """The log-likelihood of where its events fell, and those expected by period."""
            due = np.bincount(self.periods.of, without[:, i] * np.exp(effect * x))
            return weight[i] * (effect * seen[i] - events[i] * np.log(due.sum())), due * events[i] / due.sum()

        columns: dict[tuple[int, float], tuple[float, Floats]] = {}
        readings = rate_readings(self.counts, without, self.periods, dispersion * self.drifting)

        def log_likelihood(tried: Floats) -> float:
            keys = list(enumerate(tried.tolist()))
            columns.update({key: column(*key) for key in keys if key not in columns})
            log_likelihoods, due = zip(*map(columns.__getitem__, keys), strict=True)
            exposure = np.ascontiguousarray(np.transpose(due) * weight * self.drifting)
            return sum(log_likelihoods) + (
                readings._replace(exposure=exposure).followed(self.level)[0] if self.level else 0.0
            )

        for _ in range(20):
            found = fit_effects(log_likelihood, effects, members, float(x.std()))
            reach = np.abs(found.mean - effects).max() * x.std()
            effects = effects + (found.mean - effects) / max(2 * reach, 1.0)
            if reach < 1e-3:
                break
        self.effects[driver.name] = found._replace(mean=effects)

    def dependence(self, dispersion: Floats, base: Floats, amounts: Floats) -> Dependence | None:
        """`dispersion` is of the active processes, `base` as for `fit`, and `amounts` without their drift."""
        if not self.switches.dependence.kinds:
            return None
        places, (step, process, _) = np.flatnonzero(self.active), self.history.events
        rate, large = self.scaled(base * self.known() * self.drifted)[:, places], np.zeros(self.counts.shape)
        for i in places:
            own = amounts[process == i]
            large[:, i] = np.bincount(step[process == i], own > np.quantile(own, 1 - TOP), len(large))

        def margins(counts: Floats) -> Margins:
            share = counts.sum(axis=0) / rate.sum(axis=0)
            hazard = rate * share * [hazard_per_event(1 + x) for x in share * (dispersion - 1)]
            return Margins(
                counts, rate * share, np.where(self.single[places], np.minimum(hazard, 1), -np.expm1(-hazard))
            )

        every, top = margins(self.counts[:, places]), margins(large[:, places])
        return fit_dependence(every, top, places, len(self.active), self.switches.dependence.always)
