"""Which entries of a ledger are kept. Each of the others is counted under the first reason that fits."""

from collections import Counter

import numpy as np

from oprisk._checks import Bools
from oprisk.reading._ledger.bad_rows import skip_bad_rows
from oprisk.reading._ledger.duplicates import find_duplicates
from oprisk.reading._ledger.events import EventRows
from oprisk.reading._ledger.exchange import Exchange
from oprisk.reading._ledger.filters import Filter
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._ledger.processes import classify, name_processes
from oprisk.reading._ledger.steps import observed, ten_years
from oprisk.reading._money import one_currency
from oprisk.reading._money.currencies import named_in
from oprisk.reading._sources import booked
from oprisk.reading._sources.non_entries import NonEntries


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
        _keep_ten_years(ledger)
    dates = ledger.events.earliest(ledger.moments) if ledger.events else ledger.moments
    if options.start or options.end:
        ledger.leave_out("outside_window", ~observed(dates, ledger.options))
    find_duplicates(ledger, reversals)  # by the rows' own dates
    ledger.moments = dates
    ledger.with_loss = np.logical_or.reduce(ledger.kept & (ledger.values > 0))


def _ignore_non_entries(ledger: Ledger) -> list[int]:
    """Each sheet or file has its own titles and totals. Returns the rows whose date and amount have gone astray."""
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
    dropped = row_filter.dropped(in_place) & ledger.kept[0]
    ledger.leave_out("filtered", dropped)
    ledger.prepared.append(row_filter.sentence(int(np.count_nonzero(dropped))))


def _find_events(ledger: Ledger) -> None:
    has_money = (np.abs(ledger.values) > 0).any(axis=0) | (ledger.recovered > 0)
    ledger.events = events = EventRows(
        ledger.table, ledger.columns.event, ledger.kept[0] & ledger.aligned & has_money
    )
    ledger.labels = [events.filled(*column) for column in ledger.labels]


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
    """Those that belong to no event. Returns their rows."""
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
        currency = one_currency.of_column(
            table, column, np.logical_or.reduce(ledger.kept), currency, ledger.options.rules
        )
    if currency:
        ledger.formats["currency"] = currency
    if ledger.money.overruled:
        stated = [text for k in columns.currency for text in table.labels(k)[1]]
        stated += [code for k in columns.amount for code in sorted(named_in(table.header[k]))[:1]]
        one_currency.warn_of_format(table, ledger.money.overruled, stated if ledger.exchange else [currency])


def _keep_ten_years(ledger: Ledger) -> None:
    """Basel counts each booking in its own year. So an old event's late bookings count, and not its early ones."""
    if ledger.options.recovery is None and (ledger.kept[0] & (ledger.recovered > 0)).any():
        booked.check_netting(ledger.table, ledger.columns.amount[0], ledger.columns.recovery)
    if ledger.events and (rows := ledger.kept.any(axis=0) & ledger.dated).any():
        ledger.options = ten_years(ledger.options, ledger.moments[rows])
        outside = ~observed(ledger.moments, ledger.options)
        ledger.events.keep_only(~outside)
        ledger.leave_out("outside_window", outside)
