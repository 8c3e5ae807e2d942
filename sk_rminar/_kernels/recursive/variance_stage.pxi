# The variance stage: regress the squared residuals on the parts of a variance structure.
#
# A part gives each basis feature a weight that is a quadratic in that feature's coefficient.

from libc.math cimport INFINITY, pow

cpdef enum Weighting:
    EFFICIENT  # 1/V²
    RATIO  # 1/part²
    PEARSON  # 1/(V·part), which matches Pearson's statistic

cdef const double RARE_VARIANCE = 0.25  # of its mean, at least: scaling a count down does not make it that much surer
cdef const double MAX_REPEAT = 0.3  # of the last move, that a change is lengthened for repeating
cdef const double LEAST_SHARE = 0.02  # of a change, that damping keeps
cdef const double MAX_VARIANCE_FEEDBACK = 0.999  # at 1 the variance would never forget where it started

cdef enum:
    UNDAMPED_STAGES = 4  # two passes


cdef struct Damping:
    # Non-negative least squares, repeated with a memory of its last move.
    Solver solver
    Bounds bounds  # from 0 up
    double* target  # the undamped solution
    double* last_move
    double share  # of the last change, that was taken


cdef Damping new_damping(size n, Arena arena, bint garch=False) except *:
    cdef double* zeros = arena.reals(n)
    cdef double* upper = arena.reals(n)
    fill(upper, n, INFINITY)
    if garch:
        upper[n - 1] = MAX_VARIANCE_FEEDBACK
    return Damping(new_solver(n, arena), Bounds(zeros, upper, zeros), arena.reals(n), arena.reals(n), 1.0)


cdef double damped_share(const Damping* w, const Equations* eq, const double* lam) noexcept nogil:
    """Shorten a change that undoes the last one. This ends cycles, and leaves the fixed point."""
    cdef double overlap = 0, length = 0, pushed
    for r in range(eq.n):
        pushed = dot(eq.matrix[r], w.last_move, eq.n)
        overlap += (w.target[r] - lam[r]) * pushed
        length += w.last_move[r] * pushed
    return clip(w.share / (1 - smaller(overlap / length if length > 0 else 0.0, MAX_REPEAT)), LEAST_SHARE, 1.0)


cdef double variance_step(Damping* w, Equations* eq, double* lam, size stage) except? -1 nogil:
    """Move ``lam`` toward the solution. Returns the squared size of the full change."""
    for r in range(eq.n):
        w.target[r] = lam[r]
        eq.right[r] -= dot(eq.matrix[r], lam, eq.n)
    cdef double change = solve(&w.solver, eq, w.bounds, w.target)
    w.share = damped_share(w, eq, lam) if stage >= UNDAMPED_STAGES else 1.0
    for r in range(eq.n):
        w.last_move[r] = w.target[r] - lam[r]
        lam[r] = w.target[r] - (1 - w.share) * w.last_move[r]
    return change


cdef struct VarianceStage:
    size n_free  # variance parameters
    const double* table  # by part, basis feature and power; part 0 is tied to the mean
    const double* kept_powers  # by basis feature and power: how the chance of no extra zero enters
    Weighting weighting
    bint quasi_poisson  # the mean stage weighs by 1/mean
    bint weighted  # otherwise all rows count alike
    double quiet_share  # a row whose mean is below this share of the average tells less about the variance
    bint has_tie  # some of V is tied to the mean parameters
    bint uses_terms  # V has the terms' squares or sizes
    bint uses_mean  # V has the mean or its square
    bint moves_with_mean  # V depends on the mean parameters
    double* basis_weights  # scratch
    uint8_t* is_feature  # by free part: it is one basis feature, and needs no row of its own
    # Rows over time. Variances are those of the input, so without the scale.
    double* variance
    double* mean_weight
    double* variance_weight
    double* tied  # the part of V without a free parameter
    double* target  # the squared residuals, less that
    double** parts  # by free parameter, its row
    Equations equations
    Damping damping
    # Under GARCH.
    const double* lam  # the parameters that ``variance`` was written with
    double* trial  # parameters, in a line search
    double* row_count  # over time: the weight of a row in the loss


