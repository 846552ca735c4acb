"""Several sheets or files as one table. Their columns are matched by their titles, in any order."""

import bisect
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from oprisk._checks import Ints
from oprisk.errors import InputError
from oprisk.model._calendar import Moments
from oprisk.reading import _sizes
from oprisk.reading._table.columns import Columns
from oprisk.reading._table.labels import folded
from oprisk.reading._table.table import Cells, Table, Texts, listed, numbered

TablePiece = tuple[Table, Columns]
_Key = tuple[str, int]  # a title, and how many columns before it have the same
_AGREED = {role: role for role in ("process", "amount", "recovery")} | {
    "dates": "date",
    "event": "event id",
    "where": "filter",
    "exclude": "filter",
}
_MOST_LISTED = 100


def joined(name: str, parts: list[TablePiece]) -> TablePiece:
    parts = [part for part in parts if part[0].size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    table = JoinedTable(name, parts)
    return table, table.columns


def _keys(header: list[str]) -> list[_Key]:
    seen: Counter[str] = Counter()
    keys = []
    for title in (folded(title).replace("_", " ") for title in header):
        keys.append((title, seen[title]))
        seen[title] += 1
    return keys


class JoinedTable(Table):
    def __init__(self, name: str, parts: list[TablePiece]) -> None:
        self.parts, self._tables = parts, [table for table, _ in parts]
        self._starts = [0, *itertools.accumulate(table.size for table in self._tables)]
        keys = [_keys(table.header) for table in self._tables]
        titles: dict[_Key, str] = {}
        for own, table in zip(keys, self._tables, strict=True):
            titles |= {key: title for key, title in zip(own, table.header, strict=True) if key not in titles}
        _sizes.check_columns(name, len(titles))
        position = {key: k for k, key in enumerate(titles)}
        # For each part, its own column by the joint one.
        self._own = [{position[key]: k for k, key in enumerate(own)} for own in keys]
        super().__init__(name, list(titles.values()), self._starts[-1], self._formats())
        for table in self._tables:
            table.whole = self
            for warning in table.warnings:
                table.warn(warning.code, warning.message)
        if len({table.formats.get("separator") for table in self._tables} - {None}) > 1:
            self.warn(
                "mixed_exports",
                "The files have different separators, so they may write dates and amounts differently too. One "
                "order of day and month, and one decimal mark, were taken for all: check them in each file.",
            )
        self.columns = self._agreed([[position[key] for key in own] for own in keys])

    def _formats(self) -> dict[str, Any]:
        """What the parts differ in is listed."""
        formats: dict[str, Any] = {}
        for key in dict.fromkeys(key for table in self._tables for key in table.formats):
            values = list(dict.fromkeys(table.formats[key] for table in self._tables if key in table.formats))
            formats[key] = values[0] if len(values) == 1 else ", ".join(map(str, values[:_MOST_LISTED]))
        units = {table.formats.get("unit", 1): table.name for table in self._tables}
        if len(units) > 1:
            (one, first), (other, second), *_ = units.items()
            raise InputError(
                f"{first} gives its amounts in units of {one:,}, and {second} in units of {other:,}, by their "
                "titles. They cannot be added up: put them in one unit, or give them the same title."
            )
        return formats | {
            "parts": [table.name for table in self._tables[:_MOST_LISTED]],
            "tables": len(self._tables),
        }

    def _agreed(self, joint: list[list[int]]) -> Columns:
        """Columns of other titles may mean other things, as "Gross loss" and "Net loss" do."""
        each = [
            {role: [places[k] for k in own] for role, own in columns._asdict().items()}
            for places, (_, columns) in zip(joint, self.parts, strict=True)
        ]
        for table, own in zip(self._tables, each, strict=True):
            for role in (role for role in _AGREED if own[role] != each[0][role]):
                one, other = (
                    listed([self.header[k] for k in roles[role]]) or "none" for roles in (each[0], own)
                )
                raise InputError(
                    f"{self._tables[0].name} has {one} for the {_AGREED[role]}, and "
                    f"{table.name} has {other}. To read them as one ledger, give those columns the same title."
                )
        found = {role: list(dict.fromkeys(k for own in each for k in own[role])) for role in Columns._fields}
        found |= {role: each[0][role] for role in _AGREED}
        return Columns(**found | {role: found[role][:1] for role in ("recorded", "id_like")})

    def _each(self, column: int, read: Callable[[Table, int], Any]) -> Iterator[Any]:
        """None for a part that lacks the column."""
        for table, own in zip(self._tables, self._own, strict=True):
            yield read(table, own[column]) if column in own else None

    def _texts(self, columns: Iterable[Any]) -> Texts:
        pairs = zip(self._tables, columns, strict=True)
        return np.concatenate([np.zeros(table.size, "S1") if own is None else own for table, own in pairs])

    def dates(self, column: int) -> Texts | Moments:
        each = list(self._each(column, lambda table, k: table.dates(k)))
        if all(own is not None and own.dtype.kind == "M" for own in each):
            return np.concatenate(each)
        return self._texts(own if own is None or own.dtype.kind == "S" else own.astype("S20") for own in each)

    def amounts(self, column: int) -> Cells:
        each = list(self._each(column, lambda table, k: table.amounts(k)))
        signs = {
            sign: np.concatenate(
                [
                    at + own.signs[sign]
                    for at, own in zip(self._starts, each, strict=False)
                    if sign in own.signs
                ]
            )
            for sign in {sign for own in each for sign in own.signs}
        }
        return Cells(
            self._texts(own.texts for own in each), np.concatenate([own.numbers for own in each]), signs
        )

    def _read_labels(self, column: int) -> tuple[Ints, list[str]]:
        found = zip(self._tables, self._each(column, lambda table, k: table.labels(k)), strict=True)
        each = [own or (np.zeros(table.size, np.int64), [""]) for table, own in found]
        numbers, texts = numbered(text for _, own in each for text in own)
        starts = itertools.accumulate((len(own) for _, own in each), initial=0)
        return np.concatenate(
            [numbers[at + codes] for at, (codes, _) in zip(starts, each, strict=False)]
        ), texts

    def ids(self, column: int) -> Texts:
        return self._texts(self._each(column, lambda table, k: table.ids(k)))

    def _part(self, row: int) -> tuple[int, int]:
        """The part that a row lies in, and its position there."""
        part = bisect.bisect_right(self._starts, row) - 1
        return part, row - self._starts[part]

    def rows(self, which: Ints) -> Iterator[list[str]]:
        parts = np.searchsorted(self._starts, which, side="right") - 1
        for run in np.split(np.arange(len(which)), np.flatnonzero(np.diff(parts)) + 1) if which.size else ():
            part = int(parts[run[0]])
            own = self._own[part]
            for cells in self._tables[part].rows(which[run] - self._starts[part]):
                yield [cells[own[k]] if k in own else "" for k in range(len(self.header))]

    def misshapen(self) -> dict[int, str]:
        pairs = zip(self._starts, self._tables, strict=False)
        return {at + row: fault for at, table in pairs for row, fault in table.misshapen().items()}

    def row_name(self, row: int) -> str:
        part, own = self._part(row)
        table = self._tables[part]
        return f"{table.row_name(own)} of {table.name.removeprefix(f'{self.name}, ').removeprefix(f'{self.name}/')}"

    def row_place(self, row: int) -> str:
        part, own = self._part(row)
        return self._tables[part].row_place(own)
