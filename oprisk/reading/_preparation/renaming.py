"""New names for processes. Those that get the same name become one."""

from collections import defaultdict

import numpy as np

from oprisk._text import listed
from oprisk.errors import InputError
from oprisk.reading._table.labels import Processes, did_you_mean, folded, natural, tidy


def check_names(place: str, rename: dict[str, str], processes: Processes, columns: list[list[str]]) -> None:
    """`columns` holds the labels of each process column, also those of the rows that were left out."""
    labels = [{folded(text): tidy(text) for text in sorted(texts, reverse=True)} for texts in columns]
    known = {key: text for column in labels for key, text in column.items() if key}
    known |= {folded(name): name for name in processes.names}
    for old in rename:
        parts = folded(old).split(" / ")
        combines = len(parts) == len(labels) > 1 and all(part in labels[k] for k, part in enumerate(parts))
        if folded(old) not in known and not combines:
            hint = did_you_mean(old, known) or f"There are {listed(processes.names, 12)}."
            raise InputError(f'{place} has no process "{old}" to rename. {hint}')


def renamed(processes: Processes, rename: dict[str, str]) -> Processes:
    """An old name is that of a whole process, or else a label in one of the columns that make it."""
    new = {folded(old): name for old, name in rename.items()}
    spelled = {folded(name): name for name in sorted(rename.values(), reverse=True)}
    members: dict[str, list[tuple[str, tuple[str, ...]]]] = defaultdict(list)
    keys = []
    for old, labels in zip(processes.names, processes.parts, strict=True):
        parts = tuple(new.get(folded(label), label) for label in labels)
        parts = tuple(spelled.get(folded(label), label) for label in parts)
        name = new.get(folded(old), " / ".join(parts))
        if folded(old) in new and len(new_parts := name.split(" / ")) == len(parts):
            parts = tuple(new_parts)
        keys.append(folded(name))
        members[keys[-1]].append((spelled.get(keys[-1], name), parts))
    position = {key: k for k, key in enumerate(sorted(members, key=lambda key: _order(members[key][0][0])))}
    names = tuple(members[key][0][0] for key in position)
    shared = [_shared(name, [parts for _, parts in members[folded(name)]]) for name in names]
    return Processes(np.array([position[key] for key in keys]).take(processes.codes), shared, names)


def _order(name: str) -> list[tuple[list[str], str]]:
    return [natural(part) for part in name.split(" / ")]


def _shared(name: str, members: list[tuple[str, ...]]) -> tuple[str, ...]:
    """In each column the label that the members share, or else the process's own name."""
    return tuple(
        labels[0] if len(set(map(folded, labels))) == 1 else name for labels in zip(*members, strict=True)
    )


def sentences(rename: dict[str, str]) -> list[str]:
    olds = defaultdict(list)
    for old, new in sorted(rename.items()):
        olds[new].append(tidy(old))
    return [f'Losses of {listed(names, 12)} count as "{new}".' for new, names in sorted(olds.items())]
