"""How many cells it takes to settle a column's format."""

from collections.abc import Mapping

FEW = 20  # one cell in so many may be a slip of the pen


def winner(votes: Mapping[str, float]) -> str | None:
    """Of two formats that some cells need each, the one against which the other is only a slip; or None."""
    (_, fewer), (name, more) = sorted(votes.items(), key=lambda item: item[1])
    return name if (fewer == 1 and more > 1) or 0 < FEW * fewer <= more else None
