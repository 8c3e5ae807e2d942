"""Single passes over raw data."""

from libc.math cimport NAN, exp, fabs, floor, log, rint
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy

include "runtime.pxi"
include "rises.pxi"
include "outliers.pxi"

cdef enum:
    FINGERPRINT_LENGTH = 32

cdef const double MAX_EXACT = 9e15  # sums of whole numbers below it have no rounding error

# Negative counts are returns while they are rare: at most this share of the known values, to which
cdef const double RETURN_SHARE = 0.05
cdef const double RETURN_ALLOWANCE = 10  # so many are added, so that ten values can have one.
# All but the first are few or small beside the sales, and seldom follow another, unlike a flow that has turned.
cdef const double LATER_RETURN_SHARE = 0.2
cdef const double MOST_RETURNED = 0.5  # of the units sold: the rare large outflows of an account take them all


cdef struct Counts:
    # Whole numbers held as doubles, so that the loop that adds them has one vector type.
    double known
    double total
    double negative
    double fractional
    double nonzero
    double different  # above 0 if some differ from the first known value


cdef Counts count_values(const double* y, size n, double first) noexcept nogil:
    """Most series are counts without gaps, which need half the work."""
    cdef double total = 0, others = 0, nonzero = 0
    for t in range(n):
        total += y[t]
        others += 0.0 if y[t] == fabs(rint(y[t])) else 1.0
        nonzero += 1.0 if y[t] != 0 else 0.0
    if others or total == n * first or total > MAX_EXACT:
        return count_any_values(y, n, first)
    return Counts(n, total, 0, 0, nonzero, 1)


cdef Counts count_any_values(const double* y, size n, double first) noexcept nogil:
    cdef double known = 0, total = 0, negative = 0, fractional = 0, nonzero = 0, different = 0, value
    for t in range(n):
        value = first if is_gap(y[t]) else y[t]
        known += 0.0 if is_gap(y[t]) else 1.0
        total += 0.0 if is_gap(y[t]) else y[t]
        negative += 1.0 if value < 0 else 0.0
        fractional += 1.0 if value != floor(value) else 0.0
        nonzero += 1.0 if fabs(y[t]) > 0 else 0.0
        different += 1.0 if value != first else 0.0
    return Counts(known, total, negative, fractional, nonzero, different)


cdef double geometric_mean(const double* y, const double* weights, size n) noexcept nogil:
    """Of the sizes that are not zero: a scale that heavy tails do not inflate."""
    cdef double logs = 0, mass = 0, weight
    for t in range(n):
        if fabs(y[t]) > 0:
            weight = weights[t] if weights else 1.0
            logs += weight * log(fabs(y[t]))
            mass += weight
    return exp(logs / mass) if mass else 1.0


cdef double units_returned(const double* y, size n, Counts counts) noexcept nogil:
    """The summed size of the negative values if they are returns, and 0 if the series is signed."""
    cdef double returned = 0, repeats = 0, positive = counts.nonzero - counts.negative
    if counts.fractional or counts.negative > RETURN_SHARE * (counts.known + RETURN_ALLOWANCE):
        return 0
    for t in range(n):
        if y[t] < 0:
            returned -= y[t]
            repeats += t > 0 and y[t - 1] < 0
    cdef double sold = counts.total + returned
    cdef bint are_few = counts.negative - 1 <= LATER_RETURN_SHARE * positive
    cdef bint are_small = counts.negative <= positive and returned - 1 <= LATER_RETURN_SHARE * sold
    if not (positive and (are_few or are_small)):
        return 0
    if repeats - 1 > LATER_RETURN_SHARE * counts.negative:
        return 0
    return returned if counts.negative == 1 or returned <= MOST_RETURNED * sold else 0


def series_stats(batch, size lo, size hi, out):
    """Fill the entries ``lo:hi`` of the arrays of ``out``."""
    cdef const double* values = reals(batch.values)
    cdef const double* weights = reals(batch.weights)
    cdef const int64_t* start = integers(batch.start)
    cdef const int64_t* stop = integers(batch.stop)
    cdef int64_t* n_known = integers(out.n_known)
    cdef int64_t* n_nonzero = integers(out.n_nonzero)
    cdef int64_t* n_negative = integers(out.n_negative)
    cdef int64_t* leading_gaps = integers(out.leading_gaps)
    cdef int64_t* leading_zeros = integers(out.leading_zeros)
    cdef double* mean = reals(out.mean)
    cdef double* typical = reals(out.typical)
    cdef uint8_t* is_signed = flags(out.signed)
    cdef uint8_t* constant = flags(out.constant)
    cdef uint8_t* is_integer = flags(out.is_integer)
    cdef size gaps, zeros, n
    cdef Counts counts
    cdef double returned
    with nogil:
        for i in range(lo, hi):
            y = values + start[i]
            n = stop[i] - start[i]
            gaps = 0
            while gaps < n and is_gap(y[gaps]):
                gaps += 1
            zeros = gaps
            while zeros < n and not fabs(y[zeros]) > 0:
                zeros += 1
            counts = count_values(y, n, y[gaps] if gaps < n else 0.0)
            n_known[i] = <int64_t> counts.known
            leading_gaps[i] = gaps
            leading_zeros[i] = zeros
            n_nonzero[i] = <int64_t> counts.nonzero
            n_negative[i] = <int64_t> counts.negative
            returned = units_returned(y, n, counts) if counts.negative else 0.0
            mean[i] = (counts.total + returned) / counts.known if counts.known else NAN
            is_signed[i] = counts.negative > 0 and not returned
            constant[i] = counts.different == 0
            is_integer[i] = counts.fractional == 0
            typical[i] = 1.0
            if not is_integer[i]:
                typical[i] = geometric_mean(y, weights + start[i] if weights else NULL, n)
            spend(n)


