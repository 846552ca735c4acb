"""`oprisk rerun`: check a run folder."""

import click

from oprisk.cli._console import json_option, progress_bar, show_json, threads_option
from oprisk.cli._inputs import files_argument, study_among
from oprisk.cli._scheduler import cluster, scheduler_option


@click.command("rerun")
@click.argument("folder", metavar="DIR")
@files_argument(required=False)
@click.option("--external", metavar="FILE", help="The external losses of the fit, if it had any.")
@threads_option
@scheduler_option
@json_option
def command(
    folder: str,
    files: tuple[str, ...],
    external: str | None,
    threads: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Compute a saved run again, and compare every bit.

    With the loss FILE too, check its hash and repeat the fit. With the study, also check that it is the run's.
    Exit status 1 says that something differs.
    """
    from oprisk.record import rerun
    from oprisk.study import Study

    losses = Study(study) if (study := study_among(files)) else list(files) or None
    with cluster(scheduler) as client, progress_bar("Rerunning") as progress:
        result = rerun(folder, losses, external=external, client=client, threads=threads, progress=progress)
    if as_json:
        show_json(result.to_dict())
    else:
        click.echo(result)
    click.get_current_context().exit(0 if result.identical else 1)
