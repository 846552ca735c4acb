"""Scenarios: losses that a workshop foresees, added to a process as far as its own do not already imply them.

The added losses arrive as a Poisson process of their own, which no calendar, driver, drift or coupling moves.
Each counts as a loss of its process. `oprisk.add_scenarios` works out how many to add.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _limits, _special
from oprisk._checks import Floats
from oprisk._text import amount as written
from oprisk._text import duration, percent, printable
from oprisk._vocabulary import MAX_WINDOW
from oprisk.errors import InputError

_MOST_MULTIPLIER = 1000.0
_MOST_ROWS = 100 * _limits.POINTS
_COMMONEST = 1e-3  # years between two losses


class KnockOn(NamedTuple):
    """What a scenario's loss sets off in a process, as `Scenario.sets_off` lists it.

    Attributes
    ----------
    target : str
        The process whose rate rises.
    multiplier : float
        How many times its quiet rate it then has.
    t_star : int
        For how many steps after the loss.
    """

    target: str
    multiplier: float
    t_star: int


@functools.lru_cache(maxsize=4 * _limits.ENTRIES)
def _as_table(added: tuple[tuple[float, float], ...]) -> Floats:
    return _checks.frozen(np.array(added))


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


@dataclass(frozen=True)
class Scenario:
    """A workshop's statement that a process loses at least some amount once in so many years.

    `oprisk.add_scenarios` tops a model up to it. If the model already has losses of 50m once in 100 years, a
    scenario of once in 40 adds them once in 67. Nothing that was fitted changes, and no tail is lowered.

    Parameters
    ----------
    name : str
        What the workshop calls it.
    process : str
        Where it strikes. That process may have no data.
    amount : float, str or list
        One amount, such as `50e6` or `"50m"`, which all added losses then have. Or several, for a range: between
        two of them the rate falls as a power of the amount. The attribute is a rising tuple of floats.
    once_in_years : float or list of float
        For each amount, the mean number of years between losses of at least that size.
    sets_off : list of tuple, optional
        Each a (target, multiplier, t_star): for `t_star` steps after an added loss, the target process has 1 to
        1,000 times its quiet rate. An added loss sets off the couplings of its own process in any case.
    note : str, optional
        The reasons, for the report.
    unit : str, list or dict, optional
        Where the losses were read with `units`, the unit that it strikes, such as "UK Ltd". Several of one column
        share each of its losses: equally in a list, or as `{"UK Ltd": 0.7, "Parent AG": 0.3}`. By any other column
        it falls as its process's recorded losses do. The attribute has pairs of a name and a share.
    implied : tuple of float, optional
        Set by `oprisk.add_scenarios`. For each amount, the yearly rate of losses of at least that size that the
        process has without any scenario.
    added : tuple of pairs, optional
        Set by `oprisk.add_scenarios`. Each is an amount, and the yearly rate of added losses of at least that
        size. Between two amounts the rate is linear.

    See Also
    --------
    oprisk.add_scenarios : Add scenarios to a model or a fit.

    Notes
    -----
    No added loss is above the last amount, so nothing is extrapolated that the workshop did not say. VaR at
    99.9% looks at 1 year in 1,000: if a loss could be larger at those odds, add that point.

    The added losses arrive as a Poisson process of their own, which no calendar, driver, drift or coupling moves.
    The process's cap holds for them too. Scenarios of one process are different events, so their rates add up.

    Examples
    --------
    >>> import oprisk
    >>> print(oprisk.Scenario("Rogue trader", "Trading", "50m", 40))
    "Rogue trader": 50,000,000 once in 40 years, in "Trading"
    >>> outage = oprisk.Scenario("Outage", "IT", [2e6, 12e6], [10, 100], sets_off=[("Payments", 5, 10)])
    >>> outage.sets_off[0]
    KnockOn(target='Payments', multiplier=5.0, t_star=10)
    """

    name: str
    process: str
    amount: Any
    once_in_years: Any
    _: KW_ONLY
    sets_off: Sequence[Any] = ()
    note: str = ""
    unit: Any = ()
    implied: tuple[float, ...] = ()
    added: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        for key in ("name", "process", "note"):
            _checks.text(f"A scenario's {key}", vars(self)[key], may_be_empty=key == "note")
        with _checks.within(f'The scenario "{self.name}"'):
            amounts, years = _points(_several(self.amount), _several(self.once_in_years))
            rows = _limits.at_most("rows in added", _several(self.added), _MOST_ROWS)
            if any(len(_several(row)) != 2 for row in rows):
                raise InputError("added needs pairs of an amount and a rate. Leave it to add_scenarios.")
            added = tuple((_checks.positive("added", x), _checks.real("added", r)) for x, r in rows)
            steps = itertools.pairwise([*added, (1e150, 0.0)])
            if not all(x <= y and 1e7 > r >= s for (x, r), (y, s) in steps):
                raise InputError("added needs rising amounts and falling rates. Leave it to add_scenarios.")
            vars(self).update(
                amount=amounts,
                once_in_years=years,
                sets_off=_knock_ons(self.sets_off),
                unit=_units(self.unit),
                implied=tuple(_checks.real("implied", rate) for rate in _several(self.implied)),
                added=added,
            )

    @property
    def _rate(self) -> float:
        """The yearly rate of all added losses."""
        return self.added[0][1]

    @property
    def _table(self) -> Floats:
        return _as_table(self.added)

    def _stated(self, amounts: Floats) -> Floats:
        """The stated yearly rate of losses of at least each of these amounts."""
        rates = np.exp(np.interp(np.log(amounts), np.log(self.amount), -np.log(self.once_in_years)))
        return np.where(amounts <= self.amount[-1], rates, 0.0)

    def _adds(self, amounts: Floats) -> Floats:
        """The yearly rate of added losses of at least each of these amounts."""
        sizes, rates = np.transpose(self.added)
        return np.interp(amounts, sizes, rates, right=0.0)

    def _sizes(self, rates: Floats) -> Floats:
        """The inverse of `_adds`, with the least amount for any higher rate."""
        amounts, added_rates = np.transpose(self.added[::-1])
        return np.interp(rates, added_rates, amounts)

    def _amount_at(self, rate: float) -> float:
        """The added amount that is reached at this yearly rate, in the engine's own arithmetic. 0 if none is."""
        for (low, often), (high, seldom) in itertools.pairwise(self.added):
            if seldom <= rate < often:
                return low + (often - rate) / (often - seldom) * (high - low)
        return self.added[-1][0] if rate < self.added[-1][1] else 0.0

    def _amounts(self, year: int, uniforms: Iterator[float]) -> Iterator[float]:
        """The added amounts of one step, largest first. `year` is in steps."""
        arrival = 0.0
        for u in uniforms:
            arrival -= float(_special.log(1 - u))
            if not (amount := self._amount_at(arrival * year)):
                return
            yield amount

    def _scaled(self, frequency: float = 1.0, amounts: float = 1.0) -> Self:
        """With the added losses so many times as frequent and as large. What was stated stays."""
        return replace(self, added=tuple((x * amounts, rate * frequency) for x, rate in self.added))

    @property
    def _statement(self) -> str:
        points = zip(self.amount, self.once_in_years, strict=True)
        return ", and ".join(f"{written(x)} {once_in(1 / years)}" for x, years in points)

    @property
    def _unit_words(self) -> str:
        return ", ".join(
            f'"{name}"' + (f" ({percent(share)})" if share < 1 else "") for name, share in self.unit
        )

    def _knock_on_words(self, step: str | None) -> list[str]:
        return [
            f'it multiplies the rate of "{target}" by {multiplier:g} for {duration(t_star, step)}'
            for target, multiplier, t_star in self.sets_off
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the arguments, as a model file holds them."""
        lists = {key: list(vars(self)[key]) for key in ("amount", "once_in_years", "implied")}
        nested = {
            "sets_off": [knock_on._asdict() for knock_on in self.sets_off],
            "added": list(map(list, self.added)),
        }
        fields = {key: value for key, value in vars(self).items() if key != "unit"}
        return fields | lists | nested | ({"unit": dict(self.unit)} if self.unit else {})

    def __str__(self) -> str:
        return printable(f'"{self.name}": {self._statement}, in "{self.process}"')


def once_in(rate: float) -> str:
    """A yearly rate in a workshop's words."""
    if rate < 1e-6:
        return "next to never" if rate else "never"
    if rate > 0.9995:
        return "once a year" if rate < 1.005 else f"{float(f'{rate:.3g}'):,g} times a year"
    return f"once in {float(f'{1 / rate:.3g}'):,.10g} years"


def _points(amounts: list[Any], years: list[Any]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if not amounts or len(amounts) != len(years):
        raise InputError(
            f"it has {len(amounts)} of amount and {len(years)} of once_in_years. Give one of each, or for a range "
            "as many of each, as amount = [10e6, 100e6] and once_in_years = [10, 50]."
        )
    _limits.check_count("amounts in its range", len(amounts), _limits.POINTS)
    sizes = [_checks.positive("amount", _checks.amount("amount", x)) for x in amounts]
    points = sorted(zip(sizes, (_checks.positive("once_in_years", n) for n in years), strict=True))
    if points[-1][0] > 1e100 or points[0][1] < _COMMONEST:
        raise InputError("its losses are too large or too frequent. Check amount and once_in_years.")
    for (small, often), (large, seldom) in itertools.pairwise(points):
        if not (small < large and often < seldom):
            raise InputError(
                f"{written(large)} comes once in {seldom:g} years, and {written(small)} once in {often:g}. Each "
                "point counts the losses from its amount up, so give the larger amount more years."
            )
    return tuple(x for x, _ in points), tuple(n for _, n in points)


def _units(given: Any) -> tuple[tuple[str, float], ...]:
    listed = given.items() if isinstance(given, Mapping) else _several(given)
    pairs = [one if isinstance(one, tuple) and len(one) == 2 else (one, 1.0) for one in listed]
    if not all(_checks.share(f"The share of {name!r}", share) for name, share in pairs):
        raise InputError("a unit has a share of 0. Leave that unit out.")
    return tuple((_checks.text("unit", name), float(share)) for name, share in pairs)


def _knock_ons(given: Any) -> tuple[KnockOn, ...]:
    knock_ons = []
    for one in _several(given):
        if isinstance(one, Mapping):
            one = [_checks.table("sets_off", one, KnockOn._fields).get(key) for key in KnockOn._fields]
        if len(_several(one)) != 3:
            raise InputError(f'sets_off has {one!r}. Give a list of such as ("Legal", 5, 30).')
        target, multiplier, t_star = one
        if not 1 <= _checks.real("multiplier", multiplier) <= _MOST_MULTIPLIER:
            raise InputError(f"multiplier is {multiplier}. Give one from 1 to {_MOST_MULTIPLIER:,.0f}.")
        window = _checks.whole("t_star", t_star, 1, MAX_WINDOW)
        knock_ons.append(KnockOn(_checks.text("target", target), float(multiplier), window))
    if len({knock_on.target for knock_on in knock_ons}) < len(knock_ons):
        raise InputError("it sets off one process twice. Keep one.")
    return tuple(knock_ons)


def given_scenarios(given: Any) -> tuple[Scenario, ...]:
    """From a `Scenario`, or a list of them or of their arguments."""
    if given is None:
        return ()
    keys = [field.name for field in fields(Scenario)]
    scenarios = []
    for one in _limits.at_most("scenarios", _several(given), _limits.ENTRIES):
        if not isinstance(one, Scenario | Mapping):
            raise InputError(
                f"scenarios has {one!r}. Give oprisk.Scenario(name, process, amount, once_in_years)."
            )
        scenarios.append(
            one if isinstance(one, Scenario) else Scenario(**_checks.table("A scenario", one, keys, keys[:4]))
        )
    _checks.distinct("scenario", [scenario.name for scenario in scenarios])
    return tuple(scenarios)
