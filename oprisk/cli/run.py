"""`oprisk run` and `oprisk demo`: from a loss file to the capital figure."""

from collections.abc import Callable
from typing import Any

import click

from oprisk.cli.console import gather
from oprisk.cli.file_options import file_options
from oprisk.cli.fit_options import fit_options
from oprisk.cli.run_options import Job, model_option, run_options

_STORY = """\
In it, a system outage brings on payment and trade errors, and card fraud comes in runs. The fit is not
told so. See whether it finds that, and then with --controls where a tenth fewer events save most."""
_ANALYSES = {
    "forecast": "Show the fan of the loss ahead.",
    "controls": "Rank the controls, and measure contagion.",
    "uncertainty": "Show the interval of VaR in full. The noise form has it only with this.",
    "benchmarks": "Compare with the loss distribution approach and the mixed model.",
    "full": "All four of these.",
}


def _analysis_options(command: Callable[..., Any]) -> Callable[..., Any]:
    flags = {name: click.option(f"--{name}", is_flag=True, help=text) for name, text in _ANALYSES.items()}
    return gather(command, flags, "asked", _asked)


def _asked(flags: dict[str, bool]) -> dict[str, bool]:
    return {name: given or flags["full"] for name, given in flags.items() if name != "full"}


def _run(job: Job, source: Any, history: Any, asked: dict[str, bool], heading: str = "") -> None:
    from oprisk.risk.uncertainty import DRAWS

    analyses = asked | {
        "forecast": asked["forecast"] or job.out is not None,
        "uncertainty": DRAWS * asked["uncertainty"],
    }
    run = job.compute(source, history, **analyses)
    job.deliver(run, heading + run.summary(forecast=asked["forecast"], uncertainty=asked["uncertainty"]))


@click.command("run")
@click.argument("file", required=False)
@file_options
@fit_options
@model_option
@_analysis_options
@run_options
def command(
    file: str | None,
    reading: dict[str, Any],
    fitting: dict[str, Any],
    model_file: str | None,
    asked: dict[str, bool],
    job: Job,
) -> None:
    """Fit the losses in FILE, simulate a year, and give the capital."""
    _run(job, *job.source(file, model_file, reading, fitting), asked)


@click.command("demo")
@_analysis_options
@run_options
def demo(asked: dict[str, bool], job: Job) -> None:
    """Do `run` on a bundled file of simulated losses."""
    from oprisk.data import EXAMPLE

    heading = f"Simulated losses of a bank that does not exist: {EXAMPLE}\n{_STORY}\n\n"
    _run(job, *job.source(str(EXAMPLE), None, {}, {}), asked, heading)
