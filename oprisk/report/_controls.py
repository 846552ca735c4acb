"""The appendix's section on what stronger controls would save."""

from collections.abc import Iterator
from functools import partial

from oprisk import plots
from oprisk._table import Table
from oprisk._text import percent
from oprisk._units import rounded
from oprisk.record import Contents
from oprisk.report._blocks import Block, Cell, Plot, Section
from oprisk.report._phrases import INTERVAL, gross, not_run, quoted, share, step
from oprisk.risk import Controls


def _findings(run: Contents, ranked: Controls) -> Iterator[str]:
    best, *others = ranked.ranking
    low = best.per_unit.value_at_risk_interval[0]
    if best.per_unit.value_at_risk <= 0:
        yield "No stronger control lowers VaR in this simulation."
    elif low <= 0:
        yield (
            f"The simulation is too small to rank the controls: {quoted(best.process)} comes first, with a "
            "saving that is within simulation error."
        )
    else:
        saves = f"each unit of control saves {rounded(best.per_unit.value_at_risk)}"
        if ranked.fewer:
            saves = f"{percent(ranked.fewer)} fewer losses save {rounded(best.saving.value_at_risk)}"
        pay = "pay best" if others else "pay"
        yield f"Stronger controls {pay} in {quoted(best.process)}, where {saves} of {gross(run)}."
        if others and low <= others[0].per_unit.value_at_risk_interval[1]:
            yield f"{quoted(others[0].process)} is too close to tell apart."
    saved = ranked.contagion.value_at_risk
    if not run.model._reaches.any():
        return
    if saved >= 0:
        yield f"Knock-on losses make {ranked.contagion_share:.1%} of {gross(run)}."
    else:
        yield f"Knock-on effects lower {gross(run)} by {rounded(-saved)}."


def _ranking(run: Contents, ranked: Controls) -> tuple[Table, str]:
    """The table, and how it was made."""
    rows: list[list[Cell]]
    if ranked.fewer:
        how = (
            f"Each process in turn has {percent(ranked.fewer)} fewer events, and so sets off fewer in others. "
            "What that costs"
        )
        header = ["VaR saved", INTERVAL, "Share of VaR"]
        rows = [
            [name, var, interval, share(var, ranked.base.value_at_risk)]
            for name, _, (var, interval, *_), _ in ranked.ranking
        ]
    else:
        how = (
            "Each process's controls are strengthened in turn, by lowering its theta: the amount that they "
            f"absorb in each {step(run)}. What a unit of that costs"
        )
        header = ["Theta lower by", "VaR saved", "Per unit", INTERVAL]
        rows = [
            [name, change, saving.value_at_risk, unit.value_at_risk, unit.value_at_risk_interval]
            for name, change, saving, unit in ranked.ranking
        ]
    return Table(["Process", *header], rows, title="Controls, best first"), f"{how} is not in the model."


def controls(run: Contents) -> Section:
    key, title = "controls", "Controls"
    if (ranked := run.controls) is None:
        return Section(key, title, not_run("--controls"))
    table, how = _ranking(run, ranked)
    blocks: list[Block] = [table]
    if len(ranked.ranking) > 1 and ranked.ranking[0].per_unit.value_at_risk > 0:
        caption = "Whiskers are 95% Monte Carlo intervals."
        blocks.insert(0, Plot("Where stronger controls save most", partial(plots.controls, ranked), caption))
    if run.model._reaches.any():
        var, var_interval, shortfall, interval = ranked.contagion
        rows: list[list[Cell]] = [
            ["VaR", var, var_interval, share(var, ranked.base.value_at_risk)],
            [
                "Expected shortfall",
                shortfall,
                interval,
                share(shortfall, ranked.base.expected_shortfall),
            ],
        ]
        blocks.append(
            Table(
                ["Measure", "Saved", INTERVAL, "Share"], rows, title="What cutting every coupling would save"
            )
        )
    return Section(key, title, how, blocks, " ".join(_findings(run, ranked)))
