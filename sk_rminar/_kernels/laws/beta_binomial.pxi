# The beta-binomial law: successes in n trials, whose common chance has a beta law of shapes a and b.

from libc.math cimport INFINITY, NAN, exp, floor, log

cdef const double FADED_TERM = 1e-18  # of a sum so far


cdef double log_beta_binomial(double y, double n, double a, double b) noexcept nogil:
    """Return log P(y), by Bayes' rule at the posterior mean, in terms that keep their digits at any size."""
    if y != floor(y) or not 0 <= y <= n:
        return NAN if is_gap(y) else -INFINITY
    cdef double hits = a + y, misses = b + (n - y), p = hits / (hits + misses), q = misses / (hits + misses)
    cdef double prior = log_binomial(a, b, p, q) + log(a * b / (a + b))
    return log_binomial(y, n - y, p, q) + prior - log_binomial(hits, misses, p, q) - log(hits * q)


cdef inline double beta_binomial_ratio(double k, double n, double a, double b) noexcept nogil:
    """P(k + 1) / P(k)."""
    return (n - k) * (k + a) / ((k + 1) * (n - k - 1 + b)) if k < n else 0.0


cdef double upper_tail(double k, double n, double a, double b) except -1 nogil:
    """P(Y ≥ k), for a ``k`` above the mean. With ``b`` below 1 the terms rise again near ``n``."""
    cdef double term = exp(log_beta_binomial(k, n, a, b)), total = 0
    while term > (FADED_TERM * total if b >= 1 else 0.0):
        total += term
        term *= beta_binomial_ratio(k, n, a, b)
        k += 1
        spend(10)
    return total


def beta_binomial_cdf(outcomes, trials, first_shapes, second_shapes, result):
    """Write the distribution function at whole outcomes from 0 up."""
    cdef const double* y = reals(outcomes)
    cdef const double* n = reals(trials)
    cdef const double* a = reals(first_shapes)
    cdef const double* b = reals(second_shapes)
    cdef double* out = reals(result)
    cdef size n_cells = len(result)
    with nogil:
        for c in range(n_cells):
            if y[c] >= n[c]:
                out[c] = 1.0
            elif y[c] < n[c] * a[c] / (a[c] + b[c]):  # the failures' upper tail
                out[c] = upper_tail(n[c] - y[c], n[c], b[c], a[c])
            else:
                out[c] = 1 - upper_tail(y[c] + 1, n[c], a[c], b[c])
