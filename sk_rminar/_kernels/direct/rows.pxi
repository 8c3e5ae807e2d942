# A row of the regression: the experts' forecasts of one target from one origin, and their records.

cpdef enum Trait:
    # What the gate knows of each expert.
    ONE_STEP_RECORD  # the log of its errors over the blend's experts'
    MULTI_STEP_RECORD
    LATEST_RECORD
    DISTANCE  # from the blend, as the log of one more than so many error sizes
    SIGNED_DISTANCE
    N_TRAIT

cpdef enum Signal:
    # Changes that the gate may add to the experts' sum, each with a slope of its own choosing.
    OWN_LATEST_TREND  # each of the series' rates of growth, over the horizon
    OWN_SHORT_TREND
    OWN_MEDIUM_TREND
    OWN_LONG_TREND
    OWN_LAST_STEP
    OWN_STEPS_BEFORE
    PANEL_LATEST_TREND  # and each of the panel's
    PANEL_SHORT_TREND
    PANEL_MEDIUM_TREND
    PANEL_LONG_TREND
    PANEL_LAST_STEP
    PANEL_STEPS_BEFORE
    OWN_SEASON  # from the recent level to the target's place in the season
    PANEL_SEASON
    LONG_SEASON
    REVERSION  # to the mean of all the values
    N_SIGNAL

# These bring the records to the size of the distances.
cdef const float RECORD_GAIN = 4
cdef const float LATEST_GAIN = 2
cdef const double NEGLIGIBLE = 1e-12  # is taken as zero, since its products would be subnormal and slow
cdef const double GAUSSIAN_TAILS = 0.8  # the ``tail_weight`` up to which errors look normal
cdef const double MOST_TAIL_WEIGHT = 5.0  # beyond that
cdef const double TAIL_GROWTH = 8.0  # of the wide component's room, for each unit of tail weight
cdef const double YOUNG_TAIL_ROOM = 10.0  # over the age: a short record rules out no burst
cdef const double ZERO_TAIL_SHARE = 0.25  # of that room, for the mass at zero
cdef const double CLOSED_SHARE = 0.01  # of a phase's values that are not zero, in a series where most are not
cdef const double CLOSED_CYCLES = 4.0  # after so many, such a phase is as likely closed as not
cdef const double LAUNCH_ZEROS = 10.0  # after so many zeros, one sale is as likely a slow seller's as a launch
cdef const double PEAK_RATIO = 1.5  # to the long-run level, beyond which a time is too busy for those zeros
cdef const double LATE_ZERO_ROOM = 4.0  # times the share of late, up to which older zeros still count


cdef struct Row:
    double blend  # NaN before the series' first value
    double scale  # of a one-step error
    double target
    float weight  # in the loss
    float is_signed
    float tail_room  # the most variance that the wide component may add, over the others'
    float zero_limits[2]  # of the log odds of the mass at zero
    float idle_odds  # of a further mass at zero, which lowers the mean
    float least_mean  # that a series with bursts has; otherwise 0
    float burst_size
    float input_variance  # that known inputs add: relative to a count's squared mean, else in units
    float gap[N_EXPERT]  # each expert's forecast less the blend, over the scale
    float traits[<int> N_TRAIT][N_EXPERT]
    float signals[<int> N_SIGNAL]  # in error sizes


ROW = np.dtype(
    [
        ("blend", "f8"), ("scale", "f8"), ("target", "f8"), ("weight", "f4"), ("signed", "f4"), ("tail_room", "f4"),
        ("zero_limits", "f4", 2), ("idle_odds", "f4"), ("least_mean", "f4"), ("burst_size", "f4"),
        ("input_variance", "f4"), ("gap", "f4", N_EXPERT),
        ("traits", "f4", (<int> N_TRAIT, N_EXPERT)), ("signals", "f4", <int> N_SIGNAL),
    ],
    align=True,
)
assert ROW.itemsize == sizeof(Row)


cdef struct Query:
    # One forecast that is wanted of a series, and what is found on the way to it.
    const Series* series
    const State* state
    size ahead
    double factor  # known to multiply the target's mean
    const SeasonPosition* target
    const PanelFeatures* panel
    double n_series  # in the panel's aggregate
    bint within_a_day  # the short period is a day, in a week
    Row* row
    double shape[N_EXPERT]
    double forecast[N_EXPERT]
    double rates[N_RATE]


cdef inline Row* rows_of(object rows) except? NULL:
    return <Row*> flags(rows.view(np.uint8))


cdef inline double steps_ahead(const Query* q) noexcept nogil:
    """From the last value. A series says nothing of how it changes over much more than its own length."""
    return smaller(q.ahead + q.state.gap, 2 * q.state.age + 2)


