# Search the rows before an origin for a stretch over which the model's levels have been wrong.
#
# Over each stretch that ends at the origin, the inputs are regressed on the model's levels, with the
# weights 1/variance. A right model has an intercept of 0 and a slope of 1 (Mincer and Zarnowitz).

from libc.math cimport log, log1p, sqrt

cdef enum:
    LONGEST_STRETCH = 512  # steps; more would add little power, and cost every forecast their time
    LEAST_BLOCKS = 4  # of the values before a stretch, whose means show how the level has wandered
    LATEST_PART = 3  # a correction must also fit the last of so many parts of its stretch
    FINAL_PART = 12  # and a wave is over if the model fits the last of so many better,

cdef const double FINAL_LOSS = 1.0  # by this many dispersions
cdef const double CRITICAL_VALUE = 20.0  # a right model's statistic passes it in under one forecast in 200
cdef const double CLEAR_FALL = 0.7  # a smaller fall is nearly normal, and not worth a logarithm
cdef const double PENALTY = 3.0  # on each further kind of evidence, which keeps false alarms about that rare
cdef const double LARGEST_SQUARE = 4.0  # of a scaled error in the usual dispersion, so a lull in spikes is no shift
cdef const double LEAST_DISPERSION = 0.25  # a shift inflates the fitted variance, but errors are not judged by less
cdef const double CLEAR_ERRORS = 3.0  # standard errors, since it is the largest of many
cdef const double MOST_RESTORED = 0.3  # of what the slope takes off the lags; more would carry the last values' noise
cdef const double MANY_ROWS = 100.0  # a shorter stretch gets less back, since lags magnify the error of its intercept
cdef const double FREEDOM = 3.0  # of Student's t: the heaviest tail that has a variance
cdef const double LATEST_GAIN = 2.0  # on that part, by Akaike's rule, of a correction whose kept lags may drift


cdef struct Shift:
    double statistic  # about a chi-squared of two degrees of freedom, if the stretch were not chosen
    double first  # the place where the stretch begins
    double rows
    double mean_input  # the line's value at the mean level
    double mean_level
    double slope  # from 0 to 1


cdef struct Stretch:
    # Weighted moments of some last rows.
    size first  # the place of the earliest
    double weight
    double level  # mean
    double error  # mean
    double level_spread  # sum of squares about the mean
    double covariation  # sum of products of the level and the error, about their means
    double squares  # sum, of the errors


cdef inline Stretch extended(Stretch s, size t, double level, double error, double weight) noexcept nogil:
    cdef double share = weight / (s.weight + weight), level_gap = level - s.level, error_gap = error - s.error
    return Stretch(
        t,
        s.weight + weight,
        s.level + share * level_gap,
        s.error + share * error_gap,
        s.level_spread + s.weight * share * level_gap * level_gap,
        s.covariation + s.weight * share * level_gap * error_gap,
        s.squares + weight * error * error,
    )


cdef inline double gain_of(const Stretch* s, const Stretch* fitted, double tilt) noexcept nogil:
    """Return the fall in the squared errors of ``s``, under a line of this slope through the means of ``fitted``."""
    cdef double moved = fitted.error + tilt * (s.level - fitted.level)
    return s.weight * moved * (2 * s.error - moved) + tilt * (2 * s.covariation - tilt * s.level_spread)


cdef double latest_residual(const Stretch* last, Shift shift, size least_rows, double dispersion) noexcept nogil:
    """Return the mean residual of the last rows that are most clearly off the line, or 0 if none are.

    A level that is still moving has left the middle of its stretch behind.
    """
    cdef double found = 0, largest = square(CLEAR_ERRORS) * dispersion, residual
    for rows in range(least_rows, <size> shift.rows):
        s = &last[rows]
        residual = s.level + s.error - shift.mean_input - shift.slope * (s.level - shift.mean_level)
        if s.weight * square(residual) > largest:
            largest = s.weight * square(residual)
            found = residual
    return found


cdef inline double gamma_deviance(double ratio) noexcept nogil:
    """Return the unit deviance of a clear fall to this ratio, and else 0."""
    return 2 * (ratio - 1 - log(ratio)) if 0 < ratio < CLEAR_FALL else 0.0


