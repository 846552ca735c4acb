"""A record holds the drifting levels as they were tracked, so no rerun tries the tracking's arithmetic. This does."""

import numpy as np

import oprisk


def tracked_digest(run):
    """Of the run's model, going on from 60 days of its own losses."""
    model = oprisk.Model.load(run / "model.json")
    dates = np.datetime64("2024-01-01") + np.timedelta64(1, "D") * np.arange(60)
    start = oprisk.LossHistory(oprisk.trajectory(model, 60, seed=1), model.names, dates=dates)
    return oprisk.capital(model, 30, 0.9, 512, seed=1, start=start, sampling="plain").digest
