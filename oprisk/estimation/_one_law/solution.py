"""From a likelihood to its maximum: where to start, and what the maximum says of each parameter."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oprisk._checks import Floats
from oprisk.estimation import _newton
from oprisk.estimation._estimates import Estimate, Quantity, Rule, drawn, estimate_of
from oprisk.estimation._families import Family, UnitPareto
from oprisk.estimation._one_law.likelihood import Chart, Likelihood
from oprisk.estimation._one_law.observations import Observations
from oprisk.noise import Law

_LEAST_RECORDED = 1e-6  # of a truncated law; its quantile table must reach well beyond the threshold
_ITERATIONS = 30  # a chart that suits the data needs about six


@dataclass(frozen=True, eq=False)
class Solution:
    likelihood: Likelihood
    maximum: _newton.Maximum

    @property
    def parameter_count(self) -> int:
        return self.maximum.free

    @cached_property
    def log_likelihood(self) -> float:
        with np.errstate(all="ignore"):
            return self.likelihood.value(self.maximum.x)

    @property
    def natural(self) -> Floats:
        return self.likelihood.natural(self.maximum.x[None])[0]

    def values(self) -> tuple[float, Floats, Law]:
        return self._values

    @cached_property
    def _values(self) -> tuple[float, Floats, Law]:
        with np.errstate(all="ignore"):
            return self.likelihood.values(self.maximum.x)

    def draw(self, rng: np.random.Generator) -> tuple[float, Floats, Law]:
        """Values from the estimates' normal law, within the limits, under which the history can happen."""
        with np.errstate(all="ignore"):
            reach = self._along_ridge if self.likelihood.truncation else None
            log_likelihood = self.likelihood.value(self.maximum.x) if self.likelihood.data.single else None
            return self.likelihood.values(
                drawn(self.likelihood, self.maximum, rng, reach, log_likelihood=log_likelihood)
            )

    def _along_ridge(self, step: Floats) -> Floats | None:
        """The step, with the scale set so that the median excess moves in a straight line.

        The data fix that median, and under truncation the scale and the shape trade off along a curve. A
        straight step would leave it, for laws that the amounts rule out.
        """
        likelihood, x = self.likelihood, self.maximum.x

        def median(point: Floats) -> tuple[float, Floats]:
            natural = likelihood.natural(point + _newton.stencil(len(x), 1))
            values = likelihood.linked(Quantity("quantile", 0.5), natural)
            return values[0], _newton.gradient(values, len(x))

        (start, slope), end = median(x), x + step
        for _ in range(20):
            now, rise = median(end)
            if abs(miss := start + slope @ step - now) < 1e-6:
                recorded = likelihood.linked(Quantity("p"), likelihood.natural(end[None]))[0]
                return end if recorded >= math.log(_LEAST_RECORDED) else None
            end[0] += np.clip(miss / rise[0], -5, 5)
        return None

    def quantile_errors(self, e: Floats) -> Floats:
        """(independent sources of error, e): one standard error of each in the noise's quantile at exp(-e)."""
        likelihood, x = self.likelihood, self.maximum.x
        with np.errstate(all="ignore"):
            natural = likelihood.natural(x + _newton.stencil(len(x), 1))
            quantiles = np.exp(natural[:, -2:-1]) * likelihood.family.quantile(e, natural[:, -1:])
        return np.hstack([self.maximum.spread, self.maximum.flat]).T @ _newton.gradient(quantiles, len(x))

    def _on_bound(self) -> set[Quantity]:
        likelihood, binding = self.likelihood, self.maximum.binding
        ruled, boxed, capped = np.split(binding, np.cumsum([len(likelihood.sides), 2 * len(likelihood.box)]))
        found = {side[0] for side, binds in zip(likelihood.sides, ruled, strict=True) if binds}
        shaped = len(likelihood.family.parameters) == 2
        for (at, *_), binds in zip(likelihood.box, boxed[::2] | boxed[1::2], strict=True):
            if not binds:
                continue
            if at == 0:
                found |= {Quantity("theta"), Quantity("p")}
            elif shaped and at == -1:
                found |= {Quantity("shape"), Quantity("sigma")}
            else:
                found |= {Quantity("lam"), Quantity("scale"), Quantity("mu")}
        for row in likelihood.ceilings[0][capped]:
            found |= {Quantity("J", int(n)) for n in np.flatnonzero(row[1:])} or {Quantity("theta")}
        return found

    def estimates(self) -> list[Estimate]:
        """theta, p, the law's parameters, each J, and whatever else a rule names."""
        likelihood, x = self.likelihood, self.maximum.x
        theta, J, law = self.values()
        exact = {Quantity("theta"): theta} | {Quantity("J", n): float(value) for n, value in enumerate(J)}
        exact |= {Quantity(name): getattr(law, name) for name in likelihood.family.parameters}
        head = [] if likelihood.chart == "severity" else [Quantity("theta"), Quantity("p")]
        excess = [Quantity("excess scale")] if head and isinstance(likelihood.family, UnitPareto) else []
        wanted = [*head, *list(exact)[1:], *excess, *(rule.quantity for rule in likelihood.rules)]
        on_bound = self._on_bound()
        with np.errstate(all="ignore"):
            natural = likelihood.natural(x + _newton.stencil(len(x), 1))
            return [self._estimate(q, natural, exact.get(q), q in on_bound) for q in dict.fromkeys(wanted)]

    def _estimate(self, quantity: Quantity, natural: Floats, value: float | None, on_bound: bool) -> Estimate:
        likelihood = self.likelihood
        return estimate_of(
            quantity,
            likelihood.linked(quantity, natural),
            self.maximum,
            likelihood.rules,
            signed=likelihood.is_signed(quantity),
            value=value,
            on_bound=on_bound,
            threshold=likelihood.threshold,
            high=0.0 if quantity.name == "theta" and likelihood.chart == "frequency" else math.inf,
        )


