"""Where to cut a process into tiers, and which processes are immaterial.

A process is cut only where its sizes depend on something: on time, or on a coupling. The cut is the lowest amount
above which they no longer do. The link with time is the Kruskal-Wallis statistic of the amounts over half-years,
added up over processes where several are tested together. The link with a coupling is a rank correlation.

A link with time asks for no cut if the amounts only drift gently, as prices do, and large and small ones alike.
"""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from oprisk._checks import Bools, Floats, Ints
from oprisk._tracking import LogAmounts, Periods
from oprisk.estimation._drift import fit_amount_level
from oprisk.estimation._settings import FitSettings
from oprisk.history import LossHistory
from oprisk.model import FLUTTER, PERIOD, PERIODS_A_YEAR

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


def _centred_ranks(values: Floats | Bools) -> Floats:
    """Return the mid-ranks, scaled to a mean of 0 and a variance of 1; or 0 where all are equal."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[which] - len(values) / 2
    return ranks / max(float(ranks.std()), 1e-300)


def _rank_sums(samples: Sequence[tuple[Floats, Ints]], cut: float) -> Floats:
    """Return by half-year the sum of the centred ranks of the amounts above the cut, and their number.

    Each sample has one process's amounts and their half-years.
    """
    size = max(int(block.max(initial=0)) for _, block in samples) + 1
    sums = np.zeros((2, size))
    for amounts, block in samples:
        if np.count_nonzero(above := amounts >= cut) > 1:
            sums += [np.bincount(block[above], x, size) for x in (_centred_ranks(amounts[above]), None)]
    return sums


def _time_link(rank_sums: Floats) -> float:
    """Return the p-value of a link with time. One test takes the half-years singly, and one the clearest step."""
    sums, counts = rank_sums[:, rank_sums[1] > 0]
    if len(counts) < 2:
        return 1.0
    before = np.cumsum(counts)[:-1]
    step = (np.cumsum(sums)[:-1] ** 2 / (before * (1 - before / counts.sum()))).max()
    singly = scipy.special.chdtrc(len(counts) - 1, sums**2 @ (1 / counts))
    return float(2 * min(singly, scipy.special.chdtrc(1, step) * len(before) / 2))


def _same_link(rank_sums: Floats, found: Floats) -> tuple[float, float]:
    """Return the share that is left of a link that was `found` among more amounts, and the p-value of that."""
    sums, counts = rank_sums
    direction = found[0] / (found[1] + 1)
    direction -= direction @ counts / max(counts.sum(), 1)
    information = direction**2 @ counts + 1e-300
    return direction @ sums / information, float(
        scipy.special.ndtr(-(direction @ sums) / math.sqrt(information))
    )


def _lowest_unlinked(cuts: Sequence[float], is_linked: Callable[[float], bool]) -> int:
    return next((k for k, cut in enumerate(cuts) if not is_linked(cut)), len(cuts) - 1)


def _cut_by_time(samples: Sequence[tuple[Floats, Ints]], level: float, settings: FitSettings) -> float | None:
    """Return one cut for these samples, if their link with time has a p-value below `level`."""
    amounts = np.concatenate([own for own, _ in samples])
    tried = candidate_cuts(amounts, settings.fewest_large)
    if not tried or not _time_link(found := _rank_sums(samples, 0.0)) < level:
        return None

    def is_linked(cut: float) -> bool:
        left, p_value = _same_link(_rank_sums(samples, cut), found)
        return left > settings.link_trace and p_value < settings.above_cut_level

    # A trace of the link is likely left at the first cut that shows none, unless a wide gap sets the small apart.
    k = min(_lowest_unlinked(tried, is_linked) + 1, len(tried) - 1)
    logs = np.log(np.unique(amounts[(amounts >= tried[max(k - 4, 0)]) & (amounts <= tried[k])]))
    if len(logs) > 1 and (gaps := np.diff(logs)).max() > np.ptp(logs) / 2 and gaps.max() > math.log(3):
        return math.exp(logs[gaps.argmax()] + gaps.max() / 2)
    return tried[k]


class _Scales:
    """The drift of the amounts as it would be without tiers, to tell whether that would do."""

    def __init__(
        self, history: LossHistory, settled: Bools, processes: Collection[int], settings: FitSettings
    ) -> None:
        n, periods = len(history.names), Periods.cut(history.steps, PERIOD[history.step])
        self.amounts = LogAmounts.of(history, history.threshold, np.full(n, np.inf), periods).among(settled)
        free = np.isin(range(n), list(processes))
        found = fit_amount_level(self.amounts, free, False, np.zeros(n, dtype=bool), settings)
        self.logs, self.settings = np.log(found[1]) if found else np.zeros((1, n)), settings
        self.shocks = (
            np.hypot(found[0].motion[:-1, FLUTTER], found[0].motion[-1, FLUTTER]) if found else np.zeros(n)
        )

    def explain(self, processes: Sequence[int]) -> bool:
        """Return whether the level of these processes moves gently, and their largest and smallest amounts with it."""
        (period, process, value, _), settings = self.amounts, self.settings
        counts = np.bincount(process, minlength=self.logs.shape[1])[processes]
        level, most = (
            np.average(self.logs[:, processes], axis=1, weights=counts),
            math.log(settings.gentle_drift),
        )
        year = min(PERIODS_A_YEAR, len(level) - 1)
        fastest = np.abs(level[year:] - level[: len(level) - year]).max()
        if (
            not 0 < fastest < most
            or np.ptp(level) > 3 * most
            or np.average(self.shocks[processes], weights=counts) > most
        ):
            return False
        # A change in collection passes for a higher level. But then few restated amounts lie at either end.
        largest, smallest, levels = [], [], []
        for i in processes:
            logs = self.logs[period[process == i], i]
            restated = value[process == i] - logs
            low, high = np.quantile(restated, [settings.large_loss_share, 1 - settings.large_loss_share])
            largest += (restated > high).tolist()
            smallest += (restated < low).tolist()
            levels += _centred_ranks(logs).tolist()
        is_large, is_small, height = map(np.array, (largest, smallest, levels))
        halved = 2 * is_small[height > 0].sum() < is_small[height < 0].sum()
        lags = [size_link(ends, height) < -settings.lagging_link for ends in (is_large, is_small)]
        return not (lags[0] or (lags[1] and halved))


def cuts_by_time(
    history: LossHistory, settled: Bools, processes: Collection[int], settings: FitSettings
) -> dict[int, float]:
    """Return a cut for each of the `processes` whose `settled` amounts depend on time, alone or with the others."""
    step, process, amount = history.events
    block = (history.steps - 1 - step) // max(history.steps_per_year // 2, 1)
    samples = {i: (amount[own], block[own]) for i in processes if (own := settled & (process == i)).any()}
    scales, cuts = functools.cache(lambda: _Scales(history, settled, samples, settings)), {}
    for i, sample in samples.items():
        if (
            cut := _cut_by_time([sample], settings.cut_level / len(samples), settings)
        ) and not scales().explain([i]):
            cuts[i] = cut
    rest = [i for i in samples if i not in cuts]
    if len(rest) > 1 and (cut := _cut_by_time([samples[i] for i in rest], settings.cut_level, settings)):
        for i in () if scales().explain(rest) else rest:
            amounts = samples[i][0]
            if amounts.min() < cut and len(np.unique(amounts[amounts >= cut])) >= settings.fewest_large / 4:
                cuts[i] = cut_below(np.sort(amounts), int(np.count_nonzero(amounts >= cut)))
    return cuts


def size_link(amounts: Floats | Bools, pushes: Floats) -> float:
    """Return the rank correlation of the amounts with what pushed at each, in standard errors."""
    if len(amounts) < 3:
        return 0.0
    return float(_centred_ranks(amounts) @ _centred_ranks(pushes) / math.sqrt(len(amounts)))


def cut_by_followers(amounts: Floats, pushes: Floats, settings: FitSettings) -> float | None:
    """Return a cut if a coupling's followers are larger or smaller than usual. `pushes` is its count C at each."""
    tried = candidate_cuts(amounts, settings.fewest_large)
    ranks = _centred_ranks(pushes) if tried else pushes
    # This is `size_link` of being above each cut, without ranking anew for each.
    above = (amounts >= cut for cut in tried)
    links = [
        abs(ranks[large].sum()) / math.sqrt(max(large.sum() * (1 - large.mean()), 1e-300)) for large in above
    ]
    if max(links, default=0.0) < settings.follower_link:
        return None

    def is_linked(cut: float) -> bool:
        link = size_link(amounts[amounts >= cut], pushes[amounts >= cut])
        return bool(scipy.special.chdtrc(1, link * link) < settings.above_cut_level)

    higher = tried[int(np.argmax(links)) :]
    return higher[_lowest_unlinked(higher, is_linked)]


