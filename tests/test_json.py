"""What a pipeline reads: documents that follow the published schema, and errors with a stable code."""

import copy
import errno
import functools
import json
import operator
import os
import pickle
import re
import signal
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest

import oprisk
from oprisk import _checks, _files
from oprisk.cli import main
from oprisk.data import EXAMPLE, SCHEMA
from oprisk.record import ANALYSES

VALIDATOR = jsonschema.Draft202012Validator(json.loads(SCHEMA.read_text("utf-8")))
QUICK = "--steps 20 --level 0.9 --trajectories 200 --seed 1"
EVERY_ANALYSIS = """
[losses]
file = "losses.csv"
process = "Process"
units = ["Entity"]
step = "week"
[[scenario]]
name = "Rogue trader"
process = "Trade errors"
amount = 25e6
once_in_years = 100
[[insurance]]
name = "Crime"
processes = ["Trade errors"]
deductible = 1e5
limit = 15e6
[[stress]]
name = "Worse"
frequency = 1.5
[[plan]]
name = "Adverse"
quarters = 4
stresses = ["Worse"]
[[limit]]
name = "Appetite"
processes = ["Card fraud"]
amount = "1m"
[[option]]
name = "Screening"
cost = "20k"
frequency = { "Card fraud" = 0.8 }
[options]
budget = "1m"
[capital]
seed = 1
level = [0.99, 0.9]
trajectories = 1000
groups = { Retail = ["Card fraud", "Mis-selling"] }
[analyses]
forecast = true
controls = true
uncertainty = 40
benchmarks = true
bad_years = true
causes = true
backtest = { trajectories = 50, refit = 4000 }
[basel]
bi = 2e9
gross_income = [1e8, 1e8, 1e8]
[report]
title = "All"
"""
COMMANDS = {
    "info": "info",
    "inspect losses.csv": "inspect",
    "fit losses.csv --step month": "fit",
    "fit --expert expert.toml": "fit",
    "diagnose losses.csv --step month --histories 400 --seed 1": "diagnose",
    f"demo {QUICK}": "results",
    f"run --model paper.json {QUICK}": "results",
    f"what-if --model paper.json {QUICK} --changed paper.json": "results",
    "rerun earlier": "rerun",
    f"compare losses.csv --step month {QUICK}": "compare",
    "backtest losses.csv --step month --trajectories 50 --seed 1 --refit 4000": "backtest",
    "exact paper.json --steps 2 --trajectories 100 --seed 1": "exact",
    "basel --bi 2e9": "basel",
    "basel --gross-income 1 2 3": "basel",
    "basel losses.csv --bi 2e9": "basel",
    "paper --steps 20000 --trajectories 30 --databases 2 --seed 1": "protocol",
}


def valid(text):
    VALIDATOR.validate(document := json.loads(text))
    return document


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pipeline")
    header, *rows = EXAMPLE.read_text().splitlines()
    files = {
        "losses.csv": "\n".join(
            [f"{header},Entity", *(f"{row},{'AB'[n % 2]}" for n, row in enumerate(rows))]
        ),
        "every.toml": EVERY_ANALYSIS,
        "expert.toml": (Path(__file__).parent / "record/released/2/expert-alone.toml").read_text("utf-8"),
        "bad.csv": "Date,Amount\n2024-01-01,5\n2024-01-02,much\n",
        "syntax.toml": "[losses",
        "key.toml": "[capital]\nlevle = 0.9",
        "step.toml": '[losses]\nfile = "losses.csv"\nstep = "fortnight"',
        "level.toml": '[fit]\nmodel = "paper.json"\n[capital]\nlevel = 99.9',
        "absent_losses.toml": '[losses]\nfile = "absent.csv"',
        "bad_losses.toml": '[losses]\nfile = "bad.csv"',
        "damaged.json": '{"format": "oprisk-model", "version": 1}',
    }
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
    oprisk.paper.model().save(folder / "paper.json")
    oprisk.run(oprisk.paper.model(), 5, 0.9, 100, 1).save(folder / "earlier", report=False)
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.fixture(scope="module")
def results(folder):
    study = oprisk.Study(folder / "every.toml")
    before = study.replace(losses={"end": "2024-06-30"}, analyses=None, plan=None).run()
    study.run(previous=before, what_if={"frequency": 2}).save(folder / "every", report=False)
    return valid((folder / "every/results.json").read_text())


