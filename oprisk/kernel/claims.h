/* What the policies on a process owe for one event, as oprisk/insurance.py defines it.
 *
 * Claims are few, so this is scalar, whatever the primitives. Include after stream.h.
 */

/* One call of Philox, for one stream of trajectory k. */
INLINE void words_at(const Network *net, uint64_t k, int stream, uint32_t t, uint32_t purpose, uint32_t w[4]) {
    words c[1][4];
    set_counter(c[0], all_words(t), all_words((uint64_t)stream * LANES + k % LANES), purpose, (uint32_t)(k / LANES));
    philox(net->keys, 1, c);
    for (int n = 0; n < 4; n++) w[n] = LOAD(uint32_t, &c[0][n]);
}

/* One step of one trajectory. Its z has the processes and then the claims, `stride` apart. */
typedef struct {
    uint64_t k;
    uint32_t t;
    double *z;
    size_t stride;
} Moment;

/* For event n of a stream, after the step has lost `before`. What lies beyond the cap is no loss, and no claim. */
RARE void claim(const Network *net, const Process *p, Moment at, int stream, uint32_t n, double before, double amount) {
    const double loss = amount < p->cap - before ? amount : p->cap - before;
    double luck = 0.0;
    for (int c = p->first_claim; c < p->last_claim; c++) {
        const Claim *terms = net->claims + c;
        if (!(loss > terms->deductible)) continue;
        if (terms->chance_paid < 1 && luck == 0) {
            uint32_t w[4];
            words_at(net, at.k, stream, at.t, CLAIMS + n, w);
            luck = (w[0] + 0.5) * 0x1p-32;
        }
        const double owed = terms->share * (loss - terms->deductible);
        if (luck < terms->chance_paid) at.z[(net->n + c) * at.stride] += owed < terms->limit ? owed : terms->limit;
    }
}
