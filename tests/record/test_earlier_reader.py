"""A stored run's loss file is read by the rules of its release. Each total here is what release 1 gives."""

import datetime
import json

import pytest
from click.testing import CliRunner
from test_rerun import edit, forge_hashes
from workbook_files import ERROR, WRITERS, Formula, Shown, sheet

import oprisk
from oprisk._checks import as_released
from oprisk.cli import main
from oprisk.reading._read import read_as_stored
from oprisk.study import StudyInputs

HEADER = ["Date", "Process", "Amount"]
SKIPPING = {"skip_bad_rows": True}


def first(path, options=(), **formats):
    return read_as_stored(path, {"options": dict(options), "formats": formats})


@pytest.mark.parametrize(
    ("row", "options"),
    [
        ("2021-01-25,IT,7,NULL", {"recovery": "Back"}),
        ("2021-01-25,,7,", {}),
        ("2021-01-25-10.30.00,IT,7,", {}),
        ("2021-025,IT,7,", {}),
    ],
)
def test_a_row_that_was_skipped_is_skipped_again(tmp_path, row, options):
    (path := tmp_path / "a.csv").write_text(f"Date,Process,Amount,Back\n2021-01-04,IT,5,\n{row}\n")
    assert first(path, SKIPPING | options).losses.sum() == 5
    assert oprisk.read_losses(path, **options).losses.sum() == 12


def test_a_mistyped_window_stands(tmp_path):
    (path := tmp_path / "a.csv").write_text("Date,Amount\n2021-01-04,5\n")
    assert (
        first(path, {"start": "1015"}).steps
        == (datetime.date(2021, 1, 4) - datetime.date(1015, 1, 1)).days + 1
    )


@pytest.mark.parametrize(
    ("kind", "cell", "total"),
    [("xlsx", Shown(7, "£"), 12), ("xlsx", Formula(None), 5), ("xlsb", ERROR, 5), ("ods", Formula(None), 5)],
)
def test_what_a_workbook_held_unseen_stays_so(tmp_path, kind, cell, total):
    rows = [HEADER, [42738, "IT", Shown(5, "€")], [42740, "IT", cell]]
    old = sheet([HEADER, [datetime.date(2020, 1, 1), "IT", 1]], hidden=True)
    WRITERS[kind](path := tmp_path / "a", {"Old": old, "A": sheet(rows)}, from_1904=True)
    history = first(path, sheet="A")
    assert (history.losses.sum(), history.source.first) == (total, "2017-01-03")
    assert first(path, sheet="Old").losses.sum() == 1


def stored(tmp_path, source, **options):
    fit = oprisk.fit(oprisk.read_losses(source, **options), 0, form="noise")
    oprisk.run(fit, 5, 0.9, 100, 1, forecast=False).save(tmp_path / "run", report=False)
    return tmp_path / "run"


ROWS = [f"2021-{1 + k // 9:02}-{1 + 3 * (k % 9):02},IT,{100 + k * k}\n" for k in range(60)]


def test_a_rerun_says_when_todays_reader_differs(tmp_path):
    """The last row is one that release 1 skipped. Without it, today's run is the one that it stored."""
    (short := tmp_path / "short.csv").write_text("".join(["Date,Process,Amount\n", *ROWS]))
    (whole := tmp_path / "whole.csv").write_text(short.read_text() + "2021-02-02,,9000\n")
    folder = stored(tmp_path, short, **SKIPPING)

    def as_release_1(manifest):
        del manifest["input"]["formats"]["rules"]
        manifest["input"]["sha256"] = oprisk.read_losses(whole).source.sha256

    edit(folder / "manifest.json", as_release_1)
    forge_hashes(folder)
    again = oprisk.rerun(folder, whole)
    assert (again.identical, "Today's rules give other losses" in str(again)) == (True, True)
    edit(folder / "manifest.json", lambda manifest: manifest["input"]["formats"].update(rules=4))
    with pytest.raises(oprisk.InputError, match=r"version 4 of the reader's rules\. Upgrade"):
        oprisk.rerun(folder, whole)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
def test_files_with_any_mixture_of_line_ends_rerun_once_converted(tmp_path, count):
    (ledger := tmp_path / "ledger").mkdir()
    mixed = [row.replace("\n", "\r\n" if k % 7 < 3 else "\n") for k, row in enumerate(ROWS)]
    paths = [ledger / f"{k}.csv" for k in range(count)]
    for k, path in enumerate(paths):
        path.write_bytes("".join(["Date,Process,Amount\n", *mixed[k::count]]).encode())
    folder = stored(tmp_path, ledger)
    assert "has the stored SHA-256" in str(oprisk.rerun(folder, ledger))
    for ending in (b"\n", b"\r\n"):
        for path in paths:
            path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", ending))
        shown = json.loads(
            CliRunner().invoke(main, ["rerun", str(folder), *map(str, paths), "--json"]).stdout
        )
        assert (shown["identical"], "only line ends differ" in shown["checked"][0]) == (True, True)
    paths[-1].write_bytes(paths[-1].read_bytes().replace(b"IT", b"It", 1))
    assert "is not the file of this run" in oprisk.rerun(folder, ledger).differences[0]


def test_a_run_prints_a_window_that_is_wider_than_its_losses(tmp_path):
    (path := tmp_path / "a.csv").write_text("".join(["Date,Process,Amount (EUR k)\n", *ROWS]))
    history = oprisk.read_losses(path, start=2020, end=2021, step="month")
    run = oprisk.run(oprisk.fit(history, 0, form="noise"), 2, 0.9, 100, 1, forecast=False)
    assert "2021-01-01 to 2021-07-16, in a window from 2020-01-01 to 2021-12-31." in " ".join(
        run.summary().split()
    )
    assert "observed from 1 January 2020 to 31 December 2021 · amounts in thousands of EUR" in run.to_html()


@pytest.mark.slow
def test_a_study_that_is_now_refused_or_read_otherwise_still_reruns(tmp_path, monkeypatch, cli):
    """Release 2 took the dash for 0, the changes of prices for levels, 500.000 for 500, and the empty policy."""
    (tmp_path / "a.csv").write_text("".join(["Date,Process,Amount\n", *ROWS]))
    months = [f"2021-{month:02},{month if month < 9 else '-'}\n" for month in range(1, 13)]
    (tmp_path / "volume.csv").write_text("".join(["Month,Volume\n", *months]))
    (tmp_path / "cpi.csv").write_text("Year,CPI (previous year = 100)\n2020,101\n2021,103\n")
    (study := tmp_path / "study.toml").write_text(
        '[losses]\nfile = "a.csv"\ninflation = "cpi.csv"\n[[insurance]]\nname = "Empty"\n[all]\ncap = "9000"\n'
        '[[driver]]\nfile = "volume.csv"\ncolumn = "Volume"\nexposure = true\n'
        '[fit]\nt_star = 0\nseverity = "lognormal"\n'
        '[[scenario]]\nname = "S"\nprocess = "Cyber"\namount = "500.000"\nonce_in_years = 9\n'
    )
    with monkeypatch.context() as then, as_released():
        then.setattr(StudyInputs, "rules", 2)
        run = oprisk.Study(study).run(trajectories=100, interval=False)
        run.save(tmp_path / "run", report=False)
    assert (run.model.drivers[0].values[-1], run.model.scenarios[0].amount) == (0, (500,))
    shown = cli("rerun", tmp_path / "run", study).stdout
    assert ("The fit was repeated" in shown, "could not be compared" in shown) == (True, False)
    assert "no terms" in cli("run", study, status=2).stderr
