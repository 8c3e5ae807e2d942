# One step of the filters: score every expert's forecast of the new value, then learn from it.

cdef const double CORRECTION_PRIOR = 0.5  # counts in each step that pull a profile's correction toward 1
cdef const double PANEL_OFFSET = 0.5  # counts added to both of the panel's levels, whose ratio is its move
cdef const double BUSY_SHARE = 0.6  # of the long-run level; at a quieter time, such as a night, a zero is no news
cdef const double WAVE_END = 0.25  # a wave is over when the level has fallen to this share of its peak
cdef const double MOST_COMPOUNDING = 2.0  # as a log: no growth is trusted to multiply a level more than about 7 times
cdef const double GROWTH_AGE = 32  # in fewer values the memories hardly differ, and so neither do their slopes
cdef const double GROWTH_TOLERANCE = 0.12  # slopes that differ by this share halve the growth
cdef const double WARM_UP = 3  # values, before which no value is a spike and snapshots are renewed each step


cdef inline double trend_level(const Series* s, double level, double start) noexcept nogil:
    return level if s.setup.is_signed else larger(level, s.setup.settings.trend_floor * start)


cdef inline double mean_age(const State* state, size half_life) noexcept nogil:
    """Of the values in a level."""
    return state.lag[half_life] / state.count[half_life]


cdef inline double damped(double damping, double h) noexcept nogil:
    """The steps that a damped trend makes in h."""
    return damping * (1 - (damping if h == 1 else pow(damping, h))) / (1 - damping)


cdef inline double log_slope(const State* state, size memory) noexcept nogil:
    """Of the values, from their mean logs under this memory and the next longer one."""
    cdef double rise = mean_over(state, state.log_value, memory) - mean_over(state, state.log_value, memory + 1)
    cdef double steps = mean_age(state, MEMORY_HALF_LIFE[memory + 1]) - mean_age(state, MEMORY_HALF_LIFE[memory])
    return rise / steps


cdef inline double steady_growth(const State* state) noexcept nogil:
    """The long-run slope of the logs, if the recent one agrees with it. Real growth that wavers soon slows."""
    if state.age < GROWTH_AGE:
        return 0
    cdef double usual = log_slope(state, LATELY)
    cdef double wavering = (log_slope(state, NOW) - usual) / (GROWTH_TOLERANCE * fabs(usual) + TINY)
    return usual / (1 + square(square(smaller(fabs(wavering), 100))))


cdef inline void project_trends(const Series* s, double h, double* level) noexcept nogil:
    """Write the trends' levels h steps ahead."""
    cdef const State* state = s.state
    for j in range(N_TREND):
        steps = mean_age(state, TRENDS[j].start) + damped(s.setup.settings.trend_damping[j], h)
        start = own_level(state, TRENDS[j].start)
        level[derived(TRENDS[j].level)] = trend_level(s, start + state.slope[j] * steps, start)
    cdef double growth = steady_growth(state)
    cdef double now = own_level(state, FEW_VALUES) * larger(1 + mean_age(state, FEW_VALUES) * growth, 0)
    level[derived(COMPOUND)] = now * expf(clip(growth * h, -MOST_COMPOUNDING, MOST_COMPOUNDING))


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
    for k in range(FIRST_CORRECTED, END_CORRECTED):
        state.level[k] = shrunk(Ratio(state.top[k], state.bottom[k]), 1.0, strength * state.count[HALF_LIFE_OF[k]])


cdef inline double slope_of(const State* state, Trend trend) noexcept nogil:
    """The gap between two levels, over that between the mean ages of their values."""
    cdef double steps = mean_age(state, trend.slow) - mean_age(state, trend.fast)
    return (own_level(state, trend.fast) - own_level(state, trend.slow)) / (steps + trend.shrinkage)


cdef void update_waves(State* state) noexcept nogil:
    cdef double level = flat_level(state, FEW_VALUES)
    if level < WAVE_END * state.wave_peak:
        state.last_wave_peak = larger(state.wave_peak, state.last_wave_peak)
        state.wave_peak = level
    state.wave_peak = larger(state.wave_peak, level)


