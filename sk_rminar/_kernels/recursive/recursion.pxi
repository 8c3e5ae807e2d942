# One step of the model. The filter, the forecast moments and the simulator all take it from here.
#
#     level    = base + Σ coefficient · term + trend    terms: 1, lagged inputs and levels, regressors
#     mean     = scale · (level + shift)                scale and shift carry the effects
#     input    = the value with the effects taken out
#     variance = scale² · (noise + terms in the mean),  noise = Σ weight · (term² or |term|)
#
# Under GARCH the noise also has a share of the last step's.
# Under an upper bound the variance shrinks as the mean nears it, and extra zeros add to it.
#
# A term is a pointer to a row, read at some place: a time in the filter, a path in the simulator.

from libc.math cimport INFINITY, exp, fabs, floor, log1p, rint

cdef const double MAX_LOG_MEAN = 69.0  # exp of it is the largest value that data may have

cdef const double STEEPEST_DECLINE = 0.1  # of the level, in one step

cdef enum:  # the trend's parameters
    LEVEL_GAIN
    SLOPE_GAIN
    DAMPING
    N_TREND


cdef struct Trend:
    double offset  # what it adds to the level
    double slope  # per step


cdef struct Effects:
    # At one time.
    double scale  # multiplies the level
    double shift  # adds to it
    double divisor  # the scale, or more on a nearly closed step, where an error moves the input less


cdef struct Model:
    size n_lags  # of the inputs
    size n_feedback  # lags of the level
    size n_dynamic  # the intercept, the lags and the feedback
    size n_terms  # those, and the regressors that enter the recursion
    size n_regressors  # without the exposure
    size n_timed  # columns that depend on the time alone
    size first_trend  # the place of the trend's parameters, which come after all those
    size n_mean  # all the mean parameters
    size n_basis  # each term's square, each term's size, the mean, and its square
    size mean_feature  # the place of the mean among those
    size square_feature  # and of its square
    const int64_t* lag  # by term
    size longest_lag  # of the inputs
    size memory  # the longest lag of either kind
    size lost  # first points that a fit cannot use
    size start_points  # with feedback, the level starts at the mean of this many values
    double base  # added to every level: 1 under a multiplicative error
    bint log_link  # the input is log(1 + value), and the mean is the exponential
    bint marginal_start  # the past before the sample is the stationary mean
    bint carry  # past noise returns through the squared feedback coefficients
    bint garch  # the last noise returns through a coefficient of its own
    bint running_intercept  # the intercept multiplies the mean of the inputs so far
    bint has_trend  # a damped one
    bint trend_accumulates  # the level would revert, so the trend keeps its own sum of the slopes
    size exposure  # the regressors' column that multiplies the mean and has no coefficient, or -1
    const uint8_t* centred  # by timed column: each series takes off its own mean
    const uint8_t* external  # by term: a regressor that adds to the level, and is not fed back with it
    bint has_external  # any term is
    double upper  # of the values, at the usual exposure; infinite if they have no bound
    bint upper_is_exposure  # the bound is a column of the regressors
    bint bounded  # in either way
    double least_room  # the share of a variance that is left at the bound
    bint fixed_first_inputs  # derivatives take the inputs before the sample as constants
    double near_closed_share  # a scale below this share of the average tells less about the level
    bint linear  # the mean is linear in its parameters


cdef Model read_model(object given) except *:
    cdef Model m
    m.n_lags = given.n_lags
    m.n_feedback = given.n_feedback
    m.n_terms = len(given.lag)
    m.n_dynamic = 1 + m.n_lags + m.n_feedback
    m.n_basis = 2 * m.n_terms + 2
    m.mean_feature = 2 * m.n_terms
    m.square_feature = m.mean_feature + 1
    m.n_regressors = given.n_regressors
    m.n_timed = given.n_timed
    m.has_trend = given.has_trend
    m.trend_accumulates = given.trend_accumulates
    m.exposure = given.exposure
    m.centred = flags(given.centred)
    m.near_closed_share = given.near_closed_share
    m.external = flags(given.external)
    m.has_external = given.external.any()
    m.upper = given.upper
    m.upper_is_exposure = given.upper_is_exposure
    m.least_room = given.least_room
    m.bounded = m.upper_is_exposure or m.upper < INFINITY
    m.fixed_first_inputs = given.fixed_first_inputs
    m.first_trend = m.n_dynamic + m.n_regressors + m.n_timed
    m.n_mean = m.first_trend + N_TREND * m.has_trend
    m.lag = integers(given.lag)
    m.longest_lag = m.lag[m.n_lags]
    m.memory = max(m.longest_lag, m.lag[m.n_dynamic - 1])
    m.log_link = given.log_link
    m.marginal_start = given.marginal_start
    m.carry = given.carry
    m.garch = given.garch
    m.base = given.base
    m.running_intercept = given.running_intercept
    m.start_points = given.start_points
    m.lost = 0 if m.marginal_start else max(m.longest_lag, <size> m.running_intercept)
    m.linear = not (m.n_feedback or m.n_mean > m.n_terms or m.log_link or m.marginal_start or m.exposure >= 0)
    return m


cdef void combine(double* out, size n, double constant, const double* coefs, double** rows, size m) noexcept nogil:
    """Write ``constant + Σ coefs[j]·rows[j]``. A row whose coefficient is 0 is not read."""
    cdef double coef
    fill(out, n, constant)
    for j in range(m):
        coef = coefs[j]
        row = rows[j]
        for t in range(n if coef else 0):
            out[t] += coef * row[t]


