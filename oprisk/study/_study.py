"""`oprisk.Study`: from a study file to its losses, its fit and its run."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import oprisk
from oprisk import _checks, _files, _limits
from oprisk._study_keys import EXPERT_KEYS
from oprisk.basel import _charges
from oprisk.errors import InputError, quiet
from oprisk.history import LossHistory
from oprisk.model import Model
from oprisk.reading._read import read_for_basel, read_losses
from oprisk.record._about import StudyFile
from oprisk.study import _format

if TYPE_CHECKING:
    from oprisk.estimation import Fit
    from oprisk.estimation._expert import Expert
    from oprisk.job import Run
    from oprisk.simulation._engine import Progress


class Study:
    """One quarter's work: the losses and how to read them, the judgements, scenarios, insurance and analyses.

    Parameters
    ----------
    source : str, path or mapping
        A study file, or its content. Paths in a file are relative to it.

    Raises
    ------
    InputError
        For an unknown key, with the nearest right one.

    Examples
    --------
    >>> import oprisk
    >>> study = oprisk.Study(oprisk.data.STUDY).replace(losses={"end": "2024-09-30"})
    >>> study.history().source.last
    '2024-09-30'
    """

    def __init__(self, source: _files.PathLike | Mapping[str, Any]) -> None:
        self._file: StudyFile | None = None
        self._place, document, folder = "The study", source, Path()
        if isinstance(source, str | os.PathLike):
            document, content = _files.read_toml(source, "study file")
            self._place, folder = str(source), Path(source).parent
            self._file = StudyFile(Path(source).name, content, ())
        with _checks.within(self._place):
            _limits.check_nesting("it", document)  # before the copy, which recurses
            self._tables = _format.checked(copy.deepcopy(document), folder)
        self._expert()

    def replace(self, **tables: Any) -> Self:
        """A copy in which these keys of these tables have other values, as `replace(capital={"seed": 1})`.

        A list, such as `scenario`, is replaced whole. None takes a key or a table out.
        """
        merged, changed = dict(self._tables), []
        for name, new in tables.items():
            old = merged.pop(name, None)
            if isinstance(new, Mapping) and isinstance(old or {}, Mapping):
                changed += [f"{name}.{key}" for key, value in new.items() if value != (old or {}).get(key)]
                new = {
                    key: value for key, value in {**(old or {}), **new}.items() if value is not None
                } or None
            elif new != old:
                changed.append(name)
            merged |= {} if new is None else {name: new}
        other = copy.copy(self)
        other._tables = _format.checked(merged, Path())
        other._file = self._file and self._file._replace(
            overridden=tuple(dict.fromkeys([*self._file.overridden, *changed]))
        )
        other._expert()
        return other

    def history(self) -> LossHistory:
        """The losses, as [losses] says to read and prepare them."""
        return self._read()

    def fit(self, progress: "Progress | None" = None) -> "Fit":
        """The fit to those, with the study's judgements and scenarios."""
        if "model" in self._table("fit"):
            raise InputError(
                f"{self._place} takes a saved model, so there is nothing to fit. Drop model from [fit]."
            )
        return oprisk.fit(self.history(), **self._fitting(), progress=progress)

    def run(self, **keywords: Any) -> "Run":
        """All that the study asks for. Any keyword of `oprisk.run` overrides it."""
        return self._run(*self._source(), **keywords)

    def __repr__(self) -> str:
        return f"<Study{f' {self._file.name}' if self._file else ''}: {', '.join(self._tables) or 'empty'}>"

    def _table(self, name: str) -> dict[str, Any]:
        return dict(self._tables.get(name, {}))

    def _running(self, *keys: str) -> dict[str, Any]:
        """Those of these keywords of `run` that the study gives."""
        return {key: value for key, value in _format.running(self._tables).items() if key in keys}

    def _within(self, table: str) -> AbstractContextManager[None]:
        return _checks.within(f"{self._place}, {table}") if self._file else nullcontext()

    def _without(self, other: "Study") -> Self:
        """Less the kinds of judgement that another has too."""
        expert = other._expert()
        return self.replace(**dict.fromkeys(expert.document if expert else ()))

    def _with_model(self, path: _files.PathLike) -> Self:
        """In place of all that only a fit can use. The scenarios stay, with what they set off."""
        with quiet():
            names = Model.load(path)._of_data.names
        document = expert.document if (expert := self._expert()) else {}
        sources = {own[key] for own in document.get("scenario", ()) for key in ("name", "process")} - set(
            names
        )
        couplings = [own for own in document.get("coupling", ()) if own.get("source") in sources]
        kept = {"scenario": document.get("scenario"), "coupling": couplings or None}
        return self.replace(fit=None, external=None, all=None, process=None, **kept).replace(
            fit={"model": path}
        )

    def _read(self, usual: Mapping[str, Any] | None = None) -> LossHistory:
        """`usual` are keywords that hold unless the study has others."""
        if not (reading := self._table("losses")):
            raise InputError(
                f'{self._place} names no loss file. Add one under [losses], as file = "losses.csv".'
            )
        step = {"step": self._tables["step"]} if "step" in self._tables else {}
        with self._within("[losses]"):
            return read_losses(reading.pop("file"), **{**(usual or {}), **step, **reading})

    def _series(self, entry: Mapping[str, Any]) -> dict[Any, float]:
        """Its dates and numbers are written as the losses' are, unless it says otherwise."""
        from oprisk.reading._series import read_series

        forms = self._table("losses") | dict(entry)
        return read_series(entry["file"], entry["column"], forms.get("date_order"), forms.get("decimal"))

    def _drivers(self) -> list[dict[str, Any]]:
        """The arguments of each `Driver`."""
        with self._within("[[driver]]"):
            return [
                {"name": entry.get("name", entry["column"]), "values": self._series(entry)}
                | {"processes": entry.get("processes"), "exposure": entry.get("exposure", False)}
                for entry in self._tables.get("driver", ())
            ]

    def _external(self) -> dict[str, Any]:
        """Nothing of [losses] applies to that file."""
        if not (reading := self._table("external")):
            return {}
        weights = {f"external_{key}": reading.pop(key) for key in ("weight", "scale") if key in reading}
        try:
            with quiet():
                return {
                    "external": read_losses(reading.pop("file"), **{"recorded": False, **reading}),
                    **weights,
                }
        except InputError as error:
            raise InputError(
                f"In the external file: {error} For this file, such a flag goes under [external] in a study, or as "
                "--external-read amount=NAME, --external-read date-order=day-first or --external-read skip-bad-rows."
            ) from None

    def _expert(self) -> "Expert | None":
        """The study's own judgements, with those of any expert file that it names."""
        own, path = (
            {key: self._tables[key] for key in EXPERT_KEYS if key in self._tables},
            self._table("fit").get("expert"),
        )
        if not own and not path:
            return None
        from oprisk.estimation._expert import Expert

        other = Expert.load(path)
        for key in own:
            if other.document.get(key, own[key]) != own[key]:
                raise InputError(
                    f"{self._place} and its expert file {path} both have {key}. Keep that in one of them."
                )
        return Expert.load(Expert({**other.document, **own}, self._place if own else other.place))

    def _fitting(self) -> dict[str, Any]:
        """The keywords of `fit`."""
        with self._within("[fit]"):
            given = _format.fitting(self._table("fit"))
        files = {"expert": self._expert(), "drivers": self._drivers()}
        return given | self._external() | {key: value for key, value in files.items() if value}

    def _saved(self) -> Model | None:
        """The model that [fit] names, with the study's scenarios and its drivers' newer values."""
        if "model" not in (table := self._table("fit")):
            return None
        with quiet():  # a run gives its warnings
            model = Model.load(table["model"])
        expert, scenarios = self._expert(), ()
        if expert:
            expert, scenarios = expert.apart_from_scenarios(model._of_data.names)  # type: ignore[assignment]
        judged = expert and expert.document.keys() - {"step", "note"}
        if table.keys() - {"model", "expert"} or judged or "external" in self._tables:
            raise InputError(
                f"{self._place} takes a saved model, which is used as it is. Drop that from [fit], or else all that "
                "only a fit can use: the rest of [fit], [external], and the judgements on processes and couplings."
            )
        if drivers := self._drivers():
            model = model.replace(drivers={driver["name"]: driver["values"] for driver in drivers})
        return oprisk.add_scenarios(model, scenarios) if scenarios else model

    def _source(self, progress: "Progress | None" = None) -> "tuple[Fit | Model, LossHistory | None]":
        """A fit or a model, and the history if there is a loss file."""
        if model := self._saved():
            return model, self._read(own_reading(model)) if "losses" in self._tables else None
        if "losses" in self._tables:
            history = self.history()
            return oprisk.fit(history, **self._fitting(), progress=progress), history
        if not (expert := self._expert()):
            raise InputError(
                f"{self._place} has no [losses], no saved model and no judgements. Add one of them."
            )
        if self._table("fit").keys() - {"expert"} or self._tables.keys() & {"external", "driver"}:
            raise InputError(
                f"{self._place} has no [losses] to fit. Add them, or drop [fit], [external] and [[driver]]."
            )
        return oprisk.expert_model(expert), None  # type: ignore[arg-type]

    def _for_basel(self) -> dict[str, Any]:
        """[basel], with any `losses` that it needs: as they were booked, and at the prices of their day."""
        inputs, reading = self._table("basel"), self._table("losses")
        own = {key: inputs.pop(key) for key in _charges.READING if key in inputs}
        if not reading or "yearly_losses" in inputs or not inputs.keys() & {"bi", "items"}:
            return inputs
        step = {"step": self._tables["step"]} if "step" in self._tables else {}
        try:
            with quiet():
                losses = read_for_basel(reading.pop("file"), step | reading | own, own_date="date" in own)
        except InputError as error:
            if not self._file:
                raise
            raise InputError(
                f"{self._place}, [basel]: {error} For the Basel figures alone, date and recovery go under [basel]."
            ) from None
        return inputs | {"losses": losses}

    def _run(self, source: "Fit | Model", history: LossHistory | None, **keywords: Any) -> "Run":
        asked: dict[str, Any] = {"start": history} | _format.running(self._tables)
        if "basel" in self._tables:
            asked["basel"] = self._for_basel()
        run = oprisk.run(source, **asked | keywords)
        unseen = ("client", "threads", "progress", "interval")
        given = [key for key in keywords if key not in unseen and (key != "forecast" or key in asked)]
        file = self._file and self._file._replace(overridden=(*self._file.overridden, *given))
        expert = None if run.fit else self._expert()
        judged = expert.apart_from_scenarios(run.model._of_data.names)[0].document if expert else {}
        return dataclasses.replace(run, study=file, _judged=judged)


def own_reading(model: Model) -> dict[str, Any]:
    """How a saved model's own losses were cut into steps."""
    holidays = model.calendar.holidays if model.calendar else ()
    return ({"step": model.step} if model.step else {}) | (
        {"holidays": list(holidays)} if len(holidays) else {}
    )
