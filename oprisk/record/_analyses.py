"""The analyses that a run can hold, computed in turn."""

from collections.abc import Sequence
from typing import Any

from oprisk import _limits
from oprisk.risk import (
    Capital,
    CapitalRequest,
    ControlsRequest,
    ForecastRequest,
    MovementRequest,
    Request,
    RunContext,
    ScenariosRequest,
    StressesRequest,
    UncertaintyRequest,
    WhatIfRequest,
)
from oprisk.simulation import thread_count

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


def check_machines(threads: int | None, client: Any) -> None:
    """Before a fit or a manifest is worked on, so that the error comes at once and blames neither."""
    thread_count(threads)
    if client is not None:
        from oprisk.risk._cluster import Cluster  # it hashes all our source as it loads

        Cluster(client)


@_limits.simulating
def compute(main: CapitalRequest, further: Sequence[Request], shared: RunContext) -> dict[str, Any]:
    """The results by name. `shared.progress` counts thousandths of each."""
    parts = 1 + len(further)
    capital: Capital = main.run(shared.part(0, parts))
    shared, count = shared.after(capital), max(capital.trajectories, _FEWEST)
    return {main.name: capital} | {
        request.name: request.run(shared.part(before, parts), count)
        for before, request in enumerate(further, 1)
    }
