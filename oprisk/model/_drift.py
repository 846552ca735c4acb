"""Levels that wander: one multiplies the rate of events, and one their amounts above the threshold.

The log level of process i is its usual one plus S + o_i: a walk that all share, and one of its own. A multiplier
of 1 is the average of the history, once its breaks are allowed for. Each period, about a month, a walk keeps a share
of itself and takes a random step, which now and then is a jump. A flutter that lasts one period comes on top.
What is believed of the walks today is part of the model, so a forecast starts from it, with its uncertainty.

In the engine, a step or a flutter is the sum of four random bytes. That is nearly normal, ends at 3.45 standard
deviations, and needs no logarithm.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _files
from oprisk._checks import Bools, Floats, Immutable, Ints, frozen
from oprisk.errors import InputError
from oprisk.model._calendar import MAX_YEAR

PERIOD = {"hour": 720, "day": 30, "business-day": 21, "week": 4, "month": 1}
PERIODS_A_YEAR = 12
JUMP_CHANCE = 1 / 64  # in a period: about one in five years
LOWEST, HIGHEST = -30.0, 7.0  # of a log level, so that no trajectory has more than 1,100 times its events
_WILDEST = 100  # of a log level or its variance in a file: far beyond any fit, and its exp is still finite
PER_SUM = 0.006765875086793228  # 1 over the standard deviation of the sum of four bytes
PER_TWO_SUMS = 0.004784196154532613
JUMP_BITS = 0x01010303  # of the word of a flutter: where all are 0, the step is a jump
KINDS = ("rate", "amounts")
MOTION, BELIEF = ("keep", "move", "jump", "flutter"), ("mean", "variance", "covariance")
KEEP, MOVE, JUMP, FLUTTER = range(4)
GAUGE = {"rate": ("noise", "usual"), "amounts": ("noise", "usual", "centre", "low", "high", "gain")}
NOISE, USUAL, CENTRE = range(3)
OUTLOOK = {"recent": 0.0, "shares": 1.0, "replays": 1.0}  # with the values that a level without one has
RECENT, SHARES, REPLAYS = range(3)


class Walk(NamedTuple):
    """One row of a level as the engine takes it: see kernel/kernel.h."""

    keep: float
    move: float
    jump: float
    flutter: float
    mean: float
    slope: float
    spread: float
    shift: float
    drifts: bool
    own: bool
    shares: bool


def long_run_variance(motion: Floats) -> Floats:
    """Of each walk, without its flutter."""
    keep, move, jump, _ = motion.T
    return ((1 - JUMP_CHANCE) * move * move + JUMP_CHANCE * jump * jump) / (1 - keep * keep)


@dataclass(frozen=True, eq=False)
class Level(Immutable):
    """The walks of one kind. `motion` and `belief` have a row for each process, and then the shared one.

    Attributes
    ----------
    motion : ndarray of shape (N + 1, 4)
        What a period keeps of a walk; and the standard deviations of a step, a jump and the flutter.
    belief : ndarray of shape (N + 1, 3)
        The mean and the variance of each walk today, and its covariance with the shared one.
    gauge : ndarray with N rows
        The columns of `GAUGE`. `usual` is the log level to which a process reverts. The others say how its new
        losses are read: see `oprisk._tracking`. A process with a `noise` of 0 does not drift.
    outlook : ndarray of shape (N + 1, 3), or None
        The log level of the last few years, which is the long-run one; 1 if the process follows the shared walk; and
        1 if the walk may jump in the coming year too. Where it is None, they are those of `OUTLOOK`.
    """

    motion: Floats
    belief: Floats
    gauge: Floats
    outlook: Floats | None = None

    @classmethod
    def unseen(cls, motion: Floats, gauge: Floats, outlook: Floats | None = None) -> Self:
        """Before any loss: each walk is anywhere in its long-run range."""
        belief = np.zeros((len(motion), 3))
        belief[:, 1] = long_run_variance(motion)
        belief[-1, 2] = belief[-1, 1]
        return cls(motion, belief, gauge, outlook)

    def rewound(self) -> Self:
        """Return it as it was before it had seen any loss."""
        return self.unseen(self.motion, self.gauge, self.outlook)

    @property
    def full_outlook(self) -> Floats:
        return (
            np.tile(list(OUTLOOK.values()), (len(self.motion), 1)) if self.outlook is None else self.outlook
        )

    @property
    def shares(self) -> Floats:
        """For each process, 1 if it follows the shared walk and 0 if not."""
        return self.full_outlook[:-1, SHARES]

    @property
    def coming(self) -> Self:
        """The level as it moves from today on: without the jumps that are not expected to recur."""
        motion = self.motion.copy()
        motion[:, JUMP] = np.where(self.full_outlook[:, REPLAYS], motion[:, JUMP], motion[:, MOVE])
        return replace(self, motion=motion)

    def of_rows(self, rows: Ints) -> Self:
        kept = np.append(rows, -1)
        outlook = None if self.outlook is None else self.outlook[kept]
        return type(self)(self.motion[kept], self.belief[kept], self.gauge[rows], outlook)

    def without(self, rows: Bools) -> Self:
        """Return it with no drift in these rows."""
        gone = np.append(rows, False)[:, None]
        outlook = None if self.outlook is None else np.where(gone, list(OUTLOOK.values()), self.outlook)
        motion, belief = (np.where(gone, 0.0, table) for table in (self.motion, self.belief))
        return type(self)(motion, belief, np.where(gone[:-1], 0.0, self.gauge), outlook)

    @property
    def drifts(self) -> Bools:
        return self.gauge[:, NOISE] > 0

    @property
    def wanders(self) -> bool:
        """Whether anything lasts beyond a period."""
        return bool(self.motion[:, JUMP].any() or self.full_outlook[:, RECENT].any())

    def shift(self, flutter: bool = True) -> Floats:
        """Added to each process's walks: its usual log level, less what its flutter would add to the mean."""
        variance = self.motion[:, FLUTTER] * self.motion[:, FLUTTER]
        added = 0.5 * (variance[:-1] + self.shares * variance[-1]) if flutter else 0.0
        return self.gauge[:, USUAL] - added

    def of_processes(self, beliefs: Floats) -> tuple[Floats, Floats]:
        """From (..., N + 1, 3): the mean and the variance (..., N) of the log levels, without the flutter."""
        own, shared = beliefs[..., :-1, :], beliefs[..., -1:, :]
        mean = own[..., 0] + self.shares * shared[..., 0] + self.shift(flutter=False)
        variance = np.maximum(own[..., 1] + self.shares * shared[..., 1] + 2 * own[..., 2], 0.0)
        return np.where(self.drifts, mean, 0.0), np.where(self.drifts, variance, 0.0)

    @property
    def log_today(self) -> Floats:
        """The log of each process's expected multiplier."""
        mean, variance = self.of_processes(self.belief)
        return mean + 0.5 * variance

    def long_run(self) -> Self:
        """Return it with every multiplier at its long-run level, and with today's uncertainty about it."""
        belief, gauge = self.belief.copy(), self.gauge.copy()
        belief[:, 0], gauge[:, USUAL] = 0.0, -0.5 * self.of_processes(belief)[1]
        if self.outlook is not None:
            gauge[:, USUAL] += self.outlook[:-1, RECENT]
        return replace(self, belief=frozen(belief), gauge=frozen(gauge))

    def drawn(self, rng: np.random.Generator) -> Self:
        """Sure of one of the levels that it believes possible today."""
        walks, belief = self.walks(), np.zeros_like(self.belief)
        off = rng.standard_normal(len(walks)) * [walk.spread for walk in walks]
        belief[:, 0] = self.belief[:, 0] + off + off[-1] * np.array([walk.slope for walk in walks])
        return replace(self, belief=frozen(belief))

    def walks(self) -> list[Walk]:
        """One for each process, and then the shared one."""
        shared_variance = float(self.belief[-1, 1])
        shifts = [*self.shift().tolist(), 0.0]
        drifts = [*self.drifts.tolist(), True]
        shares, rows = [*(self.shares > 0).tolist(), True], []
        for row, (motion, (mean, variance, covariance)) in enumerate(
            zip(self.coming.motion.tolist(), self.belief.tolist(), strict=True)
        ):
            slope = covariance / shared_variance if shared_variance and row < len(self.gauge) else 0.0
            spread = math.sqrt(max(variance - slope * covariance, 0.0))
            own = drifts[row] and any([*motion[1:], mean, slope, spread])
            rows.append(
                Walk._make([*motion, mean, slope, spread, shifts[row], drifts[row], own, shares[row]])
            )
        return rows

    def path(self, periods: int, words: Callable[[int, int], Sequence[int]]) -> Floats:
        """The log levels (periods, N) of one trajectory. `words(draw, row)` are its two random words."""

        def sums(draw: int, row: int) -> list[float]:
            return [sum(word.to_bytes(4, "little")) - 510.0 for word in words(draw, row)]

        walks, n = self.walks(), len(self.gauge)
        x = [walk.mean + walk.spread * (sum(sums(0, row)) * PER_TWO_SUMS) for row, walk in enumerate(walks)]
        x[:n] = [own + walk.slope * (x[n] - walks[n].mean) for own, walk in zip(x[:n], walks, strict=False)]
        levels = np.zeros((periods, n + 1))
        for draw, level in enumerate(levels, 1):
            for row, walk in enumerate(walks):
                size = walk.move if words(draw, row)[1] & JUMP_BITS else walk.jump
                step, flutter = sums(draw, row)
                x[row] = walk.keep * x[row] + size * (step * PER_SUM)
                level[row] = x[row] + walk.flutter * (flutter * PER_SUM)
        return np.where(
            self.drifts,
            np.clip(levels[:, n:] * self.shares + levels[:, :n] + self.shift(), LOWEST, HIGHEST),
            0.0,
        )


