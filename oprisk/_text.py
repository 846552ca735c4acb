"""Numbers and words as plain text."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence

_JOINERS = "\u200c\u200d\u180e"
_SIGNS = (
    "\u0600\u0601\u0602\u0603\u0604\u0605\u06dd\u070f\u0890\u0891\u08e2"  # format characters that are drawn
)
_BLANKS = "\u034f\u115f\u1160\u3164\uffa0\ufffe\uffff"  # of other categories, and not drawn
# The flag of a region is a black flag, with the region's code in invisible letters.
_FLAG_OR_CHARACTER = re.compile("\U0001f3f4[\U000e0061-\U000e007a]{3,6}\U000e007f|[^ -~]")
_LINE = re.compile(r'((?:[^"\n]++|(?<![^\s(\[.])"[^"]{0,200}+"|")*+)\n')


def amount(value: float) -> str:
    """At least four significant digits, with thousands marks, in any unit of money."""
    size = abs(value)
    if size == 0 or not math.isfinite(size):
        return f"{value + 0.0:g}"
    if not 1e-4 <= size < 1e15:
        return f"{value:.3e}"
    return f"{value:,.{max(0, 3 - math.floor(math.log10(size)))}f}"


def roughly(value: float) -> str:
    """Write three significant digits, which is more than ten years of losses tell."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 100 <= rounded < 1e15 else f"{rounded:.3g}"


def span(interval: tuple[float, float]) -> str:
    return " to ".join(map(amount, interval))


def percent(level: float) -> str:
    """0.999 as 99.9%."""
    return f"{100 * level:.10g}%"


def whole_percent(share: float) -> str:
    """Write a share to the nearest percent, and one that would look like none as "under 1%"."""
    return "under 1%" if 0 < share < 0.005 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{count:,} {noun if count == 1 else plural}"


def listed(names: Sequence[str], most: int = 5, between: str = ", ") -> str:
    """The first names in quotation marks, and dots for any others."""
    shown = [f'"{name[:60]}"' for name in names[:most]]
    return between.join([*shown, "..."] if len(names) > most else shown)


def first_few(items: Sequence[str], most: int = 3) -> str:
    """As "a, b, c and 2 more"."""
    named = ", ".join(items[:most])
    return f"{named} and {len(items) - most:,} more" if len(items) > most else named


def duration(steps: int, step: str | None) -> str:
    return counted(steps, (step or "step").replace("-", " "))


def _is_unseen(c: str) -> bool:
    return c in _BLANKS or (unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") and c not in _SIGNS)


def _is_shaped(c: str) -> bool:
    """Whether a joiner beside it can change how it is drawn: so in Arabic, in the scripts of Asia, and in emoji."""
    return c >= "\u0590" and unicodedata.category(c)[0] in "LMS" and not _is_unseen(c)


def printable(text: str) -> str:
    """Users' text with its control, direction and other invisible characters spelled out, as \\x1b or \\u202e.

    It then cannot steer a terminal, turn the figures beside it around, or pass for another name.
    """

    def shown(found: re.Match[str]) -> str:
        own, beside = found[0], text[max(found.start() - 1, 0) : found.end() + 1]
        needed = len(own) > 1 or (own in _JOINERS and any(map(_is_shaped, beside)))
        return ascii(own)[1:-1] if not needed and _is_unseen(own) else own

    return _FLAG_OR_CHARACTER.sub(shown, text)


def printable_lines(text: str) -> str:
    """The same for text of several lines. A break within quotes belongs to a name, and is spelled out too."""
    return "\n".join(map(printable, _LINE.findall(text + "\n")))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def wrapped(text: str) -> str:
    """One printable paragraph, with its further lines indented."""
    return textwrap.fill(printable(text), 100, subsequent_indent="    ", break_on_hyphens=False)
