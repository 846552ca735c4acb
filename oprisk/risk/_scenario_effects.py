"""What each scenario does to the capital, on the same random numbers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from oprisk._table import Blocks, Table
from oprisk._text import span
from oprisk.errors import InputError, OpriskWarning
from oprisk.model import Model, Scenario, scenario_lines
from oprisk.risk._analysis import Analysis, RunContext
from oprisk.risk._differences import weighted_difference, weighted_measures
from oprisk.risk._experiment import Case, CaseLosses, Experiment
from oprisk.risk._figures import Interval, json_fields
from oprisk.risk._result import Result
from oprisk.risk._sampling import SampleDesign
from oprisk.risk._setting import Setting


class ScenarioEffect(NamedTuple):
    """By how much the total's figures are higher with a scenario than without it.

    Attributes
    ----------
    capital : float
        What it adds to the capital, after any insurance, with the other scenarios in place.
    alone : float
        The same, were it the only scenario.
    value_at_risk : float
        What it adds to VaR. This and the fields below are before insurance.
    value_at_risk_interval : tuple of float
        Its 95% interval for the error of the simulation, as (low, high).
    expected_shortfall : float
        What it adds to the expected shortfall.
    expected_loss : float
        What it adds to the mean.
    """

    capital: float
    alone: float
    value_at_risk: float
    value_at_risk_interval: Interval
    expected_shortfall: float
    expected_loss: float

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON, in which null stands for the infinite end of an interval."""
        return json_fields(self._asdict())


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioEffects(Result):
    """What the scenarios add to the capital, on the same random numbers: `Run.scenarios`.

    Where there are several, each takes two more simulations. `oprisk.run(scenario_effects=False)` leaves them out.

    Attributes
    ----------
    each : dict of str to ScenarioEffect
        By the scenario's name. They do not add up, since in a bad year one scenario often stands in for another.
    together : ScenarioEffect
        That of all the scenarios.
    model : Model
        The model that has them.
    steps : int
        The horizon.
    level : float
        The confidence level.
    trajectories : int
        How many were simulated for each case.
    insured : bool
        Whether the run has insurance, so that the capital differs from VaR.
    warnings : tuple of OpriskWarning
        Reasons to distrust the figures, each with its remedy.
    """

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
        return {"stated": [scenario.to_dict() for scenario in self.model.scenarios]}

    def _table(self) -> Table:
        rows = [*(("scenario", *entry) for entry in self.each.items()), ("total", "All", self.together)]
        return Table.of({"kind": kind, "name": name, **effect._asdict()} for kind, name, effect in rows)

    def _summary(self) -> Blocks:
        several = len(self.each) > 1
        effects = list(self.each.items())
        if several:
            effects.append(("All together", self.together))
        columns: dict[str, list[Any]] = {
            "Scenario": [name for name, _ in effects],
            "Capital": [effect.capital for _, effect in effects],
        }
        if several:
            columns["If alone"] = [effect.alone for _, effect in effects]
        if self.insured:
            columns["Gross VaR"] = [effect.value_at_risk for _, effect in effects]
        columns["95% interval"] = [span(effect.value_at_risk_interval) for _, effect in effects]
        columns["Expected loss"] = [effect.expected_loss for _, effect in effects]
        table = Table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)])
        title = "What each scenario adds, on the same random numbers"
        return [title, table, scenario_lines(self.model)]


def _effect(whole: CaseLosses, without: CaseLosses, alone: float) -> ScenarioEffect:
    before, after = (
        weighted_measures(case.losses[0, -1], case.weights, case.level) for case in (without, whole)
    )
    gross = weighted_difference(before, after, False)
    return ScenarioEffect(
        whole.capital - without.capital, alone, *(getattr(gross, name) for name in ScenarioEffect._fields[2:])
    )


@dataclass(frozen=True, kw_only=True)
class ScenariosAnalysis(Analysis):
    name, title, since, keyword, bears_on_capital = "scenarios", "Scenarios", 2, "scenario_effects", True

    @classmethod
    def asked(cls, keywords: Mapping[str, Any], setting: Setting, shared: RunContext) -> Self | None:
        return super().asked(keywords, setting, shared) if setting.model.scenarios else None

    def run(self, shared: RunContext) -> ScenarioEffects:
        setting = self.setting(shared)
        model, scenarios = setting.model, setting.model.scenarios
        if not scenarios:
            raise InputError("it asks for the effects of scenarios, and its model has none. Restore it.")

        def having(kept: Collection[Scenario]) -> Model:
            """The others keep their streams, so that each has the same random numbers in every case."""
            return model._with(scenarios=tuple(one._scaled(1.0 if one in kept else 0.0) for one in scenarios))

        models = [having(scenarios), having(())]
        experiment = Experiment.of_many_cases(
            setting, self.sampling, self.count(shared), models, **shared.machines
        )
        (design,) = experiment.designs
        if len(scenarios) > 1:
            for scenario in scenarios:
                models += [
                    having([other for other in scenarios if other is not scenario]),
                    having([scenario]),
                ]
        cases = [Case(one, setting.past, setting.cover) for one in models]
        losses = map(experiment.losses, cases)
        whole, none = next(losses), next(losses)
        together = _effect(whole, none, whole.capital - none.capital)
        each = dict.fromkeys((scenario.name for scenario in scenarios), together)
        if len(scenarios) > 1:
            for name in each:
                without, alone = next(losses), next(losses).capital
                each[name] = _effect(whole, without, alone - none.capital)
        insured = bool(setting.cover)
        return ScenarioEffects(
            each, together, model, self.steps, self.level, design.trajectories, insured, _designs=(design,)
        )
