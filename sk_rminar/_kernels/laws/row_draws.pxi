# A draw from each of many two-moment laws. Counts of a modest size, which most are,
# are found side by side in vector registers, by adding up their probabilities. From frame to frame
# that makes the quantiles of daily sales 1.7 times as fast.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cdef enum:
    TERMS_AT_ONCE = 8  # probabilities that are added before the finished draws are set aside

cdef const double MAX_ROW_MEAN = 150  # above it NumPy's samplers are quicker
cdef const double MAX_ROW_DISPERSION = 300  # variance over mean
cdef const double MAX_ROW_NARROWNESS = 5  # mean over variance; beyond it the chance of zero could underflow
cdef const double NEARLY_POISSON = 1 - 2e-9  # a narrowness that stands in for 1, which the formulas divide by
cdef const double LOG_2 = 0.6931471805599453
cdef const double ROUNDER = 6755399441055744.0  # 1.5·2⁵²: adding it leaves a whole number in the last bits


cdef inline double row_log(double x) noexcept nogil:
    """Return the logarithm of a positive normal number, to 1e-14, in a form that vectorises."""
    cdef uint64_t bits, power
    cdef double fraction, exponent
    memcpy(&bits, &x, 8)
    power = (bits + 0x00095F619980C433ULL) >> 52  # leaves a fraction between 1/√2 and √2
    bits -= (power - 1023) << 52
    power += 0x4338000000000000ULL
    memcpy(&fraction, &bits, 8)
    memcpy(&exponent, &power, 8)
    cdef double z = (fraction - 1) / (fraction + 1), w = z * z
    cdef double tail = 1 / 9.0 + w * (1 / 11.0 + w * (1 / 13.0 + w * (1 / 15.0 + w * (1 / 17.0))))
    return LOG_2 * (exponent - (ROUNDER + 1023)) + 2 * z * (1 + w * (1 / 3.0 + w * (0.2 + w * (1 / 7.0 + w * tail))))


cdef inline double row_exp(double x) noexcept nogil:
    """Return the exponential of a number between -700 and 0, to 1e-13, in a form that vectorises."""
    cdef double power = rint(x * (1 / LOG_2)), r = x - LOG_2 * power, moved = power + ROUNDER, scale
    cdef uint64_t bits
    memcpy(&bits, &moved, 8)
    bits = (bits + 1023) << 52
    memcpy(&scale, &bits, 8)
    cdef double tail = 1 / 5040.0 + r * (1 / 40320.0 + r * (1 / 362880.0 + r * (1 / 3628800.0 + r * (1 / 39916800.0))))
    tail = 1 / 6.0 + r * (1 / 24.0 + r * (1 / 120.0 + r * (1 / 720.0 + r * tail)))
    return scale * (1 + r * (1 + r * (0.5 + r * tail)))


cdef struct Searches:
    # By unfinished draw.
    size* place  # in the output
    double* left  # of its uniform, after the probabilities of the counts passed
    double* probability  # of the next count
    double* constant  # with over_k, its ``Recurrence``
    double* over_k
    double* passed  # counts that the draw exceeded in the last round


cdef Searches new_searches(size n, Arena arena) except *:
    cdef double** rows = arena.rows(5, n)
    return Searches(<size*> arena.take(n * sizeof(size)), rows[0], rows[1], rows[2], rows[3], rows[4])


cdef inline double search_margin(double mean, double narrowness, double most) noexcept nogil:
    """Above 0 if the law suits a search."""
    cdef double margin = smaller(narrowness - 1 / MAX_ROW_DISPERSION, most - narrowness)
    return smaller(smaller(margin, mean - 1e-100), MAX_ROW_MEAN - mean)


cdef void draw_unsuited(Random* r, Searches s, const double* variances, size n, double* out) noexcept nogil:
    """Draw one by one from the laws that suit no search. Of a law narrower than Poisson's, pick a part."""
    cdef double* mean = s.over_k
    cdef double* narrowness = s.constant
    cdef size n_others = 0
    for j in range(n):
        s.passed[j] = search_margin(mean[j], narrowness[j], 1 + 1e-9)
    for j in range(n):  # without a branch, which could not be predicted
        s.place[n_others] = j
        n_others += not s.passed[j] > 0
    for k in range(n_others):
        j = s.place[k]
        if isfinite(mean[j] + variances[j]):
            law = pick_law(r, mean[j], variances[j], counts())
            narrowness[j] = law.a / (law.a - law.b) if law.kind == BINOMIAL else law.kind == POISSON
            if search_margin(mean[j], narrowness[j], MAX_ROW_NARROWNESS) > 0:
                continue
            mean[j] = draw_law(r, law, counts())
        # a search that ends at once
        out[j] = mean[j]
        mean[j] = 0.0
        narrowness[j] = 0.5


