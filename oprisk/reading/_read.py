"""The ways into the reader: for a caller, for a stored run, and for Basel's formula."""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from oprisk import _checks, _limits
from oprisk._files import PathLike
from oprisk.errors import InputError, issue
from oprisk.history import LossHistory
from oprisk.reading._assembly.assemble import assemble
from oprisk.reading._keywords.checks import checked_options
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._options import Options
from oprisk.reading._preparation.prepare import prepare
from oprisk.reading._rules import RULES
from oprisk.reading._sources.opening import files_of, name_of, open_source

if TYPE_CHECKING:
    import pandas as pd

_Date = str | datetime.date | np.datetime64
_CellValue = str | float | datetime.date
_Dated = Mapping[Any, float]  # by year, month or day


class _Arrow(Protocol):
    """A frame of polars, pyarrow or their kin."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


def read_losses(
    source: "PathLike | Sequence[PathLike] | pd.DataFrame | _Arrow",
    *,
    date: str | Sequence[str] | None = None,
    process: str | Sequence[str] | None = None,
    amount: str | Sequence[str] | None = None,
    recovery: str | Sequence[str] | bool | None = None,
    recorded: str | bool | None = None,
    sheet: str | Sequence[str] | None = None,
    step: str = "day",
    start: _Date | int | None = None,
    end: _Date | int | None = None,
    holidays: Iterable[_Date] | PathLike | None = None,
    threshold: float | str | Mapping[str, float | str] | None = None,
    date_order: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    currency: str | None = None,
    encoding: str | None = None,
    drop_duplicates: bool = False,
    skip_bad_rows: bool = False,
    event: str | Sequence[str] | None = None,
    where: Mapping[str, _CellValue | Iterable[_CellValue]] | None = None,
    exclude: Mapping[str, _CellValue | Iterable[_CellValue]] | None = None,
    rename: Mapping[str, str] | None = None,
    rates: Mapping[str, float | _Dated] | PathLike | None = None,
    inflation: float | _Dated | PathLike | None = None,
    prices_of: _Date | int | None = None,
) -> LossHistory:
    """Read a table of losses and sum them into time steps.

    What the file settles need not be given. What it leaves open is refused, never guessed.

    Args:
        source: A text file, a workbook or a Parquet file, which may be packed; a folder or a list of them, read
            as one ledger; or a frame of pandas, polars or pyarrow.
        date: The column of dates; or those of the year, month and day, or of the date and time. Like the next
            two, it is found by its usual names if only one fits.
        process: The column of processes, several to combine, or `[]` to take all rows as one process.
        amount: The column of amounts, or several for a wide table with a process a column.
        recovery: A column to subtract from the amounts, or several. False says that the amounts are net already.
        recorded: The column of the dates on which events were recorded, so that a fit can allow for those
            that are not yet. It is found by its usual names; False leaves it unused.
        sheet: The name of a workbook's sheet, several, or "*" for all that have the columns. Default: the one that has.
        step: "hour", "day", "business-day", "week" or "month".
        start: The first day, month or year observed, as "2015-01-01". Default: that of the first loss.
        end: The last one observed, inclusive. Default: that of the last loss.
        holidays: Dates, or a file with an ISO date a line, future ones too. Business days skip them, and
            with daily or hourly steps a fit can give them a rate of their own.
        threshold: The collection threshold, as 10000 or "10k", for all processes or by name. Losses that are
            smaller once they are netted, converted and restated are left out.
        date_order: "day-first", "month-first" or "year-first", for dates such as 03/04/21.
        date_format: How the dates are written, where no usual form fits: a pattern of `strptime` such as "%y%j",
            or "unix" or "sas" for a count from 1970 or 1960.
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
    return read_with(
        source, checked_options(**{name: value for name, value in locals().items() if name != "source"})
    )


def read_with(source: object, options: Options) -> LossHistory:
    paths = files_of(source)
    guarded = _limits.taking_memory(
        f"reading {name_of(paths) if paths else 'the frame'}",
        "Export only the columns and rows that are needed, as CSV or Parquet",
    )
    history = guarded(_read)(source, options)
    issue(history.warnings)
    return history


def _read(source: object, options: Options) -> LossHistory:
    table, columns, name, sha256 = open_source(source, options)
    ledger = Ledger(table, columns, options)
    prepare(ledger)
    return assemble(ledger, name, sha256)


def read_as_stored(source: object, stored: Mapping[str, Any]) -> LossHistory:
    """As a run read it, by the rules of its day. `stored` has the options and the formats of its `Source`."""
    formats, given = _checks.table("formats", stored.get("formats", {})), dict(stored["options"])
    rules = _checks.whole("The version of the reader's rules", formats.get("rules", 1), 1)
    if rules > RULES:
        raise InputError(f"The losses were read by version {rules} of the reader's rules. Upgrade oprisk.")
    if "parts" not in formats:  # what was left to the file is not chosen anew
        given |= {"sheet": formats["sheet"]} if "sheet" in formats and files_of(source) else {}
        given |= {"encoding": formats.get("encoding")} if formats.get("encoding_guessed") else {}
    return read_with(source, dataclasses.replace(checked_options(**given), rules=rules))


def read_for_basel(source: object, keywords: Mapping[str, Any], own_date: bool) -> LossHistory:
    """Net of recoveries, and by the accounting date where there is one, unless `own_date` keeps the one named."""
    given = {**keywords, "recorded": False, "inflation": None, "prices_of": None}
    given |= {"step": "day"} if given.get("step") == "hour" else {}
    booked = "as named" if own_date else "by accounting date"
    return read_with(source, dataclasses.replace(checked_options(**given), booked=booked))
