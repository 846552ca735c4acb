"""The speed workloads, and the peer they are measured against: a hand-tuned Numba loop.

No other implementation of the model is public, so the peer is what a skilled user would write:
parallel over trajectories, inline generator, bit-mask history, and a logarithm only where a draw
can become a loss. It needs J >= 0 and t_star < 64, and does not promise the same bits on every
machine. Run this file to print its speed.
"""

import time
from typing import NamedTuple

import numba
import numpy as np
from numba import uint64 as u64


class Workload(NamedTuple):
    theta: np.ndarray
    J: np.ndarray
    t_star: np.ndarray
    scale: np.ndarray  # generalised Pareto noise; shape 0 is the exponential with lam = 1 / scale
    shape: float
    steps: int
    trajectories: int

    @property
    def process_steps(self) -> int:
        return len(self.theta) * self.steps * self.trajectories


def _workload(p, J, t_star, shape, steps, trajectories) -> Workload:
    p = np.asarray(p)
    scale = shape / (p**-shape - 1) if shape else -1 / np.log(p)
    return Workload(-np.ones(len(p)), J, np.where(J != 0, t_star, 0), scale, shape, steps, trajectories)


def workloads() -> dict[str, Workload]:
    J = np.zeros((5, 5))
    J[0, 1] = J[3, 1] = J[4, 0] = 0.1
    J[2, 2] = J[3, 2] = J[4, 2] = 0.15
    p = [0.01, 0.05, 0.01, 0.025, 0.025]

    i = np.arange(56)  # 8 business lines x 7 event types, three parents each, loops included
    wide, windows = np.zeros((56, 56)), np.zeros((56, 56), int)
    for hop, strength, window in ((0, 0.04, 5), (7, 0.02, 10), (19, 0.01, 20)):
        wide[i, (i + hop) % 56], windows[i, (i + hop) % 56] = strength, window
    wide_p = 0.004 * (1 + i % 10)
    return {
        "paper": _workload(p, J, 5, 0.0, 200_000, 1024),
        "bank": _workload(wide_p, wide, windows, 0.0, 365, 32_768),
        "heavy": _workload(wide_p, wide, windows, 0.5, 365, 32_768),
        "dense": _workload([0.38, 0.34, 0.14, 0.2, 0.42], J / 3, 5, 0.0, 365, 131_072),
    }


@numba.njit(parallel=True, fastmath=True)
def _run(theta, first, source, J, window, scale, shape, p, steps, trajectories):
    n = len(theta)
    z = np.zeros((trajectories, n))
    for k in numba.prange(trajectories):
        s = u64(k + 1) * u64(0x9E3779B97F4A7C15)
        past = np.zeros(n, np.uint64)
        C = np.zeros(len(source), np.int64)
        total = np.zeros(n)
        for _ in range(steps):
            for i in range(n):
                s ^= s >> u64(12)
                s ^= s << u64(25)
                s ^= s >> u64(27)
                u = (np.int64((s * u64(0x2545F4914F6CDD1D)) >> u64(11)) + 0.5) * 2.0**-53
                push = 0.0
                for e in range(first[i], first[i + 1]):
                    push += J[e] * C[e]
                past[i] <<= u64(1)
                if push > 0 or u < p[i]:
                    xi = -np.log(u)
                    if shape:
                        xi = np.expm1(shape * xi) / shape
                    loss = push + theta[i] + scale[i] * xi
                    if loss > 0:
                        total[i] += loss
                        past[i] |= u64(1)
            for e in range(len(source)):
                bits = past[source[e]]
                C[e] += np.int64(bits & u64(1)) - np.int64((bits >> u64(window[e])) & u64(1))
        z[k] = total
    return z


def simulate(w: Workload, threads: int) -> np.ndarray:
    """Return z(steps), one row per trajectory."""
    numba.set_num_threads(threads)
    target, source = np.nonzero(w.J)
    first = np.searchsorted(target, np.arange(len(w.theta) + 1))
    x = -w.theta / w.scale
    p = (1 + w.shape * x) ** (-1 / w.shape) if w.shape else np.exp(-x)
    return _run(
        w.theta,
        first,
        source,
        w.J[target, source],
        w.t_star[target, source],
        w.scale,
        w.shape,
        p,
        w.steps,
        w.trajectories,
    )


if __name__ == "__main__":
    for name, w in workloads().items():
        simulate(w._replace(steps=1, trajectories=2), 1)
        start = time.perf_counter()
        z = simulate(w, 1)
        ns = (time.perf_counter() - start) / w.process_steps * 1e9
        print(f"{name:6} {ns:5.2f} ns per process-step, mean total {z.sum(1).mean():.2f}")
