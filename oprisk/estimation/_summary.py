"""A fit as plain text."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING

from oprisk import _text
from oprisk.estimation._estimates import ESTIMATED, FIXED, NOT_IDENTIFIED
from oprisk.estimation._severities import tail_table
from oprisk.model._links import factor, links
from oprisk.model._words import RARE, TYPICAL, count_words, part_lines
from oprisk.noise import Law, Spliced

if TYPE_CHECKING:
    from oprisk.estimation._fit_result import Fit, Parameter

_METHODS = {"likelihood": "maximum likelihood", "paper": "the paper's event classes"}


def _name(law: Law) -> str:
    return f"{law.body.name} + pareto" if isinstance(law, Spliced) else law.name


def _kind(fit: "Fit") -> str:
    return "severity" if all(fit.model.events) else "severity or noise" if any(fit.model.events) else "noise"


def _figures(parameter: "Parameter") -> list[object]:
    _, _, _, estimate, stderr, low, high, status = parameter
    errors = ["", "", ""] if status == FIXED else [stderr, low, high]
    return [estimate, *errors, "" if status == ESTIMATED else status]


def _head(fit: "Fit") -> str:
    history = fit.history
    return (
        f"Fit by {_METHODS[fit.method]} to {history.steps:,} steps of one {history.step}: "
        f"{'converged' if fit.converged else 'NOT converged'}\n"
        f"Log-likelihood {fit.log_likelihood:,.2f}   AIC {fit.aic:,.2f}   BIC {fit.bic:,.2f}   "
        f"free parameters {fit.parameter_count:,}"
    )


def _interval(parameter: "Parameter", write: Callable[[float], str]) -> str:
    bare = parameter.status in (FIXED, NOT_IDENTIFIED)
    return parameter.status if bare else f"{write(parameter.low)} to {write(parameter.high)}"


def _rough(value: float) -> str:
    """Three significant digits, which is more than ten years of losses tell."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 100 <= rounded < 1e15 else f"{rounded:.3g}"


def _overview(fit: "Fit", parameters: tuple["Parameter", ...], interval: str) -> str:
    """The processes of the events form, in a risk manager's terms."""
    own, rows = {(p.process, p.name): p for p in parameters if p.source is None}, []
    for name, events in zip(fit.model.names, fit.model.events, strict=True):
        if events:
            rate = own.get((name, "average rate"), own[name, "rate"])
            typical, rare = (own[name, f"{_text.percent(level)} quantile"] for level in (TYPICAL, RARE))
            frequency = [_rough(rate.estimate), _interval(rate, _rough)]
            amounts = [_rough(typical.estimate), _rough(rare.estimate), _interval(rare, _rough)]
            rows.append([name, count_words(events), *frequency, *amounts])
    header = [
        "process",
        "in a step",
        "events a year",
        interval,
        "typical amount",
        "1 event in 1,000",
        interval,
    ]
    return _text.table(header, rows, left=2) if rows else ""


def _tails(fit: "Fit") -> str:
    tails, together = fit.tails, fit._severities.external_together
    if not tails:
        return ""
    header, rows = tail_table(tails)
    title = "Tails (borrowed: the share of the far tail that comes from the other processes; then each family's weight)"
    note = f"\n{together:,} external losses inform the tail of all events together." * bool(together)
    return f"{title}\n{_text.table(['process', 'events', *header], rows)}{note}"


def _search(fit: "Fit") -> str:
    significance = _text.percent(fit.options["significance"])
    search = f" ({fit.tests:,} pairs and windows tried; chance of any false one at most {significance})"
    return ("Couplings" if fit.model.couplings else "No couplings") + (search if fit.tests else "")


def _sentences(fit: "Fit", parameters: tuple["Parameter", ...], interval: str) -> str:
    multipliers, lines = {(p.source, p.process): p for p in parameters if p.name == "multiplier"}, []
    for link in links(fit.model):
        line = link.sentence(fit.model.step)
        if found := multipliers.get(link.coupling[:2]):
            line += f" ({f'{interval}: ' * (found.status not in (FIXED, NOT_IDENTIFIED))}{_interval(found, factor)})"
        lines.append(f"  {_text.printable(line)}.")
    return "\n".join([_search(fit), *lines])


