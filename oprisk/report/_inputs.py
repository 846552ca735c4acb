"""The sections on what the figure rests on: the data, the network, the fit, and how to repeat the run."""

import functools
import math
import platform
from collections import Counter
from collections.abc import Iterator
from importlib import metadata

from oprisk import __version__, plots
from oprisk._text import amount, counted, duration, percent
from oprisk.diagnostics._diagnosis import _cheap_checks
from oprisk.diagnostics._forecasts import Forecasts, forecasts
from oprisk.estimation import Fit
from oprisk.model import Model
from oprisk.model.links import Link, factor, links
from oprisk.model.response import EventResponse, responses
from oprisk.model.words import count_words, severity_words, typical_and_rare
from oprisk.noise import Law, Spliced
from oprisk.plots._data import draw_qq, quantiles_of
from oprisk.plots._units import percentages
from oprisk.plots._words import rounded
from oprisk.record.contents import Contents
from oprisk.record.manifest import losses_hash
from oprisk.report._blocks import Block, Checks, Facts, Panels, Plot, Section
from oprisk.report._phrases import (
    between,
    chance,
    joined,
    quoted,
    share,
    step,
)
from oprisk.report._tables import Cell, Table

_PANELS = 6
_MOST_COUPLINGS = 100


def data(run: Contents) -> Section:
    if (history := run.history) is None:
        return Section("data", "Data", "No loss history was used: the model was given, and not fitted here.")
    summary = history.to_dict()
    events, total = summary["events"], summary["total"]
    if not events:
        return Section("data", "Data", f"The history has no loss in {duration(history.steps, history.step)}.")
    ranked = sorted(summary["processes"].items(), key=lambda item: -item[1]["total"])
    lead = f"The history spans {duration(history.steps, history.step)}."
    if len(ranked) > 1:
        lead += f" {quoted(ranked[0][0])} has lost most: {ranked[0][1]['total'] / total:.0%} of the total."
    shares = percentages([own["total"] for _, own in ranked], total)
    rows: list[list[Cell]] = [
        [name, own["events"], share(own["steps_with_loss"], history.steps), own["total"], part]
        for (name, own), part in zip(ranked, shares, strict=True)
    ]
    notes = []
    if left_out := [f"{why.replace('_', ' ')} ({count:,})" for why, count in summary["skipped"].items()]:
        notes.append(f"Entries left out in reading, by reason: {', '.join(left_out)}.")
    busy = int(history.losses.any(axis=1).sum())
    table = Table(
        "Recorded losses by process",
        ["Process", "Losses", f"{step(run).capitalize()}s with a loss", "Total", "Share"],
        rows,
        ["All", events, share(busy, history.steps), total, "100.0%"],
        note=" ".join(notes),
        sums=[3],
    )
    span = run.capital.steps if 2 * run.capital.steps <= history.steps else None
    caption = "At each date, the losses of the stretch that ends there, stacked by process."
    caption += " The highest point is the worst on record." if span else ""
    plot = Plot("The loss over time", functools.partial(plots.history, history, steps=span), caption)
    return Section("data", "Data", lead, [plot, table])


def _in_words(link: Link, run: Contents) -> str:
    source, target, J, window = link.coupling
    if any(run.model.events):
        rate = "its own rate" if source == target else f"the rate of {quoted(target)}"
        return f"a loss in {quoted(source)} multiplies {rate} {link.effect(run.model.step)}"
    where = "another there" if source == target else f"one in {quoted(target)}"
    if chance(link.quiet) == chance(link.after):
        return (
            f"a loss in {quoted(source)} shifts {quoted(target)} by {rounded(J)}, with the same chance of one"
        )
    return (
        f"a loss in {quoted(source)} {'raises' if J > 0 else 'lowers'} the chance of {where} from "
        f"{chance(link.quiet)} to {chance(link.after)} per {step(run)}, for "
        f"{duration(window, run.model.step)}"
    )


