"""Where to cut a process into tiers, and which processes are immaterial.

A process is cut only where its sizes depend on something: on time, or on a coupling. The cut is the lowest amount
above which they no longer do. The link with time is the Kruskal-Wallis statistic of the amounts over half-years,
added up over processes where several are tested together. The link with a coupling is a rank correlation.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from oprisk._checks import Bools, Floats, Ints
from oprisk.estimation._settings import FitSettings
from oprisk.history import LossHistory

STATED, COLLECTION, TIME, TRIGGERS, FOLLOWERS = "stated", "collection", "time", "triggers", "followers"
_STRIDE = 1.2  # the ratio of the numbers of large losses at two neighbouring cuts


class ChosenCut(NamedTuple):
    """A cut at an `amount`, with its `reasons`. The tail is fitted to the amounts from `tail_from` up."""

    amount: float
    tail_from: float
    reasons: tuple[str, ...]

    def raised(self, amount: float, reason: str) -> "ChosenCut":
        return ChosenCut(max(amount, self.amount), self.tail_from, (*self.reasons, reason))


def cut_below(amounts: Floats, count: float) -> float:
    """Return a cut with about `count` of the rising `amounts` above it, midway between two that differ."""
    k = int(np.searchsorted(amounts, amounts[-max(min(round(count), len(amounts)), 1)]))
    return float(amounts[k - 1] + amounts[k]) / 2 if k else 0.0


def candidate_cuts(amounts: Floats, fewest: int, stride: float = _STRIDE) -> list[float]:
    """Return rising cuts, of which the highest leaves `fewest` amounts above it, with a tail to fit."""
    rising = np.sort(amounts)
    if len(rising) <= fewest:
        return []
    counts = fewest * stride ** np.arange(math.log(len(rising) / fewest, stride))
    cuts = sorted({cut_below(rising, count) for count in counts} - {0.0})
    distinct = np.unique(rising)
    return [cut for cut in cuts if len(distinct) > 3 and cut < distinct[-3]]


def _centred_ranks(values: Floats) -> Floats:
    """Return the mid-ranks, scaled to a mean of 0 and a variance of 1; or 0 where all are equal."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[which] - len(values) / 2
    return ranks / max(float(ranks.std()), 1e-300)


def _time_link(samples: Sequence[tuple[Floats, Ints]], cut: float) -> float:
    """Return the p-value of a link between size and time, among the amounts above the cut.

    Each sample has one process's amounts and their half-years. One test looks at the half-years singly, and one at
    the clearest step between them.
    """
    size = max(int(block.max(initial=0)) for _, block in samples) + 1
    sums, counts = np.zeros((2, size))
    for amounts, block in samples:
        if np.count_nonzero(above := amounts >= cut) > 1:
            sums += np.bincount(block[above], _centred_ranks(amounts[above]), size)
            counts += np.bincount(block[above], minlength=size)
    sums, counts = sums[counts > 0], counts[counts > 0]
    if len(counts) < 2:
        return 1.0
    before = np.cumsum(counts)[:-1]
    step = (np.cumsum(sums)[:-1] ** 2 / (before * (1 - before / counts.sum()))).max()
    singly = scipy.special.chdtrc(len(counts) - 1, sums**2 @ (1 / counts))
    return float(2 * min(singly, scipy.special.chdtrc(1, step) * len(before) / 2))


def _lowest_unlinked(cuts: Sequence[float], is_linked: Callable[[float], bool]) -> float:
    return next((cut for cut in cuts if not is_linked(cut)), cuts[-1])


def cuts_by_time(
    history: LossHistory, settled: Bools, processes: Collection[int], settings: FitSettings
) -> dict[int, float]:
    """Return a cut for each of the `processes` whose `settled` amounts depend on time, alone or with the others."""
    step, process, amount = history.events
    block = (history.steps - 1 - step) // max(history.steps_per_year // 2, 1)
    samples = {i: (amount[own], block[own]) for i in processes if (own := settled & (process == i)).any()}
    level, fewest, cuts = settings.cut_level / max(len(samples), 1), settings.fewest_large, {}

    def cut_of(group: Sequence[tuple[Floats, Ints]], level: float) -> float | None:
        tried = candidate_cuts(np.concatenate([amounts for amounts, _ in group]), fewest)
        # A change among the largest alone would drown in the rest.
        probes = [0.0, *tried[len(tried) // 3 :: max(len(tried) // 3, 1)][:2]]
        linked = [cut for cut in probes if _time_link(group, cut) < level / len(probes)]
        if not tried or not linked:
            return None
        higher = [cut for cut in tried if cut >= linked[-1]]
        return _lowest_unlinked(higher, lambda cut: _time_link(group, cut) < settings.above_cut_level)

    for i, sample in samples.items():
        if cut := cut_of([sample], level):
            cuts[i] = cut
    rest = {i: sample for i, sample in samples.items() if i not in cuts}
    if len(rest) > 1 and (cut := cut_of(list(rest.values()), settings.cut_level)):
        for i, (amounts, _) in rest.items():
            if amounts.min() < cut and len(np.unique(amounts[amounts >= cut])) >= fewest / 2:
                cuts[i] = cut_below(np.sort(amounts), np.count_nonzero(amounts >= cut))
    return cuts


def size_link(amounts: Floats, pushes: Floats) -> float:
    """Return the rank correlation of the amounts with what pushed at each, in standard errors."""
    if len(amounts) < 3:
        return 0.0
    return float(_centred_ranks(amounts) @ _centred_ranks(pushes) / math.sqrt(len(amounts)))


def cut_by_followers(amounts: Floats, pushes: Floats, settings: FitSettings) -> float | None:
    """Return a cut if a coupling's followers are larger or smaller than usual. `pushes` is its count C at each."""
    tried = candidate_cuts(amounts, settings.fewest_large)
    links = [abs(size_link(1.0 * (amounts >= cut), pushes)) for cut in tried]
    if max(links, default=0.0) < settings.follower_link:
        return None

    def is_linked(cut: float) -> bool:
        link = size_link(amounts[amounts >= cut], pushes[amounts >= cut])
        return bool(scipy.special.chdtrc(1, link * link) < settings.above_cut_level)

    return _lowest_unlinked(tried[int(np.argmax(links)) :], is_linked)


def leaves_link(amounts: Floats, pushes: Floats, large: Bools, settings: FitSettings) -> bool:
    """Return whether followers still differ in size among the `large` amounts, or might if those were more."""
    if abs(link := size_link(amounts[large], pushes[large])) > settings.follower_link / 2 + 0.5:
        return True
    larger = np.sort(amounts)[-2 * np.count_nonzero(large) :][0] <= amounts
    return link > 0 and size_link(amounts[larger], pushes[larger]) > settings.follower_link / 2


def immaterial_processes(amounts: Mapping[int, Floats], settings: FitSettings) -> set[int]:
    """Return the processes with many amounts, none of which is among the largest of the others."""
    found, rank = set(), settings.material_rank
    tops = {i: np.sort(own)[-rank:] for i, own in amounts.items()} if rank else {}
    for i in tops:
        others = np.sort(np.concatenate([[], *(top for j, top in tops.items() if j != i)]))
        upper_half = sum(len(own) for j, own in amounts.items() if j != i) // 2
        if len(amounts[i]) >= settings.fewest_immaterial and upper_half:
            if tops[i][-1] < others[-min(rank, upper_half)]:
                found.add(i)
    return found
