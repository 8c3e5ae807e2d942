# Seasonal indices and profiles. Each reads the values up to position t alone.

cdef double KEEP_SLOW = 0.5 ** (1 / 10.0)  # an index forgets in ten cycles,
cdef double KEEP_FAST = 0.5 ** (1 / 1.5)  # or in one or two
cdef double INFORMATION = 10.0  # one value tells as much of its phase as its expected count, up to this
cdef double PULL_SLOW = 3.0  # information that the panel's index is worth to a series' own,
cdef double PULL_FAST = 1.0  # and that to the recent one
cdef double INDEX_FLOOR = 0.01  # a phase that was always zero is not certain to be
cdef double SPIKE = 2.5  # a value is one beyond this many mean errors, or for an index this multiple of the usual


cdef inline Ratio evidence(const Series* s, size j, double value, double index) noexcept nogil:
    """What a value adds to period j's index, against the last cycle's mean and the index given."""
    cdef double base = s.state.cycle[j].top / s.state.cycle[j].bottom
    if s.setup.is_signed:
        return Ratio(2 * (value - base - index), 2.0)
    cdef double expected = larger(base, 0) * index, damping = 1 / (1 + expected / INFORMATION)
    return Ratio(value * damping if expected > 0 else 0.0, expected * damping)


cdef void learn_index(Series* s, size j, size t) noexcept nogil:
    cdef double value = past(s, t), short_index = neutral(s.setup)
    if is_gap(value):
        return
    cdef size short_phase = s.moments[t].phase[0]
    cdef Ratio* index = s.index[j] + s.moments[t].phase[j]
    if j:
        short_index = shrunk(s.index[0][short_phase], short_index, 1.0)
    cdef Ratio new = evidence(s, j, value, short_index)
    if j == 0:
        discount(&s.records[short_phase].recent, KEEP_FAST, new.top, new.bottom)
    if index.bottom > 1e-50 and not s.setup.is_signed:  # the slow index does not believe one spike
        new.top = smaller(new.top, SPIKE * new.bottom * larger(shrunk(index[0], 1.0, 1.0), 1.0) + 3)
    discount(index, KEEP_SLOW, new.top, new.bottom)


