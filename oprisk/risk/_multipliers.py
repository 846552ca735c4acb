"""More or fewer events, and larger or smaller amounts, by a multiplier. Either form takes both."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from oprisk import _checks
from oprisk._checks import Floats, PerProcess
from oprisk.model import NO_EVENTS, Model, Scenario, responses

_WIDEST = 1e30


def multipliers(what: str, given: PerProcess | None, model: Model) -> Floats:
    """One for each process, and 1 where none is given. Events can be stopped; amounts cannot be 0."""
    factors, may_stop = _checks.per_process(what, given, model.names, 1.0), what == "frequency"
    fine = ((factors > 1 / _WIDEST) | ((factors == 0) & may_stop)) & (factors < _WIDEST)
    rule = (
        f"Give a multiplier {'of 0 or more' if may_stop else 'above 0'}, such as 1.5 for half as much again."
    )
    _checks.each_process(what, factors, fine, model.names, rule)
    return factors


def with_frequency(model: Model, factors: Floats) -> Model:
    """The rate of events times the factor. Bare eq. 1 has no rate: its theta moves until the chance of a
    loss in a quiet step is that many times as large."""
    theta, events = model.theta.copy(), list(model.events)
    for i in np.flatnonzero(factors != 1):
        if law := events[i]:
            events[i] = replace(law, frequency=law.frequency * factors[i])
        else:
            theta[i] = responses(model)[i].times(theta[i], factors[i])
    return model.replace(theta=theta, events=events, scenarios=_scenarios(model, "frequency", factors))


def _scenarios(model: Model, kind: str, factors: Floats) -> list[Scenario]:
    """Their added losses are the process's too."""
    return [
        scenario._scaled(**{kind: float(factors[model.names.index(scenario.process)])})
        for scenario in model.scenarios
    ]


def with_amounts(model: Model, factors: Floats) -> Model:
    """The same losses in the same steps, each times the factor, and then under the same cap."""
    if np.all(factors == 1):
        return model
    events = list(model.events)
    for i, (law, factor) in enumerate(zip(model.events, factors.tolist(), strict=True)):
        if law and law != NO_EVENTS and factor != 1:
            events[i] = replace(law, severity=law.severity.scaled(factor))
    unit = np.where([law is None for law in events], factors, 1.0)  # of eq. 1, where that gives the amounts
    return model.replace(
        theta=unit * model.theta,
        J=unit[:, None] * model.J,
        J_choices={pair: unit[pair[0]] * np.array(values) for pair, values in model.J_choices},
        noise=[law.scaled(x) if x != 1 else law for law, x in zip(model.noise, unit.tolist(), strict=True)],
        events=events,
        scenarios=_scenarios(model, "amounts", factors),
        threshold=np.minimum(factors * model.threshold, np.nextafter(model.cap, 0)),
    )


def in_words(model: Model, frequency: Floats, amounts: Floats) -> Iterator[str]:
    for factors, how in ((frequency, "frequent"), (amounts, "large")):
        alike = len(factors) > 1 and factors.min() == factors.max()
        whose = ["every process"] if alike else [f'"{name}"' for name in model.names]
        for name, factor in zip(whose, factors, strict=False):
            if factor != 1:
                yield f"losses of {name} are {factor:g} times as {how}"
