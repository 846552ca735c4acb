"""Columns of amounts. One decimal mark holds for all of them, and without rates one currency.

pandas is not used here: it drops a thousands mark wherever it stands, and so reads 12,5 as 125.
Arithmetic on amounts gives what one would write down, so that a threshold cuts where it should.
"""

import functools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats
from oprisk.errors import InputError
from oprisk.model import MAX_AMOUNT
from oprisk.reading._currencies import Mark, code_of, currency_of_cells, meanings, named_in
from oprisk.reading._labels import no_number
from oprisk.reading._options import Options
from oprisk.reading._shapes import FEW, ZERO, Shape, number, shapes, winner
from oprisk.reading._table import RawTable

_DASHES = dict.fromkeys(map(ord, "\u2010\u2012\u2013\u2014\u2212"), "-")
_APOSTROPHES = dict.fromkeys(map(ord, "\u2019\u02bc"), "'")
_PARTS = re.compile(
    r"(?P<before>[^0]*?)(?P<body>(?:(?<![^\W\d])[.,])?0.*?(?:[.,]--?|[.,])?)(?P<after>[^0.,][^0]*|)"
)
_EXACT_DIGITS = 15  # so many digits and their power of ten are exact doubles: the quotient rounds correctly
_POWERS = np.array([float(10**k) for k in range(23)])  # those that a double holds exactly


def _grammar(decimal: str, other: str) -> re.Pattern[str]:
    # Groups of three, or of two before the last as in India.
    grouped = rf"0{{1,3}}(?P<mark>[{other} '_])(?:(?:000(?P=mark))*|(?:00(?P=mark))+)000"
    return re.compile(
        rf"(?P<whole>(?P<grouped>{grouped})|0*)(?:[{decimal}](?:(?P<fraction>0*)|--?))?"
        r"(?:[eE](?P<sign>[+-]?)(?P<exponent>0{1,3}))?"
    )


_GRAMMARS = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}


class ParsedAmounts(NamedTuple):
    """Each array has a row for each column read. `values` is NaN where blank, a dash, or unreadable."""

    values: Floats
    blank: Bools
    dash: Bools
    formats: dict[str, str]
    marks: list[Mark]
    nulls: Bools  # the rows whose first column is blank by a mark such as NULL
    overruled: str  # the one currency that the number formats show, where something else says what it is
    unsound_marks: list[Mark]  # those of the rows that have no say, such as the filtered ones
    percentages: Bools  # the rows of a series that bear that sign

    @property
    def unreadable(self) -> Bools:
        return np.isnan(self.values) & ~self.blank & ~self.dash


class _Numerals(NamedTuple):
    """Cells of one shape that hold a number under at least one decimal mark."""

    position: int
    shape: Shape
    currency: str
    readings: dict[str, Floats]  # by decimal mark, without those that the shape rules out


def read_amounts(
    table: RawTable, columns: list[int], sound: Bools, options: Options, currency_column: bool = False
) -> ParsedAmounts:
    """Parse the columns of amounts.

    Only the `sound` rows have a say in the format: totals and notes are often written otherwise.
    """
    values = np.empty((len(columns), table.size))
    blank, dash = np.zeros(values.shape, bool), np.zeros(values.shape, bool)
    written, shown, nulls = [], [], np.zeros(table.size, bool)
    percentages = np.zeros(table.size if options.of_series else 0, bool)
    for k, column in enumerate(columns):
        texts, numbers, signs = table.amounts(column)
        values[k] = numbers
        counts = (np.abs(numbers) > 0) & sound if signs else sound
        shown += [
            Mark(k, counting, sign)
            for sign, rows in sorted(signs.items())
            if len(counting := rows[counts[rows]])
        ]
        for shape in shapes(texts):
            text = shape.text.translate(_DASHES | _APOSTROPHES)
            if options.of_series and "%" in text:
                text, percentages[shape.rows] = text.replace("%", "", 1).strip(), True
            if not text:
                blank[k, shape.rows] = np.isnan(numbers[shape.rows])
            elif options.rules.null_is_empty and no_number(text):
                blank[k, shape.rows] = True
                nulls[shape.rows] |= k == 0
            elif _is_dash(text):
                dash[k, shape.rows] = True
            elif numerals := _read(k, Shape(text, shape.rows, shape.digits)):
                written.append(numerals)
    decimal = options.decimal or _settle(table, columns, written, sound, options.skip_bad_rows)
    for cells in written:
        values[cells.position][cells.shape.rows] = cells.readings.get(decimal or "point", np.nan)
    values[(values > MAX_AMOUNT) | (values < -MAX_AMOUNT)] = np.nan
    marks = [
        Mark(cells.position, rows, cells.currency)
        for cells in written
        if cells.currency and len(rows := cells.shape.rows[sound[cells.shape.rows]])
    ]
    # One format is often put on a whole column without a thought, so it yields to any other word.
    stated = currency_column or (options.currency and options.rates is None)
    stated = stated or any(named_in(table.header[column]) for column in columns)
    yields = stated and len({code_of(mark.text) for mark in shown}) == 1
    marks += [] if yields else [mark._replace(in_format=True) for mark in shown]
    if options.rates is None:
        currency = currency_of_cells(table, columns, marks, sound, options.currency)
    else:
        currency = code_of(options.currency or "")
    formats = {"decimal": decimal, "currency": currency}
    return ParsedAmounts(
        values,
        blank,
        dash,
        {key: value for key, value in formats.items() if value},
        marks,
        nulls,
        shown[0].text if yields else "",
        [
            Mark(cells.position, rows, cells.currency)
            for cells in written
            if cells.currency and len(rows := cells.shape.rows[~sound[cells.shape.rows]])
        ],
        percentages,
    )


