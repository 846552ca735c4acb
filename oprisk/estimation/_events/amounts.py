"""How large the events of one process are, under one severity law that is truncated at the threshold.

The amounts are restated at the long-run level if they drift, and one at or above the cap counts as at least the cap.
Three or more that are all equal give a constant, by default and also where the lognormal, Weibull or gamma law is
named, since it is their limit.

Truncation leaves the exponential and Pareto laws in their families, so those are fitted to the excess, as in peaks
over threshold. The others describe the whole amount, and must leave at least one in a million above the threshold.
On that bound they imitate a Pareto tail.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oprisk import noise
from oprisk._checks import Floats
from oprisk.errors import InputError
from oprisk.estimation._estimates import (
    AT_BOUND,
    ESTIMATED,
    FIXED,
    NOT_IDENTIFIED,
    Estimate,
    Quantity,
    names_in,
)
from oprisk.estimation._one_law.choice import FEWEST_IN_TAIL, Candidate, LawFit, Values, choose
from oprisk.estimation._one_law.observations import Observations
from oprisk.estimation._one_law.solution import Solution
from oprisk.estimation._terms import Terms
from oprisk.model import MAX_AMOUNT, RARE, TYPICAL, AmountLaw, EventLaw
from oprisk.noise import Law

_FEWEST_EQUAL = 3  # amounts, to take them for a fixed sum
_SHRINKING = {"lognormal", "weibull", "gamma"}  # the families whose limit is a constant
_NUDGE = 1e-3  # of a standard error, for a difference; less where that would leave the range of a shape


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
        equal = len(amounts) >= _FEWEST_EQUAL and amounts.min() == amounts.max() < self.caps.min()
        return bool(amounts.max() == terms.threshold or (equal and _SHRINKING & set(terms.laws)))

    @property
    def left_to_the_data(self) -> bool:
        """Whether nothing is said of their law, and there is one to find."""
        default = Terms(threshold=self.terms.threshold, events=True, dispersion=self.terms.dispersion)
        return self.terms == default and len(self.recorded) > 0 and not self.constant

    def without(self, k: int) -> "Losses":
        return replace(self, recorded=np.delete(self.recorded, k), scales=np.delete(self.scales, k))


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
        """The typical and the rare amount, the law's parameters, and whatever else a rule names."""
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

    def _quantiles(self) -> list[Estimate]:
        values, variance = self._amounts(self.law.severity), np.zeros(2)
        status = self.status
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
        errors = [math.inf] * 2 if status == NOT_IDENTIFIED else np.sqrt(variance).tolist()
        return [
            Estimate(Quantity("quantile", level), value, error, status, 0.0)
            for level, value, error in zip((TYPICAL, RARE), values.tolist(), errors, strict=True)
        ]


def _moved(solution: Solution, step: Floats) -> Solution:
    return Solution(solution.likelihood, solution.maximum._replace(x=solution.maximum.x + step))


def event_law(values: Values, threshold: float) -> EventLaw:
    """The likelihood holds theta at minus the threshold for a law that is truncated, and otherwise at 0."""
    theta, _, severity = values
    return EventLaw(severity, excess=bool(threshold) and not theta)


def fit_amounts(losses: Losses) -> AmountFit:
    """One law for one process: the best of those that its terms allow."""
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
    if (found := choose(losses.observations, terms, severity=True)) is None:
        raise InputError(_impossible(len(amounts), terms))
    fit, comparison = found
    return AmountFit(
        event_law(fit.values(), threshold), threshold, comparison[0].log_likelihood, fit, comparison
    )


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


def _impossible(count: int, terms: Terms) -> str:
    assert isinstance(terms.laws, tuple)
    laws = f"the {' or '.join(terms.laws)} law"
    if rules := terms.rules + terms.tail_rules:
        return (
            f"with {laws}, the expert's values for {names_in(rules)} contradict each other or the amounts. Remove one, "
            "or give a range in its place."
        )
    if terms.laws == (noise.Spliced.name,):
        return (
            f"a spliced law needs {FEWEST_IN_TAIL} losses above the splice and below any cap, and the "
            f"{count:,} in all leave fewer. Choose a simpler law for this process."
        )
    return f"{laws} cannot give its {count:,} amounts. Choose another law, or leave the choice to the fit."
