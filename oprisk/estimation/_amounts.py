"""How large events are. Processes with the default law are fitted together by `_pooling`, and the others alone.

The amounts are restated at the long-run level if they drift, and one at or above the cap counts as at least the cap.
Several that are all equal give a constant, by default and also where the lognormal, Weibull or gamma law is named,
since it is their limit.

A named law is truncated at the threshold. That leaves the exponential and Pareto laws in their families, so those are
fitted to the excess, as in peaks over threshold. The others describe the whole amount, and must leave a least share
above the threshold. On that bound they imitate a Pareto tail.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, noise
from oprisk._checks import Floats
from oprisk._tracking import LogAmounts, Periods
from oprisk.errors import InputError
from oprisk.estimation._arguments import Switch, Terms
from oprisk.estimation._drift import fit_amount_level
from oprisk.estimation._estimates import AT_BOUND, ESTIMATED, FIXED, NOT_IDENTIFIED, Estimate, Quantity
from oprisk.estimation._external import External
from oprisk.estimation._families import LAW_NAMES
from oprisk.estimation._likelihood import Observations
from oprisk.estimation._one_law import Candidate, LawFit, Solution, Values, candidate, choose
from oprisk.estimation._pooling import PooledTails, Recorded, can_pool, excesses
from oprisk.estimation._settings import FitSettings
from oprisk.estimation._tails import TAIL_FAMILIES
from oprisk.history import LossHistory
from oprisk.model import MAX_AMOUNT, PERIOD, RARE, TYPICAL, AmountLaw, EventLaw, Level
from oprisk.noise import Averaged, Law
from oprisk.noise._averaged import DEPTHS

_SHRINKING = {"lognormal", "weibull", "gamma"}  # the families whose limit is a constant
_NUDGE = 1e-3  # of a standard error, for a difference; less where that would leave the range of a shape
_AT_ONCE = 256  # draws in memory


@dataclass(frozen=True, eq=False)
class Losses:
    """The amounts of one process.

    `scales` is what drift multiplied each one's excess by. The law is of the `amounts`, which are without that.
    `unit` is a typical amount of the whole history, for a process that has none.
    """

    recorded: Floats
    scales: Floats
    terms: Terms
    cap: float
    unit: float

    def _restated(self, x: Floats) -> Floats:
        floor = self.terms.threshold
        return floor + (x - floor) / self.scales if (self.scales != 1).any() else x

    @cached_property
    def amounts(self) -> Floats:
        return self._restated(self.recorded)

    @cached_property
    def caps(self) -> Floats:
        return self._restated(np.full(len(self.recorded), self.cap))

    @property
    def observations(self) -> Observations:
        return Observations.of_events(self.amounts, self.terms.threshold, self.caps)

    @property
    def constant(self) -> bool:
        amounts, terms = self.amounts, self.terms
        if terms.rules or terms.tail_rules or isinstance(terms.laws, Law) or not len(amounts):
            return False
        enough = len(amounts) >= terms.settings.fewest_for_constant
        equal = enough and amounts.min() == amounts.max() < self.caps.min()
        return bool(amounts.max() == terms.threshold or (equal and _SHRINKING & set(terms.laws)))

    @property
    def left_to_the_data(self) -> bool:
        """Return whether nothing is said of their law, and there is one to find."""
        default = replace(self.terms, laws=LAW_NAMES, rules=(), tail_rules=())
        return self.terms == default and len(self.recorded) > 0 and not self.constant


@dataclass(frozen=True, eq=False)
class AmountFit:
    """`fitted` is None for a law that was given, or that is constant. The counts of `law` mean nothing."""

    law: EventLaw
    threshold: float
    log_likelihood: float
    fitted: LawFit | None = None
    comparison: tuple[Candidate, ...] = ()
    status: str = FIXED  # of the amounts, where nothing was fitted

    @property
    def parameter_count(self) -> int:
        return self.fitted.parameter_count if self.fitted else int(self.status == ESTIMATED)

    def severity(self, rng: np.random.Generator | None = None) -> Law:
        return self.fitted.values(rng)[2] if self.fitted and rng else self.law.severity

    def estimates(self) -> list[Estimate]:
        """Return the typical and the rare amount, the law's parameters, and whatever else a rule names."""
        found = {e.quantity: e for e in self.fitted.estimates()} if self.fitted else {}
        # The share above the threshold has a floor. On it, the law imitates a Pareto tail.
        floor = found.pop(Quantity("p"), None)
        on_floor = floor is not None and floor.status == AT_BOUND
        renamed = {"lam": "severity lam"} | ({"scale": "excess scale"} if self.law.excess else {})
        named = [
            e._replace(
                quantity=e.quantity._replace(name=renamed.get(e.quantity.name, e.quantity.name)),
                status=AT_BOUND if on_floor and e.status == ESTIMATED else e.status,
            )
            for e in found.values()
        ]
        return [e for e in self._quantiles() if e.quantity not in found] + named

    def _amounts(self, severity: Law) -> Floats:
        amounts = AmountLaw(replace(self.law, severity=severity), self.threshold)
        return amounts.at_depth(-np.log1p([-TYPICAL, -RARE]))

    def _errors(self, values: Floats) -> tuple[list[float], str]:
        """Return the standard errors of the typical and the rare amount, and their status."""
        variance, status = np.zeros(2), self.status
        if fitted := self.fitted:
            parts = {"body": fitted.body} | ({"tail": fitted.tail} if fitted.tail else {})
            for name, part in parts.items():
                for direction in part.maximum.spread.T:
                    nudge = _NUDGE / max(1.0, np.abs(direction).max())
                    moved = replace(fitted, **{name: _moved(part, nudge * direction)})  # type: ignore[arg-type]
                    variance += ((self._amounts(moved.values()[2]) - values) / nudge) ** 2
            if any(part.maximum.flat.size for part in parts.values()):
                status = NOT_IDENTIFIED
            else:
                status = ESTIMATED if variance.any() else FIXED
        return [math.inf] * 2 if status == NOT_IDENTIFIED else np.sqrt(variance).tolist(), status

    def _quantiles(self) -> list[Estimate]:
        values = self._amounts(self.law.severity)
        errors, status = self._errors(values)
        return [
            Estimate(Quantity("quantile", level), value, error, status, 0.0)
            for level, value, error in zip((TYPICAL, RARE), values.tolist(), errors, strict=True)
        ]


