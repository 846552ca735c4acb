"""Cells grouped by their shape: the text with every digit replaced by 0.

A million dates or amounts have only a few dozen shapes. So each shape is examined once, as strictly
as we like, and NumPy then takes the digits out of all its cells at once.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oprisk._checks import Ints
from oprisk.reading._table.grouping import Words, equal_rows
from oprisk.reading._table.labels import tidy
from oprisk.reading._table.table import Texts, packed

Digits = NDArray[np.uint8]
ZERO = ord("0")
_BLOCK = 2**16  # rows; their working arrays stay in the cache too
_SAMPLE = 20_000
_OTHER_DIGIT = re.compile(r"(?![0-9])\d")
_AS_TEXT = re.compile(r'^=?"(.*)"$|^\'(.*)')  # how exports stop a spreadsheet from converting a cell


@dataclass(frozen=True)
class Shape:
    """The cells of one shape. `text` is tidied, which keeps the number and order of its digits."""

    text: str
    rows: Ints
    digits: Digits

    def of(self, match: re.Match[str], group: str) -> Digits:
        """The digits that fall in one group of a match on `text`: a row for each cell, as 0 to 9."""
        start, end = (self.text.count("0", 0, max(at, 0)) for at in match.span(group))
        return self.digits[:, start:end]


def number(digits: Digits) -> NDArray[np.signedinteger]:
    """In 32 bits where that is enough, which is faster."""
    value: NDArray[np.signedinteger] = np.zeros(len(digits), np.int32 if digits.shape[1] < 10 else np.int64)
    for column in digits.T:
        value *= 10
        value += column
    return value


def byte_matrix(texts: Texts) -> NDArray[np.uint8]:
    """A row of bytes for each text, in whole 64-bit words."""
    width = -(-texts.itemsize // 8) * 8
    return np.ascontiguousarray(texts, dtype=f"S{width}").view(np.uint8).reshape(-1, width)


def distinct(texts: Texts) -> tuple[Ints, Ints]:
    """Rows that between them hold every text, and for each row the position of its own among them."""
    sample = texts[:: 1 + len(texts) // _SAMPLE]
    if len(set(sample.tolist())) > 0.9 * len(sample):  # too few repeats to pay for finding them
        return (np.arange(len(texts)),) * 2
    return equal_rows(byte_matrix(texts).view(np.uint64))


def shapes(texts: Texts) -> Iterator[Shape]:
    """The groups of each block of rows in turn, so that one shape can come several times."""
    for start in range(0, len(texts), _BLOCK):
        yield from _shapes(texts[start : start + _BLOCK], np.arange(start, min(start + _BLOCK, len(texts))))


def _shapes(texts: Texts, origin: Ints) -> Iterator[Shape]:
    matrix = byte_matrix(texts)
    digits = matrix - np.uint8(ZERO)
    masked = matrix - digits * (digits < 10).view(np.uint8)
    for rows in _groups(masked.view(np.uint64)):
        raw = masked[rows[0]]
        text = raw.tobytes().decode(errors="replace")
        if not text.isascii() and _OTHER_DIGIT.search(text):  # full-width or Arabic
            plain = [
                _OTHER_DIGIT.sub(lambda d: str(int(d[0])), cell.decode(errors="replace"))
                for cell in texts[rows]
            ]
            yield from _shapes(packed(plain), origin[rows])
            continue
        text = _AS_TEXT.sub(r"\1\2", tidy(unicodedata.normalize("NFKC", text)))
        places = np.flatnonzero(raw == ZERO)
        if text.count("0") != len(places):  # NFKC made a digit of something else
            text = "?"
        of_shape = digits if len(rows) == len(digits) else digits.take(rows, axis=0)
        yield Shape(text, origin.take(rows), of_shape.T[places].T)


def _groups(words: Words) -> list[Ints]:
    if (words[1:] == words[:-1]).all():
        return [np.arange(len(words))]
    examples, codes = equal_rows(words)
    order = np.argsort(codes.astype(np.min_scalar_type(len(examples))), kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes))[:-1])
