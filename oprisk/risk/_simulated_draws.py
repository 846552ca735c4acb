"""Parameter uncertainty by simulating each drawn model.

For their own VaRs the draws share a few trajectories, and are corrected for the luck of those, so that Monte Carlo
error nearly cancels. For the VaR of their mix, each has its own share of the trajectories.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oprisk._checks import Floats, frozen
from oprisk._core import add_up
from oprisk.errors import InputError, issue
from oprisk.model import Model
from oprisk.risk import _warnings, _weighted
from oprisk.risk._figures import NORMAL_975, Figures, Interval, figures_of, tail_of
from oprisk.risk._precision import base_case
from oprisk.risk._sampler import Sampler
from oprisk.risk._sampling import SampleDesign, Sampling, chosen, given_count
from oprisk.risk._setting import Meter, Setting
from oprisk.risk._totals import require_room, totals
from oprisk.risk._uncertainty_result import Uncertainty, middle_95
from oprisk.risk._weighted_sample import WeightedSample
from oprisk.simulation import Progress

_BEYOND = 25  # trajectories beyond VaR for each draw's own VaR,
_COMMON = 4096  # or as many weighted ones in all
_PILOTED = 1  # draws that have a say in the proposal, beside the fitted model


class _Simulated(NamedTuple):
    """The total's figures: of the fitted model, of each draw's VaR, and of their mix, with its VaR's interval."""

    fitted: Figures
    draws: Floats
    carried: Figures
    interval: Interval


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
    choice = chosen(setting, sampling, given, [(model, {}) for model in (setting.model, *models[:_PILOTED])])
    sampler = Sampler(setting, setting.model, {}, proposal=choice.proposal)
    count, sample = base_case(sampler, choice, given, Meter(None, 0), 1)
    count = max(count, len(models))
    common = min(count, _COMMON if sample else _warnings.enough_for(level, _BEYOND))
    meter = Meter(progress, (1 if sample else 2) * count + len(models) * common)
    shares = [range(count * d // len(models), count * (d + 1) // len(models)) for d in range(len(models))]
    fitted, draws, carried, interval = (
        _weighted_draws(sampler, sample, models, common, shares, meter)
        if sample
        else _plain_draws(setting, models, common, shares, meter)
    )
    warnings = (
        *_warnings.of_sample(count, level, sample.worst(setting.steps, level) if sample else None),
        *choice.warnings,
    )
    issue(warnings)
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
        _designs=(SampleDesign(choice.proposal, count),),
    )


def _luck(lucky: Figures, fitted: Figures) -> float:
    """Each draw's VaR comes from the same few trajectories, whose luck the fitted model measures."""
    return lucky.value_at_risk / fitted.value_at_risk if lucky.value_at_risk and fitted.value_at_risk else 1.0


def _plain_draws(
    setting: Setting, models: tuple[Model, ...], common: int, shares: list[range], meter: Meter
) -> _Simulated:
    require_room(count := shares[-1].stop)
    whole, level = totals(setting, setting.plan(), range(count), meter), setting.level
    fitted, draws, mixed = figures_of(whole, level), [], []
    for plan, share in zip(map(setting.plan, models), shares, strict=True):
        draws.append(figures_of(totals(setting, plan, range(common), meter), level).value_at_risk)
        mixed.append(totals(setting, plan, share, meter))
    carried, luck = figures_of(np.concatenate(mixed), level), _luck(figures_of(whole[:common], level), fitted)
    return _Simulated(fitted, np.array(draws) / luck, carried, _clustered_interval(mixed, carried, level))


def _weighted_draws(
    sampler: Sampler,
    sample: WeightedSample,
    models: tuple[Model, ...],
    common: int,
    shares: list[range],
    meter: Meter,
) -> _Simulated:
    steps, level, draws, mixed = sampler.setting.steps, sampler.setting.level, [], []
    for draw, share in zip((replace(sampler, model=model) for model in models), shares, strict=True):
        draws.append(draw.sample(common, meter).total(steps, level).value_at_risk)
        part = draw.sample(share, meter)
        mixed.append((part.columns(steps)[-1].copy(), part.weights))
    values, weights = map(np.concatenate, zip(*mixed, strict=True))
    fitted, carried = sample.total(steps, level), _weighted.figures_of(values, weights, level)
    luck = _luck(
        _weighted.figures_of(sample.columns(steps)[-1, :common], sample.weights[:common], level), fitted
    )
    beyond = np.array([add_up(w[x > carried.value_at_risk]) for x, w in mixed])
    off, size = beyond - add_up(beyond) / len(beyond), _weighted.size_of(len(values), level)
    spread = math.sqrt(add_up(off * off) * len(off) / (len(off) - 1))
    return _Simulated(
        fitted,
        np.array(draws) / luck,
        carried,
        _weighted.worst_of(values, weights, level).interval(size, spread),
    )


def _clustered_interval(samples: list[Floats], figures: Figures, level: float) -> Interval:
    """Woodruff's interval: the error of the number beyond VaR, from its spread over the draws, read off the sample.

    It is never narrower than that of independent trajectories.
    """
    beyond = [int(np.count_nonzero(sample > figures.value_at_risk)) for sample in samples]
    draws, falling = len(beyond), np.sort(np.concatenate(samples))[::-1]
    variance = (draws * sum(n * n for n in beyond) - sum(beyond) ** 2) / (draws - 1)
    place, reach = tail_of(len(falling), level).place, math.ceil(NORMAL_975 * math.sqrt(variance))
    low = float(falling[place + reach]) if place + reach < len(falling) else 0.0
    high = float(falling[place - reach]) if reach <= place else math.inf
    return min(low, figures.value_at_risk_interval[0]), max(high, figures.value_at_risk_interval[1])
