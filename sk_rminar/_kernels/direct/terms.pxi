# The values of an input model's terms. ``Source`` and ``Term`` are explained in ``_models/inputs``.

cdef const double REACH = 0.5  # of an effect beyond the range seen, in widths of that range
# In logs, the most that a ratio's range counts for. Its ends are rare values, and a wide range would
# let a slipped decimal point multiply a forecast many times over.
cdef const double WIDEST_RATIO = 0.5

cdef enum:
    IDENTITY, LOG, BLANK


cdef struct Source:
    double column
    double transform
    double offset
    double scale
    double low
    double high


cdef struct Term:
    double source
    double knot  # NaN for none
    double first_lag
    double last_lag
    double modifier  # negative for none


cdef inline void standardise_run(const Source* source, double* x, size n, double centre) noexcept nogil:
    cdef double previous = NAN
    cdef double logged = NAN
    cdef double scale = source.scale
    if source.transform == BLANK:
        for t in range(n):
            x[t] = is_gap(x[t])
        return
    for t in range(n if source.transform == LOG else 0):
        if x[t] != previous:  # a price seldom changes, and its log is slow
            previous = x[t]
            logged = -INFINITY if previous + source.offset <= 0 else log(previous + source.offset)
        x[t] = logged
    for t in range(n):
        x[t] = (x[t] - centre) / scale


cdef inline double within_reach(const Source* source, double x, double* beyond) noexcept nogil:
    """Level x off outside the range seen, and add to ``beyond`` up to 1."""
    cdef double edge = clip(x, source.low, source.high)
    cdef double width = source.high - source.low
    if x == edge:
        return x
    if source.transform == LOG and source.offset == 0:
        width = smaller(width, WIDEST_RATIO / source.scale)
    beyond[0] += square(tanh((x - edge) / (2 * width)))
    return edge + REACH * width * tanh((x - edge) / (REACH * width))


cdef inline void level_off(
    const Source* source, double* x, size before, size n, const double* weekly, const int64_t* phase, double* beyond
) noexcept nogil:
    """Take off the weekly pattern, and bring the values within reach. A blank is the usual value."""
    cdef double unused = 0
    for t in range(-before, n):
        value = x[t] - weekly[phase[t]]
        x[t] = 0.0 if is_gap(value) else within_reach(source, value, beyond + t if t >= 0 else &unused)


cdef struct Modifiers:
    # By modifier and phase, as ``Week.modifier`` gives them; and one series' log season.
    const double* waves
    const int64_t* like
    size period
    const double* profile


cdef inline double modifier_of(const Term* term, const Modifiers* m, size phase) noexcept nogil:
    cdef size k = <size> term.modifier * m.period + phase
    return 1.0 if term.modifier < 0 else m.waves[k] + m.profile[m.like[k]] - m.profile[phase]


cdef const double* bent_or_lagged(const Term* term, const double* x, size n, double* out) noexcept nogil:
    """The source as the term reads it, in ``out`` unless that is itself. ``x`` can be read before its start."""
    cdef double knot = term.knot
    cdef double share = 1 / (term.last_lag - term.first_lag + 1)
    if term.last_lag:
        fill(out, n, 0.0)
        for lag in range(<size> term.first_lag, <size> term.last_lag + 1):
            for t in range(n):
                out[t] += share * x[t - lag]
        x = out
    if not is_gap(knot):
        for t in range(n):
            out[t] = larger(x[t] - knot, 0) if knot >= 0 else smaller(x[t] - knot, 0)
        x = out
    return x


cdef inline size first_from(const int64_t* places, size low, size high, size place) noexcept nogil:
    """Bisect increasing places for the first that is at least this one."""
    while low < high:
        middle = (low + high) // 2
        if places[middle] < place:
            low = middle + 1
        else:
            high = middle
    return low


def add_terms(job, batch, runs, out, beyond):
    """Add each term, times its coefficient, to its row of ``out``, over each run of positions in turn."""
    cdef Arena arena = Arena()
    cdef const Source* sources = <Source*> reals(job.sources)
    cdef const Term* terms = <Term*> reals(job.terms)
    cdef const int64_t* row = integers(job.rows)
    cdef const double* coef = reals(job.coef)
    cdef const double* centre = reals(job.centre)
    cdef const double* profile = reals(job.profile)
    cdef const double* weekly = reals(job.weekly)
    cdef Modifiers modifiers = Modifiers(reals(job.waves), integers(job.like), job.profile.shape[1], NULL)
    places = job.days.indices.astype(np.int64)
    bounds = job.days.indptr.astype(np.int64)
    cdef const double* day_values = reals(job.days.data)
    cdef const int64_t* day_places = integers(places)
    cdef const int64_t* day_bounds = integers(bounds)
    cdef const int64_t* phases = integers(job.phases)
    cdef const int64_t* place = integers(job.place)
    cdef const double* future = reals(job.future)
    cdef const double* past = reals(batch.exog)
    cdef const int64_t* start = integers(batch.exog_start)
    lengths = batch.length
    cdef const int64_t* length = integers(lengths)
    cdef const int64_t* series = integers(runs.series)
    cdef const int64_t* first = integers(runs.first)
    cdef const int64_t* end = integers(runs.end)
    cdef double* sums = reals(out)
    cdef double* outside = reals(beyond)
    cdef size width = batch.exog.shape[1], horizon = job.future.shape[1], lookback = job.lookback
    cdef size n_sources = len(job.sources), n_terms = len(job.terms)
    cdef size n_runs = len(runs.series), n_points = out.shape[1]
    cdef size period = job.profile.shape[1], longest = (runs.end - runs.first).max(initial=0)
    cdef double** values = arena.rows(n_sources, lookback + longest)
    cdef double* scratch = arena.reals(longest)
    cdef const double* x
    cdef size i, n, position, source
    cdef double value
    with nogil:
        for r in range(n_runs):
            i = series[r]
            n = end[r] - first[r]
            phase = phases + place[r]
            for j in range(n_sources):
                column = <size> sources[j].column
                position = first[r] - lookback
                fill(values[j], lookback + n, NAN)
                for t in range(max(-position, 0), min(length[i] - position, lookback + n)):
                    values[j][t] = past[(start[i] + position + t) * width + column]
                for t in range(max(length[i] - position, 0), min(length[i] + horizon - position, lookback + n)):
                    values[j][t] = future[(i * horizon + position + t - length[i]) * width + column]
                standardise_run(sources + j, values[j], lookback + n, centre[i * n_sources + j])
                level_off(sources + j, values[j] + lookback, lookback, n, weekly + j * period, phase, outside)
            modifiers.profile = profile + i * period
            for k in range(n_terms):
                source = <size> terms[k].source
                value = coef[i * n_terms + k]
                target = sums + row[k] * n_points
                if source >= n_sources:  # few days are special, so only those are visited
                    last = day_bounds[source - n_sources + 1]
                    d = first_from(day_places, day_bounds[source - n_sources], last, place[r])
                    while d < last and day_places[d] < place[r] + n:
                        t = day_places[d] - place[r]
                        target[t] += value * day_values[d] * modifier_of(terms + k, &modifiers, phase[t])
                        d += 1
                    continue
                x = bent_or_lagged(terms + k, values[source] + lookback, n, scratch)
                if terms[k].modifier < 0:
                    for t in range(n):
                        target[t] += value * x[t]
                else:
                    for t in range(n):
                        target[t] += value * x[t] * modifier_of(terms + k, &modifiers, phase[t]) if x[t] else 0.0
            sums += n
            outside += n
            spend(SUM_WORK * (n + lookback) * (n_terms + n_sources))
