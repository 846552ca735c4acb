"""Where the time of a whole `oprisk run` goes, imports and fit included.

    python bench/whole_process.py [FILE and its flags]     by default the bundled simulated losses

Each stage is a new process that stops after it; the figures are medians of runs that take turns.
"""

import os
import statistics
import subprocess
import sys
import time

from oprisk._table import Table
from oprisk.data import EXAMPLE

given = sys.argv[1:] or [str(EXAMPLE)]
STAGES = {
    "python alone": ["-c", "pass"],
    "oprisk --help": ["-m", "oprisk", "--help"],
    "import numpy": ["-c", "import numpy"],
    "oprisk inspect": ["-m", "oprisk", "inspect", *given],
    "oprisk fit": ["-m", "oprisk", "fit", *given],
    "oprisk run, 1,000 years": ["-m", "oprisk", "run", *given, "--trajectories", "1000"],
    "oprisk run": ["-m", "oprisk", "run", *given],
}

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
seconds = {name: [] for name in STAGES}
for _ in range(7):
    for name, arguments in STAGES.items():
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        seconds[name].append(time.perf_counter() - start)
print(Table(["", "seconds"], [[name, f"{statistics.median(times):.2f}"] for name, times in seconds.items()]))
