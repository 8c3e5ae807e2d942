# Condense simulated paths into a short mixture of two-moment laws. Unlike the draws themselves it
# gives every value some probability, reaches far quantiles, and can be given the exact moments.

from libc.math cimport INFINITY, exp, exp2, fabs, floor, isfinite, log, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memcpy

cpdef enum:
    MAX_COMPONENTS = 401

cdef enum:
    VARIANCE_BINS = 40  # octaves
    OCTAVES_BELOW_TYPICAL = 6
    MEAN_BINS = 5  # each one mean absolute deviation wide
    N_BINS = VARIANCE_BINS * MEAN_BINS
    GROUPS_IN_THE_BULK = 60
    MAX_MATCHING_ROUNDS = 200
    FREQUENT = 150  # a value that is one in so many draws is kept as it is

cdef const double TRACE_PATHS = 0.25  # what an added component weighs at least
cdef const double FAINT = 1e-6  # the weight of a two-moment law that keeps every value possible
cdef const double MAX_ADDED_WEIGHT = 0.07  # a heavier component would change the bulk
cdef const double SAMPLING_ERRORS = 3  # by which the bulk may move while the variance is matched
cdef const double UNLIMITED = 1e150
cdef const double LEAST_ADDED_VARIANCE = 0.25  # of the mixture's, so that an added component is no spike
cdef const double NEGLIGIBLE_VARIANCE = 1e-4  # of the mixture's: a component that adds less keeps its weight
cdef const double LIGHTENING = 0.75  # the share of its weight that an extreme component keeps in each round
# How far the bulk may move toward the exact mean. A larger gap is due to paths too rare to be drawn.
cdef const double MAX_GROWTH = 0.1  # of a non-negative law, as a share of its mean
cdef const double MAX_SHIFT = 0.25  # of a signed law, as a share of its width
cdef const double FREAK = 10.0  # times the mean of a non-negative law
cdef const double MAX_OVER_GEOMETRIC = 16  # a typical variance is at most this many times the geometric mean


cdef Component mixture_moments(const Component* parts, size n) noexcept nogil:
    """Return the total weight, the mean and the variance of a mixture."""
    cdef double mass = 0, mean = 0, variance = 0
    for k in range(n):
        mass += parts[k].weight
        mean += parts[k].weight * parts[k].mean
    mean /= mass
    for k in range(n):
        variance += parts[k].weight * (parts[k].variance + square(parts[k].mean - mean))
    return Component(mass, mean, variance / mass)


cdef inline int clip_bin(int k, int n) noexcept nogil:
    return min(max(k, 0), n - 1)


cdef inline int octave(double x) noexcept nogil:
    """Return the exponent that ``frexp`` gives, within the range of a float, in a form that vectorises."""
    cdef float single = x
    cdef int bits
    memcpy(&bits, &single, 4)
    return ((bits >> 23) & 255) - 126


cdef double typical_variance(const double* variances, size n) noexcept nogil:
    """Return the square of the mean standard deviation, capped where a few paths make it."""
    cdef double sds = 0
    cdef int octaves = 0
    for j in range(n):
        sds += sqrt(variances[j])
    cdef double typical = larger(square(sds / n), 1e-300)
    cdef double first = larger(variances[0], 1e-300)
    for j in range(n):
        octaves += octave(variances[j] * (1 / first))
    return smaller(MAX_OVER_GEOMETRIC * first * exp2(<double> octaves / n), typical)


cdef inline int bin_of(double variance_ratio, double scaled_gap) noexcept nogil:
    """Return the bin of a path's one-step law, or ``N_BINS`` if it is not finite."""
    cdef float ratio = variance_ratio, column = scaled_gap + MEAN_BINS / 2.0
    cdef int row = octave(ratio) + OCTAVES_BELOW_TYPICAL
    cdef int found = clip_bin(row, VARIANCE_BINS) * MEAN_BINS + clip_bin(<int> column, MEAN_BINS)
    return found if fabs(ratio + column) < INFINITY else <int> N_BINS


