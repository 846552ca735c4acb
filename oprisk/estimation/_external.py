"""Other firms' losses, which inform the tails and nothing else.

They say how large a loss is, given that it passes their threshold and the bank's median. How often a loss passes
that point comes from the bank's own. Neither a model, nor a fit's options, nor a run folder holds them.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from oprisk import _checks
from oprisk._checks import Floats, PerProcess
from oprisk.errors import InputError, OpriskWarning
from oprisk.estimation._arguments import by_name
from oprisk.estimation._settings import FitSettings
from oprisk.estimation._tails import LogSample
from oprisk.history import LossHistory


def described(history: LossHistory) -> dict[str, Any]:
    """Describe the losses for a record, which holds none: by a hash, and by how their file was read."""
    _, process, amount = history.events
    numbers = np.concatenate([history.threshold, process, amount]).astype("<f8")
    content, source = repr(history.names).encode() + numbers.tobytes(), history.source
    return {
        "events": len(amount),
        "sha256": hashlib.sha256(content).hexdigest(),
        "file": source.name if source else None,
        "options": source.options if source else None,
        "formats": {"rules": source.formats["rules"]} if source else {},
    }


@dataclass(frozen=True, eq=False)
class External:
    """`weight` and `scale` have a number for each process of the external `history`."""

    history: LossHistory
    weight: Floats
    scale: Floats

    @classmethod
    def checked(cls, history: Any, weight: PerProcess | None, scale: PerProcess | None) -> Self | None:
        if history is None:
            if weight is not None or scale is not None:
                raise InputError(
                    "A weight or a scale is given for external losses, but no such losses. Give both."
                )
            return None
        if isinstance(history, Mapping):
            raise InputError(
                "The options of a fit describe its external losses, and do not hold them. Give them again: "
                'fit(history, **options | {"external": external}).'
            )
        if not isinstance(history, LossHistory):
            raise InputError(
                f"external is a {type(history).__name__}. Give oprisk.read_losses(file, threshold=...)."
            )
        names = history.names
        weights = _checks.per_process("external_weight", weight, names, 1.0)
        rule = "Give what one external loss counts for beside one of your own: above 0, and at most 1."
        _checks.each_process("external_weight", weights, (weights > 1e-12) & (weights <= 1), names, rule)
        scales = _checks.per_process("external_scale", scale, names, 1.0)
        rule = "Give the factor that brings external amounts to your size and currency, as 0.5."
        _checks.each_process("external_scale", scales, (scales > 1e-12) & (scales < 1e12), names, rule)
        return cls(history, weights, scales)

    @property
    def options(self) -> dict[str, Any]:
        return {
            "external": described(self.history),
            "external_weight": by_name(self.weight, self.history.names),
            "external_scale": by_name(self.scale, self.history.names),
        }

    def _sample(self, j: int, settings: FitSettings) -> list[LogSample]:
        _, process, amount = self.history.events
        y = np.log(amount[process == j]) + np.log(self.scale[j])
        # The file says nothing of amounts under its smallest, whatever its threshold is said to be.
        exact = np.ones(len(y), dtype=bool)
        return [LogSample.of(y, exact, settings, float(self.weight[j]), y.min())] if len(y) else []

    def _unlabelled(self, names: Sequence[str]) -> bool:
        """Return whether one side is a single process that the other does not name, so that all is matched with all."""
        return min(len(names), len(self.history.names)) == 1 and not set(names) & set(self.history.names)

    def samples(
        self, names: Sequence[str], pooled: list[str], settings: FitSettings
    ) -> list[list[LogSample]]:
        """Return the samples for each of the `pooled` processes, and then for all of them together."""
        theirs = {name: self._sample(j, settings) for j, name in enumerate(self.history.names)}
        if not pooled:
            raise InputError(
                "External losses inform the default law of amounts, and no process here has that law. Drop them, "
                "or whatever names the form, the law or its values."
            )
        if self._unlabelled(names):
            every = [one for own in theirs.values() for one in own]
            return [every if len(pooled) == 1 else [] for _ in pooled] + [every]
        if not theirs.keys() & set(names):
            raise InputError(
                f"The external losses are of {list(theirs)}, and none is of {list(names)}. "
                "Give them the same names, or read them as one process (process=[])."
            )
        return [theirs.get(name, []) for name in pooled] + [[]]

    def warnings(
        self, names: Sequence[str], used: Mapping[str, int], together: int
    ) -> Iterator[OpriskWarning]:
        """Warn of unused losses. Each process took as many as `used` says, and the tail of all took `together`."""
        for warning in self.history.warnings:
            yield OpriskWarning(warning.code, f"In the external losses: {warning.message}")
        counts = np.bincount(self.history.events.process, minlength=len(self.history.names))
        if self._unlabelled(names) and (together or any(used.values())):
            return
        theirs = zip(self.history.names, counts, strict=True)
        if left := [f'"{name}" ({n:,})' for name, n in theirs if n and not used.get(name)]:
            yield OpriskWarning(
                "external_unused",
                f"The external losses of {', '.join(left)} were left out. They need a process of that name with "
                "losses of its own and the default law, and to be larger than its typical loss. Check their names "
                "and their scale (--external-scale).",
            )
