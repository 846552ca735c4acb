"""Fit each admissible law to the noise or the amounts of one process, and choose the one with the lowest score.

    score = parameters * log(losses) - log-likelihood - tail log-likelihood + handicap

With fewer than 15 losses, or in the noise form fewer than three different amounts, the law is exponential if that is
allowed. The lognormal competes with it where five or more single events lie within about 30% of each other.

From 100 losses on, the choice also tries a splice at the largest tenth, or the largest 25. Asked for by name, the
splice goes where the likelihood is highest, with about 2.5% to 50% of the losses above it. A Pareto shape may be
negative only where that law is the one asked for. `_families` has the ranges of the other shapes.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oprisk import noise
from oprisk._checks import Floats
from oprisk.estimation._estimates import Estimate, Quantity
from oprisk.estimation._families import FAMILIES, Given, UnitPareto
from oprisk.estimation._one_law.observations import Observations
from oprisk.estimation._one_law.solution import Solution, solve
from oprisk.estimation._terms import Terms
from oprisk.noise import Law

FEW_LOSSES = 15  # below this, a shape fitted to the amounts is mostly noise
_SPLICE_LOSSES, _TAIL_LOSSES = 100, 25  # the fewest losses for which a splice is tried unasked, and above it
FEWEST_IN_TAIL = 3  # where a splice is asked for
_TAIL_SHARE = 0.1
_SEARCHED_SHARES = (0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.035, 0.025)
_REFINEMENTS = (1.2, 1.1, 1.05, 1.025, 1.0)  # factors to either side of the best share so far
_SCORED_SHARE = 0.25
_NARROW, _NARROW_LOSSES = 0.3, 5  # a spread of log amounts that so many exponential ones show 1 time in 100
CLOSE, _CLEAR = 2.0, 6.0  # on the scale of BIC, leads that count as some evidence and as strong evidence
_UNBOUNDED_PARETO = UnitPareto((0.0, 5.0))  # a largest possible loss is not something to assume unasked

Values = tuple[float, Floats, Law]


class Candidate(NamedTuple):
    """One law that was fitted to the amounts or the noise of one process, as `Fit.comparison` lists them.

    Attributes
    ----------
    law : Law
        With its estimated parameters.
    parameter_count : int
        The number of free parameters.
    log_likelihood : float
        At the estimates.
    tail_log_likelihood : float
        The same, where all that counts of the smaller three quarters of the losses is that they were not large.
    score : float
        BIC with the mean of the two log-likelihoods, plus 6 for an infinite mean or 2 for a gamma shape below 1.
        The lowest wins. A law within 2 of that is as good, and one over 6 behind is clearly worse.
    rare_loss : float
        The amount that one event in 10,000 exceeds, before any cap. In the noise form it is of the losses in steps
        at which no coupling pushes.
    converged : bool
        Whether the search reached a maximum.
    chosen : bool
        Whether the model has this law.
    """

    law: Law
    parameter_count: int
    log_likelihood: float
    tail_log_likelihood: float
    score: float
    rare_loss: float
    converged: bool
    chosen: bool = False


@dataclass(frozen=True, eq=False)
class LawFit:
    """The maximum under one law. A spliced law has a `tail`, which starts at a spontaneous loss of `splice`."""

    body: Solution
    tail: Solution | None = None
    splice: float = 0.0

    @property
    def parameter_count(self) -> int:
        return self.body.parameter_count + (self.tail.parameter_count + 1 if self.tail else 0)

    @property
    def converged(self) -> bool:
        return all(part.maximum.converged for part in (self.body, self.tail) if part)

    def values(self, rng: np.random.Generator | None = None) -> Values:
        """theta, J and the law: the estimates, or with `rng` a draw from their uncertainty."""
        theta, J, law = self.body.draw(rng) if rng else self.body.values()
        if self.tail:
            tail = (self.tail.draw(rng) if rng else self.tail.values())[2]
            assert isinstance(tail, noise.GeneralizedPareto)
            law = noise.Spliced(law, tail, float(np.clip(law.sf(self.splice - theta), 1e-15, 1 - 1e-15)))
        return theta, J, law

    def estimates(self) -> list[Estimate]:
        tail = self.tail.estimates() if self.tail else []
        return self.body.estimates() + [
            e._replace(quantity=Quantity(f"tail {e.quantity.name}")) for e in tail
        ]


def _cut(amount: Floats, share: float) -> float | None:
    """A level with at most that share of the amounts above it, in a gap between amounts."""
    distinct, times = np.unique(amount, return_counts=True)
    above = len(amount) - np.cumsum(times)
    gaps = np.flatnonzero((above <= share * len(amount) + 1e-9) & (above > 0))
    return float(distinct[gaps[0] : gaps[0] + 2].mean()) if len(gaps) else None


def _spliced(
    data: Observations, terms: Terms, asked: bool, whole: Mapping[str, Solution | None], severity: bool
) -> Iterator[LawFit]:
    """The body is fitted to the noise censored at the splice, and then the tail to the noise above it.

    Without couplings the likelihood is the product of those two, so this is its exact maximum. With them,
    the J of a law fitted to the `whole` says at which amount each step's noise reaches the splice.
    """
    pilot = max((one for one in whole.values() if one), key=lambda one: one.log_likelihood, default=None)
    if not pilot or not len(data.amount):
        return
    push, n = _push(data, pilot), len(data.amount)

    def at(share: float, starts: Mapping[str, Solution | None]) -> Iterator[LawFit]:
        if (cut := _cut(data.amount - push, share)) is None:
            return
        below, tail = data.censored_at(np.maximum(cut + push, data.amount.min())), None
        for name, near in starts.items():
            if body := solve(
                below, terms.families[name], terms.rules, terms.threshold, severity=severity, near=near
            ):
                splice = cut + float(np.mean(push - _push(data, body)))
                if not tail or data.counts.size:
                    tail = _tail(data, splice + _push(data, body), terms, asked, tail)
                if tail:
                    yield LawFit(body, tail, splice)

    bodies = {name: whole.get(name) for name in terms.body}
    searched = [share for share in _SEARCHED_SHARES if asked and share * n >= _TAIL_LOSSES]
    if terms.tail_share or not searched:
        yield from at(terms.tail_share or min(max(_TAIL_SHARE, _TAIL_LOSSES / n), 0.5), bodies)
        return
    # A splice a little too low puts the body's dense end into the tail, and inflates its shape.
    log_likelihoods: dict[tuple[float, LawFit], float] = {}
    for reach in _REFINEMENTS:
        log_likelihoods |= {
            (s, fit): data.log_likelihood(*fit.values()) for s in searched for fit in at(s, bodies)
        }
        if not log_likelihoods:
            return
        share, best = max(log_likelihoods, key=log_likelihoods.__getitem__)
        bodies = {best.body.likelihood.family.name: best.body}
        searched = [s for s in (share * reach, share / reach) if _TAIL_LOSSES / n <= s <= _SEARCHED_SHARES[0]]
    yield best


def _push(data: Observations, solution: Solution) -> Floats:
    """sum_j J C at each loss."""
    return (data.counts @ solution.values()[1])[data.group]


def _tail(
    data: Observations, level: Floats, terms: Terms, asked: bool, near: Solution | None
) -> Solution | None:
    """The Pareto law of each loss's excess over its level. Below a level of 0 small excesses go unseen."""
    seen = (data.amount > level) & (level >= 0)
    above = replace(
        Observations.of_amounts((data.amount - level)[seen]), censored=data.censored[seen], single=data.single
    )
    if np.count_nonzero(~above.censored) < (FEWEST_IN_TAIL if asked else _TAIL_LOSSES // 2):
        return None
    family = FAMILIES["pareto"] if asked else _UNBOUNDED_PARETO
    return solve(above, family, terms.tail_rules, severity=True, near=near)


def _fits(data: Observations, terms: Terms, names: Sequence[str], severity: bool) -> Iterator[LawFit]:
    asked = len(names) == 1

    def solved(name: str) -> Solution | None:
        family = _UNBOUNDED_PARETO if name == "pareto" and not asked else terms.families[name]
        return solve(data, family, terms.rules, terms.threshold, severity=severity)

    whole = {name: solved(name) for name in names if name in FAMILIES}
    yield from (LawFit(solution) for solution in whole.values() if solution)
    # The body alone is fitted under the rules, and it does not know the mean or the far quantiles.
    ruled = any(rule.quantity.name in ("mean", "quantile") for rule in terms.rules)
    if noise.Spliced.name in names and (asked or (len(data.amount) >= _SPLICE_LOSSES and not ruled)):
        yield from _spliced(
            data, terms, asked, whole or {name: solved(name) for name in terms.body}, severity
        )


def scored_from(data: Observations) -> float:
    """The amount above which the tail log-likelihood counts a loss in full."""
    return _cut(data.amount, _SCORED_SHARE) or 0.0


def candidate(
    values: Values, count: int, data: Observations, floor: float, threshold: float, converged: bool = True
) -> Candidate:
    """Of a law with so many parameters."""
    theta, J, law = values
    whole, tail = (data.log_likelihood(theta, J, law, level) for level in (0.0, floor))
    score = count * math.log(max(len(data.amount), 1)) - whole - tail
    rare = threshold + theta + float(law.isf(np.maximum(1e-4 * law.sf(-theta), 1e-300)))
    return Candidate(law, count, whole, tail, score + _handicap(law), rare, converged)


def _handicap(law: Law) -> float:
    """The two boldest claims about the far tail should not win by a hair.

    One is an infinite mean. The other is a gamma law of small shape, which mimics heavy-tailed amounts
    but ends soon after the largest.
    """
    if law.tail_index <= 1:
        return _CLEAR
    return CLOSE if isinstance(law, noise.Gamma) and law.shape < 1 else 0.0


def _simplest(data: Observations) -> list[str]:
    """The laws for losses that are too few to choose among all; none if they are enough."""
    few = np.count_nonzero(~data.censored) < FEW_LOSSES
    if not data.single:
        return ["exponential"] if few or len(np.unique(data.amount)) < 3 else []
    if not few:
        return []
    narrow = len(data.amount) >= _NARROW_LOSSES and np.log(data.amount).std() < _NARROW
    return ["exponential", "lognormal"] if narrow else ["exponential"]


def choose(
    data: Observations, terms: Terms, *, severity: bool = False
) -> tuple[LawFit, tuple[Candidate, ...]] | None:
    """The best fit and the comparison, best first; None if no admissible law allows the data."""
    if isinstance(terms.laws, Law):
        solution = solve(data, Given(terms.laws), terms.rules, terms.threshold)
        fits = [LawFit(solution)] if solution else []
    else:
        first = _simplest(data)
        fits = list(_fits(data, terms, first, severity)) if first and set(first) <= set(terms.laws) else []
        fits = fits or list(_fits(data, terms, terms.laws, severity))
    floor = scored_from(data)
    scored = [
        (fit, candidate(fit.values(), fit.parameter_count, data, floor, terms.threshold, fit.converged))
        for fit in fits
    ]
    scored = [(fit, entry) for fit, entry in scored if math.isfinite(entry.score)]
    if not scored:
        return None
    scored.sort(key=lambda pair: pair[1].score)
    best: dict[str, Candidate] = {}
    for _, entry in scored:
        best.setdefault(entry.law.name, entry._replace(chosen=not best))
    return scored[0][0], tuple(best.values())
