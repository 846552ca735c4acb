"""The appendix's section on the other models that were fitted to the same losses."""

from functools import partial

from oprisk import plots
from oprisk._table import Table
from oprisk._text import capitalised, percent
from oprisk.record import Contents
from oprisk.report._blocks import Plot, Section
from oprisk.report._phrases import INTERVAL, about, not_run
from oprisk.report._tables import Cell


def benchmarks(run: Contents) -> Section:
    if (comparison := run.benchmarks) is None:
        return Section("benchmarks", "Benchmarks", not_run("--benchmarks", run.fit is None))
    ours, *others = (figures.value_at_risk for figures in comparison.models.values())
    (low, high), *theirs = (figures.value_at_risk_interval for figures in comparison.models.values())
    if high < min(least for least, _ in theirs):
        place = "below them all"
    elif low > max(most for _, most in theirs):
        place = "above them all"
    else:
        place = (
            "among them" if min(others) <= ours <= max(others) else "within simulation error of the nearest"
        )
    lead = (
        f"On the recorded losses alone, {len(others)} other models give a VaR of {about((min(others), max(others)))}. "
        f"This model's lies {place}."
    )
    rows: list[list[Cell]] = [
        [
            capitalised(name) + ("" if k else " (this model)"),
            figures.expected_loss,
            figures.value_at_risk,
            figures.value_at_risk_interval,
            f"{figures.value_at_risk / ours:,.2f}" if ours else "\u2013",
            figures.expected_shortfall,
        ]
        for k, (name, figures) in enumerate(comparison.models.items())
    ]
    caption = (
        "The loss distribution approach (LDA) draws the number and the size of losses apart, with no contagion "
        "through time. The mixed model takes from this one when losses occur, and their size from a fixed law. "
        "Whiskers are 95% Monte Carlo intervals."
    )
    note = f"Each other model has {comparison.trajectories:,} trajectories."
    if run.model.scenarios:
        note += " All leave out the scenarios, so this model's VaR is not that of the other sections."
    elif ours != run.capital.total.value_at_risk:
        note += (
            " This one starts from the end of the record here, so its VaR is not that of the other sections."
        )
    header = ["Model", "Expected loss", f"VaR {percent(comparison.level)}", INTERVAL, "Ratio", "Shortfall"]
    plot = Plot("VaR under each model", partial(plots.benchmarks, comparison), caption)
    reasons = [
        warning.message for warning in comparison.warnings if warning.code == "benchmark_extrapolation"
    ]
    return Section(
        "benchmarks",
        "Benchmarks",
        lead,
        [plot, Table(header, rows, title="The total loss", note=note), *reasons],
    )
