"""Loss databases as banks and spreadsheets keep them.

sources opens a file as a table and finds its columns; ledger reads the cells (dates, amounts,
labels) and accounts for every row; assemble sums what is kept into steps; doubts adds the warnings.
A small text file is read without pandas, which takes longer to import than the file takes to read.
"""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from oprisk._files import PathLike
from oprisk.errors import issue
from oprisk.history import LossHistory
from oprisk.reading.assemble import assemble
from oprisk.reading.ledger import Ledger
from oprisk.reading.options import Options
from oprisk.reading.sources import open_source

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["read_losses"]

_Date = str | datetime.date | np.datetime64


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
    threshold: float | Mapping[str, float] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    currency: str | None = None,
    encoding: str | None = None,
    drop_duplicates: bool = False,
    skip_bad_rows: bool = False,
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
        threshold: The collection threshold, for all processes or by name. Smaller losses are left out.
        date_order: "day-first", "month-first" or "year-first", for dates such as 03/04/21.
        decimal: "point" or "comma", for amounts such as 1,200.
        currency: The currency that all amounts are in, whatever a column of currencies or a title says.
        encoding: The encoding of a text file, such as "cp1250".
        drop_duplicates: Keep only one of several rows that agree in every column.
        skip_bad_rows: Count rows with an unreadable value and go on.

    Returns:
        The history. Its `source` says what was understood and what was left out, and its `warnings`
        what is doubtful.

    Raises:
        InputError: With the row, column and text of what is unreadable or could be read in two ways.
    """
    options = Options.checked(**{name: value for name, value in locals().items() if name != "source"})
    table, columns, name, sha256 = open_source(source, options)
    history = assemble(Ledger(table, columns, options), name, sha256)
    issue(history.warnings)
    return history
