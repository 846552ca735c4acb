"""The keywords of `read_losses`, checked before the loss file is touched.

Each gets a form that JSON holds, with any file of rates or prices read in.
"""

import datetime
import itertools
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from oprisk import _checks, _limits
from oprisk._vocabulary import STEPS_PER_YEAR
from oprisk.errors import InputError
from oprisk.reading._archives import read_file
from oprisk.reading._currencies import code_of, meanings
from oprisk.reading._dates.column import ORDERS, Dating
from oprisk.reading._dates.digits import checked_format
from oprisk.reading._dates.moments import Schedule, period
from oprisk.reading._encoding import to_utf8
from oprisk.reading._labels import folded, tidy
from oprisk.reading._options import ExchangeRates, Options
from oprisk.reading._prices import index_in
from oprisk.reading._rules import CURRENT_RULES, Rules
from oprisk.reading._side_files import holidays_in, is_table, iso_periods, rates_in
from oprisk.reading._table import is_frame
from oprisk.reading._workbooks import is_workbook

_YEARLY_RATE = re.compile(r"([-+]?(?:\d+[.,]?\d*|\.\d+)(?:e-?\d\d?)?) ?(%?)")
_MOST_INFLATION = 0.3  # a year; more is a percentage without its sign, or too unsteady for one rate
_DEEPEST_FALL = 0.75  # no price index loses more than a quarter from one value to the next
# Central banks publish units per euro or dollar. With one of the small units among them, that shows.
_LARGE_UNITS = ("CHF", "EUR", "GBP", "USD")
_SMALL_UNITS = ("CNY", "CZK", "DKK", "HKD", "HUF", "IDR", "INR", "JPY", "KRW", "NOK", "SEK", "ZAR")
# Those that are often quoted by the hundred, and are each worth less than this of a large unit.
_TINY_UNITS, _TINY_WORTH = ("CZK", "HUF", "INR", "JPY", "KRW"), 0.06


def _items(what: str, value: Any, wanted: str) -> list[tuple[Any, Any]]:
    """Return the items of a mapping, or of a pandas Series or DataFrame."""
    if not hasattr(value, "items"):
        raise InputError(f"{what} is {value!r}. Give {wanted}.")
    return list(value.items())


def _cell(what: str, value: Any) -> str:
    """Write a value as a file would hold it."""
    if isinstance(value, datetime.date):
        return period(what, value)
    if not isinstance(value, str | numbers.Real | np.bool_):
        raise InputError(f"{what} is {value!r}. Give text or a number.")
    return value if isinstance(value, str) else str(value).removesuffix(".0")


def checked_filter(what: str, value: Any) -> dict[str, list[str]] | None:
    by_column = {}
    for column, cells in _items(what, value, 'values by column, as {"Status": ["Closed", "Open"]}'):
        several = isinstance(cells, Iterable) and not isinstance(cells, str | bytes | dict)
        texts = [_cell(f"{what} of {column!r}", cell) for cell in (cells if several else [cells])]
        if not texts:
            raise InputError(f"{what} of {column!r} is an empty list. Give a value, or leave the column out.")
        by_column[str(column)] = sorted(set(texts))
    return by_column or None


def checked_rename(what: str, value: Any) -> dict[str, str] | None:
    new_names: dict[str, str] = {}
    targets: dict[str, str] = {}
    for old, new in _items(what, value, 'new names by old ones, as {"Card fraud": "Fraud"}'):
        name = tidy(_cell(f"{what} of {old!r}", new))
        if not name:
            raise InputError(f"{what} of {old!r} is empty. Give the new name.")
        if targets.setdefault(folded(str(old)), name) != name:
            raise InputError(f"{what} gives {old!r} two new names. Keep one.")
        new_names[str(old)] = name
    return new_names or None


