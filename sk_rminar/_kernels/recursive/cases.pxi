# A case is a forecast of one series from one origin. A series' cases stand together, earliest first.
# Kernels take them last to first, so that one run of the filter serves them all.

from libc.math cimport sqrt

cdef const double LARGEST_RESIDUAL = 3.0  # in standard deviations, so that no few rows make an autocorrelation


cdef struct Cases:
    Series series
    # By series.
    const double* thetas  # mean parameters
    const double* basis_weights  # of each basis feature in the variance
    const double* variance_feedbacks  # GARCH's coefficient of the last noise
    const double* start_levels
    const double* near_closed_thresholds
    const double* least_levels  # of a forecast, which never calls a count impossible
    const double* extra_variances  # what a forecast's variance has at least, beyond that of rounding
    const double* lasting_shares  # of an unknown value's shock, which the later steps inherit
    # By case.
    const int64_t* owner  # its series
    const int64_t* n_known  # the points that its forecast may use
    const int64_t* all_steps  # increasing; those below 1 are passed over
    size n_steps  # of each case
    # The case in hand. Places count the loaded points.
    size index  # of its series
    const double* theta
    const double* weights  # its basis weights
    double variance_feedback
    double extra_variance
    const int64_t* steps
    size known  # the place of step 1
    size first_uncertain  # the place of the earliest gap that the forecast depends on
    size rewindable  # the series that is loaded from its start, or -1


cdef int open_cases(Cases* c, object given, size capacity, Arena arena) except -1:
    open_series(&c.series, given.model, given.data, capacity, arena)
    c.thetas = reals(given.theta)
    c.basis_weights = reals(given.basis)
    c.variance_feedbacks = reals(given.variance_feedback)
    c.start_levels = reals(given.start_level)
    c.owner = integers(given.owner)
    c.n_known = integers(given.known)
    c.all_steps = integers(given.steps)
    c.n_steps = given.steps.shape[1]
    c.near_closed_thresholds = reals(given.near_closed_threshold)
    c.least_levels = reals(given.least_level)
    c.extra_variances = reals(given.extra_variance)
    c.lasting_shares = reals(given.lasting_share)
    c.series.is_fitted = True
    c.rewindable = -1
    return 0


cdef void select_series(Cases* c, size i) noexcept nogil:
    cdef const Model* m = &c.series.model
    c.index = i
    c.theta = c.thetas + i * m.n_mean
    c.weights = c.basis_weights + i * m.n_basis
    c.variance_feedback = c.variance_feedbacks[i]
    c.series.start_level = c.start_levels[i]
    c.series.near_closed_threshold = c.near_closed_thresholds[i]
    c.extra_variance = c.extra_variances[i]


cdef inline size needless_points(const Model* m, size known) noexcept nogil:
    """Return how many first points a forecast can skip: without feedback it needs only the last lags."""
    return 0 if m.n_feedback or m.marginal_start or m.has_trend or m.garch else max(known - m.lost, 0)


cdef bint is_fully_known(const Series* s, size end) noexcept nogil:
    for t in range(end):
        if value_weight_at(s, t) < 1:
            return False
    return True


cdef size earliest_needed_gap(const Series* s, size known) noexcept nogil:
    """The start of the earliest gap that the next step depends on, or else ``known``."""
    cdef size first = known, reach = known - s.model.longest_lag
    for t in range(known - 1, -1, -1):
        if is_gap(s.value[t]):
            first = t
        elif t < reach or (t < first - 1 and first < reach):
            break
    return first


cdef void replay_noise(Cases* c) noexcept nogil:
    cdef Series* s = &c.series
    update_term_sizes(s)
    run_noise(s, c.theta, c.weights)
    if s.model.garch and s.n:
        feed_back_noise(s, c.weights, c.variance_feedback, s.noise)
        fill(s.noise - 1, 1, s.noise[0])


