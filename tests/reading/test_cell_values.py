"""Dates, amounts and labels, against the values that a person reads in them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from loss_files import HEADER, codes, daily

import oprisk
from oprisk import InputError


def quoted(*cells):
    return ['"' + cell.replace('"', '""') + '"' for cell in cells]


def with_dates(read, *cells, **options):
    return read("Date,Loss", *(f"{cell},{n + 1}" for n, cell in enumerate(quoted(*cells))), **options)


def with_amounts(read, *cells, **options):
    return read("Date,Loss", *daily(quoted(*cells)), **options)


MARCH_14 = """2021-03-14|2021/3/14|2021.03.14|20210314|20210314.0|20210314T235959|14/3/21|3/14/2021|14.03.2021|14-Mar-21
|14MAR2021:23:59:59|14 March 2021|March 14th, 2021|Sunday, Mar. 14, 2021|14. März 2021|14 de marzo de 2021
|2021年3月14日|2021-Mar-14|44269|44269.99
|3/14/2021 11:30 PM|3/14/2021 12:05 a.m.|2021-03-14T23:30:00-08:00|2021-03-14T00:30:00.123+0900
|2021-03-14T23:30Z|2021-03-14 23:30:00 +0100 CET
|2021-03-14 01:00 Asia/Tokyo|2021-03-14 24:00|Sun Mar 14 23:00:00 PST 2021
|Sun, 14 Mar 2021 23:30:00 GMT|Mar 14 2021 11:30PM|14.03.2021 23:30 Uhr|="2021-03-14"|'2021-03-14"""


def test_every_way_to_write_a_day(read):
    for text in MARCH_14.replace("\n", "").split("|"):
        assert with_dates(read, text).source.first == "2021-03-14", text


def test_what_is_no_date_is_refused_with_its_place(read):
    wrong = "2021-02-29|2021-13-01|20210-03-14|20210|9999-12-31|0001-01-01|0|2021|14 March|31/04/2021"
    for text in [*wrong.split("|"), "Q1 2021", "2021-03-14 25:00", "n/a"]:
        with pytest.raises(
            InputError, match=f'row 3, column "Date": "{text}" is not a date.*--skip-bad-rows'
        ):
            with_dates(read, "2021-03-14", text)


@pytest.mark.parametrize(
    ("cells", "order", "first"),
    [
        (["03/04/2021", "25/04/2021"], None, "2021-04-03"),
        (["03/04/2021", "04/25/2021"], None, "2021-03-04"),
        (["04/04/2021"], None, "2021-04-04"),
        (["03/04/21"], "day-first", "2021-04-03"),
        (["03/04/21"], "month-first", "2021-03-04"),
        (["03/04/21"], "year-first", "2003-04-21"),
        (["2021-03-04"], "day-first", "2021-03-04"),
        (["25/04/99", "25/04/01"], None, "1999-04-25"),
    ],
)
def test_one_order_holds_for_the_column(read, cells, order, first):
    assert with_dates(read, *cells, date_order=order).source.first == first


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2021", "2021-04-25"], "3 April 2021 or 4 March 2021.*--day-first or --month-first"),
        (["25/04/2021", "04/25/2021"], "row 2.*day first.*row 3 has the month first"),
        (["21/03/04", "21/05/28"], "--day-first or --year-first"),
        (["2021-03"], "a month without a day.*--step month"),
        (["soon", "later"], "No row has a date in this column"),
        (["2021-03-14", ""], "row 3.*a loss needs a date"),
    ],
)
def test_open_dates_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        with_dates(read, *cells)


def test_months_and_hours(read):
    assert with_dates(read, "2021-01", "Mar 2021", "04/2021", step="month").losses[:, 0].tolist() == [
        1,
        0,
        2,
        3,
    ]
    hours = with_dates(
        read, "3/14/2021 12:10 AM", "3/14/2021 12:10 PM", "3/14/2021 1:59 PM", "44269.75", step="hour"
    )
    assert (hours.events.step.tolist(), hours.steps_per_year) == ([0, 12, 13, 18], 8760)


@pytest.mark.parametrize(
    ("value", "texts"),
    [
        (
            1234567.5,
            "1234567.5|1234567,50|1,234,567.5|1.234.567,5|1 234 567,5|1'234'567.50|12,34,567.5|1.2345675E+06",
        ),
        (12.5, '$12.50|12,5 €|EUR 12.5|12.5eur|R$ 12,50|12,50 zł|Rs. 12.5|+12.5|0012.50|125e-1|="12.5"'),
        (1200, "1200|\uff11\uff12\uff10\uff10円|1'200.-|1.200,-|1 200|1,200.00|kr. 1200"),
        (0.125, "0.125|0,125|.125"),
    ],
)
def test_every_way_to_write_an_amount(read, value, texts):
    for text in texts.split("|"):
        assert with_amounts(read, text).losses.tolist() == [[value]], text


def test_what_is_no_amount_is_refused_with_its_place(read):
    wrong = "12k|1.2 MIO|12 CR|5%|1,2,3|12,34.5|100-200|<500|tbc|*****|inf|1e999|1e200|#N/A|--5|(5|TRUE"
    for text in wrong.split("|"):
        with pytest.raises(InputError, match=r'row 3, column "Loss": ".*" is not an amount'):
            with_amounts(read, "7", text)


