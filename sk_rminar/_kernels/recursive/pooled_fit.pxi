# Each series under parameters that a panel shares: what it adds to their equations, and its own values.

from libc.math cimport M_PI, fabs

cpdef enum Ownership:
    SHARED  # a variance parameter that is the same for all series
    OWN_SCALE  # times the series' own scale
    OWN_UNITS  # and times its variance, being in the units of the data

cdef enum:
    SCALE_STEPS = 2
    OWN_STEPS = 5  # Gauss-Newton steps from the shared mean parameters toward the series' own


cdef struct PooledSeries:
    # What is shared.
    const double* shared_theta
    const double* shared_lam
    const double* precision  # of the series' mean parameters around the shared ones
    const int64_t* ownership  # by variance parameter
    const int64_t* group  # by mean parameter, as in ``Settings``
    size pivot  # the coefficient that takes up the slack in the sum
    double scale_prior  # in observations
    double group_prior  # in coefficients
    double first_widening  # where ``widening`` starts
    # The loaded series.
    double* theta
    double* lam
    double* prior
    double* units  # of each variance parameter
    double variance  # of the inputs, robustly
    double scale  # of its variance, relative to the panel's
    double widening  # of the grouped parameters' prior variance


cdef PooledSeries open_member(Stages* w, object given, Arena arena) except *:
    cdef size m = w.series.model.n_mean, n_free = w.variance.n_free
    copy(w.mean.prior_mean, reals(given.theta), m)
    return PooledSeries(
        reals(given.theta), reals(given.lam), reals(given.precision), integers(given.ownership),
        integers(given.group), given.pivot, given.scale_prior, given.group_prior, given.first_widening,
        arena.reals(m), arena.reals(n_free), arena.reals(m), arena.reals(n_free), 0.0, 1.0, 1.0,
    )


cdef double robust_variance(const Series* s) noexcept nogil:
    """Estimate the inputs' variance from absolute deviations, which one outlier does not dominate."""
    cdef double mean = mean_input(s, s.n), count = 0, deviation = 0
    for t in range(s.n):
        count += value_weight_at(s, t)
        deviation += value_weight_at(s, t) * fabs(s.input[t] - mean)
    count = larger(count, 1)
    # One more observation, with a Poisson variance, keeps a few equal values from meaning certainty.
    return larger((M_PI / 2 * square(deviation) / count + fabs(mean)) / count, s.floor)


cdef int load_member(Stages* w, PooledSeries* p, size i) except -1 nogil:
    cdef size m = w.series.model.n_mean
    load_sample(&w.series, i)
    copy(p.theta, p.shared_theta, m)
    copy(p.prior, p.precision, m)
    update_mean(&w.series, p.theta)
    update_basis(&w.variance, &w.series)
    p.variance = robust_variance(&w.series)
    p.scale = 1.0
    p.widening = p.first_widening
    return 0


cdef int weigh_member(Stages* w, PooledSeries* p, bint constant) except -1 nogil:
    """Fill the weights and variance equations at the present scale, or under a ``constant`` variance."""
    cdef VarianceStage* v = &w.variance
    for r in range(v.n_free):
        p.units[r] = 1.0 if p.ownership[r] == SHARED else p.scale
        p.units[r] *= p.variance if p.ownership[r] == OWN_UNITS else 1.0
        p.lam[r] = p.shared_lam[r] * p.units[r]
    if constant:
        v.basis_weights[0] = p.variance
        write_variance(v, &w.series, p.theta, v.variance)
    else:
        update_variance(v, &w.series, p.theta, p.lam)
    update_weights(v, &w.series)
    return variance_equations(v, &w.series, p.theta) if v.n_free else 0


cdef void step_scale(const Equations* eq, PooledSeries* p) noexcept nogil:
    """One scoring step for the series' own scale, pulled toward 1."""
    cdef double seen = 0, expected = 0, product
    for r in range(eq.n):
        if p.ownership[r] != SHARED:
            seen += p.lam[r] * eq.right[r]
            for k in range(eq.n):
                product = p.lam[r] * eq.matrix[r][k] * p.lam[k]
                seen -= product if p.ownership[k] == SHARED else 0.0
                expected += 0.0 if p.ownership[k] == SHARED else product
    p.scale = (larger(seen, 0) * p.scale + p.scale_prior) / (expected + p.scale_prior)


cdef int step_own_mean(Stages* w, PooledSeries* p) except -1 nogil:
    """Take one step toward the series' own mean parameters, and rescale the prior of its effects.

    A few series have far stronger effects than the rest.
    """
    cdef size m = w.series.model.n_mean
    cdef double distance = p.group_prior, freedom = p.group_prior
    for j in range(m):
        if p.group[j] >= 0:
            p.prior[j] = p.precision[j] / p.widening
    mean_stage(w, p.theta, p.prior, 1, 1.0, 0.0)
    update_basis(&w.variance, &w.series)
    for j in range(m):
        if p.group[j] >= 0:
            distance += p.precision[j] * square(p.theta[j] - p.shared_theta[j])
            freedom += 1 - p.prior[j] / w.mean.equations.matrix[j][j]
    p.widening = distance / freedom
    return 0


