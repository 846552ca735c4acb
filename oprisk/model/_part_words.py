"""The further parts of a model, each in plain sentences."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from oprisk._checks import Floats
from oprisk._text import amount
from oprisk.model._calendar import CELLS, day_words
from oprisk.model._drift import FLUTTER, JUMP, KEEP, MOVE, PERIODS_A_YEAR, Level, long_run_variance
from oprisk.model._fields import ModelFields
from oprisk.model._links import factor
from oprisk.model._response import EventResponse, responses

Quote = Callable[[str], str]

TITLES = {
    "hour": "Time of day",
    "weekday": "Weekdays",
    "month_end": "Month ends",
    "holiday": "Holidays",
    "season": "Seasons",
}
_NAMED = 3
_APART = math.log(1.15)  # from the rest, for a process to be named


def usual_events(model: ModelFields) -> Floats:
    """Each process's share of the events of quiet times."""
    answers = zip(responses(model), model.theta, strict=True)
    rates = (
        np.array([float(own.rate(theta)) * isinstance(own, EventResponse) for own, theta in answers]) + 1e-300
    )
    return rates / rates.sum()


def overall(model: ModelFields, pattern: str) -> dict[str, float]:
    """The multiplier of all processes together, in each cell that the model's steps can fall in."""
    assert model.calendar
    cells = dict(
        zip(CELLS[pattern], (usual_events(model) @ model.calendar.effects[pattern]).tolist(), strict=True)
    )
    never = ("Saturday", "Sunday", "the last working day") if model.step == "business-day" else ()
    return {cell: value for cell, value in cells.items() if cell not in never}


def listed(items: Sequence[str]) -> str:
    return ", ".join(items[:_NAMED]) + (f" and {len(items) - _NAMED:,} more" if len(items) > _NAMED else "")


def _calendar(model: ModelFields, quote: Quote) -> Iterator[tuple[str, str]]:
    for pattern, table in model.calendar.effects.items() if model.calendar else ():
        cells = overall(model, pattern)
        high, low = max(cells, key=cells.__getitem__), min(cells, key=cells.__getitem__)
        when = {"hour": "at", "season": "in"}.get(pattern, "on")
        text = f"the rate is {cells[high]:.2f} times its average {when} {high}, and {cells[low]:.2f} times {when} {low}"
        unlike = np.abs(np.log(table / (usual_events(model) @ table))).max(axis=1) * (table != 1).any(axis=1)
        others = [quote(model.names[i]) for i in np.argsort(-unlike, kind="stable") if unlike[i] > 2 * _APART]
        yield TITLES[pattern], text + f". A pattern of their own: {listed(others)}" * bool(others)


def _level(model: ModelFields, kind: str, level: Level, quote: Quote) -> str:
    weights, (mean, variance) = usual_events(model) * level.drifts + 1e-300, level.of_processes(level.belief)
    weights /= weights.sum()
    motion, sentences = level.motion, []

    def typical(variances: Floats) -> str:
        """Of one process's log level, as a share."""
        return f"{math.expm1(math.sqrt(weights @ variances[:-1] + variances[-1])):.0%}"

    if level.wanders:
        today, lasting = float(weights @ np.exp(level.log_today)), long_run_variance(motion)
        subject = "events are" if kind == "rate" else "amounts are"
        how = (
            "as frequent"
            if kind == "rate"
            else "as large" + " above the threshold" * bool(model.threshold.any())
        )
        sentences.append(f"{subject} now {today:.2f} times {how} as in the long run")
        away = np.abs(level.log_today - math.log(today)) * level.drifts
        low, high = (np.exp(mean + z * np.sqrt(variance)) for z in (-1.645, 1.645))
        named = [
            f"{quote(model.names[i])} {math.exp(level.log_today[i]):.2f} (90% within {low[i]:.2f} to {high[i]:.2f})"
            for i in np.argsort(-away, kind="stable")
            if away[i] > _APART
        ]
        sentences += [f"Apart from the rest: {listed(named)}"] * bool(named)
        kept = motion[:, KEEP] ** PERIODS_A_YEAR
        fading = np.average(kept, weights=np.append(weights, 1.0) * lasting + 1e-300)
        shared, own = motion[-1, JUMP] > 0, motion[:-1, JUMP].any()
        who = (
            "Each level moves"
            if own and not shared
            else "The levels move, partly together,"
            if own
            else "The level moves"
        )
        sentences.append(
            f"{who} by about {typical(lasting * (1 - kept**2))} in a year"
            + ", at times in a jump" * bool((motion[:, JUMP] > motion[:, MOVE]).any())
            + f", and a year undoes {1 - fading:.0%} of a departure"
        )
    if motion[:, FLUTTER].any():
        swing = f"months differ by about {typical(motion[:, FLUTTER] ** 2)} beyond chance"
        sentences.append(f"Single {swing}" if sentences else f"no lasting drift, but single {swing}")
    return ". ".join(sentences) or "the level stays where it is"


def _drivers(model: ModelFields, quote: Quote) -> Iterator[tuple[str, str]]:
    for driver in model.drivers:
        assert model.calendar
        assert model.step
        year = model.calendar.dates(model.step, model.calendar.steps_per_year)
        members, effects = driver._members(model.names), driver._effects(model.names)
        if driver.exposure:
            whose = (
                "every rate"
                if len(members) == len(model.names)
                else f"the rate of {listed([quote(model.names[i]) for i in members])}"
            )
            text = f"{whose} is in proportion to it"
        else:
            rise = float(f"{driver.values.std() or 1.0:.1g}")
            members.sort(key=lambda i: -abs(effects[i]))
            each = [
                f"{quote(model.names[i])} by {factor(math.exp(min(rise * effects[i], 700)))}" for i in members
            ]
            text = f"a rise of {rise:,g} multiplies the rate of {listed(each)}"
        path = "given until" if driver.dates[-1] >= model.calendar.today else "held since"
        yield (
            f"Driver {quote(driver.name)}",
            f"{text}. It averages {amount(float(driver._at(year, model.step).mean()))} in the year ahead "
            f"({path} {day_words(driver.dates[-1])}), against a usual {amount(driver.centre or 0.0)}",
        )


def _dependence(model: ModelFields, quote: Quote) -> Iterator[tuple[str, str]]:
    ties = model.dependence.ties if model.dependence else ()
    for group in model.dependence.groups if model.dependence else ():
        members = sorted(((tie, i) for i in group if (tie := ties[i])), reverse=True)
        if len(members) > 1:
            (one, i), (other, j) = members[:2]
            commoner = max(float(responses(model)[k].chance(model.theta[k])) for k in (i, j))
            joined = one.occurrence * other.occurrence
            together = joined + (1 - joined) * commoner  # in a step in which the rarer has a loss
            yield (
                "Losing together",
                f"{listed([quote(model.names[k]) for _, k in members])} share events. Of the first two, a loss "
                f"of the rarer comes with one of the other {together:.0%} of the time, against {commoner:.0%} by "
                f"chance; and {one.size * other.size / max(together, 1e-300):.0%} of those pairs are alike in size",
            )


def part_sentences(model: ModelFields, quote: Quote = '"{}"'.format) -> list[tuple[str, str]]:
    """A title and a text for each thing that the further parts do."""
    if not model._parts:
        return []
    levels = model.drift.levels if model.drift else {}
    drift = [(f"Drift of the {kind}", _level(model, kind, level, quote)) for kind, level in levels.items()]
    return [*_calendar(model, quote), *drift, *_drivers(model, quote), *_dependence(model, quote)]