def _moved(solution: Solution, step: Floats) -> Solution:
    return Solution(solution.likelihood, solution.maximum._replace(x=solution.maximum.x + step))


def event_law(values: Values, threshold: float) -> EventLaw:
    """Return the law of the amounts. theta is minus the threshold if that law is truncated, and otherwise 0."""
    theta, _, severity = values
    return EventLaw(severity, excess=bool(threshold) and not theta)


def fit_amounts(losses: Losses) -> AmountFit:
    """Fit the best law that the terms of one process allow."""
    amounts, terms = losses.amounts, losses.terms
    threshold, ruled = terms.threshold, bool(terms.rules or terms.tail_rules)
    if isinstance(terms.laws, Law):
        return _given(amounts, terms.laws, terms, losses.caps)
    if not len(amounts) and not ruled:
        return AmountFit(
            EventLaw(noise.Exponential(1 / losses.unit), excess=True), threshold, 0.0, status=NOT_IDENTIFIED
        )
    if losses.constant:
        return AmountFit(EventLaw(noise.Constant(float(amounts[0]))), threshold, 0.0, status=ESTIMATED)
    fit, comparison = choose(losses.observations, terms, severity=True)
    law = event_law(fit.values(), threshold)
    return AmountFit(law, threshold, comparison[0].log_likelihood, fit, comparison)


def _given(amounts: Floats, law: Law, terms: Terms, cap: Floats) -> AmountFit:
    if terms.rules:
        raise InputError(
            f"the severity {law} is given in full, which leaves nothing to meet the expert's "
            f"{terms.rules[0].quantity.name}. Name only its family, or remove that."
        )
    recorded = AmountLaw(EventLaw(law), terms.threshold)
    recorded.check(MAX_AMOUNT)
    each = np.where(amounts < cap, law.logpdf(amounts), law.logsf(np.nextafter(cap, 0))) + recorded.cut
    impossible = amounts[np.isneginf(each)]
    if len(impossible):
        raise InputError(
            f"the severity {law} cannot give the loss of {impossible[0]:g}. Give a law that can, or a family."
        )
    return AmountFit(recorded.events, terms.threshold, float(each.sum()))


