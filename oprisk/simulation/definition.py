"""One trajectory of any model in plain NumPy: slow, and what the engine must equal bit for bit."""

import functools
import itertools
import operator

import numpy as np

from oprisk import _core, _special, equations
from oprisk._checks import Floats
from oprisk.model import Model
from oprisk.model.events import depths
from oprisk.model.response import EventResponse, responses
from oprisk.simulation.engine import draw_couplings
from oprisk.simulation.plan import Failures, Start, starting_state


def losses(
    model: Model, steps: int, seed: int, index: int, start: Start = None, failures: Failures | None = None
) -> Floats:
    """l_i(t) as recorded, (steps, N)."""
    first_uniforms = np.empty((steps, len(model.names)))
    _core.uniforms(seed, index, 0, first_uniforms)
    J, past = draw_couplings(model, seed, index), starting_state(model, start)
    l = np.vstack([past, np.zeros_like(first_uniforms)])
    answers = responses(model)
    for t, row in enumerate(first_uniforms):
        C = equations.counts(l[: len(past) + t], model.t_star)
        h = np.cumsum(J * C, axis=1)[:, -1] + model.theta  # from left to right, as in `equations.motion`
        for i, (response, u) in enumerate(zip(answers, row, strict=True)):
            failing = t in range(*(failures or {}).get(model.names[i], (0, 0)))
            if isinstance(response, EventResponse):
                further = functools.partial(_core.further_uniform, seed, index, i, t)
                uniforms = itertools.chain([u], map(further, itertools.count(1)))
                events = list(depths(response.law, response.lam * h[i], uniforms))
                if failing and not events:
                    events = [-float(_special.log(further(1)))]
                loss = min(
                    functools.reduce(operator.add, response.amounts.at_depth(events), 0.0), response.cap
                )
            else:
                ramp = equations.ramp((max(h[i], 0.0) if failing else h[i]) + response.noise.isf(u))
                loss = float(equations.recorded_loss(ramp, response.threshold, response.cap))
            l[len(past) + t, i] = loss
    return l[len(past) :]
