"""How often the database of the paper's protocol lies within the one-sigma band of its own forecast.

    python bench/protocol.py [--seeds 100] [--trajectories 512]

A band that is right holds 68% of the processes.
"""

import argparse

import numpy as np

import oprisk
from oprisk._table import Table
from oprisk.errors import quiet


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--trajectories", type=int, default=512)
    size = parser.parse_args()
    sigmas = []
    for seed in range(1, size.seeds + 1):
        result = oprisk.paper.protocol(trajectories=size.trajectories, databases=1, seed=seed, threads=1)
        whole, part = (trial.outcomes[:-1] for trial in result.trials)
        bands = [row.z for row in whole], [row.z for row in part], [row.held_out for row in part]
        sigmas.append([[band.sigmas for band in processes] for processes in bands])
    inside = np.abs(sigmas).swapaxes(0, 1) <= 1
    titles = "z(T), whole database", "z(T), first 75%", "last 25%, first 75%"
    rows = [
        [title, f"{within.mean():.0%}", f"{within.all(axis=1).mean():.0%}"]
        for title, within in zip(titles, inside, strict=True)
    ]
    print(Table(["sum, and estimated from", "processes within", "seeds with all five within"], rows))


if __name__ == "__main__":
    with quiet():
        main()
