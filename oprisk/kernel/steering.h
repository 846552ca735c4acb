/* Tail sampling in a block: planting the uniforms that each lane's part asks for, and weighing the result.
 *
 * The order of every operation is part of stream version 2 (docs/stream.md).
 * Include after scalar.h, elementary.h and stream.h.
 */
#include <stdlib.h>

INLINE void steering_words(const Network *net, const Block *b, int lane, uint32_t n, words c[1][4]) {
    set_counter(c[0], n, lane, STEERING, b->index);
    philox(net->keys, 1, c);
}

INLINE double share_from(words w) { return ((uint32_t)w + 0.5) * 0x1p-32; }

/* The first of a part's entries whose chance, with those before, passes a uniform. */
INLINE int entry_at(const Proposal *q, int part, words w) {
    const double u = share_from(w);
    int at = q->guide[part * GUIDES + (uint32_t)w / (0x100000000ull / GUIDES)];
    for (at += q->until[at] <= u; q->until[at] <= u;) at++;
    return q->entries[at];
}

/* Draw the next plant of each of these lanes. A tilt's come as a Poisson process, and a single one in any of its
 * site's steps. Short loops, so that the work of several lanes overlaps. */
INLINE void draw_plants(const Network *net, const Block *b, const int16_t *lanes, int count) {
    Steering *s = b->steering;
    const Proposal *q = s->proposal;
    uint32_t times[LANES];
    for (int at = 0; at < count; at++) {
        const int lane = lanes[at];
        words c[1][4];
        steering_words(net, b, lane, ++s->plants[lane], c);
        times[at] = (uint32_t)c[0][0], s->words[lane][0] = (uint32_t)c[0][1], s->words[lane][1] = (uint32_t)c[0][2];
    }
    double gaps[LANES];
    for (int at = 0; at < count; at++) gaps[at] = own_log(share_from(times[at]));
    for (int at = 0; at < count; at++) {
        const int lane = lanes[at], entry = s->words[lane][0] = entry_at(q, s->part[lane], s->words[lane][0]);
        const double rate = q->parts[s->part[lane]].rate;
        const Site *site = q->sites + entry / BINS;
        if (rate) s->clock[lane] -= gaps[at] / rate;
        else s->clock[lane] = (double)(site->begin + (int64_t)(product(times[at], site->end - site->begin) >> 32));
        if (s->clock[lane] >= site->end) continue;
        int16_t *list = s->wheel + (uint64_t)(int64_t)s->clock[lane] % WHEEL;
        s->next[lane] = *list, *list = (int16_t)lane;
    }
}

RARE void start_steering(const Network *net, const Block *b) {
    Steering *s = b->steering;
    const Proposal *q = s->proposal;
    int16_t steered[LANES];
    int count = 0;
    memset(s->wheel, 255, sizeof s->wheel);
    memset(s->traces, 0, LANES * traces_of(q) * sizeof *s->traces);
    for (int lane = 0; lane < LANES; lane++) {
        words c[1][4];
        steering_words(net, b, lane, 0, c);
        int own = share_from(c[0][0]) < q->plain ? -1 : 0;
        while (own >= 0 && own < q->n_parts - 1 && q->parts[own].until <= share_from(c[0][0])) own++;
        s->part[lane] = own, s->leap_walk[lane] = -1, s->plants[lane] = 0, s->clock[lane] = 0.0;
        for (size_t k = 0, at = (size_t)lane * q->n_parts; k < (size_t)q->n_parts; k++, at++)
            s->cells[at] = q->parts[k].unmoved, s->shifted[at] = 1.0, s->leaps[at] = q->parts[k].no_leap;
        if (own < 0) continue;
        double left = share_from(c[0][1]);
        for (int walk = 0; walk < q->n_walks && left >= 0; walk++)
            if ((left -= q->leaps[(size_t)walk * q->n_parts + own]) < 0) s->leap_walk[lane] = walk;
        /* The lesser of two, so that a period's chance is in proportion to those from it on. */
        const int periods = q->parts[own].periods;
        const int one = (int)(product(c[0][2], periods + 1) >> 32), other = (int)(product(c[0][3], periods) >> 32);
        s->leap_period[lane] = other < one ? other : one;
        steered[count++] = (int16_t)lane;
    }
    draw_plants(net, b, steered, count);
}

