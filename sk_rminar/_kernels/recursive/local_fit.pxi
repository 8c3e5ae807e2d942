# Four-stage weighted least squares on each series alone. A pass is a mean and a variance stage, twice.

from libc.math cimport INFINITY, log

cdef const double PINNED = 1e40  # a prior precision that no data can move

cdef enum:
    OPENING_STEPS = 4  # Gauss-Newton steps in each stage of the first pass; later stages take one
    SINGLE_PASS_STEPS = 50
    STAGES_BEFORE_HALVING = 10  # after these, every other step is halved, which breaks a cycle


cdef struct Settings:
    size max_iter  # passes
    double tol  # of the change in a stage, in residual standard deviations
    double min_rows  # a series with fewer is not fitted
    const double* starts  # pairs: the sum of the lags' coefficients, and that of the feedback
    size n_starts
    const double* prior  # by parameter: the precision before any shrinkage, for data of variance 1
    const int64_t* group  # by parameter: neighbours of one number are shrunk together; -1 is not shrunk
    const double* most_prior  # by parameter: the precision that shrinkage may reach, likewise
    const int64_t* needs  # by parameter: a series shorter than this leaves it at zero
    const double* initial  # by parameter: where those beyond the recursion's terms start
    bint has_priors  # any ``prior`` is above 0
    bint has_groups  # any parameter is shrunk
    double threshold  # a group keeps the part of its squared size above this many sampling variances
    double least_signal  # and at least this many


cdef Settings read_settings(object given) except *:
    return Settings(
        given.max_iter, given.tol, given.min_rows, reals(given.starts), len(given.starts),
        reals(given.prior), integers(given.group), reals(given.most_prior), integers(given.needs),
        reals(given.initial), given.has_priors, given.has_groups, given.threshold, given.least_signal,
    )


cdef struct Estimates:
    # By series.
    double* theta  # mean parameters
    double* lam  # free variance parameters
    double* prior  # precisions, after shrinkage
    double* start_level
    double* near_closed_threshold
    double* n_rows
    double* shrunk_freedom  # what the shrunken parameters count for
    int64_t* n_passes
    int64_t* dropped  # the first regressor that the others explain, counted from 1
    uint8_t* converged


cdef Estimates read_estimates(object given) except *:
    return Estimates(
        reals(given.theta), reals(given.lam), reals(given.prior), reals(given.start_level),
        reals(given.near_closed_threshold), reals(given.n_rows), reals(given.shrunk_freedom),
        integers(given.n_iter), integers(given.dropped), flags(given.converged),
    )


cdef void place_start(const Stages* w, double* theta, double level, double on_lags, double on_feedback) noexcept nogil:
    """Set coefficients with these sums, and the intercept that gives them the mean ``level``."""
    cdef const Model* m = &w.series.model
    cdef Bounds bounds = bounds_of(w)
    on_lags = on_lags if m.n_lags else 0.0
    on_feedback = on_feedback if m.n_feedback else 0.0
    if bounds.summed[0]:
        on_lags = 1 - on_feedback
    if m.n_lags and on_lags > m.n_lags * bounds.upper[1]:
        on_lags = m.n_lags * bounds.upper[1]
        on_feedback = 1 - on_lags if bounds.summed[0] else on_feedback
    for k in range(1, m.n_dynamic):
        theta[k] = on_lags / m.n_lags if k <= m.n_lags else on_feedback / m.n_feedback
    theta[0] = clip(level * (1 - on_lags - on_feedback) - m.base, bounds.lower[0], bounds.upper[0])


cdef void set_first_weights(Stages* w, const double* theta) noexcept nogil:
    """Weight the first stage as if all inputs had variance 1, or for a quasi-likelihood by the mean."""
    cdef Series* s = &w.series
    cdef VarianceStage* v = &w.variance
    update_term_sizes(s)
    update_basis(v, s)
    fill(v.basis_weights, s.model.n_terms, v.weighting != PEARSON)
    v.basis_weights[s.model.mean_feature] = v.weighting == PEARSON
    write_variance(v, s, theta, v.variance)
    update_weights(v, s)


cdef int choose_start(Stages* w, const Settings* settings, double* theta, double mean) except -1 nogil:
    """Set the starting parameters. With feedback the loss has several valleys, so take the best of a few."""
    cdef Series* s = &w.series
    cdef const double* best = settings.starts
    cdef double level = log(mean) if s.model.log_link else mean, lowest = INFINITY, loss
    copy(theta, settings.initial, s.model.n_mean)
    if s.model.has_trend:  # the intercept is where the trend starts from
        fill(s.scale, s.n, 1.0)
        fill(s.shift, s.n, 0.0)
        s.near_closed_threshold = 0.0
        level = larger(mean_input(s, start_span(s)), s.least_level)
    if not s.model.linear:
        place_start(w, theta, level, best[0], best[1])
    else:
        place_start(w, theta, 0.0, 0.0, 0.0)
    update_mean(s, theta)
    set_first_weights(w, theta)
    if not s.model.n_feedback:
        return 0
    for trial in range(settings.n_starts):
        start = settings.starts + 2 * trial
        if trial:
            place_start(w, theta, level, start[0], start[1])
            if not is_admissible(&s.model, theta):
                continue
            update_mean(s, theta)
        loss = data_loss(w)
        if loss < lowest:
            best = start
            lowest = loss
    place_start(w, theta, level, best[0], best[1])
    return update_mean(s, theta)


