"""Events reach a database late. With their recording dates, how much of each recent step is on record yet.

The latest recording date stands for the day of the export. A long delay shows only for old events, so the delays
are a truncated sample, and the shares are Lynden-Bell's estimate. `scipy.stats.ecdf` allows for censoring, but
not for truncation.
"""

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.errors import InputError
from oprisk.model import Moments, ends_of
from oprisk.reading._dates.column import read_dates
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._ledger.steps import day_numbers

_FEWEST = 30  # events with both dates
_MOST_ODD = 0.1  # the share of events whose recording date may be missing, or before the event
_RECENT = 730  # days of events that tell of each delay, so that an old migration of the database does not
_LONGEST = 1826
_STRAY = 90  # days after the one before, from which a recording date is a slip of the pen
_LEAST = 0.02


def on_record(ledger: Ledger, dates: Moments) -> Floats | None:
    """By step. None without a column of recording dates, or if one that was only found by its name is unfit."""
    table, options = ledger.table, ledger.options
    if not ledger.columns.recorded:
        return None
    column, kept = ledger.columns.recorded[0], ledger.kept.any(axis=0)
    place, occurred = f'{table.name}, column "{table.header[column]}"', day_numbers(ledger.moments[kept])
    try:
        moments = read_dates(table, column, options.dating, ledger.wanted).moments
        recordings = (ledger.events.earliest(moments) if ledger.events else moments)[kept]
        recorded = day_numbers(recordings)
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
    return np.maximum(shares[np.clip(today - (first + last) // 2, 0, len(shares) - 1)], _LEAST)


def _latest(days: Ints) -> int:
    """But for a few that lie far beyond the rest."""
    last = np.unique(days[days >= np.quantile(days, 0.99, method="lower")])
    return int(last[np.argmax(np.append(np.diff(last) > _STRAY, True))])


def _within(delay: Ints, age: Ints) -> Floats:
    """The share of events that are recorded within each number of days, by Lynden-Bell's product.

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
