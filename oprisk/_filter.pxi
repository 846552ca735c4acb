# Part of _special.pyx: follows a drifting level through the periods of a history.
#
# Process i has the log level S + e + o_i + e_i. S and o_i revert to 0; e and e_i last one period. A process
# that does not share has no S and no e. The belief is normal, with the o_i independent given S, which makes a period's
# cost linear in the processes. Where a walk may have jumped, the belief takes the mean and the variances of the two
# cases together.
#
# Each period moves the belief as the walks move, and then takes in one process after another: amounts by Kalman's
# update, and counts by the posterior's mean and variance, from quadrature about its mode. _tracking.py says what is
# read of a period. tests/estimation/test_tracking.py holds this against the full Kalman filter and against a grid.

cdef enum:
    KEEP, MOVE, JUMP, FLUTTER  # the columns of `motion`

cdef enum:
    MEAN, VARIANCE, COVARIANCE  # the columns of a belief; the last is with S


cdef struct Period:
    bint counts
    Py_ssize_t n
    const double *motion
    const double *shift
    const double *shares
    const double *exposure
    const double *total
    double length, chance


# What one process showed in a period, given a normal belief in its log level: its log chance, less the terms that
# no level changes; by how many variances it moves the mean; and what it adds to the precision.
cdef struct News:
    double evidence, pull, sharp


# What that does to the belief, where u is the part of the log level that S and e explain. The mean of u moves by
# `pull` times its variance, and its variance falls by `weight` times its square. The mean of o_i is `moved`, its
# covariance with u falls by `cross` times the variance of u, and its own variance is `left`.
cdef struct Update:
    double pull, weight, moved, cross, left


# Gauss and Hermite's rule of five points.
cdef double NODES[2]
cdef double WEIGHTS[2]
NODES[:] = [1.355626179974266, 2.8569700138728056]
WEIGHTS[:] = [0.2220759220056126, 0.011257411327720691]


cdef inline News of_amounts(double exposure, double total, double mean, double variance) noexcept nogil:
    cdef double stretch = 1.0 + exposure * variance, surprise = total - exposure * mean
    cdef double evidence = 0.5 * (variance * surprise * surprise / stretch - own_log(stretch))
    return News(evidence + mean * (total - 0.5 * exposure * mean), surprise / stretch, exposure)


cdef inline News of_counts(double exposure, double total, double mean, double variance) noexcept nogil:
    """Poisson counts. Newton's method finds the mode of the log level, and quadrature about it the moments."""
    cdef double due = exposure * own_exp(mean, 0.0), moved = 0.0, rate = due, slope = total - due, width, step
    cdef int n
    if variance * fabs(slope) > 0.5 * (1.0 + variance * min(due, total)):
        moved = own_log((1.0 + total * variance) / (1.0 + due * variance))
        rate = due * own_exp(moved, 0.0)
    for n in range(50):
        slope, width = total - rate - moved / variance, variance / (1.0 + variance * rate)
        step = slope * width
        if fabs(step) < 0.05 and step * slope < 0.01 and n:
            break
        moved += min(step, 1.0)
        rate = due * own_exp(moved, 0.0)
    cdef double mass = 8.0 / 15, first = 0.0, second = 0.0, x, growth, up, down
    if rate * width * width < 1e-4:  # as good as normal
        mass, first, second = own_exp(0.5 * step * slope, 0.0), step - 0.5 * rate * width * width, width
    else:
        for n in range(2):
            x = NODES[n] * sqrt(width)
            growth = own_exp(x, 0.0)
            up = WEIGHTS[n] * own_exp(slope * x - rate * (growth - 1.0 - x - 0.5 * x * x), 0.0)
            down = WEIGHTS[n] * own_exp(-slope * x - rate * (1.0 / growth - 1.0 + x - 0.5 * x * x), 0.0)
            mass, first, second = mass + up + down, first + x * (up - down), second + x * x * (up + down)
        first /= mass
        second = second / mass - first * first
    cdef double height = total * (mean + moved) - rate - 0.5 * moved * moved / variance
    return News(
        height + 0.5 * own_log(mass * mass * width / variance),
        (moved + first) / variance,
        max(1.0 / second - 1.0 / variance, 0.0),
    )


