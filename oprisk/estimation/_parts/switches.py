"""Which further parts a fit is asked for, and which its history can show."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from oprisk import _checks
from oprisk._checks import Bools
from oprisk.errors import InputError
from oprisk.history import LossHistory
from oprisk.model import CELLS, KINDS, PATTERNS


class Switch(NamedTuple):
    """The kinds of a part that are tried, and whether they are kept without evidence too."""

    kinds: tuple[str, ...]
    always: bool

    @classmethod
    def of(cls, what: str, given: Any, kinds: Iterable[str]) -> "Switch":
        """None leaves the part to the data, True and False decide, and names keep those kinds alone."""
        if given is None or isinstance(given, bool):
            return cls(() if given is False else tuple(kinds), bool(given))
        known = tuple(kinds)
        if not isinstance(given, Iterable) or len(known) == 1:
            raise InputError(f"{what} is {given!r}. Give True, False, or None to leave it to the data.")
        names = [given] if isinstance(given, str) else given
        return cls(tuple(dict.fromkeys(_checks.one_of(what, name, known) for name in names)), True)

    def stored(self, given: Any) -> bool | list[str] | None:
        """What was `given` for it, as JSON data."""
        return given if given is None or isinstance(given, bool) else list(self.kinds)


class Switches(NamedTuple):
    calendar: Switch
    drift: Switch
    dependence: Switch

    @classmethod
    def of(
        cls, history: LossHistory, events: Bools, calendar: Any, drift: Any, dependence: Any
    ) -> "Switches":
        switches = cls(
            Switch.of("calendar", calendar, CELLS),
            Switch.of("drift", drift, KINDS),
            Switch.of("dependence", dependence, ["dependence"]),
        )
        possible = _patterns(history)
        needs = _unmet_needs(history, events, possible, [] if calendar is True else switches.calendar.kinds)
        for name, switch in switches._asdict().items():
            if switch.always and switch.kinds and name in needs:
                raise InputError(
                    f"{name} needs {needs[name]}. Leave it out, and the fit keeps what the data support."
                )
        return switches._replace(
            calendar=switches.calendar._replace(
                kinds=tuple(name for name in possible if name in switches.calendar.kinds)
            )
        )


def _unmet_needs(
    history: LossHistory, events: Bools, possible: Sequence[str], named: Sequence[str]
) -> dict[str, str]:
    """By part, what it needs and the history lacks. `possible` and `named` are patterns of the calendar."""
    if not events.any():
        return dict.fromkeys(Switches._fields, "the events form")
    needs, lacking = {}, [name for name in named if name not in possible]
    if lacking or not possible:
        pattern = lacking[0] if lacking else "a pattern"
        needs["calendar"] = (
            f'dates and a history that can show "{pattern}": a season takes two years, holidays '
            "their list, and the rest steps that are short enough"
        )
    if history.steps / history.steps_per_year < 1.05:
        needs["drift"] = "a history of over a year"
    if np.count_nonzero(events) < 2:
        needs["dependence"] = "two processes of the events form"
    return needs


def _patterns(history: LossHistory) -> list[str]:
    """Those that it can show. A season takes two years, the month's end three months, and a rhythm two weeks."""
    if history.dates is None:
        return []
    years, days = history.steps / history.steps_per_year, history.dates.astype("datetime64[D]")
    enough = {
        "season": years >= 1.95,
        "month_end": years >= 0.25,
        "holiday": np.isin(history._holidays, days).any(),
    }
    return [name for name in PATTERNS[history.step] if enough.get(name, years >= 0.035)]
