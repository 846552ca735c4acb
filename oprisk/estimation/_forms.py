"""Which form each process takes. What release 1 could say of the noise still selects the noise form."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from oprisk import _checks
from oprisk.errors import InputError

EVENTS, NOISE = FORMS = ("events", "noise")


class FormHints(NamedTuple):
    """The words that were used of one process: those of each form alone, and theta or J, which both have."""

    events: Sequence[str] = ()
    noise: Sequence[str] = ()
    either: Sequence[str] = ()

    def __or__(self, other: "FormHints") -> "FormHints":
        return FormHints(*([*ours, *theirs] for ours, theirs in zip(self, other, strict=True)))


def forms_of(form: Any, hints: Sequence[FormHints], names: Sequence[str], usual: str) -> list[str]:
    """A process of which nothing is said takes the `usual` form, unless the call knows of the events form."""
    asked = _checks.for_each_process("form", form, names)
    if isinstance(form, Mapping | list | tuple) or any(hint.events for hint in hints):
        usual = EVENTS
    forms = []
    for name, given, hint in zip(names, asked, hints, strict=True):
        if given is not None:
            argument = [f'form="{_checks.one_of("form", given, FORMS)}"']
            hint |= FormHints(events=argument) if given == EVENTS else FormHints(noise=argument)
        if hint.events and hint.noise:
            raise InputError(
                f'Process "{name}" has {hint.events[0]}, which is of the events form, and {hint.noise[0]}, which '
                "is of the noise form. Drop one, or give each only for the processes that it is meant for."
            )
        if hint.events:
            forms.append(EVENTS)
        elif hint.noise or hint.either:
            forms.append(NOISE)
        else:
            forms.append(usual)
    return forms
