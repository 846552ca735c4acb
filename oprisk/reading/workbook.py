"""xlsx, xls and ods workbooks, through calamine."""

import io
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

import pandas as pd
import python_calamine as calamine

from oprisk.errors import InputError
from oprisk.reading import error_cells, limits
from oprisk.reading.columns import HEAD_ROWS, Columns, choose, header_row
from oprisk.reading.frames import FrameTable, as_text
from oprisk.reading.furniture import check_title_rows, like_an_entry
from oprisk.reading.labels import folded, tidy
from oprisk.reading.options import Options
from oprisk.reading.table import Table, listed


def read_workbook(data: bytes, name: str, options: Options) -> tuple[Table, Columns]:
    try:
        return _read(data, name, options)
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). Remove any password and save it again; "
            "if it is a zip archive, unpack it."
        ) from None


def _read(data: bytes, name: str, options: Options) -> tuple[Table, Columns]:
    archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
    kind = "xls"
    if archive:
        limits.check_size(name, sum(member.file_size for member in archive.infolist()))
        members = archive.namelist()
        kind = "xlsx" if "xl/workbook.xml" in members else "ods" if "content.xml" in members else "xlsb"
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheet, top, others = _find_sheet(book, name, options)
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    place = f'{name}, sheet "{sheet.name}"'
    if not rows:
        raise InputError(f"{place} is empty. Name another with --sheet.")
    for row, column, text in error_cells.find(
        kind, archive or data, sheet.name, _titles(book).index(sheet.name)
    ):
        if row < len(rows) and column < len(rows[row]) and rows[row][column] == "":
            rows[row][column] = text
    head = _texts(rows[: top + HEAD_ROWS])
    header = [tidy(cell) for cell in head[top]]
    columns = choose(place, header, head[top + 1 :], options)
    # A date or label merged over several rows holds for each. An amount does not: it is one loss.
    spread = [columns.date, *columns.process, *columns.event, *columns.where, *columns.exclude]
    spread += columns.currency * (options.rates is not None)
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        if top < first < len(rows) and column in spread and column not in columns.money:
            for cells in rows[first : last + 1]:
                cells[column] = rows[first][column]
    frame = pd.DataFrame(rows[top + 1 :], index=range(top + 2, len(rows) + 1), dtype=object)
    table = FrameTable(place, header, frame, {"kind": kind, "sheet": sheet.name, "header_row": top + 1})
    check_title_rows(table, head[:top])
    if others:
        table.warn(
            "other_sheets",
            f'Only the sheet "{sheet.name}" was read, but dates and amounts also stand on {listed(others)}. '
            "If they are further losses, put all on one sheet; if not, confirm the choice with --sheet.",
        )
    return table, columns


def _titles(book: calamine.CalamineWorkbook) -> list[str]:
    return [one.name for one in book.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet]


def _texts(rows: list[list[Any]]) -> list[list[str]]:
    return [[as_text(cell) for cell in row] for row in rows]


def _find_sheet(
    book: calamine.CalamineWorkbook, name: str, options: Options
) -> tuple[calamine.CalamineSheet, int, list[str]]:
    """The sheet whose header fits best, the position of that header, and other sheets that may hold losses."""
    titles = _titles(book)
    wanted = [title for title in titles if options.sheet is None or folded(title) == folded(options.sheet)]
    if not wanted:
        raise InputError(f'{name} has no sheet "{options.sheet}". The sheets are {listed(titles, 60)}.')
    found, dated = [], []
    for title in wanted:
        sheet = book.get_sheet_by_name(title)
        head = _texts(sheet.to_python(skip_empty_area=False, nrows=HEAD_ROWS))
        found.append((*header_row(head, options), sheet))
        if sum(map(like_an_entry, head)) > 1:
            dated.append(title)
    (best, _), top, sheet = max(found, key=lambda one: one[0])
    rivals = [other.name for (fit, filled), _, other in found if fit == best and filled]
    if len(rivals) > 1 and best:
        raise InputError(
            f"{name}: the sheets {listed(rivals)} all have the columns. Name one with --sheet "
            "(sheet= in Python), or put all losses on one sheet."
        )
    return sheet, top, [title for title in dated if title != sheet.name]
