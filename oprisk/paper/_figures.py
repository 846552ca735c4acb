"""Figures 1 and 2 of the paper: z(t) against its band on the left, and the law of z(T) on the right."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from oprisk import _text, equations
from oprisk._checks import Floats, Ints
from oprisk.errors import require
from oprisk.history import LossHistory
from oprisk.paper._trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS, _BINS = 3, 40
# Dashed for the first fraction and dash-dotted for the second, as in the paper.
_STYLES = (("#0072B2", "--"), ("#E69F00", "-."), ("#009E73", ":"), ("#CC79A7", "-"))


def figures(database: LossHistory, trials: Sequence[Trial], times: Ints) -> list["Figure"]:
    new_figure = require("matplotlib.figure", "report", "Drawing the paper's figures").Figure
    names, z, drawn = database.names, equations.cumulative_loss(database.losses), []
    for first in range(0, len(names), _ROWS):
        rows = range(first, min(first + _ROWS, len(names)))
        figure = new_figure(figsize=(9, 0.7 + 2.3 * len(rows)), layout="constrained")
        panels = figure.subplots(len(rows), 2, squeeze=False)
        for i, (left, right) in zip(rows, panels, strict=True):
            _band(left, trials, times, i, z[:, i])
            _histogram(right, trials, i, z[:, i])
            name = textwrap.fill(_text.printable(names[i]), 45, max_lines=2, placeholder=" ...")
            left.set_title(name, loc="left", parse_math=False, usetex=False)
        for axes in panels.flat:
            axes.spines[["top", "right"]].set_visible(False)
            axes.locator_params(nbins=5)
            axes.ticklabel_format(useOffset=False)
        handles, labels = panels[0, 0].get_legend_handles_labels()
        title = "Simulated data. Shaded on the left: one standard deviation around the mean."
        figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, title=title)
        drawn.append(figure)
    return drawn


def _band(axes: "Axes", trials: Sequence[Trial], times: Ints, i: int, z: Floats) -> None:
    t = np.arange(times[0], len(z) + 1)
    axes.plot(t, z[t - 1], color="black", linewidth=1.2, label="the database", zorder=3)
    for trial, (colour, dashes) in zip(trials, itertools.cycle(_STYLES)):
        mean, sd = trial.mean[:, i], trial.sd[:, i]
        axes.fill_between(times, mean - sd, mean + sd, color=colour, alpha=0.2, linewidth=0)
        axes.plot(times, mean, color=colour, linestyle=dashes, label=f"from {trial.title}")
    axes.set(xlabel="step t", ylabel="z(t)", xmargin=0)


def _histogram(axes: "Axes", trials: Sequence[Trial], i: int, z: Floats) -> None:
    # Under a heavy tail the full range would put nearly every trajectory into the first bin.
    ends = np.quantile([trial.z[:, i] for trial in trials], [0.001, 0.995])
    edges = np.histogram_bin_edges([*ends, z[-1]], _BINS)
    for trial, (colour, _) in zip(trials, itertools.cycle(_STYLES)):
        share = np.histogram(trial.z[:, i], edges)[0] / len(trial.z)
        axes.stairs(share, edges, fill=True, color=colour, alpha=0.45)
    axes.axvline(z[-1], color="black", linewidth=1.2)
    axes.set(xlabel=f"z({len(z):,})", ylabel="share of trajectories")
