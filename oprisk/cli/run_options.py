"""What `run`, `demo` and `what-if` share: the model's source, the simulation's flags, and the output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

import oprisk
from oprisk._files import refuse_folder
from oprisk._text import printable
from oprisk.cli import console
from oprisk.errors import InputError, require

if TYPE_CHECKING:
    from oprisk.history import LossHistory
    from oprisk.job import Run
    from oprisk.model import Model
    from oprisk.risk.setting import Source


model_option = click.option(
    "--model",
    "model_file",
    metavar="FILE",
    help="A saved model, in place of a fit. A loss FILE gives its start and levels, and --driver newer values.",
)
scheduler_option = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Spread the trajectories over the Dask cluster with this scheduler.",
)
_FLAGS = {
    "levels": click.option(
        "--level", "levels", type=float, multiple=True, help="Of VaR; repeat it for more.  [default: 0.999]"
    ),
    "horizons": click.option(
        "--steps", "horizons", type=int, multiple=True, help="Horizon; repeat it for more.  [default: a year]"
    ),
    "trajectories": click.option(
        "--trajectories",
        type=console.count,
        metavar="N",
        help="To simulate.  [default: until VaR is within 1%; 1e6 if plain]",
    ),
    "precision": click.option(
        "--precision", type=float, metavar="SHARE", help="Go on until VaR is within this share, as 0.01."
    ),
    "sampling": click.option(
        "--sampling",
        type=click.Choice(["tail", "plain"]),
        help="Make bad years common and weight them back, or not.  [default: tail; plain for the noise form]",
    ),
    "groups": click.option(
        "--group",
        "groups",
        metavar="GROUP=PROCESS",
        multiple=True,
        help="Put a process in a group; repeat it.",
    ),
    "quiet_start": click.option(
        "--quiet-start", is_flag=True, help="Start from no losses, not the last steps."
    ),
    "basis": click.option(
        "--basis",
        type=click.Choice(["today", "long-run"]),
        help="The level of losses that capital starts from.  [default: the higher]",
    ),
    "seed": console.seed_option,
    "threads": console.threads_option,
    "scheduler": scheduler_option,
    "out": click.option("--out", metavar="DIR", help="Write the run folder: record, tables and report."),
    "overwrite": console.overwrite_option,
    "as_json": console.json_option,
}


@dataclass(frozen=True)
class Job:
    """The flags above, as given."""

    levels: tuple[float, ...]
    horizons: tuple[int, ...]
    trajectories: int | None
    precision: float | None
    sampling: str | None
    groups: tuple[str, ...]
    quiet_start: bool
    basis: str | None
    seed: int | None
    threads: int | None
    scheduler: str | None
    out: str | None
    overwrite: bool
    as_json: bool

    def source(
        self, file: str | None, model_file: str | None, reading: dict[str, Any], fitting: dict[str, Any]
    ) -> "tuple[Source, LossHistory | None]":
        """A fit or a model, and the history if there is a loss file."""
        from oprisk.model import Model
        from oprisk.record.manifest import MANIFEST

        if self.out is not None:
            refuse_folder(self.out, MANIFEST, self.overwrite)
        newer = fitting.pop("drivers", ()) if model_file is not None else ()
        if model_file is not None and fitting:
            raise InputError("--model is used as it was saved. Drop it, or the options of the fit.")
        if file is None and model_file is None and "expert" not in fitting:
            raise InputError("Give a loss FILE, a saved --model or an --expert file; or try `oprisk demo`.")
        if file is None and (reading or len(fitting) > 1):
            raise InputError("There is no loss FILE to read or fit. Give one, or drop the options for it.")
        model = None if model_file is None else Model.load(model_file)
        if model and newer:
            model = model.replace(drivers={driver["name"]: driver["values"] for driver in newer})
        if file is None:
            return model or oprisk.expert_model(fitting["expert"]), None
        from oprisk.reading import read_losses

        if model and model.step:
            reading = own_reading(model) | reading
        history = read_losses(file, **reading)
        with console.progress_bar("Fitting") as progress:
            return model or oprisk.fit(history, **fitting, progress=progress), history

    def compute(self, source: "Source", history: "LossHistory | None", **analyses: Any) -> "Run":
        from oprisk.job import run

        groups: dict[str, list[str]] = {}
        for text in self.groups:
            group, _, process = text.partition("=")
            if not group or not process:
                raise InputError(
                    f'--group is {text}. Give a group and a process, as --group "Retail=Card fraud".'
                )
            groups.setdefault(group, []).append(process)
        with cluster(self.scheduler) as client, console.progress_bar("Simulating") as progress:
            return run(
                source,
                self.horizons[0] if self.horizons else None,
                self.levels[0] if self.levels else 0.999,
                self.trajectories,
                self.seed,
                client,
                start="quiet" if self.quiet_start else history,
                basis=self.basis,
                levels=self.levels[1:],
                horizons=self.horizons[1:],
                groups=groups or None,
                precision=self.precision,
                sampling=self.sampling,
                threads=self.threads,
                progress=progress,
                **analyses,
            )

    def deliver(self, run: "Run", text: str) -> None:
        """A closed pipe does not lose the folder, nor a full disk the figures; but JSON means success."""
        from oprisk.job import can_report

        try:
            if not self.as_json:
                click.echo(text)
                console.show_warnings(run.warnings)
        finally:
            if self.out is not None:
                run.save(self.out, overwrite=self.overwrite)
        if self.out is not None:
            report = "report.html is its report" if can_report() else 'for a report, pip install ".[report]"'
            click.echo(f"\nSaved the run in {printable(self.out)}; {report}.", err=self.as_json)
        if self.as_json:
            console.show_json(run.to_dict())


def own_reading(model: "Model") -> dict[str, Any]:
    """How a saved model's own losses were cut into steps."""
    holidays = model.calendar.holidays if model.calendar else ()
    return {"step": model.step} | ({"holidays": list(holidays)} if len(holidays) else {})


def run_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and pass them as one keyword, `job`."""
    return console.gather(command, _FLAGS, "job", lambda flags: Job(**flags))


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, as tcp://host:8786."
        ) from None
    with client:
        yield client
