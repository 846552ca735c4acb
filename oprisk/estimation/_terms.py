"""What the arguments of a fit and the expert file prescribe for one process."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from oprisk.estimation._estimates import OF_COUPLINGS, OF_RATE, Rule
from oprisk.estimation._families import FAMILIES, LAW_NAMES, SEVERITIES, Family
from oprisk.model import MAX_DISPERSION
from oprisk.noise import Law


@dataclass(frozen=True)
class Terms:
    """`laws` is one law, or the names to choose from. `body`, `tail_share` and `tail_rules` are of a spliced law."""

    laws: Law | tuple[str, ...] = LAW_NAMES
    rules: tuple[Rule, ...] = ()
    threshold: float = 0.0
    body: tuple[str, ...] = ("lognormal", "weibull")
    tail_share: float | None = None
    tail_rules: tuple[Rule, ...] = ()
    events: bool = False  # the process is of the events form, and the laws are of its amounts
    dispersion: tuple[float, float] | None = None

    @property
    def families(self) -> Mapping[str, Family]:
        return SEVERITIES if self.events else FAMILIES

    @property
    def gives_rate(self) -> bool:
        return any(rule.quantity.name in OF_RATE for rule in self.rules)

    @property
    def dispersions(self) -> tuple[float, float]:
        low, high = self.dispersion or (1.0, MAX_DISPERSION)
        return max(low, 1.0), min(high, MAX_DISPERSION)


def split_rules(terms: Terms) -> tuple[Terms, Terms]:
    """Those on the counts, and those on the amounts."""
    of_counts = tuple(rule for rule in terms.rules if rule.quantity.name in (*OF_RATE, *OF_COUPLINGS))
    of_amounts = tuple(rule for rule in terms.rules if rule not in of_counts)
    return replace(terms, rules=of_counts), replace(terms, rules=of_amounts)
