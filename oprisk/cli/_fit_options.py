"""The flags that say how to fit, for every command that does."""

from collections.abc import Callable, Iterator
from typing import Any

import click

from oprisk._vocabulary import MAX_WINDOW
from oprisk.cli._console import amount, by_process, gather
from oprisk.errors import InputError

_BY_PROCESS = (
    ("severity", str, "lognormal"),
    ("form", str, "noise"),
    ("noise", str, "pareto"),
    ("cap", amount, "2e9"),
    ("external_threshold", amount, "20000"),
    ("external_weight", float, "0.5"),
    ("external_scale", float, "0.5"),
)
_EXTERNAL_READ = (
    "date",
    "process",
    "amount",
    "recovery",
    "sheet",
    "start",
    "end",
    "date-order",
    "date-format",
    "decimal",
    "currency",
    "encoding",
    "event",
    "rates",
    "inflation",
    "prices-of",
    "year-starts",
)
_EXTERNAL_SWITCHES = ("drop-duplicates", "skip-bad-rows")

_SWITCHES = ("auto", "on", "off")


def series_option(flag: str, text: str, metavar: str = "FILE [PROCESS=]COLUMN") -> Callable[..., Any]:
    return click.option(flag, type=(str, str), metavar=metavar, multiple=True, help=text)


# By the keyword under which click passes each.
_FLAGS = {
    "severity": click.option(
        "--severity",
        metavar="[PROCESS=]LAW",
        multiple=True,
        help="The law of an event's amount: exponential, weibull, gamma, lognormal, pareto or spliced.  "
        "[default: the data, with an average of the plausible tails]",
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
    "external": click.option("--external", metavar="FILE", help="Other firms' losses, to inform the tails."),
    "external_threshold": click.option(
        "--external-threshold", metavar="[PROCESS=]X", multiple=True, help="From which those were collected."
    ),
    "external_weight": click.option(
        "--external-weight",
        metavar="[PROCESS=]W",
        multiple=True,
        help="What one counts for, up to 1.  [default: 1]",
    ),
    "external_scale": click.option(
        "--external-scale",
        metavar="[PROCESS=]X",
        multiple=True,
        help="Multiplies their amounts.  [default: 1]",
    ),
    "external_read": click.option(
        "--external-read",
        metavar="FLAG=VALUE",
        multiple=True,
        help="How to read that file, as amount=Gross or decimal=comma; repeat it.",
    ),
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
    """Add the flags, and pass those given as one keyword, `fitting`: the tables of a study that say the same."""
    return gather(command, _FLAGS, "fitting", _tables)


def _tables(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    for name, convert, example in _BY_PROCESS:
        if name in given:
            given[name] = by_process(name.replace("_", "-"), given[name], convert, example)
    for name in given.keys() & {"calendar", "drift", "dependence"}:
        if given[name] not in _SWITCHES:
            given[name] = [word.strip() for word in given[name].split(",")]
    if "windows" in given:
        given["windows"] = _windows(given["windows"])
    drivers = [*_drivers(given.pop("driver", ()), False), *_drivers(given.pop("exposure", ()), True)]
    external = _external(given.pop("external_read", ()))
    for name in [name for name in given if name.startswith("external")]:  # --external itself is the file
        external[name.partition("_")[2] or "file"] = given.pop(name)
    return {
        name: table
        for name, table in {"fit": given, "driver": drivers, "external": external}.items()
        if table
    }


def _external(flags: tuple[str, ...]) -> dict[str, Any]:
    """`process=` with no value makes that file one process."""
    from oprisk._checks import one_of
    from oprisk.reading import as_list

    options: dict[str, Any] = {}
    for text in flags:
        flag, _, value = text.partition("=")
        key = one_of("The flag of --external-read", flag, (*_EXTERNAL_READ, *_EXTERNAL_SWITCHES)).replace(
            "-", "_"
        )
        if flag in ("process", "amount") or (flag in ("date", "recovery", "sheet") and key in options):
            earlier = as_list(options.get(key))
            options[key] = [*earlier, value] if value else earlier
        else:
            number = flag == "year-starts" and value.isdecimal()
            options[key] = True if flag in _EXTERNAL_SWITCHES else int(value) if number else value
    return options


def _drivers(given: tuple[tuple[str, str], ...], exposure: bool) -> Iterator[dict[str, Any]]:
    """A column that is named for several processes is one driver."""
    processes: dict[tuple[str, str], list[str]] = {}
    for file, text in given:
        process, _, column = text.rpartition("=")
        processes.setdefault((file, column), []).append(process)
    for (file, column), names in processes.items():
        yield {
            "file": file,
            "column": column,
            "processes": names if all(names) else None,
            "exposure": exposure,
        }


def _windows(text: str) -> list[int]:
    windows: list[int] = []
    for part in text.split(","):
        first, dash, last = (piece.strip() for piece in part.partition("-"))
        if not dash:
            last = first
        ends = [int(end) if end.isdecimal() and len(end) < 9 else 0 for end in (first, last)]
        if not 1 <= ends[0] <= ends[1] <= MAX_WINDOW:
            raise InputError(
                f"--windows is {text}. Give numbers of steps from 1 to {MAX_WINDOW:,}, or ranges of them, "
                "as --windows 1-5,10,30."
            )
        windows += range(ends[0], ends[1] + 1)
    return windows
