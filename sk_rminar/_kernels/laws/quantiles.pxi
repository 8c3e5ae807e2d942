# The quickest way to each cell's quantiles.

cdef const double MOST_SMOOTH_VARIANCE = 1e18  # beyond it, standardising a small value loses its digits


cdef inline bint has_unknown(const double* found, size n) noexcept nogil:
    for j in range(n):
        if is_gap(found[j]):
            return True
    return False


cdef inline bint has_beta_binomial(const LawPart* parts, size n) noexcept nogil:
    for k in range(n):
        if is_beta_binomial(parts[k]):
            return True
    return False


def quick_quantiles(mixtures, increasing_levels, double tolerance, result, guesses):
    """Write the quantiles that a walk, a smooth approximation or steps from it find. Both outputs arrive holding NaN.

    The levels are one row for all the cells, or a row for each.

    Where a quantile cannot be found to ``tolerance`` standard deviations, there may be a guess.
    """
    cdef Arena arena = Arena()
    cdef Mixtures laws = read_mixtures(mixtures)
    cdef const double* all_levels = reals(increasing_levels)
    cdef double* found = reals(result)
    cdef double* guessed = reals(guesses)
    cdef size n = result.shape[1], stride = n if len(increasing_levels) > 1 else 0
    cdef Walker* walkers = <Walker*> arena.take(MAX_WALKED_PARTS * sizeof(Walker))
    cdef Cumulants* cumulants = <Cumulants*> arena.take(MAX_WALKED_PARTS * sizeof(Cumulants))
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
            smooth_suffices = tolerance > 0 and (not laws.is_integer[c] or laws.variance[c] * square(tolerance) >= 1)
            smooth_suffices = smooth_suffices and laws.variance[c] < MOST_SMOOTH_VARIANCE
            if laws.non_negative[c] and laws.is_integer[c] and not smooth_suffices:
                by_walk(walkers, parts, laws.count[c], levels, n, out)
            if has_unknown(out, n):
                copy(guessed + c * n, out, n)
                by_smoothing(cumulants, &laws, c, levels, n, out if smooth_suffices else guessed + c * n)
            if has_unknown(out, n) and has_ramps(parts, laws.count[c]):
                for j in range(n):
                    if is_gap(out[j]) and SLACK < levels[j] < 1:
                        out[j] = step_from(parts, laws.count[c], levels[j], guessed[c * n + j])
