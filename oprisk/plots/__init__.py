"""Plots of results. Each draws on `ax`, or on a new figure that pyplot does not know, and returns the axes.

In a notebook, a new figure appears below its cell. They need the "report" extra. See docs/report.md.
"""

from oprisk._exports import export
from oprisk.plots._curves import backtest, fan, tail
from oprisk.plots._data import history, qq
from oprisk.plots._network import network
from oprisk.plots._rows import benchmarks, contributions, controls, uncertainty
from oprisk.plots._time import calendar, dependence, drift
from oprisk.plots._waterfall import waterfall

__all__ = [
    "backtest",
    "benchmarks",
    "calendar",
    "contributions",
    "controls",
    "dependence",
    "drift",
    "fan",
    "history",
    "network",
    "qq",
    "tail",
    "uncertainty",
    "waterfall",
]

export(__name__)
