"""Simulated ledgers of steady processes with given amounts, made with NumPy alone."""

import numpy as np
import pandas as pd
from scipy import stats

import oprisk
from oprisk.lda import compound_quantile

LOGNORMAL, LIGHT = stats.lognorm(2, scale=np.exp(9)), stats.lognorm(1, scale=np.exp(9))
PARETO = stats.genpareto(0.7, scale=1e4)
STEADY = {"t_star": 0, "calendar": False, "drift": False, "dependence": False}


def amounts(law, count, seed=None, above=0.0):
    """With no seed, evenly spread quantiles: a sample with no luck in it."""
    share = (
        (np.arange(count) + 0.5) / count if seed is None else 1 - np.random.default_rng(seed).random(count)
    )
    return law.isf(share * law.sf(above))


def frame(by_process, days=3650):
    rng = np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame(
            {
                "date": np.datetime64("2015-01-01")
                + np.timedelta64(1, "D") * rng.integers(0, days, len(own)),
                "process": name,
                "amount": own,
            }
        )
        for name, own in by_process.items()
    )


def history(by_process, days=3650, **reading):
    end = str(np.datetime64("2015-01-01") + np.timedelta64(days - 1, "D"))
    return oprisk.read_losses(frame(by_process, days), start="2015-01-01", end=end, **reading)


def fitted(by_process, threshold=None, **options):
    return oprisk.fit(history(by_process, threshold=threshold), **STEADY | options)


def rare(fit, name, share=1e-4):
    """The amount that this share of a process's events exceeds."""
    i = fit.model.names.index(name)
    return fit.model.threshold[i] + fit.model.events[i].severity.isf(share)


def true_var(rate, law, level=0.999):
    return compound_quantile(stats.poisson(rate), law, level, tolerance=2e-3)


def codes(result):
    return {warning.code: warning.message for warning in result.warnings}
