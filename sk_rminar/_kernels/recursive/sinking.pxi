# What a sample shows of the variance that makes the paths of a count sink toward zero.

from libc.math cimport log, log1p

cdef struct Sinking:
    double large_rows
    double large_ratio  # their mean squared Pearson residual
    double relative_variance  # the mean of the recent rows that expect a count or more
    double shown  # how far the values' logs fall short of the means', over the model's log(1 + V/μ²) / 2


cdef Sinking sinking(
    const Series* s, const double* variance, const double* used, double large, size n_recent, double harmless
) noexcept nogil:
    """Leave ``shown`` at 0 unless the relative variance is above ``harmless``, since logarithms are slow."""
    cdef double rows = 0, squares = 0, recent = 0, relative = 0, sunk = 0, expected = 0, counted
    for t in range(s.first_row, s.n):
        counted = used[t] * (1.0 if s.mean[t] >= large else 0.0)
        rows += counted
        squares += square(counted * s.error[t]) / variance[t]
    for t in range(s.n - 1, s.first_row - 1, -1):
        if n_recent and used[t]:
            n_recent -= 1
            recent += s.mean[t] >= 1
            relative += variance[t] / square(s.mean[t]) if s.mean[t] >= 1 else 0.0
    for t in range(s.first_row, s.n if relative > harmless * recent else 0):
        if used[t] and s.mean[t] >= 1:
            sunk += log((s.mean[t] + 0.5) / (s.value[t] + 0.5))
            expected += log1p(variance[t] / square(s.mean[t] + 0.5)) / 2
    return Sinking(rows, squares / rows, relative / recent, sunk / expected if expected else 0.0)


def measure_sinking(
    given, size lo, size hi, size capacity, double least_value_weight, double large, size n_recent, bounds, result
):
    """Write the ``Sinking`` of the series ``lo:hi``, whose harmless relative variances are ``bounds``."""
    cdef Arena arena = Arena()
    cdef Cases c
    open_cases(&c, given, capacity, arena)
    cdef Sinking* out = <Sinking*> reals(result)
    cdef const double* harmless = reals(bounds)
    cdef double* variance = arena.reals(capacity)
    cdef double* used = arena.reals(capacity)
    with nogil:
        for i in range(lo, hi):
            replay_sample(&c, i)
            write_sample_variances(&c, variance)
            mark_informative(&c.series, least_value_weight, variance, used)
            out[i] = sinking(&c.series, variance, used, large, n_recent, harmless[i])


cdef double better_slope(
    const Series* s, const double* variance, const double* rest, const double* used, size n_recent
) noexcept nogil:
    """Return the slope on the mean that best stands in for what ``variance`` has beyond ``rest``.

    It is 0 unless it raises the normal likelihood, and lowers the variance of the recent rows.
    """
    cdef double products = 0, squares = 0, gain = 0, lowered = 0
    for t in range(s.first_row, s.n):
        weight = used[t] * s.mean[t] / square(variance[t])
        products += weight * (variance[t] - rest[t])
        squares += weight * s.mean[t]
    cdef double slope = larger(1, products / squares)
    for t in range(s.n - 1, s.first_row - 1, -1):
        if used[t]:
            other = rest[t] + slope * s.mean[t]
            gain += log(variance[t] / other) + square(s.error[t]) * (1 / variance[t] - 1 / other)
            lowered += variance[t] - other if n_recent > 0 else 0.0
            n_recent -= 1
    return slope if gain > 0 and lowered > 0 else 0.0


def find_variance_slopes(given, size lo, size hi, size capacity, double least_value_weight, size n_recent, result):
    """Write the ``better_slope`` for the constant variance of the series ``lo:hi``."""
    cdef Arena arena = Arena()
    cdef Cases c
    open_cases(&c, given, capacity, arena)
    cdef double* out = reals(result)
    cdef double* variance = arena.reals(capacity)
    cdef double* rest = arena.reals(capacity)
    cdef double* used = arena.reals(capacity)
    cdef double* without_constant = arena.reals(c.series.model.n_basis)
    with nogil:
        for i in range(lo, hi):
            replay_sample(&c, i)
            write_sample_variances(&c, variance)
            mark_informative(&c.series, least_value_weight, variance, used)
            copy(without_constant + 1, c.weights + 1, c.series.model.n_basis - 1)
            c.weights = without_constant
            replay_noise(&c)
            write_sample_variances(&c, rest)
            out[i] = better_slope(&c.series, variance, rest, used, n_recent)
