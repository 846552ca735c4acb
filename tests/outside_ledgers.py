"""Simulated ledgers with contagion, made with NumPy alone and by rules that are not our model's.

Outages bring on payment errors for three days, in one of two ways:

    "spawning"      each outage causes a Poisson number of errors, so outages add up
    "switching"     the rate of errors is higher while any outage is recent, however many there were
"""

import numpy as np
import pandas as pd
from scipy import stats

from oprisk.lda import compound_quantile

OUTAGES, ERRORS, WINDOW = 20 / 365, 30 / 365, 3  # events a day when quiet
CAUSED = 0.58  # the share of the errors that outages bring on
MU = {"Outages": 7.0, "Errors": 9.0}


def counts(kind, shape, rng):
    """Outages, spontaneous errors and caused errors by day, along the last axis."""
    outages = rng.poisson(OUTAGES, (*shape[:-1], shape[-1] + WINDOW))
    recent = sum(outages[..., lag : lag + shape[-1]] for lag in range(WINDOW))
    push, usual = (
        (recent, OUTAGES * WINDOW) if kind == "spawning" else (recent > 0, -np.expm1(-OUTAGES * WINDOW))
    )
    caused = rng.poisson(ERRORS * CAUSED / (1 - CAUSED) / usual * push)
    return outages[..., WINDOW:], rng.poisson(ERRORS, shape), caused


def frame(events, amounts, start="2015-01-01"):
    """From the events of each day by process, and `amounts(process, how many)`."""
    days = pd.date_range(start, periods=len(next(iter(events.values()))))
    return pd.concat(
        pd.DataFrame({"date": days.repeat(own), "process": name, "amount": amounts(name, own.sum())})
        for name, own in events.items()
    )


def ledger(kind, sigma, seed, years=10):
    rng = np.random.default_rng(seed)
    outages, spontaneous, caused = counts(kind, (365 * years,), rng)
    events = {"Outages": outages, "Errors": spontaneous + caused}
    return frame(events, lambda name, count: rng.lognormal(MU[name], sigma, count))


def true_shares(kind, sigma, years, level=0.999):
    """Of VaR and of the expected loss, that would go if outages caused no error."""
    rng, parts = np.random.default_rng(0), []
    for _ in range(years // 10_000):
        yearly = [own.sum(axis=1) for own in counts(kind, (10_000, 365), rng)]
        parts.append(
            [
                np.bincount(np.repeat(np.arange(len(n)), n), rng.lognormal(MU[name], sigma, n.sum()), len(n))
                for name, n in zip(("Outages", "Errors", "Errors"), yearly, strict=True)
            ]
        )
    outages, spontaneous, caused = np.hstack(parts)
    with_it, without = np.quantile([outages + spontaneous + caused, outages + spontaneous], level, axis=1)
    errors = ERRORS / (1 - CAUSED) * np.exp(MU["Errors"])
    return 1 - without / with_it, CAUSED * errors / (errors + OUTAGES * np.exp(MU["Outages"]))


def compound_var(fit, level=0.999):
    """The VaR of a fit of one Poisson process without couplings, by FFT and not by the engine."""
    events, threshold = fit.model.events[0], fit.model.threshold[0]
    law, shift = events.severity, threshold * events.excess
    above = law.sf(threshold - shift)

    class Recorded(stats.rv_continuous):
        def _sf(self, x):
            return law.sf(x - shift) / above

        def _isf(self, p):
            return shift + law.isf(p * above)

    rate = next(p.estimate for p in fit.parameters() if p.name == "rate")
    return compound_quantile(stats.poisson(rate), Recorded(a=threshold)(), level, tolerance=1e-3)
