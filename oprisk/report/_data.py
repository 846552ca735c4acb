"""The appendix's section on the losses by process and through time."""

import functools

from oprisk import plots
from oprisk._table import Table
from oprisk._text import duration
from oprisk._units import percentages
from oprisk.record import Contents
from oprisk.report._blocks import Plot, Section
from oprisk.report._phrases import quoted, share, step
from oprisk.report._tables import Cell


def data(run: Contents) -> Section:
    if (history := run.history) is None:
        return Section("data", "Data", "No loss history was used: the model was given, and not fitted here.")
    summary = history.to_dict()
    events, total = summary["events"], summary["total"]
    if not events:
        return Section("data", "Data", f"The history has no loss in {duration(history.steps, history.step)}.")
    ranked = sorted(summary["processes"].items(), key=lambda item: -item[1]["total"])
    lead = f"The history spans {duration(history.steps, history.step)}."
    if len(ranked) > 1:
        lead += f" {quoted(ranked[0][0])} has lost most: {ranked[0][1]['total'] / total:.0%} of the total."
    shares = percentages([totals["total"] for _, totals in ranked], total)
    rows: list[list[Cell]] = [
        [name, totals["events"], share(totals["steps_with_loss"], history.steps), totals["total"], part]
        for (name, totals), part in zip(ranked, shares, strict=True)
    ]
    notes = []
    if left_out := [f"{why.replace('_', ' ')} ({count:,})" for why, count in summary["skipped"].items()]:
        notes.append(f"Entries left out in reading, by reason: {', '.join(left_out)}.")
    busy = int(history.losses.any(axis=1).sum())
    table = Table(
        ["Process", "Losses", f"{step(run).capitalize()}s with a loss", "Total", "Share"],
        rows,
        ["All", events, share(busy, history.steps), total, "100.0%"],
        title="Recorded losses by process",
        note=" ".join(notes),
        sums=[3],
    )
    span = run.capital.steps if 2 * run.capital.steps <= history.steps else None
    caption = "At each date, the losses of the stretch that ends there, stacked by process."
    caption += " The highest point is the worst on record." if span else ""
    plot = Plot("The loss over time", functools.partial(plots.history, history, steps=span), caption)
    return Section("data", "Data", lead, [plot, table])
