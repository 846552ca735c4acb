"""`oprisk.fit`: from a loss history to a model."""

import itertools
import json
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oprisk import _checks, _limits
from oprisk._checks import Ints, PerProcess
from oprisk._files import PathLike
from oprisk.diagnostics._diagnosis import fit_warnings
from oprisk.errors import InputError, issue, quiet
from oprisk.estimation import _amount_warnings, _arguments, _warnings
from oprisk.estimation._events.form import EventsForm
from oprisk.estimation._expert import Expert
from oprisk.estimation._external import External
from oprisk.estimation._families import LAW_NAMES
from oprisk.estimation._fit_result import Fit, assemble
from oprisk.estimation._forms import EVENTS, NOISE, FormHints, forms_of
from oprisk.estimation._network.regression import Observed, Occurrences
from oprisk.estimation._network.search import discover
from oprisk.estimation._noise_form.by_classes import by_classes
from oprisk.estimation._noise_form.process import fit_process, observe
from oprisk.estimation._one_law.choice import Terms
from oprisk.estimation._parts.switches import Wanted
from oprisk.estimation._process_estimate import ProcessEstimate
from oprisk.estimation._top_up import add_scenarios
from oprisk.history import LossHistory
from oprisk.model import Model
from oprisk.model._drivers import given_drivers
from oprisk.model._rules import checked_limits
from oprisk.model._scenarios import given_scenarios
from oprisk.noise import Law

_log = logging.getLogger(__name__)


