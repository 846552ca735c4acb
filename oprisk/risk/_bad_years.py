"""`oprisk.bad_years`: a reverse stress test, of what the years near VaR look like and of which kinds they are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _limits
from oprisk._checks import Floats, Ints
from oprisk._table import Blocks, Table
from oprisk._text import amount, capitalised, percent, whole_percent, wrapped
from oprisk.errors import OpriskWarning
from oprisk.history import LossHistory, dated_frame, written_dates
from oprisk.insurance import Policies
from oprisk.model import Calendar, Model, Moments, ends_of
from oprisk.risk._analysis import Analysis, RunContext
from oprisk.risk._capital import capital as capital_of
from oprisk.risk._capital_result import Capital
from oprisk.risk._replay import Years, replayed, setting_behind
from oprisk.risk._result import Result
from oprisk.risk._setting import Meter, ModelOrFit, Setting, StartOrQuiet, model_and_history, takes_stored_run
from oprisk.simulation import Progress, row_sums

if TYPE_CHECKING:
    import pandas as pd

LOSS, SCENARIO, SMALLER, INSURANCE = "loss", "scenario", "smaller losses", "insurance"
_MOST_YEARS = 1000
_WEIGHTED, _BEYOND = 2**16, 4000  # trajectories to look at: of a tail sample, and of a plain one beyond VaR
_MAKES = 2 / 3  # of what a year loses above an average one: the losses that make this much give it its kind
_TOGETHER = 3  # losses at most, which count as large ones that came together
_MAIN, _AT_LEAST = 10, 3  # losses that are listed of a year: at most, and at least
_NOTICED = 0.01  # of a year's loss: the least that a further listed loss makes
_NEAREST = 0.2  # of a kind's years, by their distance from VaR, among which its examples are taken
_KINDS_SHOWN = 6


class BadLoss(NamedTuple):
    """One entry of a `BadYear`.

    Attributes
    ----------
    date : str or int
        The ISO date of its step, or the step's number where the model has no dates. A sum has the year's last.
    process : str
        Where it falls.
    amount : float
        What is lost. That of insurance is below 0.
    kind : str
        "loss" or "scenario" for a single loss; "smaller losses" or "insurance" for a process's sum over the year.
    scenario : str or None
        The scenario whose loss it is.
    """

    date: str | int
    process: str
    amount: float
    kind: str
    scenario: str | None = None


class BadYear(NamedTuple):
    """One simulated year whose total is near VaR.

    Attributes
    ----------
    total : float
        Its loss, after any insurance.
    kind : str
        What makes it bad, as in `BadYears.kinds`.
    trajectory : int
        Its row in `Capital.sample`.
    losses : tuple of BadLoss
        Its main losses by date, and then the sums that complete its total.
    """

    total: float
    kind: str
    trajectory: int
    losses: tuple[BadLoss, ...]


@dataclass(frozen=True, eq=False, repr=False)
class BadYears(Result):
    """What `oprisk.bad_years` returns. All its losses are simulated.

    Attributes
    ----------
    years : tuple of BadYear
        The examples. Each kind has about its share of them.
    kinds : dict of str to float
        The share of the years near VaR that is of each kind, largest first.
    value_at_risk : float
        The VaR that they are near, after any insurance.
    level : float
        Its confidence level.
    seed : int
        The seed, as it was given or drawn.
    warnings : tuple of OpriskWarning
        Reasons to distrust the figures, each with its remedy.

    Examples
    --------
    >>> import oprisk
    >>> found = oprisk.bad_years(oprisk.paper.model(), 2, steps=30, level=0.99, trajectories=20_000, seed=1)
    >>> round(found.value_at_risk, 1), [round(year.total, 1) for year in found.years]
    (3.6, [3.6, 3.6])
    """

    years: tuple[BadYear, ...]
    kinds: dict[str, float]
    value_at_risk: float
    level: float
    seed: int
    warnings: tuple[OpriskWarning, ...] = ()
    _insured: bool = False
    _shares: tuple[tuple[tuple[str, str], float], ...] = ()  # `kinds` by their codes, whose words may change

    def _figures(self) -> dict[str, Any]:
        years = [
            {
                "total": year.total,
                "trajectory": year.trajectory,
                "losses": [loss._asdict() for loss in year.losses],
            }
            for year in self.years
        ]
        shares = [
            {"pattern": pattern, "name": name, "share": share} for (pattern, name), share in self._shares
        ]
        return {"value_at_risk": self.value_at_risk, "shares": shares, "years": years}

    def _words(self) -> dict[str, Any]:
        return {"kinds": dict(self.kinds), "kind_of_each": [year.kind for year in self.years]}

    def _table(self) -> Table:
        rows = [[number, *loss] for number, year in enumerate(self.years, 1) for loss in year.losses]
        return Table(["year", *BadLoss._fields], rows)

    def to_frame(self) -> "pd.DataFrame":
        """List the losses of each year. Its "amount" adds up to its total.

        Returns
        -------
        pandas.DataFrame
            The columns are "year", which counts from 1, and the fields of `BadLoss`.
        """
        table = self._table()
        return dated_frame({key: [row[k] for row in table.rows] for k, key in enumerate(table.header)})

    def _main_kinds(self) -> list[tuple[str, float]]:
        """Return the commonest kinds, and any others as one."""
        kinds = list(self.kinds.items())
        shown = min(sum(share >= _NOTICED for _, share in kinds), _KINDS_SHOWN)
        if len(rest := kinds[shown:]) < 2:
            return kinds
        return [*kinds[:shown], (f"{len(rest)} other kinds", math.fsum(share for _, share in rest))]

    def _of_year(self, number: int) -> Table:
        year = self.years[number - 1]
        rows: list[list[Any]] = [
            [str(loss.date), loss.process, loss.scenario or "", loss.amount]
            for loss in year.losses
            if loss.kind in (LOSS, SCENARIO)
        ]
        for kind, title in ((SMALLER, "All smaller losses"), (INSURANCE, "Paid by insurance")):
            if whole := math.fsum(loss.amount for loss in year.losses if loss.kind == kind):
                rows.append([title, "", "", whole])
        when = "Date" if isinstance(year.losses[0].date, str) else "Step"
        header: list[Any] = [when, "Process", "Scenario", "Amount"]
        total: list[Any] = ["Total", "", "", year.total]
        if not any(row[2] for row in rows):
            for row in (header, total, *rows):
                del row[2]
        title = f"Simulated year {number}: {year.kind}"
        return Table(header, rows, total, title=title, left=len(header) - 1, sums=[len(header) - 1])

    def _summary(self) -> Blocks:
        var = f"VaR {percent(self.level)}" + " after insurance" * self._insured
        yield f"Bad years: simulated years that lose about {amount(self.value_at_risk)}, the {var}"
        if not self.years:
            yield wrapped("VaR is 0, so no year near it has a loss. Ask for a higher level.")
            return
        yield Table(
            ["Kind", "Share"],
            [[capitalised(kind), whole_percent(share)] for kind, share in self._main_kinds()],
        )
        yield from map(self._of_year, range(1, len(self.years) + 1))


_PATTERNS = {
    "scenario": 'the scenario "{}"',
    "one loss": 'one large loss in "{}"',
    "few losses": "two or three large losses together",
    "many losses": 'many losses, chiefly in "{}"',
}


def _kinds(years: Years, rows: Ints, model: Model, means: Floats, usual: float) -> list[tuple[str, str]]:
    """Return the pattern of each of these years, with the scenario or the process that it names."""
    events = years.events
    own = np.flatnonzero(np.isin(events.trajectory, rows))
    own = own[np.lexsort((-events.amount[own], events.trajectory[own]))]
    ends = (np.searchsorted(events.trajectory[own], rows, side).tolist() for side in ("left", "right"))
    enough = _MAKES * (row_sums(years.gross[rows]) - usual)
    leaders = np.argmax(years.gross[rows] - means, axis=1)
    kinds = []
    for first, last, needed, leader in zip(*ends, enough.tolist(), leaders.tolist(), strict=True):
        largest = own[first : min(last, first + _TOGETHER)]
        amounts = events.amount[largest].tolist()
        if amounts and amounts[0] >= needed:
            scenario, process = events.scenario[largest[0]], events.process[largest[0]]
            kinds.append(
                ("scenario", model.scenarios[scenario].name)
                if scenario >= 0
                else ("one loss", model.names[process])
            )
        elif amounts and math.fsum(amounts) >= needed:
            kinds.append(("few losses", ""))
        else:
            kinds.append(("many losses", model.names[leader]))
    return kinds


def _examples(count: int, shares: Floats, kind: Ints, weights: Floats, distances: Floats) -> list[int]:
    """Choose years that are close to VaR and typical of their kind, and of each kind about its share."""
    seats, sizes = np.zeros(len(shares), np.int64), np.bincount(kind)
    for _ in range(min(count, len(kind))):  # by Sainte-Lague's rule
        seats[np.argmax(np.where(seats < sizes, shares / (2 * seats + 1), -1.0))] += 1
    chosen = []
    for k in np.flatnonzero(seats).tolist():
        own = np.flatnonzero(kind == k)
        own = own[np.argsort(distances[own], kind="stable")]
        reached = np.cumsum(weights[own])
        places = np.searchsorted(reached, _NEAREST * reached[-1] * (np.arange(seats[k]) + 0.5) / seats[k])
        ranks = np.arange(seats[k])  # a heavy year is taken once, and then its neighbours
        chosen += own[np.minimum(np.maximum.accumulate(places - ranks), len(own) - seats[k]) + ranks].tolist()
    return chosen


def _losses(capital: Capital, index: int, dates: Moments | None, threads: int | None) -> tuple[BadLoss, ...]:
    """List the main losses of one trajectory, and the sums that complete its total."""
    model, floors = setting_behind(capital).model, np.zeros(len(capital.processes))
    (year,) = replayed(capital, range(index, index + 1), floors, threads, Meter(None, 0))
    events, gross = year.events, year.gross[0]
    main = np.argsort(-events.amount, kind="stable")[:_MAIN]
    main = main[
        (np.arange(len(main)) < _AT_LEAST) | (events.amount[main] >= _NOTICED * row_sums(year.gross)[0])
    ]
    main = main[np.argsort(events.step[main], kind="stable")]
    *days, last = written_dates(dates, model.step, np.append(events.step[main], capital.steps - 1))
    losses = [
        BadLoss(day, model.names[i], x, *((SCENARIO, model.scenarios[s].name) if s >= 0 else (LOSS, None)))
        for day, i, s, x in zip(days, *(own[main].tolist() for own in events[2:5]), strict=True)
    ]
    rest = gross - np.bincount(events.process[main], events.amount[main], len(gross))
    for kind, sums in ((SMALLER, rest), (INSURANCE, year.net[0] - gross)):
        losses += [
            BadLoss(last, model.names[i], float(sums[i]), kind)
            for i in np.flatnonzero(abs(sums) > 1e-12 * gross)
        ]
    return tuple(losses)


def _first_day(start: StartOrQuiet, history: LossHistory | None) -> str | None:
    """Return the moment at which the losses before the first step end, if they have dates."""
    history = start if isinstance(start, LossHistory) else history
    if history is None or history.dates is None:
        return None
    return str(ends_of(history.dates[-1:], history.step)[0])


def _dates(model: Model, first: str | None, steps: int) -> Moments | None:
    calendar = model.calendar
    if not calendar and first:
        calendar = Calendar(np.datetime64(first, "s"), model._year or 1, np.array([], "datetime64[D]"))
    return calendar.dates(model.step, steps) if calendar and model.step else None


def _bad_years(
    capital: Capital, count: int, first: str | None, threads: int | None, progress: Progress | None
) -> BadYears:
    model, near, level = setting_behind(capital).model, capital._near[-1], capital.level
    var, mean = capital.total.value_at_risk, capital.total.expected_loss
    usual = mean if mean < var else var / 2  # a mean that rarer losses rule says nothing of an ordinary year
    floors = np.full(len(model.names), max((var - usual) / 20, var / 1000))
    means = np.minimum(list(capital._means.values()), usual)
    most = min(capital.trajectories, _WEIGHTED if capital._ranked else math.ceil(_BEYOND / (1 - level)))
    indices, kinds, weights, totals = list[int](), list[tuple[str, str]](), list[float](), list[float]()
    for years in (
        replayed(capital, range(most), floors, threads, Meter(progress, most)) if near.value_at_risk else ()
    ):
        rows = np.flatnonzero(near.marks(years.totals) & (years.totals > 0))
        indices += (years.indices.start + rows).tolist()
        kinds += _kinds(years, rows, model, means, usual)
        weights += years.weights[rows].tolist()
        totals += years.totals[rows].tolist()
    codes = sorted(set(kinds))
    kind = np.array(list(map({code: k for k, code in enumerate(codes)}.get, kinds)), dtype=np.int64)
    shares = np.bincount(kind, weights) / (math.fsum(weights) or 1.0)
    ranked = [(codes[k], float(shares[k])) for k in np.argsort(-shares, kind="stable")]
    chosen = _examples(count, shares, kind, np.array(weights), np.abs(np.array(totals) - near.value_at_risk))
    dates = _dates(model, first, capital.steps)
    words = {code: _PATTERNS[code[0]].format(code[1]) for code in codes}
    examples = [
        BadYear(totals[k], words[kinds[k]], indices[k], _losses(capital, indices[k], dates, threads))
        for k in sorted(chosen, key=lambda k: -shares[kind[k]])
    ]
    by_words = {words[code]: share for code, share in ranked}
    return BadYears(
        tuple(examples),
        by_words,
        near.value_at_risk,
        level,
        capital.seed,
        capital.warnings,
        bool(capital.net),
        tuple(ranked),
    )


@takes_stored_run
@_limits.simulating
def bad_years(
    model: ModelOrFit,
    years: int = 5,
    *,
    steps: int | None = None,
    level: float = 0.999,
    trajectories: int | None = None,
    seed: int | None = None,
    start: StartOrQuiet = None,
    basis: str | None = None,
    insurance: Policies = None,
    sampling: str | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> BadYears:
    """Show simulated years whose total is near VaR, and the kinds into which such years fall.

    This is a reverse stress test: it starts from the loss, and says what would lead to it. The years are among those
    of `oprisk.capital` with the same arguments.

    Parameters
    ----------
    model : Fit or Model
        What to simulate.
    years : int, default 5
        How many examples to list. A small simulation may have fewer near VaR.
    steps : int, optional
        The horizon, by default a year.
    level : float, default 0.999
        The confidence level of VaR.
    trajectories : int, optional
        How many to simulate, as for `capital`.
    seed : int, optional
        The seed of the random numbers. By default one is drawn, and reported in the result.
    start : LossHistory, array_like or "quiet", optional
        The losses before the first step, as for `capital`.
    basis : {"today", "long-run"}, optional
        The level to start from, where levels drift, as for `capital`.
    insurance : Policy or list of Policy, optional
        The years are then those near VaR after insurance.
    sampling : {"tail", "plain"}, optional
        How to draw the trajectories, as for `capital`.
    threads : int, optional
        By default all that are available. It changes no figure.
    progress : callable, optional
        Called as `progress(done, total)`.

    Returns
    -------
    BadYears
        Its `to_frame` has the dated losses of each example, and `kinds` the share of each kind.

    Notes
    -----
    A year's kind is what makes two thirds of its loss above an average year's: one loss, which may be a scenario's; two
    or three losses; or only many.

    Examples
    --------
    >>> import oprisk
    >>> fit = oprisk.fit(oprisk.read_losses(oprisk.data.EXAMPLE))
    >>> found = oprisk.bad_years(fit, 3, seed=1)
    >>> max(found.kinds, key=found.kinds.get)
    'one large loss in "Mis-selling"'
    >>> list(found.to_frame().columns[:4])
    ['year', 'date', 'process', 'amount']
    """
    count, history = _checks.whole("years", years, 1, _MOST_YEARS), model_and_history(model)[1]

    def half(first: int) -> Progress | None:
        return progress and (lambda done, total: progress(first + 1000 * done // max(total, done, 1), 2000))

    options: dict[str, Any] = {"start": start, "basis": basis, "insurance": insurance, "sampling": sampling}
    capital = capital_of(
        model, steps, level, trajectories, seed, **options, threads=threads, progress=half(0)
    )
    return _bad_years(capital, count, _first_day(start, history), threads, half(1000))


@dataclass(frozen=True, kw_only=True)
class BadYearsAnalysis(Analysis):
    """`first` is when the first step starts, for a model that has no calendar. The trajectories are the capital's."""

    name, title, keys = "bad_years", "Bad years", ("years",)
    years: int
    first: str | None

    @classmethod
    def asked(cls, keywords: Mapping[str, Any], setting: Setting, shared: RunContext) -> Self | None:
        if not (given := keywords.get(cls.keyword)):
            return None
        own = {} if given is True else _checks.table(cls.keyword, given, cls.keys)
        years = _checks.whole("years", own.get("years", 5), 1, _MOST_YEARS)
        first = _first_day(setting.start, setting.history)
        return cls(steps=setting.steps, level=setting.level, years=years, first=first)

    def run(self, shared: RunContext) -> BadYears:
        count = _checks.whole("years", self.years, 1, _MOST_YEARS)
        return _bad_years(shared.capital, count, self.first, shared.threads, shared.progress)

    @classmethod
    def _stored_keys(cls) -> list[str]:
        return ["steps", "level", "years", "first"]
