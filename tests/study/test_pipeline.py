"""A study in a nightly job: frames in place of files, tables for a database, and warnings that fail it."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import oprisk
from oprisk.data import EXAMPLE

pytestmark = pytest.mark.slow
LEDGER = pd.read_csv(EXAMPLE).query("Process in ['Mis-selling', 'Card fraud']")
FRAMES = {
    "losses": LEDGER.assign(Currency=np.where(LEDGER.index % 2, "GBP", "EUR")),
    "rates": pd.DataFrame({"Year": range(2015, 2025), "Currency": "GBP", "Rate": np.linspace(1.1, 1.2, 10)}),
    "prices": pd.DataFrame({"Year": range(2015, 2025), "Index": range(100, 120, 2)}),
    "holidays": pd.DataFrame({"Day": ["2020-12-25", "2025-12-25"]}),
    "peers": pd.DataFrame(
        {"Date": "2020-01-01", "Process": "Mis-selling", "Amount": range(10**5, 10**7, 10**5)}
    ),
    "volume": pd.DataFrame({"Year": range(2015, 2025), "Volume": range(100, 110)}),
    "paths": pd.DataFrame({"Quarter": ["2025-Q1", "2025-Q2"], "Volume": [110, 112]}),
    "workshop": pd.DataFrame({"Scenario": ["Rogue"], "Process": "Trading", "Once in": 50, "Loss": 2.5e7}),
}


def study_of(table):
    reading = {"rates": table("rates"), "inflation": table("prices"), "holidays": table("holidays")}
    return oprisk.Study(
        {
            "losses": {"file": table("losses"), "currency": "EUR", **reading},
            "external": {"file": table("peers")},
            "driver": [{"file": table("volume"), "column": "Volume", "exposure": True}],
            "plan": [{"name": "Base", "paths": table("paths"), "quarters": 2}],
            "scenario": [{"file": table("workshop")}],
            "fit": {"t_star": 0, "drift": False, "calendar": False},
            "capital": {"seed": 1, "level": 0.9, "trajectories": 1000},
            "basel": {"bi": 2e9},
        }
    )


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_study_takes_a_frame_wherever_it_takes_a_file(tmp_path, library):
    def as_file(name):
        FRAMES[name].to_csv(path := tmp_path / f"{name}.csv", index=False)
        return str(path)

    convert = (lambda frame: frame) if library == "pandas" else pytest.importorskip("polars").from_pandas
    of_frames = study_of(lambda name: convert(FRAMES[name])).replace(losses={"end": 2024}, plan=None)
    of_frames = of_frames.replace(plan=[{"name": "Base", "paths": convert(FRAMES["paths"]), "quarters": 2}])
    run = of_frames.run(interval=False)
    assert run.to_dict() == study_of(as_file).replace(losses={"end": 2024}).run(interval=False).to_dict()
    run.save(tmp_path / "run", report=False)
    again = oprisk.rerun(tmp_path / "run", of_frames)
    assert (again.identical, "The fit was repeated" in str(again), "could not" in str(again)) == (
        True,
        True,
        False,
    )
    with closing(sqlite3.connect(":memory:")) as database:
        for name, frame in run.to_frames().items():
            frame.to_sql(name, database, index=False)
        [total] = database.execute("select sum(capital) from allocation").fetchone()
    assert total == pytest.approx(run.capital.figure)


THIN = '[process.A]\nrate = 3\nseverity = { law = "lognormal", mu = 10, sigma = 1 }\n[capital]\ntrajectories = 100\n'


def test_a_study_names_the_warnings_that_fail_its_run(cli, tmp_path):
    (path := tmp_path / "study.toml").write_text(
        THIN + '[warnings]\nfail_on = ["bad_rows", "few_tail_samples"]'
    )
    failed = cli("run", path, "--json", "--out", tmp_path / "run", status=3)
    assert "fails on few_tail_samples" in failed.stderr
    assert json.loads(failed.stdout)["capital"] == oprisk.load(tmp_path / "run").figure
    cli("what-if", path, "--amounts", 2, status=3)
    cli("run", path, "--trajectories", 1000, "--level", 0.5)
    with pytest.raises(oprisk.InputError, match="fails on few_tail_samples") as raised:
        oprisk.Study(path).run()
    assert (raised.value.code, raised.value.run.capital.trajectories) == ("failed_on_warning", 100)
    with pytest.raises(oprisk.InputError, match='Did you mean "bad_rows"'):
        oprisk.Study({"warnings": {"fail_on": ["bad_row"]}})
