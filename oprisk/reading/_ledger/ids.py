"""A column of event ids. They stay bytes, since a million Python strings are slow."""

import hashlib
import re

import numpy as np

from oprisk._checks import Bools, Ints
from oprisk.errors import InputError
from oprisk.reading._table.grouping import Words, equal_rows, hashed
from oprisk.reading._table.labels import folded
from oprisk.reading._table.shapes import Digits, byte_matrix
from oprisk.reading._table.table import LONGEST_VALUE, TOO_LONG, RawTable, Texts

NO_ID = -1
# What stands for "no id" would make one loss of many.
_BLANKS = np.array(
    [
        b"",
        *rb"- -- . ? na n/a #n/a n.a. nan none null (null) [null] <null> <na> \n tbc tbd unknown".split(),
    ]
)
_ROUNDED = re.compile(rb"\d([.,]\d+)?e\+\d\d")
_CASE_BITS = np.uint64(0x2020202020202020)


class RepeatedIds:
    """A quick look at a column that seems to hold ids, in a file that is read without `event`.

    It compares hashes, which is enough for a warning. `none` is True only if no two of these rows share an id.
    """

    def __init__(self, table: RawTable, column: int, among: Bools) -> None:
        self._table, self._column, self._among = table, column, among
        self._twice = np.empty(0, np.uint64)
        self.none = table.counts_up(column)
        if not self.none:
            self._matrix = matrix = byte_matrix(table.ids(column))
            self._hashes = _caseless_hashes(matrix)
            self._twice = _twice(self._hashes[among])
            plain = not self._twice.size and matrix.max() < 127 and (matrix - np.uint8(1)).min() >= ord(" ")
            self.none = bool(plain)

    def warn(self, copies: Bools) -> None:
        """`copies` of whole rows have a warning of their own."""
        if not self._twice.size:
            return
        table, among, width = self._table, self._among & ~copies, self._matrix.shape[1]
        twice = _twice(self._hashes[among]) if copies.any() else self._twice
        twice = twice[~np.isin(twice, _caseless_hashes(byte_matrix(_BLANKS.astype(f"S{width}"))))]
        if twice.size:
            title, count = table.header[self._column], 1 + np.count_nonzero(np.diff(twice))
            example = table.rows_named(np.flatnonzero(among & (self._hashes == twice[0])))
            if count > 1:
                example = f"such as {example}"
            table.warn(
                "repeated_event_id",
                f'Ids in "{title}" that stand in several rows: {count:,} ({example}). '
                f'Each row is read on its own. If those of an id are one loss, pass --event "{title}".',
            )


def _caseless_hashes(matrix: Digits) -> Words:
    return hashed(list((matrix.view(np.uint64) | _CASE_BITS).T))


def _twice(hashes: Words) -> Words:
    """Each that repeats another, in order. Sorts its argument."""
    hashes.sort()
    return hashes[1:][hashes[1:] == hashes[:-1]]


def _id_numbers(table: RawTable, column: int, rows: Ints) -> Ints:
    """For these rows, numbers that are equal where the ids are, but for case and spacing; or `NO_ID`."""
    keys = _keys(table, column, rows)
    return np.where(np.isin(keys, _BLANKS), NO_ID, _numbered(byte_matrix(keys).view(np.uint64)))


def event_numbers(table: RawTable, columns: list[int], among: Bools) -> Ints:
    """For every row, a number below the table's size that it shares with its event's rows; or `NO_ID`."""
    rows = np.flatnonzero(among)
    events = np.full(table.size, NO_ID)
    if rows.size:
        for column in columns:
            _refuse_rounded(table, column, rows)
        each = np.column_stack([_id_numbers(table, column, rows) for column in columns])
        together = each[:, 0] if len(columns) == 1 else _numbered(each.view(np.uint64))
        events[rows] = np.where((each == NO_ID).any(axis=1), NO_ID, together)
    return events


def _refuse_rounded(table: RawTable, column: int, rows: Ints) -> None:
    texts = table.ids(column)
    for row in rows[np.strings.find(texts[rows], b"+") > 0].tolist():
        if _ROUNDED.fullmatch(texts[row].strip().lower()):
            raise InputError(
                f"{table.place(row, column)}: {table.quoted(row, column)} is an id that a spreadsheet has "
                "rounded, so it may stand for several events. Export the ids again, as text."
            )


def _keys(table: RawTable, column: int, rows: Ints) -> Texts:
    """As `folded` would give them, which is called only for those that are not plain ASCII."""
    texts = np.strings.strip(table.ids(column)[rows])
    matrix = byte_matrix(texts)
    odd = (texts == TOO_LONG) | (np.strings.find(texts, b"  ") >= 0)
    odd[np.flatnonzero((matrix > 126) | (matrix - np.uint8(1) < 31)) // matrix.shape[1]] = True
    lowered = matrix | (matrix - np.uint8(ord("A")) < 26).view(np.uint8) << 5
    keys = lowered.view(f"S{matrix.shape[1]}")[:, 0]
    if odd.any():
        whole = [folded(cells[column]).encode(errors="replace") for cells in table.rows(rows[odd])]
        short = np.array(
            [key if len(key) <= LONGEST_VALUE else hashlib.sha256(key).digest() for key in whole]
        )
        keys = keys.astype(f"S{max(keys.itemsize, short.itemsize)}")
        keys[odd] = short
    return keys


def _numbered(words: Words) -> Ints:
    """`equal_rows` is for few kinds; here nearly every row is its own."""
    kinds, numbers = np.unique(hashed(list(words.T)), return_inverse=True)
    example = np.empty(len(kinds), np.int64)
    example[numbers] = np.arange(len(words))
    return numbers if (words[example[numbers]] == words).all() else equal_rows(words)[1]
