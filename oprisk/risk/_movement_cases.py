"""The cases between an earlier run and this one: each takes one more kind of parameter from the later."""

import math
from collections.abc import Mapping
from dataclasses import replace

from oprisk.model import NO_EVENTS, Drift, Model, Scenario, links, responses
from oprisk.risk._experiment import Case

KINDS = ("rates", "amounts", "couplings", "scenarios", "insurance")


def comparable(old: Model, new: Model) -> bool:
    """Whether a parameter of one can stand in the other: they have one step, and each process has one form."""
    was, now = (
        {name: law is None for name, law in zip(model.names, model.events, strict=True) if law != NO_EVENTS}
        for model in (old, new)
    )
    return old.step == new.step and all(was[name] == now[name] for name in was.keys() & now.keys())


def between(old: Case, new: Case) -> list[Case]:
    """The old one, and one after each of `KINDS`. All have the processes and the scenarios of both.

    So each of those has the same random numbers throughout.
    """
    names = list(dict.fromkeys([*new.model.names, *old.model.names]))
    idle = {
        scenario.name: replace(scenario._scaled(0.0), implied=())
        for scenario in (*new.model.scenarios, *old.model.scenarios)
    }
    old, new = (_having(case.of(names), idle) for case in (old, new))
    rates = _with_rates(old.model, new.model)
    # From here on only the couplings and the scenarios are left of the old.
    amounts = _coupled_as(old.model, new.model)
    models = rates, amounts, new.model._with(scenarios=old.model.scenarios), new.model
    return [old, *(Case(model, new.past, old.cover) for model in models), new]


def _having(case: Case, idle: Mapping[str, Scenario]) -> Case:
    """A scenario that it lacks is there, adds nothing, and has no `implied` rate."""
    scenarios = {**idle, **{scenario.name: scenario for scenario in case.model.scenarios}}
    return case._replace(model=case.model._with(scenarios=tuple(scenarios.values())))


def _drift(of_rate: Drift | None, of_amounts: Drift | None) -> Drift | None:
    """The level of the rate from one, and that of the amounts from the other."""
    amounts = of_amounts.amounts if of_amounts else None
    if of_rate and of_rate.rate:
        return Drift(of_rate.period, of_rate.rate, amounts)
    if of_amounts and amounts:
        return Drift(of_amounts.period, None, amounts)
    return None


def _with_rates(old: Model, new: Model) -> Model:
    """A process that only one of them has comes or goes here, whole."""
    fields = {name: list(getattr(new, name)) for name in ("theta", "noise", "events", "threshold", "cap")}
    for i, (was, now) in enumerate(zip(old.events, new.events, strict=True)):
        if NO_EVENTS in (was, now):
            continue
        fields["threshold"][i], fields["cap"][i] = old.threshold[i], old.cap[i]
        if was and now:
            fields["events"][i] = replace(now, severity=was.severity, excess=was.excess)
        elif old.noise[i] != new.noise[i]:
            before, after = (float(responses(model)[i].chance(model.theta[i])) for model in (old, new))
            fields["theta"][i] = responses(old)[i].times(old.theta[i], after / max(before, 1e-300))
            fields["noise"][i] = old.noise[i]
    drift = _drift(new.drift, old.drift)
    return _coupled_as(old, new.replace(**fields, drift=drift, J=0 * new.J, t_star=0, J_choices=None))


def _coupled_as(old: Model, model: Model) -> Model:
    """With the old couplings, dependence and scenarios. J has no common scale, so each keeps its multiplier."""
    J, by_process = old.J.copy(), responses(model)
    for link in links(old):
        i, j = old.names.index(link.coupling.target), old.names.index(link.coupling.source)
        moved = (old.theta[i], old.noise[i]) != (model.theta[i], model.noise[i])
        if model.events[i] == NO_EVENTS:
            J[i, j] = 0.0
        elif moved and 0 < link.multiplier < math.inf:
            J[i, j] = by_process[i].times(model.theta[i], link.multiplier) - model.theta[i]
    choices = {pair: values for pair, values in old.J_choices if J[pair] == old.J[pair]}
    return model.replace(
        J=J, t_star=old.t_star, J_choices=choices, dependence=old.dependence, scenarios=old.scenarios
    )