cdef int replay(Cases* c, size skip, size known, size horizon) except -1 nogil:
    """Load the series in hand, and run the filter over it and ``horizon`` steps beyond."""
    cdef Series* s = &c.series
    load(s, c.index, skip, known, horizon)
    s.least_level = larger(s.least_level, c.least_levels[c.index])
    run_filter(s, c.theta)
    if s.model.carry or s.model.garch:
        replay_noise(c)
    return spend(<double> s.n * (30 + 3 * s.model.n_mean))


cdef void rewind(Cases* c, size known, size horizon) noexcept nogil:
    """Forget the values from an earlier origin on. That overwrites nothing that still earlier ones know."""
    c.series.n = known + horizon
    fill(c.series.value + known, horizon, NAN)
    run_level(&c.series, c.theta, known)


cdef int start_case(Cases* c, size case) except -1 nogil:
    """Run the means up to the case's last step."""
    cdef size i = c.owner[case], known = c.n_known[case], skip = 0
    c.steps = c.all_steps + case * c.n_steps
    cdef size horizon = max(c.steps[c.n_steps - 1], 1)
    if i == c.rewindable and known <= c.known and known + horizon <= c.series.n:
        rewind(c, known, horizon)
        spend(50 * horizon)
    else:
        select_series(c, i)
        if not (case and c.owner[case - 1] == i):
            skip = needless_points(&c.series.model, known)
        replay(c, skip, known, horizon)
        if skip and not is_fully_known(&c.series, known - skip):
            skip = 0
            replay(c, skip, known, horizon)
        c.rewindable = -1 if skip else i
    c.known = known - skip
    c.first_uncertain = earliest_needed_gap(&c.series, c.known)
    return 0


def forecast_means(given, size lo, size hi, size capacity, result):
    """Write the means of the cases ``lo:hi`` at their steps ahead."""
    cdef Arena arena = Arena()
    cdef Cases c
    open_cases(&c, given, capacity, arena)
    cdef double* out = reals(result)
    with nogil:
        for case in range(hi - 1, lo - 1, -1):
            start_case(&c, case)
            for k in range(c.n_steps):
                if c.steps[k] > 0:
                    out[case * c.n_steps + k] = c.series.mean[c.known + c.steps[k] - 1]


cdef int replay_sample(Cases* c, size i, size skip=0) except -1 nogil:
    cdef Series* s = &c.series
    select_series(c, i)
    load_sample(s, i, skip)
    s.least_level = larger(s.least_level, c.least_levels[i])
    run_filter(s, c.theta)
    replay_noise(c)
    return spend(<double> s.n * (50 + 6 * s.model.n_mean))


cdef void write_sample_variances(const Cases* c, double* out) noexcept nogil:
    cdef const Series* s = &c.series
    cdef const double* mean = s.mean
    cdef const double* scale = s.scale
    cdef const double* spread = s.spread
    cdef double extra_variance = c.extra_variance
    cdef bint non_negative = s.non_negative
    on_mean = mean_weights(&s.model, c.weights)
    for t in range(s.n):
        out[t] = step_variance(on_mean, s.noise[t], mean[t], square(mean[t]), scale[t] * spread[t])
    for t in range(s.n if s.model.bounded or s.kept < 1 else 0):
        out[t] = observed_variance(s, t, out[t], mean[t], square(mean[t]))
    for t in range(s.n):
        out[t] = larger(out[t], least_forecast_variance(mean[t], extra_variance, non_negative, Effects(scale[t], 0, 1)))


cdef inline bint is_used(const Series* s, size t) noexcept nogil:
    return t >= s.first_row and s.row_weight[t] > 0 and not is_gap(s.value[t])


def filter_sample(given, size lo, size hi, size capacity, offsets, out):
    """Write the one-step moments of the series ``lo:hi`` from their offsets on, and which rows a fit uses."""
    cdef Arena arena = Arena()
    cdef Cases c
    open_cases(&c, given, capacity, arena)
    cdef const int64_t* first = integers(offsets)
    cdef double* mean = reals(out.mean)
    cdef double* variance = reals(out.var)
    cdef double* level = reals(out.level)
    cdef double* value_weights = reals(out.value_weight)
    cdef uint8_t* used = flags(out.used)
    with nogil:
        for i in range(lo, hi):
            replay_sample(&c, i)
            write_sample_variances(&c, variance + first[i])
            for t in range(c.series.n):
                mean[first[i] + t] = c.series.mean[t]
                level[first[i] + t] = c.series.level[t]
                value_weights[first[i] + t] = value_weight_at(&c.series, t)
                used[first[i] + t] = is_used(&c.series, t)


