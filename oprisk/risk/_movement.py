"""Why the capital moved since an earlier run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from oprisk import _checks, _files
from oprisk._text import duration, percent
from oprisk.errors import OpriskWarning
from oprisk.model import Model
from oprisk.risk import _movement_cases
from oprisk.risk._analysis import Analysis, RunContext
from oprisk.risk._basis import on_basis
from oprisk.risk._bridge import Bridge, minus, part_of, walk, with_error
from oprisk.risk._experiment import Case
from oprisk.risk._movement_words import in_words
from oprisk.risk._setting import Setting

_TITLE = "Why the capital moved"


@dataclass(frozen=True)
class Earlier:
    """What an earlier run reported. `name` is its as-of date, or that of its folder, or empty."""

    name: str
    digest: str
    capital: float
    allocation: dict[str, float]
    steps: int
    level: float
    basis: str | None


@dataclass(frozen=True, kw_only=True)
class MovementAnalysis(Analysis):
    """`cases` are those of `_movement_cases.between`, or none where the two runs have nothing in common.

    `settings` says in words which of those differ. The record keeps the cases, so that no later rule changes a bit.
    """

    name, title, since, keyword, in_study = "movement", "Movement", 2, "previous", None
    earlier: Earlier
    settings: str
    cases: tuple[Case, ...]

    @classmethod
    def asked(cls, keywords: Mapping[str, Any], setting: Setting, shared: RunContext) -> Self | None:
        """The keyword holds what the earlier run reported, and its case at its own day's levels.

        A basis that changed unasked followed the losses, and is no setting.
        """
        if keywords["previous"] is None:
            return None
        (earlier, old), basis_asked = keywords["previous"], shared.basis is not None
        chosen = earlier.basis and setting.basis and (basis_asked or old.model == setting.today)
        basis = setting.basis if chosen else earlier.basis
        pairs = {
            "level": (percent(earlier.level), percent(setting.level)),
            "horizon": (duration(earlier.steps, old.model.step), duration(setting.steps, setting.model.step)),
            "starting level": (earlier.basis, basis),
        }
        changes = [f"the {what} went from {was} to {now}" for what, (was, now) in pairs.items() if was != now]
        cases = []
        if _movement_cases.comparable(old.model, setting.model):
            new = Case(setting.model, setting.past, setting.cover)
            cases = _movement_cases.between(old._replace(model=on_basis(old.model, basis)), new)
        else:
            changes.append("the model has another form, or another length of step")
        return cls.of(keywords, setting, earlier=earlier, settings="; ".join(changes), cases=tuple(cases))

    def run(self, shared: RunContext) -> Bridge:
        earlier, capital = self.earlier, shared.capital
        origin = f"the previous capital ({earlier.name})" if earlier.name else "the previous capital"
        if not self.cases:
            whole = part_of("settings", minus(capital.allocation, earlier.allocation), self.settings)
            message = (
                "The previous run has a model of another form or step, so the whole move counts as one of "
                "settings. To split it, repeat that run with today's form and step, and give that as the previous one."
            )
            warnings = (OpriskWarning("movement_not_split", message),)
            return Bridge(_TITLE, origin, earlier.capital, capital.figure, (whole,), warnings)
        first, changes, designs = walk(
            self.setting(shared), self.cases, self.sampling, self.count(shared), shared
        )
        parts = [
            in_words(part_of(kind, change), before, after)
            for kind, change, before, after in zip(
                _movement_cases.KINDS, changes, self.cases, self.cases[1:], strict=False
            )
        ]
        # What the earlier model gives now, less what it gave then, is chance alone unless a setting changed.
        parts.append(
            part_of("settings", minus(first, earlier.allocation if self.settings else first), self.settings)
        )
        whole_move = with_error(parts, capital.figure - earlier.capital)
        return Bridge(_TITLE, origin, earlier.capital, capital.figure, whole_move, _designs=designs)

    @property
    def models(self) -> tuple[Model, ...]:
        return tuple(case.model for case in self.cases)

    def to_dict(self) -> dict[str, Any]:
        """A case that is like the one before is null."""
        cases = [case.to_dict() for case in self.cases]
        shown = [
            None if case == before else case for before, case in zip([None, *cases], cases, strict=False)
        ]
        return super().to_dict() | {"earlier": asdict(self.earlier), "cases": shown}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        given, cases = cls._complete(document), list[Case]()
        for case in given.pop("cases"):
            cases.append(cases[-1] if case is None else Case.from_dict(case))
        earlier = Earlier(
            **_files.known_keys("the earlier run", given.pop("earlier"), Earlier.__annotations__)
        )
        for figure in (earlier.capital, *earlier.allocation.values()):
            _checks.real("The earlier capital", figure)
        return cls(**given, earlier=earlier, cases=tuple(cases))
