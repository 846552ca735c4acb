"""Generated ledgers in generated forms, against sums taken in plain Python."""

import csv
import datetime
import io
from collections import defaultdict
from decimal import Decimal
from unittest import mock

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from loss_files import WORKBOOKS

import oprisk
from oprisk.reading._shapes import equal_rows

LABELS = ["NA", "null", "1.1", "1.10", "007", "Fraude à la carte", 'The "big" one', "a,b;c|d", "Total outage"]
ORDERS = {"%d": "day-first", "%m": "month-first"}
DATES = [
    "%Y-%m-%d",
    "%Y/%m/%d %H:%M",
    "%d/%m/%Y",
    "%m/%d/%Y %I:%M %p",
    "%d.%m.%y",
    "%d %b %Y",
    "%A, %B %d, %Y",
    "%Y%m%d",
]
MARKS = [("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", "."), ("\u00a0", ",")]
STEPS = {
    "day": lambda day: day,
    "business-day": lambda day: day + datetime.timedelta(7 - day.weekday() if day.weekday() > 4 else 0),
    "week": lambda day: day - datetime.timedelta(day.weekday()),
    "month": lambda day: day.replace(day=1),
}

cents = st.integers(1, 10**13) | st.integers(-(10**6), 10**6)
moments = st.datetimes(datetime.datetime(1998, 1, 1), datetime.datetime(2003, 1, 1))
entries = st.tuples(moments, st.sampled_from(LABELS), cents.map(lambda n: Decimal(n) / 100))
ledgers = st.lists(entries, min_size=1, max_size=25).filter(lambda rows: any(row[2] > 0 for row in rows))


def check(history, ledger, step):
    expected = defaultdict(float)
    for moment, label, amount in sorted(ledger, key=lambda row: row[2]):
        if amount > 0:
            expected[STEPS[step](moment.date()), label] += float(amount)
    cells = np.argwhere(history.losses)
    assert {
        (history.dates[t].item().date(), history.names[i]): history.losses[t, i] for t, i in cells
    } == expected
    left_out = {"zero": sum(row[2] == 0 for row in ledger), "negative": sum(row[2] < 0 for row in ledger)}
    assert history.source.skipped == {reason: n for reason, n in left_out.items() if n}
    assert len(history.events.amount) + sum(left_out.values()) == len(ledger)


@pytest.mark.slow
@settings(phases=[Phase.generate], max_examples=120)
@given(ledger=ledgers, data=st.data())
def test_text_round_trip(tmp_path_factory, ledger, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    layout, (thousands, decimal), step = pick(*DATES), pick(*MARKS), pick(*STEPS)
    money, negative = pick("{}", "€{}", "{} EUR", "US$ {}"), pick("-{}", "({})", "{}-")

    def text(amount):
        plain = money.format(f"{abs(amount):,.2f}".translate({44: thousands, 46: decimal}))
        return negative.format(plain) if amount < 0 else plain

    rows = [[moment.strftime(layout), label, text(amount), "a\nnote"] for moment, label, amount in ledger]
    total = [["Total", "", text(sum(row[2] for row in ledger)), ""]]
    rows = [["Date", "Process", "Amount", "Remark"], *rows, *pick([], total)]
    order = data.draw(st.permutations(range(pick(3, 4))))
    out = io.StringIO()
    writer = csv.writer(
        out,
        delimiter=pick(*",;\t|"),
        lineterminator=pick("\n", "\r\n"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    )
    writer.writerows([*pick([], [["Loss report"], []]), *([row[k] for k in order] for row in rows)])
    path = tmp_path_factory.getbasetemp() / "ledger.csv"
    path.write_bytes(out.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")))
    with mock.patch("oprisk.reading._sources.delimited._SMALL", pick(0, 2**20)):
        try:
            history = oprisk.read_losses(path, step=step)
        except oprisk.InputError as error:
            # The one refusal allowed is of an order that these few dates leave open.
            assert f"--{ORDERS.get(layout[:2])}" in str(error)  # noqa: PT017
            history = oprisk.read_losses(path, step=step, date_order=ORDERS[layout[:2]])
    check(history, ledger, step)
    assert "total_mismatch" not in [warning.code for warning in history.warnings]


@pytest.mark.slow
@settings(phases=[Phase.generate], max_examples=20)
@given(ledger=ledgers, kind=st.sampled_from(list(WORKBOOKS)), step=st.sampled_from(list(STEPS)))
def test_workbook_round_trip(tmp_path_factory, ledger, kind, step):
    rows = [[moment.date(), label, float(amount)] for moment, label, amount in ledger]
    path = WORKBOOKS[kind](
        tmp_path_factory.getbasetemp() / f"ledger.{kind}", {"A": [["Date", "Process", "Loss"], *rows]}
    )
    check(oprisk.read_losses(path, step=step), ledger, step)


@pytest.mark.slow
@settings(phases=[Phase.generate], max_examples=60)
@given(st.lists(st.floats(1e-30, 1e30), min_size=1, max_size=20))
def test_amounts_are_the_doubles_of_python(tmp_path_factory, amounts):
    path = tmp_path_factory.getbasetemp() / "doubles.csv"
    path.write_text("Date,Loss\n" + "".join(f"2021-01-01,{amount!r}\n" for amount in amounts))
    assert oprisk.read_losses(path, decimal="point").events.amount.tolist() == sorted(amounts)


@pytest.mark.slow
@settings(phases=[Phase.generate], max_examples=120)
@given(
    st.lists(
        st.tuples(st.integers(0, 120), st.integers(0, 2), st.sampled_from([*',;"\n 0-.x', "", '""'])),
        max_size=5,
    )
)
def test_damaged_text_is_read_alike_by_both_splitters_or_refused(tmp_path_factory, edits):
    text = 'Date,Note,Process,Amount\n2021-01-04,"a, b",IT,10.5\n2021-01-05,c,Fraud,"1,200.25"\n'
    text += "2021-01-06,,IT,7\nTotal,,,1217.75\n"
    for at, length, new in edits:
        text = text[:at] + new + text[at + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text)
    found = []
    for small in (0, 2**20):
        with mock.patch("oprisk.reading._sources.delimited._SMALL", small):
            try:
                found.append(oprisk.read_losses(path).to_dict())
            except oprisk.InputError:
                found.append(None)
    assert found[0] == found[1]


@pytest.mark.parametrize("kinds", [1, 7, 400])
def test_equal_rows_match_numpy_unique(kinds):
    words = np.random.default_rng(kinds).integers(0, kinds, (70_000, 2)).astype(np.uint64) << np.uint64(48)
    examples, codes = equal_rows(words)
    assert (words[examples][codes] == words).all()
    assert len(examples) == len(np.unique(words, axis=0))
