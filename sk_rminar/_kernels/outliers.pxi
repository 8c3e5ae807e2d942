# The search for lone outliers, on the high side and on the low side of a series.
#
# Each value is compared with an envelope: the most extreme of the values shortly before it. Their
# ratios are ranked. The top few are outliers if the gap below them is too wide for the tail that the
# next ratios show, by Hill's estimate, and if the values around them do not confirm them.
# A mistake in a level leaves two among its changes, which do not confirm each other.

from libc.math cimport INFINITY, cbrt, pow, sqrt

cdef enum:
    BLOCK = 24  # an envelope covers the last one to two blocks, and so a day of hours or two years of months
    HEAD_RANK = 3  # the envelope of the first block is its third most extreme value
    STRETCH = BLOCK // HEAD_RANK
    MOST_OUTLIERS = 8  # on each side
    LEAST_TAIL = 8  # ratios that an estimate of the tail needs
    LEAST_OTHERS = 2  # that a gross gap needs
    MOST_TAIL = 20
    TAIL_DIVISOR = 3  # the tail is at most a third of the values
    N_RANKED = MOST_OUTLIERS + MOST_TAIL + 1
    N_WITNESSES = 3  # values on each side that can confirm a jump, of which some may be closed days
    MEMORY = 4 * BLOCK  # a value with two like it within so many steps is a habit of the series
    STEPS_PER_OUTLIER = 150  # and so are more than one in so many, beyond the first few

MAX_OUTLIERS = 2 * MOST_OUTLIERS

cdef const double LEAST_RATIO = 2.0  # of a jump: a smaller one does a forecast little harm
cdef const double LEAST_DEVIATIONS = 4.0  # of a jump in counts, in Poisson's standard deviations
cdef const double LEAST_GAP = 1.5  # between ratios, where ties make the tail seem to end
cdef const double WIDE_GAP = 5.0  # the same where ratios are coarse: near zero, and among orders of round sizes
cdef const double GROSS_GAP = 20.0  # above which a high value stands apart from any tail
cdef const double PAIR_RATIO = 5.0  # of each change in a mistaken pair; a real crash's rebound is smaller
cdef const double LUMPY_ZEROS = 0.5  # for each order, above which demand is lumpy
# The chance of a gap that wide under a Pareto tail. With the other conditions, and lighter tails, under
# one series in a hundred gets a false alarm.
cdef const double GAP_LEVEL = 0.03
cdef const double HEAVY_TAIL = 0.25  # Hill's estimate, from which the fourth moment is infinite
cdef const double MOST_CAUTION = 1.5  # times wider must the gap then be at most, for lumpy demand has true extremes
cdef const double NEAR_RATIO = 0.8  # of a value that lies near the envelope
cdef const double REAL_OFFSET = 0.01  # of the envelope, added to real values so that a zero has a ratio


cdef struct Side:
    const double* y
    bint is_low
    bint non_negative  # a negative value is read as zero; otherwise by its size
    bint is_integer
    bint only_gross  # a large value of a signed series is expected, as under GARCH


cdef struct Bounds:
    # On the high side, then on the low side.
    double overall[2]  # the most extreme value
    double mildest[2]  # the least extreme of the stretches' extremes


cdef struct Candidate:
    size position
    double envelope
    double ratio
    double ratio_before  # that of the value before it


cdef struct Scan:
    Side side
    size n_read  # points
    size n_counted  # the known values among those; on the high side, without the zeros
    size head[BLOCK]  # the positions of the first of these
    size n_zeros  # left out since the first
    double last_block  # its extreme
    double this_block
    double last_ratio
    double last_jump  # its value
    size last_jump_at  # in counted values
    Candidate ranked[N_RANKED]  # by falling ratio
    size n_ranked


cdef inline double size_at(Side side, size t) noexcept nogil:
    return larger(side.y[t], 0) if side.non_negative else fabs(side.y[t])


cdef inline double extreme(Side side, double a, double b) noexcept nogil:
    return smaller(a, b) if side.is_low else larger(a, b)


cdef inline double no_extreme(Side side) noexcept nogil:
    return INFINITY if side.is_low else 0.0


