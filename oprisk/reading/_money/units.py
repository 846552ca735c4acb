"""Amounts that a title says are in thousands or millions. Only Basel's formula needs to know."""

import itertools
import re

from oprisk.reading._money.currencies import named_in
from oprisk.reading._table.labels import folded

_UNITS = {
    1_000: "k|000s?|thousands?|tsd|tausend|milliers|migliaia",
    1_000_000: "m|mm|mn|mln|mio|millions?|millionen|millones|milioni",
    1_000_000_000: "bn|mrd|billions?|milliarden|milliards?",
}
_JOINED = re.compile(r"(k|t|m|mio)(eur|usd|gbp|chf|[€$£])|(eur|usd|gbp|chf)(k|m|mn|bn)")


def _words(title: str) -> list[str]:
    """With "TEUR" and "EURm" taken apart."""
    text = folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title))
    words = []
    for word in re.findall(r"\b[tkm][€$£]|[^\W\d_]+|\d[\d,.']*s?|[€$£]", text):
        joined = _JOINED.fullmatch(word)
        words += (
            [{"t": "k"}.get(piece, piece) for piece in filter(None, joined.groups())] if joined else [word]
        )
    return words


def is_unit(word: str) -> bool:
    return bool(_JOINED.fullmatch(word) or any(re.fullmatch(names, word) for names in _UNITS.values()))


def unit_in(title: str, of_column: bool = True) -> int | None:
    """As in "Loss (EUR k)", and not in "Losses over 1 million". Other titles must say "in", or name the currency."""
    words = _words(title)
    for (before, word), after in zip(itertools.pairwise(["", *words]), [*words[1:], ""], strict=False):
        stated = of_column or before == "in" or named_in(before) or named_in(after)
        for unit, names in _UNITS.items():
            if stated and re.fullmatch(names, word) and not before[:1].isdigit():
                return unit
    return None
