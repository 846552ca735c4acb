"""Rows that agree in every column. Two losses alike but for their reference number are two."""

import numpy as np

from oprisk._checks import Bools, Ints
from oprisk.reading._table.grouping import Words, equal_rows, hashed, slots
from oprisk.reading._table.labels import folded
from oprisk.reading._table.table import Table, numbered

_FILTER_BITS = 18
_BLOCK = 2**15  # rows; their working arrays stay in the cache


def repeats(table: Table, among: Bools, keys: list[Words], others: list[int]) -> Ints:
    """The rows that repeat an earlier one. `keys` are the columns that were read, `others` the rest."""
    # A cheap hash finds the few rows that are worth comparing in full.
    hashes = np.empty(table.size, np.uint64)
    for start in range(0, table.size, _BLOCK):
        hashes[start : start + _BLOCK] = hashed([key[start : start + _BLOCK] for key in keys])
    ordered = hashes.copy() if among.all() else hashes[among]
    ordered.sort()
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    likely = np.zeros(2**_FILTER_BITS, bool)
    likely[slots(twice, _FILTER_BITS)] = True
    rows = np.flatnonzero(likely.take(slots(hashes, _FILTER_BITS)) & among)
    rows = rows[twice.take(np.searchsorted(twice, hashes[rows]), mode="clip") == hashes[rows]]
    if not rows.size:
        return rows
    keys = [key[rows] for key in keys]
    if others:
        rest, _ = numbered("\0".join(folded(row[k]) for k in others) for row in table.rows(rows))
        keys.append(rest.view(np.uint64))
    _, kinds = equal_rows(np.column_stack(keys))
    return np.delete(rows, np.unique(kinds, return_index=True)[1])
