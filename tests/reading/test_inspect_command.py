"""`oprisk inspect`, against its contract and against the library."""

import json

import pytest
from click.testing import CliRunner

import oprisk
from oprisk.cli import main
from oprisk.data import EXAMPLE


def inspect(*words):
    return CliRunner().invoke(main, ["inspect", *map(str, words)])


def test_json_holds_the_contract_and_nothing_else(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Date,Process,Loss\n2021-01-04,IT,10\n2021-01-06,NA,2.5\n2021-01-07,IT,-1\n"
    )
    done = inspect(path, "--json")
    found = json.loads(done.stdout)
    assert (done.exit_code, done.stderr) == (0, "")
    expected = {
        "events": 2,
        "total": 12.5,
        "first": "2021-01-04",
        "last": "2021-01-06",
        "steps": 3,
        "skipped": {"negative": 1},
    }
    assert {key: found[key] for key in expected} == expected
    assert {name: (row["events"], row["total"]) for name, row in found["processes"].items()} == {
        "IT": (1, 10),
        "NA": (1, 2.5),
    }
    assert [sorted(warning) for warning in found["warnings"]] == [["code", "message"]]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--no-process --step week --threshold 1e4", {"process": [], "step": "week", "threshold": 1e4}),
        ("--threshold 5,000", {"threshold": 5000}),
        ("--threshold mis-selling=0.05m", {"threshold": {"mis-selling": "50k"}}),
        ("--process businessline --process eventtype", {"process": ["businessline", "eventtype"]}),
        ("--threshold mis-selling=5000 --start 2020", {"threshold": {"mis-selling": 5000}, "start": "2020"}),
        (
            "--day-first --decimal point --skip-bad-rows",
            {"date_order": "day-first", "decimal": "point", "skip_bad_rows": True},
        ),
    ],
)
def test_flags_match_keywords(flags, options):
    assert (
        json.loads(inspect(EXAMPLE, *flags.split(), "--json").stdout)
        == {"format": "oprisk-inspect", "schema_version": 1}
        | oprisk.read_losses(EXAMPLE, **options).to_dict()
    )


def test_preparing_flags_and_what_is_said_of_them(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Id,Date,Process,Status,Currency,Loss\n1,2020-01-04,IT,a,GBP,10\n1,2020-01-06,IT,b,EUR,-2\n"
        "2,2021-01-07,IT,c,USD,1\n3,2021-01-07,IT,a,JPY,1\n"
    )
    (index := tmp_path / "index.csv").write_text("2020,100\n2021,150\n")
    flags = "--event id --where status=a --where status=b --exclude id=3 --rename it=Systems --currency EUR"
    words = [path, *flags.split(), "--rate", "GBP=1.2", "--inflation", index, "--prices-of", "2021"]
    assert json.loads(inspect(*words, "--json").stdout)["processes"]["Systems"]["total"] == 15
    shown = " ".join(inspect(*words).stdout.split())
    for part in (
        "filtered: 2, merged into event: 1",
        '"Status" is other than "a" or "b", or "Id" is on a list of 1.',
        'count as "Systems"',
        "1 GBP = 1.2 EUR",
        "prices of 2021-12-31 by a price index by year, which multiplies them by 1.5.",
    ):
        assert part in shown


def test_text_shows_what_was_understood_and_cannot_steer_the_terminal(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Title\nDatum;Prozess;Betrag\n25.01.2021;\x1b[2JIT;1.200,50 €\n;;\n26.01.2021;IT;0\n", "utf-8"
    )
    shown = inspect(path).stdout
    for part in (
        "separator semicolon",
        "header row 2",
        "day first",
        "decimal comma",
        "currency EUR",
        "empty row: 1",
        "zero: 1",
    ):
        assert part in shown
    assert "\\x1b[2JIT" in shown


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--day-first --month-first", "contradict"),
        ("--process Process --no-process", "contradict"),
        ("--threshold 10,00", "as --threshold 10000"),
        ("--threshold 10.000", "10 or 10000"),
        ("--where Process", 'as --where "Status=Closed"'),
        ("--rename a=b --rename a=c", "more than once"),
        ("--currency EUR --rate GBP=1,170", "with a decimal point"),
        ("--currency EUR --rate GBP=1.17 --rates rates.csv", "cannot go together"),
        ("--amount Cost", "The columns are"),
    ],
)
def test_bad_input_exits_with_2_and_prints_no_result(flags, message):
    done = inspect(EXAMPLE, *flags.split(), "--json")
    assert (done.exit_code, json.loads(done.stdout)["format"]) == (2, "oprisk-error")
    assert message in done.stderr
