"""Years, months and days as ISO text, and figures that are given for each of them."""

import datetime
import re
from typing import Any

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.errors import InputError

Schedule = dict[str, float]  # by ISO year, month or day, all of one kind and in order
_ISO = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d){0,2})?)?)?")
_UNITS = {4: "year", 7: "month", 10: "day"}
_SLACK = 3  # days: months differ in length, and their ends move with the weekends
_REACH = (7, 366)  # days: markets close for some, and no figure serves for over a year


def period(what: str, value: Any) -> str:
    """ISO text for a year, month, day or moment. A datetime at midnight stands for its day."""
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value)[:19].removesuffix("T00:00:00")
    elif isinstance(value, datetime.date):
        value = value.isoformat()[:19].removesuffix("T00:00:00")
    text = str(value).strip()
    try:
        if _ISO.fullmatch(text):
            return str(np.datetime64(text))
    except ValueError:
        pass
    raise InputError(f"{what} is {value!r}. Give a date in the calendar, written as 2021-03-31.")


def last_day(text: str) -> int:
    """Of a period, in days since 1970."""
    return int(_days_after(np.array([text[:10]], "datetime64"))[0]) - 1


def iso_day(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def _days_after(periods: Any) -> Ints:
    return (periods.view(np.int64) + 1).astype(periods.dtype).astype("datetime64[D]").view(np.int64)


def unit_of(schedule: Schedule) -> str:
    return _UNITS[len(next(iter(schedule)))]


def looked_up(schedule: Schedule, days: Ints) -> Floats:
    """The figure that holds on each day, or NaN where none does."""
    periods = np.array(list(schedule), "datetime64")
    starts = periods.astype("datetime64[D]").view(np.int64)
    ends = starts + _reach(schedule) if unit_of(schedule) == "day" else _days_after(periods)
    latest = np.searchsorted(starts, days, side="right") - 1
    return np.where((latest >= 0) & (days < ends[latest]), np.array(list(schedule.values()))[latest], np.nan)


def _reach(schedule: Schedule) -> int:
    """For how many days a dated figure holds, if no later one replaces it: about the usual gap."""
    gaps = np.diff(np.array(list(schedule), "datetime64[D]").view(np.int64))
    usual = np.sort(gaps)[(len(gaps) - 1) // 2] if gaps.size else 0
    return int(np.clip(usual + _SLACK, *_REACH))


def nearest_given(schedule: Schedule, day: int) -> str:
    """A sentence on why no figure holds on that day."""
    earlier = [key for key in schedule if key <= iso_day(day)]
    if not earlier:
        return f"The first is for {next(iter(schedule))}."
    reach = f", and holds for {_reach(schedule)} days" if unit_of(schedule) == "day" else ""
    return f"The last before it is for {earlier[-1]}{reach}."