class TailEvidence(NamedTuple):
    """What the averaged tail of one process rests on, as `Fit.tails` gives it.

    Attributes
    ----------
    events : int
        The number of its own amounts.
    external : int
        The number of external losses that it took in.
    borrowed : float
        The share of its far tail that comes from the other processes. It is 1 with one or two amounts, and high with
        few, or in a process that looks like the others. It is low in one that clearly differs, or that has most of the
        events. Where a process has many larger amounts of its own, its law borrows next to nothing.
    families : dict of str to float
        The weights of the "lognormal", "weibull" and "pareto" tails, which add up to 1.
    """

    events: int
    external: int
    borrowed: float
    families: dict[str, float]


def tail_table(tails: Mapping[str, TailEvidence]) -> tuple[list[str], list[list[Any]]]:
    """Return the titles of the columns after the process and its events, and a whole row for each process."""
    any_external = any(tail.external for tail in tails.values())
    rows: list[list[Any]] = []
    for name, tail in tails.items():
        counts = [tail.events, tail.external] if any_external else [tail.events]
        rows.append([name, *counts, *(f"{x:.0%}" for x in (tail.borrowed, *tail.families.values()))])
    titles = ["borrowed", *(family.name for family in TAIL_FAMILIES)]
    return ["external", *titles] if any_external else titles, rows


@dataclass(frozen=True, eq=False)
class AveragedFit(AmountFit):
    """`errors` are those of the log amount, at each of `DEPTHS`."""

    errors: Floats = field(kw_only=True)

    @property
    def parameter_count(self) -> int:
        return self.comparison[0].parameter_count

    def _errors(self, values: Floats) -> tuple[list[float], str]:
        return (values * np.interp(-np.log1p([-TYPICAL, -RARE]), DEPTHS, self.errors)).tolist(), ESTIMATED


def _recorded(losses: Losses) -> Recorded:
    data = losses.observations
    return Recorded.of(data.amount, ~data.censored, losses.terms.threshold, losses.terms.settings)


class AmountPlan(NamedTuple):
    """What the fit of the amounts needs beside a history. The `terms` are of the processes in the events form."""

    terms: Mapping[int, Terms]
    caps: Floats
    unit: float
    drift: Switch
    external: External | None
    settings: FitSettings

    def level(self, history: LossHistory) -> tuple[Level | None, Floats]:
        """Return the level of the amounts, if they drift, and what it multiplied each event's excess by."""
        free, found = np.zeros(len(history.names), dtype=bool), None
        for i, own in self.terms.items():
            stated = isinstance(own.laws, Law) or own.rules or own.tail_rules
            free[i] = not stated and history.losses[:, i].any()
        if "amounts" in self.drift.kinds and self.terms:
            periods = Periods.cut(history.steps, PERIOD[history.step])
            amounts = LogAmounts.of(history, history.threshold, self.caps, periods)
            found = fit_amount_level(amounts, free, self.drift.always, self.settings)
        return found or (None, np.ones(len(history.events.amount)))


