"""Whether 03/04/21 has the day, the month or the year first. `readings` holds the seconds under each order."""

import numpy as np

from oprisk._checks import Bools, Ints
from oprisk.errors import InputError
from oprisk.reading._dates.moments import NONE, spelled_day
from oprisk.reading._table.evidence import FEW, winner
from oprisk.reading._table.table import RawTable


def outvoted(counts: Ints, readings: dict[str, Ints]) -> str | None:
    """The order of day and month that all but a stray row or so need, if some need the other."""
    by_day, by_month = (readings[order] != NONE for order in ("day-first", "month-first"))
    return winner(
        {"day-first": counts[by_day & ~by_month].sum(), "month-first": counts[by_month & ~by_day].sum()}
    )


def settle(table: RawTable, column: int, rows: Ints, readings: dict[str, Ints]) -> str:
    """The one order that these cells allow."""
    by_day, by_month, by_year = readings.values()
    only_day, only_month = (by_day != NONE) & (by_month == NONE), (by_month != NONE) & (by_day == NONE)

    def first(which: Bools) -> tuple[int, str]:
        row = int(rows[which].min())
        return row, table.quoted(row, column)

    def spelled(reading: Ints, row: int) -> str:
        return spelled_day(reading[rows == row][0])

    def refusal(which: Bools, one: Ints, other: Ints, flags: str) -> InputError:
        row, text = first(which)
        return InputError(
            f"{table.place(row, column)}: {text} could be {spelled(one, row)} or {spelled(other, row)}, "
            f"and no other row settles it. Pass {flags} (date_order= in Python)."
        )

    if only_day.any() and only_month.any():
        (row, text), (other, other_text) = first(only_day), first(only_month)
        raise InputError(
            f"{table.place(row, column)}: {text} has the day first, but {other_text} in row "
            f"{table.row_name(other)} has the month first. One order must hold for the whole column: "
            "correct the dates, or say which order is right with --day-first or --month-first."
        )
    if not only_day.any() and not only_month.any() and (by_day != by_month).any():
        raise refusal(by_day != by_month, by_day, by_month, "--day-first or --month-first")
    order = "month-first" if only_month.any() else "day-first"
    # Nearly every dd/mm/yy is a valid yy/mm/dd too. The wrong reading takes days for years, and so
    # scatters the losses over three decades: year first is a real rival only if it scatters them less.
    chosen = readings[order]
    read = chosen != NONE
    if read.any() and (by_year[read] != NONE).all() and np.ptp(by_year[read]) < np.ptp(chosen[read]):
        raise refusal(read & (chosen != by_year), chosen, by_year, f"--{order} or --year-first")
    return order


def check_evidence(table: RawTable, rows: Ints, counts: Ints, readings: dict[str, Ints], order: str) -> None:
    """Three dates in five have a day above 12. If hardly any has, a slip of the pen may be what settled it."""
    read, other = readings[order], readings["day-first" if order == "month-first" else "month-first"]
    deciding = (read != NONE) & (other == NONE)
    if 0 < FEW * counts[deciding].sum() <= counts[(other != NONE) & (read != other)].sum():
        table.warn(
            "format_from_few_rows",
            f"Dates were read {order} on the evidence of {table.rows_named(np.sort(rows[deciding]))} alone. "
            "Confirm or correct that with --day-first or --month-first.",
        )


def check_half_converted(table: RawTable, column: int, certain: Ints, written: Ints) -> None:
    """A spreadsheet set to the other order converts the dates that it can, swapped, and leaves the rest."""

    def days(seconds: Ints) -> Ints:
        moments = seconds[seconds != NONE].view("datetime64[s]")
        return (moments.astype("datetime64[D]") - moments.astype("datetime64[M]")).view(np.int64) + 1

    if len(certain) < 3 or days(certain).max() > 12:
        return
    if len(left := days(written)) >= 3 and left.min() > 12:
        table.warn(
            "swapped_dates",
            f'In "{table.header[column]}", the dates up to the 12th of a month are stored in one form and all '
            "later ones in another. A spreadsheet has probably converted the former with day and month "
            "swapped. Export the dates again from their source.",
        )
