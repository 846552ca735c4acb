"""One trajectory of any model in plain NumPy: slow, and what the engine must equal bit for bit."""

import functools
import itertools
import operator
from collections.abc import Iterator

import numpy as np

from oprisk import _core, _special, equations
from oprisk._checks import Floats
from oprisk.model import Model
from oprisk.model.dependence import Tie
from oprisk.model.drift import KINDS
from oprisk.model.events import EventLaw, counted_depths, depths, forced_depth, log_rate
from oprisk.model.response import EventResponse, responses
from oprisk.model.schedule import ahead
from oprisk.simulation.engine import BLOCK, draw_couplings
from oprisk.simulation.plan import Failures, Start, going_on, starting_state

_LEVELS = 3  # the purpose of their counters, as in kernel/stream.h


def losses(
    model: Model, steps: int, seed: int, index: int, start: Start = None, failures: Failures | None = None
) -> Floats:
    """l_i(t) as recorded, (steps, N)."""
    J, past = draw_couplings(model, seed, index), starting_state(model, start)
    model, n = going_on(model, start), len(model.names)
    ties = model.dependence.ties if model.dependence else [None] * n
    uniforms = np.empty((steps, n + (len(model.dependence.groups) if model.dependence else 0)))
    _core.uniforms(seed, index, 0, uniforms)
    log_multipliers = ahead(model, steps) + _levels(model, "rate", steps, seed, index)
    scales = _special.exp(_levels(model, "amounts", steps, seed, index))
    scaled = model.drift.amounts.drifts if model.drift and model.drift.amounts else [False] * n
    l, answers = np.vstack([past, np.zeros((steps, n))]), responses(model)
    for t, row in enumerate(uniforms):
        C = equations.counts(l[: len(past) + t], model.t_star)
        h = np.cumsum(J * C, axis=1)[:, -1] + model.theta  # from left to right, as in `equations.motion`
        for i, response in enumerate(answers):
            failing = t in range(*(failures or {}).get(model.names[i], (0, 0)))
            if isinstance(response, EventResponse):
                x, cell = response.lam * h[i], (seed, index, i, t)
                events = _events(response.law, x, log_multipliers[t, i], ties[i], row, n, cell, failing)
                amounts, floor = response.amounts.at_depth(events), response.threshold
                if scaled[i]:
                    amounts = np.maximum(floor + scales[t, i] * (amounts - floor), response.amounts.least)
                loss = min(functools.reduce(operator.add, amounts, 0.0), response.cap)
            else:
                ramp = equations.ramp((max(h[i], 0.0) if failing else h[i]) + response.noise.isf(row[i]))
                loss = float(equations.recorded_loss(ramp, response.threshold, response.cap))
            l[len(past) + t, i] = loss
    return l[len(past) :]


def _events(
    law: EventLaw,
    x: float,
    log_multiplier: float,
    tie: Tie | None,
    uniforms: Floats,
    n: int,
    cell: tuple[int, int, int, int],
    failing: bool,
) -> list[float]:
    """The depths of one step's events. `uniforms` are the first of every stream, the n processes' coming first."""
    (seed, index, i, t), (joins, sizes) = cell, tie.bytes if tie else (256, 256)
    joined = tie is not None and 256 * uniforms[i] >= joins
    stream = n + tie.group if tie and joined else i

    def uniforms_of(stream: int, first: float) -> Iterator[float]:
        yield first
        yield from (_core.further_uniform(seed, index, stream, t, event) for event in itertools.count(1))

    first = uniforms[stream] if joined else uniforms[i] / (joins / 256)
    level = log_rate(law, x, log_multiplier)
    events = list(depths(law, level, uniforms_of(stream, first)))
    if failing and not events:
        events = [forced_depth(law, level, first)]
    if joined and 256 * uniforms[i] < sizes:
        own = (uniforms[i] - joins / 256) / ((sizes - joins) / 256)
        return list(counted_depths(len(events), uniforms_of(i, own)))
    return events


def _levels(model: Model, kind: str, steps: int, seed: int, index: int) -> Floats:
    """The log level of each step and process."""
    if not model.drift or kind not in model.drift.levels:
        return np.zeros((steps, len(model.names)))
    block, lane = divmod(index, BLOCK)

    def words(draw: int, row: int) -> list[int]:
        first = 2 * KINDS.index(kind)
        return _core.philox_words([draw, BLOCK * row + lane, _LEVELS, block], seed)[first : first + 2]

    period = np.arange(steps) // model.drift.period
    return model.drift.levels[kind].path(period[-1] + 1, words)[period]
