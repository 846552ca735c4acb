"""`oprisk run`, `demo` and `rerun`: from a loss file or a study to the capital figure, and the check of its folder."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from oprisk.cli._console import Sectioned, gather, json_option, progress_bar, show_json, threads_option
from oprisk.cli._inputs import files_argument, model_option, study_among, study_argument
from oprisk.cli._run_options import Job, run_options
from oprisk.cli._scheduler import cluster, scheduler_option

if TYPE_CHECKING:
    from oprisk.study import StudyInputs

_STORY = """\
In its losses, a system outage brings on payment and trade errors, and card fraud comes in runs. The fit is
not told so: see whether it finds that. The study adds two scenarios, a policy, a stress and the Basel figure,
and the quarter before is run too, to say what moved. Try --full --out demo, and open demo/report.html."""
_LAST_QUARTER = "2024-09-30"
_ANALYSES = {
    "forecast": "Show the fan of the loss ahead.",
    "controls": "Rank the controls, and measure contagion.",
    "uncertainty": "Show the interval of VaR in full. The noise form has it only with this.",
    "benchmarks": "Compare with the loss distribution approach and the mixed model.",
    "full": "All four of these, with the bad years, the causes of the losses and the table of exceedance.",
    "backtest": "Test forecasts of the past against those of the benchmarks.",
}
_FULL = ("forecast", "controls", "uncertainty", "benchmarks")


def _analysis_options(command: Callable[..., Any]) -> Callable[..., Any]:
    flags = {
        name: click.option(
            f"--{name}" + (f"/--no-{name}" if name != "full" else ""), is_flag=True, default=None, help=text
        )
        for name, text in _ANALYSES.items()
    }
    return gather(command, flags, "asked", _asked)


def _asked(flags: dict[str, bool | None]) -> dict[str, bool]:
    """Those that were typed."""
    every = dict.fromkeys((*_FULL, "bad_years", "causes", "exceedance"), True) if flags.pop("full") else {}
    return every | {name: given for name, given in flags.items() if given is not None}


def _run(job: Job, study: "StudyInputs", asked: dict[str, bool], heading: str = "", **keywords: Any) -> None:
    has = study.table("analyses")  # with any details, which a flag that only agrees must not undo
    study = study.replace(analyses={name: on for name, on in asked.items() if not (on and has.get(name))})
    shown = {name: bool(study.table("analyses").get(name)) for name in ("forecast", "uncertainty")}
    unasked = {} if "forecast" in study.table("analyses") else {"forecast": job.out is not None}
    run = job.compute(study, **unasked, **keywords)
    job.deliver(run, heading + run.summary(**shown), study)


@click.command("run", cls=Sectioned)
@study_argument(required=False, model=model_option)
@_analysis_options
@run_options
def command(study: "StudyInputs", asked: dict[str, bool], job: Job) -> None:
    """Fit the losses in FILE, simulate a year, and give the capital.

    FILE is a loss file; or a study file (.toml) or a run folder, whose settings these flags override.
    """
    _run(job, study, asked)


@click.command("demo", cls=Sectioned)
@_analysis_options
@run_options
def demo(asked: dict[str, bool], job: Job) -> None:
    """Do `run` on a bundled study of simulated losses."""
    from oprisk.data import STUDY
    from oprisk.study import StudyInputs

    study, heading = (
        StudyInputs(STUDY),
        f"Simulated losses of a bank that does not exist, in the study {STUDY}\n{_STORY}\n\n",
    )
    quarter = {"losses": {"end": _LAST_QUARTER}, "report": {"as_of": _LAST_QUARTER}}
    # The second scenario came from this quarter's workshop.
    before = study.replace(**quarter, scenario=study.tables["scenario"][:1], coupling=None, stress=None)
    previous = (
        {}
        if job.previous
        else {"previous": job.compute(before, forecast=False, interval=False, scenario_effects=False)}
    )
    _run(job, study, {"backtest": all(map(asked.get, _FULL))} | asked, heading, **previous)


@click.command("rerun")
@click.argument("folder", metavar="DIR")
@files_argument(required=False)
@click.option("--external", metavar="FILE", help="The external losses of the fit, if it had any.")
@threads_option
@scheduler_option
@json_option
def rerun_command(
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
