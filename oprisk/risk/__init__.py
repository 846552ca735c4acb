"""From simulated years to a capital decision.

Every analysis takes one route. `_setting` checks what is asked, `_sampling` chooses plain or importance sampling, and
`_precision` says when to stop. `_sampler` draws the trajectories into a `_tally`, whose `_figures` it streams, or into
a `_weighted` sample. An `_experiment` does that for changed cases on common random numbers. Each analysis has an
`Analysis`, by which a run asks for it, stores it and repeats it.
"""

from oprisk._exports import export
from oprisk.risk._allocation import SHORTFALL
from oprisk.risk._analysis import Analysis, RunContext
from oprisk.risk._appetite import Limits, LimitsAnalysis
from oprisk.risk._bad_years import BadLoss, BadYear, BadYears, BadYearsAnalysis, bad_years
from oprisk.risk._best_set import BestSet, BestSetAnalysis
from oprisk.risk._bridge import ERROR, Bridge, BridgePart, MovingLoss, part_of, walk, with_error
from oprisk.risk._by_unit import Units, UnitsAnalysis
from oprisk.risk._capital import CapitalAnalysis, ProcessGroups, capital
from oprisk.risk._capital_result import Breakdown, Capital
from oprisk.risk._causes import Causes, CausesAnalysis, causes
from oprisk.risk._changes import with_amounts, with_frequency
from oprisk.risk._controls import Control, Controls, ControlsAnalysis, Saving, rank_controls
from oprisk.risk._differences import Difference
from oprisk.risk._exceedance import Exceedance, ExceedanceAnalysis
from oprisk.risk._experiment import Case, Experiment, Memory, loaded_start, stored_start
from oprisk.risk._figures import Figures, Interval, figures_of, tail_of
from oprisk.risk._forecast import Forecast, ForecastAnalysis, forecast
from oprisk.risk._movement import Earlier, MovementAnalysis
from oprisk.risk._moving_losses import EarlierLosses, yearly_sums
from oprisk.risk._options import OptionRanking, OptionsAnalysis
from oprisk.risk._plans import Plans, PlansAnalysis, stored_paths
from oprisk.risk._result import Result
from oprisk.risk._sampling import Sampling, fewest, given_count, name_of
from oprisk.risk._scenario_effects import ScenarioEffect, ScenarioEffects, ScenariosAnalysis
from oprisk.risk._setting import ModelOrFit, Setting, StartOrQuiet, a_year, setting_of, takes_stored_run
from oprisk.risk._stresses import Stresses, StressesAnalysis
from oprisk.risk._surrogate_draws import Sensitivity
from oprisk.risk._uncertainty import Uncertainty, UncertaintyAnalysis, has_ranges, parameter_uncertainty
from oprisk.risk._unit_split import UnitFigures
from oprisk.risk._warnings import FAR, enough_for
from oprisk.risk._weighted import Ranked
from oprisk.risk._what_if import Effect, WhatIf, WhatIfAnalysis, what_if

__all__ = [
    "BadLoss",
    "BadYear",
    "BadYears",
    "BestSet",
    "Breakdown",
    "Bridge",
    "BridgePart",
    "Capital",
    "Causes",
    "Control",
    "Controls",
    "Difference",
    "Effect",
    "Exceedance",
    "Figures",
    "Forecast",
    "Limits",
    "MovingLoss",
    "OptionRanking",
    "Plans",
    "Saving",
    "ScenarioEffect",
    "ScenarioEffects",
    "Sensitivity",
    "Stresses",
    "Uncertainty",
    "UnitFigures",
    "Units",
    "WhatIf",
    "bad_years",
    "capital",
    "causes",
    "forecast",
    "parameter_uncertainty",
    "rank_controls",
    "what_if",
]

export(
    __name__, formerly=["capital", "controls", "differences", "figures", "forecast", "uncertainty", "what_if"]
)
