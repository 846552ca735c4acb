"""From which level capital starts: today's, or the long-run one.

A quiet spell lowers today's level, and so does a database that records events late. Capital should not fall for
either, and should rise when losses have. So it starts from the level at which more loss is expected.
"""

import math

from oprisk import _checks, _special
from oprisk.model import Model
from oprisk.model.response import EventResponse, responses

TODAY, LONG_RUN = BASES = ("today", "long-run")


def chosen_basis(model: Model, basis: str | None) -> str | None:
    """None for a model whose levels do not wander, which has only one."""
    if basis is not None:
        _checks.one_of("basis", basis, BASES)
    if "drift" not in model._parts or not model.drift or not model.drift.wanders:
        return None
    return basis or (TODAY if today_over_long_run(model) >= 1 else LONG_RUN)


def today_over_long_run(model: Model) -> float:
    """The ratio of the losses expected in quiet steps, with 1 / lambda as each mean excess."""
    levels = model.drift.levels if model.drift else {}
    often, large = (
        _special.exp(levels[kind].log_today if kind in levels else 0 * model.theta)
        for kind in ("rate", "amounts")
    )
    today, long_run = [], []
    for i, own in enumerate(responses(model)):
        if isinstance(own, EventResponse):
            today.append(float(own.rate(model.theta[i], often[i]) * (own.threshold + large[i] / own.lam)))
            long_run.append(float(own.rate(model.theta[i])) * (own.threshold + 1 / own.lam))
    return math.fsum(today) / math.fsum(long_run) if any(long_run) else 1.0


def on_basis(model: Model, basis: str | None) -> Model:
    if basis != LONG_RUN or not model.drift:
        return model
    return model._with(drift=model.drift.changed(lambda _, level: level.long_run()))


def reason(basis: str, asked: bool) -> str:
    """Why the capital is the figure from this level."""
    if asked:
        return "as asked"
    if basis == TODAY:
        return "since losses now run above their long-run level"
    return "since losses now run below it, and capital should not fall for a quiet spell or for late records"