cdef int fit_own_parameters(Stages* w, PooledSeries* p, size n_own_steps) except -1 nogil:
    """Find the series' own scale, and move its mean parameters by this many steps."""
    weigh_member(w, p, False)
    for turn in range(SCALE_STEPS + n_own_steps):
        if w.variance.weighted:
            step_scale(&w.variance.equations, p)
        if 1 <= turn <= n_own_steps:
            step_own_mean(w, p)
        weigh_member(w, p, False)
    return 0


cdef inline bint is_movable(const PooledSeries* p, size j) noexcept nogil:
    """Neither the pivot, nor an intercept that is held at zero."""
    return j != p.pivot and j != 0


cdef inline double pivoted(const Stages* w, const PooledSeries* p, size j, size k) noexcept nogil:
    """The information, given that moving a coefficient of the sum moves the pivot the other way."""
    matrix = w.mean.equations.matrix
    summed = bounds_of(w).summed
    cdef double on_pivot = matrix[j][p.pivot] - summed[j] * matrix[p.pivot][p.pivot]
    return matrix[j][k] - summed[j] * matrix[p.pivot][k] - summed[k] * on_pivot


cdef void add_excess(const Stages* w, const PooledSeries* p, double* matrix, double* right) noexcept nogil:
    """Add each score's square beyond its sampling variance, and how the parameters' spreads enter it."""
    cdef const Series* s = &w.series
    cdef size m = s.model.n_mean
    cdef double noise
    rows = w.mean.jacobian.rows
    score = w.mean.equations.right
    for j in range(m):
        if is_movable(p, j):
            noise = 0.0
            in_sum = bounds_of(w).summed[j]
            for t in range(s.first_row, s.n):
                noise += square(w.variance.mean_weight[t] * s.error[t] * (rows[j][t] - in_sum * rows[p.pivot][t]))
            right[j] += square(score[j] - in_sum * score[p.pivot]) - noise
            for k in range(1 if p.pivot else 0, m):
                matrix[j * m + k] += square(pivoted(w, p, j, k))


cdef void add_equations(const Equations* eq, const double* units, double* total) noexcept nogil:
    """Add the equations, in these units, to ``total``: the matrix and then the right side."""
    for j in range(eq.n):
        unit = units[j] if units else 1.0
        total[eq.n * eq.n + j] += unit * eq.right[j]
        for k in range(eq.n):
            total[j * eq.n + k] += unit * eq.matrix[j][k] * (units[k] if units else 1.0)


def tally_pool(problem, data, rows, size longest, shared, bint opening, mean_sum, variance_sum, excess_sum):
    """Add the equations of the series ``rows`` to the sums. Returns the rows that they hold.

    In the ``opening`` round there is no variance yet. ``excess_sum`` may be None.
    """
    cdef Arena arena = Arena()
    cdef Stages w
    open_stages(&w, problem, data, longest, arena)
    cdef PooledSeries p = open_member(&w, shared, arena)
    cdef const int64_t* chosen = integers(rows)
    cdef double* means = reals(mean_sum)
    cdef double* variances = reals(variance_sum)
    cdef double* excess = reals(excess_sum)
    cdef size n_chosen = len(rows), m = w.series.model.n_mean
    cdef double n_rows = 0
    with nogil:
        for number in range(n_chosen):
            load_member(&w, &p, chosen[number])
            n_rows += w.series.n_rows
            if opening:
                weigh_member(&w, &p, True)
            else:
                fit_own_parameters(&w, &p, 0)
                mean_equations(&w, p.theta)
                add_equations(&w.mean.equations, NULL, means)
            add_equations(&w.variance.equations, p.units, variances)
            if excess:
                add_excess(&w, &p, excess, excess + m * m)
    return n_rows


cdef double own_freedom(Stages* w, const PooledSeries* p) except? -1 nogil:
    """Return the degrees of freedom that the series' own mean parameters use."""
    cdef double freedom = 0, information
    mean_equations(w, p.theta)
    for j in range(w.series.model.n_mean):
        if is_movable(p, j):
            information = pivoted(w, p, j, j)
            freedom += information / (information + p.prior[j])
    return freedom


def apply_pool(problem, data, rows, size longest, shared, bint partial, estimates):
    """Write the parameters of the series ``rows``, with intercepts in their own units."""
    cdef Arena arena = Arena()
    cdef Stages w
    open_stages(&w, problem, data, longest, arena)
    cdef Series* s = &w.series
    cdef PooledSeries p = open_member(&w, shared, arena)
    cdef Estimates out = read_estimates(estimates)
    cdef const int64_t* chosen = integers(rows)
    cdef size n_chosen = len(rows), m = s.model.n_mean, n_free = w.variance.n_free, i
    with nogil:
        for number in range(n_chosen):
            i = chosen[number]
            load_member(&w, &p, i)
            fit_own_parameters(&w, &p, OWN_STEPS if partial and s.n_rows > 0 else 0)
            out.shrunk_freedom[i] = own_freedom(&w, &p) if partial else 0.0
            if s.start_points < s.model.start_points:  # forecasts start from all the first points
                s.start_points = s.model.start_points
                update_mean(s, p.theta)
            p.theta[0] = s.intercept
            out.start_level[i] = s.start_level
            out.n_rows[i] = s.n_rows
            out.near_closed_threshold[i] = s.near_closed_threshold
            copy(out.theta + i * m, p.theta, m)
            copy(out.prior + i * m, p.prior, m)
            copy(out.lam + i * n_free, p.lam, n_free)
