"""A table of the page. All its money is written in one unit, with the same decimals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from oprisk.plots._units import Unit
from oprisk.plots._words import rounded
from oprisk.report._phrases import between
from oprisk.risk import Interval

Cell = str | int | float | Interval  # an int is a count; a float, and an interval, is money


def alike(values: Sequence[float], gaps: Sequence[float] = ()) -> Callable[[float], str]:
    """What writes the numbers of a column that holds no money, each with the same decimals."""
    unit = Unit.of(values, gaps)
    return Unit(0, max(0, unit.decimals - unit.power)).write if -6 <= unit.power <= 6 else rounded


class FormattedTable(NamedTuple):
    """`bars` has a width in percent for each row, or is empty."""

    unit: str
    rows: list[list[str]]
    total: list[str]
    bars: list[float]


@dataclass(frozen=True)
class PageTable:
    """A screen folds a long table, and paper shows it whole.

    Attributes
    ----------
    left
        How many columns hold words.
    sums
        The columns that add up to their cell in `total`. They are rounded by largest remainder, so that they
        still do; a part can thus differ by a last digit from the same figure elsewhere.
    change
        Three columns, of which the last is the second less the first, also as they are written.
    signed
        The columns that hold changes.
    bars
        A column to draw as bars beside the table.
    unit
        Where the amounts were rounded beforehand.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    total: Sequence[Cell] = ()
    left: int = 1
    note: str = ""
    sums: Sequence[int] = ()
    change: tuple[int, int, int] | None = None
    signed: Sequence[int] = ()
    bars: int | None = None
    unit: Unit | None = None

    def _amounts(self, column: int) -> list[float]:
        return [value if isinstance(value := row[column], float) else 0.0 for row in self.rows]

    def _rounded(self, unit: Unit) -> list[list[Cell]]:
        """The rows and then the total, with the cells that must agree made to."""
        lines = [list(row) for row in (*self.rows, self.total)]
        for column in self.sums:
            parts = unit.apportioned(self._amounts(column), cast(float, self.total[column]))
            for line, part in zip(lines, parts, strict=False):
                line[column] = part
        if self.change:
            *ends, column = self.change
            for line in filter(None, lines):
                before, after = (unit.rounded(cast(float, line[end])) for end in ends)
                line[column] = after - before
        return lines

    def written(self, currency: str | None) -> FormattedTable:
        cells = [value for row in (*self.rows, self.total) for value in row]
        spans = [value for value in cells if isinstance(value, tuple)]
        amounts = [value for value in cells if isinstance(value, float)] + [x for span in spans for x in span]
        unit = self.unit or Unit.of(amounts, [high - low for low, high in spans], millions=True)

        def text(column: int, value: Cell) -> str:
            if isinstance(value, tuple):
                return between(value, lambda end: unit.write(end, column in self.signed))
            if isinstance(value, float):
                return unit.write(value, column in self.signed)
            return value if isinstance(value, str) else f"{value:,}"

        *rows, total = ([text(*cell) for cell in enumerate(line)] for line in self._rounded(unit))
        sizes = [] if self.bars is None else self._amounts(self.bars)
        bars = [round(100 * max(size, 0) / (max(sizes) or 1), 1) for size in sizes]
        return FormattedTable(unit.name(currency) if amounts else "", rows, total, bars)
