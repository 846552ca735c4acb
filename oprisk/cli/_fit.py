"""`oprisk fit`: a model from a loss file, an expert file, or both."""

from typing import TYPE_CHECKING

import click

from oprisk._files import refuse_existing
from oprisk._text import printable
from oprisk.cli._console import json_option, overwrite_option, progress_bar, show_json, show_warnings
from oprisk.cli._help import Sectioned
from oprisk.cli._inputs import study_argument
from oprisk.errors import InputError

if TYPE_CHECKING:
    from oprisk.study import StudyInputs


@click.command("fit", cls=Sectioned)
@study_argument(required=False)
@click.option("--out", metavar="FILE", help="Save the model here, as JSON.")
@overwrite_option
@json_option
def command(study: "StudyInputs", out: str | None, overwrite: bool, as_json: bool) -> None:
    """Fit a model to the losses in FILE, or in a study, and show its estimates.

    Without losses, the --expert file or the study's judgements alone define the model.
    """
    if not study.tables.keys() - {"fit", "driver", "external"} and "expert" not in study.table("fit"):
        raise InputError("There is nothing to fit. Give a loss FILE, an --expert file, or both.")
    if out:
        refuse_existing(out, overwrite)
    from oprisk.model import Model

    with progress_bar("Fitting") as progress:
        result = study.source(progress)[0]
    if isinstance(result, Model):
        model, document, text = result, {"model": result.to_dict()}, str(result)
    else:
        model, document, text = result.model, result.to_dict(), result.summary(warnings=False)
    warnings = model.warnings
    if out:
        model.save(out, overwrite=overwrite)
    if as_json:
        show_json(document | {"warnings": [warning.to_dict() for warning in warnings]})
        return
    click.echo(text)
    show_warnings(warnings)
    if out:
        click.echo(f"\nSaved the model as {printable(out)}.")
