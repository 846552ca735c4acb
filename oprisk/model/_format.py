"""A model's stored form: see docs/formats.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from oprisk import _checks, _files, _limits
from oprisk._files import finite_or_null
from oprisk.errors import InputError, OpriskWarning
from oprisk.model._events import EventLaw
from oprisk.model._fields import ModelFields
from oprisk.model._parts import PART_TYPES
from oprisk.noise._given import law_from_dict

_FORMAT, _VERSION = "oprisk-model", 2
_LISTS = ("drivers", "scenarios")


def written(model: ModelFields) -> dict[str, Any]:
    """All but the warnings, which take no part in comparing two models."""
    processes = [
        {
            "name": name,
            "theta": float(model.theta[i]),
            "noise": model.noise[i].to_dict(),
            "threshold": float(model.threshold[i]),
            "cap": finite_or_null(float(model.cap[i])),
        }
        | ({"events": events.to_dict()} if events else {})
        for i, (name, events) in enumerate(zip(model.names, model.events, strict=True))
    ]
    choices = dict(model.J_choices)
    couplings = [
        {
            "source": model.names[j],
            "target": model.names[i],
            "J": float(model.J[i, j]),
            "t_star": int(model.t_star[i, j]),
        }
        | ({"choices": list(choices[i, j])} if (i, j) in choices else {})
        for i, j in np.argwhere((model.t_star != 0) | (model.J != 0)).tolist()
    ]
    return {
        "format": _FORMAT,
        "version": model._version,
        "step": model.step,
        "processes": processes,
        "couplings": couplings,
        **{name: part.stored(model.names) for name in PART_TYPES if (part := getattr(model, name))},
        **{name: [one.to_dict() for one in part] for name in _LISTS if (part := getattr(model, name))},
    }


def arguments(document: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `Model` that was written."""
    _files.check_format(document, _FORMAT, _VERSION)
    keys = ["format", "version", "step", "processes", "couplings", "warnings"]
    process_keys = ["name", "theta", "noise", "threshold", "cap"]
    if document["version"] > 1:
        keys += [*PART_TYPES, *_LISTS]
        process_keys.append("events")
    _files.known_keys("it", document, keys)
    _limits.check_count("processes", len(document["processes"]), _limits.PROCESSES)
    processes = [_files.known_keys("a process", process, process_keys) for process in document["processes"]]
    names = [process["name"] for process in processes]
    J, t_star, choices = np.zeros((len(names),) * 2), np.zeros((len(names),) * 2), {}
    for entry in document["couplings"]:
        _files.known_keys("a coupling", entry, ("source", "target", "J", "t_star", "choices"))
        i, j = (_checks.process_index("couplings", entry[end], names) for end in ("target", "source"))
        if J[i, j] or t_star[i, j]:
            raise InputError(f'the coupling from "{names[j]}" to "{names[i]}" is listed twice. Keep one.')
        J[i, j], t_star[i, j] = entry["J"], entry["t_star"]
        if "choices" in entry:
            choices[i, j] = entry["choices"]
    return {
        "theta": [process["theta"] for process in processes],
        "J": J,
        "t_star": t_star,
        "noise": [law_from_dict(process["noise"]) for process in processes],
        "names": names,
        "threshold": [process["threshold"] for process in processes],
        "cap": [np.inf if process["cap"] is None else process["cap"] for process in processes],
        "step": document["step"],
        "J_choices": choices,
        "events": [
            EventLaw._from_dict(process["events"]) if "events" in process else None for process in processes
        ],
        **{name: list(document.get(name, ())) for name in _LISTS},
        "warnings": [
            OpriskWarning(str(entry["code"]), str(entry["message"])) for entry in document.get("warnings", ())
        ],
        **{name: kind.loaded(document[name], names) for name, kind in PART_TYPES.items() if name in document},
    }
