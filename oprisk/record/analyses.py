"""The analyses that a run can hold, computed in turn."""

from collections.abc import Sequence
from typing import Any

from oprisk.risk.capital import CapitalRequest
from oprisk.risk.capital_result import Capital
from oprisk.risk.controls import ControlsRequest
from oprisk.risk.forecast import ForecastRequest
from oprisk.risk.request import Request, Shared
from oprisk.risk.uncertainty import UncertaintyRequest
from oprisk.risk.what_if import WhatIfRequest

FURTHER: tuple[type[Request], ...] = (ForecastRequest, WhatIfRequest, ControlsRequest, UncertaintyRequest)
_FEWEST = 1000  # trajectories of an analysis that takes its number from the capital


def compute(main: CapitalRequest, further: Sequence[Request], shared: Shared) -> dict[str, Any]:
    """The results by name. `shared.progress` counts thousandths of each."""

    def reporting(before: int) -> Shared:
        def report(done: int, total: int) -> None:
            if shared.progress:
                shared.progress(1000 * before + 1000 * done // total, 1000 * (1 + len(further)))

        return shared._replace(progress=report)

    capital: Capital = main.run(reporting(0))
    shared = shared._replace(basis=capital.basis, capital=capital)  # so that the basis is chosen once
    count = max(capital.trajectories, _FEWEST)
    return {main.name: capital} | {
        request.name: request.run(reporting(before), count) for before, request in enumerate(further, 1)
    }