def test_amounts_left_out_are_counted_by_reason(read):
    cells = ["5", "0", "0.00", "-0", "", " ", "-", "$ -", "\u2013", "-5", "(5)", "5-", "$(5)", "\u22125"]
    history = with_amounts(read, *cells, currency="USD")
    assert history.source.skipped == {"zero": 3, "blank": 2, "dash": 3, "negative": 5}
    assert (history.losses.tolist(), codes(history)) == ([[5]], ["negative_amounts"])


@pytest.mark.parametrize(
    ("cells", "decimal", "first"),
    [
        (["1,200", "3.5"], None, 1200),
        (["1,200", "3,5"], None, 1.2),
        (["1.200", "1.000.000"], None, 1200),
        (["1,200"], "point", 1200),
        (["1,200"], "comma", 1.2),
    ],
)
def test_one_decimal_mark_holds_for_the_column(read, cells, decimal, first):
    history = with_amounts(read, *cells, decimal=decimal)
    assert (history.losses[0, 0], codes(history)) == (first, [])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Date,Loss", *daily(['"1,200"', "950"])], "thousands mark or a decimal mark.*--decimal"),
        (["Date,Loss", *daily(['"1,5"', "2.5"])], "needs a decimal comma.*needs a decimal point"),
        (["Date,Loss", *daily(["$5", "€6"])], r"row 3 is in €, but row 2 is in \$. Mixed currencies"),
        (["Date,Loss", *daily(["$5", "C$6"])], "Mixed currencies"),
        (["Date,Loss (EUR)", *daily(["5", "6 USD"])], "names EUR. Mixed currencies"),
        (["Date,Loss,Currency", *daily(["5,EUR", "6,usd"])], r"mixed currencies \(EUR, usd\).*--currency"),
        (["Date,Loss,Booking ccy", *daily(["5,€", "6,$"])], "mixed currencies"),
        (["Date,Loss,Currency", *daily(["$5,EUR"])], "mixed currencies"),
        (["Date,Loss,Unit", *daily(["5,EUR", "6,JPY"])], "mixed currencies"),
        (["Date,Loss", *daily(["-5", "-6"])], "no loss left.*negative: 2.*signs"),
    ],
)
def test_open_amounts_are_refused(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


def test_converted_amounts_may_stand_beside_their_first_currency(read):
    rows = daily(["5,EUR", "6,USD"])
    assert read("Date,loss_eur,Currency", *rows).source.formats["currency"] == "EUR"
    assert read("Date,Loss,Currency", *rows, currency="EUR").losses.sum() == 11
    with pytest.raises(InputError, match="Mixed currencies"):
        read("Date,London (GBP),Paris (EUR)", "2021-01-04,5,6", amount=["London (GBP)", "Paris (EUR)"])


def test_labels_stay_text_and_merge_only_by_case_and_spaces(read):
    labels = (
        ["Fraud"] * 50 + ["1.1", "1.10", "01", "1"] * 25 + ["NA", "None", " fraud ", "Unit 10", "Unit  2"]
    )
    history = read(HEADER, *daily(f"{label},5" for label in labels))
    assert sorted(history.names) == ["01", "1", "1.1", "1.10", "Fraud", "NA", "None", "Unit 10", "Unit 2"]
    assert history.names[-2:] == ("Unit 2", "Unit 10")
    assert history.to_dict()["processes"]["Fraud"]["events"] == 51


def test_values_longer_than_those_of_the_first_rows_are_not_cut(read):
    for label in ("Schäden an Gebäuden", "Long " * 30 + "name"):
        history = read(HEADER, *daily(["IT,1"] * 120 + [f"{label},00000000000000000001234567.25"]))
        assert (history.names, history.losses.sum(axis=0).tolist()) == (("IT", label), [120, 1234567.25])


def test_typed_cells():
    days = [
        datetime.date(2021, 3, 14),
        "2021-03-15",
        44271,
        pd.Timestamp("2021-03-17 23:00", tz="US/Pacific"),
    ]
    frame = pd.DataFrame({"Date": days, "Loss": [1, "2.5", 3.0, None]})
    assert oprisk.read_losses(frame).losses[:, 0].tolist() == [1, 2.5, 3]
    assert oprisk.read_losses(frame.assign(Loss=np.float32(1.1))).losses[:, 0].tolist() == [1.1] * 4
    for wrong in (True, np.inf, [1, 2], datetime.date(2021, 5, 1)):
        with pytest.raises(InputError, match='row 1, column "Loss"'):
            oprisk.read_losses(frame.assign(Loss=pd.Series([1, wrong, 3, 4], dtype=object)))
    [warning] = oprisk.read_losses(frame.assign(Process=["EU", None, "EU", "EU"])).warnings
    assert (warning.code, "keep_default_na" in warning.message) == ("unclassified", True)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ["Schäden", "Fraude à la carte"]),
        ("cp1250", ["Błąd księgowy w płatnościach", "Oszustwo wewnętrzne", "Zakłócenia działalności"]),
        ("cp1251", ["Внешнее мошенничество", "Ошибки платежей"]),
        ("cp932", ["外部の不正行為", "システム障害による損失"]),
    ],
)
def test_code_pages_are_guessed_aloud(tmp_path, encoding, labels):
    path = tmp_path / "a.csv"
    path.write_text("\n".join([HEADER, *daily(f"{label},5" for label in labels)]), encoding=encoding)
    guessed, told = oprisk.read_losses(path), oprisk.read_losses(path, encoding=encoding)
    assert set(guessed.names) == set(told.names) == set(labels)
    assert (codes(guessed), codes(told)) == (["guessed_encoding"], [])
