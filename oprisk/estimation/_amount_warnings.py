"""Warnings on the amounts of a fit: a mean far from the record, a hidden threshold, unused external losses."""

import math
from collections.abc import Iterator

import numpy as np

from oprisk._checks import Floats
from oprisk._text import amount
from oprisk.errors import OpriskWarning
from oprisk.estimation._fit_result import Fit
from oprisk.estimation._warnings import warning_of
from oprisk.model import AmountLaw

_FAR = 1.5  # the ratio of the fitted total to the recorded one, either way
_REACH = 1000  # times the events on record: the rarest amount that counts towards a fitted mean
_FEWEST = 100  # amounts, to judge their lower end
_CROWDED = (
    0.7  # the density of the smallest log amounts over that of the middle half. A whole law has about 0.2
)
_ABOVE = 1.5  # times a declared threshold, for an edge to be another one
_WIDE = 5.0  # the largest amount over the smallest. Narrower amounts have edges of their own


def of_amounts(fit: Fit) -> Iterator[OpriskWarning]:
    yield from _of_mean(fit)
    yield from _of_lower_end(fit)
    if fit._external:
        used = {name: tail.external for name, tail in fit.tails.items()}
        yield from fit._external.warnings(fit.model.names, used, fit._severities.external_together)


def _mean(law: AmountLaw, cap: float, events: int) -> float:
    depth = np.concatenate([np.geomspace(1e-6, 0.1, 30), np.linspace(0.1, math.log(_REACH * events), 400)])
    amounts, survival = np.minimum(law.at_depth(depth), cap), np.exp(-depth)
    return float((amounts[1:] + amounts[:-1]) @ -np.diff(survival) / 2 + amounts[-1] * survival[-1])


def _of_mean(fit: Fit) -> Iterator[OpriskWarning]:
    model, rows = fit.model, []
    for i, own in fit._severities.losses.items():
        if (n := len(own.amounts)) and (law := model.events[i]):
            fitted = _mean(AmountLaw(law, own.terms.threshold), own.cap, n)
            rows.append((model.names[i], n * fitted, float(np.minimum(own.recorded, own.cap).sum()), n))
    ratio = math.fsum(row[1] for row in rows) / math.fsum(row[2] for row in rows) if rows else 1.0
    if 1 / _FAR <= ratio <= _FAR:
        return
    name, fitted, seen, n = max(rows, key=lambda row: (row[1] - row[2]) * (ratio - 1))
    reason = (
        "Much of the expected loss then comes from amounts larger than any on record. Set the most that one step "
        "can cost (--cap), or add external losses (--external)."
        if ratio > 1
        else "The law takes the largest losses for rare luck, or was not fitted to them. Check those losses, and "
        "compare another law (--severity)."
    )
    yield OpriskWarning(
        "mean_far_from_record",
        f'The fitted amounts are on average {ratio:.2g} times those on record. The gap is widest in "{name}", with '
        f"a mean of {amount(fitted / n)} against {amount(seen / n)}. {reason}",
    )


def _edge(amounts: Floats, threshold: float) -> float | None:
    """Where the amounts look cut off. Whole laws thin out towards their smallest, and such a one is still crowded."""
    n = len(amounts)
    if n < _FEWEST or not _ABOVE * threshold < amounts.min() < amounts.max() / _WIDE:
        return None
    rising, k = np.sort(amounts), max(15, n // 10)
    # A few stray amounts below the edge, such as losses net of a recovery, do not hide it.
    y, low = np.log(rising), n // 200
    crowded = k * (y[3 * n // 4] - y[n // 4]) > _CROWDED * n / 2 * (y[low + k] - y[low])
    return float(rising[low]) if crowded else None


def _of_lower_end(fit: Fit) -> Iterator[OpriskWarning]:
    losses = fit._severities.losses
    edges = {f'"{fit.model.names[i]}"': _edge(own.recorded, own.terms.threshold) for i, own in losses.items()}
    if len(losses) > 1:
        every = np.concatenate([own.recorded for own in losses.values()])
        if shared := _edge(every, max(own.terms.threshold for own in losses.values())):
            edges = {"all processes": shared}
    yield from warning_of(
        "undeclared_threshold",
        [f"{name} at about {amount(edge)}" for name, edge in edges.items() if edge],
        "The amounts look cut off from below, in {}. If smaller losses are not collected, say so (--threshold): a "
        "named law, a drift of the amounts and the borrowing between processes all take them for the whole.",
    )
