"""`oprisk.rank_controls`: where better controls save most capital, and what contagion costs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _limits, _text
from oprisk._checks import Floats, PerProcess
from oprisk.diagnostics._structure import model_warnings
from oprisk.errors import InputError, OpriskWarning, issue
from oprisk.model import Model
from oprisk.model._response import responses
from oprisk.model._rules import MAX_AMOUNT
from oprisk.risk import _stress, _warnings
from oprisk.risk._differences import SECTIONS
from oprisk.risk._figures import Figures, span
from oprisk.risk._precision import base_case
from oprisk.risk._request import Request, Shared
from oprisk.risk._result import Result, Row, flat
from oprisk.risk._sampler import Sampler
from oprisk.risk._sampling import TRAJECTORIES, SampleDesign, Sampling, chosen, given_count, in_words
from oprisk.risk._savings import PlainBase, Saving, Stronger, WeightedBase
from oprisk.risk._setting import Meter, ModelOrFit, Origin, setting_of
from oprisk.simulation._engine import Progress

_FEWER = 0.1
_FAR = 0.25  # the share of events prevented, beyond which the tail may differ much from the base case's


class Control(NamedTuple):
    """A `change` in `process` saves `saving`, which is `per_unit` for each unit of the change.

    The change is the share by which its events are fewer, or else the amount by which its theta is lower.
    """

    process: str
    change: float
    saving: Saving
    per_unit: Saving


@dataclass(frozen=True, eq=False, repr=False)
class Controls(Result):
    """What `oprisk.rank_controls` returns.

    Attributes:
        base: the total's figures with no change.
        ranking: one `Control` for each process, best first: by the VaR saved when it has `fewer` events,
            or for a unit of theta.
        contagion: what cutting every coupling would save.
        fewer: the share of events that each control prevents; None where theta was lowered instead.
    """

    base: Figures
    ranking: tuple[Control, ...]
    contagion: Saving
    steps: int
    level: float
    trajectories: int
    seed: int
    warnings: tuple[OpriskWarning, ...]
    fewer: float | None = None
    _designs: tuple[SampleDesign, ...] = ()

    @property
    def contagion_share(self) -> float:
        """The share of VaR that is due to the couplings; 0 where VaR is."""
        return self.contagion.value_at_risk / self.base.value_at_risk if self.base.value_at_risk else 0.0

    def _figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "trajectories", "steps", "level", "fewer")} | {
            "base": self.base.to_dict(),
            "ranking": [
                c._asdict() | {"saving": c.saving.to_dict(), "per_unit": c.per_unit.to_dict()}
                for c in self.ranking
            ],
            "contagion": self.contagion.to_dict(),
            "contagion_share": self.contagion_share,
        }

    def _rows(self) -> list[Row]:
        return [
            {"process": control.process, "change": control.change}
            | {f"saved_{name}": value for name, value in flat(control.saving._asdict()).items()}
            | {f"per_unit_{name}": value for name, value in flat(control.per_unit._asdict()).items()}
            for control in self.ranking
        ]

    def _table(self) -> str:
        if self.fewer:
            header = ["Process", "VaR saved", "95% interval", "Shortfall saved"]
            rows = [
                [name, saved.value_at_risk, span(saved.value_at_risk_interval), saved.expected_shortfall]
                for name, _, saved, _ in self.ranking
            ]
        else:
            header = [
                "Process",
                "Theta lower by",
                "VaR saved",
                "Per unit",
                "95% interval",
                "Shortfall per unit",
            ]
            rows = [
                [
                    name,
                    change,
                    saving.value_at_risk,
                    unit.value_at_risk,
                    span(unit.value_at_risk_interval),
                    unit.expected_shortfall,
                ]
                for name, change, saving, unit in self.ranking
            ]
        return _text.table(header, rows)

    @property
    def _measure(self) -> str:
        how = f"with {_text.percent(self.fewer)} fewer events" if self.fewer else "for a unit of theta"
        return f"VaR {_text.percent(self.level)} saved {how}"

    def summary(self) -> str:
        return (
            f"Controls, by {self._measure}, from {in_words(self.trajectories, self._designs)}, seed {self.seed}\n\n"
            f"{self._table()}\n\n"
            f"Contagion makes {self.contagion_share:.1%} of VaR: {_text.amount(self.contagion.value_at_risk)} "
            f"({span(self.contagion.value_at_risk_interval)})."
        )


@_limits.simulating
def rank_controls(
    model: ModelOrFit,
    steps: int | None = None,
    level: float = 0.999,
    trajectories: int = TRAJECTORIES,
    seed: int | None = None,
    *,
    fewer: float | None = None,
    change: PerProcess | None = None,
    start: Origin = None,
    basis: str | None = None,
    sampling: Sampling = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Controls:
    """Strengthen each process's control in turn, and cut all couplings, on the same random numbers.

    Args:
        fewer: rank by the capital saved when a process has this share fewer events, knock-on effects
            included. For a model with events that is the default, with 0.1.
        change: rank instead by the capital saved for a unit of theta, lowered by this much: one amount, one
            for each process, or a mapping by name. For the noise form that is the default, with a tenth
            of |theta|, or of the median noise where that is larger.

    The other arguments are those of `capital`; `progress` counts the cases.
    """
    setting = setting_of(model, steps, level, seed, start, threads, basis)
    given = given_count(trajectories, SECTIONS)
    base, names = setting.model, setting.model.names
    if fewer is not None and change is not None:
        raise InputError("fewer and change are two ways to strengthen a control. Give one or the other.")
    if fewer is not None and not 0 < (fewer := _checks.real("fewer", fewer)) <= 1:
        raise InputError(
            f"fewer is {fewer}. Give a share of the events above 0 and at most 1, as 0.1 for 10%."
        )
    if fewer is None and change is None and any(base.events):
        fewer = _FEWER
    changes, stronger = _cases(base, fewer, change)
    scenarios = [replace(scenario, sets_off=()) for scenario in base.scenarios]
    uncoupled = base.replace(J=np.zeros_like(base.J), t_star=0, J_choices=None, scenarios=scenarios)
    # Tails that differ much from the base case's may need a say in the proposal.
    tuned_for = [base]
    if base._reaches.any():
        tuned_for.append(uncoupled)
    if fewer is not None and _FAR < fewer < 1:
        tuned_for.append(stronger(range(len(names))))
    choice = chosen(setting, sampling, given, [(case, {}) for case in tuned_for])
    sampler, meter = (
        Sampler(setting, base, {}, threads, proposal=choice.proposal),
        Meter(progress, len(names) + 2),
    )
    count, sample = base_case(sampler, choice, given, Meter(None, 0), 1)
    before = WeightedBase(sampler, sample) if sample else PlainBase(setting, count)
    meter.of(1)(1.0)
    savings, contagion = before.savings(stronger, meter), before.saving(uncoupled)
    meter.of(1)(1.0)
    ranking = [
        Control(name, size, saving, _per_unit(saving, size))
        for name, size, saving in zip(names, changes.tolist(), savings, strict=True)
    ]
    ranking.sort(key=lambda control: (-control.per_unit.value_at_risk, -control.per_unit.expected_shortfall))
    small: list[OpriskWarning] = []
    for i, name in enumerate(names):
        if not sample and (rate := _quiet_rate(base, i)):
            small += _warnings.of_change({name: 1 - _quiet_rate(stronger([i]), i) / rate}, setting, count)
    warnings = (
        *model_warnings(base),
        *_warnings.of_noise_tail(base, names, setting),
        *_warnings.of_sample(count, setting.level, before.worst),
        *small[:1],
        *choice.warnings,
    )
    issue(warnings)
    return Controls(
        before.figures,
        tuple(ranking),
        contagion,
        setting.steps,
        setting.level,
        count,
        setting.seed,
        warnings,
        fewer,
        (SampleDesign(choice.proposal, count),),
    )


def _cases(base: Model, fewer: float | None, change: PerProcess | None) -> tuple[Floats, Stronger]:
    """Each process's change, and what makes the model with those of some processes."""
    places = np.arange(len(base.names))
    if fewer:
        shares = np.full(len(places), fewer)
        return shares, lambda some: _stress.with_frequency(base, 1 - shares * np.isin(places, some))
    usual = np.maximum(np.abs(base.theta), [law.isf(0.5) for law in base.noise]) / 10
    moves = _checks.per_process("change", change, base.names, usual)
    fine = (moves < MAX_AMOUNT) & (base.theta - moves < base.theta)
    _checks.each_process("change", moves, fine, base.names, "Give an amount above 0 that theta can show.")
    return moves, lambda some: base.replace(theta=base.theta - moves * np.isin(places, some))


