"""`oprisk.run`: the whole job, and the folder that keeps it."""

import dataclasses
import importlib.util
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from oprisk import _checks, _files, _limits
from oprisk._exports import export
from oprisk.basel._charges import Charges
from oprisk.errors import InputError, issue, quiet
from oprisk.history import LossHistory
from oprisk.insurance import Policies
from oprisk.model import Model
from oprisk.record import _manifest
from oprisk.record._about import About
from oprisk.record._analyses import compute
from oprisk.record._contents import Contents
from oprisk.record._earlier import earlier_run
from oprisk.risk._capital import CapitalRequest, ProcessGroups
from oprisk.risk._controls import ControlsRequest
from oprisk.risk._differences import SECTIONS
from oprisk.risk._forecast import ForecastRequest
from oprisk.risk._movement import MovementRequest
from oprisk.risk._request import Request, Shared
from oprisk.risk._sampling import fewest, given_count
from oprisk.risk._scenario_effects import ScenariosRequest
from oprisk.risk._setting import ModelOrFit, Origin, checked_count, setting_of
from oprisk.risk._stresses import StressesRequest
from oprisk.risk._totals import require_room
from oprisk.risk._uncertainty import DRAWS, UncertaintyRequest, checked_draws, is_quick
from oprisk.risk._warnings import enough_for
from oprisk.risk._what_if import WhatIfRequest
from oprisk.simulation._engine import Progress
from oprisk.simulation._work import check_work

if TYPE_CHECKING:
    from oprisk.estimation import Fit
    from oprisk.validation import Backtest


class Run(Contents):
    """What `oprisk.run` returns: `.capital`; `.scenarios`, `.movement`, `.stresses`, `.forecast`, `.what_if`,
    `.controls`, `.uncertainty`, `.benchmarks`, `.bridge`, `.backtest` and `.basel`, each None unless it was
    computed; and the `.model`, `.fit`, `.history` and `.study` behind them."""

    def save(
        self,
        folder: _files.PathLike,
        *,
        overwrite: bool = False,
        report: bool | None = None,
        sample: bool | None = None,
    ) -> None:
        """Write the folder that `oprisk.rerun` checks. It appears whole or not at all, and lists no loss unasked.

        Args:
            overwrite: replace an earlier run there. A folder that holds anything else is never replaced.
            report: write report.html too; by default, if the "report" extra is installed.
            sample: write `Capital.sample` too, as sample.csv; by default, if `about` says so.
        """
        _files.refuse_folder(folder, _manifest.MANIFEST, overwrite)
        page = self.to_html() if report or (report is None and can_report()) else None
        files = _manifest.folder_files(self, page, self.about.sample if sample is None else sample)
        _files.write_folder(folder, files, _manifest.MANIFEST, overwrite=overwrite)

    @_limits.taking_memory("making the report", "Save the run without one (report=False)")
    def to_html(self) -> str:
        """The report, as one self-contained page. It needs the "report" extra."""
        from oprisk.report._page import page

        with quiet():
            return page(self)


def can_report() -> bool:
    return all(importlib.util.find_spec(name) for name in ("matplotlib", "jinja2"))


