/* Petty losses in bulk, as oprisk/model/_bulk.py defines them.
 *
 * The order of every operation is part of stream version 3. Include after elementary.h, stream.h and levels.h.
 */

#define MARK 1e-300 /* the loss of a source's step that has only petty events */

/* What step t adds to the exposure of row i: phi(lambda h) times the multiplier that the date decides. */
INLINE reals exposure_of(const Network *net, int i, uint32_t t, reals h) {
    const reals zero = all_reals(0.0), x = net->processes[i].events.lam * h;
    return (own_exp(smaller(x, zero), zero) + larger(x, zero)) * net->multipliers[(size_t)t * net->n + i];
}

/* Draw the petty totals of the period so far, once `steps` are done. Each array has a row of `lanes`, which start
 * at `first`. A row without couplings has the same exposure in every lane, which is added up here. */
INLINE void draw_petty(const Network *net, uint32_t block, int first, int lanes, uint32_t steps, const Bulk *bulk,
                       double *const levels[2]) {
    const uint32_t period = (steps - 1) / net->bulk_period;
    const reals zero = all_reals(0.0);
    for (int i = 0; i < net->n; i++) {
        const Process *p = net->processes + i;
        if (!p->petty.counts) continue;
        const Petty petty = p->petty;
        reals even = zero;
        for (uint32_t t = period * net->bulk_period; p->first == p->last && t < steps; t++)
            even = even + exposure_of(net, i, t, all_reals(0.0 + p->theta));
        for (int lane = 0; lane < lanes; lane += WIDTH) {
            const size_t at = (size_t)i * lanes + lane;
            words c[1][4];
            set_counter(c[0], all_words(period), LOAD(words, COUNTING) + (uint64_t)(i * LANES + first + lane), PETTY, block);
            philox(net->keys, 1, c);
            const reals sum = sum_of_bytes(c[0][0]) + sum_of_bytes(c[0][1]) + sum_of_bytes(c[0][2]) + sum_of_bytes(c[0][3]);
            reals exposure = p->first == p->last ? even : LOAD(reals, bulk->exposure + at);
            if (net->walks[OF_RATE]) exposure = exposure * own_exp(LOAD(reals, levels[OF_RATE] + at), zero);
            const reals scale = p->parts.scaled ? LOAD(reals, levels[OF_AMOUNTS] + at) : all_reals(1.0);
            const reals mean = exposure * (petty.mean[0] + scale * petty.mean[1]);
            const reals variance = exposure * (petty.variance[0] + scale * (petty.variance[1] + scale * petty.variance[2]));
            const reals centre = square_root(larger(mean * mean - 0.5 * variance, zero));
            const reals root = square_root(centre) + square_root(larger(mean - centre, zero)) * (sum * (0.5 * PER_SUM));
            const reals total = LOAD(reals, bulk->closed + at) + root * root;
            STORE(reals, bulk->total + at, total);
            if (steps % net->bulk_period) continue;
            STORE(reals, bulk->closed + at, total);
            STORE(reals, bulk->exposure + at, zero);
        }
    }
}