cdef inline double blended(const State* state, const double* by_expert) noexcept nogil:
    cdef double total = 0
    for k in range(N_EXPERT):
        total += state.blend_weight[k] * by_expert[k]
    return total


cdef inline void write_records(const State* state, const double* errors, float gain, float* out) noexcept nogil:
    cdef double usual = blended(state, errors)
    cdef double inverse = 1 / usual if usual else 0.0
    for k in range(N_EXPERT):
        out[k] = errors[k] * inverse if usual else 1.0
    for k in range(N_EXPERT):
        out[k] = gain * quick_log(out[k])


cdef inline double tail_weight(const State* state) noexcept nogil:
    """The log of the mean squared error over the squared mean error, kept off zero."""
    return log(state.squared_error / state.typical[<int> ALWAYS] / square(dispersion(state, ALWAYS)) + 0.5)


cdef inline double lone_zero_excess(const State* state, const Row* row) noexcept nogil:
    """The share of lone zeros, beyond that of a negative binomial law with the row's blend and scale."""
    cdef double mean = larger(row.blend, 0)
    cdef double excess = larger(M_PI / 2 * square(row.scale) / (mean + LEAST_SUM) - 1, LEAST_SUM)
    return larger(shrunk(state.lone_zeros, 0.0, WARM_UP) - exp(-mean / excess * log1p(excess)), 0)


cdef void limit_zeros(const State* state, Row* row) noexcept nogil:
    """Hold the mass at zero to the series' own record, which the likelihood of others says little of.

    It is at least the lone zeros that go on occurring. In a series without a zero it is one more tail.
    """
    cdef double share = lone_zero_excess(state, row)
    share -= sqrt(share / (state.lone_zeros.bottom + 1))
    share /= square(larger(row.blend / (PEAK_RATIO * flat_level(state, LONG_RUN)), 1))
    share = clip(share, TINY, LATE_ZERO_ROOM * larger(1 - mean_over(state, state.nonzero, LATELY), TINY))
    row.zero_limits[0] = log(share / (1 - share))
    row.zero_limits[1] = INFINITY
    if not state.n_zeros:
        row.zero_limits[1] = log(ZERO_TAIL_SHARE * row.tail_room * square(row.scale / row.blend))


cdef inline double idle_odds(const State* state, Ratio nonzero) noexcept nogil:
    """That nothing is on sale: after a single sale that was long in coming, or at a phase that was always closed."""
    if state.record.n_nonzero == 1:
        return state.record.leading_zeros / LAUNCH_ZEROS
    if nonzero.top < CLOSED_SHARE * nonzero.bottom and mean_over(state, state.nonzero, ALWAYS) > 0.5:
        return square(nonzero.bottom / CLOSED_CYCLES)
    return 0


cdef void fill_row(Query* q, size t) noexcept nogil:
    """Write the row of a series that has had a value, from its state after position t."""
    cdef const State* state = q.state
    cdef Row* row = q.row
    cdef bint is_signed = q.series.setup.is_signed
    cdef double* forecast = q.forecast
    cdef double gap
    copy(forecast, state.level, N_EXPERT)
    project_trends(q.series, steps_ahead(q), forecast)
    find_shapes(q.series, t, q.ahead, q.target, &q.panel.indices, q.shape)
    for k in range(N_EXPERT):
        forecast[k] = combine(is_signed, forecast[k], q.shape[k]) * q.factor
    row.blend = blended(state, forecast)
    row.scale = error_scale(q.series, short_phase(q.target), row.blend)
    cdef double inverse = 1 / row.scale
    for k in range(N_EXPERT):
        gap = clip((forecast[k] - row.blend) * inverse, -1e15, 1e15)
        row.gap[k] = gap if fabs(gap) > NEGLIGIBLE else 0.0
    for k in range(N_EXPERT):
        row.traits[<int> DISTANCE][k] = quick_log(single(1) + fabsf(row.gap[k]))
        row.traits[<int> SIGNED_DISTANCE][k] = copysignf(row.traits[<int> DISTANCE][k], row.gap[k])
    write_records(state, state.one_step_error, RECORD_GAIN, row.traits[<int> ONE_STEP_RECORD])
    write_records(state, state.multi_step_error, RECORD_GAIN, row.traits[<int> MULTI_STEP_RECORD])
    write_records(state, state.latest_error, LATEST_GAIN, row.traits[<int> LATEST_RECORD])
    excess = clip(tail_weight(state) - GAUSSIAN_TAILS, 0, MOST_TAIL_WEIGHT)
    row.tail_room = (q.series.setup.settings.least_tail_room + YOUNG_TAIL_ROOM / state.age) * exp(TAIL_GROWTH * excess)
    limit_zeros(state, row)
    row.idle_odds = idle_odds(state, q.series.phases[short_phase(q.target)].nonzero)
