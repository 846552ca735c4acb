"""Simulate a base case and a changed one on the same random numbers, and compare each loss between them."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from oprisk.risk import _differences
from oprisk.risk._differences import MEASURES, Difference, Replicates, SectionFigures, WeightedMeasure
from oprisk.risk._figures import Figures
from oprisk.risk._sampler import Sampler
from oprisk.risk._setting import Meter
from oprisk.risk._tally import Layout, Tally, needed
from oprisk.risk._weighted_sample import WeightedSample

# For each process and then the total: its base figures, its changed ones, and their difference.
Compared: TypeAlias = list[tuple[Figures, Figures, Difference]]


def weighted(base: WeightedSample, changed: Sampler, meter: Meter) -> list[Compared]:
    """Before insurance; and if there is any, again after it."""
    steps, level = changed.setting.steps, changed.setting.level
    other = changed.sample(base.count, meter)
    sources = np.flatnonzero((changed.model._reaches | changed.setting.model._reaches).any(axis=0))
    coupled = not np.array_equal(base.columns(steps)[sources], other.columns(steps)[sources])

    def measured(sample: WeightedSample, net: bool) -> Iterator[tuple[Figures, list[WeightedMeasure]]]:
        for values, ranked, figures in sample.each_column(steps, level, net):
            yield figures, _differences.weighted_measures(values, sample.weights, level, ranked)

    def compared(net: bool) -> Compared:
        columns = zip(measured(base, net), measured(other, net), strict=True)
        return [
            (before, after, _differences.weighted_difference(old, new, coupled))
            for (before, old), (after, new) in columns
        ]

    return list(map(compared, base.layout.nets))


def plain(base: Sampler, changed: Sampler, count: int, meter: Meter) -> list[Compared]:
    """The same, from plain trajectories."""
    layout = base.layout._replace(keep=needed(count, [base.setting.level]))
    layout.require_memory(count)
    cases = (_replicated(sampler, layout, count, meter) for sampler in (base, changed))
    return [
        [
            (before, after, _differences.difference(old, new))
            for (before, old), (after, new) in zip(*tables, strict=True)
        ]
        for tables in zip(*cases, strict=True)
    ]


def _replicated(
    sampler: Sampler, layout: Layout, count: int, meter: Meter
) -> list[list[tuple[Figures, Replicates]]]:
    """For each table and column of one case."""
    whole, steps, level = Tally(layout), sampler.setting.steps, sampler.setting.level
    keep = _differences.section_keep(count, level)
    by_net = {net: list[list[SectionFigures]]() for net in layout.nets}
    for indices in _differences.sections(count):
        section = Tally(layout)
        sampler.add_to(section, indices, meter)
        for net, sections in by_net.items():
            columns = zip(section.means(steps, net), section.largest[layout.table(steps, net)], strict=True)
            sections.append(
                [SectionFigures(len(indices), mean, top.ranked()[:keep].copy()) for mean, top in columns]
            )
        whole.merge(section)
    return [
        [
            (figures, _differences.replicates(column, [getattr(figures, name) for name in MEASURES], level))
            for figures, column in zip(
                whole.figures(steps, level, net), zip(*sections, strict=True), strict=True
            )
        ]
        for net, sections in by_net.items()
    ]