cdef inline double sum_terms(const double* coefs, double** terms, size first, size end, size at) noexcept nogil:
    cdef double total = 0
    for k in range(first, end):
        total += coefs[k] * terms[k][at]
    return total


cdef inline double step_level(const Model* m, const double* theta, double** terms, size at, Trend trend) noexcept nogil:
    return m.base + trend.offset + sum_terms(theta, terms, 0, m.n_terms, at)


cdef inline double external_sum(const Model* m, const double* theta, double** terms, size at) noexcept nogil:
    cdef double total = 0
    for k in range(m.n_dynamic, m.n_terms):
        total += theta[k] * terms[k][at] if m.external[k] else 0.0
    return total


cdef inline Trend step_trend(const Model* m, const double* theta, Trend last, double innovation) noexcept nogil:
    cdef const double* gains = theta + m.first_trend
    cdef double slope = gains[DAMPING] * last.slope + gains[SLOPE_GAIN] * innovation
    return Trend((last.offset if m.trend_accumulates else 0.0) + slope + gains[LEVEL_GAIN] * innovation, slope)


cdef inline Trend halted(Trend trend, double shortfall) noexcept nogil:
    """Return the trend after the level has met its floor. A decline below it would delay the recovery."""
    return Trend(trend.offset + shortfall, larger(trend.slope, 0))


cdef inline Trend braked(Trend trend, double level) noexcept nogil:
    """Slow the decline of a non-negative forecast as it nears zero."""
    cdef double excess = larger(-STEEPEST_DECLINE * level - trend.slope, 0)
    return Trend(trend.offset + excess, trend.slope + excess)


cdef inline double step_mean(const Model* m, double level, Effects at) noexcept nogil:
    return at.scale * (exp(smaller(level + at.shift, MAX_LOG_MEAN)) if m.log_link else level + at.shift)


cdef inline double value_weight(Effects at) noexcept nogil:
    """Return how far the input is the value's; the rest is the level's."""
    return 1.0 if at.scale == at.divisor else at.scale / at.divisor


cdef inline double plain_input(double value, Effects at) noexcept nogil:
    """``observed_input`` under the identity link and at full weight, in a form that vectorises."""
    return value / at.scale - at.shift


cdef inline double observed_input(const Model* m, double value, Effects at) noexcept nogil:
    return log1p(value / at.divisor) - at.shift if m.log_link else value / at.divisor - value_weight(at) * at.shift


cdef inline double unknown_input(const Model* m, double level, Effects at) noexcept nogil:
    return log1p(exp(smaller(level + at.shift, MAX_LOG_MEAN))) - at.shift if m.log_link else level


cdef inline double step_input(const Model* m, double value, double level, Effects at) noexcept nogil:
    if is_gap(value) or at.scale == 0:
        return unknown_input(m, level, at)
    cdef double observed = observed_input(m, value, at)
    return observed if at.scale == at.divisor else observed + (1 - value_weight(at)) * level


cdef inline double carried_noise(const Model* m, const double* theta, double** carried, size at) noexcept nogil:
    """Return the past noise that the feedback brings back. ``carried`` is the lagged noise, by term."""
    cdef double noise = 0
    for k in range(1 + m.n_lags, m.n_dynamic if m.carry else 0):
        noise += square(theta[k]) * carried[k][at]
    return noise


cdef inline void write_levels(const Model* m, const double* theta, double** terms, size n, double* out) noexcept nogil:
    """Write the levels of ``n`` places whose terms are all at hand, without the trend."""
    combine(out, n, m.base, theta, terms, m.n_terms)


cdef inline void write_noise(const Model* m, const double* weights, double** basis, size n, double* out) noexcept nogil:
    """Write the noise of ``n`` places, without what is carried. A feature of no weight may be infinite."""
    combine(out, n, 0.0, weights, basis, 2 * m.n_terms)


cdef struct MeanWeights:
    # In the variance.
    double of_mean
    double of_square


cdef inline MeanWeights mean_weights(const Model* m, const double* weights) noexcept nogil:
    return MeanWeights(weights[m.mean_feature], weights[m.square_feature])


cdef inline double step_variance(
    MeanWeights weight, double noise, double mean, double mean_squared, double scale
) noexcept nogil:
    cdef double linear = weight.of_mean * mean, quadratic = weight.of_square * mean_squared
    return noise * square(scale) + (linear if weight.of_mean else 0.0) + (quadratic if weight.of_square else 0.0)


cdef inline double least_forecast_variance(
    double mean, double extra_variance, bint non_negative, Effects at
) noexcept nogil:
    """Return the least variance of a forecast of a whole number: more than any law of two values has."""
    cdef double fraction = fabs(mean - rint(mean))
    cdef double least = fraction * (1 - fraction) + extra_variance * (smaller(mean, 1) if non_negative else 1.0)
    return least if (extra_variance != 0) & (at.scale != 0) & (fabs(mean) < 1e300) else 0.0


cdef inline double persistence(const Model* m, const double* theta) noexcept nogil:
    cdef double total = 0
    for k in range(1, m.n_dynamic):
        total += theta[k]
    return total


cdef void point_at_lags(const Model* m, double** terms, double* inputs, double* levels) noexcept nogil:
    """Point each lagged term at an earlier place of its row, so that no matrix of lags is ever built."""
    for k in range(1, m.n_dynamic):
        terms[k] = (inputs if k <= m.n_lags else levels) - m.lag[k]
