# Seasonal indices and profiles. Each reads the values up to position t alone.

cdef const double SIGNED_INFORMATION = 2.0  # what a signed value tells of its phase, as a count does by its mean
cdef const double SPIKE_COUNTS = 3.0  # a small count is no spike, however far above its mean
cdef const double SETTLED_INDEX = 2.5  # times the information of a new value
cdef const double CLEAR_DEPARTURE = 3.0  # standard errors, at which the panel's index keeps half of a departure

cdef enum:
    FEW_CYCLES = 3
    MANY_CYCLES = 7


cdef inline Ratio index_evidence(const Series* s, size j, double value, double index) noexcept nogil:
    """What a value adds to period j's index, against the last cycle's mean and the index given."""
    cdef double base = quotient(s.state.cycle_mean[j])
    if s.setup.is_signed:
        return Ratio(SIGNED_INFORMATION * (value - base - index), SIGNED_INFORMATION)
    cdef double expected = larger(base, 0) * index
    cdef double damping = 1 / (1 + expected / s.setup.settings.index_information)
    return Ratio(value * damping if expected > 0 else 0.0, expected * damping)


cdef inline Ratio bounded_evidence(const Series* s, Ratio new, Ratio sums, size phase, double expected) noexcept nogil:
    """Huber's bound on what one odd day, such as a holiday, does to a settled index of the day or week."""
    if s.setup.is_signed or sums.bottom < SETTLED_INDEX * new.bottom or new.bottom < 1:
        return new
    cdef double usual = quotient(sums)
    cdef double limit = s.setup.settings.index_limit * error_scale(s, phase, larger(expected * usual, 0))
    limit /= larger(expected, LEAST_SUM)
    return Ratio(clip(new.top, (usual - limit) * new.bottom, (usual + limit) * new.bottom), new.bottom)


cdef void update_index(Series* s, size j, size t) noexcept nogil:
    cdef const Settings* settings = &s.setup.settings
    cdef double value = past(s, t)
    cdef double short_index = neutral(s.setup)
    if is_gap(value):
        return
    cdef size phase = short_phase(s.season + t)
    cdef Ratio* index = s.index[j] + s.season[t].phase[j]
    if j != SHORT_PERIOD:
        short_index = shrunk(s.index[<int> SHORT_PERIOD][phase], short_index, 1.0)
    cdef Ratio new = index_evidence(s, j, value, short_index)
    if j == SHORT_PERIOD:
        accumulate(&s.phases[phase].recent_index, settings.recent_index_discount, new.top, new.bottom)
    if index.bottom > sqrt(TINY) and not s.setup.is_signed:  # the slow index does not believe one spike
        usual = new.bottom * larger(shrunk(index[0], 1.0, 1.0), 1.0)
        new.top = smaller(new.top, settings.spike_limit * usual + SPIKE_COUNTS)
    if settings.index_limit and s.setup.n_phases[<int> LONG_PERIOD] and s.setup.n_phases[j] <= s.setup.week:
        new = bounded_evidence(s, new, index[0], phase, quotient(s.state.cycle_mean[j]) * short_index)
    cdef double news = (new.bottom + TINY) / (new.bottom + settings.index_forgetting + TINY)
    accumulate(index, 1 - news * (1 - settings.index_discount), new.top, new.bottom)


