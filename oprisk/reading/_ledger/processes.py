"""The process of each entry."""

import math

import numpy as np

from oprisk.reading import _sizes
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._table import labels
from oprisk.reading._table.labels import Processes

UNCLASSIFIED = "Unclassified"
_FREE_TEXT = 100  # more processes than this, with under two rows each, are descriptions


def classify(ledger: Ledger) -> None:
    """A loss with no process is still a loss."""
    empty = np.logical_or.reduce(np.broadcast_arrays(np.zeros(1, bool), *ledger.unlabelled()))
    if not empty.any() or not (rows := np.flatnonzero(empty & ledger.kept[0])).size:
        return
    ledger.labels = [
        (codes, [text if labels.tidy(text) else UNCLASSIFIED for text in texts])
        for codes, texts in ledger.labels
    ]
    hint = ""
    if ledger.table.formats["kind"] == "DataFrame":
        hint = ' pandas reads the label "NA" as empty, unless given keep_default_na=False.'
    ledger.table.warn(
        "unclassified",
        f'Losses with no process: {ledger.table.counted(rows)}. They count as "{UNCLASSIFIED}". Fill them in, or '
        f'give them a process with --rename "{UNCLASSIFIED}=NAME". If they are totals, remove them.{hint}',
    )


def name_processes(ledger: Ledger) -> None:
    header = ledger.table.header
    if not ledger.columns.process:
        names = [header[i] for i in ledger.columns.amount]
        ordered = sorted(names, key=labels.natural)
        codes = np.array([[ordered.index(name)] for name in names])
        _check_count(ledger, len(names), ledger.columns.amount, math.inf)
        ledger.processes = Processes(
            np.broadcast_to(codes, ledger.values.shape), [(name,) for name in ordered]
        )
        return
    count = int(np.count_nonzero(ledger.kept))
    rows = slice(None) if count == ledger.table.size else ledger.kept[0]
    for column, (codes, texts) in zip(ledger.columns.process, ledger.labels, strict=True):
        if len(texts) > _sizes.SPELLINGS:  # refuse before any work on the labels
            spellings = int(np.count_nonzero(np.bincount(codes[rows])))
            if spellings > _sizes.SPELLINGS:
                _check_count(ledger, spellings, [column], count)
    processes = labels.combined([labels.merged(codes[rows], texts) for codes, texts in ledger.labels])
    _check_count(ledger, len(processes.parts), ledger.columns.process, count)
    codes = processes.codes
    if count < ledger.table.size:
        codes = np.zeros(ledger.table.size, np.int64)
        codes[rows] = processes.codes
    ledger.processes = Processes(codes[None], processes.parts)


def _check_count(ledger: Ledger, count: int, columns: list[int], rows: float) -> None:
    if count > min(_sizes.PROCESSES, max(_FREE_TEXT, rows / 2)):
        reason = None if count > _sizes.PROCESSES else f"there are only {rows:,} losses"
        titles = [ledger.table.header[i] for i in columns]
        raise _sizes.too_many_processes(ledger.table.name, titles, f"{count:,}", reason)
