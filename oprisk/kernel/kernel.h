/* The data that _core.pyx shares with the three instruction sets. docs/architecture.md explains the method. */
#ifndef OPRISK_KERNEL_H
#define OPRISK_KERNEL_H

#include "compiler.h"
#include "curve.h"

#define LANES 512          /* trajectories in a block; part of the stream's layout */
#define MASKS (LANES / 64) /* words that hold one bit for each of them */
#define ROWS 8             /* processes of one form whose candidates are pooled, so that vectors run full */
#define POOL (ROWS * LANES + 64) /* vector loops run past the last candidate */

/* Eq. 1 as it stands; or events, of which a step has at most one, a Poisson number, or a more dispersed one. */
enum { NOISE, SINGLE, POISSON, DISPERSED };

typedef struct {
    double lam, log_frequency;
    double excess, log_excess, end; /* dispersion - 1, and a little more than the last arrival within a step */
    double cut, shift, least;       /* an amount is shift + noise(depth + cut), and no less than `least` */
} EventConstants;

typedef struct {
    int form;
    Noise noise; /* or in the events form the law of the amounts */
    EventConstants events;
    double theta, threshold, cap;
    int64_t fails_from, fails_until; /* steps at which a stress test forces a loss */
    int first, last;                 /* its couplings */
    uint8_t bound[16];               /* by level / 16: the largest leading byte that can give a loss */
} Process;

INLINE int is_failing(const Process *p, uint32_t t) { return p->fails_from <= t && t < p->fails_until; }

typedef struct {
    double J;
    int row, wide;        /* C_ij is in this row of counts; its high byte, if wide, in the next */
    int varying;          /* the row of J by trajectory, or -1 */
    int nibbles;          /* of C_ij that can raise the level */
    uint8_t level[4][16]; /* J C_ij rounded up, in the process's units, for each nibble of C_ij */
} Coupling;

/* Couplings with the same source and window share one count. */
typedef struct {
    int source, window, row, wide;
} Counter;

typedef struct {
    uint64_t keys[20]; /* Philox's key schedule */
    int n, n_counters, depth;
    int64_t failures_end; /* no process fails from this step on */
    const Process *processes;
    const Coupling *couplings;
    const Counter *counters;
} Network;

/* Candidates that wait for their next event, by process. */
typedef struct {
    uint64_t *owner; /* the cell, and in the high half the place in the pool */
    uint64_t *pair;  /* the random bits of the next event */
    double *level, *arrival;
} Queue;

/* One thread's state. A row holds one value for each lane, and a cell is process * LANES + lane. */
typedef struct {
    uint32_t index, t; /* trajectory / LANES, and the step */
    int slot;          /* t's place in the ring */
    uint8_t *leads;    /* [2][n][LANES] leading bytes of the uniforms, for an even and an odd step */
    uint8_t *counts;   /* [rows][LANES] */
    uint64_t *ring;    /* [depth][n][MASKS] who had a loss in the latest steps */
    double *J;         /* [varying][LANES] */
    double *z;         /* [n][LANES] */
    int starts[ROWS + 1]; /* the pool: the draws that may be losses, by process */
    uint32_t *cell;
    double *h, *e, *loss;
    Queue queues[2];
} Block;

typedef struct {
    const char *name;
    int (*supported)(void);
    void (*draw_leads)(const Network *, Block *, int first, int last);
    void (*screen)(const Network *, Block *, int first, int last);
    void (*settle)(const Network *, Block *, int first, int last);
    void (*slide_windows)(const Network *, Block *);
    void (*leads_in_time)(const Network *, uint64_t k, uint32_t t, int steps, uint8_t *leads);
} Path;

extern const Path oprisk_portable, oprisk_avx2, oprisk_avx512;

#endif
