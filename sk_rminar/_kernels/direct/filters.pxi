# One step of the filters: score every expert's forecast of the new value, then learn from it.

cdef double POISSON_LIMIT = 25.0  # above this mean, errors grow in proportion to it and not as its root
cdef double LEAST_TYPICAL = 0.05  # error of a count whose mean is zero
cdef double LEAST_SCALE = 0.02  # of an error, so that a constant series has one
cdef double LEAST_SUM = 1e-3  # added to both sums of a ratio that could be 0/0
cdef double PHASE_PRIOR = 3.0  # errors that the series' usual size is worth at one phase
cdef double FIRST_ERROR = 0.7  # supposed until one is seen: this share of what is typical of a count,
cdef double FIRST_SIGNED_SHARE = 0.3  # or this share of a signed value,
cdef double FIRST_SIGNED_ERROR = 0.5  # and half a unit more
cdef double ERROR_CAP = 4.0  # times the blend's error: one wild forecast is not held against an expert for ever
# In usual errors, what is added to each error so that a lucky run does not decide a ratio.
cdef double RECORD_FLOOR = 0.01
cdef double LATEST_FLOOR = 0.2
cdef double DISTANCE_FLOOR = 0.1
cdef double SIGN_SOFTNESS = 0.3
cdef double CORRECTION_PRIOR = 0.5  # counts in each step that pull a profile's correction toward 1
cdef double PANEL_OFFSET = 0.5  # counts added to both of the panel's levels, whose ratio is its move
cdef double WARM_UP = 3  # values, before which no value is a spike and snapshots are renewed each step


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


cdef inline double trend_level(const Series* s, double level, double start) noexcept nogil:
    return level if s.setup.is_signed else larger(level, s.setup.settings.trend_floor * start)


cdef inline void project_trends(const Series* s, double h, double* level) noexcept nogil:
    """Write the trends' levels h steps ahead. Trend j starts from the level of half-life j."""
    cdef const State* state = s.state
    for j in range(N_TREND):
        damping = s.setup.settings.trend_damping[j]
        steps = state.lag[j] / state.count[j] + damping * (1 - pow(damping, h)) / (1 - damping)
        start = own_level(state, j)
        level[derived(SURGE + j)] = trend_level(s, start + state.slope[j] * steps, start)


cdef void start_filters(Series* s, size t, double x) noexcept nogil:
    cdef State* state = s.state
    state.first = t
    state.n_errors = 1
    for k in range(N_EXPERT):
        state.level[k] = state.lagged_level[k] = x if SHAPE_OF[k] < N_INDEX else neutral(s.setup)
        state.blend_weight[k] = s.setup.is_used[k] / s.setup.n_used
    for j in range(N_MEMORY):
        state.typical[j] = typical_error(s.setup, x)
        state.error[j] = FIRST_ERROR * state.typical[j]
        if s.setup.is_signed:
            state.error[j] = FIRST_SIGNED_SHARE * fabs(x) + FIRST_SIGNED_ERROR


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


cdef double update_errors(Series* s, size t, double x, const double* shape) noexcept nogil:
    """Score the forecasts of x. Returns the usual size of an error there."""
    cdef State* state = s.state
    cdef bint is_signed = s.setup.is_signed
    cdef double blend = 0
    project_trends(s, 1, state.level)
    for k in range(N_EXPERT):
        blend += state.blend_weight[k] * combine(is_signed, state.level[k], shape[k])
    cdef double error = x - blend
    cdef double typical = typical_error(s.setup, blend)
    cdef double scale = fabs(error) + typical if state.age == 1 else error_scale(s, short_phase(s.season + t), blend)
    score_experts(s, x, shape, scale, ERROR_CAP * (scale + fabs(error)))
    score_blend(s, t, error, typical, scale)
    return scale