cdef inline News news_of(const Period *p, Py_ssize_t i, double mean, double variance) noexcept nogil:
    if p.counts:
        return of_counts(p.exposure[i], p.total[i], mean, variance)
    return of_amounts(p.exposure[i], p.total[i], mean, variance)


cdef inline (double, double) with_jump(double chance, double calm, double jumped) noexcept nogil:
    """The evidence of the two cases together, and the chance that there was a jump."""
    cdef double top = max(calm, jumped), odds = chance * own_exp(jumped - top, 0.0)
    cdef double both = odds + (1.0 - chance) * own_exp(calm - top, 0.0)
    return top + own_log(both), odds / both


cdef inline (double, double, double) step_of(const Period *p, Py_ssize_t row) noexcept nogil:
    """What a period keeps of a level, the variance of its move, and what a jump adds to that."""
    cdef const double *own = p.motion + 4 * row
    cdef double keep = own[KEEP]
    if p.length != 1.0 and keep > 0.0:
        keep = own_exp(p.length * own_log(keep), 0.0)
    return keep, p.length * own[MOVE] * own[MOVE], own[JUMP] * own[JUMP] - own[MOVE] * own[MOVE]


cdef inline Update update_of(News news, double own, double variance) noexcept nogil:
    """`own` is the part of the log level's `variance` that is the walk o_i."""
    cdef double weight = news.sharp / (1.0 + news.sharp * variance)
    return Update(news.pull, weight, own * news.pull, own * weight, own - own * own * weight)


cdef inline double blend(double calm, double jumped, double chance) noexcept nogil:
    return calm + chance * (jumped - calm)


cdef inline Update blended(Update a, Update b, double chance) noexcept nogil:
    """With the moments of a mixture, in which `b` has this chance."""
    cdef double apart = chance * (1.0 - chance), pull = b.pull - a.pull, moved = b.moved - a.moved
    return Update(
        blend(a.pull, b.pull, chance),
        blend(a.weight, b.weight, chance) - apart * pull * pull,
        blend(a.moved, b.moved, chance),
        blend(a.cross, b.cross, chance) - apart * pull * moved,
        blend(a.left, b.left, chance) + apart * moved * moved,
    )


cdef double absorb(const Period *p, bint jumped, const double *before, double *after, double *each) noexcept nogil:
    """One period, in which S has `jumped` or not. Returns its evidence, and by process in `each`."""
    cdef const double *shared = before + 3 * p.n
    cdef double kept, move, jump, keep, chance, evidence = 0.0
    kept, move, jump = step_of(p, p.n)
    cdef double S = kept * shared[MEAN], e = 0.0, Se = 0.0
    cdef double SS = kept * kept * shared[VARIANCE] + move + jumped * jump + 1e-12, prior = SS
    cdef double ee = p.motion[4 * p.n + FLUTTER] * p.motion[4 * p.n + FLUTTER]
    cdef double base, slope, own, flutter, with_S, with_e, mean, common, variance, gain, load
    cdef News news
    cdef Update u
    cdef Py_ssize_t i
    for i in range(p.n):
        keep, move, jump = step_of(p, i)
        slope = keep * kept * before[3 * i + COVARIANCE] / prior
        base = keep * before[3 * i + MEAN] - slope * kept * shared[MEAN]
        own = max(keep * keep * before[3 * i + VARIANCE] - slope * slope * prior, 0.0) + move
        flutter = p.motion[4 * i + FLUTTER] * p.motion[4 * i + FLUTTER] + 1e-7
        each[i] = gain = 0.0
        load = p.shares[i]
        if p.exposure[i] > 0.0:
            with_S, with_e = (load + slope) * SS + load * Se, (load + slope) * Se + load * ee
            mean, common = p.shift[i] + base + (load + slope) * S + load * e, (load + slope) * with_S + load * with_e
            variance = common + own + flutter
            news = news_of(p, i, mean, variance)
            each[i], u = news.evidence, update_of(news, own, variance)
            if jump > 0.0:
                news = news_of(p, i, mean, variance + jump)
                each[i], chance = with_jump(p.length * p.chance, each[i], news.evidence)
                u = blended(u, update_of(news, own + jump, variance + jump), chance)
            evidence, gain = evidence + each[i], u.cross / max(1.0 - common * u.weight, 1e-12)
            S, e = S + with_S * u.pull, e + with_e * u.pull
            SS, Se = SS - with_S * with_S * u.weight, Se - with_S * with_e * u.weight
            ee -= with_e * with_e * u.weight
            base += u.moved + gain * ((load + slope) * S + load * e)
            slope, own = slope - gain * (load + slope), max(u.left - gain * u.cross * common, 0.0)
        else:
            own += p.length * p.chance * jump
        after[3 * i + MEAN], after[3 * i + VARIANCE], after[3 * i + COVARIANCE] = base, own, slope
        each[p.n + i] = load * gain
    for i in range(p.n):  # o_i is now base + slope S - gain e, and a rest of the variance `own`
        slope, gain = after[3 * i + COVARIANCE], each[p.n + i]
        after[3 * i + MEAN] += slope * S - gain * e
        after[3 * i + VARIANCE] += max(slope * slope * SS - 2.0 * slope * gain * Se + gain * gain * ee, 0.0)
        after[3 * i + COVARIANCE] = slope * SS - gain * Se
    after[3 * p.n + MEAN], after[3 * p.n + VARIANCE], after[3 * p.n + COVARIANCE] = S, SS, SS
    return evidence


