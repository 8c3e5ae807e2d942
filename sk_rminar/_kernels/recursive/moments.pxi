# Exact forecast variances.
#
# The forecast error is a sum of uncorrelated innovations, each scaled by the recursion's impulse
# response. An innovation's variance is the expected conditional variance, which needs only the
# first two moments of the earlier steps.

from libc.math cimport INFINITY, M_PI, erf, exp, fabs, hypot, sqrt

cdef const double FADED = 1e-30  # a response below this, for as long as the model remembers, has ended


cdef struct Response:
    # By steps since the innovation.
    double* input
    double* level
    double** terms  # by term, its lagged row of those
    size n  # steps until it has faded
    bint lasting  # the innovation moved the intercept


cdef Response new_response(const Model* m, size capacity, Arena arena) except *:
    cdef Response r = Response(
        arena.padded(m.memory, capacity), arena.padded(m.memory, capacity), arena.pointers(m.n_terms), 0, False
    )
    point_at_lags(m, r.terms, r.input, r.level)
    return r


cdef void respond(Response* r, const Cases* c, size first, bint lasting) noexcept nogil:
    """Trace the response to a unit innovation at ``first``. A ``lasting`` one moves the intercept.

    A known value absorbs the response.
    """
    cdef const Series* s = &c.series
    cdef size quiet = 0, lag = 0
    cdef double shock = 1.0 if lasting else c.lasting_shares[c.index]
    cdef Trend trend = Trend(0, 0)
    while first + lag < s.n and quiet <= s.model.memory:
        change = lasting + trend.offset + sum_terms(c.theta, r.terms, 1, s.model.n_dynamic, lag)
        r.level[lag] = change
        r.input[lag] = shock if lag == 0 else change * (1 - value_weight_at(s, first + lag))
        if s.model.has_trend:
            trend = step_trend(&s.model, c.theta, trend, r.input[lag] - change)
        quiet = quiet + 1 if fabs(change) + fabs(trend.slope) < FADED and lag else 0
        lag += 1
    r.n = lag
    r.lasting = lasting


cdef struct Propagation:
    # Rows over time.
    double* input_variance  # given the known values, like the level's
    double* level_variance
    double* noise  # expected
    double* innovation_variance  # of the value, given the steps before it
    double* variance_spread  # roughly the standard deviation, over paths, of the conditional variance
    double noise_spread  # that of the last step's noise, under GARCH
    double** variances  # by term
    double** carried  # by term, the lagged noise
    # The expected basis features of the step in hand.
    double* expected
    double** basis  # pointers to each
    Response ahead  # the same for every innovation after the last known value
    Response other  # of an innovation at an earlier gap, or in the intercept
    # What is wanted of the case's steps together.
    double* weighted_response  # by wanted step, of its value
    double* covariance  # or NULL
    bint wants_total
    double total_variance  # of the sum over the steps
    double intercept_variance  # from the error in its estimate


cdef int open_propagation(Propagation* p, const Cases* c, size capacity, Arena arena) except -1:
    cdef const Model* m = &c.series.model
    p.input_variance = arena.padded(m.memory, capacity)
    p.level_variance = arena.padded(m.memory, capacity)
    p.noise = arena.padded(m.memory, capacity)
    p.innovation_variance = arena.reals(capacity)
    p.variance_spread = arena.reals(capacity)
    p.variances = arena.pointers(m.n_terms)
    p.carried = arena.pointers(m.n_terms)
    point_at_lags(m, p.variances, p.input_variance, p.level_variance)
    p.expected = arena.reals(m.n_basis)
    p.basis = arena.pointers(m.n_basis)
    for b in range(m.n_basis):
        p.basis[b] = p.expected + b
    p.ahead = new_response(m, capacity, arena)
    p.other = new_response(m, capacity, arena)
    p.weighted_response = arena.reals(c.n_steps)
    p.covariance = NULL
    p.wants_total = False
    return 0


