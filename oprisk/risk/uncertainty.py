"""`oprisk.parameter_uncertainty`: what the error of the estimates does to the total's VaR."""

import math
import textwrap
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
from oprisk.risk.setting import Meter, Origin, Setting, Source, checked_count, setting_of
from oprisk.risk.spread import Spread, Variant, drawn_models, spread_of
from oprisk.risk.totals import require_room, totals
from oprisk.simulation.engine import Progress

DRAWS = 200
_FEWEST_DRAWS = 40  # below this, 2.5% of the draws is less than one
_BEYOND = 25  # trajectories beyond VaR for each draw's own VaR
_ROUGH = 1.25  # the ratio of the simulated VaR to the surrogate's, beyond which that misses something

_WHICH = (
    "The capital is {}, the VaR at the estimates. More trajectories narrow its Monte Carlo error, and only more data "
    "the error of the parameters."
)


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Result):
    """What `oprisk.parameter_uncertainty` returns. All figures are of the total.

    Attributes:
        fitted: the figures at the estimates, whose intervals are Monte Carlo error alone. Its VaR is the capital.
        parameter_interval: the middle 95% of `value_at_risk_draws`: parameter uncertainty alone.
        value_at_risk_draws: VaR under each of `models`.
        value_at_risk: with the uncertainty carried in: VaR of trajectories spread evenly over `models`.
        value_at_risk_interval: its Monte Carlo error, from the trajectories and the number of draws.
        expected_loss, expected_shortfall: of the same trajectories. One draw can dominate them.
        rests_on: VaR without each of the largest losses, under each family alone, and without any external
            losses. It is empty where the draws were simulated.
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
    rests_on: tuple[Variant, ...] = ()
    _spread: Spread | None = None

    def _figures(self) -> dict[str, Any]:
        apart = ("models", "warnings", "rests_on", "_spread")
        fields = {name: plain(value) for name, value in vars(self).items() if name not in apart}
        if self._spread:
            fields["rests_on"] = [variant._asdict() for variant in self.rests_on]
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
        parts = [
            f"Parameter uncertainty, from {len(self.value_at_risk_draws):,} draws of the estimates, seed {self.seed}",
            _text.table(header, rows, left=2),
            textwrap.fill(_WHICH.format(_text.amount(self.fitted.value_at_risk)), 100),
        ]
        return "\n\n".join(parts + [self._table_of_rests()] * bool(self.rests_on))

    def _in_brief(self) -> str:
        """The capital, its interval and what it rests on, in a few lines."""
        var = self.fitted.value_at_risk
        text = f"The capital is {_text.amount(var)}. The data allow {span(self.parameter_interval)} (95% interval)."
        ratios = (
            "; ".join(f"{own.value_at_risk / var:.2f} {own.words}" for own in self.rests_on) if var else ""
        )
        rests = textwrap.fill(_text.printable(f"It would be multiplied by {ratios}."), 100)
        return f"{text}\n{rests}" if ratios else text

    def _table_of_rests(self) -> str:
        var = self.fitted.value_at_risk
        rows = [
            [own.words, own.value_at_risk, f"{own.value_at_risk / var:.2f}" if var else "-"]
            for own in self.rests_on
        ]
        return _text.table(["What the capital rests on", f"VaR {_text.percent(self.level)}", "Ratio"], rows)


def parameter_uncertainty(
    model: Source,
    steps: int | None = None,
    level: float = 0.999,
    trajectories: int = TRAJECTORIES,
    seed: int | None = None,
    *,
    draws: int | Sequence[Model] = DRAWS,
    start: Origin = None,
    basis: str | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Uncertainty:
    """Draw models from the uncertainty of a fit, and give both the spread of their VaR and the VaR of their mix.

    In the events form the draws carry the doubt about each tail's family, about what processes borrow, about the
    rates and couplings, and about today's levels. Their VaR comes from a transform, in a moment. Models that are
    given as `draws`, and those of the noise form, are simulated. The network stays as fitted.

    Args:
        model: a fit; or a `Model`, if `draws` are models.
        draws: how many models to draw, or the models themselves, such as those of a bootstrap.

    The other arguments are those of `capital`.
    """
    setting = setting_of(model, steps, level, seed, start, threads, basis)
    if not isinstance(draws, Sequence) and is_quick(model):
        return _by_surrogate(model, setting, checked_count(trajectories), checked_draws(draws), progress)
    return _by_simulation(setting, _drawn(model, draws, setting.seed), trajectories, progress)


def is_quick(source: Source) -> bool:
    """Whether the surrogate can stand in for its draws."""
    return not isinstance(source, Model) and all(source.model.events)


def _by_surrogate(
    source: Source,
    setting: Setting,
    count: int,
    draws: int | Spread,
    progress: Progress | None,
    fitted: Figures | None = None,
) -> Uncertainty:
    """`fitted` are the figures of `count` trajectories, if they are known already."""
    meter, models = Meter(progress, count * (1 if fitted else 2)), tuple[Model, ...]()
    if fitted is None:
        require_room(count)
        fitted = figures_of(totals(setting, setting.plan(), range(count), meter), setting.level)
    if isinstance(spread := draws, int):
        assert not isinstance(source, Model)
        models = drawn_models(source, setting, spread)
        spread = spread_of(source, setting, models, meter.of(count))
    simulated = fitted.value_at_risk, fitted.expected_loss, fitted.expected_shortfall
    scales = [ours / own if ours and own else 1.0 for ours, own in zip(simulated, spread.fitted, strict=True)]
    var, mean, shortfall = (scale * x for scale, x in zip(scales, spread.carried, strict=True))
    ends = [
        _beside(
            var, scales[0] * end, (own - simulated[0]) * (var / simulated[0] if simulated[0] else 1.0), sign
        )
        for end, own, sign in zip(
            spread.carried_interval, fitted.value_at_risk_interval, (-1, 1), strict=True
        )
    ]
    own = scales[0] * np.array(spread.draws)
    found = (*doubts.of_sample(count, setting.level), *_of_surrogate(fitted, spread.fitted[0]))
    issue(found)
    rests_on = tuple(one._replace(value_at_risk=scales[0] * one.value_at_risk) for one in spread.variants)
    return Uncertainty(
        fitted,
        _middle(own),
        frozen(own),
        var,
        (ends[0], ends[1]),
        mean,
        shortfall,
        models,
        setting.steps,
        setting.level,
        count,
        setting.seed,
        found,
        rests_on,
        spread,
    )


def _beside(value: float, end: float, error: float, sign: int) -> float:
    """An end of an interval, moved out by an independent error."""
    return max(value + sign * math.sqrt((end - value) * (end - value) + error * error), 0.0)


def _of_surrogate(fitted: Figures, var: float) -> list[OpriskWarning]:
    low, high = fitted.value_at_risk_interval
    if low / _ROUGH <= var <= high * _ROUGH:
        return []
    message = (
        f"The interval comes from a simpler stand-in for the model, whose VaR is {_text.amount(var)} against the "
        f"simulated {_text.amount(fitted.value_at_risk)}, so it is only a guide. To simulate the draws instead, "
        "call parameter_uncertainty(fit, draws=fit.sample_models(200, seed))."
    )
    return [OpriskWarning("rough_interval", message)]


def _middle(values: Floats) -> Interval:
    rising, outer = np.sort(values), tail_of(len(values), 0.975).place
    return float(rising[outer]), float(rising[-1 - outer])


def _by_simulation(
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
        _middle(own),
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
    draws: int | tuple[Model, ...] | Spread
    trajectories: int | None = None

    def run(self, shared: Shared, usual_count: int) -> Uncertainty:
        source, draws = shared.source, self.draws
        if isinstance(draws, Spread) or (isinstance(draws, int) and is_quick(source)):
            assert shared.capital
            count, fitted = shared.capital.trajectories, shared.capital.total
            setting = setting_of(
                source, self.steps, self.level, shared.seed, shared.start, shared.threads, shared.basis
            )
            return _by_surrogate(source, setting, count, draws, shared.progress, fitted)
        least = len(draws) if isinstance(draws, tuple) else draws
        count = max(usual_count, least) if self.trajectories is None else self.trajectories
        return parameter_uncertainty(source, self.steps, self.level, count, draws=draws, **shared.keywords)

    @classmethod
    def repeating(cls, result: Uncertainty) -> Self:
        return cls(result.steps, result.level, result._spread or result.models, result.trajectories)

    @property
    def models(self) -> tuple[Model, ...]:
        return self.draws if isinstance(self.draws, tuple) else ()

    def to_dict(self) -> dict[str, Any]:
        draws = (
            self.draws.to_dict() if isinstance(self.draws, Spread) else [one.to_dict() for one in self.models]
        )
        return super().to_dict() | {"draws": draws}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        given = cls._complete(document)
        draws = given.pop("draws")
        return cls(
            draws=Spread.from_dict(draws)
            if isinstance(draws, Mapping)
            else tuple(map(Model.from_dict, draws)),
            **given,
        )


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
