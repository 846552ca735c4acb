"""The committee's section on the scenarios, which are in the capital."""

from collections.abc import Iterator

from oprisk._text import counted
from oprisk.model.scenarios import Scenario, once_in
from oprisk.plots._words import capitalised, rounded
from oprisk.record.contents import Contents
from oprisk.report._blocks import Block, Section, Statement, Statements
from oprisk.report._phrases import quoted
from oprisk.report._tables import Cell, Table


def _rows(run: Contents, scenario: Scenario, effects: list[Cell]) -> Iterator[list[Cell]]:
    """One for each point that was stated."""
    for k, (amount, years) in enumerate(zip(scenario.amount, scenario.once_in_years, strict=True)):
        known = scenario.process not in run.model._unrecorded and scenario.implied
        point = [amount, once_in(1 / years), once_in(scenario.implied[k]) if known else "no data"]
        yield (
            ["", "", *point, *[""] * len(effects)]
            if k
            else [scenario.name, scenario.process, *point, *effects]
        )


def scenarios(run: Contents) -> Section | None:
    if (found := run.scenarios) is None:
        return None
    ranked = sorted(run.model.scenarios, key=lambda own: -found.each[own.name].capital)
    several, added = len(ranked) > 1, found.together.capital
    finding = f"The {counted(len(ranked), 'scenario')} add" if several else f"{quoted(ranked[0].name)} adds"
    if added > 0:
        finding += f" {rounded(added)}: the capital would otherwise be about"
        finding += f" {rounded(max(run.capital.figure - added, 0.0), 2)}."
        finding += (
            f" {quoted(ranked[0].name)} adds most." * several * (found.each[ranked[0].name].capital > 0)
        )
    else:
        finding += " nothing to the capital."
    rows = [
        row
        for own in ranked
        for row in _rows(run, own, [found.each[own.name].capital, *[found.each[own.name].alone] * several])
    ]
    header = ["Scenario", "Process", "A loss of at least", "Stated", "The data imply", "Adds to the capital"]
    notes = [
        "Each effect is measured with the others in place, and then alone, so they do not add up."
    ] * several
    notes += ["The effects are after insurance, and the losses before it."] * found.insured
    title, header = "What was stated, and its effect", header + ["If alone"] * several
    blocks: list[Block] = [Table(title, header, rows, left=2, note=" ".join(notes))]
    said = [
        Statement(
            own.name, " ".join(f"{capitalised(w)}." for w in own._knock_on_words(run.model.step)), own.note
        )
        for own in ranked
        if own.note or own.sets_off
    ]
    blocks += [Statements(said)] * bool(said)
    lead = "Scenarios are in the capital. Each adds only the losses that the data do not already imply."
    return Section("scenarios", "Scenarios", lead, blocks, finding)
