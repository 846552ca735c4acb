"""The fit of one process, whatever its data lack: losses, or the steps that would tell of a coupling."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from oprisk import noise
from oprisk._checks import Bools, Floats, Ints
from oprisk.errors import InputError
from oprisk.estimation._choice import FEWEST_IN_TAIL, Candidate, LawFit, Terms, Values, choose
from oprisk.estimation._likelihood import Quantity, Rule
from oprisk.estimation._observations import Observations
from oprisk.estimation._solution import NOT_IDENTIFIED, Estimate
from oprisk.history import LossHistory
from oprisk.model.drive import parent_counts, running_counts
from oprisk.noise import Law

_SUPPRESSION = 1e-3  # where the likelihood would have J at minus infinity, a loss becomes this much rarer
OF_COUPLINGS = ("J", "p_after")


class Row(Protocol):
    """What either method finds for one process: one row of the model, and its uncertainty."""

    @property
    def sources(self) -> tuple[int, ...]: ...
    @property
    def data(self) -> Observations: ...
    @property
    def values(self) -> Values: ...
    @property
    def comparison(self) -> tuple[Candidate, ...]: ...
    @property
    def parameter_count(self) -> int: ...
    @property
    def converged(self) -> bool: ...
    def draw(self, rng: np.random.Generator) -> Values: ...
    def estimates(self) -> list[Estimate]:
        """The key of a coupling's quantity is here its source."""


@dataclass(frozen=True, eq=False)
class ProcessFit:
    """A `Row` by likelihood. Of the couplings from `sources`, only those `estimated` are in `law_fit`."""

    sources: tuple[int, ...]
    data: Observations
    law_fit: LawFit | None
    estimated: Bools
    values: Values
    comparison: tuple[Candidate, ...]

    @property
    def parameter_count(self) -> int:
        held = int(np.count_nonzero(self.values[1][~self.estimated]))
        return self.law_fit.parameter_count + held if self.law_fit else 0

    @property
    def converged(self) -> bool:
        return not self.law_fit or self.law_fit.converged

    def draw(self, rng: np.random.Generator) -> Values:
        if not self.law_fit:
            return self.values
        theta, free, law = self.law_fit.values(rng)
        J = self.values[1].copy()
        J[self.estimated] = free
        return theta, J, law

    def estimates(self) -> list[Estimate]:
        theta, J, _ = self.values
        unknown = {Quantity("J", j): J[n] for n, j in enumerate(self.sources) if not self.estimated[n]}
        unknown = unknown if self.law_fit else {Quantity("theta"): theta} | unknown
        sources = np.compress(self.estimated, self.sources).tolist()
        found = [
            e._replace(quantity=Quantity(e.quantity.name, sources[int(e.quantity.key)]))
            if e.quantity.name in OF_COUPLINGS
            else e
            for e in (self.law_fit.estimates() if self.law_fit else [])
        ]
        return found + [Estimate(q, float(value), math.inf, NOT_IDENTIFIED) for q, value in unknown.items()]


def by_position(rules: tuple[Rule, ...], sources: list[int]) -> tuple[Rule, ...]:
    """Rules that name a coupling by its source, for a likelihood that has these sources."""
    return tuple(
        rule._replace(quantity=Quantity(name, sources.index(int(key)))) if name in OF_COUPLINGS else rule
        for rule in rules
        for name, key in [rule.quantity]
        if name not in OF_COUPLINGS or key in sources
    )


def _informed(data: Observations, ruled: Bools) -> tuple[Bools, Bools, Bools]:
    """The groups that are left, the couplings that they can tell of, and those that rule out every loss."""
    suppressed = ~ruled & data.counts.any(axis=0) & ~data.counts[data.group].any(axis=0)
    groups = data.counts[:, suppressed].sum(axis=1) == 0
    estimated = ruled.copy()
    for n in np.flatnonzero(~ruled & ~suppressed):
        estimated[n] = True
        design = np.column_stack([np.ones(len(groups)), data.counts[:, estimated & ~ruled]])[groups]
        estimated[n] = np.linalg.matrix_rank(design.T @ design, hermitian=True) == design.shape[1]
    return groups, estimated, suppressed


def _dormant(sources: tuple[int, ...], data: Observations, terms: Terms, unit: float) -> ProcessFit:
    law = terms.laws if isinstance(terms.laws, Law) else noise.Exponential(1 / unit)
    J = np.zeros(len(sources))
    theta = -1.5 * float(law.isf(2.0**-53))  # beyond any noise that the engine draws
    return ProcessFit(sources, data, None, J.astype(bool), (theta, J, law), ())


def observe(history: LossHistory, i: int, windows: Ints, cap: float) -> tuple[tuple[int, ...], Observations]:
    """The sources of process i, and its steps. Those before its longest window serve only as history."""
    sources, start = np.flatnonzero(windows), int(windows.max())
    counts = parent_counts(running_counts(history.losses[:, sources]), windows[sources], start)
    data = Observations.of_process(history.losses[start:, i], counts, history.threshold[i], cap)
    return tuple(sources.tolist()), data


def fit_process(
    name: str, sources: tuple[int, ...], data: Observations, terms: Terms, unit: float
) -> ProcessFit:
    """`unit` is a typical amount of the whole history, for a process that has none."""
    if not len(data.amount) and not any(rule.quantity.name in ("p", "theta") for rule in terms.rules):
        return _dormant(sources, data, terms, unit)
    named = {rule.quantity.key for rule in terms.rules if rule.quantity.name in OF_COUPLINGS}
    groups, estimated, suppressed = _informed(data, np.array([j in named for j in sources], dtype=bool))
    rules = by_position(terms.rules, np.compress(estimated, sources).tolist())
    found = choose(data.select(groups, estimated), replace(terms, rules=rules))
    if found is None:
        raise InputError(_impossible(name, data, terms))
    law_fit, comparison = found
    theta, free, law = law_fit.values()
    J: Floats = np.zeros(len(sources))
    J[estimated] = free
    J[suppressed] = -(law.isf(np.maximum(_SUPPRESSION * law.sf(-theta), 1e-300)) + theta)
    return ProcessFit(sources, data, law_fit, estimated, (theta, J, law), comparison)


def _impossible(name: str, data: Observations, terms: Terms) -> str:
    laws = f"the law {terms.laws}" if isinstance(terms.laws, Law) else f"the {' or '.join(terms.laws)} law"
    if terms.rules or terms.tail_rules:
        named = ", ".join(dict.fromkeys(rule.quantity.name for rule in terms.rules + terms.tail_rules))
        return (
            f'Process "{name}": with {laws}, the expert\'s values for {named} contradict each other or the '
            "history (a loss is certain at a step that had none, or must be larger than it was). "
            "Remove one, or give a range in its place."
        )
    if terms.laws == (noise.Spliced.name,):
        return (
            f'Process "{name}": a spliced law needs {FEWEST_IN_TAIL} losses above the splice and below any cap, '
            f"and the {len(data.amount):,} in all leave fewer. Choose a simpler law for this process."
        )
    return (
        f'Process "{name}": {laws} cannot give the losses in the history. '
        "Choose a simpler law or one with a longer tail, or leave the choice to the fit."
    )