def _is_dash(text: str) -> bool:
    """Tell whether this is the accounting format's zero: "-", "$ -" or "- €"."""
    rest = text.replace("-", "").strip()
    return "-" in text and (not rest or bool(meanings(rest)))


def _read(position: int, shape: Shape) -> _Numerals | None:
    if not (parts := _parts(shape.text)):
        return None
    text, negative, currency = parts
    matches = {mark: match for mark, grammar in _GRAMMARS.items() if (match := grammar.fullmatch(text))}
    readings = {
        mark: -_values(shape, match) if negative else _values(shape, match)
        for mark, match in matches.items()
        if not (match["grouped"] and match["exponent"])
    }
    return _Numerals(position, shape, currency, readings)


@functools.lru_cache(1024)
def _parts(text: str) -> tuple[str, bool, str] | None:
    """Return the number itself, whether it is negative, and its currency."""
    parts = _PARTS.fullmatch(text)
    if not parts:
        return None
    before, after = parts["before"], parts["after"]
    signs = "".join(re.findall(r"[-+]|\(", before) + re.findall(r"[-+)]", after))
    marks = [
        mark for side in (before.replace("(", ""), after.replace(")", "")) if (mark := side.strip("-+ "))
    ]
    if signs not in ("", "+", "-", "()") or not all(map(meanings, marks)):
        return None
    if len(marks) == 2 and not meanings(marks[0]) & meanings(marks[1]):
        return None
    return parts["body"], signs in ("-", "()"), marks[-1] if marks else ""


def _values(shape: Shape, match: re.Match[str]) -> Floats:
    whole, places = match["whole"].count("0"), len(match["fraction"] or "")
    if whole + places <= _EXACT_DIGITS and not match["exponent"]:
        values = number(shape.digits) / float(10**places)
    else:
        exponent = f"e{match['sign']}{match['exponent']}" if match["exponent"] else ""
        plain = np.frombuffer(f"{'0' * whole}.{'0' * places}{exponent}".encode(), np.uint8)
        texts = np.tile(plain, (len(shape.rows), 1))
        texts[:, plain == ZERO] += shape.digits
        with np.errstate(over="ignore", under="ignore"):
            values = texts.view(f"S{len(plain)}")[:, 0].astype(np.float64)
    if match["grouped"]:
        values[shape.digits[:, 0] == 0] = np.nan  # 0,125 is not a hundred and twenty-five
    return values


def _settle(
    table: RawTable, columns: list[int], written: list[_Numerals], sound: Bools, lenient: bool
) -> str | None:
    """Return the one decimal mark that the cells allow, or None if it makes no difference."""
    first: dict[str, tuple[int, int]] = {}
    count: Counter[str] = Counter()
    votes: Counter[str] = Counter()
    all_sound = sound.all()
    for cells in written:
        if not (marks := cells.shape.text.count(".") + cells.shape.text.count(",")):
            continue
        kinds = {mark: ~np.isnan(values) for mark, values in cells.readings.items()}
        if len(kinds) == 2:
            (by_point, by_comma), (point, comma) = kinds.values(), cells.readings.values()
            kinds = {
                "point": by_point & ~by_comma,
                "comma": by_comma & ~by_point,
                "either": by_point & by_comma & (point != comma),
            }
        for kind, which in kinds.items():
            if which.any() and (which := which if all_sound else which & sound[cells.shape.rows]).any():
                cell = int(cells.shape.rows[np.argmax(which)]), columns[cells.position]
                first[kind] = min(cell, first.get(kind, cell))
                votes[kind] += int(np.count_nonzero(which))
                # 1,200.50 is no slip of the pen, as 12,5 may be.
                count[kind] += int(np.count_nonzero(which)) * (table.size if marks > 1 else 1)
    remedy = "--decimal point or --decimal comma (decimal= in Python)"
    if lenient and (usual := winner({mark: votes[mark] for mark in _GRAMMARS})):
        del first["comma" if usual == "point" else "point"]
    if "point" in first and "comma" in first:
        raise InputError(
            f"{table.place(*first['comma'])}: {table.quoted(*first['comma'])} needs a decimal comma, but "
            f"{table.quoted(*first['point'])} in row {table.row_name(first['point'][0])} needs a decimal "
            f"point. Correct the amounts, or say which is right with {remedy}."
        )
    if list(first) == ["either"]:
        raise InputError(
            f"{table.place(*first['either'])}: {table.quoted(*first['either'])} could have a thousands mark "
            f"or a decimal mark, and no other row settles it. Pass {remedy}."
        )
    mark = next((mark for mark in _GRAMMARS if mark in first), None)
    if mark and FEW * count[mark] <= count["either"]:
        table.warn(
            "format_from_few_rows",
            f"{count['either']:,} amounts could be read in two ways, a factor of 1,000 apart. They were read "
            f"with a decimal {mark} on the evidence of only {count[mark]:,} (row "
            f"{table.row_name(first[mark][0])}). Confirm or correct that with {remedy}.",
        )
    return mark


def rounded(values: Floats, size: Floats, digits: int = 15) -> Floats:
    """Round at that digit of `size`, so that 0.3 less 0.1 is the 0.2 of a netted file."""
    scale = _POWERS[np.maximum(digits - np.searchsorted(_POWERS, size, side="right"), 0)]
    return np.rint(values * scale) / scale


def scaled(values: Floats, factors: Floats) -> Floats:
    with np.errstate(over="ignore"):  # the history refuses what is too large
        product = values * factors
    size = np.abs(product)
    return np.where((factors == 1) | (size < 1), product, rounded(product, size))
