/* The drifting levels of the rate and of the amounts, as oprisk/model/drift.py defines them.
 *
 * The order of every operation is part of stream version 2. Include after elementary.h and stream.h.
 */

/* The four bytes in the low half of a word, added up, less their mean. Nearly normal, and needs no logarithm. */
INLINE reals sum_of_bytes(words w) {
    const words two = (w & 0x00FF00FF) + (w >> 8 & 0x00FF00FF);
    return as_reals(((two + (two >> 16)) & 0xFFFF) | TWO_52_BITS) - (0x1p52 + 510.0);
}

/* Draw 0 of a row places its walk at the start, and draw p + 1 moves it into period p. */
INLINE void draw_for_walk(const Network *net, int kind, uint32_t block, uint32_t draw, uint32_t cell, words (*c)[4]) {
    set_counter(c[0], all_words(draw), LOAD(words, COUNTING) + (uint64_t)cell, LEVELS + kind, block);
    philox(net->keys, 1, c);
}

/* `walked` and `levels` have a row of `lanes` for each process, and then the shared one. The lanes start at `first`. */
INLINE void start_levels(const Network *net, int kind, uint32_t block, int first, int lanes, double *walked) {
    const Walk *walks = net->walks[kind];
    for (int row = net->n; row >= 0; row--)
        for (int lane = 0; (row == net->n || walks[row].own) && lane < lanes; lane += WIDTH) {
            const Walk *w = walks + row;
            words c[1][4];
            draw_for_walk(net, kind, block, 0, row * LANES + first + lane, c);
            reals sum = sum_of_bytes(c[0][0]) + sum_of_bytes(c[0][1]) + sum_of_bytes(c[0][2]) + sum_of_bytes(c[0][3]);
            reals x = w->mean + w->spread * (sum * (0.5 * PER_SUM));
            if (row < net->n)
                x = x + w->slope * (LOAD(reals, walked + (size_t)net->n * lanes + lane) - walks[net->n].mean);
            STORE(reals, walked + (size_t)row * lanes + lane, x);
        }
}

/* Moves one row's walk, and returns it with the period's flutter. */
INLINE reals walk_on(const Network *net, const Walk *w, int kind, uint32_t block, uint32_t period, uint32_t cell,
                     double *walked) {
    words c[1][4];
    draw_for_walk(net, kind, block, period + 1, cell, c);
    const reals dice = as_reals((c[0][2] & 0xFFFFFFFF) | TWO_52_BITS) - 0x1p52;
    const reals size = where_less(dice, all_reals(net->jumps_below), all_reals(w->jump), all_reals(w->move));
    const reals x = w->keep * LOAD(reals, walked) + size * (sum_of_bytes(c[0][0]) * PER_SUM);
    STORE(reals, walked, x);
    return x + w->flutter * (sum_of_bytes(c[0][1]) * PER_SUM);
}

/* `levels` gets the log of the rate's multiplier, or the amounts' multiplier itself. */
INLINE void move_levels(const Network *net, int kind, uint32_t block, int first, int lanes, uint32_t period,
                        double *walked, double *levels) {
    const size_t n = net->n;
    const Network copy = *net; /* which the stores cannot alias */
    if (period == 0) start_levels(net, kind, block, first, lanes, walked);
    const Walk shared = net->walks[kind][n];
    for (int lane = 0; lane < lanes; lane += WIDTH)
        STORE(reals, levels + n * lanes + lane,
              walk_on(&copy, &shared, kind, block, period, n * LANES + first + lane, walked + n * lanes + lane));
    for (size_t i = 0; i < n; i++) {
        const Walk w = net->walks[kind][i];
        for (int lane = 0; w.drifts && lane < lanes; lane += WIDTH) {
            reals x = LOAD(reals, levels + n * lanes + lane);
            if (w.own) x = x + walk_on(&copy, &w, kind, block, period, i * LANES + first + lane, walked + i * lanes + lane);
            x = smaller(larger(x + w.shift, all_reals(LOWEST_LEVEL)), all_reals(HIGHEST_LEVEL));
            STORE(reals, levels + i * lanes + lane, kind == OF_RATE ? x : own_exp(x, all_reals(0.0)));
        }
    }
}

/* The screen counts the log of a rate in notches, rounded up. */
INLINE int notches(double log_rate) {
    const double within = log_rate < -400.0 ? -400.0 : log_rate > 400.0 ? 400.0 : log_rate;
    return (int)(within * NOTCHES + 16385.0) - 16384;
}

/* Of process i in step t, before its level and its couplings; and 7 more, so that notches / 8 rounds up. */
INLINE int quiet_notches(const Network *net, int i, uint32_t t) {
    return notches(net->processes[i].parts.quiet + net->known[(size_t)t * net->n + i]) + 7;
}
