"""Why the capital moved since an earlier run: the cases in between, and what differs from each to the next."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from oprisk import _checks, _files
from oprisk._checks import Floats
from oprisk._text import duration, first_few, percent, roughly
from oprisk.errors import OpriskWarning
from oprisk.insurance import Policy
from oprisk.model import (
    NO_EVENTS,
    AmountLaw,
    Cut,
    Drift,
    EventLaw,
    EventResponse,
    Link,
    Model,
    Scenario,
    Tiers,
    factor,
    joined_amounts,
    links,
    responses,
    split_amounts,
)
from oprisk.risk._analysis import Analysis, RunContext
from oprisk.risk._bridge import Bridge, BridgePart, minus, part_of, walk, with_error
from oprisk.risk._experiment import Case
from oprisk.risk._setting import Setting, on_basis

_TITLE = "Why the capital moved"
KINDS = ("rates", "amounts", "couplings", "scenarios", "insurance")
_NOTICED = 0.1  # the least relative change that is worth a word


@dataclass(frozen=True)
class Earlier:
    """What an earlier run reported. `name` is its as-of date, or that of its folder, or empty."""

    name: str
    digest: str
    capital: float
    allocation: dict[str, float]
    steps: int
    level: float
    basis: str | None


@dataclass(frozen=True, kw_only=True)
class MovementAnalysis(Analysis):
    """`cases` are those of `between`, or none where the two runs have nothing in common.

    `settings` says in words which of those differ. The record keeps the cases, so that no later rule changes a bit.
    """

    name, title, since, keyword, in_study = "movement", "Movement", 2, "previous", None
    usual_effort = 4.0
    earlier: Earlier
    settings: str
    cases: tuple[Case, ...]

    @classmethod
    def asked(cls, keywords: Mapping[str, Any], setting: Setting, shared: RunContext) -> Self | None:
        """The keyword holds what the earlier run reported, and its case at its own day's levels.

        A basis that changed unasked followed the losses, and is no setting.
        """
        if keywords["previous"] is None:
            return None
        (earlier, old), basis_asked = keywords["previous"], shared.basis is not None
        asked = earlier.basis and setting.basis and (basis_asked or old.model == setting.today)
        basis = setting.basis if asked else earlier.basis
        pairs = {
            "level": (percent(earlier.level), percent(setting.level)),
            "horizon": (duration(earlier.steps, old.model.step), duration(setting.steps, setting.model.step)),
            "starting level": (earlier.basis, basis),
        }
        changes = [f"the {what} went from {was} to {now}" for what, (was, now) in pairs.items() if was != now]
        cases = []
        if comparable(old.model, setting.model):
            new = Case(setting.model, setting.past, setting.cover)
            cases = between(old._replace(model=on_basis(old.model, basis)), new)
        else:
            changes.append("the model has another form, or another length of step")
        return cls.of(keywords, setting, earlier=earlier, settings="; ".join(changes), cases=tuple(cases))

    def run(self, shared: RunContext) -> Bridge:
        earlier, capital = self.earlier, shared.capital
        origin = f"the previous capital ({earlier.name})" if earlier.name else "the previous capital"
        if not self.cases:
            whole = part_of("settings", minus(capital.allocation, earlier.allocation), self.settings)
            message = (
                "The previous run has a model of another form or step, so the whole move counts as one of "
                "settings. To split it, repeat that run with today's form and step, and give that as the previous one."
            )
            warnings = (OpriskWarning("movement_not_split", message),)
            return Bridge(_TITLE, origin, earlier.capital, capital.figure, (whole,), warnings)
        first, changes, designs, _ = walk(
            self.setting(shared), self.cases, self.sampling, self.count(shared), shared
        )
        parts = [
            in_words(part_of(kind, change), before, after)
            for kind, change, before, after in zip(KINDS, changes, self.cases, self.cases[1:], strict=False)
        ]
        # What the earlier model gives now, less what it gave then, is chance alone unless a setting changed.
        parts.append(
            part_of("settings", minus(first, earlier.allocation if self.settings else first), self.settings)
        )
        whole_move = with_error(parts, capital.figure - earlier.capital)
        return Bridge(_TITLE, origin, earlier.capital, capital.figure, whole_move, _designs=designs)

    @property
    def models(self) -> tuple[Model, ...]:
        return tuple(case.model for case in self.cases)

    def to_dict(self) -> dict[str, Any]:
        """A case that is like the one before is null."""
        cases = [case.to_dict() for case in self.cases]
        shown = [
            None if case == before else case for before, case in zip([None, *cases], cases, strict=False)
        ]
        return super().to_dict() | {"earlier": asdict(self.earlier), "cases": shown}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        given, cases = cls._complete(document), list[Case]()
        for case in given.pop("cases"):
            cases.append(cases[-1] if case is None else Case.from_dict(case))
        earlier = Earlier(
            **_files.known_keys("the earlier run", given.pop("earlier"), Earlier.__annotations__)
        )
        for figure in (earlier.capital, *earlier.allocation.values()):
            _checks.real("The earlier capital", figure)
        return cls(**given, earlier=earlier, cases=tuple(cases))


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
    old, new = _cut_like(old, new.model), _cut_like(new, old.model)
    rates = _with_rates(old.model, new.model)
    # From here on only the couplings and the scenarios are left of the old.
    amounts = _coupled_as(old.model, new.model)
    models = rates, amounts, new.model._with(scenarios=old.model.scenarios), new.model
    return [old, *(Case(model, new.past, old.cover) for model in models), new]


def _having(case: Case, idle: Mapping[str, Scenario]) -> Case:
    """A scenario that it lacks is there, adds nothing, and has no `implied` rate."""
    scenarios = {**idle, **{scenario.name: scenario for scenario in case.model.scenarios}}
    return case._replace(model=case.model._with(scenarios=tuple(scenarios.values())))


def _cut_like(case: Case, other: Model) -> Case:
    """A process that only the `other` model cuts gets a small tier with no events, so that both have the same rows."""
    if not other.tiers:
        return case
    tiers = case.model.tiers or Tiers()
    cuts = {cut.process: Cut(cut.process, 0.0, 1.0) for cut in other.tiers.cuts}
    cuts |= {cut.process: cut for cut in tiers.cuts}
    return case._replace(model=case.model.replace(tiers=replace(tiers, cuts=tuple(sorted(cuts.values())))))


def _with_old_amounts(old: Model, new: Model, i: int) -> EventLaw:
    """Return the new law of a process with its old amounts. With tiers, their rates are new and their amounts old."""
    was, now = old.events[i], new.events[i]
    assert was
    assert now
    cut, floor = new.tiers.cut_of(i) if new.tiers else None, float(old.threshold[i])
    share = float(AmountLaw(was, floor).sf(cut.amount)) if cut else 1.0
    if cut and 1e-9 < share < 1 and cut.share < 1 and cut != (old.tiers and old.tiers.cut_of(i)):
        return joined_amounts(now, *split_amounts(was, floor, share), cut.share)
    return replace(now, severity=was.severity, excess=was.excess)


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
            fields["events"][i] = _with_old_amounts(old, new, i)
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
    tiers = model.tiers and old.tiers and replace(model.tiers, couplings=old.tiers.couplings)
    if (
        model.tiers and old.tiers and tiers
    ):  # where it has no cut now, a coupling acts after any loss, as often
        for (i, j), coupling in old.tiers.couplings.items():
            was, now = old.tiers.cut_of(j), model.tiers.cut_of(j)
            if coupling.large_source and was and now and now.share == 1:
                J[i, j] *= was.share
    return model.replace(
        tiers=tiers,
        J=J,
        t_star=old.t_star,
        J_choices=choices,
        dependence=old.dependence,
        scenarios=old.scenarios,
    )


def _level(model: Model, kind: str) -> Floats:
    level = getattr(model.drift, kind, None)
    return np.exp(level.log_today) if level else np.ones(len(model._row_names))


def _yearly_events(model: Model, name: str) -> float:
    i, shares = model.names.index(name), (model.tiers or Tiers()).shares(len(model.names))
    level = np.bincount(model._owners, shares * _level(model, "rate"))[i]
    return float(responses(model)[i].rate(model.theta[i]) * level) * (model._year or 1)


def _rare_amount(model: Model, name: str) -> float:
    """That 1 loss in 1,000 passes."""
    response = responses(model)[i := model.names.index(name)]
    if isinstance(response, EventResponse):
        excess = float(response.amounts.at_depth(math.log(1000))) - response.threshold
        return min(response.threshold + excess * float(_level(model, "amounts")[i]), response.cap)
    rare = max(float(response.chance(model.theta[i])) / 1000, 1e-300)
    return min(response.threshold + float(response.noise.isf(rare) + model.theta[i]), response.cap)


def _of_rates(part: BridgePart, before: Case, after: Case) -> Iterator[str]:
    period = "year" if after.model.step else "step"
    for name in part.leaders:
        was, now = (_yearly_events(case.model, name) for case in (before, after))
        if bool(was) != bool(now):
            yield f'"{name}" is {"new" if now else "gone"}'
        elif f"{was:.3g}" != f"{now:.3g}":
            yield f'"{name}" goes from {roughly(was)} to {roughly(now)} losses in a quiet {period}'


def _of_amounts(part: BridgePart, before: Case, after: Case) -> Iterator[str]:
    for name in part.leaders:
        was, now = (roughly(_rare_amount(case.model, name)) for case in (before, after))
        if was != now:
            yield f'the 1-in-1,000 loss of "{name}" goes from {was} to {now}'


def _of_couplings(part: BridgePart, before: Case, after: Case) -> Iterator[str]:
    was, now = ({link.coupling[:2]: link for link in links(case.model)} for case in (before, after))
    changes = []
    for pair in {**now, **was}:
        name = f'the knock-on from "{pair[0]}" to "{pair[1]}"'
        if pair not in was or pair not in now:
            changes.append(f"{name} is {'new' if pair in now else 'gone'}")
        elif not math.isclose(was[pair].strength, now[pair].strength, rel_tol=_NOTICED):
            step = after.model.step
            changes.append(
                f"{name} multiplies the rate {now[pair].effect(step)}, against {_was(was[pair], step)}"
            )
    if changes:
        yield first_few(changes)
    if before.model.dependence != after.model.dependence:
        yield "how often processes lose together was estimated anew"


def _was(link: Link, step: str | None) -> str:
    return f"{factor(link.multiplier)} for {duration(link.coupling.t_star, step)}"


def _of_scenarios(part: BridgePart, before: Case, after: Case) -> Iterator[str]:
    was, now = (
        {scenario.name: scenario for scenario in case.model.scenarios if scenario.implied}
        for case in (before, after)
    )
    for name in {**now, **was}:
        if name not in was or name not in now:
            yield f'"{name}" is {"new" if name in now else "gone"}'
        elif was[name]._statement != now[name]._statement:
            yield f'"{name}" is now {now[name]._statement}, and was {was[name]._statement}'
        elif (was[name].process, was[name].sets_off) != (now[name].process, now[name].sets_off):
            yield f'"{name}" strikes or sets off other processes'
        elif not math.isclose(was[name]._rate, now[name]._rate, rel_tol=_NOTICED):
            yield f'the data now imply {"less" if now[name]._rate > was[name]._rate else "more"} of "{name}"'


def _named(policy: Policy) -> str:
    covered = first_few([f'"{name}"' for name in policy.processes]) if policy.processes else "all processes"
    return f'"{policy.name}"' if policy.name else f"on {covered}"


def _of_insurance(part: BridgePart, before: Case, after: Case) -> Iterator[str]:
    was, now = ({str(policy): policy for policy in case.cover.policies} for case in (before, after))
    yield from (
        f"the policy {_named(policy)} is new or changed ({policy._terms})"
        for key, policy in now.items()
        if key not in was
    )
    kept = set(map(_named, now.values()))
    yield from (
        f"the policy {_named(policy)} is gone" for policy in was.values() if _named(policy) not in kept
    )
    if before.cover.relief_cap != after.cover.relief_cap and after.cover:
        cap = after.cover.relief_cap
        yield "the relief has no cap now" if cap is None else f"the relief is now capped at {percent(cap)}"


_OF_KIND = dict(
    zip(KINDS, (_of_rates, _of_amounts, _of_couplings, _of_scenarios, _of_insurance), strict=True)
)


def in_words(part: BridgePart, before: Case, after: Case) -> BridgePart:
    return part._replace(words="; ".join(_OF_KIND[part.name](part, before, after)))
