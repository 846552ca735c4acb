"""The bundled example in other forms and row orders, against the bits of the original."""

import csv
import datetime
import gzip
import hashlib
import io
import json
import random
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from loss_files import WORKBOOKS, bits, codes

import oprisk
from oprisk.data import EXAMPLE

HEADER, *ROWS = csv.reader(EXAMPLE.read_text().splitlines())
random.Random(1).shuffle(ROWS)
TOTAL = str(sum(Decimal(row[4]) for row in ROWS))
TYPED = [[datetime.date.fromisoformat(row[0]), *row[1:4], float(row[4])] for row in ROWS]


@pytest.fixture(scope="module")
def original():
    return oprisk.read_losses(EXAMPLE)


def written(rows=ROWS, header=HEADER, above=(), below=(), **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows([*above, header, *rows, *below])
    return out.getvalue()


def changed(column, change, **dialect):
    return written([[*row[:column], change(row[column]), *row[column + 1 :]] for row in ROWS], **dialect)


def dates(layout):
    return changed(0, lambda text: datetime.date.fromisoformat(text).strftime(layout))


def amounts(layout, marks=",.", **dialect):
    return changed(
        4, lambda text: layout.format(Decimal(text)).translate(str.maketrans(",.", marks)), **dialect
    )


def with_subtotals():
    rows = []
    for name in sorted({row[3] for row in ROWS}):
        group = [row for row in ROWS if row[3] == name]
        rows += [*group, ["", "", "", f"{name} Total", sum(Decimal(row[4]) for row in group)]]
    return written(rows, below=[["", "", "", "Grand Total", TOTAL]])


def respelled():
    ways = [str, str, str, str.upper, str.lower, " {}\u00a0".format, str, str]
    return written([[*row[:3], ways[n % 8](row[3]), row[4]] for n, row in enumerate(ROWS)])


TEXTS = {
    "shuffled": written,
    "semicolons": lambda: written(delimiter=";"),
    "tabs": lambda: written(delimiter="\t"),
    "bars": lambda: written(delimiter="|"),
    "spaces after commas": lambda: written(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "CRLF": lambda: written(lineterminator="\r\n"),
    "CR": lambda: written(lineterminator="\r"),
    "no last line end": lambda: written()[:-1],
    "separator after each row": lambda: written([[*row, ""] for row in ROWS]),
    "sep line": lambda: "sep=;\n" + written(delimiter=";"),
    "titles": lambda: written(above=[["Losses, by process"], ["Date:", "2025-01-15"], []]),
    "empty rows": lambda: written([*ROWS[:9], [], [""] * 5, *ROWS[9:]], below=[[], [" "]]),
    "two exports joined": lambda: written(ROWS[:500]) + "\ufeff" + written(ROWS[500:]),
    "total": lambda: written(below=[["Total", "", "", "", TOTAL]]),
    "total with a date": lambda: written(below=[["2024-12-31", "", "", "Total", TOTAL]]),
    "total without a word": lambda: written(below=[["", "", "", "", TOTAL]]),
    "total on top": lambda: written([["", "", "", "All", TOTAL], *ROWS]),
    "subtotals": with_subtotals,
    "footnote": lambda: written(below=[[], ["(1147 rows affected)"]]),
    "units below the header": lambda: written([["", "", "", "", "EUR"], *ROWS]),
    "header in other case": lambda: written(header=["LOSS_DATE", "a", "b", " process ", "grossLoss"]),
    "labels respelled": respelled,
    "cells of several lines": lambda: changed(1, 'He said, "no".\n{}'.format),
    "inch marks": lambda: written().replace("Trading", '12" desk'),
    "day first": lambda: dates("%d/%m/%Y"),
    "month first, short": lambda: dates("%m/%d/%y"),
    "dots": lambda: dates("%d.%m.%Y"),
    "month names": lambda: dates("%B %d, %Y"),
    "Oracle": lambda: dates("%d-%b-%y 11.59.00.000000 PM"),
    "compact": lambda: dates("%Y%m%d"),
    "late in a western zone": lambda: dates("%Y-%m-%dT23:30:00-08:00"),
    "serials": lambda: changed(
        0, lambda text: (np.datetime64(text) - np.datetime64("1899-12-30")).astype(int)
    ),
    "thousands": lambda: amounts("{:,}"),
    "German": lambda: amounts("{:,} €", ".,", delimiter=";"),
    "French": lambda: amounts("{:,} EUR", "\u202f,"),
    "Swiss": lambda: amounts("CHF {:,}", "\u2019."),
    "accounting": lambda: amounts(" $ {:,} "),
    "exponents": lambda: amounts("{:E}"),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_form(original, tmp_path, monkeypatch, form):
    path = tmp_path / "losses.csv"
    path.write_bytes(TEXTS[form]().encode())
    small = oprisk.read_losses(path)
    monkeypatch.setattr("oprisk.reading._sources.delimited._SMALL", 0)
    for history in (small, oprisk.read_losses(path)):
        assert bits(history) == bits(original)
        assert (codes(history), history.source.skipped) == ([], {})
        assert history.source.rows == len(ROWS) + sum(history.source.ignored.values())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encoding(original, tmp_path, encoding, pack):
    path = tmp_path / "named.xls"
    path.write_bytes(pack(amounts("£{:,}").replace("Trading", "Marchés").encode(encoding)))
    assert bits(oprisk.read_losses(path)) == bits(original)


@pytest.mark.slow
@pytest.mark.parametrize("kind", WORKBOOKS)
def test_workbook(original, tmp_path, kind):
    losses = [["Loss register"], [], HEADER, *TYPED, ["Total", "", "", "", float(TOTAL)]]
    history = oprisk.read_losses(
        WORKBOOKS[kind](tmp_path / f"a.{kind}", {"Notes": [["Simulated"]], "Data": losses})
    )
    assert (bits(history), codes(history)) == (bits(original), [])
    assert history.source.formats.items() >= {"kind": kind, "sheet": "Data", "header_row": 3}.items()


FRAMES = {
    "text": lambda frame: pd.DataFrame(ROWS, columns=HEADER),
    "objects": lambda frame: pd.DataFrame(TYPED, columns=HEADER, dtype=object),
    "typed": lambda frame: frame,
    "zone": lambda frame: frame.assign(Date=frame.Date.dt.tz_localize("Asia/Tokyo")),
    "periods": lambda frame: frame.assign(Date=frame.Date.dt.to_period("D")),
    "index": lambda frame: frame.set_index("Date"),
    "categories": lambda frame: frame.astype({"Process": "category", "Date": "category"}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "decimals": lambda frame: frame.assign(Amount=[Decimal(row[4]) for row in ROWS]),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frame_and_its_parquet_file(original, tmp_path, form):
    frame = FRAMES[form](pd.DataFrame(TYPED, columns=HEADER).astype({"Date": "datetime64[s]"}))
    before = frame.copy()
    assert bits(oprisk.read_losses(frame)) == bits(original)
    pd.testing.assert_frame_equal(frame, before)
    frame.to_parquet(tmp_path / "a.parquet")
    assert bits(oprisk.read_losses(tmp_path / "a.parquet")) == bits(original)


def test_wide_table(original):
    wide = original.to_frame().iloc[::-1, ::-1]
    assert bits(oprisk.read_losses(wide, amount=wide.columns)) == bits(original)


def test_recorded_options_read_the_same_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (holidays := tmp_path / "holidays.csv").write_text(
        'date,name\n# fixed\n"2019-12-25",Christmas\n2020-01-01\n'
    )
    first = oprisk.read_losses(
        EXAMPLE,
        process=("business line", "event type"),
        step="business-day",
        holidays="holidays.csv",
        start=2016,
        end=pd.Timestamp("2023-06-30"),
        threshold={"payments / execution": np.float64(500)},
        drop_duplicates=np.True_,
    )
    holidays.unlink()
    options = json.loads(json.dumps(first.source.options))
    assert options["holidays"] == ["2019-12-25", "2020-01-01"]
    assert oprisk.read_losses(EXAMPLE, **options).to_dict() == first.to_dict()
    assert str(EXAMPLE.parent) not in json.dumps(first.source.to_dict())


WITHOUT_PYARROW = """
import hashlib, sys
sys.modules["pyarrow"] = None
import oprisk
from oprisk.data import EXAMPLE

def show(source):
    print(hashlib.sha256(oprisk.read_losses(source).losses).hexdigest())

show(EXAMPLE)
assert not {"pandas", "scipy", "charset_normalizer", "python_calamine"} & set(sys.modules)
import pandas
sys.modules["oprisk.reading._sources.delimited"]._SMALL = 0
for source in EXAMPLE, pandas.read_csv(EXAMPLE, dtype=str), "a.xlsx":
    show(source)
try:
    show("a.parquet")
except oprisk.InputError as error:
    print(error)
"""


@pytest.mark.slow
def test_without_pyarrow_and_a_small_file_without_pandas(original, tmp_path):
    WORKBOOKS["xlsx"](tmp_path / "a.xlsx", {"Data": [HEADER, *TYPED]})
    (tmp_path / "a.parquet").write_bytes(b"PAR1")
    done = subprocess.run(
        [sys.executable, "-Werror", "-c", WITHOUT_PYARROW], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stderr == ""
    *digests, refusal = done.stdout.splitlines()
    assert digests == [hashlib.sha256(original.losses).hexdigest()] * 4
    assert '".[parquet]"' in refusal
