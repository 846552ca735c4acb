"""`oprisk inspect`: what was understood of a loss file."""

import textwrap
from typing import TYPE_CHECKING, Any

import click

from oprisk._text import amount, printable
from oprisk.cli._console import json_option, show_json, show_warnings
from oprisk.cli._help import Sectioned
from oprisk.cli._inputs import study_argument

if TYPE_CHECKING:
    from oprisk.study import StudyInputs


@click.command("inspect", cls=Sectioned)
@study_argument(fits=False)
@json_option
def command(study: "StudyInputs", as_json: bool) -> None:
    """Show how a loss file is read, and what it holds.

    FILE is a text file, a workbook or a Parquet file, which may be packed; or a study.
    Several files, or a folder of them, are read as one ledger.
    """
    history = study.history()
    if as_json:
        show_json(history.to_dict())
        return
    for label, text in _understood(history.to_dict()).items():
        if text:
            click.echo(f"{label:<10}{printable(text)}")
    for n, sentence in enumerate(history.source.prepared if history.source else ()):
        label = "" if n else "Prepared"
        click.echo(
            textwrap.fill(printable(sentence), 100, initial_indent=f"{label:<10}", subsequent_indent=" " * 12)
        )
    click.echo("\n" + history.summary())
    show_warnings(history.warnings)


def _understood(summary: dict[str, Any]) -> dict[str, str]:
    source = summary["source"]
    formats = source["formats"]

    def parts(*keys: str) -> list[str]:
        return [f"{key.replace('_', ' ')} {formats[key]}" for key in keys if key in formats]

    def column(role: str, *notes: str) -> str:
        names = ", ".join(f'"{name}"' for name in source["columns"][role])
        return names + (f" ({', '.join(notes)})" if notes else "")

    def counts(by_reason: dict[str, int]) -> str:
        return ", ".join(f"{reason.replace('_', ' ')}: {n:,}" for reason, n in by_reason.items())

    wide = len(source["columns"]["amount"]) > 1
    thresholds = sorted({row["threshold"] for row in summary["processes"].values()})
    years = summary["steps"] / summary["steps_per_year"]
    layout = [formats["kind"], *parts("encoding", "separator", "sheet", "header_row", "tables")]
    return {
        "File": f"{source['name']} ({', '.join(layout)})",
        "Date": column("date", *formats["dates"]),
        "Process": column("process")
        or ("one for each amount column" if wide else "all rows are one process"),
        "Amount": column("amount", *parts("decimal", "currency", "unit")),
        "Recovery": column("recovery"),
        "Recorded": column("recorded") if "recorded" in source["columns"] else "",
        "Event id": column("event") if "event" in source["columns"] else "",
        "Threshold": " to ".join(map(amount, sorted({thresholds[0], thresholds[-1]})))
        if thresholds[-1]
        else "",
        "Rows": f"{source['rows']:,}" + (f" ({counts(source['ignored'])})" if source["ignored"] else ""),
        "Events": f"{summary['events']:,}, from {summary['first']} to {summary['last']}",
        "Left out": counts(summary["skipped"]) or "nothing",
        "Steps": f"{summary['steps']:,} of one {summary['step']}, from {summary['first_step']} to "
        f"{summary['last_step']} ({years:.1f} years of {summary['steps_per_year']:,} steps)",
    }
