"""Same-step dependence: in some steps the processes of a group take their events from one stream of uniforms.

Each process alone keeps its law. Those that join in a step have their events together, and those that share
their sizes too have amounts of the same rank. The leading byte of a process's own uniform decides which it does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _files
from oprisk._checks import Floats
from oprisk.errors import InputError


class Tie(NamedTuple):
    """The chances in a step that a process joins its `group`, and that it shares its sizes too."""

    group: int
    occurrence: float
    size: float

    @property
    def bytes(self) -> tuple[int, int]:
        """The leading bytes from which it does each. So the chances count in 256ths."""
        return 256 - round(256 * self.occurrence), 256 - round(256 * self.size)


@dataclass(frozen=True)
class Dependence:
    """A `Tie` or None for each process."""

    ties: tuple[Tie | None, ...]

    @property
    def groups(self) -> list[list[int]]:
        count = max((tie.group + 1 for tie in self.ties if tie), default=0)
        return [
            [i for i, tie in enumerate(self.ties) if tie and tie.group == group] for group in range(count)
        ]

    def check(self, step: str | None, names: Sequence[str]) -> None:
        if len(self.ties) != len(names):
            raise InputError(f"The dependence is of {len(self.ties)} processes. Give dependence=None.")
        for name, tie in zip(names, self.ties, strict=True):
            if tie and not 0 <= tie.size <= tie.occurrence <= 1:
                raise InputError(
                    f'The dependence of "{name}" has the occurrence {tie.occurrence:g} and the size {tie.size:g}. '
                    "Give chances from 0 to 1, the second no larger than the first."
                )

    def stored(self, names: Sequence[str]) -> list[dict[str, Any]]:
        return [
            {
                names[i]: {"occurrence": tie.occurrence, "size": tie.size}
                for i in group
                if (tie := self.ties[i])
            }
            for group in self.groups
        ]

    @classmethod
    def loaded(cls, document: Sequence[Mapping[str, Any]], names: Sequence[str]) -> Self:
        ties: list[Tie | None] = [None] * len(names)
        for group, members in enumerate(document):
            for name, chances in members.items():
                if ties[i := _checks.process_index("dependence", name, names)]:
                    raise InputError(f'"{name}" is in two groups of the dependence. Keep it in one.')
                _files.known_keys("the dependence", chances, Tie._fields[1:])
                ties[i] = Tie(group, *(_checks.real(key, chances[key]) for key in Tie._fields[1:]))
        return cls(tuple(ties))


def coincidences(chance: Floats) -> Floats:
    """From the chances (steps, N) of a loss: the steps with a loss of both that each pair gains by always joining.

    On one stream of uniforms, the rarer of two processes has a loss only when the other has.
    """
    return (
        np.array([np.minimum(column[:, None], chance).sum(axis=0) for column in chance.T]) - chance.T @ chance
    )
