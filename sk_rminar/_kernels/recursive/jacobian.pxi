# Derivatives of the mean: the recursion, linearised. Several parameters run through it side by side.

from libc.string cimport memset

cdef extern from *:
    """
    #if defined(__GNUC__) && defined(__AVX2__)
    #define LANES 4
    #elif defined(__GNUC__)
    #define LANES 2
    #endif
    #ifdef LANES
    typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
    #else
    #define LANES 1
    typedef double Lanes;
    #endif
    """
    # A vector register of doubles, with their arithmetic. Compilers do not find it in a loop with a memory.
    ctypedef double Lanes
    const size LANES

cdef enum:
    MAX_LANES = 4


cdef struct Passage:
    # How one time passes derivatives on. It is the same for every parameter.
    double by_level  # of the mean
    double by_effect  # of the mean, in the effects' weighted sum
    double kept  # of the level's derivative, in the input's
    double moved  # the input, by the effects' weighted sum
    double share  # of the known inputs' total, in a running intercept
    double total_kept  # with ``total_moved``, the same for that total
    double total_moved


cdef struct Jacobian:
    double** rows  # by parameter and time, with spare ones to fill the lanes
    Passage* passages  # by time
    double* zeros  # the source of a lane that has no term
    # Rings over the last steps.
    Lanes* d_input
    Lanes* d_level
    size ring_mask  # their length, a power of 2, less 1


cdef struct LaneRoles:
    # By lane: its term or its effect's column, and 1 or 0 for what kind of parameter it is.
    const double* source[MAX_LANES]
    Lanes term
    Lanes external
    Lanes effect
    Lanes trend[N_TREND]