def _schedule(what: str, items: Iterable[tuple[Any, Any]], dating: Dating) -> Schedule:
    schedule: Schedule = {}
    pairs = list(items)
    texts = [str(when) for when, _ in pairs]
    if dating.rules.knows_periods and (spans := iso_periods(texts, "", dating, lambda _: what)):
        pairs = [(when, figure) for own, (_, figure) in zip(spans, pairs, strict=True) for when in own]
    for when, figure in pairs:
        key = period(f"A date of {what}", when)[:10]
        if key in schedule:
            raise InputError(f"{what} has two values for {key}. Keep one.")
        schedule[key] = _checks.positive(f"{what} for {key}", figure)
    if not schedule:
        raise InputError(f"{what} is empty. Give a value for each year, month or day.")
    short, long = min(schedule, key=len), max(schedule, key=len)
    if len(short) != len(long):
        raise InputError(
            f"{what} has values for {short} and for {long}. Give all by year, by month or by day."
        )
    return dict(sorted(schedule.items()))


def checked_rates(value: Any, currency: str | None, dating: Dating) -> ExchangeRates:
    if currency is None:
        raise InputError(
            "Rates need the currency to convert to. Name it, as --currency EUR (currency= in Python)."
        )
    reporting = code_of(currency)
    if not reporting.isalpha() or len(reporting) != 3:
        raise InputError(f"currency is {currency!r}, which could be several. Give an ISO code, such as USD.")
    if is_table(value):
        value = rates_in(value, reporting, dating)
    by_code: ExchangeRates = {}
    for name, given in _items("rates", value, 'a file, or rates by currency, as {"GBP": 1.17}'):
        code = code_of(str(name))
        what = f"The rate of {code}"
        if code in by_code:
            raise InputError(f"{what} is given twice. Keep one.")
        rate = (
            _schedule(what, given.items(), dating)
            if hasattr(given, "items")
            else _checks.positive(what, given)
        )
        _check_direction(
            code, list(rate.values()) if isinstance(rate, dict) else [rate], reporting, dating.rules
        )
        by_code[code] = rate
    return dict(sorted(by_code.items()))


def _check_direction(code: str, rates: list[float], reporting: str, rules: Rules) -> None:
    most = _TINY_WORTH if rules.checks_side_figures and code in _TINY_UNITS else 2
    inverted = code in _SMALL_UNITS and reporting in _LARGE_UNITS and min(rates) > most
    if rules.checks_side_figures and code in _LARGE_UNITS and reporting in _SMALL_UNITS:
        inverted = max(rates) < 0.5
    if inverted or (code == reporting and set(rates) != {1}):
        raise InputError(
            f"The rate of {code} says that 1 {code} is worth {next(rate for rate in rates if rate != 1):g} "
            f"{reporting}, so the rates seem to go another way, or to be for 100 units. Give the worth in {reporting} "
            "of one unit of each other currency."
        )


def checked_inflation(value: Any, dating: Dating) -> float | Schedule:
    if isinstance(value, str) and (typed := _YEARLY_RATE.fullmatch(value.strip())):
        rate = float(Decimal(typed[1].replace(",", ".")).scaleb(-2 if typed[2] else 0))
    elif isinstance(value, str | os.PathLike) or is_frame(value):
        where = f" in {value}" if isinstance(value, str | os.PathLike) else ""
        return _index(f"The price index{where}", index_in(value, dating), dating)
    elif hasattr(value, "items"):
        return _index("The price index", value, dating)
    else:
        rate = _checks.real("inflation", value)
    if abs(rate) >= _MOST_INFLATION:
        raise InputError(
            f"inflation is {value}, which is {100 * rate:g}% a year. Write 2.5% as 0.025 or as 2.5%. "
            f"For {_MOST_INFLATION:.0%} or more, give a price index."
        )
    return rate


def _index(what: str, value: Any, dating: Dating) -> Schedule:
    index = _schedule(what, value.items(), dating)
    remedy = (
        "Give price levels on one base, such as 100 and 102.5, and not rates of inflation; or a table in which each "
        "year's rate has its sign, as 2.5%."
    )
    if max(index.values()) < _MOST_INFLATION:
        raise InputError(f"{what} is at most {max(index.values()):g}. {remedy}")
    for (early, before), (late, after) in itertools.pairwise(index.items()):
        if after < _DEEPEST_FALL * before:
            raise InputError(f"{what} falls from {before:g} in {early} to {after:g} in {late}. {remedy}")
    return index


