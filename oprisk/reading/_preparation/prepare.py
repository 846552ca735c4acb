"""From the entries of a ledger to the losses that count: renamed, converted, netted, restated and cut off."""

import numpy as np

from oprisk._checks import Floats
from oprisk.history import collection_threshold
from oprisk.reading._dates.periods import Schedule
from oprisk.reading._ledger.events import EventRows
from oprisk.reading._ledger.exchange import Exchange
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._ledger.steps import day_numbers
from oprisk.reading._money.rounding import rounded, scaled
from oprisk.reading._preparation import inflation, renaming
from oprisk.reading._table.labels import folded


def prepare(ledger: Ledger) -> None:
    options = ledger.options
    if options.rename:
        _rename(ledger, options.rename)
    if ledger.exchange:
        _convert(ledger, ledger.exchange)
    gross = ledger.values
    if ledger.columns.recovery:
        _warn_of_lone_recoveries(ledger)
    if ledger.events:
        gross = _net_events(ledger, ledger.events)
    elif ledger.columns.recovery:
        _net_recoveries(ledger)
    ledger.threshold = _threshold(ledger)
    if options.inflation is not None:
        _restate(ledger, options.inflation, gross)
    if ledger.threshold.any():
        ledger.leave_out("below_threshold", ledger.values < ledger.threshold[ledger.processes.codes])
    ledger.require_losses()


def _rename(ledger: Ledger, rename: dict[str, str]) -> None:
    labels = [ledger.table.labels(column)[1] for column in ledger.columns.process]
    renaming.check_names(ledger.table.name, rename, ledger.processes, labels)
    ledger.processes = renaming.renamed(ledger.processes, rename)
    ledger.prepared += renaming.sentences(rename)


def _convert(ledger: Ledger, exchange: Exchange) -> None:
    """All rows of an event bear its date by now, so that a reversal in full leaves nothing."""
    ledger.require_losses()
    days, columns = day_numbers(ledger.moments), enumerate(zip(ledger.values, ledger.kept, strict=True))
    ledger.values = np.array([exchange.converted(k, values, kept, days) for k, (values, kept) in columns])
    if ledger.columns.recovery:
        each = enumerate(ledger.recoveries, 1)
        ledger.recovered = np.sum(
            [exchange.converted(k, recoveries, ledger.kept[0], days) for k, recoveries in each], axis=0
        )
    message = (
        "Entries left out, whose currency is missing or given in two ways: {}. Any loss in them is missing."
    )
    ledger.leave_out("bad_row", exchange.unnamed, ("bad_rows", message))
    ledger.prepared += exchange.finish()


def _warn_of_lone_recoveries(ledger: Ledger) -> None:
    alone = ledger.dated & (ledger.recovered > 0) & ~(ledger.values[0] > 0) & ~ledger.grouped
    if (rows := np.flatnonzero(alone & ledger.unfiltered)).size:
        ledger.table.warn(
            "recovery_without_loss",
            f"Recoveries in rows that have no loss: {ledger.table.counted(rows)}. They are not netted. "
            "Move each to the row of its loss, or give both one id and pass --event.",
        )


def _net_recoveries(ledger: Ledger) -> None:
    gross, recovered = ledger.values[0], ledger.recovered
    ledger.values = np.where(recovered > 0, rounded(np.maximum(gross - recovered, 0.0), gross), gross)[None]
    ledger.leave_out("fully_recovered", ledger.values <= 0)


def _net_events(ledger: Ledger, events: EventRows) -> Floats:
    """Returns what was booked for each event, before reversals and recoveries."""
    ledger.require_losses()
    if ledger.columns.process:
        events.check_processes(ledger.processes, ledger.kept[0])
    ledger.values, gross, merged, sentence = events.netted(
        ledger.values, ledger.recovered, ledger.processes, ledger.kept
    )
    ledger.leave_out("merged_into_event", merged)
    ledger.prepared.append(sentence)
    if (rows := np.flatnonzero((ledger.values < 0).any(axis=0) & ledger.grouped)).size:
        ledger.table.warn(
            "negative_events",
            f"Events whose reversals and recoveries exceed their losses: {ledger.table.counted(rows)}. They are "
            "left out. If one reverses a loss that has another id, that loss still counts: correct the id.",
        )
    ledger.leave_out("netted_to_nothing", ledger.values <= 0)
    return gross


def _threshold(ledger: Ledger) -> Floats:
    given, names = ledger.options.threshold, ledger.processes.names
    if isinstance(given, dict):
        known = {folded(name): name for name in names}
        given = {known.get(folded(name), name): value for name, value in given.items()}
    return collection_threshold(given, names)


def _restate(ledger: Ledger, prices: float | Schedule, gross: Floats) -> None:
    ledger.require_losses()
    table, kept = ledger.table, ledger.kept
    rows, amounts, codes = np.nonzero(kept)[1], ledger.values[kept], ledger.processes.codes[kept]
    days = day_numbers(ledger.moments[rows])
    today = inflation.price_day(ledger.options, days, days[amounts >= ledger.threshold[codes]])
    factors = inflation.price_factors(table, prices, rows, days, today)
    most = float(factors.max())
    inflation.warn_of_threshold(table, ledger.processes.names, ledger.threshold, codes, gross[kept], most)
    ledger.values[kept] = scaled(amounts, factors)
    ledger.prepared.append(inflation.sentence(prices, today, factors))
