"""The sections on the analyses beyond the capital."""

from collections.abc import Iterator, Mapping
from functools import partial

from oprisk import plots
from oprisk._text import percent
from oprisk.estimation import Tail
from oprisk.estimation._severities import tail_table
from oprisk.plots._words import capitalised, rounded
from oprisk.record.contents import Contents
from oprisk.report._blocks import Block, Plot, Section
from oprisk.report._phrases import (
    INTERVAL,
    about,
    gross,
    joined,
    quoted,
    share,
    step,
)
from oprisk.report._tables import Cell, Table
from oprisk.risk.controls import Controls
from oprisk.risk.spread import WITHOUT_EXTERNAL
from oprisk.risk.uncertainty_result import Uncertainty


def _not_run(flag: str, needs_fit: bool = False) -> str:
    return f"Not run. {'It needs a fit to a loss file, and' if needs_fit else 'Ask for it with'} {flag} or --full."


def uncertainty(run: Contents) -> Section:
    key, title = "uncertainty", "What it rests on"
    if (spread := run.uncertainty) is None:
        return Section(key, title, _not_run("--uncertainty", run.fit is None))
    fitted = spread.fitted
    lead = (
        f"The estimates give a VaR of {rounded(fitted.value_at_risk)}. With their error carried into it, VaR "
        f"would be {rounded(spread.value_at_risk)}."
    )
    rows: list[list[Cell]] = [
        ["At the estimates", "Monte Carlo", fitted.value_at_risk, fitted.value_at_risk_interval],
        ["At the estimates", "The estimates", fitted.value_at_risk, spread.parameter_interval],
        ["Their error carried in", "Monte Carlo", spread.value_at_risk, spread.value_at_risk_interval],
    ]
    caption = (
        f"From {len(spread.value_at_risk_draws):,} models drawn from the error of the estimates. More "
        "trajectories narrow Monte Carlo error; only more data narrow the error of the estimates."
    )
    tails = run.fit.tails if run.fit else {}
    note = (
        "The models differ in the family of each averaged tail, in what processes borrow, in their rates and in "
        "today's level. The network stays as fitted, and so does any law that was named."
        if tails
        else "The network and the family of each law stay as fitted, so doubt about those comes on top."
    )
    note += " What the scenarios add is taken as stated." * bool(run.model.scenarios)
    header = ["Figure", "Error of", f"VaR {percent(spread.level)}", "95% interval"]
    plot = Plot("Two kinds of error", partial(plots.uncertainty, spread), caption)
    table = Table("VaR of the total", header, rows, left=2, note=note)
    return Section(
        key, title, lead, [plot, table, *_rests_on(spread), *_tails(tails)], _sensitivity(run, spread)
    )


def _sensitivity(run: Contents, spread: Uncertainty) -> str:
    cases = [own for own in spread.rests_on if own.change in ("without the largest loss", WITHOUT_EXTERNAL)]
    figures = [f"{rounded(own.value_at_risk)} {own.change}" for own in cases]
    return f"{gross(run)} would be {joined(figures)}." * bool(figures)


def _rests_on(spread: Uncertainty) -> Iterator[Table]:
    var = spread.fitted.value_at_risk
    cases = [("as fitted", var), *((own.words, own.value_at_risk) for own in spread.rests_on)]
    rows: list[list[Cell]] = [
        [capitalised(words), own, f"{own / var:,.2f}" if var else "\u2013"] for words, own in cases
    ]
    if spread.rests_on:
        note = "Each row fits the amounts again, and leaves the couplings and the drift as they are."
        yield Table("VaR under other fits", ["Fit", f"VaR {percent(spread.level)}", "Ratio"], rows, note=note)


def _tails(tails: Mapping[str, Tail]) -> Iterator[Table]:
    if tails:
        titles, rows = tail_table(dict(sorted(tails.items(), key=lambda item: -item[1].events)))
        note = (
            "Borrowed is the share of a process's far tail that comes from the other processes. It is high where "
            "the process has few losses, or looks like the others. The last columns weigh three families of tails, "
            "of which Pareto's reaches furthest."
        )
        header = ["Process", "Losses", *map(str.capitalize, titles)]
        yield Table("Where each tail comes from", header, rows, note=note)


