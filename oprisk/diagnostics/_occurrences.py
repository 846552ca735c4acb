"""Tests of when losses occur.

Each looks at `occurred - p`, which has mean 0 given the past if the model is right. So the
clusters that the couplings explain raise no alarm. In the events form, the tests of the week and of a trend
count events. Both look at each process, and at the sum of all.
"""

from typing import NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk._text import amount
from oprisk.diagnostics._predictions import AmountSeries, Predictions
from oprisk.diagnostics._verdict import Check, verdict
from oprisk.history import LossHistory
from oprisk.model import WEEK, coincidences

_WEEKDAYS = ("Mondays", "Tuesdays", "Wednesdays", "Thursdays", "Fridays", "Saturdays", "Sundays")
_FEWEST = 5  # steps with a loss, and without, for a test that rests on a limit law
_EDGE = 1e-12


class Calibration(NamedTuple):
    """The steps of one process, in groups by the model's chance of a loss.

    The chance rises from group to group, and within one the odds differ by less than a factor of 2.
    Divided by `steps`, the other arrays make a calibration plot.

    Attributes
    ----------
    steps : numpy.ndarray
        How many are in each group.
    losses : numpy.ndarray
        How many of them had a loss.
    expected : numpy.ndarray
        How many the model expects.
    low, high : numpy.ndarray
        A band that holds `losses` in at least 95% of histories.
    """

    steps: Ints
    losses: Ints
    expected: Floats
    low: Ints
    high: Ints


def calibration(occurred: Bools, p: Floats) -> Calibration:
    from scipy import special

    steps, losses, expected = _groups(occurred, p)
    bounds = np.empty((2, len(steps)), dtype=np.int64)
    for k, (n, mean) in enumerate(zip(steps, expected, strict=True)):
        bounds[:, k] = np.searchsorted(special.bdtr(np.arange(n + 1), n, min(mean / n, 1.0)), [0.025, 0.975])
    return Calibration(steps, losses, expected, bounds[0], bounds[1])


def _groups(occurred: Bools, p: Floats) -> tuple[Ints, Ints, Floats]:
    """Within a group the odds of a loss differ by less than a factor of 2."""
    from scipy import special

    octave = np.floor(special.logit(np.clip(p, _EDGE, 1 - _EDGE)) / np.log(2)).astype(np.int64)
    group = octave - octave.min()
    steps = np.bincount(group)
    losses = np.bincount(group[occurred], minlength=len(steps))
    return steps[steps > 0], losses[steps > 0], np.bincount(group, p)[steps > 0].astype(np.float64)


def miscalibrated(seen: Predictions) -> Check:
    """Each group's count against the binomial law, whose tails are the widest for its mean."""
    from scipy import special

    tables = [_groups(*process) for process in zip(seen.occurred, seen.p, strict=True)]
    p_values, worst = np.empty(len(tables)), []
    for i, (steps, losses, expected) in enumerate(tables):
        p = np.minimum(expected / steps, 1.0)
        tail = np.minimum(special.bdtr(losses, steps, p), special.bdtr(steps - losses, steps, 1 - p))
        p_values[i] = 2 * tail.min() * len(tail)
        worst.append(tail.argmin())

    def describe(i: int) -> str:
        steps, losses, expected = (column[worst[i]] for column in tables[i])
        return (
            f'"{seen.model.names[i]}" has {losses:,} in {steps:,} steps where the model expects '
            f"{amount(expected)}"
        )

    return verdict(
        "miscalibrated",
        p_values,
        describe,
        "Losses occur about as often as the model says, at low and at high probabilities.",
        "Losses do not occur as often as the model says: {}. Review theta, the couplings and their windows.",
    )


