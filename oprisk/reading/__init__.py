"""Loss databases as banks and spreadsheets keep them.

sources opens a file as a table and finds its columns; ledger reads the cells (dates, amounts,
labels) and accounts for every row; preparation renames, converts, nets and restates what is kept;
assemble sums it into steps; doubts adds the warnings.
A small text file is read without pandas, which takes longer to import than the file takes to read.
"""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from oprisk._files import PathLike
from oprisk.errors import issue
from oprisk.history import LossHistory
from oprisk.reading.assemble import assemble
from oprisk.reading.ledger import Ledger
from oprisk.reading.options import Options
from oprisk.reading.preparation import prepare
from oprisk.reading.sources import open_source

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["read_losses"]

_Date = str | datetime.date | np.datetime64
_Cell = str | float | datetime.date
_Dated = Mapping[Any, float]  # by year, month or day


def read_losses(
    source: "PathLike | pd.DataFrame",
    *,
    date: str | None = None,
    process: str | Sequence[str] | None = None,
    amount: str | Sequence[str] | None = None,
    recovery: str | None = None,
    recorded: str | bool | None = None,
    sheet: str | None = None,
    step: str = "day",
    start: _Date | int | None = None,
    end: _Date | int | None = None,
    holidays: Iterable[_Date] | PathLike | None = None,
    threshold: float | str | Mapping[str, float | str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    currency: str | None = None,
    encoding: str | None = None,
    drop_duplicates: bool = False,
    skip_bad_rows: bool = False,
    event: str | Sequence[str] | None = None,
    where: Mapping[str, _Cell | Iterable[_Cell]] | None = None,
    exclude: Mapping[str, _Cell | Iterable[_Cell]] | None = None,
    rename: Mapping[str, str] | None = None,
    rates: Mapping[str, float | _Dated] | PathLike | None = None,
    inflation: float | _Dated | PathLike | None = None,
    prices_of: _Date | int | None = None,
) -> LossHistory:
    """Read a table of losses and sum them into time steps.

    What the file settles need not be given. What it leaves open is refused, never guessed.

    Args:
        source: A CSV or TSV file (also gzipped), an xlsx, xls, ods or Parquet file, or a DataFrame.
        date: The column of dates. Like the next two, it is found by its usual names if only one fits.
        process: The column of processes, several to combine, or `[]` to take all rows as one process.
        amount: The column of amounts, or several for a wide table with a process a column.
        recovery: A column to subtract from the amounts.
        recorded: The column of the dates on which events were recorded, so that a fit can allow for those
            that are not yet. It is found by its usual names; False leaves it unused.
        sheet: The name of a workbook's sheet. Default: the one that has the columns.
        step: "hour", "day", "business-day", "week" or "month".
        start: The first day, month or year observed, as "2015-01-01". Default: that of the first loss.
        end: The last one observed, inclusive. Default: that of the last loss.
        holidays: Dates, or a file with an ISO date a line, future ones too. Business days skip them, and
            with daily or hourly steps a fit can give them a rate of their own.
        threshold: The collection threshold, as 10000 or "10k", for all processes or by name. Losses that are
            smaller once they are netted, converted and restated are left out.
        date_order: "day-first", "month-first" or "year-first", for dates such as 03/04/21.
        decimal: "point" or "comma", for amounts such as 1,200.
        currency: The currency that all amounts are in, whatever a column of currencies or a title says.
            With `rates`, the currency to convert them to.
        encoding: The encoding of a text file, such as "cp1250".
        drop_duplicates: Keep only one of several rows that agree in every column.
        skip_bad_rows: Count rows with an unreadable value and go on.
        event: The column of event ids, or several that make one. Rows with one id are one loss, net of their
            negative amounts and recoveries, on the earliest of their dates.
        where: The rows to keep, as {"Status": ["Closed", "Open"]}. A row must fit in every column named.
        exclude: The rows to drop, in the same form. One column that fits is enough.
        rename: New names of processes by their old ones. Those that get the same name become one.
        rates: What one unit of each other currency is worth in `currency`: {"GBP": 1.17}, or by year, month
            or day, as {"GBP": {2023: 1.15, 2024: 1.18}}, or a file with such a table.
        inflation: A yearly rate, as 0.025 or "2.5%", or a price index by year, month or day, or a file with one.
        prices_of: The day to whose prices `inflation` restates the amounts. Default: the last one observed.

    Returns:
        The history. Its `source` says what was understood and what was left out, and its `warnings`
        what is doubtful.

    Raises:
        InputError: With the row, column and text of what is unreadable or could be read in two ways.
    """
    options = Options.checked(**{name: value for name, value in locals().items() if name != "source"})
    table, columns, name, sha256 = open_source(source, options)
    ledger = Ledger(table, columns, options)
    prepare(ledger)
    history = assemble(ledger, name, sha256)
    issue(history.warnings)
    return history
