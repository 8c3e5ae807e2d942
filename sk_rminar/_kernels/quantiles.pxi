# The quickest way to each cell's quantiles.


cdef inline size last_unknown(const double* found, size n) noexcept nogil:
    for j in range(n - 1, -1, -1):
        if is_gap(found[j]):
            return j
    return -1


cdef inline bint has_beta_binomial(const Part* parts, size n) noexcept nogil:
    for k in range(n):
        if parts[k].kind < 0:
            return True
    return False


def quick_quantiles(mixtures, increasing_levels, normal_deviates, double tolerance, result, guesses):
    """The levels are one row for all the cells, or a row for each. Both outputs arrive holding NaN.

    Where a quantile cannot be found to ``tolerance`` standard deviations, there may be a guess.
    """
    cdef Arena arena = Arena()
    cdef Mixtures laws = read_mixtures(mixtures)
    cdef const double* all_levels = reals(increasing_levels)
    cdef const double* deviates = reals(normal_deviates)
    cdef double* found = reals(result)
    cdef double* guessed = reals(guesses)
    cdef size n = result.shape[1], stride = n if len(increasing_levels) > 1 else 0, pending
    cdef Walker* walkers = <Walker*> arena.take(MAX_WALKED_PARTS * sizeof(Walker))
    cdef Shape* shapes = <Shape*> arena.take(MAX_WALKED_PARTS * sizeof(Shape))
    cdef bint smooth_suffices
    with nogil:
        for c in range(laws.n_cells):
            parts = laws.parts + laws.first[c]
            out = found + c * n
            levels = all_levels + c * stride
            spend(20 * n)
            if not 0 < laws.count[c] <= MAX_WALKED_PARTS:
                continue
            if has_beta_binomial(parts, laws.count[c]):
                by_walk(walkers, parts, laws.count[c], levels, n, out)
                continue
            if laws.count[c] == 1:
                by_expansion(law_of(parts[0]), laws.is_integer[c], deviates + c * stride, n, tolerance, out)
            pending = last_unknown(out, n) + 1
            smooth_suffices = tolerance > 0 and (not laws.is_integer[c] or laws.variance[c] * square(tolerance) >= 1)
            if pending and laws.non_negative[c] and laws.is_integer[c] and not smooth_suffices:
                by_walk(walkers, parts, laws.count[c], levels, pending, out)
            if last_unknown(out, n) >= 0:
                copy(guessed + c * n, out, n)
                by_smoothing(shapes, &laws, c, levels, n, out if smooth_suffices else guessed + c * n)
