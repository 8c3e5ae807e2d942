# A row of the regression: the simple forecasts of one target from one origin, and the state there.
#
# The constants only put each number near -2..2. The prior is learned on them, so after any change
# here or in the filters, run benchmarks/direct_prior.py.

cdef enum:
    # The traits of a forecast: its three records of errors, and its distance from the blend.
    NEAR, FAR, NOW, DISTANCE, SIGNED_DISTANCE
    N_TRAIT

cdef enum:
    N_SHOWN = 29  # forecasts whose distance is also an input
    N_RECORDED = 6  # and those whose records are
    N_INPUT = 87

cdef int SHOWN[N_SHOWN]
SHOWN[:] = [
    *range(N_LIFE), *range(BASE, BASE + 5), *[shape * N_LIFE + 2 for shape in (POOLED, RECENT, LONG, SMOOTHED)],
    FIRST_CLIPPED + 3, *range(N_FILTER, N_FORECAST),
]
cdef int RECORDED[N_RECORDED]
RECORDED[:] = [BASE, BASE + 5, POOLED * N_LIFE + 3, N_FILTER, N_FILTER + LAST_LONG - N_INDEX, GROWTH]
cdef double INPUT_LIMIT = 5.0


cdef struct Inputs:
    double log_horizon
    double inverse_horizon
    double age
    double cycles_seen
    double long_cycles_seen
    double period
    double within_a_day
    double panel_size
    double is_signed
    double log_scale
    double log_mean
    double scale_over_mean
    double errors_now
    double errors_lately
    double errors_at_phase
    double heavy_tails
    double far_over_near
    double last_error
    double bias_now
    double bias_lately
    double zeros_now
    double zeros_lately
    double zeros_always
    double zeros_at_phase
    double run_of_zeros
    double panel_surge
    double distances[N_SHOWN]
    double disagreement
    double season_gain
    double calm_errors[N_NOISE]
    double spikes[2]
    double error_runs
    double error_signs
    double near_records[N_RECORDED]
    double far_records[N_RECORDED]
    double same_phase
    double same_cycle
    double own_index
    double pooled_index
    double panel_growth
    double panel_height
    double has_neighbours
    double neighbours_now
    double neighbours_lately
    double neighbours_height
    double intercept


cdef struct Row:
    double blend  # of the forecasts, by their records alone
    double scale  # of a one-step error
    double target
    float weight
    float is_signed
    float tail_room  # the most variance that the wide component may add, over the others'
    float gap[N_FORECAST]  # each forecast less the blend, over the scale
    float traits[N_TRAIT][N_FORECAST]
    float inputs[N_INPUT]


ROW = np.dtype(
    [
        ("blend", "f8"), ("scale", "f8"), ("target", "f8"),
        ("weight", "f4"), ("signed", "f4"), ("tail_room", "f4"),
        ("gap", "f4", N_FORECAST), ("traits", "f4", (N_TRAIT, N_FORECAST)), ("inputs", "f4", N_INPUT),
    ],
    align=True,
)


cdef struct Question:
    size ahead
    double factor  # known to multiply the target's mean
    const Moment* target
    const Outlook* panel


cdef struct Setting:
    # What the inputs say of the whole panel.
    double n_series
    bint within_a_day


cdef inline Row* rows_of(object rows) except? NULL:
    return <Row*> flags(rows.view(np.uint8))


cdef inline double steps_ahead(const State* state, size ahead) noexcept nogil:
    """From the last value. A series says nothing of how it changes over much more than its own length."""
    return smaller(ahead + state.gap, 2 * state.age + 2)


cdef inline double trusted(const State* state, const double* values) noexcept nogil:
    cdef double total = 0
    for k in range(N_FORECAST):
        total += state.trust[k] * values[k]
    return total


cdef inline void record_trait(const State* state, const double* errors, float gain, float* out) noexcept nogil:
    cdef double usual = trusted(state, errors), inverse = 1 / usual if usual else 0.0
    for k in range(N_FORECAST):
        out[k] = errors[k] * inverse if usual else 1.0
    for k in range(N_FORECAST):
        out[k] = gain * quick_log(out[k])


