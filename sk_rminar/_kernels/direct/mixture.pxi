# The law about the weighted sum of the forecasts: a mixture density, and the loss that fits it.

cdef enum:
    NARROW, MAIN, WIDE, SLUMP
    N_COMPONENT

cdef enum:
    N_PART = N_COMPONENT + 2  # with the mass at zero, and the bursts
    N_LAW_OUTPUT = 3 * N_COMPONENT + 1
    SHORT_PRODUCT = 12  # terms of a rising factorial, below which a product is quicker than gamma functions

LAW_OUTPUTS = [
    f"{component}/{output}"
    for output in ("log_weight", "shift", "log_spread")
    for component in ("narrow", "main", "wide", "slump")
] + ["zero/log_odds"]

cdef const double SLUMP_REACH = 3.0  # that component's downward shifts go this much further, to reach zero
cdef const double NARROWEST = 3.0  # a narrow component's variance may be as low as mean·this / (mean + this)
UNDERDISPERSION = NARROWEST
N_NARROW = WIDE  # the components that may be narrower than Poisson's law
cdef const double LEAST_MEAN = 0.003  # so that no count is impossible
cdef const double VARIANCE_POWER = 1.5  # a component's excess variance goes as this power of its mean
cdef const double ROUNDING_VARIANCE = 1 / 6.0  # that rounding at random adds
cdef const double LEAST_DISPERSION = 1e-4  # nearer to Poisson's law than this, the formulas lose their digits
cdef const double MEAN_WEIGHT = 0.5  # of a squared error: the likelihood leaves the wide component's mean too free
cdef const double MAX_MEAN_ERROR = 25.0  # standardised
cdef const double MAX_SLOPE = 10.0  # no one row may throw the fit
cdef const double MAX_OUTPUT = 12.0  # in size, of a log weight, a shift or a log spread
cdef const double MAX_SPREAD = 8.0
cdef const double MAX_ZERO_ODDS = 7.0  # as a log, so that a closed phase may still open
cdef const double LEAST_LOG_SHARE = -40  # of a component in a likelihood


cdef struct LawOutputs:
    float log_weight[N_COMPONENT]
    float shift[N_COMPONENT]  # in error sizes, so that a precise series stays precise
    float log_spread[N_COMPONENT]
    float zero  # the log odds of a count's being zero for certain, as when closed, ended or sold in packs


cdef struct Component:
    double weight
    double mean
    double variance  # for signed data, less what rounding adds


cdef struct Slopes:
    # Of a component's mean in the centre and the shift, and of its variance in the mean and the spread.
    double by_centre
    double by_shift
    double by_mean
    double by_spread


cdef struct Density:
    double log  # less a constant
    double by_mean
    double by_variance


cdef inline Slopes count_component(
    size j, const Row* row, double base, double shift, double spread, Component* out
) noexcept nogil:
    cdef double reach = row.scale / (row.blend + row.scale) * (SLUMP_REACH if j == SLUMP and shift < 0 else 1.0)
    cdef double u = shift * reach
    # An exponential on the way up would let an odd state blow the mean up.
    cdef double gain = exp(u) if u < 0 else 1 + u + u * u / 2
    cdef double mean = base * gain
    cdef double ratio = (mean + SMALL_COUNT) / (row.blend + SMALL_COUNT)
    cdef double excess = spread * ratio * sqrt(ratio)
    # The last two are no narrower than Poisson's law, so that no count is impossible.
    cdef double share = NARROWEST / (mean + NARROWEST) if j < WIDE else 1.0
    out.mean = mean
    out.variance = mean * share + excess + row.input_variance * mean * mean
    cdef double by_mean = share * share + excess * VARIANCE_POWER / (mean + SMALL_COUNT) + 2 * row.input_variance * mean
    return Slopes(gain, base * reach * (gain if u < 0 else 1 + u), by_mean, excess)


cdef inline double odds_of_zero(const Row* row, const LawOutputs* law) noexcept nogil:
    return 0.0 if row.is_signed or law.zero < LEAST_LOG_SHARE else expf(smaller(law.zero, MAX_ZERO_ODDS))


