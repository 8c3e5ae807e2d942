# Rates of growth, and the signals of a row: changes that any mixture of the experts would miss.

cdef const double GROWTH_OFFSET = 0.5  # counts added to both levels, whose ratio is a growth
cdef const double SIGNAL_KNEE = 2.0  # in error sizes; beyond it a signal grows as its log
cdef const size SMOOTH_PERIOD = 26  # from this length on, a lone season moves little in one step

cdef int RATE_FAST[LAST_STEP]
cdef int RATE_SLOW[LAST_STEP]
cdef double RATE_DAMPING[N_RATE]
cdef double RATE_LAG[N_RATE]  # the steps by which the experts' sum is apt to lag behind such a trend
RATE_FAST = [LAST_VALUE, FEW_VALUES, SHORT_RUN, MEDIUM_RUN]
RATE_SLOW = [FEW_VALUES, SHORT_RUN, MEDIUM_RUN, ALL_VALUES]
RATE_DAMPING = [0.75, 0.9, 0.96, 0.99, 0.75, 0.75]
RATE_LAG = [0, 1, 3, 6, 0, 0]


cdef inline double change(const Series* s, double new, double old) noexcept nogil:
    """A log ratio, or for signed data a difference."""
    if s.setup.is_signed:
        return new - old
    return quick_log(clip((larger(new, 0) + GROWTH_OFFSET) / (larger(old, 0) + GROWTH_OFFSET), 1e-30, 1e30))


cdef inline double step_rate(const Series* s, size t, size steps) noexcept nogil:
    """Between the values themselves, where the season lets them be compared."""
    cdef size n = short_period(s)
    cdef bint is_comparable = n == 1 or (n >= SMOOTH_PERIOD and not s.setup.n_phases[<int> LONG_PERIOD])
    if not is_comparable or is_gap(past(s, t) + past(s, t - steps)):
        return 0
    return change(s, past(s, t), past(s, t - steps)) / steps


cdef void find_rates(const Series* s, size t, double* out) noexcept nogil:
    """Write the rates of growth after position t."""
    cdef const State* state = s.state
    for j in range(LAST_STEP):
        steps = mean_age(state, RATE_SLOW[j]) - mean_age(state, RATE_FAST[j])
        out[j] = change(s, own_level(state, RATE_FAST[j]), own_level(state, RATE_SLOW[j])) / (steps + 0.5)
    out[<int> LAST_STEP] = step_rate(s, t, 1)
    out[<int> STEPS_BEFORE] = step_rate(s, t - 1, 2)


cdef inline double between(const Query* q, size new, size old) noexcept nogil:
    """The change from one expert's forecast to another's."""
    return change(q.series, q.forecast[new], q.forecast[old])


cdef void fill_signals(Query* q, size t) noexcept nogil:
    cdef double changes[<int> N_SIGNAL]
    cdef double h = steps_ahead(q)
    cdef size flat = smoothed(FLAT, FEW_VALUES)
    cdef size own = smoothed(OWN_INDEX, MEDIUM_RUN)
    cdef Row* row = q.row
    cdef float x
    find_rates(q.series, t, q.rates)
    for j in range(N_RATE):
        steps = RATE_LAG[j] + damped(RATE_DAMPING[j], h)
        changes[OWN_LATEST_TREND + j] = q.rates[j] * steps
        changes[PANEL_LATEST_TREND + j] = q.panel.rates[j] * steps
    changes[<int> OWN_SEASON] = between(q, smoothed(OWN_INDEX, FEW_VALUES), flat)
    changes[<int> PANEL_SEASON] = between(q, smoothed(PANEL_INDEX, FEW_VALUES), flat)
    changes[<int> LONG_SEASON] = between(q, smoothed(SMOOTH_INDEX, MEDIUM_RUN), own)
    changes[<int> REVERSION] = between(q, smoothed(OWN_INDEX, ALL_VALUES), smoothed(OWN_INDEX, FEW_VALUES))
    cdef double unit = (1.0 if q.series.setup.is_signed else row.blend + row.scale) / row.scale
    for j in range(<int> N_SIGNAL):
        x = clip(changes[j] * unit / SIGNAL_KNEE, -1e15, 1e15) if fabs(changes[j]) > NEGLIGIBLE else 0.0
        row.signals[j] = copysignf(SIGNAL_KNEE * quick_log(single(1) + fabsf(x)), x)
