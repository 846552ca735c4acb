"""From which level capital starts: today's, or the long-run one.

A quiet spell lowers today's level, and so does a database that records events late. Capital should not fall for
either, and should rise when losses have. So it starts from the level that gives the worse bad years.
"""

import numpy as np

from oprisk import _checks
from oprisk._vocabulary import BASES, LONG_RUN, TODAY
from oprisk.model import PERIODS_A_YEAR, Model
from oprisk.simulation import check_work, simulate

_TRIAL = 512  # years, of which the worst tenth are compared


def choose_basis(model: Model, basis: str | None) -> str | None:
    """None for a model whose levels do not wander, which has only one."""
    if basis is not None:
        _checks.one_of("basis", basis, BASES)
    if "drift" not in model._parts or not model.drift or not model.drift.wanders:
        return None
    return basis or _worse(model, PERIODS_A_YEAR * model.drift.period)


def _worse(model: Model, steps: int) -> str:
    """By a trial on fixed random numbers, so that every analysis of one model starts from the same level.

    The levels alone cannot tell: rates and amounts may have moved apart, and couplings amplify a high rate more.
    """
    check_work(model, steps, _TRIAL)
    today, long_run = (
        np.sort(sum(simulate(on_basis(model, basis), steps, _TRIAL, 0, 1).z.T))[-_TRIAL // 10 :]
        for basis in BASES
    )
    return TODAY if np.sign(today - long_run).sum() >= 0 else LONG_RUN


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
