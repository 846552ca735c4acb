"""The caller's choices, in a form that JSON can hold."""

from dataclasses import asdict, dataclass
from typing import Any

from oprisk.reading._dates.column import Dating
from oprisk.reading._dates.periods import Schedule
from oprisk.reading._rules import RULES

ExchangeRates = dict[str, float | Schedule]
ALL_SHEETS = "*"  # no sheet may have it in its name
_PRIVATE = ("rules", "booked")


@dataclass(frozen=True)
class Options:
    """The keywords of `read_losses`. None leaves a choice to the file.

    Attributes:
        rules: The version of the reader's rules. A stored run's file is read by those of its day, so whatever
            changes the losses of a file that could be read before must hold only from the next version on.
        booked: To read for Basel's loss component, how the dates are chosen: "as named" or "by accounting date".
    """

    date: str | list[str] | None
    process: list[str] | None
    amount: list[str] | None
    recovery: str | list[str] | bool | None
    recorded: str | bool | None
    sheet: str | list[str] | None
    step: str
    start: str | None
    end: str | None
    holidays: list[str] | None
    threshold: float | dict[str, float] | None
    date_order: str | None
    date_format: str | None
    decimal: str | None
    currency: str | None
    encoding: str | None
    drop_duplicates: bool
    skip_bad_rows: bool
    event: str | list[str] | None
    where: dict[str, list[str]] | None
    exclude: dict[str, list[str]] | None
    rename: dict[str, str] | None
    rates: ExchangeRates | None
    inflation: float | Schedule | None
    prices_of: str | None
    rules: int = RULES
    booked: str = ""

    @property
    def wide(self) -> bool:
        return len(self.amount or ()) > 1

    @property
    def sheets(self) -> list[str]:
        return as_list(self.sheet)

    @property
    def dating(self) -> Dating:
        return Dating(self.date_order, self.step, self.date_format, bool(self.skip_bad_rows), self.rules)

    def to_dict(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in asdict(self).items()
            if value is not None
            and (value is not False or name in ("recorded", "recovery"))
            and name not in _PRIVATE
        }


def as_list(names: str | list[str] | bool | None) -> list[str]:
    return [names] if isinstance(names, str) else names if isinstance(names, list) else []
