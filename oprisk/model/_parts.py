"""The list of the further parts, which act on the events form, and what the class of each must provide.

A model's version, checks and stored form follow this list. tests/test_model.py holds each name in it to being
stored, described and simulated, and to being named in a warning where it is left out.
"""

from collections.abc import Sequence
from typing import Any, Protocol, Self

from oprisk.model._calendar import Calendar
from oprisk.model._dependence import Dependence
from oprisk.model._drift import Drift
from oprisk.model._record import LossRecord
from oprisk.model._tiers import Tiers


class FurtherPart(Protocol):
    """`names` are those of the model's processes in its order, or for a part in `BY_TIER` those of its rows."""

    def check(self, step: str | None, names: Sequence[str]) -> None:
        """Raise an `InputError` unless it suits a model of this step and these processes."""

    def stored(self, names: Sequence[str]) -> Any:
        """Its entry in the model file."""

    @classmethod
    def loaded(cls, document: Any, names: Sequence[str]) -> Self:
        """The inverse of `stored`."""


# Each name is a field of the model and a key of its file. The date alone decides the first ones, and they reach
# the engine through `_schedule.scheduled`. The others take random numbers, and so have code in the kernel.
DATED_PARTS = ("calendar", "drivers", "record")
PARTS = (*DATED_PARTS, "drift", "dependence", "tiers")
BY_TIER = ("drift", "record")  # these have a row for each tier, where the others have one for each process

# The drivers are instead a list of public records, which are checked and stored as the scenarios are.
PART_TYPES: dict[str, type[FurtherPart]] = {
    "tiers": Tiers,
    "calendar": Calendar,
    "drift": Drift,
    "dependence": Dependence,
    "record": LossRecord,
}
