"""Eq. 1 and its optional parts. Each part has one file, with its checks, its definition and its stored form."""

from oprisk._exports import export
from oprisk.model._drivers import Driver
from oprisk.model._events import EventLaw
from oprisk.model._fields import Coupling
from oprisk.model._model import Model
from oprisk.model._scenarios import KnockOn, Scenario

__all__ = ["Coupling", "Driver", "EventLaw", "KnockOn", "Model", "Scenario"]

export(__name__)
