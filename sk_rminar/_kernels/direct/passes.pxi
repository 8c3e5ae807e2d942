# Passes over the values: the panel's sums by time, the panel's aggregate as one series, and each series.

cdef const double LEAST_STEP_SHARE = 0.1  # of the aggregate's count that one step's surge leaves in a divisor
cdef const double MOST_AGGREGATE = 1e40
cdef const double SPIKE_RATIO = 3.0  # a value so many times a series' recent peak is left out of the aggregate,
cdef const double SHARED_SPIKE = 0.1  # unless more than one series has one, and this share of them
cdef const double SURGE_LIMIT = 1.0  # likewise the part of a rise beyond so many times a large series' usual say
cdef const size FEW_SERIES = 3  # in an aggregate of more, an outlier is a common event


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
    double usual  # their usual levels, with the same weights; if signed, the weights alone
    double spikes  # what spikes would add to ``values``, where their usual levels stand in for them
    double n_spikes
    double surges  # what values far above their usual levels would add to ``values``, beyond the limit
    double n_surges
    double levels  # without the weights
    double n_series


cdef struct Running:
    # One series, as the panel's sums see it.
    Ratio level
    Ratio size
    double peak  # of late, in size
    double last


cdef inline void add_to_step(const Setup* setup, Running* own, double x, StepSums* sums) noexcept nogil:
    cdef const Settings* settings = &setup.settings
    cdef double discount = setup.discount[<int> LONG_RUN]
    cdef bint is_young = own.level.bottom < FIRST_VALUES and own.last != 0 and x != 0
    if settings.outlier_limit and is_young and own.peak > FIRST_RATIO * (larger(fabs(x), own.last) + 1):
        memset(own, 0, sizeof(Running))  # a first value has proved a spike
    cdef double limit = SPIKE_RATIO * larger(own.peak, own.last) + SPIKE_COUNTS
    cdef bint is_spike = settings.outlier_limit and own.peak > sqrt(TINY) and fabs(x) > limit
    cdef double kept = quotient(own.level) if is_spike else x
    own.peak *= discount if x else 1.0  # zeros say nothing of the size of an order
    own.peak = larger(own.peak, smaller(fabs(x), limit) if is_spike else fabs(x)) + TINY
    own.last = fabs(x)
    accumulate(&own.level, discount, kept, 1.0)
    accumulate(&own.size, discount, fabs(kept), 1.0)
    cdef double usual = quotient(own.level)
    cdef double power = settings.signed_panel_power if setup.is_signed else settings.panel_power
    cdef double weight = 1 / (1 + quotient(own.size) / settings.panel_information)
    weight = weight if power == 1 else pow(weight, power)
    cdef double surge = larger(weight * (kept - usual) - SURGE_LIMIT * settings.panel_information, 0)
    surge = surge if settings.outlier_limit and not setup.is_signed else 0.0
    sums.values += weight * kept - surge
    sums.surges += surge
    sums.n_surges += surge > 0
    sums.usual += weight * (1.0 if setup.is_signed else usual)
    sums.spikes += weight * (x - kept)
    sums.n_spikes += is_spike
    sums.levels += usual
    sums.n_series += 1


