"""Columns, rows and steps of small tables, against results worked out on paper."""

import datetime

import openpyxl
import pandas as pd
import pytest
from loss_files import HEADER, WORKBOOKS, codes, daily

import oprisk
from oprisk import InputError

ROWS = ["2021-01-04,IT,10", "2021-01-06,Fraud,20", "2021-01-06,Fraud,5"]


@pytest.mark.parametrize(
    ("header", "found"),
    [
        ("loss_date,Event Type,GROSS LOSS,x", ["loss_date", "Event Type", "GROSS LOSS"]),
        ("Buchungsdatum,Kategorie,Betrag (EUR),x", ["Buchungsdatum", "Kategorie", "Betrag (EUR)"]),
        ("Event date,Category,Loss,Time", ["Event date", "Category", "Loss"]),
        ("Date,Process,Amount,Severity", ["Date", "Process", "Amount"]),
        ("Date,Process,Loss (EUR '000),x", ["Date", "Process", "Loss (EUR '000)"]),
        ("day,cell,value,Recovery amount", ["day", "cell", "value"]),
    ],
)
def test_usual_names(read, header, found):
    columns = read(header, "2021-01-04,IT,10,3").source.columns
    assert columns["date"] + columns["process"] + columns["amount"] == found


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("Date,Process,Gross loss,Net loss", {}, 'could be "Gross loss" or "Net loss".*--amount'),
        ("Date,Process,Amount,Loss", {}, 'could be "Amount" or "Loss"'),
        ("Date,Business line,Amount,Event type", {}, "process column could be.*repeat that to combine"),
        (
            "When,Process,Amount,x",
            {},
            'usual name for the date.*The columns are "When", "Process", "Amount", "x"',
        ),
        ("Date,Process,Amount,x", {"amount": "Amuont"}, 'Did you mean "Amount"'),
        ("Date,Process,Sum,sum", {"amount": "SUM"}, '2 columns called "SUM"'),
        ("Date,Process,Amount,x", {"amount": "Amount", "recovery": "amount"}, "named twice"),
    ],
)
def test_open_columns_are_refused(read, header, options, message):
    with pytest.raises(InputError, match=message):
        read(header, "2021-01-04,IT,10,3", **options)


def test_long_single_combined_and_wide(read):
    assert read(HEADER, *ROWS).losses.tolist() == [[0, 10], [0, 0], [25, 0]]
    assert read(HEADER, *ROWS, process=[]).losses.tolist() == [[10], [0], [25]]
    both = read("Date,Line,Type,Loss", *daily(["R,a,1", "T,a,2", "r,b,3"]), process=["line", "type"])
    assert both.names == ("R / a", "R / b", "T / a")
    assert both.labels == {"Line": ("R", "R", "T"), "Type": ("a", "b", "a")}
    wide = read("Date,B,A", "2021-01-04,1,", "2021-01-05,-,2", "Total,1,2", amount=["B", "A"])
    assert (wide.names, wide.losses.tolist()) == (("A", "B"), [[0, 1], [2, 0]])
    assert (wide.source.skipped, wide.source.ignored, codes(wide)) == (
        {"blank": 1, "dash": 1},
        {"total_row": 1},
        [],
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2021-01-07,IT,1,200", "row 5 has 4 cells, but the header has 3.*quotation marks"),
        ("2021-01-07,IT", "row 5 has 2 cells"),
        ("2021-01-07;IT;500", "row 5 has 1 cell"),
        ("2021-01-07;IT;500,,", "row 5 holds a date and a number"),
        (",IT,500", "row 5.*needs a date"),
        (",Total outage,500", "row 5.*needs a date"),
        (",,500", "row 5.*needs a date"),
        ("2021-01-07,IT,tbd", 'row 5, column "Amount": "tbd"'),
    ],
)
def test_bad_row_stops_the_run_or_is_counted(read, row, message):
    with pytest.raises(InputError, match=message):
        read(HEADER, *ROWS, row)
    history = read(HEADER, *ROWS, row, skip_bad_rows=True)
    assert (history.losses.sum(), history.source.skipped, codes(history)) == (
        35,
        {"bad_row": 1},
        ["bad_rows"],
    )


