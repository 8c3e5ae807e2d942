# Smoothers for the regression on known inputs. Series i has the points from bounds[i] to bounds[i + 1].

cdef const double DIFFUSE = 1e4  # the variance of a level before its first value
cdef const double LEVEL_PRIOR = 2.0  # counts at the series' mean, that each local level is given
cdef const double SEASON_PRIOR = 5.0  # and each seasonal index, beside half a value
cdef const double LOG_PAD = 0.03  # of the mean, with one count: added so that a zero has a log
cdef const double MOST_RATIO = 4.0  # of a residual to its mean, so that one spike cannot throw an effect
cdef const double MOST_SQUARE = 9.0  # likewise, in the dispersion
cdef const double MOST_EFFECT = 7.0


cdef struct Baseline:
    # One series: what is given,
    size n
    size period
    double discount
    const double* y
    const double* effect
    const int64_t* phase
    const double* usual_season
    # what is found,
    double* season
    double* level  # on the scale of the effects
    double* residual
    double* poisson  # the variance of a count's residual without overdispersion; infinite at a gap
    double* variances  # the dispersion, and the whole variance at the series' mean
    # and scratch.
    Ratio* points
    Ratio* near
    Ratio* by_phase


cdef void smooth_others(Baseline* b) noexcept nogil:
    """At each point, sum the other points, discounted by their distance."""
    cdef Ratio total = Ratio(0, 0)
    for t in range(b.n):
        b.near[t] = total
        accumulate(&total, b.discount, b.points[t].top, b.points[t].bottom)
    total = Ratio(0, 0)
    for t in range(b.n - 1, -1, -1):
        accumulate(b.near + t, 1.0, total.top, total.bottom)
        accumulate(&total, b.discount, b.points[t].top, b.points[t].bottom)


cdef void count_baseline(Baseline* b, bint is_far) noexcept nogil:
    cdef Ratio total = Ratio(0.5, 0.5)
    cdef Ratio excess = Ratio(0, 1)
    cdef double* factor = b.poisson
    for t in range(b.n):
        factor[t] = expf(clip(b.effect[t], -MOST_EFFECT, MOST_EFFECT)) if b.effect[t] else 1.0
        b.points[t] = Ratio(0, 0) if is_gap(b.y[t]) else Ratio(b.y[t], factor[t] * b.season[b.phase[t]])
        accumulate(&total, 1.0, b.points[t].top, b.points[t].bottom)
    cdef double mean = quotient(total)
    smooth_others(b)
    for t in range(b.n):
        b.level[t] = shrunk(b.near[t], mean, LEVEL_PRIOR / (mean + 1))
        if not is_gap(b.y[t]):
            accumulate(b.by_phase + b.phase[t], 1.0, b.y[t], factor[t] * b.level[t])
    for k in range(b.period if b.period > 1 else 0):
        b.season[k] = shrunk(b.by_phase[k], b.usual_season[k], SEASON_PRIOR + mean / 2)
    for t in range(b.n):
        mu = b.level[t] * b.season[b.phase[t]] * factor[t]
        y = mu if is_gap(b.y[t]) else b.y[t]
        pad = 1 + LOG_PAD * mu
        error = logf((y + pad) / (mu + pad)) * (mu + pad) if is_far else smaller(y - mu, MOST_RATIO * (mu + 1))
        b.residual[t] = error / mu
        b.level[t] = logf(b.level[t])
        b.poisson[t] = INFINITY if is_gap(b.y[t]) else 1 / mu
        if not is_gap(b.y[t]):
            beyond_poisson = smaller((square(y - mu) - mu) / square(1 + mu), MOST_SQUARE)
            accumulate(&excess, 1.0, beyond_poisson, square(mu / (1 + mu)))
    b.variances[0] = larger(quotient(excess), NEGLIGIBLE)
    b.variances[1] = b.variances[0] + 1 / mean


cdef void signed_baseline(Baseline* b) noexcept nogil:
    cdef Ratio squares = Ratio(NEGLIGIBLE, 1)
    for t in range(b.n):
        b.points[t] = Ratio(0, 0) if is_gap(b.y[t]) else Ratio(b.y[t] - b.effect[t] - b.season[b.phase[t]], 1)
    smooth_others(b)
    for t in range(b.n):
        b.level[t] = quotient(b.near[t])
        if not is_gap(b.y[t]):
            accumulate(b.by_phase + b.phase[t], 1.0, b.y[t] - b.effect[t] - b.level[t], 1.0)
    for k in range(b.period if b.period > 1 else 0):
        b.season[k] = shrunk(b.by_phase[k], b.usual_season[k], 0.5)
    for t in range(b.n):
        b.residual[t] = 0.0 if is_gap(b.y[t]) else b.y[t] - b.effect[t] - b.level[t] - b.season[b.phase[t]]
        b.poisson[t] = INFINITY if is_gap(b.y[t]) else 0.0
        accumulate(&squares, 1.0, square(b.residual[t]), b.points[t].bottom)
    b.variances[0] = b.variances[1] = quotient(squares)


