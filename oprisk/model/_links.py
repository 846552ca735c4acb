"""Each coupling by what it does, since J has no common scale."""

import math
from typing import NamedTuple

from oprisk._text import duration
from oprisk.model._drive import drive
from oprisk.model._fields import Coupling, ModelFields
from oprisk.model._response import responses


class Link(NamedTuple):
    """A coupling, with its target's expected losses in a step when all is quiet, and after one of its source."""

    coupling: Coupling
    quiet: float
    after: float

    @property
    def multiplier(self) -> float:
        if self.quiet:
            return self.after / self.quiet
        return math.inf if self.after else 1.0

    @property
    def strength(self) -> float:
        """About how many losses of the target one of the source causes, or prevents."""
        return abs(self.after - self.quiet) * self.coupling.t_star

    def effect(self, step: str | None) -> str:
        return f"by {factor(self.multiplier)} for {duration(self.coupling.t_star, step)}"

    def sentence(self, step: str | None) -> str:
        source, target, *_ = self.coupling
        rate = "its own rate" if source == target else f'the rate of "{target}"'
        return f'A loss in "{source}" multiplies {rate} {self.effect(step)}'


def factor(value: float) -> str:
    """A multiplier, with two significant digits of its distance from 1."""
    if not 0.1 < value < 10 or value == 1:
        return f"{value:,.0f}" if 10 <= value < 1e9 else f"{value:.2g}"
    return f"{value:.{min(1 - math.floor(math.log10(abs(value - 1))), 6)}f}"


def links(model: ModelFields) -> list[Link]:
    """The strongest first."""
    by_name = dict(zip(model.names, zip(responses(model), model.theta, strict=True), strict=True))
    unsorted = []
    for coupling in model.couplings:
        response, theta = by_name[coupling.target]
        quiet, after = response.rate(drive(theta, [coupling.J], [[0], [1]])).tolist()
        unsorted.append(Link(coupling, quiet, after))
    return sorted(unsorted, key=lambda link: -link.strength)
