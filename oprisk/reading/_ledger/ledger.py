"""From the cells of a table to its entries, with an account of everything that is left out."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.errors import InputError
from oprisk.reading import _sizes
from oprisk.reading._dates.parts import read_moments
from oprisk.reading._ledger import ids
from oprisk.reading._ledger.bad_rows import BadRows
from oprisk.reading._ledger.duplicates import repeats
from oprisk.reading._ledger.events import EventRows
from oprisk.reading._ledger.exchange import Exchange
from oprisk.reading._ledger.filters import Filter
from oprisk.reading._ledger.steps import observed, ten_years
from oprisk.reading._money import one_currency
from oprisk.reading._money.amounts import read_amounts
from oprisk.reading._money.currencies import named_in
from oprisk.reading._options import Options
from oprisk.reading._sources import booked
from oprisk.reading._sources.furniture import Furniture
from oprisk.reading._sources.header import is_date
from oprisk.reading._table import labels
from oprisk.reading._table.columns import Columns
from oprisk.reading._table.labels import Processes
from oprisk.reading._table.table import Table

UNCLASSIFIED = "Unclassified"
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
        self.dates = read_moments(table, columns.dates, options.dating, self.wanted)
        self.moments, self.dated = self.dates.moments, ~np.isnat(self.dates.moments)
        self.misshapen = table.misshapen()
        self.aligned = np.ones(table.size, bool)
        self.aligned[list(self.misshapen)] = False
        self.heard = np.True_ if self.wanted is None else self.wanted
        say = self.dated & self.aligned & self.heard
        self.money = read_amounts(table, columns.money, say, options, bool(columns.currency))
        self._labels = [table.labels(i) for i in columns.process]
        self.formats: dict[str, Any] = {**table.formats, "dates": self.dates.layouts, **self.money.formats}
        self.values = self.money.values[: len(columns.amount)]
        self.recoveries = np.abs(np.nan_to_num(self.money.values[len(columns.amount) :]))
        self.recovered = self.recoveries.sum(axis=0) if columns.recovery else np.zeros(1)
        self.kept = np.ones(self.values.shape, bool)

        self._ignore_furniture()
        if chosen:
            self._filter(chosen)
        self.events = self._find_events() if columns.event else None
        self._skip_bad_rows()
        self._skip_empty_amounts()
        self.exchange = None if options.rates is None else Exchange(table, columns, options, self.money.marks)
        self._check_currency()
        self._classify()
        self._name_processes()
        if options.for_basel:
            self._keep_ten_years()
        dates = self.events.earliest(self.moments) if self.events else self.moments
        if options.start or options.end:
            self.leave_out("outside_window", ~observed(dates, self.options))
        self._find_duplicates()
        self.moments = dates
        self.with_loss = np.logical_or.reduce(self.kept & (self.values > 0))  # before rows are merged

    @property
    def grouped(self) -> Bools:
        """The rows that have an event id, and an amount or a recovery."""
        return self.events.grouped if self.events else np.zeros(self.table.size, bool)

    def leave_out(self, reason: str, which: Bools, warning: tuple[str, str] | None = None) -> None:
        which = which & self.kept
        if count := int(np.count_nonzero(which)):
            self.skipped[reason] = self.skipped.get(reason, 0) + count
            self.kept &= ~which
            if warning:
                code, message = warning
                where = self.table.rows_named(np.flatnonzero(which.any(axis=0)))
                self.table.warn(code, message.replace("{}", f"{count:,} ({where})", 1))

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

    def unlabelled(self) -> Iterator[Bools]:
        """For each column of processes, the rows that have nothing in it."""
        for codes, texts in self._labels:
            empty = np.array([not text[:1].isalnum() and not labels.tidy(text) for text in texts])
            yield empty.take(codes) if empty.any() else np.zeros(1, bool)

    def _ignore_furniture(self) -> None:
        """Each sheet or file has its own titles and totals."""
        blank, start = self.money.blank[: len(self.values)], 0
        self._astray: list[int] = []
        ignored: Counter[str] = Counter()
        for table, columns in self.table.parts or [(self.table, self.columns)]:
            own = slice(start, start + table.size)
            found = Furniture(
                table, columns, self.dated[own], self.values[:, own], blank[:, own], self.options.rules
            )
            self._astray += [start + row for row in found.astray]
            for kind, rows in found.rows.items():
                ignored[kind] += len(rows)
                self.kept[:, own][:, rows] = False
            start += table.size
        self.ignored = dict(sorted((+ignored).items()))

    def _filter(self, chosen: Filter) -> None:
        sound = self.aligned.copy()
        sound[self._astray] = False
        dropped = chosen.dropped(sound) & self.kept[0]
        self.leave_out("filtered", dropped)
        self.prepared.append(chosen.sentence(int(np.count_nonzero(dropped))))

    def _find_events(self) -> EventRows:
        has_money = (np.abs(self.values) > 0).any(axis=0) | (self.recovered > 0)
        events = EventRows(self.table, self.columns.event, self.kept[0] & self.aligned & has_money)
        self._labels = [events.filled(*column) for column in self._labels]
        return events

    def _skip_bad_rows(self) -> None:
        bad = BadRows(self, self._astray)
        if not bad.rows.any():
            return
        if not self.options.skip_bad_rows or not self.dated.any():
            raise bad.refusal()
        message = "Unreadable entries left out: {}. Any loss in them is missing from the results."
        if self.events:
            message += " The other rows of their events still count."
            self.events.keep_only(~bad.rows)
        if advice := bad.advice()[1]:
            message += f" Some could be kept. {advice}"
        self.leave_out("bad_row", bad.rows, ("bad_rows", message))

    def _skip_empty_amounts(self) -> None:
        n = len(self.values)
        rows = np.flatnonzero(self.money.nulls & self.kept[0] & self.dated & ~self.grouped)
        if rows.size and n == 1:  # in a wide table they are the usual way to say no loss
            self.table.warn(
                "missing_amounts",
                f"Rows whose amount is a mark for no value, such as NULL: {self.table.counted(rows)}. They are left "
                "out. If they are losses of unknown size, give each an estimate.",
            )
        empty = {"blank": self.money.blank[:n], "dash": self.money.dash[:n], "zero": self.values == 0}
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

    def _check_currency(self) -> None:
        table, columns, currency = self.table, self.columns, self.formats.get("currency", "")
        for column in [] if self.exchange else columns.currency:
            currency = one_currency.of_column(
                table, column, np.logical_or.reduce(self.kept), currency, self.options.rules
            )
        self.formats |= {"currency": currency} if currency else {}
        if self.money.overruled:
            stated = [text for k in columns.currency for text in table.labels(k)[1]]
            stated += [code for k in columns.amount for code in sorted(named_in(table.header[k]))[:1]]
            one_currency.doubt_format(table, self.money.overruled, stated if self.exchange else [currency])

    def _classify(self) -> None:
        """A loss with no process is still a loss."""
        empty = np.logical_or.reduce(np.broadcast_arrays(np.zeros(1, bool), *self.unlabelled()))
        if not empty.any() or not (rows := np.flatnonzero(empty & self.kept[0])).size:
            return
        self._labels = [
            (codes, [text if labels.tidy(text) else UNCLASSIFIED for text in texts])
            for codes, texts in self._labels
        ]
        hint = ' pandas reads the label "NA" as empty, unless given keep_default_na=False.'
        hint *= self.table.formats["kind"] == "DataFrame"
        self.table.warn(
            "unclassified",
            f'Losses with no process: {self.table.counted(rows)}. They count as "{UNCLASSIFIED}". Fill them in, or '
            f'give them a process with --rename "{UNCLASSIFIED}=NAME". If they are totals, remove them.{hint}',
        )

    def _keep_ten_years(self) -> None:
        """Basel counts each booking in its own year. So an old event's late bookings count, and not its early ones."""
        if self.options.recovery is None and (self.kept[0] & (self.recovered > 0)).any():
            booked.check_netting(self.table, self.columns.amount[0], self.columns.recovery)
        if self.events and (rows := self.kept.any(axis=0) & self.dated).any():
            self.options = ten_years(self.options, self.moments[rows])
            outside = ~observed(self.moments, self.options)
            self.events.keep_only(~outside)
            self.leave_out("outside_window", outside)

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
            if len(texts) > _sizes.SPELLINGS:  # refuse before any work on the labels
                spellings = int(np.count_nonzero(np.bincount(codes[rows])))
                self._check_count(spellings * (spellings > _sizes.SPELLINGS), [column], count)
        found = labels.combined([labels.merged(codes[rows], texts) for codes, texts in self._labels])
        self._check_count(len(found.parts), self.columns.process, count)
        codes = found.codes
        if count < self.table.size:
            codes = np.zeros(self.table.size, np.int64)
            codes[rows] = found.codes
        self.processes = Processes(codes[None], found.parts)

    def _check_count(self, count: int, columns: list[int], rows: float) -> None:
        if count > min(_sizes.PROCESSES, max(_FREE_TEXT, rows / 2)):
            reason = None if count > _sizes.PROCESSES else f"there are only {rows:,} losses"
            titles = [self.table.header[i] for i in columns]
            raise _sizes.too_many_processes(self.table.name, titles, f"{count:,}", reason)

    def _find_duplicates(self) -> None:
        table, columns = self.table, self.columns
        money = [np.nan_to_num(row) if np.isnan(row).any() else row for row in self.money.values]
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
