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
    money: Sequence[str] = ()

    def __or__(self, other: "FormHints") -> "FormHints":
        return FormHints(*([*ours, *theirs] for ours, theirs in zip(self, other, strict=True)))


def forms_of(form: Any, words: Sequence[FormHints], names: Sequence[str], usual: str) -> list[str]:
    """A process of which nothing is said takes the `usual` form, unless the call knows of the events form."""
    asked = _checks.for_each_process("form", form, names)
    if isinstance(form, Mapping | list | tuple) or any(own.events for own in words):
        usual = EVENTS
    forms = []
    for name, given, own in zip(names, asked, words, strict=True):
        if given is not None:
            said = [f'form="{_checks.one_of("form", given, FORMS)}"']
            own |= FormHints(said) if given == EVENTS else FormHints((), said)
        if own.events and own.noise:
            raise InputError(
                f'Process "{name}" has {own.events[0]}, which is of the events form, and {own.noise[0]}, which '
                "is of the noise form. Drop one, or give each only for the processes that it is meant for."
            )
        forms.append(EVENTS if own.events else NOISE if own.noise or own.money else usual)
    return forms
