"""How an analysis samples: plainly, or from a proposal that a pilot tunes to the tail.

Where tail sampling would not pay, the sampling is plain and the result says why: with too few trajectories for a
pilot, with no loss to aim at, or if the pilot cuts the variance less than threefold. Unless the tail was asked for by
name, so is a fixed number of trajectories that would take over 2 GB.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from oprisk import _checks, _files
from oprisk.errors import InputError, OpriskWarning
from oprisk.insurance import NO_COVER, Cover
from oprisk.model import Model
from oprisk.risk._setting import Meter, Setting, checked_count
from oprisk.simulation import (
    FEWEST_TO_TUNE,
    Failures,
    Output,
    Proposal,
    SteeringTables,
    Tuned,
    TuningTarget,
    check_work,
)

TAIL, PLAIN = "tail", "plain"
_PAYS = 3.0  # the least gain: a steered trajectory can cost this many plain ones
_FEWEST = 50_000  # about what a pilot and the first round of a run to a precision take together
_ROOM = 2**31  # bytes. It decides bits, so it does not follow the machine

ModelAndFailures: TypeAlias = tuple[Model, Failures]


class _Default(int):
    """A default that can be told from the same number when it is given."""


TRAJECTORIES = _Default(1_000_000)


class SampleDesign(NamedTuple):
    """One sample as it was drawn, which is all that a rerun needs."""

    proposal: Proposal | None
    trajectories: int


# A rerun gives the designs that it stored in place of a name, so that no later pilot can change a bit.
Sampling: TypeAlias = str | tuple[SampleDesign, ...] | None


class SamplingChoice(NamedTuple):
    """`asked` is what was asked for or is the default; `why_plain` says why the tail is not sampled even so.

    `named` says that the caller asked for it, so that falling back to plain sampling is worth a warning.
    """

    asked: str
    proposal: Proposal | None = None
    why_plain: str = ""
    named: bool = False

    @property
    def warnings(self) -> Iterator[OpriskWarning]:
        if self.why_plain and self.named:
            yield OpriskWarning(
                "plain_sampling",
                f"Tail sampling would not pay here, since {self.why_plain}. The sampling is plain, and its "
                "figures and intervals hold as they are.",
            )


def given_count(trajectories: int | None, least: int = 1) -> int | None:
    """None where the caller left it out."""
    if trajectories is None or isinstance(trajectories, _Default):
        return None
    return checked_count(trajectories, least)


def name_of(designs: Sequence[SampleDesign]) -> str:
    return TAIL if designs and designs[0].proposal else PLAIN


def in_words(count: int, designs: Sequence[SampleDesign]) -> str:
    kind = "tail-sampled trajectories" if name_of(designs) == TAIL else "trajectories"
    return f"{count:,} {kind}"


def _usual(setting: Setting) -> str:
    return TAIL if any(setting.model.events) else PLAIN


def fewest(setting: Setting, sampling: Sampling, most: int | None, may_stop: bool) -> int:
    """About how many trajectories a run is sure to take."""
    if may_stop:
        return min(most or _FEWEST, _FEWEST)
    return most or (TRAJECTORIES if (sampling or _usual(setting)) == PLAIN else _FEWEST)


def choose_sampling(
    setting: Setting,
    sampling: Sampling,
    most: int | None,
    cases: Sequence[ModelAndFailures] = (),
    levels: Iterable[float] = (),
    horizons: Sequence[int] = (),
    *,
    kept: int | None = None,
    may_stop: bool = False,
) -> SamplingChoice:
    """One proposal for all the `cases`, by default the setting's model. `most` trajectories will follow.

    A sample is sure to hold `kept` numbers for each of them: by default one for each process, and the total.
    One that `may_stop` at a precision need not come near `most`.
    """
    cases = cases or [(setting.model, {})]
    for model, _ in cases:
        check_work(model, max([setting.steps, *horizons]), fewest(setting, sampling, most, may_stop))
    if isinstance(sampling, tuple) and sampling and isinstance(sampling[0], SampleDesign):
        return SamplingChoice(name_of(sampling), sampling[0].proposal)
    named = sampling is not None
    asked = _checks.one_of("sampling", sampling, (TAIL, PLAIN)) if named else _usual(setting)
    if asked == PLAIN:
        return SamplingChoice(PLAIN)
    if most is not None and most < FEWEST_TO_TUNE:
        return SamplingChoice(
            TAIL, None, f"its pilot needs more than the {most:,} trajectories asked for", named
        )
    held = 8 * (most or 0) * (len(setting.model.names) + 1 if kept is None else kept)
    if held > _ROOM and not named:  # a count that was meant for plain sampling, which streams
        why = f"{most:,} weighted trajectories would take {held / 2**30:,.0f} GB, and far fewer give 1%"
        return SamplingChoice(TAIL, None, why)
    tails = [1 - level for level in dict.fromkeys([setting.level, *levels])]

    def piloted(case: ModelAndFailures, steps: int, cover: Cover = NO_COVER) -> TuningTarget:
        plan = dataclasses.replace(setting, steps=steps, cover=cover).plan(*case)

        def run(tables: SteeringTables, indices: range) -> Output:
            output = setting.run(plan._replace(steering=tables), indices, (steps,), Meter(None, 0))
            return output if output.net is None else output._replace(z=output.net)

        return TuningTarget(*case, cover, steps, run)

    # While the first case's proposal serves the others, its figures stay those of `capital`.
    tuned = list[Tuned]()
    covers = dict.fromkeys([NO_COVER, setting.cover])
    for case in (piloted(case, setting.steps, cover) for case in cases for cover in covers):
        one = case.tuned(tails, most)
        if one and not any(case.is_served(other.proposal, one.proposal, tails[0]) for other in tuned):
            tuned.append(one)
    if not tuned:
        return SamplingChoice(TAIL, None, "the model has no loss to aim at", named)
    if (gain := max(one.gain for one in tuned)) < _PAYS:
        return SamplingChoice(TAIL, None, f"its pilot cut the variance only {gain:.1f}-fold", named)
    proposal = Proposal.mixed([one.proposal for one in tuned])
    # A horizon between two others is served by theirs.
    ends = sorted({min([setting.steps, *horizons]), max([setting.steps, *horizons])} - {setting.steps})
    if others := [one.proposal for steps in ends if (one := piloted(cases[0], steps).tuned(tails, most))]:
        proposal = Proposal.mixed([proposal, Proposal.mixed(others)])
    return SamplingChoice(TAIL, proposal)


def recorded(sampling: Sampling) -> dict[str, Any]:
    """For the record of a request: nothing where it is plain, as in release 1."""
    if not isinstance(sampling, tuple) or name_of(sampling) == PLAIN:
        return {}
    return {
        "sampling": [
            {"trajectories": count, "proposal": proposal and proposal.stored()}
            for proposal, count in sampling
        ]
    }


def loaded(document: Sequence[Mapping[str, Any]] | None) -> Sampling:
    if document is None:
        return PLAIN
    if not document:
        raise InputError("its sampling is empty. Restore it from the original.")
    return tuple(
        SampleDesign(
            None if one["proposal"] is None else Proposal.loaded(one["proposal"]),
            checked_count(one["trajectories"]),
        )
        for one in (_files.known_keys("the sampling", one, SampleDesign._fields) for one in document)
    )
