"""Rhythms, seasons and trend as regressors: the network search allows for those that the model itself lacks."""

from typing import NamedTuple

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.model import WEEK

# Steps in a mean year, with its leap days: whole numbers would let the seasons slip over a long history.
_YEAR = {"hour": 8766.0, "day": 365.25, "business-day": 260.89, "week": 52.18, "month": 12.0}
_SEASON_PARTS, _TREND_PARTS = 24, 128


class Pattern(NamedTuple):
    """Each step falls in a `cell`. Each of the `forms` is (cells, regressors), from coarse to fine."""

    kind: str
    name: str
    cell: Ints
    forms: list[Floats]


def _cycle(kind: str, name: str, cell: Ints, length: int) -> Pattern:
    return Pattern(kind, name, cell % length, [np.eye(length)[:, 1:]])


def _seasons(t: Ints, year: float) -> Pattern:
    angles = np.outer(2 * np.pi * np.arange(_SEASON_PARTS) / _SEASON_PARTS, np.arange(1, 6))
    waves = np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(_SEASON_PARTS, -1)
    cell = (t * _SEASON_PARTS / year).astype(np.int64) % _SEASON_PARTS
    return Pattern("season", "the season", cell, [waves[:, : 2 * harmonics] for harmonics in (1, 2, 3, 5)])


def _trend(steps: int, window: int) -> Pattern:
    """Broken lines. A piece spans ten windows or more, or it could mimic the bursts of true contagion."""
    parts = min(_TREND_PARTS, steps)
    time = (np.arange(parts)[:, None] + 0.5) / parts
    pieces = [n for n in (1, 2, 4, 8, 16, 32) if n == 1 or steps >= 10 * max(window, 3) * n]
    forms = [np.maximum(1 - np.abs(n * time - np.arange(1, n + 1)), 0.0) for n in pieces]
    return Pattern("rate", "a trend", np.arange(steps) * parts // steps, forms)


def patterns(step: str, steps: int, window: int) -> list[Pattern]:
    """The patterns that `steps` consecutive steps can show. Their phase is fitted, so no date is needed."""
    t, found = np.arange(steps), [_trend(steps, window)]
    if step == "hour":
        found.append(_cycle("hour", "the hour of the day", t, 24))
    if step in WEEK:
        day, week = WEEK[step]
        found.append(_cycle("weekday", "the day of the week", t // day, week))
    if steps >= 2 * _YEAR[step]:
        found.append(_seasons(t, _YEAR[step]))
    return found
