"""Amounts, odds, spans of time and users' names, as a reader wants them in a plot or a sentence."""

import math
import unicodedata

_SCALES = ((1e12, "tn", "trillion"), (1e9, "bn", "billion"), (1e6, "M", "million"), (1e3, "k", ""))


def rounded(value: float, digits: int = 3) -> str:
    """9,635,140 as 9.64 million."""
    value = float(f"{value:.{digits}g}")
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits - 1}e}"
    scale, word = next(((s, f" {word}") for s, _, word in _SCALES if word and abs(value) >= s), (1, ""))
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value) / scale)))
    return f"{value / scale:,.{decimals}f}{word}"


def short(value: float, digits: int = 3) -> str:
    """9,635,140 as 9.64M."""
    value = float(f"{value:.{digits}g}") + 0.0
    scale, suffix = next(((s, mark) for s, mark, _ in _SCALES if s <= abs(value) < 1e15), (1, ""))
    return f"{value / scale:.{digits}g}{suffix}"


def one_in(chance: float, digits: int = 3) -> str:
    """0.001 as 1 in 1,000."""
    odds = float(f"{1 / chance:.{digits}g}")
    return f"1 in {odds:,.0f}" if odds >= 100 else f"1 in {odds:g}"


def ems(text: str) -> float:
    """About how wide a sans-serif font sets this, in font sizes. It needs no font, so it serves any script."""

    def width(c: str) -> float:
        if unicodedata.combining(c):
            return 0.0
        if c in "mwMW%@…" or unicodedata.east_asian_width(c) in "WF":
            return 1.0
        if c in " .,:;'!/()fijlrtI":
            return 0.32
        return 0.72 if c.isupper() else 0.57

    return sum(map(width, text))


def shortened(text: str, room: float) -> str:
    """Cut in the middle, since names that share a start, as the cells of a business line, differ at the end."""
    keep = min(len(text) // 2, int(2 * room))
    fitted = text
    while ems(fitted) > room and keep > 1:
        keep -= 1
        fitted = f"{text[:keep].rstrip()}…{text[-keep:].lstrip()}"
    return fitted
