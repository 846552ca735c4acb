"""The arguments of `fit`, checked and turned into what the estimators take."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk import _checks
from oprisk._checks import Floats, Ints, PerProcess
from oprisk._vocabulary import MAX_WINDOW
from oprisk.errors import InputError
from oprisk.estimation._expert import DEFAULT_WINDOWS
from oprisk.estimation._families import LAW_NAMES
from oprisk.estimation._network.search import CouplingRule
from oprisk.history import LossHistory
from oprisk.model import checked_windows
from oprisk.noise import Exponential, Law
from oprisk.noise._given import as_law, law_from_dict

LawChoice = Law | str | None


def check_usage(history: Any, method: str, collapse: str, t_star: Any, windows: Any) -> None:
    if not isinstance(history, LossHistory):
        raise InputError(
            f"history is a {type(history).__name__}. Give oprisk.LossHistory(losses) or oprisk.read_losses(file)."
        )
    _checks.one_of("method", method, ("likelihood", "paper"))
    if _checks.one_of("collapse", collapse, ("mean", "draw")) == "draw" and method != "paper":
        raise InputError('collapse="draw" needs several estimates of each J. Pass method="paper" with it.')
    if t_star is not None and windows is not None:
        raise InputError("With t_star there is no search, so windows would go unused. Give one or the other.")


def law_choices(what: str, laws: Any, names: Sequence[str]) -> list[LawChoice]:
    """For each process a law, the name of one, or None."""

    def choice(value: Any) -> LawChoice:
        if isinstance(value, Mapping):
            with _checks.within(what):
                return law_from_dict(value)
        if isinstance(value, str):
            return _checks.one_of(what, value, LAW_NAMES)
        return None if value is None else as_law(value)

    given = _checks.for_each_process(what, laws, names)
    distinct = {id(value): value for value in given}  # a scipy.stats law that serves all is tabulated once
    checked = {key: choice(value) for key, value in distinct.items()}
    return [checked[id(value)] for value in given]


def known_rates(lam: PerProcess | None, names: Sequence[str]) -> list[Exponential | None]:
    """For each process, the exponential noise that `lam` gives it, if any."""
    rates = _checks.per_process("lam", lam, names, 1.0)
    _checks.each_process("lam", rates, np.isfinite(rates) & (rates > 0), names, "Give a number above 0.")
    if lam is None:
        return [None] * len(names)
    known = lam if isinstance(lam, Mapping) else names
    return [Exponential(rate) if name in known else None for name, rate in zip(names, rates, strict=True)]


def noise_choices(noise: Any, lam: PerProcess | None, names: Sequence[str]) -> list[LawChoice]:
    choices = law_choices("noise", noise, names)
    for i, known in enumerate(known_rates(lam, names)):
        if known is not None:
            if choices[i] not in (None, "exponential"):
                raise InputError(
                    f'Process "{names[i]}" has both lam and the noise {choices[i]}. lam is the rate of exponential '
                    "noise: give one or the other."
                )
            choices[i] = known
    return choices


def thresholds(threshold: PerProcess | None, history: LossHistory) -> Floats:
    """A process for which none is given keeps the history's."""
    names = history.names
    given = _checks.per_process(
        "threshold", history.threshold if threshold is None else threshold, names, 0.0
    )
    if isinstance(threshold, Mapping):
        return np.where([name in threshold for name in names], given, history.threshold)
    return given


def window_matrix(t_star: ArrayLike, names: Sequence[str]) -> Ints:
    """One number is the window of every pair."""
    given, n = _checks.floats("t_star", t_star), len(names)
    return checked_windows(np.full((n, n), given) if given.ndim == 0 else given, names)


def searched_windows(windows: Iterable[int] | None, steps: int) -> tuple[int, ...]:
    if windows is None:
        return tuple(window for window in DEFAULT_WINDOWS if 4 * window <= steps)
    if isinstance(windows, str) or not isinstance(windows, Iterable):
        raise InputError(
            f"windows is {windows!r}. Give the windows to try, such as range(1, 11) or [1, 5, 30]."
        )
    found = tuple(sorted({_checks.whole("One of windows", window, 1, MAX_WINDOW) for window in windows}))
    if not found:
        raise InputError("windows is empty. Give the windows to try, or t_star=0 for no couplings.")
    return found


def candidate_pairs(
    t_star: ArrayLike | None, windows: tuple[int, ...], names: Sequence[str]
) -> dict[tuple[int, int], CouplingRule]:
    """By (target, source): the couplings that t_star prescribes, or without it all that may be tried."""
    n = len(names)
    if t_star is None:
        return {(i, j): CouplingRule(windows) for i in range(n) for j in range(n) if windows}
    matrix = window_matrix(t_star, names)
    return {
        (i, j): CouplingRule((int(matrix[i, j]),), required=True) for i, j in np.argwhere(matrix).tolist()
    }


def check_span(pairs: Mapping[tuple[int, int], CouplingRule], history: LossHistory) -> None:
    for (i, j), pair in pairs.items():
        if not pair.windows or pair.windows[-1] >= history.steps:
            window = max(pair.windows, default=1)
            raise InputError(
                f'The coupling from "{history.names[j]}" to "{history.names[i]}" has a window of {window:,}, '
                f"and the history ends at step {history.steps:,}. Shorten the window or give a longer history."
            )


def by_name(values: Floats, names: Sequence[str]) -> dict[str, float]:
    return {name: value for name, value in zip(names, values.tolist(), strict=True) if math.isfinite(value)}
