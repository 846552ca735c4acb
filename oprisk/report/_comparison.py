"""The committee's section on other measures: Basel's charges and the loss distribution approach."""

from collections.abc import Iterator

from oprisk._table import Table
from oprisk._text import percent
from oprisk._units import rounded
from oprisk.basel._charges import Charges
from oprisk.record import Contents
from oprisk.report._blocks import Block, Section
from oprisk.report._bridges import explained, largest_part
from oprisk.report._phrases import currency, joined, stated
from oprisk.report._tables import Cell
from oprisk.risk import ERROR


def basel_iii(run: Contents) -> float | None:
    """In the unit of the losses."""
    charges = run.basel
    return charges.basel_iii.capital / charges.euros_per_unit if charges and charges.basel_iii else None


def _measures(run: Contents) -> Iterator[tuple[str, str, float]]:
    capital, foreseen = run.capital, bool(run.model.scenarios)
    given = "Recorded losses" if run.fit else "The model"
    yield (
        "The capital",
        joined([given, *(["scenarios"] if foreseen else []), *(["insurance"] if capital.net else [])]),
        capital.figure,
    )
    if capital.net:
        yield (
            "VaR before insurance",
            joined([given, *(["scenarios"] if foreseen else [])]),
            capital.total.value_at_risk,
        )
    if run.bridge:
        yield "Loss distribution approach (LDA)", given, run.bridge.start
    if (charge := basel_iii(run)) is not None and run.basel and run.basel.basel_iii:
        with_losses = run.basel.basel_iii.basis == "from losses"
        yield (
            "Basel III standardised approach",
            "Business indicator" + (" and losses" if with_losses else ""),
            charge,
        )
    if run.basel and run.basel.standardised is not None:
        yield "Basel II standardised approach", "Gross income by business line", run.basel.standardised
    if run.basel and run.basel.basic_indicator is not None:
        yield "Basel II basic indicator", "Gross income", run.basel.basic_indicator


def _of_basel(run: Contents, charges: Charges) -> Iterator[str]:
    if own := charges.basel_iii:
        yield (
            f"Basel III's charge is a business indicator component of EUR {rounded(own.business_indicator_component)}"
            f" times a loss multiplier of {own.internal_loss_multiplier:.2f} ({own.basis})."
        )
        if own._read_as:
            yield own._read_as
        elif charges.euros_per_unit != 1 or currency(run) not in ("EUR", "€"):
            yield f"One {currency(run) or 'unit of the losses'} is counted as EUR {stated(charges.euros_per_unit)}."


def comparison(run: Contents) -> Section | None:
    if run.basel is None and run.bridge is None:
        return None
    figure, measures, findings = run.capital.figure, list(_measures(run)), []
    rows: list[list[Cell]] = [
        [*measure, f"{measure[-1] / figure:,.2f}" if figure else "\u2013"] for measure in measures
    ]
    note = " ".join(_of_basel(run, run.basel)) if run.basel else ""
    header = ["Measure", "Rests on", "Amount", "Times the capital"]
    blocks: list[Block] = [
        Table(header, rows, title="The capital beside other measures", left=2, note=note, bars=2)
    ]
    leads = []
    if run.basel:
        title, _, charge = next(measure for measure in measures if measure[0].startswith("Basel"))
        findings.append(f"The {title} gives {rounded(charge)}.")
        leads.append("Basel's charges are set by formula.")
    if run.bridge:
        findings.append(f"The industry's usual model gives {rounded(run.bridge.start)}.")
        leads.append(
            f"The loss distribution approach is the industry's usual model, here fitted to the same losses, at "
            f"{percent(run.capital.level)}."
        )
        if part := largest_part(run.bridge):
            insured = run.capital.net is not None and not part.startswith(("insurance", ERROR))
            before = ", before insurance" if insured else ""
            findings.append(f"The largest part of the gap to that{before}: {part}.")
        blocks += explained(run.bridge, "Why the capital differs from the LDA")
    return Section("comparison", "Other measures", " ".join(leads), blocks, " ".join(findings))