def network(run: Contents) -> Section:
    model, fit, found = run.model, run.fit, links(run.model)
    search = ""
    if fit and fit.tests:
        search = (
            f"The search tried {fit.tests:,} pairs and windows, with a chance of at most "
            f"{percent(fit.options['significance'])} of finding any false coupling. Weak ones can be missed."
        )
    if not found:
        opening = "No coupling was found in the data" if search else "The model has no couplings"
        lead = f"{opening}, so no simulated loss makes a later one more likely"
        lead += ", but for what the scenarios set off." if model._reaches.any() else "."
        return Section("network", "Network", lead, [search] if search else [])
    which = ":" if len(found) == 1 else ". The strongest:"
    lead = f"The model has {counted(len(found), 'coupling')}{which} {_in_words(found[0], run)}."
    by_rate = any(model.events)
    strength = "multiplier" if by_rate else "J"
    estimates = {(p.source, p.process): p for p in fit.parameters() if p.name == strength} if fit else {}

    def row(link: Link) -> list[Cell]:
        source, target, J, window = link.coupling
        cells: list[Cell] = [source, target, window]
        if by_rate:
            cells += [rounded(link.quiet), rounded(link.after), factor(link.multiplier)]
        else:
            cells += [chance(link.quiet), chance(link.after), J]
        if fit:
            p = estimates.get((source, target))
            if p is None or p.status in ("fixed", "not identified"):
                cells.append(p.status if p else "\u2013")
            else:
                cells.append(between((p.low, p.high), factor) if by_rate else (p.low, p.high))
        return cells

    meaning = (
        "Rates are the target's expected events" if by_rate else "Chances are those of a loss of the target"
    )
    notes = [f"{meaning} in one {step(run)}.", search]
    if any(scenario.sets_off for scenario in model.scenarios):
        notes.append("What the scenarios set off comes on top.")
    if model.J_choices:
        notes.append("Some J differ from one trajectory to the next; model.json lists their values.")
    if len(found) > _MOST_COUPLINGS:
        notes.append(f"These are the strongest {_MOST_COUPLINGS}; couplings.csv has all {len(found):,}.")
    window = f"{step(run).capitalize()}s"
    quiet, size = ("Rate when quiet", "Multiplier") if by_rate else ("Chance when quiet", "J")
    header = ["Source", "Target", window, quiet, "After one loss", size]
    table = Table(
        "Couplings, the strongest first",
        header + ["95% interval" if by_rate else "95% interval of J"] * bool(fit),
        [row(link) for link in found[:_MOST_COUPLINGS]],
        left=2,
        note=" ".join(filter(None, notes)),
    )
    caption = (
        "An arrow runs from the process that has a loss to the one that feels it. The thicker it is, the more "
        "losses follow."
    ) + " Any dotted blue arrow makes losses less likely." * any(link.coupling.J < 0 for link in found)
    plot = Plot("Which losses bring on others", functools.partial(plots.network, model._of_data), caption)
    return Section("network", "Network", lead, [plot, table])


def _family(law: Law) -> str:
    return f"{law.body.name} with a pareto tail" if isinstance(law, Spliced) else law.name


def _by_contribution(run: Contents, model: Model) -> list[int]:
    """Those of its processes that have losses of their own."""
    shares = {
        i: run.capital.processes[name].contribution
        for i, name in enumerate(model.names)
        if name not in run.model._unrecorded
    }
    return sorted(shares, key=lambda i: -shares[i])


def _processes(run: Contents) -> list[Block]:
    """A table for each form that the model has."""
    model, answers = run.model, responses(run.model)
    year, span = model._year or 1, "year" if model.step else "step"
    limits: dict[str, list[Cell]] = (
        {"Collected from": model.threshold.tolist()} if model.threshold.any() else {}
    )
    if min(model.cap) < math.inf:
        limits["Cap"] = [cap if cap < math.inf else "none" for cap in model.cap.tolist()]
    of_events, of_noise = list[list[Cell]](), list[list[Cell]]()
    for i in _by_contribution(run, model):
        own, theta, ends = answers[i], float(model.theta[i]), [column[i] for column in limits.values()]
        if isinstance(own, EventResponse):
            words = severity_words(own.law, own.threshold), count_words(own.law)
            of_events.append(
                [
                    model.names[i],
                    *words,
                    rounded(year * float(own.rate(theta))),
                    *typical_and_rare(own),
                    *ends,
                ]
            )
        else:
            of_noise.append([model.names[i], str(own.noise), chance(float(own.chance(theta))), theta, *ends])
    more = " parameters.csv has each estimate with its interval." * bool(run.fit)
    more += " The scenarios' losses come on top." * bool(model.scenarios)
    tables = [
        Table(
            "The events of each process",
            [
                "Process",
                "Law of amounts",
                f"In one {step(run)}",
                f"Events a {span}",
                "Typical amount",
                "1 event in 1,000",
                *limits,
            ],
            of_events,
            left=3,
            note="The events are those of quiet times in the long run; couplings add to them. Half of all "
            f"events cost more than the typical amount, and one in a thousand more than the last.{more}",
        ),
        Table(
            "The model of each process",
            ["Process", "Noise law", "Chance when quiet", "Theta", *limits],
            of_noise,
            left=2,
            note=f"In each {step(run)}, a process loses whatever its random noise and the couplings add up to "
            f"beyond its controls, whose strength is minus theta.{more}",
        ),
    ]
    return [table for table in tables if table.rows]


