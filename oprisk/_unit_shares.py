"""Each unit's share of a process's losses, by their size, and of the scenarios.

The losses of a process are put in classes by rank: its 12 largest, the rest of its 48 largest, and so on. A class's
shares are a credibility estimate, between its own counts and the shares of the class below. The credibility constant is
averaged over a grid by the Dirichlet-multinomial likelihood, so the shares follow size only as far as the record does.
"""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from oprisk import _checks, _files
from oprisk._checks import Floats, Ints
from oprisk._text import listed
from oprisk._vocabulary import UNASSIGNED
from oprisk.errors import InputError
from oprisk.history import LossHistory, UnitParts
from oprisk.model import Model

MILLION = 1_000_000  # shares count in millionths, as in kernel/claims.h
_TOP, _RATIO = 12, 4  # the losses in the largest class, and the ratio of the ranks at which the next ones end
_BY_SIZE, _BY_PROCESS = 4.0 ** np.arange(6), 4.0 ** np.arange(-2, 6)  # credibility constants, in losses
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


class Window(NamedTuple):
    """From the amount `start` up, a unit bears this `portion` of an event whose lot is from `low` to before `high`."""

    start: float
    low: int
    high: int
    portion: float


def multiplier_of(column: int) -> int:
    """Return what turns an event's random word into that of one column of units."""
    return pow(2654435761, column, 2**32)


def lots(words: NDArray[np.uint32], column: int) -> Ints:
    """Return each event's lot, from 0 to a million, which decides its unit in one column."""
    return (words * np.uint32(multiplier_of(column))).astype(np.int64) * MILLION >> 32


class UnitEvents(NamedTuple):
    """Which events are one unit's: by `Window`s for each process, and for each scenario that names its units."""

    column: int
    processes: tuple[tuple[str, tuple[Window, ...]], ...]
    scenarios: tuple[tuple[str, float], ...]

    def windows(self, process: str, scenario: str | None = None) -> tuple[Window, ...]:
        if (portion := dict(self.scenarios).get(scenario or "")) is not None:
            return (Window(0.0, 0, MILLION, portion),)
        return dict(self.processes).get(process, ())

    def portions(
        self, process: str, scenario: str | None, amounts: Floats, words: NDArray[np.uint32]
    ) -> Floats:
        """Return the part of each of some events that the unit bears."""
        portions, lot = np.zeros(len(amounts)), lots(words, self.column)
        for start, low, high, portion in self.windows(process, scenario):
            portions = np.where(amounts >= start, portion * ((low <= lot) & (lot < high)), portions)
        return portions

    def stored(self) -> dict[str, Any]:
        processes = {name: [list(window[:3]) for window in windows] for name, windows in self.processes}
        return {"column": self.column, "processes": processes, "scenarios": dict(self.scenarios)}

    @classmethod
    def loaded(cls, document: Any) -> Self:
        _checks.table("unit_events", document, cls._fields, cls._fields)
        processes = []
        for name, rows in _checks.table("processes", document["processes"]).items():
            table = _checks.floats("unit_events", rows)
            if table.ndim != 2 or table.shape[1] != 3 or not np.isfinite(table).all():
                raise InputError("unit_events is damaged. Leave it out, and give the unit alone.")
            processes.append(
                (name, tuple(Window(x, int(low), int(high), 1.0) for x, low, high in table.tolist()))
            )
        scenarios = _checks.table("scenarios", document["scenarios"]).items()
        column = _checks.whole("column", document["column"], 0, 1000)
        return cls(column, tuple(processes), tuple((name, _checks.share(name, x)) for name, x in scenarios))


