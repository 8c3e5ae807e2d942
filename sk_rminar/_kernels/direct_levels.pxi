# One step of the filters: score every forecast of the new value, then learn from it.

cdef double QUIET = 0.05  # where the index is this small (night, closed) a value says little of the level
cdef double PANEL_COUNTS = 5.0  # what the panel's mean is worth to a series
cdef double TREND_FLOOR = 0.25  # a falling trend stops at this share of where it began
cdef double FADE[2]  # the damping of the two trends, a surge and steady growth
FADE[:] = [0.7, 0.98]


cdef inline double typical(const Setup* setup, double mean) noexcept nogil:
    """How an error's size goes with the mean: as Poisson's when small, in proportion when large."""
    return 1.0 if setup.is_signed else sqrt(mean + mean * mean / 25) + 0.05


cdef inline double noise(const State* state, size j) noexcept nogil:
    return (state.error[j] + 1e-3) / (state.expected[j] + 1e-3)


cdef inline double around(const State* state, size j) noexcept nogil:
    return state.around[j].top / state.around[j].bottom


cdef inline double error_scale(const Series* s, size phase, double mean) noexcept nogil:
    """The usual size of a one-step error at this phase and mean."""
    cdef double usual = 0.5 * (noise(s.state, 1) + noise(s.state, 2))
    cdef double three_values = 3 * s.state.expected[2] / s.state.n_errors
    return typical(s.setup, mean) * usual * shrunk(s.records[phase].error, 1.0, three_values) + 0.02


cdef inline double trend_level(const Series* s, double start, double change) noexcept nogil:
    return start + change if s.setup.is_signed else larger(start + change, TREND_FLOOR * start)


cdef inline void project(const Series* s, double h, double* level) noexcept nogil:
    """Set the two trends' levels, h steps ahead."""
    cdef const State* state = s.state
    for j in range(2):
        steps = state.lag[j] / state.count[j] + FADE[j] * (1 - pow(FADE[j], h)) / (1 - FADE[j])
        level[SURGE + j] = trend_level(s, state.level[BASE + j], state.slope[j] * steps)


cdef void begin(Series* s, size t, double x) noexcept nogil:
    cdef State* state = s.state
    state.first = t
    state.n_errors = 1
    for k in range(N_FORECAST):
        state.level[k] = state.stale[k] = x if SHAPE_OF[k] < N_INDEX else neutral(s.setup)
        state.trust[k] = 1.0 / N_FORECAST
    for j in range(N_NOISE):  # until errors are seen, suppose one of middling size
        state.expected[j] = typical(s.setup, x)
        state.error[j] = 0.3 * fabs(x) + 0.5 if s.setup.is_signed else 0.7 * state.expected[j]


cdef inline double memory(const Series* s, size life) noexcept nogil:
    """A young series forgets faster: its first errors were made knowing nothing."""
    return smaller(s.setup.keep[life], s.state.age / (s.state.age + 2))


cdef void score_forecasts(Series* s, double x, const double* shape, double usual, double cap) noexcept nogil:
    cdef State* state = s.state
    cdef bint is_signed = s.setup.is_signed
    cdef double now = s.setup.keep[1], near = memory(s, 3), far = memory(s, 4), total = 0, miss
    for k in range(N_FORECAST):
        miss = smaller(fabs(x - combine(is_signed, state.level[k], shape[k])), cap) + 0.01 * usual
        state.now[k] = now * state.now[k] + miss + 0.2 * usual
        state.near[k] = near * state.near[k] + miss
        miss = smaller(fabs(x - combine(is_signed, state.stale[k], shape[k])), cap) + 0.01 * usual
        state.far[k] = far * state.far[k] + miss
        state.trust[k] = square(square(usual * usual / (state.near[k] * state.far[k])))
        total += state.trust[k]
    total = 1 / total
    for k in range(N_FORECAST):
        state.trust[k] *= total


cdef void score_blend(Series* s, size t, double error, double expected) noexcept nogil:
    cdef State* state = s.state
    for j in range(N_NOISE):
        keep = memory(s, NOISE_LIVES[j])
        state.error[j] = keep * state.error[j] + fabs(error) + TINY
        state.expected[j] = keep * state.expected[j] + expected
        state.bias[j] = keep * state.bias[j] + (error if error else TINY)
    state.squares = memory(s, 4) * state.squares + error * error / expected + TINY
    state.n_errors = memory(s, 4) * state.n_errors + 1
    if t - state.first >= s.setup.n[0]:
        discount(&s.records[s.moments[t].phase[0]].error, KEEP_SLOW, fabs(error) / noise(state, 2), expected)