cdef double prior_units(const Series* s, const Settings* settings, double mean) noexcept nogil:
    """Return the variance that priors are relative to: that of the data, if effects add to the mean."""
    cdef double variance = s.floor
    if s.scaled or s.model.log_link or not settings.has_priors:
        return 1.0
    for t in range(s.n):
        variance += 0.0 if is_gap(s.value[t]) else square(s.value[t] - mean) / s.n_rows
    return variance


cdef double shrink_groups(
    Stages* w, const Settings* settings, const double* theta, double* prior, double units
) noexcept nogil:
    """Give each group the prior variance that its estimate shows beyond noise.

    Returns the degrees of freedom that the groups then use.
    """
    cdef size m = w.series.model.n_mean, first = 0, end
    cdef Factor* factor = &w.mean.solver.factor
    cdef Bounds bounds = bounds_of(w)
    cdef double freedom = 0, squares, noise, signal
    for j in range(m):
        factor.free[j] = bounds.lower[j] < bounds.upper[j]
    factorise(factor, w.mean.equations.matrix)
    while first < m:
        end = first
        squares = 0.0
        noise = 0.0
        while end < m and settings.group[end] == settings.group[first] >= 0:
            inverse_column(factor, end, w.mean.target)
            squares += square(theta[end])
            noise += w.mean.residual_variance * w.mean.target[end]
            end += 1
        signal = larger(larger(squares - settings.threshold * noise, settings.least_signal * noise), 1e-300)
        for j in range(first, end):
            prior[j] = larger(prior[j], smaller((end - first) / signal, settings.most_prior[j] / units))
            freedom += signal / (signal + noise)
        first = max(end, first + 1)
    return freedom


cdef size first_dropped(const Factor* factor, size first, size count) noexcept nogil:
    """Which of these columns, counted from 1, the last solve first found collinear; or 0."""
    for j in range(count):
        if is_dropped(factor, first + j):
            return j + 1
    return 0


cdef double variance_stage(Stages* w, const double* theta, double* lam, size stage, double tol) except? -1 nogil:
    """Update the variance parameters. Returns the mean square relative change of the variances."""
    cdef VarianceStage* v = &w.variance
    update_basis(v, &w.series)
    if not v.n_free:
        return 0.0
    if w.series.model.garch:
        return garch_stage(v, &w.series, theta, lam, stage, tol)
    variance_equations(v, &w.series, theta)
    cdef double change = variance_step(&v.damping, &v.equations, lam, stage * v.weighted)
    return change / w.series.n_rows if v.weighted else 0.0


cdef int alternate_stages(Stages* w, const Settings* settings, Estimates* out, size i, double units) except -1 nogil:
    """Repeat the mean and variance stages on the loaded series until neither moves."""
    cdef Series* s = &w.series
    cdef const Model* m = &s.model
    cdef size n_steps
    cdef double moved, first_length
    theta = out.theta + i * m.n_mean
    prior = out.prior + i * m.n_mean
    lam = out.lam + i * w.variance.n_free
    for stage in range(2 * settings.max_iter):
        if stage:
            update_variance(&w.variance, s, theta, lam)
            update_weights(&w.variance, s)
        n_steps = SINGLE_PASS_STEPS if settings.max_iter == 1 else OPENING_STEPS if stage < 2 else 1
        first_length = 0.5 if stage > STAGES_BEFORE_HALVING and stage % 2 else 1.0
        moved = mean_stage(w, theta, prior, n_steps, first_length, settings.tol)
        out.dropped[i] = first_dropped(&w.mean.solver.factor, m.n_dynamic, m.n_regressors)
        if settings.has_groups and stage == 1:
            out.shrunk_freedom[i] = shrink_groups(w, settings, theta, prior, units)
            moved = INFINITY
        moved = larger(moved, variance_stage(w, theta, lam, stage, settings.tol))
        out.n_passes[i] = stage // 2 + 1
        if (stage and moved < square(settings.tol)) or (m.linear and not w.variance.weighted):
            out.converged[i] = True
            break
    return 0


def fit_each(problem, data, rows, size longest, given_settings, estimates):
    """Fit the series ``rows``. Their ``start_level`` arrives holding their means."""
    cdef Arena arena = Arena()
    cdef Stages w
    open_stages(&w, problem, data, longest, arena)
    cdef Settings settings = read_settings(given_settings)
    cdef Estimates out = read_estimates(estimates)
    cdef const int64_t* chosen = integers(rows)
    cdef size n_chosen = len(rows), m = w.series.model.n_mean, i
    with nogil:
        for number in range(n_chosen):
            i = chosen[number]
            load_sample(&w.series, i)
            out.n_rows[i] = w.series.n_rows
            w.series.start_level = out.start_level[i]
            if w.series.n_rows >= settings.min_rows:
                units = prior_units(&w.series, &settings, out.start_level[i])
                for j in range(m):
                    out.prior[i * m + j] = (settings.prior[j] if w.series.n >= settings.needs[j] else PINNED) / units
                choose_start(&w, &settings, out.theta + i * m, out.start_level[i])
                alternate_stages(&w, &settings, &out, i, units)
                out.start_level[i] = w.series.start_level
                out.near_closed_threshold[i] = w.series.near_closed_threshold
