"""`oprisk.rerun`: compute a stored run again, and say what differs."""

import csv
import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oprisk import _files, _text
from oprisk._display import Shown
from oprisk.errors import InputError, quiet
from oprisk.history import LossHistory
from oprisk.record import manifest as record
from oprisk.record import tables
from oprisk.record.contents import Contents
from oprisk.risk.capital_result import Capital
from oprisk.simulation.engine import Progress

FIT_TOLERANCE = 1e-4  # relative; the fit uses libm and BLAS, whose last bits differ between machines
_SHOWN = 20
_NEED_LOSSES = {
    "benchmarks": "benchmarks",
    "backtest": "backtest's scores",
    "basel": "Basel figures",
    "sample": "sample's rows",
}


@dataclass(frozen=True, repr=False)
class Rerun(Shown):
    """What `oprisk.rerun` returns. It is true if the run is identical.

    Attributes:
        differences: each in words; none if the run is identical.
        checked: what was compared, and what was not.
        capital: as it was computed now.
    """

    differences: tuple[str, ...]
    checked: tuple[str, ...]
    stored_digest: str
    capital: Capital

    @property
    def identical(self) -> bool:
        return not self.differences

    def __bool__(self) -> bool:
        return self.identical

    def to_dict(self) -> dict[str, Any]:
        return {
            "identical": self.identical,
            "digest": self.capital.digest,
            "stored_digest": self.stored_digest,
            "differences": list(self.differences),
            "checked": list(self.checked),
        }

    def __repr__(self) -> str:
        return "<Rerun: identical>" if self else f"<Rerun: {len(self.differences):,} differences>"

    def __str__(self) -> str:
        more = len(self.differences) - _SHOWN
        listed = [*self.differences[:_SHOWN], *[f"and {more:,} more"] * (more > 0)]
        verdict = f"The rerun is identical: digest {self.capital.digest}" if self else "The rerun differs:"
        return "\n".join(
            map(_text.printable, [verdict, *(f"  {line}" for line in listed), "", *self.checked])
        )


