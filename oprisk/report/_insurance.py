"""The committee's section on insurance: the figures before and after it, and the policies."""

from oprisk._table import Table
from oprisk._text import percent
from oprisk._units import rounded
from oprisk.record import Contents
from oprisk.report._blocks import Section, Statement, Statements
from oprisk.report._phrases import whom
from oprisk.report._tables import Cell


def insurance(run: Contents) -> Section | None:
    capital = run.capital
    if capital.net is None:
        return None
    gross, net, cap = capital.total, capital.net.total, percent(capital.relief_cap or 0.0)
    saved = gross.value_at_risk - net.value_at_risk
    finding = "Insurance does not lower VaR."
    if saved:
        finding = (
            f"Insurance lowers VaR by {saved / gross.value_at_risk:.1%}, to {rounded(net.value_at_risk)}."
        )
    measures = [
        ("Expected loss", gross.expected_loss, net.expected_loss),
        ("Expected shortfall", gross.expected_shortfall, net.expected_shortfall),
        (f"VaR {percent(capital.level)}", gross.value_at_risk, net.value_at_risk),
    ]
    if capital._capped:
        finding += f" Only {cap} may count in the capital."
        lead = f"The policies save more than the {cap} of VaR that may count, so that cap sets the capital."
        measures.append(("The capital, with the relief capped", gross.value_at_risk, capital.figure))
    else:
        lead = "The capital is VaR after insurance"
        lead += (
            ", with no cap on the relief."
            if capital.relief_cap is None
            else f": the relief is within its cap of {cap}."
        )
    rows: list[list[Cell]] = [[title, before, after, after - before] for title, before, after in measures]
    header = ["Measure", "Before insurance", "After insurance", "Change"]
    note = "Both are of the same simulated losses. Premiums are not counted."
    table = Table(header, rows, title="Gross and net", note=note, change=(1, 2, 3), signed=[3])
    policies = [
        Statement(
            policy.name or f"Policy {number}",
            f"Covers {whom(policy.processes or run.model.names, run.model.names)}. Pays, {policy._terms}.",
            policy.note,
        )
        for number, policy in enumerate(capital.insurance, 1)
    ]
    return Section("insurance", "Insurance", lead, [table, Statements(policies)], finding)
