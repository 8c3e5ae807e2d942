# Exact quantiles of a mixture of rounded normal laws, by single steps from a guess.

cdef const size MAX_STEPS_FROM_GUESS = 8  # a guess that is further off is left to a search


cdef inline bint has_ramps(const LawPart* parts, size n) noexcept nogil:
    for k in range(n):
        if law_of(parts[k]).kind != ROUNDED or parts[k].b > MAX_RAMP_SD:
            return False
    return True


cdef double rounded_cdf(const LawPart* parts, size n, double y) noexcept nogil:
    cdef double total = 0, gap, near, tail, sd
    for k in range(n):
        sd = parts[k].b
        gap = y + 0.5 - parts[k].a
        near = -fabs(gap)  # in the lower tail nothing cancels
        tail = larger(near + 0.5, 0)
        if sd > 0:
            tail = sd * (normal_ramp((near + 0.5) / sd) - normal_ramp((near - 0.5) / sd))
        total += parts[k].weight * (1 - tail if gap > 0 else tail)
    return total


cdef double step_from(const LawPart* parts, size n, double level, double y) noexcept nogil:
    """Return the least whole number whose distribution function reaches the level, or NaN if it is far."""
    cdef bint reaches = rounded_cdf(parts, n, y) >= level - SLACK
    for _ in range(MAX_STEPS_FROM_GUESS):
        y += -1 if reaches else 1
        if (rounded_cdf(parts, n, y) >= level - SLACK) != reaches:
            return y + reaches
    return NAN
