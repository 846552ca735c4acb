"""Have cibuildwheel read its table in pyproject.toml, and evaluate it for each platform, with no build."""

import os
import subprocess
import sys
from pathlib import Path

from cibuildwheel.options import CommandLineArguments, compute_options

# The workflow has a runner for each of these.
WHEELS = {
    ("linux", "x86_64"): "cp311-manylinux_x86_64",
    ("linux", "aarch64"): "cp311-manylinux_aarch64",
    ("macos", "arm64"): "cp311-macosx_arm64",
    ("macos", "x86_64"): "cp311-macosx_x86_64",
    ("windows", "AMD64,x86"): "cp311-win_amd64",
}

os.chdir(Path(__file__).parents[1])
for (platform, processors), wheel in WHEELS.items():
    listing = ["--platform", platform, "--archs", processors, "--print-build-identifiers"]
    builds = subprocess.check_output([sys.executable, "-m", "cibuildwheel", *listing], text=True).split()
    assert builds == [wheel], builds
    options = compute_options(platform, CommandLineArguments.defaults(), env={}).build_options(wheel)
    assert options.environment.as_dictionary({}) == {"OPRISK_VECTORS": "1"}, wheel
    assert "test_released.py" in options.test_command, wheel
    print(wheel)
