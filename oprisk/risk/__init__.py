"""From simulated years to a capital decision."""

from oprisk._exports import export
from oprisk.risk._bridge import Bridge
from oprisk.risk._capital import capital
from oprisk.risk._capital_result import Breakdown, Capital
from oprisk.risk._controls import Control, Controls, rank_controls
from oprisk.risk._differences import Difference
from oprisk.risk._figures import Figures
from oprisk.risk._forecast import Forecast, forecast
from oprisk.risk._savings import Saving
from oprisk.risk._uncertainty import parameter_uncertainty
from oprisk.risk._uncertainty_result import Uncertainty
from oprisk.risk._what_if import Effect, WhatIf, what_if

__all__ = [
    "Breakdown",
    "Bridge",
    "Capital",
    "Control",
    "Controls",
    "Difference",
    "Effect",
    "Figures",
    "Forecast",
    "Saving",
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
