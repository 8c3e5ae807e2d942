# One series at a time, copied from a batch into rows of working memory.

from libc.math cimport INFINITY, NAN, exp

cdef const double LEAST_TREND_LEVEL = 1e-3  # a trend halts here, so that a non-negative mean stays positive


cdef struct Data:
    # A batch. Series i is values[start[i]:stop[i]], and NaN is a gap.
    const double* values
    const double* weights  # beside the values, or NULL
    const int64_t* start
    const int64_t* stop
    const double* regressors  # by row and column
    size width  # the regressors' columns
    const int64_t* regressor_start  # by series, its first row of those
    const double* centre  # of the regressors, by series and column
    const double* future  # regressors after the series' ends, by series, step and column
    size n_future  # steps in ``future``
    const double* timed  # by column and time
    size n_times  # in ``timed``
    const int64_t* timed_start  # by series, the place of its first time there
    const double* timed_centre  # by series and column, or NULL
    const uint8_t* non_negative  # by series, like the flags below
    const uint8_t* is_integer
    const uint8_t* clipped  # a negative value is a return, and is read as zero
    const uint8_t* sparse  # counts with a mean below 1
    const uint8_t* often_zero  # counts of which over a third are zeros
    const int64_t* closed  # by series: the phases at which it is closed, as bits; or NULL
    const int64_t* phases  # of the timed steps
    const double* closed_share  # by series: the share of an open step's mean that a closed step has
    const double* floor  # by series: the least variance that a weight may assume
    const double* zero_share  # by series: the chance of an extra zero; or NULL
    const double* variance_season  # by series: the log of ``spread``, on 1 and the timed columns; or NULL


cdef Data read_data(object given) except *:
    cdef Data d
    d.values = reals(given.values)
    d.weights = reals(given.weights)
    d.start = integers(given.start)
    d.stop = integers(given.stop)
    d.regressors = reals(given.regressors)
    d.regressor_start = integers(given.regressor_start)
    d.centre = reals(given.centre)
    d.future = reals(given.future)
    d.n_future = 0 if given.future is None else given.future.shape[1]
    d.timed = reals(given.timed)
    d.n_times = given.timed.shape[1]
    d.timed_start = integers(given.timed_start)
    d.timed_centre = reals(given.timed_centre)
    d.width = given.centre.shape[1]
    d.non_negative = flags(given.non_negative)
    d.is_integer = flags(given.is_integer)
    d.clipped = flags(given.clipped)
    d.floor = reals(given.floor)
    d.sparse = flags(given.sparse)
    d.often_zero = flags(given.often_zero)
    d.closed = NULL if given.closed is None else integers(given.closed)
    d.phases = integers(given.phases)
    d.closed_share = reals(given.closed_share)
    d.zero_share = reals(given.zero_share)
    d.variance_season = reals(given.variance_season)
    return d


cdef struct Series:
    Model model
    Data data
    size index  # of the loaded series
    size n  # points loaded, those to forecast included
    size first_row  # the first point that a fit uses
    size start_points  # the first values, whose mean is the level before the sample
    double n_rows  # the summed weights of the rows in a fit
    double floor  # the least variance that a weight may assume
    double start_level  # the level before the sample
    double intercept  # in the units of the series
    double near_closed_threshold  # the least divisor
    double least_level  # a lower level is raised to it
    double kept  # the chance that a value is no extra zero
    bint is_fitted  # start_level and near_closed_threshold are given, and not derived from the values
    bint non_negative
    bint has_gaps  # some loaded value is unknown, such as one to forecast
    bint scaled  # the effects multiply the level; otherwise they add to it
    # Rows over time. Those that are lagged can be read before time 0.
    double* value  # NaN at a gap
    double* row_weight  # 0 where the value, or one of its lags, is unknown
    double* input  # the value without its effects; at a gap, its forecast
    double* level
    double* fed_back  # the level without its external terms
    double* mean
    double* error  # 0 at a gap
    double* scale  # with ``shift``, the ``Effects``
    double* shift
    double* exposure  # over its mean
    double* spread  # multiplies the standard deviation of a forecast, and not its mean
    Trend* trend  # before each step; or NULL
    uint8_t* floored  # the level met its floor
    double* running_mean  # of the inputs before each time
    double* noise  # the part of the variance that the terms give
    double* input_squared
    double* input_size  # absolute values
    double* level_squared
    double* level_size
    double** columns  # the regressors, then the timed columns
    double** terms  # by term, its row
    double** basis  # by basis feature, its row
    double** carried  # by term, the noise as many steps back as its lag


