"""Parameter uncertainty by simulating each drawn model."""

import math

import numpy as np

from oprisk._checks import Floats, frozen
from oprisk.errors import InputError, issue
from oprisk.model import Model
from oprisk.risk import doubts
from oprisk.risk.figures import NORMAL_975, Figures, Interval, figures_of, tail_of
from oprisk.risk.setting import Meter, Setting, checked_count
from oprisk.risk.totals import require_room, totals
from oprisk.risk.uncertainty_result import Uncertainty, middle
from oprisk.simulation.engine import Progress

_BEYOND = 25  # trajectories beyond VaR for each draw's own VaR


def by_simulation(
    setting: Setting, models: tuple[Model, ...], trajectories: int, progress: Progress | None
) -> Uncertainty:
    if any(not isinstance(draw, Model) or draw.names != setting.model.names for draw in models):
        raise InputError(f"Each of draws must be a Model of the processes {list(setting.model.names)}.")
    setting = setting.deepened(max(int(draw.t_star.max()) for draw in models))
    models = tuple(map(setting.placed, models))
    count, level = checked_count(trajectories, len(models)), setting.level
    require_room(count)
    common = range(min(count, doubts.enough_for(level, _BEYOND)))
    meter = Meter(progress, 2 * count + len(models) * len(common))

    plain_totals = totals(setting, setting.plan(), range(count), meter)
    fitted = figures_of(plain_totals, level)
    # Each draw's VaR comes from the same few trajectories, whose luck the fitted model measures.
    lucky = figures_of(plain_totals[: len(common)], level).value_at_risk
    luck = lucky / fitted.value_at_risk if lucky and fitted.value_at_risk else 1.0
    own, mixed = np.empty(len(models)), []
    for d, draw in enumerate(models):
        plan = setting.plan(draw)
        own[d] = figures_of(totals(setting, plan, common, meter), level).value_at_risk / luck
        mixed.append(
            totals(setting, plan, range(count * d // len(models), count * (d + 1) // len(models)), meter)
        )

    carried = figures_of(np.concatenate(mixed), level)
    found = tuple(doubts.of_sample(count, level))
    issue(found)
    return Uncertainty(
        fitted,
        middle(own),
        frozen(own),
        carried.value_at_risk,
        _clustered_interval(mixed, carried, level),
        carried.expected_loss,
        carried.expected_shortfall,
        models,
        setting.steps,
        level,
        count,
        setting.seed,
        found,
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
