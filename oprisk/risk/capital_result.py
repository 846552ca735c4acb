"""What `oprisk.capital` returns."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from oprisk import _text
from oprisk._checks import Floats
from oprisk.errors import InputError, OpriskWarning
from oprisk.risk.basis import BASES, TODAY
from oprisk.risk.figures import Figures, span
from oprisk.risk.result import ReadOnlyMappings, Result, Row, digest_of, flat, parts
from oprisk.risk.sampling import Design, in_words, name_of
from oprisk.risk.weighted import Ranked


@dataclass(frozen=True, eq=False)
class Breakdown(ReadOnlyMappings):
    """The figures at one level and one horizon. `processes` and `groups` map names to `Figures`."""

    steps: int
    level: float
    total: Figures
    processes: dict[str, Figures]
    groups: dict[str, Figures]

    @property
    def diversification(self) -> float:
        """The processes' VaRs added up, less the total's. Very heavy tails can make it negative."""
        return math.fsum(part.value_at_risk for part in self.processes.values()) - self.total.value_at_risk

    def _entry(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "level": self.level,
            "total": self.total.to_dict(),
            "processes": {name: figures.to_dict() for name, figures in self.processes.items()},
            "groups": {name: figures.to_dict() for name, figures in self.groups.items()},
            "diversification": self.diversification,
        }

    def _table(self) -> str:
        shortfall = self.total.expected_shortfall
        rows = [
            [
                f"[{name}]" if kind == "group" else name,
                own.expected_loss,
                own.value_at_risk,
                own.expected_shortfall,
                f"{own.contribution / shortfall:.1%}" if shortfall else "-",
            ]
            for kind, name, own in parts(self.total, self.processes, self.groups)
        ]
        var = f"VaR {_text.percent(self.level)}"
        lines = _text.table(["Process", "Expected loss", var, "Shortfall", "Contribution"], rows).split("\n")
        lines.insert(-1, lines[1])
        notes = f"Total VaR, 95% Monte Carlo interval: {span(self.total.value_at_risk_interval)}"
        if len(self.processes) > 1:
            notes += f". Diversification: {_text.amount(self.diversification)}"
        return "\n".join([*lines, "", notes + "."])

    def __str__(self) -> str:
        return f"Over {self.steps:,} steps\n\n{self._table()}"


@dataclass(frozen=True, eq=False, repr=False)
class Capital(Result, Breakdown):
    """What `oprisk.capital` returns: the `Breakdown` at the main level and horizon, and these.

    Attributes:
        further: the breakdowns at the other levels and horizons; `at` picks one.
        members: the processes of each group.
        tail: the largest simulated totals at the main horizon, falling. After tail sampling, those that as many
            plain trajectories would have: the chance of one above `tail[k]` is k over their number.
        instructions: the instruction set that ran.
        basis: where the model's levels drift, the one that these figures start from: "today" or "long-run".
        by_basis: the total's figures from each of the two, on the same seed.
    """

    further: tuple[Breakdown, ...]
    members: dict[str, tuple[str, ...]]
    trajectories: int
    seed: int
    tail: Floats
    instructions: str
    warnings: tuple[OpriskWarning, ...]
    basis: str | None = None
    by_basis: dict[str, Figures] = field(default_factory=dict)
    _reason: str = ""
    _designs: tuple[Design, ...] = ()
    _why_plain: str = ""
    _ranked: Ranked | None = None  # the totals of a tail sample
    _precision: float | None = None

    @property
    def sampling(self) -> str:
        """ "tail" or "plain": how the trajectories were drawn."""
        return name_of(self._designs)

    @property
    def digest(self) -> str:
        """SHA-256 of every figure: equal digests mean equal bits."""
        return digest_of([{"trajectories": self.trajectories}, *self._rows()])

    def at(self, *, level: float | None = None, steps: int | None = None) -> Breakdown:
        """The figures at one of `levels` or `horizons`."""
        wanted = (self.steps if steps is None else steps, self.level if level is None else level)
        for breakdown in (self, *self.further):
            if (breakdown.steps, breakdown.level) == wanted:
                return breakdown
        raise InputError(
            f"This run has no figures at level {wanted[1]} over {wanted[0]} steps. "
            "Ask capital for them with levels=[...] and horizons=[...]."
        )

    def _figures(self) -> dict[str, Any]:
        run: dict[str, Any] = {
            name: getattr(self, name) for name in ("seed", "trajectories", "sampling", "digest")
        }
        if self.basis:
            run |= {
                "basis": self.basis,
                "by_basis": {name: own.to_dict() for name, own in self.by_basis.items()},
            }
        return run | self._entry() | {"further": [breakdown._entry() for breakdown in self.further]}

    def _rows(self) -> list[Row]:
        return [
            {"steps": one.steps, "level": one.level, "kind": kind, "name": name, **flat(vars(figures))}
            for one in (self, *self.further)
            for kind, name, figures in parts(one.total, one.processes, one.groups)
        ]

    def summary(self) -> str:
        drawn = in_words(self.trajectories, self._designs)
        title = f"Capital over {self.steps:,} steps, from {drawn}, seed {self.seed}"
        notes = (
            self._of_basis(_text.amount),
            self._why_plain and f"The sampling is plain, since {self._why_plain}.",
        )
        table = "\n".join([self._table(), *textwrap.wrap(" ".join(notes).strip(), 100)])
        return "\n\n".join([title, table, *map(str, self.further)])

    def _of_basis(self, write: Callable[[float], str]) -> str:
        if not self.basis:
            return ""
        today, long_run = (write(self.by_basis[name].value_at_risk) for name in BASES)
        which = "today's" if self.basis == TODAY else "the long-run"
        return (
            f"VaR is {today} from today's level of losses, and {long_run} from the long-run one. The capital "
            f"starts from {which} level, {self._reason}."
        )
