"""What the dates alone decide of the rates: the calendar, the drivers and the breaks of the record together."""

import numpy as np

from oprisk import _special
from oprisk._checks import Floats
from oprisk.model._by_tier import by_tier
from oprisk.model._calendar import Moments
from oprisk.model._fields import ModelFields


def scheduled(model: ModelFields, dates: Moments) -> Floats:
    """Return the log multiplier (steps, rows) of the steps with these dates, in the engine's own arithmetic."""
    model = by_tier(model)
    total = np.zeros((len(dates), len(model.names)))
    if model.calendar and model.step:
        for multipliers in model.calendar.multipliers(model.step, dates):
            total += _special.log(multipliers)
        for driver in model.drivers:
            total += driver._regressor(dates, model.step)[:, None] * driver._effects(model.names)
        total += model.record.log_multipliers(dates) if model.record else 0.0
    return np.where([law is not None for law in model.events], total, 0.0)


def ahead(model: ModelFields, steps: int) -> Floats:
    """Return the log multiplier (steps, rows) of the model's next steps."""
    if model.calendar and model.step:
        return scheduled(model, model.calendar.dates(model.step, steps))
    return np.zeros((steps, len(model._row_names)))