cdef void merge(Py_ssize_t n, double *calm, const double *jumped, double chance) noexcept nogil:
    """Gives the belief `calm` the moments of a mixture, in which `jumped` has this chance."""
    cdef double apart = chance * (1.0 - chance), shared = jumped[3 * n + MEAN] - calm[3 * n + MEAN], own
    cdef Py_ssize_t i
    for i in range(n + 1):
        own = jumped[MEAN] - calm[MEAN]
        calm[MEAN] += chance * own
        calm[VARIANCE] = blend(calm[VARIANCE], jumped[VARIANCE], chance) + apart * own * own
        calm[COVARIANCE] = blend(calm[COVARIANCE], jumped[COVARIANCE], chance) + apart * own * shared
        calm, jumped = calm + 3, jumped + 3


def follow(bint counts, const double[:, ::1] motion, double chance, const double[::1] shift,
           const double[::1] shares, belief, const double[:, ::1] exposure, const double[:, ::1] total,
           const double[::1] lengths):
    """The evidence; its terms by process; and the belief (N + 1, 3) before the periods and after each."""
    cdef Py_ssize_t n = shift.shape[0], t, i
    beliefs, terms = np.empty((lengths.shape[0] + 1, n + 1, 3)), np.zeros(n)
    beliefs[0] = belief
    cdef double[:, :, ::1] b = beliefs
    cdef double[::1] sums = terms, each = np.empty(2 * n), each_jumped = np.empty(2 * n)
    cdef double[::1] jumped = np.empty(3 * n + 3)
    cdef double evidence = 0.0, both, share
    cdef Period p = Period(counts, n, &motion[0, 0], &shift[0], &shares[0], NULL, NULL, 1.0, chance)
    with nogil:
        for t in range(lengths.shape[0]):
            p.exposure, p.total, p.length = &exposure[t, 0], &total[t, 0], lengths[t]
            both = absorb(&p, False, &b[t, 0, 0], &b[t + 1, 0, 0], &each[0])
            if motion[n, JUMP] > motion[n, MOVE]:
                share = absorb(&p, True, &b[t, 0, 0], &jumped[0], &each_jumped[0])
                both, share = with_jump(p.length * chance, both, share)
                merge(n, &b[t + 1, 0, 0], &jumped[0], share)
                for i in range(n):
                    each[i] = blend(each[i], each_jumped[i], share)
            evidence += both
            for i in range(n):
                sums[i] += each[i]
    return evidence, terms, beliefs
