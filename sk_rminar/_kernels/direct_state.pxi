# The filters of one series. Simple forecast k is ``level[k]`` times the shape ``SHAPE_OF[k]``; for
# signed data it is their sum.

cdef enum:
    # Shapes. The first seven are seasonal indices, without units.
    FLAT, POOLED, OWN, RECENT, LONG, SMOOTHED, THIRD
    # The others are profiles in the data's units, whose level is a correction near 1.
    LAST, MEDIAN3, MEDIAN7, LAST_LONG, MEDIAN_LONG, LIKE, ANALOGUE
    N_SHAPE

cdef enum:
    N_INDEX = 7
    N_PERIOD = 3
    N_LIFE = 6  # half-lives, from the last value to all of them
    N_NOISE = 3  # those of them that follow the size of the errors
    CYCLES = 14  # past cycles that a profile may draw on: two weeks of days
    DAY_KINDS = 7
    # The forecasts, in order: each index under each half-life; each profile under two; four
    # levels that ignore spikes; the plain profiles; and six that derive from the others.
    FIRST_RATIO = 42
    FIRST_CLIPPED = 56
    N_FILTER = 60
    SURGE = 67
    GROWTH = 68
    COMMON = 69
    PANEL = 70
    BEFORE_ZEROS = 71
    NEARBY = 72
    N_FORECAST = 73
    BASE = 12  # the levels under the own index, which serve the trends and stand in for profiles
    N_KIND = 17  # of level

cdef int SHAPE_OF[N_FORECAST]
cdef int LIFE_OF[N_FILTER]
cdef int KIND_OF[N_FORECAST]
cdef int NOISE_LIVES[N_NOISE]
cdef int AROUND_LIVES[N_NOISE]
SHAPE_OF[:] = (
    [shape for shape in range(N_INDEX) for _ in range(N_LIFE)]
    + [shape for shape in range(N_INDEX, N_SHAPE) for _ in range(2)]
    + [FLAT, FLAT, LONG, LONG, *range(N_INDEX, N_SHAPE), OWN, OWN, OWN, POOLED, OWN, FLAT]
)
LIFE_OF[:] = [0, 1, 2, 3, 4, 5] * 7 + [1, 3] * 7 + [2, 3] * 2
KIND_OF[:] = [0, 1, 2, 3, 4, 5] * 7 + [6, 7] * 7 + [8, 9] * 2 + [10] * 7 + [11, 12, 13, 14, 15, 16]
NOISE_LIVES[:] = [1, 3, 4]
AROUND_LIVES[:] = [0, 1, 5]

cdef double TINY = 1e-100  # added to what would fade into subnormal numbers, which are slow


cdef struct Setup:
    bint is_signed
    size n[N_PERIOD]  # phases of the short period, the long one and a third; 0 if there is none
    size width[N_PERIOD]  # neighbouring phases that an index is smoothed over
    size long_lag  # the long period, in whole short ones
    size reach  # steps between the copies of the levels that earn the far errors
    double keep[N_LIFE]  # the discount of each half-life
    double filter_keep[N_FILTER]


cdef struct Moment:
    # Where a step stands in the seasons.
    int64_t phase[N_PERIOD]
    int64_t day_kind


cdef struct Indices:
    double plain[N_PERIOD]
    double smoothed[N_PERIOD]


cdef struct Outlook:
    # What the panel knows at an origin.
    Indices indices  # of the target
    double now  # its recent level
    double usual  # its slow level
    double mean  # of a series; NaN before any value
    double surge  # now against usual, in error sizes
    double growth  # the log of its last value over now
    double height  # the log of now over its long-run level


cdef struct Ratio:
    double top
    double bottom


cdef struct PhaseRecord:
    # Discounted sums at one phase of the short period.
    Ratio recent  # the index that forgets fast
    Ratio error  # errors over their usual size
    Ratio busy  # values that are not zero over values seen


