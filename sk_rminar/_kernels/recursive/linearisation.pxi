# The rows of a fit's equations, for the inference that is done outside the kernels.

cpdef enum Column:
    COUNT  # how many rows this one counts for; 0 if the fit does not use it
    VALUE
    MEAN
    VARIANCE
    MEAN_WEIGHT
    VARIANCE_WEIGHT  # of the squared error less the variance
    UPPER
    N_COLUMNS  # the features follow: the mean's derivatives, then the variance's parts


cdef int linearise_series(Stages* w, size i, const double* theta, const double* lam, bint slopes) except -1 nogil:
    load_sample(&w.series, i)
    evaluate(w, theta, lam)
    update_weights(&w.variance, &w.series)
    if slopes:
        update_jacobian(&w.mean.jacobian, &w.series, theta)
    if slopes and w.variance.n_free:
        variance_equations(&w.variance, &w.series, theta)
    return 0


cdef void write_rows(const Stages* w, double* out, size stride, size n_features) noexcept nogil:
    cdef const Series* s = &w.series
    cdef const VarianceStage* v = &w.variance
    cdef size m = s.model.n_mean
    cdef double count, scale_squared
    for t in range(s.first_row, s.n):
        count = s.row_weight[t]
        scale_squared = square(s.scale[t])
        if count > 0 and not is_gap(s.value[t]):
            out[<size> COUNT * stride + t] = count
            out[<size> VALUE * stride + t] = s.value[t]
            out[<size> MEAN * stride + t] = s.mean[t]
            out[<size> UPPER * stride + t] = upper_at(s, t)
            out[<size> VARIANCE * stride + t] = v.variance[t] * scale_squared
            out[<size> MEAN_WEIGHT * stride + t] = v.mean_weight[t] / count
            out[<size> VARIANCE_WEIGHT * stride + t] = v.variance_weight[t] / (count * square(scale_squared))
            for j in range(n_features):
                feature = w.mean.jacobian.rows[j][t] if j < m else v.parts[j - m][t] * scale_squared
                out[(<size> N_COLUMNS + j) * stride + t] = feature


def linearise(problem, data, rows, fit, result, starts):
    """Fill the used points of ``result``, which is zeros by series of ``rows``, column and time.

    ``starts`` gets each series' level before the sample, and its least divisor.
    """
    cdef Arena arena = Arena()
    cdef Stages w
    cdef size n_chosen = len(rows), n_columns = result.shape[1], stride = result.shape[2], i
    cdef size n_features = n_columns - <size> N_COLUMNS
    open_stages(&w, problem, data, stride, arena)
    cdef const int64_t* chosen = integers(rows)
    cdef const double* thetas = reals(fit.theta)
    cdef const double* lams = reals(fit.lam)
    cdef double* out = reals(result)
    cdef double* start = reals(starts)
    with nogil:
        for number in range(n_chosen):
            i = chosen[number]
            linearise_series(&w, i, thetas + i * w.series.model.n_mean, lams + i * w.variance.n_free, n_features > 0)
            write_rows(&w, out + number * n_columns * stride, stride, n_features)
            start[2 * number] = w.series.start_level
            start[2 * number + 1] = w.series.near_closed_threshold
