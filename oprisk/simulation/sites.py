"""Where in its random numbers a model's losses come from, and roughly how large each is.

These are guesses for the pilot to start from. A wrong one costs time, and leaves every weight right.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.model import Model
from oprisk.model.response import EventResponse, Response, responses
from oprisk.model.schedule import ahead
from oprisk.simulation.plan import Failures
from oprisk.simulation.proposal import BINS, DEEP, EDGES, Site

_MIDDLES = (EDGES[:-1] + EDGES[1:]) / 2
_USUALLY = 0.8  # of a process's events, the share in steps that would have one at twice its usual rate


class Sites(NamedTuple):
    """The arrays of amounts are (sites, BINS).

    Attributes:
        owners: the process that loses at each site; -1 for the site of a whole group.
        chances: that a cell in the site is a loss of its owner.
        own, total: the largest amount of its owner, and with that of all who share it.
        sizes: all that a cell adds to the total; 0 at the sites that a tilt cannot take.
    """

    sites: list[Site]
    owners: Ints
    chances: Floats
    own: Floats
    total: Floats
    sizes: Floats


class _Usual(NamedTuple):
    """One process at its mean h, and at the mean multipliers of its rate and its amounts."""

    response: Response
    h: float
    often: float
    large: float

    @property
    def chance(self) -> float:
        own = self.response
        return float(own.chance(self.h, self.often) if isinstance(own, EventResponse) else own.chance(self.h))

    def amounts(self, depth: Floats) -> Floats:
        own = self.response
        assert isinstance(own, EventResponse)
        excess = own.amounts.at_depth(np.maximum(depth, 1e-9)) - own.threshold
        return np.minimum(own.threshold + self.large * excess, own.cap)

    def largest(self, u: Floats) -> Floats:
        own, u = self.response, np.minimum(u, 1.0)
        if isinstance(own, EventResponse):
            rate = max(float(own.rate(self.h, self.often)), 1e-300)
            return np.where(u < self.chance, self.amounts(np.log(rate / u)), 0.0)
        loss = self.h + own.noise.isf(u)
        return np.where(loss > 0, np.minimum(own.threshold + loss, own.cap), 0.0)

    def others(self, u: Floats) -> Floats:
        """What the further events of a step add, beyond what they add at any uniform."""
        own = self.response
        if not isinstance(own, EventResponse) or own.law.at_most_one:
            return 0 * u
        left = np.log1p(-np.minimum(u, _MIDDLES[-1])) - np.log1p(-min(self.chance, _MIDDLES[-1]))
        return self.mean * own.law.dispersion * np.maximum(left, 0.0)

    @property
    def mean(self) -> float:
        """Of an ordinary amount."""
        return float(self.amounts(-np.log(np.arange(0.5, 32) / 32)).mean())


def _usual(model: Model, steps: int) -> list[_Usual]:
    levels, n = model.drift.levels if model.drift else {}, len(model.names)
    often, large = (
        np.exp(levels[kind].log_today) if kind in levels else np.ones(n) for kind in ("rate", "amounts")
    )
    if model.calendar:
        often = often * np.exp(ahead(model, steps)).mean(axis=0)
    answers, h = responses(model), model.theta
    for _ in range(4 if model.t_star.any() else 0):
        chances = [one.chance for one in map(_Usual, answers, h, often, large)]
        h = model.theta + (model.J * model.t_star * chances).sum(axis=1)
    return list(map(_Usual, answers, h, often, large))


def _within(span: int) -> Floats:
    """Of each bin, its middle as a share of so many leading bytes; NaN beyond them."""
    return np.where(np.arange(BINS) < DEEP - 1 + span, _MIDDLES * 256 / span, np.nan)


def _rows(
    model: Model, steps: int, failures: Failures
) -> Iterator[tuple[Site, int, float, Floats, Floats, Floats]]:
    n, usual, none = len(model.names), _usual(model, steps), np.zeros(BINS)
    ties = model.dependence.ties if model.dependence else [None] * n
    bytes_ = [tie.bytes if tie else (256, 256) for tie in ties]
    shared, added = {}, {}
    for group, members in enumerate(model.dependence.groups if model.dependence else ()):
        shared[group] = {i: (1 - bytes_[i][1] / 256) * usual[i].largest(_MIDDLES) for i in members}
        added[group] = sum(shared[group].values(), none)
        ordinary = (
            (1 - bytes_[i][0] / 256) * usual[i].others(_MIDDLES)
            + (bytes_[i][1] - bytes_[i][0]) / 256 * usual[i].mean * (usual[i].chance > _MIDDLES)
            for i in members
        )
        yield Site(n + group, 0, 0, 0, steps), -1, 0.0, none, none, sum(ordinary, added[group])

    for i, (one, tie, (joins, sizes)) in enumerate(zip(usual, ties, bytes_, strict=True)):

        def over(span: int, amounts: Callable[[Floats], Floats], among: float = 1.0) -> Floats:
            u = _within(span) / among
            return np.where(np.isnan(u), 0.0, amounts(np.nan_to_num(u, nan=1.0)))

        def free(v: Floats, one: _Usual = one) -> Floats:
            return one.amounts(-np.log(v))

        begin, end = failures.get(model.names[i], (0, 0)) if model.events[i] else (0, 0)
        end, quiet = min(end, steps), max(1 - one.chance, 1e-9)

        def forced(u: Floats, quiet: float = quiet) -> Floats:
            return np.where(u < quiet, free(np.minimum(u / quiet, 1.0)), 0.0)

        if joins:
            own = over(joins, one.largest)
            yield Site(i, 0, 0, 0, steps), i, 1.0, own, own, own + over(joins, one.others)
            if begin < end:
                yield Site(i, joins - 1, 1, begin, end), i, 1.0, (own := over(joins, forced)), own, none
        if tie and sizes < 256:
            own, with_it = one.largest(_MIDDLES), added[tie.group] - shared[tie.group][i]
            yield Site(n + tie.group, 0, 0, 0, steps, i, sizes), i, 1.0, own, own + with_it, none
            if begin < end:
                yield (
                    Site(n + tie.group, 255, 1, begin, end, i, sizes),
                    i,
                    1.0,
                    (own := forced(_MIDDLES)),
                    own,
                    none,
                )
        if tie and joins < sizes:
            # The group's uniform decides whether there is an event; the more there are, the larger the largest.
            events = max(float(one.response.rate(one.h)) * one.often / max(one.chance, 1e-300), 1.0)
            own = over(sizes - joins, free, events)
            edge = min(int(512 * one.chance), 255)
            for low, high, share in ((0, edge, _USUALLY), (edge + 1, 255, 1 - _USUALLY))[: 1 + (edge < 255)]:
                chance = min(256 * one.chance * share / (high + 1 - low), 1.0)
                yield Site(i, joins, 0, 0, steps, n + tie.group, low, high), i, chance, own, own, none
            if begin < end:
                yield Site(i, joins, 0, begin, end), i, quiet, own, own, none


def sites_of(model: Model, steps: int, failures: Failures) -> Sites:
    sites, *arrays = zip(*sorted(_rows(model, steps, failures), key=lambda row: row[0]), strict=True)
    return Sites(list(sites), *map(np.array, arrays))