cdef void learn_seasons(Series* s, size t) noexcept nogil:
    """Compare a value with the cycle centred on it, half a cycle late, so that a trend does no harm."""
    cdef double span = t - s.state.first + 1
    cdef size n
    cdef Ratio* cycle
    for j in range(N_PERIOD):
        n, cycle = s.setup.n[j], &s.state.cycle[j]
        if n == 0:
            break
        if not is_gap(past(s, t)):
            cycle.top = cycle.top + past(s, t)
            cycle.bottom = cycle.bottom + 1
        if not is_gap(past(s, t - n)):
            cycle.top = cycle.top - past(s, t - n)
            cycle.bottom = cycle.bottom - 1
        if span >= n:  # the first cycle is learned at once, when it is whole
            for u in range(t - n + 1 if span == n else t - n // 2, t - n // 2 + 1):
                learn_index(s, j, u)


cdef inline size same_phase(size t, size h, size n) noexcept nogil:
    """The last position up to t that is a whole number of cycles before t + h."""
    return t + h - (n if h <= n else n * ((h + n - 1) // n))


cdef inline double in_phase(const Series* s, size u, size t, size phase) noexcept nogil:
    """The value at u; or if the clock has since been changed, the nearest up to t that has this phase."""
    if u < s.earliest:
        return NAN
    cdef size n = s.setup.n[0], shift = phase - s.moments[u].phase[0]
    if not shift:
        return s.values[u]
    u += (shift + n + n // 2) % n - n // 2
    return past(s, u if u <= t else u - n)


cdef inline Ratio pending(const Series* s, size j, size t, size h, size phase, double index) noexcept nogil:
    """The evidence of a value that has been seen, but whose cycle is not yet centred."""
    cdef size n = s.setup.n[j], u = same_phase(t, h, n)
    cdef bint waiting = s.state.age and t - s.state.first + 1 >= n and u > t - n // 2
    if waiting and not is_gap(past(s, u)) and s.moments[u].phase[j] == phase:
        return evidence(s, j, past(s, u), index)
    return Ratio(0.0, 0.0)


cdef inline Ratio with_neighbours(const Series* s, size j, size phase, Ratio sums) noexcept nogil:
    cdef size n = s.setup.n[j], width = s.setup.width[j]
    cdef double weight = 1.0, fall = 1.0 / (width + 1)
    for d in range(1, width + 1):
        before = s.index[j][phase - d + (n if phase < d else 0)]
        after = s.index[j][phase + d - (n if phase + d >= n else 0)]
        weight -= fall
        sums.top += weight * (before.top + after.top)
        sums.bottom += weight * (before.bottom + after.bottom)
    return sums


cdef double find_indices(
    const Series* s, size t, size h, const Moment* target, const Indices* parent, Indices* out
) noexcept nogil:
    """Those of position t + h, each shrunk toward the parent's. Returns the recent index."""
    cdef double recent = 0
    cdef Ratio new, sums
    for j in range(N_PERIOD):
        if s.setup.n[j] == 0:
            out.plain[j] = out.smoothed[j] = neutral(s.setup)
            continue
        phase = target.phase[j]
        new = pending(s, j, t, h, phase, out.plain[0] if j else neutral(s.setup))
        sums = Ratio(new.top + s.index[j][phase].top, new.bottom + s.index[j][phase].bottom)
        out.plain[j] = shrunk(sums, parent.plain[j], PULL_SLOW)
        out.smoothed[j] = shrunk(with_neighbours(s, j, phase, sums), parent.smoothed[j], PULL_SLOW)
        if j == 0:
            sums = s.records[phase].recent
            recent = shrunk(Ratio(sums.top + new.top, sums.bottom + new.bottom), out.plain[0], PULL_FAST)
    return recent


cdef inline double median(const double* values, size most, double otherwise) noexcept nogil:
    """Of those that are known. It sorts without a branch, which the data would defeat."""
    cdef double ordered[7]
    cdef double value
    cdef size n = 0
    for k in range(most):
        n += not is_gap(values[k])
        value = INFINITY if is_gap(values[k]) else values[k]
        for j in range(k):
            ordered[j], value = smaller(ordered[j], value), larger(value, ordered[j])
        ordered[k] = value
    return 0.5 * (ordered[n // 2] + ordered[(n - 1) // 2]) if n else otherwise


cdef inline void past_cycles(const Series* s, size t, size h, size phase, size lag, size n, double* out) noexcept nogil:
    """The last n values that are a whole number of lags before t + h."""
    cdef size u = same_phase(t, h, lag)
    for k in range(n):
        out[k] = in_phase(s, u - k * lag, t, phase)


cdef void resembling(const Series* s, size t, size h, const Moment* target, double* shape) noexcept nogil:
    """Means of past cycles at this phase, each weighted by how close it has come to the one it would foretell."""
    cdef size n = s.setup.n[0]
    cdef double values[CYCLES]
    h = h if h <= DAY_KINDS * n else (h - 1) % (DAY_KINDS * n) + 1
    for k in range(CYCLES):
        values[k] = in_phase(s, t + h - (k + 1) * n, t, target.phase[0]) if (k + 1) * n >= h else NAN
    shape[LIKE] = nearest_mean(values, s.state.like[target.day_kind], shape[MEDIAN7])
    shape[ANALOGUE] = nearest_mean(values, s.state.analogue, shape[MEDIAN7])


cdef inline double nearest_mean(const double* values, const double* distance, double otherwise) noexcept nogil:
    cdef double top = 0, bottom = 0, weight, value
    for k in range(CYCLES):
        value = values[k]
        weight = 1 / square(square(larger(distance[k], 1e-50)))
        weight = weight if distance[k] > 0 else 0.0
        top += 0.0 if is_gap(value) else weight * value
        bottom += 0.0 if is_gap(value) else weight
    return top / bottom if bottom > 0 else otherwise


cdef void index_shapes(
    const Series* s, size t, size h, const Moment* target, const Indices* pooled, double* shape
) noexcept nogil:
    cdef bint is_signed = s.setup.is_signed
    cdef Indices own
    shape[RECENT] = find_indices(s, t, h, target, pooled, &own)
    shape[FLAT] = neutral(s.setup)
    shape[OWN] = own.plain[0]
    shape[POOLED] = combine(is_signed, pooled.plain[0], pooled.plain[1])
    if s.setup.n[1]:
        shape[LONG] = combine(is_signed, own.plain[0], own.plain[1])
        shape[SMOOTHED] = combine(is_signed, own.plain[0], own.smoothed[1])
    else:  # with one period, the long index's place goes to the pooled one, smoothed
        shape[LONG] = pooled.smoothed[0]
        shape[SMOOTHED] = own.smoothed[0]
    shape[THIRD] = combine(is_signed, shape[LONG if s.setup.n[2] > s.setup.n[1] else OWN], own.smoothed[2])
    for k in range(0 if is_signed else N_INDEX):
        shape[k] = larger(shape[k], INDEX_FLOOR)


cdef void find_shapes(
    const Series* s, size t, size h, const Moment* target, const Indices* pooled, double* out
) noexcept nogil:
    """The shape of each forecast of position t + h."""
    cdef double shape[N_SHAPE]
    cdef double cycles[7]
    index_shapes(s, t, h, target, pooled, shape)
    past_cycles(s, t, h, target.phase[0], s.setup.n[0], 7, cycles)
    shape[MEDIAN7] = median(cycles, 7, combine(s.setup.is_signed, s.state.level[BASE + 2], shape[OWN]))
    shape[MEDIAN3] = median(cycles, 3, shape[MEDIAN7])
    shape[LAST] = median(cycles, 1, shape[MEDIAN3])
    past_cycles(s, t, h, target.phase[0], s.setup.long_lag, 3, cycles)
    shape[MEDIAN_LONG] = median(cycles, 3, shape[MEDIAN3])
    shape[LAST_LONG] = median(cycles, 1, shape[MEDIAN_LONG])
    resembling(s, t, h, target, shape)
    for k in range(N_FORECAST):
        out[k] = shape[SHAPE_OF[k]]
