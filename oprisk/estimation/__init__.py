"""Estimate a model from a loss history, from expert knowledge, or from both."""

from oprisk.estimation._choice import Candidate
from oprisk.estimation._elicited import expert_model
from oprisk.estimation._severities import Tail
from oprisk.estimation._top_up import add_scenarios
from oprisk.estimation.fitting import fit
from oprisk.estimation.result import Fit, Parameter

__all__ = ["Candidate", "Fit", "Parameter", "Tail", "add_scenarios", "expert_model", "fit"]
