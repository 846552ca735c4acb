"""From the cells of a table to its entries, with an account of everything that is left out."""

import math
from typing import Any

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.errors import InputError
from oprisk.reading import currencies, ids, labels, limits
from oprisk.reading.amounts import read_amounts
from oprisk.reading.columns import Columns, is_date
from oprisk.reading.dates import read_dates
from oprisk.reading.duplicates import repeats
from oprisk.reading.events import EventRows
from oprisk.reading.exchange import Exchange
from oprisk.reading.filters import Filter
from oprisk.reading.furniture import Furniture
from oprisk.reading.labels import Processes, folded
from oprisk.reading.options import Options
from oprisk.reading.steps import observed
from oprisk.reading.table import Table

_FREE_TEXT = 100  # more processes than this, with under two rows each, are descriptions


class Ledger:
    """The entries of a table: its rows, or in a wide table the cells of its amount columns.

    `kept`, `values` and every mask have a row for each amount column and a column for each table row.
    `preparation.prepare` then turns the values into losses, and sets the threshold.
    """

    threshold: Floats

    def __init__(self, table: Table, columns: Columns, options: Options) -> None:
        self.table, self.columns, self.options = table, columns, options
        self.ignored: dict[str, int] = {}
        self.skipped: dict[str, int] = {}
        self.prepared: list[str] = []

        chosen = Filter(table, columns, options) if options.where or options.exclude else None
        self.wanted = chosen.wanted if chosen else None
        self.moments, layouts = read_dates(table, columns.date, options.date_order, options.step, self.wanted)
        self.dated = ~np.isnat(self.moments)
        self._misshapen = table.misshapen()
        self._aligned = np.ones(table.size, bool)
        self._aligned[list(self._misshapen)] = False
        self._heard = np.True_ if self.wanted is None else self.wanted
        self._money = read_amounts(table, columns.money, self.dated & self._aligned & self._heard, options)
        self._labels = [table.labels(i) for i in columns.process]
        self.formats: dict[str, Any] = {**table.formats, "dates": layouts, **self._money.formats}
        self.values = self._money.values[: len(columns.amount)]
        self.recovered = np.abs(np.nan_to_num(self._money.values[-1])) if columns.recovery else np.zeros(1)
        self.kept = np.ones(self.values.shape, bool)

        self._ignore_furniture()
        if chosen:
            self._filter(chosen)
        self.events = self._find_events() if columns.event else None
        self._skip_bad_rows()
        self._skip_empty_amounts()
        self.exchange = (
            None if options.rates is None else Exchange(table, columns, options, self._money.marks)
        )
        if not self.exchange:
            self._check_currency_column()
        self._name_processes()
        dates = self.events.earliest(self.moments) if self.events else self.moments
        if options.start or options.end:
            self.leave_out("outside_window", ~observed(dates, options))
        self._find_duplicates()
        self.moments = dates
        self.booked = np.logical_or.reduce(self.kept & (self.values > 0))  # before rows are merged

    @property
    def grouped(self) -> Bools:
        """The rows that have an event id, and an amount or a recovery."""
        return self.events.grouped if self.events else np.zeros(self.table.size, bool)

    def leave_out(self, reason: str, which: Bools, warning: tuple[str, str] | None = None) -> None:
        which = which & self.kept
        if count := int(np.count_nonzero(which)):
            self.skipped[reason] = count
            self.kept &= ~which
            if warning:
                code, message = warning
                where = self.table.rows_named(np.flatnonzero(which.any(axis=0)))
                self.table.warn(code, message.format(f"{count:,} ({where})"))

    def require_losses(self) -> None:
        if not self.kept.any():
            reasons = ", ".join(
                f"{reason}: {count:,}" for reason, count in (self.ignored | self.skipped).items()
            )
            names = ", ".join(f'"{self.table.header[i]}"' for i in self.columns.amount)
            raise InputError(
                f"{self.table.name} has no loss left to use in {names} (left out, {reasons}). Losses must be "
                "positive amounts; check the column and its signs, and any filter, threshold, start and end."
            )

    def _ignore_furniture(self) -> None:
        blank = self._money.blank[: len(self.values)]
        found = Furniture(self.table, self.columns, self.dated, self.values, blank)
        self._astray = found.astray
        for kind, rows in sorted(found.rows.items()):
            self.ignored[kind] = len(rows)
            self.kept[:, rows] = False

    def _filter(self, chosen: Filter) -> None:
        sound = self._aligned.copy()
        sound[self._astray] = False
        dropped = chosen.dropped(sound) & self.kept[0]
        self.leave_out("filtered", dropped)
        self.prepared.append(chosen.sentence(int(np.count_nonzero(dropped))))

    def _find_events(self) -> EventRows:
        has_money = (np.abs(self.values) > 0).any(axis=0) | (self.recovered > 0)
        events = EventRows(self.table, self.columns.event, self.kept[0] & self._aligned & has_money)
        self._labels = [events.filled(*column) for column in self._labels]
        return events

    def _skip_bad_rows(self) -> None:
        """A row without a loss needs neither a date nor a process: nothing is lost with it."""
        columns, money = self.columns, self._money
        has_loss = (self.values > 0).any(axis=0) | self.grouped
        faults = {columns.date: has_loss & ~self.dated}
        for column, (codes, texts) in zip(columns.process, self._labels, strict=True):
            empty = np.array([not text[:1].isalnum() and not labels.tidy(text) for text in texts])
            if empty.any():
                faults[column] = has_loss & empty.take(codes)
        faults |= dict(zip(columns.money, money.unreadable, strict=True))
        if columns.recovery and ((money.values[-1] > 0) & self._heard).any():
            faults[columns.recovery[0]] |= money.values[-1] < 0
        shifted = ~self._aligned & (self.dated | ~money.blank.all(axis=0))
        shifted[self._astray] = True
        bad = np.logical_or.reduce([shifted, *faults.values()]) & self.kept[0]
        if not bad.any():
            return
        if not self.options.skip_bad_rows or not self.dated.any():
            row, count = int(np.argmax(bad)), np.count_nonzero(bad)
            faulty = None if shifted[row] else next(k for k, fault in faults.items() if fault[row])
            others = f"There are {count:,} such rows. " * bool(count > 1)
            remedy = f"{others}Correct the file, or pass --skip-bad-rows (skip_bad_rows=True) to go on."
            if faulty == columns.date and not self.dated.any():
                remedy = "No row has a date in this column: name the right one with --date."
            raise InputError(f"{self._fault(row, faulty)} {remedy}")
        message = "Unreadable entries left out: {}. Any loss in them is missing from the results."
        if self.events:
            message += " The other rows of their events still count."
            self.events.keep_only(~bad)
        self.leave_out("bad_row", bad, ("bad_rows", message))

    def _fault(self, row: int, column: int | None) -> str:
        table = self.table
        if column is None:
            place = f"{table.name}, row {table.row_name(row)}"
            if row not in self._misshapen:
                return f"{place} holds a date and a number, but not in the columns for them."
            cells, named = self._misshapen[row], len(table.header)
            if cells <= named and cells > max(self.columns.used):
                return f"{place} seems to have an amount split at a comma. It needs quotation marks."
            hint = " A cell that holds the separator needs quotation marks." * (cells > named)
            return f"{place} has {cells} cell{'s' * (cells > 1)}, but the header has {named}.{hint}"
        text = table.quoted(row, column)
        if column in self.columns.process or text == '""':
            needed = "date" if column == self.columns.date else "process"
            rule = f"the cell is empty, but a loss needs a {needed}."
            if needed == "process" and table.formats["kind"] == "DataFrame":
                rule += ' (pandas reads the label "NA" as empty, unless given keep_default_na=False.)'
        elif column == self.columns.date:
            order = (
                f" that can be read {self.options.date_order}"
                if self.options.date_order
                else ", such as 2021-03-31"
            )
            rule = f"{text} is not a date{order}."
        elif column in self.columns.recovery and self._money.values[-1, row] < 0:
            rule = f"{text} is negative, while other recoveries are positive."
        else:
            mark = f" with a decimal {self.options.decimal}" if self.options.decimal else ""
            rule = f"{text} is not an amount{mark}."
        return f"{table.place(row, column)}: {rule}"

    def _skip_empty_amounts(self) -> None:
        n = len(self.values)
        empty = {"blank": self._money.blank[:n], "dash": self._money.dash[:n], "zero": self.values == 0}
        for reason, which in empty.items():
            self.leave_out(reason, which & ~(self.grouped & (self.recovered > 0)) if self.events else which)
        message = (
            "Negative amounts left out: {}. If they are recoveries or reversals, give them the ids of their "
            "losses and pass --event, or give recoveries a column and pass --recovery."
        )
        negative = (self.values < 0) & self.kept & ~self.grouped
        self._reversals = np.logical_or.reduce(negative)
        if 2 * np.count_nonzero(negative) > np.count_nonzero(self.kept):
            message += " They are the majority: if losses are booked as negative, reverse the column's signs."
        self.leave_out("negative", negative, ("negative_amounts", message))
        self.require_losses()

    def _check_currency_column(self) -> None:
        rows = self.kept.any(axis=0)
        for column in self.columns.currency:
            codes, texts = self.table.labels(column)
            present = np.flatnonzero(np.bincount(codes[rows])).tolist()
            marks = {texts[code].strip() for code in present} | {self.formats.get("currency", "")}
            meanings = [currencies.meanings(mark) or frozenset([folded(mark)]) for mark in marks if mark]
            if meanings and not frozenset.intersection(*meanings):
                found = ", ".join(sorted(marks - {""})[:8])
                raise InputError(
                    f'{self.table.name}, column "{self.table.header[column]}" has mixed currencies '
                    f"({found}), which cannot be added up. To convert them, pass rates, as --currency EUR --rate "
                    "GBP=1.17 (rates= in Python). If they are converted already, name their currency with "
                    "--currency (currency=) alone."
                )
            if meanings:
                self.formats.setdefault("currency", max(marks).upper())

    def _name_processes(self) -> None:
        header = self.table.header
        if not self.columns.process:
            names = [header[i] for i in self.columns.amount]
            ordered = sorted(names, key=labels.natural)
            codes = np.array([[ordered.index(name)] for name in names])
            self._check_count(len(names), self.columns.amount, math.inf)
            self.processes = Processes(
                np.broadcast_to(codes, self.values.shape), [(name,) for name in ordered]
            )
            return
        count = int(np.count_nonzero(self.kept))
        rows = slice(None) if count == self.table.size else self.kept[0]
        for column, (codes, texts) in zip(self.columns.process, self._labels, strict=True):
            if len(texts) > limits.SPELLINGS:  # refuse before any work on the labels
                spellings = int(np.count_nonzero(np.bincount(codes[rows])))
                self._check_count(spellings * (spellings > limits.SPELLINGS), [column], count)
        found = labels.combined([labels.merged(codes[rows], texts) for codes, texts in self._labels])
        self._check_count(len(found.parts), self.columns.process, count)
        codes = found.codes
        if count < self.table.size:
            codes = np.zeros(self.table.size, np.int64)
            codes[rows] = found.codes
        self.processes = Processes(codes[None], found.parts)

    def _check_count(self, count: int, columns: list[int], rows: float) -> None:
        if count > min(limits.PROCESSES, max(_FREE_TEXT, rows / 2)):
            reason = None if count > limits.PROCESSES else f"there are only {rows:,} losses"
            titles = [self.table.header[i] for i in columns]
            raise limits.too_many_processes(self.table.name, titles, f"{count:,}", reason)

    def _find_duplicates(self) -> None:
        table, columns = self.table, self.columns
        money = [np.nan_to_num(row) if np.isnan(row).any() else row for row in self._money.values]
        money += list(self.exchange.marks) if self.exchange else []
        keys = [key.view(np.uint64) for key in (self.moments, self.processes.codes[0], *money)]
        others = sorted(set(range(len(table.header))) - set(columns.used))
        kept = np.logical_or.reduce(self.kept)
        which = np.zeros(table.size, bool)
        shared = ids.Repeats(table, columns.id_like[0], kept | self._reversals) if columns.id_like else None
        if shared and shared.none:  # rows with different ids are no duplicates
            return
        if self.events:
            # Another date tells a further booking from the same one reported twice. A remark does not.
            telling = [
                k for k in others if is_date(table.header[k]) or k in columns.recorded + columns.currency
            ]
            twice = repeats(table, kept & self.grouped, [*keys, self.events.numbers.view(np.uint64)], telling)
            self._duplicates(which, twice, "of their event in its dates and amounts", "added up")
        self._duplicates(which, repeats(table, kept & ~self.grouped, keys, others), "in every column", "kept")
        if self.options.drop_duplicates:
            self.leave_out("duplicate", which)
        if shared:
            shared.warn(which)

    def _duplicates(self, which: Bools, rows: Ints, how: str, fate: str) -> None:
        which[rows] = True
        if rows.size and not self.options.drop_duplicates:
            self.table.warn(
                "duplicate_rows",
                f"Rows that repeat an earlier row {how}: {self.table.counted(rows)}. "
                f"They are {fate}. If they are double bookings, pass --drop-duplicates.",
            )
