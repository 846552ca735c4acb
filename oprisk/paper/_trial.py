"""What the protocol finds for one training fraction."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from oprisk._checks import Floats, Immutable
from oprisk.risk._figures import plain

if TYPE_CHECKING:
    from oprisk.estimation._classes import ClassEstimate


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
        return {
            "z": self.z.to_dict(),
            "held_out": self.held_out.to_dict() if self.held_out else None,
            "value_at_risk": self.value_at_risk,
            "value_at_risk_interval": plain(self.value_at_risk_interval),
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
