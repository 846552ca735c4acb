"""What the sections on the movement and on the LDA share: a bridge in a committee's words."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from oprisk import plots
from oprisk._text import capitalised
from oprisk._units import rounded
from oprisk.plots._waterfall import as_written
from oprisk.report._blocks import Block, Plot, Statement, Statements
from oprisk.report._phrases import quoted
from oprisk.risk import Bridge, BridgePart

_NAMES = {
    "rates": "number of losses",
    "amounts": "size of losses",
    "couplings": "knock-on losses",
    "contagion": "knock-on losses",
    "tails": "size of rare losses",
    "time": "changes over time",
}


def name_of(part: BridgePart) -> str:
    return _NAMES.get(part.name, part.name)


def largest_part(bridge: Bridge) -> str:
    """As "scenarios (+1.26 million), chiefly in “IT”", with the waterfall's rounding. Empty if nothing shows."""
    change, part = max(zip(as_written(bridge)[1], bridge.parts, strict=True), key=lambda own: abs(own[0]))
    where = f", chiefly in {quoted(part.leaders[0])}" if part.leaders else ""
    sign = "+" if change > 0 else "\u2212"
    return f"{name_of(part)} ({sign}{rounded(abs(change))}){where}" if change else ""


def explained(bridge: Bridge, title: str) -> Iterator[Block]:
    named = replace(bridge, parts=tuple(part._replace(name=name_of(part)) for part in bridge.parts))
    caption = (
        "Each part is measured with those above it in place, so another order would split the whole a little "
        "differently."
    )
    yield Plot(title, partial(plots.waterfall, named), caption)
    if said := [part for part in named.parts if part.words]:
        yield Statements([Statement(capitalised(part.name), f"{capitalised(part.words)}.") for part in said])
