# A level that starts again at each break: two values in a row that are far from it on the same side.

cdef const double BREAK_SURPRISE = 3.5  # in usual errors: normal noise gives a break once in 100,000 steps
cdef const double DRIFT_DISCOUNT = 0.7
cdef const double LEAP = 50.0  # times the level and a few counts
cdef const double LEAP_COUNTS = 10.0


cdef inline double regime_scale(const Series* s, double mean) noexcept nogil:
    """The usual size of an error within a regime."""
    return typical_error(s.setup, mean) * quotient(s.state.regime.dispersion) + LEAST_SCALE


cdef void update_regime(Series* s, double x, double weight, double shape, bint may_break) noexcept nogil:
    cdef Regime* regime = &s.state.regime
    cdef double* level = s.state.level + derived(SINCE_BREAK)
    cdef Ratio new = Ratio(x - shape, 1) if s.setup.is_signed else Ratio(x * weight, shape * weight)
    if not s.state.age:
        regime.dispersion = Ratio(s.state.error[<int> NOW], s.state.typical[<int> NOW])
    cdef double expected = combine(s.setup.is_signed, level[0], shape)
    cdef double scale = regime_scale(s, expected)
    cdef double surprise = surprise_at(s, x, expected, scale) if s.state.age else 0.0
    cdef double error = smaller(fabs(x - expected), BREAK_SURPRISE * scale)
    if fabs(surprise) < BREAK_SURPRISE:
        accumulate(&regime.level, s.setup.discount[<int> LONG_RUN], new.top, new.bottom)
        regime.pending_surprise = 0
        regime.drift = DRIFT_DISCOUNT * regime.drift + (1 - DRIFT_DISCOUNT) * surprise + TINY
    elif surprise * regime.pending_surprise > 0 and may_break:
        regime.level = Ratio(regime.pending.top + new.top, regime.pending.bottom + new.bottom + TINY)
        regime.pending_surprise = regime.drift = 0
        regime.jump = surprise
        before = fabs(level[0]) + LEAP_COUNTS
        # From about zero it is a reopening or an outbreak, and its past still counts.
        regime.before_leap = before if fabs(quotient(regime.level)) > LEAP * before and fabs(level[0]) > 1 else 0.0
        regime.age = 1
        error = scale
    else:
        regime.pending = new
        regime.pending_surprise = surprise
    if s.state.age:
        accumulate(&regime.dispersion, error_discount(s, LONG_RUN), error, typical_error(s.setup, expected))
    regime.age += regime.age > 0
    level[0] = quotient(regime.level)


cdef inline bint is_refuted(const Series* s, double x) noexcept nogil:
    """Whether a leap of the level is undone in one step, as when values were in the wrong unit.

    The filters must then restart: they would take years to forget values of that size.
    """
    cdef double before = s.state.regime.before_leap
    cdef double level = fabs(s.state.level[derived(SINCE_BREAK)])
    return x != 0 and level > LEAP * before > 0 and fabs(x) < sqrt(LEAP) * before
