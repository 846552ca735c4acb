"""What the protocol finds."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from oprisk import _text
from oprisk._checks import Floats, Immutable, Ints
from oprisk._display import Shown
from oprisk.errors import OpriskWarning
from oprisk.history import LossHistory
from oprisk.model import Model

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from oprisk.estimation._classes import ClassEstimate

FORMAT, _VERSION = "oprisk-protocol", 1


def root_mean_square(errors: Floats) -> float:
    return math.sqrt(np.mean(np.square(errors)))


class Recovery(NamedTuple):
    """One theta or J of `process` beside its estimate. `error` is relative, and `printed` the paper's own.

    Over all the databases the error has the root mean square `rms`, and `low` to `high` holds 90% of them.
    """

    parameter: str
    process: str
    source: str | None
    true: float
    estimate: float
    error: float
    printed: str | None
    rms: float
    low: float
    high: float


class Band(NamedTuple):
    """A sum of the database's losses, beside the mean and the standard deviation of the simulated sums."""

    observed: float
    mean: float
    sd: float

    @property
    def sigmas(self) -> float | None:
        """How many standard deviations the database lies above the mean; None where there is no spread."""
        return (self.observed - self.mean) / self.sd if self.sd else None

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"sigmas": self.sigmas}


class Outcome(NamedTuple):
    """`z` and its VaR after the last step. `held_out` is the part of z that the estimator did not see."""

    process: str
    z: Band
    held_out: Band | None
    value_at_risk: float
    value_at_risk_interval: tuple[float, float]

    def to_dict(self) -> dict[str, Any]:
        low, high = self.value_at_risk_interval
        return {
            "z": self.z.to_dict(),
            "held_out": self.held_out.to_dict() if self.held_out else None,
            "value_at_risk": self.value_at_risk,
            "value_at_risk_interval": [low, high if math.isfinite(high) else None],
        }


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trial(Immutable):
    """Points 2 to 4 for one training `fraction`, that is for the first `training_steps` steps.

    Attributes:
        estimate: the event classes and the model that they give.
        errors: each theta, and then each J that is not 0, by target and by source.
        spread: (databases, errors), the relative errors on every database that the estimator accepted.
        outcomes: by process, and last of the total.
        mean, sd: (times, N), of the simulated z at the result's `times`.
        z: (trajectories, N), the simulated z after the last step.
    """

    fraction: float
    training_steps: int
    estimate: "ClassEstimate"
    errors: tuple[Recovery, ...]
    spread: Floats
    outcomes: tuple[Outcome, ...]
    mean: Floats
    sd: Floats
    z: Floats

    @property
    def title(self) -> str:
        if self.fraction == 1:
            return "the whole database"
        return f"the first {100 * self.fraction:.4g}% of the database"

    @property
    def pooled_J_error(self) -> float | None:
        """The root mean square of the relative error over every J and every database."""
        of_J = self.spread[:, self.z.shape[1] :]
        return root_mean_square(of_J) if of_J.size else None

    def to_dict(self) -> dict[str, Any]:
        *processes, total = self.outcomes
        return {
            "fraction": self.fraction,
            "training_steps": self.training_steps,
            "databases": len(self.spread),
            "errors": [row._asdict() for row in self.errors],
            "pooled_J_error": self.pooled_J_error,
            "processes": {outcome.process: outcome.to_dict() for outcome in processes},
            "total": total.to_dict(),
            "model": self.estimate.model.to_dict(),
        }

    def __repr__(self) -> str:
        return f"<Trial: estimated from {self.title}>"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ProtocolResult(Immutable, Shown):
    """The paper's validation of its estimator on a simulated `database` of a known `model`.

    Attributes:
        trials: one for each training fraction, in the order given.
        times: the numbers of steps, near the end, at which each trial keeps the mean and the band of z.
    """

    model: Model
    database: LossHistory
    trials: tuple[Trial, ...]
    times: Ints
    trajectories: int
    databases: int
    level: float
    seed: int
    warnings: tuple[OpriskWarning, ...]

    def figures(self) -> list["Figure"]:
        """The paper's figures, with three processes in each. They need the "report" extra."""
        from oprisk.paper._figures import figures

        return figures(self)

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": _VERSION,
            "seed": self.seed,
            "steps": self.database.steps,
            "trajectories": self.trajectories,
            "databases": self.databases,
            "level": self.level,
            "model": self.model.to_dict(),
            "trials": [trial.to_dict() for trial in self.trials],
            "warnings": [warning.to_dict() for warning in self.warnings],
        }

    def to_frame(self) -> "pd.DataFrame":
        """The errors, with a row for each training fraction and parameter."""
        import pandas as pd

        rows = [(trial.fraction, *row) for trial in self.trials for row in trial.errors]
        return pd.DataFrame(rows, columns=["fraction", *Recovery._fields])

    def __str__(self) -> str:
        parts = [
            f"A simulated database of {self.database.steps:,} steps with seed {self.seed}, and "
            f"{self.trajectories:,} trajectories of each estimate."
        ]
        for trial in self.trials:
            parts += [f"Estimated from {trial.title}", _error_table(trial), _outcome_table(trial, self.level)]
        key = "Errors are relative. Off: the database less the mean, in standard deviations."
        if self.databases > 1:
            key += f"\nRMS and 5% to 95% are over {self.databases:,} databases: this seed and the next ones."
        return "\n\n".join([*parts, key])

    def __repr__(self) -> str:
        fractions = ", ".join(f"{trial.fraction:g}" for trial in self.trials)
        return f"<ProtocolResult: {self.database.steps:,} steps, fractions {fractions}, seed {self.seed}>"