cdef inline double nonzero_centre(double centre, double odds) noexcept nogil:
    """Raised by the chance of the mass at zero, which so leaves the mean as it is."""
    return (larger(centre, 0) + LEAST_MEAN) * (1 + odds)


cdef void find_components(
    const Row* row, double centre, const LawOutputs* law, Component* out, Slopes* slopes
) noexcept nogil:
    """Those of the law without its mass at zero."""
    cdef double base = nonzero_centre(centre, odds_of_zero(row, law))
    cdef double total = 0
    for j in range(N_COMPONENT):
        out[j].weight = expf(clip(law.log_weight[j], -MAX_OUTPUT, MAX_OUTPUT))
        total += out[j].weight
        shift = clip(law.shift[j], -MAX_OUTPUT, MAX_OUTPUT)
        spread = expf(clip(law.log_spread[j], -MAX_OUTPUT, MAX_SPREAD)) * square(row.scale)
        if row.is_signed:
            out[j].mean = centre + shift * row.scale
            out[j].variance = spread + row.input_variance
            slopes[j] = Slopes(1.0, row.scale, 0.0, spread)
        else:
            slopes[j] = count_component(j, row, base, shift, spread, out + j)
    for j in range(N_COMPONENT):
        out[j].weight /= total


cdef void limit_tail(const Row* row, Component* parts) noexcept nogil:
    """Cap the wide component's variance: the likelihood hardly sees the size of rare bursts."""
    cdef double others = 0
    cdef double least = 0.0 if row.is_signed else parts[<int> WIDE].mean
    cdef Component* wide = parts + <int> WIDE
    for j in range(N_COMPONENT):
        others += parts[j].weight * parts[j].variance * (j != WIDE)
    wide.variance = smaller(wide.variance, larger(row.tail_room * others / wide.weight, least))


cdef void add_zero(double odds, Component* parts) noexcept nogil:
    for j in range(N_COMPONENT):
        parts[j].weight /= 1 + odds
    parts[N_COMPONENT] = Component(odds / (1 + odds), 0, 0)


cdef inline Sloped log_rising(double y, double mean, double d) noexcept nogil:
    """The log of mean·(mean + d)·… with y terms; and the sum of 1 / (mean/d + j) over them."""
    cdef double shape = mean / d
    cdef double product = 1
    cdef double slope = 0
    cdef Sloped high, low
    if y < SHORT_PRODUCT and y == <int> y:
        for j in range(<int> y):
            slope = slope * (mean + j * d) + product * d
            product = product * (mean + j * d)
        return Sloped(log(product), slope / product) if y else Sloped(0.0, 0.0)
    high = log_gamma(shape + y if d > 0 else 1 - shape)
    low = log_gamma(shape if d > 0 else 1 - shape - y)
    return Sloped(high.value - low.value + y * log(fabs(d)), (high.slope - low.slope) * (1 if d > 0 else -1))


cdef inline Density count_density(double y, double mean, double variance) noexcept nogil:
    """A negative binomial, or below Poisson's variance a binomial whose trials need not be whole."""
    cdef double d = variance / mean - 1
    d = d if fabs(d) > LEAST_DISPERSION else LEAST_DISPERSION
    cdef double shape = mean / d
    cdef double log_ratio = log(1 + d)
    if d < 0 and y >= 1 - shape:
        return Density(-INFINITY, 0.0, 0.0)
    cdef Sloped rising = log_rising(y, mean, d)
    cdef double by_shape = rising.slope - log_ratio
    cdef double by_d = (y - by_shape * shape) / d - (y + shape) / (1 + d)
    return Density(rising.value - (y + shape) * log_ratio, by_shape / d - by_d * variance / square(mean), by_d / mean)


cdef inline Density signed_density(double y, double mean, double excess) noexcept nogil:
    """A rounded normal; if narrow, that mixed with the mean's two neighbours."""
    cdef double variance = larger(excess, 1.0) + ROUNDING_VARIANCE
    cdef double gap = y - mean
    cdef double slope = gap / variance
    cdef double normal = -0.5 * (gap * slope + log(2 * M_PI * variance))
    if excess >= 1:
        return Density(normal, slope, 0.5 * (gap * slope - 1) / variance)
    if fabs(gap) >= 1:
        return Density(normal + log(excess), slope, 1 / excess)
    cdef double wide = exp(normal)
    cdef double near = 1 - fabs(gap)
    cdef double p = excess * wide + (1 - excess) * near
    return Density(log(p), (excess * wide * slope + (1 - excess) * ((gap > 0) - (gap < 0))) / p, (wide - near) / p)


