"""`Model`: the parameters of eq. 1, checked once and then immutable, with its file and its printed form."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk import _checks, _files, _limits
from oprisk._checks import PerProcess, each_process, frozen
from oprisk._display import Shown
from oprisk.errors import InputError, OpriskWarning, issue
from oprisk.model import _format
from oprisk.model._calendar import STEPS_PER_YEAR, Calendar
from oprisk.model._dependence import Dependence
from oprisk.model._drift import Drift
from oprisk.model._drivers import Driver, given_drivers, with_paths
from oprisk.model._events import NO_EVENTS, EventLaws, event_laws
from oprisk.model._fields import ModelFields
from oprisk.model._rules import (
    MAX_AMOUNT,
    Choices,
    check_events,
    check_parts,
    check_scenarios,
    check_warnings,
    checked_choices,
    checked_laws,
    checked_limits,
    checked_windows,
    each_pair,
    square,
)
from oprisk.model._scenarios import Scenario, given_scenarios
from oprisk.model._words import description
from oprisk.noise import Exponential, Law


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Model(ModelFields, Shown):
    """Eq. 1: l_i(t) = Ramp(sum_j J_ij C_ij(t) + theta_i + xi_i(t)).

    Args:
        theta: (N,). Negative: what is spent on control, which the noise must exceed to cause a loss.
        J: (N, N). `J[i, j]` is the effect on process i of each recent loss of process j.
        t_star: (N, N) whole numbers: for how many steps a loss of j counts for i; 0 is no coupling.
            One number serves every pair whose J is not 0.
        noise: one law, or a list with one for each process: from `oprisk.noise`, or frozen scipy.stats laws.
        names: of the processes; "1", "2", ... by default.
        threshold: the collection threshold. A loss l > 0 is recorded as threshold + l.
        cap: the most that a process can lose in one step. This and `threshold` are one number,
            one for each process, or a mapping by name.
        step: the length of a step, where it is known: hour, day, business-day, week or month.
        J_choices: for pairs (i, j), values of J[i, j] from which each trajectory draws one, as in
            point 3 of the paper's protocol.
        events: an `EventLaw` for each process of the events form, in which eq. 1 sets the rate of events and
            each has an amount of its own. One for all, a list with None for bare eq. 1, or a mapping by name.
        calendar, drift, dependence: further parts of the events form, as `oprisk.fit` finds them or a model
            file has them. `replace(drift=None)` takes one out.
        drivers: each a `Driver` with its effect. They need the calendar's dates.
        scenarios: as `oprisk.add_scenarios` leaves them.
        warnings: those of the fit that gave the model. They are saved with it, and change no figure.
    """

    def __init__(
        self,
        theta: ArrayLike,
        J: ArrayLike,
        t_star: ArrayLike,
        noise: Law | Sequence[Any] | Any,
        names: Iterable[str] | None = None,
        *,
        threshold: PerProcess | None = None,
        cap: PerProcess | None = None,
        step: str | None = None,
        J_choices: Choices | None = None,
        events: EventLaws = None,
        calendar: Calendar | None = None,
        drift: Drift | None = None,
        drivers: Driver | Sequence[Driver] | None = None,
        dependence: Dependence | None = None,
        scenarios: Sequence[Scenario] | None = None,
        warnings: Iterable[OpriskWarning] = (),
    ) -> None:
        controls = _checks.floats("theta", theta)
        if controls.ndim != 1 or not controls.size:
            raise InputError(
                f"theta has shape {controls.shape}. Give a list with one number for each process."
            )
        _limits.check_count("processes", len(controls), _limits.PROCESSES)
        labels = _checks.process_names(names, len(controls))
        each_process("theta", controls, np.abs(controls) < MAX_AMOUNT, labels, "Give a finite number.")
        strengths = square("J", J, labels)
        each_pair("J", strengths, np.abs(strengths) < MAX_AMOUNT, labels, "Give a finite number.")
        given = _checks.floats("t_star", t_star)
        windows = checked_windows(given if given.ndim else np.where(strengths != 0, given, 0), labels)
        floor, ceiling = checked_limits(threshold, cap, labels)
        vars(self).update(
            theta=frozen(controls),
            J=frozen(strengths),
            t_star=frozen(windows),
            noise=checked_laws(noise, labels),
            names=labels,
            threshold=frozen(floor),
            cap=frozen(ceiling),
            step=None if step is None else _checks.one_of("step", step, STEPS_PER_YEAR),
            J_choices=checked_choices(J_choices, windows),
            events=event_laws(events, labels),
            calendar=calendar,
            drift=drift,
            drivers=tuple(driver._centred() for driver in given_drivers(drivers)),
            dependence=dependence,
            scenarios=given_scenarios(scenarios),
            warnings=tuple(warnings),
        )
        check_events(self)
        check_parts(self)
        check_scenarios(self)
        check_warnings(self)
        if (idle := (strengths != 0) & (windows == 0)).any():
            i, j = np.argwhere(idle)[0]
            message = f"J[{i}, {j}] is not 0 but its t_star is, so it has no effect. Give it a window, or set it to 0."
            issue([OpriskWarning("idle_coupling", message)])

    def _of(self, names: Sequence[str]) -> "Model":
        """With these processes, in this order. A new one has no loss, and one that goes must have no ties."""
        if tuple(names) == self.names:
            return self
        document = _format.written(self)
        known = {process["name"]: process for process in document["processes"]}
        idle = {"theta": 0.0, "noise": Exponential(1).to_dict(), "threshold": 0.0, "cap": None}
        processes = [
            known.get(name) or {"name": name, **idle, "events": NO_EVENTS.to_dict()} for name in names
        ]
        model = Model.from_dict(document | {"version": 2, "processes": processes})
        return model._with(warnings=self.warnings)

    @property
    def _of_data(self) -> "Model":
        """Without its scenarios, or the processes that have nothing else."""
        if not self.scenarios:
            return self
        recorded = [name for name in self.names if name not in self._unrecorded]
        return self._with(scenarios=())._of(recorded or self.names)

    def _with(self, **changes: Any) -> "Model":
        """A copy with fields replaced, unchecked: for this package's own use."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed.

        A pair whose J changes loses its `J_choices`, and a process whose noise changes its `events`, unless
        those are given too. `drivers` may be a mapping from a driver's name to its newer values, or to a
        multiple of its future ones.
        """
        for field in changes:
            _checks.one_of("The field to replace", field, vars(self))
        if "J" in changes and "J_choices" not in changes:
            J = square("J", changes["J"], self.names)
            changes["J_choices"] = {
                pair: values for pair, values in self.J_choices if J[pair] == self.J[pair]
            }
        if "noise" in changes and "events" not in changes and any(self.events):
            laws = zip(self.events, self.noise, checked_laws(changes["noise"], self.names), strict=True)
            changes["events"] = [events if old == new else None for events, old, new in laws]
        if hasattr(changes.get("drivers"), "items"):
            if not self.drivers or not self.calendar:
                raise InputError("The model has no driver whose path could change. Fit it with drivers.")
            changes["drivers"] = with_paths(self.drivers, changes["drivers"], self.calendar.today)
        return Model(**(vars(self) | changes))

    def to_dict(self) -> dict[str, Any]:
        """The model file's content: see docs/formats.md."""
        document = _format.written(self)
        if self.warnings:
            document["warnings"] = [warning.to_dict() for warning in self.warnings]
        return document

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Model":
        """The inverse of `to_dict`."""
        _limits.check_nesting("The model", document)
        return _loaded(document, "The model")

    def save(self, path: _files.PathLike, *, overwrite: bool = False) -> None:
        """Write versioned JSON that `Model.load` reads back exactly."""
        _files.write_file(path, _files.json_text(self.to_dict()), overwrite=overwrite)

    @classmethod
    def load(cls, path: _files.PathLike) -> "Model":
        """Read a model that `save` or `oprisk fit` wrote, and issue the warnings of its fit."""
        model = _loaded(_files.read_json(path), path)
        issue(model.warnings)
        return model

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and _format.written(self) == _format.written(other)

    def __hash__(self) -> int:
        return hash((self.names, self.noise, self.couplings, self.events))

    def __repr__(self) -> str:
        return f"<Model: {len(self.names)} processes, {np.count_nonzero(self.t_star)} couplings>"

    def __str__(self) -> str:
        return description(self)


def _loaded(document: Mapping[str, Any], place: object) -> Model:
    with _files.reading(place):
        try:
            return Model(**_format.arguments(document))
        except MemoryError:
            n = len(document["processes"])
        task = f"making the tables of {n:,} by {n:,} processes"
        raise _limits.out_of_memory(task, "Take a model of fewer processes")
