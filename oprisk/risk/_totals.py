"""The total loss of each trajectory, for the analyses that compare many models."""

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.risk._sampler import batch_size, ranges
from oprisk.risk._setting import Meter, Setting
from oprisk.simulation import Plan, require_memory, row_sums


def require_room(count: int) -> None:
    """For the totals of a few cases, and their sorting."""
    require_memory(48 * count, f"The totals of {count:,} trajectories", "Ask for fewer.")


def totals(setting: Setting, plan: Plan, indices: range | Ints, meter: Meter) -> Floats:
    size = batch_size(setting, 1)
    batches = (
        ranges(indices, size)
        if isinstance(indices, range)
        else (indices[at : at + size] for at in range(0, len(indices), size))
    )
    return np.concatenate(
        [row_sums(setting.run(plan, part, (setting.steps,), meter).z[:, 0]) for part in batches]
    )
