"""The XML spreadsheet of Excel 2003."""

import functools
import re
from typing import Any
from xml.etree import ElementTree

from oprisk.errors import InputError
from oprisk.reading._workbooks.sheet import DAYS_TO_1904, Book, Draft, Sheet, Tab
from oprisk.reading._workbooks.survey import NOT_COMPUTED, currency_of, tree

_NAMED_FORMATS = {"Euro Currency": "€"}  # "Currency" is that of whoever opens the file
_MOST = 2**24


def open_spreadsheet_ml(text: str, name: str) -> Book:
    try:
        # The text is decoded already, whatever it declares.
        book = tree(re.sub(r"^\s*<\?xml\s[^>]*>", "", text).encode())
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{name} is a damaged XML spreadsheet ({error}). Export it again.") from None
    currencies: dict[str | None, str] = {}
    for style in book.iterfind("{*}Styles/{*}Style"):
        attributes, shown = _attributes(style), style.find("{*}NumberFormat")
        code = None if shown is None else _attributes(shown).get("Format", "")
        inherited = currencies.get(attributes.get("Parent"), "")
        currencies[attributes.get("ID")] = (
            inherited if code is None else _NAMED_FORMATS.get(code) or currency_of(code)
        )
    shift = 0 if book.find("{*}ExcelWorkbook/{*}Date1904") is None else DAYS_TO_1904
    tabs = [
        Tab(
            _attributes(sheet).get("Name", f"Sheet{n}"),
            "Hidden" in sheet.findtext("{*}WorksheetOptions/{*}Visible", ""),
            functools.partial(_sheet, sheet, name, currencies, shift),
        )
        for n, sheet in enumerate(book.iterfind("{*}Worksheet"), 1)
    ]
    return Book("XML spreadsheet", tabs)


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _sheet(sheet: ElementTree.Element, name: str, currencies: dict[str | None, str], shift: int) -> Sheet:
    def number(attributes: dict[str, str], key: str, default: int) -> int:
        text = attributes.get(key, str(default))
        if not re.fullmatch(r"[0-9]{1,8}", text.strip()) or int(text) > _MOST:
            raise InputError(
                f'{name} is a damaged XML spreadsheet (its {key} is "{text[:20]}"). Export it again.'
            )
        return int(text)

    draft, row, column = Draft(), 0, 0
    column_styles: list[tuple[int, str | None]] = []
    for attributes in map(_attributes, sheet.iterfind("{*}Table/{*}Column")):
        first = number(attributes, "Index", column + 1)
        column = first + number(attributes, "Span", 0)
        column_styles += [(first - 1, None), (column, attributes.get("StyleID"))]
    for line in sheet.iterfind("{*}Table/{*}Row"):
        of_row = _attributes(line)
        row, column = number(of_row, "Index", row + 1), 0
        for cell in line.iterfind("{*}Cell"):
            attributes = _attributes(cell)
            column = number(attributes, "Index", column + 1)
            place, style = (row - 1, column - 1), attributes.get("StyleID") or of_row.get("StyleID")
            style = style or next((one for last, one in column_styles if column <= last), None)
            if sign := currencies.get(style or "Default"):
                draft.shown[place] = sign
            if down := number(attributes, "MergeDown", 0):
                draft.merged.append((row - 1, row + down, column - 1))
            data = cell.find("{*}Data")
            kind, text = (
                ("", "") if data is None else (_attributes(data).get("Type", ""), "".join(data.itertext()))
            )
            if kind == "Error" or ("Formula" in attributes and not text and kind != "String"):
                draft.faults[place] = text or NOT_COMPUTED
            elif text:
                draft.cells[place] = _value(kind, text)
            column += number(attributes, "MergeAcross", 0)
        row += number(of_row, "Span", 0)
    return draft.sheet(name, shift)


def _value(kind: str, text: str) -> Any:
    if kind == "Boolean":
        return text.strip() == "1"
    if kind == "DateTime":
        return text.removesuffix(".000")
    try:
        return float(text) if kind == "Number" else text
    except ValueError:
        return text
