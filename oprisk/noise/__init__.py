"""Laws of the noise xi in eq. 1, and of the amounts of events.

`Model` also takes any frozen scipy.stats law on the positive axis.
"""

from collections.abc import Mapping
from typing import Any

from oprisk._checks import one_of
from oprisk.noise._averaged import Averaged
from oprisk.noise._families import (
    Constant,
    Exponential,
    Gamma,
    GeneralizedPareto,
    Lognormal,
    Spliced,
    Weibull,
)
from oprisk.noise._law import Law
from oprisk.noise._tabulated import Tabulated

__all__ = [
    "Averaged",
    "Constant",
    "Exponential",
    "Gamma",
    "GeneralizedPareto",
    "Law",
    "Lognormal",
    "Spliced",
    "Tabulated",
    "Weibull",
]

_BY_NAME: dict[str, Any] = {
    law.name: law
    for law in (
        Exponential,
        Weibull,
        Gamma,
        Lognormal,
        GeneralizedPareto,
        Spliced,
        Tabulated,
        Constant,
        Averaged,
    )
}


def _as_law(law: Any) -> Law:
    return law if isinstance(law, Law) else Tabulated.from_scipy(law)


def _from_dict(document: Mapping[str, Any]) -> Law:
    fields = {
        key: _from_dict(value) if isinstance(value, Mapping) else value for key, value in document.items()
    }
    return _BY_NAME[one_of("law", fields.pop("law"), _BY_NAME)](**fields)
