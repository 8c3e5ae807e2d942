# The variance stage under feedback from the last variance, which is not linear in its parameters.
#
# Each Gauss-Newton step is the usual regression, on the variance's derivatives. With weights 1/V²
# that is Fisher scoring of the normal quasi-likelihood. Parameter k is the variance of term k, and
# the last is the feedback.

from libc.math cimport INFINITY, log, sqrt

cdef const double SHORTEST_GARCH_STEP = 1e-4

cdef enum:
    GARCH_STEPS = 50  # in one stage, at most
    N_GARCH_STARTS = 4

# Shares of the variance from the lags and from the feedback. The loss can have a valley near each.
cdef double[N_GARCH_STARTS][2] GARCH_STARTS = [[0.03, 0.95], [0.1, 0.8], [0.2, 0.5], [0.3, 0.0]]


cdef void write_garch_parts(VarianceStage* v, Series* s) noexcept nogil:
    """Write the derivatives of the present variance, and as the tied part what they leave of it."""
    cdef const Model* m = &s.model
    for k in range(m.n_terms):
        copy(v.parts[k], s.basis[k], s.n)
        for t in range(m.lag[k], s.n if s.has_gaps and 0 < k <= m.n_lags else 0):
            v.parts[k][t] += v.variance[t - m.lag[k]] if is_gap(s.value[t - m.lag[k]]) else 0.0
    v.parts[m.n_terms][0] = v.variance[0]
    copy(v.parts[m.n_terms] + 1, v.variance, s.n - 1)
    copy(v.tied, v.variance, s.n)
    for r in range(v.n_free):
        feed_back_noise(s, v.lam, v.lam[m.n_terms], v.parts[r])
        for t in range(s.n):
            v.tied[t] -= v.lam[r] * v.parts[r][t]


cdef double garch_loss(VarianceStage* v, Series* s, const double* theta, const double* lam) except? -1 nogil:
    """Update the variance and the weights. Returns the loss that the weighted regressions descend."""
    cdef double total = 0, squared, precision
    update_variance(v, s, theta, lam)
    update_weights(v, s)
    for t in range(s.first_row, s.n):
        if v.row_count[t] > 0:
            squared = square(s.error[t] / s.scale[t])
            if v.weighted:
                precision = sqrt(v.variance_weight[t] / s.row_weight[t])
                total += v.row_count[t] * (squared * precision - log(precision))
            else:
                total += v.row_count[t] * square((squared - v.variance[t]) * square(s.scale[t]))
    spend(50.0 * s.n)
    return total if v.weighted else s.n_rows / 2 * log(total)


cdef int start_garch(VarianceStage* v, Series* s, const double* theta, double* lam) except -1 nogil:
    """Set ``lam`` to the best of a few starts, each of which has the residuals' mean square."""
    cdef const Model* m = &s.model
    cdef double* trial = v.damping.target
    cdef double errors = 0, inputs = 0, lowest = INFINITY, loss
    for t in range(s.first_row, s.n):
        errors += v.row_count[t] * square(s.error[t] / s.scale[t])
        inputs += v.row_count[t] * s.input_squared[t]
    fill(trial, v.n_free, 0.0)
    for start in range(N_GARCH_STARTS):
        on_lags = GARCH_STARTS[start][0]
        trial[m.n_terms] = GARCH_STARTS[start][1]
        trial[0] = (1 - on_lags - trial[m.n_terms]) * errors / larger(s.n_rows, 1)
        fill(trial + 1, m.n_lags, on_lags / m.n_lags * errors / inputs if inputs else 0.0)
        loss = garch_loss(v, s, theta, trial)
        if loss < lowest:
            lowest = loss
            copy(lam, trial, v.n_free)
    return 0


cdef double garch_step(VarianceStage* v, Series* s, const double* theta, double* lam, double least) except? -1 nogil:
    """Take one step, halved for as long as that helps, unless it promises under ``least``. Returns its gain."""
    cdef Damping* w = &v.damping
    cdef double before = garch_loss(v, s, theta, lam), lowest = before, length = 1, loss
    variance_equations(v, s, theta)
    copy(v.trial, lam, v.n_free)
    if variance_step(w, &v.equations, v.trial, 0) < least and v.weighted:
        return 0.0
    while length > SHORTEST_GARCH_STEP:
        for r in range(v.n_free):
            v.trial[r] = larger(w.target[r] - (1 - length) * w.last_move[r], 0)
        loss = garch_loss(v, s, theta, v.trial)
        if loss < lowest:
            lowest = loss
            copy(lam, v.trial, v.n_free)
        elif lowest < before:
            break
        length /= 2
    return before - lowest if lowest < before else 0.0


cdef double garch_stage(
    VarianceStage* v, Series* s, const double* theta, double* lam, size stage, double tol
) except? -1 nogil:
    """As ``variance_stage``, with steps until the variances change by less than ``tol``."""
    cdef size feedback = v.n_free - 1
    cdef double least = s.n_rows * square(tol), total = 0, on_terms = 0, gain
    copy(v.variance_weight, s.row_weight, s.n)
    if v.quiet_share and s.non_negative:
        discount_quiet_rows(v, s)
    copy(v.row_count, v.variance_weight, s.n)
    if not stage:
        start_garch(v, s, theta, lam)
    for _ in range(GARCH_STEPS):
        gain = garch_step(v, s, theta, lam, least)
        total += gain
        if gain <= least / 2:
            break
    for k in range(1, feedback):
        on_terms += lam[k]
    if not on_terms:  # the variance is constant, and any feedback would fit as well as none
        lam[0] /= 1 - lam[feedback]
        lam[feedback] = 0.0
    return 2 * total / s.n_rows if v.weighted else 0.0
