"""`oprisk.causes`: which earlier losses likely brought each recorded loss on, and what each cost in the end.

This is stochastic declustering (Zhuang, Ogata and Vere-Jones, 2002). The chance that a loss arose by itself is its rate
without any push over its rate as it was. The rest is shared between the earlier steps with a loss in proportion to
their push, and within a step equally between the source's events.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _limits
from oprisk._checks import Floats, Ints
from oprisk._table import Blocks, Table
from oprisk._text import counted, wrapped
from oprisk._tracking import revived
from oprisk.errors import InputError, OpriskWarning
from oprisk.history import LossHistory, dated_frame
from oprisk.model import Model, drive, parent_counts, responses, running_counts
from oprisk.risk._analysis import Analysis, RunContext
from oprisk.risk._result import Result
from oprisk.risk._setting import ModelOrFit, Setting, model_and_history
from oprisk.simulation import require_memory

if TYPE_CHECKING:
    import pandas as pd

_CAVEAT = (
    "A coupling shows that one process's losses predict another's. A hidden common cause would look the same."
)


class _Push(NamedTuple):
    """A coupling between two rows. `share` is, by step, the chance that one earlier step brought on a loss in it."""

    source: int
    target: int
    window: int
    share: Floats


class _Branching:
    """The chances of a history's events, by the rows of its model's tiers."""

    def __init__(self, model: Model, history: LossHistory) -> None:
        self.history, rows = history, revived(model)._by_tier
        by_row = history._by_tier(model.tiers)
        self.step, self.row, self.amount = by_row.events
        self.owners, self.counts = rows._owners, by_row._counts
        # As a source, a small tier's row stands for any loss of its process.
        self.wider = np.arange(len(rows.names))
        self.members = self.counts.copy()
        for row, cut in enumerate(rows._cuts, len(model.names)):
            self.wider[cut.process] = row
            self.members[:, row] += self.counts[:, cut.process]
        depth = int(rows.t_star.max())
        before = running_counts(np.vstack([np.zeros((depth, len(rows.names))), self.members]))
        self.pushes, brought = list[_Push](), np.zeros(self.counts.shape)
        for i, response in enumerate(responses(rows)):
            sources = np.flatnonzero(rows.t_star[i])
            if not (rows.J[i, sources] > 0).any():
                continue
            J, counts = rows.J[i, sources], parent_counts(before, rows.t_star[i], depth)
            h, push = drive(rows.theta[i], J, counts), drive(0.0, np.maximum(J, 0.0), counts)
            rate, own = response.rate(h), response.rate(h - push)
            brought[:, i] = np.divide(rate - own, rate, out=np.zeros(len(h)), where=(rate > 0) & (push > 0))
            per_push = brought[:, i] / np.maximum(push, 1e-300)
            self.pushes += [
                _Push(int(j), i, int(rows.t_star[i, j]), per_push * x)
                for j, x in zip(sources, J, strict=True)
                if x > 0
            ]
        self.by_itself = 1 - brought[self.step, self.row]
        self.marked = before

    def money(self) -> Floats:
        """Return the losses by step and row."""
        cells = self.step * self.counts.shape[1] + self.row
        return np.bincount(cells, self.amount, self.counts.size).reshape(self.counts.shape).astype(float)

    def direct(self) -> Iterator[tuple[int, int, float, float]]:
        """Yield for each coupling its two processes, and the number and the sum of the losses that it brought on."""
        money, depth = self.money(), self.marked.shape[1] - 1 - len(self.counts)
        for source, target, window, share in self.pushes:
            chances = share * (
                self.marked[source, depth:-1] - self.marked[source, depth - window : -1 - window]
            )
            ends = int(self.owners[source]), int(self.owners[target])
            yield *ends, float(chances @ self.counts[:, target]), float(chances @ money[:, target])

    def followers(self) -> Floats:
        """Return the number and the sum of all the losses that followed from each event, as (2, events).

        It works back from the last step, since an event's followers bring on their own.
        """
        each = np.zeros((2, *self.counts.shape))
        if not self.pushes:
            return each[:, self.step, self.row]
        source, target, window, shares = map(np.array, zip(*self.pushes, strict=True))
        steps = np.flatnonzero(self.members[:, np.union1d(source, target)].any(axis=1))
        beyond = np.searchsorted(steps, steps[:, None] + window, "right")
        own, links = np.array([self.counts, self.money()]), np.arange(len(source))
        is_tier, later = self.wider != np.arange(len(self.wider)), np.zeros((2, len(steps) + 1, len(links)))
        for n, t in reversed(list(enumerate(steps.tolist()))):
            within = np.maximum(later[:, n + 1] - later[:, beyond[n], links], 0.0)
            by_row = np.array([np.bincount(source, sums, len(self.wider)) for sums in within], dtype=float)
            by_row /= np.maximum(self.members[t], 1.0)
            each[:, t] = by_row + is_tier * by_row[:, self.wider]
            later[:, n] = (
                later[:, n + 1] + shares[:, t] * (own[:, t] + self.counts[t] * each[:, t])[:, target]
            )
        return each[:, self.step, self.row]

    def pairs(self, least: float) -> tuple[Ints, Ints, Floats]:
        """Return each event with each earlier one that brought it on with at least this chance, and that chance."""
        found: list[tuple[Ints, Ints, Floats]] = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        for source, target, window, share in self.pushes:
            events = np.flatnonzero((self.row == target) & (share[self.step] >= max(least, 1e-300)))
            earlier = np.flatnonzero((self.row == source) | (self.wider[self.row] == source))
            earlier = earlier[self.members[self.step[earlier], source] * least <= share.max()]
            first, last = (
                np.searchsorted(self.step[earlier], self.step[events] - lag) for lag in (window, 0)
            )
            sizes = last - first
            remedy = "Ask only for likelier causes, with a higher value of least."
            require_memory(
                200 * int(sizes.sum()), f"The {sizes.sum():,} pairs of a loss and an earlier one", remedy
            )
            cause = earlier[np.repeat(last - np.cumsum(sizes), sizes) + np.arange(sizes.sum())]
            event = np.repeat(events, sizes)
            chance = share[self.step[event]] / self.members[self.step[cause], source]
            found.append((event[chance >= least], cause[chance >= least], chance[chance >= least]))
        event, cause, chance = map(np.concatenate, zip(*found, strict=True))
        return event, cause, chance


@dataclass(frozen=True, eq=False, repr=False)
class Causes(Result):
    """What `oprisk.causes` returns. It prints sums by process; `to_frame` and `incidents` have the single losses.

    Attributes
    ----------
    by_itself : numpy.ndarray
        For each of the history's `events`, the chance that no earlier loss brought it on.
    full_cost : numpy.ndarray
        For each, its amount and the expected sum of the recorded losses that followed from it, directly or not.
    warnings : tuple of OpriskWarning
        Reasons to distrust the figures, each with its remedy.

    Examples
    --------
    >>> import oprisk
    >>> found = oprisk.causes(oprisk.fit(oprisk.read_losses(oprisk.data.EXAMPLE)))
    >>> list(found.to_frame().columns)
    ['event', 'date', 'process', 'amount', 'cause', 'chance']
    """

    by_itself: Floats
    full_cost: Floats
    _followers: Floats
    _branching: _Branching = field(repr=False)
    _listed: int = 0  # the costliest incidents that its text and its stored form name
    warnings: tuple[OpriskWarning, ...] = ()

    def _chosen(self, event: Any) -> Ints:
        """Return the events with this id, or all of them."""
        everyone = np.arange(len(self.by_itself))
        if event is None:
            return everyone
        ids = [own.casefold() for own in self._branching.history._ids(everyone)]
        if not (found := np.flatnonzero(np.array(ids) == str(event).strip().casefold())).size:
            example = self._branching.history._ids(everyone[:1])
            raise InputError(
                f'No loss has the id "{event}". Ids look like "{"".join(example)}". If the ledger has that one, it '
                "was left out by a filter, the window or the threshold: see oprisk inspect."
            )
        return found

    def to_frame(self, event: str | None = None, *, least: float = 0.01) -> "pd.DataFrame":
        """List the likely causes of each recorded loss.

        Parameters
        ----------
        event : str, optional
            The id of one loss, for its rows alone.
        least : float, default 0.01
            The least chance at which an earlier loss is listed. With 0, each loss's chances add up to 1.

        Returns
        -------
        pandas.DataFrame
            The columns are "event", "date", "process", "amount", "cause" and "chance". Each loss has a row with no
            cause, for the chance that it arose by itself, and then one for each earlier loss, the likeliest first.
            "event" and "cause" are the ledger's ids. A loss that has none is named by its number, as "#17".
        """
        later, cause, chance = self._branching.pairs(_checks.share("least", least))
        own = self._chosen(event)
        kept = np.isin(later, own)
        later, cause = np.append(own, later[kept]), np.append(np.full(len(own), -1), cause[kept])
        chance = np.append(self.by_itself[own], chance[kept])
        order = np.lexsort((cause, -chance, cause >= 0, later))
        causes = np.full(len(order), None, dtype=object)
        causes[cause[order] >= 0] = self._branching.history._listed(cause[order][cause[order] >= 0])["event"]
        return dated_frame(
            self._branching.history._listed(later[order]) | {"cause": causes, "chance": chance[order]}
        )

    def _incidents(self, events: Ints) -> dict[str, Any]:
        figures = {"by_itself": self.by_itself, "followers": self._followers, "full_cost": self.full_cost}
        return self._branching.history._listed(events) | {
            name: own[events].tolist() for name, own in figures.items()
        }

    def incidents(self, event: str | None = None) -> "pd.DataFrame":
        """List the recorded losses with all that followed from each, the costliest first.

        Parameters
        ----------
        event : str, optional
            The id of one loss, for its row alone.

        Returns
        -------
        pandas.DataFrame
            The columns are "event", "date", "process", "amount", "by_itself", "followers" and "full_cost".
            "followers" is the expected number of losses that followed. A follower counts in its own row too, so
            the full costs add up to the recorded total only when each is multiplied by "by_itself".
        """
        own = self._chosen(event)
        return dated_frame(self._incidents(own[np.argsort(-self.full_cost[own], kind="stable")]))

    def _by_process(self) -> dict[str, dict[str, Any]]:
        history = self._branching.history
        _, process, amount = history.events
        sums = {
            "recorded": amount,
            "events_brought_on": 1 - self.by_itself,
            "brought_on": (1 - self.by_itself) * amount,
            "full_cost": self.by_itself * self.full_cost,
        }
        columns = {"events": np.bincount(process, minlength=len(history.names))}
        columns |= {key: np.bincount(process, own, len(history.names)) for key, own in sums.items()}
        return {
            name: {key: own[i].item() for key, own in columns.items()}
            for i, name in enumerate(history.names)
            if columns["events"][i]
        }

    def _by_coupling(self) -> list[dict[str, Any]]:
        names, sums = self._branching.history.names, dict[tuple[int, int], Floats]()
        for source, target, *figures in self._branching.direct():
            sums[source, target] = sums.get((source, target), np.zeros(2)) + figures
        return [
            {"source": names[j], "target": names[i], "events": float(events), "amount": float(amount)}
            for (j, i), (events, amount) in sorted(sums.items(), key=lambda item: -item[1][1])
        ]

    def _costliest(self) -> list[dict[str, Any]]:
        """Return the incidents that were asked for: those whose followers cost most."""
        followed = self.full_cost - self._branching.amount
        events = np.argsort(-followed, kind="stable")[: self._listed]
        columns = self._incidents(events[followed[events] > 0])
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _figures(self) -> dict[str, Any]:
        listed = {"incidents": self._costliest()} if self._listed else {}
        return {"processes": self._by_process(), "couplings": self._by_coupling(), **listed}

    def _table(self) -> Table:
        rows = [
            [
                "process",
                name,
                None,
                None,
                own["events"] - own["events_brought_on"],
                own["recorded"] - own["brought_on"],
                own["full_cost"],
            ]
            for name, own in self._by_process().items()
        ]
        rows += [
            ["coupling", x["target"], x["source"], None, x["events"], x["amount"], None]
            for x in self._by_coupling()
        ]
        rows += [
            [
                "incident",
                x["process"],
                x["event"],
                str(x["date"]),
                x["followers"],
                x["amount"],
                x["full_cost"],
            ]
            for x in self._costliest()
        ]
        return Table(["kind", "process", "cause", "date", "events", "amount", "full_cost"], rows)

    @property
    def _brought_on(self) -> tuple[float, float]:
        """The shares of the recorded losses that earlier ones brought on, by number and by amount."""
        brought, amount = 1 - self.by_itself, self._branching.amount
        return float(brought.sum()) / max(len(amount), 1), float(brought @ amount) / (
            math.fsum(amount) or 1.0
        )

    def _tables(self) -> list[Table]:
        by_process = self._by_process()
        keys = ("recorded", "brought_on", "full_cost")
        rows = [[name, own["events"], *map(own.get, keys)] for name, own in by_process.items()]
        total = [
            "Total",
            len(self.by_itself),
            *(math.fsum(own[key] for own in by_process.values()) for key in keys),
        ]
        note = "A full cost is that of the losses that arose by themselves, with all that followed from them."
        header = ["Process", "Losses", "Recorded", "Of which brought on", "Full cost"]
        tables = [Table(header, rows, total, title="By process", note=note, sums=[2, 3, 4])]
        links = [[x["source"], x["target"], round(x["events"]), x["amount"]] for x in self._by_coupling()]
        tables.append(
            Table(
                ["Losses in", "Brought on losses in", "Losses", "Amount"], links, title="By coupling", left=2
            )
        )
        if incidents := self._costliest():
            rows = [
                [x["event"], str(x["date"]), x["process"], x["amount"], x["full_cost"]] for x in incidents
            ]
            header = ["Event", "Date", "Process", "Amount", "Full cost"]
            tables.append(Table(header, rows, title="The incidents whose followers cost most", left=3))
        return tables

    def _summary(self) -> Blocks:
        title = f"The causes of {counted(len(self.by_itself), 'recorded loss')}"
        if not self._branching.pushes:
            return [
                title,
                "The model has no coupling that raises a rate, so every loss counts as arising by itself.",
            ]
        by_number, by_amount = self._brought_on
        said = (
            f"Earlier losses brought on about {by_number:.1%} of them, and {by_amount:.1%} of their amount."
        )
        return [title, *self._tables(), wrapped(f"{said} {_CAVEAT}")]


@_limits.taking_memory("finding the causes", "Take a shorter window of the losses")
def causes(model: ModelOrFit, history: LossHistory | None = None) -> Causes:
    """Say for each recorded loss how likely it arose by itself, and which earlier losses likely brought it on.

    Parameters
    ----------
    model : Fit or Model
        Its couplings decide the chances.
    history : LossHistory, optional
        The losses to explain. By default a fit's own.

    Returns
    -------
    Causes
        Its `to_frame` has a row for each likely cause, and `incidents` each loss's cost with all that followed.

    Notes
    -----
    The chances take the fitted couplings as known. Only recorded losses can be causes, so a follower of a near miss
    or of a loss below the threshold counts as arising by itself. A loss cannot be the cause of another in the same
    step, and the last losses of the record have not had all their followers yet.

    A coupling shows that one process's losses predict another's. A hidden common cause would look the same.

    Examples
    --------
    One outage doubles the rate of errors for two days, so an error in that time is its doing with a chance of a half:

    >>> import math, oprisk
    >>> events = oprisk.EventLaw(oprisk.noise.Exponential(1))
    >>> model = oprisk.Model([-3, -3], [[0, 0], [math.log(2), 0]], 2, oprisk.noise.Exponential(1), events=events)
    >>> history = oprisk.LossHistory([[10, 0], [0, 4], [0, 0], [0, 6]])
    >>> oprisk.causes(model, history).full_cost.round(9).tolist()
    [12.0, 4.0, 6.0]
    """
    fitted, own = model_and_history(model)
    if not isinstance(history := own if history is None else history, LossHistory):
        raise InputError(
            "There are no losses to explain. Give a fit, or a model and a history from oprisk.read_losses."
        )
    return causes_of(fitted, history)


def causes_of(model: Model, history: LossHistory, listed: int = 0) -> Causes:
    if model.step not in (None, history.step):
        raise InputError(
            f'The losses have steps of "{history.step}" and the model of "{model.step}". Read them again.'
        )
    branching = _Branching(model, history._in_order_of(model))
    followers, cost = branching.followers()
    by_itself, full_cost = map(_checks.frozen, (branching.by_itself, branching.amount + cost))
    return Causes(by_itself, full_cost, followers, branching, listed)


@dataclass(frozen=True, kw_only=True)
class CausesAnalysis(Analysis):
    name, title, repeatable, needs_capital, usual_effort = "causes", "Causes", False, False, 0.05
    model: Model
    history: LossHistory
    listed: int

    @classmethod
    def asked(cls, keywords: Mapping[str, Any], setting: Setting, shared: RunContext) -> Self | None:
        if not keywords.get(cls.keyword):
            return None
        if setting.history is None:
            raise InputError(
                "The causes are those of recorded losses, and this run has none. Give a loss file."
            )
        listed = (keywords["about"] or {}).get("largest_losses", 0)
        return cls.of(keywords, setting, model=setting.given, history=setting.history, listed=listed)

    def run(self, shared: RunContext) -> Causes:
        return causes_of(self.model, self.history, self.listed)

    @classmethod
    def from_losses(cls, model: Model, history: LossHistory, results: Mapping[str, Any]) -> dict[str, Any]:
        return cls.document(causes_of(model, history, results.get("about", {}).get("largest_losses", 0)))
