# Passes over the values: the panel's sums by time, the panel's aggregate as one series, and each series.

cdef double LEAST_STEP_SHARE = 0.1  # of the aggregate's count that one step's surge leaves in a divisor
cdef double MOST_AGGREGATE = 1e40


cdef struct Segments:
    # Position t of series i is ``values[offset[i] + t]``, at place ``place[i] + t`` of a timeline.
    # Positions from ``earliest[i]`` can be read, and those from ``begin[i]`` to ``end[i]`` are new.
    const double* values
    const double* weights  # may be NULL
    const double* neighbour_mean  # likewise
    const int64_t* offset
    const int64_t* place
    const int64_t* earliest
    const int64_t* begin
    const int64_t* end


cdef Segments read_segments(object given) except *:
    return Segments(
        reals(given.values), reals(given.weights), reals(given.neighbour_mean), integers(given.offset),
        integers(given.place), integers(given.earliest), integers(given.begin), integers(given.end),
    )


cdef struct StepSums:
    # Over the series seen at one time.
    double values  # weighted, so that large series count but do not rule
    double usual  # their usual levels, with the same weights
    double levels  # without the weights
    double n_series


def step_sums(setup, segments):
    """The ``StepSums`` of each step of the timeline."""
    result = np.zeros((len(segments.steps), sizeof(StepSums) // sizeof(double)))
    cdef Setup shared = read_setup(setup)
    cdef Segments data = read_segments(segments)
    cdef StepSums* sums = <StepSums*> reals(result)
    cdef size n = len(segments.end)
    cdef Ratio running
    with nogil:
        for i in range(n):
            running = Ratio(0, 0)
            for t in range(data.begin[i], data.end[i]):
                x = data.values[data.offset[i] + t]
                if not is_gap(x):
                    accumulate(&running, shared.discount[<int> LONG_RUN], x, 1.0)
                    usual = quotient(running)
                    weight = 1.0 if shared.is_signed else 1 / sqrt(1 + usual / shared.settings.index_information)
                    at = sums + data.place[i] + t
                    at[0] = StepSums(
                        at.values + weight * x, at.usual + weight * usual, at.levels + usual, at.n_series + 1
                    )
            spend(SUM_WORK * (data.end[i] - data.begin[i]))
    return result


cdef double chain_linked(StepSums sums, double earlier, double count) noexcept nogil:
    """The aggregate's usual level, moved as the series seen have moved from theirs; so series may come and go."""
    if not (earlier > sqrt(TINY) and sums.usual > sqrt(TINY)):
        return sums.values
    cdef double ratio = sums.values / sums.usual  # solves value = ratio · (earlier + value) / count
    return smaller(ratio * earlier / larger(count - ratio, LEAST_STEP_SHARE * count), MOST_AGGREGATE)


def aggregate(setup, step_sums):
    """The panel as one series. With a full panel of like sizes it is the total, or if signed the mean."""
    result = np.full(len(step_sums), np.nan)
    cdef Setup shared = read_setup(setup)
    cdef const StepSums* sums = <StepSums*> reals(step_sums)
    cdef double* out = reals(result)
    cdef double discount = shared.discount[<int> LONG_RUN]
    cdef Ratio running = Ratio(0, 0)
    for t in range(len(result)):
        if sums[t].n_series:
            if shared.is_signed:
                out[t] = sums[t].values / sums[t].n_series
            else:
                out[t] = chain_linked(sums[t], discount * running.top, discount * running.bottom + 1)
            accumulate(&running, discount, out[t], 1.0)
    return result


cdef void describe_panel(const Series* panel, PanelFeatures* out) noexcept nogil:
    cdef const State* state = panel.state
    out.now = own_level(state, FEW_VALUES)
    out.usual = own_level(state, MEDIUM_RUN)
    cdef double scale = typical_error(panel.setup, out.usual) * dispersion(state, ALWAYS) + LEAST_SCALE
    out.surge = asinh((out.now - out.usual) / scale)
    out.growth = out.height = NAN
    if not panel.setup.is_signed:
        out.growth = log((larger(own_level(state, LAST_VALUE), 0) + 1) / (larger(out.now, 0) + 1))
        recent = larger(flat_level(state, FEW_VALUES), 0) + 1
        out.height = log(recent / (larger(flat_level(state, ALL_VALUES), 0) + 1))


def run_aggregate(setup, values, positions, size earliest, size begin, state, queries):
    """Move ``state`` on from position ``begin``, and return the ``PanelFeatures`` of each query.

    The season's ``positions`` start at ``earliest``. The queries come in order of ``known``.
    """
    result = np.empty((len(queries.known), sizeof(PanelFeatures) // sizeof(double)))
    cdef Setup shared = read_setup(setup)
    cdef Series panel = series_in(&shared, checked_states(state[None], 1, &shared))
    cdef const int64_t* known = integers(queries.known)
    cdef const int64_t* ahead = integers(queries.ahead)
    cdef const double* series_mean = reals(queries.series_mean)
    cdef const SeasonPosition* targets = <SeasonPosition*> integers(queries.positions)
    cdef PanelFeatures* out = <PanelFeatures*> reals(result)
    cdef size end = len(values)
    cdef size n_queries = len(result)
    cdef size q = 0
    cdef Indices flat
    panel.values = reals(values)
    panel.season = <SeasonPosition*> integers(positions) - earliest
    panel.earliest = earliest
    with nogil:
        fill(<double*> &flat, sizeof(Indices) // sizeof(double), neutral(&shared))
        for t in range(begin, end + 1):
            while q < n_queries and known[q] <= t:
                find_indices(&panel, t - 1, ahead[q], targets + q, &flat, &out[q].indices)
                describe_panel(&panel, out + q)
                out[q].series_mean = series_mean[q]
                q += 1
            if t < end:
                update_filters(&panel, t, 1.0, &flat)
            spend(STEP_WORK)
    return result


cdef double* checked_states(object states, size n, const Setup* setup) except? NULL:
    if states is not None and states.shape != (n, state_length(setup)):
        raise ValueError("The filters' states do not have this kernel's layout.")
    return reals(states)


cdef struct Pass:
    Segments data
    const SeasonPosition* timeline
    const PanelFeatures* one_step_panel  # by place of the timeline, from the step before
    # Series i has the queries from ``bounds[i]`` to ``bounds[i + 1]``, in order of ``known``.
    const int64_t* bounds
    const int64_t* known
    const int64_t* ahead
    const double* factor
    const int64_t* pair  # of an origin and a target: its place in the next two
    const SeasonPosition* targets
    const PanelFeatures* panel
    const int64_t* slot  # where the answer goes
    Component* components  # the answers; if NULL, they are the next two, which are otherwise scratch
    Row* rows
    float* features


cdef inline void answer(const Pass* p, Gate gate, Query* query, size t, size q) noexcept nogil:
    cdef size slot = 0 if p.components else p.slot[q]
    cdef float* features = p.features + slot * gate.n_features
    query.ahead = p.ahead[q]
    query.factor = p.factor[q]
    query.target = p.targets + p.pair[q]
    query.panel = p.panel + p.pair[q]
    query.row = p.rows + slot
    query.row.is_signed = query.series.setup.is_signed
    query.row.blend = query.row.scale = NAN
    if query.state.age:
        fill_row(query, t)
        gate.standardise(query, features)
    if p.components:
        gate.forecast(query.row, features, p.components + p.slot[q] * N_COMPONENT)


cdef int run_one(const Pass* p, Gate gate, Series* s, Query* query, size i) except -1 nogil:
    cdef size q = p.bounds[i]
    cdef size offset = p.data.offset[i]
    cdef const PanelFeatures* panel = p.one_step_panel + p.data.place[i]
    s.values = p.data.values + offset
    s.neighbour_mean = p.data.neighbour_mean + offset if p.data.neighbour_mean else NULL
    s.season = p.timeline + p.data.place[i]
    s.earliest = p.data.earliest[i]
    for t in range(p.data.begin[i], p.data.end[i] + 1):
        while q < p.bounds[i + 1] and p.known[q] <= t:
            answer(p, gate, query, t - 1, q)
            spend(ROW_WORK)
            q += 1
        if t < p.data.end[i]:
            update_filters(s, t, p.data.weights[offset + t] if p.data.weights else 1.0, &panel[t].indices)
            if s.state.age:
                update_panel_levels(s, panel + t + 1)
                update_neighbour_level(s, t)
                update_snapshot(s, t)
        spend(STEP_WORK)
    return 0


def run_series(job, size lo, size hi):
    """Filter the series ``lo:hi`` and answer their queries. One that begins at 0 needs no state."""
    cdef Arena arena = Arena()
    cdef Gate gate = job.gate
    cdef Setup setup = read_setup(job.setup)
    cdef size length = state_length(&setup)
    cdef const double* before = checked_states(job.states, len(job.segments.end), &setup)
    cdef double* after = checked_states(job.new_states, len(job.segments.end), &setup)
    cdef double* memory = arena.reals(length)
    cdef Series s = series_in(&setup, memory)
    cdef Query query
    query.series = &s
    query.state = s.state
    query.n_series = job.n_series
    query.within_a_day = job.setup.seasons.n_day_kinds > 1
    queries = job.queries
    rows = np.zeros(1, ROW) if job.rows is None else job.rows
    features = np.empty((1, gate.n_features), np.float32) if job.rows is None else job.features
    cdef Pass p = Pass(
        read_segments(job.segments), <SeasonPosition*> integers(job.timeline),
        <PanelFeatures*> reals(job.one_step_panel), integers(queries.bounds), integers(queries.known),
        integers(queries.ahead), reals(queries.factor), integers(queries.pair), <SeasonPosition*> integers(job.targets),
        <PanelFeatures*> reals(job.panel), integers(queries.slot), <Component*> reals(job.components), rows_of(rows),
        <float*> gate.checked(rows, features),
    )
    with nogil:
        for i in range(lo, hi):
            if p.data.begin[i]:
                copy(memory, before + i * length, length)
            else:
                fill(memory, length, 0.0)
            run_one(&p, gate, &s, &query, i)
            if after:
                copy(after + i * length, memory, length)
