"""The top of the page: the figure, how sure it is, and the reasons to doubt it."""

import math
from typing import NamedTuple

from oprisk import _files
from oprisk._text import amount, counted, duration, percent
from oprisk.data import EXAMPLE
from oprisk.plots._words import one_in, rounded
from oprisk.record.contents import Contents
from oprisk.report._parts import Record, about, horizon, period

# What a warning means to someone who will not run the tool. Any other is titled by where it arose.
_MEANINGS = {
    "above_cap": "Recorded losses exceed the cap",
    "at_bound": "An estimate lies at the edge of its range",
    "below_history": "Worse has already happened",
    "benchmark_below_record": "Worse has already happened than some models allow",
    "benchmark_extrapolation": "A benchmark lies far beyond anything on record",
    "coupling_confounded": "The calendar may pass for contagion",
    "delay_unknown": "Late recording could not be allowed for",
    "driver_held": "A driver is out of date",
    "driver_unsupported": "A driver shows no clear effect",
    "equal_amounts": "Some processes have losses of one size only",
    "external_unused": "Some external losses were left out",
    "extrapolation": "The figure lies far beyond anything on record",
    "few_losses": "Some processes have too few losses to judge",
    "few_tail_samples": "The simulation is too small for this level",
    "heavy_noise": "In this form of the model, controls and contagion barely reach the figure",
    "holidays_run_out": "The coming holidays are not known",
    "infinite_mean": "The tail is so heavy that averages mean nothing",
    "mean_far_from_record": "The model's average loss is far from the record",
    "miscalibrated": "The model misjudges how often losses occur",
    "miscounted": "The model misjudges how many events occur",
    "no_losses": "Some processes have no loss to learn from",
    "no_room_for_stress": "A stress cannot take its full effect",
    "not_converged": "The fit did not settle",
    "not_identified": "The data do not determine some estimates",
    "one_process_drives": "One process decides the figure, on thin evidence",
    "plain_sampling": "The simulation could not aim at the tail",
    "poor_tail_fit": "The model misjudges how large losses are",
    "precision_not_reached": "The figure is less precise than was asked",
    "recent_drop": "The last months may be incomplete",
    "rough_interval": "The estimation error is only a guide",
    "runaway": "Losses can feed on each other without end",
    "same_step_dependence": "Losses strike together more than the model allows",
    "short_history": "The history is too short for this level",
    "tail_undecided": "The data do not settle how heavy the tail is",
    "trend": "Losses have changed over time",
    "undeclared_threshold": "Small losses seem to be missing from the data",
    "unstable_shortfall": "Shortfall and contributions are less sure than they look",
    "weekday_pattern": "Losses depend on the day of the week",
}


class Doubt(NamedTuple):
    title: str
    message: str
    code: str
    origin: str


class Bar(NamedTuple):
    """`width` is in percent of the longest."""

    kind: str
    title: str
    note: str
    text: str
    width: float


class Headline(NamedTuple):
    title: str
    subject: str
    simulated: bool
    measure: str
    figure: str
    meaning: str
    errors: list[tuple[str, str, str]]
    bars: list[Bar]
    comparison: str
    doubts: list[Doubt]


def is_simulated(run: Contents) -> bool:
    """By its hash, so a copy of the example is, and another file of the same name is not."""
    source = run.history.source if run.history else None
    return source is not None and source.sha256 == _files.sha256(EXAMPLE)


def headline(run: Contents) -> Headline:
    capital, var = run.capital, run.capital.total.value_at_risk
    record = Record.of(run.history, capital.steps) if run.history else None
    odds = one_in(1 - capital.level).replace("1 in", f"1 {period(run)} in")
    meaning = f"The model expects a total loss above {amount(var)} in no more than {odds}."
    meaning = f"{meaning} {capital._of_basis(rounded)}".strip()
    if not capital.tail[0]:
        meaning = f"There is no loss in {counted(capital.trajectories, f'simulated {period(run)}')}."
    return Headline(
        "Operational risk capital",
        _subject(run),
        is_simulated(run),
        f"The capital: value at risk (VaR) at {percent(capital.level)}, over {horizon(run)}",
        rounded(var),
        meaning,
        _errors(run),
        _bars(run, record),
        _comparison(run, record),
        _doubts(run),
    )


