"""Columns of Python objects, as a sheet or a DataFrame holds them."""

import datetime
import decimal
import numbers
import sys
from typing import Any

import numpy as np

from oprisk._checks import Ints
from oprisk.reading._table.table import Cells, numbered, packed

# Of these, equal cells have equal text. True is equal to 1, and a list has no hash.
_PLAIN = {str, float, int, datetime.date, datetime.datetime, type(None)}


def as_text(cell: Any) -> str:
    """A cell as a CSV file would hold it."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if cell is None or (type(cell) is float and cell != cell):
        return ""
    if type(cell) not in _PLAIN and "pandas" in sys.modules and sys.modules["pandas"].isna(cell) is True:
        return ""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat()[:19]
    return str(cell).removesuffix(".0")


def labels_of(cells: list[Any]) -> tuple[Ints, list[str]]:
    kinds = set(map(type, cells))
    if not kinds <= _PLAIN - {datetime.datetime}:  # moments in two zones may be equal, and read differently
        return numbered(map(as_text, cells))
    position = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
    codes, texts = numbered(map(as_text, position))
    return codes.take(np.fromiter(map(position.__getitem__, cells), np.int64, len(cells))), texts


def amounts_of(cells: list[Any]) -> Cells:
    numeric = {
        kind: kind is not bool and issubclass(kind, numbers.Real | decimal.Decimal)
        for kind in set(map(type, cells))
    }
    is_number = np.fromiter(map(numeric.__getitem__, map(type, cells)), bool, len(cells))
    column, held = np.fromiter(cells, object, len(cells)), np.full(len(cells), np.nan)
    try:
        held[is_number] = column[is_number]
    except (OverflowError, ValueError):  # an integer beyond any double, or a signalling NaN
        is_number[:] = False
    written = packed([as_text(cell) for cell in column[~is_number]])
    texts = np.zeros(len(cells), written.dtype)
    texts[~is_number] = written
    return Cells(texts, held)
