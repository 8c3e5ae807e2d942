# What the filters do not learn from: lone outliers, and the zeros before a launch.

cdef const double ROOT_OFFSET = 0.375  # Anscombe's, under which the root of a count has a steady variance
cdef const double USUAL_SURPRISE = 3.0  # the largest that a series without outliers shows, in usual errors
cdef const double SURPRISE_DISCOUNT = 0.99  # of the largest, at each value that is not zero
cdef const double SURPRISE_GROWTH = 1.4  # the most that one value raises it: only outliers that recur widen the fence
cdef const double HEAVY_TAIL = 4.0  # beyond this largest surprise the fence grows as its square
cdef const double YOUNG_FENCE = 8.0  # values that are not zero, at which the fence is still twice as wide
cdef const double CONFIRMATION = 3.0  # a surprise confirms one up to so many times as large
cdef const double RECENT_DISCOUNT = 0.3  # of a surprise, at each step
cdef const double CONFIRMING_STEPS = 2
cdef const double RECURRENCE = 0.6  # a value is no outlier if that of a cycle before went so much of the way
cdef const double SETTLED_CYCLES = 5  # after so many, two such values a cycle apart may be chance
cdef const double GROSS = 4.0  # times the fence
cdef const double RECORD_RATIO = 20.0  # a count so many times all before it is beyond the fence, even if lumpy
cdef const double ORDER_RATIO = 5.0  # and one of fewer times is within it, if most values are zero
cdef const double STEADY_SHARE = 0.4  # of values that are not zero; with fewer, the orders are the whole demand
cdef const size CLOSED_STEPS = 3  # so many sudden zeros are more often a closure or a failed feed than an ending
cdef const double FIRST_VALUES = 6  # that are not zero, after which one of them may prove an outlier,
cdef const double FIRST_RATIO = 6.0  # if it is so many times the others; more where zeros make sizes lumpy

cdef enum Verdict:
    ORDINARY
    RECURRING  # a seasonal peak that the experts do not know yet, which says nothing of the level
    REJECTED


cdef void open_series(Series* s, const double* given, double* scratch, size earliest, size end) noexcept nogil:
    """Point a series with its state at its values, which it copies to the scratch."""
    cdef const Record* record = &s.state.record
    s.given = given
    s.values = scratch - earliest
    s.earliest = max(earliest, <size> clip(record.start, 0, end))
    for t in range(earliest, end):
        s.values[t] = as_read(s, t)
    for k in range(N_OUTLIER):
        if record.outliers[k].surprise and earliest <= record.outliers[k].position < end:
            s.values[<size> record.outliers[k].position] = NAN


cdef inline double as_read(const Series* s, size t) noexcept nogil:
    """A negative value among counts is a return, on a step without demand."""
    return 0.0 if s.given[t] < 0 and not s.setup.is_signed else s.given[t]


cdef inline double stabilised(const Series* s, double x) noexcept nogil:
    return x if s.setup.is_signed else sqrt(larger(x, 0) + ROOT_OFFSET)


cdef inline double surprise_at(const Series* s, double x, double expected, double scale) noexcept nogil:
    """The error in usual errors; for counts on the scale of their roots, where it is about symmetric."""
    cdef double root = stabilised(s, expected)
    return (stabilised(s, x) - root) * (1.0 if s.setup.is_signed else 2 * root) / scale


cdef void readmit(Series* s, size k, size t) noexcept nogil:
    """Let the profiles and the indices read a rejected value again, before position t is learned."""
    cdef Outlier* outliers = s.state.record.outliers
    cdef double position = outliers[k].position
    if outliers[k].surprise and s.earliest <= position < t:
        x = s.values[<size> position] = as_read(s, <size> position)
        for j in range(N_PERIOD):
            if t - position <= s.setup.n_phases[j]:
                accumulate(s.state.cycle_mean + j, 1.0, x, 1.0)
    for j in range(k, N_OUTLIER - 1):
        outliers[j] = outliers[j + 1]
    outliers[N_OUTLIER - 1] = Outlier(0, 0)


cdef void reject(Series* s, size t, Outlier outlier) noexcept nogil:
    cdef Outlier* outliers = s.state.record.outliers
    readmit(s, N_OUTLIER - 1, t)
    for k in range(N_OUTLIER - 1, 0, -1):
        outliers[k] = outliers[k - 1]
    outliers[0] = outlier


cdef inline bint is_a_cycle(const Series* s, double lag) noexcept nogil:
    cdef const size* n = &s.setup.n_phases[0]
    return lag == n[0] or lag == n[1] or lag == n[2] or lag == s.setup.long_lag


cdef bint recurs(const Series* s, size t, double blend) noexcept nogil:
    """Whether the value a cycle before was nearly as far from this blend; after many cycles, the last two."""
    cdef double centre = stabilised(s, blend)
    cdef double distance = stabilised(s, s.values[t]) - centre
    cdef size n_alike
    for j in range(N_PERIOD + 1):
        lag = s.setup.n_phases[j] if j < N_PERIOD else s.setup.long_lag
        n_needed = 2 if s.state.age > SETTLED_CYCLES * lag else 1
        n_alike = 0
        for k in range(1, n_needed + 1):
            if lag > 2 and t - k * lag >= s.earliest:
                n_alike += (stabilised(s, s.given[t - k * lag]) - centre) / distance > RECURRENCE
        if n_alike == n_needed:
            return True
    return False


cdef inline bint is_alike(double surprise, double other) noexcept nogil:
    """Whether a surprise is on the same side as the other, and not far smaller."""
    return other != 0 and CONFIRMATION * surprise / other > 1


