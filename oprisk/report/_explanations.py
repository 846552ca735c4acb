"""The committee's sections that explain the capital and the record: the units, the bad years and the causes."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from oprisk import plots
from oprisk._table import Table
from oprisk._text import capitalised, whole_percent
from oprisk._units import Unit, rounded
from oprisk.record import Contents
from oprisk.report._blocks import Block, Cell, Plot, Section
from oprisk.report._phrases import by, first_and_others, in_quotes, period, quoted
from oprisk.risk import Units

_PROCESSES = 4  # columns of the table of units by process


def _by_process(units: Units, column: str, allocation: dict[str, float]) -> Table:
    """Return each unit's allocation by the processes that make it."""
    groups = first_and_others(sorted(allocation, key=lambda name: -allocation[name]), _PROCESSES)
    rows: list[list[Cell]] = [
        [label, *(math.fsum(units._by_process[column][label][name] for name in names) for _, names in groups)]
        for label, _ in units._ranked(column)
    ]
    total: list[Any] = ["Total", *(math.fsum(allocation[name] for name in names) for _, names in groups)]
    header = [column, *(title for title, _ in groups)]
    return Table(
        header,
        rows,
        total,
        title="That allocation by process",
        sums=range(1, len(header)),
        unit=Unit.of(total[1:2], [total[1] / 1000], millions=True),
    )


def units(run: Contents) -> Section | None:
    if (found := run.units) is None or not run.capital.figure:
        return None
    blocks: list[Block] = []
    findings = []
    for column in found:
        table = found._of_column(column)
        blocks.append(
            replace(table, title=by(column), note=in_quotes(found._above_alone(column)), bars=table.sums[-1])
        )
        if len(run.model.names) > 1:
            blocks.append(_by_process(found, column, run.capital.allocation))
        label, largest = found._ranked(column)[0]
        findings.append(
            f"{by(column)}, {quoted(label)} takes most: {largest.allocation / run.capital.figure:.0%}."
        )
    lead = (
        "Each unit bears its share of each process's small and large losses, as the record shows them, and the "
        "scenarios that name it. The units change nothing in the group's figures. Their shares of rare losses rest on "
        "few events, so a unit's figures are less sure than the group's."
    )
    if run.capital.net:
        lead += " The expected loss is before insurance."
    return Section("units", "Units", lead, blocks, " ".join(findings[:2]))


def bad_years(run: Contents) -> Section | None:
    if (found := run.bad_years) is None:
        return None
    noun, title = period(run), f"Bad {period(run)}s"
    if not found.years:
        return Section("bad-years", title, f"VaR is 0, so no {noun} near it has a loss.")
    kind, share = next(iter(found.kinds.items()))
    after = " after insurance" * found._insured
    lead = (
        f"This is a reverse stress test: it looks at the simulated {noun}s that lose about "
        f"{rounded(found.value_at_risk)}{after}. A {noun}'s kind is what makes two thirds of its loss above an "
        "average one's. The examples are simulated, and their dates are no forecast."
    )
    blocks: list[Block] = [Plot(f"The kinds of bad {noun}", partial(plots.bad_years, found))]
    for number in range(1, len(found.years) + 1):
        table = found._of_year(number)
        blocks.append(replace(table, title=in_quotes(table.title)))
    finding = f"Of the {noun}s that lose about VaR{after}, {share:.0%} come from {in_quotes(kind)}."
    return Section("bad-years", title, lead, blocks, capitalised(finding))


def causes(run: Contents) -> Section | None:
    if (found := run.causes) is None:
        return None
    if not (couplings := found._by_coupling()):
        return Section("causes", "Causes", "", (), "No recorded loss is found to have brought on another.")
    _, by_amount = found._brought_on
    first = f"{quoted(couplings[0]['target'])} after {quoted(couplings[0]['source'])}"
    finding = f"Earlier losses brought on {whole_percent(by_amount)} of the recorded amount, most of all in {first}."
    lead = (
        "Each recorded loss is shared between arising by itself and the earlier losses that raised its rate. That "
        "shows which losses predict others, and a hidden common cause would look the same."
    )
    plot = [Plot("What brought on losses", partial(plots.causes, found))] * (len(couplings) > 1)
    return Section("causes", "Causes", lead, [*plot, *found._tables()], finding)
