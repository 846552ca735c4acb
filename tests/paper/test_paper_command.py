"""`oprisk paper`: its output against the library's, and the folders that it must leave alone."""

import json
import sys

import pytest
from click.testing import CliRunner

import oprisk
from oprisk.cli import main

SMALL = ["--steps", "8000", "--trajectories", "50", "--databases", "2", "--seed", "1", "--threads", "1"]
OURS = '{"format": "oprisk-protocol", "files": ["protocol.json", "figure_1.png"]}'


def paper(*arguments):
    return CliRunner().invoke(main, ["paper", *SMALL, *map(str, arguments)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_json_and_the_folder_match_the_library(tmp_path):
    printed = json.loads(paper("--json", "--out", tmp_path / "run").stdout)
    assert (
        printed
        == {"schema_version": 1}
        | oprisk.paper.protocol(steps=8000, trajectories=50, databases=2, seed=1).to_dict()
    )
    files = contents(tmp_path / "run")
    assert sorted(files) == ["figure_1.png", "figure_2.png", "protocol.json", "protocol.txt"]
    stored = json.loads(files["protocol.json"])
    assert sorted(stored.pop("files")) == sorted(files)
    assert stored == printed
    assert files["figure_2.png"].startswith(b"\x89PNG")
    assert paper("--out", tmp_path / "run", "--overwrite", "--no-figures").exit_code == 0


def test_a_saved_model_and_any_fraction(tmp_path):
    model = oprisk.Model([-1.0], [[0.2]], 2, oprisk.noise.Exponential(2.0), ["IT"])
    model.save(tmp_path / "model.json")
    screen = paper(tmp_path / "model.json", "--fraction", "0.4").stdout
    assert "the first 40% of the database" in screen
    assert "J, IT to IT" in screen
    assert "Printed" not in screen


def test_matplotlib_is_needed_only_for_figures(tmp_path, monkeypatch):
    for module in ("matplotlib", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, module, None)
    assert paper("--out", tmp_path / "plain", "--no-figures").exit_code == 0
    refusal = paper("--out", tmp_path / "drawn")
    assert (refusal.exit_code, refusal.stdout) == (2, "")
    assert '"report" extra' in refusal.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["plain"]


def test_an_earlier_result_is_replaced_only_when_asked(tmp_path):
    paper("--out", tmp_path, "--no-figures")
    before, again = contents(tmp_path), ["--out", tmp_path, "--no-figures", "--seed", "2"]
    assert "--overwrite" in paper(*again).stderr
    assert contents(tmp_path) == before
    assert paper(*again, "--overwrite").exit_code == 0
    assert json.loads(contents(tmp_path)["protocol.json"])["seed"] == 2


@pytest.mark.parametrize(
    "files",
    [
        {"out": "a file"},
        {"out/thesis.tex": "mine"},
        {"out/figure_1.png": "mine"},
        {"out/protocol.json": '{"format": "mine"}'},
        {"out/protocol.json": "[1"},
        {"out/protocol.json": OURS, "out/notes.txt": "mine"},
        {"out/protocol.json": OURS, "out/figure_1.png/notes.txt": "mine"},
        {"out/protocol.json": OURS, "out/figure_2.png": "mine"},
    ],
)
def test_what_it_did_not_write_is_never_replaced(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    before, refusal = contents(tmp_path), paper("--out", tmp_path / "out", "--overwrite")
    assert (refusal.exit_code, refusal.stdout) == (2, "")
    assert "never replaced" in refusal.stderr
    assert contents(tmp_path) == before
