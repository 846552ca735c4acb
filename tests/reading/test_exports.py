"""The marks, dates and separators of databases, statistics packages and mainframes."""

import datetime

import pandas as pd
import pytest
from loss_files import HEADER, codes, losses

import oprisk
from oprisk import InputError

MOMENTS = [
    datetime.datetime(2019, 1, 4, 23, 30, tzinfo=datetime.UTC),
    datetime.datetime(2020, 11, 25, 9, 5, tzinfo=datetime.UTC),
    datetime.datetime(2021, 2, 14, 0, 15, tzinfo=datetime.UTC),
    datetime.datetime(2021, 12, 31, 13, 0, tzinfo=datetime.UTC),
]
DAYS = [f"{moment:%Y-%m-%d}" for moment in MOMENTS]
SAS_ORIGIN = datetime.datetime(1960, 1, 1, tzinfo=datetime.UTC)


def days(history):
    return [day for day, _, _ in losses(history)]


def dated(read, write, title="Date", **options):
    cells = (write(moment) if callable(write) else moment.strftime(write) for moment in MOMENTS)
    return read(f"{title};Amount", *(f"{cell};5" for cell in cells), **options)


def test_marks_for_no_value_are_blank_amounts_and_no_recoveries(read):
    marks = ["NULL", "null", "(null)", "[NULL]", "\\N", ".", ".A", "._", "NA", "N/A", "NaN", "None", "<NA>"]
    rows = [
        f"2021-01-{n:02},IT,{cells}"
        for n, mark in enumerate(marks, 1)
        for cells in (f"{mark},", f"10,{mark}")
    ]
    history = read("Date,Process,Amount,Back", *rows, "2021-01-20,IT,10,4", recovery="Back")
    assert (history.losses.sum(), history.source.skipped) == (10 * len(marks) + 6, {"blank": len(marks)})
    assert f"such as NULL: {len(marks)} (rows 2, 4, 6, ...)" in history.warnings[0].message


def test_such_a_mark_is_no_currency_and_as_a_process_gives_a_warning(read):
    history = read("Date,Process,Currency,Amount", "2021-01-04,NULL,EUR,1", "2021-01-25,NA,NULL,2")
    assert (history.names, history.source.formats["currency"]) == (("NA", "NULL"), "EUR")
    assert codes(history) == ["null_labels"]
    history = read("Id,Date,Process,Amount", "1,2021-01-04,IT,1", "1,2021-01-25,\\N,2", event="Id")
    assert losses(history) == [("2021-01-04", "IT", 3)]


def test_a_loss_without_a_process_is_kept_unless_it_is_a_total(read):
    rows = ["2021-01-04,IT,1", "2021-01-05,IT,2", "2021-01-31,,3", "2021-02-04,IT,4", "2021-02-05,HR,5"]
    history = read(HEADER, *rows, "2021-02-28, ,900")
    assert (history.losses.sum(axis=0).tolist(), history.names) == ([5, 7, 903], ("HR", "IT", "Unclassified"))
    assert codes(history) == ["unclassified"]
    assert read(HEADER, *rows, "2021-02-28,,900", rename={"Unclassified": "IT"}).names == ("HR", "IT")
    history = read(HEADER, *rows, "2021-02-28,,9")
    assert (history.losses.sum(), history.source.ignored) == (12, {"total_row": 2})


@pytest.mark.parametrize(
    "layout",
    ["a b ,,3 c ,,4", "a b ,IT,3 c ,HR,4 ,,7", ",IT,3 a b ,HR,4 c", "a b ,,3 c ,Total,4"],
    ids=["bare", "labelled, with a grand total", "above their groups", "one says so"],
)
def test_subtotals_without_a_word_are_known_by_their_sums(read, layout):
    entries = {"a": "2021-01-04,IT,1", "b": "2021-01-05,IT,2", "c": "2021-02-04,HR,4"}
    rows = [entries.get(word, word) for word in layout.split()]
    assert read(HEADER, *rows).losses.sum() == 7
    with pytest.raises(InputError, match="needs a date"):
        read(HEADER, *(row.replace(",3", ",3.01") for row in rows))