cdef void score_robustly(Series* s, double error, double expected, double usual) noexcept nogil:
    """Call it before ``last_error`` moves on."""
    cdef State* state = s.state
    cdef double sign = error / (fabs(error) + 0.3 * usual), before = state.last_error
    cdef double size_of = quick_log(clip((fabs(error) + 0.1 * usual) / expected, 1e-30, 1e30))
    for j in range(N_NOISE):
        discount(state.calm + j, memory(s, NOISE_LIVES[j]), size_of, 1.0)
    state.runs = memory(s, 4) * state.runs + sign * before / (fabs(before) + 0.3) + TINY
    state.signs = memory(s, 4) * state.signs + sign + TINY


cdef double learn_errors(Series* s, size t, double x, const double* shape) noexcept nogil:
    """Returns the usual size of an error here."""
    cdef State* state = s.state
    cdef bint is_signed = s.setup.is_signed
    cdef double blend = 0
    project(s, 1, state.level)
    for k in range(N_FORECAST):
        blend += state.trust[k] * combine(is_signed, state.level[k], shape[k])
    cdef double error = x - blend, expected = typical(s.setup, blend)
    cdef double usual = fabs(error) + expected if state.age == 1 else error_scale(s, s.moments[t].phase[0], blend)
    # With a cap, one wild forecast is not held against a filter for ever.
    score_forecasts(s, x, shape, usual, 4 * (usual + fabs(error)))
    score_blend(s, t, error, expected)
    score_robustly(s, error, expected, usual)
    state.last_error = error / usual
    return usual


cdef void add_value(Series* s, double x, double weight, const double* shape, double usual) noexcept nogil:
    """Values and shapes are summed apart, so that closed hours do no harm."""
    cdef State* state = s.state
    cdef const double* keep = &s.setup.filter_keep[0]
    cdef bint is_signed = s.setup.is_signed
    cdef double values[N_FILTER]
    fill(values, N_FILTER, x)
    for k in range(FIRST_CLIPPED, N_FILTER if state.age > 3 else 0):
        expected = combine(is_signed, state.level[k], shape[k])
        values[k] = clip(x, expected - SPIKE * usual, expected + SPIKE * usual)
    for k in range(N_FILTER):
        state.top[k] = keep[k] * state.top[k] + (values[k] - shape[k] if is_signed else values[k] * weight) + TINY
        state.bottom[k] = keep[k] * state.bottom[k] + (1.0 if is_signed else shape[k] * weight) + TINY
    for a in range(N_LIFE):
        state.lag[a] = s.setup.keep[a] * (state.lag[a] + state.count[a])
        state.count[a] = s.setup.keep[a] * state.count[a] + 1


cdef void steady_levels(State* state, double weight) noexcept nogil:
    """Where the shapes were near zero, fast levels lean on slower ones, and corrections on 1."""
    cdef double pull = QUIET * weight
    cdef size first
    for shape in range(1, N_INDEX):
        first = shape * N_LIFE
        for k in range(first, first + 3):
            state.level[k] = shrunk(Ratio(state.top[k], state.bottom[k]), state.level[first + 3], pull)
    pull = (0.5 + 2 * QUIET * state.level[4]) * weight
    for k in range(FIRST_RATIO, FIRST_CLIPPED):
        state.level[k] = shrunk(Ratio(state.top[k], state.bottom[k]), 1.0, pull * state.count[LIFE_OF[k]])


cdef inline double slope_between(const State* state, size fast, size slow) noexcept nogil:
    cdef double steps = state.lag[slow] / state.count[slow] - state.lag[fast] / state.count[fast]
    return (state.level[BASE + fast] - state.level[BASE + slow]) / (steps + 0.5)


cdef void learn_levels(Series* s, double x, double weight, const double* shape, double usual) noexcept nogil:
    cdef State* state = s.state
    add_value(s, x, weight, shape, usual)
    for k in range(N_FILTER):
        state.level[k] = state.top[k] / state.bottom[k]
    if not s.setup.is_signed:
        steady_levels(state, weight)
    state.slope[0] = slope_between(state, 0, 1)
    state.slope[1] = slope_between(state, 2, 4)


cdef void learn_likeness(Series* s, size t, double x, double usual) noexcept nogil:
    cdef double* analogue = s.state.analogue
    cdef double* like = s.state.like[s.moments[t].day_kind]
    cdef double fast = s.setup.keep[2], slow = s.setup.keep[4]
    for k in range(CYCLES):
        miss = fabs(x - in_phase(s, t - (k + 1) * s.setup.n[0], t - 1, s.moments[t].phase[0])) + 0.1 * usual
        if not is_gap(miss):
            analogue[k] = miss + (fast * (analogue[k] - miss) if analogue[k] else usual)
            like[k] = miss + (slow * (like[k] - miss) if like[k] else usual)


