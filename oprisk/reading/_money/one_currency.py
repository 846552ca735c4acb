"""Without rates, the cells, their formats, the titles and any column of currencies must agree on one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from oprisk._checks import Bools, Ints
from oprisk.errors import InputError
from oprisk.reading._money import currencies
from oprisk.reading._rules import Rules
from oprisk.reading._table.labels import folded
from oprisk.reading._table.missing import no_label
from oprisk.reading._table.table import RawTable


class Mark(NamedTuple):
    """A currency's sign or code, and the cells that bear it, in the column at `position` of those read."""

    position: int
    rows: Ints
    text: str
    in_format: bool = False  # the cells' number format shows it


def of_cells(
    table: RawTable, columns: list[int], marks: list[Mark], sound: Bools, given: str | None
) -> str | None:
    """The one currency that the titles and the cells allow."""
    marked = [(mark.rows, columns[mark.position], mark.text) for mark in marks]
    in_format = {mark.text for mark in marks if mark.in_format}
    marked.sort(key=lambda one: (one[0][0], one[1]))
    possible, witness = currencies.meanings(given or ""), f"--currency is {given}"

    def narrow(meanings: frozenset[str], claim: str, place: str) -> None:
        nonlocal possible, witness
        if possible and not possible & meanings:
            raise InputError(
                f"{place} {claim}, but {witness}. Mixed currencies cannot be added up: "
                "convert the amounts to one currency, as --currency EUR --rate GBP=1.17 does (rates= in Python)."
            )
        if not possible or not possible <= meanings:
            possible, witness = possible & meanings or meanings, claim

    for column in [] if given else columns:
        if named := currencies.named_in(table.header[column]):
            narrow(
                named,
                f'the title "{table.header[column]}" names {currencies.spelled(named)}',
                f"{table.name}:",
            )
    stated = bool(possible)
    # Beside C$, a plain $ is the dollar of the United States.
    rival_dollar = not stated and any(mark.endswith("$") and mark != "$" for *_, mark in marked)
    first: dict[str, tuple[int, int]] = {}
    for rows, column, mark in marked:
        first.setdefault(mark, (int(rows[0]), column))
    for mark, (row, column) in first.items():
        meanings = currencies.meanings("USD" if rival_dollar and mark == "$" else mark)
        by = (
            f"the number format of {table.quoted(row, column)}"
            if mark in in_format
            else table.quoted(row, column)
        )
        place = f"{table.place(row, column)}: with {by},"
        narrow(meanings, f"row {table.row_name(row)} is in {mark}", place)
    if marked and not stated:
        rows = np.sort(np.concatenate([rows for rows, *_ in marked]))
        if 2 * len(rows) < np.count_nonzero(sound):
            table.warn(
                "currency_on_few_rows",
                f"Amounts that name their currency, {marked[0][2]}, while most do not: {table.counted(rows)}. "
                "If the others are in another currency, convert these; if not, confirm it with --currency.",
            )
    return currencies.spelled(possible) if possible else None


def of_column(table: RawTable, column: int, rows: Bools, known: str, rules: Rules) -> str:
    """The one that a column of currencies has in these rows, and that is `known` already; or ""."""
    codes, texts = table.labels(column)
    present = (texts[code].strip() for code in np.flatnonzero(np.bincount(codes[rows])).tolist())
    marks = {text for text in present if not (rules.null_is_empty and no_label(text))} | {known}
    meanings = [currencies.meanings(mark) or frozenset([folded(mark)]) for mark in marks if mark]
    if meanings and not frozenset.intersection(*meanings):
        found = ", ".join(sorted(marks - {""})[:8])
        raise InputError(
            f'{table.name}, column "{table.header[column]}" has mixed currencies '
            f"({found}), which cannot be added up. To convert them, pass rates, as --currency EUR --rate "
            "GBP=1.17 (rates= in Python). If they are converted already, name their currency with "
            "--currency (currency=) alone."
        )
    return known or max(marks).upper()


def warn_of_format(table: RawTable, shown: str, stated: Iterable[str]) -> None:
    """The number formats show one currency, and something else has said what the amounts are in."""
    possible = {text.strip(): currencies.meanings(text) for text in stated}
    if others := sorted(
        text for text, codes in possible.items() if codes and not codes & currencies.meanings(shown)
    ):
        table.warn(
            "currency_in_format",
            f"The amounts are formatted as {shown}, but were taken as {' and '.join(others[:5])}, which a title, "
            "a column or --currency says. Check which is right.",
        )
