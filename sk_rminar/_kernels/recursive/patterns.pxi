# The rows of an autoregression with up to three lags, merged where their lags are equal.
#
# Such rows have one mean and one weight, so least squares needs only their number and the mean
# and variance of their values. Years of daily sales have a few hundred patterns.

from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy

cdef enum:
    FEW = 4  # the intercept and three lags
    SMALL = 16  # rows of counts below this are merged; their table then fits the first-level cache
    N_KEYS = SMALL * SMALL * SMALL
    BATCH = 8  # rows that are tallied before their keys are listed
    RUN = 32  # rows that are passed over together in the search for those that stay alone
    # A tally holds the count, the sum and the sum of squares side by side in one word.
    SUM_SHIFT = 17
    SQUARES_SHIFT = 38
    MAX_MERGED_ROWS = 131_000  # so that none of the three overflows


cdef struct Patterns:
    size n
    const double* lagged[FEW]  # after the intercept; a spare place repeats the first lag
    const double* mean  # of the values that follow those lags
    const double* count  # of those values
    const double* variance


cdef struct Merger:
    double* ones
    double* zeros
    double** rows  # of the merged patterns: their mean and their lags
    double* count
    double* variance
    int32_t* code  # by time: the value, or N_KEYS if it is no small count
    int32_t* key  # by row: its lags as one number, or N_KEYS if it must stay alone
    int32_t* listed  # the keys that occur
    uint64_t* tally  # by key


cdef Merger new_merger(size capacity, Arena arena) except *:
    cdef Merger w
    w.ones = arena.reals(capacity)
    w.zeros = arena.reals(capacity)
    fill(w.ones, capacity, 1.0)
    w.rows = arena.rows(FEW, capacity)
    w.count = arena.reals(capacity)
    w.variance = arena.reals(capacity)
    w.code = <int32_t*> arena.take(capacity * sizeof(int32_t))
    w.key = <int32_t*> arena.take(capacity * sizeof(int32_t))
    w.listed = <int32_t*> arena.take(capacity * sizeof(int32_t))
    w.tally = <uint64_t*> arena.take((N_KEYS + 1) * sizeof(uint64_t))
    return w


cdef Patterns single_rows(const Merger* w, const Model* m, const Data* data, size i) noexcept nogil:
    """Make each row of series ``i`` a pattern of its own, read where it is."""
    cdef Patterns p
    p.lagged[0] = w.ones
    p.n = data.stop[i] - data.start[i] - m.lost
    p.mean = data.values + data.start[i] + m.lost
    p.count = w.ones
    p.variance = w.zeros
    for k in range(1, FEW):
        p.lagged[k] = p.mean - m.lag[k if k < m.n_terms else 1]
    return p