cdef struct ResidualSums:
    # Sums over the rows of a sample, with z the scaled residual.
    double rows
    double squares  # of z
    double capped_squares  # of z, each at most 1
    double inside  # the normal interval of the given half width, widened to whole numbers
    double mean
    double variance
    double autocorrelation  # of z, averaged over the lags; not a sum


cdef void mark_informative(
    const Series* s, double least_value_weight, double* variance, double* used
) noexcept nogil:
    """Mark in ``used`` the rows that say something of the law, and give the others a harmless variance.

    The loops are apart so that they vectorise.
    """
    cdef double least_scale = least_value_weight * s.near_closed_threshold
    for t in range(s.n):
        used[t] = 1.0 if s.row_weight[t] + 0 * s.value[t] > 0 else 0.0  # not at a gap
    for t in range(s.n):
        used[t] *= 1.0 if s.scale[t] >= least_scale else 0.0
    for t in range(s.n):
        used[t] *= 1.0 if variance[t] > 0 else 0.0
    for t in range(s.n):
        own = variance[t]
        variance[t] = own if used[t] > 0 else 1.0


cdef double smoothed_autocorrelation(const Series* s, double* variance, const double* used, double rows) noexcept nogil:
    """Return the mean product of a scaled residual with the exponential average of about √rows before it.

    The residuals overwrite their variances, in a loop of their own that vectorises.
    """
    cdef double gain = 1 / sqrt(larger(rows, 1)), average = 0, total = 0, averages = 0, products = 0, squares = 0
    cdef double* residual = variance
    for t in range(s.first_row, s.n):
        residual[t] = clip(s.error[t] / sqrt(variance[t]), -LARGEST_RESIDUAL, LARGEST_RESIDUAL)
    for t in range(s.first_row, s.n):
        if used[t]:
            z = residual[t]
            total += z
            squares += z * z
            averages += average
            products += z * average
            average = (1 - gain) * average + gain * z
    return (products - total * averages / rows) / larger(squares, rows) if rows else 0.0


cdef ResidualSums residual_sums(
    const Series* s, double* variance, const double* used, double half_width
) noexcept nogil:
    cdef double rows = 0, squares = 0, capped = 0, inside = 0, means = 0, variances = 0, size_squared
    cdef double rounding = 0.5 * s.data.is_integer[s.index]
    for t in range(s.first_row, s.n):
        size_squared = square(used[t] * s.error[t]) / variance[t]
        rows += used[t]
        squares += size_squared
        capped += smaller(size_squared, 1)
        means += used[t] * fabs(s.mean[t])
        variances += used[t] * variance[t]
    for t in range(s.first_row, s.n):
        beyond = fabs(s.error[t]) - rounding
        counted = used[t]
        inside += counted if beyond * fabs(beyond) <= square(half_width) * variance[t] else 0.0
    return ResidualSums(
        rows, squares, capped, inside, means, variances, smoothed_autocorrelation(s, variance, used, rows)
    )


def sum_residuals(given, size lo, size hi, size capacity, double least_value_weight, double half_width, result):
    """Write the ``ResidualSums`` of the series ``lo:hi``."""
    cdef Arena arena = Arena()
    cdef Cases c
    open_cases(&c, given, capacity, arena)
    cdef ResidualSums* out = <ResidualSums*> reals(result)
    cdef double* variance = arena.reals(capacity)
    cdef double* used = arena.reals(capacity)
    with nogil:
        for i in range(lo, hi):
            replay_sample(&c, i)
            write_sample_variances(&c, variance)
            mark_informative(&c.series, least_value_weight, variance, used)
            out[i] = residual_sums(&c.series, variance, used, half_width)