class _Series(NamedTuple):
    """By step: the losses, their mean and their variance, for each process and then for all together.

    A rhythm or a trend that many sparse processes share shows only in their sum.
    """

    labels: list[str]
    losses: Floats
    expected: Floats
    variance: Floats
    trials: Floats
    dispersion: Floats
    testable: Bools

    @classmethod
    def of(cls, seen: Predictions) -> "_Series":
        labels, n = [f'"{name}"' for name in seen.model.names], len(seen.p)
        p = np.clip(seen.p, _EDGE, 1 - _EDGE)
        rows, trials, dispersion = [seen.occurred.astype(np.float64), p, p * (1 - p)], [1.0] * n, [1.0] * n
        for i, law in enumerate(seen.model.events):
            if law and not law.at_most_one:  # a Poisson count is a binomial one of very many trials
                events, rate = seen.events[i], np.maximum(seen.rate[i], _EDGE)
                rows[0][i], rows[1][i], rows[2][i] = events, rate, rate
                trials[i] = 1000 * max(1.0, events.mean(), rate.max())
                dispersion[i] = max(law.dispersion, np.var(events - rate) / max(rate.mean(), events.mean()))
        if n > 1:
            rows = [np.vstack([part, part.sum(axis=0)]) for part in rows]
            labels.append("all processes together")
            trials.append(sum(trials))
            # Losses that come together make the sum vary more, which is another check's business.
            dispersion.append(max(1.0, np.var(rows[0][-1] - rows[1][-1]) / rows[2][-1].mean()))
        count = rows[0].sum(axis=1)
        rarer = np.minimum(count, np.multiply(trials, p.shape[1]) - count)
        testable = rarer >= _FEWEST * np.floor(dispersion)
        return cls(labels, rows[0], rows[1], rows[2], np.array(trials), np.array(dispersion), testable)


def _weekdays(history: LossHistory) -> tuple[Ints, list[str]]:
    if history.dates is not None:
        return (history.dates.astype("datetime64[D]").astype(np.int64) + 3) % 7, list(_WEEKDAYS)
    per_day, days = WEEK[history.step]
    return np.arange(history.steps) // per_day % days, [f"day {k + 1} of {days}" for k in range(days)]


def _beyond(has: bool) -> str:
    """For a pattern of which the model `has` a part."""
    return " beyond what the model has" if has else ""


def _remedy(seen: Predictions, has: bool, flag: str, otherwise: str) -> str:
    """For what is left of a pattern that the events form can model, and that this model `has` or lacks."""
    if has:
        return otherwise
    if not any(seen.model.events):
        return "The events form models it (--form events)"
    needs = ", which needs dates" if seen.history.dates is None and "calendar" in flag else ""
    return f"Have the fit keep that part ({flag}){needs}"


def weekday_pattern(seen: Predictions, series: _Series) -> Check:
    """The likelihood-ratio test of a weekday effect, with Williams's correction for small counts."""
    if seen.history.step not in WEEK:
        return Check("weekday_pattern", True, None, f"Not tested: a step is a {seen.history.step}.")
    weekday, titles = _weekdays(seen.history)
    present, day = np.unique(weekday[-seen.p.shape[1] :], return_inverse=True)
    member = (day[:, None] == np.arange(len(present))).astype(np.float64)
    losses, trials = series.losses @ member, np.outer(series.trials, member.sum(axis=0))
    p_values = np.full(len(losses), np.nan)
    if len(present) > 1:
        rows = series.testable
        p_values[rows] = _homogeneity(
            losses[rows], (series.expected @ member)[rows], trials[rows], series.dispersion[rows]
        )

    def describe(i: int) -> str:
        rate = losses[i] / trials[i]
        low, high = (f"{losses[i, k]:,.0f} on {titles[present[k]]}" for k in (rate.argmin(), rate.argmax()))
        return f"{series.labels[i]}, {low} against {high}"

    longer = "--step week" if seen.history.step == "business-day" else "--step business-day or --step week"
    has = bool(seen.model.calendar and "weekday" in seen.model.calendar.effects)
    remedy = _remedy(
        seen, has, "--calendar weekday", f"It may have changed: fit recent years (--start), or try {longer}"
    )
    return verdict(
        "weekday_pattern",
        p_values,
        describe,
        f"No day of the week stands out{_beyond(has)}.",
        f"Losses follow the week{_beyond(has)}: {{}}. That can pass for contagion. {remedy}.",
    )


def _homogeneity(losses: Floats, expected: Floats, trials: Floats, dispersion: Floats) -> Floats:
    """For each row: do the columns depart from what is expected by more than one common odds ratio?"""
    from scipy import special

    count, size, k = losses.sum(axis=1), trials.sum(axis=1), losses.shape[1]
    shift = special.logit(count / size) - special.logit(expected.sum(axis=1) / size)
    fitted = trials * special.expit(special.logit(expected / trials) + shift[:, None])
    deviance = 2 * (special.kl_div(losses, fitted) + special.kl_div(trials - losses, trials - fitted))
    williams = 1 + (k + 1) / (6 * np.minimum(count, size - count))
    return special.chdtrc(k - 1, np.maximum(deviance.sum(axis=1), 0) / (williams * dispersion))


