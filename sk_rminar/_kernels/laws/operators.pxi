# How a random coefficient acts on the value x of its term. The intercept is always one draw.

cpdef enum Operator:
    PRODUCT  # one draw, times x
    THINNING  # x Bernoulli trials, whose chance is a beta variable if it has a variance
    POISSON_SUM  # the sum of x Poisson counts
    GEOMETRIC_SUM  # the sum of x geometric counts

cdef const double FIXED_CHANCE = 1e-9  # a thinning probability with less variance than this is constant


cdef struct Input:
    # A count that acts on a term. A signed coefficient is two of these, of opposite signs.
    double term  # its place; 0 is the intercept
    double sign  # 1 or -1
    double mean
    double variance


cdef inline Support counts() noexcept nogil:
    return Support(True, True)


cdef inline Component sum_moments(Operator acts, double mean, double variance, double x) noexcept nogil:
    """Return the moments of the random sum; for a product, those of its one draw."""
    if acts == PRODUCT:
        return Component(1.0, mean, variance)
    cdef double each = mean
    if acts != POISSON_SUM:
        each += (mean * mean + variance) * (1 if acts == GEOMETRIC_SUM else -1)
    return Component(1.0, mean * x, each * x + variance * x * x)


cdef inline double beta_size(double mean, double variance) noexcept nogil:
    """Return the sum of the shapes of the beta law with these moments."""
    return mean * (1 - mean) / variance - 1
