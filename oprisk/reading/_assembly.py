"""From the kept entries of a ledger to a history, in an order that the file's order cannot change.

Events reach a database late. Their recording dates say how much of each recent step has been recorded so far, and the
latest stands for the day of the export. A long delay shows only for old events, so the delays are a truncated sample,
and the shares are Lynden-Bell's estimate. `scipy.stats.ecdf` allows for censoring, but not for truncation.
"""

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.errors import InputError
from oprisk.history import Events, LossHistory, Source
from oprisk.model import Moments, ends_of
from oprisk.reading._dates.column import read_dates
from oprisk.reading._ledger.details import event_details
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._ledger.steps import day_numbers, timeline
from oprisk.reading._sources.header import net_of_insurance, unused_for_basel
from oprisk.reading._warnings import data_warnings

_FEWEST = 30  # events with both dates
_MOST_ODD = 0.1  # the share of events whose recording date may be missing, or before the event
_RECENT = 730  # days of events that tell of each delay, so that an old migration of the database does not
_LONGEST = 1826
_STRAY = 90  # days after the one before, from which a recording date is a slip of the pen
_LEAST = 0.02


def on_record(ledger: Ledger, dates: Moments) -> tuple[Floats, Ints, Floats] | None:
    """Return the share of each step that is recorded so far, each step's age, and the delay of each kept row.

    It is None without a column of recording dates, or if one that was only found by its name is unfit.
    """
    table, options = ledger.table, ledger.options
    if not ledger.columns.recorded:
        return None
    column, kept = ledger.columns.recorded[0], ledger.kept.any(axis=0)
    place, occurred = f'{table.name}, column "{table.header[column]}"', day_numbers(ledger.moments[kept])
    try:
        moments = read_dates(table, column, options.dating, ledger.wanted).moments
        recordings = (ledger.events.earliest(moments) if ledger.events else moments)[kept]
        recorded = day_numbers(recordings)
        if ledger.in_utc:  # which may have moved an event to the day after its local recording
            recorded += recorded == occurred - 1
        sound = ~np.isnat(recordings) & (recorded >= occurred)
        if np.count_nonzero(sound) < max(_FEWEST, (1 - _MOST_ODD) * len(sound)):
            raise InputError(
                f"{place} has a date on or after the event's for {np.count_nonzero(sound):,} of {len(sound):,} "
                f"losses, and the delay takes {1 - _MOST_ODD:.0%} of them, and at least {_FEWEST}. Correct it, or "
                "pass --no-recorded (recorded=False)."
            )
    except InputError as error:
        if options.recorded:
            raise
        if np.count_nonzero(kept) >= _FEWEST:
            table.warn("delay_unknown", f"Late recording is not allowed for. {error}")
        return None
    exported = _latest(day_numbers(moments[~np.isnat(moments)]))  # the rows left out tell of it too
    sound &= recorded <= exported
    if not sound.all():
        odd = table.counted(np.flatnonzero(kept)[~sound])
        message = f"Recording dates that are missing, before the event, or long after all others: {odd}."
        table.warn("odd_recording_dates", f"{message} Those losses count, and say nothing of the delay.")
    first, last = day_numbers(dates), day_numbers(ends_of(dates, options.step) - np.timedelta64(1, "s"))
    today = max(exported, occurred.max(), last[-1] if options.end else first[-1])
    shares = _within((recorded - occurred)[sound], today - occurred[sound])
    ages, delays = today - (first + last) // 2, np.full(np.size(kept), np.nan)
    delays[kept] = np.where(sound, recorded - occurred, np.nan)
    return np.maximum(shares[np.clip(ages, 0, len(shares) - 1)], _LEAST), ages, delays


def _latest(days: Ints) -> int:
    """Return the latest of these days, but for a few that lie far beyond the rest."""
    last = np.unique(days[days >= np.quantile(days, 0.99, method="lower")])
    return int(last[np.argmax(np.append(np.diff(last) > _STRAY, True))])


