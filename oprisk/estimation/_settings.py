"""Every prior, threshold and switch that moves a fitted figure, in one versioned record.

The priors and penalties are judgements. They were chosen on simulated ledgers of the cases of bench/tails.py and
bench/banks.py, and with the real ledgers in view. Whatever else could move a figure belongs here too: add a field,
give each version in `_versions` the value that keeps its fits, and run bench/settings.py for the manual's table.
"""

import inspect
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from numbers import Integral
from typing import Any

from oprisk import _checks
from oprisk._table import Blocks, Shown, Table
from oprisk.errors import InputError
from oprisk.estimation._versions import EARLIER_VERSIONS

VERSION = 3  # of the defaults below


def _setting(default: float, low: float, high: float, meaning: str) -> Any:
    ends = (False, True) if isinstance(default, bool) else (low, high)
    return field(default=default, metadata={"range": ends, "meaning": meaning})


@dataclass(frozen=True, init=False, repr=False)
class FitSettings(Shown):
    """The method of a fit: its version, and every prior, threshold and switch that moves a fitted figure.

    `oprisk.fit` takes it as `settings`, and `Fit.settings` gives it. `print` shows each value with its meaning.

    Parameters
    ----------
    version : int, optional
        The version of the method, which gives every setting that is not named. By default it is the latest, 3.
        Version 2 is the method of releases 1 and 2, and never changes.
    overrides : float
        Settings by name, each within the range that the manual's page on settings gives.

    Raises
    ------
    InputError
        If the version or a name is unknown, or a value is of the wrong type or out of its range.

    Examples
    --------
    >>> import oprisk
    >>> settings = oprisk.FitSettings(version=2, pareto_prior=0.6)
    >>> settings.pareto_prior, settings.weibull_prior
    (0.6, 0.7)

    Attributes
    ----------"""

    version: int

    # fmt: off
    # The averaged tail
    lognormal_prior: float = _setting(1.0, 0, 100,
        "A lognormal tail has this prior weight, beside those of the other two families.")
    weibull_prior: float = _setting(0.7, 0, 100,
        "A Weibull tail has this prior weight, beside those of the other two families.")
    pareto_prior: float = _setting(2.5, 0, 100,
        "A generalised Pareto tail has this prior weight. Losses often follow a power law.")
    law_change_prior: float = _setting(0.3, 0.001, 10,
        "These are the prior odds that the law of the amounts changes at a possible start of the tail.")
    pareto_shape: float = _setting(0.5, 0.05, 2,
        "This is the prior median of a Pareto tail's shape. From a shape of 1 the mean is infinite.")
    pareto_shape_width: float = _setting(0.7, 0.1, 5,
        "This is the scale of the Student prior of the log of that shape.")
    pareto_steepening: float = _setting(0.7, 0.1, 5,
        "A Pareto tail may be steeper at its start than far out. This is the prior scale of the log ratio.")
    tail_rise: float = _setting(1.0, 0.1, 10,
        "This is the prior median of the log ratio to its start that a tail's top 37% exceed.")
    tail_rise_width: float = _setting(1.0, 0.1, 5,
        "This is the scale of the Student prior of the log of that rise.")
    tail_start_width: float = _setting(1.0, 0.1, 5,
        "This is the scale of the Student prior of where a tail starts in its whole lognormal or Weibull law.")
    unrecorded_depth: float = _setting(1.0, 0, 5,
        "Half of that prior takes small losses to go unrecorded, and exp(-this) to be the share on record.")
    steep_shape: float = _setting(0.8, 0.1, 5,
        "A tail loses weight if, far out, it is steeper than a Pareto tail of this shape.")
    steep_shape_width: float = _setting(0.2, 0.02, 5,
        "A tail that is steeper than that by this much has its weight divided by 1.6.")
    far_tail_depth: float = _setting(4.0, 1, 10,
        "Tails are compared at amounts that are exp(this) times as rare as the largest on record.")
    record_expected: float = _setting(0.05, 0.0001, 1,
        "A tail that expects fewer amounts than this to reach the largest on record loses weight.")
    record_chance: float = _setting(0.02, 0.001, 0.5,
        "The fitted law gives the largest amount on record at least this chance in a history as long.")
    lower_slope_share: float = _setting(0.5, 0, 1,
        "Below the smallest amount on record, the log quantiles fall by this share of the slope above it.")
    outlying_tail_distance: float = _setting(0.5, 0.05, 10,
        "A tail that ends over this many standard deviations from the average counts for less in it.")
    fewest_in_tail: int = _setting(16, 4, 256,
        "The highest start of a tail has this many amounts above it, and each lower one twice as many.")
    tail_grids: int = _setting(4, 1, 8,
        "The tails are averaged over this many grids of starts, shifted evenly from that one to twice its ranks.")
    start_power: float = _setting(0.6, 0.1, 1,
        "In the average, the weight of each start is raised to this power, so that a few losses cannot swing it.")
    most_in_tail: int = _setting(4096, 64, 65_536,
        "The lowest start of a tail has at most this many of the bank's own amounts above it.")
    second_start_share: float = _setting(0.7, 0.1, 0.9,
        "Every other start has at most this share of those amounts above it.")
    full_weight_rank: int = _setting(12, 1, 100,
        "The gaps between this many of the largest amounts count for less, so no one loss decides the tail.")
    full_weight_share: float = _setting(0.125, 0.01, 1,
        "In a small sample, only the gaps within this top share of the amounts count for less.")
    fewest_distinct_amounts: int = _setting(3, 3, 100,
        "A process needs this many different amounts for a tail of its own.")

    # Borrowing between processes
    centre_distance: float = _setting(1.5, 0.1, 10,
        "The mean log amounts of like processes lie up to twice this far apart.")
    spread_distance: float = _setting(0.5, 0.05, 5,
        "The logs of the spreads of their log amounts lie up to twice this far apart.")
    tail_distance: float = _setting(1.0, 0.1, 10,
        "Their far log quantiles lie up to twice this far from those that they would borrow.")
    outlier_prior: float = _setting(0.1, 0.001, 0.45,
        "This is the prior probability that a process is unlike the rest.")
    outlier_distance: float = _setting(3.0, 0.5, 20,
        "A process that is unlike the rest lies this many times the three distances away.")
    spread_variance: float = _setting(0.8, 0.1, 10,
        "The variance of a log spread is this over the number of amounts. Lognormal ones have 0.6.")
    fewest_to_lend: int = _setting(8, 3, 1000,
        "A process needs this many different amounts to lend the shape of its law to others.")
    half_credibility_amounts: float = _setting(12.0, 1, 1000,
        "A quantile with this many of a process's own amounts above it borrows half as much as its far tail.")
    pooled_tail_amounts: float = _setting(64.0, 1, 10_000,
        "The tie to the tail of all events has half its strength where this many amounts are larger.")
    pooled_tail_slack: float = _setting(0.3, 0.01, 5,
        "The tie leaves a gap of up to this much in the log amount.")
    pooled_tail_errors: float = _setting(2.0, 0, 10,
        "The tie moves a process's quantiles by at most this many standard errors.")
    external_overlap: int = _setting(8, 1, 1000,
        "With fewer own amounts above the external threshold, the chance of passing it is extrapolated.")
    external_depth: float = _setting(16.0, 2, 20,
        "That chance is taken to be at least exp(-this).")
    match_external: bool = _setting(True, 0, 1,
        "The processes of external losses match whatever their case and spacing, and follow the ledger's new names.")

    # A named law, or a choice among several
    fewest_for_shape: int = _setting(15, 3, 1000,
        "With fewer losses than this, a choice among families takes the exponential law.")
    narrow_spread: float = _setting(0.3, 0, 2,
        "The lognormal competes there too if the standard deviation of the log amounts is below this.")
    fewest_for_narrow: int = _setting(5, 2, 100,
        "It takes this many amounts to show so narrow a spread.")
    fewest_for_constant: int = _setting(3, 2, 100,
        "This many amounts or more, if all are equal, are taken for a fixed sum.")
    fewest_for_splice: int = _setting(100, 20, 10_000,
        "From this many losses on, a choice among families also tries a spliced law.")
    splice_share: float = _setting(0.1, 0.01, 0.5,
        "That splice has this share of the losses above it.")
    fewest_above_splice: int = _setting(25, 6, 1000,
        "A splice has at least this many losses above it, or else half of all.")
    scored_share: float = _setting(0.25, 0.01, 0.9,
        "The tail log-likelihood in a law's score counts this top share of the losses in full.")
    infinite_mean_penalty: float = _setting(6.0, 0, 100,
        "A law with an infinite mean has this added to its score, which is on the scale of BIC.")
    gamma_penalty: float = _setting(2.0, 0, 100,
        "A gamma law with a shape below 1 has this added to its score.")
    least_recorded_share: float = _setting(1e-6, 1e-8, 0.1,
        "A truncated law must leave at least this share of its amounts above the threshold.")
    draw_cutoff: float = _setting(12.0, 1, 100,
        "Drawn parameters may lose this much log-likelihood, and 1 more for each free parameter.")

    # Counts and couplings
    dispersion_statistic: float = _setting(5.412, 0, 1000,
        "Counts are negative binomial if the likelihood ratio statistic reaches this. 5.412 is a test at 1%.")
    single_event_level: float = _setting(0.01, 1e-12, 0.5,
        "A step has at most one event if Poisson counts would all be 0 or 1 with a chance below this.")
    least_quiet_events: float = _setting(0.1, 0.001, 1,
        "The rate when no coupling pushes gives at least this many events in the whole history.")
    dispersion_break_gain: float = _setting(7.0, 1, 1000,
        "A break in the dispersion must gain this much log-likelihood. 7 is about a test at 1%.")
    months_after_break: int = _setting(12, 3, 120,
        "At least this many months must follow such a break.")
    longest_window: int = _setting(10, 1, 100,
        "Unless windows are given, the search for couplings tries those from 1 step to this many.")
    longest_slow_window: int = _setting(90, 0, 1000,
        "It also tries a few longer ones up to this many steps, a quarter of a year, and a 40th of the history.")
    slow_window_statistic: float = _setting(10.83, 0, 1000,
        "Losses must then follow the source's more than they precede them, by this likelihood ratio statistic.")
    further_search_share: float = _setting(0.3, 0.01, 0.9,
        "The longer windows and the couplings that depend on size take this share of the significance.")
    heap_ratio: float = _setting(2.0, 0, 1000,
        "The search leaves out month or quarter ends with this many times the usual losses. With 0 it keeps all.")
    history_in_windows: int = _setting(4, 2, 1000,
        "It tries only windows that fit into the history this many times.")
    coupling_screen: float = _setting(0.25, 0, 1,
        "A source is considered if its score statistic reaches this share of the critical value.")
    coupling_scan: float = _setting(0.6, 0, 1,
        "All its windows are tried if the likeliest one reaches this share of the critical value.")
    confounder_deviations: float = _setting(3.0, 0, 100,
        "The search allows for a pattern whose deviance is this many standard deviations above chance.")
    trend_piece_windows: int = _setting(10, 2, 1000,
        "Each piece of a trend in that search spans at least this many of the longest windows.")
    suppression: float = _setting(0.001, 1e-6, 0.5,
        "A coupling that no loss ever followed multiplies the rate by this.")
    coupling_passes: int = _setting(2, 1, 10,
        "The couplings and the further parts are fitted in turn this many times.")

    # Calendar, drivers and dependence
    part_prior_odds: float = _setting(1.0, 0.01, 100,
        "These are the prior odds of a further part against none, when its strength is averaged.")
    part_prior_share: float = _setting(0.5, 0.01, 1,
        "One process, all of them, or this share of them is taken to have a part, with equal priors.")
    calendar_bayes_factor: float = _setting(20.0, 1, 1e12,
        "A pattern of the calendar is kept if its Bayes factor reaches this.")
    calendar_prior_scale: float = _setting(2.0, 0.1, 4,
        "The prior standard deviation of a pattern's log multipliers is at most this.")
    calendar_zero_prior: float = _setting(4.0, 0.1, 100,
        "A standard deviation of 0 has this prior weight, where each of the seven others has 1.")
    weekday_prior_scale: float = _setting(0.5, 0.05, 2,
        "The effect of a single weekday has this prior scale, relative to that of the weekend.")
    season_years: float = _setting(1.95, 1, 50,
        "A history needs this many years to show seasons.")
    month_end_years: float = _setting(0.25, 0.1, 50,
        "A history needs this many years to show an effect of the month's end.")
    booking_days: bool = _setting(True, 0, 1,
        "The first and last days of a quarter and of a year may have their own multipliers.")
    rhythm_years: float = _setting(0.035, 0.02, 50,
        "A history needs this many years to show a daily or weekly rhythm.")
    local_rate_events: float = _setting(10.0, 0.1, 1000,
        "A pattern is judged against each process's yearly rate, shrunk by this many prior events.")
    shared_rate_events: float = _setting(2.0, 0.1, 1000,
        "That is shrunk towards the yearly level of all processes, which has this many prior events.")
    least_dispersion: float = _setting(0.1, 0.01, 1,
        "Counts of at most one event a step are given at least this variance over their mean.")
    driver_prior_scale: float = _setting(1.6, 0.1, 4,
        "The prior standard deviation of a standardised driver's effect on the log rate is at most this.")
    driver_trend: bool = _setting(True, 0, 1,
        "A driver's effect is judged beside a trend of each process, and the drift that is left about that.")
    lone_effect_odds: float = _setting(1.0, 0, 100,
        "These are the prior odds that a driver acts on one process alone, against on all of them.")
    driver_passes: int = _setting(3, 1, 10,
        "The drivers' effects and the drift are fitted in turn this many times.")
    dependence_bayes_factor: float = _setting(20.0, 1, 1e12,
        "A group of processes that lose together is kept if its Bayes factor reaches this.")
    group_penalty: float = _setting(2.0, 0, 100,
        "Merging two groups must gain this much more log-likelihood, for the choice of its strength.")
    group_prior_width: float = _setting(0.06, 0.02, 1,
        "Alike members' chances of joining their group have this prior standard deviation.")
    large_loss_share: float = _setting(0.1, 0.01, 0.5,
        "Dependence between amounts is judged by how often this top share of them coincide.")
    busy_chance: float = _setting(0.75, 0.1, 0.99,
        "Above this chance of a loss in a step, dependence is judged by the counts of events.")

    # Drift
    drift_months: int = _setting(12, 6, 600,
        "A history needs this many months to show a drift.")
    shared_drift_bayes_factor: float = _setting(1.0, 0.01, 1e12,
        "A random walk that all processes share is kept if its Bayes factor exceeds this.")
    own_drift_bayes_factor: float = _setting(3.0, 0.01, 1e12,
        "Without one, the processes' own random walks are kept if their Bayes factor exceeds this.")
    shock_bayes_factor: float = _setting(3.0, 0.01, 1e12,
        "Shocks that last one month are kept if their Bayes factor exceeds this.")
    shock_probability: float = _setting(0.5, 0, 1,
        "A process has such shocks only if their posterior probability there exceeds this.")
    largest_shock: float = _setting(1.0, 0.1, 3,
        "The standard deviation of such a shock to the log level is at most this.")
    least_volatility: float = _setting(0.025, 0.005, 0.1,
        "The yearly volatilities that are tried for a log level run from this to 110 times this.")
    volatility_prior_scale: float = _setting(0.3, 0.02, 1,
        "The Cauchy prior of a volatility, and of the size of the shocks, has this scale.")
    negligible_volatility: float = _setting(0.002, 0, 0.1,
        "A posterior volatility below this is taken for none.")
    shortest_memory: float = _setting(0.5, 0.1, 4,
        "The times of mean reversion that are tried run from this many years to 64 times as many.")
    longest_memory_ratio: float = _setting(2.0, 0.1, 100,
        "A time of mean reversion is tried only up to this many times the length of the history.")
    short_memory_prior: float = _setting(0.25, 0.01, 10,
        "The shortest time has this prior weight against 1, since a shock or a season can pass for it.")
    jump_bayes_factor: float = _setting(1.0, 0.01, 1e12,
        "Jumps are tried only in a random walk whose Bayes factor without them exceeds this.")
    jump_prior: float = _setting(0.5, 0.01, 10,
        "A walk with jumps has this prior weight, where one without has 1.")
    least_jump_share: float = _setting(0.1, 0, 1,
        "Jumps are kept if their posterior share of a walk's variance exceeds this.")
    largest_jump: float = _setting(3.0, 0.5, 6,
        "The standard deviation of a jump in the log level is at most this.")
    crowded_share: float = _setting(0.5, 0.01, 0.9,
        "A rate with at most one event a step cannot drift if over this share of the steps have one.")
    fewest_for_amount_drift: int = _setting(15, 5, 1000,
        "It takes this many amounts to measure their scatter about a drifting level.")
    amount_clip_low: float = _setting(0.5, 0, 0.8,
        "The level of the amounts is judged by log amounts that are winsorised below at this quantile.")
    amount_clip_high: float = _setting(0.99, 0.9, 1,
        "They are winsorised above at this quantile.")
    scatter_break_weight: float = _setting(0.5, 0.01, 1,
        "A break in their scatter has its normal log-likelihood multiplied by this, as they are not normal.")
    amount_drift_passes: int = _setting(4, 1, 10,
        "The level of the amounts and their scatter are fitted in turn at most this many times.")
    amount_drift_tolerance: float = _setting(0.15, 0, 10,
        "Those passes stop once the log level moves by less than this.")

    # Tiers
    tiers: bool = _setting(True, 0, 1,
        "A process is cut into small and large losses where the data show that they behave differently.")
    cut_level: float = _setting(0.001, 1e-12, 0.5,
        "This is the most that the chance may be of a cut where no size depends on time.")
    above_cut_level: float = _setting(0.05, 1e-12, 0.9,
        "A cut rises until the link of the larger amounts with time, or with a coupling, has a p-value above this.")
    link_trace: float = _setting(0.1, 0, 1,
        "It rises no further once no more than this share of the link with time is left.")
    gentle_drift: float = _setting(1.6, 1, 100,
        "Amounts that move by under this factor in any year, and its cube in all, drift together and need no cut.")
    lagging_link: float = _setting(3.0, 0, 100,
        "They are cut even so if the largest lag behind, or the smallest vanish, by this many standard errors.")
    fewest_large: int = _setting(24, 6, 10_000,
        "Such a cut leaves at least this many losses above it, or a quarter as many where processes are cut together.")
    fewest_triggers: int = _setting(10, 4, 10_000,
        "A cut above which alone a source's losses have followers leaves at least this many above it.")
    busy_target: int = _setting(240, 30, 10_000_000,
        "From this many losses on, the search for couplings also tries a process's large losses by themselves.")
    follower_link: float = _setting(3.5, 1, 100,
        "A coupling's followers differ in size if their share above some cut is this many standard errors off.")
    recent_small_losses: int = _setting(200, 10, 100_000,
        "Where sizes depend on time, small amounts are those of the last two years, or else this many of the latest.")
    material_rank: int = _setting(128, 0, 100_000,
        "A process with no loss among this many of the others' largest is fitted apart from them. With 0 none is.")
    fewest_immaterial: int = _setting(50, 3, 100_000,
        "It takes this many losses to show that a process is so immaterial.")

    # Breaks and late booking
    most_breaks: int = _setting(3, 0, 8,
        "A series of counts with more breaks than this keeps none, since they recur. With 0 none is sought.")
    break_statistic: float = _setting(11.0, 1, 1000,
        "A break must gain this much log-likelihood, and the log of the number of series besides.")
    break_gain: float = _setting(8.0, 0, 1000,
        "It must also gain this much on the best random walk without it.")
    least_break: float = _setting(1.5, 1, 100,
        "A break must clearly move the rate by more than this factor. A smaller one is left to the drift.")
    least_break_gain: float = _setting(2.0, 0, 1000,
        "That is so if its best ratio gains this much log-likelihood on any smaller one.")
    odd_row_prior: float = _setting(0.1, 0.001, 0.4,
        "Where most processes have no part in a break, each has this prior chance of the common ratio, and of its own.")
    months_after_change: int = _setting(5, 1, 120,
        "A later break, or a wave of under half as many months, is left to the drift.")
    least_break_chance: float = _setting(0.3, 0, 0.99,
        "A process or a tier has a part in a break if the posterior probability of that exceeds this.")
    recurring_jump_gain: float = _setting(2.0, 0, 1000,
        "A jump that gains this log-likelihood in just one quarter of the history is not repeated. With 0 all are.")
    long_run_years: float = _setting(3.0, 0, 100,
        "The long-run level is the average of this many years before the last quarter. With 0 it is of all.")
    ended_years: float = _setting(2.0, 0, 100,
        "A process has ended only after this many years without a loss. With 0 none has.")
    ended_gaps: float = _setting(14.0, 1, 1e6,
        "That silence must be this many times its mean gap between losses.")
    ended_longest_gaps: float = _setting(2.0, 0, 1000,
        "It must also be this many times the longest gap.")
    delays_by_size: bool = _setting(True, 0, 1,
        "The delay of booking depends on the process and the amount, where the recording dates show that.")
    fewest_delays: int = _setting(100, 30, 1_000_000,
        "It takes this many losses with a recording date to show it.")
    delay_gain: float = _setting(5.0, 0, 1e6,
        "It must gain this much log-likelihood, and 1.5 more for each process after the first.")
    delay_days: int = _setting(730, 30, 100_000,
        "The bookings of this many days before the export tell the delays.")
    delay_distance: float = _setting(1.0, 0.01, 5,
        "This is the prior standard deviation of a process's log delay; a tenth is that of its power of the amount.")
    delay_reach: float = _setting(3.0, 1, 1000,
        "The delay goes on growing up to this many times the largest loss on record, since it hides the largest.")
    least_booked_share: float = _setting(0.25, 0.01, 1,
        "Of the history's losses of any one size, at least this share is taken to be on record.")
    delay_doubt: float = _setting(0.5, 0, 2,
        "In the interval, the allowance for large losses not yet booked has this relative standard deviation.")
    # Simulation
    bulk: bool = _setting(True, 0, 1,
        "Where there are thousands of petty losses a year, one draw a month stands for those of each process.")
    # fmt: on

    def __init__(self, version: int | None = None, **overrides: float) -> None:
        version = VERSION if version is None else _checks.whole("settings: version", version)
        values = _values_of(version)
        _checks.table("settings", overrides, ["version", *values])
        values |= {name: _checked_setting(name, value) for name, value in overrides.items()}
        vars(self).update(values, version=version)
        if not (self.lognormal_prior or self.weibull_prior or self.pareto_prior):
            raise InputError(
                "settings: lognormal_prior, weibull_prior and pareto_prior are all 0. Give at least one above 0."
            )

    def to_dict(self) -> dict[str, float]:
        """The version and every setting as JSON data, which `oprisk.fit` takes as `settings`."""
        return asdict(self)

    def _overrides(self) -> list[str]:
        """Return each setting that differs from its version's, as `name=value`."""
        own, usual = vars(self), _values_of(self.version)
        return [f"{name}={own[name]}" for name in SETTINGS if own[name] != usual[name]]

    def _heading(self) -> str:
        overrides = ", ".join(self._overrides())
        return f"Settings: version {self.version}" + (f", with {overrides}" if overrides else "")

    def _blocks(self) -> Blocks:
        rows = [[name, str(vars(self)[name]), own.metadata["meaning"]] for name, own in SETTINGS.items()]
        return [Table(["setting", "value", "meaning"], rows, title=self._heading(), last=1)]

    def __repr__(self) -> str:
        return f"FitSettings({', '.join([f'version={self.version}', *self._overrides()])})"