cdef int open_variance_stage(VarianceStage* v, Series* s, object given, size capacity, Arena arena) except -1:
    table = given.table
    v.n_free = len(table) - 1
    v.table = reals(table)
    v.weighting = given.weighting
    v.weighted = given.weighted
    v.quiet_share = given.quiet_share
    v.quasi_poisson = given.quasi_poisson
    v.kept_powers = reals(given.kept_powers)
    v.has_tie = given.has_tie
    v.uses_terms = given.uses_terms
    v.uses_mean = given.uses_mean
    v.moves_with_mean = given.uses_coefficients or v.uses_mean or not s.model.linear
    v.basis_weights = arena.reals(s.model.n_basis)
    v.is_feature = <uint8_t*> arena.take(v.n_free)
    v.variance = arena.reals(capacity)
    v.tied = arena.reals(capacity)
    v.target = arena.reals(capacity)
    v.mean_weight = arena.reals(capacity)
    v.variance_weight = arena.reals(capacity)
    v.parts = arena.pointers(v.n_free)
    for r, feature in enumerate(given.lone_features):
        v.is_feature[r] = feature >= 0
        v.parts[r] = s.basis[<size> feature] if feature >= 0 else arena.reals(capacity)
    v.equations = new_equations(v.n_free, arena)
    v.damping = new_damping(v.n_free, arena, s.model.garch)
    if s.model.garch:
        v.trial = arena.reals(v.n_free)
        v.row_count = arena.reals(capacity)
    return 0


cdef void update_basis(const VarianceStage* v, Series* s) noexcept nogil:
    """Fill the rows that variances are made of, after the mean has changed."""
    cdef double* on_mean = s.basis[s.model.mean_feature]
    cdef double* on_square = s.basis[s.model.square_feature]
    if v.uses_terms:
        update_term_sizes(s)
    for t in range(s.n if v.uses_mean else 0):
        on_mean[t] = s.mean[t] / square(s.scale[t])
        on_square[t] = on_mean[t] * s.mean[t]


cdef void add_part(VarianceStage* v, const Series* s, size part, const double* theta, double amount) noexcept nogil:
    """Add ``amount`` times one part of the structure to the basis weights."""
    cdef const Model* m = &s.model
    cdef size k
    cdef double coef
    for b in range(m.n_basis):
        k = b if b < m.n_terms else b - m.n_terms
        coef = 0.0 if k >= m.n_terms else theta[k] if k else s.intercept
        powers = v.table + 3 * (part * m.n_basis + b)
        if s.kept == 1:
            v.basis_weights[b] += amount * (powers[0] + coef * (powers[1] + coef * powers[2]))
            continue
        for power in range(3):
            if powers[power]:
                v.basis_weights[b] += (
                    amount * powers[power] * pow(coef, power) * pow(s.kept, v.kept_powers[3 * b + power])
                )


cdef void write_variance(VarianceStage* v, Series* s, const double* theta, double* out) noexcept nogil:
    """Write the variance that has the present basis weights, and clear those."""
    cdef const Model* m = &s.model
    if m.carry and m.n_feedback:
        run_noise(s, theta, v.basis_weights)
        combine(out, s.n, 0.0, v.basis_weights + m.mean_feature, s.basis + m.mean_feature, 2)
        for t in range(s.n):
            out[t] += s.noise[t]
    else:
        combine(out, s.n, 0.0, v.basis_weights, s.basis, m.n_basis)
    for t in range(s.n if m.bounded else 0):
        out[t] *= room_at(s, t, s.mean[t], square(s.mean[t]))
    fill(v.basis_weights, m.n_basis, 0.0)


