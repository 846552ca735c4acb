"""What is found out about a sheet before calamine reads it, and the parts that the formats share."""

import io
import re
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from oprisk._checks import Ints
from oprisk.reading._currencies import meanings
from oprisk.reading._workbooks.sheet import CellAddress, Kept, Signs

# A padding or fill character, a bracket, a quotation, an escaped character, or any other.
_FORMAT_PART = re.compile(r'[_*].|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|"([^"]*)"|\\(.)|(.)', re.S)
NOT_COMPUTED = "=..."


class DamagedError(ValueError):
    """The file breaks the rules of its format."""


class Fault(NamedTuple):
    """`since` is the first version of the reader's rules that saw its kind."""

    text: str
    since: int = 2


@dataclass
class Survey:
    """Positions are the workbook's own.

    Libraries that cannot compute write 0 for a formula. So the `zero_formulas` count as never computed if no other
    formula of the sheet has a value. If one has, they only give a warning.

    Attributes
    ----------
    height, width : int
        No cell lies beyond them.
    filled : int
        The number of cells that are written out.
    kept : callable
        Finds the rows and the columns that hold them, which may take a while.
    zero_formulas : list
        The formulas that give nothing or 0, in a workbook that does not vouch for its values.
    computed : bool
        Whether any other formula has a value.
    merged : list
        As in a `Sheet`, where calamine does not tell them.
    """

    height: int
    width: int
    filled: int
    kept: Callable[[], Kept]
    signs: Callable[[int], Signs]
    faults: dict[CellAddress, Fault] = field(default_factory=dict)
    zero_formulas: list[CellAddress] = field(default_factory=list)
    computed: bool = False
    merged: Sequence[tuple[int, int, int]] = ()

    @classmethod
    def of(cls, rows: Ints, columns: Ints, styles: Ints, currencies: Sequence[str], **found: Any) -> "Survey":
        """From the position and the style of every cell, and the currency of every style."""

        def signs(column: int) -> Signs:
            return signs_by_style(rows[columns == column], styles[columns == column], currencies)

        height, width = (int(numbers.max(initial=-1)) + 1 for numbers in (rows, columns))
        return cls(
            height, width, len(rows), lambda: Kept(np.unique(rows), np.unique(columns)), signs, **found
        )


class Format(ABC):
    """Sheets are counted as calamine counts them, with charts and macros."""

    kind: str
    count: int
    shift = 0
    read_at_once = False  # calamine reads every sheet as it opens the file

    @abstractmethod
    def survey(self, sheet: int) -> Survey: ...

    @abstractmethod
    def closed_up(self, sheets: Mapping[int, Kept]) -> bytes:
        """The file, with these sheets' cells moved so that no empty row or column lies between them."""


class Unsurveyed(Format):
    kind, count = "workbook", 0

    def survey(self, sheet: int) -> Survey:
        none = np.empty(0, np.int64)
        return Survey.of(none, none, none, [])

    def closed_up(self, sheets: Mapping[int, Kept]) -> bytes:
        raise DamagedError("its cells cannot be found")


class Package:
    """The members of a zipped workbook, whatever the case of their names and the slant of their slashes."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {_plain(member.filename): member for member in archive.infolist()}

    def __contains__(self, path: str) -> bool:
        return _plain(path) in self._members

    def read(self, path: str, needed: bool = True) -> bytes:
        if path in self:
            return self._archive.read(self._members[_plain(path)])
        if needed:
            raise DamagedError(f"it lacks {path}")
        return b""

    def check(self, path: str) -> None:
        """calamine would unpack a member to its end, whatever size it claims."""
        if path in self:
            with self._archive.open(self._members[_plain(path)]) as member:
                while member.read(2**24):
                    pass

    def links(self, path: str) -> dict[str | None, str]:
        """The members that a workbook's part refers to, by id."""
        links = tree(self.read(f"xl/_rels/{path}.rels"))
        return {link.get("Id"): "xl/" + _plain(link.get("Target", "")).removeprefix("xl/") for link in links}

    def replaced(self, contents: Mapping[str, bytes]) -> bytes:
        changed = {_plain(path): content for path, content in contents.items()}
        with zipfile.ZipFile(out := io.BytesIO(), "w") as copy:
            for path, member in self._members.items():
                copy.writestr(
                    member.filename, changed[path] if path in changed else self._archive.read(member)
                )
        return out.getvalue()


def _plain(path: str) -> str:
    return path.replace("\\", "/").lower().lstrip("/")


def tree(xml: bytes) -> ElementTree.Element:
    if b"<!ENTITY" in xml:
        raise DamagedError("it defines entities, which no spreadsheet does")
    return ElementTree.fromstring(xml.lstrip())


def currency_of(code: str) -> str:
    """The sign or code that a number format shows beside a positive number, or ""."""
    texts = [""]
    for part in _FORMAT_PART.finditer(code):
        if part[4] == ";":
            break
        if part[4] and part[4] in "0#?":
            texts.append("")
        else:
            texts[-1] += "".join(filter(None, part.groups()))
    found = (text.strip(" \xa0-+(),") for text in texts)
    return next((text for text in found if meanings(text)), "")


def signs_by_style(rows: Ints, styles: Ints, currencies: Sequence[str]) -> Signs:
    return {
        sign: with_sign
        for sign in sorted(set(currencies) - {""})
        if len(with_sign := rows[np.isin(styles, [k for k, one in enumerate(currencies) if one == sign])])
    }
