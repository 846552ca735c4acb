"""What every source is turned into: a header, and columns that can be had as text or as labels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oprisk._checks import Floats, Ints
from oprisk.errors import OpriskWarning
from oprisk.model import Moments
from oprisk.reading._table.columns import Columns

Texts = NDArray[np.bytes_]
LONGEST_VALUE = 64  # bytes; no date or amount needs more
TOO_LONG = b"?"  # stands for a longer one, and is unreadable
_MOST_ALIKE = 5  # warnings of one kind from the parts of a table


class Cells(NamedTuple):
    """A column of amounts: UTF-8 text, but for the cells that the source holds as numbers (others NaN).

    `signs` has, by currency, the rows whose number format shows it.
    """

    texts: Texts
    numbers: Floats
    signs: Mapping[str, Ints] = MappingProxyType({})


class RawTable(ABC):
    """The rows below a header, counted from 0. One that joins several has `parts`, and is the `whole` of each."""

    parts: Sequence[tuple["RawTable", Columns]] = ()
    whole: "RawTable | None" = None

    def __init__(self, name: str, header: list[str], size: int, formats: dict[str, Any]) -> None:
        self.name = name
        self.header = header
        self.size = size
        self.formats = formats
        self.warnings: list[OpriskWarning] = []
        self._labels: dict[int, tuple[Ints, list[str]]] = {}

    def warn(self, code: str, message: str) -> None:
        """Warnings name rows and quote no amount, since they go into a run's record."""
        if self.whole is None:
            self.warnings.append(OpriskWarning(code, message))
        elif sum(warning.code == code for warning in self.whole.warnings) < _MOST_ALIKE:
            self.whole.warn(code, f"{self.name}: {message}")

    @abstractmethod
    def dates(self, column: int) -> Texts | Moments: ...

    @abstractmethod
    def amounts(self, column: int) -> Cells: ...

    def labels(self, column: int) -> tuple[Ints, list[str]]:
        """The distinct texts of a column, and for each row the position of its own among them."""
        if column not in self._labels:
            self._labels[column] = self._read_labels(column)
        return self._labels[column]

    @abstractmethod
    def _read_labels(self, column: int) -> tuple[Ints, list[str]]: ...

    @abstractmethod
    def rows(self, which: Ints) -> Iterable[list[str]]:
        """Whole rows as text, at least as long as the header. This is slow: it is for the odd ones."""

    def ids(self, column: int) -> Texts:
        """A column in which nearly every row has a text of its own, as `packed` gives it."""
        codes, texts = self.labels(column)
        return packed(texts)[codes]

    def counts_up(self, column: int) -> bool:
        """True only where it is quick to see that each row has a higher number than the last."""
        return False

    def misshapen(self) -> dict[int, str]:
        """The rows whose cells do not line up with the header, and what to say of each after its place."""
        return {}

    def row_name(self, row: int) -> str:
        """As a spreadsheet would number it."""
        return str(row + 1 + self.formats["header_row"])

    def rows_named(self, rows: Ints) -> str:
        """As "row 7" or "rows 7, 9, 12, ..."."""
        names = [self.row_name(row) for row in rows[:3].tolist()]
        if len(rows) > 3:
            names.append("...")
        return f"{'rows' if len(rows) > 1 else 'row'} {', '.join(names)}"

    def counted(self, rows: Ints) -> str:
        """As "2 (rows 7, 9)"."""
        return f"{len(rows):,} ({self.rows_named(rows)})"

    def row_place(self, row: int) -> str:
        return f"{self.name}, row {self.row_name(row)}"

    def place(self, row: int, column: int) -> str:
        return f'{self.row_place(row)}, column "{self.header[column]}"'

    def quoted(self, row: int, column: int) -> str:
        [cells] = self.rows(np.array([row]))
        text = cells[column].strip()
        return f'"{text}"' if len(text) <= 60 else f'"{text[:57]}..."'


def numbered(texts: Iterable[str]) -> tuple[Ints, list[str]]:
    """For each text its position among the distinct ones, and those."""
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(text, len(seen)) for text in texts], np.int64), list(seen)


def packed(texts: Sequence[str]) -> Texts:
    """Texts as bytes of one width. One too long for a date or an amount becomes `TOO_LONG`."""
    encoded = (text.strip().encode(errors="replace") for text in texts)
    return np.array([text if len(text) <= LONGEST_VALUE else TOO_LONG for text in encoded], dtype=np.bytes_)