def _quiet_rate(model: Model, i: int) -> float:
    return float(responses(model)[i].rate(model.theta[i]))


@dataclass(frozen=True)
class ControlsRequest(Request):
    name = "controls"
    stored = ("steps", "level", "trajectories", "change")
    steps: int
    level: float
    trajectories: int | None = None
    change: PerProcess | None = None
    fewer: float | None = None

    def run(self, shared: Shared, usual_count: int) -> Controls:
        count = usual_count if self.trajectories is None else self.trajectories
        return rank_controls(
            shared.source,
            self.steps,
            self.level,
            count,
            fewer=self.fewer,
            change=self.change,
            sampling=self.sampling,
            **shared.keywords,
        )

    @classmethod
    def repeating(cls, result: Controls) -> Self:
        change = {control.process: control.change for control in result.ranking}
        return cls(
            result.steps,
            result.level,
            result.trajectories,
            None if result.fewer else change,
            result.fewer,
            sampling=result._designs,
        )

    @property
    def version(self) -> int:
        return 2 if self.fewer else super().version

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | ({"fewer": self.fewer} if self.fewer else {})

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        return cls(**cls._complete(document, "fewer"))


def _per_unit(saving: Saving, change: float) -> Saving:
    var, (var_low, var_high), shortfall, (low, high) = saving
    return Saving(
        var / change, (var_low / change, var_high / change), shortfall / change, (low / change, high / change)
    )
