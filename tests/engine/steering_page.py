"""The normative detail of tail sampling in docs/stream.md, in pure Python. Its arithmetic never changes.

A proposal is a list of parts. Each has a `share` in 1,024ths, and what they leave is the share of plain trajectories.

A key of a part's `codes` is a site. Its cells are the uniforms of that `stream` in the steps from `begin` to before
`end`, where any `partner` stream (-1 for none) has a leading byte from `low` to `high`. Each cell falls in a bin of
its distance from `lead`, and the site's hexadecimal text has a byte for each bin, which codes its value. A part that
is not `tilted` plants one cell. A tilted one plants at the times of a Poisson process, and a later plant replaces an
earlier one in its cell.

A lean is "kind row start step flutter leap", with kind 0 for the rate. It shifts a walk's sums of bytes, which wrap
around, and its `leap` is the chance of a forced jump, in 1,024ths. Walks go by falling row, the rate first. Leans on
walks that the model does not draw are left out, and so are all those of a part whose `periods` are more than the run
has, a case that the code here does not follow.
"""

import bisect
import collections
import itertools
import math

import stream_page as page

EDGES = [0.0, *(m * 2.0**p for p in range(-48, -8) for m in (1, 1.5)), *(j / 256 for j in range(1, 257))]
CHANCE = [high - low for low, high in itertools.pairwise(EDGES)]
Site = collections.namedtuple("Site", "stream lead mirrored begin end partner low high")
NATURAL = page.uniform


def ways(*strides):
    found = {0: 1}
    for stride in strides:
        found, before = collections.Counter(), found
        for (total, count), byte in itertools.product(before.items(), range(0, 256, stride)):
            found[total + byte] += count
    return [found[total] for total in range(1021)]


ANY, JUMPS = ways(1, 1, 1, 1), ways(4, 4, 2, 2)
SUMS = [[n / 2**32 for n in ANY], [(n - j) / (2**32 - 2**26) for n, j in zip(ANY, JUMPS, strict=True)]]


def share(word):
    return (word + 0.5) / 2**32


def wrapped(total, least):
    return least + (total - least) % (1021 - least)


def ratio(total, shift, least):
    return SUMS[least][wrapped(total - shift, least)] * (1 / SUMS[least][total]) if shift else 1.0


