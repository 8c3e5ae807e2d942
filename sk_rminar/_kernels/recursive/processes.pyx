"""Paths of the pure processes, in exact integers. Each returns the step at which one left int64, or -1."""

include "../runtime.pxi"
include "../laws/two_moment.pxi"
include "../laws/operators.pxi"
include "../laws/draws.pxi"

cdef const double LIMIT = 2.0 ** 63 - 2.0 ** 20  # short of int64 by more than the rounding error of a sum


cdef struct Lags:
    size n
    const int64_t* lag
    const int64_t* coefs  # by lag, then as the paths
    size stride


cdef inline bint product_step(Lags lags, const int64_t* errors, int64_t* y, size at, size t) noexcept nogil:
    """Compute one value exactly, modulo 2**64. Returns whether a sum in floats says that it is in range."""
    cdef uint64_t exact = y[at]
    cdef double rough = y[at]
    for k in range(lags.n):
        if t >= lags.lag[k]:
            coef = lags.coefs[k * lags.stride + at]
            past = y[at - lags.lag[k]]
            exact += <uint64_t> coef * <uint64_t> past
            rough += <double> coef * past
    if errors:
        exact = (exact + 1) * <uint64_t> errors[at]
        rough = (rough + 1) * errors[at]
    y[at] = <int64_t> exact
    return fabs(rough) < LIMIT


def random_products(lag, coefs, error_draws, paths):
    """Simulate RMINAR in ``paths``, which arrives holding the innovations.

    ``error_draws`` is None if errors are additive.
    """
    cdef Lags lags = Lags(len(lag), integers(lag), integers(coefs), paths.size)
    cdef const int64_t* errors = integers(error_draws)
    cdef int64_t* y = integers(paths)
    cdef size n_paths = paths.shape[0], length = paths.shape[1]
    with nogil:
        for i in range(n_paths):
            for t in range(length):
                if not product_step(lags, errors, y, i * length + t, t):
                    with gil:
                        return t
                spend(10 + 4 * lags.n)
    return -1


def random_sums(Operator acts, coef_means, coef_variances, feedback_means, error_draws, uint64_t seed, paths):
    """Simulate INAR or MthINGARCH in ``paths``, which arrives holding the intercept's draws."""
    cdef Arena arena = Arena()
    cdef const double* coefs = reals(coef_means)
    cdef const double* variances = reals(coef_variances)
    cdef const double* feedback = reals(feedback_means)
    cdef const int64_t* errors = integers(error_draws)
    cdef int64_t* out = integers(paths)
    cdef size n_paths = paths.shape[0], length = paths.shape[1], p = len(coef_means), q = len(feedback_means)
    cdef double* level = arena.reals(length)
    cdef double value
    cdef Random random
    seed_random(&random, seed)
    with nogil:
        for i in range(n_paths):
            y = out + i * length
            for t in range(length):
                level[t] = y[t]
                for k in range(min(t, p)):
                    level[t] += draw_action(&random, acts, coefs[k], variances[k], y[t - k - 1])
                for k in range(min(t, q)):
                    level[t] += draw_action(&random, THINNING, feedback[k], 0.0, level[t - k - 1])
                value = level[t] * (errors[i * length + t] if errors else 1)
                if not value < LIMIT:
                    with gil:
                        return t
                y[t] = <int64_t> value
                spend(300 * (1 + p + q))
    return -1


def conditional_counts(
    double intercept, coef_values, feedback_values, double dispersion, bint log_link, uint64_t seed, paths
):
    """Simulate INGARCH: Poisson or negative binomial counts, whose mean follows past counts and means."""
    cdef Arena arena = Arena()
    cdef const double* coefs = reals(coef_values)
    cdef const double* feedback = reals(feedback_values)
    cdef int64_t* out = integers(paths)
    cdef size n_paths = paths.shape[0], length = paths.shape[1], p = len(coef_values), q = len(feedback_values)
    cdef double* level = arena.reals(length)
    cdef double mean, value
    cdef Random random
    seed_random(&random, seed)
    with nogil:
        for i in range(n_paths):
            y = out + i * length
            for t in range(length):
                level[t] = intercept
                for k in range(min(t, p)):
                    level[t] += coefs[k] * (log1p(y[t - k - 1]) if log_link else y[t - k - 1])
                for k in range(min(t, q)):
                    level[t] += feedback[k] * level[t - k - 1]
                mean = exp(level[t]) if log_link else level[t]
                value = draw(&random, mean, mean + dispersion * mean * mean, counts())
                if not value < LIMIT:
                    with gil:
                        return t
                y[t] = <int64_t> value
                spend(200 + 30 * (p + q))
    return -1


def garch_values(
    double intercept, coef_means, double intercept_variance, coef_variances, double feedback, bint non_negative,
    uint64_t seed, paths,
):
    """Simulate whole numbers whose variance follows their past squares and its own last value."""
    cdef const double* coefs = reals(coef_means)
    cdef const double* variances = reals(coef_variances)
    cdef int64_t* out = integers(paths)
    cdef size n_paths = paths.shape[0], length = paths.shape[1], p = len(coef_means)
    cdef double mean, variance, value
    cdef Random random
    seed_random(&random, seed)
    with nogil:
        for i in range(n_paths):
            y = out + i * length
            variance = intercept_variance / (1 - feedback)
            for t in range(length):
                mean = intercept
                variance = intercept_variance + feedback * variance
                for k in range(min(t, p)):
                    mean += coefs[k] * y[t - k - 1]
                    variance += variances[k] * square(y[t - k - 1])
                value = draw(&random, mean, variance, Support(non_negative, True))
                if not fabs(value) < LIMIT:
                    with gil:
                        return t
                y[t] = <int64_t> value
                spend(200 + 30 * p)
    return -1
