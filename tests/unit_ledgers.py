"""Simulated ledgers whose units or causes are known. They are made with NumPy alone."""

import numpy as np
import pandas as pd

import oprisk


def ledger(cells, years=20, seed=0, by_chance=False):
    """Each cell is a process and an entity, with its yearly rate and its lognormal law. The lines are by lot."""
    rng, parts = np.random.default_rng(seed), []
    for (process, entity), (rate, mu, sigma) in cells.items():
        n = rng.poisson(rate * years) if by_chance else round(rate * years)
        dates = np.datetime64("2005-01-01") + np.timedelta64(1, "D") * rng.integers(0, 365 * years, n)
        own = {
            "Date": dates,
            "Process": process,
            "Entity": entity,
            "Amount": rng.lognormal(mu, sigma, n).round(2),
        }
        parts.append(pd.DataFrame(own | {"Line": rng.choice(["Retail", "Markets"], n, p=[0.7, 0.3])}))
    return pd.concat(parts, ignore_index=True)


def branching(seed, days=3650):
    """Each outage has a Poisson number of errors, spread evenly over the next five days. The rates add up."""
    rng, rows = np.random.default_rng(seed), []
    for process, rate in (("Outage", 0.08), ("Error", 0.5), ("Fraud", 0.5)):
        rows += [(day, process, None) for day in rng.integers(0, days, rng.poisson(rate * days))]
    for parent, (day, process, _) in enumerate(list(rows)):
        if process == "Outage":
            rows += [
                (day + lag, "Error", f"E{parent}")
                for lag in rng.integers(1, 6, rng.poisson(2.5))
                if day + lag < days
            ]
    table = pd.DataFrame(rows, columns=["Day", "Process", "Parent"])
    dates = np.datetime64("2015-01-01") + np.timedelta64(1, "D") * table.pop("Day").to_numpy()
    amounts = rng.lognormal(9, 1, len(table)).round(2)
    return table.assign(**{"Event ID": [f"E{k}" for k in table.index], "Date": dates, "Amount": amounts})


def model_of(laws):
    """Return the model of independent processes, each with its yearly rate and its lognormal law."""
    process = {
        name: {"rate": rate, "severity": {"law": "lognormal", "mu": mu, "sigma": sigma}}
        for name, (rate, mu, sigma) in laws.items()
    }
    return oprisk.expert_model({"step": "month", "process": process})
