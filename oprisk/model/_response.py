"""What one process does at a given h, in either form. All but the engine ask here."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from oprisk import _special
from oprisk._checks import Floats, Ints
from oprisk.model._events import AmountLaw, EventLaw, hazard_per_event, phi
from oprisk.model._fields import ModelFields
from oprisk.noise import Exponential, Law

_NEVER = 31.0  # the depth of a theta that no noise passes in practice, and beyond which `_depth` is blind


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

    def times(self, h: float, factor: float) -> float:
        """The h at which losses are so many times as frequent, or certain. In the engine's own arithmetic."""
        if not factor:
            return min(h, -1.5 * float(self.noise.isf(2.0**-53)))
        if (now := self.noise._depth(-h)) > _NEVER:
            return h
        depth = now - float(_special.log(factor))
        return -float(self.noise._quantile(np.array(min(depth, 37.0)))) if depth > 0 else max(h, 0.0)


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

    def times(self, h: float, factor: float) -> float:
        """The h at which events are so many times as frequent. In the engine's own arithmetic."""
        wanted = max(factor * float(phi(self.lam * h)), 1e-300)
        return (float(_special.log(wanted)) if wanted < 1 else wanted - 1) / self.lam


Response: TypeAlias = NoiseResponse | EventResponse


def responses(model: ModelFields) -> list[Response]:
    return [
        EventResponse(events, noise.lam, threshold, cap)
        if events and isinstance(noise, Exponential)
        else NoiseResponse(noise, threshold, cap)
        for noise, events, threshold, cap in zip(
            model.noise, model.events, model.threshold.tolist(), model.cap.tolist(), strict=True
        )
    ]


def wiring(model: ModelFields, J: Floats) -> tuple[Floats, Ints]:
    """This J and the model's t*, with a further source for each scenario: (N, N + scenarios)."""
    further = ((0, 0), (0, len(model.scenarios)))
    J, t_star = np.pad(J, further), np.pad(model.t_star, further)
    for source, scenario in enumerate(model.scenarios, len(model.names)):
        for target, multiplier, window in scenario.sets_off:
            i = model.names.index(target)
            theta = float(model.theta[i])
            J[i, source] = responses(model)[i].times(theta, multiplier) - theta
            t_star[i, source] = window
    return J, t_star
