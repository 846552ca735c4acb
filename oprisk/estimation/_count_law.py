"""The likelihood of the number of events in a step, given the log of its rate.

The laws of `scipy.stats` would take a term for every step and give no derivatives. Here the steps of one rate are
summed, and only those with several events need a gamma function.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from oprisk._checks import Bools, Floats, Ints
from oprisk.model import hazard_per_event

# min(rate, 1) has a corner, on which Newton's method would stall. Where every step of a group has an
# event, the corner is rounded over this range of the log rate.
_CORNER = 0.01


def log_phi_slope(x: Floats) -> Floats:
    return 1 / (1 + np.maximum(x, 0.0))


@dataclass(frozen=True, eq=False)
class Tallies:
    """Groups of steps with one rate: their `sizes`, and the `group` and the `events` of each step that had any.

    `offset` is the log of what the further parts multiply each group's rate by.
    """

    sizes: Ints
    group: Ints
    events: Ints
    offset: Floats | float = 0.0

    def among(self, groups: Bools) -> "Tallies":
        """Some of the groups, which must hold every event."""
        offset = np.broadcast_to(self.offset, groups.shape)[groups]
        return Tallies(self.sizes[groups], (np.cumsum(groups) - 1)[self.group], self.events, offset)

    def add(self, values: Floats | Ints | None, group: Ints | None = None) -> Floats:
        return np.bincount(self.group if group is None else group, values, len(self.sizes)).astype(np.float64)

    @cached_property
    def busy(self) -> Floats:
        return self.add(None)

    @cached_property
    def total(self) -> Floats:
        return self.add(self.events)

    @cached_property
    def several(self) -> tuple[Ints, Ints]:
        """The group and the events of the steps with more than one."""
        return self.group[self.events > 1], self.events[self.events > 1]

    @cached_property
    def log_factorials(self) -> float:
        values, times = np.unique(self.several[1], return_counts=True)
        return math.fsum(n * math.lgamma(value + 1) for value, n in zip(values, times, strict=True))


@dataclass(frozen=True)
class CountLaw:
    """Poisson; negative binomial with the variance `dispersion` * rate; or at most one event."""

    dispersion: float = 1.0
    at_most_one: bool = False

    @property
    def highest(self) -> float:
        """A log rate at which a step without an event is still possible."""
        return -1e-9 if self.at_most_one else math.inf

    def within(self, rate: float, offset: Floats | float) -> float:
        """A rate to start a search from: this one, unless an offset would make an event certain."""
        return rate / math.exp(np.max(offset, initial=0.0)) if self.at_most_one else rate

    def log_likelihood(self, data: Tallies, log_rate: Floats) -> float:
        """Less `data.log_factorials`, which no parameter changes."""
        if self.at_most_one:
            quiet = data.sizes - data.busy
            mixed = quiet > 0
            if (log_rate[mixed] >= 0).any():
                return -math.inf
            rounded = -_CORNER * np.logaddexp(0, -log_rate / _CORNER)
            none = quiet[mixed] @ np.log(-np.expm1(log_rate[mixed]))
            return float(data.busy @ np.where(mixed, log_rate, rounded) + none)
        rate, excess = np.exp(log_rate), self.dispersion - 1
        if not excess:
            return float(data.total @ log_rate - data.sizes @ rate)

        group, events = data.several
        size = rate[group] / excess
        clusters = np.sum(scipy.special.gammaln(size + events) - scipy.special.gammaln(size + 1))
        odds = (data.total - data.busy).sum() * math.log(excess) - data.total.sum() * math.log(
            self.dispersion
        )
        return float(
            data.busy @ log_rate + clusters + odds - hazard_per_event(self.dispersion) * data.sizes @ rate
        )

    def slopes(self, data: Tallies, log_rate: Floats) -> tuple[Floats, Floats]:
        """By group: the first derivative in the log rate, and minus the second."""
        if self.at_most_one:
            quiet = data.sizes - data.busy
            odds = 1 / np.expm1(-np.clip(log_rate, -700, self.highest))
            below = np.where(quiet > 0, 1.0, np.exp(-np.logaddexp(0, log_rate / _CORNER)))
            corner = data.busy * below * (1 - below) / _CORNER
            return data.busy * below - quiet * odds, quiet * odds * (1 + odds) + corner
        rate, excess = np.exp(log_rate), self.dispersion - 1
        hazard = hazard_per_event(self.dispersion) * data.sizes * rate
        if not excess:
            return data.total - hazard, hazard

        group, events = data.several
        size = rate[group] / excess
        first = size * (scipy.special.digamma(size + events) - scipy.special.digamma(size + 1))
        second = first + size * size * (
            scipy.special.zeta(2, size + events) - scipy.special.zeta(2, size + 1)
        )
        return data.busy + data.add(first, group) - hazard, hazard - data.add(second, group)

    def least_bend(self, data: Tallies, log_rate: Floats) -> Floats:
        """Half the information of the mean count, for a search that must stay concave where the data are not."""
        return data.sizes * np.exp(np.minimum(log_rate, self.highest)) / (2 * self.dispersion)