SETTINGS = {own.name: own for own in fields(FitSettings) if own.metadata}
FitSettings.__doc__ = inspect.cleandoc(FitSettings.__doc__ or "") + "".join(
    f"\n{name} : {type(own.default).__name__}\n    {own.metadata['meaning']}"
    for name, own in SETTINGS.items()
)


def _values_of(version: int) -> dict[str, Any]:
    if version == VERSION:
        return {name: own.default for name, own in SETTINGS.items()}
    if version not in EARLIER_VERSIONS:
        raise InputError(
            f"settings: version is {_checks.shown(version)}. Give one from {min(EARLIER_VERSIONS)}, the method of "
            f"releases 1 and 2, to {VERSION}, the latest. If a later release wrote it, upgrade oprisk."
        )
    return dict(EARLIER_VERSIONS[version])


def _checked_setting(name: str, value: Any) -> float:
    what, setting = f"settings: {name}", SETTINGS[name]
    low, high = setting.metadata["range"]
    if isinstance(setting.default, bool):
        return _checks.flag(what, value)
    if isinstance(setting.default, int):
        return _checks.whole(what, value, low, high)
    if not low <= _checks.real(what, value) <= high:
        raise InputError(f"{what} is {value}. Give a number from {low:g} to {high:g}.")
    return float(value)


def given_settings(given: Any) -> FitSettings:
    """Return the record that the `settings` of `oprisk.fit` stand for."""
    if isinstance(given, Mapping):
        return FitSettings(**_checks.table("settings", given, ["version", *SETTINGS]))
    if given is None or isinstance(given, Integral):
        return FitSettings(None if given is None else _checks.whole("settings", given))
    if not isinstance(given, FitSettings):
        raise InputError(
            f"settings is {_checks.shown(given)}. Give a FitSettings, a version such as 2, or a table such as "
            '{"pareto_prior": 0.6}.'
        )
    return given
