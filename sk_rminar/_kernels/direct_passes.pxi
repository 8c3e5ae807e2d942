# Passes over the values: the panel's sums by time, the panel as one series, and each series.

cdef enum:
    STEP_WORK = 2000  # in multiply-adds
    ROW_WORK = 4000


cdef struct Stretches:
    # Position t of series i is ``values[offset[i] + t]``, at place ``place[i] + t`` of a timeline.
    # Positions from ``earliest[i]`` can be read, and those from ``begin[i]`` to ``end[i]`` are new.
    const double* values
    const double* weights  # may be NULL
    const double* around  # likewise
    const int64_t* offset
    const int64_t* place
    const int64_t* earliest
    const int64_t* begin
    const int64_t* end


cdef Stretches read_stretches(object given) except *:
    return Stretches(
        reals(given.values), reals(given.weights), reals(given.around), integers(given.offset),
        integers(given.place), integers(given.earliest), integers(given.begin), integers(given.end),
    )


cdef struct Totals:
    # Over the series seen at one time.
    double values  # weighted, so that large series count but do not rule
    double usual  # their usual levels, with the same weights
    double levels
    double n_series


def add_up(setup, stretches, running_means, result):
    """Add the new values to the ``Totals`` of the timeline, and to each series' discounted mean."""
    cdef Setup read = read_setup(setup)
    cdef Stretches data = read_stretches(stretches)
    cdef Ratio* running = <Ratio*> reals(running_means)
    cdef Totals* totals = <Totals*> reals(result)
    cdef size n = len(running_means)
    with nogil:
        for i in range(n):
            for t in range(data.begin[i], data.end[i]):
                x = data.values[data.offset[i] + t]
                at = totals + data.place[i] + t
                if not is_gap(x):
                    discount(running + i, read.keep[4], x, 1.0)
                    usual = running[i].top / running[i].bottom
                    weight = 1.0 if read.is_signed else 1 / sqrt(1 + usual / INFORMATION)
                    at.values = at.values + weight * x
                    at.usual = at.usual + weight * usual
                    at.levels = at.levels + usual
                    at.n_series = at.n_series + 1
            spend(20 * (data.end[i] - data.begin[i]))


cdef double chained(Totals totals, double old, double count) noexcept nogil:
    """The panel's usual level, moved as the series seen have moved from theirs; so series may come and go."""
    if not (old > 1e-50 and totals.usual > 1e-50):
        return totals.values
    cdef double ratio = totals.values / totals.usual  # solves value = ratio · (old + value) / count
    return smaller(ratio * old / larger(count - ratio, 0.1 * count), 1e40)


def chain(setup, sums, running_mean, result):
    """The panel as one series. With a full panel of like sizes it is the total, or if signed the mean."""
    cdef Setup read = read_setup(setup)
    cdef const Totals* totals = <Totals*> reals(sums)
    cdef Ratio* running = <Ratio*> reals(running_mean)
    cdef double* out = reals(result)
    cdef size n = len(result)
    cdef double keep = read.keep[4]
    with nogil:
        for t in range(n):
            if not totals[t].n_series:
                out[t] = NAN
                continue
            if read.is_signed:
                out[t] = totals[t].values / totals[t].n_series
            else:
                out[t] = chained(totals[t], keep * running.top, keep * running.bottom + 1)
            discount(running, keep, out[t], 1.0)


cdef void find_outlook(
    const Series* panel, size t, size ahead, const Moment* target, const Indices* none, Outlook* out
) noexcept nogil:
    cdef const State* state = panel.state
    find_indices(panel, t, ahead, target, none, &out.indices)
    out.now = state.level[BASE + 1]
    out.usual = state.level[BASE + 3]
    out.surge = asinh((out.now - out.usual) / (typical(panel.setup, out.usual) * noise(state, 2) + 0.02))
    out.growth = out.height = 0
    if not panel.setup.is_signed:
        out.growth = log((larger(state.level[BASE], 0) + 1) / (larger(out.now, 0) + 1))
        out.height = log((larger(state.level[1], 0) + 1) / (larger(state.level[N_LIFE - 1], 0) + 1))