cdef size group_steps(const double* means, const double* variances, size n, int* bins, Component* out) noexcept nogil:
    """Merge the paths' one-step laws that have about the same mean and variance. ``bins`` is scratch."""
    cdef double centre = average(means, n), typical_gap = 0, gap
    cdef double[N_BINS + 1] origin  # one mean of each group, so that no digits are lost
    cdef size used = 0
    for j in range(n):
        typical_gap += fabs(means[j] - centre)
    cdef double per_variance = 1 / typical_variance(variances, n), per_gap = 1 / larger(typical_gap / n, 1e-300)
    fill(<double*> out, 3 * (N_BINS + 1), 0.0)
    for j in range(n):
        bins[j] = bin_of(variances[j] * per_variance, (means[j] - centre) * per_gap)
    for j in range(n):
        origin[bins[j]] = means[j]
    for j in range(n):
        group = out + bins[j]
        gap = means[j] - origin[bins[j]]
        group[0] = Component(group.weight + 1, group.mean + gap, group.variance + variances[j] + gap * gap)
    for k in range(N_BINS):
        if out[k].weight:
            gap = out[k].mean / out[k].weight
            out[used] = Component(out[k].weight / n, origin[k] + gap, out[k].variance / out[k].weight - gap * gap)
            used += 1
    return used


cdef int increasing(const void* first, const void* second) noexcept nogil:
    cdef double a = (<const double*> first)[0], b = (<const double*> second)[0]
    return (a > b) - (a < b)


cdef size sort_finite(const double* draws, size n, double* tally, double* out) noexcept nogil:
    """Sort the finite draws into ``out``, and return how many there are.

    Whole numbers near the least are counted, which beats comparing them.
    """
    cdef double least = INFINITY
    cdef size n_finite = 0, n_rest = 0, used = 0, slot = 0
    for j in range(n):
        n_finite += isfinite(draws[j]) != 0
        least = smaller(least, draws[j]) if isfinite(draws[j]) else least
    cdef bint is_integer = fabs(least) < 1e15
    for j in range(n):
        is_integer &= not isfinite(draws[j]) or draws[j] == floor(draws[j])
    fill(tally, n, 0.0)
    for j in range(n):
        if is_integer and 0 <= draws[j] - least < n:
            tally[<size> (draws[j] - least)] += 1
        elif isfinite(draws[j]):
            n_rest += 1
            out[n_finite - n_rest] = draws[j]
    while used < n_finite - n_rest:
        fill(out + used, <size> tally[slot], least + slot)
        used = used + <size> tally[slot]
        slot = slot + 1
    qsort(out + used, n_rest, sizeof(double), increasing)
    return n_finite