def step_sums(setup, segments):
    """The ``StepSums`` of each step of the timeline."""
    result = np.zeros((len(segments.steps), sizeof(StepSums) // sizeof(double)))
    cdef Setup shared = read_setup(setup)
    cdef Segments data = read_segments(segments)
    cdef StepSums* sums = <StepSums*> reals(result)
    cdef size n = len(segments.end)
    cdef Running running
    with nogil:
        for i in range(n):
            memset(&running, 0, sizeof(running))
            for t in range(data.begin[i], data.end[i]):
                x = data.values[data.offset[i] + t]
                if not is_gap(x):
                    add_to_step(&shared, &running, x if shared.is_signed else larger(x, 0), sums + data.place[i] + t)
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
        step = sums[t]
        by_chance = larger(1, SHARED_SPIKE * step.n_series)
        if step.n_spikes > by_chance:
            step.values += step.spikes
        if step.n_surges > by_chance or step.n_series <= FEW_SERIES:
            step.values += step.surges
        if step.n_series:
            if shared.is_signed:
                out[t] = step.values / step.usual
            else:
                out[t] = chain_linked(step, discount * running.top, discount * running.bottom + 1)
            accumulate(&running, discount, out[t], 1.0)
    return result


cdef void describe_panel(const Series* panel, size t, PanelFeatures* out) noexcept nogil:
    cdef const State* state = panel.state
    out.now = own_level(state, FEW_VALUES)
    out.usual = own_level(state, MEDIUM_RUN)
    cdef double scale = typical_error(panel.setup, out.usual) * dispersion(state, ALWAYS) + LEAST_SCALE
    out.surge = asinh((out.now - out.usual) / scale)
    out.growth = out.height = NAN
    find_rates(panel, t, out.rates)
    out.over_wave = over_peak(panel, state.wave_peak)
    out.over_last_wave = over_peak(panel, state.last_wave_peak)
    out.last_error = asinh(state.last_error)
    cdef const double* errors = &state.one_step_error[0]
    out.season_gain = log(errors[smoothed(FLAT, FEW_VALUES)] / errors[smoothed(OWN_INDEX, FEW_VALUES)])
    if not panel.setup.is_signed:
        out.growth = log((larger(own_level(state, LAST_VALUE), 0) + 1) / (larger(out.now, 0) + 1))
        recent = larger(flat_level(state, FEW_VALUES), 0) + 1
        out.height = log(recent / (larger(flat_level(state, ALL_VALUES), 0) + 1))


def run_aggregate(setup, values, size n_series, positions, size earliest, size begin, state, queries):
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
    cdef Arena arena = Arena()
    open_series(&panel, reals(values), arena.reals(end - earliest), earliest, end)
    panel.rejects_outliers = shared.settings.outlier_limit > 0 and n_series <= FEW_SERIES
    panel.season = <SeasonPosition*> integers(positions) - earliest
    with nogil:
        fill(<double*> &flat, sizeof(Indices) // sizeof(double), neutral(&shared))
        for t in range(begin, end + 1):
            while q < n_queries and known[q] <= t:
                find_indices(&panel, t - 1, ahead[q], targets + q, &flat, True, &out[q].indices)
                describe_panel(&panel, t - 1, out + q)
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
    size first_query  # of this pass,
    size last_query
    Component* components  # the answers; if NULL, they are the next two, which otherwise hold a block of rows
    Row* rows
    float* features
    double* scratch  # as long as any series


cdef inline void answer(const Pass* p, Gate gate, Query* query, size t, size q) noexcept nogil:
    cdef size slot = (q - p.first_query) % ROW_BLOCK if p.components else p.slot[q]
    cdef Outputs outputs[ROW_BLOCK]
    cdef float* features = p.features + slot * gate.n_inputs
    query.ahead = p.ahead[q]
    query.factor = p.factor[q]
    query.target = p.targets + p.pair[q]
    query.panel = p.panel + p.pair[q]
    query.row = p.rows + slot
    query.row.is_signed = query.series.setup.is_signed
    query.row.blend = query.row.scale = NAN
    if query.state.age:
        fill_row(query, t)
        describe_bursts(query.state, query.factor, query.row)
        fill_signals(query, t)
        gate.standardise(query, features)
        gate.activate(features)
    if p.components and (slot == ROW_BLOCK - 1 or q == p.last_query):
        gate.find_outputs(p.features, slot + 1, outputs)
        for r in range(slot + 1):
            gate.forecast(p.rows + r, outputs + r, p.components + p.slot[q - slot + r] * N_PART)


cdef int run_one(const Pass* p, Gate gate, Series* s, Query* query, size i) except -1 nogil:
    cdef size q = p.bounds[i]
    cdef size offset = p.data.offset[i]
    cdef const PanelFeatures* panel = p.one_step_panel + p.data.place[i]
    open_series(s, p.data.values + offset, p.scratch, p.data.earliest[i], p.data.end[i])
    s.neighbour_mean = p.data.neighbour_mean + offset if p.data.neighbour_mean else NULL
    s.season = p.timeline + p.data.place[i]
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
    s.rejects_outliers = setup.settings.outlier_limit > 0
    query.series = &s
    query.state = s.state
    query.n_series = job.n_series
    query.within_a_day = job.setup.seasons.n_day_kinds > 1
    queries = job.queries
    rows = np.zeros(ROW_BLOCK, ROW) if job.rows is None else job.rows
    features = np.zeros((ROW_BLOCK, gate.n_inputs), np.float32) if job.rows is None else job.features
    cdef Pass p = Pass(
        read_segments(job.segments), <SeasonPosition*> integers(job.timeline),
        <PanelFeatures*> reals(job.one_step_panel), integers(queries.bounds), integers(queries.known),
        integers(queries.ahead), reals(queries.factor), integers(queries.pair), <SeasonPosition*> integers(job.targets),
        <PanelFeatures*> reals(job.panel), integers(queries.slot), queries.bounds[lo], queries.bounds[hi] - 1,
        <Component*> reals(job.components), rows_of(rows), <float*> gate.checked(rows, features),
        arena.reals((job.segments.end - job.segments.earliest)[lo:hi].max(initial=0)),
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