def run_panel(setup, values, moments, size earliest, size begin, state, asked, result):
    """Move ``state`` on from position ``begin``, and on the way write an ``Outlook`` for each question.

    ``moments`` start at position ``earliest``. The questions come in order of ``known``.
    """
    cdef Setup read = read_setup(setup)
    cdef Series panel = series_in(&read, reals(state))
    cdef const int64_t* known = integers(asked.known)
    cdef const int64_t* ahead = integers(asked.ahead)
    cdef const double* means = reals(asked.means)
    cdef const Moment* targets = <Moment*> integers(asked.moments)
    cdef Outlook* out = <Outlook*> reals(result)
    cdef size end = len(values), n = len(result), q = 0
    cdef Indices none
    panel.values, panel.moments, panel.earliest = reals(values), <Moment*> integers(moments) - earliest, earliest
    with nogil:
        fill(<double*> &none, 2 * N_PERIOD, neutral(&read))
        for t in range(begin, end + 1):
            while q < n and known[q] <= t:
                find_outlook(&panel, t - 1, ahead[q], targets + q, &none, out + q)
                out[q].mean = means[q]
                q += 1
            if t < end:
                take_in(&panel, t, 1.0, &none)
            spend(STEP_WORK)


cdef struct Questions:
    # Series i has those from ``bounds[i]`` to ``bounds[i + 1]``, in order of ``known``.
    const int64_t* bounds
    const int64_t* known
    const int64_t* ahead
    const double* factor
    const int64_t* outlook  # which of the outlooks and their moments
    const int64_t* slot  # where the answer goes


cdef struct Pass:
    Stretches data
    Questions asked
    Setting setting
    const Moment* timeline
    const Outlook* track  # by place of the timeline, from the step before
    const Moment* moments
    const Outlook* outlooks
    const float* matrix  # with it the answers are components, and without it rows
    Component* components
    Row* rows


cdef inline void answer(const Pass* p, const Series* s, size t, size q) noexcept nogil:
    cdef Row row
    cdef size which = p.asked.outlook[q], slot = p.asked.slot[q]
    cdef Question question = Question(p.asked.ahead[q], p.asked.factor[q], p.moments + which, p.outlooks + which)
    fill_row(s, p.setting, t, question, &row if p.matrix else p.rows + slot)
    if p.matrix:
        forecast_row(p.matrix, &row, p.components + slot * N_COMPONENT)


cdef int run_one(const Pass* p, Series* s, size i) except -1 nogil:
    cdef size q = p.asked.bounds[i], offset = p.data.offset[i], end = p.data.end[i]
    cdef const Outlook* track = p.track + p.data.place[i]
    s.values = p.data.values + offset
    s.moments = p.timeline + p.data.place[i]
    s.earliest = p.data.earliest[i]
    s.around = p.data.around + offset if p.data.around else NULL
    for t in range(p.data.begin[i], end + 1):
        while q < p.asked.bounds[i + 1] and p.asked.known[q] <= t:
            answer(p, s, t - 1, q)
            spend(ROW_WORK)
            q += 1
        if t < end:
            take_in(s, t, p.data.weights[offset + t] if p.data.weights else 1.0, &track[t].indices)
            if s.state.age:
                lean_on_panel(s, track + t + 1)
                lean_on_neighbours(s, t)
                age_copy(s, t)
        if t % 64 == 0:
            spend(64 * STEP_WORK)
    return 0


cdef Pass read_pass(object job) except *:
    cdef Pass p
    asked = job.questions
    p.data = read_stretches(job.stretches)
    p.setting = Setting(job.n_series, job.setup.day_kinds > 1)
    p.asked = Questions(
        integers(asked.bounds), integers(asked.known), integers(asked.ahead), reals(asked.factor),
        integers(asked.outlook), integers(asked.slot),
    )
    p.timeline, p.track = <Moment*> integers(job.timeline), <Outlook*> reals(job.track)
    p.moments, p.outlooks = <Moment*> integers(job.moments), <Outlook*> reals(job.outlooks)
    p.matrix = NULL
    p.components = NULL
    p.rows = NULL
    if job.matrix is None:
        p.rows = rows_of(job.answers)
    else:
        p.matrix, p.components = floats(job.matrix), <Component*> reals(job.answers)
    return p


def run_series(job, size lo, size hi):
    """Filter the series ``lo:hi`` and answer their questions. One that begins at 0 needs no state."""
    cdef Arena arena = Arena()
    cdef Setup setup = read_setup(job.setup)
    cdef Pass p = read_pass(job)
    cdef size length = state_length(&setup)
    cdef double* memory = arena.reals(length)
    cdef const double* before = reals(job.states)
    cdef double* after = reals(job.new_states)
    cdef Series s = series_in(&setup, memory)
    with nogil:
        for i in range(lo, hi):
            if p.data.begin[i]:
                copy(memory, before + i * length, length)
            else:
                fill(memory, length, 0.0)
            run_one(&p, &s, i)
            if after:
                copy(after + i * length, memory, length)
