"""The rows of one event id are one loss: its bookings, less its reversals and recoveries."""

from typing import NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk._text import counted, listed
from oprisk.errors import InputError
from oprisk.model import Moments
from oprisk.reading._ledger.ids import NO_ID, event_numbers
from oprisk.reading._money.rounding import rounded
from oprisk.reading._table.labels import Processes, tidy
from oprisk.reading._table.missing import no_label
from oprisk.reading._table.table import RawTable

_SUM_DIGITS = 14  # one fewer than a double holds, since the errors of the terms add up
_NEVER = np.iinfo(np.int64).max


class Netted(NamedTuple):
    """Shaped like the entries. An event's figures stand in its first entry, and `merged` marks the others."""

    net: Floats
    gross: Floats
    merged: Bools
    sentence: str


class EventRows:
    """Which rows belong together. `numbers` is `NO_ID` for a row that stands alone."""

    def __init__(self, table: RawTable, columns: list[int], among: Bools) -> None:
        self._table, self._columns = table, columns
        self.numbers = event_numbers(table, columns, among)

    @property
    def grouped(self) -> Bools:
        return self.numbers != NO_ID

    def keep_only(self, rows: Bools) -> None:
        self.numbers[~rows] = NO_ID

    def _least(self, values: Ints, known: Bools) -> Ints:
        """For each row, the least known value of its event, or `_NEVER`."""
        least = np.full(self._table.size + 1, _NEVER)  # the last place is that of NO_ID
        known = known & self.grouped
        np.minimum.at(least, self.numbers[known], values[known])
        return least[self.numbers]

    def rows_of(self, rows: Bools) -> Bools:
        """These rows, and the others of their events."""
        return rows | (self._least(self.numbers, rows) != _NEVER)

    def earliest(self, moments: Moments) -> Moments:
        least = self._least(moments.view(np.int64), ~np.isnat(moments))
        return np.where(least == _NEVER, moments, least.view(moments.dtype))

    def filled(self, codes: Ints, texts: list[str]) -> tuple[Ints, list[str]]:
        """Labels, where a row without one takes its event's."""
        empty = np.array([not tidy(text) or no_label(text) for text in texts]).take(codes)
        if not (empty & self.grouped).any():
            return codes, texts
        order = np.array(sorted(range(len(texts)), key=texts.__getitem__))  # not that of the rows
        least = self._least(np.argsort(order).take(codes), ~empty)
        return np.where(empty & (least != _NEVER), order.take(least, mode="clip"), codes), texts

    def check_processes(self, processes: Processes, kept: Bools) -> None:
        table, codes = self._table, processes.codes[0]
        differs = kept & self.grouped & (codes != self._least(codes, kept))
        if not differs.any():
            return
        rows = np.flatnonzero(kept & (self.numbers == self.numbers[np.argmax(differs)]))
        one, other = int(rows[0]), int(rows[np.argmax(codes[rows] != codes[rows[0]])])
        count = len(np.unique(self.numbers[differs]))
        others = f"There are {count:,} such events. " if count > 1 else ""
        raise InputError(
            f"{table.place(other, self._columns[0])}: the event {table.quoted(other, self._columns[0])} is in "
            f'"{processes.names[codes[other]]}" here, but in "{processes.names[codes[one]]}" in row '
            f"{table.row_name(one)}. {others}Correct the file; or merge "
            "the processes with --rename; or, to count a loss in each, name the process's column too with a second "
            "--event (a list for event= in Python)."
        )

    def netted(self, amounts: Floats, recovered: Floats, processes: Processes, kept: Bools) -> Netted:
        """In a wide table, an event has a loss in each of its processes."""
        entries = np.flatnonzero(kept)
        numbers = self.numbers[entries % self._table.size]
        keys = np.where(
            numbers == NO_ID, -1 - entries, numbers * len(processes.parts) + processes.codes[kept]
        )
        booked, back = np.nan_to_num(amounts[kept]), np.broadcast_to(recovered, kept.shape)[kept]
        # Terms are added in the order of their size, which the order of the rows cannot change.
        order = np.argsort(booked) if not back.any() else np.lexsort((back, booked))
        order = order[np.argsort(keys[order], kind="stable")]
        entries, keys, booked, back = entries[order], keys[order], booked[order], back[order]
        starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
        sizes = np.diff(starts, append=len(keys))
        sums, volume = np.add.reduceat(booked - back, starts), np.add.reduceat(np.abs(booked) + back, starts)
        first = np.minimum.reduceat(entries, starts)
        net, gross, merged = np.zeros(kept.shape), np.zeros(kept.shape), kept.copy()
        net.flat[first] = np.where((sizes > 1) | (back[starts] > 0), rounded(sums, volume, _SUM_DIGITS), sums)
        gross.flat[first] = np.add.reduceat(np.maximum(booked, 0), starts)
        merged.flat[first] = False
        return Netted(net, gross, merged, self._sentence(sizes[sizes > 1], wide=len(kept) > 1))

    def _sentence(self, sizes: Ints, wide: bool) -> str:
        titles = listed([self._table.header[k] for k in self._columns], between=" and ")
        if not sizes.size:
            return f"No two losses share their {titles}, so none were merged."
        return (
            f"{counted(int(sizes.sum()), 'amount' if wide else 'row')} that share their {titles} were merged into "
            f"{counted(len(sizes), 'event')}, net of any reversals and dated by the earliest row."
        )
