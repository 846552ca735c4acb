"""The one error and the one warning of the library."""

import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType

from oprisk._exports import export
from oprisk._text import printable, printable_lines


class InputError(ValueError):
    """Bad input. The message gives the place, the value, the rule and the way out."""

    def __str__(self) -> str:
        return printable_lines(super().__str__())


class MissingExtraError(InputError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class OpriskWarning(UserWarning):
    """A reason to doubt a result: a stable `code` for programs and a `message` for people.

    Results keep theirs in `.warnings`, and each is also issued through Python's `warnings`.
    """

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return printable(f"[{self.code}] {self.message}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OpriskWarning) and self.args == other.args

    def __hash__(self) -> int:
        return hash(self.args)

    def to_dict(self) -> dict[str, str]:
        return {"code": self.code, "message": self.message}


# `warnings.catch_warnings` changes global state, which is unsafe beside other threads.
_quiet: ContextVar[bool] = ContextVar("oprisk_quiet", default=False)


@contextmanager
def quiet() -> Iterator[None]:
    """Within this block results still carry their warnings, but `issue` passes none to Python."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def issue(found: Iterable[OpriskWarning]) -> None:
    """Pass warnings to Python, attributed to the first caller outside this package."""
    if _quiet.get():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "oprisk":
        level, frame = level + 1, frame.f_back
    for warning in found:
        warnings.warn(warning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module.partition(".")[0]}, which comes with the "{extra}" extra. '
            f'Run pip install ".[{extra}]" in the oprisk source folder, or add [{extra}] to the wheel\'s path.'
        ) from error


__all__ = ["InputError", "OpriskWarning"]

export(__name__)
