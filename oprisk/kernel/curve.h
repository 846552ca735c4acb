/* A noise law as the kernel sees it: the quantile xi as a function of e = -log(survival probability). */
#ifndef OPRISK_CURVE_H
#define OPRISK_CURVE_H

enum { LINEAR, PARETO, POWER, TABLE, DIRECT };

/* Every e that the stream can give lies between these. */
#define TABLE_FIRST 0x1p-53
#define TABLE_LAST 37.0

typedef struct {
    int kind;
    double a, b;
    const double *table; /* four coefficients for each piece */
} Curve;

typedef struct {
    Curve body, tail;
    int spliced;
    double splice_e, splice; /* e and xi at the point where the tail takes over */
} Noise;

#endif
