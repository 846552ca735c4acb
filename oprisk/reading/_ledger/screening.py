"""Which entries of a ledger are kept. Each of the others is counted under the first reason that fits.

Duplicates are rows that agree in every column: two losses alike but for their reference number are two.
"""

import math
from collections import Counter

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.reading import _sizes
from oprisk.reading._currencies import currency_of_column, named_in, warn_of_format
from oprisk.reading._labels import Processes, combined, folded, merged, natural, tidy
from oprisk.reading._ledger.bad_rows import skip_bad_rows
from oprisk.reading._ledger.booked import keep_ten_years
from oprisk.reading._ledger.details import unify_processes
from oprisk.reading._ledger.events import EventRows, RepeatedIds
from oprisk.reading._ledger.exchange import Exchange
from oprisk.reading._ledger.filters import Filter
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._ledger.steps import observed
from oprisk.reading._shapes import Words, equal_rows, hashed, slots
from oprisk.reading._sources.header import is_date
from oprisk.reading._sources.non_entries import NonEntries
from oprisk.reading._table import RawTable, numbered

_BY_CHANCE, _NOTICED = 0.05, 0.005
_FILTER_BITS = 18
_BLOCK = 2**15  # rows; their working arrays stay in the cache
UNCLASSIFIED = "Unclassified"
_FREE_TEXT = 100  # more processes than this, with under two rows each, are descriptions


def find_duplicates(ledger: Ledger, reversals: Bools) -> None:
    """Warn of duplicates, or drop them if that was asked for. `reversals` were left out, but their ids still count."""
    table, columns = ledger.table, ledger.columns
    money = [np.nan_to_num(row) if np.isnan(row).any() else row for row in ledger.money.values]
    money += list(ledger.exchange.marks) if ledger.exchange else []
    keys = [key.view(np.uint64) for key in (ledger.moments, ledger.processes.codes[0], *money)]
    others = sorted(set(range(len(table.header))) - set(columns.used))
    kept = np.logical_or.reduce(ledger.kept)
    copies = np.zeros(table.size, bool)
    ids = RepeatedIds(table, columns.id_like[0], kept | reversals) if columns.id_like else None
    ledger.ids = ids.ids if ids else None
    if ids and ids.none:  # rows with different ids are no duplicates
        return
    if ledger.events:
        # Another date tells a further booking from the same one reported twice. A remark does not.
        telling = [k for k in others if is_date(table.header[k]) or k in columns.recorded + columns.currency]
        twice = _repeats(
            table, kept & ledger.grouped, [*keys, ledger.events.numbers.view(np.uint64)], telling
        )
        _mark(ledger, copies, twice, "of their event in its dates and amounts", "added up")
    twice = _repeats(table, kept & ~ledger.grouped, keys, others)
    copies[twice] = True
    if twice.size and (ids or _are_telling(ledger, twice, kept)):
        _mark(ledger, copies, twice, "in every column", "kept")
    if ledger.options.drop_duplicates:
        ledger.leave_out("duplicate", copies)
    if ids:
        ids.warn(copies)


def _are_telling(ledger: Ledger, repeats: Ints, kept: Bools) -> bool:
    """Return whether repeats that chance would hardly give make up a noticeable share of the rows or of the money.

    Round sums recur, and so meet on one day by chance. So do a few of any amounts in a very large file.
    """
    first = kept.copy()
    first[repeats] = False
    amounts = np.abs(np.nan_to_num(ledger.money.values)).sum(axis=0)

    def alike(values: Floats | Ints) -> Ints:
        rising = np.sort(values[first])
        return np.searchsorted(rising, values[repeats], "right") - np.searchsorted(rising, values[repeats])

    # Of all the losses of such an amount, about this many would meet another on their day.
    recurrences = alike(amounts)
    meetings = (
        recurrences * (recurrences - 1) * alike(ledger.moments.view(np.int64)) / np.count_nonzero(first)
    )
    telling = repeats[meetings < _BY_CHANCE]
    return bool(
        len(telling) >= _NOTICED * kept.sum() or amounts[telling].sum() >= _NOTICED * amounts[kept].sum()
    )


