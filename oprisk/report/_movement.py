"""The committee's section on why the capital moved since an earlier run."""

import math

from oprisk._table import Table
from oprisk._text import capitalised
from oprisk._units import rounded
from oprisk.plots._waterfall import as_written
from oprisk.record import Contents
from oprisk.report._blocks import Block, Section
from oprisk.report._bridges import explained, largest_part, name_of
from oprisk.report._phrases import gathered
from oprisk.report._tables import Cell
from oprisk.risk import Bridge

_MOST = 8  # rows; movement.csv has every process


def _by_process(movement: Bridge) -> Table:
    """Each column adds up to its part as the waterfall writes it, and each row to its last cell."""
    unit, changes = as_written(movement)
    parts = [
        (part, change)
        for part, change in zip(movement.parts, changes, strict=True)
        if any(part.processes.values())
    ]

    def moved(name: str) -> float:
        return math.fsum(abs(part.processes.get(name, 0.0)) for part, _ in parts)

    groups = gathered(sorted(filter(moved, movement.processes), key=moved, reverse=True), _MOST)
    columns = [
        unit.apportioned(
            [math.fsum(part.processes.get(n, 0.0) for n in names) for _, names in groups], change
        )
        for part, change in parts
    ]
    rows: list[list[Cell]] = [
        [title, *cells, math.fsum(cells)] for (title, _), *cells in zip(groups, *columns, strict=True)
    ]
    header = ["Process", *(capitalised(name_of(part)) for part, _ in parts), "In all"]
    split = [change for _, change in parts]
    total: list[Cell] = ["All", *split, math.fsum(split)]
    return Table(
        header,
        rows,
        total,
        title="The move by process, before simulation error",
        signed=range(len(header)),
        unit=unit,
    )


def movement(run: Contents) -> Section | None:
    if (bridge := run.movement) is None:
        return None
    unit, _ = as_written(bridge)
    move = unit.rounded(bridge.end) - unit.rounded(bridge.start)
    finding = "The capital is as it was."
    if move:
        size = rounded(abs(move)) + (f" ({abs(move) / bridge.start:,.1%})" if bridge.start else "")
        finding = (
            f"The capital has {'risen' if move > 0 else 'fallen'} by {size}, from {rounded(bridge.start)}."
        )
    if part := largest_part(bridge):
        finding += f" The largest part: {part}."
    blocks: list[Block] = list(explained(bridge, "From the previous figure to this one"))
    if len(bridge.processes) > 1 and any(any(part.processes.values()) for part in bridge.parts):
        blocks.append(_by_process(bridge))
    lead = f"These parts lead from {bridge.origin} to this one."
    return Section("movement", "Why it moved", lead, blocks, finding)