cdef int open_series(Series* s, object model, object data, size capacity, Arena arena) except -1:
    """Lay out rows for series of up to ``capacity`` points."""
    s.model = read_model(model)
    s.data = read_data(data)
    s.start_level = 0.0
    s.near_closed_threshold = 0.0
    s.is_fitted = False
    cdef Model* m = &s.model
    cdef double* ones = arena.reals(capacity)
    s.value = arena.reals(capacity)
    s.row_weight = arena.reals(capacity)
    s.mean = arena.reals(capacity)
    s.error = arena.reals(capacity)
    s.scale = arena.reals(capacity)
    s.shift = arena.reals(capacity)
    s.running_mean = arena.reals(capacity)
    s.noise = arena.padded(m.memory, capacity)
    s.input = arena.padded(m.memory, capacity)
    s.level = arena.padded(m.memory, capacity)
    s.fed_back = arena.padded(m.memory, capacity) if m.has_external else s.level
    s.input_squared = arena.padded(m.memory, capacity)
    s.input_size = arena.padded(m.memory, capacity)
    s.level_squared = arena.padded(m.memory, capacity)
    s.level_size = arena.padded(m.memory, capacity)
    s.columns = arena.pointers(m.n_regressors + m.n_timed)
    for j in range(m.n_regressors + m.n_timed):
        if j < m.n_regressors or m.centred[j - m.n_regressors]:  # the others are read where they are
            s.columns[j] = arena.reals(capacity)
    s.exposure = arena.reals(capacity) if m.exposure >= 0 or s.data.closed else NULL
    s.spread = arena.reals(capacity) if s.data.variance_season else ones
    s.floored = <uint8_t*> arena.take(capacity)
    s.trend = <Trend*> arena.take((capacity + 1) * sizeof(Trend)) if m.has_trend else NULL
    s.terms = arena.pointers(m.n_terms)
    s.carried = arena.pointers(m.n_terms)
    s.basis = arena.pointers(m.n_basis)
    fill(ones, capacity, 1.0)
    fill(s.scale, capacity, 1.0)
    s.terms[0] = s.running_mean if m.running_intercept else ones
    s.basis[0] = s.basis[m.n_terms] = ones
    point_at_lags(m, s.terms, s.input, s.fed_back)
    point_at_lags(m, s.basis, s.input_squared, s.level_squared)
    point_at_lags(m, s.basis + m.n_terms, s.input_size, s.level_size)
    point_at_lags(m, s.carried, s.noise, s.noise)
    for k in range(m.n_dynamic, m.n_terms):
        s.terms[k] = s.columns[k - m.n_dynamic]
        s.basis[k] = arena.reals(capacity)
        s.basis[m.n_terms + k] = arena.reals(capacity)
    s.basis[m.mean_feature] = arena.reals(capacity)
    s.basis[m.square_feature] = arena.reals(capacity)
    return 0


cdef inline size length_of(const Series* s, size i) noexcept nogil:
    return s.data.stop[i] - s.data.start[i]


cdef inline Effects effects_at(const Series* s, size t) noexcept nogil:
    return Effects(s.scale[t], s.shift[t], larger(s.scale[t] if s.scale[t] else 1.0, s.near_closed_threshold))


