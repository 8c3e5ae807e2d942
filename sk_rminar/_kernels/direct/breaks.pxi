# A level that starts again at each break: two values in a row that are far from it on the same side.

cdef double BREAK_SURPRISE = 3.5  # in usual errors: normal noise gives a break once in 100,000 steps
cdef double DRIFT_DISCOUNT = 0.7


cdef inline double regime_scale(const Series* s, double mean) noexcept nogil:
    """The usual size of an error within a regime."""
    return typical_error(s.setup, mean) * quotient(s.state.regime.dispersion) + LEAST_SCALE


cdef void update_regime(Series* s, double x, double weight, double shape) noexcept nogil:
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
    elif surprise * regime.pending_surprise > 0:
        regime.level = Ratio(regime.pending.top + new.top, regime.pending.bottom + new.bottom + TINY)
        regime.pending_surprise = regime.drift = 0
        regime.jump = surprise
        regime.age = 1
        error = scale
    else:
        regime.pending = new
        regime.pending_surprise = surprise
    if s.state.age:
        accumulate(&regime.dispersion, error_discount(s, LONG_RUN), error, typical_error(s.setup, expected))
    regime.age += regime.age > 0
    level[0] = quotient(regime.level)
