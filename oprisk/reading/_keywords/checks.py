"""The keywords of `read_losses`, checked before the loss file is touched."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oprisk import _checks
from oprisk._vocabulary import STEPS_PER_YEAR
from oprisk.errors import InputError
from oprisk.reading._bytes.encoding import to_utf8
from oprisk.reading._dates.column import ORDERS
from oprisk.reading._dates.periods import period
from oprisk.reading._dates.stated_format import checked_format
from oprisk.reading._keywords.preparation import (
    checked_filter,
    checked_inflation,
    checked_rates,
    checked_rename,
)
from oprisk.reading._money.currencies import meanings
from oprisk.reading._options import Options


def checked_options(rates: Any = None, inflation: Any = None, **given: Any) -> Options:
    _checks.table("The options", given, tuple(_CHECKS))
    values: dict[str, Any] = {
        name: None if value is None else _CHECKS[name](name, value)
        for name, value in (dict.fromkeys(_CHECKS) | {"step": "day"} | given).items()
    }
    currency, order = values["currency"], values["date_order"]
    if currency is not None and not meanings(currency):
        raise InputError(f"currency is {currency!r}. Give an ISO code, such as EUR.")
    options = Options(
        **values,
        rates=None if rates is None else checked_rates(rates, currency, order),
        inflation=None if inflation is None else checked_inflation(inflation, order),
    )
    _checks.one_of("step", options.step, STEPS_PER_YEAR)
    if options.prices_of and inflation is None:
        raise InputError(
            f"prices_of is {options.prices_of}, but nothing says how prices moved. "
            "Pass --inflation (inflation= in Python) too."
        )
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


def _one_or_more(what: str, value: Any) -> str | list[str]:
    names = _names(what, value)
    if not names:
        raise InputError(f"{what} is an empty list. Give a name, or leave it out.")
    return names if len(names) > 1 else names[0]


def _holidays(what: str, value: Any) -> list[str]:
    """The days themselves, even if given in a file: a rerun must not depend on a second file."""
    if isinstance(value, str | os.PathLike):
        what = f"A holiday in {value}"
        try:
            lines = to_utf8(Path(value).expanduser().read_bytes(), str(value), None)[0].decode().splitlines()
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(
                f"{value}: {getattr(error, 'strerror', error)}. Give a file with a holiday a line."
            ) from None
        cells = [re.split(r"[,;\s]", line.strip())[0].strip('"') for line in lines]
        value = [cell for cell in cells if cell[:1] not in ("", "#")]
        if value and value[0].isalpha():  # a header
            del value[0]
    if not isinstance(value, Iterable):
        raise InputError(f"{what} is {value!r}. Give a list of dates, or a file with one a line.")
    days = sorted({period(what, day)[:10] for day in value})
    if partial := [day for day in days if len(day) < 10]:
        raise InputError(f"{what} is {partial[0]!r}. Give a day, written as 2021-12-25.")
    return days


def _threshold(what: str, value: Any) -> float | dict[str, float]:
    if isinstance(value, Mapping):
        return {str(name): _amount(f"{what} of {name!r}", one) for name, one in value.items()}
    return _amount(what, value)


def _amount(what: str, value: Any) -> float:
    if not isinstance(value, str):
        return _checks.real(what, value)
    refuse_ambiguous(what, value)
    return _checks.amount(what, value)


def refuse_ambiguous(what: str, threshold: str) -> None:
    """10.000 is ten thousand in much of Europe, and a threshold of ten would pass unnoticed."""
    if marked := re.fullmatch(r"([1-9]\d{0,2})\.000", threshold.strip()):
        raise InputError(f"{what} is {threshold}. Write it as {marked[1]} or {marked[1]}000.")


def _encoding(what: str, value: Any) -> str:
    try:
        "a".encode(_name(what, value))
    except (LookupError, ValueError):
        raise InputError(f"{what} is {value!r}. Give a name such as utf-8, utf-16 or cp1252.") from None
    return str(value)


_CHECKS = {
    **dict.fromkeys(("step", "currency"), _name),
    **dict.fromkeys(("date", "sheet", "event"), _one_or_more),
    "recovery": lambda what, value: value if value is False else _one_or_more(what, value),
    "date_format": lambda what, value: checked_format(_name(what, value)),
    **dict.fromkeys(("process", "amount"), _names),
    **dict.fromkeys(("start", "end", "prices_of"), period),
    **dict.fromkeys(("drop_duplicates", "skip_bad_rows"), _flag),
    "recorded": lambda what, value: value if value is False else _name(what, value),
    **dict.fromkeys(("where", "exclude"), checked_filter),
    "rename": checked_rename,
    "holidays": _holidays,
    "threshold": _threshold,
    "encoding": _encoding,
    "date_order": lambda what, value: _checks.one_of(what, value, ORDERS),
    "decimal": lambda what, value: _checks.one_of(
        what, {".": "point", ",": "comma"}.get(str(value), value), ("point", "comma")
    ),
}