cdef inline double upper_at(const Series* s, size t) noexcept nogil:
    if not s.model.upper_is_exposure:
        return s.model.upper
    return s.exposure[t] * s.data.centre[s.index * s.data.width + s.model.exposure]


cdef inline double room_at(const Series* s, size t, double mean, double mean_squared) noexcept nogil:
    """The factor 1 - mean/upper, which makes a Poisson variance a binomial one.

    Where the mean is itself uncertain, it is the factor that gives that variance's expectation.
    """
    cdef double full = mean * upper_at(s, t) * s.kept
    return larger(1 - mean_squared / full, s.model.least_room) if full > 0 else 1.0


cdef inline double zero_odds(const Series* s) noexcept nogil:
    """Extra zeros add this times the squared mean to the variance."""
    return 1 / s.kept - 1


cdef inline double observed_variance(
    const Series* s, size t, double variance, double mean, double mean_squared
) noexcept nogil:
    """Adjust the variance of ``step_variance`` for a bound and for extra zeros."""
    if s.model.bounded:
        variance *= room_at(s, t, mean, mean_squared)
    return larger(variance, 0) + zero_odds(s) * mean_squared if s.kept < 1 else variance


cdef bint load_values(Series* s, const double* source, size known) noexcept nogil:
    """Copy the known values, and make the rest gaps. Returns whether any is a gap."""
    cdef double gaps = 0, least = 0.0 if s.data.clipped[s.index] else -INFINITY
    for t in range(known):
        s.input[t] = s.value[t] = larger(source[t], least)
        gaps += 1.0 if is_gap(source[t]) else 0.0
    fill(s.value + known, s.n - known, NAN)
    return gaps > 0 or s.n > known


cdef inline double regressor_at(const Series* s, size i, size t, size j) noexcept nogil:
    cdef size ahead = t - length_of(s, i), width = s.data.width
    if ahead < 0:
        return s.data.regressors[(s.data.regressor_start[i] + t) * width + j]
    return s.data.future[(i * s.data.n_future + ahead) * width + j] if ahead < s.data.n_future else NAN


cdef void load_regressor(Series* s, size i, size skip, size j, bint forecasting) noexcept nogil:
    """Load one regressor. An unknown entry takes its mean, and makes a gap of the value beside it."""
    cdef const Model* m = &s.model
    cdef double* column = s.columns[j]
    cdef size source = j + (0 <= m.exposure <= j)
    cdef double centre = s.data.centre[i * s.data.width + source], x
    cdef bint is_term = m.n_terms > m.n_dynamic, varies = forecasting
    for t in range(s.n):
        x = regressor_at(s, i, skip + t, source)
        if is_gap(x):
            s.value[t] = NAN
            s.has_gaps = True
            x = centre
        column[t] = x if is_term else x - centre
        varies |= x != centre
    if is_term and not varies:  # only the start of the series would tell it from the intercept
        fill(column, s.n, 0.0)


cdef void load_exposure(Series* s, size i, size skip) noexcept nogil:
    """Load the exposure. A value without any is a gap, which a fit gives the usual one to divide by."""
    cdef double usual = s.data.centre[i * s.data.width + s.model.exposure], x
    for t in range(s.n):
        x = regressor_at(s, i, skip + t, s.model.exposure)
        s.exposure[t] = x / usual if x > 0 and usual > 0 else 0.0 if x == 0 and s.is_fitted else 1.0
        if not x > 0:
            s.value[t] = NAN
            s.has_gaps = True


cdef void load_closures(Series* s, size i, size skip) noexcept nogil:
    """Make each closed step a gap, with next to no exposure."""
    cdef const int64_t* phase = s.data.phases + s.data.timed_start[i] + skip
    if s.model.exposure < 0:
        fill(s.exposure, s.n, 1.0)
    for t in range(s.n):
        if s.data.closed[i] >> phase[t] & 1:
            s.value[t] = NAN
            s.has_gaps = True
            s.exposure[t] *= s.data.closed_share[i] if s.is_fitted else 1.0


