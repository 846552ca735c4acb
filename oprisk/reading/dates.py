"""A column of dates. One order of day and month holds for all of it, or the column is refused.

pandas and dateutil are not used here: they swap day and month where that makes a cell readable,
and fill in what is missing from today's date.
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oprisk._checks import Bools, Ints
from oprisk.errors import InputError
from oprisk.model.calendar import Moments
from oprisk.reading.shapes import Shape, distinct, number, shapes
from oprisk.reading.table import Table

DAY = 86_400
_NONE = np.iinfo(np.int64).min  # NaT
_YEARS = (1000, 9998)  # 0001 and 9999 are what databases write for "unknown"
_SERIAL_1970 = 25_569
_SERIALS = (_SERIAL_1970, 73_051)  # 1970 to 2099; below lie the 20210 of a mistyped year, and most codes
_PIVOT = 69  # as in POSIX: 68 is 2068, and 69 is 1969

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? )?"
_ZONE_NAME = r"(?:z|utc|msk|mes?z|uhr|(?![ap]m)[a-z]{1,3}t)"
_ZONE = (
    rf"(?: ?{_ZONE_NAME})?(?: ?[+-]00?(?::?00)?)?"
    rf"(?: ?\[[\w/+-]+\]| \(?{_ZONE_NAME}\)?| [a-z]+/[a-z_/]+)?"
)
_CLOCK = r"(?P<H>00?)(?:[:.](?P<M>00)(?:[:.](?P<S>00)(?:[.,]0+)?)?|(?= ?[ap]))(?: ?(?P<half>[ap])\.? ?m\.?)?"
# An offset needs a time or ISO's colon: the "-04" of 2021-03-04-04 is no zone.
_TIME = rf"(?:(?:t|,? |:| at | - ){_CLOCK}{_ZONE}|z| utc|[+-]00:00)?"
_NAME, _DAY, _YEAR = r"(?P<name>[a-z]{3,10})\.?", r"(?P<d>00?)(?:st|nd|rd|th|er)?", r"(?P<y>0000|00)"
_GAP = r"(?: de |[-/.,]? ?)"
# Compiled on first use: most files need only the first.
_LAYOUTS = {
    "year-month-day": rf"{_WEEKDAY}(?P<y>0000) ?[-/.年] ?(?P<m>00?) ?[-/.月] ?(?P<d>00?)[.日]?{_TIME}",
    "yyyymmdd": rf"(?P<y>0000)(?P<m>00)(?P<d>00)(?:\.0|[t ]?(?P<H>00):?(?P<M>00):?(?P<S>00)?{_ZONE})?",
    "either": rf"{_WEEKDAY}(?P<d>00?)[-/. ] ?(?P<m>00?)[-/. ] ?{_YEAR}\.?{_TIME}",
    "day, month name, year": rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}{_TIME}",
    "month name, day, year": rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}(?:, ?|[-/ ]){_YEAR}{_TIME}",
    "year, month name, day": rf"(?P<y>0000){_GAP}{_NAME}{_GAP}{_DAY}{_TIME}",
    "month name, day, time, year": rf"{_WEEKDAY}{_NAME} {_DAY} {_CLOCK}{_ZONE} (?P<y>0000)",
    "year-month": r"(?P<y>0000)[-/m](?P<m>00?)",
    "month/year": r"(?P<m>00?)[-/](?P<y>0000)",
    "month name, year": rf"{_NAME}{_GAP}(?P<y>0000)",
    "spreadsheet serial": r"(?P<serial>00000)(?:[.,](?P<fraction>0{1,12})0*)?",
}
MONTH_LAYOUTS = frozenset(["year-month", "month/year", "month name, year"])
# Loose, for telling a stray row of the table from a title or a footnote.
DATE_LIKE = re.compile(r"\d[-/.]\d\d?[-/.]\d|\d[- ][^\W\d]{3,9}[- ]\d\d|\b(19|20)\d\d[01]\d[0-3]\d\b")
_FEW = 20  # one cell in so many
_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}


class Dates(NamedTuple):
    """`moments` are as written, whatever their zone, and NaT where a cell is no date."""

    moments: Moments
    layouts: list[str]


def read_dates(table: Table, column: int, order: str | None, step: str, wanted: Bools | None = None) -> Dates:
    """Only the `wanted` rows, by default all, have a say in the format."""
    cells = table.dates(column)
    if cells.dtype.kind == "M":
        moments = cells.astype("datetime64[s]")
        low, high = np.datetime64(f"{_YEARS[0]}"), np.datetime64(f"{_YEARS[1] + 1}")
        moments[(moments < low) | (moments >= high)] = np.datetime64("NaT", "s")
        return Dates(moments, ["typed dates"])
    texts = cells.astype(np.bytes_, copy=False)
    origin, codes = distinct(texts)
    heard = np.ones(len(origin), bool)
    if wanted is not None:
        rows = np.flatnonzero(wanted)[::-1]
        origin[codes[rows]] = rows
        heard = wanted[origin]
    seconds = np.full(len(origin), _NONE)
    layouts = set()
    undecided = []
    for shape in shapes(texts if codes is origin else texts[origin]):
        plain = "".join(
            c for c in unicodedata.normalize("NFD", shape.text.lower()) if not unicodedata.combining(c)
        )
        shape = Shape(plain, shape.rows, shape.digits)
        label, match = _layout(plain)
        if match is None:
            continue
        if label == "either":
            undecided.append((shape, match))
            continue
        seconds[shape.rows] = found = _serial(shape, match) if "serial" in label else _moments(shape, match)
        if (read := (found != _NONE) & heard[shape.rows]).any():
            layouts.add(label)
            if step != "month" and label in MONTH_LAYOUTS:
                row = int(origin[shape.rows[np.argmax(read)]])
                raise InputError(
                    f"{table.place(row, column)}: {table.quoted(row, column)} is a month without a day. "
                    "Give the day, or pass --step month."
                )
    if undecided:
        rows = np.concatenate([shape.rows for shape, _ in undecided])
        readings = {
            name: np.concatenate([_moments(shape, match, fields) for shape, match in undecided])
            for name, fields in _ORDERS.items()
            if order in (None, name)
        }
        say = slice(None) if wanted is None else heard[rows]
        evidence = {name: reading[say] for name, reading in readings.items()}
        if order is None:
            order = _settle(table, column, origin[rows[say]], evidence)
            counts = np.bincount(codes if wanted is None else codes[wanted])
            _check_evidence(table, origin[rows[say]], counts[rows[say]], evidence, order)
        _check_half_converted(table, column, seconds[(seconds != _NONE) & heard], evidence[order])
        seconds[rows] = readings[order]
        if evidence[order].size:
            layouts.add(order.replace("-", " "))
    return Dates((seconds if codes is origin else seconds.take(codes)).view("datetime64[s]"), sorted(layouts))


def _layout(text: str) -> tuple[str, re.Match[str] | None]:
    for label, pattern in _LAYOUTS.items():
        if match := re.fullmatch(pattern, text):
            return label, match
    return "", None


def _month(name: str) -> int:
    """The month that a name or its beginning stands for, or 0."""
    fitting = [i + 1 for i, names in enumerate(_MONTHS) if f" {name}" in f" {names}"]
    return fitting[0] if len(fitting) == 1 else 0


def _moments(shape: Shape, match: re.Match[str], order: str = "dmy") -> Ints:
    """Seconds since 1970. The groups d, m and y of the match are taken to hold the fields in `order`."""
    groups = match.groupdict()
    source = dict(zip(order, "dmy", strict=True))

    def field(name: str, default: int = 0) -> NDArray[np.signedinteger]:
        group = source.get(name, name)
        return (
            number(shape.of(match, group))
            if groups.get(group)
            else np.full(len(shape.rows), default, np.int32)
        )

    year, month, day = field("y"), field("m", _month(groups.get("name") or "?")), field("d", 1)
    if len(groups[source["y"]]) == 2:
        year += np.where(year < _PIVOT, 2000, 1900)
    hour, minute, second = field("H"), field("M"), field("S")
    fine: Bools = (year >= _YEARS[0]) & (year <= _YEARS[1]) & (month >= 1) & (month <= 12) & (day >= 1)
    if groups.get("half"):
        fine &= hour <= 12
        hour = hour % 12 + 12 * (groups["half"] == "p")
    clock = (hour * 60 + minute) * 60 + second
    fine &= (clock <= DAY) & (minute < 60) & (second <= 60)
    months = year * 12 + month - (1970 * 12 + 1)
    first = months.min()
    months -= first
    starts = (
        np.arange(first, first + months.max() + 2)
        .astype("datetime64[M]")
        .astype("datetime64[D]")
        .view(np.int64)
    )
    fine &= day <= np.diff(starts).astype(np.int32).take(months)
    seconds = (starts * DAY).take(months)
    seconds += (day - 1) * DAY + np.minimum(clock, DAY - 1)  # 24:00 and a leap second keep the date written
    seconds[~fine] = _NONE
    return seconds


def _serial(shape: Shape, match: re.Match[str]) -> Ints:
    day, fraction = number(shape.of(match, "serial")).astype(np.int64), shape.of(match, "fraction")
    clock = np.rint(number(fraction) * float(DAY) / 10 ** fraction.shape[1]).astype(np.int64)
    fine = (day >= _SERIALS[0]) & (day < _SERIALS[1])
    return np.where(fine, (day - _SERIAL_1970) * DAY + np.minimum(clock, DAY - 1), _NONE)


def _settle(table: Table, column: int, rows: Ints, readings: dict[str, Ints]) -> str:
    """The one order that these cells allow."""
    by_day, by_month, by_year = readings.values()
    only_day, only_month = (by_day != _NONE) & (by_month == _NONE), (by_month != _NONE) & (by_day == _NONE)

    def first(which: Bools) -> tuple[int, str]:
        row = int(rows[which].min())
        return row, table.quoted(row, column)

    def spelled(reading: Ints, row: int) -> str:
        return f"{reading[rows == row].view('datetime64[s]')[0].item():%d %B %Y}".lstrip("0")

    def refusal(which: Bools, one: Ints, other: Ints, flags: str) -> InputError:
        row, text = first(which)
        return InputError(
            f"{table.place(row, column)}: {text} could be {spelled(one, row)} or {spelled(other, row)}, "
            f"and no other row settles it. Pass {flags} (date_order= in Python)."
        )

    if only_day.any() and only_month.any():
        (row, text), (other, other_text) = first(only_day), first(only_month)
        raise InputError(
            f"{table.place(row, column)}: {text} has the day first, but {other_text} in row "
            f"{table.row_name(other)} has the month first. One order must hold for the whole column: "
            "correct the dates, or say which order is right with --day-first or --month-first."
        )
    if not only_day.any() and not only_month.any() and (by_day != by_month).any():
        raise refusal(by_day != by_month, by_day, by_month, "--day-first or --month-first")
    order = "month-first" if only_month.any() else "day-first"
    # Nearly every dd/mm/yy is a valid yy/mm/dd too. The wrong reading takes days for years, and so
    # scatters the losses over three decades: year first is a real rival only if it scatters them less.
    chosen = readings[order]
    read = chosen != _NONE
    if read.any() and (by_year[read] != _NONE).all() and np.ptp(by_year[read]) < np.ptp(chosen[read]):
        raise refusal(read & (chosen != by_year), chosen, by_year, f"--{order} or --year-first")
    return order


def _check_evidence(table: Table, rows: Ints, counts: Ints, readings: dict[str, Ints], order: str) -> None:
    """Three dates in five have a day above 12. If hardly any has, a slip of the pen may be what settled it."""
    read, other = readings[order], readings["day-first" if order == "month-first" else "month-first"]
    deciding = (read != _NONE) & (other == _NONE)
    if 0 < _FEW * counts[deciding].sum() <= counts[(other != _NONE) & (read != other)].sum():
        table.warn(
            "format_from_few_rows",
            f"Dates were read {order} on the evidence of {table.rows_named(np.sort(rows[deciding]))} alone. "
            "Confirm or correct that with --day-first or --month-first.",
        )


def _check_half_converted(table: Table, column: int, certain: Ints, written: Ints) -> None:
    """A spreadsheet set to the other order converts the dates that it can, swapped, and leaves the rest."""

    def days(seconds: Ints) -> Ints:
        moments = seconds[seconds != _NONE].view("datetime64[s]")
        return (moments.astype("datetime64[D]") - moments.astype("datetime64[M]")).view(np.int64) + 1

    if len(certain) < 3 or days(certain).max() > 12:
        return
    if len(left := days(written)) >= 3 and left.min() > 12:
        table.warn(
            "swapped_dates",
            f'In "{table.header[column]}", the dates up to the 12th of a month are stored in one form and all '
            "later ones in another. A spreadsheet has probably converted the former with day and month "
            "swapped. Export the dates again from their source.",
        )
