"""`oprisk init`: a study file to start from."""

from pathlib import Path
from typing import Any

import click

from oprisk._files import refuse_existing, write_file
from oprisk._text import printable
from oprisk.cli._console import overwrite_option, show_warnings
from oprisk.cli._file_options import file_options
from oprisk.cli._help import Sectioned
from oprisk.cli._inputs import files_argument, is_study, study_of
from oprisk.errors import InputError


@click.command("init", cls=Sectioned)
@files_argument()
@file_options
@click.option("--out", metavar="FILE", default="study.toml", show_default=True, help="Write the study here.")
@overwrite_option
def command(files: tuple[str, ...], reading: dict[str, Any], out: str, overwrite: bool) -> None:
    """Write a commented study file for the losses in FILE.

    It reads them as these flags say, and has examples of scenarios, insurance and all else that a study can hold.
    """
    if any(map(is_study, files)) or not is_study(out):
        raise InputError(
            "FILE must be a loss file, and --out a name that ends in .toml, as in `oprisk init losses.csv`."
        )
    refuse_existing(out, overwrite)
    from oprisk.study._template import template

    study = study_of(files, reading)
    history = study.history()
    write_file(out, template(history, study.table("losses"), Path(out).parent), overwrite=overwrite)
    click.echo(history.summary())
    show_warnings(history.warnings)
    click.echo("\n" + printable(f"Wrote {out}. Edit it, and then: oprisk run {out} --out run"))
