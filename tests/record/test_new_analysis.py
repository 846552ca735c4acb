"""A new analysis is one file and one line in the registry. This adds one to a copy of the package, and uses it."""

import csv
import json
import shutil
from pathlib import Path

import openpyxl
import pytest

import oprisk

STUDY = """
[process.Fraud]
rate = 18
mean = 25_000

[capital]
seed = 1
level = 0.99
trajectories = 20_000
sampling = "tail"

[[exceedance]]
name = "=Appetite <b>"
amount = 700_000

[[exceedance]]
name = "Tolerance"
amount = 900_000
"""
PROGRAM = """
    import json, os, sys
    sys.path.insert(0, os.environ["COPY"])
    sys.meta_path = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
    os.chdir(os.environ["COPY"])
    import oprisk

    study = oprisk.Study("study.toml")
    run = study.run(forecast=False)
    run.save("run")
    again = oprisk.rerun("run")
    direct = oprisk.run(run.model, None, 0.99, 20_000, 1, forecast=False, exceedances=[{"name": "x", "amount": 9e5}])
    table = open("run/exceedances.csv").read()
    open("run/exceedances.csv", "w").write(table.replace("900000", "950000"))
    edited = oprisk.rerun("run").differences
    open("run/exceedances.csv", "w").write(table)
    try:
        study.replace(exceedance=[{"name": "x", "amuont": 1}])
    except oprisk.InputError as error:
        refusal = str(error)
    print(json.dumps({
        "text": run.summary(), "notebook": run._repr_html_(), "frame": run.exceedances.to_frame().to_dict("records"),
        "rerun": str(again), "edited": edited, "refusal": refusal, "direct": direct.exceedances.to_dict()["rows"],
        "unasked": oprisk.run(run.model, 5, 0.9, 1000, 1, forecast=False).exceedances,
    }))
"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def added(python, tmp_path_factory):
    folder = tmp_path_factory.mktemp("new-analysis")
    package = shutil.copytree(Path(oprisk.__file__).parent, folder / "oprisk")
    shutil.copy(Path(__file__).with_name("new_analysis.py"), package / "record/_exceedances.py")
    registry = (package / "record/_analyses.py").read_text()
    registry = registry.replace("import _challenges", "import _challenges, _exceedances")
    registry = registry.replace(
        "    WhatIfAnalysis,\n    C", "    WhatIfAnalysis,\n    _exceedances.ExceedanceAnalysis,\n    C"
    )
    (package / "record/_analyses.py").write_text(registry)
    (folder / "study.toml").write_text(STUDY)
    return folder / "run", json.loads(python(PROGRAM, COPY=str(folder)))


pytestmark = pytest.mark.xdist_group("new-analysis")


def test_its_figures_match_a_plain_simulation_and_are_the_same_in_every_form(added):
    folder, found = added
    rows = json.loads((folder / "results.json").read_text())["exceedances"]["rows"]
    totals = oprisk.simulate(oprisk.Model.load(folder / "model.json"), 365, 100_000, 2).z[:, 0]
    for row in rows:
        chance = (totals > row["amount"]).mean()
        assert row["chance"] == pytest.approx(chance, abs=4 * (chance / 20_000) ** 0.5)
    assert found["frame"] == rows
    assert found["direct"][0]["chance"] == rows[1]["chance"]
    _, *stored = csv.reader((folder / "exceedances.csv").read_text().splitlines())
    assert [(name, float(chance)) for name, _, chance in stored] == [
        ("'=Appetite <b>", rows[0]["chance"]),
        ("Tolerance", rows[1]["chance"]),
    ]
    header, *cells = openpyxl.load_workbook(folder / "results.xlsx")["Exceedances"].values
    assert header == ("Name", "Amount", "Chance")
    assert cells == [(row["name"], row["amount"], pytest.approx(row["chance"])) for row in rows]
    assert f"Tolerance      900,000  {oprisk._text.amount(rows[1]['chance'])}" in found["text"]
    assert ">=Appetite &lt;b&gt;</td>" in found["notebook"]
    section = (
        (folder / "report.html")
        .read_text("utf-8")
        .partition('id="exceedances"')[2]
        .partition("</section>")[0]
    )
    assert "=Appetite &lt;b&gt;" in section
    assert f"{rows[1]['chance']:.3g}" in section


def test_it_is_stored_repeated_and_checked(added):
    folder, found = added
    stored = json.loads((folder / "manifest.json").read_text())
    assert stored["version"] == 3
    assert stored["analyses"]["exceedances"]["sampling"][0]["proposal"]
    assert "The rerun is identical" in found["rerun"]
    assert "Recomputed: capital, exceedances." in found["rerun"]
    assert "exceedances.csv: [1] amount: stored 950000.0, now 900000.0" in found["edited"]
    assert "Did you mean amount?" in found["refusal"]
    assert found["unasked"] is None