cdef void update_seasons(Series* s, size t) noexcept nogil:
    """Compare a value with the cycle centred on it, half a cycle late, so that a trend does no harm."""
    cdef double span = t - s.state.first + 1
    for j in range(N_PERIOD):
        n = s.setup.n_phases[j]
        cycle = &s.state.cycle_mean[j]
        if n == 0:
            break
        if not is_gap(past(s, t)):
            cycle[0] = Ratio(cycle.top + past(s, t), cycle.bottom + 1)
        if not is_gap(past(s, t - n)):
            cycle[0] = Ratio(cycle.top - past(s, t - n), cycle.bottom - 1)
        if span >= n:  # the first cycle is learned at once, when it is whole
            for u in range(t - n + 1 if span == n else t - n // 2, t - n // 2 + 1):
                update_index(s, j, u)


cdef inline size cycles_before(size t, size h, size n) noexcept nogil:
    """The last position up to t that is a whole number of cycles before t + h."""
    return t + h - (n if h <= n else n * ((h + n - 1) // n))


cdef inline double in_phase(const Series* s, size u, size t, size phase) noexcept nogil:
    """The value at u; or if the clock has since been changed, the nearest up to t that has this phase."""
    if u < s.earliest:
        return NAN
    cdef size n = short_period(s)
    cdef size shift = phase - short_phase(s.season + u)
    if not shift:
        return s.values[u]
    u += (shift + n + n // 2) % n - n // 2
    return past(s, u if u <= t else u - n)


cdef inline Ratio pending_evidence(const Series* s, size j, size t, size h, size phase, double index) noexcept nogil:
    """The evidence of a value that has been seen, but whose cycle is not yet centred."""
    cdef size n = s.setup.n_phases[j]
    cdef size u = cycles_before(t, h, n)
    cdef bint is_waiting = s.state.age and t - s.state.first + 1 >= n and u > t - n // 2
    if is_waiting and not is_gap(past(s, u)) and s.season[u].phase[j] == phase:
        return index_evidence(s, j, past(s, u), index)
    return Ratio(0.0, 0.0)


cdef inline Ratio with_adjacent_phases(const Series* s, size j, size phase, Ratio sums) noexcept nogil:
    """Add the sums of the phases on either side, under a triangular kernel."""
    cdef size n = s.setup.n_phases[j]
    cdef double weight = 1.0
    cdef double fall = 1.0 / (s.setup.smoothing[j] + 1)
    for d in range(1, s.setup.smoothing[j] + 1):
        before = s.index[j][phase - d + (n if phase < d else 0)]
        after = s.index[j][phase + d - (n if phase + d >= n else 0)]
        weight -= fall
        sums.top += weight * (before.top + after.top)
        sums.bottom += weight * (before.bottom + after.bottom)
    return sums


cdef double beyond_noise(const Series* s, double index, Ratio sums, double usual) noexcept nogil:
    """Take an index back to its usual value, unless its sums clearly depart from that. Counts go by their roots."""
    cdef double level = own_level(s.state, LONG_RUN)
    cdef double variance = (s.state.squared_error + LEAST_SUM) / (s.state.typical[<int> ALWAYS] + LEAST_SUM)
    cdef double gap = shrunk(sums, usual, LEAST_SUM) - usual
    variance *= square(typical_error(s.setup, level))
    if s.setup.is_signed:
        variance *= SIGNED_INFORMATION
    else:
        variance /= (level + LEAST_SUM) * (1 + level / s.setup.settings.index_information)
        gap = 2 * (sqrt(usual + gap) - sqrt(usual))
    cdef double evidence = square(square(gap / CLEAR_DEPARTURE) * sums.bottom)
    return usual + (index - usual) * evidence / (evidence + square(variance) + TINY)


cdef double find_indices(
    const Series* s, size t, size h, const SeasonPosition* target, const Indices* prior, bint is_panel, Indices* out
) noexcept nogil:
    """Write the indices of position t + h, each shrunk toward the prior's. Returns the recent index."""
    cdef const Settings* settings = &s.setup.settings
    cdef double recent = 0
    cdef Ratio new, sums, near
    for j in range(N_PERIOD):
        if s.setup.n_phases[j] == 0:
            out.plain[j] = out.smooth[j] = neutral(s.setup)
            continue
        phase = target.phase[j]
        new = pending_evidence(s, j, t, h, phase, out.plain[<int> SHORT_PERIOD] if j else neutral(s.setup))
        sums = Ratio(new.top + s.index[j][phase].top, new.bottom + s.index[j][phase].bottom)
        out.plain[j] = shrunk(sums, prior.plain[j], settings.index_shrinkage)
        near = with_adjacent_phases(s, j, phase, sums)
        out.smooth[j] = shrunk(near, prior.smooth[j], settings.index_shrinkage)
        if is_panel and settings.index_limit and s.setup.n_phases[j] > s.setup.week:  # all series would share its noise
            out.smooth[j] = beyond_noise(s, out.smooth[j], near, prior.smooth[j])
            out.plain[j] = beyond_noise(s, out.plain[j], sums, out.smooth[j])
        if j == SHORT_PERIOD:
            sums = s.phases[phase].recent_index
            sums = Ratio(sums.top + new.top, sums.bottom + new.bottom)
            recent = shrunk(sums, out.plain[j], settings.recent_index_shrinkage)
    return recent


cdef inline size sort_known(const double* values, size n, double* ordered) noexcept nogil:
    """Returns how many are known. It sorts without a branch, which the data would defeat."""
    cdef double value
    cdef size n_known = 0
    for k in range(n):
        n_known += not is_gap(values[k])
        value = INFINITY if is_gap(values[k]) else values[k]
        for j in range(k):
            ordered[j], value = smaller(ordered[j], value), larger(value, ordered[j])
        ordered[k] = value
    return n_known


cdef inline double middle(const double* ordered, size n, double otherwise) noexcept nogil:
    return 0.5 * (ordered[n // 2] + ordered[(n - 1) // 2]) if n else otherwise


cdef inline double median(const double* values, size n, double otherwise) noexcept nogil:
    cdef double ordered[MANY_CYCLES]
    return middle(ordered, sort_known(values, n, ordered), otherwise)


cdef inline double trimmed_mean(const double* ordered, size n, double otherwise) noexcept nogil:
    """Without the largest and the smallest."""
    cdef size trim = n > 2
    cdef double total = 0
    for k in range(trim, n - trim):
        total += ordered[k]
    return total / (n - 2 * trim) if n else otherwise


cdef inline void past_cycles(const Series* s, size t, size h, size phase, size lag, size n, double* out) noexcept nogil:
    """Write the last n values that are a whole number of lags before t + h."""
    cdef size u = cycles_before(t, h, lag)
    for k in range(n):
        out[k] = in_phase(s, u - k * lag, t, phase)


cdef inline double distance_weighted_mean(
    const double* values, const double* distance, double otherwise
) noexcept nogil:
    cdef Ratio sums = Ratio(0, 0)
    cdef double weight
    for k in range(N_CYCLES):
        weight = 1 / square(square(larger(distance[k], 1e-50)))
        weight = weight if distance[k] > 0 else 0.0
        sums.top += 0.0 if is_gap(values[k]) else weight * values[k]
        sums.bottom += 0.0 if is_gap(values[k]) else weight
    return quotient(sums) if sums.bottom > 0 else otherwise


cdef void find_profiles(const Series* s, size t, size h, const SeasonPosition* target, double* shape) noexcept nogil:
    """A profile without any past value takes the place of a more robust one."""
    cdef double values[N_CYCLES]
    cdef double ordered[MANY_CYCLES]
    cdef size n = short_period(s)
    cdef double fallback = combine(s.setup.is_signed, own_level(s.state, SHORT_RUN), shape[<int> OWN_INDEX])
    past_cycles(s, t, h, short_phase(target), n, MANY_CYCLES, values)
    cdef size n_known = sort_known(values, MANY_CYCLES, ordered)
    shape[<int> MEDIAN_OF_7] = fallback = middle(ordered, n_known, fallback)
    shape[<int> MEDIAN_OF_3] = median(values, FEW_CYCLES, fallback)
    shape[<int> LAST_CYCLE] = median(values, 1, shape[<int> MEDIAN_OF_3])
    if s.setup.week > n:
        past_cycles(s, t, h, short_phase(target), s.setup.week, MANY_CYCLES, values)
        n_known = sort_known(values, MANY_CYCLES, ordered)
    shape[<int> TRIMMED_WEEKS] = trimmed_mean(ordered, n_known, fallback)
    past_cycles(s, t, h, short_phase(target), s.setup.long_lag, FEW_CYCLES, values)
    shape[<int> LONG_MEDIAN] = median(values, FEW_CYCLES, shape[<int> MEDIAN_OF_3])
    shape[<int> LAST_LONG_CYCLE] = median(values, 1, shape[<int> LONG_MEDIAN])
    h = h if h <= N_DAY_KINDS * n else (h - 1) % (N_DAY_KINDS * n) + 1
    for k in range(N_CYCLES):
        values[k] = in_phase(s, t + h - (k + 1) * n, t, short_phase(target)) if (k + 1) * n >= h else NAN
    shape[<int> SIMILAR_DAYS] = distance_weighted_mean(values, s.state.day_distance[target.day_kind], fallback)
    shape[<int> ANALOGUES] = distance_weighted_mean(values, s.state.analogue_distance, fallback)


cdef void find_shapes(
    const Series* s, size t, size h, const SeasonPosition* target, const Indices* panel, double* out
) noexcept nogil:
    """Write the shape of each expert's forecast of position t + h."""
    cdef bint is_signed = s.setup.is_signed
    cdef const size* n_phases = &s.setup.n_phases[0]
    cdef double shape[<int> N_SHAPE]
    cdef Indices own
    cdef size first = SHORT_PERIOD, second = LONG_PERIOD, third = THIRD_PERIOD
    shape[<int> RECENT_INDEX] = find_indices(s, t, h, target, panel, False, &own)
    shape[<int> FLAT] = neutral(s.setup)
    shape[<int> OWN_INDEX] = own.plain[first]
    shape[<int> PANEL_INDEX] = combine(is_signed, panel.plain[first], panel.plain[second])
    if n_phases[second]:
        shape[<int> LONG_INDEX] = combine(is_signed, own.plain[first], own.plain[second])
        shape[<int> SMOOTH_INDEX] = combine(is_signed, own.plain[first], own.smooth[second])
    else:  # with one period, the long index's place goes to the panel's, smoothed
        shape[<int> LONG_INDEX] = panel.smooth[first]
        shape[<int> SMOOTH_INDEX] = own.smooth[first]
    shorter = shape[<int> LONG_INDEX] if n_phases[third] > n_phases[second] else own.plain[first]
    shape[<int> THIRD_INDEX] = combine(is_signed, shorter, own.smooth[third])
    for k in range(0 if is_signed else N_INDEX):
        shape[k] = larger(shape[k], s.setup.settings.index_floor)
    find_profiles(s, t, h, target, shape)
    for index in range(N_INDEX):
        fill(out + smoothed(index, 0), N_HALF_LIFE, shape[index])
    for k in range(FIRST_CORRECTED, N_EXPERT):
        out[k] = shape[SHAPE_OF[k]]