cdef inline bint may_have_fallen(const Stretch* s, size rows, double gain, double usual, double unit) noexcept nogil:
    """Return false only where ``evidence_of_skew`` is 0, without its divisions."""
    cdef double before = s.level + unit, after = before + s.error
    cdef bint is_calm = (s.squares - gain) * square(before) < CLEAR_FALL * (rows - 2) * usual * square(after)
    return unit != 0 and (is_calm or after < CLEAR_FALL * before)


cdef inline double evidence_of_skew(
    const Stretch* s, size rows, double gain, double dispersion, double usual, double unit
) noexcept nogil:
    """Return what a likelihood ratio of counts adds to the squared errors, which understate a fall.

    Counts plus one ``unit`` are taken as gamma variables. Their mean can fall, and so can their
    relative variance: from its ``usual`` dispersion, and to no less than Poisson's.
    """
    cdef double variance = rows / s.weight, before = s.level + unit, after = s.level + s.error + unit
    cdef double own = larger(variance * (s.squares - gain) / (rows - 2) + square(unit), after * unit)
    cdef double of_mean = (square(before) * gamma_deviance(after / before) - square(s.error)) * s.weight / dispersion
    cdef double fall = own / square(after) / smaller(usual * variance / square(before), 1)
    return larger(larger(of_mean, 0) + larger((rows - 2) * gamma_deviance(fall) / 2 - PENALTY, 0) - PENALTY, 0)