def _subject(run: Contents) -> str:
    source = run.history.source if run.history else None
    parts = [source.name] if source and source.name else []
    parts.append(counted(len(run.model.names), "process"))
    if source:
        parts.append(f"losses from {source.first} to {source.last}")
    currency = source.formats.get("currency") if source else None
    parts.append(f"amounts in {currency or ('the units of the ' + ('data' if run.history else 'model'))}")
    return " · ".join(parts)


def _errors(run: Contents) -> list[tuple[str, str, str]]:
    capital, interval = run.capital, run.capital.total.value_at_risk_interval
    note = f"95% Monte Carlo interval, from {counted(capital.trajectories, f'simulated {period(run)}')}"
    note += ", most of them bad ones that are weighted down" * (capital.sampling == "tail")
    errors = [("Simulation error", about(interval), note + ": too few to bound it" * math.isinf(interval[1]))]
    if spread := run.uncertainty:
        note = f"95% of {len(spread.value_at_risk_draws):,} models that the data allow"
        errors.insert(0, ("Estimation error", about(spread.parameter_interval), note))
    elif run.fit:
        errors.append(
            ("Estimation error", "not measured", "It is often much the larger; --uncertainty measures it")
        )
    else:
        errors.append(("Estimation error", "not measured", "The model's parameters are taken as given"))
    return errors


def _worst(run: Contents, record: Record) -> str:
    whole_year = period(run) == "year" and record.steps == run.capital.steps
    return "year" if whole_year else duration(record.steps, run.model.step).removeprefix("1 ")


def _bars(run: Contents, record: Record | None) -> list[Bar]:
    total, noun = run.capital.total, period(run)
    rows = [("mean", "Expected loss", f"the average {noun}", total.expected_loss)]
    if record and run.history:
        dates = run.history.dates
        end = f"step {record.last + 1:,}" if dates is None else dates[record.last].astype("datetime64[D]")
        note = f"{duration(record.steps, run.model.step)} to {end}"
        rows.append(("record", f"Worst {_worst(run, record)} on record", note, record.total))
    rows += [
        ("var", "Value at risk", one_in(1 - run.capital.level), total.value_at_risk),
        (
            "mean",
            "Expected shortfall",
            f"the average of the worst {percent(1 - run.capital.level)}",
            total.expected_shortfall,
        ),
    ]
    longest = max(row[-1] for row in rows) or 1.0
    return [
        Bar(kind, title, note, rounded(value), round(100 * value / longest, 1))
        for kind, title, note, value in rows
    ]


def _comparison(run: Contents, record: Record | None) -> str:
    if record is None or run.history is None:
        return "There is no loss history in this run to hold the figure against."
    if not record.total:
        return "The history has no loss to hold the figure against."
    ratio, history = run.capital.total.value_at_risk / record.total, run.history
    size = f"{rounded(ratio, 2)} times" if ratio >= 1.05 else "just above" if ratio > 1 else "below"
    years = history.steps / history.steps_per_year
    length = (
        f"{years:.1f}".removesuffix(".0") + " years" if years >= 2 else duration(history.steps, history.step)
    )
    return f"VaR is {'equal to' if ratio == 1 else size} the worst {_worst(run, record)} in {length} of data."


def _doubts(run: Contents) -> list[Doubt]:
    sources = {
        "the figure": run.capital,
        "the data": run.history,
        "the fit": run.fit,
        "the forecast": run.forecast,
        "the what-if": run.what_if,
        "the controls": run.controls,
        "the parameter uncertainty": run.uncertainty,
        "the benchmarks": run.benchmarks,
    }
    doubts = []
    for warning in run.warnings:
        origin = next(name for name, source in sources.items() if source and warning in source.warnings)
        title = _MEANINGS.get(warning.code, f"A doubt about {origin}")
        doubts.append(Doubt(title, warning.message, warning.code, origin))
    return doubts
