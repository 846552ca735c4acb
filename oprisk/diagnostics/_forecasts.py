"""What a model says of each step of a history, given the steps before it."""

from typing import NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats, process_index
from oprisk.errors import InputError
from oprisk.history import LossHistory
from oprisk.model import Model
from oprisk.model.drive import drives

SMALLEST = 1e-300  # stands for a probability of 0, so that its logarithm is finite


class Amounts(NamedTuple):
    """The losses of one process in time order, with h at each.

    `survival` is the model's probability of a larger loss, given a loss. Under the model it is uniform.
    """

    recorded: Floats
    h: Floats
    survival: Floats


class Forecasts(NamedTuple):
    """For the steps after the first max(t*): `occurred` and its probability `p`, both (N, steps)."""

    history: LossHistory
    model: Model
    occurred: Bools
    p: Floats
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
    occurred, p, amounts = np.ascontiguousarray(recorded > 0), np.empty_like(h), []
    for i, law in enumerate(model.noise):
        levels = np.unique(h[i])  # few, and some laws are slow
        p[i] = law.sf(-levels)[np.searchsorted(levels, h[i])]
        amounts.append(_amounts(model, i, recorded[i, occurred[i]], h[i, occurred[i]]))
    return Forecasts(history, model, occurred, p, tuple(amounts))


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
    return LossHistory(losses, model.names, step=history.step, dates=history.dates, threshold=threshold)


def _check_thresholds(history: LossHistory, model: Model) -> None:
    for i in np.flatnonzero(history.threshold != model.threshold)[:1]:
        raise InputError(
            f'Process "{model.names[i]}" is collected from {history.threshold[i]:g} in the history and from '
            f"{model.threshold[i]:g} in the model. Read the history with the model's threshold."
        )


def _amounts(model: Model, i: int, recorded: Floats, h: Floats) -> Amounts:
    law, recorded = model.noise[i], np.minimum(recorded, model.cap[i])
    log_p = np.maximum(law.logsf(-h), np.log(SMALLEST))
    survival = np.exp(law.logsf(recorded - model.threshold[i] - h) - log_p)
    # Of a loss at the cap we know only that its survival is smaller. Multiples of the golden ratio
    # spread such losses evenly over that range, in no order of time and with no random numbers.
    capped = np.flatnonzero(recorded == model.cap[i])
    survival[capped] *= (0.5 + np.arange(len(capped)) * (np.sqrt(5) - 1) / 2) % 1
    return Amounts(recorded, h, np.clip(survival, SMALLEST, 1.0))
