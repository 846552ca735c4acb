"""What stronger controls or fewer couplings save of the total's tail, with as little simulation as is exact."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from oprisk._checks import Bools, Floats, Ints
from oprisk.model import Model
from oprisk.risk._differences import (
    MEASURES,
    Difference,
    Replicates,
    difference,
    replicates_of,
    weighted_difference,
    weighted_measures,
)
from oprisk.risk._figures import Interval, figures_of, json_fields, tail_of
from oprisk.risk._sampler import Sampler
from oprisk.risk._setting import Meter, Setting
from oprisk.risk._totals import require_room, totals
from oprisk.risk._weighted_sample import WeightedSample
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


class WeightedBase:
    """The base case of a tail sample. Controls whose effects never meet are tried in one run."""

    def __init__(self, sampler: Sampler, sample: WeightedSample) -> None:
        steps, level = sampler.setting.steps, sampler.setting.level
        self.sampler, self.count = sampler, sample.count
        self.weights, self.columns = sample.weights, sample.columns(steps)
        self.figures, self.worst = sample.total(steps, level), sample.worst(steps, level)
        self.measures = weighted_measures(self.columns[-1], self.weights, level, self.worst)

    def _simulate(self, case: Model) -> Floats:
        if case == self.sampler.model:
            return self.columns
        sample = replace(self.sampler, model=case).sample(self.count, Meter(None, 0))
        return sample.columns(self.sampler.setting.steps)

    def _saved(self, after: Floats, coupled: bool) -> Saving:
        changed = weighted_measures(after, self.weights, self.sampler.setting.level)
        return _saving(weighted_difference(changed, self.measures, coupled))

    def saving(self, case: Model) -> Saving:
        return self._saved(self._simulate(case)[-1], True)

    def savings(self, stronger: Stronger, meter: Meter) -> list[Saving]:
        reach, saved = _reach(self.sampler.model), {}
        for some in _never_meeting(reach):
            after = self._simulate(stronger(some))
            for i in some:
                columns = np.where(reach[i, :, None], after[:-1], self.columns[:-1])
                saved[i] = self._saved(row_sums(columns.T), bool(self.sampler.model._reaches[:, i].any()))
                meter.of(1)(1.0)
        return [saved[i] for i in sorted(saved)]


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


class PlainBase:
    """The base case of plain trajectories, of which only the worst need to run again."""

    def __init__(self, setting: Setting, count: int) -> None:
        require_room(count)
        self.setting, model = setting, setting.model
        self.totals = self._simulate(model, range(count))
        self.figures, self.worst = figures_of(self.totals, setting.level), None
        self.worst_first = np.argsort(-self.totals)
        self.measures = replicates_of(self.totals, setting.level)
        self.monotone = model.J.min() >= 0 and all(min(values) >= 0 for _, values in model.J_choices)
        self.monotone &= not any(scenario.sets_off for scenario in model.scenarios)

    def _simulate(self, model: Model, indices: range | Ints) -> Floats:
        return totals(self.setting, self.setting.plan(model), indices, Meter(None, 0))

    def saving(self, case: Model) -> Saving:
        after = self.measures if case == self.setting.model else self._tail_measures(case)
        return _saving(difference(after, self.measures))

    def savings(self, stronger: Stronger, meter: Meter) -> list[Saving]:
        saved = []
        for i in range(len(self.setting.model.names)):
            saved.append(self.saving(stronger([i])))
            meter.of(1)(1.0)
        return saved

    def _tail_measures(self, case: Model) -> Replicates:
        """Measures whose VaR and shortfall are exactly those of a full run of `case`.

        With no negative J, such a case raises no trajectory's loss. So only
        the worst need to run again, until none of the others could reach the VaR of any half.
        """
        count, level, done = len(self.totals), self.setting.level, 0
        sample, wanted = np.zeros(count), 2 * tail_of(count, level).needed
        while self.monotone and wanted * _ALONE < count:
            again = self.worst_first[done:wanted]
            sample[again], done = self._simulate(case, again), wanted
            measures = replicates_of(sample, level)
            # Each VaR can only rise as more run again, so this many will do.
            enough = np.count_nonzero(self.totals > measures[:, MEASURES.index("value_at_risk")].min())
            if enough <= done:
                return measures
            wanted = min(int(enough), 2 * done)
        return replicates_of(self._simulate(case, range(count)), level)