FORMS = {
    "DB2": "%Y-%m-%d-%H.%M.%S.000000",
    "Oracle": "%d-%b-%y %I.%M.%S.000000000 %p",
    "SQL Server": "%b %d %Y %I:%M:%S:000%p",
    "SQL Server, with a zone": "%Y-%m-%d %H:%M:%S.0000000 +01:00",
    "PostgreSQL": "%Y-%m-%d %H:%M:%S+00",
    "ODBC": "{ts '%Y-%m-%d %H:%M:%S'}",
    "Access": "#%m/%d/%Y#",
    "SAS": "%d%b%Y:%H:%M:%S",
    "SAS, short": "%d%b%y",
    "SAS literal": "'%d%b%Y'd",
    "day of the year": "%Y-%j",
    "yyyyddd": "%Y%j",
    "cyymmdd": "1%y%m%d",
    "yyyymmddhh": "%Y%m%d%H",
    "ddmmyyyy": "%d%m%Y",
    "mmddyyyy": "%m%d%Y",
    "mmddyy": "%m%d%y",
    "ddmmyyyy as a number": lambda moment: float(f"{moment:%d%m%Y}"),
    "mmddyyyy as a number": lambda moment: int(f"{moment:%m%d%Y}"),
    "Unix seconds": lambda moment: int(moment.timestamp()),
    "Unix, with a fraction": lambda moment: moment.timestamp() + 0.25,
    "Unix milliseconds": lambda moment: int(moment.timestamp()) * 10**3,
    "Unix microseconds": lambda moment: int(moment.timestamp()) * 10**6,
    "Unix nanoseconds": lambda moment: int(moment.timestamp()) * 10**9,
    ".NET": lambda moment: f"/Date({int(moment.timestamp())}000)/",
}


@pytest.mark.parametrize("form", FORMS)
def test_form_of_date(read, form):
    history = dated(read, FORMS[form])
    assert (days(history), codes(history)) == (DAYS, ["unix_times"] * form.startswith(("Unix", ".NET")))


def test_unix_times_in_a_frame_keep_their_hour():
    frame = pd.DataFrame({"Timestamp": [int(moment.timestamp()) for moment in MOMENTS], "Amount": 5})
    history = oprisk.read_losses(frame, step="hour")
    assert history.dates[history.events.step].tolist() == [
        own.replace(minute=0, tzinfo=None) for own in MOMENTS
    ]
    assert codes(history) == []


@pytest.mark.parametrize(
    ("write", "options"),
    [
        ("%d%m%y", {"date_order": "day-first"}),
        ("%y%m%d", {"date_order": "year-first"}),
        ("%y%j", {"date_format": "%y%j"}),
        ("day %d of %m in %Y", {"date_format": "day %d of %m in %Y"}),
        (lambda moment: (moment - SAS_ORIGIN).days, {"date_format": "sas"}),
    ],
)
def test_a_form_that_the_cells_cannot_settle_is_asked_for(read, write, options):
    with pytest.raises(InputError, match=r"--day-first or --year-first|--date-format") as refusal:
        dated(read, write)
    assert "--skip-bad-rows" not in str(refusal.value)
    assert days(dated(read, write, **options)) == DAYS


def test_seconds_since_1960(read):
    history = dated(read, lambda moment: int((moment - SAS_ORIGIN).total_seconds()), date_format="SAS")
    assert (days(history), codes(history)) == (DAYS, [])


@pytest.mark.parametrize("pattern", ["%d", "%m/%d", "%Q", "%Y%Y", "iso"])
def test_a_pattern_that_gives_no_date_is_refused(read, pattern):
    with pytest.raises(InputError, match=r'date_format is .*Give "unix"'):
        dated(read, "%Y", date_format=pattern)


@pytest.mark.parametrize("slip", ["202103144", "14032021", "210314"])
def test_a_slip_among_usual_dates_is_not_taken_for_another_form(read, slip):
    with pytest.raises(InputError, match=f'row 4, .*"{slip}" is not a date'):
        read("Date,Amount", "20210312,1", "20210313,1", f"{slip},1")


