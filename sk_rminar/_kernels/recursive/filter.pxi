# Run the recursion over the loaded series.

from libc.math cimport exp, fabs

cdef const double MAX_EFFECT = 30.0  # on the log scale; keeps a scale, and its square, finite


cdef void update_effects(Series* s, const double* theta) noexcept nogil:
    """Fill the rows of the scale and the shift."""
    cdef const Model* m = &s.model
    combine(s.shift, s.n, 0.0, theta + m.n_terms, s.columns + m.n_terms - m.n_dynamic, m.first_trend - m.n_terms)
    if s.exposure:
        copy(s.scale, s.exposure, s.n)
    else:
        fill(s.scale, s.n, 1.0)
    for t in range(s.n if s.scaled else 0):
        s.scale[t] *= exp(clip(s.shift[t], -MAX_EFFECT, MAX_EFFECT))
        s.shift[t] = 0.0
    if not s.is_fitted:
        s.near_closed_threshold = 0.0 if m.log_link else m.near_closed_share * average(s.scale, s.n)


cdef inline double value_weight_at(const Series* s, size t) noexcept nogil:
    """Return how far a value informs the level: 0 at a gap, and less than 1 on a nearly closed step."""
    if is_gap(s.value[t]):
        return 0.0
    return 1.0 if s.scale[t] >= s.near_closed_threshold else s.scale[t] / s.near_closed_threshold


cdef size start_span(const Series* s) noexcept nogil:
    """Return how many first points it takes for the known inputs that average to the starting level."""
    cdef double count = 0
    if s.model.n_feedback or s.model.has_trend:
        for t in range(s.n):
            count += value_weight_at(s, t)
            if count >= s.start_points:
                return t + 1
    return s.n


cdef double mean_input(const Series* s, size end) noexcept nogil:
    """Average the values before ``end`` with their effects taken out, each counted by its weight."""
    cdef double total = 0, count = 0
    for t in range(end):
        if not is_gap(s.value[t]):
            total += observed_input(&s.model, s.value[t], effects_at(s, t))
            count += value_weight_at(s, t)
    return total / count if count else 0.0


cdef void update_start(Series* s, const double* theta) noexcept nogil:
    if s.model.marginal_start:
        s.start_level = theta[0] / (1 - persistence(&s.model, theta))
    elif not s.is_fitted:
        s.start_level = mean_input(s, start_span(s))
    for t in range(-s.model.memory, 0):
        s.input[t] = s.level[t] = s.fed_back[t] = s.start_level


cdef double update_running_mean(Series* s) noexcept nogil:
    """Write the mean of the inputs before each point, and return that of them all.

    The full mean would include the very value being predicted, which biases the shared
    coefficients of short series toward zero.
    """
    cdef double total = 0, count = 0, mean = s.start_level
    for t in range(s.n):
        s.running_mean[t] = mean
        if not is_gap(s.value[t]):
            total += observed_input(&s.model, s.value[t], effects_at(s, t))
            count += value_weight_at(s, t)
            mean = total / count if count >= 1 else total + (1 - count) * s.start_level
    return mean


cdef void run_level(Series* s, const double* theta, size first) noexcept nogil:
    """Run the recursion from point ``first`` on. A gap takes its forecast."""
    cdef Model m = s.model
    cdef Trend trend = s.trend[first] if m.has_trend else Trend(0, 0)
    cdef double level, least = s.least_level
    for t in range(first, s.n):
        at = effects_at(s, t)
        level = step_level(&m, theta, s.terms, t, trend)
        s.floored[t] = level < least
        if level < least:
            trend = halted(trend, least - level) if m.has_trend else trend
            level = least
        s.level[t] = level
        s.mean[t] = step_mean(&m, level, at)
        if m.has_external:
            s.fed_back[t] = level - external_sum(&m, theta, s.terms, t)
        s.input[t] = step_input(&m, s.value[t], level, at)
        s.error[t] = 0.0 if is_gap(s.value[t]) else s.value[t] - s.mean[t]
        if m.has_trend:
            trend = step_trend(&m, theta, trend, s.input[t] - level)
            s.trend[t + 1] = trend = (
                braked(trend, level) if s.is_fitted and s.non_negative and is_gap(s.value[t]) else trend
            )


cdef void run_filter(Series* s, const double* theta) noexcept nogil:
    """Fill the rows of the input, the level, the mean and the error."""
    if s.model.first_trend > s.model.n_terms or s.exposure:
        update_effects(s, theta)
    update_start(s, theta)
    s.intercept = theta[0] * (update_running_mean(s) if s.model.running_intercept else 1.0)
    run_level(s, theta, 0)


cdef void write_sizes(const double* x, double* squares, double* sizes, size first, size end) noexcept nogil:
    for t in range(first, end):
        squares[t] = x[t] * x[t]
        sizes[t] = fabs(x[t])


cdef double start_square(const Series* s) noexcept nogil:
    """Return the mean square of the first known inputs, which stands for those before the sample."""
    cdef double total = 0, count = 0
    for t in range(s.n):
        if not is_gap(s.value[t]):
            total += square(s.input[t])
            count += 1
            if count == s.model.start_points:
                break
    return total / count if count else square(s.start_level)


cdef void update_term_sizes(Series* s) noexcept nogil:
    """Fill the rows that noise is made of."""
    cdef const Model* m = &s.model
    write_sizes(s.input, s.input_squared, s.input_size, -m.memory, s.n)
    if m.garch:
        fill(s.input_squared - m.memory, m.memory, start_square(s))
    if m.n_feedback:
        write_sizes(s.level, s.level_squared, s.level_size, -m.memory, s.n)
    for k in range(m.n_dynamic, m.n_terms):
        write_sizes(s.terms[k], s.basis[k], s.basis[m.n_terms + k], 0, s.n)


cdef void feed_back_noise(const Series* s, const double* weights, double feedback, double* noise) noexcept nogil:
    """Add GARCH's feedback to a row of noise or of its derivatives, which starts in its steady state.

    The square of an unknown input is expected to exceed that of its forecast by its noise.
    """
    cdef const Model* m = &s.model
    if s.n:
        noise[0] /= 1 - feedback
    for t in range(1, s.n):
        noise[t] += feedback * noise[t - 1] if feedback else 0.0
        for k in range(1, 1 + m.n_lags if s.has_gaps else 0):
            if t >= m.lag[k] and weights[k] and is_gap(s.value[t - m.lag[k]]):
                noise[t] += weights[k] * noise[t - m.lag[k]]


cdef void run_noise(Series* s, const double* theta, const double* weights) noexcept nogil:
    """Fill the row of the noise, after ``update_term_sizes``."""
    write_noise(&s.model, weights, s.basis, s.n, s.noise)
    for t in range(s.n if s.model.carry and s.model.n_feedback else 0):
        s.noise[t] += carried_noise(&s.model, theta, s.carried, t)
