"""Each unit's share of a process's losses, by their size, and of the scenarios.

A unit's share of all of a process's losses is a credibility estimate, between its own count and its share in the
average process. Its log odds may then rise or fall with the log of the amount, in a line that may bend once. The
slopes are averaged by their posterior probability, and half of the prior is on none, so the shares follow size only as
far as the record shows it. They are kept for classes of amounts, each twice as large as the one before.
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
_CREDIBILITY = 4.0 ** np.arange(-2, 6)  # the constants that are averaged over, in losses
# Slopes count in log odds for each standard deviation of the log amount, and have a normal prior.
_SLOPES, _SLOPE_SPREAD = np.linspace(-3, 3, 25), 0.75
_BENDS, _FEWEST = (0.5, 0.9, 0.99), 20  # the quantiles at which a line may bend, with so many losses above
_BEYOND = 2.0  # standard deviations past the largest loss, from which the shares stay as they are
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


class Window(NamedTuple):
    """From the amount `start` up, a unit bears this `portion` of an event whose lot is from `low` to before `high`."""

    start: float
    low: int
    high: int
    portion: float

    @property
    def chance(self) -> float:
        """The chance that an event's lot lies in it."""
        return (self.high - self.low) / MILLION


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

    Each of `processes` has classes, with 0 or the power of 2 at which each starts, and its shares. One of the
    `scenarios` names its own units, which share each of its events. Any other falls as its process's losses do.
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
        _files.known_keys("the shares of the units", document, cls.__annotations__)
        labels = [_checks.text("A unit", label) for label in document["labels"]]
        processes = {
            name: [
                (_checks.amount("A class", start), checked_shares(row, len(labels))) for start, row in classes
            ]
            for name, classes in document["processes"].items()
        }
        if any(own[0][0] or own != sorted(own) for own in processes.values()):
            raise InputError("the classes of its units do not rise from 0. Restore it from the original.")
        scenarios = {name: checked_shares(row, len(labels)) for name, row in document["scenarios"].items()}
        number = _checks.whole("number", document["number"], 0, 1000)
        return cls(_checks.text("column", document["column"]), number, labels, processes, scenarios)


def checked_shares(stored: Any, count: int) -> list[int]:
    """Return so many stored shares, if they add up."""
    shares = [_checks.whole("A share", share, 0, MILLION) for share in stored]
    if len(shares) != count or sum(shares) != MILLION:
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
    prior = _CREDIBILITY[:, None, None] * usual
    return _averaged(
        (counts + prior) / (sizes + _CREDIBILITY[:, None, None]), _evidence(counts, prior).sum(axis=1)
    )


def _lines(x: Floats, bends: Sequence[float]) -> tuple[Floats, Floats]:
    """Return the log odds that each candidate line adds at the standardised log amounts x, and its prior chance."""
    density = np.exp(-0.5 * (_SLOPES / _SLOPE_SPREAD) ** 2)
    density /= density.sum()
    lines, chances = [0 * x[None], np.outer(_SLOPES, x)], [np.array([2.0]), density]
    for bend in bends:  # every other slope will do for each arm
        below, above = (np.outer(_SLOPES[::2], arm(x - bend, 0.0)) for arm in (np.minimum, np.maximum))
        lines.append((below[:, None] + above).reshape(-1, len(x)))
        chances.append(4 * np.outer(density[::2], density[::2]).ravel() / len(bends))
    return np.concatenate(lines), np.concatenate(chances)


def _by_size(counts: Floats, overall: Floats, lines: Floats, chances: Floats) -> Floats:
    """Return the shares (classes, units), from each unit's logistic regression against all the others."""
    sizes, shares = counts.sum(axis=1), np.zeros(counts.shape)
    for u in np.flatnonzero(overall).tolist():
        # Each line gets the intercept that keeps the unit's overall share, by Newton's method.
        odds = math.log(overall[u] / (1 - overall[u])) + lines - lines @ sizes[:, None] / sizes.sum()
        for _ in range(8):
            p = 1 / (1 + np.exp(-odds))
            odds -= np.clip((p - overall[u]) @ sizes / ((p * (1 - p)) @ sizes + 1e-300), -2, 2)[:, None]
        evidence = odds @ counts[:, u] - np.logaddexp(0, odds) @ sizes + np.log(chances)
        shares[:, u] = _averaged(1 / (1 + np.exp(-odds)), evidence)
    return shares / shares.sum(axis=1, keepdims=True)


def _classes(amounts: Floats, units: Ints, portions: Floats, overall: Floats) -> list[tuple[float, Floats]]:
    """Return where each class of one process starts, and its shares. The arguments are those of its `UnitParts`."""
    logs = np.log2(amounts)
    if overall.max() > 1 - 1 / MILLION or len(logs) < _FEWEST or (spread := float(logs.std())) < 0.1:
        return [(0.0, overall)]
    # A stray amount near 0 would add hundreds of classes, and no money.
    first, last = math.floor(np.quantile(logs, 0.01)), math.floor(logs.max() + _BEYOND * spread)
    classes = np.maximum(np.floor(logs).astype(np.int64) - first, 0)
    centres = np.arange(first, last + 1) + 0.5
    counts = np.bincount(classes * len(overall) + units, portions, len(centres) * len(overall))
    bends = [np.quantile(logs, q) for q in _BENDS if (1 - q) * len(logs) >= _FEWEST]
    x, *knots = ((own - logs.mean()) / spread for own in (centres, *bends))
    shares = _by_size(
        counts.reshape(len(centres), -1).astype(float), overall, *_lines(np.clip(x, -20, 20), knots)
    )
    return [(2.0 ** (first + k) * (k > 0), own) for k, own in enumerate(shares)]


def _estimated(history: LossHistory, parts: UnitParts, model: Model) -> dict[str, list[tuple[float, Floats]]]:
    """Return the classes of each process that has losses of its own, with their shares of the ledger's labels."""
    _, process, amount = history.events
    places, owners = {name: i for i, name in enumerate(history.names)}, process[parts.event]
    own = {name: np.flatnonzero(owners == places.get(name, -1)) for name in model._of_data.names}
    counts = [np.bincount(parts.unit[k], parts.portion[k], len(parts.labels)) for k in own.values()]
    return {
        name: _classes(amount[parts.event[k]], parts.unit[k], parts.portion[k], overall)
        for (name, k), overall in zip(own.items(), _by_process(np.array(counts, dtype=float)), strict=True)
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