def _starts(likelihood: Likelihood) -> Iterator[Floats]:
    data, free = likelihood.data, len(likelihood.family.parameters)
    head = []
    if likelihood.chart == "frequency":
        head = [math.log(-math.log((len(data.amount) + 0.5) / (len(data.amount) + data.quiet.sum() + 1)))]
    elif likelihood.chart == "money":
        busy = len(data.amount) and not data.quiet.any()
        head = [data.amount.min() / likelihood.unit - 0.2 if busy else -0.2]
    if data.single and free == 2 and len(data.amount) > 1:  # narrow amounts are far from the usual starts
        yield np.array(
            [0.0, np.clip(likelihood.family.shape_for(likelihood.spread), *likelihood.family.shapes)]
        )
    for k in likelihood.family.starts:
        # The size that makes the median right, and one that keeps the largest amount possible.
        largest = data.amount.max(initial=likelihood.unit) / likelihood.unit
        for size in (0.0, math.log(largest / 10)) if largest > 30 else (0.0,):
            yield np.array([*head, *np.zeros(data.counts.shape[1]), *(size, k)[:free]])


def _climb(
    likelihood: Likelihood, starts: Iterable[Floats], iterations: int = _ITERATIONS
) -> Solution | None:
    """The maximum above the best of the starts."""
    starts = [x for x in starts if np.isfinite(x).all()]
    # A J that a rule sets can make a loss certain at a quiet step, where the likelihood has no slope.
    for clearance in (None, 0.1, 1e-3, 1e-6) if likelihood.rules else (None,):
        narrowed = likelihood if clearance is None else replace(likelihood, clearance=clearance)
        points = [x for start in starts if (x := _newton.restore(narrowed, start)) is not None]
        if not points:
            break
        merits = likelihood.log_likelihoods(np.array(points))
        if not len(likelihood.data.quiet):  # a mean and a quantile can fit two shapes: take the lighter tail
            merits = -likelihood.linked(Quantity("quantile", 1 - 1e-9), likelihood.natural(np.array(points)))
        if merits.max() > -math.inf:
            return Solution(likelihood, _newton.maximise(likelihood, points[merits.argmax()], iterations))
    return None


def _unit(data: Observations, rules: Sequence[Rule], chart: Chart) -> float:
    """A typical amount, or in the money chart a typical difference of amounts."""
    if len(data.amount):
        middle = data.median
        return (middle - data.amount.min() if chart == "money" else 0.0) or middle
    for name in ("mean", "quantile", "scale", "lam", "theta", "mu"):
        for bound in (end for rule in rules if rule.quantity.name == name for end in rule[1:]):
            if math.isfinite(bound) and (bound or name == "mu"):
                if name == "mu":
                    return math.exp(bound)
                return 1 / bound if name == "lam" else abs(bound)
    return 1.0


def solve(
    data: Observations,
    family: Family,
    rules: Sequence[Rule] = (),
    threshold: float = 0.0,
    *,
    severity: bool = False,
    near: Solution | None = None,
) -> Solution | None:
    """The maximum of the likelihood; None if no law of the family keeps the rules and allows the data.

    `near` is the solution of a like problem in the same family, to start from.
    """

    def within(chart: Chart, start: Solution | None = None, iterations: int = _ITERATIONS) -> Solution | None:
        likelihood = Likelihood(data, family, chart, _unit(data, rules, chart), rules, threshold)
        if cut := likelihood.truncation:
            floor = Rule(Quantity("p"), _LEAST_RECORDED, math.inf)
            likelihood = replace(likelihood, unit=likelihood.unit + cut, rules=(*rules, floor))
        return _climb(
            likelihood, [likelihood.point(start.natural)] if start else _starts(likelihood), iterations
        )

    def first(chart: Chart) -> Solution | None:
        return (near and within(chart, near)) or within(chart)

    def best(*solutions: Solution | None) -> Solution | None:
        """The first that is as high as any, to within what the search resolves."""
        solved = [one for one in solutions if one]
        highest = max((one.log_likelihood for one in solved), default=-math.inf)
        return next((one for one in solved if one.log_likelihood > highest - 1e-4), None)

    def finished(rough: Solution | None) -> Solution | None:
        """Where h nears 0 or a loss, the ridge to follow is curved in the usual chart and straight in money."""
        if not rough or rough.maximum.converged:
            return rough
        further = within("severity" if severity else "money", rough, 3 * _ITERATIONS)
        back = None if severity else within("frequency", further or rough)
        return best(*sorted((s for s in (back, further, rough) if s), key=lambda s: not s.maximum.converged))

    with np.errstate(all="ignore"):
        if severity:
            return finished(first("severity"))
        # A quiet step at which nothing pushes proves that theta is below 0.
        negative = data.quiet[~data.counts.any(axis=1)].any()
        always = len(data.amount) > 0 and not data.quiet.any()
        if always or any(rule.quantity.name == "theta" and rule.low >= 0 for rule in rules):
            return None if negative else finished(first("money") or first("frequency"))
        usual = finished(first("frequency"))
        if usual and negative:
            return usual
        if usual and usual.likelihood.chart == "frequency" and usual.maximum.x[0] > math.log(0.01):
            return usual
        return best(usual, finished(first("money")))
