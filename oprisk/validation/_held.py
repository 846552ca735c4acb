"""A model with its further parts held at their means, for what cannot follow them."""

import numpy as np

from oprisk.errors import OpriskWarning
from oprisk.model import Model
from oprisk.model.response import EventResponse, responses
from oprisk.model.schedule import ahead
from oprisk.risk import stress
from oprisk.tracking import unobserved

_YEARS = 50  # beyond which the means hardly change


def held(model: Model, steps: int) -> tuple[Model, tuple[OpriskWarning, ...]]:
    """Without couplings or a cap, it has the same expected loss over these steps."""
    if not model._parts:
        return model, ()
    steps = min(steps, _YEARS * (model._year or 365))
    logs = {"rate": ahead(model, steps), "amounts": np.zeros((steps, len(model.names)))}
    if drift := model.drift:
        period = np.arange(steps) // drift.period
        for kind, level in drift.levels.items():
            mean, variance = level.of_processes(unobserved(kind, level, np.ones(period[-1] + 1)))
            logs[kind] = logs[kind] + (mean + variance / 2)[period]
    rates, often, large = np.exp(logs["rate"]), np.ones(len(model.names)), np.ones(len(model.names))
    for i, own in enumerate(responses(model)):
        if isinstance(own, EventResponse):
            scale, floor = (
                np.average(np.exp(logs["amounts"][:, i]), weights=rates[:, i]),
                own.threshold * own.lam,
            )
            often[i], large[i] = max(rates[:, i].mean(), 1e-30), (floor + scale) / (floor + 1)
    bare = model.replace(calendar=None, drift=None, drivers=None, dependence=None)
    message = (
        f"These moments leave out a part of the model ({', '.join(model._parts)}): each multiplier is held at its "
        "mean, and the processes are independent within a step. So the variance can be too low. Simulate for all."
    )
    return stress.with_amounts(stress.with_frequency(bare, often), large), (
        OpriskWarning("parts_left_out", message),
    )
