"""Short mixtures from paths that were simulated elsewhere. Each cell is a row of the paths."""

include "runtime.pxi"
include "two_moment.pxi"
include "condense.pxi"


def condense(path_means, path_variances, means, variances, bint non_negative, integer_flags, result, counts_out):
    """Write each cell's rows (weight, mean, variance), with its exact moments. Returns how many.

    Paths are one-step laws, or plain draws if ``path_variances`` is None.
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
            used = used + n
            spend(30 * n_paths)
    return used
