import csv
import io
import json
import re
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
import timed_ledgers as timed
from test_released import SLOW_MATHS

import oprisk
from oprisk._table import Table
from oprisk.data import EXAMPLE
from oprisk.record import _manifest, _tables


@pytest.fixture(scope="module")
def saved(example_fit, tmp_path_factory):
    changes = {"J": {("Mis-selling", "Card fraud"): 500}, "t_star": {("Mis-selling", "Card fraud"): 200}}
    more = {"levels": [0.5], "horizons": [5], "groups": {"g": ["Card fraud"]}, "precision": np.float32(0.05)}
    run = oprisk.run(
        example_fit, 8, 0.9, None, 7, **more, what_if=changes, controls=True, uncertainty=40, benchmarks=True
    )
    folder = tmp_path_factory.mktemp("saved") / "run"
    run.save(folder, report=False)
    return folder


@pytest.fixture
def moved(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "elsewhere")


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def forge_hashes(folder):
    def forge(document):
        document["files"] = {n: _manifest.file_hash(n, (folder / n).read_bytes()) for n in document["files"]}
        document["checksum"] = _manifest.checksum(document)

    edit(folder / "manifest.json", forge)


@pytest.mark.slow
def test_a_moved_folder_reruns_alone_and_with_its_loss_file(moved, cli, tmp_path):
    listed = json.loads((moved / "manifest.json").read_text())["files"]
    assert {path.name for path in moved.iterdir()} == {"manifest.json", *listed}
    assert {"lda_bridge.csv", "results.xlsx"} < listed.keys() < _manifest.FILES.keys()
    edit(moved / "results.json", lambda _: None)  # other spacing is no edit
    result = oprisk.rerun(moved, threads=1)
    assert result.identical
    assert result.capital.digest == json.loads((moved / "results.json").read_text())["digest"]
    assert "capital, forecast, what_if, controls, uncertainty" in str(result)
    assert "fit was repeated" in cli("rerun", moved, shutil.copy(EXAMPLE, tmp_path / "renamed.csv")).stdout


@pytest.mark.slow
def test_the_folder_holds_no_loss_row_and_no_path(moved):
    with zipfile.ZipFile(moved / "results.xlsx") as book:
        text = "".join(book.read(name).decode() for name in book.namelist())
    text += "".join(path.read_text() for path in moved.iterdir() if path.suffix != ".xlsx")
    numbers = set(re.split(r'[\s,"<>]', text))
    assert not numbers & set(map(str, pd.read_csv(EXAMPLE)["Amount"].pipe(lambda x: x[x % 1 != 0])))
    assert str(EXAMPLE.parent) not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "change", "named"),
    [
        ("results.json", lambda d: d["total"].update(value_at_risk=1.0), "total value_at_risk: stored 1.0"),
        ("results.json", lambda d: d["controls"].update(contagion_share=0.5), "contagion_share"),
        ("results.json", lambda d: d["forecast"]["total"]["mean"].pop(), "entries stored"),
        ("model.json", lambda d: d["processes"][0].update(theta=-1.0), "model.json: processes [0] theta"),
        ("manifest.json", lambda d: d.update(seed=8), "digest: stored"),
        ("manifest.json", lambda d: d["model"]["couplings"][0].update(J=1.0), "digest: stored"),
        ("manifest.json", lambda d: d["start"].update({"System outages": [1, 2, 3]}), "digest: stored"),
    ],
)
def test_an_edit_is_named_even_where_the_hashes_were_made_to_fit(moved, file, change, named):
    edit(moved / file, change)
    forge_hashes(moved)
    assert named in "\n".join(oprisk.rerun(moved).differences)


def test_an_edit_of_any_file_is_found(moved, cli):
    names = sorted(path.name for path in moved.iterdir())
    for name in names:
        if name.endswith(".json"):
            edit(moved / name, lambda d: d.update(warnings=["none"]))
        else:
            (moved / name).write_bytes((moved / name).read_bytes().replace(b"1", b"2", 1) + b"\n")
    found = json.loads(cli("rerun", moved, "--json", status=1).stdout)
    assert not found["identical"]
    assert {f"{name} was changed" for name in names} <= set(found["differences"])
    assert any(line.startswith("capital.csv: [0] ") for line in found["differences"])


