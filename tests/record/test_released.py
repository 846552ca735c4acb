"""What each release stored opens whole, and gives the same bits. Add to released/, and never change it."""

import json
import shutil
from pathlib import Path

import pytest

import oprisk
from oprisk import _core
from oprisk.data import EXAMPLE

RELEASED = Path(__file__).with_name("released")
RUNS, EXPERTS = sorted(RELEASED.glob("*/run-*")), sorted(RELEASED.glob("*/*.toml"))
UNRELEASED = {"constant", "averaged"}  # the laws of format 2
SLOW_MATHS = {
    "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA,-AVX512F",
    "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4",
}


def short(path):
    return f"{path.parent.name}/{path.name}"


def test_the_fixtures_hold_every_law_and_every_analysis():
    text = "".join((run / "manifest.json").read_text() for run in RUNS)
    assert all(f'"law": "{name}"' in text for name in oprisk.noise._BY_NAME.keys() - UNRELEASED)
    assert all(f'"{name}"' in text for name in ("forecast", "what_if", "controls", "uncertainty", "choices"))
    assert EXPERTS


@pytest.mark.parametrize("instructions", _core.instruction_sets())
@pytest.mark.parametrize("folder", RUNS, ids=short)
def test_a_stored_run_is_identical(folder, instructions, monkeypatch):
    monkeypatch.setenv("OPRISK_INSTRUCTIONS", instructions)
    result = oprisk.rerun(folder, threads=1 + len(instructions) % 3)
    assert (result.differences, result.capital.instructions) == ((), instructions)
    assert "not checked" not in str(result)


def test_stored_runs_are_identical_with_the_fast_maths_of_the_processor_hidden(python):
    program = f"""
        import warnings
        with warnings.catch_warnings(action="ignore"):  # of features that this NumPy does not know
            import numpy
        import oprisk
        print(all(oprisk.rerun(folder) for folder in {list(map(str, RUNS))}))
        print(oprisk.rerun({str(RELEASED / "1/run-example")!r}, oprisk.data.EXAMPLE).identical)
    """
    assert python(program, **SLOW_MATHS) == "True\nTrue\n"


@pytest.mark.parametrize("folder", RUNS, ids=short)
def test_a_stored_model_opens_whole(folder):
    assert oprisk.Model.load(folder / "model.json").to_dict() == json.loads(
        (folder / "model.json").read_text()
    )


@pytest.mark.parametrize("file", EXPERTS, ids=short)
def test_a_stored_expert_file_gives_the_model_stored_beside_it(file):
    stored = oprisk.Model.load(file.with_suffix(".json"))
    history = oprisk.read_losses(EXAMPLE)
    model = oprisk.expert_model(file) if "alone" in file.name else oprisk.fit(history, expert=file).model
    assert [c[:2] + c[3:] for c in model.couplings] == [c[:2] + c[3:] for c in stored.couplings]
    assert (model.theta, model.J) == (
        pytest.approx(stored.theta, rel=1e-4),
        pytest.approx(stored.J, rel=1e-4),
    )
    assert [law.isf(1e-4) for law in model.noise] == pytest.approx(
        [law.isf(1e-4) for law in stored.noise], rel=1e-3
    )
    assert (model.cap.tolist(), model.threshold.tolist()) == (stored.cap.tolist(), stored.threshold.tolist())


def test_a_stored_run_can_be_overwritten(tmp_path):
    folder = shutil.copytree(RUNS[0], tmp_path / "run")
    oprisk.run(oprisk.paper.model(), 1, 0.5, 10, seed=3).save(folder, overwrite=True, report=False)
    assert oprisk.rerun(folder).capital.seed == 3
