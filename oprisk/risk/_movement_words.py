"""What differs between two cases of a movement, in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from oprisk._checks import Floats
from oprisk._text import amount, duration, first_few, percent
from oprisk.insurance import Policy
from oprisk.model import EventResponse, Link, Model, factor, links, responses
from oprisk.risk import _movement_cases
from oprisk.risk._bridge import BridgePart
from oprisk.risk._experiment import Case

_NOTICED = 0.1  # the least relative change that is worth a word


def _level(model: Model, kind: str) -> Floats:
    level = getattr(model.drift, kind, None)
    return np.exp(level.log_today) if level else np.ones(len(model.names))


def _yearly_events(model: Model, name: str) -> float:
    i = model.names.index(name)
    return float(responses(model)[i].rate(model.theta[i]) * _level(model, "rate")[i]) * (model._year or 1)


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
            yield f'"{name}" goes from {_rough(was)} to {_rough(now)} losses in a quiet {period}'


def _of_amounts(part: BridgePart, before: Case, after: Case) -> Iterator[str]:
    for name in part.leaders:
        was, now = (_rough(_rare_amount(case.model, name)) for case in (before, after))
        if was != now:
            yield f'the 1-in-1,000 loss of "{name}" goes from {was} to {now}'


def _rough(value: float) -> str:
    text = amount(float(f"{value:.3g}"))
    return text.rstrip("0").removesuffix(".") if "." in text and "e" not in text else text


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
    zip(
        _movement_cases.KINDS,
        (_of_rates, _of_amounts, _of_couplings, _of_scenarios, _of_insurance),
        strict=True,
    )
)


def in_words(part: BridgePart, before: Case, after: Case) -> BridgePart:
    return part._replace(words="; ".join(_OF_KIND[part.name](part, before, after)))