def _mark(ledger: Ledger, copies: Bools, rows: Ints, how: str, fate: str) -> None:
    copies[rows] = True
    if rows.size and not ledger.options.drop_duplicates:
        ledger.table.warn(
            "duplicate_rows",
            f"Rows that repeat an earlier row {how}: {ledger.table.counted(rows)}. "
            f"They are {fate}. If they are double bookings, pass --drop-duplicates.",
        )


def _repeats(table: RawTable, among: Bools, keys: list[Words], others: list[int]) -> Ints:
    """Return the rows that repeat an earlier one. `keys` are the columns that were read, `others` the rest."""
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


def classify(ledger: Ledger) -> None:
    """Label the rows that have no process, since such a loss is still a loss."""
    empty = np.logical_or.reduce(np.broadcast_arrays(np.zeros(1, bool), *ledger.unlabelled()))
    if not empty.any() or not (rows := np.flatnonzero(empty & ledger.kept[0])).size:
        return
    ledger.labels = [
        (codes, [text if tidy(text) else UNCLASSIFIED for text in texts]) for codes, texts in ledger.labels
    ]
    hint = ""
    if ledger.table.formats["kind"] == "DataFrame":
        hint = ' pandas reads the label "NA" as empty, unless given keep_default_na=False.'
    ledger.table.warn(
        "unclassified",
        f'Losses with no process: {ledger.table.counted(rows)}. They count as "{UNCLASSIFIED}". Fill them in, or '
        f'give them a process with --rename "{UNCLASSIFIED}=NAME". If they are totals, remove them.{hint}',
    )


def name_processes(ledger: Ledger) -> None:
    header = ledger.table.header
    if not ledger.columns.process:
        names = [header[i] for i in ledger.columns.amount]
        ordered = sorted(names, key=natural)
        codes = np.array([[ordered.index(name)] for name in names])
        _check_count(ledger, len(names), ledger.columns.amount, math.inf)
        ledger.processes = Processes(
            np.broadcast_to(codes, ledger.values.shape), [(name,) for name in ordered]
        )
        return
    count = int(np.count_nonzero(ledger.kept))
    rows = slice(None) if count == ledger.table.size else ledger.kept[0]
    for column, (codes, texts) in zip(ledger.columns.process, ledger.labels, strict=True):
        if len(texts) > _sizes.SPELLINGS:  # refuse before any work on the labels
            spellings = int(np.count_nonzero(np.bincount(codes[rows])))
            if spellings > _sizes.SPELLINGS:
                _check_count(ledger, spellings, [column], count)
    processes = combined([merged(codes[rows], texts) for codes, texts in ledger.labels])
    _check_count(ledger, len(processes.parts), ledger.columns.process, count)
    codes = processes.codes
    if count < ledger.table.size:
        codes = np.zeros(ledger.table.size, np.int64)
        codes[rows] = processes.codes
    ledger.processes = Processes(codes[None], processes.parts)


def _check_count(ledger: Ledger, count: int, columns: list[int], rows: float) -> None:
    if count > min(_sizes.PROCESSES, max(_FREE_TEXT, rows / 2)):
        reason = None if count > _sizes.PROCESSES else f"there are only {rows:,} losses"
        titles = [ledger.table.header[i] for i in columns]
        raise _sizes.too_many_processes(ledger.table.name, titles, f"{count:,}", reason)


def screen(ledger: Ledger) -> None:
    table, columns, options = ledger.table, ledger.columns, ledger.options
    astray = _ignore_non_entries(ledger)
    if ledger.filter:
        _filter(ledger, ledger.filter, astray)
    if columns.event:
        _find_events(ledger)
    skip_bad_rows(ledger, astray)
    _skip_empty_amounts(ledger)
    reversals = _skip_negative_amounts(ledger)
    ledger.require_losses()
    if options.rates is not None:
        ledger.exchange = Exchange(table, columns, options, ledger.money.marks)
    _check_currency(ledger)
    classify(ledger)
    name_processes(ledger)
    if options.for_basel:
        keep_ten_years(ledger)
    dates = ledger.events.earliest(ledger.moments) if ledger.events else ledger.moments
    if options.start or options.end:
        ledger.leave_out("outside_window", ~observed(dates, ledger.options))
    if ledger.events:
        ledger.events.check_ids(
            ledger.moments, dates, np.logical_or.reduce(ledger.kept & (ledger.values > 0))
        )
    find_duplicates(ledger, reversals)  # by the rows' own dates
    ledger.moments = dates
    ledger.with_loss = np.logical_or.reduce(ledger.kept & (ledger.values > 0))


