# The mean stage: weighted least squares under bounds and a normal prior, by Gauss-Newton steps.

from libc.math cimport fabs, log

cdef const double SUFFICIENT_DECREASE = 0.4  # the share of its promised gain that a step must deliver
cdef const double MAX_PERSISTENCE_UNDER_TREND = 0.95  # at 1 the slope would be summed twice
cdef const double SPARSE_RESIDUAL_VARIANCE = 0.8  # at least: zeros that fit perfectly must not silence the prior
cdef const double SHORTEST_STEP = 1e-5
cdef const double NEGLIGIBLE_CHANGE = 1e-13  # below it the loss has no digits left to judge a step by


cdef struct Limits:
    Bounds on_signed  # for a series that may be negative
    Bounds on_non_negative


cdef Limits read_limits(object given) except *:
    upper = reals(given.upper)
    summed = reals(given.summed)
    return Limits(
        Bounds(reals(given.lower_signed), upper, summed), Bounds(reals(given.lower_non_negative), upper, summed)
    )


cdef struct MeanStage:
    Limits limits
    double* prior_mean  # of the mean parameters
    double* before  # those before the step
    double* target  # and after it, if it is taken in full
    double residual_variance  # of the weighted residuals, at the last step
    Jacobian jacobian
    Equations equations
    Solver solver


cdef struct Stages:
    Series series
    MeanStage mean
    VarianceStage variance


cdef int open_stages(Stages* w, object problem, object data, size capacity, Arena arena) except -1:
    open_series(&w.series, problem.model, data, capacity, arena)
    open_variance_stage(&w.variance, &w.series, problem.variance, capacity, arena)
    cdef MeanStage* stage = &w.mean
    cdef size m = w.series.model.n_mean
    stage.limits = read_limits(problem.bounds)
    stage.prior_mean = arena.reals(m)
    stage.before = arena.reals(m)
    stage.target = arena.reals(m)
    stage.jacobian = new_jacobian(&w.series, capacity, arena)
    stage.equations = new_equations(m, arena)
    stage.solver = new_solver(m, arena)
    return 0


cdef inline Bounds bounds_of(const Stages* w) noexcept nogil:
    return w.mean.limits.on_non_negative if w.series.non_negative else w.mean.limits.on_signed


cdef int update_mean(Series* s, const double* theta) except -1 nogil:
    """As ``run_filter``. Lags that are all known make a plain regression, which vectorises."""
    cdef const Model* m = &s.model
    spend(<double> s.n * (20 + 3 * m.n_mean))
    if s.has_gaps or m.running_intercept or not m.linear:
        run_filter(s, theta)
        return 0
    s.intercept = theta[0]
    combine(s.mean, s.n, m.base, theta, s.terms, m.n_terms)
    for t in range(s.n):
        s.error[t] = s.value[t] - s.mean[t]
    return 0


cdef double mean_equations(Stages* w, const double* theta) except? -1 nogil:
    """Fill the linearised normal equations. Returns the weighted sum of squared residuals."""
    cdef Series* s = &w.series
    update_jacobian(&w.mean.jacobian, s, theta)
    return normal_equations(&w.mean.equations, w.mean.jacobian.rows, s.error, w.variance.mean_weight, s.first_row, s.n)


cdef double data_loss(const Stages* w) noexcept nogil:
    """Return the weighted sum of squared residuals, or under a quasi-likelihood the Poisson deviance."""
    cdef const Series* s = &w.series
    cdef double total = 0, y
    if not w.variance.quasi_poisson:
        for t in range(s.first_row, s.n):
            total += w.variance.mean_weight[t] * square(s.error[t])
        return total
    for t in range(s.first_row, s.n):  # the Poisson deviance, which has the same slope
        y = s.mean[t] + s.error[t]
        total += 2 * s.row_weight[t] * ((y * log(y / s.mean[t]) if y > 0 else 0.0) - s.error[t])
    return total


cdef double penalised_loss(const Stages* w, const double* theta, const double* prior) noexcept nogil:
    cdef double penalty = 0
    for j in range(w.series.model.n_mean):
        penalty += prior[j] * square(theta[j] - w.mean.prior_mean[j])
    return data_loss(w) + w.mean.residual_variance * penalty


cdef bint is_admissible(const Model* m, const double* theta) noexcept nogil:
    """Whether the level forgets its start, and has any stationary mean that the model needs."""
    cdef double feedback = 0
    for k in range(1 + m.n_lags, m.n_dynamic):
        feedback += fabs(theta[k])
    if m.has_trend and m.trend_accumulates and persistence(m, theta) > MAX_PERSISTENCE_UNDER_TREND:
        return False
    return feedback < 1 and not (m.marginal_start and fabs(persistence(m, theta)) >= 1 - 1e-9)


cdef double propose_step(Stages* w, const double* theta, const double* prior) except? -1 nogil:
    """Write the linearised solution in ``target``. Returns the gain that it promises."""
    cdef const Series* s = &w.series
    cdef MeanStage* stage = &w.mean
    cdef double squares = mean_equations(w, theta), least = 1e-9 * (1.0 if w.variance.weighted else s.floor)
    if s.data.sparse[s.index] and (s.scaled or s.model.log_link) and w.variance.weighted:
        least = SPARSE_RESIDUAL_VARIANCE
    stage.residual_variance = 1.0 if s.model.running_intercept else larger(squares / s.n_rows, least)
    for j in range(s.model.n_mean):
        stage.equations.matrix[j][j] += stage.residual_variance * prior[j]
        stage.equations.right[j] -= stage.residual_variance * prior[j] * (theta[j] - stage.prior_mean[j])
        stage.before[j] = stage.target[j] = theta[j]
    return solve(&stage.solver, &stage.equations, bounds_of(w), stage.target)


cdef double line_search(
    Stages* w, double* theta, const double* prior, double length, double gain, bint checked
) except -1 nogil:
    """Halve the step until it is admissible and, if ``checked``, gains enough. Returns its length."""
    cdef Series* s = &w.series
    cdef double loss = penalised_loss(w, theta, prior) if checked else 0.0
    while length:
        for j in range(s.model.n_mean):
            theta[j] = w.mean.target[j] - (1 - length) * (w.mean.target[j] - w.mean.before[j])
        if is_admissible(&s.model, theta):
            update_mean(s, theta)
            if not checked or penalised_loss(w, theta, prior) <= loss - SUFFICIENT_DECREASE * length * gain:
                return length
        length = length / 2 if length > SHORTEST_STEP else 0.0
    copy(theta, w.mean.before, s.model.n_mean)
    update_mean(s, theta)
    return 0.0


cdef double mean_stage(
    Stages* w, double* theta, const double* prior, size n_steps, double first_length, double tol
) except? -1 nogil:
    """Take up to ``n_steps`` steps. Returns the first's mean square change of the fit, in residual variances."""
    cdef bint linear = w.series.model.linear
    cdef double moved = 0, gain, change, length
    for step in range(n_steps):
        gain = propose_step(w, theta, prior)
        change = gain / (w.series.n_rows * w.mean.residual_variance)
        length = line_search(w, theta, prior, first_length, gain, not linear and change > NEGLIGIBLE_CHANGE)
        if step == 0:
            moved = change * square(length / first_length)
        if linear or change * length * length < tol * tol:
            break
    return moved
