"""The allocation of VaR: each part's expected loss in the years whose total is near it.

This is Euler's allocation, E[part | total = VaR], estimated over a band of ranks (Tasche, "Euler Allocation: Theory and
Practice", 2007). docs/mathematics.md gives the rule. It decides stored figures, so it
uses only + - * / sqrt, with sums from left to right.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats
from oprisk._core import add_up
from oprisk.risk._tally import Tally
from oprisk.risk._weighted import Ranked, WeightedSample, size_of

NEAR_VAR, SHORTFALL = ALLOCATIONS = ("near-var", "shortfall")
_WIDEST = 0.5  # the band's reach on either side, as a share of the chance beyond VaR
_ERRORS = 2.0  # standard errors, within which a part's mean in the band is not told from its expected loss


class NearVar(NamedTuple):
    """The totals from `low` to `high` count as near VaR, and the `parts` add up to VaR."""

    low: float
    high: float
    value_at_risk: float
    parts: dict[str, float]

    def marks(self, totals: Floats) -> Bools:
        return (self.low <= totals) & (totals <= self.high)


def near_var(
    sample: Tally | WeightedSample, steps: int, level: float, net: bool, means: Mapping[str, float]
) -> NearVar:
    """Allocate the VaR of a sample to its processes, whose expected losses are the `means`."""
    if isinstance(sample, WeightedSample):
        ranked, columns = sample.worst(steps, level, net), sample.columns(steps, net)
        return _allocate(ranked, level, means, lambda band: (z[ranked.rows[band]] for z in columns))
    worst = sample.worst[sample.layout.table(steps, net)].ranked()
    return _allocate(Ranked.plain(worst[:, -1], sample.count), level, means, lambda band: worst[band].T)


def _allocate(
    ranked: Ranked, level: float, means: Mapping[str, float], losses: Callable[[slice], Iterable[Floats]]
) -> NearVar:
    """`losses` gives those of each part at some places among the ranked totals."""
    size = size_of(ranked.count, level)
    reach = min(2 / math.sqrt(math.sqrt(ranked.effective_size(size))), _WIDEST) * min(
        size, ranked.count - size
    )
    band = slice(ranked.place(size - reach), ranked.place(size + reach) + 1)
    weights, var = ranked.weights[band], float(ranked.values[ranked.place(size)])
    if len(weights) > 1:  # the years at its two ends count in part
        ends = np.clip(ranked.reached[band], size - reach, size + reach)
        weights = np.diff(ends, prepend=size - reach)
    weights = weights / add_up(weights)
    parts = {
        name: _shrunk_mean(values, weights, mean)
        for (name, mean), values in zip(means.items(), losses(band), strict=False)
    }
    low, high = float(ranked.values[band][-1]), float(ranked.values[band][0])
    return NearVar(low, high, var, _adding_up(parts, means, var))


def _shrunk_mean(values: Floats, weights: Floats, usual: float) -> float:
    """Return the weighted mean, moved towards the usual one as far as its own error explains the difference."""
    mean = add_up(weights * values)
    moves, squared = weights * (values - mean), (mean - usual) * (mean - usual)
    noise = _ERRORS * _ERRORS * add_up(moves * moves)
    return mean + (usual - mean) * (noise / squared) if squared > noise else usual


def _adding_up(parts: dict[str, float], means: Mapping[str, float], var: float) -> dict[str, float]:
    """Scale what the parts have above their expected losses, or failing that all of them, to add up to VaR."""
    floors = {name: min(part, means[name]) for name, part in parts.items()}
    if not math.fsum(floors.values()) < min(var, math.fsum(parts.values())):
        floors = dict.fromkeys(parts, 0.0)
    above = math.fsum(parts[name] - floor for name, floor in floors.items())
    left = var - math.fsum(floors.values())
    return {name: floor + left * ((parts[name] - floor) / (above or 1.0)) for name, floor in floors.items()}
