# Quantiles that need no special functions. Those that it cannot find stay NaN.

from libc.math cimport INFINITY, ceil, exp, fabs, floor, sqrt

cdef enum:
    REACH = 4000  # whole numbers that a walk visits
    MAX_WALKED_PARTS = 512

cdef double SLACK = 1e-12  # a level that is met exactly must not be lost to rounding
cdef double MAX_SKEWNESS = 1.0  # for the expansion's error bound to hold
cdef double MAX_DEVIATE = 3.2
cdef double EXPANSION_ERROR = 0.004  # in standard deviations, per skewness⁴·(1 + z⁴); held to SciPy by a test


cdef struct Shape:
    # Of a law, or for whole numbers of the smooth law that gives it when rounded.
    double mean
    double sd
    double skewness
    double kurtosis  # in excess
    double fifth  # the standardised fifth cumulant
    double roughness  # what the expansion is in powers of


cdef inline Shape standardised(double mean, double k2, double k3, double k4, double k5, bint whole) noexcept nogil:
    cdef double sd = sqrt(k2), skewness = k3 / (k2 * sd)
    return Shape(mean, sd, skewness, k4 / (k2 * k2), k5 / (k2 * k2 * sd), larger(skewness, whole / sd))


cdef Shape shape_of(Law law) noexcept nogil:
    cdef double mean = law.a if law.kind != NEGBIN else law.b, d, k2
    if law.kind == NORMAL:
        return Shape(mean, law.b, 0, 0, 0, 0)
    if law.kind == ROUNDED:
        return standardised(mean, law.b * law.b + 1.0 / 12, 0, -1.0 / 120, 0, True)
    if law.kind == GAMMA:
        k2 = law.a * law.b * law.b
        return standardised(law.a * law.b, k2, 2 * k2 * law.b, 6 * k2 * law.b ** 2, 24 * k2 * law.b ** 3, False)
    d = 1 + law.b / law.a if law.kind == NEGBIN else 1.0  # variance over mean
    k2 = mean * d
    return standardised(  # with Sheppard's corrections
        mean, k2 - 1.0 / 12, k2 * (2 * d - 1), k2 * (6 * d * (d - 1) + 1) + 1.0 / 120,
        k2 * (2 * d - 1) * (12 * d * (d - 1) + 1), True,
    )


cdef inline double cornish_fisher(Shape s, double z) noexcept nogil:
    cdef double z2 = z * z, g = s.skewness
    cdef double second = z * (s.kurtosis * (z2 - 3) * (1.0 / 24) - g * g * (2 * z2 - 5) * (1.0 / 36))
    cdef double third = (
        s.fifth * (z2 * (z2 - 6) + 3) * (1.0 / 120)
        - g * s.kurtosis * (z2 * (z2 - 5) + 2) * (1.0 / 24)
        + g * g * g * (z2 * (12 * z2 - 53) + 17) * (1.0 / 324)
    )
    return s.mean + s.sd * (z + g * (z2 - 1) * (1.0 / 6) + second + third)


cdef void by_expansion(Law law, bint whole, const double* deviates, size n, double tolerance, double* out) noexcept nogil:
    """Keep a quantile whose error cannot change the whole number, or is within ``tolerance`` deviations."""
    cdef double x, error
    if law.kind == BINOMIAL:
        return
    cdef Shape shape = shape_of(law)
    if not shape.roughness < MAX_SKEWNESS:
        return
    for j in range(n):
        if fabs(deviates[j]) < MAX_DEVIATE:
            x = cornish_fisher(shape, deviates[j])
            error = EXPANSION_ERROR * square(square(shape.roughness)) * (1 + square(square(deviates[j])))
            x = x - 0.5 if whole else x
            if error <= tolerance or (whole and fabs(x - floor(x + 0.5)) > error * shape.sd + 1e-9 + 1e-15 * fabs(x)):
                out[j] = ceil(x) if whole else x