cdef void add_to_levels(Series* s, double x, double weight, const double* shape, double scale) noexcept nogil:
    """Values and shapes are summed apart, so that closed hours do no harm."""
    cdef State* state = s.state
    cdef const double* discount = &s.setup.expert_discount[0]
    cdef bint is_signed = s.setup.is_signed
    cdef double limit = s.setup.settings.spike_limit * scale
    cdef double values[N_SMOOTHED]
    fill(values, N_SMOOTHED, x)
    for k in range(FIRST_ROBUST, N_SMOOTHED if state.age > WARM_UP else 0):
        expected = combine(is_signed, state.level[k], shape[k])
        values[k] = clip(x, expected - limit, expected + limit)
    for k in range(N_SMOOTHED):
        state.top[k] = discount[k] * state.top[k] + (values[k] - shape[k] if is_signed else values[k] * weight) + TINY
        state.bottom[k] = discount[k] * state.bottom[k] + (1.0 if is_signed else shape[k] * weight) + TINY
    for j in range(N_HALF_LIFE):
        state.lag[j] = s.setup.discount[j] * (state.lag[j] + state.count[j])
        state.count[j] = s.setup.discount[j] * state.count[j] + 1


cdef void shrink_levels(State* state, double quiet_index, double weight) noexcept nogil:
    """Where the shapes were near zero, fast levels lean on the medium run, and corrections on 1."""
    for index in range(PANEL_INDEX, N_INDEX):
        medium = state.level[smoothed(index, MEDIUM_RUN)]
        for k in range(smoothed(index, LAST_VALUE), smoothed(index, MEDIUM_RUN)):
            state.level[k] = shrunk(Ratio(state.top[k], state.bottom[k]), medium, quiet_index * weight)
    cdef double strength = (CORRECTION_PRIOR + 2 * quiet_index * flat_level(state, LONG_RUN)) * weight
    for k in range(FIRST_CORRECTED, FIRST_ROBUST):
        state.level[k] = shrunk(Ratio(state.top[k], state.bottom[k]), 1.0, strength * state.count[HALF_LIFE_OF[k]])


cdef inline double slope_between(const State* state, size fast, size slow) noexcept nogil:
    """The gap between two levels, over that between the mean ages of their values."""
    cdef double steps = state.lag[slow] / state.count[slow] - state.lag[fast] / state.count[fast]
    return (own_level(state, fast) - own_level(state, slow)) / (steps + 0.5)


cdef void update_levels(Series* s, double x, double weight, const double* shape, double scale) noexcept nogil:
    cdef State* state = s.state
    add_to_levels(s, x, weight, shape, scale)
    for k in range(N_SMOOTHED):
        state.level[k] = state.top[k] / state.bottom[k]
    if not s.setup.is_signed:
        shrink_levels(state, s.setup.settings.quiet_index, weight)
    state.slope[0] = slope_between(state, LAST_VALUE, FEW_VALUES)
    state.slope[1] = slope_between(state, SHORT_RUN, LONG_RUN)


cdef void update_distances(Series* s, size t, double x, double scale) noexcept nogil:
    """Smooth the distance of each past cycle from the present one."""
    cdef double* analogue = s.state.analogue_distance
    cdef double* day = s.state.day_distance[s.season[t].day_kind]
    cdef double fast = s.setup.discount[<int> SHORT_RUN]
    cdef double slow = s.setup.discount[<int> LONG_RUN]
    for k in range(N_CYCLES):
        earlier = in_phase(s, t - (k + 1) * short_period(s), t - 1, short_phase(s.season + t))
        distance = fabs(x - earlier) + DISTANCE_FLOOR * scale
        if not is_gap(distance):
            analogue[k] = distance + (fast * (analogue[k] - distance) if analogue[k] else scale)
            day[k] = distance + (slow * (day[k] - distance) if day[k] else scale)


cdef inline double mean_over(const State* state, const double* sums, size memory) noexcept nogil:
    return sums[memory] / state.count[MEMORY_HALF_LIFE[memory]]


cdef void update_zeros_and_logs(Series* s, size t, double x) noexcept nogil:
    cdef State* state = s.state
    cdef double log_value = 0.0 if s.setup.is_signed else quick_log(clip(x, 0, 1e30) + 1)
    if x != 0:
        state.level[derived(BEFORE_ZEROS)] = own_level(state, MEDIUM_RUN)
    elif not state.zero_run:
        state.nonzero_share = mean_over(state, state.nonzero, LATELY)
    state.zero_run = 0 if x != 0 else state.zero_run + 1
    for j in range(N_MEMORY):
        discount = s.setup.discount[MEMORY_HALF_LIFE[j]]
        state.nonzero[j] = discount * state.nonzero[j] + (x != 0) + TINY
        state.log_value[j] = discount * state.log_value[j] + log_value + TINY
    accumulate(&s.phases[short_phase(s.season + t)].nonzero, s.setup.settings.index_discount, x != 0, 1.0)


