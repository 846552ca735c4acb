"""A name cannot steer a terminal, or turn the figures beside it around; and any script stays readable."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import oprisk
from oprisk._table import Table
from oprisk._text import printable
from oprisk.record import _tables

NAME = "IT\x1b[2J\x9b\u202e\u2067\u061c\U000e0041"
RAW = re.compile("[\0-\t\v-\x1f\x7f-\x9f\u061c\u200b\u200e\u202e\u2067\U000e0041]|_x00[019]")
READABLE = [
    "\u0627\u062d\u062a\u064a\u0627\u0644",
    "\u05d4\u05d5\u05b9\u05e0\u05d0\u05d4",
    "\u06a9\u0627\u0631\u062a\u200c\u0647\u0627",
    "ATM\u200c\u0647\u0627",
    "\u0915\u094d\u200d\u0937",
    "\U0001f469\u200d\U0001f4bb \u2764\ufe0f\u200d\U0001f525",
    "\U0001f3f4\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f",
    "Z\xfcrich\xa0AG",
]


@pytest.mark.parametrize("name", READABLE, ids=ascii)
def test_scripts_and_emoji_keep_their_joiners(name):
    assert printable(name) == _tables.as_text(name) == name


@pytest.mark.parametrize(
    "unseen", "\x1b\x85\xad\u061c\u200b\u200d\u200f\u202e\u2066\u3164\ufeff\U000e0041", ids=ascii
)
def test_what_cannot_be_seen_is_spelled_out(unseen):
    assert printable(f"a{unseen}b") == ascii(f"a{unseen}b")[1:-1]


def test_a_joiner_takes_no_room_in_a_table():
    assert str(Table(["abcdefgh", "x"], [[READABLE[2], 1]])).endswith(READABLE[2] + "    1")


def test_errors_warnings_and_parts_of_a_model_show_a_name_on_one_line():
    name = NAME + "\nTotal"
    shown = [
        oprisk.InputError(f'Process "{name}" is bad.'),
        oprisk.OpriskWarning("code", name),
        oprisk.Scenario(name, name, 1, 1),
        oprisk.Policy([name], name=name),
        oprisk.Driver(name, {"2024-01-01": 1}),
    ]
    assert not [own for own in map(str, shown) if RAW.search(own) or "\n" in own]
    assert str(oprisk.InputError('Name "a".\nName "b".')).count("\n") == 1


@pytest.mark.slow
def test_no_command_and_no_file_shows_them_raw(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, days = np.random.default_rng(1), pd.date_range("2023-01-01", periods=300)
    rows = {"Date": rng.choice(days, 150), NAME: rng.choice([NAME, READABLE[2]], 150)}
    pd.DataFrame(rows | {"Amount": rng.lognormal(7, 1, 150).round(2)}).to_csv("losses.csv", index=False)
    name = json.dumps(NAME[:-1])[:-1] + '\\U000e0041"'
    (tmp_path / "study.toml").write_text(f"""
        losses = {{ file = "losses.csv", process = {name} }}
        report = {{ title = {name}, entity = {name}, currency = {name}, largest_losses = 9, sample = true }}
        fit = {{ t_star = 1, calendar = false, drift = false, severity = "lognormal" }}
        capital = {{ steps = 5, level = 0.9, trajectories = 100, seed = 1, groups.{name} = [{name}] }}
        scenario = [{{ name = {name}, process = {name}, amount = 1e6, once_in_years = 2, note = {name} }}]
        insurance = [{{ name = {name}, processes = [{name}], note = {name} }}]
        stress = [{{ name = {name}, frequency.{name} = 2, note = {name} }}]
        analyses = {{ controls = true }}
    """)
    printed = [
        cli("run", "study.toml", "--out", "run"),
        cli("rerun", "run"),
        cli("inspect", "study.toml"),
        cli("fit", "study.toml"),
        cli("diagnose", "study.toml", "--histories", 400),
        cli("inspect", "losses.csv", "--process", "absent" + NAME, status=2),
        cli("inspect", "losses.csv", NAME, status=2),
    ]
    texts = {f"command {n}": own.output for n, own in enumerate(printed)}
    texts |= {path.name: path.read_text("utf-8") for path in tmp_path.glob("run/*") if path.suffix != ".xlsx"}
    with zipfile.ZipFile("run/results.xlsx") as book:
        texts["workbook"] = book.read("xl/sharedStrings.xml").decode()
    assert not [where for where, text in texts.items() if RAW.search(text)]
    assert all(READABLE[2] in texts[where] for where in ("command 0", "capital.csv", "workbook"))
    assert NAME in json.loads(texts["results.json"])["processes"]


def test_a_folder_whose_tables_hold_them_raw_is_identical_as_in_release_1(tmp_path, monkeypatch):
    model = oprisk.paper.model().replace(names=[NAME, "\t=x", "a\nb", "c\r\nd", "1\n"])
    with monkeypatch.context() as release_1:
        release_1.setattr(_tables, "printable", str)
        oprisk.run(model, 5, 0.9, 100, 1).save(tmp_path / "run", report=False)
    assert NAME in (tmp_path / "run/capital.csv").read_text("utf-8")
    assert oprisk.rerun(tmp_path / "run").differences == ()