cdef Shift latest_shift(
    const double* inputs, const double* levels, const double* weights, size end, size least_rows, double unit
) noexcept nogil:
    """Return the stretch with the largest statistic, or one of no rows. Rows without weight are passed over.

    The statistic is the fall in the weighted squared errors, over the dispersion that is left: in the
    stretch or in all the rows, whichever is more. The stretch's first error may be one large innovation,
    so it counts only as far as it would surprise Student's t. ``unit`` is the input of one count, or else 0.
    """
    cdef Stretch[LONGEST_STRETCH + 1] last  # by its number of rows
    cdef Shift best = Shift(CRITICAL_VALUE, 0, 0, 0, 0, 1)
    cdef size n = 0
    cdef double tilt, gain, dispersion, first, statistic, skew, usual = 0, best_dispersion = 1
    cdef bint is_wave, is_fall
    last[0] = Stretch(end, 0, 0, 0, 0, 0, 0)
    for t in range(end - 1, max(end - LONGEST_STRETCH, 0) - 1, -1):
        if weights[t] > 0:
            last[n + 1] = extended(last[n], t, levels[t], inputs[t] - levels[t], weights[t])
            usual += smaller(weights[t] * square(inputs[t] - levels[t]), LARGEST_SQUARE)
            n += 1
    usual /= n
    for rows in range(least_rows, n + 1):
        s = &last[rows]
        tilt = clip(s.covariation / s.level_spread, -1, 0) if s.level_spread > 0 else -1.0
        gain = gain_of(s, s, tilt)
        is_fall = may_have_fallen(s, rows, gain, usual, unit)
        if not is_fall and gain * n <= best.statistic * (last[n].squares - gain):
            continue
        dispersion = larger(larger((s.squares - gain) / (rows - 2), (last[n].squares - gain) / n), LEAST_DISPERSION)
        skew = evidence_of_skew(s, rows, gain, dispersion, usual, unit) if is_fall else 0.0
        if gain <= (best.statistic - skew) * dispersion:
            continue
        if gain_of(&last[rows // LATEST_PART], s, tilt) <= LATEST_GAIN * (1 + tilt) * dispersion:
            continue
        is_wave = s.level_spread > rows * dispersion  # the levels move by more than an error
        if is_wave and gain_of(&last[max(rows // FINAL_PART, least_rows)], s, tilt) < -FINAL_LOSS * dispersion:
            continue
        first = (s.squares - last[rows - 1].squares) / dispersion
        statistic = gain / dispersion + skew - first + smaller(first, (FREEDOM + 1) * log1p(first / FREEDOM))
        if statistic > best.statistic:
            best = Shift(statistic, s.first, rows, s.level + s.error, s.level, 1 + tilt)
            best_dispersion = dispersion
    best.mean_input += (1 - best.slope) * latest_residual(last, best, least_rows, best_dispersion)
    # The search favours stretches that happen to be flat, so the slope moves toward its upper limit.
    cdef double spread = last[<size> best.rows].level_spread
    cdef double most = MOST_RESTORED * (1 - best.slope) * smaller(best.rows / MANY_ROWS, 1)
    best.slope += smaller(CLEAR_ERRORS * sqrt(best_dispersion / spread), most) if spread > 0 else most
    return best


def find_shifts(given, size lo, size hi, size capacity, size least_rows, double least_value_weight, result):
    """Write the ``Shift`` of the cases ``lo:hi``."""
    cdef Arena arena = Arena()
    cdef Cases c
    open_cases(&c, given, capacity, arena)
    cdef const Series* s = &c.series
    cdef Shift* out = <Shift*> reals(result)
    cdef double* variance = arena.reals(capacity)
    cdef double* weights = arena.reals(capacity)
    cdef double unit = 0
    cdef size skip = 0
    with nogil:
        for case in range(lo, hi):
            if case == lo or c.owner[case] != c.index:
                earliest = case
                while earliest and c.owner[earliest - 1] == c.owner[case]:
                    earliest -= 1
                skip = needless_points(&s.model, c.n_known[earliest] - LONGEST_STRETCH)
                replay_sample(&c, c.owner[case], skip)
                write_sample_variances(&c, variance)
                mark_informative(s, least_value_weight, variance, weights)
                for t in range(s.n):
                    weights[t] *= square(effects_at(s, t).divisor) / variance[t]
                fill(weights, s.first_row, 0.0)
                unit = s.model.near_closed_share / s.near_closed_threshold if s.near_closed_threshold else 1.0
                unit *= s.non_negative * s.data.is_integer[s.index]
            out[case] = latest_shift(s.input, s.level, weights, min(c.n_known[case] - skip, s.n), least_rows, unit)
            out[case].first += skip
            spend(20 * LONGEST_STRETCH)


def find_shifts_in_rows(inputs, levels, weights, ends, size least_rows, result):
    """Write the ``Shift`` of each row of these matrices, before its end."""
    cdef const double* x = reals(inputs)
    cdef const double* level = reals(levels)
    cdef const double* weight = reals(weights)
    cdef const int64_t* end = integers(ends)
    cdef Shift* out = <Shift*> reals(result)
    cdef size n = inputs.shape[0], width = inputs.shape[1]
    with nogil:
        for i in range(n):
            at = i * width
            out[i] = latest_shift(x + at, level + at, weight + at, min(end[i], width), least_rows, 0.0)


cdef double block_mean(const Series* s, size lo, size hi, double least_value_weight) noexcept nogil:
    """Of the informative values without their effects; NaN if there is none."""
    cdef double total = 0, count = 0
    for t in range(lo, hi):
        if is_used(s, t) and value_weight_at(s, t) >= least_value_weight:
            total += s.input[t]
            count += 1
    return total / count


cdef double wandering_chance(const Series* s, size first, double least_value_weight) noexcept nogil:
    """Cantelli's bound on the chance that the level wanders as far as it has since ``first``.

    The level is the mean of a block of values. Its variance is von Neumann's, which a trend hardly inflates.
    """
    cdef size width = max(min(s.n - first, first // LEAST_BLOCKS), 1)
    cdef double total = 0, count = 0, squares = 0, n_pairs = 0, later = NAN
    for block in range(first // width):
        level = block_mean(s, first - (block + 1) * width, first - block * width, least_value_weight)
        if not is_gap(level):
            total += level
            count += 1
        if not is_gap(level - later):
            squares += square(level - later)
            n_pairs += 1
        later = level
    cdef double variance = squares / (2 * n_pairs)
    return variance / (variance + square(total / count - block_mean(s, first, s.n, least_value_weight)))


def find_wandering_chances(given, size lo, size hi, size capacity, double least_value_weight, starts, result):
    """Write the ``wandering_chance`` of the series ``lo:hi``, whose stretches have these starts."""
    cdef Arena arena = Arena()
    cdef Cases c
    open_cases(&c, given, capacity, arena)
    cdef const int64_t* first = integers(starts)
    cdef double* out = reals(result)
    with nogil:
        for i in range(lo, hi):
            replay_sample(&c, i)
            out[i] = wandering_chance(&c.series, first[i], least_value_weight)
