"""The container of an xls file, by [MS-CFB]. Libraries give a stream's bytes; we must also know where they lie."""

import struct

import numpy as np

from oprisk._checks import Ints
from oprisk.reading._workbooks.survey import DamagedError

_LAST_SECTOR = 0xFFFFFFFA  # numbers above it are marks
_MINI, _SMALL = 64, 4096  # a small stream lies in pieces of 64 bytes, within one further stream
_ENTRY = 128


def workbook_pieces(data: bytes) -> list[slice]:
    """The parts of the file that make up the workbook's stream, in order."""
    [power] = struct.unpack_from("<H", data, 30)
    if power not in (9, 12):
        raise DamagedError("its sectors have no known size")
    size, sectors = 2**power, len(data) >> power
    counts = struct.unpack_from("<8I", data, 44)
    tables, directory, _, _, mini_table, mini_tables, more, further = counts
    if max(tables, mini_tables, further, struct.unpack_from("<I", data, 40)[0]) > sectors:
        raise DamagedError("it is shorter than it says")

    def pieces(numbers: list[int]) -> list[slice]:
        return [slice((number + 1) * size, (number + 2) * size) for number in numbers]

    def words(numbers: list[int]) -> Ints:
        return np.frombuffer(b"".join(data[piece] for piece in pieces(numbers)), "<u4").astype(np.int64)

    holders = list(struct.unpack_from("<109I", data, 76))
    for _ in range(further + 1):
        if more < _LAST_SECTOR:
            *listed, more = words([more]).tolist()
            holders += listed
    if more < _LAST_SECTOR or any(sectors <= number < _LAST_SECTOR for number in holders):
        raise DamagedError("its table of sectors is broken")
    following = words([number for number in holders if number < _LAST_SECTOR])
    entries = b"".join(data[piece] for piece in pieces(_chain(directory, following)))
    streams = {
        entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0].lower(): at + 116
        for at in reversed(range(0, len(entries) - _ENTRY + 1, _ENTRY))
    }
    if (at := streams.get("workbook", streams.get("book"))) is None:
        raise DamagedError("it has a password" if "encryptedpackage" in streams else "it is another document")
    (first, length), (root, root_length) = (
        struct.unpack_from("<II", entries, offset) for offset in (at, 116)
    )
    if max(length, root_length) > len(data):
        raise DamagedError("it is shorter than it says")
    holding = pieces(_chain(root, following))
    mini = words(_chain(mini_table, following)) if mini_tables else np.empty(0, np.int64)
    if length >= _SMALL:
        return pieces(_chain(first, following))
    starts = [holding[n * _MINI // size].start + n * _MINI % size for n in _chain(first, mini)]
    return [slice(start, start + _MINI) for start in starts]


def _chain(sector: int, following: Ints) -> list[int]:
    chain: list[int] = []
    while sector < _LAST_SECTOR:
        if len(chain) > len(following):
            raise DamagedError("its sectors run in a circle")
        chain.append(sector)
        sector = int(following[sector])
    return chain
