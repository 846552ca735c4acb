"""`oprisk.Study`: a study file, for programs."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from oprisk._checks import as_released
from oprisk._files import PathLike
from oprisk.errors import InputError
from oprisk.history import LossHistory
from oprisk.record import Findings, check_machines
from oprisk.simulation import default_threads
from oprisk.study._comparison import compare
from oprisk.study._inputs import StudyInputs

if TYPE_CHECKING:
    from oprisk.estimation import Fit
    from oprisk.job import Run
    from oprisk.simulation import Progress


class Study:
    """One quarter's work: the losses and how to read them, the judgements, scenarios, insurance and analyses.

    Parameters
    ----------
    source : str, path or mapping
        A study file, or its content, in which a data frame may stand for any table's file. Paths in a file are
        relative to it. A run folder is the study of its model, start and insurance.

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

    def __init__(self, source: PathLike | Mapping[str, Any]) -> None:
        self._inputs = StudyInputs(source)

    def replace(self, **tables: Any) -> Self:
        """Make a copy in which some keys have other values, as `replace(capital={"seed": 1})`.

        Parameters
        ----------
        **tables : mapping, list or None
            By the name of a table, the keys that change. A list, such as `scenario`, is replaced whole. None
            takes a key or a table out.

        Returns
        -------
        Study
            Its runs record which keys of the file were overridden.
        """
        other = copy.copy(self)
        other._inputs = self._inputs.replace(**tables)
        return other

    def history(self) -> LossHistory:
        """The losses, as `[losses]` says to read and prepare them."""
        return self._inputs.history()

    def fit(self, progress: "Progress | None" = None) -> "Fit":
        """Fit the model to those losses.

        Parameters
        ----------
        progress : callable, optional
            Called as `progress(done, total)`.

        Returns
        -------
        Fit
            With the study's judgements and scenarios.
        """
        return self._inputs.fit(progress)

    def run(self, **keywords: Any) -> "Run":
        """Do all that the study asks for.

        Parameters
        ----------
        **keywords : any
            Those of `oprisk.run`. They override the file.

        Returns
        -------
        Run
            Its folder keeps the study file too.

        Raises
        ------
        InputError
            With the code "failed_on_warning" after a warning that the study names in `fail_on`. Its attribute `run`
            is the result.
        """
        check_machines(keywords.get("threads"), keywords.get("client"))
        with default_threads(keywords.get("threads")):
            run = self._inputs.run(*self._inputs.source(), **keywords)
        if failure := self._inputs.failure(run):
            error = InputError(failure, code="failed_on_warning")
            vars(error)["run"] = run
            raise error
        return run

    def _check_against(
        self, manifest: Mapping[str, Any], kept: bytes | None, found: Findings
    ) -> tuple[Any, Any]:
        """Serve `oprisk.rerun`, as its `StudyOfRun`."""
        with as_released():
            compare(self._inputs, manifest, kept, found)
        return self._inputs.table("losses").get("file"), self._inputs.table("external").get("file")

    def __repr__(self) -> str:
        file, tables = self._inputs.file, self._inputs.tables
        return f"<Study{f' {file.name}' if file else ''}: {', '.join(tables) or 'empty'}>"
