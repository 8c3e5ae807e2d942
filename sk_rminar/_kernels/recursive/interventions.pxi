# How the mean moves with the coefficient of a regressor that the model does not have yet. It is 1 at
# some time, and is multiplied by a decay at each later step. And the Kalman filter and smoother of
# errors that are noise, an AR(1) and a random walk, under which such a regressor is also tested.

from libc.math cimport INFINITY, fabs, sqrt

cpdef enum Entry:
    INTERNAL  # a term of the recursion
    EXTERNAL  # a term that is not fed back with the level
    OUTSIDE  # an effect

cdef const double FADED_SLOPE = 1e-12  # of the regressor's first value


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


cdef struct ErrorModel:
    double noise  # multiplies the first of the two variances that are given by time
    double ar_coef
    double ar_var  # of the stationary AR(1)
    double walk_var  # of one step


cdef struct Gain:
    double weight  # the inverse standard deviation of the innovation; 0 at an unknown value
    double ar
    double walk


def whiten(errors, noise, columns, gains):
    """Turn ``columns``, by model, time and column, into standardised innovations, and fill ``gains``.

    ``errors`` has an ``ErrorModel`` in each row. ``noise`` has two rows, and is infinite at an unknown value.
    """
    cdef size n_models = columns.shape[0], n = columns.shape[1], width = columns.shape[2]
    cdef Arena arena = Arena()
    cdef const ErrorModel* models = <ErrorModel*> reals(errors)
    cdef const double* variance = reals(noise)
    cdef double* row = reals(columns)
    cdef Gain* out = <Gain*> reals(gains)
    cdef double* ar = arena.reals(width)
    cdef double* walk = arena.reals(width)
    cdef ErrorModel m
    cdef Gain g
    cdef double ar_var, walk_var, cov, total, error
    cdef size i, t, j
    with nogil:
        for i in range(n_models):
            m = models[i]
            fill(ar, width, 0.0)
            fill(walk, width, 0.0)
            ar_var = m.ar_var
            walk_var = 0.0
            cov = 0.0
            for t in range(n):
                g = Gain(0, 0, 0)
                if variance[t] < INFINITY:
                    total = ar_var + 2 * cov + walk_var + m.noise * variance[t] + variance[n + t]
                    g = Gain(1 / sqrt(total), (ar_var + cov) / total, (walk_var + cov) / total)
                    ar_var -= total * g.ar * g.ar
                    walk_var -= total * g.walk * g.walk
                    cov -= total * g.ar * g.walk
                ar_var = m.ar_var + square(m.ar_coef) * (ar_var - m.ar_var)
                walk_var += m.walk_var
                cov *= m.ar_coef
                g.ar *= m.ar_coef
                out[i * n + t] = g
                for j in range(width):
                    error = row[j] - ar[j] - walk[j]
                    ar[j] = m.ar_coef * ar[j] + g.ar * error
                    walk[j] += g.walk * error
                    row[j] = g.weight * error
                row += width
            spend(10.0 * n * (width + 5))


def scan_whitened(errors, gains, double decay, columns, products, squares):
    """Multiply whitened ``columns`` by the whitened intervention that begins at each time.

    ``squares`` gets its own squared length. One backward pass gives them all, since the
    intervention and the filter's two states follow a linear recursion.
    """
    cdef size n_models = columns.shape[0], n = columns.shape[1], width = columns.shape[2]
    cdef Arena arena = Arena()
    cdef const ErrorModel* models = <ErrorModel*> reals(errors)
    cdef const Gain* gain = <Gain*> reals(gains)
    cdef const double* given = reals(columns)
    cdef double* product = reals(products)
    cdef double* squared = reals(squares)
    cdef double** adjoint = arena.rows(3, width)
    cdef double* own = adjoint[0]
    cdef double* ar = adjoint[1]
    cdef double* walk = adjoint[2]
    cdef double[3] sign = [1, -1, -1]  # of each state in the innovation
    cdef double[3] kept = [decay, 0, 1]
    cdef double[3] fed
    cdef double[3][3] gram
    cdef Gain g
    cdef double smoothed, total, ar_coef
    cdef size i, t, j, k, cell
    with nogil:
        for i in range(n_models):
            ar_coef = models[i].ar_coef
            kept[1] = ar_coef
            for j in range(3):
                fill(adjoint[j], width, 0.0)
                fill(gram[j], 3, 0.0)
            for t in range(n - 1, -1, -1):
                cell = i * n + t
                g = gain[cell]
                for j in range(width):
                    smoothed = g.weight * given[cell * width + j] + g.ar * ar[j] + g.walk * walk[j]
                    own[j] = decay * own[j] + smoothed
                    ar[j] = ar_coef * ar[j] - smoothed
                    walk[j] -= smoothed
                copy(product + cell * width, own, width)
                for j in range(3):
                    fed[j] = gram[j][1] * g.ar + gram[j][2] * g.walk
                total = square(g.weight) + g.ar * fed[1] + g.walk * fed[2]
                for j in range(3):
                    for k in range(3):
                        gram[j][k] = kept[j] * (kept[k] * gram[j][k] + fed[j] * sign[k])
                        gram[j][k] += sign[j] * (kept[k] * fed[k] + sign[k] * total)
                squared[cell] = gram[0][0]
            spend(10.0 * n * (width + 10))
