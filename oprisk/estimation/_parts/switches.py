"""Which further parts a fit is asked for, and which its history can show."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from oprisk import _checks
from oprisk._checks import Bools
from oprisk.errors import InputError
from oprisk.history import LossHistory
from oprisk.model._calendar import CELLS, PATTERNS
from oprisk.model._drift import KINDS


class Switch(NamedTuple):
    """The kinds of a part that are tried, and whether they are kept without evidence too."""

    kinds: tuple[str, ...]
    always: bool

    @classmethod
    def of(cls, what: str, given: Any, kinds: Iterable[str]) -> "Switch":
        """None leaves the part to the data, True and False decide, and names keep those kinds alone."""
        if given is None or isinstance(given, bool):
            return cls(() if given is False else tuple(kinds), bool(given))
        if not isinstance(given, Iterable) or not (known := tuple(kinds))[1:]:
            raise InputError(f"{what} is {given!r}. Give True, False, or None to leave it to the data.")
        names = [given] if isinstance(given, str) else given
        return cls(tuple(dict.fromkeys(_checks.one_of(what, name, known) for name in names)), True)


class Wanted(NamedTuple):
    calendar: Switch
    drift: Switch
    dependence: Switch

    @classmethod
    def of(cls, history: LossHistory, events: Bools, calendar: Any, drift: Any, dependence: Any) -> "Wanted":
        wanted = cls(
            Switch.of("calendar", calendar, CELLS),
            Switch.of("drift", drift, KINDS),
            Switch.of("dependence", dependence, ["dependence"]),
        )
        years, possible = history.steps / history.steps_per_year, _patterns(history)
        lacking = [name for name in wanted.calendar.kinds if name not in possible]
        faults = {
            "calendar": (not possible or (calendar is not True and lacking))
            and f'dates and a history that can show "{[*lacking, "a pattern"][0]}": a season takes two years, holidays '
            "their list, and the rest steps that are short enough",
            "drift": years < 1.05 and "a history of over a year",
            "dependence": np.count_nonzero(events) < 2 and "two processes of the events form",
        }
        for name, switch in wanted._asdict().items():
            if (
                switch.always
                and switch.kinds
                and (fault := faults[name] if events.any() else "the events form")
            ):
                raise InputError(
                    f"{name} needs {fault}. Leave it out, and the fit keeps what the data support."
                )
        return wanted._replace(
            calendar=wanted.calendar._replace(
                kinds=tuple(name for name in possible if name in wanted.calendar.kinds)
            )
        )


def _patterns(history: LossHistory) -> list[str]:
    """Those that it can show."""
    if history.dates is None:
        return []
    years, days = history.steps / history.steps_per_year, history.dates.astype("datetime64[D]")
    enough = {
        "season": years >= 1.95,
        "month_end": years >= 0.25,
        "holiday": np.isin(history.holidays, days).any(),
    }
    return [name for name in PATTERNS[history.step] if enough.get(name, years >= 0.035)]
