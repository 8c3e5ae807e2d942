# What the filters of one series remember.

cdef enum:
    SHORT_PERIOD, LONG_PERIOD, THIRD_PERIOD
    N_PERIOD

cdef enum:
    # The memories of the statistics of errors, zeros and neighbours.
    NOW, LATELY, ALWAYS
    N_MEMORY

cdef enum:
    N_CYCLES = 14  # past cycles that a profile may draw on: two weeks of days
    N_DAY_KINDS = 7
    N_OUTLIER = 8  # the most that are kept out of the profiles; more are a part of the series

cdef enum:
    # A series' rates of growth: between its levels, from the fastest to the slowest, and between its values.
    LATEST_RATE, SHORT_RATE, MEDIUM_RATE, LONG_RATE, LAST_STEP, STEPS_BEFORE
    N_RATE

cdef int MEMORY_HALF_LIFE[N_MEMORY]
cdef int NEIGHBOUR_HALF_LIFE[N_MEMORY]
MEMORY_HALF_LIFE = [FEW_VALUES, MEDIUM_RUN, LONG_RUN]
NEIGHBOUR_HALF_LIFE = [LAST_VALUE, FEW_VALUES, ALL_VALUES]

cdef const double TINY = 1e-100  # added to what would fade into subnormal numbers, which are slow


cdef struct Settings:
    # Explained in FilterSettings.
    double trend_damping[N_TREND]
    double trend_floor
    double index_discount
    double recent_index_discount
    double index_information
    double index_shrinkage
    double recent_index_shrinkage
    double index_floor
    double spike_limit
    double quiet_index
    double panel_prior_counts
    double index_forgetting
    double index_limit
    double outlier_limit
    double panel_information
    double panel_power
    double signed_panel_power
    double least_tail_room
    bint skips_leading_zeros


cdef struct Setup:
    # What all the series of a fit share.
    Settings settings
    bint is_signed
    size n_phases[N_PERIOD]  # 0 for a period that there is not
    size smoothing[N_PERIOD]  # neighbouring phases that an index is smoothed over
    size long_lag  # the long period, in whole short ones
    size week  # the long period if that is a week of days, else the short one
    size snapshot_interval  # steps between the copies of the levels that earn the multi-step errors
    double discount[N_HALF_LIFE]
    double expert_discount[N_SMOOTHED]
    double is_used[N_EXPERT]  # 1 for an expert that the model has, else 0
    double n_used


cdef struct SeasonPosition:
    int64_t phase[N_PERIOD]
    int64_t day_kind


cdef struct Indices:
    double plain[N_PERIOD]
    double smooth[N_PERIOD]


cdef struct PanelFeatures:
    # What the panel's aggregate knows at an origin.
    Indices indices  # of the target
    double now  # its recent level
    double usual  # its medium-run level
    double series_mean  # the usual level of one series; NaN before any value
    double surge  # now against usual, in error sizes
    double growth  # the log of its last value over now
    double height  # the log of now over its long-run level
    double rates[N_RATE]
    double over_wave  # the log of now over the peak of the present wave,
    double over_last_wave  # and over that of the one before
    double last_error
    double season_gain


cdef struct Ratio:
    # Of two discounted sums.
    double top
    double bottom


cdef struct PhaseState:
    # At one phase of the short period.
    Ratio recent_index
    Ratio error  # absolute errors over their usual size
    Ratio nonzero  # values that are not zero over values seen


cdef struct Outlier:
    double position
    double surprise  # 0 if there is none


cdef struct Regime:
    # The stretch since the last break.
    Ratio level
    Ratio dispersion  # its errors over what is typical. A break does not raise it
    Ratio pending  # the last value, if that was far from the level,
    double pending_surprise
    double age  # 0 if there has been no break
    double jump  # the surprise at the break,
    double drift  # and the mean of those since
    double before_leap  # the size of the level before the last break, if that multiplied it many times


cdef struct Record:
    # What a restart of the filters keeps.
    double start  # no value before this position is read
    double leading_zeros
    double n_nonzero
    Outlier outliers[N_OUTLIER]  # the latest first


