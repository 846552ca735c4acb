"""An estimate as a user meets it."""

from collections.abc import Sequence
from typing import NamedTuple

from oprisk import _text
from oprisk.estimation._estimates import OF_COUPLINGS, Estimate


class Parameter(NamedTuple):
    """One estimate of one process, with its interval. `Fit.parameters` explains the names."""

    process: str
    name: str
    source: str | None
    estimate: float
    stderr: float
    low: float
    high: float
    status: str


def parameter_of(estimate: Estimate, process: str, names: Sequence[str], z: float) -> Parameter:
    """With an interval of `z` standard errors. `names` are those of all processes."""
    name, key = estimate.quantity
    source = names[int(key)] if name in OF_COUPLINGS else None
    shown = f"{_text.percent(key)} quantile" if name == "quantile" else name.replace("p_after", "p after")
    return Parameter(
        process, shown, source, estimate.value, estimate.stderr, *estimate.interval(z), estimate.status
    )