def _findings(run: Contents, ranked: Controls) -> Iterator[str]:
    best, *others = ranked.ranking
    low = best.per_unit.value_at_risk_interval[0]
    if best.per_unit.value_at_risk <= 0:
        yield "No stronger control lowers VaR in this simulation."
    elif low <= 0:
        yield (
            f"The simulation is too small to rank the controls: {quoted(best.process)} comes first, with a "
            "saving that is within simulation error."
        )
    else:
        saves = f"each unit of control saves {rounded(best.per_unit.value_at_risk)}"
        if ranked.fewer:
            saves = f"{percent(ranked.fewer)} fewer losses save {rounded(best.saving.value_at_risk)}"
        pay = "pay best" if others else "pay"
        yield f"Stronger controls {pay} in {quoted(best.process)}, where {saves} of {gross(run)}."
        if others and low <= others[0].per_unit.value_at_risk_interval[1]:
            yield f"{quoted(others[0].process)} is too close to tell apart."
    saved = ranked.contagion.value_at_risk
    if not run.model._reaches.any():
        return
    if saved >= 0:
        yield f"Knock-on losses make {ranked.contagion_share:.1%} of {gross(run)}."
    else:
        yield f"Knock-on effects lower {gross(run)} by {rounded(-saved)}."


def _ranking(run: Contents, ranked: Controls) -> tuple[Table, str]:
    """The table, and how it was made."""
    rows: list[list[Cell]]
    if ranked.fewer:
        how = (
            f"Each process in turn has {percent(ranked.fewer)} fewer events, and so sets off fewer in others. "
            "What that costs"
        )
        header = ["VaR saved", INTERVAL, "Share of VaR"]
        rows = [
            [name, var, interval, share(var, ranked.base.value_at_risk)]
            for name, _, (var, interval, *_), _ in ranked.ranking
        ]
    else:
        how = (
            "Each process's controls are strengthened in turn, by lowering its theta: the amount that they "
            f"absorb in each {step(run)}. What a unit of that costs"
        )
        header = ["Theta lower by", "VaR saved", "Per unit", INTERVAL]
        rows = [
            [name, change, saving.value_at_risk, unit.value_at_risk, unit.value_at_risk_interval]
            for name, change, saving, unit in ranked.ranking
        ]
    return Table("Controls, best first", ["Process", *header], rows), f"{how} is not in the model."


def controls(run: Contents) -> Section:
    key, title = "controls", "Controls"
    if (ranked := run.controls) is None:
        return Section(key, title, _not_run("--controls"))
    table, how = _ranking(run, ranked)
    blocks: list[Block] = [table]
    if len(ranked.ranking) > 1 and ranked.ranking[0].per_unit.value_at_risk > 0:
        caption = "Whiskers are 95% Monte Carlo intervals."
        blocks.insert(0, Plot("Where stronger controls save most", partial(plots.controls, ranked), caption))
    if run.model._reaches.any():
        var, var_interval, shortfall, interval = ranked.contagion
        rows: list[list[Cell]] = [
            ["VaR", var, var_interval, share(var, ranked.base.value_at_risk)],
            [
                "Expected shortfall",
                shortfall,
                interval,
                share(shortfall, ranked.base.expected_shortfall),
            ],
        ]
        blocks.append(
            Table("What cutting every coupling would save", ["Measure", "Saved", INTERVAL, "Share"], rows)
        )
    return Section(key, title, how, blocks, " ".join(_findings(run, ranked)))


def benchmarks(run: Contents) -> Section:
    if (comparison := run.benchmarks) is None:
        return Section("benchmarks", "Benchmarks", _not_run("--benchmarks", run.fit is None))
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
            own.expected_loss,
            own.value_at_risk,
            own.value_at_risk_interval,
            f"{own.value_at_risk / ours:,.2f}" if ours else "\u2013",
            own.expected_shortfall,
        ]
        for k, (name, own) in enumerate(comparison.models.items())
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
        note += " So has this one, in a run of its own, so its VaR differs from that of the other sections."
    header = ["Model", "Expected loss", f"VaR {percent(comparison.level)}", INTERVAL, "Ratio", "Shortfall"]
    plot = Plot("VaR under each model", partial(plots.benchmarks, comparison), caption)
    reasons = [own.message for own in comparison.warnings if own.code == "benchmark_extrapolation"]
    return Section(
        "benchmarks", "Benchmarks", lead, [plot, Table("The total loss", header, rows, note=note), *reasons]
    )
