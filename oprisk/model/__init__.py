"""Eq. 1 and its optional parts. Each part has one file, with its checks, its definition and its stored form."""

from oprisk.model._model import Coupling, Model
from oprisk.model._rules import MAX_AMOUNT, checked_laws, checked_limits, checked_windows
from oprisk.model.calendar import STEPS_PER_YEAR
from oprisk.model.scenarios import MAX_WINDOW

__all__ = [
    "MAX_AMOUNT",
    "MAX_WINDOW",
    "STEPS_PER_YEAR",
    "Coupling",
    "Model",
    "checked_laws",
    "checked_limits",
    "checked_windows",
]
