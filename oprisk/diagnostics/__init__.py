"""Where a model fails to describe a history, in plain words. See docs/diagnostics.md."""

from oprisk.diagnostics._diagnosis import Diagnosis, diagnose, fit_warnings
from oprisk.diagnostics._structure import model_warnings

__all__ = ["Diagnosis", "diagnose", "fit_warnings", "model_warnings"]
