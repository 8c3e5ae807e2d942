# Derivatives of the mean: the recursion, linearised, for all the parameters at once.


cdef struct Jacobian:
    double** rows  # by parameter and time
    # Rings over the last steps, each entry a vector over the parameters.
    double* d_input
    double* d_level
    size ring_mask
    double* d_total  # of the known inputs so far, for a running intercept


cdef Jacobian new_jacobian(Series* s, size capacity, Arena arena) except *:
    cdef const Model* m = &s.model
    cdef size depth = 2
    if m.linear:
        return Jacobian(s.terms, NULL, NULL, 0, NULL)
    while depth <= m.memory:
        depth *= 2
    return Jacobian(
        arena.rows(m.n_mean, capacity), arena.reals(depth * m.n_mean), arena.reals(depth * m.n_mean),
        depth - 1, arena.reals(m.n_mean),
    )


cdef inline double input_slope(const Series* s, size j, size t) noexcept nogil:
    """How effect ``j`` moves a known input."""
    return -s.columns[j - s.model.n_dynamic][t] * (s.input[t] if s.scaled else 1.0)


cdef void start_jacobian(Jacobian* w, const Series* s, const double* theta) noexcept nogil:
    """Fill the rings with the derivatives of the level before the sample."""
    cdef const Model* m = &s.model
    cdef size span = start_span(s)
    cdef double slope, count
    for j in range(m.n_mean):
        slope = count = 0
        if m.marginal_start and j < m.n_dynamic:
            slope = (s.start_level if j else 1.0) / (1 - persistence(m, theta))
        elif j >= m.n_terms and not m.marginal_start:
            for t in range(span):
                slope += 0.0 if is_gap(s.value[t]) else input_slope(s, j, t)
                count += 0.0 if is_gap(s.value[t]) else 1.0
            slope /= larger(count, 1)
        for place in range(w.ring_mask + 1):
            w.d_input[place * m.n_mean + j] = w.d_level[place * m.n_mean + j] = slope
        w.d_total[j] = slope


cdef inline void level_slopes(
    const Jacobian* w, const Series* s, const double* theta, size t, double n_known, double* out
) noexcept nogil:
    cdef const Model* m = &s.model
    cdef double share = theta[0] / larger(n_known, 1) if m.running_intercept else 0.0
    for j in range(m.n_terms):
        out[j] = s.terms[j][t]
    for j in range(m.n_terms, m.n_mean):
        out[j] = share * w.d_total[j]
    for k in range(1, m.n_dynamic):
        earlier = (w.d_input if k <= m.n_lags else w.d_level) + ((t - m.lag[k]) & w.ring_mask) * m.n_mean
        coef = theta[k]
        for j in range(m.n_mean):
            out[j] += coef * earlier[j]


cdef inline void gap_slopes(const Series* s, size t, const double* d_level, double* out) noexcept nogil:
    """The input at a gap is its own forecast."""
    cdef const Model* m = &s.model
    cdef double damping = s.mean[t] / (1 + s.mean[t]) if m.log_link else 1.0, direct
    for j in range(m.n_mean):
        direct = s.columns[j - m.n_dynamic][t] if m.log_link and j >= m.n_terms else 0.0
        out[j] = damping * (d_level[j] + direct) - direct


cdef void update_jacobian(Jacobian* w, const Series* s, const double* theta) noexcept nogil:
    """After ``run_filter`` with the same parameters."""
    cdef const Model* m = &s.model
    cdef size n_terms = m.n_terms, n_mean = m.n_mean
    cdef double n_known = 0, by_level, by_effect, on_input, column
    if m.linear:
        return
    start_jacobian(w, s, theta)
    for t in range(s.n):
        d_level, d_input = w.d_level + (t & w.ring_mask) * n_mean, w.d_input + (t & w.ring_mask) * n_mean
        level_slopes(w, s, theta, t, n_known, d_level)
        by_level = s.mean[t] if m.log_link else s.scale[t]
        by_effect = s.mean[t] if m.log_link or s.scaled else 1.0
        on_input = -s.input[t] if s.scaled else -1.0
        for j in range(n_terms):
            w.rows[j][t], d_input[j] = by_level * d_level[j], 0.0
        for j in range(n_terms, n_mean):
            column = s.columns[j - m.n_dynamic][t]
            w.rows[j][t], d_input[j] = by_level * d_level[j] + by_effect * column, on_input * column
        if is_gap(s.value[t]):
            gap_slopes(s, t, d_level, d_input)
        elif m.running_intercept:
            for j in range(n_terms, n_mean):
                w.d_total[j] = (w.d_total[j] if n_known else 0.0) + d_input[j]
            n_known += 1
