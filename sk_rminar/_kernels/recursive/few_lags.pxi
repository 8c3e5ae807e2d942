# The commonest fit: free variances, one to three lags, and no gaps.
#
# It has the results of the general stages, but reads the values where they are and writes a single
# row. From frame to frame that is 1.7 times as fast, on years of daily sales.

cdef enum:
    FEW = 4  # the intercept and three lags


cdef struct FewLags:
    size n  # rows
    const double* value
    const double* lagged[FEW]  # after the intercept; a spare place repeats the first lag
    double theta[FEW]  # mean parameters; a spare place has 0
    double lam[FEW]  # variance parameters, likewise
    double floor  # the least variance that a weight may assume


cdef FewLags start_few_lags(const Model* m, const Data* data, size i) noexcept nogil:
    """Point at the rows of series ``i``, and start from coefficients of 0 and variances of 1."""
    cdef FewLags s
    s.n = data.stop[i] - data.start[i] - m.lost
    s.value = data.values + data.start[i] + m.lost
    s.floor = data.floor[i]
    for k in range(FEW):
        s.lagged[k] = s.value - m.lag[k if k < m.n_terms else 1]
        s.theta[k] = 0.0
        s.lam[k] = k < m.n_terms
    return s


cdef inline double error_at(const FewLags* s, size t) noexcept nogil:
    cdef double error = s.value[t] - s.theta[0]
    for k in range(1, FEW):
        error -= s.theta[k] * s.lagged[k][t]
    return error


cdef inline double variance_at(const FewLags* s, size t) noexcept nogil:
    cdef double variance = s.lam[0]
    for k in range(1, FEW):
        variance += s.lam[k] * square(s.lagged[k][t])
    return variance


# A sweep fills a matrix or a right side, never both: together their sums outnumber the registers.

cdef void few_mean_equations(FewLags s, double* weight, Equations* out) noexcept nogil:
    """Fill the mean stage's normal equations, and write each row's weight."""
    cdef Block sums = empty_block()
    b = s.lagged[1]
    c = s.lagged[2]
    d = s.lagged[3]
    for t in range(s.n):
        inverse = 1 / larger(s.floor, variance_at(&s, t))
        add_to_block(&sums, error_at(&s, t) * inverse, 1.0, b[t], c[t], d[t], 1.0)
        weight[t] = inverse
    store_right(out, 0, sums)
    sums = empty_block()
    for t in range(s.n):
        add_to_block(&sums, weight[t], 1.0, b[t], c[t], d[t], 0.0)
    store_matrix(out, 0, sums)


cdef void few_variance_equations(FewLags s, const double* weight, Equations* out) noexcept nogil:
    """Fill the variance stage's normal equations, whose weights are the squares of the mean stage's."""
    cdef Block sums = empty_block()
    b = s.lagged[1]
    c = s.lagged[2]
    d = s.lagged[3]
    for t in range(s.n):
        add_to_block(&sums, square(weight[t] * error_at(&s, t)), 1.0, square(b[t]), square(c[t]), square(d[t]), 1.0)
    store_right(out, 0, sums)
    sums = empty_block()
    for t in range(s.n):
        add_to_block(&sums, square(weight[t]), 1.0, square(b[t]), square(c[t]), square(d[t]), 0.0)
    store_matrix(out, 0, sums)


def fit_few_lags(problem, given_data, rows, size longest, given_settings, estimates):
    """Fit the series ``rows``, with the arguments and results of ``fit_each``."""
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
    cdef double* weight = arena.reals(longest)
    cdef double moved
    with nogil:
        for number in range(n_chosen):
            i = chosen[number]
            s = start_few_lags(&m, &data, i)
            out.n_rows[i] = s.n
            bounds = limits.on_non_negative if data.non_negative[i] else limits.on_signed
            for stage in range(2 * settings.max_iter):
                few_mean_equations(s, weight, &equations)
                moved = solve(&solver, &equations, bounds, s.theta)
                few_variance_equations(s, weight, &equations)
                moved = larger(moved, variance_step(&damping, &equations, out.lam + i * m.n_mean, stage))
                copy(s.lam, out.lam + i * m.n_mean, m.n_mean)
                out.n_passes[i] = stage // 2 + 1
                spend(10 * s.n + 500)
                if stage and moved < s.n * square(settings.tol):
                    out.converged[i] = True
                    break
            copy(out.theta + i * m.n_mean, s.theta, m.n_mean)