@_limits.taking_memory(
    "fitting the model",
    "Take longer steps (--step), a shorter period (--start), or fewer processes or windows",
)
def fit(
    history: LossHistory,
    t_star: ArrayLike | None = None,
    *,
    form: str | Sequence[str | None] | Mapping[str, str] | None = None,
    severity: Any = None,
    calendar: bool | str | Iterable[str] | None = None,
    drift: bool | str | Iterable[str] | None = None,
    dependence: bool | None = None,
    drivers: Any = None,
    external: LossHistory | None = None,
    external_weight: PerProcess | None = None,
    external_scale: PerProcess | None = None,
    scenarios: Any = None,
    method: str = "likelihood",
    noise: Any = None,
    lam: PerProcess | None = None,
    threshold: PerProcess | None = None,
    cap: PerProcess | None = None,
    expert: PathLike | Mapping[str, Any] | None = None,
    windows: Iterable[int] | None = None,
    significance: float = 0.05,
    collapse: str = "mean",
    progress: Callable[[int, int], object] | None = None,
) -> Fit:
    """Estimate how often losses occur, how large they are, and which bring on others.

    In the events form, h = theta + sum_j J C sets the rate of a process's events, and each event has an amount
    from a severity law. In the noise form a step's loss is Ramp(h + xi), which is eq. 1 with any law of xi; under
    a heavy tail theta and J then move only small losses. docs/fitting.md has the details.

    Args:
        history: the losses.
        t_star: (N, N) windows, with 0 for no coupling. One number couples every pair with that window, so
            0 means no couplings. By default the couplings and their windows are found in the data.
        form: "events" or "noise", for all or by process. It is "events" unless `noise`, `lam`, the paper's
            method, or an expert's noise, theta or J select the noise form.
        severity: the law of an event's amount: "exponential", "weibull", "gamma", "lognormal", "pareto" or
            "spliced", to be fitted; a law of `oprisk.noise` or a frozen scipy.stats law, taken as it is and
            truncated at the threshold; or a list or a mapping by process of those. By default the body comes
            from the data, and the tail is an average of the plausible ones, in which processes lean on each other.
        calendar, drift, dependence: the further parts of the events form. By default each is kept as far as
            the data support it. False leaves it out, and True keeps it however weak. Names keep those alone:
            "hour", "weekday", "month_end", "holiday" or "season" of the calendar, "rate" or "amounts" of drift.
        drivers: a `Driver` or a list of them; or series by name, as in a DataFrame, whose effects to estimate.
        external: other firms' losses, read with their own threshold. They inform the default tails of the
            processes of the same names, and never a rate.
        external_weight, external_scale: what one of them counts for beside one of your own, and what to
            multiply its amount by; for all or by process, and 1 by default.
        scenarios: each a `Scenario`, for `add_scenarios` to add, after any that the expert file has.
        method: "likelihood", or "paper" for the event classes of section 3.
        noise: as `severity`, for the law of the noise. For the paper's method the default is the exponential.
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
    names = history.names
    file, foreseen = Expert.load(expert).apart_from_scenarios(names)
    foreseen += given_scenarios(scenarios)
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
    noises, severities = (
        _arguments.noise_choices(noise, lam, names),
        _arguments.law_choices("severity", severity, names),
    )
    forms = _forms(names, file, form, severities, noises, method, noise is not None or lam is not None)
    tried = _arguments.searched_windows(windows, history.steps)
    pairs, rules = file.couplings(names, _arguments.candidate_pairs(t_star, tried, names), tried)
    _arguments.check_span(pairs, history)
    floors, caps = checked_limits(
        file.limits("threshold", names, floor), file.limits("cap", names, ceiling), names
    )
    terms = [
        file.terms(
            name,
            Terms(
                _laws(severities[i] or noises[i], method),
                threshold=float(floors[i]),
                events=forms[i] == EVENTS,
            ),
        )
        for i, name in enumerate(names)
    ]
    terms = [replace(own, rules=(*own.rules, *more)) for own, more in zip(terms, rules, strict=True)]
    wanted = Wanted.of(history, np.equal(forms, EVENTS), calendar, drift, dependence)
    drivers, outside = given_drivers(drivers), External.checked(external, external_weight, external_scale)
    options = {
        "t_star": None if t_star is None else np.asarray(t_star).astype(np.int64).tolist(),
        "method": method,
        "form": _stored(forms),
        "severity": _stored(severities),
        **{
            name: given if given is None or isinstance(given, bool) else list(getattr(wanted, name).kinds)
            for name, given in {"calendar": calendar, "drift": drift, "dependence": dependence}.items()
        },
        "drivers": [driver.to_dict() for driver in drivers] or None,
        **(outside.options if outside else {}),
        "noise": _stored(noises),
        "threshold": None if threshold is None else _arguments.by_name(floor, names),
        "cap": _arguments.by_name(ceiling, names) or None,
        "expert": json.loads(json.dumps(file.document, default=_plain)) or None,
        "windows": None if windows is None else list(tried),
        "significance": significance,
        "collapse": collapse,
    }

    used = history._above(floors)
    if not used.losses.any():
        raise InputError("The history has no loss to fit. Check the threshold and the period.")
    unit, done = float(np.median(used.losses[used.losses > 0])), itertools.count(1)

    def advance() -> None:
        if progress:
            progress(next(done), 2 * len(names))

    events = EventsForm(used, terms, caps, unit, wanted, drivers, outside)

    def observed_of(i: int, start: int) -> Observed:
        if terms[i].events:
            return events.observed(i, start)
        return Occurrences(np.flatnonzero(used.losses[start:, i]))

    def row_of(i: int, windows: Ints) -> ProcessEstimate:
        if terms[i].events:
            return events.row(i)
        return fit_process(names[i], *observe(used, i, windows, caps[i]), terms[i], unit)

    with quiet():
        network = discover(used, pairs, observed_of, events.modelled, significance, advance)
        rows: list[ProcessEstimate] = []
        classes = None
        if method == "paper":
            classes, found = by_classes(used, network.t_star, terms, caps, collapse, unit)
            model = classes.model
            for row in found:
                rows.append(row)
                advance()
        else:
            events.settle(network.t_star)
            for i, own in enumerate(network.t_star):
                rows.append(row_of(i, own))
                advance()
            model = Model(
                **assemble(rows),
                t_star=network.t_star,
                names=names,
                threshold=floors,
                cap=caps,
                step=used.step,
            )
            model = events.completed(model)
        estimates = tuple(row.estimates() + events.effects_on(i) for i, row in enumerate(rows))
        result = Fit(
            model,
            used,
            method,
            network.tests,
            classes,
            (),
            options,
            tuple(rows),
            estimates,
            events.parts.effects,
            tuple(events.remarks()),
            events.severities,
            outside,
        )
        doubts = (
            *_warnings.of_data(history, used, model, rows),
            *_amount_warnings.of_amounts(result),
            *_warnings.of_estimates(model, rows, result.parameters()),
            *_warnings.of_network(network, names),
            *_warnings.of_drivers(events.parts.effects),
            *(classes.warnings if classes else ()),
            *fit_warnings(used, model),
        )
        doubted = model._with(warnings=(*history.warnings, *doubts))
        result = add_scenarios(replace(result, model=doubted, warnings=doubts), foreseen)
    _log.info("Fitted %r by %s to %d steps", model, method, used.steps)
    issue(result.warnings)
    return result


def _forms(
    names: Sequence[str],
    file: Expert,
    form: Any,
    severities: Sequence[_arguments.LawChoice],
    noises: Sequence[_arguments.LawChoice],
    method: str,
    noise_named: bool,
) -> list[str]:
    words = [
        FormHints(
            ["a severity"] * bool(amounts), ["a noise"] * bool(law) + ['method="paper"'] * (method == "paper")
        )
        | file.words(name)
        for name, amounts, law in zip(names, severities, noises, strict=True)
    ]
    of_noise = noise_named or any(own.noise or own.money for own in words)
    return forms_of(form, words, names, NOISE if of_noise else EVENTS)


def with_severity(
    options: Mapping[str, Any], names: Sequence[str], families: Sequence[str | None]
) -> dict[str, Any]:
    """Options of `fit` that name these families too, for the processes that they leave in the events form."""
    if not any(families):
        return dict(options)
    noise, lam, file = options.get("noise"), options.get("lam"), Expert.load(options.get("expert"))
    noises, method = _arguments.noise_choices(noise, lam, names), options.get("method", "likelihood")
    named = noise is not None or lam is not None
    forms = _forms(names, file, options.get("form"), [None] * len(names), noises, method, named)
    severity = [family if form == EVENTS else None for family, form in zip(families, forms, strict=True)]
    return {**options, "form": forms, "severity": severity}


def _laws(choice: _arguments.LawChoice, method: str) -> Law | tuple[str, ...]:
    if choice is None:
        return ("exponential",) if method == "paper" else LAW_NAMES
    return (choice,) if isinstance(choice, str) else choice


def _stored(choices: Sequence[_arguments.LawChoice]) -> Any:
    stored = [choice.to_dict() if isinstance(choice, Law) else choice for choice in choices]
    same = all(entry == stored[0] for entry in stored) and not isinstance(stored[0], dict)
    return stored[0] if same else json.loads(json.dumps(stored))


def _plain(value: Any) -> Any:
    """What `json` cannot write of an expert's mapping that has passed the checks."""
    return dict(value) if isinstance(value, Mapping) else float(value)
