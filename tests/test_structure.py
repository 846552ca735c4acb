"""The conventions of docs/architecture.md. `lint-imports` checks the direction of the imports."""

import ast
import collections
import shutil
from pathlib import Path

import pytest

import oprisk

SOURCE = Path(oprisk.__file__).parent


def test_all_within_a_stage_is_private():
    inside = [*SOURCE.glob("*/*.py"), *(file.parent for file in SOURCE.glob("*/*/__init__.py"))]
    assert len(inside) > 100
    assert [path for path in inside if not path.name.startswith("_")] == []


@pytest.mark.slow
def test_no_two_classes_share_a_name():
    names = collections.Counter(
        node.name.lstrip("_")
        for file in SOURCE.rglob("*.py")
        for node in ast.parse(file.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert names["Model"] == 1
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.slow
def test_what_release_1_defined_can_be_imported_from_where_it_stood(python):
    program = """
        from oprisk.estimation.fitting import fit
        from oprisk.estimation.result import Fit
        from oprisk.record.rerun import Rerun
        from oprisk.risk.capital import Capital, capital
        from oprisk.risk.what_if import WhatIf
        from oprisk.simulation.engine import Simulation
        from oprisk.validation.exact import ExactMoments
        import oprisk
        found = fit, Fit, Rerun, Capital, capital, WhatIf, Simulation, ExactMoments
        print(all(value is getattr(oprisk, value.__name__) for value in found))
    """
    assert python(program) == "True\n"


def test_the_source_folder_without_its_engine_says_what_to_do(python, tmp_path):
    shutil.copytree(
        SOURCE, tmp_path / "oprisk", ignore=shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    )
    program = f"""
        import sys
        sys.path.insert(0, {str(tmp_path)!r})
        sys.meta_path = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
        import oprisk
        try:
            oprisk.simulate
        except ImportError as error:
            print(error)
    """
    assert "Start Python in another folder" in python(program)
