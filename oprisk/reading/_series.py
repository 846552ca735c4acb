"""A dated series from a column of a file, which may be of any kind that a loss file may."""

import numpy as np

from oprisk._files import PathLike
from oprisk.errors import InputError
from oprisk.reading._dates.parts import read_moments
from oprisk.reading._keywords.checks import checked_options
from oprisk.reading._money.amounts import read_amounts
from oprisk.reading._sources.opening import open_source


def read_series(
    path: PathLike, column: str, date_order: str | None, decimal: str | None
) -> dict[np.datetime64, float]:
    """By date. A month without a day stands for its first. Empty cells are no values."""
    given: dict[str, object] = {
        "amount": column,
        "process": [],
        "step": "month",
        "date_order": date_order,
        "decimal": decimal,
    }
    options = checked_options(**given)
    table, columns, *_ = open_source(path, options)
    dates = read_moments(table, columns.dates, options.dating).moments
    numbers = read_amounts(table, columns.amount, ~np.isnat(dates), options)
    values, series = np.where(numbers.dash[0], 0.0, numbers.values[0]), {}
    odd = list(table.misshapen())
    for row, cells in zip(odd, table.rows(np.array(odd, np.int64)), strict=True):
        if "".join(cells).strip():
            raise InputError(f"{table.row_place(row)} does not line up with the header. Correct it.")
    for row in np.flatnonzero(~numbers.blank[0]).tolist():
        place = columns.amount[0] if np.isnan(values[row]) else columns.date
        fault = "no number" if place != columns.date else "no date" if np.isnat(dates[row]) else "given twice"
        if fault != "given twice" or dates[row] in series:
            raise InputError(
                f"{table.place(row, place)}: {table.quoted(row, place)} is {fault}. Correct or remove it."
            )
        series[dates[row]] = float(values[row])
    return series