def test_the_schema_is_one_of_2020_12_and_each_command_is_tried():
    VALIDATOR.check_schema(VALIDATOR.schema)
    with_json = {name for name, one in main.commands.items() if "as_json" in (p.name for p in one.params)}
    assert {line.split()[0] for line in COMMANDS} == with_json


@pytest.mark.slow
@pytest.mark.parametrize("line", COMMANDS)
def test_each_command_follows_the_schema_which_its_label_alone_does_not(cli, line):
    document = valid(cli(*line.split(), "--json").stdout)
    label = {"format": f"oprisk-{COMMANDS[line]}", "schema_version": 1}
    assert label.items() <= document.items()
    assert not VALIDATOR.is_valid(label)


def test_info_keeps_the_release_as_its_version(cli):
    assert valid(cli("info", "--json").stdout)["version"] == oprisk.__version__


@pytest.mark.slow
def test_the_schema_describes_every_analysis_and_allows_further_keys(results):
    described = VALIDATOR.schema["$defs"]["results"]["properties"]
    assert [kind.name for kind in ANALYSES if kind.name not in results.keys() & described.keys()] == []
    VALIDATOR.validate(results | {"new": 1, "total": results["total"] | {"new": 1}})


@pytest.mark.slow
@pytest.mark.parametrize(
    "place",
    [
        *("format", "schema_version", "capital", "allocation", "digest", "total/value_at_risk", "warnings"),
        *("warnings/0/code", "processes/Card fraud/expected_loss", "net/total", "units/Entity/A/allocation"),
        *(
            "plans/Adverse/quarters/0/expected_loss",
            "limits/Appetite/chance",
            "options/Screening/capital_saved",
        ),
        *(
            "scenarios/each/Rogue trader/capital",
            "stresses/each/Worse/total/difference",
            "basel/basel_iii/capital",
        ),
    ],
)
def test_a_document_that_lacks_a_key_or_has_another_type_there_fails(results, place):
    damaged, (*path, key) = copy.deepcopy(results), place.split("/")
    holder = functools.reduce(operator.getitem, (int(p) if p.isdigit() else p for p in path), damaged)
    holder[key] = True
    assert not VALIDATOR.is_valid(damaged)
    del holder[key]
    assert not VALIDATOR.is_valid(damaged)


FAILURES = {
    "nonsense": "usage",
    "--nonsense": "usage",
    "run --nonsense": "usage",
    "run --seed x": "usage",
    "inspect": "usage",
    "run": "usage",
    "run losses.csv --day-first --month-first": "usage",
    "run absent.csv": "missing_file",
    "run absent.toml": "missing_file",
    "run absent_losses.toml": "missing_file",
    "run --model absent.json": "missing_file",
    "run losses.csv --external absent.csv": "missing_file",
    "run losses.csv --holidays absent.csv": "missing_file",
    "run losses.csv --driver absent.csv Volume": "missing_file",
    "rerun absent": "missing_file",
    "run bad.csv": "bad_data",
    "run bad_losses.toml": "bad_data",
    "run losses.csv --external bad.csv": "bad_data",
    "run losses.csv --driver bad.csv Amount": "bad_data",
    "run losses.csv --holidays key.toml": "bad_data",
    "run losses.csv --currency EUR --rates key.toml": "bad_data",
    "run --model bad.csv": "bad_data",
    "run --model damaged.json": "bad_data",
    "run syntax.toml": "bad_study",
    "run key.toml": "bad_study",
    "run step.toml": "bad_study",
    "run level.toml": "bad_study",
    "fit --expert key.toml": "bad_study",
    "run --model paper.json --level 99.9": "bad_value",
    "run losses.csv --out earlier": "cannot_write",
    "fit losses.csv --out paper.json": "cannot_write",
    "run --model paper.json --level 0.5 --trajectories 1e12": "no_memory",
}


