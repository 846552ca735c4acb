"""A rerun certifies only what it checked: a part that went missing, or another study, is a difference."""

import json
import shutil

import pytest
from test_released import RELEASED
from test_rerun import edit, forge_hashes

import oprisk
from oprisk.record import ANALYSES


@pytest.fixture
def folder(tmp_path):
    """A copy of release 2's study and of its run."""
    shutil.copytree(RELEASED / "2/study", tmp_path / "study")
    return shutil.copytree(RELEASED / "2/run-study", tmp_path / "run").parent


def replace_in(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
def test_a_refit_that_loses_a_whole_part_differs(folder, cli):
    edit(folder / "run/manifest.json", lambda manifest: manifest["fit"].update(dependence=False))
    forge_hashes(folder / "run")
    files = folder / "study/ledger", "--external", folder / "study/external.csv"
    assert "fit: dependence: stored" in cli("rerun", folder / "run", *files, status=1).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("study.toml", '"25m"', '"250m"', 'the study: scenario "Rogue trader" amount: stored 25m, now 250m'),
        ("study.toml", "relief_cap = 0.2\n", "", "the study: capital relief_cap: stored 0.2, now absent"),
        ("study.toml", "[basel]", '[[stress]]\nname = "B"\namounts = 2\n[basel]', 'stress "B": not stored'),
        ("volume.csv", "2020-04-01,110", "2020-04-01,111", 'driver "Volume" values 2020-04-01: stored 110'),
    ],
)
def test_another_study_differs_and_the_difference_is_named(folder, cli, file, old, new, named):
    replace_in(folder / "study" / file, old, new)
    assert named in cli("rerun", folder / "run", folder / "study/study.toml", status=1).stdout


@pytest.mark.slow
def test_a_study_with_other_comments_and_paths_is_the_same(folder):
    (folder / "study/ledger").rename(folder / "study/losses")
    replace_in(folder / "study/study.toml", 'file = "ledger"', 'file = "losses" # moved')
    result = oprisk.rerun(folder / "run", oprisk.Study(folder / "study/study.toml"))
    assert result.differences == ()
    assert "The study says what the run's own did, but for what the run overrode: previous." in result.checked


STUDY = """
[losses]
file = "losses.csv"
step = "month"
inflation = "prices.csv"

[fit]
expert = "expert.toml"
t_star = 0
severity = "lognormal"

[capital]
seed = 1
level = 0.9
trajectories = 500
"""
EXPERT = '[[scenario]]\nname = "S"\nprocess = "Premises"\namount = "25m"\nonce_in_years = 40\n'


@pytest.fixture
def study(tmp_path):
    shutil.copy(oprisk.data.EXAMPLE, tmp_path / "losses.csv")
    prices = "".join(f"{year},{100 + year - 2015}\n" for year in range(2015, 2025))
    for name, text in {
        "study.toml": STUDY,
        "expert.toml": EXPERT,
        "prices.csv": f"Year,Index\n{prices}",
    }.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "study.toml"


def saved(run, study):
    run.save(study.parent / "run", report=False)
    return lambda: "\n".join(oprisk.rerun(study.parent / "run", oprisk.Study(study)).differences)


@pytest.mark.slow
def test_the_files_that_a_study_names_are_compared_by_their_content(study):
    differences = saved(oprisk.Study(study).run(forecast=False, interval=False), study)
    assert differences() == ""
    replace_in(study.with_name("expert.toml"), "25m", "250m")
    replace_in(study.with_name("prices.csv"), "2016,101", "2016,102")
    assert 'judgements: scenario "S" amount [0]: stored 25000000.0, now 250000000.0' in differences()
    assert "the study's inflation of [losses]:" in differences()


@pytest.mark.slow
def test_a_withheld_study_is_known_by_its_hash(study):
    differences = saved(oprisk.Study(study).run(forecast=False, interval=False), study)
    (study.parent / "run/study.toml").unlink()
    assert differences() == ""
    replace_in(study, "seed = 1", "seed = 2")
    assert differences().startswith("the study is not that of this run")


@pytest.mark.slow
def test_a_run_that_came_from_no_study_is_held_to_its_scenarios(study):
    differences = saved(oprisk.run(oprisk.Study(study).fit(), 12, 0.9, 500, 1, interval=False), study)
    assert differences() == ""
    replace_in(study.with_name("expert.toml"), "25m", "250m")
    assert 'scenario "S" amount' in differences()


def test_a_saved_model_that_a_study_names_is_compared(tmp_path):
    study, model = tmp_path / "study.toml", oprisk.paper.model()
    study.write_text('[fit]\nmodel = "model.json"\n[capital]\nsteps = 5\nlevel = 0.5\ntrajectories = 300\n')
    model.save(tmp_path / "model.json")
    differences = saved(oprisk.Study(study).run(), study)
    assert differences() == ""
    (tmp_path / "model.json").unlink()
    model.replace(theta=2 * model.theta).save(tmp_path / "model.json")
    assert "the study's model: processes [0] theta: stored -1.0, now -2.0" in differences()


@pytest.fixture
def small(tmp_path):
    oprisk.run(oprisk.paper.model(), 5, 0.5, 300, 1, controls=True, insurance={"deductible": 3}).save(
        tmp_path, report=False
    )
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "change", "named"),
    [
        ("results.json", lambda d: d.pop("net"), "results.json: net: not stored"),
        ("results.json", lambda d: d["controls"].pop("contagion"), "controls contagion: not stored"),
        ("results.json", lambda d: d.update(stresses={"each": {}}), "results.json: stresses: stored"),
        ("model.json", lambda d: d.pop("couplings"), "model.json: couplings: not stored"),
        ("manifest.json", lambda d: d["analyses"].pop("controls"), "controls.csv is of an analysis that"),
    ],
)
def test_an_entry_that_only_one_side_has_is_named_even_where_the_hashes_fit(small, file, change, named):
    edit(small / file, change)
    forge_hashes(small)
    assert named in "\n".join(oprisk.rerun(small).differences)


def test_the_table_of_policies_is_computed_again(small):
    replace_in(small / "insurance.csv", ",3.0,", ",2.0,")
    forge_hashes(small)
    assert oprisk.rerun(small).differences == ("insurance.csv: [0] deductible: stored 2.0, now 3.0",)


def test_the_file_of_any_analysis_that_was_added_is_a_difference(small):
    listed = json.loads((small / "manifest.json").read_text())["files"]
    added = {f"{kind.file}.csv" for kind in ANALYSES} - listed.keys() | {"sample.csv", "study.toml"}
    assert {"backtest.csv", "basel.csv", "lda_bridge.csv"} < added
    for name in added:
        (small / name).write_text("forged")
    assert {line.split()[0] for line in oprisk.rerun(small).differences} == added
