"""The caller's choices, checked before the file is touched, in a form that JSON can hold."""

import datetime
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oprisk import _checks
from oprisk.errors import InputError
from oprisk.model import STEPS_PER_YEAR
from oprisk.reading.currencies import meanings
from oprisk.reading.encoding import to_utf8

_ISO = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d){0,2})?)?)?")


@dataclass(frozen=True)
class Options:
    """The keywords of `read_losses`. None leaves a choice to the file."""

    date: str | None
    process: list[str] | None
    amount: list[str] | None
    recovery: str | None
    recorded: str | bool | None
    sheet: str | None
    step: str
    start: str | None
    end: str | None
    holidays: list[str] | None
    threshold: float | dict[str, float] | None
    date_order: str | None
    decimal: str | None
    currency: str | None
    encoding: str | None
    drop_duplicates: bool
    skip_bad_rows: bool

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        values: dict[str, Any] = {
            name: None if value is None else _CHECKS[name](name, value) for name, value in given.items()
        }
        options = cls(**values)
        _checks.one_of("step", options.step, STEPS_PER_YEAR)
        if options.currency is not None and not meanings(options.currency):
            raise InputError(f"currency is {options.currency!r}. Give an ISO code, such as EUR.")
        if options.amount == []:
            raise InputError("amount is an empty list. Name a column, or leave it out to have it found.")
        if options.wide and (options.process or options.recovery):
            raise InputError(
                "Several amount columns make a wide table, with a process a column, so a process or "
                "recovery column cannot go with them. Name one amount column, or only the amount columns."
            )
        if options.holidays is not None and options.step in ("week", "month"):
            raise InputError(
                f"Holidays have no effect on steps of one {options.step}. Pass --step day or business-day."
            )
        return options

    @property
    def wide(self) -> bool:
        return len(self.amount or ()) > 1

    def to_dict(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in asdict(self).items()
            if value is not None and (value is not False or name == "recorded")
        }


def _name(what: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer) or not str(value).strip():
        raise InputError(f"{what} is {value!r}. Give a name.")
    return str(value)


def _names(what: str, value: Any) -> list[str]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return [_name(what, one) for one in (value if several else [value])]


def _flag(what: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} is {value!r}. Give True or False.")
    return bool(value)


def _period(what: str, value: Any) -> str:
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


def _holidays(what: str, value: Any) -> list[str]:
    """The days themselves, even if given in a file: a rerun must not depend on a second file."""
    if isinstance(value, str | os.PathLike):
        what = f"A holiday in {value}"
        try:
            lines = to_utf8(Path(value).expanduser().read_bytes(), str(value), None)[0].decode().splitlines()
        except OSError as error:
            raise InputError(f"{value}: {error.strerror}. Give a file with a holiday a line.") from None
        cells = [re.split(r"[,;\s]", line.strip())[0].strip('"') for line in lines]
        value = [cell for cell in cells if cell[:1] not in ("", "#")]
        if value and value[0].isalpha():  # a header
            del value[0]
    if not isinstance(value, Iterable):
        raise InputError(f"{what} is {value!r}. Give a list of dates, or a file with one a line.")
    days = sorted({_period(what, day)[:10] for day in value})
    if partial := [day for day in days if len(day) < 10]:
        raise InputError(f"{what} is {partial[0]!r}. Give a day, written as 2021-12-25.")
    return days


def _threshold(what: str, value: Any) -> float | dict[str, float]:
    if isinstance(value, Mapping):
        return {str(name): _checks.real(f"{what} of {name!r}", one) for name, one in value.items()}
    return _checks.real(what, value)


def _encoding(what: str, value: Any) -> str:
    try:
        "a".encode(_name(what, value))
    except (LookupError, UnicodeError):
        raise InputError(f"{what} is {value!r}. Give a name such as utf-8, utf-16 or cp1252.") from None
    return str(value)


_CHECKS = {
    **dict.fromkeys(("date", "recovery", "sheet", "step", "currency"), _name),
    **dict.fromkeys(("process", "amount"), _names),
    **dict.fromkeys(("start", "end"), _period),
    **dict.fromkeys(("drop_duplicates", "skip_bad_rows"), _flag),
    "recorded": lambda what, value: value if value is False else _name(what, value),
    "holidays": _holidays,
    "threshold": _threshold,
    "encoding": _encoding,
    "date_order": lambda what, value: _checks.one_of(what, value, ("day-first", "month-first", "year-first")),
    "decimal": lambda what, value: _checks.one_of(
        what, {".": "point", ",": "comma"}.get(str(value), value), ("point", "comma")
    ),
}
