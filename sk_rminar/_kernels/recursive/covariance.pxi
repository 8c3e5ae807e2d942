# The sandwich covariance of the mean and variance parameters together.

from libc.math cimport fabs

cdef const double RIGID = 1e7  # a sum that is fixed counts as this many times the best known coefficient
cdef const double RELATIVE_NUDGE = 1e-6  # of a forward difference
cdef const double LEAST_NUDGE = 1e-9


cdef struct Covariance:
    Sandwich sandwich
    double* nudged  # the mean parameters, with one moved
    double** nudged_variance  # by the parameter moved, and time
    double** features  # the mean's derivatives, then the variance's parts
    double* mean_score_squared  # over time, like the next two
    double* variance_score_squared
    double* score_product
    Equations mean_meat
    Equations variance_meat


cdef Covariance new_covariance(Stages* w, size capacity, Arena arena) except *:
    cdef size m = w.series.model.n_mean, n_free = w.variance.n_free
    cdef double** features = arena.pointers(m + n_free)
    for j in range(m + n_free):
        features[j] = w.mean.jacobian.rows[j] if j < m else w.variance.parts[j - m]
    return Covariance(
        new_sandwich(m + n_free, m, arena), arena.reals(m),
        arena.rows(m if w.variance.moves_with_mean and n_free else 0, capacity), features,
        arena.reals(capacity), arena.reals(capacity), arena.reals(capacity),
        new_equations(m, arena), new_equations(n_free, arena),
    )


cdef inline double nudge(double coefficient) noexcept nogil:
    return RELATIVE_NUDGE * fabs(coefficient) + LEAST_NUDGE


cdef int evaluate(Stages* w, const double* theta, const double* lam) except -1 nogil:
    update_mean(&w.series, theta)
    update_basis(&w.variance, &w.series)
    update_variance(&w.variance, &w.series, theta, lam)
    return 0


cdef int nudge_variances(Covariance* c, Stages* w, const double* theta, const double* lam) except -1 nogil:
    """Write the variances under a small change in each mean parameter."""
    cdef const Series* s = &w.series
    for j in range(s.model.n_mean):
        copy(c.nudged, theta, s.model.n_mean)
        c.nudged[j] += nudge(theta[j])
        evaluate(w, c.nudged, lam)
        for t in range(s.n):
            c.nudged_variance[j][t] = w.variance.variance[t] * square(s.scale[t])
    return 0


cdef void write_corner(Covariance* c, const Stages* w, const double* theta) noexcept nogil:
    """Write how the variance's equations move with θ, by differences. That passes the error in θ on to Λ."""
    cdef const Series* s = &w.series
    cdef const VarianceStage* v = &w.variance
    cdef double total, change
    for r in range(v.n_free):
        for j in range(s.model.n_mean):
            total = 0
            for t in range(s.first_row, s.n):
                change = c.nudged_variance[j][t] / square(s.scale[t]) - v.variance[t]
                total += v.variance_weight[t] * v.parts[r][t] * change
            c.sandwich.corner[r][j] = total / nudge(theta[j])


cdef double write_bread(Covariance* c, Stages* w, const double* theta, const double* prior) except? -1 nogil:
    """Write the bread's two blocks. Returns the mean square of the weighted residuals."""
    cdef size m = w.series.model.n_mean, n_free = w.variance.n_free
    cdef Bounds bounds = bounds_of(w)
    cdef double dispersion = mean_equations(w, theta) / w.series.n_rows
    stiffen_sum(&w.mean.equations, bounds.summed, RIGID)
    for j in range(m):
        copy(c.sandwich.blocks[j], w.mean.equations.matrix[j], m)
        c.sandwich.blocks[j][j] += prior[j] * dispersion
        c.sandwich.factor.free[j] = bounds.lower[j] < bounds.upper[j]
    if n_free:
        variance_equations(&w.variance, &w.series, theta)
    for r in range(n_free):
        copy(c.sandwich.blocks[m + r] + m, w.variance.equations.matrix[r], n_free)
        c.sandwich.factor.free[m + r] = True
    return dispersion