def renew_baselines(work, effect, bint is_far):
    """Write the ``Baseline`` of each series of a ``WorkingRegression``, under these effects."""
    cdef Arena arena = Arena()
    cdef const int64_t* edge = integers(work.bounds)
    cdef size n = len(work.length)
    cdef size longest = work.length.max(initial=0)
    cdef size period = work.week.period
    cdef bint is_signed = work.signed
    cdef Baseline b = Baseline(
        0, period, work.discount, reals(work.y), reals(effect), integers(work.phase), reals(work.usual_season),
        reals(work.season), reals(work.level), reals(work.residual), reals(work.poisson), reals(work.variances),
        <Ratio*> arena.reals(2 * longest), <Ratio*> arena.reals(2 * longest), <Ratio*> arena.reals(2 * period),
    )
    with nogil:
        for i in range(n):
            b.n = edge[i + 1] - edge[i]
            fill(<double*> b.by_phase, 2 * period, 0.0)
            if is_signed:
                signed_baseline(&b)
            else:
                count_baseline(&b, is_far)
            b = Baseline(
                0, period, b.discount, b.y + b.n, b.effect + b.n, b.phase + b.n, b.usual_season, b.season + period,
                b.level + b.n, b.residual + b.n, b.poisson + b.n, b.variances + 2, b.points, b.near, b.by_phase,
            )
            spend(SUM_WORK * (edge[i + 1] - edge[i]))


cdef struct Covariance:
    # Of the estimates of the level and the autoregression.
    double level
    double both
    double autoregression


cdef void remove_phase_means(
    double* rows, const double* root_weight, const int64_t* phase, size n, size width, size period, double* sums
) noexcept nogil:
    """Take from each column its weighted mean at each phase. ``sums`` is scratch."""
    cdef double* weights = sums + period * width
    fill(sums, period * (width + 1), 0.0)
    for t in range(n):
        weights[phase[t]] += square(root_weight[t])
        for k in range(width):
            sums[phase[t] * width + k] += root_weight[t] * rows[t * width + k]
    for t in range(n):
        share = root_weight[t] / (weights[phase[t]] + TINY)
        for k in range(width):
            rows[t * width + k] -= share * sums[phase[t] * width + k]


def whiten(columns, noise, drift, persistent, double decay, bounds, phases, size period):
    """Kalman-filter each column as a random walk plus an AR(1) plus noise, and take out the season.

    ``columns`` is by column and point. ``noise`` is a variance by point, infinite where there is no
    value. ``drift``, the walk's variance, and ``persistent``, the AR(1)'s, are by series. Returns the
    standardised innovations by point and column, and the inverse of their standard deviations.
    """
    cdef Arena arena = Arena()
    cdef size width = len(columns)
    cdef size n_points = len(noise)
    cdef size n = len(bounds) - 1
    innovations = np.zeros((n_points, width))
    root_weights = np.zeros(n_points)
    cdef const double* x = reals(columns)
    cdef const double* variance = reals(noise)
    cdef const double* walk = reals(drift)
    cdef const double* stationary = reals(persistent)
    cdef const int64_t* edge = integers(bounds)
    cdef const int64_t* phase = integers(phases)
    cdef double* out = reals(innovations)
    cdef double* root_weight = reals(root_weights)
    cdef double* level = arena.reals(width)
    cdef double* autoregression = arena.reals(width)
    cdef double* sums = arena.reals(period * (width + 1))
    cdef Covariance p
    cdef double total, gain, fast_gain, error
    with nogil:
        for i in range(n):
            p = Covariance(DIFFUSE, 0, stationary[i])
            fill(level, width, 0.0)
            fill(autoregression, width, 0.0)
            for t in range(edge[i], edge[i + 1]):
                total = p.level + 2 * p.both + p.autoregression + variance[t]
                gain = (p.level + p.both) / total
                fast_gain = (p.autoregression + p.both) / total
                root_weight[t] = 1 / sqrt(total)
                for k in range(width):
                    error = x[k * n_points + t] - level[k] - autoregression[k]
                    level[k] += gain * error
                    autoregression[k] = decay * (autoregression[k] + fast_gain * error) + TINY
                    out[t * width + k] = error * root_weight[t]
                p = Covariance(
                    p.level - gain * (p.level + p.both) + walk[i],
                    decay * (p.both - gain * (p.autoregression + p.both)),
                    square(decay) * (p.autoregression - fast_gain * (p.autoregression + p.both) - stationary[i])
                    + stationary[i],
                )
            if period > 1:
                t = edge[i]
                remove_phase_means(out + t * width, root_weight + t, phase + t, edge[i + 1] - t, width, period, sums)
            spend(SUM_WORK * width * (edge[i + 1] - edge[i]))
    return innovations, root_weights
