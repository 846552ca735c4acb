"""A run folder is enough: it opens in Python, and stands for its model in every command that takes one."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import oprisk
from oprisk.data import EXAMPLE

RUNS = sorted(Path(__file__).with_name("released").glob("*/run-*"))
STUDY = {
    "report": {"entity": "Bank", "currency": "EUR"},
    "losses": {"file": EXAMPLE, "end": "2024-12-29", "rename": {"Card fraud": "=1+1"}},
    "fit": {"severity": "lognormal", "windows": [3], "calendar": False, "drift": False},
    "scenario": [{"name": "Rogue", "process": "Trade errors", "amount": "25m", "once_in_years": 20}],
    "insurance": [{"processes": ["Trade errors"], "deductible": "5m", "limit": "15m"}],
    "stress": [{"name": "Review", "frequency": {"Mis-selling": 2}}],
    "capital": {"seed": 7, "level": 0.99, "trajectories": 5000, "relief_cap": 0.2},
    "basel": {"bi": 2e9},
}


@pytest.fixture(scope="module")
def run():
    return oprisk.Study(STUDY).run(interval=False, forecast=False)


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    run.save(folder := tmp_path_factory.mktemp("runs") / "q4", report=False)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("path", RUNS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_run_of_any_release_opens_and_gives_its_capital_again(path, cli):
    stored, results = oprisk.load(path), json.loads((path / "results.json").read_text("utf-8"))
    assert (stored.to_dict(), stored.capital.digest) == (results, results["digest"])
    assert stored.to_frames().keys() == {file.stem for file in path.glob("*.csv")}
    again = json.loads(cli("run", path, "--json").stdout)
    assert (again["digest"], again["capital"]) == (results["digest"], stored.figure)


pytestmark = pytest.mark.slow


def test_a_stored_run_has_what_the_run_had(run, folder):
    stored = oprisk.load(folder)
    assert (stored.figure, stored.model, stored.about) == (run.capital.figure, run.model, run.about)
    assert (stored.insurance, stored.warnings) == (run.capital.insurance, run.warnings)
    assert (stored.stresses._figures(), stored.controls) == (run.stresses._figures(), None)
    assert oprisk.rerun(stored).identical
    for name in ("allocation", "capital", "couplings", "stresses"):
        pd.testing.assert_frame_equal(stored.to_frames()[name], run.to_frames()[name], check_dtype=False)
    with pytest.raises(oprisk.InputError, match=r'to_dict\(\)\["basel"\]'):
        _ = stored.basel


def test_a_changed_folder_does_not_pass_for_the_run(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "q4")
    (copy / "capital.csv").write_text("figure\n1\n")
    with pytest.raises(oprisk.InputError, match=r"capital\.csv was changed"):
        oprisk.load(copy).to_frames()
    (copy / "results.json").write_text("{}")
    with pytest.raises(oprisk.InputError, match=r"results\.json was changed"):
        oprisk.load(copy)


def test_a_what_if_on_the_folder_is_that_on_the_study(run, folder, cli):
    change = {"frequency": {"System outages": 2}}
    real = oprisk.Study(STUDY).replace(stress=None).run(what_if=change, interval=False, forecast=False)
    assert run.start.any()
    for given in ([folder], ["--model", folder]):
        shown = json.loads(cli("what-if", *given, "--frequency", "System outages=2", "--json").stdout)
        assert (shown["capital"], shown["digest"]) == (run.capital.figure, run.capital.digest)
        assert shown["what_if"] == json.loads(json.dumps(real.to_dict()["what_if"]))
    own = {
        "level": 0.99,
        "seed": 7,
        "insurance": run.capital.insurance,
        "relief_cap": 0.2,
        "start": run.start,
    }
    by_hand = oprisk.what_if(run.model, trajectories=5000, **own, **change)
    assert oprisk.what_if(oprisk.load(folder), trajectories=5000, **change).to_dict() == by_hand.to_dict()


def test_what_is_given_goes_before_what_is_stored(run, folder, cli, tmp_path):
    stored = oprisk.load(folder)
    assert oprisk.capital(stored, trajectories=1000, insurance=[]).net is None
    assert oprisk.forecast(stored, 10, 100).seed == 7
    shown = json.loads(cli("run", folder, "--level", 0.9, "--trajectories", 1000, "--json").stdout)
    assert (shown["level"], shown["seed"], shown["about"]["entity"]) == (0.9, 7, "Bank")
    extra = {"name": "Flood", "process": "Buildings", "amount": "90m", "once_in_years": 10}
    more = oprisk.Study(folder).replace(scenario=[extra]).run(trajectories=2000, forecast=False)
    assert ([own.name for own in more.model.scenarios], more.capital.insurance) == (
        ["Rogue", "Flood"],
        stored.insurance,
    )
    cli("what-if", folder, "--amounts", 2, "--out", tmp_path / "new")
    assert oprisk.rerun(tmp_path / "new").identical


def test_every_command_that_takes_a_model_takes_the_folder(folder, cli):
    losses = [EXAMPLE, "--rename", "Card fraud==1+1"]
    later = json.loads(cli("run", *losses, folder, "--trajectories", 1000, "--json").stdout)
    assert (later["data"]["events"], "net" in later) == (1147, True)
    cli("diagnose", *losses, "--model", folder, "--histories", 400)
    cli("what-if", folder, "--changed", folder, "--trajectories", 1000)
    cli("exact", folder, "--steps", 3, "--trajectories", 100)
    for command in ("inspect", "compare", "fit", "basel"):
        assert "is a run folder, which holds a model" in cli(command, folder, status=2).stderr
    alone = cli("run", "--model", folder / "model.json", "--trajectories", 1000)
    assert "[insurance_left_out]" in alone.stdout


def test_a_previous_run_must_be_an_earlier_one_in_the_same_money(folder):
    def moved(**tables):
        study = oprisk.Study(STUDY).replace(basel=None, stress=None, capital={"trajectories": 1000}, **tables)
        return [
            warning.code for warning in study.run(previous=folder, interval=False, forecast=False).warnings
        ]

    assert "doubtful_previous" not in moved()
    assert "doubtful_previous" in moved(losses={"end": "2024-06-30"})
    assert "doubtful_previous" in moved(report={"entity": "Another bank"})
    with pytest.raises(oprisk.InputError, match="previous run is in EUR, and this one in USD"):
        moved(report={"currency": "USD"})