cdef struct State:
    # All doubles, and none is an address, so that any saved array is safe to resume from.
    Record record
    Regime regime
    double age  # values seen
    double first  # the position of the first
    double gap  # steps since the last
    double zero_run  # zeros in a row
    double nonzero_share  # before that run
    Ratio lone_zeros  # zeros over values, after one that was not zero and at times that are not quiet
    double n_zeros
    Ratio bursts  # their sum over their number
    double n_lasting_bursts  # that the next value kept up
    double burst_run  # bursts in a row
    Ratio cycle_mean[N_PERIOD]  # of the last cycle
    double top[N_SMOOTHED]  # each smoothed level is a ratio of discounted sums
    double bottom[N_SMOOTHED]
    double count[N_HALF_LIFE]  # of the values, discounted
    double lag[N_HALF_LIFE]  # and their summed age
    double level[N_EXPERT]
    double lagged_level[N_EXPERT]  # a snapshot, up to ``snapshot_interval`` steps old
    double slope[N_TREND]
    double lagged_slope[N_TREND]
    double lagged_growth
    double latest_error[N_EXPERT]  # each expert's last few absolute errors,
    double one_step_error[N_EXPERT]  # those over the medium run,
    double multi_step_error[N_EXPERT]  # and those of its snapshot
    double blend_weight[N_EXPERT]  # that these earn in the blend, a first forecast without the gate
    double error[N_MEMORY]  # the blend's absolute errors,
    double typical[N_MEMORY]  # the ``typical_error`` of its means,
    double bias[N_MEMORY]  # and its signed errors
    double nonzero[N_MEMORY]
    Ratio log_error[N_MEMORY]  # the mean log of the errors over what is typical, which a spike hardly moves
    double log_value[N_MEMORY]
    Ratio neighbours[N_MEMORY]  # the neighbours' last value, and their recent and long-run means
    double sign_products  # of successive errors
    double signs
    double n_errors
    double squared_error
    double last_error  # over the usual size
    double largest_surprise  # of late, in size
    double recent_surprise  # the largest of the last few, with its sign
    double largest_values[2]  # in size, and the position of the very largest
    double largest_position
    double wave_peak  # the highest level since the last wave ended,
    double last_wave_peak  # and that wave's
    double analogue_distance[N_CYCLES]  # how far each past cycle is from the last few values,
    double day_distance[N_DAY_KINDS][N_CYCLES]  # and how far it usually is on this kind of day


cdef struct Series:
    const Setup* setup
    State* state
    PhaseState* phases
    Ratio* index[N_PERIOD]  # by phase
    const double* given  # by position, which can be read from ``earliest`` on
    double* values  # the same without outliers, as far as the filters have come
    const double* neighbour_mean  # likewise; NULL if there are no neighbours
    const SeasonPosition* season
    size earliest
    bint rejects_outliers


cdef Setup read_setup(object given) except *:
    cdef Setup setup
    setup.settings = vars(given.model.filters)
    setup.is_signed = given.signed
    setup.n_phases = given.seasons.n_phases
    setup.smoothing = given.seasons.smoothing
    setup.long_lag = given.seasons.long_lag
    setup.week = given.seasons.week
    setup.snapshot_interval = given.seasons.snapshot_interval
    setup.discount = given.discounts
    setup.is_used = given.model.uses_expert
    setup.n_used = sum(given.model.uses_expert)
    for k in range(N_SMOOTHED):
        setup.expert_discount[k] = setup.discount[HALF_LIFE_OF[k]]
    return setup


cdef inline size state_length(const Setup* setup) noexcept nogil:
    cdef size n_bytes = sizeof(State) + setup.n_phases[<int> SHORT_PERIOD] * sizeof(PhaseState)
    for j in range(N_PERIOD):
        n_bytes += setup.n_phases[j] * sizeof(Ratio)
    return n_bytes // sizeof(double)


cdef Series series_in(const Setup* setup, double* memory) noexcept nogil:
    """Lay a series' state over ``state_length`` doubles."""
    cdef Series s
    memset(&s, 0, sizeof(Series))
    s.setup = setup
    s.state = <State*> memory
    s.phases = <PhaseState*> (s.state + 1)
    s.index[0] = <Ratio*> (s.phases + short_period(&s))
    for j in range(1, N_PERIOD):
        s.index[j] = s.index[j - 1] + setup.n_phases[j - 1]
    return s


cdef inline size short_period(const Series* s) noexcept nogil:
    return s.setup.n_phases[<int> SHORT_PERIOD]


cdef inline size short_phase(const SeasonPosition* position) noexcept nogil:
    return position.phase[<int> SHORT_PERIOD]


cdef inline double past(const Series* s, size t) noexcept nogil:
    return s.values[t] if t >= s.earliest else NAN


cdef inline double own_level(const State* state, size half_life) noexcept nogil:
    """The level under the series' own seasonal index."""
    return state.level[smoothed(OWN_INDEX, half_life)]


cdef inline double flat_level(const State* state, size half_life) noexcept nogil:
    """The level without any season."""
    return state.level[smoothed(FLAT, half_life)]


cdef inline double combine(bint is_signed, double level, double shape) noexcept nogil:
    return level + shape if is_signed else level * shape


cdef inline double neutral(const Setup* setup) noexcept nogil:
    """The shape that changes nothing."""
    return 0.0 if setup.is_signed else 1.0


cdef inline void accumulate(Ratio* sums, double discount, double top, double bottom) noexcept nogil:
    sums.top = discount * sums.top + top + TINY
    sums.bottom = discount * sums.bottom + bottom + TINY


cdef inline double quotient(Ratio sums) noexcept nogil:
    return sums.top / sums.bottom


cdef inline double shrunk(Ratio sums, double prior, double strength) noexcept nogil:
    return (sums.top + strength * prior) / (sums.bottom + strength)