cdef void update_levels(Series* s, double x, double weight, const double* shape, double scale) noexcept nogil:
    cdef State* state = s.state
    add_to_levels(s, x, weight, shape, scale)
    for k in range(N_SMOOTHED):
        state.level[k] = state.top[k] / state.bottom[k]
    if not s.setup.is_signed:
        shrink_levels(state, s.setup.settings.quiet_index, weight)
    for j in range(N_TREND):
        state.slope[j] = slope_of(state, TRENDS[j])
    update_waves(state)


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


cdef void update_zeros_and_logs(Series* s, size t, double x, double blend) noexcept nogil:
    cdef State* state = s.state
    cdef double log_value = 0.0 if s.setup.is_signed else quick_log(clip(x, 0, 1e30) + 1)
    if x != 0:
        state.level[derived(BEFORE_ZEROS)] = own_level(state, MEDIUM_RUN)
    elif not state.zero_run:
        state.nonzero_share = mean_over(state, state.nonzero, LATELY)
    if not state.zero_run and state.age > short_period(s) and blend > BUSY_SHARE * flat_level(state, LONG_RUN):
        accumulate(&state.lone_zeros, s.setup.discount[<int> ALL_VALUES], x == 0, 1.0)
    state.n_zeros += x == 0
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


cdef void learn_value(Series* s, size t, double weight, const Indices* panel) noexcept nogil:
    """Unless it is an outlier."""
    cdef State* state = s.state
    cdef double shape[N_EXPERT]
    cdef double x = s.values[t]
    cdef double blend = 0
    cdef double scale = 0
    cdef Verdict verdict = ORDINARY
    if not state.age:
        start_filters(s, t, x)
    find_shapes(s, t - 1, 1, s.season + t, panel, shape)
    if state.age:
        project_trends(s, 1, state.level)
        for k in range(N_EXPERT):
            blend += state.blend_weight[k] * combine(s.setup.is_signed, state.level[k], shape[k])
        if s.rejects_outliers:
            verdict = judge(s, t, blend, update_bursts(s, x, blend, shape[smoothed(LONG_INDEX, 0)]))
        if verdict == ORDINARY:
            scale = update_errors(s, t, x, shape, blend)
        elif verdict == RECURRING:
            scale = error_scale(s, short_phase(s.season + t), blend)
            score_experts(s, x, shape, scale, ERROR_CAP * s.state.largest_surprise * scale)
    update_regime(s, x, weight, shape[derived(SINCE_BREAK)], verdict == ORDINARY)
    if verdict != ORDINARY:
        return
    update_levels(s, x, weight, shape, scale)
    update_distances(s, t, x, scale)
    update_zeros_and_logs(s, t, x, blend)
    state.age += 1
    state.gap = 0


cdef void update_filters(Series* s, size t, double weight, const Indices* panel) noexcept nogil:
    """Learn from position t. An unknown value changes nothing but the clock."""
    cdef State* state = s.state
    state.gap += 1
    if not is_gap(s.values[t]):
        check_start(s, t)
        if s.rejects_outliers and is_refuted(s, s.values[t]):
            restart(s, t)
        learn_value(s, t, weight, panel)
    if state.age:
        update_seasons(s, t)
        if t - state.first + 1 == short_period(s) > 1:
            restart_seasonal_levels(state)


cdef void update_panel_levels(Series* s, const PanelFeatures* panel) noexcept nogil:
    cdef State* state = s.state
    cdef size k = smoothed(PANEL_INDEX, LONG_RUN)
    cdef double medium = own_level(state, MEDIUM_RUN)
    cdef double counts = s.setup.settings.panel_prior_counts
    cdef size every = smoothed(PANEL_INDEX, ALL_VALUES)
    state.level[derived(WITH_LEADING_ZEROS)] = state.top[every] / (state.bottom[every] + state.record.leading_zeros)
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
        state.lagged_growth = exp(clip(steady_growth(state), -1, 1))
    lagged[derived(COMPOUND)] *= state.lagged_growth
    for j in range(N_TREND):
        state.lagged_slope[j] *= s.setup.settings.trend_damping[j]
        k = derived(TRENDS[j].level)
        start = lagged[smoothed(OWN_INDEX, TRENDS[j].start)]
        lagged[k] = trend_level(s, lagged[k] + state.lagged_slope[j], start)
