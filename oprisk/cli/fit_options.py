"""The flags that say how to fit, for every command that does."""

from collections.abc import Callable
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
    if "windows" in given:
        given["windows"] = _windows(given["windows"])
    return given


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
