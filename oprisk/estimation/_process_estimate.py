"""What any method finds for one process."""

from typing import Protocol

import numpy as np

from oprisk.estimation._estimates import Estimate
from oprisk.estimation._one_law.choice import Candidate, Values
from oprisk.model import EventLaw


class ProcessEstimate(Protocol):
    """One row of the model, and its uncertainty. `losses` is how many the fit saw."""

    @property
    def sources(self) -> tuple[int, ...]: ...
    @property
    def values(self) -> Values: ...
    @property
    def losses(self) -> int: ...
    @property
    def log_likelihood(self) -> float: ...
    @property
    def comparison(self) -> tuple[Candidate, ...]: ...
    @property
    def parameter_count(self) -> int: ...
    @property
    def converged(self) -> bool: ...
    def draw(self, rng: np.random.Generator) -> Values: ...
    def events(self, rng: np.random.Generator | None = None) -> EventLaw | None:
        """As estimated, or with `rng` a draw."""

    def estimates(self) -> list[Estimate]:
        """The key of a coupling's quantity is here its source."""