cdef void load_timed(Series* s, size i, size skip, size j) noexcept nogil:
    cdef const Data* d = &s.data
    cdef double* source = <double*> d.timed + j * d.n_times + d.timed_start[i] + skip
    if not s.model.centred[j]:
        s.columns[s.model.n_regressors + j] = source
        return
    for t in range(s.n):
        s.columns[s.model.n_regressors + j][t] = source[t] - d.timed_centre[i * s.model.n_timed + j]


cdef bint has_regular_gaps(const Series* s) noexcept nogil:
    """Whether gaps end at a steady interval, as a weekly closure does."""
    cdef size last = 0, interval = 0, n_ends = 0, n_repeats = 0
    for t in range(1, s.n):
        if is_gap(s.value[t - 1]) and not is_gap(s.value[t]):
            n_repeats += t - last == interval
            n_ends += 1
            interval = t - last
            last = t
    return n_repeats >= 2 and 3 * n_repeats >= n_ends


cdef void weigh_rows(Series* s, const double* weights) noexcept nogil:
    """Write each row's weight in the fit, and their sum."""
    cdef const Model* m = &s.model
    s.n_rows = s.n - s.first_row
    fill(s.row_weight, s.n, 1.0)
    if not (s.has_gaps or weights):
        return
    # A row with an unknown lag is left out, unless a whole phase of the season would go with it.
    cdef size n_needed = 1 if m.n_timed and has_regular_gaps(s) else 1 + m.n_lags
    s.n_rows = 0
    for t in range(s.first_row, s.n):
        if weights:
            s.row_weight[t] = weights[t]
        for k in range(n_needed):
            if t >= m.lag[k] and is_gap(s.value[t - m.lag[k]]):
                s.row_weight[t] = 0.0
        s.n_rows += s.row_weight[t]


cdef void load(Series* s, size i, size skip, size known, size horizon) noexcept nogil:
    """Copy the points ``skip:known`` of series ``i``, and append ``horizon`` unknown ones."""
    cdef const Model* m = &s.model
    cdef const Data* d = &s.data
    s.n = known - skip + horizon
    s.non_negative = d.non_negative[i]
    s.floor = d.floor[i]
    s.scaled = s.non_negative and m.first_trend > m.n_terms and not m.log_link
    s.least_level = -INFINITY
    if s.non_negative and not m.log_link and (m.has_trend or m.marginal_start):  # only these can go below zero
        s.least_level = smaller(s.floor, LEAST_TREND_LEVEL) if m.has_trend else 0.0
    s.index = i
    s.start_points = m.start_points
    s.kept = 1 - d.zero_share[i] if d.zero_share else 1.0
    s.has_gaps = load_values(s, d.values + d.start[i] + skip, known - skip)
    for j in range(m.n_regressors):
        load_regressor(s, i, skip, j, horizon > 0)
    for j in range(m.n_timed):
        load_timed(s, i, skip, j)
    if m.exposure >= 0:
        load_exposure(s, i, skip)
    if d.closed:
        load_closures(s, i, skip)
    if d.variance_season:
        season = d.variance_season + i * (1 + m.n_timed)
        combine(s.spread, s.n, season[0], season + 1, s.columns + m.n_regressors, m.n_timed)
        for t in range(s.n):
            s.spread[t] = exp(s.spread[t])


cdef void load_sample(Series* s, size i, size skip=0) noexcept nogil:
    """Load series ``i`` to its end, and mark the rows that a fit uses."""
    cdef const Model* m = &s.model
    load(s, i, skip, length_of(s, i), 0)
    s.first_row = min(m.lost, s.n)
    # short series would favour a level that stays at its start
    if m.running_intercept and (m.n_feedback or m.has_trend):
        s.start_points = min(max(s.n // 3, 1), m.start_points)
        s.first_row = min(max(m.lost, s.start_points), s.n)
    weigh_rows(s, s.data.weights + s.data.start[i] + skip if s.data.weights else NULL)
