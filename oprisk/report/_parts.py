"""What a section of the page is made of, and the phrases that the sections share. All text here is plain."""

import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oprisk import _text
from oprisk._text import duration
from oprisk.history import LossHistory
from oprisk.model import STEPS_PER_YEAR
from oprisk.plots._words import rounded, short
from oprisk.record.contents import Contents
from oprisk.risk.figures import Interval

Cell = str | int | float
_LONG = 1e11  # seven such amounts in full do not fit across a sheet of paper


@dataclass(frozen=True)
class Table:
    """The first `left` columns hold words. A screen folds a long table, and paper shows it whole."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    total: Sequence[Cell] = ()
    left: int = 1
    note: str = ""


class Plot(NamedTuple):
    title: str
    draw: Callable[[Any], object]
    caption: str = ""


class Panels(NamedTuple):
    title: str
    plots: Sequence[Plot]
    caption: str


class Facts(NamedTuple):
    entries: Sequence[tuple[str, str]]
    prose: bool = False


class Checks(NamedTuple):
    entries: Sequence[tuple[bool, str]]
    note: str


Block = str | Table | Plot | Panels | Facts | Checks


class Section(NamedTuple):
    """`lead` says what the section shows for this run."""

    key: str
    title: str
    lead: str
    blocks: Sequence[Block] = ()


def cell(value: Cell) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return f"{value:,}"
    return short(value, 4) if _LONG <= abs(value) < 1e15 else _text.amount(value)


def quoted(name: str) -> str:
    """A name written from right to left ends with a mark of direction, or it would draw the figures beside it in."""
    backward = any(unicodedata.bidirectional(c) in ("R", "AL") for c in name)
    return f"“{name}\u200e”" if backward else f"“{name}”"


def between(interval: Interval, write: Callable[[float], str] = cell) -> str:
    low, high = interval
    if math.isfinite(high):
        return f"{write(low)} to {write(high)}"
    return f"{write(low)} or more" if math.isfinite(low) else "unbounded"


def about(interval: Interval) -> str:
    """Rounded, to as many digits as tell its ends apart."""
    digits = next((n for n in range(3, 8) if rounded(interval[0], n) != rounded(interval[1], n)), 3)
    return between(interval, lambda end: rounded(end, digits))


def share(part: float, whole: float) -> str:
    return f"{part / whole + 0.0:.1%}" if whole else "\u2013"


def chance(p: float) -> str:
    if p >= 0.01:
        return f"{p:.1%}"
    return f"{100 * p:.2g}%" if p == 0 or p >= 1e-6 else "under 0.0001%"


def is_year(run: Contents, steps: int) -> bool:
    return steps in (run.model._year, STEPS_PER_YEAR.get(run.model.step or ""))


def horizon(run: Contents, steps: int | None = None) -> str:
    steps = steps or run.capital.steps
    return "one year" if is_year(run, steps) else duration(steps, run.model.step)


def period(run: Contents) -> str:
    """What one trajectory is, as a noun."""
    return "year" if is_year(run, run.capital.steps) else "period"


def step(run: Contents) -> str:
    return (run.model.step or "step").replace("-", " ")


class Record(NamedTuple):
    """The worst total of `steps` consecutive steps, which end with `last`."""

    total: float
    steps: int
    last: int

    @classmethod
    def of(cls, history: LossHistory, steps: int) -> "Record":
        span = min(steps, history.steps)
        z = np.concatenate([[0.0], np.cumsum(history.losses.sum(axis=1))])
        first = int(np.argmax(z[span:] - z[:-span]))
        return cls(history.worst_total(span), span, first + span - 1)
