# The records of the experts' errors, and of the errors of their blend.

cdef const double POISSON_LIMIT = 25.0  # above this mean, errors grow in proportion to it and not as its root
cdef const double LEAST_TYPICAL = 0.05  # error of a count whose mean is zero
cdef const double LEAST_SCALE = 0.02  # of an error, so that a constant series has one
cdef const double LEAST_SUM = 1e-3  # added to both sums of a ratio that could be 0/0
cdef const double PHASE_PRIOR = 3.0  # errors that the series' usual size is worth at one phase
cdef const double FIRST_ERROR = 0.7  # supposed until one is seen: this share of what is typical of a count,
cdef const double FIRST_SIGNED_SHARE = 0.3  # or this share of a signed value,
cdef const double FIRST_SIGNED_ERROR = 0.5  # and half a unit more
cdef const double ERROR_CAP = 4.0  # times the blend's error: one wild forecast is not held against an expert for ever
# In usual errors, what is added to each error so that a lucky run does not decide a ratio.
cdef const double RECORD_FLOOR = 0.01
cdef const double LATEST_FLOOR = 0.2
cdef const double DISTANCE_FLOOR = 0.1
cdef const double SIGN_SOFTNESS = 0.3


cdef inline double typical_error(const Setup* setup, double mean) noexcept nogil:
    """How an error's size goes with the mean: as Poisson's when small, in proportion when large."""
    return 1.0 if setup.is_signed else sqrt(mean + mean * mean / POISSON_LIMIT) + LEAST_TYPICAL


cdef inline double dispersion(const State* state, size memory) noexcept nogil:
    """The blend's errors over what is typical of its means."""
    return (state.error[memory] + LEAST_SUM) / (state.typical[memory] + LEAST_SUM)


cdef inline double usual_dispersion(const State* state) noexcept nogil:
    return 0.5 * (dispersion(state, LATELY) + dispersion(state, ALWAYS))


cdef inline double error_scale(const Series* s, size phase, double mean) noexcept nogil:
    """The usual size of a one-step error at this phase and mean."""
    cdef double strength = PHASE_PRIOR * s.state.typical[<int> ALWAYS] / s.state.n_errors
    cdef double at_phase = shrunk(s.phases[phase].error, 1.0, strength)
    return typical_error(s.setup, mean) * usual_dispersion(s.state) * at_phase + LEAST_SCALE


cdef inline double error_discount(const Series* s, size half_life) noexcept nogil:
    """A young series forgets its errors faster: the first were made knowing nothing."""
    return smaller(s.setup.discount[half_life], s.state.age / (s.state.age + 2))


cdef void score_experts(Series* s, double x, const double* shape, double scale, double cap) noexcept nogil:
    """Update each expert's errors, and weigh it in the blend by the fourth power of their inverse."""
    cdef State* state = s.state
    cdef bint is_signed = s.setup.is_signed
    cdef double fast = s.setup.discount[<int> FEW_VALUES]
    cdef double medium = error_discount(s, MEDIUM_RUN)
    cdef double slow = error_discount(s, LONG_RUN)
    cdef double total = 0
    cdef double error
    for k in range(N_EXPERT):
        error = smaller(fabs(x - combine(is_signed, state.level[k], shape[k])), cap) + RECORD_FLOOR * scale
        state.latest_error[k] = fast * state.latest_error[k] + error + LATEST_FLOOR * scale
        state.one_step_error[k] = medium * state.one_step_error[k] + error
        error = smaller(fabs(x - combine(is_signed, state.lagged_level[k], shape[k])), cap) + RECORD_FLOOR * scale
        state.multi_step_error[k] = slow * state.multi_step_error[k] + error
        error = state.one_step_error[k] * state.multi_step_error[k]
        state.blend_weight[k] = s.setup.is_used[k] * square(square(scale * scale / error))
        total += state.blend_weight[k]
    total = 1 / total
    for k in range(N_EXPERT):
        state.blend_weight[k] *= total


cdef void score_blend(Series* s, size t, double error, double typical, double scale) noexcept nogil:
    cdef State* state = s.state
    cdef double slow = error_discount(s, LONG_RUN)
    cdef double log_error = quick_log(clip((fabs(error) + DISTANCE_FLOOR * scale) / typical, 1e-30, 1e30))
    cdef double sign = error / (fabs(error) + SIGN_SOFTNESS * scale)
    cdef double last_sign = state.last_error / (fabs(state.last_error) + SIGN_SOFTNESS)
    for j in range(N_MEMORY):
        discount = error_discount(s, MEMORY_HALF_LIFE[j])
        state.error[j] = discount * state.error[j] + fabs(error) + TINY
        state.typical[j] = discount * state.typical[j] + typical
        state.bias[j] = discount * state.bias[j] + (error if error else TINY)
        accumulate(state.log_error + j, discount, log_error, 1.0)
    state.squared_error = slow * state.squared_error + error * error / typical + TINY
    state.n_errors = slow * state.n_errors + 1
    state.sign_products = slow * state.sign_products + sign * last_sign + TINY
    state.signs = slow * state.signs + sign + TINY
    state.last_error = error / scale
    if t - state.first >= short_period(s):
        at_phase = &s.phases[short_phase(s.season + t)].error
        accumulate(at_phase, s.setup.settings.index_discount, fabs(error) / dispersion(state, ALWAYS), typical)


cdef double update_errors(Series* s, size t, double x, const double* shape, double blend) noexcept nogil:
    """Score the forecasts of x. Returns the usual size of an error there."""
    cdef double error = x - blend
    cdef double typical = typical_error(s.setup, blend)
    cdef double scale = fabs(error) + typical if s.state.age == 1 else error_scale(s, short_phase(s.season + t), blend)
    score_experts(s, x, shape, scale, ERROR_CAP * (scale + fabs(error)))
    score_blend(s, t, error, typical, scale)
    return scale
