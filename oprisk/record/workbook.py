"""A run's tables as one Excel workbook. Text is written as text, so no name becomes a formula or a number."""

import datetime
import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xlsxwriter

from oprisk import _text
from oprisk.record.contents import Contents
from oprisk.record.tables import Table, all_tables
from oprisk.risk.result import Row

WORKBOOK = "results.xlsx"
_CREATED = datetime.datetime(2000, 1, 1)  # so that the same run gives the same bytes
_LONGEST = 32_767  # characters in a cell
_WIDEST = 70
_WHOLE = 1000  # from which a column's largest amount needs no decimals
_AS_THEY_ARE = ("level", "share", "chance_paid", "once_in_years", "year")
_TITLES = {"what_if": "What-if", "lda_bridge": "From the LDA"}


def _summary(run: Contents) -> Iterator[tuple[str, Any]]:
    capital, about = run.capital, run.about
    yield from {
        "Title": about.title,
        "Entity": about.entity,
        "As of": about.as_of,
        "Currency": about.currency,
    }.items()
    yield "Capital", capital.figure
    yield (
        "Measure",
        f"VaR {_text.percent(capital.level)} over {_text.duration(capital.steps, run.model.step)}",
    )
    yield "VaR" + " before insurance" * bool(capital.net), capital.total.value_at_risk
    yield from [("VaR after insurance", capital.net.total.value_at_risk)] if capital.net else ()
    yield from (
        [("Cap on the relief", _text.percent(capital.relief_cap))] if capital.relief_cap is not None else ()
    )
    yield "Expected loss" + " before insurance" * bool(capital.net), capital.total.expected_loss
    if run.uncertainty:
        net = run.uncertainty.capital_interval
        ends = zip(("from", "to"), net or run.uncertainty.parameter_interval, strict=True)
        yield from (
            (f"The data allow{' a VaR before insurance' * bool(capital.net and not net)} {word}", end)
            for word, end in ends
        )
    yield "Warnings", len(run.warnings)
    yield from {"Seed": str(capital.seed), "Digest": capital.digest}.items()


def _largest(run: Contents) -> list[Row]:
    if run.history is None:
        return []
    history, (step, process, amount) = run.history, run.history.events
    dates = (
        np.arange(1, history.steps + 1) if history.dates is None else history.dates.astype("datetime64[D]")
    )
    return [
        {"step": dates[step[k]].item(), "process": history.names[process[k]], "amount": float(amount[k])}
        for k in run._largest
    ]


class _Book:
    def __init__(self, out: io.BytesIO) -> None:
        self.book = xlsxwriter.Workbook(out, {"in_memory": True})
        self.book.set_properties({"created": _CREATED})
        self.head = self.book.add_format({"bold": True, "bottom": 1, "text_wrap": True, "valign": "bottom"})
        self.words = self.book.add_format({"num_format": "@", "text_wrap": True, "valign": "top"})

    def _number_format(self, key: str, values: Sequence[Any]) -> str:
        """One for a whole column."""
        sizes = [abs(own) for own in values if isinstance(own, float) and math.isfinite(own) and own]
        if key in _AS_THEY_ARE or (
            sizes and min(sizes) < 1 and key in ("estimate", "stderr", "low", "high", "J", "value")
        ):
            return "General"
        return "#,##0" if max(sizes, default=_WHOLE) >= _WHOLE else "#,##0.0000"

    def _write(self, sheet: Any, row: int, column: int, value: Any, numbers: Any) -> str:
        """Returns about what the cell shows."""
        if isinstance(value, datetime.date):
            sheet.write_datetime(row, column, value, self.book.add_format({"num_format": "yyyy-mm-dd"}))
        elif isinstance(value, int | float) and math.isfinite(value):
            sheet.write_number(row, column, value, numbers)
            return f"{value:,.2f}"
        elif value not in (None, ""):
            text = (
                "unbounded"
                if isinstance(value, float)
                else str(value).encode(errors="backslashreplace").decode()
            )
            if text.startswith("<r>") and text.endswith(
                "</r>"
            ):  # the library would take it for its own markup
                sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:_LONGEST], self.words)
            else:
                sheet.write_string(row, column, text[:_LONGEST], self.words)
        return str(value)

    def add(self, name: str, table: Table) -> None:
        sheet = self.book.add_worksheet(_TITLES.get(name, name.replace("_", " ").capitalize()))
        for column, key in enumerate(table.header):
            values = [row[key] for row in table.rows]
            numbers = self.book.add_format({"num_format": self._number_format(key, values), "valign": "top"})
            title = key if key in ("J", "t_star") else key.replace("_", " ").capitalize()
            sheet.write_string(0, column, title, self.head)
            shown = [self._write(sheet, row, column, value, numbers) for row, value in enumerate(values, 1)]
            sheet.set_column(column, column, min(max(12, *map(len, [*shown, *title.split()])) + 2, _WIDEST))
        sheet.freeze_panes(1, 0)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)


def workbook(run: Contents) -> bytes:
    summary = Table.of([{"item": item, "figure": value} for item, value in _summary(run) if value != ""])
    tables = {"summary": summary, **all_tables(run), "largest_losses": Table.of(_largest(run))}
    book = _Book(out := io.BytesIO())
    for name, table in tables.items():
        if table.rows:
            book.add(name, table)
    book.book.close()
    return out.getvalue()
