"""Tiers: a process that is cut at an amount, so that its small and its large losses each have their own rate.

Each tier is a process of eq. 1, as the body and the tail of a cell are in the loss distribution approach. A `Model`
stays by process, and its `Tiers` say only how each tier departs from its process: its share of the events, and its
weight in each coupling. So a change to a process's theta, J, frequency or law of amounts reaches both tiers.

`by_tier` gives the model that the engine simulates. Its row i is the large tier of process i, or all of a process that
has no cut, and the small tiers follow in the order of their processes. The drift and the record have those rows too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np

from oprisk import _checks, _files, _special
from oprisk._checks import Floats, Ints, frozen
from oprisk.errors import InputError
from oprisk.model._dependence import Dependence, Tie
from oprisk.model._events import NO_EVENTS, AmountLaw, EventLaw
from oprisk.noise import Averaged, Constant, Exponential
from oprisk.noise._averaged import DEPTHS

if TYPE_CHECKING:
    from oprisk.model._fields import ModelFields

_ModelT = TypeVar("_ModelT", bound="ModelFields")
_SURVIVALS = _special.exp(-DEPTHS)


class Cut(NamedTuple):
    """Losses of the `process` from this `amount` up are large. They are this `share` of its events in quiet times."""

    process: int
    amount: float
    share: float


class TierCoupling(NamedTuple):
    """Whether only the source's large losses act, and what J is multiplied by for each tier of the target."""

    large_source: bool = False
    small: float = 1.0
    large: float = 1.0


