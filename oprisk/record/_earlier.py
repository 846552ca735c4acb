"""An earlier run, as far as it is needed to say why the capital has moved since."""

from pathlib import Path
from typing import Any

from oprisk import _checks, _files
from oprisk._vocabulary import BASES
from oprisk.errors import InputError
from oprisk.insurance import NO_COVER
from oprisk.record import _manifest
from oprisk.record._contents import Contents
from oprisk.risk import Case, Earlier


def earlier_run(previous: _files.PathLike | Contents) -> tuple[Earlier, Case]:
    """From a run, or from the folder of any release."""
    if isinstance(previous, Contents):
        name, case = (
            previous.about.as_of,
            Case(previous.model, previous.start, previous.capital._cover),
        )
        return _reported(name, previous.capital._figures()), case
    if not isinstance(previous, str | Path):
        raise InputError(f"previous is {previous!r}. Give the folder of an earlier run, or the run itself.")
    manifest, path = _manifest.read_manifest(previous), Path(previous, _manifest.RESULTS)
    results = _files.read_json(path)
    with _files.reading(Path(previous, _manifest.MANIFEST)):
        stored = manifest["files"][_manifest.RESULTS], manifest["checksum"]
        if stored != (
            _manifest.file_hash(_manifest.RESULTS, path.read_bytes()),
            _manifest.checksum(manifest),
        ):
            raise InputError(
                "it or its results were changed after the run. Restore the folder; `oprisk rerun` says more."
            )
        asked = manifest["analyses"]["capital"]
        cover = {key: asked[key] for key in ("insurance", "relief_cap") if key in asked}
        case = Case.from_dict({"model": manifest["model"], "start": manifest["start"], **cover})
        return _reported(
            results.get("about", {}).get("as_of") or Path(previous).resolve().name, results
        ), case


def _reported(name: str, results: Any) -> Earlier:
    """Release 1 had no insurance, and gave no allocation."""
    var = _checks.real("value_at_risk", results["total"]["value_at_risk"])
    tail = var, {process: figures["contribution"] for process, figures in results["processes"].items()}
    capital, allocation = (
        results.get("capital", var),
        results.get("allocation") or NO_COVER.allocation(tail, tail),
    )
    return Earlier(
        _checks.text("as_of", name, may_be_empty=True),
        _checks.text("digest", results["digest"]),
        _checks.real("capital", capital),
        {process: _checks.real("allocation", part) for process, part in allocation.items()},
        _checks.whole("steps", results["steps"]),
        _checks.probability("level", results["level"]),
        None if results.get("basis") is None else _checks.one_of("basis", results["basis"], BASES),
    )