def test_digits_that_leave_the_order_open_are_refused(read):
    with pytest.raises(InputError, match=r"3 April 2021 .* or 4 March 2021 .*--day-first or --month-first"):
        read("Date,Amount", "03042021,1", "05062021,1")


@pytest.mark.parametrize("write", ["%Y%m", "%Y-%b", "%b-%y", "%b%y", "%YM%m"])
def test_months(read, write):
    assert days(dated(read, write, step="month")) == [day[:8] + "01" for day in DAYS]
    with pytest.raises(InputError, match=r"is a month without a day\. Give the day, or pass --step month\.$"):
        dated(read, write)


@pytest.mark.parametrize(
    ("title", "write", "options"),
    [
        ("YEAR;MONTH;DAY", "%Y;%m;%d", {}),
        ("Tag;Monat;Jahr", "%d;%m;%y", {}),
        ("Loss year;Loss month;Loss day;Day of week", "%Y;%B;%d;%u", {}),
        ("iyear;imonth;iday", "%Y.0;%m;%d", {}),
        ("BEGIN_YEARMONTH;BEGIN_DAY", "%Y%m;%d", {}),
        ("Year;Month;Date", "1999;1;%Y-%m-%d", {}),
        ("Yr;Mon;Occurred", lambda moment: f"1999;1;{moment.toordinal() - 693_594}", {}),
        ("C;B;A", "%d;%m;%Y", {"date": ["A", "B", "C"]}),
        ("Day;Month;Year", "%d;%b;%Y", {"date": ["Day", "Month", "Year"]}),
    ],
)
def test_a_date_in_several_columns(read, title, write, options):
    assert days(dated(read, write, title, **options)) == DAYS


def test_a_date_in_parts_is_checked_as_any_other(read):
    with pytest.raises(InputError, match=r'row 3, .*"2021" with "2" with "30" is not a date'):
        read("Year,Month,Day,Amount", "2021,1,30,5", "2021,2,30,5")
    assert days(read("Year,Month,Amount", "2021,1,5", "2021,12,5", step="month")) == [
        "2021-01-01",
        "2021-12-01",
    ]


@pytest.mark.parametrize(
    ("title", "write"),
    [
        ("Date;Time", "%d/%m/%Y;%H:%M:%S"),
        ("Date;Time", "%Y-%m-%d;%I:%M %p"),
        ("Date;Time", lambda moment: f"{moment:%Y%m%d};{int(f'{moment:%H%M}')}"),
        ("Date;Time", lambda moment: f"{moment:%Y%m%d};{(moment.hour + moment.minute / 60) / 24}"),
        ("Year;Month;Day;Hour", "%Y;%m;%d;%H"),
    ],
)
def test_a_time_in_a_column_of_its_own(read, title, write):
    history = dated(read, write, title, step="hour")
    assert history.dates[history.events.step].tolist() == [
        own.replace(minute=0, tzinfo=None) for own in MOMENTS
    ]


@pytest.mark.parametrize(
    ("separator", "stated"), [*((own, False) for own in "~^\x01\x1f¦"), ("#", True), ("¤", True)]
)
def test_rare_separators(read, separator, stated):
    rows = [f"sep={separator}"] * stated + [
        HEADER.replace(",", separator),
        separator.join(["2021-01-04", "A, B", "1,5"]),
    ]
    assert losses(read(*rows)) == [("2021-01-04", "A, B", 1.5)]


def test_ebcdic(tmp_path):
    (tmp_path / "a").write_bytes(f"{HEADER}\x852021-01-04,IT,0001200.50+\x85".encode("cp037"))
    assert losses(oprisk.read_losses(tmp_path / "a")) == [("2021-01-04", "IT", 1200.5)]


@pytest.mark.parametrize(
    ("encoding", "label"), [("gbk", "看藩粹笨看藩"), ("cp1250", "Błąd"), ("cp850", "Schäden")]
)
def test_a_guessed_encoding_is_right_or_the_right_one_is_offered(tmp_path, encoding, label):
    (tmp_path / "a").write_bytes(f"{HEADER}\n2021-01-04,{label},5\n".encode(encoding))
    history = oprisk.read_losses(tmp_path / "a")
    assert history.names == (label,) or f'{encoding} gives "{label}"' in history.warnings[0].message
