import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import oprisk
from oprisk.cli import main
from oprisk.data import EXAMPLE

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The test of the released interface is slow, and its folder is never edited, so it gets its mark here."""
    for item in items:
        if item.path.parent.name == "interface":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public loss files, which are not ours to distribute."""
    folder = os.environ.get("OPRISK_TEST_DATA")
    if not folder:
        pytest.skip("OPRISK_TEST_DATA does not name a folder with the public loss files")
    return Path(folder)


@pytest.fixture(scope="session")
def example_fit():
    return oprisk.fit(oprisk.read_losses(EXAMPLE))


@pytest.fixture(scope="session")
def python():
    """Run a program in a new interpreter, and return what it printed."""

    def run(program, **environment):
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(program)],
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run


@pytest.fixture(scope="session")
def cli():
    """Run a command in this process, and check its exit status."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [*map(str, arguments)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
