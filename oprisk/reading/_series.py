"""A driver's dated series, from a named column of a file.

It is read as a loss file is, with the same kinds of file, dates and numbers. Rates and prices, whose columns
nobody names, are read by `_keywords.grid`.
"""

import numpy as np

from oprisk._files import PathLike
from oprisk.errors import InputError
from oprisk.reading._dates.parts import read_moments
from oprisk.reading._keywords.checks import checked_options
from oprisk.reading._money.amounts import read_amounts
from oprisk.reading._sources.opening import open_source
from oprisk.reading._table.table import RawTable


def read_series(
    path: PathLike, column: str, date_order: str | None, decimal: str | None
) -> dict[np.datetime64, float]:
    """By date. A month without a day stands for its first. Empty cells are no values."""
    options = checked_options(amount=column, process=[], step="month", date_order=date_order, decimal=decimal)
    table, columns, *_ = open_source(path, options)
    dates = read_moments(table, columns.dates, options.dating).moments
    numbers = read_amounts(table, columns.amount, ~np.isnat(dates), options)
    values = np.where(numbers.dash[0], 0.0, numbers.values[0])
    odd = list(table.misshapen())
    for row, cells in zip(odd, table.rows(np.array(odd, np.int64)), strict=True):
        if "".join(cells).strip():
            raise InputError(f"{table.row_place(row)} does not line up with the header. Correct it.")
    series: dict[np.datetime64, float] = {}
    for row in np.flatnonzero(~numbers.blank[0]).tolist():
        if np.isnan(values[row]):
            raise _refusal(table, row, columns.amount[0], "no number")
        if np.isnat(dates[row]):
            raise _refusal(table, row, columns.date, "no date")
        if dates[row] in series:
            raise _refusal(table, row, columns.date, "given twice")
        series[dates[row]] = float(values[row])
    return series


def _refusal(table: RawTable, row: int, column: int, fault: str) -> InputError:
    return InputError(
        f"{table.place(row, column)}: {table.quoted(row, column)} is {fault}. Correct or remove it."
    )
