# The law with a given mean and variance, on each support.
#
#     counts         negative binomial, Poisson, or a binomial mixed with a little Poisson
#     integers       a normal variable rounded up or down at random
#     positive real  gamma
#     real           normal
#
# The mixing makes both moments exact and leaves no whole number impossible. No integer law has a
# variance below f(1 - f), with f the mean's fractional part; there the law sits on the two
# neighbours of the mean.

from libc.math cimport INFINITY, NAN, erfc, exp, fabs, floor, isinf, lgamma, log, log1p, sqrt

cpdef enum Kind:  # with its parameters (a, b)
    POISSON  # mean, unused
    NEGBIN  # size, mean
    BINOMIAL  # trials, mean
    ROUNDED  # mean, standard deviation; with 0 it is the law on the mean's two neighbours
    GAMMA  # shape, scale
    NORMAL  # mean, standard deviation
    BETA_BINOMIAL  # the beta law's shapes; only a part of a mixture, which also holds the trials

cdef const double ROUNDING_VARIANCE = 1.0 / 6  # what rounding up or down at random adds
cdef const double POISSON_TOLERANCE = 1e-9  # a variance within this share of the mean is a Poisson one
cdef const double BINOMIAL_SHARE = 0.95  # of a variance below the mean, which the binomial part gives
cdef const double MAX_BINOMIAL_MEAN = 1e6  # beyond it, zero is a thousand standard deviations away
cdef const double MAX_RAMP_SD = 200  # for a wider rounded law, differences of the ramp are lost to rounding,
cdef const double MIN_RAMP_DEVIATE = -30  # as they are this far out
cdef const double HALF_LOG_2PI = 0.91893853320467274178


cdef struct Support:
    bint non_negative
    bint is_integer


cdef struct SimpleLaw:
    Kind kind
    double a
    double b


cdef struct MatchedLaw:
    SimpleLaw main
    double share  # of the wider law
    SimpleLaw wider


cdef inline MatchedLaw only(Kind kind, double a, double b) noexcept nogil:
    return MatchedLaw(SimpleLaw(kind, a, b), 0.0, SimpleLaw(kind, a, b))


cdef inline double least_variance(double mean) noexcept nogil:
    cdef double fraction = mean - floor(mean)
    return fraction * (1 - fraction)


cdef MatchedLaw narrow_counts(double mean, double variance) noexcept nogil:
    """Match counts whose variance is below their mean, by a binomial law and a little Poisson."""
    cdef double trials = floor(mean * mean / (mean - BINOMIAL_SHARE * variance)), least = least_variance(mean)
    cdef SimpleLaw main = SimpleLaw(ROUNDED, mean, 0.0)
    if trials > mean:
        main = SimpleLaw(BINOMIAL, trials, mean)
        least = mean * (1 - mean / trials)
    return MatchedLaw(main, (variance - least) / (mean - least), SimpleLaw(POISSON, mean, 1.0))


cdef inline MatchedLaw match(double mean, double variance, Support on) noexcept nogil:
    """Choose the law with this mean and variance on this support."""
    mean = larger(mean, 0) if on.non_negative else mean
    variance = 0.0 if on.non_negative and mean < 1e-100 else larger(variance, 0)
    if not on.is_integer:
        if on.non_negative and variance > 1e-30 * mean * mean:
            return only(GAMMA, mean * mean / variance, variance / mean)
        return only(NORMAL, mean, sqrt(variance))
    if on.non_negative and variance > mean * (1 + POISSON_TOLERANCE):
        return only(NEGBIN, mean * mean / (variance - mean), mean)
    cdef double least = least_variance(mean)
    if variance <= least:
        return only(ROUNDED, mean, 0.0)
    if on.non_negative and variance >= mean * (1 - POISSON_TOLERANCE):
        return only(POISSON, mean, 0.0)
    if on.non_negative and mean < MAX_BINOMIAL_MEAN:
        return narrow_counts(mean, variance)
    if variance >= 1 + ROUNDING_VARIANCE:
        return only(ROUNDED, mean, sqrt(variance - ROUNDING_VARIANCE))
    share = (variance - least) / (1 + ROUNDING_VARIANCE - least)
    return MatchedLaw(SimpleLaw(ROUNDED, mean, 0.0), share, SimpleLaw(ROUNDED, mean, 1.0))


cdef double stirling_error(double x) noexcept nogil:
    """Return log Γ(x + 1) less Stirling's approximation of it."""
    if x < 15:
        return lgamma(x + 1) - (x + 0.5) * log(x) + x - HALF_LOG_2PI
    cdef double r = 1 / (x * x)
    return (1.0 / 12 - r * (1.0 / 360 - r * (1.0 / 1260 - r * (1.0 / 1680 - r / 1188)))) / x


