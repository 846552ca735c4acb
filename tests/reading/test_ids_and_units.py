"""Each event keeps its id and its units through reading, whatever the kind of file and the order of its rows."""

import io

import numpy as np
import pandas as pd
import pytest

import oprisk
from oprisk import InputError, OpriskWarning

LEDGER = """Event ID,Date,Event type,Entity,Currency,Amount
E3,2023-03-01,Fraud,UK Ltd,GBP,100
E1,2023-01-04,IT,Parent,EUR,150
E1,2023-02-04,IT,uk  ltd,GBP,50
E1,2023-03-04,IT,,EUR,-25
n/a,2023-03-01,Fraud,Parent,EUR,70
E2,2023-03-01,Fraud,Parent,EUR,5
"""
OPTIONS = {"event": "Event ID", "units": "Entity", "currency": "EUR", "rates": {"GBP": 2.0}, "threshold": 10}


def frame(text=LEDGER):
    return pd.read_csv(io.StringIO(text), keep_default_na=False)


def by_event(history, column="Entity"):
    labels, event, unit, portion = history._units[column]
    ids = history._ids(event)
    return {(name, labels[u].casefold()): share for name, u, share in zip(ids, unit, portion, strict=True)}


@pytest.mark.parametrize("kind", ["frame", "reversed", "csv", "xlsx", "parts"])
def test_an_event_is_shared_between_its_units_as_it_was_booked(kind, tmp_path):
    source = frame()[::-1] if kind == "reversed" else frame()
    if kind == "xlsx":
        pytest.importorskip("openpyxl")
        source.to_excel(source := tmp_path / "losses.xlsx", index=False)
    elif kind == "csv":
        source.to_csv(source := tmp_path / "losses.csv", index=False)
    elif kind == "parts":
        source[:2].to_csv(tmp_path / "a.csv", index=False)
        source.iloc[2:, ::-1].to_csv(tmp_path / "b.csv", index=False)
        source = tmp_path
    history = oprisk.read_losses(source, **OPTIONS)
    assert history.events.amount.tolist() == [225, 70, 200]
    assert by_event(history) == pytest.approx(
        {("E1", "parent"): 125 / 225, ("E1", "uk ltd"): 100 / 225, ("#2", "parent"): 1, ("E3", "uk ltd"): 1}
    )
    assert by_event(history.window(1, history.steps)._above(np.array([100.0, 10.0]))) == {("E3", "uk ltd"): 1}


@pytest.mark.parametrize("ids", [[7, 8, 9], [9, 7, 8], ["é" * 50, "b", "c"]])
def test_a_column_of_ids_is_found_by_its_name(ids):
    table = pd.DataFrame(
        {"Event ID": ids, "Date": ["2023-05-01", "2023-01-01", "2023-01-01"], "Amount": [1, 9, 2]}
    )
    assert oprisk.read_losses(table, process=[])._ids(np.arange(3)) == [str(ids[k]) for k in (2, 1, 0)]


def test_losses_with_no_unit_are_a_named_remainder():
    with pytest.warns(OpriskWarning, match='nothing in "Entity": 1 .*reported as "Unassigned"'):
        history = oprisk.read_losses(frame(LEDGER.replace("Fraud,UK Ltd", "Fraud,NULL")), **OPTIONS)
    assert by_event(history)["E3", "unassigned"] == 1


def test_an_event_in_two_lines_is_one_loss_where_the_lines_are_units_too():
    table = frame("Event ID,Date,Business line,Amount\nE1,2023-01-04,Payments,90\nE1,2023-01-04,Retail,150\n")
    with pytest.raises(InputError, match="name that column in units"):
        oprisk.read_losses(table, event="Event ID")
    history = oprisk.read_losses(table, event="Event ID", units="Business line")
    assert (history.names, history.events.amount.tolist()) == (("Retail",), [240])
    assert by_event(history, "Business line") == {("E1", "payments"): 0.375, ("E1", "retail"): 0.625}


def test_naming_a_column_as_a_unit_settles_which_is_the_process():
    table = frame().rename(columns={"Entity": "Business line"})
    assert oprisk.read_losses(table, **OPTIONS | {"units": "Business line"}).names == ("Fraud", "IT")


def test_a_wide_table_has_the_unit_of_each_row():
    table = pd.DataFrame(
        {"Date": ["2023-01-01", "2023-01-02"], "Entity": ["A", "B"], "IT": [1, 0], "Fraud": [2, 3]}
    )
    history = oprisk.read_losses(table, amount=["IT", "Fraud"], units="Entity")
    assert list(by_event(history)) == [("#1", "a"), ("#2", "a"), ("#3", "b")]


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ("Entty", 'no column "Entty" for the units. Did you mean "Entity"'),
        (["Entity", "entity"], "named twice"),
        ("Amount", "named twice"),
        ("Empty", "names no unit in any loss"),
        ("Note", "has 300 different values"),
    ],
)
def test_a_column_that_cannot_hold_units_is_refused(units, message):
    table = pd.DataFrame({"Date": "2023-01-01", "Entity": "A", "Amount": 1.0 + np.arange(300), "Empty": ""})
    with pytest.raises(InputError, match=message):
        oprisk.read_losses(table.assign(Note=[f"note {k}" for k in range(300)]), process=[], units=units)
