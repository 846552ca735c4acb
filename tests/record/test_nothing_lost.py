"""Output appears whole or not at all, and replaces nothing unasked."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import oprisk


def a_run(seed):
    return oprisk.run(oprisk.paper.model(), 5, 0.9, 100, seed, forecast=False)


def snapshot(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def earlier(tmp_path):
    a_run(1).save(tmp_path / "run", report=False)
    return tmp_path / "run"


def test_an_earlier_run_is_replaced_only_when_asked(earlier):
    before = snapshot(earlier.parent)
    with pytest.raises(oprisk.InputError, match="--overwrite"):
        a_run(2).save(earlier, report=False)
    assert snapshot(earlier.parent) == before
    a_run(2).save(earlier, overwrite=True, report=False)
    assert oprisk.rerun(earlier).capital.seed == 2
    assert [path.name for path in earlier.parent.iterdir()] == ["run"]


@pytest.mark.parametrize("target", [".", "run", "run/notes.txt"])
def test_what_is_no_part_of_a_run_is_never_replaced(earlier, target):
    (earlier / "notes.txt").write_text("mine")
    before = snapshot(earlier.parent)
    with pytest.raises(oprisk.InputError, match="a new folder"):
        a_run(2).save(earlier.parent / target, overwrite=True, report=False)
    assert snapshot(earlier.parent) == before


def test_the_working_folder_is_not_moved_from_under_the_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(oprisk.InputError, match="inside it, as run"):
        a_run(1).save(".", report=False)


def test_the_command_refuses_before_it_reads_or_simulates(earlier, cli):
    assert "exists already" in cli("run", "absent.csv", "--out", earlier, status=2).stderr
    assert "Cannot write" in cli("run", "absent.csv", "--out", earlier / "model.json" / "x", status=2).stderr


@pytest.mark.parametrize("target", ["run", "new"])
def test_a_full_disk_changes_nothing(earlier, monkeypatch, target):
    before, room = snapshot(earlier.parent), iter(range(3))

    def fill_up(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(oprisk.InputError, match="No space left"):
        a_run(2).save(earlier.parent / target, overwrite=True, report=False)
    assert snapshot(earlier.parent) == before


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("target", ["run", "new"])
def test_a_kill_while_writing_leaves_the_earlier_run_and_no_part_of_the_new(earlier, target):
    program = f"""if True:
        import os, oprisk
        left = iter(range(3))
        os.fsync = lambda _: next(left, None) is None and os.kill(os.getpid(), 9)
        run = oprisk.run(oprisk.paper.model(), 5, 0.9, 1000, 2, forecast=False)
        run.save({str(earlier.parent / target)!r}, overwrite=True, report=False)
    """
    before = snapshot(earlier)
    assert subprocess.run([sys.executable, "-c", program]).returncode == -9
    assert snapshot(earlier) == before
    assert [path.name for path in earlier.parent.iterdir() if not path.name.startswith(".")] == ["run"]


@pytest.mark.parametrize("folder", [True, False])
def test_a_rival_that_takes_the_name_at_the_last_moment_is_not_replaced(tmp_path, monkeypatch, folder):
    target, run = tmp_path / "out", a_run(1)
    rival, step = (target / "theirs", "rmdir") if folder else (target, "link")
    original = getattr(os, step)

    def lose_the_race(*arguments, **options):
        if not rival.exists():
            rival.parent.mkdir(exist_ok=True)
            rival.write_text("theirs")
        return original(*arguments, **options)

    monkeypatch.setattr(os, step, lose_the_race)
    with pytest.raises(oprisk.InputError):
        run.save(target, report=False) if folder else run.model.save(target)
    assert list(snapshot(tmp_path).values()) == [b"theirs"]


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_what_was_private_stays_private(earlier):
    earlier.chmod(0o700)
    (earlier / "model.json").chmod(0o600)
    a_run(2).save(earlier, overwrite=True, report=False)
    assert [path.stat().st_mode & 0o777 for path in (earlier, earlier / "model.json")] == [0o700, 0o600]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_closed_pipe_or_a_full_output_keeps_the_run_and_is_no_difference(earlier):
    closed, pipe = os.pipe()
    os.close(closed)
    with os.fdopen(pipe, "w") as broken, Path("/dev/full").open("w") as full:
        for out, arguments, status in [
            (
                broken,
                ["run", "--model", "run/model.json", "--trajectories", "99", "--steps", "2", "--out", "new"],
                141,
            ),
            (full, ["rerun", "new"], 2),
        ]:
            command = [sys.executable, "-m", "oprisk", *arguments]
            done = subprocess.run(command, cwd=earlier.parent, stdout=out, stderr=subprocess.PIPE, text=True)
            assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert "No space left" in done.stderr


def test_cuts_from_a_generator_reach_the_what_if():
    model = oprisk.paper.model()
    run = oprisk.run(model, 5, 0.9, 100, 1, forecast=False, what_if={"cut": (c[:2] for c in model.couplings)})
    assert run.what_if.model.couplings == ()


def test_a_closed_pipe_keeps_the_forecasts_of_a_backtest(cli, tmp_path, monkeypatch):
    def closed(*_):
        raise BrokenPipeError

    monkeypatch.setattr("oprisk.cli._validation.show", closed)
    quick = [
        "--step",
        "month",
        "--t-star",
        0,
        "--noise",
        "exponential",
        "--train",
        110,
        "--trajectories",
        100,
    ]
    cli("backtest", oprisk.data.EXAMPLE, *quick, "--out", tmp_path / "forecasts.csv", status=141)
    assert len((tmp_path / "forecasts.csv").read_text().splitlines()) > 10


CLUTTER = {
    ".DS_Store": b"",
    "Thumbs.db": b"",
    "Desktop.ini": b"",
    "._results.json": b"",
    "._gone": b"\0\5\26\7",
}


def test_what_a_file_manager_left_is_no_part_of_a_run_and_blocks_nothing(earlier):
    for name, content in CLUTTER.items():
        (earlier / name).write_bytes(content)
    assert "not checked" not in str(oprisk.rerun(earlier))
    a_run(2).save(earlier, overwrite=True, report=False)
    (shown := earlier.with_name("shown")).mkdir()
    (shown / ".DS_Store").touch()
    a_run(3).save(shown, report=False)
    assert [oprisk.rerun(folder).capital.seed for folder in (earlier, shown)] == [2, 3]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("._notes.txt", "holds ._notes.txt"),
        (".gitattributes", "holds .gitattributes"),
        ("Thumbs.db/mine", "holds Thumbs.db"),
        ("~$results.xlsx", "results.xlsx is open in a spreadsheet"),
        (".~lock.capital.csv#", "capital.csv is open in a spreadsheet"),
    ],
)
def test_what_only_looks_like_that_is_kept(earlier, name, message):
    (earlier / name).parent.mkdir(exist_ok=True)
    (earlier / name).write_text("mine")
    (earlier / ".DS_Store").touch()
    before = snapshot(earlier.parent)
    with pytest.raises(oprisk.InputError, match=message):
        a_run(2).save(earlier, overwrite=True, report=False)
    assert snapshot(earlier.parent) == before


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
@pytest.mark.parametrize("code", [errno.ENOTSUP, errno.EPERM, errno.EINVAL, errno.ENOSYS])
def test_a_file_system_without_modes_owners_flushes_or_links_will_do(earlier, monkeypatch, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    earlier.chmod(0o700)
    (earlier / "model.json").chmod(0o600)
    for call in ("chmod", "chown", "fsync", "link"):
        monkeypatch.setattr(os, call, refuse)
    run = a_run(2)
    run.save(earlier, overwrite=True, report=False)
    for overwrite in (False, True):
        run.model.save(earlier.with_name("model.json"), overwrite=overwrite)
    assert oprisk.rerun(earlier).capital.seed == 2
    assert [path.stat().st_mode & 0o777 for path in (earlier, earlier / "model.json")] == [0o700, 0o600]
