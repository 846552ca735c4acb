"""How many times as fast each vector path is as the portable kernel, on one thread, and what a second thread adds.

    python bench/vectors.py
    .ci/windows python bench/vectors.py     the Windows build, under Wine

Each figure is the median of rounds in which the paths take turns. It needs no extra.
"""

import functools
import os
import timeit
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from baselines import with_every_part

import oprisk
from oprisk import _core
from oprisk._table import Table

ROUNDS, STEPS, PROCESS_STEPS = 7, 365, 10**8
SETS = _core.instruction_sets()


def measure(model):
    """Return the portable kernel's nanoseconds per process and step, and then each ratio."""
    years = 1024 * (PROCESS_STEPS // (1024 * STEPS * len(model.names)))
    simulate = functools.partial(oprisk.simulate, model, STEPS, years, 1)
    runs = [functools.partial(simulate, 1, instructions=name) for name in SETS]
    runs.append(functools.partial(simulate, 2, instructions=SETS[0]))
    assert len({run().z.tobytes() for run in runs}) == 1
    seconds = np.array([[timeit.timeit(run, number=1) for run in runs] for _ in range(ROUNDS)])
    *vectors, portable, two_threads = seconds.T
    each = portable * 1e9 / (years * STEPS * len(model.names))
    figures = [each, *(portable / path for path in vectors), seconds[:, 0] / two_threads]
    return [f"{np.median(figure):.2f}" for figure in figures]


if __name__ == "__main__":
    warnings.simplefilter("ignore", oprisk.OpriskWarning)
    fitted = oprisk.fit(oprisk.read_losses(oprisk.data.EXAMPLE)).model
    models = {"paper": oprisk.paper.model(), "example": fitted, "every part": with_every_part(fitted)}
    rows = [[name, *measure(model)] for name, model in models.items()]
    print(
        Table(["model", "portable ns", *(f"{name} / portable" for name in SETS[:-1]), "2 threads / 1"], rows)
    )
