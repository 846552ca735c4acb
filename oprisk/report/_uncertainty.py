"""The appendix's section on the error of the estimates, and what the figure rests on."""

from collections.abc import Iterator, Mapping
from functools import partial

from oprisk import plots
from oprisk._table import Table
from oprisk._text import capitalised, percent
from oprisk._units import rounded
from oprisk.estimation import WITHOUT_EXTERNAL, TailEvidence, tail_table
from oprisk.record import Contents
from oprisk.report._blocks import Cell, Plot, Section
from oprisk.report._phrases import gross, joined, not_run
from oprisk.risk import Uncertainty


def uncertainty(run: Contents) -> Section:
    key, title = "uncertainty", "What it rests on"
    if (spread := run.uncertainty) is None:
        return Section(key, title, not_run("--uncertainty", run.fit is None))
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
    if run.model.scenarios:
        note += " What the scenarios add is taken as stated."
    header = ["Figure", "Error of", f"VaR {percent(spread.level)}", "95% interval"]
    plot = Plot("Two kinds of error", partial(plots.uncertainty, spread), caption)
    table = Table(header, rows, title="VaR of the total", left=2, note=note)
    return Section(
        key, title, lead, [plot, table, *_rests_on(spread), *_tails(tails)], _sensitivity(run, spread)
    )


def _sensitivity(run: Contents, spread: Uncertainty) -> str:
    cases = [
        sensitivity
        for sensitivity in spread.rests_on
        if sensitivity.change in ("without the largest loss", WITHOUT_EXTERNAL)
        or (
            sensitivity.change.startswith("without")
            and 2 * sensitivity.value_at_risk < spread.fitted.value_at_risk
        )
    ]
    figures = [f"{rounded(case.value_at_risk)} {case.change}" for case in cases]
    return f"{gross(run)} would be {joined(figures)}." if figures else ""


def _rests_on(spread: Uncertainty) -> Iterator[Table]:
    var = spread.fitted.value_at_risk
    cases = [
        ("as fitted", var),
        *((sensitivity.words, sensitivity.value_at_risk) for sensitivity in spread.rests_on),
    ]
    rows: list[list[Cell]] = [
        [capitalised(words), figure, f"{figure / var:,.2f}" if var else "\u2013"] for words, figure in cases
    ]
    if spread.rests_on:
        note = "Each row fits the amounts again, repeats a break, or leaves out a part. It is good to a few percent."
        yield Table(
            ["Fit", f"VaR {percent(spread.level)}", "Ratio"], rows, title="VaR under other fits", note=note
        )


def _tails(tails: Mapping[str, TailEvidence]) -> Iterator[Table]:
    if tails:
        titles, rows = tail_table(dict(sorted(tails.items(), key=lambda item: -item[1].events)))
        note = (
            "Borrowed is the share of a process's far tail that comes from the other processes. It is high where "
            "the process has few losses, or looks like the others. The last columns weigh three families of tails, "
            "of which Pareto's reaches furthest."
        )
        header = ["Process", "Losses", *map(str.capitalize, titles)]
        yield Table(header, rows, title="Where each tail comes from", note=note)
