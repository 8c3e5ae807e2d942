# The commonest fit, in registers: free variances, one to three lags, and no gaps.
#
# The general stages write rows for the mean, the error, the variance and the weights, which do
# not fit in the first-level cache together. Not writing them halves the time, with the same results.

cdef enum:
    FEW = 4  # the intercept and three lags


cdef struct FewLags:
    size n
    const double* value
    const double* lagged[FEW]  # a spare place repeats the first lag, with coefficient 0
    double theta[FEW]
    double lam[FEW]
    double floor


cdef struct Row:
    double b, c, d  # the lags
    double error, variance, weight


cdef void load_few_lags(FewLags* s, const Model* m, const Data* data, size i) noexcept nogil:
    s.n, s.floor = data.stop[i] - data.start[i] - m.lost, data.floor[i]
    s.value = data.values + data.start[i] + m.lost
    for k in range(FEW):
        s.lagged[k] = s.value - m.lag[k if k < m.n_terms else 1]
        s.theta[k], s.lam[k] = 0.0, k < m.n_terms


cdef inline Row row_at(const FewLags* s, size t) noexcept nogil:
    cdef double b = s.lagged[1][t], c = s.lagged[2][t], d = s.lagged[3][t]
    cdef double error = s.value[t] - s.theta[0] - s.theta[1] * b - s.theta[2] * c - s.theta[3] * d
    cdef double variance = s.lam[0] + s.lam[1] * (b * b) + s.lam[2] * (c * c) + s.lam[3] * (d * d)
    return Row(b, c, d, error, variance, 1 / (variance if variance > s.floor else s.floor))


cdef void few_mean_equations(const FewLags* s, Equations* out) noexcept nogil:
    cdef Block sums = empty_block()
    for t in range(s.n):
        r = row_at(s, t)
        add_to_block(&sums, r.weight, 1.0, r.b, r.c, r.d, r.error)
    sums.yy = 0  # unused, so the compiler drops its sum
    store_block(out, 0, sums)


cdef void few_variance_equations(const FewLags* s, Equations* out) noexcept nogil:
    cdef Block sums = empty_block()
    for t in range(s.n):
        r = row_at(s, t)
        add_to_block(&sums, square(r.weight), 1.0, square(r.b), square(r.c), square(r.d), square(r.error))
    sums.yy = 0
    store_block(out, 0, sums)


cdef void few_mean_scores(const FewLags* s, Equations* out) noexcept nogil:
    cdef Block sums = empty_block()
    for t in range(s.n):
        r = row_at(s, t)
        add_to_block(&sums, square(r.weight * r.error), 1.0, r.b, r.c, r.d, 0.0)
    store_block(out, 0, sums)


cdef void few_variance_scores(const FewLags* s, Equations* out) noexcept nogil:
    cdef Block sums = empty_block()
    for t in range(s.n):
        r = row_at(s, t)
        score = square(r.weight) * (square(r.error) - r.variance)
        add_to_block(&sums, square(score), 1.0, square(r.b), square(r.c), square(r.d), 0.0)
    store_block(out, 0, sums)


def fit_few_lags(problem, given_data, rows, given_settings, estimates):
    """As ``fit_each``."""
    cdef Arena arena = Arena()
    cdef Model m = read_model(problem.model)
    cdef Data data = read_data(given_data)
    cdef Settings settings = read_settings(given_settings)
    cdef Estimates out = read_estimates(estimates)
    cdef Equations equations = new_equations(m.n_mean, arena)
    cdef Solver solver = new_solver(m.n_mean, arena)
    cdef Damping damping = new_damping(m.n_mean, arena)
    cdef Limits limits = read_limits(problem.bounds)
    cdef const int64_t* chosen = integers(rows)
    cdef size n_chosen = len(rows), i
    cdef FewLags s
    cdef double moved
    with nogil:
        for number in range(n_chosen):
            i = chosen[number]
            load_few_lags(&s, &m, &data, i)
            out.n_rows[i], bounds = s.n, limits.on_positive if data.positive[i] else limits.on_signed
            for stage in range(2 * settings.max_iter):
                few_mean_equations(&s, &equations)
                moved = solve(&solver, &equations, bounds, s.theta)
                few_variance_equations(&s, &equations)
                moved = larger(moved, variance_step(&damping, &equations, out.lam + i * m.n_mean, stage))
                copy(s.lam, out.lam + i * m.n_mean, m.n_mean)
                out.n_passes[i] = stage // 2 + 1
                spend(10 * s.n + 500)
                if stage and moved < s.n * square(settings.tol):
                    out.converged[i] = True
                    break
            copy(out.theta + i * m.n_mean, s.theta, m.n_mean)


def few_lags_variances(problem, given_data, rows, thetas, lams, result):
    """The diagonal of ``covariances``: with free variances each stage has a sandwich of its own."""
    cdef Arena arena = Arena()
    cdef Model model = read_model(problem.model)
    cdef Data data = read_data(given_data)
    cdef size m = model.n_mean, n_chosen = len(rows), i
    cdef Sandwich sandwich = new_sandwich(m, m, arena)
    cdef Equations bread = Equations(m, sandwich.blocks, arena.reals(m))
    cdef Equations meat = Equations(m, sandwich.meat, arena.reals(m))
    cdef double* covariance = arena.reals(m * m)
    cdef const int64_t* chosen = integers(rows)
    cdef const double* theta = reals(thetas)
    cdef const double* lam = reals(lams)
    cdef double* out = reals(result)
    cdef FewLags s
    with nogil:
        for j in range(m):
            sandwich.factor.free[j] = True
        for number in range(n_chosen):
            i = chosen[number]
            load_few_lags(&s, &model, &data, i)
            copy(s.theta, theta + i * m, m)
            copy(s.lam, lam + i * m, m)
            for half in range(2):
                (few_variance_equations if half else few_mean_equations)(&s, &bread)
                (few_variance_scores if half else few_mean_scores)(&s, &meat)
                write_sandwich(&sandwich, covariance)
                for j in range(m):
                    out[(2 * i + half) * m + j] = covariance[j * m + j]
            spend(20 * s.n)
