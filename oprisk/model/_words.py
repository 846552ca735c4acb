"""A model as plain text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from oprisk import _text
from oprisk._table import Blocks, Table
from oprisk.model._events import NO_EVENTS, EventLaw
from oprisk.model._fields import Coupling, ModelFields
from oprisk.model._links import links
from oprisk.model._part_words import part_sentences
from oprisk.model._response import EventResponse, responses
from oprisk.model._scenarios import Scenario, once_in

TYPICAL, RARE = 0.5, 0.999  # the levels of the two amounts that stand for a severity


def law_flag(model: ModelFields) -> str:
    """For advice: the flag that names the law of this model's amounts."""
    if all(model.events):
        return "--severity"
    return "--severity or --noise" if any(model.events) else "--noise"


def form_words(model: ModelFields) -> str:
    """The forms that the model has, each with the families of its laws."""
    forms: dict[str, list[str]] = {}
    for events, law in zip(model.events, model._sizes, strict=True):
        if events != NO_EVENTS:
            forms.setdefault("events with amounts" if events else "noise", []).append(law.name)
    return (
        "; ".join(f"{form} {', '.join(dict.fromkeys(names))}" for form, names in forms.items())
        or "scenarios alone"
    )


def severity_words(law: EventLaw, threshold: float) -> str:
    return str(law.severity) + (" over the threshold" if law.excess and threshold else "")


def count_words(law: EventLaw) -> str:
    if law.at_most_one:
        return "at most one"
    return f"dispersion {law.dispersion:.3g}" if law.dispersion > 1 else "Poisson"


def typical_and_rare(response: EventResponse) -> list[float]:
    return np.minimum(response.amounts.at_depth(-np.log1p([-TYPICAL, -RARE])), response.cap).tolist()


def coupling_lines(model: ModelFields) -> str | Table:
    """In words where there are events; eq. 1 alone has no rate to speak of."""
    if any(model.events):
        return "\n".join(_text.printable(link.sentence(model.step)) + "." for link in links(model))
    return Table(Coupling._fields, model.couplings, left=2)


def part_lines(model: ModelFields, more: Sequence[tuple[str, str]] = ()) -> str:
    return "\n".join(_text.wrapped(f"{title}: {text}.") for title, text in (*part_sentences(model), *more))


def scenario_words(scenario: Scenario, model: ModelFields) -> str:
    """What was stated, what the model implies without it, and what it sets off."""
    implied = " and ".join(map(once_in, scenario.implied))
    known = (
        "which has no data"
        if scenario.process in model._unrecorded
        else f"whose own losses reach that {implied}"
    )
    return "; ".join([f"{scenario}, {known}", *scenario._knock_on_words(model.step)])


def scenario_lines(model: ModelFields) -> str:
    return "\n".join(
        _text.wrapped(f"Scenario {scenario_words(scenario, model)}.") for scenario in model.scenarios
    )


def _process_tables(model: ModelFields) -> list[Table]:
    """A table for each form that the model has, in the order in which they first occur."""
    limits = {}
    if model.threshold.any():
        limits["threshold"] = model.threshold
    if model.cap.min() < math.inf:
        limits["cap"] = model.cap
    rate_title = f"events a {'year' if model.step else 'step'}, when quiet"
    tables: dict[tuple[str, ...], list[list[Any]]] = {}
    for i, (name, response) in enumerate(zip(model.names, responses(model), strict=True)):
        if name in model._unrecorded:
            continue
        if isinstance(response, EventResponse):
            rate = float(response.rate(model.theta[i])) * (model._year or 1)
            severity = severity_words(response.law, response.threshold)
            header = ["process", "severity", "a step has", rate_title, "typical", "1 event in 1,000"]
            row = [name, severity, count_words(response.law), rate, *typical_and_rare(response)]
        else:
            header = ["process", "noise", "theta"]
            row = [name, model.noise[i], model.theta[i]]
        tables.setdefault((*header, *limits), []).append(row + [values[i] for values in limits.values()])
    return [Table(header, rows, left=3 if "severity" in header else 2) for header, rows in tables.items()]


def description(model: ModelFields) -> Blocks:
    couplings = coupling_lines(model) if model.couplings else "No couplings."
    return [*_process_tables(model), couplings, part_lines(model), scenario_lines(model)]
