"""`oprisk.run`: the whole job, and the folder that keeps it."""

import importlib.util
from collections.abc import Iterable, Mapping
from typing import Any

from oprisk import _checks, _files
from oprisk.errors import InputError, issue, quiet
from oprisk.model import Model
from oprisk.record import manifest
from oprisk.record.analyses import compute
from oprisk.record.contents import Contents
from oprisk.risk.capital import CapitalRequest, Groups
from oprisk.risk.controls import ControlsRequest
from oprisk.risk.differences import SECTIONS
from oprisk.risk.doubts import enough_for
from oprisk.risk.forecast import ForecastRequest
from oprisk.risk.request import Request, Shared
from oprisk.risk.setting import Origin, Source, checked_count, setting_of
from oprisk.risk.totals import require_room
from oprisk.risk.uncertainty import DRAWS, UncertaintyRequest, checked_draws, is_quick
from oprisk.risk.what_if import WhatIfRequest
from oprisk.simulation.engine import Progress


class Run(Contents):
    """What `oprisk.run` returns: `.capital`, `.forecast`, `.what_if`, `.controls`, `.uncertainty` and
    `.benchmarks`, each None unless it was computed, with the `.model`, `.fit` and `.history` behind them."""

    def save(self, folder: _files.PathLike, *, overwrite: bool = False, report: bool | None = None) -> None:
        """Write the folder that `oprisk.rerun` checks. It appears whole or not at all, and holds no loss row.

        Args:
            overwrite: replace an earlier run there. A folder that holds anything else is never replaced.
            report: write report.html too; by default, if the "report" extra is installed.
        """
        _files.refuse_folder(folder, manifest.MANIFEST, overwrite)
        page = self.to_html() if report or (report is None and can_report()) else None
        _files.write_folder(folder, manifest.folder_files(self, page), manifest.MANIFEST, overwrite=overwrite)

    def to_html(self) -> str:
        """The report, as one self-contained page. It needs the "report" extra."""
        from oprisk.report.page import page

        with quiet():
            return page(self)


def can_report() -> bool:
    return all(importlib.util.find_spec(name) for name in ("matplotlib", "jinja2"))


def run(
    model: Source,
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
    groups: Groups | None = None,
    precision: float | None = None,
    sampling: str | None = None,
    forecast: bool = True,
    what_if: Mapping[str, Any] | None = None,
    controls: bool = False,
    uncertainty: int = 0,
    interval: bool = True,
    benchmarks: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Run:
    """`capital`, and the further analyses asked for, on one seed: a run to save, report and rerun.

    Args:
        forecast: add `oprisk.forecast`.
        what_if: add `oprisk.what_if` with these changes, as {"failures": {"IT": (0, 10)}}.
        controls: add `oprisk.rank_controls`.
        uncertainty: add `oprisk.parameter_uncertainty` with this many draws. It needs a fit.
        interval: add that unasked where it takes only a moment: for a fit that is all of the events form.
        benchmarks: add `oprisk.compare`. It needs a fit.

    The other arguments are those of `capital`; `progress` counts thousandths of each analysis.
    """
    setting = setting_of(model, steps, level, seed, start, threads, basis)
    fit = None if isinstance(model, Model) else model
    if fit is None and (uncertainty or benchmarks):
        raise InputError(
            "Parameter uncertainty and benchmarks need a fit. Give a loss file, not a saved model."
        )
    shared = Shared(model, start, setting.seed, client, threads, progress, basis)
    further: list[Request] = []
    if what_if is not None:
        further.append(WhatIfRequest(setting.steps, setting.level, what_if, sampling=sampling))
        with quiet():  # a few trajectories find a bad change before the long work does
            further[0].run(Shared(model, start, seed=0, threads=1, basis=setting.basis), SECTIONS)
    if controls:
        further.append(ControlsRequest(setting.steps, setting.level, sampling=sampling))
    if uncertainty or (interval and is_quick(model)):
        further.append(
            UncertaintyRequest(
                setting.steps, setting.level, checked_draws(uncertainty or DRAWS), sampling=sampling
            )
        )
    if (controls or (uncertainty and not is_quick(model))) and trajectories is not None:
        require_room(checked_count(trajectories))
    if forecast:
        further.append(ForecastRequest(setting.steps))
    main = CapitalRequest(
        setting.steps, setting.level, trajectories, levels, horizons, groups, precision, sampling=sampling
    )

    with quiet():
        results = compute(main, further, shared)
        if benchmarks and fit is not None:
            from oprisk.validation import compare

            # The benchmarks are plain and slower, so they have what the level needs, or the fewer asked for.
            count = min(trajectories or enough_for(setting.level), enough_for(setting.level))
            results["benchmarks"] = compare(
                fit, setting.steps, setting.level, count, setting.seed, basis=setting.basis, threads=threads
            )
    depth = int(results["what_if"].model.t_star.max()) if "what_if" in results else 0
    past = setting.deepened(depth).past
    precision = results["capital"]._precision and float(results["capital"]._precision)
    done = Run(
        setting.today, _checks.frozen(past), precision=precision, history=setting.history, fit=fit, **results
    )
    earlier = {
        warning for source in (setting.history, fit) if source is not None for warning in source.warnings
    }
    issue(warning for warning in done.warnings if warning not in earlier)
    return done
