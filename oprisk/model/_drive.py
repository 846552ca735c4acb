"""h = theta + sum_j J C: the part of the ramp's argument that the past decides."""

import numpy as np
from numpy.typing import ArrayLike

from oprisk._checks import Floats, Ints


def running_counts(losses: Floats) -> Ints:
    """(N, T + 1): the number of losses of each process before each step."""
    before = np.zeros((losses.shape[1], len(losses) + 1), dtype=np.int64)
    np.cumsum(losses.T > 0, axis=1, out=before[:, 1:])
    return before


def window_counts(before: Ints, window: int, start: int) -> Ints:
    """Eq. 2 at the steps from `start` on, from one row of `running_counts`."""
    return before[start:-1] - before[start - window : -1 - window]


def parent_counts(before: Ints, windows: Ints, start: int) -> Ints:
    """(steps from `start` on, parents): eq. 2 for one target, whose parents are the sources with a window."""
    counts = [window_counts(before[j], windows[j], start) for j in np.flatnonzero(windows)]
    return np.reshape(counts, (len(counts), before.shape[1] - 1 - start)).astype(np.int64, copy=False).T


def drive(theta: float, J: ArrayLike, counts: ArrayLike) -> Floats:
    """h of one process, for each row of the counts (rows, parents)."""
    return theta + np.matmul(counts, J)


def drives(theta: Floats, J: Floats, t_star: Ints, losses: Floats) -> Floats:
    """h of every process along a history, as (N, steps), for the steps after the first max(t*).

    It adds in the order of the sources, as the engine does: a matrix product differs between machines.
    """
    before, start = running_counts(losses), int(t_star.max())
    push = np.zeros((len(theta), len(losses) - start))
    for i, j in np.argwhere(t_star):
        push[i] += J[i, j] * window_counts(before[j], t_star[i, j], start)
    return push + theta[:, None]
