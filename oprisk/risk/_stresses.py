"""Several named what-ifs in one run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from oprisk import _checks, _limits, _text
from oprisk._table import Blocks, Table
from oprisk.errors import InputError, OpriskWarning
from oprisk.model import Model
from oprisk.risk._request import Request, RunContext
from oprisk.risk._result import Result
from oprisk.risk._what_if import WhatIf, WhatIfRequest


@dataclass(frozen=True, eq=False, repr=False)
class Stresses(Result, Mapping[str, WhatIf]):
    """The named stresses of a run: `Run.stresses`. It is a read-only mapping from each name to its `WhatIf`.

    Attributes
    ----------
    notes : dict of str to str
        The note of each stress that has one.
    warnings : tuple of OpriskWarning
        Those of all the stresses, each once.
    """

    _each: dict[str, WhatIf]
    notes: dict[str, str]

    def __getitem__(self, name: str) -> WhatIf:
        return self._each[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    @property
    def warnings(self) -> tuple[OpriskWarning, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(warning for case in self.values() for warning in case.warnings))

    def _figures(self) -> dict[str, Any]:
        return {"each": {name: case._figures() for name, case in self.items()}}

    def _words(self) -> dict[str, Any]:
        return {
            "changes": {name: list(case.changes) for name, case in self.items()},
            "notes": dict(self.notes),
        }

    def _table(self) -> Table:
        return Table.of(
            {"stress": name} | row for name, case in self.items() for row in case._table().records
        )

    def _summary(self) -> Blocks:
        insured = any(case.net for case in self.values())
        header = ["Stress", "Capital", "Gross VaR", "95% interval", "Expected loss"]
        rows: list[list[Any]] = []
        for name, case in self.items():
            more = case.total.difference
            interval = more.value_at_risk_interval
            rows.append([name, case.capital_difference, more.value_at_risk, interval, more.expected_loss])
        if not insured:  # the gross VaR is then the capital
            for row in (header, *rows):
                del row[2]
        words = "\n".join(_text.wrapped(f"{name}: {'; '.join(case.changes)}.") for name, case in self.items())
        return ["What each stress adds, on the same random numbers", Table(header, rows), words]


@dataclass(frozen=True)
class StressesRequest(Request):
    name = "stresses"
    stored = ("each",)
    each: dict[str, WhatIfRequest]
    notes: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, stresses: Any, steps: int, level: float, sampling: str | None) -> Self:
        """From names to keywords of `what_if`, with any `note`."""
        if not isinstance(stresses, Mapping) or not all(
            isinstance(keywords, Mapping) for keywords in stresses.values()
        ):
            raise InputError(
                f'stresses is {stresses!r}. Give them by name, as {{"Recession": {{"frequency": 1.5}}}}.'
            )
        _limits.check_count("stresses", len(stresses), _limits.ENTRIES)
        changes = {
            _checks.text("A stress's name", name): dict(keywords) for name, keywords in stresses.items()
        }
        notes = {
            name: _checks.text("note", note)
            for name, keywords in changes.items()
            if (note := keywords.pop("note", ""))
        }
        return cls(
            {
                name: WhatIfRequest(steps, level, keywords, sampling=sampling)
                for name, keywords in changes.items()
            },
            notes,
        )

    def run(self, shared: RunContext, usual_count: int) -> Stresses:
        cases = {}
        for before, (name, request) in enumerate(self.each.items()):
            with _checks.within(f'The stress "{name}"'):
                cases[name] = request.run(shared.part(before, len(self.each)), usual_count)
        return Stresses(cases, self.notes)

    @classmethod
    def repeating(cls, result: Stresses) -> Self:
        return cls({name: WhatIfRequest.repeating(case) for name, case in result.items()})

    @property
    def models(self) -> tuple[Model, ...]:
        return tuple(model for request in self.each.values() for model in request.models)

    @property
    def steers(self) -> bool:
        return any(request.steers for request in self.each.values())

    @property
    def version(self) -> int:
        return 2

    def to_dict(self) -> dict[str, Any]:
        return {"each": [{"name": name} | request.to_dict() for name, request in self.each.items()]}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        entries = map(dict, _limits.at_most("stresses", cls._complete(document)["each"], _limits.ENTRIES))
        return cls({entry.pop("name"): WhatIfRequest.from_dict(entry) for entry in entries})