@dataclass(frozen=True)
class Tiers:
    """The `cuts`, in the order of their processes, and by (target, source) the `couplings` that depend on size."""

    cuts: tuple[Cut, ...] = ()
    couplings: Mapping[tuple[int, int], TierCoupling] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.cuts)

    def cut_of(self, process: int) -> Cut | None:
        return next((cut for cut in self.cuts if cut.process == process), None)

    def coupling(self, target: int, source: int) -> TierCoupling:
        return self.couplings.get((target, source), TierCoupling())

    def owners(self, n: int) -> Ints:
        """Return the process of each row, in a model of `n` processes."""
        return np.array([*range(n), *(cut.process for cut in self.cuts)], dtype=np.int64)

    def names(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the name of each row. A large tier has that of its process."""
        rows = list(names)
        for cut in self.cuts:
            name = f"{names[cut.process]}, small losses"
            while name in rows:
                name += "*"
            rows.append(name)
        return tuple(rows)

    def shares(self, n: int) -> Floats:
        """Return each row's share of its process's events."""
        shares = np.ones(n + len(self.cuts))
        for row, cut in enumerate(self.cuts, n):
            shares[cut.process], shares[row] = cut.share, 1 - cut.share
        return shares

    def rows_in(self, other: "Tiers", n: int) -> Ints:
        """Return for each row the same row under the `other` cuts, or its process's where that has no cut."""
        small = {cut.process: row for row, cut in enumerate(other.cuts, n)}
        return np.array([*range(n), *(small.get(cut.process, cut.process) for cut in self.cuts)])

    def check(self, step: str | None, names: Sequence[str]) -> None:
        processes = [cut.process for cut in self.cuts]
        if processes != sorted(set(processes) & set(range(len(names)))):
            raise InputError(f"The tiers are not those of {len(names)} processes. Give tiers=None.")
        for process, amount, share in self.cuts:
            if not (0 <= amount < 1e150 and 1e-12 <= share <= 1):
                raise InputError(
                    f'"{names[process]}" is cut at {amount:g}, with a share of {share:g} above it. Give an '
                    "amount of 0 or more, and a share above 0 and at most 1."
                )
        for (target, source), coupling in self.couplings.items():
            uncut = (coupling.large_source and source not in processes) or (
                coupling[1:] != (1, 1) and target not in processes
            )
            if uncut or not max(map(abs, coupling[1:])) < 1e9:
                raise InputError(
                    f'The coupling from "{names[source]}" to "{names[target]}" depends on size. That needs a '
                    "cut in the process concerned, and weights within 1e9 of 0."
                )

    def stored(self, names: Sequence[str]) -> dict[str, Any]:
        return {
            "cuts": {names[i]: {"amount": amount, "share": share} for i, amount, share in self.cuts},
            "couplings": [
                {"source": names[j], "target": names[i], **coupling._asdict()}
                for (i, j), coupling in sorted(self.couplings.items())
            ],
        }

    @classmethod
    def loaded(cls, document: Mapping[str, Any], names: Sequence[str]) -> Self:
        _files.known_keys("the tiers", document, ("cuts", "couplings"))
        cuts, couplings = [], {}
        for name, cut in document["cuts"].items():
            _files.known_keys("a cut", cut, Cut._fields[1:])
            numbers = (_checks.real(key, cut[key]) for key in Cut._fields[1:])
            cuts.append(Cut(_checks.process_index("tiers", name, names), *numbers))
        for entry in document["couplings"]:
            _files.known_keys("a coupling of tiers", entry, ("source", "target", *TierCoupling._fields))
            i, j = (_checks.process_index("tiers", entry[end], names) for end in ("target", "source"))
            weights = (_checks.real(key, entry[key]) for key in ("small", "large"))
            couplings[i, j] = TierCoupling(_checks.flag("large_source", entry["large_source"]), *weights)
        return cls(tuple(sorted(cuts)), couplings)


def by_process(by_row: Floats, cut: Sequence[int]) -> Floats:
    """Add the small tiers, which are the last along the last axis, to the processes that are `cut`."""
    if not len(cut):
        return by_row
    n = by_row.shape[-1] - len(cut)
    sums = by_row[..., :n].copy()
    sums[..., list(cut)] += by_row[..., n:]
    return sums


def _interpolated(amounts: Floats, depths: Floats) -> Floats:
    """Return the quantiles of an averaged law at these depths, in the engine's own arithmetic."""
    depths = np.clip(depths, DEPTHS[0], DEPTHS[-1])
    k, logs = np.minimum(np.searchsorted(DEPTHS, depths, "right"), len(DEPTHS) - 1), _special.log(amounts)
    along = (depths - DEPTHS[k - 1]) / (DEPTHS[k] - DEPTHS[k - 1])
    return np.maximum.accumulate(_special.exp(logs[k - 1] + along * (logs[k] - logs[k - 1])))


def excess_at(law: EventLaw, threshold: float, depths: Floats = DEPTHS) -> Floats:
    """Return the excess of an amount over the threshold, at each of some rising depths."""
    if isinstance(law.severity, Averaged) and law.excess:  # this spares building its table
        amounts = np.array(law.severity.amounts)
        return law.severity.scale * (amounts if depths is DEPTHS else _interpolated(amounts, depths))
    return AmountLaw(law, threshold).at_depth(depths) - threshold


def _with_excess(law: EventLaw, excess: Floats, **changes: Any) -> EventLaw:
    excess = np.maximum(excess, max(1e-9 * excess[len(excess) // 4], 1e-290))
    severity = Averaged(tuple(excess)) if excess[0] < excess[-1] else Constant(float(excess[0]))
    return replace(law, severity=severity, excess=True, **changes)


def split_amounts(law: EventLaw, threshold: float, share: float) -> tuple[Floats, Floats]:
    """Return the excess over the threshold at `DEPTHS`, of the small tier and of the top `share`."""
    small = excess_at(law, threshold, -_special.log(share + (1 - share) * _SURVIVALS))
    return small, excess_at(law, threshold, DEPTHS - _special.log(share))


def joined_amounts(law: EventLaw, small: Floats, large: Floats, share: float) -> EventLaw:
    """Undo `split_amounts`, and return `law` with the amounts of both tiers."""
    beyond = DEPTHS + _special.log(share)
    within = -_special.log(np.maximum((_SURVIVALS - share) / max(1 - share, 1e-300), 1e-300))
    below, above = (_interpolated(np.maximum(x, 1e-290), d) for x, d in ((small, within), (large, beyond)))
    return _with_excess(law, np.maximum.accumulate(np.where(beyond < 0, below, above)))


def _tier_laws(law: EventLaw, threshold: float, share: float) -> tuple[EventLaw, EventLaw, float]:
    """Return the laws of the small and the large tier, and the amount at which they meet.

    The large tier has the dispersion of a random share of the events. The small one keeps the variance of the sum.
    """
    small, large = split_amounts(law, threshold, share)
    clustering, meet = law.dispersion - 1, float(large[0])
    return (
        _with_excess(
            law,
            small,
            frequency=law.frequency * (1 - share),
            dispersion=min(1 + clustering * (1 + share), 1e4),
        ),
        _with_excess(law, large - meet, frequency=law.frequency * share, dispersion=1 + clustering * share),
        threshold + meet,
    )


def _ties(dependence: Dependence, tiers: Tiers) -> Dependence:
    """Return the ties by row. Two large losses that share only their step must coincide as seldom as without tiers."""
    ties = list(dependence.ties)
    for cut in tiers.cuts:
        ties.append(tie := ties[cut.process])
        if tie:
            occurrence = tie.size + (tie.occurrence - tie.size) * float(np.sqrt(cut.share))
            ties[cut.process] = Tie(tie.group, min(occurrence, tie.occurrence), tie.size)
    return Dependence(tuple(ties))


def by_tier(model: _ModelT) -> _ModelT:
    """Return the model with a row for each tier. As a source, a small tier's row stands for any loss of its process."""
    if not (tiers := model.tiers):
        return model
    n, names = len(model.names), tiers.names(model.names)
    owners, small_row = tiers.owners(n), {cut.process: row for row, cut in enumerate(tiers.cuts, n)}
    events, noise = [*model.events, *[NO_EVENTS] * len(small_row)], [model.noise[i] for i in owners]
    threshold = model.threshold[owners]
    for row, (i, _, share) in enumerate(tiers.cuts, n):
        if (law := model.events[i]) and not law.at_most_one and share < 1:
            events[row], events[i], threshold[i] = _tier_laws(law, float(threshold[i]), share)
        else:
            noise[row] = Exponential(1)
    J, t_star = np.zeros((len(names),) * 2), np.zeros((len(names),) * 2, dtype=np.int64)
    choices, by_row = dict(model.J_choices), []
    for i, j in np.argwhere(model.t_star).tolist():
        coupling = tiers.coupling(i, j)
        source = j if coupling.large_source else small_row.get(j, j)
        is_split = i in small_row and events[small_row[i]] is not NO_EVENTS
        for row, weight in (
            {i: coupling.large, small_row[i]: coupling.small}.items() if is_split else [(i, 1)]
        ):
            if weight:
                J[row, source], t_star[row, source] = weight * model.J[i, j], model.t_star[i, j]
                if (i, j) in choices:
                    by_row.append(((row, source), tuple(weight * x for x in choices[i, j])))

    def with_small(process: str) -> list[str]:
        return [names[row] for row in np.flatnonzero(owners == model.names.index(process))]

    calendar = model.calendar
    return model._with(
        theta=frozen(model.theta[owners]),
        J=frozen(J),
        t_star=frozen(t_star),
        J_choices=tuple(sorted(by_row)),
        noise=tuple(noise),
        names=names,
        threshold=frozen(threshold),
        cap=frozen(model.cap[owners]),
        events=tuple(events),
        calendar=calendar and replace(calendar, effects={k: x[owners] for k, x in calendar.effects.items()}),
        drivers=tuple(driver._of_rows(model.names, names, owners) for driver in model.drivers),
        dependence=model.dependence and _ties(model.dependence, tiers),
        scenarios=tuple(
            replace(
                scenario,
                sets_off=[(row, *rest) for target, *rest in scenario.sets_off for row in with_small(target)],
            )
            if scenario.sets_off
            else scenario
            for scenario in model.scenarios
        ),
        tiers=None,
        _cuts=tiers.cuts,
    )


def with_tier_rates(model: _ModelT, factors: Floats, scales: Floats | None = None) -> _ModelT:
    """Return the model with each row's rate multiplied by its factor, and each large tier's excess by its scale."""
    n, events, cuts = len(model.names), list(model.events), []
    whole = factors[:n].copy()
    for row, cut in enumerate(model.tiers.cuts if model.tiers else (), n):
        i, share = cut.process, cut.share
        whole[i] = share * factors[i] + (1 - share) * factors[row]
        scale = 1.0 if scales is None else scales[i]
        if (law := events[i]) and (factors[i] != factors[row] or scale != 1) and share < 1:
            cut = cut._replace(share=max(float(share * factors[i] / whole[i]), 1e-12))
            small, large = split_amounts(law, float(model.threshold[i]), share)
            events[i] = joined_amounts(law, small, large[0] + scale * (large - large[0]), cut.share)
        cuts.append(cut)
    for i in np.flatnonzero(whole != 1):
        if law := events[i]:
            events[i] = replace(law, frequency=law.frequency * whole[i])
    return model._with(events=tuple(events), tiers=model.tiers and replace(model.tiers, cuts=tuple(cuts)))