cdef inline double deviance(double x, double mean) noexcept nogil:
    cdef double gap = x - mean
    return x * (log1p(gap / mean) if fabs(gap) < 0.5 * mean else log(x / mean)) - gap


cdef double log_binomial(double hits, double misses, double p, double q) noexcept nogil:
    """Return a binomial log probability in Loader's saddle-point form, which keeps its digits at any size."""
    if hits == 0:
        return misses * (log1p(-p) if p < 0.5 else log(q))
    if misses == 0:
        return hits * (log1p(-q) if q < 0.5 else log(p))
    cdef double n = hits + misses
    cdef double errors = stirling_error(n) - stirling_error(hits) - stirling_error(misses)
    return errors - deviance(hits, n * p) - deviance(misses, n * q) + 0.5 * log(n / (hits * misses)) - HALF_LOG_2PI


cdef double log_poisson(double k, double mean) noexcept nogil:
    if k == 0:
        return -mean
    return -stirling_error(k) - deviance(k, mean) - 0.5 * log(k) - HALF_LOG_2PI


cdef inline double normal_ramp(double z) noexcept nogil:
    """The integral of the normal distribution function."""
    return z * 0.5 * erfc(-z / sqrt(2.0)) + exp(-0.5 * z * z - HALF_LOG_2PI)


cdef inline double log_normal(double y, double mean, double variance) noexcept nogil:
    return -0.5 * (square(y - mean) / variance + log(variance)) - HALF_LOG_2PI


cdef double log_rounded(double y, double mean, double sd) noexcept nogil:
    """Return the log probability of a normal variable that is rounded up or down at random."""
    if sd == 0:
        return log(1 - fabs(y - mean)) if fabs(y - mean) < 1 else -INFINITY
    cdef double z = -fabs(y - mean) / sd
    if sd > MAX_RAMP_SD or z < MIN_RAMP_DEVIATE:
        return log_normal(y, mean, sd * sd + ROUNDING_VARIANCE)
    return log(sd * (normal_ramp(z + 1 / sd) - 2 * normal_ramp(z) + normal_ramp(z - 1 / sd)))


cdef double log_density(double y, SimpleLaw law) noexcept nogil:
    """Return the log density, or for a law on whole numbers the log probability."""
    cdef double a = law.a, b = law.b
    if law.kind == NORMAL:
        return log_normal(y, a, b * b) if b else INFINITY if y == a else -INFINITY
    if law.kind == GAMMA:
        return log_poisson(a, y / b) + log(a / y) if y > 0 else -INFINITY
    if y != floor(y) or isinf(y):
        return NAN if is_gap(y) else -INFINITY
    if law.kind == ROUNDED:
        return log_rounded(y, a, b)
    if y < 0 or (law.kind == BINOMIAL and y > a):
        return -INFINITY
    if law.kind == POISSON:
        return log_poisson(y, a)
    if law.kind == BINOMIAL:
        return log_binomial(y, a - y, b / a, (a - b) / a)
    return log_binomial(a, y, a / (a + b), b / (a + b)) - log1p(y / a)


cdef inline double log_add(double a, double b) noexcept nogil:
    if a == -INFINITY or b == -INFINITY:
        return b if a == -INFINITY else a
    return a + log(2.0) if a == b else larger(a, b) + log1p(exp(-fabs(a - b)))


cdef double log_probability(double y, double mean, double variance, Support on) noexcept nogil:
    """Return the log density of the law with these two moments."""
    cdef MatchedLaw law = match(mean, variance, on)
    cdef double main = log_density(y, law.main)
    if law.share <= 0:
        return main
    return log_add(log1p(-law.share) + main, log(law.share) + log_density(y, law.wider))


cdef struct Recurrence:
    # P(k) = (constant + over_k / k) · P(k - 1), for the three laws of counts.
    double constant
    double over_k


cdef inline Recurrence recurrence(SimpleLaw law) noexcept nogil:
    if law.kind == POISSON:
        return Recurrence(0.0, law.a)
    cdef double ratio = law.b / (law.a + law.b) if law.kind == NEGBIN else law.b / (law.a - law.b)
    if law.kind == NEGBIN:
        return Recurrence(ratio, (law.a - 1) * ratio)
    return Recurrence(-ratio, (law.a + 1) * ratio)


cdef struct Component:
    # One law of a mixture.
    double weight
    double mean
    double variance
