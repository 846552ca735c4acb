"""A proposal, turned into the kernel's tables. They decide bits, so all is in the engine's own arithmetic."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oprisk import _special
from oprisk._checks import Floats
from oprisk.model import KINDS, Model
from oprisk.simulation._proposal import BINS, CHANCES, DEEP, WHOLE, Component, Proposal, Site, values_of

_GUIDES = np.arange(1024) / 1024  # as many as in kernel/proposal.h
WalkKey = tuple[int, int]  # its kind and its row


class Watch(NamedTuple):
    """What a pilot traces: the sum of `sizes` (sites, BINS) and the deepest bin of each site, and every walk."""

    sites: Sequence[Site]
    sizes: Floats


class SteeringTables(NamedTuple):
    """kernel/proposal.h describes the fields."""

    plain: float
    sites: list[dict[str, int]]
    parts: list[dict[str, float]]
    terms: Floats
    entries: NDArray[np.intc]
    until: Floats
    guide: NDArray[np.intc]
    walks: NDArray[np.intc]
    shifts: NDArray[np.intc]
    leaps: Floats
    chances: Floats
    sizes: Floats


def walks_of(model: Model) -> list[WalkKey]:
    """Those that take random numbers, in the order in which the kernel draws them."""
    levels = model.drift.levels if model.drift else {}
    keys = [
        (KINDS.index(kind), row)
        for kind in levels
        for row, walk in enumerate(levels[kind].walks())
        if walk.own
    ]
    return sorted(keys, key=lambda walk: (-walk[1], walk[0]))


def periods_of(model: Model, steps: int) -> int:
    return -(-steps // model.drift.period) if model.drift else 0


@functools.cache
def _chances() -> Floats:
    """Of each sum of four bytes, and 1 over that: for any word, and for one that is no jump."""
    ways = [
        functools.reduce(np.convolve, [(np.arange(256) % every == 0).astype(np.int64) for every in four])
        for four in ((1, 1, 1, 1), (4, 4, 2, 2))
    ]
    chances = [by_sum / by_sum.sum() for by_sum in (ways[0], ways[0] - ways[1])]
    return np.concatenate([row for by_sum in chances for row in (by_sum, 1 / np.where(by_sum, by_sum, 1.0))])


def _plants(part: Component) -> tuple[Floats, Floats, float]:
    """The mass of each entry and its term in the part's ratio, both (sites, BINS); and a tilt's plants a step."""
    values = np.array([values_of(codes) for _, codes in part.codes])
    if not part.tilted:
        mass = values / math.fsum(values.flat)
        return mass, mass / CHANCES / np.array([[site.cells] for site, _ in part.codes]), 0.0
    more = np.array([math.fsum(row) for row in values * CHANCES])
    rates = _special.log(1 + more)
    return values * CHANCES * (rates / more)[:, None], _special.log(1 + values), math.fsum(rates)


def _leans(
    parts: Sequence[Component], walks: Sequence[WalkKey], periods: int
) -> tuple[NDArray[np.intc], Floats]:
    """The shifts (walks, 1 + periods, parts, 2), and the chances of a leap (walks, parts)."""
    shifts = np.zeros((len(walks), 1 + periods, len(parts), 2), np.intc)
    leaps = np.zeros((len(walks), len(parts)))
    for k, part in enumerate(parts):
        for lean in part.leans:
            if lean[:2] in walks and part.periods <= periods:
                number, left = walks.index(lean[:2]), np.arange(part.periods, 0, -1)
                shifts[number, 0, k], leaps[number, k] = lean.start, lean.leap / WHOLE
                shifts[number, 1 : 1 + part.periods, k, 0] = lean.step * left // max(part.periods, 1)
                shifts[number, 1 : 1 + part.periods, k, 1] = lean.flutter
    return shifts, leaps


def tables_of(proposal: Proposal, model: Model, steps: int, watch: Watch | None = None) -> SteeringTables:
    """A lean on draws that this model does not make is left out, which leaves the weights right."""
    parts = proposal.parts
    sites = list(watch.sites) if watch else sorted({site for part in parts for site, _ in part.codes})
    leaning = {lean[:2] for part in parts for lean in part.leans}
    walks = [walk for walk in walks_of(model) if watch or walk in leaning]
    shifts, leaps = _leans(parts, walks, periods_of(model, steps))
    places = {site: n for n, site in enumerate(sites)}
    terms = np.zeros((len(sites), BINS, len(parts)))
    entries, until, guide, described = [], list[Floats](), [], []
    shares = proposal.plain
    for k, part in enumerate(parts):
        rows = np.array([places[site] for site, _ in part.codes])
        mass, terms[rows, :, k], rate = _plants(part)
        entries.append((rows[:, None] * BINS + np.arange(BINS))[mass > 0])
        summed = np.cumsum(mass[mass > 0])
        guide.append(sum(map(len, until)) + np.searchsorted(summed / summed[-1], _GUIDES, "right"))
        until.append(summed / summed[-1])
        shares += part.share / WHOLE
        described.append(
            {
                "until": shares,
                "share": part.share / WHOLE,
                "rate": rate,
                "unmoved": -rate * part.codes[0][0].end,
                "no_leap": 1 - leaps[:, k].sum(),
                "periods": part.periods,
            }
        )
    weighed = terms.any(axis=2) | (watch.sizes > 0 if watch else False)
    reach = np.maximum((weighed * np.arange(BINS)).max(axis=1) - (DEEP - 1), 0).tolist()
    numbers = np.full((len(KINDS), len(model.names) + 1), -1, np.intc)
    for number, walk in enumerate(walks):
        numbers[walk] = number
    return SteeringTables(
        proposal.plain,
        [site._asdict() | {"reach": far} for site, far in zip(sites, reach, strict=True)],
        described,
        terms,
        np.concatenate(entries).astype(np.intc),
        np.concatenate(until),
        np.array(guide, np.intc),
        numbers,
        shifts,
        leaps,
        _chances(),
        np.ascontiguousarray(watch.sizes) if watch else np.empty(0),
    )
