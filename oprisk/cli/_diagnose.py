"""`oprisk diagnose`: where a model fails to describe a loss file."""

from typing import TYPE_CHECKING

import click

from oprisk.cli._console import (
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


@click.command("diagnose", cls=Sectioned)
@study_argument(
    model=click.option(
        "--model", "model_file", metavar="FILE", help="Check this saved model instead of fitting one."
    )
)
@click.option("--histories", type=int, default=1000, show_default=True, help="Histories to simulate.")
@seed_option
@threads_option
@json_option
def command(
    study: "StudyInputs",
    histories: int,
    seed: int | None,
    threads: int | None,
    as_json: bool,
) -> None:
    """Check how well a model describes the losses in FILE, or in a study.

    A failed check is a finding and no error: the exit status is 0.
    """
    from oprisk.diagnostics import diagnose

    if model := study.saved_model():
        history = study.history(model)
        earlier = list(history.warnings)
    else:
        with progress_bar("Fitting") as progress:
            fitted = study.fit(progress)
        model, history = fitted.model, fitted.history
        earlier = list(model.warnings)
    seed = over(study.run_keywords("seed"), {"seed": seed})["seed"]
    with progress_bar("Simulating") as progress:
        result = diagnose(
            model, seed, history=history, histories=histories, threads=threads, progress=progress
        )
    others = [warning for warning in earlier if warning not in result.warnings]
    if as_json:
        show_json(
            result.to_dict() | {"warnings": [warning.to_dict() for warning in (*others, *result.warnings)]}
        )
        return
    click.echo(result)
    show_warnings(others)