def _error_table(trial: Trial) -> str:
    rows = trial.errors
    columns: dict[str, list[Any]] = {
        "Parameter": [
            f"theta, {row.process}" if row.source is None else f"J, {row.source} to {row.process}"
            for row in rows
        ],
        "True": [row.true for row in rows],
        "Estimate": [row.estimate for row in rows],
        "Error": [f"{row.error:.3f}" for row in rows],
    }
    if rows[0].printed:
        columns["Printed"] = [row.printed for row in rows]
    lines = []
    if len(trial.spread) > 1:
        columns["RMS"] = [f"{row.rms:.3f}" for row in rows]
        columns["5% to 95%"] = [f"{row.low:.3f} to {row.high:.3f}" for row in rows]
        if trial.pooled_J_error is not None:
            lines.append(f"Pooled RMS error of J: {trial.pooled_J_error:.3f}.")
        if rows[0].printed:
            n = trial.z.shape[1]
            worst = max(float(str(row.printed).lstrip("<")) for row in rows[n:])
            good = np.count_nonzero(trial.spread[:, n:].max(axis=1) <= worst)
            lines.append(
                f"Every J is within {worst}, as printed, in {good} of {len(trial.spread)} databases."
            )
    table = _text.table(list(columns), zip(*columns.values(), strict=True))
    return f"{table}\n{' '.join(lines)}".rstrip()


def _outcome_table(trial: Trial, level: float) -> str:
    def cells(band: Band) -> list[object]:
        return [*band, "-" if band.sigmas is None else f"{band.sigmas:+.2f}"]

    header = ["Process", "z", "Mean", "SD", "Off", f"VaR {_text.percent(level)}", "95% interval"]
    rows = [
        [
            row.process,
            *cells(row.z),
            row.value_at_risk,
            " to ".join(map(_text.amount, row.value_at_risk_interval)),
        ]
        for row in trial.outcomes
    ]
    later = [[row.process, *cells(row.held_out)] for row in trial.outcomes if row.held_out]
    table = _text.table(header, rows)
    return f"{table}\n\n{_text.table(['Process', 'Held out', *header[2:5]], later)}" if later else table