cdef void describe_forecasts(const Series* s, size t, Question q, Row* row, Inputs* z) noexcept nogil:
    cdef double values[N_FORECAST]
    cdef double shape[N_FORECAST]
    cdef double inverse, gap
    cdef bint is_signed = s.setup.is_signed
    copy(values, s.state.level, N_FORECAST)
    project(s, steps_ahead(s.state, q.ahead), values)
    find_shapes(s, t, q.ahead, q.target, &q.panel.indices, shape)
    z.own_index = 0.0 if is_signed else quick_log(smaller(shape[BASE], 1e30))
    z.pooled_index = 0.0 if is_signed else quick_log(smaller(shape[POOLED * N_LIFE], 1e30))
    for k in range(N_FORECAST):
        values[k] = combine(is_signed, values[k], shape[k]) * q.factor
    row.blend = trusted(s.state, values)
    row.scale = error_scale(s, q.target.phase[0], row.blend)
    inverse = 1 / row.scale
    for k in range(N_FORECAST):
        gap = clip((values[k] - row.blend) * inverse, -1e15, 1e15)
        row.gap[k] = gap if fabs(gap) > 1e-12 else 0.0
    for k in range(N_FORECAST):
        row.traits[<int> DISTANCE][k] = quick_log(single(1) + fabsf(row.gap[k]))
        row.traits[<int> SIGNED_DISTANCE][k] = copysignf(row.traits[<int> DISTANCE][k], row.gap[k])
    record_trait(s.state, s.state.near, 4, row.traits[<int> NEAR])
    record_trait(s.state, s.state.far, 4, row.traits[<int> FAR])
    record_trait(s.state, s.state.now, 2, row.traits[<int> NOW])


cdef void describe_setting(const Series* s, Setting setting, size ahead, Inputs* z) noexcept nogil:
    cdef const Setup* setup = s.setup
    cdef double age = s.state.age
    cdef double h = smaller(steps_ahead(s.state, ahead), 6 * setup.reach)  # about four times the trained range
    z.log_horizon = log(h) / 1.5 - 1.3
    z.inverse_horizon = 2 / h
    z.age = log(smaller(age, 2000)) / 1.5 - 3
    z.cycles_seen = log(smaller(age / setup.n[0], 30) + 0.25) - 1.5
    z.long_cycles_seen = smaller(age / setup.n[1], 4) / 2 if setup.n[1] else 0.0
    z.period = log(smaller(setup.n[0], 60)) - 2.5
    z.panel_size = log(clip(setting.n_series, 1, 100)) / 2 - 1
    z.same_phase = setup.n[0] > 1 and ahead % setup.n[0] == 0
    z.same_cycle = 2 * larger(1 - h / setup.n[0], 0)
    z.within_a_day = setting.within_a_day
    z.is_signed = setup.is_signed
    z.intercept = 1


cdef void describe_errors(const Series* s, double mean, double scale, Inputs* z) noexcept nogil:
    cdef const State* state = s.state
    z.log_scale = log(smaller(scale, 100) + 0.05) / 2
    z.log_mean = 0.0 if s.setup.is_signed else log(smaller(mean, 1000) + 0.05) / 3
    z.scale_over_mean = 0.0 if s.setup.is_signed else log(scale / (mean + scale) + 0.01) + 1.2
    z.errors_now = 2 * log(noise(state, 0) / noise(state, 1) + 0.1)
    z.errors_lately = 3 * log(noise(state, 1) / noise(state, 2) + 0.1)
    z.errors_at_phase = 2 * log(scale / (typical(s.setup, mean) * noise(state, 1) + 0.02))
    z.heavy_tails = log(state.squares / state.expected[2] / square(noise(state, 2)) + 0.5) - 0.7
    z.far_over_near = 3 * log((trusted(state, state.far) + 1e-3) / (state.error[2] + 1e-3) + 0.1)
    z.last_error = asinh(state.last_error)
    z.bias_now = state.bias[0] / (state.error[0] + 1e-3)
    z.bias_lately = 3 * state.bias[1] / (state.error[1] + 1e-3)


