"""From years, months and days to seconds since 1970."""

import numpy as np
from numpy.typing import NDArray

from oprisk._checks import Bools, Ints

Whole = NDArray[np.signedinteger]
DAY = 86_400
NONE = np.iinfo(np.int64).min  # NaT
YEARS = (1000, 9998)  # 0001 and 9999 are what databases write for "unknown"
_PIVOT = 69  # as in POSIX: 68 is 2068, and 69 is 1969


def full_year(year: Whole) -> Whole:
    return year + np.where(year < _PIVOT, 2000, 1900).astype(year.dtype)


def seconds_of(
    year: Whole, month: Whole, day: Whole, clock: Whole | int = 0, fine: Bools | bool = True
) -> Ints:
    """`NONE` where the calendar has no such day, or `fine` is false. Years have at most four digits."""
    fine = fine & (year >= YEARS[0]) & (year <= YEARS[1]) & (month >= 1) & (month <= 12) & (day >= 1)
    months = year * 12 + month - (1970 * 12 + 1)
    first = months.min()
    months -= first
    starts = np.arange(first, first + months.max() + 2).astype("datetime64[M]").astype("datetime64[D]")
    fine &= day <= np.diff(starts.view(np.int64)).astype(np.int32).take(months)
    seconds = (starts.view(np.int64) * DAY).take(months)
    seconds += (day - 1) * DAY + clock
    seconds[~fine] = NONE
    return seconds


def of_ordinal(year: Whole, day: Whole) -> Ints:
    """From the day of the year, which mainframes call Julian."""
    one = np.ones_like(year)
    first, last = seconds_of(year, one, one), seconds_of(year, 12 * one, 31 * one)
    fine = (first != NONE) & (day >= 1) & (day <= (last - first) // DAY + 1)
    return np.where(fine, first + (day - 1) * DAY * fine, NONE)


def spelled_day(seconds: int) -> str:
    return f"{np.datetime64(int(seconds), 's').item():%d %B %Y}".lstrip("0")
