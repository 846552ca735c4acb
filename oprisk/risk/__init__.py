"""From simulated years to a capital decision.

Every analysis takes one route. `_setting` checks what is asked, `_sampling` chooses plain or tail sampling, and
`_precision` says when to stop. `_sampler` draws the trajectories into a `_tally` or a `_weighted_sample`, of which
`_figures` or `_weighted` makes the figures. Each analysis has a `Request`, by which a run stores and repeats it.
"""

from oprisk._exports import export
from oprisk.risk._bridge import Bridge, BridgePart
from oprisk.risk._capital import capital
from oprisk.risk._capital_result import Breakdown, Capital
from oprisk.risk._controls import Control, Controls, rank_controls
from oprisk.risk._differences import Difference
from oprisk.risk._figures import Figures
from oprisk.risk._forecast import Forecast, forecast
from oprisk.risk._savings import Saving
from oprisk.risk._scenario_effects import ScenarioEffect, ScenarioEffects
from oprisk.risk._stresses import Stresses
from oprisk.risk._surrogate_draws import Sensitivity
from oprisk.risk._uncertainty import parameter_uncertainty
from oprisk.risk._uncertainty_result import Uncertainty
from oprisk.risk._what_if import Effect, WhatIf, what_if

__all__ = [
    "Breakdown",
    "Bridge",
    "BridgePart",
    "Capital",
    "Control",
    "Controls",
    "Difference",
    "Effect",
    "Figures",
    "Forecast",
    "Saving",
    "ScenarioEffect",
    "ScenarioEffects",
    "Sensitivity",
    "Stresses",
    "Uncertainty",
    "WhatIf",
    "capital",
    "forecast",
    "parameter_uncertainty",
    "rank_controls",
    "what_if",
]

export(
    __name__, formerly=["capital", "controls", "differences", "figures", "forecast", "uncertainty", "what_if"]
)