@dataclass(frozen=True)
class UnitShares:
    """The shares of the `labels` of the column with this `number`, in millionths.

    Each of `processes` has classes, with the amount at which each starts and then its shares. One of the `scenarios`
    names its own units, and each of its events is split between them. Any other falls as its process's losses do.
    """

    column: str
    number: int
    labels: Sequence[str]
    processes: Mapping[str, Sequence[tuple[float, Sequence[int]]]]
    scenarios: Mapping[str, Sequence[int]]

    def events_of(self, unit: int) -> UnitEvents:
        def window(start: float, shares: Sequence[int]) -> Window:
            return Window(start, sum(shares[:unit]), sum(shares[: unit + 1]), 1.0)

        processes = tuple(
            (name, tuple(window(*one) for one in classes)) for name, classes in self.processes.items()
        )
        scenarios = tuple((name, shares[unit] / MILLION) for name, shares in self.scenarios.items())
        return UnitEvents(self.number, processes, scenarios)

    @classmethod
    def loaded(cls, document: Mapping[str, Any]) -> Self:
        shares = cls(**_files.known_keys("the shares of the units", document, cls.__annotations__))
        rows = [
            *(row for classes in shares.processes.values() for _, row in classes),
            *shares.scenarios.values(),
        ]
        if any(len(row) != len(shares.labels) or sum(row) != MILLION or min(row) < 0 for row in rows):
            raise InputError("the shares of its units do not add up. Restore it from the original.")
        return shares


def millionths(shares: Floats) -> list[int]:
    """Round shares to whole millionths that add up."""
    ends = np.rint(MILLION * np.cumsum(shares) / np.sum(shares)).astype(np.int64)
    return np.diff(ends, prepend=0).tolist()


def rounded_down(amount: float) -> float:
    """Return an amount to two digits, so that a record which holds it does not quote a single loss."""
    if not amount > 0:
        return 0.0
    last = 10.0 ** (math.floor(math.log10(amount)) - 1)
    return float(f"{math.floor(amount / last) * last:.2g}")


def _evidence(counts: Floats, prior: Floats) -> Floats:
    """Return the Dirichlet-multinomial log-likelihood of the counts, for each row of the prior's weights."""
    prior, weight = np.maximum(prior, 1e-12), prior.sum(axis=-1)
    own = (_log_gamma(prior + counts) - _log_gamma(prior)).sum(axis=-1)
    return own + _log_gamma(weight) - _log_gamma(weight + counts.sum(axis=-1))


def _averaged(estimates: Floats, evidence: Floats) -> Floats:
    weights = np.exp(evidence - evidence.max())
    return np.tensordot(weights / weights.sum(), estimates, 1)


def _by_process(counts: Floats) -> Floats:
    """Shrink the shares of each process towards those of the average process, unless each has only one unit."""
    sizes = counts.sum(axis=1, keepdims=True)
    own = counts / np.maximum(sizes, 1e-300)
    usual = own.sum(axis=0) / own.sum()
    if np.count_nonzero(counts, axis=1).max() == 1:
        return np.where(sizes > 0, own, usual)
    prior = _BY_PROCESS[:, None, None] * usual
    return _averaged(
        (counts + prior) / (sizes + _BY_PROCESS[:, None, None]), _evidence(counts, prior).sum(axis=1)
    )


def _by_size(counts: Floats, overall: Floats) -> Floats:
    """Shrink the shares of each class, from the smallest losses up, towards those of the class below."""
    if len(counts) == 1:
        return overall[None]
    shares, evidence = [np.tile(overall, (len(_BY_SIZE), 1))], np.zeros(len(_BY_SIZE))
    for k, own in enumerate(counts):
        prior = _BY_SIZE[:, None] * shares[-1]
        if k:  # the smallest losses made most of the overall shares, and so cannot test them
            evidence += _evidence(own, prior)
        shares.append((own + prior) / (own.sum() + _BY_SIZE[:, None]))
    return _averaged(np.stack(shares[1:], axis=1), evidence)


def _class_starts(amounts: Floats) -> list[float]:
    falling, rank, starts = np.sort(amounts)[::-1], _TOP, {0.0}
    while 2 * rank <= len(falling):
        if (start := rounded_down(float(falling[rank - 1]))) > falling[-1]:
            starts.add(start)
        rank *= _RATIO
    return sorted(starts)


