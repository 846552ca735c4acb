"""What a section of the page is made of. All text here is plain; the template escapes it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from oprisk._table import Table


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


class Statement(NamedTuple):
    """`note` is its author's own."""

    subject: str
    text: str
    note: str = ""


class Statements(NamedTuple):
    entries: Sequence[Statement]
    title: str = ""


class Checks(NamedTuple):
    entries: Sequence[tuple[bool, str]]
    note: str


class WarningEntry(NamedTuple):
    key: str
    title: str
    message: str
    code: str
    origin: str


class WarningList(NamedTuple):
    entries: Sequence[WarningEntry]


Block = str | Table | Plot | Panels | Facts | Statements | Checks | WarningList


class Section(NamedTuple):
    """`lead` opens the section. `finding` goes on the first page, so it has no flag, code, symbol or jargon."""

    key: str
    title: str
    lead: str
    blocks: Sequence[Block] = ()
    finding: str = ""
