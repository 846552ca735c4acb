"""Dates in a form that the caller states."""

import datetime
import re

import numpy as np

from oprisk._checks import Ints
from oprisk.errors import InputError
from oprisk.reading._dates.digit_dates import unix_seconds
from oprisk.reading._dates.moments import DAY, NONE, YEARS
from oprisk.reading._table.table import Texts

_COUNTS = ("unix", "sas")
_SAS_1970 = 3653  # days
_SAS_DAYS = 100_000  # below it, a number counts days; as seconds it would lie in January 1960
_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)
_NUMBER = re.compile(r"([0-9]{1,19})(\.[0-9]*)?")
_EPOCH = datetime.datetime(1970, 1, 1)


def checked_format(text: str) -> str:
    if text.lower() in _COUNTS:
        return text.lower()
    try:
        example = datetime.datetime(2021, 3, 14, tzinfo=datetime.UTC)
        again = datetime.datetime.strptime(example.strftime(text), text) if re.search("%[Yy]", text) else None
    except (ValueError, re.error):
        again = None
    if again is None or (again.year, again.month) != (example.year, example.month):
        raise InputError(
            f'date_format is {text!r}. Give "unix", "sas", or a pattern of strptime that has the year and the '
            'month or the day of the year, as "%d%m%y" or "%y%j".'
        )
    return text


def read_format(texts: Texts, stated: str) -> tuple[Ints, bool]:
    """The seconds since 1970 of each, or `NONE`; and whether the format has no day."""
    cells = [text.decode(errors="replace").strip() for text in texts.tolist()]
    if stated in _COUNTS:
        seconds = _counted(cells, stated)
    else:
        fields = re.findall("%(.)", stated)
        packed = re.fullmatch("(%[YjymdHMS])+", stated)  # as a number it may have lost a 0 in front
        width = sum(_WIDTHS[field] for field in fields) if packed else 0
        seconds = np.array([_parsed(cell, stated, width) for cell in cells], np.int64)
    low, high = np.array([f"{YEARS[0]}", f"{YEARS[1] + 1}"], "datetime64[s]").view(np.int64)
    by_month = stated not in _COUNTS and not re.search("%[djauwA]", stated)
    return np.where((seconds >= low) & (seconds < high), seconds, NONE), by_month


def _counted(cells: list[str], stated: str) -> Ints:
    digits = [found[1].lstrip("0") if (found := _NUMBER.fullmatch(cell)) else "" for cell in cells]
    value = np.array([min(int(text or 0), 2**63 - 1) for text in digits], np.int64)
    if stated == "unix":
        return unix_seconds(value, np.array(list(map(len, digits)), np.int64))
    return np.where(value > 0, value * np.where(value < _SAS_DAYS, DAY, 1) - _SAS_1970 * DAY, NONE)


def _parsed(cell: str, pattern: str, width: int) -> int:
    if width and len(cell := cell.removesuffix(".0")) not in (width, width - 1):
        return NONE
    try:
        moment = datetime.datetime.strptime(cell.zfill(width), pattern)
    except ValueError:
        return NONE
    return (moment.replace(tzinfo=None) - _EPOCH) // datetime.timedelta(seconds=1)
