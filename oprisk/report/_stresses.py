"""The committee's sections on changes that were tried, and are not in the capital."""

from oprisk._table import Table
from oprisk._text import capitalised, percent
from oprisk._units import rounded
from oprisk.record import Contents
from oprisk.report._blocks import Block, Cell, Section, Statement, Statements
from oprisk.report._phrases import gross, quoted
from oprisk.risk import Effect, WhatIf

_INTERVAL = "95% range"
_COLUMNS = ("Base", "Changed", "Difference", _INTERVAL)


def _outcome(case: WhatIf) -> str:
    if not (move := case.capital_difference):
        return "the capital would be the same."
    words = f"the capital would {'rise' if move > 0 else 'fall'} by {rounded(abs(move))}."
    return words + (" That is within simulation error." if case._capital_change.within_error else "")


def stresses(run: Contents) -> Section | None:
    if not run.stresses:
        return None
    ranked, insured = (
        sorted(run.stresses.items(), key=lambda item: -item[1].capital_difference),
        bool(run.capital.net),
    )
    name, worst = ranked[0]
    which = f", the worst of {len(ranked):,}," if len(ranked) > 1 else ""
    rows: list[list[Cell]] = [
        [
            name,
            effect._capital_change.cell,
            *([more.value_at_risk] if insured else []),
            more.value_at_risk_interval,
            more.expected_loss,
        ]
        for name, effect in ranked
        for more in [effect.total.difference]
    ]
    header = [
        "Stress",
        "To the capital",
        *([f"To {gross(run)}"] if insured else []),
        _INTERVAL,
        "To the expected loss",
    ]
    note = "The range is the simulation's error." + (
        " It and the expected loss are before insurance." if insured else ""
    )
    table = Table(header, rows, title="What each stress adds", note=note, signed=range(len(header)))
    said = [
        Statement(
            name,
            f"{capitalised('; '.join(effect.changes) or 'nothing differs')}.",
            run.stresses.notes.get(name, ""),
        )
        for name, effect in ranked
    ]
    lead = "Stresses are not in the capital. Each is tried by itself."
    return Section(
        "stresses",
        "Stresses",
        lead,
        [table, Statements(said)],
        f"Under {quoted(name)}{which} {_outcome(worst)}",
    )


def _row(name: str, effect: Effect, measure: str = "value_at_risk") -> list[Cell]:
    interval = getattr(effect.difference, f"{measure}_interval")
    return [name, *(getattr(case, measure) for case in effect), interval]


def _table(title: str, kind: str, rows: list[list[Cell]], note: str = "") -> Table:
    return Table([kind, *_COLUMNS], rows, title=title, note=note, change=(1, 2, 3), signed=[3, 4])


def what_if(run: Contents) -> Section | None:
    if (case := run.what_if) is None:
        return None
    var = f"VaR {percent(case.level)}"
    rows = [
        _row("Expected loss", case.total, "expected_loss"),
        _row(var, case.total),
        _row("Expected shortfall", case.total, "expected_shortfall"),
    ]
    note = "The range is the simulation's error. Both cases have the same random numbers, which narrows it."
    if case.net:
        rows.append(_row(f"{var} after insurance", case.net))
        note += " All rows but the last are before insurance."
    blocks: list[Block] = [_table("The total", "Measure", rows, note)]
    moved = [(name, effect) for name, effect in case.processes.items() if effect.difference.expected_loss]
    moved.sort(key=lambda item: -abs(item[1].difference.value_at_risk))
    if moved and len(case.processes) > 1:
        title = f"{gross(run)} of the processes that feel it"
        blocks.append(_table(title, "Process", [_row(*item) for item in moved]))
    lead = f"What differs: {'; '.join(case.changes) or 'nothing'}. This is not in the capital."
    finding = f"With the {'change' if len(case.changes) == 1 else 'changes'} tried, {_outcome(case)}"
    return Section("what-if", "What if", lead, blocks, finding)
