"""Estimate a model from a loss history, from expert knowledge, or from both."""

from oprisk._exports import export
from oprisk.estimation._classes import ClassEstimate, EventClass
from oprisk.estimation._expert_model import expert_model
from oprisk.estimation._fit import fit
from oprisk.estimation._fit_result import Fit
from oprisk.estimation._one_law.choice import Candidate
from oprisk.estimation._parameter import Parameter
from oprisk.estimation._severities import TailEvidence
from oprisk.estimation._top_up import add_scenarios

__all__ = [
    "Candidate",
    "ClassEstimate",
    "EventClass",
    "Fit",
    "Parameter",
    "TailEvidence",
    "add_scenarios",
    "expert_model",
    "fit",
]

export(__name__, formerly=["classes", "fitting", "result"])
