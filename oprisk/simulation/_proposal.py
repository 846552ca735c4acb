"""The proposal of importance sampling: another law for the engine's random numbers, under which bad years are common.

It says nothing of amounts or rates. So it serves any model of the same processes, and each trajectory's weight
undoes it exactly. It is all whole numbers, so a run folder keeps it to the bit. See docs/stream.md.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from oprisk import _checks, _files, _special
from oprisk._checks import Floats
from oprisk.errors import InputError
from oprisk.model import KINDS, Model

DEEP = 81  # these three as in kernel/proposal.h
BINS = DEEP + 255
WHOLE = 1024  # shares and chances count in these
MOST_SHIFT = 510
_MOST_STREAMS = 2**16

# Of each bin, as a distance from the site's end of the uniforms: where it starts, and its chance.
_DEEP_EDGES = np.ldexp([1.0, 1.5], np.arange(-48, -8)[:, None]).ravel()
EDGES = np.concatenate([[0.0], _DEEP_EDGES, np.arange(1, 257) / 256])
CHANCES = np.diff(EDGES)
_VALUES = np.append(0.0, _special.exp((np.arange(1, 256) - 128) / 8))
_GUIDES = np.arange(1024) / 1024  # as many as in kernel/proposal.h
WalkKey = tuple[int, int]  # its kind and its row


class Site(NamedTuple):
    """Where a large loss can come from: the uniforms of a stream that lie just above the leading byte `lead`.

    If `mirrored`, just below the next byte. Only the steps from `begin` to before `end` count, and of those only
    the ones in which any `partner` stream has a leading byte from `low` to `high`.
    """

    stream: int
    lead: int
    mirrored: int
    begin: int
    end: int
    partner: int = -1
    low: int = 0
    high: int = 255

    @property
    def cells(self) -> float:
        """Return how many cells of the site a trajectory has, on average."""
        return (self.end - self.begin) * (self.high - self.low + 1) / 256


class WalkShift(NamedTuple):
    """What is added to the sums of bytes that drive one walk, and the chance that it is made to jump."""

    kind: int
    row: int
    start: int
    step: int
    flutter: int
    jump_chance: int


@dataclass(frozen=True)
class Component:
    """One way to a bad year, which a `share` of the trajectories take.

    `codes` has a byte for each bin of each site, from the deepest. If `tilted`, every cell is more likely to fall
    into a bin, by the value of its code. Otherwise one cell is forced into a bin chosen in proportion to that value.
    The shifts in `leans`, which has the name of its stored key, act on the first `periods` of the levels.
    """

    share: int
    tilted: bool
    codes: tuple[tuple[Site, bytes], ...]
    periods: int
    leans: tuple[WalkShift, ...]


def values_of(codes: bytes) -> Floats:
    """Return the value of each bin's code, (BINS,). The bins beyond the last code have 0."""
    return _VALUES[np.frombuffer(codes.ljust(BINS, b"\0"), np.uint8)]


def coded(sites: Sequence[Site], values: Floats) -> tuple[tuple[Site, bytes], ...]:
    """Return the nearest codes to (sites, BINS) values, without those that are 0."""
    codes = np.clip(np.rint(128 + 8 * np.log(np.maximum(values, 1e-300))), 0, 255).astype(np.uint8)
    return tuple(
        (site, trimmed)
        for site, row in zip(sites, codes, strict=True)
        if (trimmed := row.tobytes().rstrip(b"\0"))
    )