cdef Jacobian new_jacobian(Series* s, size capacity, Arena arena) except *:
    cdef const Model* m = &s.model
    cdef size depth = 2
    if m.linear:
        return Jacobian(s.terms, NULL, NULL, NULL, NULL, 0)
    while depth <= m.memory:
        depth *= 2
    return Jacobian(
        arena.rows((m.n_mean + LANES - 1) // LANES * LANES, capacity),
        <Passage*> arena.take(capacity * sizeof(Passage)), arena.reals(capacity),
        <Lanes*> arena.reals(depth * LANES), <Lanes*> arena.reals(depth * LANES), depth - 1,
    )


cdef inline double by_effect_of_input(const Series* s, size t, double level) noexcept nogil:
    """How a known input moves with the effects' weighted sum. A nearly closed one has less of the level in it."""
    cdef double share = value_weight_at(s, t)
    return -share * (1.0 if not s.scaled else s.input[t] if share == 1 else level)


cdef void write_passages(Passage* out, const Series* s, double intercept) noexcept nogil:
    """Write how each time passes derivatives on.

    The input at a gap is its own forecast. Until one value's weight has been seen, the starting level makes up the rest
    of a running mean.
    """
    cdef const Model* m = &s.model
    cdef double n_known = 0, share
    for t in range(s.n):
        at = out + t
        share = value_weight_at(s, t)
        at.by_level = s.mean[t] if m.log_link else s.scale[t]
        at.by_effect = s.mean[t] if m.log_link or s.scaled else s.scale[t]
        at.kept = 1 - share
        at.moved = by_effect_of_input(s, t, s.level[t])
        if m.log_link and is_gap(s.value[t]):
            at.kept = s.mean[t] / (s.scale[t] + s.mean[t])
            at.moved = at.kept - 1
        if m.running_intercept:
            at.share = intercept / larger(n_known, 1)
            at.total_moved = by_effect_of_input(s, t, s.running_mean[t])
            at.total_kept = 1.0 if n_known >= 1 else larger(1 - n_known - share, 0) / (1 - n_known)
            n_known += share


cdef inline double* each(Lanes* x) noexcept nogil:
    return <double*> x


cdef void find_roles(LaneRoles* r, const Jacobian* w, const Series* s, size first) noexcept nogil:
    cdef const Model* m = &s.model
    cdef size j
    for k in range(LANES):
        j = first + k
        each(&r.term)[k] = j < m.n_terms
        each(&r.effect)[k] = m.n_terms <= j < m.first_trend
        each(&r.external)[k] = m.n_dynamic <= j < m.n_terms and m.external[j]
        r.source[k] = s.terms[j] if j < m.n_terms else s.columns[j - m.n_dynamic] if j < m.first_trend else w.zeros
        for gain in range(N_TREND):
            each(r.trend + gain)[k] = j == m.first_trend + gain


cdef void start_lanes(
    Jacobian* w, const Series* s, const double* theta, LaneRoles* r, size first, double* d_total
) noexcept nogil:
    """Fill the rings with the derivatives of the level before the sample."""
    cdef const Model* m = &s.model
    cdef double count = 0, moved, before
    fill(d_total, LANES, 0.0)
    for t in range(start_span(s) if m.first_trend > m.n_terms and not m.marginal_start else 0):
        moved = by_effect_of_input(s, t, s.start_level)
        count += value_weight_at(s, t)
        for k in range(LANES):
            d_total[k] += moved * r.source[k][t]
    for k in range(LANES):
        before = d_total[k] = d_total[k] / count if count and each(&r.effect)[k] else 0.0
        if m.marginal_start and first + k < m.n_dynamic:
            before = (s.start_level if first + k else 1.0) / (1 - persistence(m, theta))
        for place in range(w.ring_mask + 1):
            each(w.d_level + place)[k] = before
            each(w.d_input + place)[k] = 0.0 if m.fixed_first_inputs and m.marginal_start else before


cdef struct TrendLanes:
    Lanes offset
    Lanes slope


cdef inline void step_trend_lanes(
    TrendLanes* d, const Series* s, const double* theta, const LaneRoles* r, size t, Lanes d_innovation
) noexcept nogil:
    cdef const double* gains = theta + s.model.first_trend
    cdef double innovation = s.input[t] - s.level[t], kept = s.model.trend_accumulates
    cdef double slope = larger(s.trend[t].slope, 0) if s.floored[t] else s.trend[t].slope
    d.slope = gains[<int> DAMPING] * d.slope + gains[<int> SLOPE_GAIN] * d_innovation
    d.slope += r.trend[<int> SLOPE_GAIN] * innovation + r.trend[<int> DAMPING] * slope
    d.offset = kept * d.offset + d.slope + gains[<int> LEVEL_GAIN] * d_innovation
    d.offset += r.trend[<int> LEVEL_GAIN] * innovation


cdef void run_lanes(Jacobian* w, const Series* s, const double* theta, size first) noexcept nogil:
    """Write the rows of the parameters from ``first`` on."""
    cdef Model m = s.model
    cdef LaneRoles r
    cdef Lanes x, column, d_level, d_input, d_total, d_mean, started
    cdef TrendLanes d_trend
    cdef double* rows[MAX_LANES]
    cdef Lanes* inputs = w.d_input
    cdef Lanes* levels = w.d_level
    cdef size mask = w.ring_mask
    find_roles(&r, w, s, first)
    start_lanes(w, s, theta, &r, first, each(&started))
    memset(&d_trend, 0, sizeof(TrendLanes))
    x = d_total = started
    for k in range(LANES):
        rows[k] = w.rows[first + k]
    for t in range(s.n):
        at = w.passages + t
        for k in range(LANES):
            each(&x)[k] = r.source[k][t]
        column = r.effect * x
        d_level = r.term * x + at.share * d_total + d_trend.offset
        for j in range(1, 1 + m.n_lags):
            d_level += theta[j] * inputs[(t - m.lag[j]) & mask]
        for j in range(1 + m.n_lags, m.n_dynamic):
            d_level += theta[j] * levels[(t - m.lag[j]) & mask]
        if m.has_trend and s.floored[t]:  # there the level does not move, and the trend is halted
            d_trend.offset -= d_level
            d_trend.slope *= <double> (s.trend[t].slope > 0)
            d_level -= d_level
        d_mean = at.by_level * d_level + at.by_effect * column
        d_input = at.moved * column
        if at.kept:  # otherwise the next step need not wait for this one
            d_input += at.kept * d_level
        d_total = at.total_kept * d_total + at.total_moved * column
        inputs[t & mask] = d_input
        levels[t & mask] = d_level - r.external * x
        for k in range(LANES):
            rows[k][t] = each(&d_mean)[k]
        if m.has_trend:
            step_trend_lanes(&d_trend, s, theta, &r, t, d_input - d_level)


cdef void update_jacobian(Jacobian* w, const Series* s, const double* theta) noexcept nogil:
    """Write the mean's derivatives, after ``run_filter`` with the same parameters."""
    if s.model.linear:
        return
    write_passages(w.passages, s, theta[0])
    for block in range((s.model.n_mean + LANES - 1) // LANES):
        run_lanes(w, s, theta, block * LANES)
