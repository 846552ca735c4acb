"""An estimate as a user meets it."""

from collections.abc import Sequence
from typing import NamedTuple

from oprisk import _text
from oprisk.estimation._estimates import OF_COUPLINGS, Estimate


class Parameter(NamedTuple):
    """One estimate of one process, with its interval.

    Attributes
    ----------
    process : str
        The process. For a coupling it is the target.
    name : str
        What is estimated: see the notes.
    source : str or None
        For a coupling, the process whose losses push.
    estimate : float
        The value in the model.
    stderr : float
        Its standard error.
    low, high : float
        The ends of Wald's interval, which is on the log scale for a quantity that keeps its sign.
    status : {"estimated", "fixed", "at bound", "not identified"}
        A fixed value was given, or follows from what was given, and has a standard error of 0. At a bound the data
        pull past an expert's limit, the range of a shape or the deepest truncation, and the interval is only a guide.
        Where it is not identified, other values fit alike, and the standard error is infinite.

    Notes
    -----
    The names are:

    - `rate` and `p`: the events a year, and the chance of any in a step, at the long-run level when no coupling pushes.
    - `average rate`: the events a year over the history, with those that the couplings added.
    - `dispersion`: the variance of a step's number of events over its mean, where that is above 1.
    - `50% quantile` and `99.9% quantile`: the typical and the rare recorded amount, before any cap.
    - `multiplier`: what one recent loss of the source multiplies the target's rate by. `p after` is the chance of a
      loss then.
    - `effect of` a driver: on the log of the rate, for each unit of the driver.
    - `theta`, `J` and `lam`: those of eq. 1. In the events form their unit is the mean amount, so under a heavy tail
      their errors are far wider than those of the rate and the multiplier.

    The others are the parameters of a named law. Those of an exponential or a Pareto severity are of the excess over
    the threshold, and those of the other families are of the whole amount.

    In the noise form a loss shows only the noise above -theta. So the law's parameters are not those of the amounts,
    and can look odd: a Weibull shape of 0.1 is common. The `excess scale` of Pareto noise is that of the amounts.
    """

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
