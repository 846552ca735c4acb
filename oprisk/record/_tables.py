"""The CSV tables of a run folder, in which users' text stays text when a spreadsheet opens them."""

import csv
import io
import re
from collections.abc import Callable
from typing import Any

from oprisk._table import Table
from oprisk._text import printable
from oprisk.model import Coupling
from oprisk.record._contents import Contents

# A formula can also start after a separator, where the reader's locale splits on another one than ours.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@\uff1d\uff0b\uff0d\uff20])")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CONVERTED = re.compile(rf"'.*|true|false|#.*|(?=.*\d)(?:[-+\d\s.,:/%$€£¥()et]|[ap]m|{_MONTH})+", re.I | re.S)
_SAFE_NUMBER = re.compile(r"0|[1-9]\d{0,8}")  # becomes a number that still shows as it was written


def guarded(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula, or turn into a number or a date."""
    safe = _FORMULA.sub(r"\1'", text)
    converted = _CONVERTED.fullmatch(text.strip()) and not _SAFE_NUMBER.fullmatch(text)
    return "'" + safe if converted and safe[:1] == text[:1] else safe


def as_text(text: str) -> str:
    """A cell as it is written today. Release 1 only `guarded` it."""
    return guarded(printable(text))


def csv_bytes(table: Table, written: Callable[[str], str] = as_text) -> bytes:
    out, records = io.StringIO(), table.records
    csv.writer(out, lineterminator="\n").writerow(records[0] if records else table.header)
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(
        [written(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in records
    )
    text = out.getvalue()
    # Excel takes a file without the mark for the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def csv_rows(content: bytes) -> list[dict[str, Any]]:
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline="")))


def _figures(run: Contents) -> dict[str, Table]:
    """Those that a rerun repeats."""
    allocation = [{"process": name, "capital": part} for name, part in run.capital.allocation.items()]
    tables = {name: result._table() for name, result in {"capital": run.capital, **run._analyses}.items()}
    couplings = Table(Coupling._fields, run.model.couplings)
    return {"allocation": Table.of(allocation), **tables, "couplings": couplings}


def _others(run: Contents) -> dict[str, Table]:
    stated = [
        {"scenario": scenario.name, "process": scenario.process, "amount": amount, "once_in_years": years}
        | {"data_imply_once_in_years": 1 / implied if implied else None, "note": scenario.note}
        for scenario in run.model.scenarios
        for amount, years, implied in zip(
            scenario.amount, scenario.once_in_years, scenario.implied, strict=False
        )
    ]
    policies = [
        {"policy": policy.name or str(number)}
        | {key: value for key, value in vars(policy).items() if key != "name"}
        | {"processes": "; ".join(policy.processes or run.model.names)}
        for number, policy in enumerate(run.capital.insurance, 1)
    ]
    models = run.benchmarks.models if run.benchmarks else {}
    scores = run.backtest.models if run.backtest else {}
    rows = {
        "scenarios_stated": stated,
        "insurance": policies,
        "parameters": [parameter._asdict() for parameter in run.fit.parameters()] if run.fit else [],
        "benchmarks": [{"model": name, **vars(figures)} for name, figures in models.items()],
        "lda_bridge": run.bridge._table().records if run.bridge else [],
        "backtest": [
            {"model": name, "score": score.score, "score_difference_p": score.score_difference_p}
            | {key: getattr(test, key) for key in ("level", "exceptions", "expected", "kupiec_p")}
            for name, score in scores.items()
            for test in score.levels
        ],
        "basel": run.basel._table().records if run.basel else [],
    }
    warnings = Table(["code", "message"], [list(warning.to_dict().values()) for warning in run.warnings])
    return {name: Table.of(row) for name, row in rows.items() if row} | {"warnings": warnings}


def all_tables(run: Contents) -> dict[str, Table]:
    return _figures(run) | _others(run)


def _files(tables: dict[str, Table], written: Callable[[str], str] = as_text) -> dict[str, bytes]:
    return {f"{name}.csv": csv_bytes(table, written) for name, table in tables.items()}


def figure_tables(run: Contents, written: Callable[[str], str] = as_text) -> dict[str, bytes]:
    return _files(_figures(run), written)


def csv_tables(run: Contents) -> dict[str, bytes]:
    return _files(all_tables(run))


def sample_table(run: Contents) -> bytes:
    """No title starts with a user's text, and every number reads back to the same double."""
    frame = run.capital.sample().reset_index()
    return (
        csv_bytes(Table([as_text(str(title)) for title in frame], []))
        + frame.to_csv(header=False, index=False, lineterminator="\n").encode()
    )
