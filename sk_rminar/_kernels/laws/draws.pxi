# Random variates: NumPy's samplers, on a generator that is cheap to seed for every series.

from libc.math cimport exp, floor, isfinite, log, log1p, rint, sqrt
from libc.stdint cimport uint32_t, uint64_t

cdef extern from "numpy/random/distributions.h" nogil:
    ctypedef struct bitgen_t:
        void* state
        uint64_t (*next_uint64)(void* state) noexcept nogil
        uint32_t (*next_uint32)(void* state) noexcept nogil
        double (*next_double)(void* state) noexcept nogil
        uint64_t (*next_raw)(void* state) noexcept nogil
    double random_standard_normal(bitgen_t* generator)
    double random_standard_gamma(bitgen_t* generator, double shape)
    double random_beta(bitgen_t* generator, double a, double b)
    int64_t random_poisson(bitgen_t* generator, double mean)

cdef const double MAX_INVERTED_MEAN = 25  # below it, adding up probabilities beats NumPy's samplers
cdef const double MAX_INVERTED_DISPERSION = 300
cdef const double MAX_POISSON_MEAN = 1e12  # above it a rounded normal is as good
cdef const double FEW_TRIALS = 32


cdef struct Random:
    uint64_t counter  # SplitMix64's state
    bitgen_t generator  # NumPy's interface to it


cdef inline uint64_t next_bits(void* state) noexcept nogil:
    """Advance the SplitMix64 generator, and return 64 random bits."""
    cdef uint64_t* counter = <uint64_t*> state
    counter[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = (counter[0] ^ (counter[0] >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef uint32_t next_half_bits(void* state) noexcept nogil:
    return next_bits(state) >> 32


cdef inline double next_uniform(void* state) noexcept nogil:
    return <int64_t> (next_bits(state) >> 11) / 9007199254740992.0


cdef void seed_random(Random* r, uint64_t seed) noexcept nogil:
    r.counter = next_bits(&seed)
    r.generator = bitgen_t(&r.counter, next_bits, next_half_bits, next_uniform, next_bits)


cdef inline double uniform(Random* r) noexcept nogil:
    return next_uniform(&r.counter)


cdef inline double round_at_random(Random* r, double x) noexcept nogil:
    cdef double low = floor(x)
    return low + (uniform(r) < x - low) if low != x else x


cdef double draw_poisson(Random* r, double mean) noexcept nogil:
    if mean < MAX_POISSON_MEAN:
        return random_poisson(&r.generator, mean)
    return rint(mean + sqrt(mean) * random_standard_normal(&r.generator))


cdef double draw_binomial(Random* r, double trials, double p) noexcept nogil:
    """Draw a binomial count of any size: splitting at an order statistic of the uniforms halves the trials."""
    cdef double hits = 0, half, cut
    if not isfinite(trials):
        return trials
    while trials > FEW_TRIALS:
        half = floor(trials / 2) + 1
        cut = random_beta(&r.generator, half, trials + 1 - half)
        if cut < p:
            hits += half
            trials -= half
            p = (p - cut) / (1 - cut)
        else:
            trials = half - 1
            p = p / cut
    for _ in range(<int> trials):
        hits += uniform(r) < p
    return hits


cdef inline double draw_by_inversion(Random* r, SimpleLaw law, double chance_of_zero) noexcept nogil:
    cdef Recurrence ratio = recurrence(law)
    cdef double left = uniform(r), k = 0, p = chance_of_zero
    while left > p > 1e-300:
        left -= p
        k += 1
        p *= ratio.constant + ratio.over_k / k
    return k


cdef inline double draw_negbin(Random* r, SimpleLaw law) noexcept nogil:
    cdef double excess = law.b / law.a
    if law.b < MAX_INVERTED_MEAN and excess < MAX_INVERTED_DISPERSION:
        return draw_by_inversion(r, law, exp(-law.a * (log(1 + excess) if excess > 1e-4 else log1p(excess))))
    return draw_poisson(r, excess * random_standard_gamma(&r.generator, law.a))


cdef inline SimpleLaw pick_law(Random* r, double mean, double variance, Support on) noexcept nogil:
    cdef MatchedLaw blend = match(mean, variance, on)
    return blend.wider if blend.share > 0 and uniform(r) < blend.share else blend.main


cdef inline double draw_law(Random* r, SimpleLaw law, Support on) noexcept nogil:
    if law.kind == NEGBIN:
        return draw_negbin(r, law)
    if law.kind == POISSON:
        return draw_by_inversion(r, law, exp(-law.a)) if law.a < MAX_INVERTED_MEAN else draw_poisson(r, law.a)
    if law.kind == GAMMA:
        return law.b * random_standard_gamma(&r.generator, law.a)
    if law.kind == BINOMIAL:
        return draw_binomial(r, law.a, law.b / law.a)
    cdef double value = law.a + law.b * random_standard_normal(&r.generator) if law.b else law.a
    return round_at_random(r, value) if on.is_integer else value


cdef inline double draw(Random* r, double mean, double variance, Support on) noexcept nogil:
    """Draw from the law with these two moments."""
    return draw_law(r, pick_law(r, mean, variance, on), on) if isfinite(mean + variance) else mean


cdef double draw_action(Random* r, Operator acts, double mean, double variance, double x) noexcept nogil:
    """Draw what a coefficient with these two moments makes of ``x``."""
    cdef double chance = mean, weight
    if mean == 0 or x == 0:
        return 0.0
    if acts == PRODUCT:
        return x * draw(r, mean, variance, counts())
    if acts != THINNING:
        total = sum_moments(acts, mean, variance, x)
        return draw(r, total.mean, total.variance, counts())
    if variance >= FIXED_CHANCE:
        weight = beta_size(mean, variance)
        chance = random_beta(&r.generator, mean * weight, (1 - mean) * weight)
    return draw_binomial(r, round_at_random(r, x), chance)
