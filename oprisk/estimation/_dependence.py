"""Which processes lose together within a step, how often, and how heavily: from their coincidences, pair by pair.

The chance that a process joins its group comes from how often each pair loses in one step, and the chance that it
shares the group's size from how often both losses are among their largest. Both count only what the calendar, the drift
and the couplings leave unexplained. A group is kept by its Bayes factor, and its members borrow from each other.
"""

import math
from typing import NamedTuple

import numpy as np

from oprisk._checks import Floats, Ints
from oprisk.estimation._evidence import compare_pooled, compare_strengths
from oprisk.estimation._settings import FitSettings
from oprisk.model import Dependence, Tie, coincidences

_CHANCES = np.array([0, 4, 8, 13, 19, 26, 34, 43, 53, 64, 76, 89, 102, 115, 128, *range(136, 257, 8)]) / 256
_WIDTHS = np.diff(_CHANCES)


class Margins(NamedTuple):
    """(steps, N): the events of some kind, their expected number, and the chance of any."""

    counts: Floats
    rate: Floats
    chance: Floats


class Coincidences(NamedTuple):
    """By pair: the number `seen`, the number expected by `chance`, and the `most` that joining could add."""

    seen: Floats
    chance: Floats
    most: Floats
    settings: FitSettings

    @classmethod
    def of(cls, margins: Margins, settings: FitSettings) -> "Coincidences":
        """Where nearly every step has an event, the covariance of the counts stands in, on the same scale."""
        counts, rate, chance = margins
        busy = (chance.mean(axis=0) > settings.busy_chance) & (counts.max(axis=0) > 1)
        excess, variance = _covariance((counts > 0) - chance, chance * (1 - chance))
        most = coincidences(chance)
        if busy.any():
            spread = rate * np.maximum(((counts - rate) ** 2).sum(axis=0) / (rate.sum(axis=0) + 1e-300), 1.0)
            full = np.array([np.minimum(own[:, None], spread).sum(axis=0) for own in spread.T])
            by_counts = zip(
                (*_covariance(counts - rate, spread), full), (excess, variance, most), strict=True
            )
            excess, variance, most = (np.where(busy | busy[:, None], *pair) for pair in by_counts)
        np.fill_diagonal(most, 0.0)
        variance += 1e-12
        return cls(np.maximum(variance + excess, 0.0), variance, np.maximum(most, 0.0), settings)

    def among(self, members: Ints) -> "Coincidences":
        seen, chance, most = (table[np.ix_(members, members)] for table in self[:3])
        return Coincidences(seen, chance, most, self.settings)

    def gain(self, joint: Floats) -> Floats:
        """Return each pair's Poisson log-likelihood ratio against chance, if both join in this share of the steps."""
        added = joint * self.most
        return self.seen * np.log1p(added / self.chance) - added

    def evidence(self, limit: Floats) -> tuple[float, Floats]:
        """Return the evidence that every process joins in one share of its `limit`, and that share's posterior."""
        pairs = np.outer(limit, limit)
        log_likelihoods = np.array([self.gain(x * x * pairs).sum() / 2 for x in _CHANCES])
        return compare_strengths(log_likelihoods, _WIDTHS, self.settings)

    def chances(self, limit: Floats) -> Floats:
        """Find each process's posterior mean in turn, beside the others'. Half steps keep a pair from oscillating."""
        chances = limit * (self.evidence(limit)[1] @ _CHANCES)
        apart = (_CHANCES[1:] - np.arange(0.05, 1, 0.1)[:, None]) / self.settings.group_prior_width
        priors = [_WIDTHS, *(_WIDTHS * np.exp(-0.5 * apart**2))]  # any chances, or alike ones
        for _ in range(20):
            gains = np.transpose([self.gain(np.outer(x * limit, chances)).sum(axis=1) for x in _CHANCES])
            aim = limit * (compare_pooled(gains, priors, self.settings)[1] @ _CHANCES)
            chances, moved = (chances + aim) / 2, np.abs(aim - chances).max()
            if moved < 1e-3:
                break
        return chances


def _covariance(surprise: Floats, variance: Floats) -> tuple[Floats, Floats]:
    surprise = surprise - surprise.mean(axis=0)
    return surprise.T @ surprise, variance.T @ variance


def _clusters(pairs: Coincidences, bar: float) -> list[list[int]]:
    """Join the two clusters with the clearest excess of coincidences, for as long as one has evidence."""
    seen, chance = pairs.seen.copy(), pairs.chance.copy()
    clusters = {i: [i] for i in range(len(seen))}
    bar += (
        np.log(len(seen) * (len(seen) - 1) / 2) + pairs.settings.group_penalty
    )  # for the choice of the pair
    while len(live := list(clusters)) > 1:
        x, mean = (table[np.ix_(live, live)] for table in (seen, chance))
        x = np.maximum(x, mean)
        gain = np.triu(x * np.log(x / mean) - x + mean, 1)
        if gain.max() <= bar:  # at a bar of 0, equality would join a cluster to itself
            break
        i, j = (live[k] for k in np.unravel_index(gain.argmax(), gain.shape))
        clusters[i] += clusters.pop(j)
        for table in (seen, chance):
            table[i] += table[j]
            table[:, i] += table[:, j]
    return [sorted(members) for members in clusters.values() if len(members) > 1]


def _groups(pairs: Coincidences, always: bool) -> list[tuple[Ints, Floats]]:
    """Return separate clusters, or one group of all where that explains more."""

    def fitted(members: Ints) -> tuple[float, Floats]:
        own = pairs.among(members)
        chances = own.chances(np.ones(len(members)))
        return own.gain(np.outer(chances, chances)).sum() / 2, chances

    everyone, bar = np.arange(len(pairs.seen)), math.log(pairs.settings.dependence_bayes_factor)
    clusters = [(members, *fitted(members)) for members in map(np.array, _clusters(pairs, bar))]
    if always or pairs.evidence(np.ones(len(everyone)))[0] > bar:
        gain, chances = fitted(everyone)
        if not clusters or gain > sum(own for _, own, _ in clusters) + bar:
            return [(everyone, chances)]
    return [(members, chances) for members, _, chances in clusters]


def fit_dependence(
    every: Margins, large: Margins, places: Ints, n: int, always: bool, settings: FitSettings
) -> Dependence | None:
    """Fit the dependence of the processes at these `places` among `n`, from all their events and the large ones."""
    if len(places) < 2:
        return None
    pairs, ties = Coincidences.of(every, settings), dict[int, Tie]()
    for members, chances in _groups(pairs, always):
        members, chances = members[chances >= _CHANCES[1]], chances[chances >= _CHANCES[1]]
        if len(members) < 2:
            continue
        # Large events coincide when they arrive together and are both large by chance, or when they share their size.
        top = Coincidences.of(Margins(*(table[:, members] for table in large)), settings)
        arriving = settings.large_loss_share * top.most
        by_chance = top.chance + np.outer(chances, chances) * arriving
        top = top._replace(chance=by_chance, most=top.most - arriving)
        group = len({tie.group for tie in ties.values()})
        for i, occurrence, size in zip(places[members].tolist(), chances, top.chances(chances), strict=True):
            ties[i] = Tie(group, float(occurrence), float(min(size, occurrence)))
    return Dependence(tuple(map(ties.get, range(n)))) if ties else None