def test_added_tables_repeated_entries_and_a_new_date_are_found(small):
    folder = small[0]
    (folder / "notes.txt").write_text("mine")
    (folder / "model.json").write_text((folder / "model.json").read_text().replace("500.0", "500"))
    assert oprisk.rerun(folder)
    (folder / "controls.csv").write_text("forged")
    (folder / "results.json").write_text(
        (folder / "results.json").read_text().replace("{", '{"level": 0.5,', 1)
    )
    edit(folder / "manifest.json", lambda d: d["environment"].update(created="2001-01-01"))
    result = oprisk.rerun(folder)
    assert [line.split()[0] for line in result.differences] == [
        "results.json",
        "manifest.json",
        "controls.csv",
    ]
    assert "not checked: notes.txt" in str(result)


def test_a_withheld_table_is_remarked_but_missing_results_differ(moved):
    (moved / "fit.json").unlink()
    (moved / "results.json").unlink()
    result = oprisk.rerun(moved)
    assert result.differences == ("results.json is missing",)
    assert "not checked: fit.json" in str(result)


@pytest.fixture
def small(tmp_path):
    frame = pd.read_csv(EXAMPLE)
    fit = oprisk.fit(oprisk.read_losses(frame, step="week", threshold=500), 0, noise="exponential", cap=1e7)
    oprisk.run(fit, trajectories=100, forecast=False).save(tmp_path / "run", report=False)
    return tmp_path / "run", frame


def test_a_dataframe_is_checked_by_its_losses_and_refitted_with_the_stored_options(small):
    folder, frame = small
    assert oprisk.rerun(folder, frame.sample(frac=1, random_state=0))
    frame.loc[5, "Amount"] += 1e5
    first, *rest = oprisk.rerun(folder, frame).differences
    assert "not those of this run" in first
    assert rest[0].startswith("fit: processes")


def test_another_loss_file_differs(moved, tmp_path):
    (tmp_path / "other.csv").write_text(EXAMPLE.read_text().replace("941.98", "941.99"))
    (difference,) = oprisk.rerun(moved, tmp_path / "other.csv").differences
    assert "is not the file of this run" in difference


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=99), "Upgrade oprisk"),
        (lambda d: d.update(stream=4), "stream version 4"),
        (lambda d: d.pop("model"), "lacks the entry 'model'"),
        (lambda d: d.pop("checksum"), "lacks the entry"),
        (lambda d: d.update(files=["a"]), "malformed"),
        (lambda d: d["files"].update({"../other": ""}), "not in the folder"),
        (lambda d: d["analyses"]["capital"].update(client=1), "its capital must give"),
        (lambda d: d["analyses"]["capital"].update(level="high"), "level is 'high'"),
        (lambda d: d["start"].update({"Card fraud": [0]}), "start is 0"),
    ],
)
def test_a_damaged_manifest_is_bad_input(small, cli, change, message):
    edit(small[0] / "manifest.json", change)
    assert message in cli("rerun", small[0], status=2).stderr


@pytest.mark.parametrize(
    ("name", "written"),
    [
        *((name, name) for name in ["Fraud", "a-b", 'say "x", twice', "Zürich", "12", "Level 3", "NA"]),
        *(
            (name, "'" + name)
            for name in ["=1+1", "+x", "-x", "@A1", " =A1", "007", "1/2", "1e5", "Mar-1", "TRUE"]
        ),
        ("'quoted", "''quoted"),
        ("a;=1+1", "a;'=1+1"),
        ("\t=x", "\\t=x"),
    ],
)
def test_names_stay_text_in_a_spreadsheet(name, written):
    content = _tables.csv_bytes(Table(["name", "change"], [[name, -1.5]]))
    assert list(csv.reader(io.StringIO(content.decode("utf-8-sig"))))[1] == [written, "-1.5"]
    assert content.startswith(b"\xef\xbb\xbf") != name.isascii()


