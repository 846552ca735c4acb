"""Estimate a model from a loss history, from expert knowledge, or from both."""

# `_fit` checks its `_arguments`, and lets `_expert` amend them. Every step takes its priors from `_settings`:
#
#   _rows        chooses the `_cuts` into tiers, and fits the `_delays` of booking
#   _network     finds the couplings and their windows
#   _events      fits the default form: its `_counts`, the sizes of its `_followers`, and its `_amounts`
#   _rates       fits its calendar, drivers, `_breaks`, `_drift` and `_dependence`, each as far as its `_evidence` goes
#   _pooling     makes the default law of amounts from each process's `_tails`, with any `_external` losses
#   _one_law     fits one of the `_families` to amounts or to a noise: it maximises a `_likelihood` by `_newton`
#   _noise_form  fits eq. 1 as it stands, by likelihood or by the paper's event `_classes`
#   _top_up      adds the scenarios
#   _refits      fits the amounts otherwise, to show what the capital rests on

from oprisk._exports import export
from oprisk.estimation._amounts import TailEvidence, tail_table
from oprisk.estimation._classes import ClassEstimate, EventClass, estimate
from oprisk.estimation._estimates import Parameter
from oprisk.estimation._expert import Expert
from oprisk.estimation._expert_model import expert_model
from oprisk.estimation._external import described
from oprisk.estimation._families import LAW_NAMES
from oprisk.estimation._fit import fit, with_severity
from oprisk.estimation._fit_result import Fit
from oprisk.estimation._one_law import Candidate, fit_severity
from oprisk.estimation._refits import (
    REPLAYED,
    WITHOUT_EXTERNAL,
    OtherFit,
    fitted_again,
    refits,
    without_parts,
)
from oprisk.estimation._settings import FitSettings
from oprisk.estimation._top_up import TopUp, add_scenarios

__all__ = [
    "Candidate",
    "ClassEstimate",
    "EventClass",
    "Fit",
    "FitSettings",
    "Parameter",
    "TailEvidence",
    "add_scenarios",
    "expert_model",
    "fit",
]

export(__name__, formerly=["classes", "fitting", "result"])
