"""Parameter uncertainty by simulating each drawn model.

For their own VaRs the draws share a few trajectories, and the fitted model is their control variate, so that
Monte Carlo error nearly cancels. For the VaR of their mix, each has its own share of the trajectories.
"""

import math

import numpy as np

from oprisk._checks import frozen
from oprisk._core import add_up
from oprisk.errors import InputError, issue
from oprisk.model import Model
from oprisk.risk import _warnings, _weighted
from oprisk.risk._experiment import Experiment, Totals
from oprisk.risk._figures import NORMAL_975, Figures, Interval, figures_of, tail_of
from oprisk.risk._sampling import ModelAndFailures, Sampling, given_count
from oprisk.risk._setting import Setting
from oprisk.risk._uncertainty_result import Uncertainty, middle_95
from oprisk.simulation import Progress

_BEYOND = 25  # trajectories beyond VaR for each draw's own VaR,
_COMMON = 4096  # or as many weighted ones in all
_PILOTED = 1  # draws that have a say in the proposal, beside the fitted model


def by_simulation(
    setting: Setting,
    models: tuple[Model, ...],
    trajectories: int,
    sampling: Sampling,
    progress: Progress | None,
) -> Uncertainty:
    if any(not isinstance(draw, Model) or draw.names != setting.model.names for draw in models):
        raise InputError(f"Each of draws must be a Model of the processes {list(setting.model.names)}.")
    setting = setting.deepened(max(int(draw.t_star.max()) for draw in models))
    models = tuple(map(setting.placed, models))
    given, level = given_count(trajectories, len(models)), setting.level
    tuned_for: list[ModelAndFailures] = [(model, {}) for model in (setting.model, *models[:_PILOTED])]
    experiment = Experiment(setting, sampling, given, tuned_for, progress=progress, passes=3)
    experiment.count = count = max(experiment.count, len(models))
    common = min(count, _COMMON if experiment.weighted else _warnings.enough_for(level, _BEYOND))
    fitted, shared = (experiment.base_totals.figures(level, first) for first in (None, common))
    experiment.meter.total = experiment.meter.done + count + len(models) * common
    draws, mixed = np.empty(len(models)), []
    for d, model in enumerate(models):
        draws[d] = experiment.totals(model, range(common)).figures(level).value_at_risk
        mixed.append(
            experiment.totals(model, range(count * d // len(models), count * (d + 1) // len(models)))
        )
    if (
        shared.value_at_risk and fitted.value_at_risk
    ):  # the fitted model measures the error that the draws share
        draws /= shared.value_at_risk / fitted.value_at_risk
    carried, interval = (_weighted_mix if experiment.weighted else _plain_mix)(mixed, level)
    issue(warnings := experiment.warnings)
    return Uncertainty(
        fitted,
        middle_95(draws),
        frozen(draws),
        carried.value_at_risk,
        interval,
        carried.expected_loss,
        carried.expected_shortfall,
        models,
        setting.steps,
        level,
        count,
        setting.seed,
        warnings,
        _designs=experiment.designs,
    )


def _weighted_mix(mixed: list[Totals], level: float) -> tuple[Figures, Interval]:
    """Return the figures of the draws' samples together, and an interval of VaR from the spread over the draws."""
    values, weights = map(np.concatenate, zip(*mixed, strict=True))
    figures = _weighted.figures_of(values, weights, level)
    beyond = np.array([add_up(w[x > figures.value_at_risk]) for x, w in mixed if w is not None])
    off, size = beyond - add_up(beyond) / len(beyond), _weighted.size_of(len(values), level)
    spread = math.sqrt(add_up(off * off) * len(off) / (len(off) - 1))
    return figures, _weighted.worst_of(values, weights, level).interval(size, spread)


def _plain_mix(mixed: list[Totals], level: float) -> tuple[Figures, Interval]:
    """Do the same for plain samples, by Woodruff's interval. It is never narrower than that of independent ones."""
    samples = [totals.values for totals in mixed]
    figures = figures_of(np.concatenate(samples), level)
    beyond = [int(np.count_nonzero(sample > figures.value_at_risk)) for sample in samples]
    draws, falling = len(beyond), np.sort(np.concatenate(samples))[::-1]
    variance = (draws * sum(n * n for n in beyond) - sum(beyond) ** 2) / (draws - 1)
    place, reach = tail_of(len(falling), level).place, math.ceil(NORMAL_975 * math.sqrt(variance))
    low = float(falling[place + reach]) if place + reach < len(falling) else 0.0
    high = float(falling[place - reach]) if reach <= place else math.inf
    return figures, (
        min(low, figures.value_at_risk_interval[0]),
        max(high, figures.value_at_risk_interval[1]),
    )
