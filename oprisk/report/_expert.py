"""An expert file in plain words. docs/expert-files.md gives its keys."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from oprisk._text import duration, percent
from oprisk._units import one_in
from oprisk.report._blocks import Statement
from oprisk.report._phrases import joined, quoted, stated

Entry = Mapping[str, Any]
_OF_PROCESS = {
    "rate": "In quiet times the number of losses a year is {}.",
    "p": "The chance of a loss in a quiet {step} is {}.",
    "dispersion": "The variance of the number of losses in one {step} is {} times its mean.",
    "mean": "The average loss is {}.",
    "theta": "The threshold of the controls (theta) is {}.",
    "threshold": "Losses count from {}.",
    "cap": "The losses of one {step} are capped at {}.",
}
_OF_COUPLING = {
    "multiplier": "Such a loss multiplies the rate of further ones by {}.",
    "J": "The strength of the effect (J) is {}.",
    "p": "After such a loss, the chance of a further one in one {step} is {}.",
}
_PROPER = ("pareto", "weibull")


def _value(value: Any, write: Callable[[float], str] = stated) -> str:
    if not isinstance(value, Mapping):
        return write(value)
    if len(value) == 2:
        return f"between {write(value['min'])} and {write(value['max'])}"
    return f"at least {write(value['min'])}" if "min" in value else f"at most {write(value['max'])}"


def _numbers(entry: Entry, sentences: Mapping[str, str], step: str) -> Iterator[str]:
    for key in sentences:
        if key in entry:
            value = _value(entry[key], percent if key == "p" else stated)
            yield sentences[key].format(value, step=step.replace("-", " "))


def law_words(law: Any) -> str:
    """Of a name, a list of names, or a table of a law and any of its parameters."""
    if isinstance(law, str):
        return law.capitalize() if law in _PROPER else law
    if not isinstance(law, Mapping):
        return joined([law_words(name) for name in law], "or")
    terms = []
    for key, value in law.items():
        if key in ("body", "tail"):
            terms.append(
                f"{key} {law_words({'law': 'pareto', **value} if isinstance(value, Mapping) else value)}"
            )
        elif isinstance(value, int | float) or (
            isinstance(value, Mapping) and value.keys() <= {"min", "max"}
        ):
            terms.append(f"{key.replace('_', ' ')} {_value(value)}")
    return law_words(law["law"]) + (f" ({', '.join(terms)})" if terms else "")


def _of_process(entry: Entry, step: str) -> Iterator[str]:
    yield from _numbers(entry, _OF_PROCESS, step)
    quantiles = entry.get("quantile", [])
    for quantile in quantiles if isinstance(quantiles, list) else [quantiles]:
        odds = one_in(1 - quantile["level"], 6).replace("1 in", "1 loss in")
        yield f"The amount that {odds} exceeds is {_value(quantile['amount'])}."
    for key, what in (("severity", "amounts"), ("noise", "the noise")):
        if key in entry:
            yield f"The law of {what} is {law_words(entry[key])}."
        if entry.get(f"forbid_{key}"):
            yield f"The law of {what} may not be {law_words(entry[f'forbid_{key}'])}."


def _of_coupling(entry: Entry, step: str) -> Iterator[str]:
    source = quoted(entry["source"]) if "source" in entry else "any process"
    target = quoted(entry["target"]) if "target" in entry else "any process"
    named = "source" in entry and "target" in entry
    if entry.get("forbid") or entry.get("t_star") == 0:
        yield f"A loss in {source} has no effect on {target}" + (
            "." if named else ", unless another entry says otherwise."
        )
        return
    if entry.get("required", named):
        yield f"A loss in {source} affects {target if 'target' in entry else 'every process'}."
    else:
        yield f"A loss in {source} may affect {target}, where the data show it."
    yield from _numbers(entry, _OF_COUPLING, step)
    if isinstance(window := entry.get("t_star"), list):
        yield f"The effect lasts {joined([*map(stated, window[:-1]), duration(window[-1], step)], 'or')}."
    elif window is not None:
        yield f"The effect lasts {_value(window, lambda steps: duration(int(steps), step))}."


def statements(document: Entry, step: str, everyone: str = "Every process") -> Iterator[Statement]:
    if document.get("note"):
        yield Statement("In general", "", document["note"])
    processes = document.get("process", {})
    if entry := document.get("all"):
        overruled = any(key in own for own in processes.values() for key in entry if key != "note")
        subject = everyone + (", unless stated below" if overruled else "")
        yield Statement(subject, " ".join(_of_process(entry, step)), entry.get("note", ""))
    for name, entry in processes.items():
        if entry:
            yield Statement(name, " ".join(_of_process(entry, step)), entry.get("note", ""))
    for entry in document.get("coupling", []):
        yield Statement("Knock-on losses", " ".join(_of_coupling(entry, step)), entry.get("note", ""))
