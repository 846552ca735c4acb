"""A model with its further parts held at their means, for what cannot follow them."""

import numpy as np

from oprisk._tracking import levels_ahead
from oprisk.diagnostics import scenarios_left_out
from oprisk.errors import OpriskWarning
from oprisk.model import PARTS, EventResponse, Model, ahead, responses
from oprisk.risk import _multipliers

_YEARS = 50  # beyond which the means hardly change


def held(model: Model, steps: int) -> tuple[Model, tuple[OpriskWarning, ...]]:
    """Without couplings or a cap, it has the same expected loss over these steps."""
    model, left_out = model._with(scenarios=()), scenarios_left_out(model, "These moments leave")
    if not model._parts:
        return model, left_out
    steps = min(steps, _YEARS * (model._year or 365))
    rates, scales = (np.exp(mean + variance / 2) for mean, variance in levels_ahead(model, steps))
    rates = rates * np.exp(ahead(model, steps))
    frequency, amounts = np.ones((2, len(model.names)))
    for i, response in enumerate(responses(model)):
        if isinstance(response, EventResponse):
            scale = np.average(scales[:, i], weights=rates[:, i])
            floor = response.threshold * response.lam  # does not drift
            frequency[i] = max(rates[:, i].mean(), 1e-30)
            amounts[i] = (floor + scale) / (floor + 1)
    bare = model.replace(**dict.fromkeys(PARTS))
    message = (
        f"These moments leave out a part of the model ({', '.join(model._parts)}): each multiplier is held at its "
        "mean, and the processes are independent within a step. So the variance can be too low. Simulate for all."
    )
    scaled = _multipliers.with_amounts(_multipliers.with_frequency(bare, frequency), amounts)
    return scaled, (*left_out, OpriskWarning("parts_left_out", message))
