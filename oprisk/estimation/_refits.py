"""The other fits with which `Uncertainty.rests_on` compares the capital.

Each fits the amounts again, with their drift, and tops the scenarios up again. One loss tells the couplings and the
calendar next to nothing, so those stay, and its process's rate falls by its share of the events.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oprisk._tracking import advanced, rewound
from oprisk.errors import InputError, quiet
from oprisk.estimation._amounts import Severities
from oprisk.estimation._fit_result import Fit
from oprisk.estimation._top_up import add_scenarios
from oprisk.history import LossHistory
from oprisk.model import PERIOD, Drift, EventLaw, Model, with_tier_rates

WITHOUT_EXTERNAL = "without the external losses"
_LARGEST = ("largest", "second largest", "third largest")


class OtherFit(NamedTuple):
    """A `change` in words, the `process` of a loss that it leaves out, and the model and history that result."""

    change: str
    process: str | None
    model: Model
    history: LossHistory


def refits(fit: Fit) -> Iterator[OtherFit]:
    """Yield the fits without each of the largest losses, under each family of tails, and without external losses."""
    for refit in _of_data(fit._of_data):
        with quiet():
            model = add_scenarios(refit.model, fit.model.scenarios)
        yield refit._replace(model=model)


def _of_data(fit: Fit) -> Iterator[OtherFit]:
    model, history, severities = fit.model, fit.history, fit._severities
    _, process, amount = history.events
    for rank, k in zip(_LARGEST, np.lexsort((process, -amount)).tolist(), strict=False):
        name = model.names[process[k]] if len(model.names) > 1 else None
        try:
            yield OtherFit(f"without the {rank} loss", name, *_without(fit, k))
        except InputError:  # no fit can spare this loss
            continue
    for family, laws in severities.under_each_family():
        yield OtherFit(f"with {family} tails alone", None, _with_laws(model, laws), history)
    if alone := severities.without_external():
        yield OtherFit(WITHOUT_EXTERNAL, None, _with_laws(model, alone), history)


def _without(fit: Fit, k: int) -> tuple[Model, LossHistory]:
    """Return the model and the history without event k."""
    before, process = fit._severities, fit.history.events.process
    history = fit.history._keeping(np.arange(len(process)) != k)
    after = Severities.of(history, before.plan, before)
    row = fit.history._by_tier(fit.model.tiers).events.process
    fewer = 1 - (np.arange(len(fit.model._owners)) == row[k]) / np.count_nonzero(row == row[k])
    model = with_tier_rates(_with_laws(fit.model, after.laws_unlike(before)), fewer)
    drift = Drift(PERIOD[history.step], model.drift.rate if model.drift else None, after.level)
    placed = advanced(rewound(model._with(drift=drift if drift.levels else None), history), history)
    return placed._with(events=model.events), history


def _with_laws(model: Model, laws: Mapping[int, EventLaw]) -> Model:
    """Return the model with these laws of amounts."""
    events = []
    for i, fitted in enumerate(model.events):
        assert fitted
        law = laws.get(i, fitted)
        events.append(replace(fitted, severity=law.severity, excess=law.excess))
    return model._with(events=tuple(events))