def leaves_link(amounts: Floats, pushes: Floats, large: Bools, settings: FitSettings) -> bool:
    """Return whether followers still differ in size among the `large` amounts, or might if those were more."""
    if abs(link := size_link(amounts[large], pushes[large])) > settings.follower_link / 2 + 0.5:
        return True
    larger = np.sort(amounts)[-2 * np.count_nonzero(large) :][0] <= amounts
    return link > 0 and size_link(amounts[larger], pushes[larger]) > settings.follower_link / 2


def immaterial_processes(amounts: Mapping[int, Floats], settings: FitSettings) -> set[int]:
    """Return the processes with many amounts, none of which is among the largest of the others."""
    found, rank = set(), settings.material_rank
    tops = {i: np.sort(own)[-rank:] for i, own in amounts.items() if len(own)} if rank else {}
    for i in sorted(tops, key=lambda i: tops[i][-1]):  # the least first, so that it sets no bar for the rest
        others = [j for j in tops if j != i and j not in found]
        upper_half = sum(len(amounts[j]) for j in others) // 2
        if len(amounts[i]) >= settings.fewest_immaterial and upper_half:
            bar = np.sort(np.concatenate([tops[j] for j in others]))[-min(rank, upper_half)]
            found |= {i} if tops[i][-1] < bar else set()
    return found
