"""An experiment: cases of one bank on common random numbers, over a plain sample or an importance sample.

Every analysis that compares a changed case with the base case simulates both through `Experiment`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from oprisk import _checks, _files
from oprisk._checks import Floats, Ints
from oprisk._vocabulary import MAX_WINDOW
from oprisk.errors import OpriskWarning
from oprisk.insurance import Cover
from oprisk.model import Model
from oprisk.risk import _differences, _warnings, _weighted
from oprisk.risk._differences import (
    MEASURES,
    CapitalChange,
    Difference,
    Replicates,
    SectionFigures,
    WeightedMeasure,
)
from oprisk.risk._figures import Figures, figures_of
from oprisk.risk._precision import RunLength, gather
from oprisk.risk._sampler import Sampler, batch_size, ranges
from oprisk.risk._sampling import TRAJECTORIES, ModelAndFailures, SampleDesign, Sampling, choose_sampling
from oprisk.risk._setting import Meter, Setting
from oprisk.risk._tally import Tally, needed
from oprisk.risk._weighted import Ranked, WeightedSample, size_of, worst_of
from oprisk.simulation import (
    LARGE_LOSS,
    SMALL_LOSS,
    Failures,
    Past,
    Progress,
    check_work,
    require_memory,
    row_sums,
)

# For each process and then the total: its base figures, its changed ones, and their difference.
Compared: TypeAlias = list[tuple[Figures, Figures, Difference]]

_WEIGHTED, _PLAIN = 2**16, 2**18  # trajectories at most. Differences on common numbers need fewer than a VaR


def stored_start(past: Past, names: Sequence[str]) -> dict[str, Any]:
    """Say how many steps ago each process had its losses; and its large ones, where only those act."""

    def entry(marks: Past) -> Any:
        lost, large = ((1 + np.flatnonzero(own[::-1])).tolist() for own in (marks, marks >= LARGE_LOSS))
        return {"any": lost, "large": large} if large else lost

    return dict(zip(names, map(entry, past.T), strict=True))


def loaded_start(document: Mapping[str, Any], names: Sequence[str]) -> Past:
    marks: dict[tuple[int, int], float] = {}
    for i, name in enumerate(names):
        entry = (
            document[name] if isinstance(document[name], Mapping) else {"any": document[name], "large": ()}
        )
        for key, mark in (("any", SMALL_LOSS), ("large", LARGE_LOSS)):
            marks |= {(-_checks.whole("start", t, 1, MAX_WINDOW), i): mark for t in entry[key]}
    past = np.zeros((-min((t for t, _ in marks), default=0), len(names)))
    for place, mark in marks.items():
        past[place] = mark
    return past if (past == LARGE_LOSS).any() else past > 0


class Case(NamedTuple):
    """`model` is as it is simulated, so on its basis."""

    model: Model
    past: Past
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

    @cached_property
    def _measures(self) -> list[list[WeightedMeasure]]:
        """The total's measures before insurance and after it."""
        gross = _differences.weighted_measures(self.losses[0, -1], self.weights, self.level)
        net = (
            _differences.weighted_measures(self.losses[1, -1], self.weights, self.level)
            if self.cover
            else gross
        )
        return [gross, net]

    def less(self, other: "CaseLosses") -> tuple[CapitalChange, Difference]:
        """Return how far the capital and the gross total's figures lie above those of a case with the same cover."""
        pairs = list(zip(other._measures, self._measures, strict=True))
        differences = [_differences.weighted_difference(*pair, False) for pair in pairs]
        before, after = ([var.value for _, var, _ in case._measures] for case in (other, self))
        return CapitalChange.of(self.cover, before, after, differences), differences[0]


class Totals(NamedTuple):
    """The total loss of each trajectory. A plain sample has no `weights`."""

    values: Floats
    weights: Floats | None

    def figures(self, level: float, first: int | None = None) -> Figures:
        """Return the figures of the sample, or of its `first` trajectories."""
        if self.weights is None:
            return figures_of(self.values[:first], level)
        return _weighted.figures_of(self.values[:first], self.weights[:first], level)


