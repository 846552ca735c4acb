"""The committee's section on where the capital arises."""

import math
from collections.abc import Iterable, Mapping, Sequence

from oprisk._table import Table
from oprisk._text import counted, percent
from oprisk._units import percentages
from oprisk.insurance import NO_COVER
from oprisk.record import Contents
from oprisk.report._blocks import Block, Cell, Section
from oprisk.report._phrases import by, first_and_others, kinds_of_group, period, quoted

_MOST = 12  # rows; the appendix has every process


def _ranked(run: Contents, members: Mapping[str, Sequence[str]]) -> list[str]:
    parts = run.capital.allocation
    return sorted(members, key=lambda name: -math.fsum(parts[member] for member in members[name]))


def _table(run: Contents, kind: str, groups: Iterable[tuple[str, Sequence[str]]]) -> Table:
    """The groups hold each process once."""
    capital, insured = run.capital, bool(run.capital.net)
    columns = ([NO_COVER.allocation(capital._tail, capital._tail)] if insured else []) + [capital.allocation]
    sums = {
        title: [math.fsum(column[name] for name in names) for column in columns] for title, names in groups
    }
    shares = percentages([amounts[-1] for amounts in sums.values()], capital.figure)
    rows: list[list[Cell]] = [
        [title, *amounts, share] for (title, amounts), share in zip(sums.items(), shares, strict=True)
    ]
    rises = any(amounts[-1] > amounts[0] for amounts in sums.values())
    return Table(
        [kind, *(["Before insurance"] if insured else []), "Capital", "Share"],
        rows,
        ["Total", *([capital.total.value_at_risk] if insured else []), capital.figure, "100.0%"],
        title=by(kind),
        note="Insurance changes which years are the worst, so a part can be larger after it."
        if rises
        else "",
        sums=range(1, len(columns) + 1),
        bars=len(columns),
    )


def allocation(run: Contents) -> Section | None:
    capital, parts = run.capital, run.capital.allocation
    if not capital.figure or len(parts) == 1:
        return None
    ranked = sorted(parts, key=lambda name: -parts[name])
    finding = (
        f"Of the {counted(len(ranked), 'process')}, {quoted(ranked[0])} takes the largest share of the capital: "
        f"{parts[ranked[0]] / capital.figure:.0%}."
    )
    lead = (
        f"The capital is shared out by what each process loses in the worst {percent(1 - capital.level)} of "
        f"{period(run)}s."
    )
    if capital._capped:
        lead += " The cap on relief scales down each one's relief alike."
    blocks: list[Block] = [_table(run, "Process", first_and_others(ranked, _MOST))]
    for kind, groups in kinds_of_group(run).items():
        members = {title: capital.members[group] for title, group in groups.items()}
        if sorted(name for names in members.values() for name in names) == sorted(parts) and len(
            members
        ) < len(parts):
            blocks.append(_table(run, kind, [(title, members[title]) for title in _ranked(run, members)]))
    return Section("allocation", "Allocation", lead, blocks, finding)