cdef inline double expected_size(double mean, double variance, bint non_negative) noexcept nogil:
    """E|x|: exact for counts, and otherwise that of a normal variable."""
    if non_negative or variance == 0:
        return fabs(mean)
    cdef double z = mean / sqrt(2 * variance)
    return mean * erf(z) + sqrt(2 * variance / M_PI) * exp(-z * z)


cdef inline double spread_of_square(double mean, double variance) noexcept nogil:
    return sqrt(variance * (4 * mean * mean + 2 * variance)) if variance else 0.0


cdef double expect_terms(Propagation* p, const Cases* c, size t) noexcept nogil:
    """Fill the expected basis features. Returns how much their weighted sum varies over paths."""
    cdef const Model* m = &c.series.model
    cdef double spread = 0, x, variance
    for k in range(m.n_terms):
        x = c.series.terms[k][t]
        variance = p.variances[k][t] if 0 < k < m.n_dynamic else 0.0
        p.carried[k] = p.noise + t - m.lag[k]
        if c.weights[k]:
            p.expected[k] = x * x + variance
            spread += c.weights[k] * spread_of_square(x, variance)
        if c.weights[m.n_terms + k]:
            p.expected[m.n_terms + k] = expected_size(x, variance, c.series.non_negative)
            spread += c.weights[m.n_terms + k] * sqrt(variance)
    if c.variance_feedback:  # the last spread returns through the feedback, and through the square that it scales
        spread = p.noise_spread = hypot(spread, (c.variance_feedback + c.weights[1]) * p.noise_spread)
    return spread


cdef void expect_variance(Propagation* p, const Cases* c, size t) noexcept nogil:
    """Write the expected conditional variance at ``t``, and how much it varies over paths."""
    cdef const Model* m = &c.series.model
    cdef Effects at = effects_at(&c.series, t)
    cdef double mean = c.series.mean[t], scale = at.scale * c.series.spread[t]
    cdef double spread = expect_terms(p, c, t) * square(scale), variance
    cdef double of_mean = p.level_variance[t] * square(at.scale) if at.scale else 0.0
    on_mean = mean_weights(m, c.weights)
    write_noise(m, c.weights, p.basis, 1, p.noise + t)
    p.noise[t] += carried_noise(m, c.theta, p.carried, 0)
    if c.variance_feedback:
        p.noise[t] += c.variance_feedback * p.noise[t - 1]
    variance = step_variance(on_mean, p.noise[t], mean, mean * mean + of_mean, scale) if scale else 0.0
    if of_mean and (on_mean.of_mean or on_mean.of_square):
        spread += step_variance(on_mean, 0.0, sqrt(of_mean), spread_of_square(mean, of_mean), at.scale)
    variance = observed_variance(&c.series, t, variance, mean, mean * mean + of_mean)
    if c.series.kept < 1:
        spread += zero_odds(&c.series) * spread_of_square(mean, of_mean)
    if is_gap(variance) and not is_gap(c.theta[0]):
        variance = INFINITY
    least = least_forecast_variance(mean, c.extra_variance, c.series.non_negative, at)
    p.innovation_variance[t] = larger(variance, larger(least - of_mean, 0))
    p.variance_spread[t] = spread


cdef void add_jointly(Propagation* p, const Cases* c, const Response* r, size first, double variance) noexcept nogil:
    """Add one innovation to the variance of the steps' total, and to their covariances."""
    cdef double total = 0
    cdef size t
    for k in range(c.n_steps):
        t = c.known + c.steps[k] - 1
        p.weighted_response[k] = c.series.scale[t] * r.level[t - first] if first <= t < first + r.n else 0.0
        if t == first and not r.lasting:
            p.weighted_response[k] = effects_at(&c.series, t).divisor
        total += p.weighted_response[k]
    p.total_variance += variance * total * total
    for a in range(c.n_steps if p.covariance else 0):
        if p.weighted_response[a]:
            for b in range(c.n_steps):
                p.covariance[a * c.n_steps + b] += variance * p.weighted_response[a] * p.weighted_response[b]


