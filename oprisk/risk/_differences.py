"""The difference that a change makes on common random numbers, with its Monte Carlo interval.

Plain trajectories are cut into 20 sections, and the difference is computed again on 38 balanced halves of
them. Their spread about the difference of the whole is its error ("balanced repeated replication").
For a mean this is the t interval of the sections. For VaR the sections alone would not do: under a
small change the difference rests on a few trajectories, and its error falls slower than the root of their number.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oprisk import _text
from oprisk._checks import Floats
from oprisk._files import json_fields
from oprisk._text import span
from oprisk.insurance import Cover
from oprisk.risk._figures import NORMAL_975, Interval, largest_of, mean_of, tail_mean, tail_of
from oprisk.risk._weighted import WeightedMeasure, variance_of_sum

SECTIONS = 20
_STUDENT_975 = 2.093024054408263  # with 19 degrees of freedom
_UNSEEN = 2.0  # trajectories
MEASURES = ("expected_loss", "value_at_risk", "expected_shortfall")

# Paley's Hadamard design: the squares modulo 19, shifted, and the last section; then the complements.
# scipy.linalg.hadamard has only the powers of 2, and release 1's stored intervals rest on these 20 sections.
_HALVES = [{(shift + n * n) % 19 for n in range(1, 10)} | {19} for shift in range(19)]
_HALVES += [set(range(SECTIONS)) - half for half in _HALVES]

Replicates = Floats  # (halves + 1, MEASURES): each measure in each half, and last in the whole


class SectionFigures(NamedTuple):
    """Of one loss in one section."""

    size: int
    mean: float
    largest: Floats


@dataclass(frozen=True)
class Difference:
    """The figures of a changed case less those of the base case.

    Each interval is two-sided at 95%, and holds only the error of the simulation. Where it includes 0, the run cannot
    tell which way the figure moves. With plain sampling it can be too narrow for a very small change.

    Attributes
    ----------
    expected_loss : float
        By how much the mean rises.
    expected_loss_interval : tuple of float
        Its interval, as (low, high).
    value_at_risk : float
        By how much VaR rises.
    value_at_risk_interval : tuple of float
        Its interval.
    expected_shortfall : float
        By how much the expected shortfall rises.
    expected_shortfall_interval : tuple of float
        Its interval.
    """

    expected_loss: float
    expected_loss_interval: Interval
    value_at_risk: float
    value_at_risk_interval: Interval
    expected_shortfall: float
    expected_shortfall_interval: Interval

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON, in which null stands for the infinite end of an interval."""
        return json_fields(vars(self))

    def __str__(self) -> str:
        return f"VaR changes by {_text.amount(self.value_at_risk)} ({span(self.value_at_risk_interval)})"


NO_DIFFERENCE = Difference(*(0.0, (0.0, 0.0)) * len(MEASURES))  # type: ignore[arg-type]


class CapitalChange(NamedTuple):
    """By how much the capital rises, with a 95% interval for the error of the simulation."""

    amount: float
    interval: Interval

    @classmethod
    def of(
        cls, cover: Cover, before: Sequence[float], after: Sequence[float], differences: Sequence[Difference]
    ) -> "CapitalChange":
        """Take each argument's pair before and after insurance. The error is that of whichever sets the capital."""
        amount, below, above = cover.figure(*after) - cover.figure(*before), 0.0, 0.0
        for gross, net in (before, after):
            capped = cover.figure(gross, net) != net
            share, difference = (
                (1 - (cover.relief_cap or 0), differences[0]) if capped else (1, differences[1])
            )
            low, high = (
                share * (end - difference.value_at_risk) for end in difference.value_at_risk_interval
            )
            below, above = min(below, low), max(above, high)
        return cls(amount, (amount + below, amount + above))

    @property
    def within_error(self) -> bool:
        """Whether the simulation cannot tell it from none, although it is not exactly 0."""
        return bool(self.amount) and self.interval[0] <= 0 <= self.interval[1]

    @property
    def cell(self) -> float | str:
        """What a table shows."""
        return "within error" if self.within_error else self.amount


def sections(count: int) -> list[range]:
    ends = [count * section // SECTIONS for section in range(SECTIONS + 1)]
    return list(itertools.starmap(range, itertools.pairwise(ends)))


def section_keep(count: int, level: float) -> int:
    """The largest values to keep of a section: over three times what it gives the tail, on average."""
    return 3 * tail_of(count, level).place // SECTIONS + 100


def replicates(parts: Sequence[SectionFigures], whole: Sequence[float], level: float) -> Replicates:
    """`whole` has the measures of all the sections together."""
    rows = []
    for half in _HALVES:
        chosen = [parts[n] for n in half]
        count = sum(part.size for part in chosen)
        tail = tail_of(count, level)
        largest = largest_of(np.concatenate([part.largest for part in chosen]), tail.place + 1)
        mean = math.fsum(part.mean * part.size for part in chosen) / count
        rows.append([mean, largest[tail.place], tail_mean(largest, tail)])
    return np.array([*rows, whole])


def replicates_of(sample: Floats, level: float) -> Replicates:
    """Of a sample that is held whole."""
    keep, tail = section_keep(len(sample), level), tail_of(len(sample), level)
    cut = [sample[section.start : section.stop] for section in sections(len(sample))]
    largest = largest_of(sample, tail.place + 1)
    whole = mean_of(sample), largest[tail.place], tail_mean(largest, tail)
    return replicates(
        [SectionFigures(len(part), mean_of(part), largest_of(part, keep)) for part in cut], whole, level
    )


def difference(base: Replicates, changed: Replicates) -> Difference:
    fields: list[Any] = []
    for *halves, whole in (changed - base).T.tolist():
        variance = math.fsum((half - whole) * (half - whole) / len(halves) for half in halves)
        margin = _STUDENT_975 * math.sqrt(variance)
        fields += [whole, (whole - margin, whole + margin)]
    return Difference(*fields)


def weighted_difference(
    base: list[WeightedMeasure], changed: list[WeightedMeasure], coupled: bool
) -> Difference:
    """Each interval comes from how differently the trajectories move the two cases. Small changes need two more things.

    The difference of two VaRs is then that of one trajectory, and says little of its own error. Its mean over a band
    of levels rests on thousands. So the interval is the band's, stretched to hold the difference.

    And much of a difference can come from a few trajectories that gain or lose a knock-on loss, or from none that was
    drawn. So the variance has some more of them: as large as the largest seen, or as a typical one if `coupled`,
    which says that the losses of a source changed.
    """
    fields: list[Any] = []
    for one, other in zip(base, changed, strict=True):
        apart, value, centre = other.moves - one.moves, other.value - one.value, other.centre - one.centre
        variance, flip = variance_of_sum(apart, len(apart)), float(np.abs(apart).max())
        if coupled and flip:
            flip = max(flip, one.flip)
        margin = NORMAL_975 * math.sqrt(variance + _UNSEEN * flip * flip)
        fields += [value, (min(centre, value) - margin, max(centre, value) + margin)]
    return Difference(*fields)
