"""Several cases of one bank on the same random numbers, each held whole, before and after insurance."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _files
from oprisk._checks import Bools, Floats
from oprisk._vocabulary import MAX_WINDOW
from oprisk.insurance import Cover
from oprisk.model import Model
from oprisk.risk._sampler import Sampler
from oprisk.risk._sampling import SampleDesign, Sampling, chosen
from oprisk.risk._setting import Meter, Setting
from oprisk.risk._weighted import size_of, worst_of
from oprisk.simulation import Progress, check_work

_WEIGHTED, _PLAIN = 2**16, 2**18  # trajectories at most. Differences on common numbers need fewer than a VaR


def stored_start(past: Bools, names: Sequence[str]) -> dict[str, list[int]]:
    """How many steps ago each process had its losses."""
    return {name: (1 + np.flatnonzero(lost[::-1])).tolist() for name, lost in zip(names, past.T, strict=True)}


def loaded_start(document: Mapping[str, Sequence[int]], names: Sequence[str]) -> Bools:
    ago = [[_checks.whole("start", t, 1, MAX_WINDOW) for t in document[name]] for name in names]
    past = np.zeros((max(max(steps, default=0) for steps in ago), len(ago)), dtype=bool)
    for i, steps in enumerate(ago):
        past[[-t for t in steps], i] = True
    return past


class Case(NamedTuple):
    """`model` is as it is simulated, so on its basis."""

    model: Model
    past: Bools
    cover: Cover

    def of(self, names: Sequence[str]) -> Self:
        """With further processes, which have no loss."""
        start = {name: list[int]() for name in names} | stored_start(self.past, self.model.names)
        return self._replace(model=self.model._of(names), past=loaded_start(start, names))

    def is_like(self, other: Self) -> bool:
        return self.to_dict() == other.to_dict()

    def to_dict(self) -> dict[str, Any]:
        remembered = self.past[max(len(self.past) - int(self.model.t_star.max()), 0) :]
        start = stored_start(remembered, self.model.names)
        return {"model": self.model._with(warnings=()).to_dict(), "start": start, **self.cover.keywords()}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        _files.known_keys("a case", document, ("model", "start", "insurance", "relief_cap"))
        model = Model.from_dict(document["model"])
        cover = Cover.checked(document.get("insurance"), document.get("relief_cap"), model)
        return cls(model, loaded_start(document["start"], model.names), cover)


@dataclass(frozen=True, eq=False)
class CaseLosses:
    """`losses` are (2, processes and the total, trajectories): before insurance, and after it."""

    losses: Floats
    weights: Floats
    level: float
    cover: Cover

    def value_at_risk(self, totals: Floats) -> float:
        ranked = worst_of(totals, self.weights, self.level)
        return float(ranked.values[ranked.place(size_of(len(totals), self.level))])

    @property
    def capital(self) -> float:
        return self.cover.figure(*map(self.value_at_risk, self.losses[:, -1]))


def design_for(setting: Setting, sampling: Sampling, count: int, models: Sequence[Model]) -> SampleDesign:
    """One that serves these models of the setting's processes. `count` is the most that is wanted."""
    if isinstance(sampling, tuple):
        return sampling[0]
    proposal = chosen(setting, sampling, min(count, _WEIGHTED), [(model, {}) for model in models]).proposal
    return SampleDesign(proposal, min(count, _WEIGHTED if proposal else _PLAIN))


def outcomes(
    setting: Setting,
    cases: Sequence[Case],
    design: SampleDesign,
    client: Any,
    threads: int | None,
    progress: Progress | None,
) -> Iterator[CaseLosses]:
    """One at a time, since each can be large."""
    meter = Meter(progress, len(cases) * design.trajectories)
    for model, past, cover in cases:
        check_work(model, setting.steps, design.trajectories)
        of_case = replace(setting, model=model, past=past, cover=cover)
        sample = Sampler(of_case, model, {}, threads, None, client, design.proposal).sample(
            design.trajectories, meter
        )
        losses = np.array([sample.columns(setting.steps, net) for net in (False, bool(cover))])
        yield CaseLosses(losses, sample.weights, setting.level, cover)