cdef void describe_spikes(const Series* s, Inputs* z) noexcept nogil:
    """How far the means of errors and values stand above their geometric means."""
    cdef const State* state = s.state
    cdef double usual = log(0.5 * (noise(state, 1) + noise(state, 2)))
    for j in range(N_NOISE):
        z.calm_errors[j] = 2 * (state.calm[j].top / state.calm[j].bottom - usual) + 0.5 if state.age > 1 else 0.0
    for j in range(2):
        life = NOISE_LIVES[j + 1]
        excess = log(larger(state.level[life], 0) + 1) - state.logs[j + 1] / state.count[life]
        z.spikes[j] = 0.0 if s.setup.is_signed else 2 * excess
    z.error_runs = 5 * state.runs / (state.n_errors + 3)
    z.error_signs = 4 * state.signs / (state.n_errors + 3)


cdef void describe_others(const Series* s, const Outlook* panel, Inputs* z) noexcept nogil:
    cdef const State* state = s.state
    z.panel_surge = panel.surge
    z.panel_growth = 3 * panel.growth
    z.panel_height = panel.height
    z.has_neighbours = state.around[0].bottom > 0
    z.neighbours_now = z.neighbours_lately = z.neighbours_height = 0
    if z.has_neighbours and not s.setup.is_signed:
        lately = larger(around(state, 1), 0) + 0.05
        own = larger(state.level[1], 0) + 0.05
        z.neighbours_now = log((larger(around(state, 0), 0) + 0.05) / lately)
        z.neighbours_lately = log(lately / own) / 2
        z.neighbours_height = log(lately / (larger(around(state, 2), 0) + 0.05))


cdef void describe_zeros(const Series* s, size phase, Inputs* z) noexcept nogil:
    cdef const State* state = s.state
    cdef double busy = state.busy[2] / state.count[4]
    z.zeros_now = 2 * (1 - state.busy[0] / state.count[1])
    z.zeros_lately = 2 * (1 - state.busy[1] / state.count[3])
    z.zeros_always = 2 * (1 - busy)
    z.zeros_at_phase = 2 * (1 - shrunk(s.records[phase].busy, busy, 1.0))
    z.run_of_zeros = log1p(-state.run * log(1 - smaller(state.run_rate, 0.95))) if state.run else 0.0


cdef void describe_agreement(const Row* row, Inputs* z) noexcept nogil:
    cdef float distance = 0
    for j in range(N_SHOWN):
        z.distances[j] = 1.5 * row.traits[<int> SIGNED_DISTANCE][SHOWN[j]]
    for k in range(N_FORECAST):
        distance += row.traits[<int> DISTANCE][k]
    z.disagreement = 2 * log(distance / <double> N_FORECAST + 0.1) + 2
    for j in range(N_RECORDED):
        z.near_records[j] = 0.7 * row.traits[<int> NEAR][RECORDED[j]]
        z.far_records[j] = 0.7 * row.traits[<int> FAR][RECORDED[j]]
    z.season_gain = row.traits[<int> FAR][FLAT * N_LIFE + 3] - row.traits[<int> FAR][BASE + 3]


cdef inline double tail_room(double age, double heavy_tails) noexcept nogil:
    """Little for a long record of errors as light-tailed as normal ones, whose ``heavy_tails`` is near 0."""
    return (0.2 + 10 / age) * exp(8 * clip(heavy_tails - 0.1, 0, INPUT_LIMIT))


cdef void fill_row(const Series* s, Setting setting, size t, Question q, Row* row) noexcept nogil:
    """From the state after position t. Before any value, the blend is NaN."""
    cdef Inputs z
    cdef const double* inputs = <double*> &z
    row.is_signed = s.setup.is_signed
    row.blend = NAN
    row.scale = NAN
    if not s.state.age:
        return
    describe_forecasts(s, t, q, row, &z)
    describe_setting(s, setting, q.ahead, &z)
    describe_errors(s, row.blend, row.scale, &z)
    describe_zeros(s, q.target.phase[0], &z)
    describe_agreement(row, &z)
    describe_spikes(s, &z)
    describe_others(s, q.panel, &z)
    row.tail_room = tail_room(s.state.age, z.heavy_tails)
    for i in range(N_INPUT):
        row.inputs[i] = clip(inputs[i], -INPUT_LIMIT, INPUT_LIMIT) if fabs(inputs[i]) > 1e-12 else 0.0
