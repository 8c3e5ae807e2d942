"""Laws on whole and real numbers: two-moment laws, their mixtures, and exact convolutions."""

include "runtime.pxi"
include "two_moment.pxi"
include "operators.pxi"
include "shapes.pxi"
include "convolution.pxi"
include "beta_binomial.pxi"
include "mixtures.pxi"
include "expansion.pxi"
include "walk.pxi"
include "smooth.pxi"
include "quantiles.pxi"


def count_log_probability(double y, double mean, double variance):
    return log_probability(y, mean, variance, counts())


def shape_components(shapes, rows, means, variances, positives, result):
    """For each cell, write the components of its row of ``shapes`` that have weight. Returns how many."""
    cdef const ShapePart* table = <ShapePart*> reals(shapes)
    cdef const int64_t* row = integers(rows)
    cdef const double* mean = reals(means)
    cdef const double* variance = reals(variances)
    cdef const uint8_t* non_negative = flags(positives)
    cdef Component* out = <Component*> reals(result)
    cdef size n_cells = len(rows), n = shapes.shape[1], used = 0
    with nogil:
        for c in range(n_cells):
            shape = table + row[c] * n
            sd = sqrt(variance[c])
            ratio = cut_ratio(shape, n, mean[c], sd, non_negative[c])
            for k in range(n):
                if shape[k].weight:
                    out[used] = shaped(shape[k], mean[c], sd, ratio)
                    used += 1
            spend(10 * n)
    return used