def _panels(run: Contents, seen: Forecasts) -> Iterator[Panels]:
    losing = [i for i in _by_contribution(run, seen.model) if len(seen.amounts[i].recorded) > 1]
    panels = [
        Plot(seen.model.names[i], functools.partial(draw_qq, quantiles_of(seen, i), None, height=2.5))
        for i in losing[:_PANELS]
    ]
    caption = (
        "Each point is a recorded amount against the model's amount of the same rank. Under a good fit, about "
        "19 in 20 lie in the band. Points above it at the right are large losses that the model understates."
    ) + f" These are the {_PANELS} processes that contribute most." * (len(losing) > _PANELS)
    if panels:
        yield Panels("Does the model get the amounts right?", panels, caption)


def _fitted(run: Contents, fit: Fit) -> Section:
    seen = forecasts(fit.history, fit._of_data.model)
    checks = [check for check in _cheap_checks(seen) if not check.message.startswith("Not tested")]
    failed = sum(not check.passed for check in checks)
    method = "the paper's method of event classes" if fit.method == "paper" else "maximum likelihood"
    verdict = f"fails {failed} of {len(checks)} checks" if failed else f"passes all {len(checks)} checks"
    lead = f"Fitted by {method}, the model {verdict}."
    lead += "" if fit.converged else " The search for the best estimates did not converge."
    rows = [(c.passed, c.message) for c in sorted(checks, key=lambda check: check.passed)]
    note = "These use the data of the fit itself. `oprisk backtest` tests forecasts of losses that it has not seen."
    return Section("fit", "Fit", lead, [*_panels(run, seen), Checks(rows, note), *_processes(run)])


def fit(run: Contents) -> Section:
    if run.fit is not None:
        return _fitted(run, run.fit)
    if not (own := _by_contribution(run, run.model)):
        return Section("fit", "Model", "The model has its scenarios, and nothing else.")
    laws = ", ".join(
        name for name, _ in Counter(_family(run.model._sizes[i]) for i in sorted(own)).most_common()
    )
    subject = "The amounts are" if any(run.model.events) else "The noise is"
    lead = f"The parameters were given, so there is no fit to check. {subject} {laws}."
    return Section("fit", "Model", lead, _processes(run))


def rerun(run: Contents) -> Section:
    capital, history = run.capital, run.history
    source = history.source if history else None
    facts = [
        ("Seed", str(capital.seed)),
        ("Trajectories", f"{capital.trajectories:,} of {duration(capital.steps, run.model.step)}"),
        ("Sampling", capital.sampling + (f", since {capital._why_plain}" if capital._why_plain else "")),
        ("Start", "the last recorded losses" if run.start.any() else "no recent loss"),
        ("Digest of the figures", capital.digest),
    ]
    if source and source.sha256:
        facts += [("Loss file", source.name or ""), ("Its SHA-256", source.sha256)]
    if study := run.study:
        facts += [("Study file", study.name), ("Its SHA-256", study.to_dict()["sha256"])]
        facts += [("Overridden in it", ", ".join(study.overridden))] * bool(study.overridden)
    if history:
        facts.append(("SHA-256 of the losses by step", losses_hash(history)))
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "matplotlib"))
    versions = f"oprisk {__version__}, random stream {run._stream}, Python {platform.python_version()}"
    facts.append(("Versions", f"{versions}, {packages}"))
    how = "In the run's folder, `oprisk rerun .` computes the figures again and compares every bit."
    if source and source.sha256:
        how += (
            " Name the loss file after the dot to check its hash"
            + " and repeat the fit" * bool(run.fit)
            + "."
        )
    hashed = {"benchmarks": run.benchmarks, "backtest": run.backtest, "Basel figures": run.basel}
    if names := [f"the {name}" for name, result in hashed.items() if result]:
        how += f" It checks {joined(names)} by hash alone."
    lead = f"Anyone with this run's folder can reproduce the capital of {amount(capital.figure)} exactly" + (
        ", without the loss rows." if history else "."
    )
    blocks: list[Block] = [how, Facts(facts)]
    return Section("rerun", "Rerun", lead, blocks)