@pytest.mark.parametrize("line", FAILURES)
def test_a_failure_is_one_object_with_its_code_beside_the_same_text(cli, line):
    plain, asked = (cli(*line.split(), *flag, status=2) for flag in ([], ["--json"]))
    error = valid(asked.stdout)["error"]
    assert (error["code"], error["status"], plain.stdout) == (FAILURES[line], 2, "")
    assert f"Error: {error['message']}" in asked.stderr
    assert asked.stderr == plain.stderr or error["code"] == "no_memory"  # what is free varies


@pytest.mark.parametrize(
    ("raised", "status", "code"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 2, "no_memory"),
        (PermissionError(errno.EACCES, "Permission denied", "file"), 2, "unreadable_file"),
        (ZeroDivisionError(), 70, "fault"),
    ],
)
def test_an_accident_is_json_too(cli, monkeypatch, raised, status, code):
    def fail():
        raise raised

    monkeypatch.setattr("oprisk.simulation.instruction_set", fail)
    error = valid(cli("info", "--json", status=status).stdout)["error"]
    assert (error["code"], error["status"]) == (code, status)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals and a named pipe")
def test_a_real_ctrl_c_is_json_too(tmp_path):
    os.mkfifo(pipe := tmp_path / "losses.csv")
    with subprocess.Popen(
        [sys.executable, "-m", "oprisk", "run", pipe, "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        with pipe.open("w"):
            child.send_signal(signal.SIGINT)
        out, err = child.communicate(timeout=60)
    assert (child.returncode, err, valid(out)["error"]["code"]) == (130, b"Interrupted.\n", "interrupted")


def test_a_missing_extra_and_a_missing_cluster_have_their_codes(cli, monkeypatch):
    def code():
        line = "run --model paper.json --scheduler nonsense:// --json"
        return valid(cli(*line.split(), status=2).stdout)["error"]["code"]

    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "distributed", None)
        assert code() == "missing_extra"
    pytest.importorskip("distributed")
    assert code() == "cluster"


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", [line for line in COMMANDS if line.startswith(("backtest", "run", "fit l", "paper"))]
)
def test_a_disk_that_fills_after_the_work_gives_the_error_and_no_result(cli, monkeypatch, line):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert (
        valid(cli(*line.split(), "--out", "new", "--json", status=2).stdout)["error"]["code"]
        == "cannot_write"
    )


def test_a_code_is_kept_where_a_place_is_added_and_by_pickle():
    with (
        pytest.raises(oprisk.InputError, match=r"^a: b: absent") as refusal,
        _checks.within("a"),
        _files.reading("b"),
    ):
        oprisk.read_losses("absent.csv")
    again = pickle.loads(pickle.dumps(refusal.value))
    assert (again.code, again.args) == ("missing_file", refusal.value.args)


def test_an_error_takes_no_code_from_an_unrelated_one_that_is_being_handled():
    try:
        oprisk.read_losses("absent.csv")
    except oprisk.InputError:
        with pytest.raises(oprisk.InputError) as refusal:
            oprisk.capital(oprisk.paper.model(), level=99.9)
    assert refusal.value.code == "bad_value"


def test_the_manual_lists_the_codes_that_the_source_gives():
    page = (Path(__file__).parents[1] / "docs/commands.md").read_text("utf-8")
    source = "".join(file.read_text("utf-8") for file in Path(oprisk.__file__).parent.rglob("*.py"))
    given = {*re.findall(r'(?:coded\(|code=)"(\w+)"', source), *FAILURES.values()}
    others = {"unreadable_file", "missing_extra", "interrupted", "fault"}
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.M)) == given | others
