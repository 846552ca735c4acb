"""`oprisk compare`: this model's capital beside the benchmarks'."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from oprisk.cli._console import (
    count,
    json_option,
    progress_bar,
    seed_option,
    show_json,
    show_warnings,
    threads_option,
)
from oprisk.cli._help import Sectioned
from oprisk.cli._inputs import over, study_argument

if TYPE_CHECKING:
    from oprisk.study import StudyInputs


def benchmark_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The flags that `compare` and `backtest` share, named as the library's keywords."""
    flags = (
        click.option(
            "--period",
            type=int,
            metavar="STEPS",
            help="Over which the LDA counts losses.  [default: a month, at most the horizon]",
        ),
        click.option(
            "--degrees-of-freedom", default=4.0, metavar="X", show_default=True, help="Of the t copula."
        ),
        seed_option,
        threads_option,
        json_option,
    )
    for flag in reversed(flags):
        command = flag(command)
    return command


def show(result: Any, history: Any, as_json: bool) -> None:
    """A result, with the warnings of the file ahead of its own."""
    warnings = [*history.warnings, *result.warnings]
    if as_json:
        show_json(result.to_dict() | {"warnings": [warning.to_dict() for warning in warnings]})
    else:
        click.echo(str(result))
        show_warnings(warnings)


@click.command("compare", cls=Sectioned)
@study_argument()
@click.option("--steps", type=int, help="Horizon.  [default: a year]")
@click.option("--level", default=0.999, metavar="P", show_default=True, help="Of the VaR and the shortfall.")
@click.option(
    "--trajectories", type=count, metavar="N", default=100_000, show_default=True, help="For each model."
)
@benchmark_options
def command(study: "StudyInputs", as_json: bool, **options: Any) -> None:
    """Set the capital beside that of the LDA and a mixed model, all fitted to the losses in FILE, or in a study."""
    from oprisk.validation import compare

    history, options = study.history(), over(study.run_keywords("steps", "level", "seed", "basis"), options)
    with progress_bar("Comparing") as progress:
        result = compare(history, **options, **study.fit_keywords(), progress=progress)
    show(result, history, as_json)
