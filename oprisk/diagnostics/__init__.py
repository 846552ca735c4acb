"""Where a model fails to describe a history, in plain words. See docs/validation.md."""

from oprisk._exports import export
from oprisk.diagnostics._amounts import Quantiles
from oprisk.diagnostics._diagnosis import Diagnosis, ProcessDiagnosis, diagnose
from oprisk.diagnostics._histories import Placement
from oprisk.diagnostics._occurrences import Calibration
from oprisk.diagnostics._verdict import Check

__all__ = ["Calibration", "Check", "Diagnosis", "Placement", "ProcessDiagnosis", "Quantiles", "diagnose"]

export(__name__)
