"""The flags that say how to fit, for every command that does."""

from collections.abc import Callable, Iterator
from typing import Any

import click

from oprisk.cli.console import by_process, gather
from oprisk.errors import InputError

_MAX_WINDOW = 65_535
_BY_PROCESS = (
    ("severity", str, "lognormal"),
    ("form", str, "noise"),
    ("noise", str, "pareto"),
    ("cap", float, "2e9"),
)

_SWITCHES = {"auto": None, "on": True, "off": False}


def series_option(flag: str, text: str, metavar: str = "FILE [PROCESS=]COLUMN") -> Callable[..., Any]:
    return click.option(flag, type=(str, str), metavar=metavar, multiple=True, help=text)


# By the keyword under which click passes each.
_FLAGS = {
    "severity": click.option(
        "--severity",
        metavar="[PROCESS=]LAW",
        multiple=True,
        help="The law of an event's amount: exponential, weibull, gamma, lognormal, pareto or spliced.  "
        "[default: the best for each process]",
    ),
    "form": click.option(
        "--form",
        metavar="[PROCESS=]FORM",
        multiple=True,
        help="events, where eq. 1 sets how often events occur; or noise, where it gives a step's loss.  "
        "[default: events]",
    ),
    "calendar": click.option(
        "--calendar",
        metavar="CHOICE",
        help="on, off, or those to keep of hour, weekday, month_end, holiday, season, as weekday,season.  "
        "[default: auto, as far as the data support it]",
    ),
    "drift": click.option("--drift", metavar="CHOICE", help="on, off, rate or amounts.  [default: auto]"),
    "dependence": click.option(
        "--dependence", metavar="CHOICE", help="Of processes within a step: on or off.  [default: auto]"
    ),
    "driver": series_option("--driver", "A dated series, whose effect on the rates is estimated; repeat it."),
    "exposure": series_option("--exposure", "A dated series that the rates are in proportion to; repeat it."),
    "noise": click.option(
        "--noise",
        metavar="[PROCESS=]LAW",
        multiple=True,
        help="The law of the noise. It selects the noise form.",
    ),
    "cap": click.option(
        "--cap", metavar="[PROCESS=]X", multiple=True, help="The most that a process can lose in one step."
    ),
    "expert": click.option("--expert", metavar="FILE", help="TOML file that fixes, bounds or forbids."),
    "method": click.option(
        "--method", type=click.Choice(["likelihood", "paper"]), help="Estimator.  [default: likelihood]"
    ),
    "windows": click.option(
        "--windows", metavar="LIST", help="Windows to try for a coupling, as 1-5,10,30.  [default: 1-10]"
    ),
    "significance": click.option(
        "--significance", type=float, metavar="P", help="Chance of any false coupling.  [default: 0.05]"
    ),
    "t_star": click.option(
        "--t-star",
        type=int,
        metavar="STEPS",
        help="No search: couple every pair with this window, or none with 0.",
    ),
}


def fit_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and pass those given as one keyword, `fitting`, for `fit(history, **fitting)`."""
    return gather(command, _FLAGS, "fitting", _keywords)


def _keywords(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    for name, convert, example in _BY_PROCESS:
        if name in given:
            given[name] = by_process(name, given[name], convert, example)
    for name in given.keys() & {"calendar", "drift", "dependence"}:
        given[name] = _SWITCHES.get(given[name], [word.strip() for word in given[name].split(",")])
    if drivers := [*_drivers(given.pop("driver", ()), False), *_drivers(given.pop("exposure", ()), True)]:
        given["drivers"] = drivers
    if "windows" in given:
        given["windows"] = _windows(given["windows"])
    return given


def series(file: str, column: str) -> dict[Any, float]:
    """Read with the flags that say how the loss file writes its dates and numbers."""
    from oprisk.reading.series import read_series

    flags = click.get_current_context().params
    orders = [
        order for order in ("day-first", "month-first", "year-first") if flags.get(order.replace("-", "_"))
    ]
    return read_series(file, column, orders[0] if orders else None, flags.get("decimal"))


def _drivers(given: tuple[tuple[str, str], ...], exposure: bool) -> Iterator[dict[str, Any]]:
    """The arguments of each `Driver`. A column that is named for several processes is one driver."""
    processes: dict[tuple[str, str], list[str]] = {}
    for file, text in given:
        process, _, column = text.rpartition("=")
        processes.setdefault((file, column), []).append(process)
    for (file, column), names in processes.items():
        own = {"processes": names if all(names) else None, "exposure": exposure}
        yield {"name": column, "values": series(file, column), **own}


def _windows(text: str) -> list[int]:
    windows: list[int] = []
    for part in text.split(","):
        first, dash, last = (piece.strip() for piece in part.partition("-"))
        ends = [
            int(end) if end.isdecimal() and len(end) < 9 else 0 for end in (first, last if dash else first)
        ]
        if not 1 <= ends[0] <= ends[1] <= _MAX_WINDOW:
            raise InputError(
                f"--windows is {text}. Give numbers of steps from 1 to {_MAX_WINDOW:,}, or ranges of them, "
                "as --windows 1-5,10,30."
            )
        windows += range(ends[0], ends[1] + 1)
    return windows
