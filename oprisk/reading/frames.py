"""Tables whose cells have types: DataFrames, Parquet files and the sheets of a workbook."""

import contextlib
import datetime
import decimal
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from oprisk._checks import Ints
from oprisk.errors import InputError, require
from oprisk.model.calendar import Moments
from oprisk.reading import limits
from oprisk.reading.columns import HEAD_ROWS, Columns, choose
from oprisk.reading.labels import tidy
from oprisk.reading.options import Options
from oprisk.reading.table import Cells, Table, Texts, numbered, packed

_SHORT_ID = 40  # bytes; a UUID has 36


class FrameTable(Table):
    def __init__(self, name: str, header: list[str], frame: pd.DataFrame, formats: dict[str, Any]) -> None:
        super().__init__(name, header, len(frame), formats)
        self._frame = frame

    def dates(self, column: int) -> Texts | Moments:
        values = self._frame.iloc[:, column]
        if values.dtype.kind == "M" and getattr(values.dt, "tz", None) is not None:
            values = values.dt.tz_localize(None)
        if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
            return values.to_numpy().astype("datetime64[s]")
        codes, texts = self.labels(column)
        return packed(texts)[codes]

    def amounts(self, column: int) -> Cells:
        values = self._frame.iloc[:, column]
        if values.dtype.kind in "iuf":
            if values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) == 4:
                # 1.1 in single precision means 1.1, not 1.100000023.
                held = values.to_numpy(np.float32, na_value=np.nan).astype("S").astype(np.float64)
            else:
                held = values.to_numpy(np.float64, na_value=np.nan)
            return Cells(np.zeros(self.size, "S8"), held)
        cells = values.tolist()
        held = np.array([float(cell) if _is_number(cell) else np.nan for cell in cells])
        return Cells(packed(["" if _is_number(cell) else as_text(cell) for cell in cells]), held)

    def labels(self, column: int) -> tuple[Ints, list[str]]:
        values = self._frame.iloc[:, column]
        if values.dtype == object:  # may hold lists, which have no hash, or True beside 1, which share one
            return numbered(map(as_text, values.tolist()))
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return codes, [as_text(value) for value in distinct]

    def ids(self, column: int) -> Texts:
        values = self._frame.iloc[:, column]
        if pd.api.types.infer_dtype(values) in ("string", "integer", "floating"):
            with contextlib.suppress(UnicodeError):  # short ASCII needs no loop
                texts = values.to_numpy(object).astype(f"S{_SHORT_ID}")
                texts[values.isna().to_numpy()] = b""
                if (longest := int(np.strings.str_len(texts).max())) < _SHORT_ID:
                    return texts.astype(f"S{longest + 1}")
        return super().ids(column)

    def counts_up(self, column: int) -> bool:
        values = self._frame.iloc[:, column]
        return values.dtype == np.int64 and bool((np.diff(values.to_numpy()) > 0).all())

    def rows(self, which: Ints) -> Iterable[list[str]]:
        return ([as_text(cell) for cell in row] for row in self._frame.iloc[which].itertuples(False, None))

    def row_name(self, row: int) -> str:
        return str(self._frame.index[row])


def _is_number(cell: object) -> bool:
    return isinstance(cell, float | numbers.Real | decimal.Decimal) and not isinstance(cell, bool)


def as_text(cell: Any) -> str:
    """A cell as a CSV file would hold it."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat()[:19]
    return str(cell).removesuffix(".0")


def read_parquet(data: bytes, name: str, options: Options) -> tuple[Table, Columns]:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    import pyarrow

    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(data))
        groups = (file.metadata.row_group(i) for i in range(file.num_row_groups))
        limits.check_size(name, sum(group.total_byte_size for group in groups))
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Copy it again.") from None
    frame = _with_index(frame)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return read_frame(frame, name, "Parquet", options)


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name, or holds dates, is a column like any other."""
    index = frame.index
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    names: list[Any] = ["date"] if dated and index.name is None else list(index.names)
    taken = {str(name).casefold() for name in frame.columns}
    if any(name is None or str(name).casefold() in taken for name in names):
        return frame
    return frame.rename_axis(index=names).reset_index()


def read_frame(frame: pd.DataFrame, name: str, kind: str, options: Options) -> tuple[Table, Columns]:
    frame = _with_index(frame)
    header = [tidy(as_text(title)) for title in frame.columns]
    table = FrameTable(name, header, frame, {"kind": kind})
    return table, choose(name, header, list(table.rows(np.arange(min(table.size, HEAD_ROWS)))), options)
