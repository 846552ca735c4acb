"""The events form, which is the default.

The counts and the amounts of a process have separate likelihoods. `EventsForm` fits all such processes together,
since they share the further parts.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk._text import first_few
from oprisk._tracking import advanced, on_record, rewound
from oprisk.errors import InputError
from oprisk.estimation._amounts import AmountPlan, Severities
from oprisk.estimation._arguments import Switches, Terms, split_rules
from oprisk.estimation._cuts import (
    COLLECTION,
    FOLLOWERS,
    STATED,
    TIME,
    TRIGGERS,
    cut_by_followers,
    leaves_link,
)
from oprisk.estimation._drift import latest_era
from oprisk.estimation._estimates import (
    ESTIMATED,
    Estimate,
    Quantity,
)
from oprisk.estimation._external import External
from oprisk.estimation._followers import TierDoubt, tier_response
from oprisk.estimation._network import FurtherOptions, Network, heaped_steps, slow_windows
from oprisk.estimation._process_fit import (
    EventFit,
    RateFit,
    SingleEvents,
    fit_rates,
)
from oprisk.estimation._rates import RateParts
from oprisk.estimation._regression import EventCounts
from oprisk.estimation._rows import Rows
from oprisk.history import LossHistory
from oprisk.model import (
    PERIOD,
    Drift,
    Driver,
    LossRecord,
    Model,
    TierCoupling,
    Tiers,
    day_words,
    drives,
    parent_counts,
    phi,
    running_counts,
    with_tier_rates,
)

_WHY_CUT = {
    STATED: "the study says so",
    COLLECTION: "the study says that smaller losses were not always collected",
    TIME: "the share of small losses changed over time, and must not be taken for a change in the large ones",
    TRIGGERS: "only large losses bring on others",
    FOLLOWERS: "the losses that others bring on are larger or smaller than usual",
}


class EventsForm:
    """Call `observed` for the search, then `settle`, `fit_amounts`, `row` for each process, and `completed`.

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
        self.history, self.terms, self.unit, self.settings = history, terms, unit, terms[0].settings
        self.records = {i: SingleEvents.of(history, i) for i in range(len(terms)) if terms[i].events}
        events, busy = np.array([own.events for own in terms]), np.count_nonzero(history.losses, axis=0)
        single = np.array(
            [i in self.records and self.records[i].at_most_one(own) for i, own in enumerate(terms)]
        )
        ruled = np.array([own.gives_rate for own in terms])
        active = events & (busy > 0)
        drifting = active & ~ruled & ~(single & (busy > self.settings.crowded_share * history.steps))
        rows = Rows.of(
            history, terms, single, external.names if external else (), "rate" in switches.drift.kinds
        )
        self.parts = RateParts(rows, switches, self.settings, active, drifting, single, drivers)
        self.base, self.caps, self.external = np.ones(history.losses.shape), caps, external
        self.rates: dict[int, RateFit] = {}
        self.heaped = heaped_steps(history, self.settings) & events.all()
        self.dated = history._keeping(~self.heaped[history.events.step]) if self.heaped.any() else history
        self.large_source: set[tuple[int, int]] = set()
        self.by_size: dict[tuple[int, int], TierCoupling] = {}  # the couplings whose followers differ in size
        self.large_errors: dict[tuple[int, int], float] = {}  # of their J for the large tier
        self.unheld: list[tuple[int, int]] = []  # those whose followers differ by more than tiers hold
        self._refit()

    @property
    def rows(self) -> Rows:
        return self.parts.rows

    def _refit(self) -> None:
        if self.parts.active.any():
            self.parts.fit(self.base)
        self.multipliers = self.parts.all_multipliers() if self.records else self.base

    @property
    def modelled(self) -> list[tuple[str, ...]]:
        """Return for each process the patterns of the calendar and the drift that its rate can have."""
        parts, switches = self.parts, self.parts.switches
        modelled = []
        for active, drifting in zip(parts.active, parts.drifting, strict=True):
            calendar = switches.calendar.kinds if active else ()
            drift = switches.drift.kinds if drifting and parts.long_enough else ()
            modelled.append(calendar + drift)
        return modelled

    def observed(self, i: int, start: int, size: float) -> EventCounts:
        """Return the counts of a process's losses from this size up, without those whose dates are heaped."""
        multipliers = self.multipliers[:, i]
        if size and i in self.rows.cuts:
            multipliers = (self.parts.known_by_row() * self.parts.drifted)[:, i]
        record = SingleEvents.of(self.dated, i, size) if size or self.heaped.any() else self.records[i]
        return record.observed(
            self.terms[i], start, (multipliers * ~self.heaped)[start:], bool(self.parts.single[i])
        )

    def further_options(self, slow: bool) -> tuple[FurtherOptions, dict[int, list[float]]]:
        """Return what else the search may try, and by process the sizes from which its large losses are searched."""
        rows, processes = self.rows, range(len(self.terms))
        all_events = len(self.records) == len(processes)
        windows = slow_windows(self.history, self.settings) if slow and all_events else []
        sizes = [rows.trigger_sizes(i) if all_events else [] for i in processes]
        large = {
            i: own[-3:-2] or own[:1] for i in self.records if (own := sizes[i]) and i not in rows.immaterial
        }
        large = {i: own for i, own in large.items() if len(rows.amounts(i)) >= self.settings.busy_target}
        return FurtherOptions(windows, sizes, list(map(rows.can_move, processes))), large

    def _sources(self, i: int) -> Floats:
        """Return the losses that can act on process i: of some sources, only the large ones."""
        large = [j for target, j in self.large_source if target == i]
        if not large:
            return self.history.losses
        losses = self.history.losses.copy()
        losses[:, large] = self.rows.by_tier.losses[:, large]
        return losses

    def _pushes(self, i: int, windows: Ints) -> Floats:
        """Return the count C of each of a process's parents, as (steps, parents). The history starts quiet."""
        losses = np.vstack([np.zeros((windows.max(), len(windows))), self._sources(i)])
        return parent_counts(running_counts(losses), windows, int(windows.max())).astype(np.float64)

    def _cut_for(self, network: Network) -> None:
        """Cut the sources of which only large losses act, and the targets whose followers differ in size."""
        rows, (step, process, amount) = self.rows, self.history.events
        for j, size in network.triggers.items():
            rows = rows.with_cut(j, size, TRIGGERS)
        self._take(rows)
        self.large_source, settled = network.large_source, ~self.heaped[step]
        for i in (i for i in self.records if self.settings.tiers and network.t_star[i].any()):
            own, parents = (process == i) & settled, np.flatnonzero(network.t_star[i]).tolist()
            C, exposure = self._pushes(i, network.t_star[i]), self.multipliers[:, i] * ~self.heaped
            amounts, pushes = amount[own], C[step[own]].T
            # A coupling that lowers the rate has no followers.
            raises = pushes.sum(axis=1) * exposure.sum() > len(amounts) * (exposure @ C)
            cuts = [
                cut_by_followers(amounts, push, self.settings) if up else None
                for up, push in zip(raises, pushes, strict=True)
            ]
            if any(cuts) and rows.can_move(i) and i not in network.triggers:
                rows = rows.with_cut(i, max(filter(None, cuts)), FOLLOWERS)
            large = amounts >= (rows.cuts[i].amount if i in rows.cuts else 0.0)
            for j, cut, push in zip(parents, cuts, pushes, strict=True):
                if cut and i in rows.cuts:
                    self.by_size[i, j] = TierCoupling()
                if cut and leaves_link(amounts, push, large, self.settings):
                    self.unheld.append((i, j))
        self._take(rows)

    def _take(self, rows: Rows) -> None:
        """Go on with other cuts. What was fitted by row is fitted anew."""
        if rows.cuts != self.rows.cuts:
            fitted = self.parts
            self.parts = replace(fitted, rows=rows, level=None, drifted=1.0, breaks=[], doubt=0.0)
            if fitted.breaks:
                self.parts.fit(self.base)

    def settle(self, network: Network, advance: Callable[[float], None]) -> None:
        """Couplings and drift take turns. The couplings start without it, or it would keep their bursts.

        `advance` is told each further share of the work.
        """
        share = 1 / (self.settings.coupling_passes + 1)
        t_star, before = network.t_star, self.parts
        coupled = [i for i in self.records if t_star[i].any()]
        self._cut_for(network)
        if coupled and (
            before.level or before.patterns or before.effects or self.rows.tiers or before.breaks
        ):
            self.multipliers = self.parts.known_multipliers()
            for _ in range(self.settings.coupling_passes):
                self._fit_rates(t_star, coupled)
                self._refit()
                advance(share)
        else:
            advance(1 - share)
        self._fit_rates(t_star, list(self.records))
        if "rate" in self.parts.switches.drift.kinds:
            self._find_eras()
        advance(share)

    def _fit_rates(self, t_star: Ints, which: list[int]) -> None:
        history = self.history
        for i in which:
            sources = self._sources(i)
            self.rates[i] = fitted = fit_rates(
                history,
                i,
                sources,
                self.records[i],
                t_star[i],
                self.terms[i],
                self.unit,
                self.multipliers[:, i],
            )
            if fitted.sources:
                J, past = np.zeros((1, len(t_star))), np.zeros((t_star[i].max(), len(t_star)))
                J[0, list(fitted.sources)] = fitted.values[1]
                h = drives(np.array([fitted.values[0]]), J, t_star[[i]], np.vstack([past, sources]))[0]
                self.base[:, i] = phi(h * fitted.values[2].lam)
                self._fit_tiers(i, t_star[i])

    def _fit_tiers(self, i: int, windows: Ints) -> None:
        """Fit each tier's weight in the couplings of process i whose followers differ in size."""
        parts, fitted, (theta, J, law) = self.parts, self.rates[i], self.rates[i].values
        free = np.array([(i, j) in self.by_size for j in fitted.sources]) & fitted.estimated & (J > 0)
        if not free.any():
            return
        C, multipliers = self._pushes(i, windows), parts.known_by_row() * parts.drifted
        parts.pushed, responses = parts.pushed * np.ones(multipliers.shape), []
        for row in np.flatnonzero(self.rows.owners == i):
            counts = parts.row_counts[:, row]
            responses.append(
                tier_response(counts, multipliers[:, row], C, theta * law.lam, J * law.lam, free)
            )
            parts.pushed[:, row] = responses[-1].rate / np.maximum(self.base[:, i], 1e-300)
        large, small = responses
        for k in np.flatnonzero(free):
            pair, whole = (i, fitted.sources[k]), J[k] * law.lam
            self.by_size[pair] = TierCoupling(
                False, float(small.pushes[k] / whole), float(large.pushes[k] / whole)
            )
            self.large_errors[pair] = float(large.errors[k] / law.lam)

    @cached_property
    def tiers(self) -> Tiers:
        """The cuts with their shares, and the couplings that depend on size."""
        parts = self.parts
        if not self.rows.tiers:
            return Tiers()
        shares = parts.shares(parts.by_row(self.base) * parts.known_by_row() * parts.drifted)
        cuts = tuple(
            cut._replace(share=float(np.clip(shares[cut.process], 1e-9, 1.0))) for cut in self.rows.tiers.cuts
        )
        pairs = sorted({*self.large_source, *self.large_errors})
        couplings = {
            pair: self.by_size.get(pair, TierCoupling())._replace(large_source=pair in self.large_source)
            for pair in pairs
        }
        return Tiers(cuts, couplings)

    @property
    def doubt(self) -> TierDoubt:
        """Return what the estimates by process leave out of the uncertainty."""
        counts, owners = self.parts.row_counts.sum(axis=0), self.rows.owners
        whole = np.bincount(owners, counts)[owners]
        of_shares = (1 / np.maximum(counts, 1) - 1 / np.maximum(whole, 1)) * ~self.rows.small
        of_breaks = self.parts.doubt * np.ones(len(owners))
        return TierDoubt(np.sqrt(of_shares), np.sqrt(of_breaks), dict(self.large_errors))

    def _find_eras(self) -> None:
        """Look for a break in each dispersion that was estimated."""
        parts = self.parts
        rate = parts.scale_to_record(self.base * self.multipliers)
        for i, fitted in self.rates.items():
            free = fitted.counts and fitted.counts.likelihood.free and self.terms[i].dispersion is None
            if free and (era := latest_era(parts.counts[:, i], rate[:, i], parts.periods, self.settings)):
                self.rates[i] = replace(fitted, era=era)
                parts.eras[i] = era.since
        if parts.eras and parts.level:
            parts.fit_level(self.base)

    def fit_amounts(self, advance: Callable[[float], None]) -> None:
        terms, drift = {i: split_rules(self.terms[i])[1] for i in self.records}, self.parts.switches.drift
        plan = AmountPlan(
            terms,
            self.caps,
            self.unit,
            drift,
            self.external,
            self.settings,
            self.rows,
            self.tiers,
            not self.heaped.any(),
        )
        self.severities = Severities.of(self.history, plan, advance=lambda: advance(1 / len(self.terms)))

    def row(self, i: int) -> EventFit:
        rates, amounts, losses = self.rates[i], self.severities.fit(i), self.severities.losses[i]
        # The law is of amounts without their drift, so the density of a recorded one is divided by its scale.
        log_scales = float(np.log(losses.scales[losses.amounts < losses.caps]).sum())
        log_likelihood = rates.counts_log_likelihood + amounts.log_likelihood - log_scales
        return EventFit(**vars(rates), amounts=amounts, log_likelihood=log_likelihood)

    def effects_on(self, i: int) -> list[Estimate]:
        """Return the estimated effect of each driver on process i."""
        return [
            Estimate(Quantity(f"effect of {name}"), float(mean[i]), math.sqrt(covariance[i, i]), ESTIMATED)
            for name, (mean, covariance, _) in self.parts.effects.items()
            if covariance[i, i] > 0
        ]

    def remarks(self) -> Iterator[tuple[str, str]]:
        """Yield a title and a text for whatever was allowed for and does not show in the model."""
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
        for reason, words in _WHY_CUT.items():
            if names := [
                f'"{history.names[i]}"' for i, cut in sorted(self.rows.cuts.items()) if reason in cut.reasons
            ]:
                yield f"Why {first_few(names)} {'is' if len(names) == 1 else 'are'} cut", words
        if names := [f'"{history.names[i]}"' for i in sorted(self.rows.immaterial)]:
            yield (
                "Fitted apart",
                f"no loss of {first_few(names)} is among the largest, so it moves no other's tail or level",
            )
        if self.records and history.on_record is not None:
            counts, booked = (
                self.parts.row_counts,
                on_record(self.rows.by_tier, LossRecord((), self.rows.record.booked)),
            )
            complete = counts.sum(axis=0) / booked.sum(axis=0)
            recent, month = (slice(-max(1, history.steps_per_year * k // 12), None) for k in (24, 1))
            missing = counts[recent].sum(axis=0) @ (1 / booked[recent].mean(axis=0) - 1)
            last = booked[month].mean(axis=0) @ complete / max(complete.sum(), 1e-300)
            yield (
                "Late recording",
                f"about {last:.0%} of the last month's events are on record yet, and some {missing:,.0f} in all are "
                "still to come. The rates allow for them",
            )

    def completed(self, model: Model) -> Model:
        """Return the model with its further parts, as it stands at the end of the history."""
        if not self.records:
            return model
        history, parts, (_, process, amount) = self.history, self.parts, self.history.events
        excess = (amount - history.threshold[process]) / self.severities.scales
        dispersions = np.array([self.rates[i].count_law.dispersion for i in self.records if parts.active[i]])
        dependence = (
            parts.dependence(dispersions, self.base, excess, ~self.heaped) if parts.active.any() else None
        )
        drift = Drift(PERIOD[history.step], parts.level, self.severities.level)
        try:
            drift.check(history.step, self.rows.by_tier.names)
        except InputError:
            raise InputError(
                "The fitted drift is wider than a model can hold. Fit recent years (--start), switch it off "
                "(--drift off), or give lower settings of least_volatility and shortest_memory."
            ) from None
        model = model.replace(
            calendar=parts.calendar,
            drift=drift if drift.levels else None,
            drivers=parts.fitted_drivers,
            dependence=dependence,
            tiers=self.tiers or None,
            record=parts.record or None,
        )
        model = advanced(rewound(model, history), history)
        return with_tier_rates(model, np.where(np.isin(self.rows.owners, self.rows.ended), 0.0, 1.0))