@pytest.mark.parametrize(
    "lines",
    [
        ["Date,Loss,Note", "2021-01-04,5,", "2021-01-05,1,200,"],
        ["Date,Loss,Note", "2021-01-04,5", "2021-01-05,6", "2021-01-06,1,200"],
        ["Date,Loss,Note", "2021-01-04,3,400,", "2021-01-05,1,200,"],
        ["Date,Loss,Note", "2021-01-04,3,400,", "2021-01-05,1,200,", "2021-01-06,5,"],
        ["Date,Loss", "2021-01-04,5,25", "2021-01-05,1,50"],
        ["Note,Ref,Date,Loss", "a,1,2021-01-04,5", "a note over", "two lines,2021-01-05,6"],
    ],
)
def test_shifted_cells_are_refused(read, lines):
    with pytest.raises(InputError, match=r"row \d"):
        read(*lines)


def test_neighbouring_amounts_are_no_split_number(read):
    assert read("Date,A,B,Note", *daily(["1,200,,", "3,40,,"]), amount=["A", "B"]).losses.sum() == 244


def test_row_numbers_count_titles_and_cells_of_several_lines_as_a_spreadsheet_does(read):
    with pytest.raises(InputError, match="row 6,"):
        read("Title", "", HEADER, '2021-01-04,"a\nb",1', "", "2021-01-05,a,x")


def test_a_process_named_like_a_total_keeps_its_losses(read):
    history = read(HEADER, *daily(["IT,100", "Total outage,100", "IT,7"]))
    assert (history.losses.sum(), history.source.ignored, codes(history)) == (207, {}, [])


def test_totals_that_carry_dates_are_ignored_if_they_add_up(read):
    melted = read(HEADER, *daily(["A,1", "B,2", "Total,3", "A,4", "B,5", "Total,9"]))
    assert (melted.names, melted.source.ignored) == (("A", "B"), {"total_row": 2})
    assert read("Date,Note,Loss", *daily(["a,1", "b,2", "Total 2021,3"])).losses.sum() == 3


def test_recoveries_are_netted_in_decimal(read):
    rows = daily(["0.3,0.1", "10,", "10,10", "10,12", "8,-"])
    history = read("Date,Gross,Back", *rows, amount="Gross", recovery="Back")
    assert (history.events.amount.tolist(), history.source.skipped) == ([0.2, 10, 8], {"fully_recovered": 2})
    assert read("Date,Loss,Back", *daily(["10,(4)"]), recovery="Back").losses.sum() == 6
    with pytest.raises(InputError, match="negative, while other recoveries are positive"):
        read("Date,Loss,Back", *daily(["10,-4", "10,4"]), recovery="Back")


def test_threshold_applies_to_events_and_keeps_its_own_value(read):
    history = read(HEADER, *ROWS, threshold=10)
    assert (history.losses.sum(), history.source.skipped) == (30, {"below_threshold": 1})
    assert read(HEADER, *ROWS, threshold={"fraud": 6}).threshold.tolist() == [6, 0]
    with pytest.raises(InputError, match='Did you mean "Fraud"'):
        read(HEADER, *ROWS, threshold={"Frud": 6})


def test_duplicates_agree_in_every_column(read):
    lines = ["Ref,Date,Process,Loss", "1,2021-01-04,IT,5", "2,2021-01-04,IT,5", "1,4 Jan 2021,it,5.0"]
    kept, dropped = read(*lines), read(*lines, drop_duplicates=True)
    assert (kept.losses.sum(), codes(kept)) == (15, ["duplicate_rows"])
    assert "1 (row 4)" in kept.warnings[0].message
    assert (dropped.losses.sum(), dropped.source.skipped, codes(dropped)) == (10, {"duplicate": 1}, [])


@pytest.mark.parametrize(
    ("options", "losses", "first", "per_year"),
    [
        ({}, [1, 2, 4, 8, 0, 16], "2021-01-29", 365),
        ({"step": "business-day"}, [1, 14, 0, 16], "2021-01-29", 261),
        ({"step": "business-day", "holidays": [datetime.date(2021, 2, 1)]}, [1, 14, 16], "2021-01-29", 260),
        ({"step": "week"}, [7, 24], "2021-01-25", 52),
        ({"step": "month"}, [7, 24], "2021-01-01", 12),
        ({"step": "month", "start": 2021, "end": 2021}, [7, 24] + [0] * 10, "2021-01-01", 12),
        ({"start": "2021-01-28", "end": "2021-02-04"}, [0, 1, 2, 4, 8, 0, 16, 0], "2021-01-28", 365),
        ({"start": "2021-01-30", "end": "2021-01"}, [2, 4], "2021-01-30", 365),
        ({"step": "business-day", "end": "2021-02-07"}, [1, 14, 0, 16, 0, 0], "2021-01-29", 261),
    ],
)
def test_steps_and_window(read, options, losses, first, per_year):
    friday_to_wednesday = [
        "2021-01-29,1",
        "2021-01-30,2",
        "2021-01-31 23:59,4",
        "2021-02-01,8",
        "2021-02-03,16",
    ]
    history = read("Date,Loss", *friday_to_wednesday, **options)
    assert history.losses[:, 0].tolist() == losses
    assert (history.to_dict()["first_step"], history.steps_per_year) == (first, per_year)
    assert len(history.events.amount) + history.source.skipped.get("outside_window", 0) == 5


