"""The files beside a loss file: exchange rates and price indices."""

import re

from oprisk._files import PathLike
from oprisk._text import listed
from oprisk.errors import InputError
from oprisk.reading._dates.periods import Schedule
from oprisk.reading._keywords.grid import YEAR, Grid, open_grid
from oprisk.reading._money.currencies import CODES, code_of, meanings
from oprisk.reading._table.labels import folded

_TARGET_TITLE = re.compile(r"(to|target|reporting)([\W_]?(currency|ccy))?")


def rates_in(path: PathLike, reporting: str, date_order: str | None) -> dict[str, float | Schedule]:
    """From a column of currencies beside one of rates or one a year, or from a column for each currency."""
    table = open_grid(path, 'a table of rates; a single one goes as --rate GBP=1.17 (rates={"GBP": 1.17})')
    header, everywhere = table.header, range(table.size)
    if inverse := [name for name in header if re.search(rf"per[\W_]*(1 )?{reporting}", name, re.I)]:
        raise InputError(
            f'{table.name}, column "{inverse[0]}" holds rates the other way round. '
            f"Give the worth in {reporting} of one unit of each other currency."
        )
    time = table.time_column()
    periods = table.periods(time, date_order)
    holder = _currency_column(table, reporting)
    if holder is None:
        columns = [k for k, name in enumerate(header) if name.upper() in CODES]
        if not columns:
            raise InputError(
                f"{table.name} names no currency. Give it a column of ISO codes, or a column for each "
                f"currency with the code as its title. The columns are {listed(header, 60)}."
            )
        cells = [(header[k], periods[row], row, k) for k in columns for row in everywhere]
    elif time is None and (years := [k for k, name in enumerate(header) if YEAR.fullmatch(name)]):
        cells = [(table.cells[row][holder], header[k], row, k) for k in years for row in everywhere]
    else:
        column = table.figure_column("rates", time)
        cells = [(table.cells[row][holder], periods[row], row, column) for row in everywhere]
    return {code: rates.get("", rates) for code, rates in table.figures(cells).items()}


def _currency_column(table: Grid, reporting: str) -> int | None:
    found = []
    for k, title in enumerate(table.header):
        cells = [row[k] for row in table.cells]
        target = _TARGET_TITLE.fullmatch(folded(title)) and set(map(code_of, set(cells))) == {reporting}
        if 2 * sum(bool(meanings(cell)) for cell in cells) >= len(cells) and not target:
            found.append(k)
    if len(found) > 1:
        raise InputError(
            f"{table.name} has currencies in {listed([table.header[k] for k in found])}, so its rates could "
            f"go either way. Keep one such column, and give the worth of one unit in {reporting}."
        )
    for k in found:
        for row, cells in enumerate(table.cells):
            if not meanings(cells[k]) and not re.fullmatch("[A-Za-z]{3}", cells[k]):
                raise InputError(
                    f"{table.place(row, k)}: {table.quoted(row, k)} is no currency. Write its ISO code."
                )
    return found[0] if found else None


def index_in(path: PathLike, date_order: str | None) -> Schedule:
    table = open_grid(path, "a file with a price index, or a yearly rate such as 2.5%")
    time = table.time_column()
    if time is None:
        raise InputError(
            f'{table.name} has no column of years or dates. Give it one, titled "Year" or "Date". '
            f"The columns are {listed(table.header, 60)}."
        )
    column, periods = table.figure_column("index", time), table.periods(time, date_order)
    return table.figures([("", when, row, column) for row, when in enumerate(periods)])[""]