cdef int add_innovation(Propagation* p, const Cases* c, const Response* r, size first, double variance) except -1 nogil:
    """Add one innovation to the variances of the later levels and inputs."""
    cdef size n = min(r.n, c.series.n - first)
    for lag in range(n):  # no response stays none, even of an infinite variance
        p.level_variance[first + lag] += variance * square(r.level[lag]) if r.level[lag] else 0.0
        p.input_variance[first + lag] += variance * square(r.input[lag]) if r.input[lag] else 0.0
    if p.covariance or p.wants_total:
        add_jointly(p, c, r, first, variance)
    return spend(3 * n + (square(c.n_steps) if p.covariance else c.n_steps)) if n > 64 or p.covariance else 0


cdef int propagate(Propagation* p, const Cases* c, double intercept_share, double most) except -1 nogil:
    """Fill the variances of the case in hand, one unknown value at a time.

    The intercept's own error has ``intercept_share`` of the variance of the first open step after
    the last value, or of ``most`` if that is less, and lasts.
    """
    cdef const Series* s = &c.series
    cdef size first = c.first_uncertain - s.model.memory, unseen = c.known
    fill(p.input_variance + first, s.n - first, 0.0)
    fill(p.level_variance + first, s.n - first, 0.0)
    copy(p.noise + first, s.noise + first, c.known - first)
    p.total_variance = p.intercept_variance = p.noise_spread = 0
    while unseen > c.first_uncertain and is_gap(s.value[unseen - 1]):
        unseen -= 1
    respond(&p.ahead, c, unseen, False)
    for t in range(c.first_uncertain, s.n):
        if not is_gap(s.value[t]):
            continue
        expect_variance(p, c, t)
        variance = p.innovation_variance[t] / square(effects_at(s, t).divisor)
        if variance and t < unseen:
            respond(&p.other, c, t, False)
        if variance:
            add_innovation(p, c, &p.other if t < unseen else &p.ahead, t, variance)
        if t < unseen or s.scale[t] < s.near_closed_threshold or p.intercept_variance:
            continue
        if intercept_share and variance:
            p.intercept_variance = intercept_share * smaller(variance / square(s.spread[t]), most)
            respond(&p.other, c, t, True)
            add_innovation(p, c, &p.other, t, p.intercept_variance)
    return spend(30.0 * (s.n - c.first_uncertain) * s.model.n_terms)


def forecast_moments(given, size lo, size hi, size capacity, uncertainty, out):
    """Fill the cases ``lo:hi`` of the arrays of ``out``. Its ``total_var`` and ``cov`` may be None."""
    cdef Arena arena = Arena()
    cdef Cases c
    cdef Propagation p
    open_cases(&c, given, capacity, arena)
    open_propagation(&p, &c, capacity, arena)
    cdef const double* share = reals(uncertainty.intercept_share)
    cdef const double* most = reals(uncertainty.most_variance)
    cdef double* mean = reals(out.mean)
    cdef double* variance = reals(out.var)
    cdef double* variation = reals(out.variation)
    cdef double* inherited = reals(out.inherited)
    cdef double* intercept_variance = reals(out.intercept_var)
    cdef double* total_variance = reals(out.total_var)
    cdef double* covariances = reals(out.cov)
    cdef size t, cell
    p.wants_total = total_variance != NULL
    with nogil:
        for case in range(hi - 1, lo - 1, -1):
            start_case(&c, case)
            p.covariance = covariances + case * c.n_steps * c.n_steps if covariances else NULL
            propagate(&p, &c, share[c.index], most[c.index])
            intercept_variance[case] = p.intercept_variance
            if total_variance:
                total_variance[case] = p.total_variance
            for k in range(c.n_steps):
                t = c.known + c.steps[k] - 1
                cell = case * c.n_steps + k
                if t < c.known:
                    continue
                own = p.innovation_variance[t]
                scale = c.series.scale[t]
                earlier = p.level_variance[t] * square(scale) if scale else 0.0
                mean[cell] = c.series.mean[t]
                variance[cell] = own + earlier
                variation[cell] = p.variance_spread[t] / own if own else 0.0
                inherited[cell] = earlier / (own + earlier) if earlier and t > c.first_uncertain else 0.0