SHEET = [HEADER.split(","), [datetime.date(2021, 1, 4), "IT", 10], [datetime.date(2021, 1, 5), "IT", 20]]


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_error_cells_are_not_taken_for_blanks(tmp_path, kind):
    broken = [*SHEET, [datetime.date(2021, 1, 6), "IT", "#REF!"]]
    blank = [*SHEET, [datetime.date(2021, 1, 6), "IT", ""]]
    path = WORKBOOKS[kind](tmp_path / f"a.{kind}", {"Blank": blank, "Broken": broken})
    with pytest.raises(InputError, match='sheet "Broken", row 4, column "Amount": "#'):
        oprisk.read_losses(path, sheet="broken")
    assert oprisk.read_losses(path, sheet="Blank").source.skipped == {"blank": 1}


def test_formula_never_computed_is_refused(tmp_path):
    path = WORKBOOKS["xlsx"](tmp_path / "a.xlsx", {"A": [*SHEET, [datetime.date(2021, 1, 6), "IT", "=C2*2"]]})
    with pytest.raises(InputError, match=r'"=C2\*2" is not an amount'):
        oprisk.read_losses(path)


def test_choice_of_sheet(tmp_path):
    twins = WORKBOOKS["xlsx"](tmp_path / "a.xlsx", {"2020": SHEET, "2021": SHEET[:2]})
    with pytest.raises(InputError, match=r'"2020", "2021" all have the columns.*--sheet'):
        oprisk.read_losses(twins)
    with pytest.raises(InputError, match='The sheets are "2020", "2021"'):
        oprisk.read_losses(twins, sheet="2019")
    assert oprisk.read_losses(twins, sheet=2021).losses.sum() == 10
    unlike = WORKBOOKS["xlsx"](
        tmp_path / "b.xlsx", {"Old": [["Tag", "Art", "EUR"], *SHEET[1:]], "New": SHEET}
    )
    assert codes(oprisk.read_losses(unlike)) == ["other_sheets"]
    assert codes(oprisk.read_losses(unlike, sheet="New")) == []


def test_merged_labels_hidden_rows_and_the_1904_system(tmp_path):
    book = openpyxl.load_workbook(WORKBOOKS["xlsx"](path := tmp_path / "a.xlsx", {"A": SHEET}))
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.active.merge_cells("B2:B3")
    book.active.row_dimensions[3].hidden = True
    book.save(path)
    history = oprisk.read_losses(path)
    assert (history.losses.tolist(), history.source.first) == ([[10], [20]], "2021-01-04")


def test_error_lists_the_header_of_a_table_whose_index_has_no_title(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text(",Date,Fraud,IT\n0,2021-01-04,5,6\n1,2021-01-05,7,8\n")
    with pytest.raises(InputError, match=r'for the amount.*The columns are "Date", "Fraud", "IT"'):
        oprisk.read_losses(path)


@pytest.mark.parametrize("name", ["wide.csv", "wide.xlsx"])
@pytest.mark.parametrize("amount", [["Fraud", "IT"], "Fraud"])
def test_saved_index_of_dates_matches_the_frame(tmp_path, name, amount):
    frame = pd.DataFrame({"Fraud": [5, 7], "IT": [6, 8]}, pd.to_datetime(["2021-01-04", "2021-01-06"]))
    (frame.to_csv if name.endswith("csv") else frame.to_excel)(tmp_path / name)
    saved, direct = (oprisk.read_losses(source, amount=amount) for source in (tmp_path / name, frame))
    assert saved.losses.tolist() == direct.losses.tolist()
    assert saved.losses[:, 0].tolist() == [5, 0, 7]
