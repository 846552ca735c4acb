"""Dates that are nothing but digits, in a form other than yyyymmdd or a spreadsheet's serial.

A form must fit most of the column and give dates from 1950 to 2099, so that a mistyped date is not taken for one.
Where two forms fit, the column is refused.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oprisk._checks import Ints
from oprisk.errors import InputError
from oprisk.reading._dates.moments import NONE, full_year, of_ordinal, seconds_of, spelled_day
from oprisk.reading._table.evidence import FEW
from oprisk.reading._table.shapes import Shape, number
from oprisk.reading._table.table import RawTable

DIGITS = re.compile(r"(?:/date\()?(?P<whole>0{5,19})(?:\.(?P<fraction>0+)|(?:[-+]0000)?\)/)?")
UNIX = "Unix time"
_PLAUSIBLE = tuple(np.array(["1950", "2100"], "datetime64[s]").view(np.int64))
_ORDERS = {"d": "day-first", "m": "month-first", "y": "year-first", "c": "year-first"}


class DigitCells(NamedTuple):
    """The cells of a column that are digits alone: for each distinct text, a row that has it, and how many have."""

    table: RawTable
    column: int
    rows: Ints
    counts: Ints


def unix_seconds(value: Ints, length: Ints) -> Ints:
    """From seconds, or thousandths, millionths or billionths of them. From 1973 on, the length tells which."""
    thousands = (length - 9) // 3
    return np.where(
        (length >= 9) & (length % 3 != 2) & (value > 0), value // 1000 ** np.maximum(thousands, 0), NONE
    )


def _readings(value: Ints, length: Ints, whole: Ints) -> Iterator[tuple[str, Ints]]:
    """A number has lost any 0 in front, so it may be a digit short."""

    def fields(full: int, *widths: int, short: bool = True) -> list[Ints]:
        fits = ((length == full) | (short & (length == full - 1))) & whole
        fitting = np.where(fits, value, 0)
        return [fitting // 10 ** sum(widths[k + 1 :]) % 10**width for k, width in enumerate(widths)]

    one, other, year = fields(8, 2, 2, 4)
    yield "ddmmyyyy", seconds_of(year, other, one)
    yield "mmddyyyy", seconds_of(year, one, other)
    if (length == 6).any():  # five digits alone may as well count days
        one, other, last = fields(6, 2, 2, 2)
        yield "yyyymm", seconds_of(one * 100 + other, last, np.ones_like(one))
        yield "ddmmyy", seconds_of(full_year(last), other, one)
        yield "mmddyy", seconds_of(full_year(last), one, other)
        yield "yymmdd", seconds_of(full_year(one), other, last)
    if (length == 7).any():
        yield "yyyyddd", of_ordinal(*fields(7, 4, 3, short=False))
        year, month, day = fields(7, 3, 2, 2)  # IBM counts the years from 1900
        yield "cyymmdd", seconds_of(1900 + year, month, day, fine=year < 169)
    year, month, day, hour = fields(10, 4, 2, 2, 2, short=False)
    hours = seconds_of(year, month, day, 3600 * hour, (hour < 24) & (year >= 1950) & (year < 2100))
    # Every such number is a Unix time too, of the 2030s.
    yield ("yyyymmddhh", hours) if np.mean(hours != NONE) > 0.5 else (UNIX, unix_seconds(value, length))


def settled(
    cells: DigitCells, shapes: list[Shape], usual: int, order: str | None, step: str
) -> tuple[str, Ints] | None:
    """The one form that most of these cells have, and their seconds. `usual` rows can be read without it."""
    parts = []
    for shape in shapes:
        match = DIGITS.fullmatch(shape.text)
        assert match
        digits = shape.of(match, "whole")
        length = np.full(len(digits), digits.shape[1])
        parts.append((number(digits).astype(np.int64), length, ~shape.of(match, "fraction").any(axis=1)))
    readings = {
        name: np.where((seconds >= _PLAUSIBLE[0]) & (seconds < _PLAUSIBLE[1]), seconds, NONE)
        for name, seconds in _readings(*map(np.concatenate, zip(*parts, strict=True)))
        if order is None or name in (UNIX, "yyyymm") or _ORDERS[name[0]] == order
    }
    read = {name: int(cells.counts[seconds != NONE].sum()) for name, seconds in readings.items()}
    most = max(read.values())
    if most <= 2 * usual or 2 * most <= cells.counts.sum():
        return None
    best, *rivals = sorted(
        (name for name in read if FEW * (most - read[name]) < most), key=lambda name: -read[name]
    )
    if step == "month" and read.get("yyyymm") == most and order is None:
        return "yyyymm", readings["yyyymm"]
    for rival in rivals:
        if order is None or "yyyymm" not in (best, rival):
            _refuse_if_other(cells, best, rival, readings)
        elif best == "yyyymm":  # a named order speaks of days
            best = rival
    if best == UNIX and not re.search("unix|epoch|timestamp", cells.table.header[cells.column], re.I):
        cells.table.warn(
            "unix_times",
            f'The numbers in "{cells.table.header[cells.column]}" were read as Unix times, which count from 1970. '
            "Confirm that with --date-format unix. SAS counts from 1960: for that, pass --date-format sas.",
        )
    return best, readings[best]


def _refuse_if_other(cells: DigitCells, best: str, rival: str, readings: dict[str, Ints]) -> None:
    one, other = readings[best], readings[rival]
    if (differ := np.flatnonzero((one != other) & (one != NONE) & (other != NONE) & (cells.counts > 0))).size:
        k = differ[np.argmin(cells.rows[differ])]
        flags = {
            "--step month" if name == "yyyymm" else f"--{_ORDERS.get(name[0])}" for name in (best, rival)
        }
        table, row = cells.table, int(cells.rows[k])
        remedy = " or ".join(sorted(flags)) if len(flags) > 1 else '--date-format, as "%Y%j"'
        raise InputError(
            f"{table.place(row, cells.column)}: {table.quoted(row, cells.column)} could be {spelled_day(one[k])} "
            f"({best}) or {spelled_day(other[k])} ({rival}), and too few other rows settle it. Pass {remedy}."
        )
