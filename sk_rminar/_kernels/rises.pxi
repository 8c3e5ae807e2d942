# What tells an outbreak's first large count from a mistake, in every search for outliers.

from libc.math cimport sqrt

cdef const double RISE_DEVIATIONS = 2.0  # of the step before it


cdef inline bint keeps_rising(double start, double before, double count) noexcept nogil:
    """Whether a count follows a clear rise, of at least half its own pace on the log scale."""
    cdef bint is_clear = before - start > RISE_DEVIATIONS * sqrt(start + 1)
    return is_clear and 1 < (count + 1) / (before + 1) < square((before + 1) / (start + 1))