def _ignore_non_entries(ledger: Ledger) -> list[int]:
    """Leave out the titles and totals of each sheet or file. Return the rows whose date and amount have gone astray."""
    blank, start = ledger.money.blank[: len(ledger.values)], 0
    astray: list[int] = []
    ignored: Counter[str] = Counter()
    for table, columns in ledger.table.parts or [(ledger.table, ledger.columns)]:
        part = slice(start, start + table.size)
        found = NonEntries(
            table, columns, ledger.dated[part], ledger.values[:, part], blank[:, part], ledger.options.rules
        )
        astray += [start + row for row in found.astray]
        for kind, rows in found.rows.items():
            ignored[kind] += len(rows)
            ledger.kept[:, part][:, rows] = False
        start += table.size
    ledger.ignored = dict(sorted((+ignored).items()))
    return astray


def _filter(ledger: Ledger, row_filter: Filter, astray: list[int]) -> None:
    in_place = ledger.aligned.copy()
    in_place[astray] = False
    ledger.filtered = row_filter.dropped(in_place) & ledger.kept[0]
    ledger.leave_out("filtered", ledger.filtered)


def _find_events(ledger: Ledger) -> None:
    has_money = (np.abs(ledger.values) > 0).any(axis=0) | (ledger.recovered > 0)
    ledger.events = events = EventRows(
        ledger.table, ledger.columns.event, ledger.kept[0] & ledger.aligned & has_money
    )
    ledger.labels = [events.filled(*column) for column in ledger.labels]
    unify_processes(ledger)


def _skip_empty_amounts(ledger: Ledger) -> None:
    n = len(ledger.values)
    rows = np.flatnonzero(ledger.money.nulls & ledger.kept[0] & ledger.dated & ~ledger.grouped)
    if rows.size and n == 1:  # in a wide table they are the usual way to say no loss
        ledger.table.warn(
            "missing_amounts",
            f"Rows whose amount is a mark for no value, such as NULL: {ledger.table.counted(rows)}. They are left "
            "out. If they are losses of unknown size, give each an estimate.",
        )
    empty = {"blank": ledger.money.blank[:n], "dash": ledger.money.dash[:n], "zero": ledger.values == 0}
    recoveries = ledger.grouped & (ledger.recovered > 0)  # to be netted against their events
    for reason, which in empty.items():
        ledger.leave_out(reason, which & ~recoveries)


def _skip_negative_amounts(ledger: Ledger) -> Bools:
    """Leave out the negative amounts that belong to no event, and return their rows."""
    message = (
        "Negative amounts left out: {}. If they are recoveries or reversals, give them the ids of their "
        "losses and pass --event, or give recoveries a column and pass --recovery."
    )
    negative = (ledger.values < 0) & ledger.kept & ~ledger.grouped
    if 2 * np.count_nonzero(negative) > np.count_nonzero(ledger.kept):
        message += " They are the majority: if losses are booked as negative, reverse the column's signs."
    ledger.leave_out("negative", negative, ("negative_amounts", message))
    return np.logical_or.reduce(negative)


def _check_currency(ledger: Ledger) -> None:
    table, columns, currency = ledger.table, ledger.columns, ledger.formats.get("currency", "")
    for column in () if ledger.exchange else columns.currency:
        currency = currency_of_column(
            table, column, np.logical_or.reduce(ledger.kept), currency, ledger.options.rules
        )
    if currency:
        ledger.formats["currency"] = currency
    if ledger.money.overruled:
        stated = [text for k in columns.currency for text in table.labels(k)[1]]
        stated += [code for k in columns.amount for code in sorted(named_in(table.header[k]))[:1]]
        warn_of_format(table, ledger.money.overruled, stated if ledger.exchange else [currency])
