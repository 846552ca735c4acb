"""A model's stored form: see docs/formats.md."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from oprisk import _checks, _files, _limits
from oprisk.errors import InputError, OpriskWarning
from oprisk.model._calendar import Calendar
from oprisk.model._dependence import Dependence
from oprisk.model._drift import Drift
from oprisk.model._events import EventLaw
from oprisk.noise import _from_dict

if TYPE_CHECKING:
    from oprisk.model._model import Model

_FORMAT, _VERSION = "oprisk-model", 2
_LISTS = ("drivers", "scenarios")
PARTS: dict[str, Any] = {"calendar": Calendar, "drift": Drift, "dependence": Dependence}


def written(model: "Model") -> dict[str, Any]:
    processes = [
        {
            "name": name,
            "theta": float(model.theta[i]),
            "noise": model.noise[i].to_dict(),
            "threshold": float(model.threshold[i]),
            "cap": float(model.cap[i]) if np.isfinite(model.cap[i]) else None,
        }
        | ({"events": own.to_dict()} if own else {})
        for i, (name, own) in enumerate(zip(model.names, model.events, strict=True))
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
        **{name: part.stored(model.names) for name in PARTS if (part := getattr(model, name))},
        **{name: [one.to_dict() for one in part] for name in _LISTS if (part := getattr(model, name))},
    }


def arguments(document: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `Model` that was written."""
    _files.check_format(document, _FORMAT, _VERSION)
    further = ["warnings"] + [*PARTS, *_LISTS] * (document["version"] > 1)
    _files.known_keys("it", document, ("format", "version", "step", "processes", "couplings", *further))
    keys = ["name", "theta", "noise", "threshold", "cap"] + ["events"] * (document["version"] > 1)
    _limits.check_count("processes", len(document["processes"]), _limits.PROCESSES)
    processes = [_files.known_keys("a process", process, keys) for process in document["processes"]]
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
        "noise": [_from_dict(process["noise"]) for process in processes],
        "names": names,
        "threshold": [process["threshold"] for process in processes],
        "cap": [np.inf if process["cap"] is None else process["cap"] for process in processes],
        "step": document["step"],
        "J_choices": choices,
        "events": [EventLaw.from_dict(own["events"]) if "events" in own else None for own in processes],
        **{name: list(document.get(name, ())) for name in _LISTS},
        "warnings": [
            OpriskWarning(str(own["code"]), str(own["message"])) for own in document.get("warnings", ())
        ],
        **{name: kind.loaded(document[name], names) for name, kind in PARTS.items() if name in document},
    }
