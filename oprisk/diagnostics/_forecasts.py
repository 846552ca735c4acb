"""What a model says of each step of a history, given the steps before it."""

from typing import NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats, Ints, process_index
from oprisk.errors import InputError
from oprisk.history import Events, LossHistory
from oprisk.model import Model
from oprisk.model.drive import drives
from oprisk.model.response import EventResponse, NoiseResponse, responses
from oprisk.noise import Constant

SMALLEST = 1e-300  # stands for a probability of 0, so that its logarithm is finite


class Amounts(NamedTuple):
    """The losses of one process in time order: its steps' losses, or in the events form its single events.

    `survival` is the model's probability of a larger loss, given a loss. Under the model it is uniform.
    `time` orders them, and `h` is at each.
    """

    recorded: Floats
    time: Ints
    h: Floats
    survival: Floats


class Forecasts(NamedTuple):
    """For the steps after the first max(t*): `occurred` and its probability `p`, and the number of `events`
    and its mean `rate`, all (N, steps). In the noise form the losses of a step count as one event."""

    history: LossHistory
    model: Model
    occurred: Bools
    p: Floats
    events: Floats
    rate: Floats
    amounts: tuple[Amounts, ...]


def forecasts(history: LossHistory, model: Model) -> Forecasts:
    history = _aligned(history, model)
    if model.step not in (None, history.step):
        raise InputError(f"The model's step is one {model.step}. Read the history with that step too.")
    _check_thresholds(history, model)
    first = int(model.t_star.max())
    if first >= history.steps:
        raise InputError(
            f"The history has {history.steps:,} steps. Give more than the longest window, {first:,}."
        )
    h = drives(model.theta, model.J, model.t_star, history.losses)
    recorded = history.losses[first:].T
    occurred, p, rate, amounts = np.ascontiguousarray(recorded > 0), np.empty_like(h), np.empty_like(h), []
    events = occurred.astype(np.float64)
    for i, response in enumerate(responses(model)):
        levels, which = np.unique(h[i], return_inverse=True)  # few, and some laws are slow
        p[i], rate[i] = response.chance(levels)[which], response.rate(levels)[which]
        if isinstance(response, EventResponse):
            step, process, amount = history.events
            own = (process == i) & (step >= first)
            time = step[own] - first
            events[i] = np.bincount(time, minlength=len(h[i]))
            amounts.append(_of_events(response, amount[own], time, h[i, time]))
        else:
            amounts.append(_of_noise(response, recorded[i, occurred[i]], h[i, occurred[i]]))
    return Forecasts(history, model, occurred, p, events, rate, tuple(amounts))


def _aligned(history: LossHistory, model: Model) -> LossHistory:
    """The model's processes in its order. One that a loss file does not name had no loss in that period."""
    if history.names == model.names:
        return history
    losses, threshold = np.zeros((history.steps, len(model.names))), model.threshold.copy()
    order = [
        process_index("The model lacks a process of the history", name, model.names) for name in history.names
    ]
    if history.source is None and len(order) < len(model.names):
        absent = next(name for name in model.names if name not in history.names)
        raise InputError(f'The model has the process "{absent}" and the history has not. Give it a column.')
    losses[:, order], threshold[order] = history.losses, history.threshold
    step, process, amount = history.events
    process = np.array(order)[process]
    in_order = np.lexsort((process, step))
    aligned = LossHistory(losses, model.names, step=history.step, dates=history.dates, threshold=threshold)
    return aligned._with(events=Events(step[in_order], process[in_order], amount[in_order]))


def _check_thresholds(history: LossHistory, model: Model) -> None:
    for i in np.flatnonzero(history.threshold != model.threshold)[:1]:
        raise InputError(
            f'Process "{model.names[i]}" is collected from {history.threshold[i]:g} in the history and from '
            f"{model.threshold[i]:g} in the model. Read the history with the model's threshold."
        )


def _of_noise(response: NoiseResponse, recorded: Floats, h: Floats) -> Amounts:
    law, recorded = response.noise, np.minimum(recorded, response.cap)
    log_p = np.maximum(law.logsf(-h), np.log(SMALLEST))
    survival = np.exp(law.logsf(recorded - response.threshold - h) - log_p)
    return Amounts(recorded, np.arange(len(h)), h, _spread(survival, recorded == response.cap))


def _of_events(response: EventResponse, recorded: Floats, time: Ints, h: Floats) -> Amounts:
    recorded = np.minimum(recorded, response.cap)
    survival, tied = response.amounts.sf(recorded), recorded == response.cap
    if isinstance(response.law.severity, Constant):
        tied = recorded == min(response.amounts.at_depth(1.0), response.cap)
        survival[tied] = 1.0
    return Amounts(recorded, time, h, _spread(survival, tied))


def _spread(survival: Floats, tied: Bools) -> Floats:
    """Of a loss at the cap, or of a fixed sum, we know only that its survival is smaller.

    Multiples of the golden ratio spread such losses evenly over that range, in no order of time and with
    no random numbers.
    """
    survival[tied] *= (0.5 + np.arange(np.count_nonzero(tied)) * (np.sqrt(5) - 1) / 2) % 1
    return np.clip(survival, SMALLEST, 1.0)
