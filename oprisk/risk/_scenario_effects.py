"""What each scenario does to the capital, on the same random numbers."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from oprisk import _text
from oprisk.errors import InputError, OpriskWarning
from oprisk.model import Model
from oprisk.model._scenarios import Scenario
from oprisk.model._words import scenario_lines
from oprisk.risk._cases import Case, CaseLosses, design_for, outcomes
from oprisk.risk._differences import weighted_difference, weighted_measures
from oprisk.risk._figures import Interval, plain, span
from oprisk.risk._request import Request, Shared
from oprisk.risk._result import Result, Row, flat
from oprisk.risk._sampling import SampleDesign


class ScenarioEffect(NamedTuple):
    """By how much the figures are higher than without it.

    Attributes:
        capital: after any insurance. The others are before it.
        alone: the same, were it the only scenario.
    """

    capital: float
    alone: float
    value_at_risk: float
    value_at_risk_interval: Interval
    expected_shortfall: float
    expected_loss: float

    def to_dict(self) -> dict[str, Any]:
        return {name: plain(value) for name, value in self._asdict().items()}


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioEffects(Result):
    """`Run.scenarios`: the effect of `each` scenario by name, and of all `together`. Those of each do not add up."""

    each: dict[str, ScenarioEffect]
    together: ScenarioEffect
    model: Model
    steps: int
    level: float
    trajectories: int
    insured: bool
    warnings: tuple[OpriskWarning, ...] = ()
    _designs: tuple[SampleDesign, ...] = ()

    def _figures(self) -> dict[str, Any]:
        each = {name: effect.to_dict() for name, effect in self.each.items()}
        return {"trajectories": self.trajectories, "each": each, "together": self.together.to_dict()}

    def _words(self) -> dict[str, Any]:
        return {"stated": [own.to_dict() for own in self.model.scenarios]}

    def _rows(self) -> list[Row]:
        rows = [*(("scenario", *entry) for entry in self.each.items()), ("total", "All", self.together)]
        return [{"kind": kind, "name": name, **flat(effect._asdict())} for kind, name, effect in rows]

    def summary(self) -> str:
        several, header = len(self.each) > 1, ["Scenario", "Capital"]
        header += ["If alone"] * several + ["Gross VaR"] * self.insured + ["95% interval", "Expected loss"]
        rows = [
            [
                name,
                own.capital,
                *[own.alone] * several,
                *[own.value_at_risk] * self.insured,
                span(own.value_at_risk_interval),
                own.expected_loss,
            ]
            for name, own in [*self.each.items(), *[("All together", self.together)] * several]
        ]
        title = "What each scenario adds, on the same random numbers"
        return f"{title}\n\n{_text.table(header, rows)}\n\n{scenario_lines(self.model)}"


def _effect(whole: CaseLosses, without: CaseLosses, alone: float) -> ScenarioEffect:
    before, after = (weighted_measures(own.losses[0, -1], own.weights, own.level) for own in (without, whole))
    gross = weighted_difference(before, after, False)
    return ScenarioEffect(
        whole.capital - without.capital, alone, *(getattr(gross, name) for name in ScenarioEffect._fields[2:])
    )


@dataclass(frozen=True)
class ScenariosRequest(Request):
    name = "scenarios"
    stored = ("steps", "level", "trajectories")
    steps: int
    level: float
    trajectories: int | None = None

    def run(self, shared: Shared, usual_count: int) -> ScenarioEffects:
        setting = replace(shared.setting(self.steps, self.level), cover=shared.cover)
        model, scenarios = setting.model, setting.model.scenarios
        if not scenarios:
            raise InputError("it asks for the effects of scenarios, and its model has none. Restore it.")

        def having(kept: Collection[Scenario]) -> Model:
            """The others keep their streams, so that each has the same random numbers in every case."""
            return model._with(scenarios=tuple(own._scaled(float(own in kept)) for own in scenarios))

        some = [
            [other for other in scenarios if (other is own) == only]
            for own in scenarios
            for only in (False, True)
        ]
        models = list(map(having, [scenarios, (), *some * (len(scenarios) > 1)]))
        design = design_for(setting, self.sampling, self.trajectories or usual_count, models[:2])
        cases = [Case(own, setting.past, setting.cover) for own in models]
        found = outcomes(setting, cases, design, shared.client, shared.threads, shared.progress)
        whole, none = next(found), next(found)
        together = _effect(whole, none, whole.capital - none.capital)
        each = [_effect(whole, without, next(found).capital - none.capital) for without in found] or [
            together
        ]
        by_name = {own.name: effect for own, effect in zip(scenarios, each, strict=True)}
        return ScenarioEffects(
            by_name,
            together,
            model,
            self.steps,
            self.level,
            design.trajectories,
            bool(setting.cover),
            (),
            (design,),
        )

    @classmethod
    def repeating(cls, result: ScenarioEffects) -> Self:
        return cls(result.steps, result.level, result.trajectories, sampling=result._designs)

    @property
    def version(self) -> int:
        return 2
