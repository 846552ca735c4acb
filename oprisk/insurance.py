"""Insurance: what each policy pays of an event, and of a year.

The engine adds up each process's claims on each policy. Yearly terms then apply to those sums, here.
The order of the arithmetic in `Policy._pays`, `Cover.net` and `_within_years` is part of stream version 2
(docs/stream.md).
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from oprisk import _checks, _limits
from oprisk._checks import Floats, Ints
from oprisk._exports import export
from oprisk._text import amount, percent, printable
from oprisk._unit_shares import UnitEvents, UnitShares, events_of_unit, unit_shares
from oprisk.errors import InputError
from oprisk.history import LossHistory
from oprisk.model import Model

_TRACE = 1e-3  # of what is paid: see `Cover.kept`


@dataclass(frozen=True)
class Policy:
    """An insurance policy, for the argument `insurance` of `capital`, `what_if`, `simulate` and `run`.

    Of an event's loss x it pays `min(share * (x - deductible), limit)`, if that is above 0. An amount may be text, such
    as "25m". The arguments are also the keys of a study's `[[insurance]]`.

    Parameters
    ----------
    processes : str or list of str, optional
        Those that it covers, with their scenarios. By default all.
    deductible : float or str, default 0
        What the bank bears of each event.
    limit : float or str, optional
        The most paid for one event, after the share.
    yearly_deductible : float or str, default 0
        What is taken off a year's claims, over all its processes.
    yearly_limit : float or str, optional
        The most then paid in a year. The processes share a year's payment in proportion to their claims.
    share : float, default 1
        The insurer's share of what lies above the deductible.
    chance_paid : float, default 1
        The chance that a claim is met. One draw serves all policies, so the layers of a tower refuse together: an
        event that one refuses, all with no higher chance refuse too.
    name : str, optional
        What the report calls it.
    note : str, optional
        A remark for the report.
    unit : str, optional
        The one unit whose losses it covers, such as "UK Ltd". The losses must have been read with `units`.
    unit_events : mapping, optional
        Set by the simulation, from the losses: which events are that unit's. A run folder keeps it.

    Notes
    -----
    A policy year starts with the horizon, and renews after each year of it. A shorter horizon has the whole
    yearly terms.

    Each policy applies to the whole loss. Layers may stack or be shared, but two that would pay the same part twice are
    refused. In the noise form, a step's loss counts as one event. Premiums, delays and the insurer's default are not
    modelled.

    Tail sampling does not aim at refused claims, so a net VaR that rests on them takes more trajectories.

    Examples
    --------
    >>> import oprisk
    >>> print(oprisk.Policy(["Trading"], "10m", "25m"))
    "Trading": of each event, what lies above 10,000,000, up to 25,000,000
    """

    processes: Any = None
    deductible: Any = 0.0
    limit: Any = None
    _: KW_ONLY
    yearly_deductible: Any = 0.0
    yearly_limit: Any = None
    share: float = 1.0
    chance_paid: float = 1.0
    name: str = ""
    note: str = ""
    unit: str = ""
    unit_events: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        terms = vars(self)
        for key in ("name", "note", "unit"):
            _checks.text(key, terms[key], may_be_empty=True)
        if not (self.unit_events is None or isinstance(self.unit_events, UnitEvents)):
            terms["unit_events"] = UnitEvents.loaded(self.unit_events)
        if (given := self.processes) is not None:
            listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
            terms["processes"] = tuple(dict.fromkeys(_checks.text("One of processes", one) for one in listed))
            if not self.processes:
                raise InputError("processes is empty. Name one, or leave it out to cover all.")
        for key in ("deductible", "yearly_deductible"):
            terms[key] = _checks.amount(key, terms[key])
            if terms[key] < 0:
                raise InputError(f"{key} is {terms[key]:g}. Give an amount of 0 or more.")
        for key in ("limit", "yearly_limit"):
            endless = terms[key] is None or terms[key] == math.inf
            terms[key] = None if endless else _checks.positive(key, _checks.amount(key, terms[key]))
        for key in ("share", "chance_paid"):
            terms[key] = _checks.share(key, terms[key])

    @property
    def _yearly(self) -> bool:
        return bool(self.yearly_deductible or self.yearly_limit)

    @property
    def _top(self) -> float:
        """The loss at which the limit is reached."""
        return self.deductible + self.limit / self.share if self.limit and self.share else math.inf

    def _pays(self, loss: Any) -> Floats:
        """Of an event, if the claim is met."""
        return np.minimum(self.share * np.maximum(loss - self.deductible, 0.0), self.limit or math.inf)

    @property
    def _terms(self) -> str:
        what = f"what lies above {amount(self.deductible)}" if self.deductible else "the loss"
        if self.share < 1:
            what = f"{percent(self.share)} of {what}"
        if self.limit:
            what += f", up to {amount(self.limit)}"
        words = [f'of each event of "{self.unit}", {what}' if self.unit else f"of each event, {what}"]
        if self.yearly_deductible:
            words.append(f"less {amount(self.yearly_deductible)} a year")
        if self.yearly_limit:
            words.append(f"at most {amount(self.yearly_limit)} a year")
        if self.chance_paid < 1:
            words.append(f"{percent(self.chance_paid)} of claims are met")
        return "; ".join(words)

    def to_dict(self) -> dict[str, Any]:
        """The arguments, as JSON holds them."""
        terms = vars(self) | {"processes": self.processes and list(self.processes)}
        if self.unit:
            return terms | {"unit_events": self.unit_events and self.unit_events.stored()}
        return {key: value for key, value in terms.items() if not key.startswith("unit")}

    def _chance(self, process: str) -> float:
        """Return about the chance that it pays a large loss of a process that it covers."""
        windows = self.unit_events.windows(process) if self.unit_events else ()
        return self.chance_paid * (windows[-1].chance if windows else 1.0)

    def __str__(self) -> str:
        covered = ", ".join(f'"{name}"' for name in self.processes) if self.processes else "all processes"
        title = f'"{self.name}", on {covered}' if self.name else covered
        return printable(f"{title}: {self._terms}")


Policies: TypeAlias = Policy | Sequence[Policy | Mapping[str, Any]] | None
TailShares: TypeAlias = tuple[float, Mapping[Any, float]]  # a VaR, and the amounts that it is split by
_STORED_KEYS = tuple(own.name for own in fields(Policy))
KEYS = _STORED_KEYS[:-1]  # those that a user gives


class Claim(NamedTuple):
    """One process's claims on one policy: a column of the engine's output."""

    process: int
    policy: int


def given_policies(given: Policies) -> tuple[Policy, ...]:
    """From a `Policy`, or a list of them or of their arguments."""
    if given is None:
        return ()
    policies = []
    for n, one in enumerate(given if isinstance(given, list | tuple) else [given], 1):
        _limits.check_count("insurance policies", n, _limits.ENTRIES)
        place = f"Insurance policy {n}"
        if not isinstance(one, Policy):
            arguments = _checks.table(
                place, one, _STORED_KEYS if "unit_events" in _checks.table(place, one, None) else KEYS
            )
            with _checks.within(place):
                one = Policy(**arguments)
        policies.append(one)
    return tuple(policies)


@dataclass(frozen=True)
class Cover:
    """All the policies of a run. `relief_cap` is the most, as a share, by which they may lower the capital."""

    policies: tuple[Policy, ...] = ()
    relief_cap: float | None = None

    @classmethod
    def checked(
        cls, insurance: Policies, relief_cap: float | None, model: Model, history: LossHistory | None = None
    ) -> "Cover":
        """Check the policies against a model. A unit's policy takes its events from the `history`, or keeps its own."""
        cap = None if relief_cap is None else _checks.share("relief_cap", relief_cap)
        cover = cls(given_policies(insurance), cap)
        if cover.has_units:
            shares = unit_shares(model, history)
            cover = cls(tuple(_of_unit(k, policy, shares) for k, policy in enumerate(cover.policies)), cap)
        if cap is not None and not cover:
            raise InputError(
                "relief_cap limits what insurance saves, and there is none. Give a policy, or drop it."
            )
        if model._year is None and any(policy._yearly for policy in cover.policies):
            raise InputError("A policy's yearly terms need the length of a step. Give the model a step.")
        claims = cover.claims(model.names)
        for i, name in enumerate(model.names):
            _refuse_overlap(name, {k: cover.policies[k] for process, k in claims if process == i})
        return cover

    def __bool__(self) -> bool:
        return bool(self.policies)

    @property
    def has_units(self) -> bool:
        return any(policy.unit for policy in self.policies)

    def claims(self, names: Sequence[str]) -> list[Claim]:
        return sorted(
            Claim(_checks.process_index(f"Insurance policy {k + 1}", name, names), k)
            for k, policy in enumerate(self.policies)
            for name in policy.processes or names
        )

    def figure(self, gross: float, net: float) -> float:
        """The capital, from VaR before and after insurance."""
        return net if self.relief_cap is None else max(net, gross - self.relief_cap * gross)

    def allocation(self, gross: TailShares, net: TailShares) -> dict[Any, float]:
        """Return the capital by part. Each VaR is split by its shares, and capped relief is scaled down evenly."""
        before, after = (
            {name: var * (part / (math.fsum(shares.values()) or 1.0)) for name, part in shares.items()}
            for var, shares in (gross, net)
        )
        if (capital := self.figure(gross[0], net[0])) == net[0]:
            return after
        allowed = (gross[0] - capital) / (gross[0] - net[0])
        return {name: part - allowed * (part - after[name]) for name, part in before.items()}

    def kept(self, name: str, losses: Floats, chance: float = 1.0) -> Floats:
        """What each of these events of a process leaves with the bank, were it the only one of its year.

        The policies pay whose claims are met with at least this chance. A trace stays, so that ranks do.
        """
        paid = 0 * losses
        for policy in self.policies:
            if name in (policy.processes or [name]) and policy._chance(name) >= chance:
                paid += np.clip(policy._pays(losses) - policy.yearly_deductible, 0.0, policy.yearly_limit)
        return np.maximum(losses - paid, 0.0) + _TRACE * paid

    def chances(self, name: str) -> list[tuple[float, float]]:
        """Each `chance` that makes a difference to `kept`, with the share of the events for which it holds."""
        chances = {policy._chance(name) for policy in self.policies if name in (policy.processes or [name])}
        return [(high, high - low) for low, high in itertools.pairwise(sorted({0.0, *chances, 1.0}))]

    def times(self, times: Ints, year: int | None) -> Ints:
        """Those at which the engine must report: these, and the ends of the years before, where terms renew."""
        if year and any(policy._yearly for policy in self.policies):
            return np.union1d(times, np.arange(year, times[-1], year))
        return times

    def net(self, z: Floats, claims: Sequence[Claim], times: Ints, year: int | None) -> Floats:
        """From the engine's (trajectories, times, N + claims) to what is left of each process's loss."""
        n = z.shape[2] - len(claims)
        net = z[:, :, :n].copy()
        for k, policy in enumerate(self.policies):
            if not (columns := [column for column, claim in enumerate(claims) if claim.policy == k]):
                continue
            paid = z[:, :, np.add(columns, n)]
            if year and policy._yearly:
                paid = _within_years(policy, paid, times % year == 0)
            net[:, :, [claims[column].process for column in columns]] -= paid
        return np.maximum(net, 0.0, out=net)

    def keywords(self) -> dict[str, Any]:
        """Those of `capital`, as JSON holds them; none without a policy."""
        insurance = [policy.to_dict() for policy in self.policies]
        return {"insurance": insurance, "relief_cap": self.relief_cap} if self else {}


