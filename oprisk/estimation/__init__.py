"""Estimate a model from a loss history, from expert knowledge, or from both."""

# `_fit` checks its arguments, lets `_expert` amend them, and states them as the `_terms` of each process. Then:
#
#   _network     finds the couplings and their windows
#   _events      fits the default form: its counts and its amounts
#   _parts       fits its calendar, drift, drivers and dependence
#   _tails       makes the default law of amounts, with any `_external` losses
#   _one_law     fits one of the `_families` to amounts or to a noise, by `_newton`
#   _noise_form  fits eq. 1 as it stands, by likelihood or by the paper's event classes
#   _top_up      adds the scenarios

from oprisk._exports import export
from oprisk.estimation._events.severities import TailEvidence, tail_table
from oprisk.estimation._expert import Expert
from oprisk.estimation._expert_model import expert_model
from oprisk.estimation._external import described
from oprisk.estimation._families import LAW_NAMES
from oprisk.estimation._fit import fit, with_severity
from oprisk.estimation._fit_result import Fit
from oprisk.estimation._noise_form.classes import ClassEstimate, EventClass, estimate
from oprisk.estimation._one_law.choice import Candidate
from oprisk.estimation._one_law.plain_sample import fit_severity
from oprisk.estimation._parameter import Parameter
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