def checked_options(
    rules: Rules = CURRENT_RULES, /, rates: Any = None, inflation: Any = None, **given: Any
) -> Options:
    _checks.table("The options", given, tuple(_CHECKS))
    values: dict[str, Any] = {
        name: None if value is None else _CHECKS[name](name, value)
        for name, value in (dict.fromkeys(_CHECKS) | {"step": "day"} | given).items()
    }
    currency = values["currency"]
    dating = Dating(values["date_order"], "month", rules=rules, year_starts=values["year_starts"])
    if currency is not None and not meanings(currency):
        raise InputError(f"currency is {currency!r}. Give an ISO code, such as EUR.")
    if values["holidays"] is not None:
        values["holidays"] = _holidays(values["holidays"], dating)
    options = Options(
        **values,
        rates=None if rates is None else checked_rates(rates, currency, dating),
        inflation=None if inflation is None else checked_inflation(inflation, dating),
        rules=rules,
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


@_limits.reading_side_file
def _holidays(value: Any, dating: Dating) -> list[str]:
    """Return the days themselves, even if given in a file: a rerun must not depend on a second file."""
    what = "holidays"
    if isinstance(value, str | os.PathLike):
        what, days = f"A holiday in {value}", _iso_lines(Path(os.path.expanduser(value)))  # noqa: PTH111 (Path's can raise)
        value = holidays_in(value, dating) if days is None else days
    elif is_frame(value):
        value = holidays_in(value, dating)
    if not isinstance(value, Iterable):
        raise InputError(f"{what} is {value!r}. Give a list of dates, or a file with one a line.")
    days = sorted({period(what, day)[:10] for day in value})
    if partial := [day for day in days if len(day) < 10]:
        raise InputError(f"{what} is {partial[0]!r}. Give a day, written as 2021-12-25.")
    return days


def _iso_lines(path: Path) -> list[str] | None:
    """Return the first word of each line if all are ISO dates, whatever follows them; otherwise the file is a table."""
    data = read_file(path, path.name, "Give a file with a holiday a line")
    if is_workbook(data) or data.startswith((b"PAR1", b"PK", b"\x1f\x8b")):
        return None
    lines = to_utf8(data, str(path), None)[0].decode().splitlines()
    cells = [re.split(r"[,;\s]", line.strip())[0].strip('"') for line in lines]
    days = [cell for cell in cells if cell[:1] not in ("", "#")]
    days = days[1:] if days and days[0].isalpha() else days  # without a header
    return days if all(re.match(r"\d{4}-\d\d", day) for day in days) else None


def _threshold(what: str, value: Any) -> float | dict[str, float]:
    if isinstance(value, Mapping):
        return {str(name): _amount(f"{what} of {name!r}", one) for name, one in value.items()}
    return _amount(what, value)


def _amount(what: str, value: Any) -> float:
    _checks.refuse_dotted(what, value)
    return (_checks.amount if isinstance(value, str) else _checks.real)(what, value)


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
    **dict.fromkeys(("process", "amount", "units"), _names),
    **dict.fromkeys(("start", "end", "prices_of"), period),
    **dict.fromkeys(("drop_duplicates", "skip_bad_rows"), _flag),
    "recorded": lambda what, value: value if value is False else _name(what, value),
    **dict.fromkeys(("where", "exclude"), checked_filter),
    "rename": checked_rename,
    "holidays": lambda what, value: value,  # it needs the order of dates
    "threshold": _threshold,
    "encoding": _encoding,
    "year_starts": lambda what, value: _checks.whole(what, value, 1, 12),
    "date_order": lambda what, value: _checks.one_of(what, value, ORDERS),
    "decimal": lambda what, value: _checks.one_of(
        what, {".": "point", ",": "comma"}.get(str(value), value), ("point", "comma")
    ),
}
