"""Where a model fails to describe a history, in plain words. See docs/diagnostics.md."""

from oprisk._exports import export
from oprisk.diagnostics._diagnosis import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]

export(__name__)