def rerun(
    folder: _files.PathLike,
    losses: Any = None,
    *,
    external: Any = None,
    client: Any = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Rerun:
    """Compute the figures of a run folder again from its manifest alone, and compare them bit for bit.

    Args:
        losses: the loss file, DataFrame or `LossHistory` of the run. With it, its hash is checked and the
            fit is repeated: the same network and laws, and each parameter to a relative 1e-4.
        external: the same for any external losses, which the fit then needs too.

    The other arguments are those of `capital`.
    """
    manifest = record.read_manifest(folder)
    with _files.reading(Path(folder, record.MANIFEST)):
        stored_digest, hashes, intact = manifest["digest"], manifest["files"], manifest["checksum"]
        source, table_hash, fitting = manifest["input"], manifest["losses_sha256"], manifest["fit"]
    files = _stored_files(Path(folder), hashes)
    differences: list[str] = []
    checked: list[str] = []
    with quiet():
        if losses is not None:
            if table_hash is None:
                raise InputError(f"The run in {folder} was made from a model alone. Rerun it without losses.")
            fitted = manifest.get("fitted", manifest["model"])  # they differ after a start from other losses
            history = _history(losses, source, table_hash, differences, checked)
            if history is not None and fitting is not None:
                differences += _against_fit(history, external, record.fit_options(fitting), fitted, checked)
        elif external is not None:
            raise InputError(
                "External losses serve to repeat the fit, which needs the run's own losses too. Give both."
            )
        elif fitting is not None:
            checked.append("The fit was not repeated; give the loss file for that.")
        again = record.recompute(manifest, client, threads, progress)

    if stored_digest != again.capital.digest:
        differences.append(f"digest: stored {stored_digest}, now {again.capital.digest}")
    differences += _against_figures(files, again)
    differences += [f"{name} was changed" for name in files if _hash(name, files[name]) != hashes[name]]
    if intact != record.checksum(manifest):
        differences.append(f"{record.MANIFEST} was changed")
    if record.RESULTS not in files:
        differences.append(f"{record.RESULTS} is missing")
    checked.insert(0, f"Recomputed: {', '.join(['capital', *again._analyses])}. Hashed: {len(files)} files.")
    if missing := sorted(hashes.keys() - files.keys()):
        checked.append(f"Not in the folder, so not checked: {', '.join(missing)}.")
    added = sorted({entry.name for entry in Path(folder).iterdir()} - {record.MANIFEST, *hashes})
    ours = record.FILES | (record.FURTHER_FILES if manifest["version"] > 1 else set())
    differences += [f"{name} was added, and is no part of this run" for name in added if name in ours]
    if others := [name for name in added if name not in ours]:
        checked.append(f"No part of this run, so not checked: {', '.join(others)}.")
    if again.uncertainty and again.uncertainty._spread:
        checked.append("The uncertainty's ratios to VaR come from the fit, and were taken from the manifest.")
    if hashed := [words for name, words in _NEED_LOSSES.items() if f"{name}.csv" in hashes]:
        checked.append(f"The {', the '.join(hashed)} were hashed, and not recomputed.")
    return Rerun(tuple(differences), tuple(checked), str(stored_digest), again.capital)


def _stored_files(folder: Path, names: Mapping[str, str]) -> dict[str, bytes]:
    try:
        return {name: (folder / name).read_bytes() for name in names if (folder / name).is_file()}
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Make the folder readable.") from None


def _hash(name: str, content: bytes) -> str | None:
    try:
        return record.file_hash(name, content)
    except (ValueError, RecursionError):
        return None


def _against_figures(files: Mapping[str, bytes], again: Contents) -> Iterator[str]:
    """Figure by figure, so that an edit shows even where the hashes were made to fit it."""
    now = {record.RESULTS: again._figures(), "model.json": again.model.to_dict()}
    for name, figures in (
        now | {n: tables.csv_rows(table) for n, table in tables.figure_tables(again).items()}
    ).items():
        if name in files:
            try:
                stored = json.loads(files[name]) if name in now else tables.csv_rows(files[name])
            except (ValueError, RecursionError, csv.Error):
                yield f"{name} cannot be read"
            else:
                yield from _unlike(f"{name}:", stored, figures)


def _unlike(place: str, stored: Any, now: Any, tolerance: float = 0.0) -> Iterator[str]:
    """Entries that only one side has are left to the hashes: a later release may compute more."""
    if isinstance(stored, dict) and isinstance(now, dict):
        for key in (key for key in now if key in stored):
            yield from _unlike(f"{place} {key}", stored[key], now[key], tolerance)
    elif isinstance(stored, list) and isinstance(now, list):
        if len(stored) != len(now):
            yield f"{place}: {len(stored):,} entries stored, now {len(now):,}"
            return
        for n, pair in enumerate(zip(stored, now, strict=True)):
            yield from _unlike(f"{place} [{n}]", pair[0], pair[1], tolerance)
    elif stored != now:
        reals = isinstance(stored, float) and isinstance(now, float)
        if not (reals and math.isclose(stored, now, rel_tol=tolerance)):
            yield f"{place}: stored {stored!s:.80}, now {now!s:.80}"


def _history(
    losses: Any, source: Any, table_hash: str, differences: list[str], checked: list[str]
) -> LossHistory | None:
    """None if the file is another."""
    if isinstance(losses, str | os.PathLike) and (expected := (source or {}).get("sha256")) is not None:
        if (found := _files.sha256(losses)) != expected:
            checked.append("The fit was not repeated, since the loss file is another.")
            differences.append(
                f"{losses} is not the file of this run: its SHA-256 is {found}, and {expected} is stored"
            )
            return None
        checked.append("The loss file has the stored SHA-256.")
    history = _read(losses, source and source["options"], "history was")
    if record.losses_hash(history) != table_hash:
        differences.append("the losses, summed into steps, are not those of this run")
    return history


def _read(losses: Any, options: Any, what: str) -> LossHistory:
    if isinstance(losses, LossHistory):
        return losses
    if options is None:
        raise InputError(f"This run's {what} not read from a table. Give a LossHistory.")
    from oprisk.reading import read_losses

    return read_losses(losses, **options)


def _against_fit(
    history: LossHistory, external: Any, options: dict[str, Any], model: Any, checked: list[str]
) -> list[str]:
    from oprisk.estimation import fit
    from oprisk.estimation._external import described

    if stored := options.get("external"):
        if external is None:
            checked.append("The fit was not repeated; give its external losses too (--external).")
            return []
        options["external"] = _read(external, stored["options"], "external losses were")
        if described(options["external"])["sha256"] != stored["sha256"]:
            checked.append("The fit was not repeated, since the external losses are others.")
            return ["the external losses are not those of this run"]
    elif external is not None:
        raise InputError("This run had no external losses. Rerun it without them.")
    checked.append(f"The fit was repeated, and compared to a relative {FIT_TOLERANCE:g}.")
    again = fit(history, **options).model._with(warnings=())  # their words may change between releases
    return list(_unlike("fit:", model, again.to_dict(), FIT_TOLERANCE))
