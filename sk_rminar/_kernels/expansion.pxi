# Quantiles of one nearly normal law, from its cumulants.

from libc.math cimport ceil, fabs, floor, sqrt

cdef double MAX_SKEWNESS = 1.0  # for the expansion's error bound to hold
cdef double MAX_DEVIATE = 3.2
cdef double LOWER_END = 1.4  # a gamma law ends where skewness·z is -2, and the expansion fails before that
cdef double EXPANSION_ERROR = 0.01  # in standard deviations, per skewness⁴·(1 + z⁴); held to SciPy by a test


cdef struct Shape:
    # Of a law, or for whole numbers of the smooth law that gives it when rounded.
    double mean
    double sd
    double skewness
    double kurtosis  # in excess
    double fifth  # the standardised fifth cumulant
    double roughness  # what the expansion is in powers of


cdef inline Shape standardised(double mean, double k2, double k3, double k4, double k5, bint is_integer) noexcept nogil:
    cdef double sd = sqrt(k2), skewness = k3 / (k2 * sd)
    return Shape(mean, sd, skewness, k4 / (k2 * k2), k5 / (k2 * k2 * sd), larger(skewness, is_integer / sd))


cdef Shape shape_of(Law law) noexcept nogil:
    cdef double mean = law.a if law.kind != NEGBIN else law.b, d, k2
    if law.kind == NORMAL:
        return Shape(mean, law.b, 0, 0, 0, 0)
    if law.kind == ROUNDED:
        return standardised(mean, law.b * law.b + 1.0 / 12, 0, -1.0 / 120, 0, True)
    if law.kind == BINOMIAL:
        k2 = law.b * (1 - law.b / law.a)
        d = law.b / law.a
        return standardised(law.b, k2, k2 * (1 - 2 * d), 0, 0, True)  # too rough for the expansion
    if law.kind == GAMMA:
        k2 = law.a * law.b * law.b
        return standardised(law.a * law.b, k2, 2 * k2 * law.b, 6 * k2 * law.b ** 2, 24 * k2 * law.b ** 3, False)
    d = 1 + law.b / law.a if law.kind == NEGBIN else 1.0  # variance over mean
    k2 = mean * d
    return standardised(  # with Sheppard's corrections
        mean, larger(k2 - 1.0 / 12, k2 / 2), k2 * (2 * d - 1), k2 * (6 * d * (d - 1) + 1) + 1.0 / 120,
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


cdef void by_expansion(
    Law law, bint is_integer, const double* deviates, size n, double tolerance, double* out
) noexcept nogil:
    """Keep a quantile whose error cannot change the whole number, or is within ``tolerance`` deviations."""
    cdef double x, error
    if law.kind == BINOMIAL:
        return
    cdef Shape shape = shape_of(law)
    if not shape.roughness < MAX_SKEWNESS:
        return
    for j in range(n):
        if fabs(deviates[j]) < MAX_DEVIATE and shape.skewness * deviates[j] > -LOWER_END:
            x = cornish_fisher(shape, deviates[j])
            error = EXPANSION_ERROR * square(square(shape.roughness)) * (1 + square(square(deviates[j])))
            x = x - 0.5 if is_integer else x
            margin = error * shape.sd + 1e-9 + 1e-15 * fabs(x)
            if error <= tolerance or (is_integer and fabs(x - floor(x + 0.5)) > margin):
                out[j] = x if not is_integer else ceil(x) if law.kind == ROUNDED else larger(ceil(x), 0)
