# The commonest fit: free variances, one to three lags, and no gaps.
#
# It has the results of the general stages, but sweeps patterns of lags and writes a single row.
# From frame to frame, that makes the means of years of daily sales several times as fast.


cdef struct FewLags:
    double theta[FEW]  # a spare place has the coefficient 0
    double lam[FEW]
    double floor


cdef struct PatternRow:
    double b, c, d  # the lags
    double error  # of the pattern's mean value


cdef FewLags first_estimates(const Model* m, double floor) noexcept nogil:
    cdef FewLags s
    s.floor = floor
    for k in range(FEW):
        s.theta[k] = 0.0
        s.lam[k] = k < m.n_terms
    return s


cdef inline PatternRow row_at(const FewLags* s, const Patterns* p, size t) noexcept nogil:
    cdef double b = p.lagged[1][t], c = p.lagged[2][t], d = p.lagged[3][t]
    return PatternRow(b, c, d, p.mean[t] - s.theta[0] - s.theta[1] * b - s.theta[2] * c - s.theta[3] * d)


cdef inline double variance_at(const FewLags* s, PatternRow r) noexcept nogil:
    return s.lam[0] + s.lam[1] * square(r.b) + s.lam[2] * square(r.c) + s.lam[3] * square(r.d)


# A sweep fills a matrix or a right side, never both: together their sums outnumber the registers.

cdef void few_mean_right(FewLags s, Patterns p, double* weight, Equations* out) noexcept nogil:
    """Fill the mean stage's right side, and write the weight of each pattern's rows."""
    cdef Block sums = empty_block()
    for t in range(p.n):
        r = row_at(&s, &p, t)
        inverse = 1 / larger(s.floor, variance_at(&s, r))
        add_to_block(&sums, p.count[t] * r.error * inverse, 1.0, r.b, r.c, r.d, 1.0)
        weight[t] = inverse
    store_right(out, 0, sums)


cdef void few_variance_right(FewLags s, Patterns p, double* weight, Equations* out) noexcept nogil:
    """Fill the variance stage's right side, and replace the weights by its own, of whole patterns."""
    cdef Block sums = empty_block()
    for t in range(p.n):
        r = row_at(&s, &p, t)
        mass = p.count[t] * square(weight[t])
        target = square(r.error) + p.variance[t]
        add_to_block(&sums, mass * target, 1.0, square(r.b), square(r.c), square(r.d), 1.0)
        weight[t] = mass
    store_right(out, 0, sums)


cdef void few_mean_matrix(Patterns p, const double* weight, Equations* out) noexcept nogil:
    cdef Block sums = empty_block()
    for t in range(p.n):
        add_to_block(&sums, p.count[t] * weight[t], 1.0, p.lagged[1][t], p.lagged[2][t], p.lagged[3][t], 0.0)
    store_matrix(out, 0, sums)


cdef void few_variance_matrix(Patterns p, const double* weight, Equations* out) noexcept nogil:
    cdef Block sums = empty_block()
    for t in range(p.n):
        b = square(p.lagged[1][t])
        c = square(p.lagged[2][t])
        d = square(p.lagged[3][t])
        add_to_block(&sums, weight[t], 1.0, b, c, d, 0.0)
    store_matrix(out, 0, sums)


cdef void few_mean_scores(FewLags s, Patterns single, const double* weight, Equations* out) noexcept nogil:
    cdef Block sums = empty_block()
    for t in range(single.n):
        r = row_at(&s, &single, t)
        add_to_block(&sums, square(weight[t] * r.error), 1.0, r.b, r.c, r.d, 0.0)
    store_matrix(out, 0, sums)


cdef void few_variance_scores(FewLags s, Patterns single, const double* weight, Equations* out) noexcept nogil:
    cdef Block sums = empty_block()
    for t in range(single.n):
        r = row_at(&s, &single, t)
        score = weight[t] * (square(r.error) - variance_at(&s, r))
        add_to_block(&sums, square(score), 1.0, square(r.b), square(r.c), square(r.d), 0.0)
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
    cdef Merger merger = new_merger(longest, arena)
    cdef double* weight = arena.reals(longest)
    cdef double moved
    cdef bint pays
    with nogil:
        for number in range(n_chosen):
            i = chosen[number]
            s = first_estimates(&m, data.floor[i])
            single = single_rows(&merger, &m, &data, i)
            pays = data.is_integer[i] and settings.max_iter > 1  # merging costs about as much as a pass
            patterns = merged(&merger, single, m.lost) if pays else single
            out.n_rows[i] = single.n
            bounds = limits.on_non_negative if data.non_negative[i] else limits.on_signed
            for stage in range(2 * settings.max_iter):
                few_mean_right(s, patterns, weight, &equations)
                few_mean_matrix(patterns, weight, &equations)
                moved = solve(&solver, &equations, bounds, s.theta)
                few_variance_right(s, patterns, weight, &equations)
                few_variance_matrix(patterns, weight, &equations)
                moved = larger(moved, variance_step(&damping, &equations, out.lam + i * m.n_mean, stage))
                copy(s.lam, out.lam + i * m.n_mean, m.n_mean)
                out.n_passes[i] = stage // 2 + 1
                spend(10 * single.n + 500)
                if stage and moved < single.n * square(settings.tol):
                    out.converged[i] = True
                    break
            copy(out.theta + i * m.n_mean, s.theta, m.n_mean)


def few_lags_variances(problem, given_data, rows, size longest, thetas, lams, result):
    """Write the diagonal of ``covariances``. With free variances each stage has a sandwich of its own."""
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
    cdef Merger merger = new_merger(longest, arena)
    cdef double* weight = arena.reals(longest)
    with nogil:
        for j in range(m):
            sandwich.factor.free[j] = True
        for number in range(n_chosen):
            i = chosen[number]
            s = first_estimates(&model, data.floor[i])
            single = single_rows(&merger, &model, &data, i)
            copy(s.theta, theta + i * m, m)
            copy(s.lam, lam + i * m, m)
            few_mean_right(s, single, weight, &bread)
            for half in range(2):
                if half:
                    few_variance_right(s, single, weight, &bread)
                    few_variance_matrix(single, weight, &bread)
                    few_variance_scores(s, single, weight, &meat)
                else:
                    few_mean_matrix(single, weight, &bread)
                    few_mean_scores(s, single, weight, &meat)
                write_sandwich(&sandwich, covariance)
                for j in range(m):
                    out[(2 * i + half) * m + j] = covariance[j * m + j]
            spend(20 * single.n)