def _estimated(history: LossHistory, parts: UnitParts, model: Model) -> dict[str, list[tuple[float, Floats]]]:
    """Return the classes of each process that has losses of its own, with their shares of the ledger's labels."""
    _, process, amount = history.events
    names, width = model._of_data.names, len(parts.labels)
    starts, counts = [], list[Any]()
    for name in names:
        i = history.names.index(name) if name in history.names else -1
        own = process[parts.event] == i
        starts.append(_class_starts(amount[process == i]))
        cells = (np.searchsorted(starts[-1], amount[parts.event[own]], "right") - 1) * width + parts.unit[own]
        counts.append(np.bincount(cells, parts.portion[own], len(starts[-1]) * width).reshape(-1, width))
    overall = _by_process(np.array([own.sum(axis=0) for own in counts], dtype=float))
    return {
        name: list(zip(starts[i], _by_size(counts[i], overall[i]), strict=True))
        for i, name in enumerate(names)
    }


def find_unit(name: str, labels: Mapping[str, Sequence[str]], may_be_new: bool = False) -> tuple[str, str]:
    """Return the column and the label of a unit, which is named as "UK Ltd" or as "Legal entity: UK Ltd"."""
    if not labels:
        raise InputError(
            f'the unit "{name}" is unknown, since the losses were read with no units. Name their column under '
            '[losses], as units = ["Legal entity"].'
        )
    key = " ".join(name.casefold().split())
    known = [(column, label) for column, own in labels.items() for label in own]
    found = [
        (column, label)
        for column, label in known
        if key in (label.casefold(), f"{column}: {label}".casefold())
    ]
    if len(found) == 1:
        return found[0]
    if found:
        either = " or ".join(f'"{column}: {label}"' for column, label in found)
        raise InputError(f'the unit "{name}" stands in several columns. Write it as {either}.')
    for column in labels:
        head, _, label = name.partition(": ")
        if may_be_new and head.strip().casefold() == column.casefold() and label.strip():
            return column, label.strip()
    close = difflib.get_close_matches(name, [label for _, label in known], 1)
    hint = f'Did you mean "{close[0]}"?' if close else f"The units are {listed([x for _, x in known], 12)}."
    new = f' One with no recorded loss is written as "{next(iter(labels))}: {name}".' if may_be_new else ""
    raise InputError(f'there is no unit "{name}". {hint}{new}')


def _stated(model: Model, labels: Mapping[str, Sequence[str]]) -> dict[str, dict[str, dict[str, float]]]:
    """Return by column, by scenario and by label the shares that the scenarios state."""
    stated: dict[str, dict[str, dict[str, float]]] = {column: {} for column in labels}
    for scenario in model.scenarios:
        with _checks.within(f'The scenario "{scenario.name}"'):
            for name, share in scenario.unit:
                column, label = find_unit(name, labels, may_be_new=True)
                stated[column].setdefault(scenario.name, {})[label] = share
            for column, own in stated.items():
                shares = own.get(scenario.name, {}).values()
                if not math.isclose(sum(shares), 1, abs_tol=0.015) and any(share < 1 for share in shares):
                    raise InputError(
                        f'its shares of "{column}" add up to {sum(shares):g}. Make them add up to 1.'
                    )
    return stated


def unit_shares(model: Model, history: LossHistory | None) -> list[UnitShares]:
    """Estimate the shares for each column of units that the history has."""
    if history is None or not (units := history._units):
        return []
    stated, found = _stated(model, {column: parts.labels for column, parts in units.items()}), []
    for number, (column, parts) in enumerate(units.items()):
        unknown = [
            scenario.name
            for scenario in model.scenarios
            if scenario.process in model._unrecorded and scenario.name not in stated[column]
        ]
        scenarios = stated[column] | {name: {UNASSIGNED: 1.0} for name in unknown}
        labels = list(dict.fromkeys([*parts.labels, *(label for own in scenarios.values() for label in own)]))
        further = [0] * (len(labels) - len(parts.labels))
        processes = {
            name: [(start, millionths(shares) + further) for start, shares in classes]
            for name, classes in _estimated(history, parts, model).items()
        }
        own = {name: millionths(np.array([by.get(x, 0.0) for x in labels])) for name, by in scenarios.items()}
        found.append(UnitShares(column, number, labels, processes, own))
    return found


def events_of_unit(name: str, shares: Sequence[UnitShares]) -> UnitEvents:
    """Return which events belong to the unit of this name."""
    column, label = find_unit(name, {own.column: own.labels for own in shares})
    own = next(own for own in shares if own.column == column)
    return own.events_of(own.labels.index(label))