class Part:
    def __init__(self, stored):
        self.share, self.tilted, self.periods = stored["share"] / 1024, stored["tilted"], stored["periods"]
        self.leans = {
            tuple(own[:2]): own[2:] for own in ([*map(int, text.split())] for text in stored["leans"])
        }
        values = {
            Site(*map(int, site.split())): [
                code and page.exp((code - 128) / 8) for code in bytes.fromhex(codes)
            ]
            for site, codes in stored["codes"].items()
        }
        whole, mass, self.terms, rates = math.fsum(itertools.chain(*values.values())), {}, {}, []
        for site, own in sorted(values.items()):
            more = math.fsum(v * c for v, c in zip(own, CHANCE, strict=False))
            rates.append(page.log(1 + more))
            cells, self.end = (site.end - site.begin) * (site.high - site.low + 1) / 256, site.end
            for b, v in ((b, v) for b, v in enumerate(own) if v):
                mass[site, b] = v * CHANCE[b] * (rates[-1] / more) if self.tilted else v / whole
                self.terms[site, b] = page.log(1 + v) if self.tilted else mass[site, b] / CHANCE[b] / cells
        self.entries, summed = list(mass), list(itertools.accumulate(mass.values()))
        self.until, self.rate = [x / summed[-1] for x in summed], math.fsum(rates) * self.tilted

    def shifts(self, walk, draw):
        start, step, flutter, _ = self.leans.get(walk, [0] * 4)
        if not draw:
            return start, start
        return (step * (self.periods - draw + 1) // self.periods, flutter) if draw <= self.periods else (0, 0)


class Steered:
    """The random numbers of trajectory k, and its weight. `walks` are the model's (kind, row), in the order drawn."""

    def __init__(self, proposal, walks, seed, k):
        self.parts, self.walks, self.seed, self.k = list(map(Part, proposal)), walks, seed, k
        self.plain, (w0, w1, w2, w3) = 1 - sum(part.share for part in self.parts), self.words(0)
        ends = list(itertools.accumulate([self.plain, *(part.share for part in self.parts)]))
        self.own, self.leap, self.planted = [None, *self.parts][bisect.bisect(ends, share(w0))], None, {}
        if own := self.own:
            ends = list(itertools.accumulate(own.leans.get(walk, [0] * 4)[3] / 1024 for walk in walks))
            period = min(w2 * (own.periods + 1) >> 32, w3 * own.periods >> 32)
            self.leap = [*walks, None][bisect.bisect(ends, share(w1))], period + 1
            self.plant(own)

    def words(self, n):
        return page.philox(n, self.k % 512, 4, self.k // 512, self.seed)

    def plant(self, part):
        clock = 0.0
        for n in itertools.count(1) if part.tilted else [1]:
            w0, w1, w2, _ = self.words(n)
            site, b = part.entries[bisect.bisect(part.until, share(w1))]
            if part.tilted and (clock := clock - page.log(share(w0)) / part.rate) >= site.end:
                return
            t = int(clock) if part.tilted else site.begin + (w0 * (site.end - site.begin) >> 32)
            rest, sign = (
                int(NATURAL(self.seed, self.k, site.stream, t) * 2**52) % 2**44,
                1 - 2 * site.mirrored,
            )
            if b <= 80:
                low, width = int(EDGES[b] * 2**52), int(CHANCE[b] * 2**52)
                rest = 2**44 - 1 - (low + rest % width) if site.mirrored else low + rest % width
            self.planted[site.stream, t] = (site.lead + sign * max(b - 80, 0)) * 2**44 + rest
            if site.partner >= 0:
                rest = int(NATURAL(self.seed, self.k, site.partner, t) * 2**52) % 2**44
                self.planted[site.partner, t] = (
                    site.low + (w2 * (site.high - site.low + 1) >> 32)
                ) * 2**44 + rest

    def uniform(self, seed, k, i, t):
        return (self.planted[i, t] + 0.5) / 2**52 if (i, t) in self.planted else NATURAL(seed, k, i, t)

    def sums(self, seed, k, kind, row, draw):
        walk, (w0, w1) = (int(kind == "amounts"), row), page.level_words(seed, k, kind, row, draw)
        w1 &= ~0x01010303 if (forced := self.leap == (walk, draw)) else -1
        a, b = (sum(word.to_bytes(4, "little")) for word in (w0, w1))
        if draw and not w1 & 0x01010303:
            return [wrapped(a + 230 * forced, 0) - 510, b - 510], 0
        one, other = self.own.shifts(walk, draw) if self.own else (0, 0)
        return [wrapped(a + one, 0) - 510, wrapped(b + other, int(draw > 0)) - 510], 1

    def bin_of(self, site, t):
        u, partner = (self.uniform(self.seed, self.k, max(i, 0), t) for i in (site.stream, site.partner))
        distance = (site.lead + 1) / 256 - u if site.mirrored else u - site.lead / 256
        counts = site.begin <= t < site.end and site.low <= int(256 * partner) <= site.high
        return bisect.bisect(EDGES, distance) - 1 if counts else -1

    def weight(self, steps, periods):
        whole = self.plain
        for part in self.parts:
            cells, shifted = -part.rate * part.end, 1.0
            leaps = 1 - sum(part.leans[walk][3] for walk in self.walks if walk in part.leans) / 1024
            for t, site in itertools.product(range(steps), sorted({site for site, _ in part.terms})):
                cells += part.terms.get((site, self.bin_of(site, t)), 0.0)
            for draw, walk in itertools.product(
                range(periods + 1), (own for own in self.walks if own in part.leans)
            ):
                (a, b), steady = self.sums(self.seed, self.k, ("rate", "amounts")[walk[0]], walk[1], draw)
                (one, other), P = part.shifts(walk, draw), part.periods
                if steady:
                    shifted *= ratio(a + 510, one, 0) * ratio(b + 510, other, int(draw > 0))
                elif draw <= P:
                    leaps += (
                        part.leans[walk][3]
                        / 1024
                        * (128 * (P - draw + 1) / P / (P + 1) * ratio(a + 510, 230, 0))
                    )
            whole += (
                part.share
                * (page.exp(min(cells, 300)) if part.tilted else cells)
                * min(shifted, 1e100)
                * leaps
            )
        return 1 / whole
