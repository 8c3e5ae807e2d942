"""Laws on whole and real numbers: two-moment laws, their mixtures, and exact convolutions."""

include "../runtime.pxi"
include "two_moment.pxi"
include "operators.pxi"
include "shapes.pxi"
include "convolution.pxi"
include "beta_binomial.pxi"
include "mixtures.pxi"
include "walk.pxi"
include "smooth.pxi"
include "signed.pxi"
include "quantiles.pxi"
include "condense.pxi"


def count_log_probability(double y, double mean, double variance):
    return log_probability(y, mean, variance, counts())


def shape_components(shapes, rows, means, variances, non_negative_flags, result):
    """For each cell, write the components of its row of ``shapes`` that have weight. Returns how many."""
    cdef const ShapePart* table = <ShapePart*> reals(shapes)
    cdef const int64_t* row = integers(rows)
    cdef const double* mean = reals(means)
    cdef const double* variance = reals(variances)
    cdef const uint8_t* non_negative = flags(non_negative_flags)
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


def condense(path_means, path_variances, means, variances, bint non_negative, integer_flags, result, counts_out):
    """Condense a row of paths for each cell into rows (weight, mean, variance). Returns how many.

    Each mixture gets its cell's exact moments. Paths are one-step laws, or plain draws if ``path_variances`` is None.
    """
    cdef Arena arena = Arena()
    cdef size n_cells = path_means.shape[0], n_paths = path_means.shape[1], used = 0, n
    cdef double** scratch = arena.rows(2, n_paths)
    cdef int* bins = <int*> arena.take(n_paths * sizeof(int))
    cdef const double* centres = reals(path_means)
    cdef const double* spreads = reals(path_variances)
    cdef const double* mean = reals(means)
    cdef const double* variance = reals(variances)
    cdef const uint8_t* is_integer = flags(integer_flags)
    cdef Component* out = <Component*> reals(result)
    cdef int64_t* count = integers(counts_out)
    with nogil:
        for c in range(n_cells):
            if spreads:
                n = group_steps(centres + c * n_paths, spreads + c * n_paths, n_paths, bins, out + used)
            else:
                n = sort_finite(centres + c * n_paths, n_paths, scratch[1], scratch[0])
                n = group_draws(scratch[0], n, out + used)
            n = match_moments(
                out + used, n, mean[c], variance[c], non_negative, n_paths, spreads != NULL or not is_integer[c]
            )
            count[c] = n
            used += n
            spend(30 * n_paths)
    return used
