"""The registry of the analyses that a run can hold beside the capital.

The keywords of `oprisk.run`, the keys of a study, the manifest, the files of a run folder, what a rerun checks and the
order of the text and of the report all follow from it.
"""

from collections.abc import Sequence
from typing import Any

from oprisk import _limits
from oprisk.record import _challenges
from oprisk.risk import (
    Analysis,
    ControlsAnalysis,
    ForecastAnalysis,
    MovementAnalysis,
    RunContext,
    ScenariosAnalysis,
    StressesAnalysis,
    UncertaintyAnalysis,
    WhatIfAnalysis,
)
from oprisk.simulation import thread_count

ANALYSES: tuple[type[Analysis], ...] = (
    MovementAnalysis,
    ScenariosAnalysis,
    StressesAnalysis,
    ForecastAnalysis,
    WhatIfAnalysis,
    ControlsAnalysis,
    UncertaintyAnalysis,
    _challenges.BenchmarksAnalysis,
    _challenges.BridgeAnalysis,
    _challenges.BaselAnalysis,
    _challenges.BacktestAnalysis,
)
FURTHER = tuple(kind for kind in ANALYSES if kind.repeatable)  # those that a manifest holds


def check_machines(threads: int | None, client: Any) -> None:
    """Before a fit or a manifest is worked on, so that the error comes at once and blames neither."""
    thread_count(threads)
    if client is not None:
        from oprisk.risk._cluster import Cluster  # it hashes all our source as it loads

        Cluster(client)


@_limits.simulating
def compute(main: Analysis, further: Sequence[Analysis], shared: RunContext) -> dict[str, Any]:
    """Return the fields of a run: each result by its name, and the analyses that repeat them.

    `shared.progress` counts thousandths of each analysis.
    """
    results: dict[str, Any] = {}
    in_turn = sorted([*further, main], key=lambda analysis: analysis.needs_capital)
    for before, analysis in enumerate(in_turn):
        part = shared.part(before, len(in_turn))._replace(results=results)
        results[analysis.name] = analysis.run(part)
        if analysis is main:  # the basis is chosen once
            shared = shared._replace(basis=results[main.name].basis)
        if part.progress:
            part.progress(1, 1)
    repeats = (one.repeating(results[one.name]) for one in (main, *further) if one.repeatable)
    return results | {"_repeats": tuple(repeats)}
