"""What only Windows does: its command line, its locks on open files, its reserved names and its memory."""

import contextlib
import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import oprisk
from oprisk.data import EXAMPLE

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
MODEL = oprisk.paper.model()
COMMAND = [sys.executable, "-m", "oprisk"]


def typed(*words):
    """Run a command in a process of its own, since click expands only the words of a real command line."""
    done = subprocess.run([*COMMAND, *words, "--json"], input="", capture_output=True, text=True, timeout=300)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


def a_run(seed):
    return oprisk.run(MODEL, 5, 0.9, 100, seed, forecast=False)


@contextlib.contextmanager
def held(path):
    """Hold a file or folder as a program that shares nothing does."""
    import _winapi

    folders_too = 0x200_0000
    handle = _winapi.CreateFile(str(path), _winapi.GENERIC_READ, 0, 0, _winapi.OPEN_EXISTING, folders_too, 0)
    try:
        yield
    finally:
        _winapi.CloseHandle(handle)


@contextlib.contextmanager
def read_only(path):
    Path(path).chmod(stat.S_IREAD)
    if os.access(path, os.W_OK) and not Path(path).is_dir():
        pytest.skip("this file system keeps no read-only mark")
    try:
        yield
    finally:
        Path(path).chmod(stat.S_IWRITE)


def opened(path):
    return Path(path).open("rb")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    a_run(1).save("run", report=False)
    yield
    assert list(tmp_path.glob(".*")) == []


@pytest.mark.slow
def test_a_star_as_the_sheet_means_every_sheet():
    book = pytest.importorskip("openpyxl").Workbook()
    for month, sheet in enumerate([book.active, book.create_sheet()], 1):
        for row in [("Date", "Amount"), *((f"2024-0{month}-1{day}", 100 + day) for day in range(5))]:
            sheet.append(row)
    book.save("losses.xlsx")
    assert typed("inspect", "losses.xlsx", "--sheet", "*")["events"] == 10


@pytest.mark.slow
@pytest.mark.parametrize("title", ["~", "%USERPROFILE%", "$USERPROFILE", "ru?", "[r]un"])
def test_the_value_of_a_flag_is_taken_as_typed(title):
    Path("losses.csv").write_text(f"Date,{title}\n2024-01-15,5\n2024-01-16,7\n")
    assert typed("inspect", "losses.csv", "--amount", title)["total"] == 12


@pytest.mark.slow
def test_files_are_expanded_but_not_their_brackets():
    for month, name in enumerate(["losses1.csv", "losses[1].csv"], 1):
        Path(name).write_text(f"Date,Amount\n2024-0{month}-15,{month}\n2024-0{month}-16,{10 * month}\n")
    totals = [typed("inspect", file)["total"] for file in ("losses*.csv", r"~\loss?s1.csv", "losses[1].csv")]
    assert totals == [33, 11, 22]


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("run/capital.csv", oprisk.read_losses),
        ("run/capital.csv", lambda file: oprisk.read_losses(EXAMPLE, holidays=file)),
        ("run/capital.csv", lambda file: oprisk.read_losses(EXAMPLE, inflation=file)),
        ("run/capital.csv", oprisk.Study),
        ("run/model.json", oprisk.Model.load),
        ("run/results.xlsx", lambda _: oprisk.rerun("run")),
        ("run/manifest.json", lambda _: oprisk.rerun("run")),
    ],
)
def test_an_input_that_another_program_holds_is_said_to_be_open(name, read):
    with held(name), pytest.raises(oprisk.InputError, match=r"has it open.*Close it there") as refusal:
        read(name)
    assert refusal.value.code == "unreadable_file"


def test_a_folder_given_as_a_file_is_said_to_be_one():
    Path("models").mkdir()
    with pytest.raises(oprisk.InputError, match="It is a folder"):
        oprisk.Model.load("models")


@pytest.mark.parametrize(
    ("obstacle", "name", "cause"),
    [
        (opened, "run/capital.csv", "another program has capital.csv open"),
        (held, "run/results.xlsx", "another program has results.xlsx open"),
        (held, "run/manifest.json", "Another program has it open"),
        (held, "run", "another program has run open"),
        (read_only, "run/capital.csv", "capital.csv is read-only"),
    ],
)
def test_a_folder_that_cannot_be_replaced_is_refused_before_the_run_and_the_remedy_works(
    cli, obstacle, name, cause
):
    with obstacle(name):
        assert cause in cli("run", "absent.csv", "--out", "run", "--overwrite", status=2).stderr
        with pytest.raises(oprisk.InputError, match=cause):
            a_run(2).save("run", overwrite=True, report=False)
    assert oprisk.rerun("run").capital.seed == 1
    a_run(2).save("run", overwrite=True, report=False)
    assert oprisk.rerun("run").capital.seed == 2


@pytest.mark.parametrize(
    ("obstacle", "cause"), [(opened, "has model.json open"), (read_only, "it is read-only")]
)
def test_a_file_that_cannot_be_replaced_is_refused_before_the_fit_and_the_remedy_works(cli, obstacle, cause):
    shutil.copy("run/model.json", "model.json")
    with obstacle("model.json"):
        assert cause in cli("fit", "absent.csv", "--out", "model.json", "--overwrite", status=2).stderr
    MODEL.save("model.json", overwrite=True)


def test_the_read_only_marks_of_a_folder_that_explorer_customised_block_nothing():
    Path("run/desktop.ini").touch()
    for name in ("run/desktop.ini", "run"):
        Path(name).chmod(stat.S_IREAD)
    a_run(2).save("run", overwrite=True, report=False)


@pytest.mark.parametrize("name", ["nul", "con.txt", "COM1", "new.", "new ", "new:stream", "a|b", "new?"])
def test_a_reserved_name_is_refused_before_any_work(cli, name):
    for command in ("run", "fit"):
        assert ": Windows " in cli(command, "absent.csv", "--out", name, status=2).stderr
    assert ": Windows " in cli("run", "--model", name, status=2).stderr
    assert [path.name for path in Path().iterdir()] == ["run"]


def test_a_drive_that_is_not_there_is_no_fault_of_ours(cli):
    drive = next(f"{letter}:/" for letter in "QRSTUV" if not Path(f"{letter}:/").exists())
    assert (
        "check that its drive is there" in cli("run", "absent.csv", "--out", f"{drive}a/run", status=2).stderr
    )


@pytest.mark.parametrize(
    "call",
    [lambda: oprisk.simulate(MODEL, 365, 10**12), lambda: oprisk.simulate(MODEL, 10**6, 10**6, paths=True)],
)
def test_a_request_beyond_memory_is_no_bare_memory_error(call):
    with pytest.raises(oprisk.InputError, match="Ask for") as refusal:
        call()
    assert refusal.value.code == "no_memory"


@pytest.mark.slow
def test_a_closed_pipe_has_the_status_that_it_has_elsewhere():
    closed, pipe = os.pipe()
    os.close(closed)
    with os.fdopen(pipe, "w") as broken:
        done = subprocess.run([*COMMAND, "info"], input="", stdout=broken, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (141, "")