cdef void learn_zeros(Series* s, size t, bint busy) noexcept nogil:
    cdef State* state = s.state
    if busy:
        state.run = 0
        state.level[BEFORE_ZEROS] = state.level[BASE + 3]
    else:
        state.run_rate = state.run_rate if state.run else state.busy[1] / state.count[3]
        state.run += 1
    for j in range(N_NOISE):
        state.busy[j] = s.setup.keep[NOISE_LIVES[j]] * state.busy[j] + busy + TINY
    discount(&s.records[s.moments[t].phase[0]].busy, KEEP_SLOW, busy, 1.0)


cdef void learn_logs(Series* s, double x) noexcept nogil:
    cdef double size_of = 0.0 if s.setup.is_signed else quick_log(clip(x, 0, 1e30) + 1)
    for j in range(N_NOISE):
        s.state.logs[j] = s.setup.keep[NOISE_LIVES[j]] * s.state.logs[j] + size_of + TINY


cdef void restart_levels(State* state) noexcept nogil:
    """Until a cycle is whole the levels have no index, so they then start again from its mean."""
    for k in range(N_LIFE, FIRST_RATIO):
        state.level[k] = state.cycle[0].top / state.cycle[0].bottom
        state.top[k] = state.level[k] * state.bottom[k]


cdef void take_in(Series* s, size t, double weight, const Indices* pooled) noexcept nogil:
    """Learn from position t. An unknown value changes nothing but the clock."""
    cdef State* state = s.state
    cdef double shape[N_FORECAST]
    cdef double x = s.values[t], usual
    state.gap += 1
    if not is_gap(x):
        if not state.age:
            begin(s, t, x)
        find_shapes(s, t - 1, 1, s.moments + t, pooled, shape)
        usual = learn_errors(s, t, x, shape) if state.age else 0.0
        learn_levels(s, x, weight, shape, usual)
        learn_likeness(s, t, x, usual)
        learn_zeros(s, t, x != 0)
        learn_logs(s, x)
        state.age = state.age + 1
        state.gap = 0
    if state.age:
        learn_seasons(s, t)
        if t - state.first + 1 == s.setup.n[0] > 1:
            restart_levels(state)


cdef void lean_on_panel(Series* s, const Outlook* panel) noexcept nogil:
    cdef State* state = s.state
    cdef size k = POOLED * N_LIFE + 4
    state.level[PANEL] = state.level[k]
    if s.setup.is_signed:
        state.level[COMMON] = state.level[BASE + 3] + panel.now - panel.usual
        return
    state.level[COMMON] = state.level[BASE + 3] * (panel.now + 0.5) / (panel.usual + 0.5)
    if not is_gap(panel.mean):
        state.level[PANEL] = (state.top[k] + PANEL_COUNTS) / (state.bottom[k] + PANEL_COUNTS / (panel.mean + 1e-3))


cdef void lean_on_neighbours(Series* s, size t) noexcept nogil:
    """The series keeps its long-run share of what the neighbours now have. Without any, it keeps its level."""
    cdef State* state = s.state
    if s.around and not is_gap(s.around[t]):
        for j in range(N_NOISE):
            discount(state.around + j, s.setup.keep[AROUND_LIVES[j]], s.around[t], 1.0)
    if not state.around[0].bottom:
        state.level[NEARBY] = state.level[1]
        return
    cdef double now = 0.5 * (around(state, 0) + around(state, 1)), own = state.level[N_LIFE - 1]
    if s.setup.is_signed:
        state.level[NEARBY] = own + now - around(state, 2)
    else:
        rare = 1 / state.around[2].bottom  # one count in all that was seen
        state.level[NEARBY] = larger(now, 0) * (own + rare) / (larger(around(state, 2), 0) + rare)


cdef void age_copy(Series* s, size t) noexcept nogil:
    """The stale levels are renewed now and then, and between times left to their trends."""
    cdef State* state = s.state
    if state.age < 3 or (t + 1) % s.setup.reach == 0:
        copy(state.stale, state.level, N_FORECAST)
        copy(state.stale_slope, state.slope, 2)
        project(s, 0, state.stale)
    for j in range(2):
        state.stale_slope[j] *= FADE[j]
        moved = state.stale[SURGE + j] + state.stale_slope[j]
        state.stale[SURGE + j] = moved if s.setup.is_signed else larger(moved, TREND_FLOOR * state.stale[BASE + j])
