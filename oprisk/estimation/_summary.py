"""The estimates of a fit as plain text."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from oprisk import _text
from oprisk._table import Blocks, Table
from oprisk.estimation._estimates import ESTIMATED, FIXED, NOT_IDENTIFIED
from oprisk.estimation._events.severities import TailEvidence, tail_table
from oprisk.estimation._one_law.choice import Candidate
from oprisk.estimation._parameter import Parameter
from oprisk.model import RARE, TYPICAL, Model, count_words, factor, links, part_lines
from oprisk.noise import Law, Spliced

_WITHOUT_INTERVAL = (FIXED, NOT_IDENTIFIED)


def _name(law: Law) -> str:
    return f"{law.body.name} + pareto" if isinstance(law, Spliced) else law.name


def _figures(parameter: Parameter) -> list[object]:
    _, _, _, estimate, stderr, low, high, status = parameter
    errors = ["", "", ""] if status == FIXED else [stderr, low, high]
    return [estimate, *errors, "" if status == ESTIMATED else status]


def _interval(parameter: Parameter, write: Callable[[float], str]) -> str:
    if parameter.status in _WITHOUT_INTERVAL:
        return parameter.status
    return f"{write(parameter.low)} to {write(parameter.high)}"


def _rough(value: float) -> str:
    """Three significant digits, which is more than ten years of losses tell."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 100 <= rounded < 1e15 else f"{rounded:.3g}"


def _outcome(candidate: Candidate) -> str:
    if candidate.chosen:
        return "chosen"
    return "" if candidate.converged else "not converged"


@dataclass(frozen=True, kw_only=True)
class EstimateTables:
    """The middle of `Fit.summary`, from the fit's attributes of these names. The `model` is without its scenarios."""

    model: Model
    parameters: Sequence[Parameter]
    level: float
    options: Mapping[str, Any]
    tests: int
    comparison: Mapping[str, Sequence[Candidate]]
    tails: Mapping[str, TailEvidence]
    external_together: int
    remarks: Sequence[tuple[str, str]]

    def sections(self) -> Blocks:
        """Some may be empty. The events form has a risk manager's terms first, and then the parameters."""
        if not any(self.model.events):
            return [self._processes(), self._couplings(self._search()), self._laws()]
        key = "Estimates (rate: long-run events a year when no coupling pushes; p: the chance of any in such a step)"
        return [
            self._overview(),
            self._tails(),
            self._coupling_sentences(),
            self._further_parts(),
            self._processes(key),
            self._couplings(),
            self._laws(),
        ]

    @property
    def _law_title(self) -> str:
        if all(self.model.events):
            return "severity"
        return "severity or noise" if any(self.model.events) else "noise"

    @property
    def _interval_title(self) -> str:
        return f"{_text.percent(self.level)} interval"

    @property
    def _figure_titles(self) -> list[str]:
        return ["estimate", "std. error", f"{_text.percent(self.level)} from", "to", ""]

    def _overview(self) -> Table:
        named, rows = {(p.process, p.name): p for p in self.parameters if p.source is None}, []
        for name, events in zip(self.model.names, self.model.events, strict=True):
            if events:
                rate = named.get((name, "average rate"), named[name, "rate"])
                typical, rare = (named[name, f"{_text.percent(level)} quantile"] for level in (TYPICAL, RARE))
                frequency = [_rough(rate.estimate), _interval(rate, _rough)]
                amounts = [_rough(typical.estimate), _rough(rare.estimate), _interval(rare, _rough)]
                rows.append([name, count_words(events), *frequency, *amounts])
        of_frequency = ["process", "in a step", "events a year", self._interval_title]
        of_amounts = ["typical amount", "1 event in 1,000", self._interval_title]
        return Table(of_frequency + of_amounts, rows, left=2)

    def _tails(self) -> Table | str:
        if not self.tails:
            return ""
        header, rows = tail_table(self.tails)
        title = (
            "Tails (borrowed: the share of the far tail that comes from the other processes; "
            "then each family's weight)"
        )
        note = f"{self.external_together:,} external losses inform the tail of all events together."
        return Table(
            ["process", "events", *header], rows, title=title, note=note if self.external_together else ""
        )

    def _search(self) -> str:
        title = "Couplings" if self.model.couplings else "No couplings"
        if not self.tests:
            return title
        significance = _text.percent(self.options["significance"])
        return f"{title} ({self.tests:,} pairs and windows tried; chance of any false one at most {significance})"

    def _coupling_sentences(self) -> str:
        multipliers = {(p.source, p.process): p for p in self.parameters if p.name == "multiplier"}
        lines = [self._search()]
        for link in links(self.model):
            line = link.sentence(self.model.step)
            if multiplier := multipliers.get(link.coupling[:2]):
                label = "" if multiplier.status in _WITHOUT_INTERVAL else f"{self._interval_title}: "
                line += f" ({label}{_interval(multiplier, factor)})"
            lines.append(f"  {_text.printable(line)}.")
        return "\n".join(lines)

    def _further_parts(self) -> str:
        """What was kept of them, and what was not."""
        absent = [name for name in ("calendar", "drift", "dependence") if name not in self.model._parts]
        reasons = {
            "Not shown by the data": [name for name in absent if self.options[name] is not False],
            "Switched off": [name for name in absent if self.options[name] is False],
        }
        left_out = [(reason, ", ".join(names)) for reason, names in reasons.items() if names]
        return part_lines(self.model, [*self.remarks, *left_out])

    def _processes(self, title: str = "") -> Table:
        model, rows = self.model, []
        for i, name in enumerate(model.names):
            lines = [[p.name, *_figures(p)] for p in self.parameters if (p.process, p.source) == (name, None)]
            limits = {"threshold": float(model.threshold[i]), "cap": float(model.cap[i])}
            lines += [
                [key, value, "", "", "", FIXED] for key, value in limits.items() if 0 < value < float("inf")
            ]
            first, *others = lines
            rows += [[name, _name(model._sizes[i]), *first], *(["", "", *line] for line in others)]
        return Table(
            ["process", self._law_title, "parameter", *self._figure_titles], rows, left=3, title=title
        )

    def _couplings(self, title: str = "") -> Table | str:
        windows = {(source, target): t_star for source, target, _, t_star in self.model.couplings}
        rows = [
            [p.source, p.process, p.name, windows[p.source, p.process], *_figures(p)]
            for p in self.parameters
            if p.source is not None
        ]
        return (
            Table(["source", "target", "", "t*", *self._figure_titles], rows, left=3, title=title)
            if rows
            else title
        )

    def _laws(self) -> Table | str:
        rows = [
            [
                name if candidate.chosen else "",
                _name(candidate.law),
                f"{candidate.log_likelihood:,.1f}",
                f"{candidate.tail_log_likelihood:,.1f}",
                f"{candidate.score - candidates[0].score:,.1f}",
                candidate.rare_loss,
                _outcome(candidate),
            ]
            for name, candidates in self.comparison.items()
            for candidate in candidates
            if len(candidates) > 1
        ]
        if not rows:
            return ""
        header = [
            "process",
            self._law_title,
            "log-likelihood",
            "of the tail",
            "score",
            "1 loss in 10,000",
            "",
        ]
        key = "a score under 2 is as good as the best, over 6 clearly worse"
        return Table(header, rows, left=2, title=f"{self._law_title.capitalize()} laws compared ({key})")
