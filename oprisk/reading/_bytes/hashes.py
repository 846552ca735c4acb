"""The hashes by which a run knows its loss files again."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from oprisk import _line_ends


class Hashes(NamedTuple):
    """`with_lf` is that of the same text with LF alone, where it is kept; or else the other again."""

    sha256: str
    with_lf: str

    @classmethod
    def of_file(cls, data: bytes, alone: bool) -> "Hashes":
        """Of a file alone, a rerun can try both line ends. Of several, the ways to mix them are too many."""
        sha256 = hashlib.sha256(data).hexdigest()
        if alone:
            return cls(sha256, _line_ends.record_of(data).get(_line_ends.KEY, sha256))
        is_text = b"\r" in data and b"\0" not in data
        return cls(sha256, hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest() if is_text else sha256)

    @classmethod
    def of_ledger(cls, files: Sequence["Hashes"]) -> "Hashes":
        """Those of the one file; or, of several, those of their hashes in order, a line each."""
        lines = ("".join(f"{one}\n" for one in sorted(kind)) for kind in zip(*files, strict=True))
        return (
            files[0]
            if len(files) == 1
            else cls(*(hashlib.sha256(text.encode()).hexdigest() for text in lines))
        )
