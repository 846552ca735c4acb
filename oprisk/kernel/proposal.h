/* The data of tail sampling: a law for the random numbers under which bad years are common. A part of kernel.h.
 * oprisk/simulation/_proposal.py says what each piece means, and steering.h uses them. */

#define DEEP 81           /* bins of the uniforms that have a site's own leading byte */
#define BINS (DEEP + 255) /* and then one for each further byte */
#define REST ((1ull << 44) - 1)
#define MIRRORED 128 /* added to a planted bin that counts down from the top of its leading byte */
#define SUMS 1021    /* the values of a sum of four bytes */
#define LEAP 230     /* added to the sum that sizes a forced jump: about 1.5 standard deviations */
#define WHEEL 256
#define GUIDES 1024

enum { START, STEP, FLUTTER, JUMPS, TRACES }; /* what a pilot learns of a walk */

typedef struct {
    int stream, lead, mirrored, reach; /* reach: the further leading bytes that any part weighs */
    int partner, low, high;            /* the leading bytes that another stream must have, if partner >= 0 */
    int64_t begin, end;
} Site;

typedef struct {
    double until, share; /* until: the shares of all the parts up to this one */
    double rate, unmoved; /* of a tilt: its plants a step, and the log of its ratio where there is no loss */
    double no_leap;
    int periods;
} Part;

typedef struct {
    int n_sites, n_parts, n_walks, periods;
    double plain;
    const Site *sites;
    const Part *parts;
    const double *terms;   /* [sites][BINS][parts] */
    const int *entries;    /* site * BINS + bin */
    const double *until;   /* the chance of each entry and of those before it in its part */
    const int *guide;      /* [parts][GUIDES] where the search of those starts, by the leading bits of a word */
    const int *walks;      /* [2][n + 1] the number of each walk among those that lean, or -1 */
    const int *shifts;     /* [walks][1 + periods][parts][2] of the two sums of each draw */
    const double *leaps;   /* [walks][parts] the chance of a forced jump */
    const double *chances; /* [2][2][SUMS] of each sum, and 1 over that: for any word, and for one with no jump */
    const double *sizes;   /* [sites][BINS] for a pilot, or NULL */
} Proposal;

/* One block's state. */
typedef struct {
    const Proposal *proposal;
    int part[LANES], leap_walk[LANES], leap_period[LANES]; /* or -1 */
    int plants[LANES];   /* so far */
    double clock[LANES]; /* the time of the next, in steps */
    uint32_t words[LANES][2]; /* its entry, and the word for its partner */
    int16_t wheel[WHEEL], next[LANES]; /* lists of the lanes whose next plant is in each step, modulo WHEEL */
    uint8_t *planted;                  /* [streams][LANES] 1 + the deep bin of a planted uniform, or 0 */
    uint8_t *touched;                  /* [streams] */
    uint32_t *lanes;                   /* [sites][LANES + 16] those with a cell in each site in this step */
    int *found;                        /* [sites] their number */
    double *cells, *shifted, *leaps;   /* [LANES][parts] the three factors of each part's ratio */
    double *traces;                    /* [LANES][2 * sites + TRACES * walks] for a pilot */
} Steering;

INLINE size_t traces_of(const Proposal *q) { return q->sizes ? 2 * (size_t)q->n_sites + TRACES * (size_t)q->n_walks : 0; }

/* The remainder of a uniform, moved into the bin that was planted. Its low bits stay. */
INLINE uint64_t planted_rest(uint64_t rest, int planted) {
    const int bin = planted % MIRRORED - 1, power = bin ? (bin + 5) / 2 : 4;
    const uint64_t moved = (uint64_t)(bin ? 3 - bin % 2 : 0) << power | (rest & ((1ull << power) - 1));
    return planted < MIRRORED ? moved : REST - moved;
}

INLINE int byte_sum(uint64_t word) {
    const uint32_t two = (word & 0x00FF00FF) + (word >> 8 & 0x00FF00FF);
    return (two + (two >> 16)) & 0xFFFF;
}

/* A sum moved by less than its range, and wrapped into it. With no jump, 0 is not in it. */
INLINE int wrapped(int sum, int least) {
    return sum + ((sum < least) - (sum >= SUMS)) * (SUMS - least);
}

INLINE double ratio_of(const double *chances, int least, int sum, int shift) {
    chances += 2 * SUMS * least;
    return shift ? chances[wrapped(sum - shift, least)] * chances[SUMS + sum] : 1.0;
}

/* A jump of a walk that leans, whose size has the sum `a`. */
RARE void weigh_jump(const Steering *s, int walk, int period, int lane, int a) {
    const Proposal *q = s->proposal;
    double leap = 0.0;
    for (size_t k = 0, parts = q->n_parts; k < parts; k++) {
        const int periods = q->parts[k].periods;
        if (period >= periods) continue;
        leap = 128.0 * (periods - period) / periods / (periods + 1) * ratio_of(q->chances, 0, a, LEAP);
        s->leaps[lane * parts + k] += q->leaps[walk * parts + k] * leap;
    }
    if (q->sizes) s->traces[lane * traces_of(q) + 2 * q->n_sites + TRACES * walk + JUMPS] += leap;
}

/* One draw of a walk that leans, for `count` lanes. `words` are their first words and then their second. `out` gets
 * the sums of each less 510, and then 0 where it jumps. `period` is -1 for the start. */
RARE void lean_walk(const Steering *s, int walk, int period, int lane, int count, const uint64_t *words, double *out) {
    const Proposal *q = s->proposal;
    const size_t parts = q->n_parts;
    const int later = period >= 0, *shifts = q->shifts + ((size_t)walk * (1 + q->periods) + 1 + period) * parts * 2;
    CHECK(period < q->periods);
    for (int n = 0; n < count; n++, lane++) {
        const int forced = (s->leap_walk[lane] == walk) & (s->leap_period[lane] == period), own = s->part[lane];
        const uint64_t second = forced ? words[count + n] & ~(uint64_t)JUMP_BITS : words[count + n];
        const int jumps = later & !(second & JUMP_BITS), *shift = shifts + 2 * (own < 0 ? 0 : own);
        int a = byte_sum(words[n]), b = byte_sum(second);
        if (jumps) {
            weigh_jump(s, walk, period, lane, a = wrapped(a + LEAP * forced, 0));
        } else {
            a = wrapped(a + shift[0] * (own >= 0), 0), b = wrapped(b + shift[1] * (own >= 0), later);
            for (size_t k = 0; k < parts; k++)
                if (shifts[2 * k] | shifts[2 * k + 1])
                    s->shifted[lane * parts + k] *=
                        ratio_of(q->chances, 0, a, shifts[2 * k]) * ratio_of(q->chances, later, b, shifts[2 * k + 1]);
        }
        out[n] = a - 510, out[count + n] = b - 510, out[2 * count + n] = !jumps;
        if (!q->sizes || jumps) continue;
        double *trace = s->traces + lane * traces_of(q) + 2 * q->n_sites + TRACES * walk;
        trace[later ? STEP : START] += out[n] * (later ? 1.0 - (double)period / q->periods : 1.0);
        trace[later ? FLUTTER : START] += out[count + n];
    }
}