cdef inline double ratio_to(Side side, double value, double envelope) noexcept nogil:
    """How many times more extreme than the envelope a value is."""
    cdef double offset = 1.0 if side.is_integer else larger(REAL_OFFSET * envelope, 1e-300)
    return (envelope + offset) / (value + offset) if side.is_low else (value + offset) / (envelope + offset)


cdef inline bint is_jump(Side side, double value, double envelope) noexcept nogil:
    if not ratio_to(side, value, envelope) >= LEAST_RATIO:
        return False
    return not side.is_integer or fabs(value - envelope) > LEAST_DEVIATIONS * sqrt(envelope + 1)


cdef Bounds bound_jumps(const double* y, size n) noexcept nogil:
    """A quick pass, which clears most series. No envelope is milder than the mildest stretch's extreme."""
    cdef Bounds b = Bounds([0.0, INFINITY], [INFINITY, 0.0])
    cdef double high, low
    for stretch in range((n + STRETCH - 1) // STRETCH):
        own = y + min(stretch * STRETCH, n - STRETCH)
        high = 0.0
        low = INFINITY
        for t in range(STRETCH):
            high = larger(high, own[t])
            low = smaller(low, own[t])
        b.overall[0] = larger(b.overall[0], high)
        b.overall[1] = smaller(b.overall[1], low)
        b.mildest[0] = smaller(b.mildest[0], high)
        b.mildest[1] = larger(b.mildest[1], low)
    return b


cdef inline bint may_jump(Side side, Bounds b) noexcept nogil:
    if b.overall[1] < 0 or b.mildest[1] == INFINITY:  # signs, or a stretch of gaps
        return True
    cdef double mildest = b.mildest[side.is_low]
    return is_jump(side, b.overall[side.is_low], mildest if side.is_low else larger(mildest, side.is_integer))


cdef inline void rank(Scan* s, size t, double envelope) noexcept nogil:
    cdef Candidate new = Candidate(t, envelope, ratio_to(s.side, size_at(s.side, t), envelope), s.last_ratio)
    cdef size place = min(s.n_ranked, N_RANKED - 1)
    s.last_ratio = new.ratio
    if s.n_ranked == N_RANKED and new.ratio <= s.ranked[place].ratio:
        return
    while place and s.ranked[place - 1].ratio < new.ratio:
        s.ranked[place] = s.ranked[place - 1]
        place -= 1
    s.ranked[place] = new
    s.n_ranked = min(s.n_ranked + 1, N_RANKED)


cdef void rank_head(Scan* s) noexcept nogil:
    """Rank the first block, which has no past, against itself."""
    cdef double most[HEAD_RANK]
    cdef double value
    fill(most, HEAD_RANK, no_extreme(s.side))
    for j in range(s.n_counted):
        value = size_at(s.side, s.head[j])
        for k in range(HEAD_RANK):
            if extreme(s.side, most[k], value) != most[k]:
                most[k], value = value, most[k]
    s.last_block = most[HEAD_RANK - 1]
    s.this_block = no_extreme(s.side)
    s.last_ratio = 1.0
    s.last_jump = most[0]
    s.last_jump_at = BLOCK
    s.n_ranked = 0
    for j in range(s.n_counted):
        rank(s, s.head[j], s.last_block)


cdef void read_up_to(Scan* s, size n) noexcept nogil:
    cdef double value, envelope, earlier
    for t in range(s.n_read, n):
        value = size_at(s.side, t)
        if is_gap(value):
            continue
        if not (value or s.side.is_low):
            s.n_zeros += s.n_counted > 0
            continue
        s.n_counted += 1
        if s.n_counted <= BLOCK:
            s.head[s.n_counted - 1] = t
            if s.n_counted == BLOCK:
                rank_head(s)
            continue
        envelope = extreme(s.side, s.last_block, s.this_block)
        rank(s, t, envelope)
        if s.last_ratio >= LEAST_RATIO and is_jump(s.side, value, envelope):
            # A jump widens the envelope only as far as a recent one went too, or it would hide the next.
            earlier = s.last_jump if s.n_counted - s.last_jump_at <= 2 * BLOCK else envelope
            s.last_jump = value
            s.last_jump_at = s.n_counted
            value = larger(value, earlier) if s.side.is_low else smaller(value, earlier)
        s.this_block = extreme(s.side, s.this_block, value)
        if s.n_counted % BLOCK == 0:
            s.last_block = s.this_block
            s.this_block = no_extreme(s.side)
    s.n_read = n


cdef size partner_of(const Scan* s, Candidate c) noexcept nogil:
    """The position of a known neighbour that takes it back, or else its own.

    Together they are no more than two ordinary changes. Relative changes do not cancel, so both must be gross.
    """
    cdef const double* y = s.side.y
    for way in range(-1, -1 if s.side.non_negative or s.side.is_low else 2, 2):
        t = c.position + way
        while 0 < t < s.n_read - 1 and is_gap(y[t]) and -N_WITNESSES < t - c.position < N_WITNESSES:
            t += way
        if 0 <= t < s.n_read and y[t] * y[c.position] < 0:
            least = PAIR_RATIO if fabs(y[t] + y[c.position]) <= 2 * c.envelope else GROSS_GAP
            if smaller(c.ratio, ratio_to(s.side, fabs(y[t]), c.envelope)) > least:
                return t
    return c.position


cdef size count_beyond(const Scan* s, Candidate c, size reach, double ratio) noexcept nogil:
    """Count the values within ``reach`` steps, but for it and its partner, that exceed its envelope by this ratio."""
    cdef size count = 0, partner = partner_of(s, c)
    for t in range(max(c.position - reach, 0), min(c.position + reach + 1, s.n_read)):
        count += t != c.position and t != partner and ratio_to(s.side, size_at(s.side, t), c.envelope) > ratio
    return count


cdef bint continues_a_rise(const Scan* s, Candidate c) noexcept nogil:
    """Whether it is a last count after a clear rise to a high value."""
    if c.position != s.n_read - 1 or c.position < 2 or s.side.is_low or not s.side.is_integer:
        return False
    cdef double before = size_at(s.side, c.position - 1), start = size_at(s.side, c.position - 2)
    cdef bint is_high = LEAST_RATIO * before > c.envelope and partner_of(s, c) == c.position
    return is_high and keeps_rising(start, before, size_at(s.side, c.position))


cdef bint is_spike(const Scan* s, Candidate c) noexcept nogil:
    """Whether it is a jump that no value near it confirms, by going a third of the way on the log scale."""
    if not is_jump(s.side, size_at(s.side, c.position), c.envelope) or (s.side.only_gross and c.ratio < GROSS_GAP):
        return False
    if c.ratio_before > cbrt(c.ratio) and partner_of(s, c) >= c.position:
        return False
    # Without Poisson's spread to go by, a low value stands out only where many lie near the envelope.
    if s.side.is_low and not s.side.is_integer and count_beyond(s, c, BLOCK, NEAR_RATIO) < BLOCK // 2:
        return False
    return not (count_beyond(s, c, N_WITNESSES, cbrt(c.ratio)) or continues_a_rise(s, c))


cdef bint is_habit(const Scan* s, Candidate c) noexcept nogil:
    """Whether two other values go two thirds of the way."""
    return count_beyond(s, c, MEMORY, square(cbrt(c.ratio))) >= 2


cdef double tail_weight(const Candidate* ranked, size m) noexcept nogil:
    """Hill's estimate from ``m`` spacings, less the widest, which may only part seasonal peaks from the rest.

    Under a Pareto tail the scaled spacings are exponential, so the widest has a harmonic sum as its mean.
    """
    cdef double total = 0, widest = 0, harmonic = 0, spacing
    for j in range(1, m + 1):
        spacing = j * log(ranked[j - 1].ratio / ranked[j].ratio)
        total += spacing
        widest = larger(widest, spacing)
        harmonic += 1.0 / j
    return (total - widest) / (m - harmonic)


cdef bint stand_apart(const Scan* s, size k) noexcept nogil:
    """Whether the gap below the top ``k`` ratios is too wide for the tail of the next ones."""
    cdef const Candidate* rest = s.ranked + k
    cdef size m = min(s.n_ranked - k - 1, MOST_TAIL, max(s.n_counted // TAIL_DIVISOR, LEAST_TAIL))
    cdef double gap = s.ranked[k - 1].ratio / rest[0].ratio
    cdef bint is_lumpy = s.n_zeros > LUMPY_ZEROS * s.n_counted
    cdef double doubt = larger(<double> (k * LEAST_TAIL) / (s.n_ranked - k), 1)  # few others say little
    if gap > GROSS_GAP * doubt and s.side.is_integer and not s.side.is_low:
        return True
    if m < LEAST_TAIL or not gap > (WIDE_GAP if is_lumpy or s.side.is_low else LEAST_GAP):
        return False
    cdef double tail = tail_weight(rest, m)
    if s.side.is_low and tail > HEAVY_TAIL:  # the series often comes near zero
        return False
    return log(gap) > m * (pow(GAP_LEVEL, -1.0 / m) - 1) * tail * clip(tail / HEAVY_TAIL, 1, MOST_CAUTION)


cdef size list_outliers(Scan* s, size n_allowed, int64_t* positions) noexcept nogil:
    """Write the positions of the outliers among the points read so far. Returns their number."""
    cdef size found, n_spikes
    if s.n_counted < BLOCK:
        rank_head(s)
    for k in range(min(s.n_ranked - LEAST_OTHERS, MOST_OUTLIERS), 0, -1):
        if not stand_apart(s, k):
            continue
        found = 0
        n_spikes = 0
        for j in range(k):
            if is_spike(s, s.ranked[j]):
                n_spikes += partner_of(s, s.ranked[j]) >= s.ranked[j].position  # a pair is one mistake
                positions[found] = s.ranked[j].position
                found += not is_habit(s, s.ranked[j])
        if n_spikes <= n_allowed + s.n_read // STEPS_PER_OUTLIER:
            return found
    return 0


def lone_outliers(
    batch, size lo, size hi, non_negative, is_integer, size n_allowed, bint is_volatile, windows_out, positions_out
):
    """List the outliers of the windows ``lo:hi``, at most ``MAX_OUTLIERS`` each. Returns their number.

    Even a short window may have ``n_allowed`` on each side. Consecutive windows that grow from one start,
    as in a backtest, share one pass.
    """
    cdef const double* values = reals(batch.values)
    cdef const int64_t* start = integers(batch.start)
    cdef const int64_t* stop = integers(batch.stop)
    cdef const uint8_t* is_count = flags(non_negative)
    cdef const uint8_t* is_whole = flags(is_integer)
    cdef int64_t* windows = integers(windows_out)
    cdef int64_t* positions = integers(positions_out)
    cdef size first = lo, end, used = 0, found
    cdef bint is_long, only_gross
    cdef Scan s
    with nogil:
        while first < hi:
            end = first + 1
            while end < hi and start[end] == start[first] and stop[end] >= stop[end - 1]:
                if is_count[end] != is_count[first] or is_whole[end] != is_whole[first]:
                    break
                end += 1
            is_long = stop[first] - start[first] >= BLOCK
            only_gross = is_volatile and not is_count[first]
            bounds = bound_jumps(values + start[first], stop[end - 1] - start[first] if is_long else 0)
            for is_low in range(2):
                s.side = Side(values + start[first], is_low, is_count[first], is_whole[first], only_gross)
                if (is_low and only_gross) or (is_long and not may_jump(s.side, bounds)):
                    continue
                s.n_read = 0
                s.n_counted = 0
                s.n_zeros = 0
                for i in range(first, end):
                    read_up_to(&s, stop[i] - start[i])
                    found = list_outliers(&s, n_allowed, positions + used)
                    for j in range(used, used + found):
                        windows[j] = i
                    used += found
            spend(10 * (stop[end - 1] - start[first]) + 100 * (end - first))
            first = end
    return used


def checksum(values):
    cdef const uint64_t* bits = <uint64_t*> reals(values)
    cdef uint64_t total = 0, mixed
    for t in range(<size> len(values)):
        mixed = (bits[t] ^ (bits[t] >> 32) ^ t) * 0x9E3779B97F4A7C15ULL
        total += mixed ^ (mixed >> 32)
    return total
