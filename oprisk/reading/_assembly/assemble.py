"""From the kept entries of a ledger to a history, in an order that the file's order cannot change."""

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.errors import InputError
from oprisk.history import Events, LossHistory, Source
from oprisk.reading._assembly.delays import on_record
from oprisk.reading._assembly.warnings import data_warnings
from oprisk.reading._ledger.ledger import Ledger
from oprisk.reading._ledger.steps import timeline
from oprisk.reading._sources import booked


def assemble(ledger: Ledger, name: str | None, sha256: str | None) -> LossHistory:
    table, columns, options = ledger.table, ledger.columns, ledger.options
    kept = slice(None) if ledger.kept.all() else ledger.kept.ravel()  # a slice copies nothing
    moments = np.broadcast_to(ledger.moments, ledger.kept.shape).reshape(-1)[kept]
    amounts, codes = ledger.values.reshape(-1)[kept], ledger.processes.codes.reshape(-1)[kept]
    has_loss = np.bincount(codes, minlength=len(ledger.processes.parts)) > 0
    present = np.flatnonzero(has_loss)
    process = codes if has_loss.all() else (np.cumsum(has_loss) - 1)[codes]

    if options.step == "hour" and (moments == moments.astype("datetime64[D]")).all():
        raise InputError(
            f'{table.name}, column "{table.header[columns.date]}" has no times of day, which steps of one '
            "hour need. Name a column that has them, or take a longer --step."
        )
    ends = moments[[moments.view(np.int64).argmin(), moments.view(np.int64).argmax()]]
    first, last = np.datetime_as_string(ends, unit="D").tolist()

    def extremes() -> str:
        early, late = (table.row_name(int(np.argmax(ledger.moments == end))) for end in ends)
        return f"{table.name}: the losses run from {first} (row {early}) to {last} (row {late})"

    time = timeline(moments, len(present), options, extremes)

    cell = time.step * len(present)
    cell += process
    cell, amounts = _in_order(cell, amounts)
    losses = np.bincount(cell, amounts, len(time.dates) * len(present)).reshape(-1, len(present))
    step = cell // len(present)
    cell -= step * len(present)
    names = ledger.processes.names
    history = LossHistory(
        losses, [names[i] for i in present], step=options.step, threshold=ledger.threshold[present]
    )
    shares = on_record(ledger, time.dates)
    combined = columns.process if len(columns.process) > 1 else []
    netted = bool(columns.recovery) or options.recovery is False
    further = {
        "prepared": ledger.prepared,
        "unused": booked.unused(table.header, columns.dates, columns.amount, netted),
        "rules": options.rules.version,
    }
    history = history._with(dates=time.dates)
    return history._with(
        steps_per_year=time.steps_per_year,
        _holidays=np.array(options.holidays or [], "datetime64[D]"),
        on_record=shares,
        events=Events(step, cell, amounts),
        labels={
            table.header[k]: tuple(ledger.processes.parts[i][n] for i in present)
            for n, k in enumerate(combined)
        },
        warnings=(*table.warnings, *data_warnings(ledger, history, moments, amounts)),
        source=Source(
            name=name,
            sha256=sha256,
            options=options.to_dict(),
            columns=(columns._replace(recorded=[]) if shares is None else columns).names(table.header),
            formats=ledger.formats | {key: value for key, value in further.items() if value},
            rows=table.size,
            ignored=ledger.ignored,
            skipped=ledger.skipped,
            first=first,
            last=last,
        ),
    )


def _in_order(cell: Ints, amounts: Floats) -> tuple[Ints, Floats]:
    """Sorted by cell, which is overwritten, then amount. `np.lexsort` is several times slower."""
    if amounts.max() < 2.0**61 / 100 / (cell.max() + 1):
        scratch = amounts * 100
        cents = np.rint(scratch, out=scratch).astype(np.int64)
        # The usual case: cell and amount fit one integer, and one sort.
        if (np.divide(scratch, 100, out=scratch) == amounts).all():
            bits = int(cents.max()).bit_length()
            cell <<= bits
            cell |= cents
            cell.sort()
            np.divide(np.bitwise_and(cell, (1 << bits) - 1, out=cents), 100, out=scratch)
            return np.right_shift(cell, bits, out=cell), scratch
    by_amount = np.argsort(amounts)
    keys = np.sort(cell[by_amount] << 32 | np.arange(len(cell)))
    return keys >> 32, amounts[by_amount[keys & 0xFFFFFFFF]]