def sample_moments(batch, mean_out, variance_out):
    """The mean and the variance of each window's known values."""
    cdef const double* values = reals(batch.values)
    cdef const int64_t* start = integers(batch.start)
    cdef const int64_t* stop = integers(batch.stop)
    cdef double* means = reals(mean_out)
    cdef double* variances = reals(variance_out)
    cdef size n_windows = len(mean_out)
    cdef double count, mean, squares, step
    with nogil:
        for i in range(n_windows):
            count = mean = squares = 0
            for t in range(start[i], stop[i]):
                if not is_gap(values[t]):
                    count += 1
                    step = values[t] - mean
                    mean += step / count
                    squares += step * (values[t] - mean)
            means[i] = mean if count else NAN
            variances[i] = squares / larger(count - 1, 1) if count else NAN
            spend(10 * (stop[i] - start[i]))


def column_means(matrix, first_rows, end_rows, out):
    """The mean of each column's known values, over each range of rows. Exact if they are equal."""
    cdef const double* cells = reals(matrix)
    cdef const int64_t* start = integers(first_rows)
    cdef const int64_t* stop = integers(end_rows)
    cdef double* means = reals(out)
    cdef size n_ranges = len(out), width = matrix.shape[1]
    cdef Arena arena = Arena()
    cdef double* count = arena.reals(width)
    with nogil:
        for i in range(n_ranges):
            mean = means + i * width
            fill(mean, width, 0.0)
            fill(count, width, 0.0)
            for t in range(start[i], stop[i]):
                for j in range(width):
                    if not is_gap(cells[t * width + j]):
                        count[j] += 1
                        mean[j] += (cells[t * width + j] - mean[j]) / count[j]
            spend(10 * width * (stop[i] - start[i]))


cdef bint is_plain(const double* y, size n, double limit) noexcept nogil:
    """Whether all are whole and within the limit, as most data are. This pass keeps up with the memory."""
    cdef double others = 0
    for t in range(n):
        others += 0.0 if fabs(y[t]) == smaller(rint(fabs(y[t])), limit) else 1.0
    return others == 0


def screen(series, first, end, double slack, double most, double limit, near_out, huge_out):
    """Which windows are whole but for rounding errors, and which have a value beyond ``limit``.

    An error is of rounding if it is below ``most``, and below ``slack`` times the value or 1.
    """
    cdef const double* y = reals(series)
    cdef const int64_t* start = integers(first)
    cdef const int64_t* stop = integers(end)
    cdef uint8_t* near = flags(near_out)
    cdef uint8_t* huge = flags(huge_out)
    cdef size n_windows = len(first)
    cdef double inexact, far, nonzero, beyond, error
    with nogil:
        for i in range(n_windows):
            inexact = far = nonzero = beyond = 0
            for t in range(start[i], start[i] if is_plain(y + start[i], stop[i] - start[i], limit) else stop[i]):
                error = fabs(y[t] - rint(y[t]))
                inexact += 1.0 if error > 0 else 0.0
                far += 1.0 if error > clip(slack * fabs(y[t]), slack, most) else 0.0
                nonzero += 1.0 if fabs(y[t]) > 0.5 else 0.0
                beyond += 1.0 if fabs(y[t]) > limit else 0.0
            near[i] = inexact > 0 and far == 0 and nonzero > 0
            huge[i] = beyond > 0
            spend(stop[i] - start[i])


def all_stretches(rows, row_bounds, pattern, places):
    """Whether the bytes between each pair of bounds stand in ``pattern`` at their place."""
    cdef const uint8_t* mine = flags(rows)
    cdef const uint8_t* theirs = flags(pattern)
    cdef const int64_t* bounds = integers(row_bounds)
    cdef const int64_t* place = integers(places)
    cdef size n = len(places), i = 0
    with nogil:
        while i < n and not memcmp(mine + bounds[i], theirs + place[i], bounds[i + 1] - bounds[i]):
            i += 1
    return i == n


def fingerprints(batch, uint64_t seed, out):
    """A hash of ``seed`` and of each window's last values."""
    cdef const double* values = reals(batch.values)
    cdef const int64_t* start = integers(batch.start)
    cdef const int64_t* stop = integers(batch.stop)
    cdef int64_t* hashes = integers(out)
    cdef size n_windows = len(out)
    cdef uint64_t mixed, bits
    cdef double value
    with nogil:
        for i in range(n_windows):
            mixed = seed
            for t in range(max(start[i], stop[i] - FINGERPRINT_LENGTH), stop[i]):
                value = 0.5 if is_gap(values[t]) else values[t]
                memcpy(&bits, &value, sizeof(double))
                mixed = (mixed ^ (bits if bits << 1 else 0)) * 0x9E3779B97F4A7C15ULL + 1  # -0 is 0
                mixed ^= mixed >> 32
            hashes[i] = mixed >> 33
