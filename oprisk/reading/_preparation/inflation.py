"""Restating amounts to the prices of one day."""

import decimal
import math

import numpy as np

from oprisk import _text
from oprisk._checks import Floats, Ints
from oprisk._text import listed
from oprisk.errors import InputError
from oprisk.reading._dates.periods import Schedule, iso_day, last_day, looked_up, nearest_given, unit_of
from oprisk.reading._options import Options
from oprisk.reading._table.table import RawTable

_YEAR = decimal.Decimal("365.25")
_LONGEST = 100  # years; more is a mistyped date
_SLACK = 1.05  # a gap this close above the threshold hardly moves a fit
_STRAY = 0.01  # the share of losses that may lie below the amount from which they were collected


def price_day(options: Options, days: Ints, large: Ints) -> int:
    """By default the window's end. `large` are the days of the losses that reach the threshold as booked."""
    if given := options.prices_of or options.end:
        return last_day(given)
    return int((large if large.size else days).max())


def price_factors(table: RawTable, inflation: float | Schedule, rows: Ints, days: Ints, today: int) -> Floats:
    """What one unit of money of each of these days is in that of `today`."""
    if not isinstance(inflation, dict):
        far = int(np.argmax(np.abs(days - today)))
        if abs(int(days[far]) - today) > _LONGEST * _YEAR:
            raise InputError(
                f"{table.name}, row {table.row_name(int(rows[far]))}: a loss of {iso_day(days[far])} would be "
                f"restated to prices of {iso_day(today)}, and no yearly rate holds for over {_LONGEST} years. "
                "Correct the date or --prices-of, or give a price index."
            )
        distinct, which = np.unique(days, return_inverse=True)
        # In decimal, since the last bit of a power differs between processors, and a rerun compares bits.
        with decimal.localcontext(decimal.Context(prec=20)):
            daily = (1 + decimal.Decimal(str(inflation))).ln() / _YEAR
            return np.array([float((daily * (today - day)).exp()) for day in distinct.tolist()])[which]
    then, [now] = looked_up(inflation, days), looked_up(inflation, np.array([today]))
    if np.isnan(now):
        raise InputError(
            f"The price index has no value for {iso_day(today)}, the day to whose prices amounts are restated. "
            f"{nearest_given(inflation, today)} Add it, or name another day with --prices-of (prices_of=)."
        )
    if (missing := np.flatnonzero(np.isnan(then))).size:
        row, day = int(rows[missing[0]]), int(days[missing[0]])
        raise InputError(
            f"{table.name}, row {table.row_name(row)}: the price index has no value for {iso_day(day)}, the date "
            f"of the loss. {nearest_given(inflation, day)} Add it, or leave the loss out with --start or --end."
        )
    return now / then


def warn_of_threshold(
    table: RawTable, names: tuple[str, ...], thresholds: Floats, codes: Ints, booked: Floats, most: float
) -> None:
    """Old losses were collected from an amount that is up to `most` times higher in today's money.

    That does no harm where the file also holds losses which stay below the threshold at that factor.
    """
    small = booked * most <= _SLACK * thresholds[codes]
    counts = np.bincount(codes, minlength=len(names))
    incomplete = (thresholds > 0) & (np.bincount(codes, small, len(names)) < _STRAY * counts)
    if most <= _SLACK or not incomplete.any():
        return
    given = float(thresholds[incomplete].max())
    digit = 10.0 ** (math.floor(math.log10(given * most)) - 2)
    complete = _text.amount(math.ceil(round(given * most / digit, 6)) * digit)
    whose = "" if incomplete.all() else f" of {listed([names[i] for i in np.flatnonzero(incomplete)])}"
    table.warn(
        "threshold_restated",
        f"The threshold applies to restated amounts, which are up to {most:.3g} times those booked. If the "
        f"losses{whose} were collected from {_text.amount(given)} in the money of their day, they are complete "
        f"only from {complete}, and the early years look too quiet. In that case raise the threshold to it.",
    )


def sentence(inflation: float | Schedule, today: int, factors: Floats) -> str:
    by = (
        f"a price index by {unit_of(inflation)}"
        if isinstance(inflation, dict)
        else f"{_text.percent(inflation)} a year"
    )
    span = " to ".join(dict.fromkeys(f"{factor:.4g}" for factor in (factors.min(), factors.max())))
    return f"Amounts are restated to prices of {iso_day(today)} by {by}, which multiplies them by {span}."
