# Exact quantiles of a mixture of counts, by adding up its probabilities from below.

from libc.math cimport INFINITY, exp, floor, sqrt

cdef enum:
    STRIDE = 16  # counts that each part is walked at a time
    MAX_WALKED_PARTS = 1024

cdef const double MAX_WALK = 6000  # counts; beyond that a search is quicker
cdef const double SLACK = 1e-12  # a level that is met exactly must not be lost to rounding
cdef const double UNDERFLOW = 1e-280  # a walk cannot start from a smaller probability
cdef const double START_SDS = 9  # a part joins this many standard deviations below its mean,
cdef const double START_MARGIN = 25  # and this many counts lower still
cdef const double NEGLIGIBLE = 1e-22  # a part leaves once its probabilities fall below this


cdef struct Walker:
    # One part, which joins the walk where its mass begins and leaves where that ends.
    SimpleLaw law
    double trials  # of a beta-binomial law; otherwise 0
    double weight
    double mean
    double next_count  # infinite once it has left
    double probability  # of that count; NaN before it has joined
    Recurrence ratio


cdef Walker new_walker(LawPart part) noexcept nogil:
    if is_beta_binomial(part):
        return Walker(law_of(part), part.trials, part.weight, 0.0, 0.0, NAN, Recurrence(0, 0))
    cdef SimpleLaw law = law_of(part)
    cdef double mean = law.a if law.kind == POISSON or law.kind == ROUNDED else law.b, variance = mean
    if law.kind == ROUNDED:
        return Walker(law, 0.0, part.weight, mean, floor(mean), NAN, Recurrence(0, 0))
    if law.kind != POISSON:
        variance += mean * mean / law.a * (1 if law.kind == NEGBIN else -1)
    start = larger(floor(mean - START_SDS * sqrt(variance) - START_MARGIN), 0)
    return Walker(law, 0.0, part.weight, mean, start, NAN, recurrence(law))


cdef bint deposit_beta_binomial(Walker* w, double first, double* mass) noexcept nogil:
    """As ``deposit``, through all the law's counts, since it may have mass at both ends."""
    if is_gap(w.probability):
        w.probability = w.weight * exp(log_beta_binomial(0, w.trials, w.law.a, w.law.b))
        if w.probability < UNDERFLOW:
            return False
    for j in range(<size> smaller(w.trials + 1 - first, STRIDE)):
        mass[j] += w.probability
        w.probability *= beta_binomial_ratio(first + j, w.trials, w.law.a, w.law.b)
    w.next_count = first + STRIDE if first + STRIDE <= w.trials else INFINITY
    return True


cdef bint deposit(Walker* w, double first, const double* inverses, double* mass) noexcept nogil:
    """Add the part's probabilities of the counts from ``first`` on. Returns whether that can be done."""
    cdef size start = <size> (w.next_count - first)
    if w.law.kind == BETA_BINOMIAL:
        return deposit_beta_binomial(w, first, mass)
    if w.law.kind == ROUNDED:
        for j in range(start, min(start + 2, STRIDE)):
            mass[j] += w.weight * larger(1 - fabs(first + j - w.mean), 0)
        w.next_count = first + STRIDE if w.mean > first + STRIDE - 1 else INFINITY
        return w.law.b == 0
    if is_gap(w.probability):
        w.probability = w.weight * exp(log_density(w.next_count, w.law))
        if w.probability < UNDERFLOW:
            return False
    cdef double p = w.probability
    for j in range(start, STRIDE):
        mass[j] += p
        p *= larger(w.ratio.constant + w.ratio.over_k * inverses[j], 0)
    w.probability = p
    w.next_count = INFINITY if p < NEGLIGIBLE and first > w.mean else first + STRIDE
    return True


cdef int by_walk(
    Walker* walkers, const LawPart* parts, size n_parts, const double* levels, size n, double* out
) except -1 nogil:
    """Write the quantiles that the walk reaches, and leave the others as they are."""
    cdef double[STRIDE] mass, inverses
    cdef double total = 0, first = INFINITY, following
    cdef size done = 0, walked = 0
    for k in range(n_parts):
        walkers[k] = new_walker(parts[k])
        first = smaller(first, walkers[k].next_count)
    while done < n and walked < MAX_WALK and first < 1e15:
        for j in range(STRIDE):
            mass[j] = 0.0
            inverses[j] = 1 / (first + j + 1)
        following = INFINITY
        for k in range(n_parts):
            if walkers[k].next_count < first + STRIDE and not deposit(walkers + k, first, inverses, mass):
                return 0
            following = smaller(following, walkers[k].next_count)
        for j in range(STRIDE):
            total += mass[j]
            while done < n and total >= larger(levels[done] - SLACK, 1e-300):
                out[done] = first + j
                done += 1
        first = following
        walked += STRIDE
    return spend((200 + 4 * walked) * n_parts)
