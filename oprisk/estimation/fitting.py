"""`oprisk.fit`: from a loss history to a model."""

import itertools
import json
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk import _checks
from oprisk._checks import PerProcess
from oprisk._files import PathLike
from oprisk.diagnostics import fit_warnings
from oprisk.errors import InputError, issue, quiet
from oprisk.estimation import _arguments, _doubts
from oprisk.estimation._by_classes import by_classes
from oprisk.estimation._choice import Terms
from oprisk.estimation._expert import Expert
from oprisk.estimation._families import LAW_NAMES
from oprisk.estimation._network import discover
from oprisk.estimation._process import Row, fit_process, observe
from oprisk.estimation.result import Fit, assemble
from oprisk.history import LossHistory
from oprisk.model import Model, checked_limits
from oprisk.noise import Law

_log = logging.getLogger(__name__)


def fit(
    history: LossHistory,
    t_star: ArrayLike | None = None,
    *,
    method: str = "likelihood",
    noise: Any = None,
    lam: PerProcess | None = None,
    threshold: PerProcess | None = None,
    cap: PerProcess | None = None,
    expert: PathLike | Mapping[str, Any] | None = None,
    windows: Iterable[int] | None = None,
    significance: float = 0.05,
    collapse: str = "mean",
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Estimate theta, J and the noise of eq. 1, and unless they are given the network and the noise laws.

    With h = theta + sum_j J C and the noise's survival function S, a step without a loss has the likelihood
    1 - S(-h), and a loss l the density at l - h. docs/fitting.md has the details.

    Args:
        history: the losses.
        t_star: (N, N) windows, with 0 for no coupling. One number couples every pair with that window, so
            0 means no couplings. By default the couplings and their windows are found in the data.
        method: "likelihood", or "paper" for the event classes of section 3.
        noise: "exponential", "weibull", "gamma", "lognormal", "pareto" or "spliced", to be fitted; a law of
            `oprisk.noise` or a frozen scipy.stats law, taken as it is; or a list or a mapping by process
            of those. By default each process gets the law that fits best, or for the paper's method the
            exponential.
        lam: the known rate of exponential noise. This, `threshold` and `cap` are one number, one for each
            process, or a mapping by name.
        threshold: the collection threshold, if higher than the history's. Smaller losses are left out.
        cap: the most that a process can lose in a step. An amount that reaches it counts as at least that.
        expert: the path of an expert file, or its content. It has the last word on whatever it names.
        windows: those that the search for couplings tries; 1 to 10 by default.
        significance: the most that the chance of finding any false coupling may be.
        collapse: for the paper's method, the "mean" of the estimates of a J, or a "draw" for each trajectory.
        progress: called as `progress(done, total)`.
    """
    if not isinstance(history, LossHistory):
        raise InputError(
            f"history is a {type(history).__name__}. Give oprisk.LossHistory(losses) or oprisk.read_losses(file)."
        )
    _checks.one_of("method", method, ("likelihood", "paper"))
    if _checks.one_of("collapse", collapse, ("mean", "draw")) == "draw" and method != "paper":
        raise InputError('collapse="draw" needs several estimates of each J. Pass method="paper" with it.')
    if t_star is not None and windows is not None:
        raise InputError("With t_star there is no search, so windows would go unused. Give one or the other.")
    significance = _checks.probability("significance", significance)
    names, file = history.names, Expert.load(expert)
    if file.document.get("step", history.step) != history.step:
        raise InputError(
            f"{file.place} is written for steps of one {file.document['step']}, and the history has steps of "
            f"one {history.step}. Its p and t_star would not carry over: read the losses with that step."
        )
    floor = _checks.per_process(
        "threshold", history.threshold if threshold is None else threshold, names, 0.0
    )
    if isinstance(threshold, Mapping):
        floor = np.where([name in threshold for name in names], floor, history.threshold)
    ceiling = _checks.per_process("cap", cap, names, np.inf)
    choices = _arguments.noise_choices(noise, lam, names)
    tried = _arguments.searched_windows(windows, history.steps)
    pairs, rules = file.couplings(names, _arguments.candidate_pairs(t_star, tried, names), tried)
    _arguments.check_span(pairs, history)
    floors, caps = checked_limits(
        file.limits("threshold", names, floor), file.limits("cap", names, ceiling), names
    )
    terms = [
        file.terms(name, Terms(_laws(choice, method), threshold=float(level)))
        for name, choice, level in zip(names, choices, floors, strict=True)
    ]
    terms = [replace(own, rules=(*own.rules, *more)) for own, more in zip(terms, rules, strict=True)]
    options = {
        "t_star": None if t_star is None else np.asarray(t_star).astype(np.int64).tolist(),
        "method": method,
        "noise": _stored(choices),
        "threshold": None if threshold is None else _arguments.by_name(floor, names),
        "cap": _arguments.by_name(ceiling, names) or None,
        "expert": None if expert is None else json.loads(json.dumps(file.document, default=_plain)),
        "windows": None if windows is None else list(tried),
        "significance": significance,
        "collapse": collapse,
    }

    used = _arguments.above(history, floors)
    if not used.losses.any():
        raise InputError("The history has no loss to fit. Check the threshold and the period.")
    unit, done = float(np.median(used.losses[used.losses > 0])), itertools.count(1)

    def advance() -> None:
        if progress:
            progress(next(done), 2 * len(names))

    with quiet():
        network = discover(used, pairs, significance, advance)
        rows: list[Row] = []
        classes = None
        if method == "paper":
            classes, found = by_classes(used, network.t_star, terms, caps, collapse, unit)
            model = classes.model
            for row in found:
                rows.append(row)
                advance()
        else:
            for i, name in enumerate(names):
                rows.append(fit_process(name, *observe(used, i, network.t_star[i], caps[i]), terms[i], unit))
                advance()
            values = assemble(tuple(rows), [row.values for row in rows])
            model = Model(
                **values, t_star=network.t_star, names=names, threshold=floors, cap=caps, step=used.step
            )
        estimates = tuple(row.estimates() for row in rows)
        result = Fit(model, used, method, network.tests, classes, (), options, tuple(rows), estimates)
        doubts = (
            *_doubts.of_data(history, used, model, rows),
            *_doubts.of_estimates(model, rows, result.parameters()),
            *_doubts.of_network(network, names),
            *(classes.warnings if classes else ()),
            *fit_warnings(used, model),
        )
    _log.info("Fitted %r by %s to %d steps", model, method, used.steps)
    issue(doubts)
    return replace(result, warnings=doubts)


def _laws(choice: _arguments.Choice, method: str) -> Law | tuple[str, ...]:
    if choice is None:
        return ("exponential",) if method == "paper" else LAW_NAMES
    return (choice,) if isinstance(choice, str) else choice


def _stored(choices: Sequence[_arguments.Choice]) -> Any:
    stored = [choice.to_dict() if isinstance(choice, Law) else choice for choice in choices]
    same = all(entry == stored[0] for entry in stored) and not isinstance(stored[0], dict)
    return stored[0] if same else json.loads(json.dumps(stored))


def _plain(value: Any) -> Any:
    """What `json` cannot write of an expert's mapping that has passed the checks."""
    return dict(value) if isinstance(value, Mapping) else float(value)