cdef void write_scores(Covariance* c, const Stages* w) noexcept nogil:
    cdef const Series* s = &w.series
    cdef const VarianceStage* v = &w.variance
    cdef double on_mean, on_variance, share
    for t in range(s.first_row, s.n):
        on_mean = v.mean_weight[t] * s.error[t]
        on_variance = v.variance_weight[t] * (square(s.error[t] / s.scale[t]) - v.variance[t])
        share = 1 / s.row_weight[t] if s.row_weight[t] > 0 else 0.0  # a weight counts as that many rows
        c.mean_score_squared[t] = share * square(on_mean)
        c.variance_score_squared[t] = share * square(on_variance)
        c.score_product[t] = share * on_mean * on_variance


cdef int write_meat(Covariance* c, const Stages* w, const double* prior, double dispersion) except -1 nogil:
    """Write the scores' summed outer products, with the priors' share."""
    cdef const Series* s = &w.series
    cdef size m = s.model.n_mean, n = m + w.variance.n_free, j, k
    cdef double** meat = c.sandwich.meat
    write_scores(c, w)
    normal_equations(&c.mean_meat, c.features, s.error, c.mean_score_squared, s.first_row, s.n)
    normal_equations(&c.variance_meat, c.features + m, s.error, c.variance_score_squared, s.first_row, s.n)
    for j in range(m, n, 3):
        for k in range(0, m, 4):
            cross_block(c.features, j, n, k, m, c.score_product, s.first_row, s.n, meat)
    for j in range(m):
        copy(meat[j], c.mean_meat.matrix[j], m)
        meat[j][j] += prior[j] * square(dispersion)
        for k in range(m, n):
            meat[j][k] = meat[k][j]
    for j in range(m, n):
        copy(meat[j] + m, c.variance_meat.matrix[j - m], n - m)
    return 0


cdef void export_pieces(const Sandwich* w, double* bread, double* meat) noexcept nogil:
    cdef size n = w.factor.n
    for j in range(n):
        copy(bread + j * n, w.blocks[j], n)
        copy(meat + j * n, w.meat[j], n)
        if j >= w.n_first:
            copy(bread + j * n, w.corner[j - w.n_first], w.n_first)


def covariances(problem, data, rows, size longest, fit, result, breads, meats):
    """For each of the series ``rows`` in turn, write its covariance matrix, and on request its pieces."""
    cdef Arena arena = Arena()
    cdef Stages w
    open_stages(&w, problem, data, longest, arena)
    cdef Covariance c = new_covariance(&w, longest, arena)
    cdef const int64_t* chosen = integers(rows)
    cdef const double* thetas = reals(fit.theta)
    cdef const double* lams = reals(fit.lam)
    cdef const double* priors = reals(fit.prior)
    cdef double* out = reals(result)
    cdef double* bread = reals(breads)
    cdef double* meat = reals(meats)
    cdef size n_chosen = len(rows), m = w.series.model.n_mean, n_free = w.variance.n_free, i
    cdef size cells = (m + n_free) * (m + n_free)
    cdef bint coupled = w.variance.moves_with_mean and n_free
    with nogil:
        for number in range(n_chosen):
            i = chosen[number]
            theta = thetas + i * m
            lam = lams + i * n_free
            prior = priors + i * m
            load_sample(&w.series, i)
            if coupled:
                nudge_variances(&c, &w, theta, lam)
            evaluate(&w, theta, lam)
            update_weights(&w.variance, &w.series)
            dispersion = write_bread(&c, &w, theta, prior)
            if coupled:
                write_corner(&c, &w, theta)
            write_meat(&c, &w, prior, dispersion)
            write_sandwich(&c.sandwich, out + number * cells)
            if bread:
                export_pieces(&c.sandwich, bread + number * cells, meat + number * cells)
