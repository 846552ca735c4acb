"""The section on the further parts: how losses change with the date, and which strike together."""

import functools

from oprisk import plots
from oprisk._text import capitalised
from oprisk._units import rounded
from oprisk.model import TITLES, part_sentences
from oprisk.record import Contents
from oprisk.report._blocks import Block, Panels, Plot, Section, Statement, Statements
from oprisk.report._phrases import joined, quoted

_NAMES = {
    "calendar": "a calendar",
    "drivers": "drivers",
    "drift": "drift",
    "dependence": "same-step dependence",
}
_DRIFT = {
    "rate": (
        "How often events occur",
        "The line is what the model expects in hindsight, with its calendar, drivers and any late recording.",
    ),
    "amounts": (
        "How large events are",
        "Each point is the geometric mean of a stretch's amounts, against each process's usual size.",
    ),
}


def time(run: Contents) -> Section:
    model, fit = run.model, run.fit
    sentences = [*part_sentences(model, quoted), *(fit._remarks if fit else ())]
    if not sentences:
        return Section(
            "time", "Changes over time", "The model has no calendar, drift, driver or same-step dependence."
        )
    names = [_NAMES[name] for name in model._parts] or [sentences[0][0].lower()]
    lead = f"The model allows for {joined(names)}."
    blocks: list[Block] = [
        Statements([Statement(title, f"{capitalised(text)}.") for title, text in sentences])
    ]
    levels = model.drift.levels if model.drift else {}
    for kind, (title, caption) in _DRIFT.items():
        if fit and (kind in levels or (kind == "rate" and model.drivers)):
            caption += (
                " The band is where the level may go in the next year; single months will scatter more."
            )
            blocks.append(Plot(title, functools.partial(plots.drift, fit, of=kind), caption))
    if "calendar" in model._parts and model.calendar:
        panels = [
            Plot(TITLES[name], functools.partial(plots.calendar, model, pattern=name))
            for name in model.calendar.effects
        ]
        caption = "Bars are for all processes together." + (
            " Each dot is one process." if len(model.names) > 1 else ""
        )
        blocks.append(Panels("What the calendar does to the rate", panels, caption))
    if "dependence" in model._parts:
        caption = "Two processes lose together in a step in which both share their events. Each alone keeps its law."
        blocks.append(
            Plot("Which processes lose together", functools.partial(plots.dependence, model), caption)
        )
    return Section("time", "Changes over time", lead, blocks, run.capital._of_basis(rounded))
