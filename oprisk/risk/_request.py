"""An analysis that is asked for: it runs itself, and stores itself in a run's record."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from oprisk.errors import InputError
from oprisk.insurance import NO_COVER, Cover
from oprisk.model import Model
from oprisk.risk._result import Result
from oprisk.risk._sampling import TAIL, Sampling, loaded, name_of, recorded
from oprisk.risk._setting import ModelOrFit, Setting, StartOrQuiet, setting_of
from oprisk.simulation import Progress

if TYPE_CHECKING:
    from oprisk.risk._capital_result import Capital


class RunContext(NamedTuple):
    """What all the analyses of one run have in common."""

    source: ModelOrFit
    start: StartOrQuiet
    seed: int
    client: Any = None
    threads: int | None = None
    progress: Progress | None = None
    basis: str | None = None
    capital: "Capital | None" = None  # once it is known
    cover: Cover = NO_COVER

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that every analysis takes."""
        return {name: getattr(self, name) for name in ("seed", "start", "basis", "threads", "progress")}

    @property
    def machines(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("client", "threads", "progress")}

    def after(self, capital: "Capital") -> "RunContext":
        """So that the basis is chosen once."""
        return self._replace(basis=capital.basis, capital=capital, cover=capital._cover)

    def setting(self, steps: int, level: float) -> Setting:
        """Without the insurance."""
        return setting_of(self.source, steps, level, self.seed, self.start, self.threads, self.basis)

    def part(self, before: int, parts: int) -> "RunContext":
        """For one of so many pieces of work, each of which counts a thousand in the progress."""

        def report(done: int, total: int) -> None:
            if self.progress:
                self.progress(1000 * before + 1000 * done // total, 1000 * parts)

        return self._replace(progress=report)


@dataclasses.dataclass(frozen=True)
class Request(ABC):
    """The arguments of one analysis. `name` is its key in the record, and its attribute in a run."""

    name: ClassVar[str]
    stored: ClassVar[tuple[str, ...]]  # the keys that its record must have
    sampling: Sampling = dataclasses.field(default=None, kw_only=True)

    @abstractmethod
    def run(self, shared: RunContext, usual_count: int) -> Result:
        """`usual_count` is the number of trajectories to take if the request names none."""

    @classmethod
    @abstractmethod
    def repeating(cls, result: Any) -> Self:
        """The request that gives this result again, with no default left to a later release."""

    @property
    def models(self) -> tuple[Model, ...]:
        """Those that it simulates beside the run's own."""
        return ()

    @property
    def version(self) -> int:
        """The oldest version of the run folder that can hold it."""
        return 2 if self.steers else 1

    @property
    def steers(self) -> bool:
        """Whether it repeats a tail sample."""
        return isinstance(self.sampling, tuple) and name_of(self.sampling) == TAIL

    def to_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.stored} | recorded(self.sampling)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        return cls(**cls._complete(document))

    @classmethod
    def _complete(cls, document: Mapping[str, Any], *optional: str) -> dict[str, Any]:
        if set(document) - {*optional, "sampling"} != set(cls.stored):
            raise InputError(
                f"its {cls.name} must give: {' '.join(cls.stored)}. Restore it from the original."
            )
        return dict(document) | {"sampling": loaded(document.get("sampling"))}