def run(
    model: ModelOrFit,
    steps: int | None = None,
    level: float = 0.999,
    trajectories: int | None = None,
    seed: int | None = None,
    client: Any = None,
    *,
    start: Origin = None,
    basis: str | None = None,
    levels: Iterable[float] = (),
    horizons: Iterable[int] = (),
    groups: ProcessGroups | None = None,
    insurance: Policies = None,
    relief_cap: float | None = None,
    precision: float | None = None,
    sampling: str | None = None,
    forecast: bool = True,
    what_if: Mapping[str, Any] | None = None,
    stresses: Mapping[str, Mapping[str, Any]] | None = None,
    previous: _files.PathLike | Run | None = None,
    controls: bool = False,
    uncertainty: int = 0,
    interval: bool = True,
    scenario_effects: bool = True,
    benchmarks: bool = False,
    backtest: bool | Mapping[str, Any] = False,
    basel: Mapping[str, Any] | None = None,
    about: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Run:
    """`capital`, and the further analyses asked for, on one seed: a run to save, report and rerun.

    Args:
        forecast: add `oprisk.forecast`.
        what_if: add `oprisk.what_if` with these changes, as {"failures": {"IT": (0, 10)}}.
        stresses: the same for several, each by its name, and with any "note".
        previous: an earlier run or its folder, to say why the capital has moved since.
        controls: add `oprisk.rank_controls`.
        uncertainty: add `oprisk.parameter_uncertainty` with this many draws, or True for 200. It needs a fit.
        interval: add that unasked where it takes only a moment: for a fit that is all of the events form.
        scenario_effects: add what each of the model's scenarios does to the capital.
        benchmarks: add `oprisk.compare`, and the bridge from the LDA's figure to the capital. It needs a fit.
        backtest: add `oprisk.backtest`, with any of its keywords. It needs a fit.
        basel: add the supervisory charges, from the keys of a study's [basel].
        about: the keys of a study's [report]: its "title", "entity", "currency" and "as_of", and what it lists.

    The other arguments are those of `capital`; `progress` counts thousandths of each analysis.
    """
    setting = setting_of(model, steps, level, seed, start, threads, basis).insured(insurance, relief_cap)
    fit, asked = None if isinstance(model, Model) else model, (setting.steps, setting.level)
    if fit is None and (uncertainty or benchmarks or backtest):
        raise InputError(
            "Parameter uncertainty, benchmarks and the backtest need a fit. Give a loss file, not a saved model."
        )
    least = fewest(setting, sampling, given_count(trajectories), precision is not None)
    check_work(setting.model, setting.steps, least)
    shared = Shared(model, start, setting.seed, client, threads, progress, basis)
    results: dict[str, Any] = {"about": About.of(about, setting.history)}
    further: list[Request] = (
        [WhatIfRequest(*asked, what_if, sampling=sampling)] if what_if is not None else []
    )
    further += [StressesRequest.of(stresses, *asked, sampling)] if stresses else []
    with quiet():  # what is bad in these shows before the long work does
        for request in further:
            request.run(Shared(model, start, seed=0, threads=1, basis=setting.basis), SECTIONS)
        if basel is not None:
            results["basel"] = _charges(basel, setting.history)
    if previous is not None:
        further.append(MovementRequest.since(*earlier_run(previous), setting, basis is not None, sampling))
    if scenario_effects and setting.model.scenarios:
        further.append(ScenariosRequest(*asked, sampling=sampling))
    if controls:
        further.append(ControlsRequest(*asked, sampling=sampling))
    if uncertainty or (interval and is_quick(model)):
        draws = DRAWS if uncertainty is True else uncertainty or DRAWS
        further.append(UncertaintyRequest(*asked, checked_draws(draws), sampling=sampling))
    if (controls or (uncertainty and not is_quick(model))) and trajectories is not None:
        require_room(checked_count(trajectories))
    if forecast:
        further.append(ForecastRequest(setting.steps))
    main = CapitalRequest(
        *asked,
        trajectories,
        levels,
        horizons,
        groups,
        precision,
        **setting.cover.keywords(),
        sampling=sampling,
    )

    with quiet():
        if backtest and fit is not None:
            results["backtest"] = _backtest(fit, {} if backtest is True else backtest, shared)
        results |= compute(main, further, shared)
        if benchmarks and fit is not None:
            results |= _benchmarks(
                fit, shared._replace(progress=None).after(results["capital"]), trajectories, sampling
            )
    changed = [*filter(None, [results.get("what_if")]), *results.get("stresses", {}).values()]
    past = setting.deepened(max((int(own.model.t_star.max()) for own in changed), default=0)).past
    precision = results["capital"]._precision and float(results["capital"]._precision)
    done = Run(
        setting.today, _checks.frozen(past), precision=precision, history=setting.history, fit=fit, **results
    )
    sources = (setting.history, fit, setting.model)
    earlier = {warning for source in sources if source is not None for warning in source.warnings}
    issue(warning for warning in done.warnings if warning not in earlier)
    return done


def _charges(inputs: Mapping[str, Any], history: LossHistory | None) -> Charges:
    given = dict(_checks.table("basel", inputs))
    losses = given.pop("losses", history)
    with _checks.within("The Basel figures"):
        charges = Charges.of(given, losses)
    if not charges.basel_iii or not isinstance(losses, LossHistory):
        return charges
    # Read by other columns than the model's, the losses may have doubts of their own.
    known = {warning.code for warning in history.warnings} if history else set()
    doubts = (*(own for own in losses.warnings if own.code not in known), *charges.warnings)
    return dataclasses.replace(charges, basel_iii=dataclasses.replace(charges.basel_iii, warnings=doubts))


def _backtest(fit: "Fit", keywords: Mapping[str, Any], shared: Shared) -> "Backtest":
    """By months, which are long enough to matter and many enough to judge."""
    from oprisk.validation import backtest

    usual: dict[str, Any] = {
        "steps": "month",
        "levels": (0.95, 0.99),
        "seed": shared.seed,
        "threads": shared.threads,
    }
    return backtest(fit._of_data, **usual | dict(_checks.table("backtest", keywords)))


def _benchmarks(fit: "Fit", shared: Shared, trajectories: int | None, sampling: str | None) -> dict[str, Any]:
    from oprisk.validation import compare
    from oprisk.validation._benchmarks import DYNAMICAL
    from oprisk.validation._from_lda import from_lda

    capital = shared.capital
    assert capital
    # The benchmarks are plain and slower, so they have what the level needs, or the fewer asked for.
    count = min(trajectories or enough_for(capital.level), enough_for(capital.level))
    found = compare(
        fit._of_data,
        capital.steps,
        capital.level,
        count,
        capital.seed,
        basis=capital.basis,
        threads=shared.threads,
    )
    # This model's row is as sharp as the capital, and is that very figure unless something sets the two apart.
    own = capital
    if fit.model.scenarios or not (shared.start is None or shared.start is fit.history):
        own = CapitalRequest(capital.steps, capital.level, trajectories, (), (), {}, sampling=sampling).run(
            shared._replace(source=fit._of_data, start=None)
        )
    found = replace(found, models=found.models | {DYNAMICAL: own.total})
    return {"benchmarks": found, "bridge": from_lda(fit, found, shared, sampling)}


__all__ = ["Run", "run"]

export(__name__)
