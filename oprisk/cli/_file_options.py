"""The flags that say how to read a loss file, for every command that takes one."""

from collections.abc import Callable
from typing import Any

import click

from oprisk._vocabulary import STEPS_PER_YEAR
from oprisk.cli._console import amount, by_process, gather
from oprisk.errors import InputError

_ORDERS = {
    "day_first": "03/04/21 is 3 April 2021.",
    "month_first": "03/04/21 is March 4, 2021.",
    "year_first": "03/04/21 is 2003, April 21.",
}


def _column(flag: str, text: str, multiple: bool = False) -> Callable[..., Any]:
    return click.option(flag, metavar="COLUMN", multiple=multiple, help=text)


def _pair(flag: str, metavar: str, text: str) -> Callable[..., Any]:
    return click.option(flag, metavar=metavar, multiple=True, help=text)


# By the keyword under which click passes each.
_FLAGS = {
    "date": _column(
        "--date",
        "Column of dates; repeat it for year, month and day.  [default: found by name]",
        multiple=True,
    ),
    "process": _column("--process", "Column of processes; repeat it to combine several.", multiple=True),
    "no_process": click.option("--no-process", is_flag=True, help="Take all rows as one process."),
    "amount": _column(
        "--amount", "Column of amounts; repeat it for a table with a process a column.", multiple=True
    ),
    "recovery": _column(
        "--recovery", "Column of recoveries, to subtract from the amounts; repeat it for more.", multiple=True
    ),
    "no_recovery": click.option("--no-recovery", is_flag=True, help="The amounts are net already."),
    "recorded": _column(
        "--recorded", "Column of recording dates, to allow for late events.  [default: found by name]"
    ),
    "no_recorded": click.option("--no-recorded", is_flag=True, help="Leave the recording dates unused."),
    "sheet": click.option(
        "--sheet",
        metavar="NAME",
        multiple=True,
        help='Sheet of a workbook; repeat it, or give "*", for several.  [default: the one with the columns]',
    ),
    "step": click.option(
        "--step", type=click.Choice(list(STEPS_PER_YEAR)), help="Length of a time step.  [default: day]"
    ),
    "start": click.option(
        "--start", metavar="DATE", help="First day observed, as 2015-01-01.  [default: first loss]"
    ),
    "end": click.option("--end", metavar="DATE", help="Last day observed.  [default: last loss]"),
    "holidays": click.option("--holidays", metavar="FILE", help="Holidays, future ones too: a date a line."),
    "threshold": click.option(
        "--threshold",
        metavar="[PROCESS=]X",
        multiple=True,
        help="Collection threshold, as 10000 or 10k: smaller losses are left out.",
    ),
    **{
        name: click.option("--" + name.replace("_", "-"), is_flag=True, help=text)
        for name, text in _ORDERS.items()
    },
    "date_format": click.option(
        "--date-format", metavar="FORM", help='For unusual dates: as "%y%j", or unix or sas.'
    ),
    "decimal": click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="Decimal mark of the amounts."
    ),
    "currency": click.option(
        "--currency",
        metavar="CODE",
        help="Currency to convert to; without rates, all amounts are in it already.",
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="Encoding of a text file, as cp1250."),
    "drop_duplicates": click.option(
        "--drop-duplicates", is_flag=True, help="Keep one of several identical rows."
    ),
    "skip_bad_rows": click.option("--skip-bad-rows", is_flag=True, help="Count unreadable rows and go on."),
    "event": _column("--event", "Column of event ids: rows with one id are one loss.", multiple=True),
    "where": _pair("--where", "COLUMN=VALUE", "Keep only such rows; repeat it for more values or columns."),
    "exclude": _pair("--exclude", "COLUMN=VALUE", "Leave out such rows; repeat it for more."),
    "rename": _pair("--rename", "OLD=NEW", "Rename a process; those that get one name are merged."),
    "rate": _pair("--rate", "CODE=X", "Worth of one unit of a currency in --currency, as GBP=1.17."),
    "rates": click.option("--rates", metavar="FILE", help="Table of such rates, which may be dated."),
    "inflation": click.option(
        "--inflation",
        metavar="RATE|FILE",
        help="Restate amounts by a yearly rate, as 2.5%, or a price index.",
    ),
    "prices_of": click.option(
        "--prices-of", metavar="DATE", help="Day to whose prices they are restated.  [default: last observed]"
    ),
    "year_starts": click.option(
        "--year-starts", type=int, metavar="MONTH", help="First month of a fiscal year such as 2020/21, as 4."
    ),
}


def file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and pass those given as one keyword, `reading`, for `read_losses(file, **reading)`."""
    return gather(command, _FLAGS, "reading", _keywords)


def _keywords(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in flags.items() if value not in (None, False, ())}
    orders = [name.replace("_", "-") for name in _ORDERS if given.pop(name, False)]
    if len(orders) > 1:
        raise InputError(f"--{orders[0]} and --{orders[1]} contradict each other. Pass one.")
    if orders:
        given["date_order"] = orders[0]
    if given.pop("no_process", False) and given.setdefault("process", ()):
        raise InputError("--process and --no-process contradict each other. Pass one.")
    for flag in ("recorded", "recovery"):
        if given.pop(f"no_{flag}", False) and given.setdefault(flag, False):
            raise InputError(f"--{flag} and --no-{flag} contradict each other. Pass one.")
    for flag in ("date", "recovery", "sheet", "event"):
        if len(given.get(flag) or ()) == 1:
            [given[flag]] = given[flag]
    if "threshold" in given:
        given["threshold"] = by_process("threshold", given["threshold"], amount, "10000")
    return _with_preparation(given)


def _with_preparation(given: dict[str, Any]) -> dict[str, Any]:
    for flag in ("where", "exclude"):
        if flag in given:
            given[flag] = _pairs(flag, given[flag], '"Status=Closed"')
    if "rename" in given:
        given["rename"] = _one_each("rename", given["rename"], '"Card fraud=Fraud"')
    if "rate" in given:
        if "rates" in given:
            raise InputError("--rate and --rates cannot go together. Put all rates in the file.")
        texts = _one_each("rate", given.pop("rate"), "GBP=1.17")
        given["rates"] = {code: _rate(code, text) for code, text in texts.items()}
    return given


def _pairs(flag: str, texts: tuple[str, ...], example: str) -> dict[str, list[str]]:
    """The values by name, of a flag that is given as NAME=VALUE."""
    found: dict[str, list[str]] = {}
    for text in texts:
        name, sign, value = text.partition("=")
        if not sign or not name.strip():
            raise InputError(f"--{flag} is {text}. Write it as --{flag} {example}.")
        found.setdefault(name.strip(), []).append(value.strip())
    return found


def _one_each(flag: str, texts: tuple[str, ...], example: str) -> dict[str, str]:
    found = _pairs(flag, texts, example)
    for name, values in found.items():
        if len(values) > 1:
            raise InputError(f"--{flag} names {name} more than once. Keep one.")
    return {name: value for name, [value] in found.items()}


def _rate(code: str, text: str) -> float:
    """Not as an amount, which would take 1,170 for over a thousand."""
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"--rate is {code}={text}. Give a number with a decimal point, as GBP=1.17."
        ) from None
