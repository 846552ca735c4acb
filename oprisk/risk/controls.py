"""`oprisk.rank_controls`: where better controls save most capital, and what contagion costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _text
from oprisk._checks import Floats, Ints, PerProcess
from oprisk.diagnostics import model_warnings
from oprisk.errors import InputError, OpriskWarning, issue
from oprisk.model import MAX_AMOUNT, Model
from oprisk.model.response import responses
from oprisk.risk import doubts, stress
from oprisk.risk.capital import TRAJECTORIES
from oprisk.risk.differences import MEASURES, SECTIONS, Replicates, difference, replicates_of
from oprisk.risk.figures import Figures, Interval, figures_of, plain, span, tail_of
from oprisk.risk.request import Request, Shared
from oprisk.risk.result import Result, Row, flat
from oprisk.risk.setting import Meter, Origin, Setting, Source, checked_count, setting_of
from oprisk.risk.totals import require_room, totals
from oprisk.simulation.engine import Progress

_FEWER = 0.1
_ALONE = 12  # a trajectory on its own costs about as much as this many in a block


class Saving(NamedTuple):
    """By how much the total's VaR and shortfall fall, with 95% Monte Carlo intervals."""

    value_at_risk: float
    value_at_risk_interval: Interval
    expected_shortfall: float
    expected_shortfall_interval: Interval

    def to_dict(self) -> dict[str, Any]:
        return {name: plain(value) for name, value in self._asdict().items()}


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
                [name, saved[0], span(saved[1]), saved.expected_shortfall]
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
                [name, change, saving.value_at_risk, unit[0], span(unit[1]), unit.expected_shortfall]
                for name, change, saving, unit in self.ranking
            ]
        return _text.table(header, rows)

    @property
    def _measure(self) -> str:
        how = f"with {_text.percent(self.fewer)} fewer events" if self.fewer else "for a unit of theta"
        return f"VaR {_text.percent(self.level)} saved {how}"

    def summary(self) -> str:
        return (
            f"Controls, by {self._measure}, from {self.trajectories:,} trajectories, seed {self.seed}\n\n"
            f"{self._table()}\n\n"
            f"Contagion makes {self.contagion_share:.1%} of VaR: {_text.amount(self.contagion.value_at_risk)} "
            f"({span(self.contagion.value_at_risk_interval)})."
        )


def rank_controls(
    model: Source,
    steps: int | None = None,
    level: float = 0.999,
    trajectories: int = TRAJECTORIES,
    seed: int | None = None,
    *,
    fewer: float | None = None,
    change: PerProcess | None = None,
    start: Origin = None,
    basis: str | None = None,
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
    setting, count = (
        setting_of(model, steps, level, seed, start, threads, basis),
        checked_count(trajectories, SECTIONS),
    )
    base, names = setting.model, setting.model.names
    if fewer is not None and change is not None:
        raise InputError("fewer and change are two ways to strengthen a control. Give one or the other.")
    if fewer is not None and not 0 < (fewer := _checks.real("fewer", fewer)) <= 1:
        raise InputError(
            f"fewer is {fewer}. Give a share of the events above 0 and at most 1, as 0.1 for 10%."
        )
    if fewer is None and change is None and any(base.events):
        fewer = _FEWER
    moves, cases = _cases(base, fewer, change)
    require_room(count)

    cases.append(base.replace(J=np.zeros_like(base.J), t_star=0, J_choices=None))
    meter, before = Meter(progress, len(cases) + 1), _Base(setting, count)
    meter.of(1)(1.0)
    savings = []
    for case in cases:
        savings.append(before.saving(case))
        meter.of(1)(1.0)
    ranking = [
        Control(name, move, saving, _per_unit(saving, move))
        for name, move, saving in zip(names, moves.tolist(), savings, strict=False)
    ]
    ranking.sort(key=lambda control: (-control.per_unit.value_at_risk, -control.per_unit.expected_shortfall))
    small = [
        warning
        for i, name in enumerate(names)
        if (rate := _quiet_rate(base, i))
        for warning in doubts.of_change({name: 1 - _quiet_rate(cases[i], i) / rate}, setting, count)
    ]
    heavy = doubts.of_noise_tail(base, names, setting)
    found = (*model_warnings(base), *heavy, *doubts.of_sample(count, setting.level), *small[:1])
    issue(found)
    return Controls(
        figures_of(before.totals, setting.level),
        tuple(ranking),
        savings[-1],
        setting.steps,
        setting.level,
        count,
        setting.seed,
        found,
        fewer,
    )


def _cases(base: Model, fewer: float | None, change: PerProcess | None) -> tuple[Floats, list[Model]]:
    """Each process's change, and the model with that alone."""
    alone = np.eye(len(base.names))
    if fewer:
        return np.full(len(alone), fewer), [stress.with_frequency(base, 1 - fewer * own) for own in alone]
    usual = np.maximum(np.abs(base.theta), [law.isf(0.5) for law in base.noise]) / 10
    moves = _checks.per_process("change", change, base.names, usual)
    fine = (moves < MAX_AMOUNT) & (base.theta - moves < base.theta)
    _checks.each_process("change", moves, fine, base.names, "Give an amount above 0 that theta can show.")
    return moves, [base.replace(theta=base.theta - moves * own) for own in alone]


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
            **shared.keywords,
        )

    @classmethod
    def repeating(cls, result: Controls) -> Self:
        change = {control.process: control.change for control in result.ranking}
        return cls(
            result.steps, result.level, result.trajectories, None if result.fewer else change, result.fewer
        )

    @property
    def version(self) -> int:
        return 2 if self.fewer else 1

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


class _Base:
    """The base case's totals, against which a case with stronger controls or fewer couplings is measured."""

    def __init__(self, setting: Setting, count: int) -> None:
        self.setting, model = setting, setting.model
        self.totals = self._simulate(model, range(count))
        self.worst_first = np.argsort(-self.totals)
        self.measures = replicates_of(self.totals, setting.level)
        self.monotone = model.J.min() >= 0 and all(min(values) >= 0 for _, values in model.J_choices)

    def _simulate(self, model: Model, indices: range | Ints) -> Floats:
        return totals(self.setting, self.setting.plan(model), indices, Meter(None, 0))

    def saving(self, case: Model) -> Saving:
        after = self.measures if case == self.setting.model else self._tail_measures(case)
        saved = difference(after, self.measures)
        return Saving(*(getattr(saved, field) for field in Saving._fields))

    def _tail_measures(self, case: Model) -> Replicates:
        """Measures whose VaR and shortfall are exactly those of a full run of `case`.

        With no negative J, such a case raises no trajectory's loss. So only
        the worst need to run again, until none of the others could reach the VaR of any half.
        """
        count, level, done = len(self.totals), self.setting.level, 0
        sample, wanted = np.zeros(count), 2 * tail_of(count, level).needed
        while self.monotone and wanted * _ALONE < count:
            again = self.worst_first[done:wanted]
            sample[again], done = self._simulate(case, again), wanted
            measures = replicates_of(sample, level)
            # Each VaR can only rise as more run again, so this many will do.
            enough = np.count_nonzero(self.totals > measures[:, MEASURES.index("value_at_risk")].min())
            if enough <= done:
                return measures
            wanted = min(int(enough), 2 * done)
        return replicates_of(self._simulate(case, range(count)), level)
