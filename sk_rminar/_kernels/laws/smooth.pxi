# Approximate quantiles of any mixture. Each part stands in as the shifted gamma law of its skewness.

from libc.math cimport cbrt, ceil, erfc, exp, fabs, lgamma, log, sqrt

cdef const double CUBE_ROOT_SKEWNESS = 0.5  # below it, Wilson and Hilferty's form is good to 0.0003
cdef const double ROOT_PRECISION = 1e-5  # in probability
cdef const double BRACKET_PRECISION = 1e-7  # relative to the quantile, which may be far smaller than the law's spread
cdef const double SHEPPARD = 1.0 / 12  # the variance that rounding to the nearest whole number adds


cdef struct Cumulants:
    # Of a law, or for whole numbers of the continuous law that gives it when rounded.
    double mean
    double sd
    double skewness


cdef inline Cumulants standardised(double mean, double second, double third) noexcept nogil:
    return Cumulants(mean, sqrt(second), third / (second * sqrt(second)))


cdef Cumulants cumulants_of(SimpleLaw law) noexcept nogil:
    cdef double mean, variance, dispersion
    if law.kind == NORMAL:
        return Cumulants(law.a, law.b, 0)
    if law.kind == ROUNDED:
        return standardised(law.a, square(law.b) + SHEPPARD, 0)
    if law.kind == GAMMA:
        variance = law.a * law.b * law.b
        return standardised(law.a * law.b, variance, 2 * variance * law.b)
    mean = law.a if law.kind == POISSON else law.b
    dispersion = 1.0 if law.kind == POISSON else 1 + law.b / law.a * (1 if law.kind == NEGBIN else -1)
    variance = mean * dispersion
    second = variance if law.kind == BINOMIAL else larger(variance - SHEPPARD, variance / 2)
    return standardised(mean, second, variance * (2 * dispersion - 1))


cdef struct Curve:
    # A law at one point.
    double below  # the distribution function
    double density


cdef inline Curve normal_curve(double z, double slope) noexcept nogil:
    return Curve(0.5 * erfc(-z * sqrt(0.5)), slope * exp(-0.5 * z * z - HALF_LOG_2PI))


cdef Curve gamma_curve(double shape, double x) noexcept nogil:
    """Evaluate a gamma law by its power series, which is short since the shape is small."""
    if x <= 0 or x > 3 * shape + 30:
        return Curve(x > 0, 0.0)
    cdef double term = 1 / shape, total = term, k = shape, front = exp(shape * log(x) - x - lgamma(shape))
    while term > 1e-8 * total:
        k += 1
        term *= x / k
        total += term
    return Curve(front * total, front / x)


cdef Curve part_curve(Cumulants s, double x) noexcept nogil:
    """Evaluate the shifted gamma law that has these cumulants."""
    cdef double z = (x - s.mean) / s.sd, g = s.skewness, root
    cdef Curve found
    if g >= CUBE_ROOT_SKEWNESS:
        found = gamma_curve(4 / (g * g), (2 / g + z) * 2 / g)
        return Curve(found.below, found.density * 2 / (g * s.sd))
    if not fabs(z) < 9:
        return Curve(x >= s.mean, 0.0)
    if fabs(g) < 1e-6:
        return normal_curve(z, 1 / s.sd)
    root = cbrt(1 + g * z / 2)
    return normal_curve(6 / g * (root - 1) + g / 6, 1 / (s.sd * larger(root * root, 1e-3)))


cdef Curve mixture_curve(const LawPart* parts, const Cumulants* cumulants, size n, double x) noexcept nogil:
    cdef Curve total = Curve(0, 0)
    for k in range(n):
        own = part_curve(cumulants[k], x)
        total = Curve(total.below + parts[k].weight * own.below, total.density + parts[k].weight * own.density)
    return total


cdef double smooth_quantile(
    const LawPart* parts, const Cumulants* cumulants, size n, double level, double x, double low, double high
) noexcept nogil:
    """Find a quantile by Newton's method from ``x``, halving the bracket whenever a step would leave it."""
    for _ in range(100):
        if not low < x < high:
            x = low + (high - low) / 2
        curve = mixture_curve(parts, cumulants, n, x)
        if curve.below < level:
            low = x
        else:
            high = x
        if fabs(curve.below - level) < ROOT_PRECISION or high - low < BRACKET_PRECISION * (fabs(x) + 1):
            return x
        x -= (curve.below - level) / curve.density
    return high


cdef int by_smoothing(
    Cumulants* cumulants, const Mixtures* laws, size c, const double* levels, size n, double* out
) except -1 nogil:
    """Fill the entries of ``out`` that are NaN."""
    cdef const LawPart* parts = laws.parts + laws.first[c]
    cdef double mean = laws.mean[c], sd = sqrt(laws.variance[c]), x = mean, odds, low
    for k in range(laws.count[c]):
        cumulants[k] = cumulants_of(law_of(parts[k]))
    for j in range(n):
        if is_gap(out[j]) and 0 < levels[j] < 1:
            odds = sqrt(levels[j] / (1 - levels[j]))  # Cantelli's inequality brackets the quantile
            low = larger(mean - sd / odds, -0.5 * laws.is_integer[c] if laws.non_negative[c] else -INFINITY)
            x = smooth_quantile(parts, cumulants, laws.count[c], levels[j], x, low, mean + sd * odds)
            out[j] = ceil(x - 0.5) if laws.is_integer[c] else x
    return spend(1000 * n * laws.count[c])