/* This step's plants, once its leading bytes are drawn. A later one replaces an earlier in the same cell. */
RARE void plant(const Network *net, const Block *b) {
    Steering *s = b->steering;
    uint8_t *leads = b->leads + (size_t)(b->t & 1) * net->streams * LANES;
    for (size_t stream = 0; stream < (size_t)net->streams; stream++)
        if (s->touched[stream]) memset(s->planted + stream * LANES, 0, LANES), s->touched[stream] = 0;
    int16_t *list = s->wheel + b->t % WHEEL, later = -1, again[LANES];
    while (*list >= 0) {
        int count = 0;
        for (int lane = *list, next; lane >= 0; lane = next) {
            next = s->next[lane];
            if (s->clock[lane] >= b->t + 1.0) {
                s->next[lane] = later, later = (int16_t)lane;
                continue;
            }
            const Site *site = s->proposal->sites + s->words[lane][0] / BINS;
            const int bin = s->words[lane][0] % BINS, deep = bin < DEEP, further = !deep * (bin - DEEP + 1);
            const size_t cell = (size_t)site->stream * LANES + lane;
            leads[cell] = (uint8_t)(site->mirrored ? site->lead - further : site->lead + further);
            s->planted[cell] = (uint8_t)(deep * (1 + bin + MIRRORED * site->mirrored));
            s->touched[site->stream] |= deep;
            if (site->partner >= 0)
                leads[(size_t)site->partner * LANES + lane] =
                    (uint8_t)(site->low + (product(s->words[lane][1], site->high - site->low + 1) >> 32));
            again[count] = (int16_t)lane, count += s->proposal->parts[s->part[lane]].rate > 0;
        }
        *list = -1;
        draw_plants(net, b, again, count);
    }
    *list = later;
}

/* Two bins to each doubling of the remainder. */
INLINE int deep_bin(const Network *net, const Block *b, const Site *site, int lane) {
    const uint32_t cell = (uint32_t)site->stream * LANES + lane;
    words c[1][4];
    set_counter(c[0], b->t, cell, REMAINDERS, b->index);
    philox(net->keys, 1, c);
    uint64_t rest = join(c[0][0], c[0][1]) >> 20;
    if (b->steering->planted[cell]) rest = planted_rest(rest, b->steering->planted[cell]);
    if (site->mirrored) rest = REST - rest;
    return rest < 16 ? 0 : (int)(as_words((double)(int64_t)rest) >> 51) - 2 * (1023 + 4) + 1;
}

INLINE void weigh_cell(const Steering *s, size_t site, size_t lane, int bin) {
    const Proposal *q = s->proposal;
    const size_t parts = q->n_parts, entry = site * BINS + bin;
    CHECK(0 <= bin && bin < BINS);
    for (size_t k = 0; k < parts; k++) s->cells[lane * parts + k] += q->terms[entry * parts + k];
    if (!q->sizes) return;
    double *trace = s->traces + lane * traces_of(q) + 2 * site;
    trace[0] += q->sizes[entry], trace[1] = larger(trace[1], BINS - bin);
}

/* Add the cells that `mark_sites` found to each part's ratio, whether they were planted or not. */
RARE void weigh(const Network *net, const Block *b) {
    const Steering *s = b->steering;
    for (size_t n = 0; n < (size_t)s->proposal->n_sites; n++) {
        const Site site = s->proposal->sites[n];
        const uint8_t *leads = b->leads + ((size_t)(b->t & 1) * net->streams + site.stream) * LANES;
        uint32_t *lanes = s->lanes + n * (LANES + 16), shallow[LANES];
        int deep = 0, others = 0;
        for (int at = 0, found = s->found[n]; at < found; at++) {
            const uint32_t lane = shallow[others] = lanes[deep] = lanes[at];
            deep += leads[lane] == site.lead, others += leads[lane] != site.lead;
        }
        for (int at = 0; at < others; at++) weigh_cell(s, n, shallow[at], DEEP - 1 + abs(leads[shallow[at]] - site.lead));
        for (int at = 0; at < deep; at++) weigh_cell(s, n, lanes[at], deep_bin(net, b, &site, lanes[at]));
    }
}

/* The chance of a lane's random numbers, over their chance under the proposal. */
RARE double weight_of(const Steering *s, int lane) {
    const Proposal *q = s->proposal;
    double ratio = q->plain;
    for (size_t k = 0, at = (size_t)lane * q->n_parts; k < (size_t)q->n_parts; k++, at++) {
        const Part *part = q->parts + k;
        const double cells = part->rate ? own_exp(smaller(s->cells[at], 300.0), 0.0) : s->cells[at];
        ratio += part->share * cells * smaller(s->shifted[at], 1e100) * s->leaps[at];
    }
    return 1.0 / ratio;
}
