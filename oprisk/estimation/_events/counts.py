"""How often the events of one process occur: lambda theta, each lambda J and the dispersion, by likelihood.

A step has at most one event if no step of the history has two, and Poisson counts would do so with a chance under 1%.
A table of step totals is such a history. Otherwise the counts are Poisson, or negative binomial if a likelihood ratio
test at 1% finds them more dispersed. The quiet rate is at least a tenth of an event in the whole history, unless an
expert gives it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oprisk._checks import Bools, Floats
from oprisk.estimation import _newton
from oprisk.estimation._count_law import CountLaw, Tallies, log_phi_slope
from oprisk.estimation._estimates import (
    FIXED,
    OF_RATE,
    Estimate,
    Quantity,
    Rule,
    Side,
    drawn,
    estimate_of,
    sides_of,
)
from oprisk.model import MAX_DISPERSION, drive, hazard_per_event, log_phi, phi_inverse

_SIGNIFICANCE = 0.01  # of the tests that leave Poisson counts, to either side
_DISPERSED = 5.412  # the likelihood ratio statistic at that level, for a parameter on its bound
_FEWEST = 0.1  # events in the whole history, at the lowest quiet rate that the fit takes unasked
_EXCESS = (math.log(1e-3), math.log(MAX_DISPERSION - 2))  # the range of log(dispersion - 1)
_STEP = 0.01  # of the differences in that; the rounding of large gamma functions forbids a finer one
_ITERATIONS = 90


@dataclass(frozen=True, eq=False)
class CountLikelihood:
    """A `_newton.Surface` in x = (lambda theta, lambda J...) / `scale`, and then log(dispersion - 1) if `free`.

    `counts` (groups, couplings) is C of eq. 2, and `mean` is 1 / lambda, which turns theta and J into money.
    """

    counts: Floats
    data: Tallies
    law: CountLaw
    mean: float = 1.0
    steps_per_year: int = 1
    rules: Sequence[Rule] = ()
    free: bool = False

    @property
    def width(self) -> int:
        return 1 + self.counts.shape[1]

    @cached_property
    def usual_rate(self) -> float:
        return float((self.data.events.sum() + 0.5) / (self.data.sizes.sum() + 1))

    @property
    def scale(self) -> float:
        return max(1.0, self.usual_rate)

    def law_at(self, x: Floats) -> CountLaw:
        return CountLaw(1 + math.exp(x[-1])) if self.free else self.law

    def _drive(self, x: Floats) -> Floats:
        return self.scale * drive(x[0], x[1 : self.width], self.counts)

    def _log_rate(self, x: Floats) -> Floats:
        return log_phi(self._drive(x)) + self.data.offset

    def value(self, x: Floats) -> float:
        return self.law_at(x).log_likelihood(self.data, self._log_rate(x))

    def _slopes_at_fixed_law(self, x: Floats) -> tuple[Floats, Floats]:
        h, design = self._drive(x), self.scale * np.column_stack([np.ones(len(self.counts)), self.counts])
        score, bend = self.law_at(x).slopes(self.data, self._log_rate(x))
        gain = log_phi_slope(h)
        return (score * gain) @ design, -(design.T * (gain * gain * (bend + score * (h > 0)))) @ design

    def slopes(self, x: Floats) -> tuple[Floats, Floats]:
        slope, bend = self._slopes_at_fixed_law(x)
        if not self.free:
            return slope, bend
        above, below = (np.append(x[:-1], x[-1] + step) for step in (_STEP, -_STEP))
        up, down = (self.value(point) - self.value(x) for point in (above, below))
        across = (self._slopes_at_fixed_law(above)[0] - self._slopes_at_fixed_law(below)[0]) / (2 * _STEP)
        hessian = np.block([[bend, across[:, None]], [across, (up + down) / _STEP**2]])
        return np.append(slope, (up - down) / (2 * _STEP)), hessian

    @staticmethod
    def is_signed(quantity: Quantity) -> bool:
        return quantity.name in ("theta", "J")

    def linked(self, quantity: Quantity, points: Floats) -> Floats:
        """A quantity at each point: theta or J, and of any other the log."""
        name, beta = quantity.name, self.scale * points[:, : self.width]
        dispersion = [self.law_at(x).dispersion for x in points]

        def log_rate(h: Floats) -> Floats:
            return np.minimum(log_phi(h), 0.0) if self.law.at_most_one else log_phi(h)

        if self.is_signed(quantity):
            return self.mean * beta[:, 1 + int(quantity.key) if name == "J" else 0]
        if name == "dispersion":
            return np.log(dispersion)
        if name == "average rate":
            rates = np.minimum(
                np.exp([self._log_rate(x) for x in points]), 1.0 if self.law.at_most_one else np.inf
            )
            return np.log(self.steps_per_year * np.average(rates, axis=1, weights=self.data.sizes))
        quiet = log_rate(beta[:, 0])
        if name == "rate":
            return quiet + math.log(self.steps_per_year)
        own = quiet if name == "p" else log_rate(beta[:, 0] + beta[:, 1 + int(quantity.key)])
        if name == "multiplier":
            return own - quiet
        hazard = np.exp(own) * [hazard_per_event(value) for value in dispersion]
        return own if self.law.at_most_one else np.log(-np.expm1(-hazard))

    @cached_property
    def sides(self) -> list[Side]:
        """Of the rules, and then of the floor under a quiet rate that nobody has given."""
        ruled = any(rule.quantity.name in OF_RATE for rule in self.rules)
        lowest = _FEWEST * self.steps_per_year / max(self.data.sizes.sum(), 1)
        floor = [] if ruled or not len(self.counts) else [Rule(Quantity("rate"), lowest, math.inf)]
        return sides_of([*self.rules, *floor], self.is_signed)

    @cached_property
    def _walls(self) -> Bools:
        """The groups in which a rule could make an event certain, although a step had none."""
        return (self.data.sizes > self.data.busy) & (self.law.at_most_one and bool(self.rules))

    @cached_property
    def equalities(self) -> Bools:
        others = 2 * self.free + int(np.count_nonzero(self._walls))
        return np.array([side.fixed for side in self.sides] + [False] * others, dtype=bool)

    def limits(self, points: Floats) -> Floats:
        columns = [side.sign * (self.linked(side.quantity, points) - side.bound) for side in self.sides]
        if self.free:
            columns += [points[:, -1] - _EXCESS[0], _EXCESS[1] - points[:, -1]]
        if self._walls.any():
            h = np.array([(self._drive(x) + self.data.offset)[self._walls] for x in points])
            columns.append(-h - _FEWEST / max(self.data.sizes.sum(), 1))
        return np.column_stack(columns) if columns else np.empty((len(points), 0))


@dataclass(frozen=True, eq=False)
class CountFit:
    likelihood: CountLikelihood
    maximum: _newton.Maximum

    @property
    def law(self) -> CountLaw:
        return self.likelihood.law_at(self.maximum.x)

    @cached_property
    def log_likelihood(self) -> float:
        return self.likelihood.value(self.maximum.x)

    def values(self, rng: np.random.Generator | None = None) -> tuple[float, Floats, CountLaw]:
        """theta, J and the law: the estimates, or with `rng` a draw from their uncertainty."""
        likelihood = self.likelihood
        x = self.maximum.x
        if rng:
            x = drawn(likelihood, self.maximum, rng, log_likelihood=self.log_likelihood)
        money = likelihood.mean * likelihood.scale * x[: likelihood.width]
        for (name, key), low, high in likelihood.rules:  # these are met to the last bit
            if name in ("theta", "J"):
                place = 1 + int(key) if name == "J" else 0
                money[place] = min(max(money[place], low), high)
        return float(money[0]), money[1:], likelihood.law_at(x)

    def estimates(self) -> list[Estimate]:
        likelihood, maximum, (theta, J, law) = self.likelihood, self.maximum, self.values()
        exact = {Quantity("theta"): theta} | {Quantity("J", n): float(value) for n, value in enumerate(J)}
        names = ["rate", "p", "theta"]
        if len(J) and len(likelihood.counts):
            names.insert(1, "average rate")
        if likelihood.free:
            names.append("dispersion")
        wanted = [Quantity(name) for name in names]
        wanted += [Quantity(name, n) for n in range(len(J)) for name in ("multiplier", "J")]
        on_bound = {
            side.quantity for side, binds in zip(likelihood.sides, maximum.binding, strict=False) if binds
        }
        points = maximum.x + _newton.stencil(len(maximum.x), 1)
        with np.errstate(all="ignore"):
            estimates = [
                estimate_of(
                    quantity,
                    likelihood.linked(quantity, points),
                    maximum,
                    likelihood.rules,
                    signed=likelihood.is_signed(quantity),
                    value=exact.get(quantity),
                    on_bound=quantity in on_bound,
                )
                for quantity in dict.fromkeys([*wanted, *(rule.quantity for rule in likelihood.rules)])
            ]
        if law.dispersion > 1 and not likelihood.free:
            estimates.append(Estimate(Quantity("dispersion"), law.dispersion, 0.0, FIXED))
        return estimates


def maximum_of(likelihood: CountLikelihood, start: Floats | None = None) -> CountFit | None:
    """None if the rules contradict each other or the counts."""
    if start is None:
        usual = likelihood.law.within(likelihood.usual_rate, likelihood.data.offset)
        start = np.append(phi_inverse(usual) / likelihood.scale, np.zeros(likelihood.width - 1))
    with np.errstate(all="ignore"):
        x = _newton.restore(likelihood, start)
        if x is None or not likelihood.value(x) > -math.inf:
            return None
        return CountFit(likelihood, _newton.maximise(likelihood, x, _ITERATIONS))


def has_at_most_one(data: Tallies) -> bool:
    """Whether no step has two events, although Poisson counts with as many busy steps would have."""
    steps, busy = data.sizes.sum(), len(data.events)
    if not busy or data.events.max() > 1:
        return False
    share = busy / (steps + 0.5)
    alone = -math.log1p(-share) * (1 - share) / share  # Pr[one event | any]
    return busy * math.log(alone) < math.log(_SIGNIFICANCE)


def fit_counts(
    likelihood: CountLikelihood, low: float, high: float, bar: float = _DISPERSED
) -> CountFit | None:
    """With a dispersion from `low` to `high`: the lowest, unless a larger one gains `bar` in deviance."""
    if likelihood.law.at_most_one:
        return maximum_of(likelihood)
    plain = maximum_of(replace(likelihood, law=CountLaw(low)))
    if plain is None or low == high or not len(likelihood.data.several[0]):
        return plain
    data, rate = likelihood.data, np.exp(likelihood._log_rate(plain.maximum.x))
    # Pairs of events within a step, beyond those that Poisson counts would have, are dispersion.
    excess = (
        data.events @ (data.events - 1) - 2 * data.total @ rate + data.sizes @ rate**2
    ) / data.total.sum()
    if excess <= 0:
        return plain
    start = np.append(plain.maximum.x, np.clip(math.log(excess), _EXCESS[0] + 1, _EXCESS[1] - 1))
    dispersed = maximum_of(replace(likelihood, free=True), start)
    if dispersed is None or dispersed.law.dispersion <= low:
        return plain
    if 2 * (dispersed.log_likelihood - plain.log_likelihood) < bar:
        return plain
    if dispersed.law.dispersion > high:
        return maximum_of(replace(likelihood, law=CountLaw(high)))
    return dispersed
