"""Rows that agree in every column. Two losses alike but for their reference number are two."""

import numpy as np

from oprisk._checks import Bools, Ints
from oprisk.reading._ledger.ids import RepeatedIds
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._sources.header import is_date
from oprisk.reading._table.grouping import Words, equal_rows, hashed, slots
from oprisk.reading._table.labels import folded
from oprisk.reading._table.table import RawTable, numbered

_FILTER_BITS = 18
_BLOCK = 2**15  # rows; their working arrays stay in the cache


def find_duplicates(ledger: Ledger, reversals: Bools) -> None:
    """Warn of them, or drop them if that was asked for. `reversals` were left out, but their ids still count."""
    table, columns = ledger.table, ledger.columns
    money = [np.nan_to_num(row) if np.isnan(row).any() else row for row in ledger.money.values]
    money += list(ledger.exchange.marks) if ledger.exchange else []
    keys = [key.view(np.uint64) for key in (ledger.moments, ledger.processes.codes[0], *money)]
    others = sorted(set(range(len(table.header))) - set(columns.used))
    kept = np.logical_or.reduce(ledger.kept)
    copies = np.zeros(table.size, bool)
    ids = RepeatedIds(table, columns.id_like[0], kept | reversals) if columns.id_like else None
    if ids and ids.none:  # rows with different ids are no duplicates
        return
    if ledger.events:
        # Another date tells a further booking from the same one reported twice. A remark does not.
        telling = [k for k in others if is_date(table.header[k]) or k in columns.recorded + columns.currency]
        twice = _repeats(
            table, kept & ledger.grouped, [*keys, ledger.events.numbers.view(np.uint64)], telling
        )
        _mark(ledger, copies, twice, "of their event in its dates and amounts", "added up")
    _mark(ledger, copies, _repeats(table, kept & ~ledger.grouped, keys, others), "in every column", "kept")
    if ledger.options.drop_duplicates:
        ledger.leave_out("duplicate", copies)
    if ids:
        ids.warn(copies)


def _mark(ledger: Ledger, copies: Bools, rows: Ints, how: str, fate: str) -> None:
    copies[rows] = True
    if rows.size and not ledger.options.drop_duplicates:
        ledger.table.warn(
            "duplicate_rows",
            f"Rows that repeat an earlier row {how}: {ledger.table.counted(rows)}. "
            f"They are {fate}. If they are double bookings, pass --drop-duplicates.",
        )


def _repeats(table: RawTable, among: Bools, keys: list[Words], others: list[int]) -> Ints:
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
