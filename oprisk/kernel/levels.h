/* The drifting levels of the rate and of the amounts, as oprisk/model/_drift.py defines them.
 *
 * The order of every operation is part of stream version 2. Include after elementary.h and stream.h.
 */

/* The four bytes in the low half of a word, added up, less their mean. Nearly normal, and needs no logarithm. */
INLINE reals sum_of_bytes(words w) {
    const words two = (w & 0x00FF00FF) + (w >> 8 & 0x00FF00FF);
    return as_reals(((two + (two >> 16)) & 0xFFFF) | TWO_52_BITS) - (0x1p52 + 510.0);
}

/* What a row's two random words decide: their sums, and 0 where the step is a jump. */
typedef struct {
    reals one, other, steady;
} Draw;

/* `walk` is the row's number among those that tail sampling leans on, or -1. */
INLINE Draw draw_from(words one, words other, Steering *steering, int walk, uint32_t draw, int lane) {
    if (walk < 0) return (Draw){sum_of_bytes(one), sum_of_bytes(other), as_reals((other & JUMP_BITS) | TWO_52_BITS) - 0x1p52};
    uint64_t given[2 * WIDTH];
    double out[3 * WIDTH];
    STORE(words, given, one);
    STORE(words, given + WIDTH, other);
    lean_walk(steering, walk, (int)draw - 1, lane, WIDTH, given, out);
    return (Draw){LOAD(reals, out), LOAD(reals, out + WIDTH), LOAD(reals, out + 2 * WIDTH)};
}

/* A row's walk at the start, given that of the shared row. */
INLINE reals placed(const Walk *w, reals shared_off_mean, Draw d) {
    return w->mean + w->spread * ((d.one + d.other) * PER_TWO_SUMS) + w->slope * shared_off_mean;
}

/* Moves one row's walk, and returns it with the period's flutter. */
INLINE reals walk_on(const Walk *w, double *walked, Draw d) {
    const reals size = where_less(all_reals(0.0), d.steady, all_reals(w->move), all_reals(w->jump));
    const reals x = w->keep * LOAD(reals, walked) + size * (d.one * PER_SUM);
    STORE(reals, walked, x);
    return x + w->flutter * (d.other * PER_SUM);
}

/* Draw 0 places the walks, and draw p + 1 moves them into period p. One call of the generator serves both kinds.
 * `walked` and `levels` have a row of `lanes` for each process, and then the shared one. The lanes start at `first`.
 * `levels` gets the log of the rate's multiplier, or the amounts' multiplier itself. */
INLINE void draw_levels(const Network *net, uint32_t block, int first, int lanes, int ways, uint32_t draw,
                        double *const walked[2], double *const levels[2], Steering *steering) {
    const size_t n = net->n, last = n * lanes;
    uint64_t keys[20];
    memcpy(keys, net->keys, sizeof keys);
    for (int row = (int)n; row >= 0; row--) {
        Walk walks[2] = {{0}, {0}};
        for (int kind = OF_RATE; kind <= OF_AMOUNTS; kind++)
            if (net->walks[kind]) walks[kind] = net->walks[kind][row];
        for (int lane = 0; (walks[0].drifts || walks[1].drifts) && lane < lanes; lane += WIDTH * ways) {
            words c[4][4];
            UNROLL for (int w = 0; w < ways; w++)
                set_counter(c[w], all_words(draw),
                            LOAD(words, COUNTING) + (uint64_t)(row * LANES + first + lane + WIDTH * w), LEVELS, block);
            if (walks[0].own || walks[1].own) philox(keys, ways, c);
            UNROLL for (int kind = OF_RATE; kind <= OF_AMOUNTS; kind++) {
                const Walk *walk = walks + kind;
                if (!walk->drifts) continue;
                const int leans = steering ? steering->proposal->walks[kind * (n + 1) + row] : -1;
                UNROLL for (int w = 0; w < ways; w++) {
                    const size_t here = lane + WIDTH * w, own = (size_t)row * lanes + here;
                    const Draw d = draw_from(c[w][2 * kind], c[w][2 * kind + 1], steering, leans, draw, (int)here);
                    if (!draw) {
                        const reals off = LOAD(reals, walked[kind] + last + here) - net->walks[kind][n].mean;
                        STORE(reals, walked[kind] + own, placed(walk, own < last ? off : all_reals(0.0), d));
                        continue;
                    }
                    reals x = walk->own ? walk_on(walk, walked[kind] + own, d) : all_reals(0.0);
                    if (row < (int)n) {
                        x = (walk->shares ? LOAD(reals, levels[kind] + last + here) + x : x) + walk->shift;
                        x = smaller(larger(x, all_reals(LOWEST_LEVEL)), all_reals(HIGHEST_LEVEL));
                    }
                    STORE(reals, levels[kind] + own, x);
                }
            }
        }
        /* In a pass of its own, so that several overlap. */
        for (int lane = 0; draw && row < (int)n && walks[OF_AMOUNTS].drifts && lane < lanes; lane += WIDTH) {
            double *level = levels[OF_AMOUNTS] + (size_t)row * lanes + lane;
            STORE(reals, level, own_exp(LOAD(reals, level), all_reals(0.0)));
        }
    }
}

INLINE void move_levels(const Network *net, uint32_t block, int first, int lanes, int ways, uint32_t period,
                        double *const walked[2], double *const levels[2], Steering *steering) {
    for (uint32_t draw = period ? period + 1 : 0; draw <= period + 1; draw++)
        draw_levels(net, block, first, lanes, ways, draw, walked, levels, steering);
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
