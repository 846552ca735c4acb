"""`oprisk.capital`: VaR and expected shortfall, by process, by group and in total."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from oprisk import _checks, _limits
from oprisk._checks import frozen
from oprisk.errors import InputError, issue
from oprisk.insurance import NO_COVER, Cover, Policies, given_policies
from oprisk.model import Model
from oprisk.risk import _warnings
from oprisk.risk._basis import BASES, on_basis, reason
from oprisk.risk._capital_result import Breakdown, Capital
from oprisk.risk._figures import Figures
from oprisk.risk._precision import RunLength, gathered
from oprisk.risk._request import Request, Shared
from oprisk.risk._sampler import Sampler
from oprisk.risk._sampling import TAIL, TRAJECTORIES, SampleDesign, Sampling, chosen, given_count
from oprisk.risk._setting import Meter, ModelOrFit, Origin, Setting, setting_of
from oprisk.risk._tally import Layout, needed
from oprisk.risk._weighted import Ranked
from oprisk.risk._weighted_sample import WeightedSample
from oprisk.simulation._engine import MAX_STEPS, Progress, checked_times

ProcessGroups = Mapping[str, Iterable[str]]

_CURVE = 20_000  # totals kept for the plot of the tail
_OTHER_BASIS = 2  # times the precision, for the figure from the level that the capital does not start from
_log = logging.getLogger(__name__)


@_limits.simulating
def capital(
    model: ModelOrFit,
    steps: int | None = None,
    level: float = 0.999,
    trajectories: int | None = None,
    seed: int | None = None,
    client: Any = None,
    *,
    start: Origin = None,
    basis: str | None = None,
    levels: Iterable[float] = (),
    horizons: Iterable[int] = (),
    groups: ProcessGroups | None = None,
    insurance: Policies = None,
    relief_cap: float | None = None,
    precision: float | None = None,
    sampling: Sampling = None,
    threads: int | None = None,
    batch: int | None = None,
    progress: Progress | None = None,
) -> Capital:
    """Simulate z(steps) of eq. 4, and give its mean, VaR and expected shortfall with their Monte Carlo error.

    `client`, `threads` and `batch` change no bit.

    Args:
        model: a `Model`, or a fit.
        steps: the horizon; a year by default.
        level: of VaR and shortfall.
        trajectories: by default as many as bring VaR within 1%; with plain sampling, a million. With `precision`,
            the most to run.
        seed: left out, it is drawn and reported in the result.
        client: a dask.distributed.Client, to spread the trajectories over its cluster.
        start: the steps before the first, as for `simulate`, or "quiet" for no losses. By default the end
            of a fit's history, and quiet for a `Model`.
        basis: where the model's levels drift, "today" or "long-run". By default the one that gives the worse
            bad years, so that capital does not fall because the last months look quiet.
        levels, horizons: further levels and numbers of steps, from the same trajectories; see `Capital.at`.
        groups: name to processes. By default, where several columns named a history's processes, their labels.
        insurance: each an `oprisk.Policy`. The figures stay gross, and `net` has them again, on the same numbers.
        relief_cap: the most by which insurance may lower the capital, as a share: 0.2 under Basel II.
        precision: go on until the interval of the total's VaR is within this share of it, as 0.01.
        sampling: "tail" makes bad years common and weights them back, so that far fewer give the same error. It
            is the default for the events form. "plain" is that of the noise form, and needs little memory.
        threads: by default all that the process may use, or one for each Dask task.
        batch: trajectories held at a time; by default about 16 MB of them.
        progress: called with (trajectories done, trajectories), in the caller's thread.
    """
    setting = setting_of(model, steps, level, seed, start, threads, basis).insured(insurance, relief_cap)
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        raise InputError(f"levels is {levels!r}. Give a list, as [0.95, 0.99].")
    levels = _limits.listed("levels", levels, _limits.FIGURES)
    if isinstance(horizons, Iterable):
        horizons = _limits.listed("horizons", horizons, _limits.FIGURES)
    all_levels = list(
        dict.fromkeys([setting.level, *(_checks.probability("One of levels", x) for x in levels)])
    )
    times = list(dict.fromkeys([setting.steps, *checked_times("horizons", horizons, MAX_STEPS)]))
    _limits.check_count("pairs of a level and a horizon", len(all_levels) * len(times), _limits.FIGURES)
    if precision is not None and not 0 < _checks.real("precision", precision) < 1:
        raise InputError(f"precision is {precision}. Give a share of VaR between 0 and 1, as 0.01 for 1%.")
    given, members, names = given_count(trajectories), checked_groups(groups, setting), setting.model.names
    columns = tuple(tuple(map(names.index, group)) for group in members.values())
    layout = Layout(len(names), columns, tuple(sorted(times)), keep_total=_CURVE, insured=bool(setting.cover))

    sampler = Sampler(replace(setting, steps=max(times)), setting.model, {}, threads, batch, client)
    kept = 0 if precision else layout.columns * layout.tables
    choice = chosen(
        setting, sampling, given, (), all_levels, times, kept=kept, may_stop=precision is not None
    )
    sampler, meter = replace(sampler, proposal=choice.proposal), Meter(progress, 0)
    length = RunLength.of(choice, given, precision, layout)
    tally = gathered(
        sampler, layout, length, setting.steps, all_levels, meter, passes=2 if setting.basis else 1
    )
    count = tally.count

    def breakdown(time: int, level: float, net: bool = False) -> Breakdown:
        *rest, total = tally.figures(time, level, net)
        processes = dict(zip(names, rest[: len(names)], strict=True))
        sums = dict(zip(members, rest[len(names) :], strict=True))
        after = breakdown(time, level, True) if setting.cover and not net else None
        return Breakdown(time, level, total, processes, sums, net=after)

    main, *further = (breakdown(time, each) for time in times for each in all_levels)
    designs, by_basis = [SampleDesign(choice.proposal, count)], {}
    if setting.basis:
        (name,) = (name for name in BASES if name != setting.basis)
        other = replace(
            sampler, setting=replace(setting, cover=NO_COVER), model=on_basis(setting.today, name)
        )
        figures, design = _from_other_basis(other, sampling, RunLength(count, length.precision), given, meter)
        by_basis = dict.fromkeys(BASES, main.total) | {name: figures}
        designs.append(design)
    meter.finish()
    keep = max(_CURVE, needed(count, all_levels))
    if isinstance(tally, WeightedSample):
        ranked = Ranked.of(tally.columns(setting.steps)[-1], tally.weights, keep)
        tail = ranked.as_if_plain(keep)
    else:
        tail = tally.totals(setting.steps)[:keep].copy()
        ranked = Ranked.plain(tail, count)
    warnings = (
        *_warnings.against_history(setting, main.total.value_at_risk, ranked, main.processes),
        *(() if isinstance(model, Model) else _warnings.of_evidence(setting, model.history, main.processes)),
        *_warnings.of_model(setting, main.total, ranked),
        *_warnings.of_sample(count, max(all_levels), ranked if choice.proposal else None),
        *length.missed([table.total for table in (main, main.net) if table], count),
        *choice.warnings,
    )
    _log.info("Capital from %d trajectories, seed %d: VaR %g", count, setting.seed, main.total.value_at_risk)
    issue(warnings)
    return Capital(
        **vars(main),
        further=tuple(further),
        members=members,
        trajectories=count,
        seed=setting.seed,
        tail=frozen(tail),
        instructions="+".join(sorted(tally.instructions)),
        warnings=warnings,
        basis=setting.basis,
        by_basis=by_basis,
        _reason=reason(setting.basis, basis is not None) if setting.basis else "",
        _designs=tuple(designs),
        _why_plain=choice.why_plain,
        _ranked=ranked if choice.proposal else None,
        _precision=length.precision,
        _cover=setting.cover,
        _sampler=replace(sampler, setting=setting).detached(),
    )


def _from_other_basis(
    sampler: Sampler, sampling: Sampling, length: RunLength, given: int | None, meter: Meter
) -> tuple[Figures, SampleDesign]:
    """It is shown beside the capital and no more. So a tail sample that goes on to a precision may stop sooner here."""
    setting, proposal = sampler.setting, None
    if not sampler.proposal:
        length = RunLength(length.most, None)
    elif isinstance(sampling, tuple):
        proposal, length = sampling[-1].proposal, RunLength(sampling[-1].trajectories, None)
    else:
        proposal = chosen(setting, TAIL, given, [(sampler.model, {})], may_stop=True).proposal
        length = RunLength(length.most, length.precision and _OTHER_BASIS * length.precision)
    tally = gathered(
        replace(sampler, proposal=proposal),
        sampler.layout,
        length,
        setting.steps,
        [setting.level],
        meter,
        others=False,
    )
    return tally.total(setting.steps, setting.level), SampleDesign(proposal, tally.count)


@dataclass(frozen=True)
class CapitalRequest(Request):
    name = "capital"
    stored = ("steps", "level", "trajectories", "levels", "horizons", "groups")
    steps: int
    level: float
    trajectories: int | None
    levels: Iterable[float]
    horizons: Iterable[int]
    groups: ProcessGroups | None
    precision: float | None = None  # a repeat needs only the count that it led to
    insurance: Policies = None
    relief_cap: float | None = None

    def run(self, shared: Shared, usual_count: int = TRAJECTORIES) -> Capital:
        return capital(shared.source, client=shared.client, **vars(self), **shared.keywords)

    @classmethod
    def repeating(cls, result: Capital) -> Self:
        levels = list(dict.fromkeys(one.level for one in (result, *result.further)))
        horizons = list(dict.fromkeys(one.steps for one in (result, *result.further)))
        return cls(
            result.steps,
            result.level,
            result.trajectories,
            levels,
            horizons,
            result.members,
            **result._cover.keywords(),
            sampling=result._designs,
        )

    @property
    def version(self) -> int:
        return 2 if self.insurance else super().version

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | Cover(given_policies(self.insurance), self.relief_cap).keywords()

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        return cls(**cls._complete(document, "insurance", "relief_cap"))


def checked_groups(groups: ProcessGroups | None, setting: Setting) -> dict[str, tuple[str, ...]]:
    """Each group's processes, in the model's order, which is the order of their sum."""
    names, history = setting.model.names, setting.history
    if groups is None:
        labelled: dict[str, list[str]] = {}
        if history:
            for column, labels in history.labels.items():
                for label, name in sorted(zip(labels, history.names, strict=True)):
                    labelled.setdefault(f"{column}: {label}", []).append(name)
        groups = labelled
    if not isinstance(groups, Mapping):
        raise InputError(f'groups is {groups!r}. Give a mapping, as {{"Retail": ["Cards", "Loans"]}}.')
    checked = {}
    for group, given in groups.items():
        listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        places = {_checks.process_index(f'The group "{group}"', name, names) for name in listed}
        if not places:
            raise InputError(f'The group "{group}" has no process. Name at least one, or drop it.')
        checked[str(group)] = tuple(names[i] for i in sorted(places))
    return checked
