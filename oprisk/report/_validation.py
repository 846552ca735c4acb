"""The sections on the backtest and on the benchmarks."""

from functools import partial

from oprisk import plots
from oprisk._table import Table
from oprisk._text import capitalised, counted, duration, percent
from oprisk.record import Contents
from oprisk.report._blocks import Block, Cell, Plot, Section
from oprisk.report._phrases import INTERVAL, about, joined, not_run
from oprisk.validation import DYNAMICAL, SIGNIFICANCE, LevelTest

_FAULTS = {
    "PIT": "the losses that came lay elsewhere than the forecasts as a whole",
    "Kupiec": "VaR was exceeded too often or too seldom",
    "independence": "the periods that exceeded VaR came in runs",
}


def _p(value: float) -> str:
    return f"{value:.3f}" if value >= 0.001 else "under 0.001"


def _reading(test: LevelTest) -> str:
    if test.kupiec_p < SIGNIFICANCE:
        return "too often" if test.exceptions > test.expected else "too seldom"
    return "as chance allows" if test.testable else "too rare to judge"


def verdict(run: Contents) -> Section | None:
    if (backtest := run.backtest) is None:
        return None
    ours, count = backtest.models[DYNAMICAL], len(backtest.origins[:: backtest.stride])
    test = max((test for test in ours.levels if test.testable), default=min(ours.levels))
    finding = (
        f"In {counted(count, 'past period')} of {duration(backtest.steps, run.model.step)}, "
        f"{test.exceptions:,} lost more than the forecast VaR at {percent(test.level)}, against "
        f"{test.expected:,.1f} expected. The tests "
    )
    finding += "reject the model." if ours.rejected_by else "do not reject the model."
    if not ours.rejected_by and not test.testable:
        finding += " The periods are too few to confirm it."
    lead = "The model was fitted to earlier losses alone, and forecast those that came next."
    if (backtest.steps, max(backtest.levels)) != (run.capital.steps, run.capital.level):
        lead += " This tests the losses of ordinary times, and cannot confirm the capital itself."
    rows: list[list[Cell]] = [
        [f"VaR {percent(test.level)}", test.exceptions, f"{test.expected:,.1f}", _reading(test)]
        for test in ours.levels
    ]
    left_out = (["scenarios"] if run.model.scenarios else []) + (["insurance"] if run.capital.net else [])
    note = f"The forecasts leave out {joined(left_out)}." if left_out else ""
    if faults := dict.fromkeys(_FAULTS[name.split()[0]] for name in ours.rejected_by):
        note = f"The model is rejected because {joined(list(faults))}. {note}".strip()
    table = Table(
        ["Forecast", "Exceeded", "Expected", "That is"],
        rows,
        title="How often the forecast was exceeded",
        note=note,
    )
    return Section("backtest", "Backtest", lead, [table], finding)


def scores(run: Contents) -> Section | None:
    if (backtest := run.backtest) is None:
        return None
    rows: list[list[Cell]] = [
        [
            capitalised(name) + (" (this model)" if name == DYNAMICAL else ""),
            ", ".join(performance.rejected_by) or "none",
            f"{performance.score:.4f}",
            "" if name == DYNAMICAL else _p(performance.score_difference_p),
            _p(performance.pit_p),
            *(test.exceptions for test in performance.levels),
        ]
        for name, performance in backtest.models.items()
    ]
    header = ["Model", "Rejected by", "Score", "p against this model", "p of calibration"]
    header += [f"Above VaR {percent(level)}" for level in backtest.levels]
    note = "The score is the mean CRPS of the log loss; lower is better. Calibration tests the whole forecast (PIT)."
    lead = (
        f"There are {counted(len(backtest.origins), 'forecast')} of the total loss of "
        f"{duration(backtest.steps, run.model.step)}, from {counted(len(backtest.fits), 'fit')}."
    )
    if backtest.stride > 1:
        lead += f" The tests take one in {backtest.stride}, so that none overlap."
    caption = "Each point is a recorded total, and the line is the VaR that was forecast for it."
    blocks: list[Block] = [
        Plot("Forecasts against what came", partial(plots.backtest, backtest), caption),
        Table(header, rows, title="Each model in the backtest", left=2, note=note),
    ]
    return Section("scores", "Backtest in full", lead, blocks)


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
