"""What the sections on the movement and on the LDA share: a bridge in a committee's words."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from oprisk import plots
from oprisk.plots._words import capitalised, rounded
from oprisk.report._blocks import Block, Plot, Statement, Statements
from oprisk.report._phrases import quoted
from oprisk.risk.bridge import ERROR, Bridge, Part

_NAMES = {
    "rates": "number of losses",
    "amounts": "size of losses",
    "couplings": "knock-on losses",
    "contagion": "knock-on losses",
    "tails": "size of rare losses",
    "time": "changes over time",
}


def name_of(part: Part) -> str:
    return _NAMES.get(part.name, part.name)


def largest_part(bridge: Bridge) -> str:
    """A sentence, if anything moved."""
    part = max(bridge.parts, key=lambda part: abs(part.change))
    if not part.change:
        return ""
    where = f", chiefly in {quoted(part.leaders[0])}" if part.leaders and part.name != ERROR else ""
    how = "adds" if part.change > 0 else "takes off"
    return f" The largest part, {name_of(part)}, {how} {rounded(abs(part.change))}{where}."


def explained(bridge: Bridge, title: str) -> Iterator[Block]:
    named = replace(bridge, parts=tuple(part._replace(name=name_of(part)) for part in bridge.parts))
    caption = (
        "Each part is measured with those above it in place, so another order would split the whole a little "
        "differently."
    )
    yield Plot(title, partial(plots.waterfall, named), caption)
    if said := [part for part in named.parts if part.words]:
        yield Statements([Statement(capitalised(part.name), f"{capitalised(part.words)}.") for part in said])
