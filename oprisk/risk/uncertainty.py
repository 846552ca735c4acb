"""`oprisk.parameter_uncertainty`: what the error of the estimates does to the total's VaR."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from oprisk import _checks, _text
from oprisk._checks import Floats, frozen
from oprisk.errors import InputError, OpriskWarning, issue
from oprisk.model import Model
from oprisk.risk import doubts
from oprisk.risk.capital import TRAJECTORIES
from oprisk.risk.figures import NORMAL_975, Figures, Interval, figures_of, plain, span, tail_of
from oprisk.risk.request import Request, Shared
from oprisk.risk.result import Result, Row, flat
from oprisk.risk.setting import Meter, Origin, Source, checked_count, setting_of
from oprisk.risk.totals import require_room, totals
from oprisk.simulation.engine import Progress

_FEWEST_DRAWS = 40  # below this, 2.5% of the draws is less than one
_BEYOND = 25  # trajectories beyond VaR for each draw's own VaR


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Result):
    """What `oprisk.parameter_uncertainty` returns. All figures are of the total.

    Attributes:
        fitted: the figures at the estimates, whose intervals are Monte Carlo error alone.
        parameter_interval: the middle 95% of `value_at_risk_draws`: parameter uncertainty alone.
        value_at_risk_draws: VaR under each of `models`.
        value_at_risk: with the uncertainty carried in: VaR of trajectories spread evenly over `models`.
        value_at_risk_interval: its Monte Carlo error, from the trajectories and the number of draws.
        expected_loss, expected_shortfall: of the same trajectories. One draw can dominate them.
    """

    fitted: Figures
    parameter_interval: Interval
    value_at_risk_draws: Floats
    value_at_risk: float
    value_at_risk_interval: Interval
    expected_loss: float
    expected_shortfall: float
    models: tuple[Model, ...]
    steps: int
    level: float
    trajectories: int
    seed: int
    warnings: tuple[OpriskWarning, ...]

    def _figures(self) -> dict[str, Any]:
        fields = {
            name: plain(value) for name, value in vars(self).items() if name not in ("models", "warnings")
        }
        return fields | {
            "fitted": self.fitted.to_dict(),
            "value_at_risk_draws": self.value_at_risk_draws.tolist(),
        }

    def _rows(self) -> list[Row]:
        fitted = self.fitted
        cases = [
            ("at the estimates", "Monte Carlo", fitted.value_at_risk, fitted.value_at_risk_interval),
            ("at the estimates", "parameters", fitted.value_at_risk, self.parameter_interval),
            ("uncertainty carried in", "Monte Carlo", self.value_at_risk, self.value_at_risk_interval),
        ]
        names = ("figure", "error", "value_at_risk", "value_at_risk_interval")
        return [flat(dict(zip(names, case, strict=True))) for case in cases]

    def summary(self) -> str:
        rows = [
            [figure, error, var, span((low, high))]
            for figure, error, var, low, high in map(dict.values, self._rows())
        ]
        header = ["Total", "Error of", f"VaR {_text.percent(self.level)}", "95% interval"]
        return (
            f"Parameter uncertainty, from {len(self.models):,} draws of the estimates, seed {self.seed}\n\n"
            + _text.table(header, rows, left=2)
        )


def parameter_uncertainty(
    model: Source,
    steps: int | None = None,
    level: float = 0.999,
    trajectories: int = TRAJECTORIES,
    seed: int | None = None,
    *,
    draws: int | Sequence[Model] = 200,
    start: Origin = None,
    basis: str | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Uncertainty:
    """Draw models from the uncertainty of a fit, and give both the spread of their VaR and the VaR of their mix.

    The network and the family of each law stay as fitted, so doubt about those is not included.

    Args:
        model: a fit; or a `Model`, if `draws` are models.
        draws: how many models to draw, or the models themselves, such as those of a bootstrap.

    The other arguments are those of `capital`.
    """
    setting = setting_of(model, steps, level, seed, start, threads, basis)
    models = _drawn(model, draws, setting.seed)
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

    carried, outer = figures_of(np.concatenate(mixed), level), tail_of(len(models), 0.975).place
    found = tuple(doubts.of_sample(count, level))
    issue(found)
    return Uncertainty(
        fitted,
        (float(np.sort(own)[outer]), float(np.sort(own)[-1 - outer])),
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


@dataclass(frozen=True)
class UncertaintyRequest(Request):
    name = "uncertainty"
    stored = ("steps", "level", "trajectories", "draws")
    steps: int
    level: float
    draws: int | tuple[Model, ...]
    trajectories: int | None = None

    def run(self, shared: Shared, usual_count: int) -> Uncertainty:
        least = len(self.draws) if isinstance(self.draws, tuple) else self.draws
        count = max(usual_count, least) if self.trajectories is None else self.trajectories
        return parameter_uncertainty(
            shared.source, self.steps, self.level, count, draws=self.draws, **shared.keywords
        )

    @classmethod
    def repeating(cls, result: Uncertainty) -> Self:
        return cls(result.steps, result.level, result.models, result.trajectories)

    @property
    def models(self) -> tuple[Model, ...]:
        return self.draws if isinstance(self.draws, tuple) else ()

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"draws": [model.to_dict() for model in self.models]}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        given = cls._complete(document)
        return cls(draws=tuple(map(Model.from_dict, given.pop("draws"))), **given)


def checked_draws(draws: int) -> int:
    return _checks.whole("draws", draws, _FEWEST_DRAWS, 100_000)


def _drawn(source: Source, draws: int | Sequence[Model], seed: int) -> tuple[Model, ...]:
    if isinstance(draws, Sequence):
        _checks.whole("The number of draws", len(draws), _FEWEST_DRAWS)
        return tuple(draws)
    if isinstance(source, Model):
        raise InputError("A Model has no standard errors. Give a fit, or a list of models as draws.")
    return tuple(source.sample_models(checked_draws(draws), seed))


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
