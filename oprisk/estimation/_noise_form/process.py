"""The fit of one process of the noise form, whatever its data lack.

With h = theta + sum_j J C, and the survival function S and the density f of the noise, a step contributes:

    no loss                            1 - S(-h)
    a recorded loss of threshold + l   f(l - h), which needs h <= l; an estimate on that limit is "at bound"
    a loss at or above the cap         S(cap - threshold - h)

The losses of one step are added up.
"""

from dataclasses import dataclass, replace

import numpy as np

from oprisk import noise
from oprisk._checks import Bools, Floats, Ints
from oprisk.errors import InputError
from oprisk.estimation._design import SUPPRESSION, Design, informed
from oprisk.estimation._estimates import (
    OF_COUPLINGS,
    Estimate,
    Quantity,
    by_position,
    by_source,
    names_in,
    unidentified,
)
from oprisk.estimation._one_law.choice import FEWEST_IN_TAIL, Candidate, LawFit, Values, choose
from oprisk.estimation._one_law.observations import Observations
from oprisk.estimation._terms import Terms
from oprisk.history import LossHistory
from oprisk.noise import Law


class NoiseRow:
    """What the rows of bare eq. 1 have in common."""

    data: Observations
    values: Values

    @property
    def losses(self) -> int:
        return len(self.data.amount)

    @property
    def log_likelihood(self) -> float:
        return self.data.log_likelihood(*self.values)

    def events(self, rng: np.random.Generator | None = None) -> None:
        return None


@dataclass(frozen=True, eq=False)
class NoiseFit(NoiseRow):
    """A `ProcessEstimate` by likelihood. Of the couplings from `sources`, only those `estimated` are in `law_fit`."""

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
        found = by_source(self.law_fit.estimates(), sources) if self.law_fit else []
        return found + [unidentified(quantity, value) for quantity, value in unknown.items()]


def _dormant(sources: tuple[int, ...], data: Observations, terms: Terms, unit: float) -> NoiseFit:
    law = terms.laws if isinstance(terms.laws, Law) else noise.Exponential(1 / unit)
    J = np.zeros(len(sources))
    theta = -1.5 * float(law.isf(2.0**-53))  # beyond any noise that the engine draws
    return NoiseFit(sources, data, None, J.astype(bool), (theta, J, law), ())


def observe(history: LossHistory, i: int, windows: Ints, cap: float) -> tuple[tuple[int, ...], Observations]:
    """The sources of process i, and its steps. Those before its longest window serve only as history."""
    design = Design.of(history.losses, windows)
    return design.sources, Observations.of_process(
        history.losses[design.start :, i], design, history.threshold[i], cap
    )


def fit_noise(name: str, sources: tuple[int, ...], data: Observations, terms: Terms, unit: float) -> NoiseFit:
    """`unit` is a typical amount of the whole history, for a process that has none."""
    if not len(data.amount) and not terms.gives_rate:
        return _dormant(sources, data, terms, unit)
    named = {rule.quantity.key for rule in terms.rules if rule.quantity.name in OF_COUPLINGS}
    groups, estimated, suppressed = informed(
        data.counts, data.group, np.array([j in named for j in sources], dtype=bool)
    )
    rules = by_position(terms.rules, np.compress(estimated, sources).tolist())
    found = choose(data.select(groups, estimated), replace(terms, rules=rules))
    if found is None:
        raise InputError(_impossible(name, data, terms))
    law_fit, comparison = found
    theta, free, law = law_fit.values()
    J: Floats = np.zeros(len(sources))
    J[estimated] = free
    J[suppressed] = -(law.isf(np.maximum(SUPPRESSION * law.sf(-theta), 1e-300)) + theta)
    return NoiseFit(sources, data, law_fit, estimated, (theta, J, law), comparison)


def _impossible(name: str, data: Observations, terms: Terms) -> str:
    laws = f"the law {terms.laws}" if isinstance(terms.laws, Law) else f"the {' or '.join(terms.laws)} law"
    if rules := terms.rules + terms.tail_rules:
        return (
            f'Process "{name}": with {laws}, the expert\'s values for {names_in(rules)} contradict each other or the '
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
