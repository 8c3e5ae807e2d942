# A case is a forecast of one series from one origin. A series' cases stand together, earliest first.
# Kernels take them last to first, so that one run of the filter serves them all.


cdef struct Cases:
    Series series
    # By series.
    const double* thetas
    const double* basis_weights
    const double* start_levels
    # By case.
    const int64_t* owner
    const int64_t* n_known
    const int64_t* all_steps  # increasing; those below 1 are passed over
    size n_steps
    # The case in hand. Places count the loaded points.
    size index  # of its series
    const double* theta
    const double* weights
    const int64_t* steps
    size known  # the place of step 1
    size first_uncertain
    size rewindable  # the series that is loaded from its start, or -1


cdef int open_cases(Cases* c, object given, size capacity, Arena arena) except -1:
    open_series(&c.series, given.model, given.data, capacity, arena)
    c.thetas, c.basis_weights, c.start_levels = reals(given.theta), reals(given.basis), reals(given.start_level)
    c.owner, c.n_known = integers(given.owner), integers(given.known)
    c.all_steps, c.n_steps = integers(given.steps), given.steps.shape[1]
    c.series.fixed_start, c.rewindable = True, -1
    return 0


cdef void select_series(Cases* c, size i) noexcept nogil:
    cdef const Model* m = &c.series.model
    c.index, c.theta, c.weights = i, c.thetas + i * m.n_mean, c.basis_weights + i * m.n_basis
    c.series.start_level = c.start_levels[i]


cdef size needless_points(const Series* s, size i, size known) noexcept nogil:
    """Without feedback a forecast needs only the last lags, if those are known."""
    cdef size first = max(known - s.model.lost, 0)
    if s.model.n_feedback or s.model.marginal_start:
        return 0
    for t in range(first, known):
        if is_gap(s.data.values[s.data.start[i] + t]):
            return 0
        for j in range(s.model.n_regressors):
            if is_gap(regressor_at(s, i, t, j)):
                return 0
    return first


cdef size earliest_needed_gap(const Series* s, size known) noexcept nogil:
    """The start of the earliest gap that the next step depends on, or else ``known``."""
    cdef size first = known, reach = known - s.model.longest_lag
    for t in range(known - 1, -1, -1):
        if is_gap(s.value[t]):
            first = t
        elif t < reach or (t < first - 1 and first < reach):
            break
    return first


cdef int replay(Cases* c, size skip, size known, size horizon) except -1 nogil:
    cdef Series* s = &c.series
    load(s, c.index, skip, known, horizon)
    run_filter(s, c.theta)
    if s.model.carry:
        update_term_sizes(s)
        run_noise(s, c.theta, c.weights)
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
            skip = needless_points(&c.series, i, known)
        replay(c, skip, known, horizon)
        c.rewindable = -1 if skip else i
    c.known = known - skip
    c.first_uncertain = earliest_needed_gap(&c.series, c.known)
    return 0


def forecast_means(given, size lo, size hi, size capacity, result):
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


def filter_sample(given, size lo, size hi, size capacity, offsets, means, variances, used_rows):
    """Write the one-step moments of the series ``lo:hi`` from their offsets on, and which rows a fit uses."""
    cdef Arena arena = Arena()
    cdef Cases c
    open_cases(&c, given, capacity, arena)
    cdef Series* s = &c.series
    cdef const int64_t* first = integers(offsets)
    cdef double* mean = reals(means)
    cdef double* variance = reals(variances)
    cdef uint8_t* used = flags(used_rows)
    with nogil:
        for i in range(lo, hi):
            select_series(&c, i)
            load_sample(s, i)
            run_filter(s, c.theta)
            update_term_sizes(s)
            run_noise(s, c.theta, c.weights)
            for t in range(s.n):
                found = step_variance(&s.model, c.weights, s.noise[t], s.mean[t], square(s.mean[t]), s.scale[t])
                mean[first[i] + t], variance[first[i] + t] = s.mean[t], larger(found, 0)
                used[first[i] + t] = t >= s.first_row and s.row_weight[t] > 0 and not is_gap(s.value[t])
            spend(<double> s.n * (50 + 6 * s.model.n_mean))
