"""The tables of a web page, each as a sheet."""

import functools
import math
import re
from collections.abc import Mapping
from html.parser import HTMLParser

from oprisk.errors import InputError
from oprisk.reading import _sizes
from oprisk.reading._dates.column import DATE_LIKE
from oprisk.reading._money.currencies import named_in
from oprisk.reading._workbooks.sheet import Book, CellAddress, Draft, Tab

_MOST_SPANNED = {"colspan": 1000, "rowspan": 65_534}  # by the HTML standard
_BREAKS = ("br", "p", "div")


class _HtmlTable:
    """End tags are optional, so a cell lasts until the next begins."""

    def __init__(self) -> None:
        self.draft = Draft()
        self._row, self._column = -1, 0
        self._covered: dict[int, int] = {}  # by column, the row after the last that a cell above reaches
        self._cell: tuple[CellAddress, str | None] | None = None
        self.texts: list[str] = []

    def start_row(self) -> None:
        self.end_cell()
        self._row, self._column = self._row + 1, 0

    def start_cell(self, attributes: Mapping[str, str | None]) -> None:
        self.end_cell()
        self._row = max(self._row, 0)
        while self._covered.get(self._column, 0) > self._row:
            self._column += 1
        width, height = (_span(attributes.get(key), most) for key, most in _MOST_SPANNED.items())
        # Excel and LibreOffice give the number itself beside the rounded one that is shown.
        self._cell = (self._row, self._column), attributes.get("x:num") or attributes.get("sdval")
        if height > 1:
            self.draft.merged.append((self._row, self._row + height, self._column))
            self._covered |= dict.fromkeys(range(self._column, self._column + width), self._row + height)
        self._column += width
        _sizes.check_columns("A table of the page", self._column)

    def end_cell(self) -> None:
        if self._cell and (text := " ".join("".join(self.texts).split())):
            place, exact = self._cell
            self.draft.cells[place] = text
            # An error has the number 0, and a date's counts from an origin that the page does not give.
            if (
                exact
                and not re.match("#[A-Z]|Err:", text)
                and not DATE_LIKE.search(text)
                and (number := _number(exact)) is not None
            ):
                self.draft.cells[place] = number
                if sign := _sign(text):
                    self.draft.shown[place] = sign
        self._cell, self.texts = None, []


def _span(text: str | None, most: int) -> int:
    return min(max(int(text), 1), most) if text and text.isascii() and text.isdigit() and len(text) < 9 else 1


def _number(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None


def _sign(text: str) -> str:
    rest = text.strip("0123456789.,' -+()")
    return rest if named_in(rest) else ""


class _Page(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.tables: list[_HtmlTable] = []
        self.unclosed: list[_HtmlTable] = []  # a table may stand in a cell of another, for the layout

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append(_HtmlTable())
            self.unclosed.append(self.tables[-1])
        elif self.unclosed and tag == "tr":
            self.unclosed[-1].start_row()
        elif self.unclosed and tag in ("td", "th"):
            self.unclosed[-1].start_cell(dict(attrs))
        elif tag in _BREAKS:
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if self.unclosed and tag in ("td", "th", "tr", "table"):
            (self.unclosed.pop() if tag == "table" else self.unclosed[-1]).end_cell()

    def handle_data(self, data: str) -> None:
        if self.unclosed and self.cdata_elem not in ("script", "style"):
            self.unclosed[-1].texts.append(data)


def open_web_page(text: str, name: str) -> Book:
    page = _Page()
    try:
        page.feed(text)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (AssertionError, ValueError) as error:  # the parser's own refusals
        raise InputError(f"{name} is a damaged web page ({error}). Export it again.") from None
    if any(table.draft.cells for table in page.unclosed):
        raise InputError(f"{name} ends within a table, so rows may be missing. Export it again.")
    drafts = [table.draft for table in page.tables if table.draft.cells]
    tabs = [Tab(f"table {n}", False, functools.partial(one.sheet, name)) for n, one in enumerate(drafts, 1)]
    return Book("HTML", tabs)
