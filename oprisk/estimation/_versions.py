"""The settings of each earlier version of the method, by which stored runs are fitted again.

No value here may change, or follow a default. A new setting gets the value under which that version's fits stay as
they were. Version 2 is the method of releases 1 and 2.
"""

_VERSION_2 = {
    # The averaged tail
    "lognormal_prior": 1.0, "weibull_prior": 0.7, "pareto_prior": 2.5, "law_change_prior": 0.3,
    "pareto_shape": 0.5, "pareto_shape_width": 0.7, "pareto_steepening": 0.7, "tail_rise": 1.0,
    "tail_rise_width": 1.0, "tail_start_width": 1.0, "unrecorded_depth": 1.0, "steep_shape": 0.8,
    "steep_shape_width": 0.2, "far_tail_depth": 4.0, "record_expected": 0.05, "record_chance": 0.02,
    "lower_slope_share": 0.5, "outlying_tail_distance": 0.5, "fewest_in_tail": 16, "most_in_tail": 4096,
    "second_start_share": 0.7, "full_weight_rank": 12, "full_weight_share": 0.125,
    "fewest_distinct_amounts": 3,
    # Borrowing between processes
    "centre_distance": 1.5, "spread_distance": 0.5, "tail_distance": 1.0, "outlier_prior": 0.1,
    "outlier_distance": 3.0, "spread_variance": 0.8, "fewest_to_lend": 8, "half_credibility_amounts": 12.0,
    "pooled_tail_amounts": 64.0, "pooled_tail_slack": 0.3, "pooled_tail_errors": 2.0, "external_overlap": 8,
    "external_depth": 16.0,
    # A named law, or a choice among several
    "fewest_for_shape": 15, "narrow_spread": 0.3, "fewest_for_narrow": 5, "fewest_for_constant": 3,
    "fewest_for_splice": 100, "splice_share": 0.1, "fewest_above_splice": 25, "scored_share": 0.25,
    "infinite_mean_penalty": 6.0, "gamma_penalty": 2.0, "least_recorded_share": 1e-06, "draw_cutoff": 12.0,
    # Counts and couplings
    "dispersion_statistic": 5.412, "single_event_level": 0.01, "least_quiet_events": 0.1,
    "dispersion_break_gain": 7.0, "months_after_break": 12, "longest_window": 10, "history_in_windows": 4,
    "coupling_screen": 0.25, "coupling_scan": 0.6, "confounder_deviations": 3.0, "trend_piece_windows": 10,
    "suppression": 0.001, "coupling_passes": 2,
    # Calendar, drivers and dependence
    "part_prior_odds": 1.0, "part_prior_share": 0.5, "calendar_bayes_factor": 20.0,
    "calendar_prior_scale": 2.0, "calendar_zero_prior": 4.0, "weekday_prior_scale": 0.5, "season_years": 1.95,
    "month_end_years": 0.25, "rhythm_years": 0.035, "local_rate_events": 10.0, "shared_rate_events": 2.0,
    "least_dispersion": 0.1, "driver_prior_scale": 1.6, "driver_passes": 3, "dependence_bayes_factor": 20.0,
    "group_penalty": 2.0, "group_prior_width": 0.06, "large_loss_share": 0.1, "busy_chance": 0.75,
    # Drift
    "drift_months": 12, "shared_drift_bayes_factor": 1.0, "own_drift_bayes_factor": 3.0,
    "shock_bayes_factor": 3.0, "shock_probability": 0.5, "largest_shock": 1.0, "least_volatility": 0.025,
    "volatility_prior_scale": 0.3, "negligible_volatility": 0.002, "shortest_memory": 0.5,
    "longest_memory_ratio": 2.0, "short_memory_prior": 0.25, "jump_bayes_factor": 1.0, "jump_prior": 0.5,
    "least_jump_share": 0.1, "largest_jump": 3.0, "crowded_share": 0.5, "fewest_for_amount_drift": 15,
    "amount_clip_low": 0.5, "amount_clip_high": 0.99, "scatter_break_weight": 0.5, "amount_drift_passes": 4,
    "amount_drift_tolerance": 0.15,
    # Version 3 brought these parts, which are switched off
    "tiers": False, "material_rank": 0, "most_breaks": 0, "ended_years": 0.0, "delays_by_size": False,
    "longest_slow_window": 0, "tail_grids": 1, "heap_ratio": 0.0, "booking_days": False, "driver_trend": False,
    "start_power": 1.0, "lone_effect_odds": 0.0, "recurring_jump_gain": 0.0, "long_run_years": 0.0,
    "bulk": False, "match_external": False,
    # and these, which then have no effect
    "cut_level": 0.001, "above_cut_level": 0.05, "link_trace": 0.1, "gentle_drift": 1.6, "lagging_link": 3.0,
    "fewest_large": 24, "fewest_triggers": 10, "busy_target": 240, "follower_link": 3.5,
    "recent_small_losses": 200, "fewest_immaterial": 50, "break_statistic": 11.0, "break_gain": 8.0,
    "least_break": 1.5, "least_break_gain": 2.0, "odd_row_prior": 0.1, "months_after_change": 5,
    "least_break_chance": 0.3, "ended_gaps": 14.0, "ended_longest_gaps": 2.0, "fewest_delays": 100,
    "delay_gain": 5.0, "delay_days": 730, "delay_distance": 1.0, "delay_reach": 3.0, "least_booked_share": 0.25,
    "delay_doubt": 0.5, "slow_window_statistic": 10.83, "further_search_share": 0.3,
}  # fmt: skip

EARLIER_VERSIONS = {2: _VERSION_2}
