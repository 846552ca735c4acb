"""Tests of how many events the steps hold, which the tests of when losses occur cannot see.

They are the exact law of the total; Pearson's statistic over the steps that expect five events or more; and,
where the model has at most one event in a step, whether any step has two.
"""

import numpy as np

from oprisk._checks import Floats
from oprisk._text import amount
from oprisk.diagnostics._predictions import Predictions
from oprisk.diagnostics._verdict import Check, verdict
from oprisk.model import EventLaw

_BUSY = 5.0  # events a step, from which Pearson's statistic has about its limit law


def miscounted(seen: Predictions) -> Check:
    findings = [
        _finding(law, events, rate) if law else (np.nan, "")
        for law, events, rate in zip(seen.model.events, seen.events, seen.rate, strict=True)
    ]
    return verdict(
        "miscounted",
        np.array([p_value for p_value, _ in findings]),
        lambda i: f'"{seen.model.names[i]}" {findings[i][1]}',
        "The steps hold about as many events as the model says.",
        "The numbers of events are not the model's: {}. Fit again on recent years, or review the expert's "
        "rate and dispersion.",
    )


def _finding(law: EventLaw, events: Floats, rate: Floats) -> tuple[float, str]:
    """The p-value of the worst of a process's tests, and what it found."""
    from scipy import special

    if law.at_most_one:
        several = np.count_nonzero(events > 1)
        return float(not several), f"has several events in {several:,} steps, and the model at most one"
    total, mean, excess = events.sum(), max(rate.sum(), 1e-300), law.dispersion - 1

    def at_most(count: float) -> float:
        """Counts of one dispersion add up to a count of the same."""
        if count < 0:
            return 0.0
        if excess:
            return special.betainc(mean / excess, count + 1, 1 / law.dispersion)
        return special.pdtr(count, mean)

    p_value = 2 * min(at_most(total), 1 - at_most(total - 1))
    tests = [(p_value, f"has {total:,.0f} where the model expects {amount(mean)}")]
    if (busy := rate >= _BUSY * law.dispersion).any():
        pearson = np.mean((events[busy] - rate[busy]) ** 2 / rate[busy]) / law.dispersion
        freedom = np.count_nonzero(busy) / (1 + 3 / _BUSY)  # allows for the kurtosis of the counts
        text = f"varies {pearson:.2g} times as much from step to step as the model allows"
        tests.append((special.chdtrc(freedom, freedom * pearson), text))
    p_value, text = min(tests)
    return min(len(tests) * p_value, 1.0), text
