"""Simulated ledgers that change with time, made with NumPy alone. None drifts or joins by our model's rule.

A rhythm or a path is a function from the days to a multiplier: one column for all processes, or one for each.
"""

import numpy as np
import pandas as pd

import oprisk

FIRST, LAST = "2015-01-01", "2024-12-31"
DAYS = pd.date_range(FIRST, LAST)
AGO = (DAYS[-1] - DAYS).days.to_numpy() / 365.25  # years before the end
RATES = {"IT": 120, "Fraud": 60, "Legal": 20}  # events a year
MONTHS = pd.date_range(FIRST, "2025-12-01", freq="MS")
HOLIDAYS = [
    f"{year}-{day}" for year in range(2015, 2026) for day in ("01-01", "05-01", "10-03", "12-25", "12-26")
]

WEEK = np.array([1.5, 1.3, 1.2, 1.1, 1.1, 0.5, 0.3])
WEEKDAYS = WEEK[DAYS.day_of_week]
SEASON = 1 + 0.5 * np.cos(2 * np.pi * (DAYS.day_of_year.to_numpy() - 15) / 365.25)
MONTH_ENDS = np.where(DAYS.is_month_end, 4.0, 1.0)
DAYS_OFF = np.where(DAYS.isin(pd.to_datetime(HOLIDAYS)), 0.2, 1.0)
TREND = 1.6 - 0.12 * AGO
STEP = np.where(AGO < 1.5, 2.5, 1.0)
WAVE = np.exp(0.5 * np.cos(2 * np.pi * AGO / 3.7))
CRISIS = 1 + 6 * np.exp(-0.5 * ((AGO - 5) / 0.5) ** 2)
INFLATION = 1.12**-AGO


def ledger(seed, often=1.0, large=1.0, rates=RATES, sigma=1.2):
    """Poisson events with lognormal amounts, whose rate and scale are multiplied by `often` and `large`."""
    rng, shape = np.random.default_rng(seed), (len(rates), len(DAYS))
    counts = rng.poisson(np.array(list(rates.values()))[:, None] / 365.25 * np.broadcast_to(often, shape))
    process, day = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(shape))
    amount = rng.lognormal(9, sigma, len(day)) * np.broadcast_to(large, shape)[process, day]
    return pd.DataFrame({"date": DAYS[day], "process": np.array(list(rates))[process], "amount": amount})


def read(frame, **options):
    return oprisk.read_losses(frame, **{"start": FIRST, "end": LAST} | options)


def indicator(seed):
    """A monthly series of mean 0 and spread 1 with a memory of a few months, and its value on each day."""
    shocks = np.random.default_rng([seed, 1]).normal(size=len(MONTHS) + 24)
    values = np.convolve(shocks, 0.7 ** np.arange(25) * 0.51**0.5, "valid")
    series = pd.Series(values, MONTHS)
    return series, series.reindex(DAYS, method="ffill").to_numpy()


def shocks(seed, rates, a_year, hit, alike):
    """Own events at these rates, and shocks that each `hit` a process by chance, with log amounts so `alike`."""
    rng = np.random.default_rng([seed, 2])
    days = rng.integers(len(DAYS), size=rng.poisson(10 * a_year))
    shock, process = np.nonzero(rng.random((len(days), len(rates))) < hit)
    z = alike**0.5 * rng.normal(size=len(days))[shock] + (1 - alike) ** 0.5 * rng.normal(size=len(shock))
    joint = {
        "date": DAYS[days[shock]],
        "process": np.array(list(rates))[process],
        "amount": np.exp(9 + 1.2 * z),
    }
    return pd.concat([ledger(seed, rates=rates), pd.DataFrame(joint)], ignore_index=True)


def contagious(seed, often):
    """Each IT event brings on half a Fraud event within three days, beside what `often` does to all."""
    frame, rng = ledger(seed, often), np.random.default_rng([seed, 3])
    causes = frame.date[frame.process == "IT"]
    causes = causes.repeat(rng.poisson(0.5, len(causes)))
    dates = causes + pd.to_timedelta(rng.integers(1, 4, len(causes)), "D")
    caused = pd.DataFrame({"date": dates, "process": "Fraud", "amount": rng.lognormal(9, 1.2, len(dates))})
    return pd.concat([frame, caused[caused.date <= LAST]], ignore_index=True)


def recorded_late(frame, seed, mean_days=120):
    """What an export on the last day holds, where events are recorded after gamma delays."""
    delay = np.random.default_rng([seed, 4]).gamma(1.5, mean_days / 1.5, len(frame)).astype(int)
    frame = frame.assign(recorded=frame.date + pd.to_timedelta(delay, "D"))
    return frame[frame.recorded <= LAST]


def booked_by_size(frame, medians):
    """Return what an export on the last day holds, where a loss ten times as large takes twice as long to book."""
    spread = np.random.default_rng(5).gamma(3, 1 / 2.67, len(frame))
    delay = frame.process.map(medians) * (frame.amount / 8000) ** 0.3 * spread
    frame = frame.assign(recorded=frame.date + pd.to_timedelta(delay.astype(int), "D"))
    return frame[frame.recorded <= LAST]


def petty_wave(frame, process, since, until):
    """Add 200 petty claims a year to a process, between two numbers of years ago."""
    return pd.concat(
        [frame, ledger(9, (since > AGO) & (until <= AGO), 0.1, {process: 200}, 0.5)], ignore_index=True
    )


def raised_threshold(frame, threshold, years_ago):
    return frame[(frame.amount >= threshold) | (frame.date < DAYS[years_ago > AGO][0])]


def followed(frame, source, target, each, size=1.0, above=0.0, days=3):
    """Give each loss of the source that is `above` an amount so many followers of this `size`, within some days."""
    rng, causes = np.random.default_rng(6), frame.date[(frame.process == source) & (frame.amount > above)]
    causes = causes.repeat(rng.poisson(each, len(causes)))
    dates = causes + pd.to_timedelta(rng.integers(1, days + 1, len(causes)), "D")
    caused = pd.DataFrame(
        {"date": dates, "process": target, "amount": size * rng.lognormal(9, 1.2, len(dates))}
    )
    return pd.concat([frame, caused[caused.date <= LAST]], ignore_index=True)


def together(losses, top=0.9):
    """From (steps, N), for each pair: the share of steps in which both lose, and both beyond their `top` quantile."""
    large = losses > [np.quantile(own[own > 0], top) for own in losses.T]
    pairs = np.triu_indices(losses.shape[1], 1)
    return np.array([(x.T @ x)[pairs] / len(x) for x in (1.0 * (losses > 0), 1.0 * large)])
