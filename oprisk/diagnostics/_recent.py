"""Whether the last months look too quiet, as they do in a database that records events late."""

import math
from statistics import NormalDist

import numpy as np

from oprisk._text import amount, duration
from oprisk._tracking import known_multipliers
from oprisk.diagnostics._verdict import Check, verdict
from oprisk.history import LossHistory
from oprisk.model import Model

_MONTHS = (1, 2, 3, 6, 12)
_BEFORE = 24  # months that set the pace
_SMALL = 0.85  # a share of that pace, above which a drop is not worth a warning however sure


def recent_drop(history: LossHistory, model: Model) -> Check:
    """The events of all processes in each recent stretch, against the two years before it.

    The calendar, the drivers and any known delay are allowed for. The drift is not, since it would follow the drop.
    """
    counts, month = history._counts * [law is not None for law in model.events], history.steps_per_year / 12
    seen, due = counts.sum(axis=1), known_multipliers(model, history) @ counts.mean(axis=0)
    p_values, findings = np.full(len(_MONTHS), np.nan), [""] * len(_MONTHS)
    for k, months in enumerate(_MONTHS):
        end = history.steps - round(months * month)
        if (known := min(int(end / month), _BEFORE)) < max(6, months):
            continue
        edges = end - np.round(month * np.arange(known, 0, -1)).astype(np.int64)
        past, usual = (np.add.reduceat(x[:end], np.maximum(edges, 0)) for x in (seen, due))
        if not past.any():
            continue
        pace = past.sum() / usual.sum()
        count, expected = seen[end:].sum(), pace * due[end:].sum()
        dispersion = max(((past - pace * usual) ** 2).sum() / past.sum() * known / (known - 1), 1.0)
        # Anscombe's square root gives a Poisson count a variance of about a quarter.
        gap = 2 * (math.sqrt(count + 0.375) - math.sqrt(expected + 0.375))
        z = gap / math.sqrt(dispersion * (1 + months / known))
        p_values[k] = NormalDist().cdf(z) if count < _SMALL * expected else 1.0
        findings[k] = (
            f"{count:,.0f} in the last {duration(months, 'month')}, where those before would have {amount(expected)}"
        )
    remedy = (
        "End the history where it is complete (--end), or name the column of recording dates (--recorded)"
        if history.on_record is None
        else "The recording dates do not explain it. If the export is cut short, end the history earlier (--end)"
    )
    # The stretches overlap, so only the clearest is reported. The others still count as tests.
    clearest, k = np.where(np.isnan(p_values), np.nan, 1.0), int(np.argsort(p_values)[0])
    clearest[k] = p_values[k]
    return verdict(
        "recent_drop",
        clearest,
        findings.__getitem__,
        "The last months have no fewer events than those before.",
        f"Few recent events are on record: {{}}. They may not be recorded yet, which distorts the rates. {remedy}.",
    )