cdef void add_extra_zeros(const Series* s, double* out) noexcept nogil:
    for t in range(s.n if s.kept < 1 else 0):
        out[t] += zero_odds(s) * square(s.mean[t] / s.scale[t])


cdef void update_variance(VarianceStage* v, Series* s, const double* theta, const double* lam) noexcept nogil:
    for part in range(1 + v.n_free):
        add_part(v, s, part, theta, lam[part - 1] if part else 1.0)
    write_variance(v, s, theta, v.variance)
    add_extra_zeros(s, v.variance)
    if s.model.garch:
        v.lam = lam
        feed_back_noise(s, lam, lam[v.n_free - 1], v.variance)


cdef void update_weights(VarianceStage* v, const Series* s) noexcept nogil:
    """Turn the variance into the weights of both kinds of stage."""
    cdef double floor = s.floor, inverse, variance, scale_squared
    cdef bint weighted = v.weighted
    cdef double rare = RARE_VARIANCE if s.scaled and s.data.sparse[s.index] else 0.0
    for t in range(s.n):
        scale_squared = square(s.scale[t])
        variance = larger(v.variance[t] * scale_squared, rare * smaller(s.mean[t], 1))
        inverse = 1 / (variance if variance > floor else floor) if weighted else 1.0
        v.mean_weight[t] = s.row_weight[t] * inverse
        v.variance_weight[t] = s.row_weight[t] * square(inverse * scale_squared)
    # The Poisson quasi-likelihood, whatever the dispersion. Under a scale, other weights let the
    # zeros of a dead season outvote the values.
    if v.quasi_poisson or (weighted and s.scaled and s.data.often_zero[s.index]):
        floor = 1e-100 if s.model.log_link else 1e-6 * floor
        for t in range(s.n):
            v.mean_weight[t] = s.row_weight[t] / larger(s.mean[t], floor)


cdef void update_parts(VarianceStage* v, Series* s, const double* theta) noexcept nogil:
    if v.has_tie:
        add_part(v, s, 0, theta, 1.0)
        write_variance(v, s, theta, v.tied)
        add_extra_zeros(s, v.tied)
    for r in range(v.n_free):
        if not v.is_feature[r]:
            add_part(v, s, 1 + r, theta, 1.0)
            write_variance(v, s, theta, v.parts[r])


cdef void discount_quiet_rows(VarianceStage* v, const Series* s) noexcept nogil:
    """Give less weight to closed days and stock-outs, whose variance seems nothing, and then enormous."""
    cdef const double* row = s.scale if v.weighting == PEARSON else s.mean
    cdef double quiet = v.quiet_share * average(row, s.n)
    for t in range(s.n if quiet > 0 else 0):
        v.variance_weight[t] *= square(square(smaller(row[t] / quiet, 1)))


cdef int variance_equations(VarianceStage* v, Series* s, const double* theta) except -1 nogil:
    """Fill the normal equations of the squared residuals, less the tied part, on the free parts."""
    cdef double inflation = 1, product
    if v.weighting == PEARSON:
        inflation = s.n_rows / larger(s.n_rows - s.model.n_mean, 1)
    if s.model.garch:
        write_garch_parts(v, s)
    else:
        update_parts(v, s, theta)
    if s.scaled or s.exposure:
        for t in range(s.n):
            v.target[t] = inflation * square(s.error[t] / s.scale[t]) - v.tied[t]
    else:
        for t in range(s.n):
            v.target[t] = inflation * square(s.error[t]) - v.tied[t]
    for t in range(s.n if v.weighted and v.weighting != EFFICIENT else 0):
        product = v.parts[0][t] * (v.variance[t] if v.weighting == PEARSON else v.parts[0][t])
        v.variance_weight[t] = s.row_weight[t] / product if product > 0 else 0.0
    if v.quiet_share and s.non_negative:
        discount_quiet_rows(v, s)
    normal_equations(&v.equations, v.parts, v.target, v.variance_weight, s.first_row, s.n)
    return 0
