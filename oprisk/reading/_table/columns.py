"""Which columns of a table hold what."""

from collections.abc import Sequence
from typing import NamedTuple


class Columns(NamedTuple):
    """Positions in the header. `currency` says what an amount is in, and `status` whether it is a loss.

    `dates` has several for a date in parts.
    `where` and `exclude` have one for each key of those options. `id_like` could serve as `event`, but does not.
    """

    dates: list[int]
    process: list[int]
    amount: list[int]
    recovery: list[int]
    currency: list[int]
    status: list[int]
    recorded: list[int]
    event: list[int]
    id_like: list[int]
    where: list[int]
    exclude: list[int]

    @property
    def date(self) -> int:
        return self.dates[0]

    @property
    def money(self) -> list[int]:
        return self.amount + self.recovery

    @property
    def used(self) -> list[int]:
        return [*self.dates, *self.process, *self.money]

    def names(self, header: Sequence[str]) -> dict[str, list[str]]:
        roles = {
            "date": self.dates,
            "process": self.process,
            "amount": self.amount,
            "recovery": self.recovery,
        }
        roles |= {"recorded": self.recorded} if self.recorded else {}
        roles |= {"event": self.event} if self.event else {}
        return {role: [header[i] for i in columns] for role, columns in roles.items()}
