# How the mean moves with the coefficient of a regressor that the model does not have yet. It is 1 at
# some time, and is multiplied by a decay at each later step.

from libc.math cimport fabs

cpdef enum Entry:
    INTERNAL  # a term of the recursion
    EXTERNAL  # a term that is not fed back with the level
    OUTSIDE  # an effect

cdef double FADED_SLOPE = 1e-12  # of the regressor's first value


cdef struct InterventionSlopes:
    # Rows over time.
    double* mean
    double* input
    double* level
    double** terms


cdef size intervention_slopes(
    InterventionSlopes* d, const Series* s, const double* theta, size first, double decay, Entry entry
) noexcept nogil:
    """As ``update_jacobian``, from the time ``first`` on. Returns the time by which it has faded."""
    cdef const Model* m = &s.model
    cdef Trend trend = Trend(0, 0)
    cdef double x = 1, level, kept, moved
    cdef size t = first, quiet = 0
    fill(d.input + first - m.memory, m.memory, 0.0)
    fill(d.level + first - m.memory, m.memory, 0.0)
    while t < s.n and quiet <= m.memory:
        level = trend.offset + sum_terms(theta, d.terms, 1, m.n_dynamic, t) + (0.0 if entry == OUTSIDE else x)
        kept = 1 - value_weight_at(s, t)
        moved = by_effect_of_input(s, t, s.level[t])
        if m.log_link and is_gap(s.value[t]):
            kept = s.mean[t] / (s.scale[t] + s.mean[t])
        d.mean[t] = (s.mean[t] if m.log_link else s.scale[t]) * level
        d.input[t] = kept * level
        if entry == OUTSIDE:  # on counts a new regressor multiplies the mean, even if nothing did before
            d.mean[t] += x * (s.mean[t] if s.non_negative else s.scale[t])
            d.input[t] += x * moved * (s.input[t] if s.non_negative and not s.scaled else 1.0)
        d.level[t] = level - x if entry == EXTERNAL else level
        if m.has_trend:
            trend = step_trend(m, theta, trend, d.input[t] - level)
        quiet = quiet + 1 if x + fabs(level) + fabs(trend.slope) < FADED_SLOPE else 0
        x = x * decay if x > FADED_SLOPE else 0.0
        t += 1
    return t


def scan_interventions(problem, data, rows, fit, firsts, decays, entries, against, weights, products, squares):
    """For each series of ``rows`` and each intervention, sum over time its slopes d of the mean.

    ``products`` gets the sums of d times each of the series' rows of ``against``, and ``squares``
    that of d² times its ``weights``. Without ``against``, ``products`` gets d itself.
    """
    cdef Arena arena = Arena()
    cdef Stages w
    cdef size n_chosen = len(rows), n_firsts = len(firsts), stride = weights.shape[1], width = products.shape[2]
    cdef size i, end, cell, lo
    open_stages(&w, problem, data, stride, arena)
    cdef const Model* m = &w.series.model
    cdef InterventionSlopes d = InterventionSlopes(
        arena.reals(stride), arena.padded(m.memory, stride), arena.padded(m.memory, stride), arena.pointers(m.n_terms)
    )
    point_at_lags(m, d.terms, d.input, d.level)
    cdef const int64_t* chosen = integers(rows)
    cdef const int64_t* first = integers(firsts)
    cdef const int64_t* entry = integers(entries)
    cdef const double* decay = reals(decays)
    cdef const double* thetas = reals(fit.theta)
    cdef const double* others = reals(against)
    cdef const double* weight = reals(weights)
    cdef double* product = reals(products)
    cdef double* squared = reals(squares)
    cdef double total
    with nogil:
        for number in range(n_chosen):
            i = chosen[number]
            theta = thetas + i * m.n_mean
            load_sample(&w.series, i)
            run_filter(&w.series, theta)
            for k in range(n_firsts):
                cell = number * n_firsts + k
                lo = first[k]
                total = 0.0
                end = intervention_slopes(&d, &w.series, theta, lo, decay[k], <Entry> entry[k])
                for t in range(lo, end):
                    total += weight[number * stride + t] * square(d.mean[t])
                squared[cell] = total
                if not others:
                    copy(product + cell * width + lo, d.mean + lo, end - lo)
                for j in range(width if others else 0):
                    product[cell * width + j] = dot(d.mean + lo, others + (number * width + j) * stride + lo, end - lo)
                spend(<double> (end - lo) * (20 + width))