cdef double find_responsibilities(
    const Row* row, const Component* parts, Density* densities, double* share
) noexcept nogil:
    """Write how likely each component is to have given the target. Returns the log-likelihood."""
    cdef double top = -INFINITY
    cdef double mass = 0
    for j in range(N_COMPONENT):
        if row.is_signed:
            densities[j] = signed_density(row.target, parts[j].mean, parts[j].variance)
        else:
            densities[j] = count_density(row.target, parts[j].mean, parts[j].variance)
        top = larger(top, densities[j].log)
    for j in range(N_COMPONENT):
        share[j] = parts[j].weight * expf(larger(densities[j].log - top, LEAST_LOG_SHARE))
        mass += share[j]
    for j in range(N_COMPONENT):
        share[j] /= mass
    return top + log(mass)


cdef inline double mean_error(const Row* row, double mean) noexcept nogil:
    """The slope of the squared error in the mean, with its sign turned."""
    cdef double unit = sqrt(4 * square(row.scale) + (0.0 if row.is_signed else mean) + square(mean - row.blend))
    return MEAN_WEIGHT * clip((row.target - mean) / unit, -MAX_MEAN_ERROR, MAX_MEAN_ERROR) / unit


cdef inline double descent(double slope, double output, double most) noexcept nogil:
    """The loss's slope from the likelihood's. An output beyond its limit can come back, but go no further."""
    return 0.0 if (output > most if slope > 0 else output < -MAX_OUTPUT) else -clip(slope, -MAX_SLOPE, MAX_SLOPE)


cdef Sloped row_loss(const Row* row, double centre, const LawOutputs* law, LawOutputs* by_law) noexcept nogil:
    """The negative log-likelihood; and the slopes, with the squared error's, in the centre and in ``law``."""
    cdef Component parts[N_COMPONENT]
    cdef Slopes slopes[N_COMPONENT]
    cdef Density densities[N_COMPONENT]
    cdef double share[N_COMPONENT]
    cdef double mean = 0
    cdef double by_centre = 0
    cdef double by_base = 0  # of the likelihood alone
    find_components(row, centre, law, parts, slopes)
    cdef double odds = odds_of_zero(row, law)
    cdef double likelihood = find_responsibilities(row, parts, densities, share)
    cdef double others = 1  # how likely the components are to have given the target, and not the mass at zero
    if odds and row.target == 0:
        others = 1 / (1 + odds * exp(smaller(-likelihood, 700)))
        likelihood = log(odds + exp(likelihood))
    likelihood -= log1p(odds)
    for j in range(N_COMPONENT):
        mean += parts[j].weight * parts[j].mean
    cdef double miss = mean_error(row, mean / (1 + odds)) / (1 + odds)
    for j in range(N_COMPONENT):
        by_variance = others * share[j] * densities[j].by_variance
        by_mean = others * share[j] * densities[j].by_mean + by_variance * slopes[j].by_mean
        by_base += by_mean * slopes[j].by_centre
        by_mean += miss * parts[j].weight
        by_centre += by_mean * slopes[j].by_centre * (1 + odds)
        by_weight = others * share[j] - parts[j].weight * (others - miss * (parts[j].mean - mean))
        by_law.log_weight[j] = row.weight * descent(by_weight, law.log_weight[j], MAX_OUTPUT)
        by_law.shift[j] = row.weight * descent(by_mean * slopes[j].by_shift, law.shift[j], MAX_OUTPUT)
        by_law.log_spread[j] = row.weight * descent(by_variance * slopes[j].by_spread, law.log_spread[j], MAX_SPREAD)
    by_zero = 1 - others + odds / (1 + odds) * (by_base * nonzero_centre(centre, odds) - 1)
    by_law.zero = row.weight * descent(by_zero, law.zero, MAX_ZERO_ODDS)
    return Sloped(-row.weight * likelihood, -row.weight * by_centre)