cdef struct State:
    # All doubles, and none is an address, so that any saved array is safe to resume from.
    double age  # values seen
    double first  # the position of the first
    double gap  # steps since the last
    double run  # zeros in a row
    double run_rate  # the share of values that were not zero, before that run
    Ratio cycle[N_PERIOD]  # the mean of the last cycle
    double top[N_FILTER]  # each level is a ratio of discounted sums
    double bottom[N_FILTER]
    double count[N_LIFE]
    double lag[N_LIFE]  # the summed age of the values counted
    double level[N_FORECAST]
    double stale[N_FORECAST]  # a copy up to ``reach`` steps old
    double slope[2]
    double stale_slope[2]
    double now[N_FORECAST]  # each forecast's last few errors,
    double near[N_FORECAST]  # its one-step errors,
    double far[N_FORECAST]  # and those of its stale copy
    double trust[N_FORECAST]  # the weights that those earn, in a first blend
    double error[N_NOISE]  # of the blend, in size
    double expected[N_NOISE]  # what is typical of its mean
    double bias[N_NOISE]
    double busy[N_NOISE]
    Ratio calm[N_NOISE]  # the mean log of the errors over what is typical, which a spike hardly moves
    double logs[N_NOISE]  # of the values
    Ratio around[N_NOISE]  # the neighbours' last value, and their recent and long-run means
    double runs  # products of the signs of successive errors
    double signs
    double n_errors
    double squares
    double last_error  # over the usual size
    double analogue[CYCLES]  # how far each past cycle is from the last few values,
    double like[DAY_KINDS][CYCLES]  # and how far it usually is on this kind of day


cdef struct Series:
    const Setup* setup
    State* state
    PhaseRecord* records
    Ratio* index[N_PERIOD]  # by phase
    const double* values  # by position, which can be read from ``earliest`` on
    const double* around  # the neighbours' values, likewise; NULL if there are none
    const Moment* moments
    size earliest


cdef Setup read_setup(object given) except *:
    cdef Setup setup
    setup.is_signed = given.signed
    setup.long_lag = given.long_lag
    setup.reach = given.reach
    setup.n = given.phases
    setup.width = given.widths
    setup.keep = given.discounts
    for k in range(N_FILTER):
        setup.filter_keep[k] = setup.keep[LIFE_OF[k]]
    return setup


cdef inline size state_length(const Setup* setup) noexcept nogil:
    cdef size indices = (setup.n[0] + setup.n[1] + setup.n[2]) * sizeof(Ratio)
    return (sizeof(State) + setup.n[0] * sizeof(PhaseRecord) + indices) // sizeof(double)


cdef Series series_in(const Setup* setup, double* memory) noexcept nogil:
    cdef Series s
    s.setup, s.state = setup, <State*> memory
    s.records = <PhaseRecord*> (s.state + 1)
    s.index[0] = <Ratio*> (s.records + setup.n[0])
    for j in range(1, N_PERIOD):
        s.index[j] = s.index[j - 1] + setup.n[j - 1]
    s.values = NULL
    s.around = NULL
    s.moments = NULL
    s.earliest = 0
    return s


cdef inline double past(const Series* s, size t) noexcept nogil:
    return s.values[t] if t >= s.earliest else NAN


cdef inline double combine(bint is_signed, double level, double shape) noexcept nogil:
    return level + shape if is_signed else level * shape


cdef inline double neutral(const Setup* setup) noexcept nogil:
    """The shape that changes nothing."""
    return 0.0 if setup.is_signed else 1.0


cdef inline void discount(Ratio* sums, double keep, double top, double bottom) noexcept nogil:
    sums.top = keep * sums.top + top + TINY
    sums.bottom = keep * sums.bottom + bottom + TINY


cdef inline double shrunk(Ratio sums, double parent, double pull) noexcept nogil:
    return (sums.top + pull * parent) / (sums.bottom + pull)
