"""Whether an earlier run can stand beside this one, for the explanation of why the capital moved."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oprisk._files import PathLike
from oprisk.errors import InputError, OpriskWarning
from oprisk.history import LossHistory, Source
from oprisk.model import Model
from oprisk.reading import meanings
from oprisk.record._about import About
from oprisk.record._contents import Contents
from oprisk.record._loaded import StoredRun


class _Origin(NamedTuple):
    """Whose losses a run is about, in which money, and up to which day. What is not known is empty, or 0."""

    entity: str
    currency: str
    unit: int
    last: str

    @classmethod
    def of(cls, model: Model, source: Source | None, about: About) -> "_Origin":
        last = source.last if source else ""
        if model.calendar:
            last = str(model.calendar.today - np.timedelta64(1, "s"))[:10]
        currency = (source and source._currency) or about.currency
        return cls(about.entity, currency, source._unit if source else 0, last)

    @property
    def money(self) -> str:
        return (
            f"units of {self.unit:,} {self.currency}".strip()
            if self.unit > 1
            else self.currency or "plain units"
        )


def against_previous(
    previous: PathLike | Contents, model: Model, history: LossHistory | None, about: About
) -> Iterator[OpriskWarning]:
    """Refuse an earlier run that is in other money, and warn of one that is not earlier, or is of another entity."""
    if isinstance(previous, Contents):
        then = _Origin.of(
            previous.model, previous.history.source if previous.history else None, previous.about
        )
    else:
        stored = StoredRun(previous)
        then = _Origin.of(stored.model, stored._source, stored.about)
    now = _Origin.of(model, history.source if history else None, about)
    one, other = meanings(then.currency), meanings(now.currency)
    if (one and other and not one & other) or (then.unit and now.unit and then.unit != now.unit):
        raise InputError(
            f"The previous run is in {then.money}, and this one in {now.money}, so their difference means nothing. "
            "Run the earlier losses again in today's money, and give that run as the previous one."
        )
    doubts = []
    if now.last and then.last > now.last:
        doubts.append(f"has losses up to {then.last}, and this one only up to {now.last}")
    if then.entity and now.entity and then.entity != now.entity:
        doubts.append(f'is of "{then.entity}", and this one of "{now.entity}"')
    if doubts:
        yield OpriskWarning(
            "doubtful_previous",
            f"The previous run {'; and it '.join(doubts)}. So the movement is not that of one bank through time. Give "
            "the folder of its earlier run (--previous).",
        )
