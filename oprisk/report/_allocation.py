"""The committee's section on where the capital arises."""

import math

from oprisk._text import counted, percent
from oprisk.plots._units import percentages
from oprisk.record.contents import Contents
from oprisk.report._blocks import Section
from oprisk.report._phrases import period, quoted
from oprisk.report._tables import Cell, Table

_MOST = 12  # rows; the appendix has every process


def allocation(run: Contents) -> Section | None:
    capital, whole = run.capital, run.capital.total.value_at_risk
    if not whole or len(run.model.names) == 1:
        return None
    parts = {
        n: own.contribution * whole / capital.total.expected_shortfall for n, own in capital.processes.items()
    }
    ranked = sorted(parts.items(), key=lambda item: -item[1])
    finding = (
        f"Of the {counted(len(ranked), 'process')}, {quoted(ranked[0][0])} takes the largest share of the capital: "
        f"{ranked[0][1] / whole:.0%}."
    )
    if len(ranked) > _MOST:
        rest = ranked[_MOST - 1 :]
        ranked[_MOST - 1 :] = [(f"The other {len(rest):,}", math.fsum(part for _, part in rest))]
    shares = percentages([part for _, part in ranked], whole)
    rows: list[list[Cell]] = [[*row, share] for row, share in zip(ranked, shares, strict=True)]
    lead = (
        f"The capital is shared out by what each process loses in the worst {percent(1 - capital.level)} of "
        f"{period(run)}s."
    )
    table = Table(
        "By process",
        ["Process", "Capital", "Share"],
        rows,
        ["The capital", whole, "100.0%"],
        sums=[1],
        bars=1,
    )
    return Section("allocation", "Allocation", lead, [table], finding)
