"""Numbers and tables as plain text."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Written(NamedTuple):
    """A table as text, with its cells from the header down."""

    text: str
    cells: list[list[str]]
    flush_left: list[bool]


_watched: ContextVar[list[Written] | None] = ContextVar("oprisk_tables", default=None)


@contextmanager
def watching() -> Iterator[list[Written]]:
    """The tables that are written within this block, for a notebook to show as such."""
    tables: list[Written] = []
    token = _watched.set(tables)
    try:
        yield tables
    finally:
        _watched.reset(token)


def amount(value: float) -> str:
    """At least four significant digits, with thousands marks, in any unit of money."""
    size = abs(value)
    if size == 0 or not math.isfinite(size):
        return f"{value + 0.0:g}"
    if not 1e-4 <= size < 1e15:
        return f"{value:.3e}"
    return f"{value:,.{max(0, 3 - math.floor(math.log10(size)))}f}"


def percent(level: float) -> str:
    """0.999 as 99.9%."""
    return f"{100 * level:.10g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def duration(steps: int, step: str | None) -> str:
    return counted(steps, (step or "step").replace("-", " "))


def printable(text: str) -> str:
    """Users' text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def wrapped(text: str) -> str:
    """One printable paragraph, with its further lines indented."""
    return textwrap.fill(printable(text), 100, subsequent_indent="    ", break_on_hyphens=False)


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text
    )


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1, last: int = 0, total: bool = False
) -> str:
    """Aligned columns, the first `left` and the `last` of them flush left. Floats are written by `amount`.

    With `total`, a rule sets the last row apart.
    """

    def text(cell: object) -> str:
        if isinstance(cell, float):
            return amount(cell)
        return f"{cell:,}" if type(cell) is int else printable(str(cell))

    cells = [[text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    flush_left = [not left <= column < len(widths) - last for column in range(len(widths))]

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - _width(cell))
        return cell + gap if flush_left[column] else gap + cell

    lines = ["  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells]
    for place in (1, -1)[: 1 + total]:
        lines.insert(place, "  ".join("-" * width for width in widths))
    if (tables := _watched.get()) is not None:
        tables.append(Written("\n".join(lines), cells, flush_left))
    return "\n".join(lines)
