"""All the checks of a model against a history.

Every fit runs those that need no simulation. So they are written on `scipy.special` and never load
`scipy.stats`, which is some 400 further modules at the start of every command.
"""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from oprisk import _checks, _limits, _text
from oprisk._checks import frozen
from oprisk._display import Shown
from oprisk.diagnostics._amounts import Quantiles, poor_tail_fit, quantiles, tail_statistic
from oprisk.diagnostics._counts import miscounted
from oprisk.diagnostics._histories import (
    Placement,
    simulated_summaries,
    summaries,
    unusual_history,
)
from oprisk.diagnostics._occurrences import Calibration, calibration, occurrence_checks
from oprisk.diagnostics._predictions import Predictions, predictions
from oprisk.diagnostics._recent import recent_drop
from oprisk.diagnostics._structure import as_warnings, model_checks, scenarios_left_out
from oprisk.diagnostics._verdict import FALSE_ALARMS, Check
from oprisk.errors import InputError, OpriskWarning, issue
from oprisk.history import LossHistory
from oprisk.model import Model
from oprisk.simulation._engine import Progress, checked_seed
from oprisk.tracking import rewound

if TYPE_CHECKING:
    import pandas as pd

    from oprisk.estimation import Fit

_FEWEST_HISTORIES = round(4 / FALSE_ALARMS)  # with fewer, no rank could fail two two-sided tests


class ProcessDiagnosis(NamedTuple):
    """The evidence on one process. `tail_statistic` is 0.5 on average under the model; None with no loss."""

    calibration: Calibration
    quantiles: Quantiles
    tail_statistic: float | None
    total: Placement
    largest: Placement


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Shown):
    """How well a model describes a history.

    Attributes:
        checks: every diagnostic, passed or not.
        processes: by name, the data for a calibration plot and a QQ plot, and the two placements.
        total, largest: the sum of all losses, and the largest of one process in one step, among those
            of `histories` simulated histories of `steps` steps.
    """

    checks: tuple[Check, ...]
    processes: dict[str, ProcessDiagnosis]
    total: Placement
    largest: Placement
    steps: int
    histories: int
    seed: int
    _left_out: tuple[OpriskWarning, ...] = ()

    def __post_init__(self) -> None:
        for process in self.processes.values():
            for array in (*process.calibration, *process.quantiles):
                frozen(array)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def warnings(self) -> tuple[OpriskWarning, ...]:
        """The checks that failed, and what they left out."""
        return (*as_warnings(self.checks), *self._left_out)

    def to_dict(self) -> dict[str, Any]:
        def as_json(part: Any) -> Any:
            if isinstance(part, tuple):
                return {key: as_json(value) for key, value in part._asdict().items()}  # type: ignore[attr-defined]
            return part.tolist() if isinstance(part, np.ndarray) else part

        return {
            "seed": self.seed,
            "steps": self.steps,
            "histories": self.histories,
            "checks": [as_json(check) for check in self.checks],
            "total": as_json(self.total),
            "largest": as_json(self.largest),
            "processes": {name: as_json(process) for name, process in self.processes.items()},
            "warnings": [warning.to_dict() for warning in self.warnings],
        }

    def to_frame(self) -> "pd.DataFrame":
        """The checks, by code."""
        import pandas as pd

        return pd.DataFrame(list(self.checks)).set_index("code")

    def __str__(self) -> str:
        lines = []
        for check in self.checks:
            lead = f"{_mark(check):<6}{check.code:<22}"
            text = _text.printable(check.message)
            lines += textwrap.wrap(
                text, 100, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
            )

        def placed(*places: Placement) -> list[object]:
            return [cell for place in places for cell in (place.observed, f"{place.below:.1%}")]

        rows = [
            [
                name,
                int(process.calibration.losses.sum()),
                f"{process.calibration.expected.sum():,.1f}",
                "-" if process.tail_statistic is None else f"{process.tail_statistic:.2f}",
                *placed(process.total, process.largest),
            ]
            for name, process in self.processes.items()
        ]
        if len(rows) > 1:
            rows.append(["All", "", "", "", *placed(self.total, self.largest)])
        header = ["Process", "Losses", "Expected", "Tail fit", "Total", "Rank", "Largest", "Rank"]
        key = (
            "Losses: steps with a loss. Tail fit: about 0.5 or less is good, and above 2 is poor.\n"
            f"Rank: the share of {self.histories:,} simulated histories with a smaller figure "
            f"(seed {self.seed})."
        )
        return "\n\n".join(["\n".join(lines), _text.table(header, rows), key, *map(str, self._left_out)])

    def __repr__(self) -> str:
        failed = ", ".join(warning.code for warning in as_warnings(self.checks))
        return f"<Diagnosis: fails {failed}>" if failed else "<Diagnosis: no check fails>"


def _mark(check: Check) -> str:
    if not check.passed:
        return "FAIL"
    return "-" if check.message.startswith("Not tested") else "ok"


def _cheap_checks(seen: Predictions) -> list[Check]:
    """Those that need no simulation."""
    of_counts = [miscounted(seen), recent_drop(seen.history, seen.model)] if any(seen.model.events) else []
    return [*occurrence_checks(seen), *of_counts, poor_tail_fit(seen), *model_checks(seen.model)]


def fit_warnings(history: LossHistory, model: Model) -> tuple[OpriskWarning, ...]:
    """The failures among the checks that need no simulation. They are returned, not issued."""
    return as_warnings(_cheap_checks(predictions(history, model)))


@_limits.taking_memory("checking the model", "Ask for fewer histories, or take a shorter period")
def diagnose(
    fit: "Fit | Model",
    seed: int | None = None,
    *,
    history: LossHistory | None = None,
    histories: int = 1000,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Diagnosis:
    """Check a fit against its history, or any model against a `history`.

    Args:
        seed: of the simulated histories and the QQ bands. Left out, it is drawn and reported.
        history: by default the fit's own. Later losses make a sterner test.
        histories: how many to simulate; at least 400.
    """
    model = getattr(fit, "model", fit)
    if not isinstance(model, Model):
        raise InputError(f"fit is a {type(fit).__name__}. Give the result of oprisk.fit, or a Model.")
    history = getattr(fit, "history", None) if history is None else history
    if not isinstance(history, LossHistory):
        raise InputError("There is no history to check the model against. Give a LossHistory as history=.")
    seed, count = checked_seed(seed), _checks.whole("histories", histories, _FEWEST_HISTORIES, 10**6)
    left_out, model = scenarios_left_out(model, "The checks leave"), model._of_data
    seen, rng = predictions(history, model), np.random.default_rng(seed)
    observed = summaries(np.minimum(seen.history.losses, model.cap))
    simulated = simulated_summaries(rewound(model, history), history.steps, count, seed, threads, progress)

    def placements(i: int) -> tuple[Placement, Placement]:
        total, largest = (Placement.among(observed[k, i], simulated[:, k, i]) for k in range(2))
        return total, largest

    processes = {
        name: ProcessDiagnosis(
            calibration(seen.occurred[i], seen.p[i]),
            quantiles(model, i, amounts, rng),
            tail_statistic(amounts.survival) if len(amounts.survival) else None,
            *placements(i),
        )
        for i, (name, amounts) in enumerate(zip(model.names, seen.amounts, strict=True))
    }
    checks = (*_cheap_checks(seen), unusual_history(observed, simulated))
    result = Diagnosis(checks, processes, *placements(-1), history.steps, count, seed, left_out)
    issue(result.warnings)
    return result
