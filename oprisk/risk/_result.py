"""What the results of this package have in common."""

import hashlib
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from oprisk._checks import Immutable
from oprisk._display import Shown
from oprisk.errors import OpriskWarning

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]


class _ReadOnly(dict[str, Any]):
    """Unlike `types.MappingProxyType`, it pickles."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A result cannot be changed. Copy this mapping with dict().")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


class ReadOnlyMappings:
    """Base of the frozen dataclasses that hold dictionaries."""

    def __post_init__(self) -> None:
        vars(self).update(
            {name: _ReadOnly(value) for name, value in vars(self).items() if type(value) is dict}
        )


class Result(Immutable, ReadOnlyMappings, Shown, ABC):
    """Prints as a table, with its warnings below."""

    warnings: tuple[OpriskWarning, ...]

    @abstractmethod
    def summary(self) -> str:
        """The figures as text, without the warnings."""

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """All that a rerun must reproduce."""

    @abstractmethod
    def _rows(self) -> list[Row]: ...

    def _words(self) -> dict[str, Any]:
        """What goes with the figures, and a later release may put otherwise."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, in which null stands for the infinite end of an interval."""
        return (
            self._words() | self._figures() | {"warnings": [warning.to_dict() for warning in self.warnings]}
        )

    def to_frame(self) -> "pd.DataFrame":
        """The figures as a table."""
        import pandas as pd

        return pd.DataFrame(self._rows())

    def __str__(self) -> str:
        return "\n".join([self.summary(), *map(str, self.warnings)])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary().splitlines()[0]}>"


def flat(fields: Mapping[str, Any]) -> Row:
    """With two columns, x_low and x_high, for each x_interval."""
    row = {}
    for name, value in fields.items():
        if name.endswith("_interval"):
            stem = name.removesuffix("_interval")
            row[f"{stem}_low"], row[f"{stem}_high"] = value
        else:
            row[name] = value
    return row


def parts(
    total: Any, processes: Mapping[str, Any], groups: Mapping[str, Any]
) -> Iterator[tuple[str, str, Any]]:
    """Kind, name and figures, in the order of every table. The kind tells a process named Total apart."""
    yield from (("process", name, figures) for name, figures in processes.items())
    yield from (("group", name, figures) for name, figures in groups.items())
    yield "total", "Total", total


def digest_of(rows: Iterable[Row]) -> str:
    """SHA-256 of the numbers of a table, row by row, as little-endian doubles."""
    numbers = [value for row in rows for value in row.values() if not isinstance(value, str)]
    return hashlib.sha256(struct.pack(f"<{len(numbers)}d", *numbers)).hexdigest()
