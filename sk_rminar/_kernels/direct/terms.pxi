# The values of an input model's terms. ``Source`` and ``Term`` are explained in ``_models/inputs``.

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


cdef inline double standardised(const Source* source, double x, double centre) noexcept nogil:
    if source.transform == BLANK:
        return is_gap(x)
    if source.transform == LOG:
        x = log(larger(x + source.offset, TINY))
    return (x - centre) / source.scale


cdef inline double within_reach(const Source* source, double x, double* beyond) noexcept nogil:
    """Level x off outside the range seen, within as much again, and add to ``beyond`` up to 1."""
    cdef double edge = clip(x, source.low, source.high)
    cdef double width = source.high - source.low
    if x == edge:
        return x
    beyond[0] += square(tanh((x - edge) / (2 * width)))
    return edge + width * tanh((x - edge) / width)


cdef void add_term(
    const Term* term, double coef, const double* x, const double* modifier, size n, double* mean, double* out
) noexcept nogil:
    """``x`` can be read before its start, and ``mean`` is scratch."""
    cdef double knot = term.knot
    if term.last_lag:
        fill(mean, n, 0.0)
        for lag in range(<size> term.first_lag, <size> term.last_lag + 1):
            for t in range(n):
                mean[t] += x[t - lag]
        coef /= term.last_lag - term.first_lag + 1
        x = mean
    if not is_gap(knot):
        for t in range(n):
            mean[t] = larger(x[t] - knot, 0) if knot >= 0 else smaller(x[t] - knot, 0)
        x = mean
    for t in range(n):
        out[t] += coef * x[t] * (modifier[t] if modifier else 1.0)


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
    cdef const double* waves = reals(job.waves)
    cdef const int64_t* like = integers(job.like)
    cdef const double* calendar = reals(job.calendar)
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
    cdef size n_sources = len(job.sources), n_terms = len(job.terms), n_modifiers = len(job.waves)
    cdef size n_runs = len(runs.series), n_steps = len(job.phases), n_points = out.shape[1]
    cdef size period = job.profile.shape[1], longest = (runs.end - runs.first).max(initial=0)
    cdef double** values = arena.rows(n_sources, lookback + longest)
    cdef double** modifiers = arena.rows(n_modifiers, longest)
    cdef double* scratch = arena.reals(longest)
    cdef const double* x
    cdef const double* given
    cdef size i, n, position, source
    cdef double value
    with nogil:
        for r in range(n_runs):
            i = series[r]
            n = end[r] - first[r]
            phase = phases + place[r]
            for t in range(-lookback, n):
                position = first[r] + t
                given = past + (start[i] + position) * width
                if position >= length[i]:
                    given = future + (i * horizon + position - length[i]) * width
                for j in range(n_sources):
                    value = given[<size> sources[j].column] if 0 <= position < length[i] + horizon else NAN
                    value = standardised(sources + j, value, centre[i * n_sources + j]) - weekly[j * period + phase[t]]
                    note = outside + t if t >= 0 else scratch
                    values[j][lookback + t] = 0.0 if is_gap(value) else within_reach(sources + j, value, note)
            for m in range(n_modifiers):
                for t in range(n):
                    k = m * period + phase[t]
                    modifiers[m][t] = waves[k] + profile[i * period + like[k]] - profile[i * period + phase[t]]
            for k in range(n_terms):
                source = <size> terms[k].source
                x = calendar + (source - n_sources) * n_steps + place[r]
                if source < n_sources:
                    x = values[source] + lookback
                given = modifiers[<size> terms[k].modifier] if terms[k].modifier >= 0 else NULL
                add_term(terms + k, coef[i * n_terms + k], x, given, n, scratch, sums + row[k] * n_points)
            sums += n
            outside += n
            spend(SUM_WORK * (n + lookback) * (n_terms + n_sources))