def require_room(count: int) -> None:
    """Check that the totals of a few cases fit in memory, with their sorting."""
    require_memory(48 * count, f"The totals of {count:,} trajectories", "Ask for fewer.")


class Experiment:
    """The base case of a `setting` and its changed cases, all on the same trajectories.

    One proposal serves every case: it is tuned for those in `tuned_for`, or else for the base case. Without a number
    of `trajectories`, an importance sample goes on until the base case's VaR is precise. `passes` is the number of
    cases that `progress` should expect. `threads` is as the caller gave it, for the sake of a `client`'s workers.
    """

    def __init__(
        self,
        setting: Setting,
        sampling: Sampling,
        trajectories: int | None,
        tuned_for: Sequence[ModelAndFailures] = (),
        *,
        threads: int | None = None,
        client: Any = None,
        progress: Progress | None = None,
        passes: int = 1,
    ) -> None:
        sampler = Sampler(setting, setting.model, {}, threads, None, client)  # it checks the client first
        self.setting, self.choice = setting, choose_sampling(setting, sampling, trajectories, tuned_for)
        self.weighted = self.choice.proposal is not None
        self._given, self._passes = trajectories, passes
        self._base = replace(sampler, proposal=self.choice.proposal)
        self.meter = Meter(progress, passes * (trajectories or (0 if self.weighted else TRAJECTORIES)))

    @classmethod
    def of_many_cases(
        cls, setting: Setting, sampling: Sampling, most: int, tuned_for: Sequence[Model], **keywords: Any
    ) -> Self:
        """Set up an experiment that reports only differences, and so needs fewer than the `most` trajectories."""
        cases: list[ModelAndFailures] = [(model, {}) for model in tuned_for]
        if not isinstance(sampling, tuple):
            proposal = choose_sampling(setting, sampling, min(most, _WEIGHTED), cases).proposal
            sampling = (SampleDesign(proposal, min(most, _WEIGHTED if proposal else _PLAIN)),)
        return cls(setting, sampling, sampling[0].trajectories, cases, **keywords)

    @cached_property
    def base_sample(self) -> WeightedSample:
        """The importance sample of the base case."""
        sampler, steps, level = self._base, self.setting.steps, self.setting.level
        length = RunLength.of(self.choice, self._given, None, sampler.layout)
        sample = gather(sampler, sampler.layout, length, steps, [level], self.meter, passes=self._passes)
        assert isinstance(sample, WeightedSample)
        return sample

    @cached_property
    def base_totals(self) -> Totals:
        if self.weighted:
            return Totals(self.base_sample.columns(self.setting.steps)[-1], self.base_sample.weights)
        require_room(self.count)
        return self.totals(self.setting.model)

    @cached_property
    def count(self) -> int:
        """The number of trajectories of each case."""
        return self._given or (self.base_sample.count if self.weighted else int(TRAJECTORIES))

    @property
    def designs(self) -> tuple[SampleDesign, ...]:
        """What a rerun needs to draw the same trajectories."""
        return (SampleDesign(self.choice.proposal, self.count),)

    @property
    def worst(self) -> Ranked | None:
        """The base case's largest totals, in an importance sample."""
        return self.base_sample.worst(self.setting.steps, self.setting.level) if self.weighted else None

    @property
    def warnings(self) -> tuple[OpriskWarning, ...]:
        return (*_warnings.of_sample(self.count, self.setting.level, self.worst), *self.choice.warnings)

    def columns(self, model: Model) -> Floats:
        """Return a changed model's losses before insurance, as (processes and the total, trajectories)."""
        same = self.weighted and model == self.setting.model
        sample = self.base_sample if same else replace(self._base, model=model).sample(self.count, self.meter)
        return sample.columns(self.setting.steps)

    def totals(self, model: Model, indices: range | Ints | None = None) -> Totals:
        """Simulate a changed model's totals alone. A plain sample can take any trajectories, in any order."""
        setting, indices = self.setting, range(self.count) if indices is None else indices
        if self.weighted:
            assert isinstance(indices, range)
            sample = replace(self._base, model=model).sample(indices, self.meter)
            return Totals(sample.columns(setting.steps)[-1].copy(), sample.weights)
        plan, size = setting.plan(model), batch_size(setting, 1)
        batches = (
            ranges(indices, size)
            if isinstance(indices, range)
            else (indices[at : at + size] for at in range(0, len(indices), size))
        )
        outputs = (setting.run(plan, batch, (setting.steps,), self.meter) for batch in batches)
        return Totals(np.concatenate([row_sums(output.z[:, 0]) for output in outputs]), None)

    def losses(self, case: Case) -> CaseLosses:
        """Simulate a case with its own past and insurance, and hold it whole."""
        setting = replace(self.setting, **case._asdict())
        check_work(case.model, setting.steps, self.count)
        sample = replace(self._base, setting=setting, model=case.model).sample(self.count, self.meter)
        losses = np.array([sample.columns(setting.steps, net) for net in (False, bool(case.cover))])
        return CaseLosses(losses, sample.weights, setting.level, case.cover)

    def compare(self, model: Model, failures: Failures) -> list[Compared]:
        """Compare each loss of a changed case with the base case's: before insurance, and again after any."""
        samplers = self._base, replace(self._base, model=model, failures=failures)
        if self.weighted:
            return self._compare_weighted(samplers[1])
        return [
            [
                (before, after, _differences.difference(old, new))
                for (before, old), (after, new) in zip(*tables, strict=True)
            ]
            for tables in zip(*map(self._replicates, samplers), strict=True)
        ]

    def _compare_weighted(self, changed: Sampler) -> list[Compared]:
        steps, level = self.setting.steps, self.setting.level
        base, other = self.base_sample, changed.sample(self.count, self.meter)
        sources = np.flatnonzero((changed.model._reaches | self.setting.model._reaches).any(axis=0))
        coupled = not np.array_equal(base.columns(steps)[sources], other.columns(steps)[sources])

        def measures(sample: WeightedSample, net: bool) -> Iterator[tuple[Figures, list[WeightedMeasure]]]:
            for values, ranked, figures in sample.each_column(steps, level, net):
                yield figures, _differences.weighted_measures(values, sample.weights, level, ranked)

        return [
            [
                (before, after, _differences.weighted_difference(old, new, coupled))
                for (before, old), (after, new) in zip(measures(base, net), measures(other, net), strict=True)
            ]
            for net in base.layout.nets
        ]

    def _replicates(self, sampler: Sampler) -> list[list[tuple[Figures, Replicates]]]:
        """Stream one plain case section by section, and return the figures of each table and column."""
        count, steps, level = self.count, self.setting.steps, self.setting.level
        layout = sampler.layout._replace(keep=needed(count, [level]))
        layout.require_memory(count)
        whole, keep = Tally(layout), _differences.section_keep(count, level)
        by_net = {net: list[list[SectionFigures]]() for net in layout.nets}
        for indices in _differences.sections(count):
            section = Tally(layout)
            sampler.add_to(section, indices, self.meter)
            for net, sections in by_net.items():
                columns = zip(
                    section.means(steps, net), section.largest[layout.table(steps, net)], strict=True
                )
                sections.append(
                    [SectionFigures(len(indices), mean, top.ranked()[:keep].copy()) for mean, top in columns]
                )
            whole.merge(section)
        return [
            [
                (
                    figures,
                    _differences.replicates(column, [getattr(figures, name) for name in MEASURES], level),
                )
                for figures, column in zip(
                    whole.figures(steps, level, net), zip(*sections, strict=True), strict=True
                )
            ]
            for net, sections in by_net.items()
        ]
