"""The fit of all the processes of the events form, whose further parts they share."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk._text import first_few
from oprisk._tracking import LogAmounts, advanced, rewound
from oprisk.estimation._estimates import ESTIMATED, Estimate, Quantity
from oprisk.estimation._events.amounts import Losses
from oprisk.estimation._events.process import EventFit, RateFit, SingleEvents, fit_events, fit_rates
from oprisk.estimation._events.severities import Severities
from oprisk.estimation._external import External
from oprisk.estimation._network.regression import EventCounts
from oprisk.estimation._parts.clustering import latest_era
from oprisk.estimation._parts.drift import fit_amount_level
from oprisk.estimation._parts.drivers import placed
from oprisk.estimation._parts.rates import RateParts
from oprisk.estimation._parts.switches import Switches
from oprisk.estimation._terms import Terms, split_rules
from oprisk.history import LossHistory
from oprisk.model import PERIOD, Drift, Driver, Level, Model, day_words, drives, phi
from oprisk.noise import Law

_CROWDED = 0.5  # the share of steps with an event, above which a process with at most one cannot drift


class EventsForm:
    """Call `observed` for the search, then `settle` with its windows, `row` for each process, and `completed`.

    What an expert says of a rate, or of amounts, is of today. So that process does not drift in it. Nor do
    amounts whose law is given whole.
    """

    def __init__(
        self,
        history: LossHistory,
        terms: Sequence[Terms],
        caps: Floats,
        unit: float,
        switches: Switches,
        drivers: Sequence[Driver],
        external: External | None,
    ) -> None:
        self.external = external
        self.history, self.terms, self.caps, self.unit = history, terms, caps, unit
        self.records = {i: SingleEvents.of(history, i) for i in range(len(terms)) if terms[i].events}
        events, busy = np.array([own.events for own in terms]), np.count_nonzero(history.losses, axis=0)
        single = np.array(
            [i in self.records and self.records[i].at_most_one(own) for i, own in enumerate(terms)]
        )
        ruled = np.array([own.gives_rate for own in terms])
        active = events & (busy > 0)
        drifting = active & ~ruled & ~(single & (busy > _CROWDED * history.steps))
        self.parts = RateParts(
            history, switches, active, drifting, single, [placed(own, history, events) for own in drivers]
        )
        self.base = np.ones(history.losses.shape)
        self.rates: dict[int, RateFit] = {}
        self.amount_level: Level | None = None
        self.scales = np.ones(len(history.events.amount))
        self._refit()

    def _refit(self) -> None:
        if self.parts.active.any():
            self.parts.fit(self.base)
        self.multipliers = self.parts.known() * self.parts.drifted if self.records else self.base

    @property
    def modelled(self) -> list[tuple[str, ...]]:
        """For each process, the patterns of the calendar and the drift that its rate can have."""
        parts, switches = self.parts, self.parts.switches
        modelled = []
        for active, drifting in zip(parts.active, parts.drifting, strict=True):
            calendar = switches.calendar.kinds if active else ()
            drift = switches.drift.kinds if drifting and parts.long_enough else ()
            modelled.append(calendar + drift)
        return modelled

    def observed(self, i: int, start: int) -> EventCounts:
        return self.records[i].observed(self.terms[i], start, self.multipliers[start:, i])

    def settle(self, t_star: Ints) -> None:
        """Couplings and drift take turns. The couplings start without it, or it would keep their bursts."""
        coupled = [i for i in self.records if t_star[i].any()]
        if coupled and (self.parts.level or self.parts.patterns or self.parts.effects):
            self.multipliers = self.parts.known()
            for _ in range(2):
                self._fit_rates(t_star, coupled)
                self._refit()
        self._fit_rates(t_star, list(self.records))
        if "rate" in self.parts.switches.drift.kinds:
            self._find_eras()
        if "amounts" in self.parts.switches.drift.kinds:
            free = [
                not isinstance(own.laws, Law) and not split_rules(own)[1].rules and not own.tail_rules
                for own in self.terms
            ]
            amounts = LogAmounts.of(self.history, self.history.threshold, self.caps, self.parts.periods)
            if found := fit_amount_level(amounts, self.parts.active & free, self.parts.switches.drift.always):
                self.amount_level, self.scales = found

    def _fit_rates(self, t_star: Ints, which: list[int]) -> None:
        history = self.history
        for i in which:
            self.rates[i] = fitted = fit_rates(
                history, i, self.records[i], t_star[i], self.terms[i], self.unit, self.multipliers[:, i]
            )
            if fitted.sources:
                J, past = np.zeros((1, len(t_star))), np.zeros((t_star[i].max(), len(t_star)))
                J[0, list(fitted.sources)] = fitted.values[1]
                h = drives(np.array([fitted.values[0]]), J, t_star[[i]], np.vstack([past, history.losses]))[0]
                self.base[:, i] = phi(h * fitted.values[2].lam)

    def _find_eras(self) -> None:
        """Of the processes whose dispersion was estimated."""
        parts = self.parts
        rate = parts.scaled(self.base * self.multipliers)
        for i, fitted in self.rates.items():
            free = fitted.counts and fitted.counts.likelihood.free and self.terms[i].dispersion is None
            if free and (era := latest_era(parts.counts[:, i], rate[:, i], parts.periods)):
                self.rates[i] = replace(fitted, era=era)
                parts.eras[i] = era.since
        if parts.eras and parts.level:
            parts.fit_level(self.base)

    @cached_property
    def severities(self) -> Severities:
        process = self.history.events.process
        losses = {
            i: Losses(
                own.amounts, self.scales[process == i], split_rules(self.terms[i])[1], self.caps[i], self.unit
            )
            for i, own in self.records.items()
        }
        return Severities.of(losses, self.history.names, self.external)

    def row(self, i: int) -> EventFit:
        return fit_events(i, self.rates[i], self.severities)

    def effects_on(self, i: int) -> list[Estimate]:
        """Of the drivers."""
        return [
            Estimate(
                Quantity(f"effect of {name}"),
                float(effects.mean[i]),
                math.sqrt(effects.covariance[i, i]),
                ESTIMATED,
            )
            for name, effects in self.parts.effects.items()
            if effects.covariance[i, i] > 0
        ]

    def remarks(self) -> Iterator[tuple[str, str]]:
        """A title and a text, for what was allowed for and does not show in the model."""
        history = self.history
        eras = [
            f'"{history.names[i]}" {era.dispersion:.1f} since '
            + (f"step {era.since:,}" if history.dates is None else day_words(history.dates[era.since]))
            + f" ({own.count_law.dispersion:.1f} in the whole history)"
            for i, own in self.rates.items()
            if (era := own.era)
        ]
        if eras:
            yield "Clustering", f"it has changed, and the model has the latest dispersion: {first_few(eras)}"
        if self.records and history.on_record is not None:
            recent = slice(-2 * history.steps_per_year, None)
            missing = self.parts.counts[recent].sum() * (1 / history.on_record[recent].mean() - 1)
            last = history.on_record[-max(1, history.steps_per_year // 12) :].mean()
            yield (
                "Late recording",
                f"about {last:.0%} of the last month's events are on record yet, and some {missing:,.0f} in all are "
                "still to come. The rates allow for them",
            )

    def completed(self, model: Model) -> Model:
        """With the parts, and at the end of the history."""
        if not self.records:
            return model
        history, parts, (_, process, amount) = self.history, self.parts, self.history.events
        excess = (amount - history.threshold[process]) / self.scales
        dispersions = np.array(
            [self.rates[i].count_law.dispersion for i in np.flatnonzero(parts.active).tolist()]
        )
        dependence = parts.dependence(dispersions, self.base, excess) if parts.active.any() else None
        drift = Drift(PERIOD[history.step], parts.level, self.amount_level)
        model = model.replace(
            calendar=parts.calendar,
            drift=drift if drift.levels else None,
            drivers=parts.fitted_drivers,
            dependence=dependence,
        )
        return advanced(rewound(model, history), history)
