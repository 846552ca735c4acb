"""The appendix's section on the laws of each process, and how well they fit."""

import functools
import math
from collections import Counter
from collections.abc import Iterator

from oprisk._table import Table
from oprisk.diagnostics import Predictions, checks_without_simulation, predictions
from oprisk.estimation import Fit
from oprisk.model import EventResponse, Model, count_words, responses, severity_words, typical_and_rare
from oprisk.noise import Law, Spliced
from oprisk.plots._data import draw_qq, quantiles_of
from oprisk.record import Contents
from oprisk.report._blocks import Block, Cell, Checks, Panels, Plot, Section, alike
from oprisk.report._phrases import chance, step

_PANELS = 6


def _family(law: Law) -> str:
    return f"{law.body.name} with a pareto tail" if isinstance(law, Spliced) else law.name


def _by_contribution(run: Contents, model: Model) -> list[int]:
    """Those of its processes that have losses of their own."""
    shares = {
        i: run.capital.processes[name].contribution
        for i, name in enumerate(model.names)
        if name not in run.model._unrecorded
    }
    return sorted(shares, key=lambda i: -shares[i])


def _processes(run: Contents) -> list[Block]:
    """A table for each form that the model has."""
    model, answers = run.model, responses(run.model)
    year, span = model._year or 1, "year" if model.step else "step"
    limits: dict[str, list[Cell]] = (
        {"Collected from": model.threshold.tolist()} if model.threshold.any() else {}
    )
    if min(model.cap) < math.inf:
        limits["Cap"] = [cap if cap < math.inf else "none" for cap in model.cap.tolist()]
    rates = [year * float(response.rate(theta)) for response, theta in zip(answers, model.theta, strict=True)]
    rate = alike([x for x, law in zip(rates, model.events, strict=True) if law])
    of_events, of_noise = list[list[Cell]](), list[list[Cell]]()
    for i in _by_contribution(run, model):
        own, theta, ends = answers[i], float(model.theta[i]), [column[i] for column in limits.values()]
        if isinstance(own, EventResponse):
            words = severity_words(own.law, own.threshold), count_words(own.law)
            of_events.append([model.names[i], *words, rate(rates[i]), *typical_and_rare(own), *ends])
        else:
            of_noise.append([model.names[i], str(own.noise), chance(float(own.chance(theta))), theta, *ends])
    more = " parameters.csv has each estimate with its interval." if run.fit else ""
    if model.scenarios:
        more += " The scenarios' losses come on top."
    tables = [
        Table(
            [
                "Process",
                "Law of amounts",
                f"In one {step(run)}",
                f"Events a {span}",
                "Typical amount",
                "1 event in 1,000",
                *limits,
            ],
            of_events,
            title="The events of each process",
            left=3,
            note=(
                "The events are those of quiet times in the long run; couplings add to them. Half of all "
                f"events cost more than the typical amount, and one in a thousand more than the last.{more}"
            ),
        ),
        Table(
            ["Process", "Noise law", "Chance when quiet", "Theta", *limits],
            of_noise,
            title="The model of each process",
            left=2,
            note=(
                f"In each {step(run)}, a process loses whatever its random noise and the couplings add up to "
                f"beyond its controls, whose strength is minus theta.{more}"
            ),
        ),
    ]
    return [table for table in tables if table.rows]


def _panels(run: Contents, seen: Predictions) -> Iterator[Panels]:
    losing = [i for i in _by_contribution(run, seen.model) if len(seen.amounts[i].recorded) > 1]
    panels = [
        Plot(seen.model.names[i], functools.partial(draw_qq, quantiles_of(seen, i), None, height=2.5))
        for i in losing[:_PANELS]
    ]
    caption = (
        "Each point is a recorded amount against the model's amount of the same rank. Under a good fit, about "
        "19 in 20 lie in the band. Points above it at the right are large losses that the model understates."
    ) + (f" These are the {_PANELS} processes that contribute most." if len(losing) > _PANELS else "")
    if panels:
        yield Panels("Does the model get the amounts right?", panels, caption)


def _fitted(run: Contents, fit: Fit) -> Section:
    seen = predictions(fit.history, fit._of_data.model)
    checks = [
        check for check in checks_without_simulation(seen) if not check.message.startswith("Not tested")
    ]
    failed = sum(not check.passed for check in checks)
    method = "the paper's method of event classes" if fit.method == "paper" else "maximum likelihood"
    verdict = f"fails {failed} of {len(checks)} checks" if failed else f"passes all {len(checks)} checks"
    lead = f"Fitted by {method}, the model {verdict}."
    lead += "" if fit.converged else " The search for the best estimates did not converge."
    rows = [(c.passed, c.message) for c in sorted(checks, key=lambda check: check.passed)]
    note = "These use the data of the fit itself. `oprisk backtest` tests forecasts of losses that it has not seen."
    return Section("fit", "Fit", lead, [*_panels(run, seen), Checks(rows, note), *_processes(run)])


def fit(run: Contents) -> Section:
    if run.fit is not None:
        return _fitted(run, run.fit)
    if not (own := _by_contribution(run, run.model)):
        return Section("fit", "Model", "The model has its scenarios, and nothing else.")
    laws = ", ".join(
        name for name, _ in Counter(_family(run.model._sizes[i]) for i in sorted(own)).most_common()
    )
    subject = "The amounts are" if any(run.model.events) else "The noise is"
    lead = f"The parameters were given, so there is no fit to check. {subject} {laws}."
    return Section("fit", "Model", lead, _processes(run))