cdef void restart_seasonal_levels(State* state) noexcept nogil:
    """Until a cycle is whole the levels have no index, so they then start again from its mean."""
    for k in range(smoothed(PANEL_INDEX, LAST_VALUE), FIRST_CORRECTED):
        state.level[k] = quotient(state.cycle_mean[<int> SHORT_PERIOD])
        state.top[k] = state.level[k] * state.bottom[k]


cdef void update_filters(Series* s, size t, double weight, const Indices* panel) noexcept nogil:
    """Learn from position t. An unknown value changes nothing but the clock."""
    cdef State* state = s.state
    cdef double shape[N_EXPERT]
    cdef double x = s.values[t]
    state.gap += 1
    if not is_gap(x):
        if not state.age:
            start_filters(s, t, x)
        find_shapes(s, t - 1, 1, s.season + t, panel, shape)
        scale = update_errors(s, t, x, shape) if state.age else 0.0
        update_levels(s, x, weight, shape, scale)
        update_distances(s, t, x, scale)
        update_zeros_and_logs(s, t, x)
        state.age += 1
        state.gap = 0
    if state.age:
        update_seasons(s, t)
        if t - state.first + 1 == short_period(s) > 1:
            restart_seasonal_levels(state)


cdef void update_panel_levels(Series* s, const PanelFeatures* panel) noexcept nogil:
    cdef State* state = s.state
    cdef size k = smoothed(PANEL_INDEX, LONG_RUN)
    cdef double medium = own_level(state, MEDIUM_RUN)
    cdef double counts = s.setup.settings.panel_prior_counts
    state.level[derived(PANEL_PRIOR)] = state.level[k]
    if s.setup.is_signed:
        state.level[derived(PANEL_MOVE)] = medium + panel.now - panel.usual
        return
    state.level[derived(PANEL_MOVE)] = medium * (panel.now + PANEL_OFFSET) / (panel.usual + PANEL_OFFSET)
    if not is_gap(panel.series_mean):
        prior_steps = counts / (panel.series_mean + LEAST_SUM)
        state.level[derived(PANEL_PRIOR)] = (state.top[k] + counts) / (state.bottom[k] + prior_steps)


cdef void update_neighbour_level(Series* s, size t) noexcept nogil:
    """The series keeps its long-run share of what the neighbours now have. Without any, it keeps its level."""
    cdef State* state = s.state
    cdef Ratio* neighbours = state.neighbours
    if s.neighbour_mean and not is_gap(s.neighbour_mean[t]):
        for j in range(N_MEMORY):
            accumulate(neighbours + j, s.setup.discount[NEIGHBOUR_HALF_LIFE[j]], s.neighbour_mean[t], 1.0)
    if not neighbours[<int> NOW].bottom:
        state.level[derived(NEIGHBOURS)] = flat_level(state, FEW_VALUES)
        return
    cdef double now = 0.5 * (quotient(neighbours[<int> NOW]) + quotient(neighbours[<int> LATELY]))
    cdef double usual = quotient(neighbours[<int> ALWAYS])
    cdef double own = flat_level(state, ALL_VALUES)
    cdef double one_count = 1 / neighbours[<int> ALWAYS].bottom  # in all that was seen
    if s.setup.is_signed:
        state.level[derived(NEIGHBOURS)] = own + now - usual
    else:
        state.level[derived(NEIGHBOURS)] = larger(now, 0) * (own + one_count) / (larger(usual, 0) + one_count)


cdef void update_snapshot(Series* s, size t) noexcept nogil:
    """Renew the lagged levels now and then, and between times leave them to their trends."""
    cdef State* state = s.state
    cdef double* lagged = state.lagged_level
    if state.age < WARM_UP or (t + 1) % s.setup.snapshot_interval == 0:
        copy(lagged, state.level, N_EXPERT)
        copy(state.lagged_slope, state.slope, N_TREND)
        project_trends(s, 0, lagged)
    for j in range(N_TREND):
        state.lagged_slope[j] *= s.setup.settings.trend_damping[j]
        k = derived(SURGE + j)
        lagged[k] = trend_level(s, lagged[k] + state.lagged_slope[j], lagged[smoothed(OWN_INDEX, j)])
