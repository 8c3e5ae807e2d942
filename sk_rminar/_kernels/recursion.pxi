# One step of the model. The filter, the forecast moments and the simulator all take it from here.
#
#     level    = base + Σ coefficient · term      terms: 1, lagged inputs, lagged levels, regressors
#     mean     = shift + scale · level            shift and scale carry the effects
#     input    = the value with the effects taken out
#     variance = scale² · (noise + terms in the mean),  noise = Σ weight · (term² or |term|)
#
# A term is a pointer to a row, read at some place: a time in the filter, a path in the simulator.

from libc.math cimport exp, log1p

cdef double MAX_LOG_MEAN = 69.0  # exp of it is the largest value that data may have


cdef struct Model:
    size n_lags
    size n_feedback
    size n_dynamic  # the intercept, the lags and the feedback
    size n_terms  # those, and the regressors that enter the recursion
    size n_regressors
    size n_timed  # columns that depend on the time alone
    size n_mean  # all the mean parameters, in that order
    size n_basis  # each term's square, each term's size, the mean, and its square
    const int64_t* lag  # by term
    size longest_lag  # of the inputs
    size memory  # the longest lag of either kind
    size lost  # first points that a fit cannot use
    size start_points  # with feedback, the level starts at the mean of this many values
    double base
    bint log_link  # the input is log(1 + value), and the mean is the exponential
    bint marginal_start  # the past before the sample is the stationary mean
    bint carry  # past noise returns through the squared feedback coefficients
    bint running_intercept  # the intercept multiplies the mean of the inputs so far
    bint linear  # the mean is linear in its parameters


cdef Model read_model(object given) except *:
    cdef Model m
    m.n_lags, m.n_feedback, m.n_terms = given.n_lags, given.n_feedback, len(given.lag)
    m.n_dynamic, m.n_basis = 1 + m.n_lags + m.n_feedback, 2 * m.n_terms + 2
    m.n_regressors, m.n_timed = given.n_regressors, given.n_timed
    m.n_mean = m.n_dynamic + m.n_regressors + m.n_timed
    m.lag = integers(given.lag)
    m.longest_lag = m.lag[m.n_lags]
    m.memory = max(m.longest_lag, m.lag[m.n_dynamic - 1])
    m.log_link, m.marginal_start, m.carry = given.log_link, given.marginal_start, given.carry
    m.base, m.running_intercept, m.start_points = given.base, given.running_intercept, given.start_points
    m.lost = 0 if m.marginal_start else max(m.longest_lag, <size> m.running_intercept)
    m.linear = not (m.n_feedback or m.n_mean > m.n_terms or m.log_link or m.marginal_start)
    return m


cdef inline double sum_terms(const double* coefs, double** terms, size first, size end, size at) noexcept nogil:
    cdef double total = 0
    for k in range(first, end):
        total += coefs[k] * terms[k][at]
    return total


cdef inline double step_level(const Model* m, const double* theta, double** terms, size at) noexcept nogil:
    cdef double level = m.base + sum_terms(theta, terms, 0, m.n_terms, at)
    if m.marginal_start and not m.log_link and level < 0:  # only a negative regressor does this
        return 0.0
    return level


cdef inline double step_mean(const Model* m, double level, double scale, double shift) noexcept nogil:
    cdef double mean = shift + scale * level
    return exp(smaller(mean, MAX_LOG_MEAN)) if m.log_link else mean


cdef inline double step_input(const Model* m, double value, double scale, double shift) noexcept nogil:
    return (log1p(value) if m.log_link else value / scale) - shift


cdef inline double step_noise(
    const Model* m, const double* theta, const double* weights, double** basis, double** carried, size at
) noexcept nogil:
    """``carried`` is, by term, the noise as many steps back as that term's lag."""
    cdef double noise = 0
    for b in range(2 * m.n_terms):
        if weights[b]:  # an unused feature may be infinite
            noise += weights[b] * basis[b][at]
    if m.carry:
        for k in range(1 + m.n_lags, m.n_dynamic):
            noise += square(theta[k]) * carried[k][at]
    return noise


cdef inline double step_variance(
    const Model* m, const double* weights, double noise, double mean, double mean_squared, double scale
) noexcept nogil:
    cdef double variance = noise * square(scale)
    if weights[m.n_basis - 2]:
        variance += weights[m.n_basis - 2] * mean
    if weights[m.n_basis - 1]:
        variance += weights[m.n_basis - 1] * mean_squared
    return variance


cdef inline double persistence(const Model* m, const double* theta) noexcept nogil:
    cdef double total = 0
    for k in range(1, m.n_dynamic):
        total += theta[k]
    return total


cdef void point_at_lags(const Model* m, double** terms, double* inputs, double* levels) noexcept nogil:
    """A lag is an earlier place in the same row, so no matrix of lags is ever built."""
    for k in range(1, m.n_dynamic):
        terms[k] = (inputs if k <= m.n_lags else levels) - m.lag[k]
