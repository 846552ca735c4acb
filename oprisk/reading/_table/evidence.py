"""How many cells it takes to settle a column's format.

With `skip_bad_rows`, a row in another order of day and month, or with another decimal mark, is skipped if it is
alone or one in twenty at most. More of them mean two exports, and are refused.
"""

from collections.abc import Mapping

FEW = 20  # one cell in so many may be a slip of the pen


def winner(votes: Mapping[str, float]) -> str | None:
    """Of two formats that some cells need each, the one against which the other is only a slip; or None."""
    (_, fewer), (name, more) = sorted(votes.items(), key=lambda item: item[1])
    return name if (fewer == 1 and more > 1) or 0 < FEW * fewer <= more else None