cdef struct Walk:
    # Adds up the probabilities of a mixture of counts, from below.
    double low
    size n_parts
    double* probability  # by part, of the present count
    double* constant
    double* over_k
    double* atoms  # by count from ``low``
    size n_atoms


cdef double lowest_count(const Part* parts, size n) noexcept nogil:
    """Below it, all the parts together have no mass that a sum would notice."""
    cdef double low = INFINITY, mean, variance
    for k in range(n):
        law = law_of(parts[k])
        mean = law.a if law.kind == POISSON or law.kind == ROUNDED else law.b
        variance = mean + (mean * mean / law.a if law.kind == NEGBIN else 0.0)
        low = smaller(low, floor(mean - (0.0 if law.kind == ROUNDED else 9 * sqrt(variance) + 25)))
    return larger(low, 0)


cdef bint add_to_walk(Walk* w, double weight, Law law) noexcept nogil:
    cdef double start
    cdef size slot
    if law.kind == ROUNDED:
        if law.a - w.low < REACH:
            slot = <size> (law.a - w.low)
            w.atoms[slot] += weight * (1 - (law.a - w.low - slot))
            w.atoms[slot + 1] += weight * (law.a - w.low - slot)
            w.n_atoms = max(w.n_atoms, slot + 2)
        return law.b == 0
    start = log_density(w.low, law)
    if w.n_parts == MAX_WALKED_PARTS or not start > -600:
        return False
    ratio = recurrence(law)
    w.probability[w.n_parts], w.constant[w.n_parts] = weight * exp(start), ratio.constant
    w.over_k[w.n_parts] = ratio.over_k
    w.n_parts += 1
    return True


cdef size by_walk(Walk* w, const Part* parts, size n_parts, const double* levels, size n, double* out) noexcept nogil:
    """Returns the work done."""
    cdef double total = 0, inverse
    cdef size done = 0, step = 0
    fill(w.atoms, w.n_atoms, 0.0)
    w.low, w.n_parts, w.n_atoms = lowest_count(parts, n_parts), 0, 0
    for k in range(n_parts):
        if not (w.low < 1e9 and add_to_walk(w, parts[k].weight, law_of(parts[k]))):
            return 200 * k
    while step < REACH and done < n:
        total += w.atoms[step]
        inverse = 1 / (w.low + step + 1)
        for k in range(w.n_parts):
            total += w.probability[k]
            w.probability[k] *= larger(w.constant[k] + w.over_k[k] * inverse, 0)
        while done < n and total >= larger(levels[done] - SLACK, 1e-300):
            out[done] = w.low + step
            done += 1
        step += 1
    return (200 + 4 * step) * n_parts


cdef inline size last_unknown(const double* found, size n) noexcept nogil:
    for j in range(n - 1, -1, -1):
        if is_gap(found[j]):
            return j
    return -1


def quick_quantiles(mixtures, increasing_levels, normal_deviates, double tolerance, result):
    """The levels are one row for all the cells, or a row for each. ``result`` arrives holding NaN."""
    cdef Arena arena = Arena()
    cdef Mixtures laws = read_mixtures(mixtures)
    cdef const double* levels = reals(increasing_levels)
    cdef const double* deviates = reals(normal_deviates)
    cdef double* found = reals(result)
    cdef size n = result.shape[1], stride = n if len(increasing_levels) > 1 else 0, pending
    cdef Walk walk = Walk(
        0, 0, arena.reals(MAX_WALKED_PARTS), arena.reals(MAX_WALKED_PARTS), arena.reals(MAX_WALKED_PARTS),
        arena.reals(REACH + 1), 0,
    )
    with nogil:
        for c in range(laws.n_cells):
            parts, out = laws.parts + laws.first[c], found + c * n
            if laws.count[c] == 1:
                by_expansion(law_of(parts[0]), laws.whole[c], deviates + c * stride, n, tolerance, out)
            spend(20 * n)
            pending = last_unknown(out, n) + 1
            if pending and laws.count[c] and laws.positive[c] and laws.whole[c]:
                spend(by_walk(&walk, parts, laws.count[c], levels + c * stride, pending, out))
