"""`oprisk exact`: the engine against moments that need no sampling."""

import click

from oprisk._table import Table
from oprisk.cli._console import (
    count,
    json_option,
    progress_bar,
    seed_option,
    show_json,
    show_warnings,
    threads_option,
)
from oprisk.cli._inputs import is_study, study_of


@click.command("exact")
@click.argument("model_file", metavar="MODEL")
@click.option("--steps", type=int, help="Horizon in steps.  [default: a year]")
@click.option(
    "--trajectories", type=count, metavar="N", default=100_000, show_default=True, help="To simulate."
)
@seed_option
@threads_option
@json_option
def command(
    model_file: str,
    steps: int | None,
    trajectories: int,
    seed: int | None,
    threads: int | None,
    as_json: bool,
) -> None:
    """Check the engine against the exact mean and variance of z.

    MODEL is a model saved by `oprisk fit`, or a study. Both start from steps with no loss.
    """
    from oprisk._checks import whole
    from oprisk.model import Model
    from oprisk.risk import a_year
    from oprisk.simulation import check_work, simulate
    from oprisk.validation import exact_moments

    source = study_of([model_file]).source()[0] if is_study(model_file) else Model.load(model_file)
    model = source if isinstance(source, Model) else source.model
    steps = a_year(model) if steps is None else steps
    check_work(model, whole("steps", steps), trajectories)
    with progress_bar("Solving") as progress:
        exact = exact_moments(model, steps, progress=progress)
    with progress_bar("Simulating") as progress:
        run = simulate(exact.model, steps, trajectories, seed, threads, progress=progress)
    rows = exact.compare(run)
    if as_json:
        *processes, total = ({k: v for k, v in row._asdict().items() if k != "process"} for row in rows)
        by_name = dict(zip(model.names, processes, strict=True))
        show_json(
            {
                "steps": steps,
                "trajectories": trajectories,
                "seed": run.seed,
                "total": total,
                "processes": by_name,
                "warnings": [warning.to_dict() for warning in exact.warnings],
            }
        )
        return

    def error(value: float | None) -> str:
        return "-" if value is None else f"{value:+.1f}"

    click.echo(f"z({steps:,}): exact, and from {trajectories:,} trajectories with seed {run.seed}\n")
    header = ["Process", "Mean", "Simulated", "Error", "Variance", "Simulated", "Error"]
    click.echo(Table(header, [(*r[:3], error(r.mean_error), *r[4:6], error(r.variance_error)) for r in rows]))
    click.echo("\nErrors are in standard errors. Chance keeps them within about 3, except under heavy tails.")
    show_warnings(exact.warnings)
