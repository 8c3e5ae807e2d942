# Rare values far above a steady base, such as bulk orders. The likelihood hardly sees their size, so
# the gate leaves much of it out of the mean. A further component makes up the shortfall.

cdef const double BURST_RATIO = 15.0  # over the geometric mean of the values plus one, at the target's season
cdef const double BURST_OVER_BLEND = 4.0  # so that a wave, which the experts follow, is no run of bursts
cdef const double LEAST_BURSTS = 3.0  # discounted; up to three may be mistakes
cdef const double MOST_LASTING = 0.3  # if a larger share of the bursts go on for a second step, they are waves
cdef const double SHIFT_CHANCE = 1e-5  # of a step to a burst's level; a run of bursts that is rarer than this is one
cdef const double BURST_VARIATION = 0.25  # the squared coefficient of variation of a burst's size


cdef inline double geometric_mean(const State* state, size memory) noexcept nogil:
    """Of the values plus one."""
    return expf(mean_over(state, state.log_value, memory))


cdef inline double burst_rate(const State* state) noexcept nogil:
    return (state.bursts.bottom - 1) / state.count[<int> ALL_VALUES]  # one may be a mistake


cdef bint update_bursts(Series* s, double x, double blend, double index) noexcept nogil:
    """Returns whether x is one more of the series' passing bursts, and so says nothing of its level."""
    cdef State* state = s.state
    cdef double discount = s.setup.discount[<int> ALL_VALUES]
    cdef bint is_high = x > BURST_RATIO and not s.setup.is_signed
    is_high = is_high and x > BURST_RATIO * geometric_mean(state, ALWAYS) * larger(index, 1)
    cdef bint is_burst = is_high and x > BURST_OVER_BLEND * blend
    is_burst = is_burst and mean_over(state, state.nonzero, ALWAYS) > STEADY_SHARE
    cdef bint is_habit = state.bursts.bottom >= LEAST_BURSTS
    is_habit = is_habit and state.n_lasting_bursts < MOST_LASTING * state.bursts.bottom
    state.n_lasting_bursts = discount * state.n_lasting_bursts + (is_high and state.burst_run > 0) + TINY
    state.burst_run = state.burst_run + 1 if is_burst else 0
    accumulate(&state.bursts, discount, x * is_burst, is_burst)
    return is_burst and is_habit and pow(burst_rate(state), state.burst_run) > SHIFT_CHANCE


cdef void describe_bursts(const State* state, double factor, Row* row) noexcept nogil:
    """Write the least mean that the base and the bursts allow. It falls as the base does."""
    row.least_mean = 0
    if state.bursts.bottom < LEAST_BURSTS:
        return
    cdef double base = geometric_mean(state, LATELY) - 1
    cdef double rate = burst_rate(state) * smaller(base / (geometric_mean(state, ALWAYS) - 1 + TINY), 1)
    row.burst_size = factor * quotient(state.bursts)
    row.least_mean = smaller(factor * base, row.blend) + rate * row.burst_size


cdef void add_bursts(const Row* row, Component* parts) noexcept nogil:
    cdef double mean = 0
    for j in range(N_COMPONENT):
        mean += parts[j].weight * parts[j].mean
    parts[N_PART - 1] = Component(0, 0, 0)
    if not (row.least_mean and mean < row.least_mean < row.burst_size):
        return
    cdef double share = (row.least_mean - mean) / (row.burst_size - mean)
    for j in range(N_PART - 1):
        parts[j].weight *= 1 - share
    parts[N_PART - 1] = Component(share, row.burst_size, row.burst_size * (1 + BURST_VARIATION * row.burst_size))