@dataclass(frozen=True, eq=False)
class Severities:
    """The fit of all the amounts. `losses` are by the number of the process, and the `members` share the `pool`."""

    plan: AmountPlan
    level: Level | None
    scales: Floats
    losses: Mapping[int, Losses]
    members: tuple[int, ...]
    pool: PooledTails | None
    names: Sequence[str]

    @classmethod
    def of(cls, history: LossHistory, plan: AmountPlan, like: Self | None = None) -> Self:
        """Fit the level and then the tails. A tail is kept from the fit that it is `like`, if its amounts are too."""
        (level, scales), (_, process, amount), names = plan.level(history), history.events, history.names
        losses = {
            i: Losses(amount[process == i], scales[process == i], own, plan.caps[i], plan.unit)
            for i, own in plan.terms.items()
        }
        known, kept = like.pool if like else None, {}
        if like and known:
            same = like.unchanged_in(losses)
            kept = {i: one for i, one in zip(like.members, known.recorded, strict=True) if i in same}
        recorded = {i: kept.get(i) or _recorded(own) for i, own in losses.items() if own.left_to_the_data}
        members = tuple(recorded) if can_pool(list(recorded.values())) else ()
        outside = plan.external and plan.external.samples(names, [names[i] for i in members], plan.settings)
        pool = PooledTails.of(list(recorded.values()), outside or (), known) if members else None
        return cls(plan, level, scales, losses, members, pool, names)

    def _averaged(self, members: Sequence[int], amounts: Floats) -> dict[int, Averaged]:
        """Return the law of each member, from its row of quantiles."""
        for i, own in zip(members, amounts, strict=True):
            if not np.isfinite(own).all():
                raise InputError(
                    f'Process "{self.names[i]}": the default law could not be fitted to its '
                    f"{len(self.losses[i].recorded):,} amounts. Name a law for it (--severity), such as lognormal."
                )
        return dict(zip(members, map(Averaged, amounts), strict=True))

    def _laws(self, members: Sequence[int], pool: PooledTails) -> dict[int, EventLaw]:
        laws = self._averaged(members, excesses(pool.curves, pool.recorded))
        return {i: EventLaw(law, excess=True) for i, law in laws.items()}

    @cached_property
    def laws(self) -> dict[int, EventLaw]:
        """Return the laws of the members. As in an `AmountFit`, their counts mean nothing."""
        return self._laws(self.members, self.pool) if self.pool else {}

    def fit(self, i: int) -> AmountFit:
        if not self.pool or i not in self.members:
            with _checks.within(f'Process "{self.names[i]}"'):
                return fit_amounts(self.losses[i])
        k, law, pool = self.members.index(i), self.laws[i], self.pool
        terms, own = self.losses[i].terms, pool.informed[k]
        free, data = own.parameter_count if own else 1, self.losses[i].observations
        entry = candidate((0.0, np.zeros(0), law.severity), free, data, terms)._replace(chosen=True)
        errors = np.sqrt(pool.blend.variances[k])
        return AveragedFit(law, terms.threshold, entry.log_likelihood, comparison=(entry,), errors=errors)

    @property
    def tails(self) -> dict[int, TailEvidence]:
        if not (pool := self.pool):
            return {}
        return {
            i: TailEvidence(
                len(one.excess),
                own.sample.outsiders if own else 0,
                float(borrowed),
                {family.name: float(share) for family, share in zip(TAIL_FAMILIES, shares, strict=True)},
            )
            for i, one, own, borrowed, shares in zip(
                self.members, pool.recorded, pool.informed, pool.blend.borrowed, pool.shares, strict=True
            )
        }

    @property
    def external_together(self) -> int:
        """Count the external losses that inform only the tail of all events together."""
        return self.pool.together.sample.outsiders if self.pool and self.pool.together else 0

    def draws(self, count: int, seed: int) -> Iterator[dict[int, Averaged]]:
        """Yield drawn laws of the members. Draw k depends only on the seed and k."""
        if not self.pool:
            yield from itertools.repeat({}, count)
            return
        for first in range(0, count, _AT_ONCE):
            curves = self.pool.draws(min(count - first, _AT_ONCE), [seed, first])
            rarer = np.random.default_rng([seed, first, 4]).standard_normal(len(curves))
            for amounts in excesses(curves, self.pool.recorded, rarer):
                yield self._averaged(self.members, amounts)

    def under_each_family(self) -> Iterator[tuple[str, dict[int, EventLaw]]]:
        if self.pool:
            for k, family in enumerate(TAIL_FAMILIES):
                if family(self.pool.settings).prior:
                    yield family.name, self._laws(self.members, self.pool.under(k))

    def without_external(self) -> dict[int, EventLaw] | None:
        if not self.pool or not any(self.pool.outside):
            return None
        return self._laws(self.members, PooledTails.of(self.pool.recorded, (), self.pool))

    def unchanged_in(self, losses: Mapping[int, Losses]) -> set[int]:
        """Return the processes whose amounts, without their drift, are the same in these `losses`."""
        return {i for i, own in self.losses.items() if np.array_equal(own.amounts, losses[i].amounts)}

    def laws_unlike(self, other: Self) -> dict[int, EventLaw]:
        """Return the laws of the members, and of each further process whose amounts are not the `other` fit's."""
        kept = other.unchanged_in(self.losses).difference(other.members)
        return self.laws | {i: self.fit(i).law for i in self.losses.keys() - self.members - kept}