cdef void start_searches(Searches s, size n) noexcept nogil:
    """Write each law's chance of zero and its recurrence.

    ``over_k`` arrives holding the means, and ``constant`` their ratios to the variances.
    """
    cdef double mean, q
    for j in range(n):  # short loops overlap their turns better than one long one
        s.constant[j] = NEARLY_POISSON if fabs(s.constant[j] - 1) < 1 - NEARLY_POISSON else s.constant[j]
        s.probability[j] = row_log(s.constant[j])
    for j in range(n):
        mean = s.over_k[j]
        q = s.constant[j]
        s.probability[j] *= mean * q / (1 - q)
        s.constant[j] = 1 - q
        s.over_k[j] = (mean + 1) * q - 1
    for j in range(n):
        s.probability[j] = row_exp(s.probability[j])


cdef void fill_uniform(Random* r, double* out, size n) noexcept nogil:
    cdef uint64_t counter = r.counter, bits
    cdef double above_one
    for j in range(n):
        bits = next_bits(&counter) >> 12 | 0x3FF0000000000000ULL
        memcpy(&above_one, &bits, 8)
        out[j] = above_one - 1
    r.counter = counter


cdef void pass_counts(Searches s, size n, double first) noexcept nogil:
    """Write how many of the next counts each draw exceeds. One that is found has nothing left."""
    cdef double[TERMS_AT_ONCE] inverse
    cdef double left, p, passed
    for k in range(TERMS_AT_ONCE):
        inverse[k] = 1 / (first + k + 1)
    for j in range(n):
        left = s.left[j]
        p = s.probability[j]
        passed = 0.0
        for k in range(TERMS_AT_ONCE):
            left -= p
            passed += 1.0 if left > 0 else 0.0
            p *= fabs(s.constant[j] + s.over_k[j] * inverse[k])  # past a binomial's end it is next to 0
        s.left[j] = left if p > 1e-300 else 0.0
        s.probability[j] = p
        s.passed[j] = passed


cdef inline void move_search(Searches s, size source, size to, size place) noexcept nogil:
    s.place[to] = place
    s.left[to] = s.left[source]
    s.probability[to] = s.probability[source]
    s.constant[to] = s.constant[source]
    s.over_k[to] = s.over_k[source]


cdef void finish_searches(Searches s, size n, double* out) noexcept nogil:
    """Add up probabilities until each exceeds its uniform, setting finished draws aside between rounds."""
    cdef size pending = 0
    cdef bint unfinished
    cdef double first = TERMS_AT_ONCE
    pass_counts(s, n, 0)
    for j in range(n):
        out[j] += s.passed[j]
    for j in range(n):
        s.place[pending] = j
        pending += s.left[j] > 0
    for j in range(pending):
        move_search(s, s.place[j], j, s.place[j])
    while pending:
        pass_counts(s, pending, first)
        n = pending
        pending = 0
        first += TERMS_AT_ONCE
        for j in range(n):
            out[s.place[j]] += s.passed[j]
            unfinished = s.left[j] > 0
            move_search(s, j, pending, s.place[j])
            pending += unfinished


cdef void draw_each(
    Random* r, Searches s, const double* means, const double* variances, size n, Support on, double* out
) noexcept nogil:
    """Draw once from each of ``n`` two-moment laws."""
    if not (on.non_negative and on.is_integer):
        for j in range(n):
            out[j] = draw(r, means[j], variances[j], on)
        return
    for j in range(n):
        s.over_k[j] = means[j]
        s.constant[j] = means[j] / variances[j]
    fill(out, n, 0.0)
    draw_unsuited(r, s, variances, n, out)
    fill_uniform(r, s.left, n)
    start_searches(s, n)
    finish_searches(s, n, out)