@dataclass(frozen=True)
class Proposal:
    """What the `parts` leave is sampled plainly, so that no weight is above 1 over that share."""

    parts: tuple[Component, ...]

    @property
    def plain(self) -> float:
        return 1 - sum(part.share for part in self.parts) / WHOLE

    @classmethod
    def mixed(cls, proposals: Sequence[Self]) -> Self:
        """Mix proposals, so that each draws as many trajectories."""
        parts = [replace(part, share=part.share // len(proposals)) for one in proposals for part in one.parts]
        return cls(tuple(part for part in parts if part.share))

    def stored(self) -> list[dict[str, Any]]:
        def words(numbers: Sequence[int]) -> str:
            return " ".join(map(str, numbers))

        return [
            vars(part)
            | {
                "codes": {words(site): codes.hex() for site, codes in part.codes},
                "leans": list(map(words, part.leans)),
            }
            for part in self.parts
        ]

    @classmethod
    def loaded(cls, document: Sequence[Mapping[str, Any]]) -> Self:
        parts = []
        for given in document:
            _files.known_keys("a part of the proposal", given, Component.__annotations__)
            codes = [
                (Site(*map(int, site.split())), bytes.fromhex(digits))
                for site, digits in given["codes"].items()
            ]
            parts.append(
                Component(
                    _checks.whole("share", given["share"], 1, WHOLE),
                    bool(given["tilted"]),
                    tuple(sorted(codes)),
                    _checks.whole("periods", given["periods"], 0, 2**20),
                    tuple(WalkShift(*map(int, shift.split())) for shift in given["leans"]),
                )
            )
        proposal = cls(tuple(parts))
        if not (parts and proposal.plain > 0 and all(map(_sound, parts))):
            raise InputError("its proposal is damaged. Restore it from the original.")
        return proposal


def _sound(part: Component) -> bool:
    """Tell whether the kernel can take this component."""
    sites = (
        0 <= site.stream < _MOST_STREAMS
        and -1 <= site.partner < _MOST_STREAMS
        and site.mirrored in (0, 1)
        and 0 <= site.lead <= 255
        and any(codes)
        and len(codes) <= DEEP + (site.lead if site.mirrored else 255 - site.lead)
        and 0 <= site.begin < site.end < 2**32
        and 0 <= site.low <= site.high <= 255
        and (not part.tilted or site == Site(site.stream, 0, 0, 0, part.codes[0][0].end))
        for site, codes in part.codes
    )
    shifts = (shift.jump_chance >= 0 and max(map(abs, shift[2:5])) <= MOST_SHIFT for shift in part.leans)
    return (
        bool(part.codes)
        and all(sites)
        and all(shifts)
        and sum(shift.jump_chance for shift in part.leans) <= WHOLE
    )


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
    """Return the walks that take random numbers, in the order in which the kernel draws them."""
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
    """Return the chance of each sum of four bytes, and 1 over that: for any word, and for one that is no jump."""
    ways = [
        functools.reduce(np.convolve, [(np.arange(256) % every == 0).astype(np.int64) for every in four])
        for four in ((1, 1, 1, 1), (4, 4, 2, 2))
    ]
    chances = [by_sum / by_sum.sum() for by_sum in (ways[0], ways[0] - ways[1])]
    return np.concatenate([row for by_sum in chances for row in (by_sum, 1 / np.where(by_sum, by_sum, 1.0))])


def _forced_cells(part: Component) -> tuple[Floats, Floats, float]:
    """Return each entry's mass and its term in the part's ratio, both (sites, BINS); and a tilt's rate of cells."""
    values = np.array([values_of(codes) for _, codes in part.codes])
    if not part.tilted:
        mass = values / math.fsum(values.flat)
        return mass, mass / CHANCES / np.array([[site.cells] for site, _ in part.codes]), 0.0
    more = np.array([math.fsum(row) for row in values * CHANCES])
    rates = _special.log(1 + more)
    return values * CHANCES * (rates / more)[:, None], _special.log(1 + values), math.fsum(rates)


def _shift_tables(
    parts: Sequence[Component], walks: Sequence[WalkKey], periods: int
) -> tuple[NDArray[np.intc], Floats]:
    """Return the shifts (walks, 1 + periods, parts, 2), and the chances of a jump (walks, parts)."""
    shifts = np.zeros((len(walks), 1 + periods, len(parts), 2), np.intc)
    jump_chances = np.zeros((len(walks), len(parts)))
    for k, part in enumerate(parts):
        for shift in part.leans:
            if shift[:2] in walks and part.periods <= periods:
                number, left = walks.index(shift[:2]), np.arange(part.periods, 0, -1)
                shifts[number, 0, k], jump_chances[number, k] = shift.start, shift.jump_chance / WHOLE
                shifts[number, 1 : 1 + part.periods, k, 0] = shift.step * left // max(part.periods, 1)
                shifts[number, 1 : 1 + part.periods, k, 1] = shift.flutter
    return shifts, jump_chances


def tables_of(proposal: Proposal, model: Model, steps: int, watch: Watch | None = None) -> SteeringTables:
    """Turn a proposal into the kernel's tables. They decide bits, so all is in the engine's own arithmetic.

    A shift of draws that this model does not make is left out, which leaves the weights right.
    """
    walks, periods, rows = tuple(walks_of(model)), periods_of(model, steps), len(model._row_names)
    return (
        _tables(proposal, walks, periods, rows, watch)
        if watch
        else _kept_tables(proposal, walks, periods, rows)
    )


def _tables(
    proposal: Proposal, drawn: Sequence[WalkKey], periods: int, n_rows: int, watch: Watch | None = None
) -> SteeringTables:
    parts = proposal.parts
    sites = list(watch.sites) if watch else sorted({site for part in parts for site, _ in part.codes})
    shifted = {shift[:2] for part in parts for shift in part.leans}
    walks = [walk for walk in drawn if watch or walk in shifted]
    shifts, jump_chances = _shift_tables(parts, walks, periods)
    places = {site: n for n, site in enumerate(sites)}
    terms = np.zeros((len(sites), BINS, len(parts)))
    entries, until, guide, described = [], list[Floats](), [], []
    shares = proposal.plain
    for k, part in enumerate(parts):
        rows = np.array([places[site] for site, _ in part.codes])
        mass, terms[rows, :, k], rate = _forced_cells(part)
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
                "no_leap": 1 - jump_chances[:, k].sum(),
                "periods": part.periods,
            }
        )
    counted = terms.any(axis=2) | (watch.sizes > 0 if watch else False)
    reach = np.maximum((counted * np.arange(BINS)).max(axis=1) - (DEEP - 1), 0).tolist()
    numbers = np.full((len(KINDS), n_rows + 1), -1, np.intc)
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
        jump_chances,
        _chances(),
        np.ascontiguousarray(watch.sizes) if watch else np.empty(0),
    )


_kept_tables = functools.lru_cache(maxsize=2)(_tables)  # the cases of an experiment share them