cdef size group_end(const double* values, size n, size first) noexcept nogil:
    """Return where the group from ``first`` ends. Groups are small in the tails, and a frequent value is one."""
    cdef size wanted = max(min(n // GROUPS_IN_THE_BULK, first // 3, (n - first) // 4), 2), end = first, run
    while end < n and end - first < wanted:
        run = end + 1
        while run < n and values[run] == values[end]:
            run += 1
        if run - end >= max(n // FREQUENT, 2):
            return end if end > first else run
        end = run
    return end


cdef size group_draws(const double* values, size n, Component* out) noexcept nogil:
    """Merge sorted draws with their neighbours."""
    cdef size used = 0, first = 0, end
    cdef double offset, variance
    while first < n:
        end = group_end(values, n, first) if used < MAX_COMPONENTS - 3 else n
        offset = variance = 0
        for j in range(first, end):
            offset += values[j] - values[first]
        offset /= end - first
        for j in range(first, end):
            variance += square(values[j] - values[first] - offset)
        out[used] = Component(<double> (end - first) / n, values[first] + offset, variance / (end - first))
        used += 1
        first = end
    return used


cdef double bulk_width(const Component* parts, size n) noexcept nogil:
    """Return the geometric mean of the components' distances from the heaviest, which no freak path sways."""
    cdef size heaviest = 0
    cdef double mass = 0, logs = 0, distance
    for k in range(n):
        heaviest = k if parts[k].weight > parts[heaviest].weight else heaviest
    for k in range(n):
        distance = parts[k].variance + square(parts[k].mean - parts[heaviest].mean)
        if distance > 0:
            mass += parts[k].weight
            logs += parts[k].weight * log(distance)
    return exp(logs / mass / 2) if mass else 0.0


cdef double move_toward(
    Component* parts, size n, double mean, double most, double room, bint non_negative
) noexcept nogil:
    """Normalise the weights, and move the mean by up to ``most`` standard deviations.

    The move is also at most ``room`` times the size of the bulk. Returns the room that is left.
    """
    cdef Component found = mixture_moments(parts, n)
    cdef double reach = most * sqrt(found.variance) if most else 0.0
    cdef double bulk = found.mean if non_negative else bulk_width(parts, n)
    cdef double shift = clip(mean - found.mean, -reach, reach)
    shift = clip(shift, -room * bulk, room * bulk)
    cdef double ratio = 1 + shift / bulk if non_negative and bulk > 0 else 1.0
    for k in range(n):
        parts[k].weight /= found.weight
        parts[k].mean = parts[k].mean * ratio if non_negative else parts[k].mean + shift
        parts[k].variance *= ratio * ratio
    return room - fabs(shift) / bulk if bulk > 0 else room


cdef Component missing_component(Component found, Component wanted, bint non_negative) noexcept nogil:
    """Find the lightest component, from ``wanted.weight`` up, that completes both moments; of weight 0 if none."""
    cdef double gap = wanted.mean - found.mean, present = found.variance + gap * gap, weight = wanted.weight
    while weight < MAX_ADDED_WEIGHT and wanted.variance >= present:
        centre = found.mean + gap / weight
        width = (wanted.variance - (1 - weight) * present) / weight - square(centre - wanted.mean)
        if width >= larger(LEAST_ADDED_VARIANCE * found.variance, 1e-12) and (centre > 0 or not non_negative):
            return Component(weight, centre, width)
        weight *= 2
    return Component(0, 0, 0)


cdef bint lighten_extreme(Component* parts, size n, Component wanted, double variance) noexcept nogil:
    """Take weight from the component farthest beyond the wanted variance. Returns whether there is one."""
    cdef size worst = -1
    cdef double largest = wanted.variance, distance
    for k in range(n):
        distance = parts[k].variance + square(parts[k].mean - wanted.mean)
        if distance > largest and parts[k].weight * distance > NEGLIGIBLE_VARIANCE * variance:
            worst = k
            largest = distance
    if worst >= 0:
        parts[worst].weight *= LIGHTENING
    return worst >= 0


cdef size add_component(Component* parts, size n, Component added) noexcept nogil:
    for k in range(n):
        parts[k].weight *= 1 - added.weight
    parts[n] = added
    return n + 1


cdef size match_mean(Component* parts, size n, Component wanted, bint non_negative) noexcept nogil:
    """Move the mixture toward the mean, and add a trace that has the rest, and the values never drawn."""
    if n == 0 or not isfinite(wanted.mean + wanted.variance):
        return n
    if non_negative and mixture_moments(parts, n).mean == 0:  # no path drew anything
        parts[0] = Component(1, wanted.mean, wanted.variance)
        return 1
    cdef double room = MAX_GROWTH if non_negative else MAX_SHIFT
    if non_negative and wanted.mean < mixture_moments(parts, n).mean:  # no trace could take off an excess
        room = 1.0
    move_toward(parts, n, wanted.mean, UNLIMITED, room, non_negative)
    cdef double rest = (wanted.mean - mixture_moments(parts, n).mean) * (1 / wanted.weight - 1)
    wanted = Component(wanted.weight, wanted.mean + rest, wanted.variance + square(rest))
    return add_component(parts, n, wanted)


cdef size match_moments(
    Component* parts, size n, double mean, double variance, bint non_negative, size n_paths, bint movable
) noexcept nogil:
    """Give the mixture this mean and variance, changing its bulk as little as possible.

    Heavy tails make the sample moments erratic. An excess comes from a freak path, so the most
    extreme component loses weight. A deficit belongs to paths too rare to be drawn, so it goes to
    one new, light component. If ``movable``, the others first shift by up to their sampling error.
    """
    cdef Component wanted = Component(TRACE_PATHS / n_paths, mean, variance), added = wanted, found
    if n == 0 or not isfinite(mean + variance):
        return n
    cdef double room = MAX_GROWTH if non_negative else MAX_SHIFT, beyond
    for _ in range(MAX_MATCHING_ROUNDS):
        room = move_toward(parts, n, mean, SAMPLING_ERRORS * movable / sqrt(n_paths), room, non_negative)
        found = mixture_moments(parts, n)
        added = missing_component(found, wanted, non_negative)
        if added.weight:
            break
        beyond = variance
        if non_negative and found.mean > mean:  # a freak path can be within a variance that rarer ones make
            beyond = smaller(variance, square(FREAK * mean))
        if not lighten_extreme(parts, n, Component(1, mean, beyond), found.variance):
            break
    if not added.weight:
        return match_mean(parts, n, wanted, non_negative)
    n = add_component(parts, n, added)  # it may be narrow, and so leave large values impossible
    return add_component(parts, n, Component(FAINT, mean, variance))
