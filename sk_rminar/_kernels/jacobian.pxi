# Derivatives of the mean: the recursion, linearised, for all the parameters at once.


cdef struct Jacobian:
    double** rows  # by parameter and time
    # Rings over the last steps, each entry a vector over the parameters.
    double* d_input
    double* d_level
    size ring_mask
    double* d_total  # of the known inputs so far, for a running intercept
    double* d_offset  # of the trend
    double* d_slope


cdef Jacobian new_jacobian(Series* s, size capacity, Arena arena) except *:
    cdef const Model* m = &s.model
    cdef size depth = 2
    if m.linear:
        return Jacobian(s.terms, NULL, NULL, 0, NULL, NULL, NULL)
    while depth <= m.memory:
        depth *= 2
    return Jacobian(
        arena.rows(m.n_mean, capacity), arena.reals(depth * m.n_mean), arena.reals(depth * m.n_mean),
        depth - 1, arena.reals(m.n_mean), arena.reals(m.n_mean), arena.reals(m.n_mean),
    )


cdef inline double by_effect_of_input(const Series* s, size t, double level) noexcept nogil:
    """How a known input moves with the effects' weighted sum. A dim one has less of the level in it."""
    cdef double share = credit_at(s, t)
    return -share * (1.0 if not s.scaled else s.input[t] if share == 1 else level)


cdef void start_jacobian(Jacobian* w, const Series* s, const double* theta) noexcept nogil:
    """Fill the rings with the derivatives of the level before the sample."""
    cdef const Model* m = &s.model
    cdef size span = start_span(s)
    cdef double count = 0, moved
    fill(w.d_total, m.n_mean, 0.0)
    for j in range(m.n_dynamic if m.marginal_start else 0):
        w.d_total[j] = (s.start_level if j else 1.0) / (1 - persistence(m, theta))
    for t in range(span if m.first_trend > m.n_terms and not m.marginal_start else 0):
        moved, count = by_effect_of_input(s, t, s.start_level), count + credit_at(s, t)
        for j in range(m.n_terms, m.first_trend):
            w.d_total[j] += moved * s.columns[j - m.n_dynamic][t]
    for j in range(m.n_terms, m.first_trend if count else 0):
        w.d_total[j] /= count
    for place in range(w.ring_mask + 1):
        copy(w.d_input + place * m.n_mean, w.d_total, m.n_mean)
        copy(w.d_level + place * m.n_mean, w.d_total, m.n_mean)
        if m.fixed_first_inputs and m.marginal_start:
            fill(w.d_input + place * m.n_mean, m.n_mean, 0.0)
    fill(w.d_offset, m.n_mean, 0.0)
    fill(w.d_slope, m.n_mean, 0.0)


cdef inline void level_slopes(
    const Jacobian* w, const Series* s, const double* theta, size t, double n_known, double* out
) noexcept nogil:
    cdef const Model* m = &s.model
    cdef double share = theta[0] / larger(n_known, 1) if m.running_intercept else 0.0
    for j in range(m.n_terms):
        out[j] = s.terms[j][t] + w.d_offset[j]
    for j in range(m.n_terms, m.n_mean):
        out[j] = share * w.d_total[j] + w.d_offset[j]
    for k in range(1, m.n_dynamic):
        earlier = (w.d_input if k <= m.n_lags else w.d_level) + ((t - m.lag[k]) & w.ring_mask) * m.n_mean
        coef = theta[k]
        for j in range(m.n_mean):
            out[j] += coef * earlier[j]


cdef void floor_slopes(Jacobian* w, const Series* s, size t, double* d_level) noexcept nogil:
    """At its floor the level does not move, and the trend is halted."""
    for j in range(s.model.n_mean):
        w.d_offset[j] -= d_level[j]
        w.d_slope[j] *= s.trend[t].slope > 0
        d_level[j] = 0.0


cdef inline void trend_slopes(
    Jacobian* w, const Series* s, const double* theta, size t, const double* d_level, const double* d_input
) noexcept nogil:
    cdef const Model* m = &s.model
    cdef double innovation = s.input[t] - s.level[t]
    cdef double slope = larger(s.trend[t].slope, 0) if s.floored[t] else s.trend[t].slope
    for j in range(m.n_mean):
        moved = step_trend(m, theta, Trend(w.d_offset[j], w.d_slope[j]), d_input[j] - d_level[j])
        w.d_offset[j], w.d_slope[j] = moved.offset, moved.slope
    w.d_offset[m.first_trend + LEVEL_GAIN] += innovation
    w.d_offset[m.first_trend + SLOPE_GAIN] += innovation
    w.d_slope[m.first_trend + SLOPE_GAIN] += innovation
    w.d_offset[m.first_trend + DAMPING] += slope
    w.d_slope[m.first_trend + DAMPING] += slope


cdef inline void write_slopes(
    Jacobian* w, const Series* s, size t, const double* d_level, double* d_input
) noexcept nogil:
    """Of the mean and of the input. The input at a gap is its own forecast."""
    cdef const Model* m = &s.model
    cdef double by_level = s.mean[t] if m.log_link else s.scale[t], column
    cdef double by_effect = s.mean[t] if m.log_link or s.scaled else s.scale[t]
    cdef double kept = 1 - credit_at(s, t), moved = by_effect_of_input(s, t, s.level[t])
    if m.log_link and is_gap(s.value[t]):
        kept = s.mean[t] / (s.scale[t] + s.mean[t])
        moved = kept - 1
    for j in range(m.n_terms):
        w.rows[j][t], d_input[j] = by_level * d_level[j], kept * d_level[j]
    for j in range(m.n_terms, m.first_trend):
        column = s.columns[j - m.n_dynamic][t]
        w.rows[j][t], d_input[j] = by_level * d_level[j] + by_effect * column, kept * d_level[j] + moved * column
    for j in range(m.first_trend, m.n_mean):
        w.rows[j][t], d_input[j] = by_level * d_level[j], kept * d_level[j]


cdef inline void add_to_running_mean(Jacobian* w, const Series* s, size t, double n_known) noexcept nogil:
    """Until one value's credit has been seen, the starting level makes up the rest."""
    cdef const Model* m = &s.model
    cdef double moved = by_effect_of_input(s, t, s.running_mean[t])
    cdef double kept = 1.0 if n_known >= 1 else larger(1 - n_known - credit_at(s, t), 0) / (1 - n_known)
    for j in range(m.n_terms, m.first_trend):
        w.d_total[j] = kept * w.d_total[j] + moved * s.columns[j - m.n_dynamic][t]


cdef void update_jacobian(Jacobian* w, const Series* s, const double* theta) noexcept nogil:
    """After ``run_filter`` with the same parameters."""
    cdef const Model* m = &s.model
    cdef double n_known = 0
    if m.linear:
        return
    start_jacobian(w, s, theta)
    for t in range(s.n):
        d_level, d_input = w.d_level + (t & w.ring_mask) * m.n_mean, w.d_input + (t & w.ring_mask) * m.n_mean
        level_slopes(w, s, theta, t, n_known, d_level)
        if m.has_trend and s.floored[t]:
            floor_slopes(w, s, t, d_level)
        write_slopes(w, s, t, d_level, d_input)
        if m.has_trend:
            trend_slopes(w, s, theta, t, d_level, d_input)
        for j in range(m.n_dynamic, m.n_terms if m.has_external else 0):
            d_level[j] -= s.terms[j][t] * m.external[j]
        if m.running_intercept:
            add_to_running_mean(w, s, t, n_known)
            n_known += credit_at(s, t)
