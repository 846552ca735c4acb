"""Simulated ledgers of any size, span and scale, made with NumPy alone, and what a fit of one must give.

Events fall evenly on the days, and the k-th process has a share in proportion to 1 / k. So the true total over any
horizon is a compound Poisson sum, which is drawn here without the library. Other `TIMINGS` have no such truth.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import oprisk

LAWS = {
    "lognormal": lambda rng, n: rng.lognormal(0.0, 1.5, n),
    "lomax": lambda rng, n: rng.pareto(2.0, n),
    "gamma": lambda rng, n: rng.gamma(2.0, 1.0, n),
    "uniform": lambda rng, n: rng.uniform(1.0, 1.1, n),
    "rounded": lambda rng, n: np.ceil(rng.lognormal(0.0, 1.0, n)),
    "fee": lambda rng, n: np.where(rng.random(n) < 0.9, 1.0, rng.lognormal(1.0, 1.0, n)),
    "constant": lambda rng, n: np.ones(n),
}
TIMINGS = {  # from uniform numbers to places in the span
    "even": lambda u: u,
    "growing": lambda u: u**0.2,
    "ended": lambda u: u / 3,
    "one day": lambda u: np.full_like(u, 0.5003),
    "batches": lambda u: np.floor(12 * u) / 12,
}
STEPS = ("hour", "day", "business-day", "week", "month")
LEVEL, TRAJECTORIES = 0.99, 2048
_MOST_IN_HORIZON = 2000  # expected events, which keeps a simulation short unless one day has more


class Shape(NamedTuple):
    """With a `threshold`, the law is of the excess over it; "heap" puts a fifth of the amounts exactly on it."""

    events: int
    processes: int = 1
    days: int = 3650
    law: str = "lognormal"
    scale: float = 1e4
    threshold: str | None = None
    seed: int = 0
    step: str = "day"
    timing: str = "even"

    @property
    def floor(self):
        return 5 * self.scale if self.threshold else 0.0

    def amounts(self, rng, count):
        excess = self.scale * LAWS[self.law](rng, count)
        return self.floor + excess * (rng.random(count) >= 0.2 * (self.threshold == "heap"))


def random_shape(seed, most_events):
    """Return a shape whose number of events is a power of two or next to one, from 3 up."""
    rng = np.random.default_rng([seed, 0])
    return Shape(
        events=int(2 ** rng.integers(2, most_events.bit_length()) + rng.integers(-1, 2)),
        processes=int(rng.choice([1, 1, 2, 3, 7, 20])),
        days=int(rng.choice([1, 2, 7, 30, 100, 365, 400, 1000, 3650, 14_600])),
        law=str(rng.choice(list(LAWS))),
        scale=float(rng.choice([1e-100, 1e-9, 1e-2, 1.0, 1e4, 1e12, 1e100])),
        threshold=[None, None, "clean", "heap"][rng.integers(4)],
        seed=seed,
        step=str(rng.choice(["day"] * 6 + list(STEPS))),
        timing=str(rng.choice(["even"] * 6 + list(TIMINGS))),
    )


def history_of(shape):
    rng, first = np.random.default_rng([shape.seed, 1]), np.datetime64("1979-01-01")
    # A step that the span cut would count whole, and so would not be even. The first day is a Monday.
    days = shape.days + -shape.days % 7 if shape.step in ("business-day", "week") else shape.days
    if shape.step == "month":
        days = int(
            ((first + np.timedelta64(days - 1, "D")).astype("M8[M]") + np.timedelta64(1, "M") - first)
            .astype("m8[D]")
            .astype(int)
        )
    seconds, shares = 86_400 * days, 1 / np.arange(1, shape.processes + 1)
    process = rng.choice(shape.processes, shape.events, p=shares / shares.sum())
    ledger = pd.DataFrame(
        {
            "date": first + (seconds * TIMINGS[shape.timing](rng.random(shape.events))).astype("m8[s]"),
            "process": pd.Categorical.from_codes(process, [f"P{i}" for i in range(shape.processes)]),
            "amount": shape.amounts(rng, shape.events),
        }
    )
    end = first + np.timedelta64(days - 1, "D")
    return oprisk.read_losses(ledger, start=str(first), end=str(end), step=shape.step, threshold=shape.floor)


def true_value_at_risk(shape, expected_events):
    rng = np.random.default_rng([shape.seed, 2])
    counts = rng.poisson(expected_events, TRAJECTORIES)
    return float(np.quantile([shape.amounts(rng, count).sum() for count in counts], LEVEL))


def allowed_factor(shape):
    """Return how far from the truth a sane figure may lie. The bounds are for gross faults, and not for accuracy.

    The horizon can be the whole ledger, so VaR lies up to 100 times as far out as anything in it. Where the timing
    is not even, the fit should follow it, and only a finite figure is asked for: after one busy day, VaR may be 0.
    """
    if shape.timing != "even":
        return np.inf
    return 100 if shape.events < 30 else 10 if shape.events < 1000 else 3


def is_sane(ratio, shape):
    return 1 / allowed_factor(shape) <= ratio < allowed_factor(shape)


def over_truth(shape, sampling="plain"):
    """Fit the ledger, and return its simulated VaR over the true one. Raise if any figure is not finite."""
    history = history_of(shape)
    fit, a_step = oprisk.fit(history), shape.events / history.steps
    horizon = int(np.clip(_MOST_IN_HORIZON / a_step, 1, min(history.steps, history.steps_per_year)))
    risk = oprisk.capital(fit, horizon, LEVEL, TRAJECTORIES, shape.seed, sampling=sampling)
    drawn = [oprisk.simulate(model, 1, 1, seed=shape.seed).z for model in fit.sample_models(3, shape.seed)]
    estimates = [parameter.estimate for parameter in fit.parameters()]
    figures = risk.total.expected_loss, risk.total.value_at_risk, risk.total.expected_shortfall
    assert np.isfinite([*figures, fit.log_likelihood, *estimates, *np.ravel(drawn)]).all()
    return risk.total.value_at_risk / true_value_at_risk(shape, a_step * horizon)
