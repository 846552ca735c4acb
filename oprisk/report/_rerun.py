"""The appendix's section on how to repeat the run."""

import platform
from importlib import metadata

from oprisk import __version__
from oprisk._text import amount, duration
from oprisk.record import Contents, losses_hash
from oprisk.report._blocks import Block, Facts, Section
from oprisk.report._phrases import joined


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
    if run.fit:
        facts.append(
            ("Method of the fit", f"version {run.fit.settings.version}; the manifest lists its settings")
        )
    if study := run.study:
        facts += [("Study file", study.name), ("Its SHA-256", study.to_dict()["sha256"])]
        if study.overridden:
            facts.append(("Overridden in it", ", ".join(study.overridden)))
    if history:
        facts.append(("SHA-256 of the losses by step", losses_hash(history)))
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "matplotlib"))
    versions = f"oprisk {__version__}, random stream {run._stream}, Python {platform.python_version()}"
    facts.append(("Versions", f"{versions}, {packages}"))
    how = "In the run's folder, `oprisk rerun .` computes the figures again and compares every bit."
    if source and source.sha256:
        how += (
            " Name the loss file after the dot to check its hash"
            + (" and repeat the fit" if run.fit else "")
            + "."
        )
    if names := [kind.subject() for kind in run._results if not kind.repeatable]:
        how += f" It checks {joined(names)} by hash alone."
    lead = f"Anyone with this run's folder can reproduce the capital of {amount(capital.figure)} exactly" + (
        ", without the loss rows." if history else "."
    )
    blocks: list[Block] = [how, Facts(facts)]
    return Section("rerun", "Rerun", lead, blocks)
