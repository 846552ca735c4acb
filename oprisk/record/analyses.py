"""The analyses that a run can hold, computed in turn."""

from collections.abc import Sequence
from typing import Any

from oprisk import _limits
from oprisk.risk.capital import CapitalRequest
from oprisk.risk.capital_result import Capital
from oprisk.risk.controls import ControlsRequest
from oprisk.risk.forecast import ForecastRequest
from oprisk.risk.movement import MovementRequest
from oprisk.risk.request import Request, Shared
from oprisk.risk.scenario_effects import ScenariosRequest
from oprisk.risk.stresses import StressesRequest
from oprisk.risk.uncertainty import UncertaintyRequest
from oprisk.risk.what_if import WhatIfRequest

FURTHER: tuple[type[Request], ...] = (
    ScenariosRequest,
    MovementRequest,
    StressesRequest,
    ForecastRequest,
    WhatIfRequest,
    ControlsRequest,
    UncertaintyRequest,
)
_FEWEST = 1000  # trajectories of an analysis that takes its number from the capital


@_limits.simulating
def compute(main: CapitalRequest, further: Sequence[Request], shared: Shared) -> dict[str, Any]:
    """The results by name. `shared.progress` counts thousandths of each."""
    parts = 1 + len(further)
    capital: Capital = main.run(shared.part(0, parts))
    shared, count = shared.after(capital), max(capital.trajectories, _FEWEST)
    return {main.name: capital} | {
        request.name: request.run(shared.part(before, parts), count)
        for before, request in enumerate(further, 1)
    }