def _further(fit: "Fit") -> str:
    """What was kept of the further parts, and what was not."""
    absent = [name for name in ("calendar", "drift", "dependence") if name not in fit.model._parts]
    reasons = {
        "Not shown by the data": [name for name in absent if fit.options[name] is not False],
        "Switched off": [name for name in absent if fit.options[name] is False],
    }
    return part_lines(
        fit.model, [*fit._remarks, *((why, ", ".join(names)) for why, names in reasons.items() if names)]
    )


def _processes(fit: "Fit", parameters: tuple["Parameter", ...], header: list[str]) -> str:
    model, rows = fit.model, []
    for i, name in enumerate(model.names):
        own: list[list[object]] = [
            [p.name, *_figures(p)] for p in parameters if (p.process, p.source) == (name, None)
        ]
        limits = {"threshold": float(model.threshold[i]), "cap": float(model.cap[i])}
        own += [[key, value, "", "", "", FIXED] for key, value in limits.items() if 0 < value < float("inf")]
        rows += [
            [*((name, _name(model._sizes[i])) if n == 0 else ("", "")), *row] for n, row in enumerate(own)
        ]
    return _text.table(["process", _kind(fit), "parameter", *header], rows, left=3)


def _couplings(fit: "Fit", parameters: tuple["Parameter", ...], header: list[str]) -> str:
    windows = {(source, target): t_star for source, target, _, t_star in fit.model.couplings}
    rows = [
        [p.source, p.process, p.name, windows[p.source, p.process], *_figures(p)]
        for p in parameters
        if p.source is not None
    ]
    return _text.table(["source", "target", "", "t*", *header], rows, left=3) if rows else ""


def _laws(fit: "Fit") -> str:
    rows = [
        [
            name if entry.chosen else "",
            _name(entry.law),
            f"{entry.log_likelihood:,.1f}",
            f"{entry.tail_log_likelihood:,.1f}",
            f"{entry.score - entries[0].score:,.1f}",
            entry.rare_loss,
            "chosen" if entry.chosen else "" if entry.converged else "not converged",
        ]
        for name, entries in fit.comparison.items()
        for entry in entries
        if len(entries) > 1
    ]
    header = ["process", _kind(fit), "log-likelihood", "of the tail", "score", "1 loss in 10,000", ""]
    title = f"{_kind(fit).capitalize()} laws compared (a score under 2 is as good as the best, over 6 clearly worse)"
    return f"{title}\n{_text.table(header, rows, left=2)}" if rows else ""


def summary(fit: "Fit", level: float, warnings: bool, scenarios: str) -> str:
    parameters, percent = fit.parameters(level), _text.percent(level)
    header = ["estimate", "std. error", f"{percent} from", "to", ""]
    processes, couplings = _processes(fit, parameters, header), _couplings(fit, parameters, header)
    if any(fit.model.events):
        interval = f"{percent} interval"
        words = [
            _overview(fit, parameters, interval),
            _tails(fit),
            _sentences(fit, parameters, interval),
            _further(fit),
        ]
        key = "Estimates (rate: long-run events a year when no coupling pushes; p: the chance of any in such a step)"
        parts = [_head(fit), *words, f"{key}\n{processes}", couplings, _laws(fit)]
    else:
        parts = [_head(fit), processes, f"{_search(fit)}\n{couplings}".strip(), _laws(fit)]
    if fit.classes:
        parts.append(f"Event classes\n{fit.classes.table()}")
    parts.append(scenarios)
    if warnings and fit.warnings:
        lines = (textwrap.fill(str(w), 100, subsequent_indent="    ") for w in fit.warnings)
        parts.append("\n".join(["Warnings", *lines]))
    return "\n\n".join(part for part in parts if part)