def _within(delay: Ints, age: Ints) -> Floats:
    """Return the share of events that are recorded within each number of days, by Lynden-Bell's product.

    An event shows only if its delay is at most its age. So each factor comes from the events that are old enough:
    of those recorded within d days, the share that took less than d.
    """
    longest = min(int(age.max()) // 2, _LONGEST)
    since, until = np.maximum(delay, age - _RECENT), np.minimum(age, longest)
    since, until, delay = (days[since <= until] for days in (since, until, delay))
    at_risk = np.cumsum(
        np.bincount(since, minlength=longest + 2) - np.bincount(until + 1, minlength=longest + 2)
    )
    just_then = np.bincount(delay[since == delay], minlength=longest + 2)
    return np.cumprod((1 - just_then / (at_risk + 1))[:0:-1])[::-1]


def assemble(ledger: Ledger, name: str | None, sha256: str | None) -> LossHistory:
    table, columns, options = ledger.table, ledger.columns, ledger.options
    kept = slice(None) if ledger.kept.all() else ledger.kept.ravel()  # a slice copies nothing
    moments = np.broadcast_to(ledger.moments, ledger.kept.shape).reshape(-1)[kept]
    amounts, codes = ledger.values.reshape(-1)[kept], ledger.processes.codes.reshape(-1)[kept]
    has_loss = np.bincount(codes, minlength=len(ledger.processes.parts)) > 0
    present = np.flatnonzero(has_loss)
    process = codes if has_loss.all() else (np.cumsum(has_loss) - 1)[codes]

    if options.step == "hour" and (moments == moments.astype("datetime64[D]")).all():
        raise InputError(
            f'{table.name}, column "{table.header[columns.date]}" has no times of day, which steps of one '
            "hour need. Name a column that has them, or take a longer --step."
        )
    ends = moments[[moments.view(np.int64).argmin(), moments.view(np.int64).argmax()]]
    first, last = np.datetime_as_string(ends, unit="D").tolist()

    def extremes() -> str:
        early, late = (table.row_name(int(np.argmax(ledger.moments == end))) for end in ends)
        return f"{table.name}: the losses run from {first} (row {early}) to {last} (row {late})"

    time = timeline(moments, len(present), options, extremes)

    cell = time.step * len(present)
    cell += process
    shares, ages, delays = on_record(ledger, time.dates) or (None, None, None)
    if delays is not None:
        delays = np.broadcast_to(delays, ledger.kept.shape).reshape(-1)[kept]
        delays = delays[np.lexsort((delays, amounts, cell))]
    details = event_details(ledger, cell, amounts)
    cell, amounts = _in_order(cell, amounts)
    losses = np.bincount(cell, amounts, len(time.dates) * len(present)).reshape(-1, len(present))
    step = cell // len(present)
    cell -= step * len(present)
    names = ledger.processes.names
    history = LossHistory(
        losses, [names[i] for i in present], step=options.step, threshold=ledger.threshold[present]
    )
    combined = columns.process if len(columns.process) > 1 else []
    netted = bool(columns.recovery) or options.recovery is False
    further = {
        "prepared": ledger.prepared,
        "unused": unused_for_basel(table.header, columns, netted, bool(ledger.recovered_on)),
        "net_of_insurance": net_of_insurance(table.header, columns),
        "rules": options.rules.version,
    }
    history = history._with(dates=time.dates)
    return history._with(
        steps_per_year=time.steps_per_year,
        _holidays=np.array(options.holidays or [], "datetime64[D]"),
        on_record=shares,
        _ages=ages,
        _delays=delays,
        _details=details,
        events=Events(step, cell, amounts),
        labels={
            table.header[k]: tuple(ledger.processes.parts[i][n] for i in present)
            for n, k in enumerate(combined)
        },
        warnings=(*table.warnings, *data_warnings(ledger, history, moments, amounts)),
        source=Source(
            name=name,
            sha256=sha256,
            options=options.to_dict(),
            columns=(columns._replace(recorded=[]) if shares is None else columns).names(table.header),
            formats=ledger.formats | {key: value for key, value in further.items() if value},
            rows=table.size,
            ignored=ledger.ignored,
            skipped=ledger.skipped,
            first=first,
            last=last,
        ),
    )


def _in_order(cell: Ints, amounts: Floats) -> tuple[Ints, Floats]:
    """Sort by cell, which is overwritten, and then by amount. `np.lexsort` is several times slower."""
    if amounts.max() < 2.0**61 / 100 / (cell.max() + 1):
        scratch = amounts * 100
        cents = np.rint(scratch, out=scratch).astype(np.int64)
        # The usual case: cell and amount fit one integer, and one sort.
        if (np.divide(scratch, 100, out=scratch) == amounts).all():
            bits = int(cents.max()).bit_length()
            cell <<= bits
            cell |= cents
            cell.sort()
            np.divide(np.bitwise_and(cell, (1 << bits) - 1, out=cents), 100, out=scratch)
            return np.right_shift(cell, bits, out=cell), scratch
    by_amount = np.argsort(amounts)
    keys = np.sort(cell[by_amount] << 32 | np.arange(len(cell)))
    return keys >> 32, amounts[by_amount[keys & 0xFFFFFFFF]]
