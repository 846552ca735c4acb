"""Which character parts the cells of a text file, and the splitting of single rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from oprisk.reading import _sizes
from oprisk.reading._options import Options
from oprisk.reading._sources.header import HEAD_ROWS, header_row

SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
_RARE_SEPARATORS = "~^\x1f\x01¦§:"  # tried only where no usual one gives a header
_STATED_SEPARATOR = re.compile(r'"?sep=([^"\w\n])"?[,;\t]*\n', re.I)  # as Excel reads it from the first line
_STAND_IN = "\x1f"  # for a separator of several bytes


class Head(NamedTuple):
    """The first rows, the offset at which each ends, and the position of the header among them."""

    rows: list[list[str]]
    ends: list[int]
    top: int


def separated(data: bytes, name: str, options: Options) -> tuple[bytes, str, Head]:
    """The separator under which the header fits best, and the data with that as one byte."""
    stated = _STATED_SEPARATOR.match(data[:200].decode(errors="ignore"))
    found: dict[tuple[int, int], tuple[bytes, str, Head]] = {}
    for separators in (SEPARATORS, [*(stated.groups() if stated else ()), *_RARE_SEPARATORS]):
        for separator in (one for one in separators if one in SEPARATORS or one.encode() in data[: 2**16]):
            content = data if separator.isascii() else data.replace(separator.encode(), _STAND_IN.encode())
            separator = separator if separator.isascii() else _STAND_IN
            rows, ends = _head(content, separator)
            if options.rules.checks_shape:
                _sizes.check_columns(name, max(map(len, rows), default=0))
            fit, top = header_row(rows, options)
            if fit[0] or separator in SEPARATORS or (stated and stated[1] == separator):
                found.setdefault(fit, (content, separator, Head(rows, ends, top)))
        if max(found)[0]:
            break
    return found[max(found)]


def split(lines: Iterable[bytes], separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(map(bytes.decode, lines), delimiter=separator, skipinitialspace=True, strict=strict)


def split_long(record: str, separator: str) -> list[str]:
    """For a row with a cell beyond the csv module's limit, which is global and so not ours to raise."""
    mark = re.escape(separator)
    cells = re.findall(
        rf' *(?:"((?:[^"]++|"")*+)")?([^{mark}]*){mark}', record.removesuffix("\n") + separator
    )
    return [quoted.replace('""', '"') + rest for quoted, rest in cells]


def _head(data: bytes, separator: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the offset at which each ends."""
    stream = io.BytesIO(data)
    rows, ends = [], []
    try:
        for row in itertools.islice(split(stream, separator), HEAD_ROWS):
            rows.append(row)
            ends.append(stream.tell())
    except csv.Error:
        pass  # a cell without end: if this is the right separator, the full pass will report it
    return rows, ends
