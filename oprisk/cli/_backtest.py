"""`oprisk backtest`: forecasts of the history by this model and the benchmarks."""

from typing import TYPE_CHECKING, Any

import click

from oprisk._files import refuse_existing, write_file
from oprisk.cli._compare import benchmark_options, show
from oprisk.cli._console import count, overwrite_option, progress_bar
from oprisk.cli._help import Sectioned
from oprisk.cli._inputs import over, study_argument

if TYPE_CHECKING:
    from oprisk.study import StudyInputs


def _span(text: str) -> int | str:
    return int(text) if text.lstrip("+-").isdecimal() else text


@click.command("backtest", cls=Sectioned)
@study_argument()
@click.option(
    "--steps",
    type=_span,
    metavar="STEPS",
    help="Horizon of each forecast: a number, or week, month or year.  [default: week]",
)
@click.option(
    "--every",
    type=_span,
    metavar="STEPS",
    help="Between forecasts, as --steps.  [default: the horizon; for year, a quarter]",
)
@click.option(
    "--level",
    "levels",
    metavar="P",
    multiple=True,
    default=(0.95, 0.99, 0.999),
    show_default=True,
    help="A VaR to test; repeat it.",
)
@click.option(
    "--trajectories", type=count, metavar="N", default=10_000, show_default=True, help="For each forecast."
)
@click.option("--train", type=int, metavar="STEPS", help="Before the first forecast.  [default: half]")
@click.option("--refit", type=int, metavar="STEPS", help="Between fits.  [default: a year; at most 20 fits]")
@click.option("--sliding", is_flag=True, help="Fit to the last --train steps, not to all of the past.")
@click.option("--model", metavar="FILE", help="A saved model, to test as it is beside the others.")
@click.option("--out", metavar="FILE", help="Save each forecast here, as CSV.")
@overwrite_option
@benchmark_options
def command(
    study: "StudyInputs",
    model: str | None,
    out: str | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Test forecasts of the losses in FILE or in a study, each fitted to the past alone, against the benchmarks'."""
    if out:
        refuse_existing(out, overwrite)
    from oprisk.model import Model
    from oprisk.validation import backtest

    given = Model.load(model) if model else study.saved_model()
    history, in_study = study.history(), study.table("analyses").get("backtest")
    options = over(study.run_keywords("seed") | (in_study if isinstance(in_study, dict) else {}), options)
    with progress_bar("Backtesting") as progress:
        result = backtest(history, **options, **study.fit_keywords(), model=given, progress=progress)
    try:
        show(result, history, as_json)
    finally:  # a closed pipe does not lose the file
        if out:
            write_file(out, result.to_frame().to_csv(index=False, lineterminator="\n"), overwrite=overwrite)
