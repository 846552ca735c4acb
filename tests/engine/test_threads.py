"""Where the system refuses a thread, the caller gets an error and lives on."""

import os
import subprocess
import sys
import threading

import pytest

import oprisk

MODEL = oprisk.paper.model()
capped = pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
# This leaves room for three and a half stacks of 1 GB.
CAP = """
        import resource, oprisk.simulation
        mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + 7 * 2**29, resource.RLIM_INFINITY))
"""


def run_with_stacks(kilobytes, program, *arguments, **options):
    """Run a program whose threads each take a stack of this size, unless they ask for another."""
    shell = ["sh", "-c", f'ulimit -S -s {kilobytes}; exec "$@"', "sh"]
    command = [*shell, sys.executable, "-c", f"if True:{CAP}{program}", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


@pytest.mark.slow
@capped
def test_the_caller_lives_on_and_the_threads_that_had_room_do_run():
    program = """
        import threading, numpy as np
        threading.stack_size(2**23)
        from oprisk.simulation._classes import count_classes
        model = oprisk.paper.model()
        for call in (
            lambda threads: oprisk.simulate(model, 5, 4096, seed=1, threads=threads).z,
            lambda threads: count_classes(np.eye(9, 5) > 0, model.t_star, threads).quiet_steps,
        ):
            try:
                call(5)
            except oprisk.InputError as error:
                print(str(error).partition(".")[0], all(np.array_equal(call(4), call(1)) for _ in range(5)))
    """
    said = "The system refused to start 5 threads, and had room for 4 True\n"
    done = run_with_stacks(
        2**20, program, env=os.environ | {"MALLOC_ARENA_MAX": "1", "OPENBLAS_NUM_THREADS": "1"}
    )
    assert (done.stdout, done.stderr) == (2 * said, "")


@pytest.mark.slow
@capped
def test_the_command_exits_with_2_under_a_cap_on_memory(tmp_path):
    MODEL.save(tmp_path / "model.json")
    program = "        from oprisk.cli import main; main()"
    flags = ["run", "--model", "model.json", "--steps", "5", "--threads", "1024"]
    done = run_with_stacks(8192, program, *flags, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: The system refused to start 1,024 threads")
    assert "ulimit -v" in done.stderr
    assert "--threads" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("oprisk-engine", lambda fit: oprisk.simulate(MODEL, 5, 5)),
        ("oprisk-tally", lambda fit: oprisk.capital(MODEL, 5, trajectories=2000, batch=512, threads=2)),
        ("ThreadPoolExecutor", lambda fit: oprisk.compare(fit, trajectories=200_000, threads=2)),
    ],
)
def test_a_thread_that_python_cannot_start_is_bad_input_too(name, call, example_fit, monkeypatch):
    start = threading.Thread.start

    def refusing(thread):
        if thread.name.startswith(name):
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", refusing)
    with pytest.raises(oprisk.InputError, match=r"refused to start another thread.*--threads"):
        call(example_fit)
