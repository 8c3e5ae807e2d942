# The experts: simple forecasts, each a level times a seasonal shape, or for signed data their sum.
#
# Saved models name their experts as "shape/level", so a name's formula never changes. The kernel
# computes them all, and masks those that a model does not have.

cpdef enum Shape:
    # Seasonal indices, without units.
    FLAT
    PANEL_INDEX  # of the panel's aggregate
    OWN_INDEX  # of the short period
    RECENT_INDEX  # the same, with a short memory
    LONG_INDEX  # with that of the long period
    SMOOTH_INDEX  # the same, smoothed over neighbouring phases
    THIRD_INDEX  # with that of the third period
    # Profiles: past values at the target's phase, whose level is a correction near 1.
    LAST_CYCLE
    MEDIAN_OF_3
    MEDIAN_OF_7
    LAST_LONG_CYCLE
    LONG_MEDIAN
    SIMILAR_DAYS  # past cycles, weighted by how alike they usually are on this kind of day
    ANALOGUES  # or by how close they have come to the last few values
    TRIMMED_WEEKS  # the trimmed mean of seven cycles, or of seven weeks if the cycle is a day
    N_SHAPE

cpdef enum Level:
    # Exponential smoothing, under each half-life.
    LAST_VALUE
    FEW_VALUES
    SHORT_RUN
    MEDIUM_RUN
    LONG_RUN
    ALL_VALUES
    # The same, as the correction of a profile.
    FAST_CORRECTION
    SLOW_CORRECTION
    # The same, of values that are clipped near the level.
    ROBUST_SHORT
    ROBUST_MEDIUM
    ROBUST_CORRECTION
    NO_CORRECTION
    # Derived from the smoothed levels.
    SURGE  # a strongly damped trend
    GROWTH  # a lightly damped one
    PANEL_MOVE  # the medium run, moved as the panel has moved
    PANEL_PRIOR  # the long run, shrunk toward the panel's mean
    BEFORE_ZEROS  # the medium run at the last value that was not zero
    NEIGHBOURS  # the series' usual share of what its neighbours now have
    DRIFT  # a random walk with its medium-run slope
    LINE  # the line through all the values
    WITH_LEADING_ZEROS  # the mean of all the values, with the zeros before the first that was not zero
    SINCE_BREAK  # the mean since the level last moved abruptly
    COMPOUND  # growth by the steady share that the logs of the values show
    N_LEVEL

cdef enum:
    N_INDEX = LAST_CYCLE
    N_PROFILE = N_SHAPE - N_INDEX
    N_HALF_LIFE = FAST_CORRECTION
    N_TREND = 4
    # Where each block of the table below starts.
    FIRST_CORRECTED = N_INDEX * N_HALF_LIFE
    FIRST_ROBUST = FIRST_CORRECTED + 2 * N_PROFILE
    END_CORRECTED = FIRST_ROBUST + 3
    N_SMOOTHED = END_CORRECTED + 6
    FIRST_DERIVED = N_SMOOTHED + N_PROFILE
    N_EXPERT = FIRST_DERIVED + N_LEVEL - SURGE

_EXPERTS = [
    *[(shape, level) for shape in range(N_INDEX) for level in range(N_HALF_LIFE)],
    *[(shape, level) for shape in range(N_INDEX, N_SHAPE) for level in (FAST_CORRECTION, SLOW_CORRECTION)],
    *[(shape, ROBUST_CORRECTION) for shape in (LONG_MEDIAN, SIMILAR_DAYS, TRIMMED_WEEKS)],
    *[(shape, level) for shape in (FLAT, OWN_INDEX, LONG_INDEX) for level in (ROBUST_SHORT, ROBUST_MEDIUM)],
    *[(shape, NO_CORRECTION) for shape in range(N_INDEX, N_SHAPE)],
    (OWN_INDEX, SURGE),
    (OWN_INDEX, GROWTH),
    (OWN_INDEX, PANEL_MOVE),
    (PANEL_INDEX, PANEL_PRIOR),
    (OWN_INDEX, BEFORE_ZEROS),
    (FLAT, NEIGHBOURS),
    (OWN_INDEX, DRIFT),
    (OWN_INDEX, LINE),
    (PANEL_INDEX, WITH_LEADING_ZEROS),
    (OWN_INDEX, SINCE_BREAK),
    (OWN_INDEX, COMPOUND),
]
_HALF_LIVES = {
    FAST_CORRECTION: FEW_VALUES,
    SLOW_CORRECTION: MEDIUM_RUN,
    ROBUST_SHORT: SHORT_RUN,
    ROBUST_MEDIUM: MEDIUM_RUN,
    ROBUST_CORRECTION: MEDIUM_RUN,
}
SHAPES = [Shape(shape).name.lower() for shape in range(N_SHAPE)]
LEVELS = [Level(level).name.lower() for level in range(N_LEVEL)]
EXPERTS = [f"{SHAPES[shape]}/{LEVELS[level]}" for shape, level in _EXPERTS]

# Cython refuses a list of another length, so the sizes above cannot disagree with the table.
cdef int SHAPE_OF[N_EXPERT]
cdef int LEVEL_OF[N_EXPERT]
cdef int HALF_LIFE_OF[N_SMOOTHED]
SHAPE_OF = [shape for shape, _ in _EXPERTS]
LEVEL_OF = [level for _, level in _EXPERTS]
HALF_LIFE_OF = [_HALF_LIVES.get(level, level) for _, level in _EXPERTS[:N_SMOOTHED]]


cdef struct Trend:
    int level  # of its expert
    int start  # the half-life of the level that it starts from,
    int fast  # and those of the two levels that give its slope
    int slow
    double shrinkage  # steps that are added to the gap between their ages


cdef Trend TRENDS[N_TREND]
TRENDS = [
    Trend(SURGE, LAST_VALUE, LAST_VALUE, FEW_VALUES, 0.5),
    Trend(GROWTH, FEW_VALUES, SHORT_RUN, LONG_RUN, 0.5),
    Trend(DRIFT, LAST_VALUE, LAST_VALUE, MEDIUM_RUN, 0.05),
    Trend(LINE, MEDIUM_RUN, MEDIUM_RUN, ALL_VALUES, 0.01),
]


cdef inline size smoothed(size index, size half_life) noexcept nogil:
    """The number of the expert with this seasonal index and half-life."""
    return index * N_HALF_LIFE + half_life


cdef inline size derived(size level) noexcept nogil:
    """The number of the expert with this derived level."""
    return FIRST_DERIVED + level - SURGE
