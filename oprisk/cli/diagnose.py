"""`oprisk diagnose`: where a model fails to describe a loss file."""

from typing import Any

import click

from oprisk.cli.console import (
    json_option,
    progress_bar,
    seed_option,
    show_json,
    show_warnings,
    threads_option,
)
from oprisk.cli.file_options import file_options
from oprisk.cli.fit_options import fit_options
from oprisk.cli.run_options import own_reading
from oprisk.errors import InputError


@click.command("diagnose")
@click.argument("file")
@file_options
@fit_options
@click.option("--model", "model_file", metavar="FILE", help="Check this saved model instead of fitting one.")
@click.option("--histories", type=int, default=1000, show_default=True, help="Histories to simulate.")
@seed_option
@threads_option
@json_option
def command(
    file: str,
    reading: dict[str, Any],
    fitting: dict[str, Any],
    model_file: str | None,
    histories: int,
    seed: int | None,
    threads: int | None,
    as_json: bool,
) -> None:
    """Check how well a model describes the losses in FILE.

    A failed check is a finding and no error: the exit status is 0.
    """
    if model_file is not None and fitting:
        flag = "--" + next(iter(fitting)).replace("_", "-")
        raise InputError(f"--model gives the model, so nothing is fitted. Drop {flag}, or drop --model.")
    from oprisk.diagnostics import diagnose
    from oprisk.estimation import fit
    from oprisk.model import Model
    from oprisk.reading import read_losses

    if model_file is None:
        history = read_losses(file, **reading)
        with progress_bar("Fitting") as progress:
            fitted = fit(history, **fitting, progress=progress)
        model, doubts, history = fitted.model, [*history.warnings, *fitted.warnings], fitted.history
    else:
        model = Model.load(model_file)
        limits = {
            name: value for name, value in zip(model.names, model.threshold.tolist(), strict=True) if value
        }
        # One number serves a file that lacks some of the processes too.
        common = model.threshold.min() == model.threshold.max()
        own: dict[str, Any] = own_reading(model) | {
            "threshold": float(model.threshold[0]) if common else limits
        }
        history = read_losses(file, **({key: value for key, value in own.items() if value} | reading))
        doubts = list(history.warnings)
    with progress_bar("Simulating") as progress:
        result = diagnose(
            model, seed, history=history, histories=histories, threads=threads, progress=progress
        )
    others = [doubt for doubt in doubts if doubt not in result.warnings]
    if as_json:
        show_json(result.to_dict() | {"warnings": [doubt.to_dict() for doubt in (*others, *result.warnings)]})
        return
    click.echo(result)
    show_warnings(others)
