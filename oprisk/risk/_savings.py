"""What stronger controls or fewer couplings save of the total's tail, with as little simulation as is exact."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.model import Model
from oprisk.risk._differences import (
    MEASURES,
    Difference,
    Replicates,
    WeightedMeasure,
    difference,
    replicates_of,
    weighted_difference,
    weighted_measures,
)
from oprisk.risk._experiment import Experiment
from oprisk.risk._figures import Interval, json_fields, tail_of
from oprisk.risk._setting import Meter
from oprisk.simulation import row_sums

Stronger = Callable[[Sequence[int]], Model]  # the model in which these processes have a stronger control
_ALONE = 12  # a trajectory on its own costs about as much as this many in a block


class Saving(NamedTuple):
    """By how much the total's VaR and expected shortfall fall. A negative saving is a rise.

    Attributes
    ----------
    value_at_risk : float
        The fall in VaR.
    value_at_risk_interval : tuple of float
        Its 95% interval for the error of the simulation, as (low, high).
    expected_shortfall : float
        The fall in the expected shortfall.
    expected_shortfall_interval : tuple of float
        Its interval.
    """

    value_at_risk: float
    value_at_risk_interval: Interval
    expected_shortfall: float
    expected_shortfall_interval: Interval

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON, in which null stands for the infinite end of an interval."""
        return json_fields(self._asdict())


def _saving(saved: Difference) -> Saving:
    return Saving(*(getattr(saved, field) for field in Saving._fields))


class Savings:
    """What changed models save against the base case of an experiment."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.model, self.level = (
            experiment,
            experiment.setting.model,
            experiment.setting.level,
        )
        self.totals, self.weights = experiment.base_totals

    def of(self, case: Model) -> Saving:
        if self.weights is not None:
            return self._weighted(self.experiment.columns(case)[-1], True)
        after = self._replicates if case == self.model else self._tail_replicates(case)
        return _saving(difference(after, self._replicates))

    def of_each(self, stronger: Stronger, meter: Meter) -> list[Saving]:
        """Try a control in each process. An importance sample tries those whose effects never meet in one run."""
        reach, saved = _reach(self.model), {}
        for some in [[i] for i in range(len(reach))] if self.weights is None else _never_meeting(reach):
            if self.weights is None:
                saved[some[0]] = self.of(stronger(some))
            else:
                before, after = map(self.experiment.columns, (self.model, stronger(some)))
                for i in some:
                    columns = np.where(reach[i, :, None], after[:-1], before[:-1])
                    saved[i] = self._weighted(row_sums(columns.T), bool(self.model._reaches[:, i].any()))
            meter.of(len(some))(1.0)
        return [saved[i] for i in sorted(saved)]

    @cached_property
    def _measures(self) -> list[WeightedMeasure]:
        assert self.weights is not None
        return weighted_measures(self.totals, self.weights, self.level)

    def _weighted(self, after: Floats, coupled: bool) -> Saving:
        assert self.weights is not None
        changed = weighted_measures(after, self.weights, self.level)
        return _saving(weighted_difference(changed, self._measures, coupled))

    @cached_property
    def _replicates(self) -> Replicates:
        return replicates_of(self.totals, self.level)

    @cached_property
    def _worst_first(self) -> Ints:
        return np.argsort(-self.totals)

    def _tail_replicates(self, case: Model) -> Replicates:
        """Return replicates whose VaR and shortfall are exactly those of a full plain run of `case`.

        With no negative J, such a case raises no trajectory's loss. So only
        the worst need to run again, until none of the others could reach the VaR of any half.
        """
        model, count, done = self.model, len(self.totals), 0
        monotone = model.J.min() >= 0 and all(min(values) >= 0 for _, values in model.J_choices)
        monotone &= not any(scenario.sets_off for scenario in model.scenarios)
        sample, wanted = np.zeros(count), 2 * tail_of(count, self.level).needed
        while monotone and wanted * _ALONE < count:
            again = self._worst_first[done:wanted]
            sample[again], done = self.experiment.totals(case, again).values, wanted
            measures = replicates_of(sample, self.level)
            # Each VaR can only rise as more run again, so this many will do.
            enough = np.count_nonzero(self.totals > measures[:, MEASURES.index("value_at_risk")].min())
            if enough <= done:
                return measures
            wanted = min(int(enough), 2 * done)
        return replicates_of(self.experiment.totals(case).values, self.level)


def _reach(model: Model) -> Bools:
    """(source, target): whether the losses of one can change those of the other.

    This is Warshall's closure. SciPy's csgraph would be no shorter, and a saved model would have to load it.
    """
    reach = model._reaches.T | np.eye(len(model.names), dtype=bool)
    for via in range(len(reach)):
        reach |= reach[:, via, None] & reach[via]
    return reach


def _never_meeting(reach: Bools) -> list[list[int]]:
    """Sets of processes, such that no two of one set reach the same target."""
    sets: list[list[int]] = []
    for i, targets in enumerate(reach):
        if free := next((some for some in sets if not (reach[some] & targets).any()), None):
            free.append(i)
        else:
            sets.append([i])
    return sets