NO_COVER = Cover()


def _within_years(policy: Policy, claims: Floats, renews: Any) -> Floats:
    """What is paid by each time. Processes share a year's payment in proportion to their claims."""
    paid, claimed_before, paid_before = np.empty_like(claims), 0 * claims[:, 0], 0 * claims[:, 0]
    for time, ends_year in enumerate(renews):
        this_year = claims[:, time] - claimed_before
        whole = np.cumsum(this_year, axis=1)[:, -1:]
        due = np.clip(whole - policy.yearly_deductible, 0.0, policy.yearly_limit)
        paid[:, time] = paid_before + np.divide(this_year, whole, out=0 * this_year, where=whole > 0) * due
        if ends_year:
            claimed_before, paid_before = claims[:, time], paid[:, time]
    return paid


def _of_unit(number: int, policy: Policy, shares: Sequence[UnitShares]) -> Policy:
    if not policy.unit or (policy.unit_events and not shares):
        return policy
    with _checks.within(f"Insurance policy {number + 1}"):
        return replace(policy, unit_events=events_of_unit(policy.unit, shares))


def _are_apart(one: Policy, other: Policy) -> bool:
    """Tell whether two policies are those of different units of one column, and so never meet the same loss."""
    ours, theirs = one.unit_events, other.unit_events
    return bool(ours and theirs and ours.column == theirs.column and ours != theirs)


def _refuse_overlap(name: str, policies: Mapping[int, Policy]) -> None:
    """No part of a loss may be paid twice."""
    for own in policies.values():
        start = own.deductible
        paying = {
            k: policy
            for k, policy in policies.items()
            if policy.deductible <= start < policy._top * (1 - 1e-12) and not _are_apart(own, policy)
        }
        beside = (
            sum(other.share for other in paying.values() if not _are_apart(policy, other))
            for policy in paying.values()
        )
        if min(beside, default=0.0) > 1 + 1e-12:
            raise InputError(
                f"Insurance policies {' and '.join(str(k + 1) for k in paying)} together pay more than the part of "
                f'a loss in "{name}" just above {amount(start)}. Each applies to the whole loss: raise a deductible to '
                "where the layer below ends, or lower a share."
            )


__all__ = ["Policy"]

export(__name__)