cdef bint continues(const Series* s, size t, double surprise, double fence) noexcept nogil:
    """Whether the last few values were as far out. A gross outlier needs two of them, and a zero more."""
    cdef size n_needed = CLOSED_STEPS if s.values[t] == 0 else 2 if fabs(surprise) > GROSS * fence else 0
    cdef const Outlier* first = s.state.record.outliers + max(n_needed - 1, 0)
    cdef bint has_enough = t - first.position <= n_needed + 1 and is_alike(first.surprise, surprise)
    cdef bint was_learned = s.state.gap == 1
    return is_alike(s.state.recent_surprise, surprise) and (not n_needed or has_enough or was_learned)


cdef void confirm(Series* s, size t, double surprise) noexcept nogil:
    """Readmit the outliers that this value repeats: those just before it, or a cycle before."""
    cdef const Outlier* outliers = s.state.record.outliers
    for k in range(N_OUTLIER - 1, -1, -1):
        lag = t - outliers[k].position
        if is_alike(surprise, outliers[k].surprise) and (lag <= CONFIRMING_STEPS or is_a_cycle(s, lag)):
            readmit(s, k, t)


cdef inline double over_the_record(const Series* s, size t) noexcept nogil:
    """A count over the largest before it."""
    cdef bint is_counted = s.state.largest_position == t
    return s.values[t] / (s.state.largest_values[is_counted] + 1)


cdef bint is_plausible(const Series* s, size t) noexcept nogil:
    """Whether a count is like the orders of an intermittent series, or goes on with a clear rise."""
    if s.setup.is_signed or s.values[t] == 0:
        return False
    if mean_over(s.state, s.state.nonzero, ALWAYS) < STEADY_SHARE and over_the_record(s, t) < ORDER_RATIO:
        return True
    cdef bint was_high = s.state.recent_surprise > RISE_DEVIATIONS and t - 2 >= s.earliest
    return was_high and keeps_rising(as_read(s, t - 2), as_read(s, t - 1), s.values[t])


cdef inline bint dwarfs_the_record(const Series* s, size t) noexcept nogil:
    cdef bint has_record = s.state.age - s.state.n_zeros >= FIRST_VALUES and not s.setup.is_signed
    return has_record and over_the_record(s, t) > RECORD_RATIO


cdef Verdict judge(Series* s, size t, double blend, bint is_passing_burst) noexcept nogil:
    """Take the value at t for unknown, if its error is far beyond all others and nothing confirms it."""
    cdef State* state = s.state
    cdef double x = s.values[t]
    cdef double surprise = surprise_at(s, x, blend, error_scale(s, short_phase(s.season + t), blend))
    cdef double largest = larger(state.largest_surprise, USUAL_SURPRISE)
    cdef double fence = s.setup.settings.outlier_limit * largest * larger(largest / HEAVY_TAIL, 1)
    cdef double recent = state.recent_surprise
    fence *= 1 + YOUNG_FENCE / larger(state.record.n_nonzero, 1)
    cdef bint is_beyond = fabs(surprise) > fence and not (continues(s, t, surprise, fence) or is_plausible(s, t))
    is_beyond |= is_passing_burst or dwarfs_the_record(s, t)
    if state.record.n_nonzero > FIRST_VALUES:
        state.largest_values[0] = larger(state.largest_values[0], fabs(x))
    state.recent_surprise = surprise if fabs(surprise) > RECENT_DISCOUNT * fabs(recent) else RECENT_DISCOUNT * recent
    if x != 0 or (fabs(surprise) > largest and state.gap == 1):
        state.largest_surprise = clip(fabs(surprise), SURPRISE_DISCOUNT * largest, SURPRISE_GROWTH * largest)
    if is_beyond and not recurs(s, t, blend):
        reject(s, t, Outlier(t, surprise))
        s.values[t] = NAN
        return REJECTED
    if fabs(surprise) > USUAL_SURPRISE:
        confirm(s, t, surprise)
    return RECURRING if is_beyond else ORDINARY


cdef void restart(Series* s, size t) noexcept nogil:
    """Forget everything before position t, but for the record."""
    cdef Record record = s.state.record
    fill(<double*> s.state, state_length(s.setup), 0.0)
    s.state.record = record
    s.state.record.start = s.earliest = t


cdef void check_start(Series* s, size t) noexcept nogil:
    """Restart at the first value that is not zero; and again if one of the first few proves an outlier.

    An outlier so early cannot be known when it comes, and by then it is in every level.
    """
    cdef State* state = s.state
    cdef double* largest = state.largest_values
    cdef double x = fabs(s.values[t])
    if not x:
        return
    state.record.n_nonzero += 1
    if state.record.n_nonzero == 1 and s.setup.settings.skips_leading_zeros and not s.setup.is_signed:
        state.record.leading_zeros = state.age
        restart(s, t)
    if state.record.n_nonzero > FIRST_VALUES or not s.rejects_outliers:
        return
    if x > largest[0]:
        state.largest_position = t
    largest[1] = clip(x, largest[1], largest[0])
    largest[0] = larger(x, largest[0])
    cdef double ratio = FIRST_RATIO * square((state.age + 1) / FIRST_VALUES)
    cdef Outlier last = state.record.outliers[0]
    cdef bint is_rejected_already = last.surprise != 0 and last.position == state.largest_position
    cdef bint is_due = state.record.n_nonzero == FIRST_VALUES and state.largest_position < t
    if is_due and largest[0] > ratio * (largest[1] + 1) and not is_rejected_already:
        reject(s, t, Outlier(state.largest_position, INFINITY))
        restart(s, t)