@dataclass(frozen=True, eq=False)
class Drift:
    """The `Level` of each kind, or None. Each holds for a `period` of so many steps."""

    period: int
    rate: Level | None
    amounts: Level | None

    @property
    def levels(self) -> dict[str, Level]:
        return {kind: level for kind in KINDS if (level := getattr(self, kind))}

    @property
    def wanders(self) -> bool:
        return any(level.wanders for level in self.levels.values())

    def changed(self, change: Callable[[str, Level], Level]) -> Self:
        """With `change(kind, level)` in place of each level."""
        rate, amounts = (change(kind, self.levels[kind]) if kind in self.levels else None for kind in KINDS)
        return replace(self, rate=rate, amounts=amounts)

    def of_rows(self, rows: Ints) -> Self:
        return self.changed(lambda _, level: level.of_rows(rows))

    def check(self, step: str | None, names: Sequence[str]) -> None:
        _checks.whole("The drift's period", self.period, 1, MAX_YEAR)
        for kind, level in self.levels.items():
            keep, move, jump, flutter = level.motion.T
            _, variance, _ = level.belief.T
            sizes_fit = (move >= 0) & (move <= jump) & (jump <= 10) & (flutter >= 0) & (flutter <= 10)
            belief_fits = (np.abs(level.belief).T <= _WILDEST) & (variance >= 0)
            gauge_fits = (np.abs(level.gauge) < 1e100).all(axis=1) & (level.gauge[:, NOISE] >= 0)
            rules = {
                f"{len(names)} processes": len(level.gauge) == len(names),
                "each keep from 0 to under 1": (keep >= 0) & (keep < 1),
                "each move, jump and flutter from 0 to 10, and no jump below its move": sizes_fit,
                f"a belief within {_WILDEST} of 0, with no variance below 0": belief_fits,
                f"each usual level within {_WILDEST} of 0": np.abs(level.gauge[:, USUAL]) <= _WILDEST,
                "a finite gauge, with no noise below 0": gauge_fits,
                f"each recent level within {_WILDEST} of 0": np.abs(level.full_outlook[:, RECENT])
                <= _WILDEST,
                "0 or 1 for shares and replays": np.isin(level.full_outlook[:, SHARES:], (0, 1)),
            }
            for rule, kept in rules.items():
                if not np.all(kept):
                    raise InputError(f"The drift of the {kind} needs {rule}. Correct it, or give drift=None.")

    def stored(self, names: Sequence[str]) -> dict[str, Any]:
        def row(level: Level, i: int, gauge: Sequence[str] = ()) -> dict[str, float]:
            values = [*level.motion[i], *level.belief[i], *(level.gauge[i] if gauge else ())]
            outlook = (
                {} if level.outlook is None else dict(zip(OUTLOOK, level.outlook[i].tolist(), strict=True))
            )
            return dict(zip([*MOTION, *BELIEF, *gauge], map(float, values), strict=True)) | outlook

        return {"period": self.period} | {
            kind: {
                "shared": row(level, -1),
                "processes": {
                    name: row(level, i, GAUGE[kind]) for i, name in enumerate(names) if level.drifts[i]
                },
            }
            for kind, level in self.levels.items()
        }

    @classmethod
    def loaded(cls, document: Mapping[str, Any], names: Sequence[str]) -> Self:
        def numbers(row: Any, keys: Sequence[str]) -> list[float]:
            _files.known_keys("a walk", row or {}, [*keys, *OUTLOOK])
            return [_checks.real(key, row[key]) if row else 0.0 for key in keys]

        def level(kind: str) -> Level:
            entry = _files.known_keys(f"the drift of the {kind}", document[kind], ("shared", "processes"))
            keys, rows = (
                [*MOTION, *BELIEF],
                _checks.for_each_process("drift", dict(entry["processes"]), names),
            )
            table = np.array([numbers(row, [*keys, *GAUGE[kind]]) for row in rows])
            walks = np.vstack([table[:, : len(keys)], numbers(entry["shared"], keys)])
            parts = [*np.hsplit(walks, [4]), table[:, len(keys) :]]
            if any(key in (row or ()) for row in (*rows, entry["shared"]) for key in OUTLOOK):
                filled = [OUTLOOK | (row or {}) for row in (*rows, entry["shared"])]
                parts.append(np.array([[_checks.real(key, row[key]) for key in OUTLOOK] for row in filled]))
            return Level(*(frozen(part.copy()) for part in parts))

        _files.known_keys("the drift", document, ("period", *KINDS))
        return cls(document["period"], *(level(kind) if kind in document else None for kind in KINDS))