cdef inline int32_t code_of(double whole) noexcept nogil:
    """Return a small count as an integer, and any other whole number as ``N_KEYS``.

    Adding 2⁵² puts a count in the last bits. Unlike a cast that is safe for any value, and vectorises.
    """
    cdef double moved = whole + 4503599627370496.0
    cdef uint64_t bits
    memcpy(&bits, &moved, 8)
    bits -= 0x4330000000000000ULL
    return <int32_t> (N_KEYS if bits // SMALL else bits)


cdef size write_keys(Merger* w, const Patterns* single, size lost) noexcept nogil:
    """Write each row's key. Returns how many rows must stay alone."""
    cdef const double* values = single.mean - lost
    cdef int32_t* code = w.code
    cdef int32_t* key = w.key
    cdef int32_t found, n_alone = 0
    for t in range(lost + single.n):
        code[t] = code_of(values[t])
    cdef const int32_t* own = code + lost
    cdef const int32_t* b = own - (single.mean - single.lagged[1])
    cdef const int32_t* c = own - (single.mean - single.lagged[2])
    cdef const int32_t* d = own - (single.mean - single.lagged[3])
    for t in range(single.n):
        found = (b[t] * SMALL + c[t]) * SMALL + d[t] + (own[t] & N_KEYS)
        key[t] = found if found < N_KEYS else N_KEYS
        n_alone += found >= N_KEYS
    return n_alone


cdef inline bint add_to_tally(uint64_t* tally, uint64_t y) noexcept nogil:
    """Add one value to a tally. Returns whether it was empty."""
    cdef uint64_t before = tally[0]
    tally[0] = before + 1 + (y << SUM_SHIFT) + (y * y << SQUARES_SHIFT)
    return before == 0


cdef size tally_rows(Merger* w, const int32_t* values, size n) noexcept nogil:
    """Lists the keys that occur, without a branch, which could not be predicted. Returns how many.

    A read may have to wait until the places of earlier writes are known, so the reads come in batches.
    """
    cdef uint64_t* tally = w.tally
    cdef const int32_t* keys = w.key
    cdef int32_t* listed = w.listed
    cdef int32_t[BATCH] key
    cdef size[BATCH] is_new
    cdef size n_listed = 0
    tally[N_KEYS] = 1  # never new, so never listed
    for batch in range(n // BATCH):
        for j in range(BATCH):
            key[j] = keys[batch * BATCH + j]
            is_new[j] = add_to_tally(tally + key[j], values[batch * BATCH + j])
        for j in range(BATCH):
            listed[n_listed] = key[j]
            n_listed += is_new[j]
    for t in range(n - n % BATCH, n):
        listed[n_listed] = keys[t]
        n_listed += add_to_tally(tally + keys[t], values[t])
    return n_listed


cdef void write_merged(Merger* w, size n) noexcept nogil:
    """Turn the listed tallies into patterns, and clear them."""
    cdef uint64_t found
    cdef size_t key
    cdef double* mean = w.rows[0]
    cdef double count, total
    for j in range(n):
        key = w.listed[j]
        found = w.tally[key]
        w.tally[key] = 0
        w.rows[1][j] = <int> (key // (SMALL * SMALL))
        w.rows[2][j] = <int> (key // SMALL % SMALL)
        w.rows[3][j] = <int> (key % SMALL)
        w.count[j] = <int> (found & ((1ULL << SUM_SHIFT) - 1))
        mean[j] = <int> ((found & ((1ULL << SQUARES_SHIFT) - 1)) >> SUM_SHIFT)
        w.variance[j] = <int> (found >> SQUARES_SHIFT)
    for j in range(n):  # whole numbers up to the division, so nothing cancels
        count = w.count[j]
        total = mean[j]
        mean[j] = total / count
        w.variance[j] = (w.variance[j] * count - total * total) / (count * count)


cdef inline bint has_alone(const int32_t* keys) noexcept nogil:
    cdef int32_t bits = 0
    for t in range(RUN):
        bits |= keys[t]
    return bits & N_KEYS


cdef void append_alone(Merger* w, const Patterns* single, size first, size n) noexcept nogil:
    """Append the ``n`` rows that stay alone, each as a pattern."""
    cdef int32_t* listed = w.listed
    cdef const int32_t* keys = w.key
    cdef size found = 0, start
    for run in range((single.n + RUN - 1) // RUN):
        start = run * RUN
        if start + RUN > single.n or has_alone(keys + start):
            for t in range(start, min(start + RUN, single.n)):
                listed[found] = t
                found += keys[t] == N_KEYS
    for k in range(FEW):
        source = single.lagged[k] if k else single.mean
        out = w.rows[k] + first
        for j in range(n):
            out[j] = source[listed[j]]
    fill(w.count + first, n, 1.0)
    fill(w.variance + first, n, 0.0)


cdef Patterns merged(Merger* w, Patterns single, size lost) noexcept nogil:
    """Merge rows of whole numbers into fewer patterns, unless most would stay alone."""
    if single.n > MAX_MERGED_ROWS:
        return single
    cdef size n_alone = write_keys(w, &single, lost)
    if 2 * n_alone > single.n:
        return single
    cdef size n_merged = tally_rows(w, w.code + lost, single.n)
    cdef Patterns p = single
    write_merged(w, n_merged)
    if n_alone:
        append_alone(w, &single, n_merged, n_alone)
    p.n = n_merged + n_alone
    p.count = w.count
    p.mean = w.rows[0]
    p.variance = w.variance
    for k in range(1, FEW):
        p.lagged[k] = w.rows[k]
    return p
