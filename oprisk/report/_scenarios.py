"""The committee's section on the scenarios, which are in the capital."""

from collections.abc import Iterator

from oprisk._table import Table
from oprisk._text import capitalised, counted
from oprisk._units import rounded
from oprisk.model import Scenario, once_in
from oprisk.record import Contents
from oprisk.report._blocks import Block, Section, Statement, Statements
from oprisk.report._phrases import quoted
from oprisk.report._tables import Cell
from oprisk.risk import ScenarioEffects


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


def _finding(run: Contents, found: ScenarioEffects) -> str:
    """Name a scenario as the largest only if the simulation can tell it from none, and from the others."""
    changes = {name: found._changes[name][0] for name in found.each}
    first, *others = sorted(changes, key=lambda name: -changes[name].amount)
    added = found._changes[None][0]
    subject = f"The {len(changes):,} scenarios add" if others else f"{quoted(first)} adds"
    if added.amount <= 0 or added.within_error:
        error = " beyond the error of the simulation" if added.within_error else ""
        return f"{subject} nothing to the capital{error}."
    clear = others and changes[first].interval[0] > max(0.0, *(changes[name].amount for name in others))
    most = f", {quoted(first)} the most" if clear else ""
    without = rounded(max(run.capital.figure - added.amount, 0.0), 2)
    return f"{subject} {rounded(added.amount)} to the capital{most}. It would otherwise be about {without}."


def scenarios(run: Contents) -> Section | None:
    if not run.model.scenarios:
        return None
    ranked, found = list(run.model.scenarios), run.scenarios
    header, notes = ["Scenario", "Process", "A loss of at least", "Stated", "The data imply"], []
    effects: dict[str, list[Cell]] = {}
    if found:
        several = len(ranked) > 1
        ranked.sort(key=lambda own: -found.each[own.name].capital)
        effects = {
            name: [change.cell for change in found._changes[name][: 1 + several]] for name in found.each
        }
        header += ["Adds to the capital", *(["If alone"] if several else [])]
        if several:
            notes.append("Each effect is measured with the others in place, and then alone; neither adds up.")
        if any(isinstance(cell, str) for cells in effects.values() for cell in cells):
            notes.append("An effect within error is too small for the simulation to tell from none.")
        if found.insured:
            notes.append("The effects are after insurance, and the losses before it.")
    rows = [row for scenario in ranked for row in _rows(run, scenario, effects.get(scenario.name, []))]
    blocks: list[Block] = [Table(header, rows, title="What was stated", left=2, note=" ".join(notes))]
    finding = _finding(run, found) if found else f"The capital includes {counted(len(ranked), 'scenario')}."
    said = [
        Statement(
            scenario.name,
            " ".join(f"{capitalised(w)}." for w in scenario._knock_on_words(run.model.step)),
            scenario.note,
        )
        for scenario in ranked
        if scenario.note or scenario.sets_off
    ]
    if said:
        blocks.append(Statements(said))
    lead = "Scenarios are in the capital. Each adds only the losses that the data do not already imply."
    return Section("scenarios", "Scenarios", lead, blocks, finding)
