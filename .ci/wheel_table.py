"""Have cibuildwheel read its table in pyproject.toml, and evaluate it for each platform, with no build."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from cibuildwheel.options import CommandLineArguments, compute_options

# What a Mac would print.
STAND_INS = {"brew": "/opt/homebrew/opt/libomp", "sw_vers": "14.7.1"}
EXPECTED = {
    "linux": {"OPRISK_OPENMP": "1"},
    "windows": {"OPRISK_OPENMP": "1"},
    "macos": {
        "OPRISK_OPENMP": "1",
        "CPPFLAGS": "-I/opt/homebrew/opt/libomp/include",
        "LDFLAGS": "-L/opt/homebrew/opt/libomp/lib",
        "MACOSX_DEPLOYMENT_TARGET": "14.0",
    },
}

os.chdir(Path(__file__).parents[1])
with tempfile.TemporaryDirectory() as folder:
    for name, output in STAND_INS.items():
        Path(folder, name).write_text(f"#!/bin/sh\necho {output}\n")
        Path(folder, name).chmod(0o755)
    outer = {"PATH": folder + os.pathsep + os.environ["PATH"]}
    for platform, expected in EXPECTED.items():
        listing = ["--platform", platform, "--archs", "all", "--print-build-identifiers"]
        builds = subprocess.check_output([sys.executable, "-m", "cibuildwheel", *listing], text=True).split()
        assert builds, platform
        options = compute_options(platform, CommandLineArguments.defaults(), env={})
        for build in builds:
            found = options.build_options(build).environment.as_dictionary(outer)
            assert found == outer | expected, (build, found)
        print(*builds)