@pytest.mark.slow
def test_no_table_of_a_run_holds_a_formula(tmp_path):
    model = oprisk.paper.model()
    history = oprisk.LossHistory(oprisk.trajectory(model, 4000, seed=1), [f"=cmd{i}" for i in range(5)])
    options = {"groups": {"@g": ["=cmd0"]}, "controls": True, "what_if": {"theta": {"=cmd0": -2}}}
    oprisk.run(oprisk.fit(history, model.t_star, noise="exponential"), 9, 0.9, 100, **options).save(
        tmp_path, report=False
    )
    cells = [
        cell
        for path in tmp_path.glob("*.csv")
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    ]
    assert {"'=cmd0", "'@g"} <= set(cells)
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    assert oprisk.rerun(tmp_path, history)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "settings", "version"),
    [("noise", 3, 1), ("events", 2, 2), ({"Card fraud": "noise"}, 2, 2), ("events", 3, 3)],
)
def test_a_run_takes_the_oldest_format_that_holds_it_and_its_fit_repeats(tmp_path, form, settings, version):
    fit = oprisk.fit(oprisk.read_losses(EXAMPLE, threshold=500), 0, form=form, settings=settings)
    changes = {"frequency": {"Card fraud": 1.5}, "amounts": {"Mis-selling": 1.2}}
    for name, source, expected in (("model", fit.model, version), ("fit", fit, 3)):
        run = oprisk.run(source, 8, 0.9, 300, 1, what_if=changes, controls=True, allocation="shortfall")
        run.save(tmp_path / name, report=False)
        stored = json.loads((tmp_path / name / "manifest.json").read_text())
        assert (stored["version"], stored["stream"]) == (expected, version)
    assert oprisk.rerun(tmp_path / "fit", EXAMPLE).differences == ()


@pytest.mark.slow
def test_a_sound_manifest_with_an_unknown_key_is_refused(moved):
    edit(moved / "manifest.json", lambda document: document.update(insurance=[]))
    forge_hashes(moved)
    with pytest.raises(oprisk.InputError, match="unknown key 'insurance'"):
        oprisk.rerun(moved)


@pytest.mark.slow
def test_a_run_of_the_events_form_is_identical_on_other_instructions_and_other_maths(saved, python):
    program = f"""
        import warnings
        with warnings.catch_warnings(action="ignore"):  # of features that this NumPy does not know
            import numpy
        import oprisk
        print(oprisk.rerun({str(saved)!r}, oprisk.data.EXAMPLE).differences)
    """
    assert python(program, OPRISK_INSTRUCTIONS="portable", **SLOW_MATHS) == "()\n"


@pytest.mark.slow
def test_a_run_with_every_part_is_identical_on_other_instructions_and_other_maths(python, tmp_path):
    series, daily = timed.indicator(1)
    often = timed.WEEKDAYS * timed.DAYS_OFF * timed.WAVE * np.exp(0.3 * daily)
    frames = [
        timed.ledger(2, often, timed.INFLATION),
        timed.shocks(1, dict.fromkeys(timed.RATES, 1), 20, 1, 0.8),
    ]
    timed.recorded_late(pd.concat(frames), 1).to_csv(tmp_path / "losses.csv", index=False)
    history = timed.read(tmp_path / "losses.csv", holidays=timed.HOLIDAYS)
    earlier = oprisk.fit(history.window(0, 3000), severity="lognormal", drivers={"x": series})
    fit = oprisk.fit(history, **earlier.options)
    assert fit.model._parts == ("calendar", "drivers", "drift", "dependence")
    more = {"what_if": {"drivers": {"x": 2.0}}, "controls": True}
    oprisk.run(fit, 70, 0.9, 500, 7, **more, uncertainty=40, benchmarks=True).save(
        tmp_path / "a", report=False
    )
    oprisk.run(earlier.model, 70, 0.9, 500, 7, **more, start=history).save(tmp_path / "b", report=False)
    program = f"""
        import warnings
        warnings.simplefilter("ignore")
        import oprisk
        for folder, losses in (("a", {str(tmp_path / "losses.csv")!r}), ("b", None)):
            print(oprisk.rerun({str(tmp_path)!r} + "/" + folder, losses).differences)
    """
    assert python(program, OPRISK_INSTRUCTIONS="portable", **SLOW_MATHS) == "()\n()\n"