def trend(seen: Predictions, series: _Series) -> Check:
    """The score test of a linear trend in the log odds of a loss, and Spearman's in the amounts."""
    from scipy import special

    time = np.arange(seen.p.shape[1], dtype=np.float64)
    centred = time - (series.variance @ time / series.variance.sum(axis=1))[:, None]
    score = np.einsum("it,it->i", centred, series.losses - series.expected)
    variance = np.einsum("it,it,it->i", centred, centred, series.variance) * series.dispersion
    z = np.divide(
        score, np.sqrt(variance), out=np.full_like(score, np.nan), where=series.testable & (variance > 0)
    )
    z = np.concatenate([z, [_trend_in_size(amounts) for amounts in seen.amounts]])

    def describe(k: int) -> str:
        if k < len(score):
            half = len(time) // 2
            early, late = series.losses[k, :half].sum(), series.losses[k, -half:].sum()
            return f"{series.labels[k]}, from {early:,.0f} in the first half to {late:,.0f} in the second"
        recorded = seen.amounts[k - len(score)].recorded
        early, late = (amount(float(np.median(part))) for part in np.array_split(recorded, 2))
        return f"{series.labels[k - len(score)]}, from a median amount of {early} to {late}"

    has = "drift" in seen.model._parts
    remedy = _remedy(
        seen, has, "--drift on", "Fit recent years (--start), declare any --threshold, or give a --driver"
    )
    return verdict(
        "trend",
        2 * special.ndtr(-np.abs(z)),
        describe,
        f"Neither the frequency nor the size of losses drifts{_beyond(has)}.",
        f"Losses drift over time{_beyond(has)}: {{}}. That can pass for contagion. {remedy}.",
    )


def _trend_in_size(amounts: AmountSeries) -> float:
    """Spearman's correlation of size with time, in standard errors."""
    _, which, ties = np.unique(-amounts.survival, return_inverse=True, return_counts=True)
    if len(ties) < _FEWEST or amounts.time[0] == amounts.time[-1]:
        return np.nan
    rank = (np.cumsum(ties) - ties / 2)[which]
    return float(np.corrcoef(rank, amounts.time)[0, 1] * np.sqrt(len(rank) - 1))


def same_step_dependence(seen: Predictions) -> Check:
    """The covariance of two processes' surprises.

    For rare losses it is a count of coincidences less its mean, so its tail is taken from the
    Poisson law of the same variance: the normal law would raise many false alarms.
    """
    from scipy import special

    surprise, spread = seen.occurred - seen.p, seen.p * (1 - seen.p)
    surprise -= surprise.mean(axis=1, keepdims=True)
    i, j = np.triu_indices(len(surprise), 1)
    tied, has = _tied(seen)[i, j], "dependence" in seen.model._parts
    excess, variance = (surprise @ surprise.T)[i, j] - tied, (spread @ spread.T)[i, j] + tied
    tail = special.gammainc(variance + np.abs(excess), variance)

    def describe(k: int) -> str:
        together = np.count_nonzero(seen.occurred[i[k]] & seen.occurred[j[k]])
        names = seen.model.names[i[k]], seen.model.names[j[k]]
        return '"{}" and "{}"'.format(*names) + (
            f" share {together:,} steps, against {max(together - excess[k], 0):,.1f} in the model"
        )

    # Ordered by p-value, which underflows for strong dependence: the stable sort then needs this order.
    order = np.argsort(-np.abs(excess) / np.sqrt(np.maximum(variance, _EDGE)), kind="stable")
    return verdict(
        "same_step_dependence",
        np.where(variance > 0, 2 * tail, np.nan)[order],
        lambda k: describe(order[k]),
        "The processes have losses in the same step about as often as the model says.",
        f"Losses within a step depend on each other{_beyond(has)}: {{}}. So the total's tail may be misjudged. "
        f"{_remedy(seen, has, '--dependence on', 'Merge those processes, or take a shorter step')}.",
    )


def _tied(seen: Predictions) -> Floats:
    """(N, N): the steps with a loss of both that the model's dependence adds."""
    added, dependence = np.zeros((len(seen.p),) * 2), seen.model.dependence
    if not dependence:
        return added
    for group in dependence.groups:
        chances = [
            tie.occurrence if seen.model.events[i] else 0.0 for i in group if (tie := dependence.ties[i])
        ]
        added[np.ix_(group, group)] = np.outer(chances, chances) * coincidences(seen.p[group].T)
    return added


def occurrence_checks(seen: Predictions) -> list[Check]:
    series = _Series.of(seen)
    return [
        miscalibrated(seen),
        weekday_pattern(seen, series),
        trend(seen, series),
        same_step_dependence(seen),
    ]
