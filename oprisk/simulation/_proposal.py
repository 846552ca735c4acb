"""A proposal: another law for the engine's random numbers, under which bad years are common.

It says nothing of amounts or rates. So it serves any model of the same processes, and each trajectory's weight
undoes it exactly. It is all whole numbers, so a run folder keeps it to the bit. See docs/stream.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _files, _special
from oprisk._checks import Floats
from oprisk.errors import InputError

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
        """How many a trajectory has, on average."""
        return (self.end - self.begin) * (self.high - self.low + 1) / 256


class Lean(NamedTuple):
    """What is added to the sums of bytes that drive one walk, and the chance that it is made to jump."""

    kind: int
    row: int
    start: int
    step: int
    flutter: int
    leap: int


@dataclass(frozen=True)
class Component:
    """One way to a bad year, which a `share` of the trajectories take.

    `codes` has a byte for each bin of each site, from the deepest. If `tilted`, every cell is more likely to fall
    into a bin, by the value of its code. Otherwise one cell is planted, in a bin chosen in proportion to that value.
    The `leans` act on the first `periods` of the levels.
    """

    share: int
    tilted: bool
    codes: tuple[tuple[Site, bytes], ...]
    periods: int
    leans: tuple[Lean, ...]


def values_of(codes: bytes) -> Floats:
    """The value of each bin's code, (BINS,). The bins beyond the last code have 0."""
    return _VALUES[np.frombuffer(codes.ljust(BINS, b"\0"), np.uint8)]


def coded(sites: Sequence[Site], values: Floats) -> tuple[tuple[Site, bytes], ...]:
    """The nearest codes to (sites, BINS) values, without those that are 0."""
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
        """Each of them for as many trajectories."""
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
                    tuple(Lean(*map(int, lean.split())) for lean in given["leans"]),
                )
            )
        proposal = cls(tuple(parts))
        if not (parts and proposal.plain > 0 and all(map(_sound, parts))):
            raise InputError("its proposal is damaged. Restore it from the original.")
        return proposal


def _sound(part: Component) -> bool:
    """Whether the kernel can take it."""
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
    leans = (lean.leap >= 0 and max(map(abs, lean[2:5])) <= MOST_SHIFT for lean in part.leans)
    return bool(part.codes) and all(sites) and all(leans) and sum(lean.leap for lean in part.leans) <= WHOLE
