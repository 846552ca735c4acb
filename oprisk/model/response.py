"""What one process does at a given h, in either form. All but the engine ask here."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from oprisk._checks import Floats
from oprisk.model._model import Model
from oprisk.model.events import AmountLaw, EventLaw, hazard_per_event, phi
from oprisk.noise import Exponential, Law


@dataclass(frozen=True)
class NoiseResponse:
    """Bare eq. 1: a step has one loss or none."""

    noise: Law
    threshold: float
    cap: float

    def chance(self, h: ArrayLike) -> Floats:
        """Of a loss in the step."""
        return self.noise.sf(np.negative(h))

    def rate(self, h: ArrayLike) -> Floats:
        """The expected number of losses in the step."""
        return self.chance(h)


@dataclass(frozen=True)
class EventResponse:
    """The events form: a step has any number of events."""

    law: EventLaw
    lam: float
    threshold: float
    cap: float

    @property
    def amounts(self) -> AmountLaw:
        return AmountLaw(self.law, self.threshold)

    def chance(self, h: ArrayLike, multiplier: Floats | float = 1.0) -> Floats:
        """Of at least one event in the step."""
        rate = self.rate(h, multiplier)
        return rate if self.law.at_most_one else -np.expm1(-hazard_per_event(self.law.dispersion) * rate)

    def rate(self, h: ArrayLike, multiplier: Floats | float = 1.0) -> Floats:
        """The expected number of events in the step, where the further parts have this multiplier."""
        with np.errstate(over="ignore"):
            rate = self.law.frequency * phi(np.minimum(np.multiply(self.lam, h), 1e200)) * multiplier
        return np.minimum(rate, 1.0) if self.law.at_most_one else rate


Response: TypeAlias = NoiseResponse | EventResponse


def responses(model: Model) -> list[Response]:
    return [
        EventResponse(events, noise.lam, threshold, cap)
        if events and isinstance(noise, Exponential)
        else NoiseResponse(noise, threshold, cap)
        for noise, events, threshold, cap in zip(
            model.noise, model.events, model.threshold.tolist(), model.cap.tolist(), strict=True
        )
    ]
