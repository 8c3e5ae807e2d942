# The gate's features. To add one, write its function and give it a line in the table at the end.
#
# Saved models name their features, so a name's formula never changes: a better one gets a new name.
# A function returns NaN where it has no meaning. Each model has its own centres and scales.

ctypedef double (*Formula)(const Query* q, size argument) noexcept nogil

# Beyond these a size tells no more.
cdef const double MOST_AGE = 2000
cdef const double MOST_CYCLES = 30
cdef const double MOST_LONG_CYCLES = 4
cdef const double MOST_PERIOD = 60
cdef const double MOST_SERIES = 100
cdef const double MOST_SCALE = 100
cdef const double MOST_MEAN = 1000
cdef const double MOST_SNAPSHOTS = 6  # in a horizon: about four times the range that is trained on
cdef const double MOST_NONZERO = 0.95
# These keep a logarithm finite.
cdef const double SMALL_COUNT = 0.05
cdef const double SMALL_RATIO = 0.1
cdef const double LEAST_SHARE = 0.01


cdef inline double horizon(const Query* q) noexcept nogil:
    return smaller(steps_ahead(q), MOST_SNAPSHOTS * q.series.setup.snapshot_interval)


cdef inline double unless_signed(const Query* q, double value) noexcept nogil:
    return NAN if q.series.setup.is_signed else value


cdef inline double neighbour_level(const Query* q, size memory) noexcept nogil:
    cdef Ratio sums = q.state.neighbours[memory]
    return unless_signed(q, larger(quotient(sums), 0) + SMALL_COUNT) if sums.bottom > 0 else NAN


cdef inline double log_odds(double share, double n) noexcept nogil:
    """Of a share of n, with a little added to either side."""
    return quick_log((larger(share, 0) * n + SMALL_RATIO) / (larger(1 - share, 0) * n + SMALL_RATIO))


cdef inline double over_peak(const Series* s, double peak) noexcept nogil:
    return change(s, flat_level(s.state, LAST_VALUE), peak) if peak > 0 and not s.setup.is_signed else NAN


cdef double constant(const Query* q, size _) noexcept nogil:
    return 1

cdef double log_horizon(const Query* q, size _) noexcept nogil:
    return log(horizon(q))

cdef double inverse_horizon(const Query* q, size _) noexcept nogil:
    return 1 / horizon(q)

cdef double same_phase(const Query* q, size _) noexcept nogil:
    return short_period(q.series) > 1 and q.ahead % short_period(q.series) == 0

cdef double same_cycle(const Query* q, size _) noexcept nogil:
    return larger(1 - horizon(q) / short_period(q.series), 0)

cdef double log_age(const Query* q, size _) noexcept nogil:
    return log(smaller(q.state.age, MOST_AGE))

cdef double log_cycles(const Query* q, size _) noexcept nogil:
    return log(smaller(q.state.age / short_period(q.series), MOST_CYCLES) + 0.25)

cdef double long_cycles(const Query* q, size _) noexcept nogil:
    cdef size period = q.series.setup.n_phases[<int> LONG_PERIOD]
    return smaller(q.state.age / period, MOST_LONG_CYCLES) if period else NAN

cdef double log_period(const Query* q, size _) noexcept nogil:
    return log(smaller(short_period(q.series), MOST_PERIOD))

cdef double within_a_day(const Query* q, size _) noexcept nogil:
    return q.within_a_day

cdef double log_panel_size(const Query* q, size _) noexcept nogil:
    return log(clip(q.n_series, 1, MOST_SERIES))

cdef double signed_data(const Query* q, size _) noexcept nogil:
    return q.series.setup.is_signed

cdef double log_scale(const Query* q, size _) noexcept nogil:
    return log(smaller(q.row.scale, MOST_SCALE) + SMALL_COUNT)

cdef double log_mean(const Query* q, size _) noexcept nogil:
    return unless_signed(q, log(smaller(fabs(q.row.blend), MOST_MEAN) + SMALL_COUNT))

cdef double relative_scale(const Query* q, size _) noexcept nogil:
    return unless_signed(q, log(q.row.scale / (fabs(q.row.blend) + q.row.scale) + 0.01))

cdef double dispersion_change(const Query* q, size memory) noexcept nogil:
    return log(dispersion(q.state, memory) / dispersion(q.state, memory + 1) + SMALL_RATIO)

cdef double phase_dispersion(const Query* q, size _) noexcept nogil:
    return log(q.row.scale / (typical_error(q.series.setup, q.row.blend) * dispersion(q.state, LATELY) + LEAST_SCALE))

cdef double heavy_tails(const Query* q, size _) noexcept nogil:
    return tail_weight(q.state)

cdef double error_growth(const Query* q, size _) noexcept nogil:
    cdef double multi_step = blended(q.state, q.state.multi_step_error) + LEAST_SUM
    return log(multi_step / (q.state.error[<int> ALWAYS] + LEAST_SUM) + SMALL_RATIO)

cdef double last_error(const Query* q, size _) noexcept nogil:
    return asinh(q.state.last_error)

cdef double bias(const Query* q, size memory) noexcept nogil:
    return q.state.bias[memory] / (q.state.error[memory] + LEAST_SUM)

cdef double geometric_error(const Query* q, size memory) noexcept nogil:
    return quotient(q.state.log_error[memory]) - log(usual_dispersion(q.state)) if q.state.age > 1 else NAN

cdef double spikiness(const Query* q, size memory) noexcept nogil:
    cdef double mean = larger(flat_level(q.state, MEMORY_HALF_LIFE[memory]), 0)
    return unless_signed(q, log(mean + 1) - mean_over(q.state, q.state.log_value, memory))

cdef double sign_correlation(const Query* q, size _) noexcept nogil:
    return q.state.sign_products / (q.state.n_errors + WARM_UP)

cdef double mean_sign(const Query* q, size _) noexcept nogil:
    return q.state.signs / (q.state.n_errors + WARM_UP)

cdef double zero_share(const Query* q, size memory) noexcept nogil:
    return 1 - mean_over(q.state, q.state.nonzero, memory)

cdef double phase_zero_share(const Query* q, size _) noexcept nogil:
    return 1 - shrunk(q.series.phases[short_phase(q.target)].nonzero, 1 - zero_share(q, ALWAYS), 1.0)

cdef double zero_run_surprise(const Query* q, size _) noexcept nogil:
    if not q.state.zero_run:
        return 0
    return log1p(-q.state.zero_run * log(1 - smaller(q.state.nonzero_share, MOST_NONZERO)))

cdef double log_index(const Query* q, size index) noexcept nogil:
    return NAN if q.series.setup.is_signed else quick_log(smaller(q.shape[smoothed(index, LAST_VALUE)], 1e30))

cdef double season_gain(const Query* q, size _) noexcept nogil:
    cdef const float* record = q.row.traits[<int> MULTI_STEP_RECORD]
    return record[smoothed(FLAT, MEDIUM_RUN)] - record[smoothed(OWN_INDEX, MEDIUM_RUN)]

cdef double disagreement(const Query* q, size _) noexcept nogil:
    cdef double total = 0
    for k in range(N_EXPERT):
        total += q.series.setup.is_used[k] * q.row.traits[<int> DISTANCE][k]
    return log(total / q.series.setup.n_used + SMALL_RATIO)

cdef double expert_distance(const Query* q, size expert) noexcept nogil:
    return q.row.traits[<int> SIGNED_DISTANCE][expert]

cdef double one_step_record(const Query* q, size expert) noexcept nogil:
    return q.row.traits[<int> ONE_STEP_RECORD][expert]

cdef double multi_step_record(const Query* q, size expert) noexcept nogil:
    return q.row.traits[<int> MULTI_STEP_RECORD][expert]

cdef double panel_surge(const Query* q, size _) noexcept nogil:
    return q.panel.surge

cdef double panel_growth(const Query* q, size _) noexcept nogil:
    return q.panel.growth

cdef double panel_height(const Query* q, size _) noexcept nogil:
    return q.panel.height

cdef double has_neighbours(const Query* q, size _) noexcept nogil:
    return q.state.neighbours[<int> NOW].bottom > 0

cdef double neighbour_change(const Query* q, size memory) noexcept nogil:
    return log(neighbour_level(q, memory) / neighbour_level(q, memory + 1))

cdef double neighbour_ratio(const Query* q, size _) noexcept nogil:
    return log(neighbour_level(q, LATELY) / (larger(flat_level(q.state, FEW_VALUES), 0) + SMALL_COUNT))

cdef double signal(const Query* q, size which) noexcept nogil:
    return q.row.signals[which]

cdef double growth_rate(const Query* q, size rate) noexcept nogil:
    return unless_signed(q, q.rates[rate])

cdef double panel_growth_rate(const Query* q, size rate) noexcept nogil:
    return unless_signed(q, q.panel.rates[rate])

cdef double over_wave(const Query* q, size _) noexcept nogil:
    return over_peak(q.series, q.state.wave_peak)

cdef double over_last_wave(const Query* q, size _) noexcept nogil:
    return over_peak(q.series, q.state.last_wave_peak)

cdef double panel_over_wave(const Query* q, size _) noexcept nogil:
    return q.panel.over_wave

cdef double panel_over_last_wave(const Query* q, size _) noexcept nogil:
    return q.panel.over_last_wave

cdef double panel_last_error(const Query* q, size _) noexcept nogil:
    return q.panel.last_error

cdef double panel_season_gain(const Query* q, size _) noexcept nogil:
    return q.panel.season_gain

cdef double latest_record(const Query* q, size expert) noexcept nogil:
    return q.row.traits[<int> LATEST_RECORD][expert]

cdef double zero_odds(const Query* q, size memory) noexcept nogil:
    return log_odds(zero_share(q, memory), q.state.count[MEMORY_HALF_LIFE[memory]])

cdef double phase_zero_odds(const Query* q, size _) noexcept nogil:
    cdef Ratio nonzero = q.series.phases[short_phase(q.target)].nonzero
    return log_odds(1 - shrunk(nonzero, 1 - zero_share(q, ALWAYS), SMALL_RATIO), square(nonzero.bottom + WARM_UP))

cdef double excess_zeros(const Query* q, size _) noexcept nogil:
    return unless_signed(q, larger(zero_share(q, ALWAYS) - exp(-larger(flat_level(q.state, LONG_RUN), 0)), 0))

cdef double log_excess_zeros(const Query* q, size _) noexcept nogil:
    return unless_signed(q, quick_log(lone_zero_excess(q.state, q.row) + LEAST_SHARE))

cdef double regime_recency(const Query* q, size _) noexcept nogil:
    return 1 / sqrt(q.state.regime.age) if q.state.regime.age else 0.0

cdef double regime_jump(const Query* q, size _) noexcept nogil:
    return asinh(q.state.regime.jump / BREAK_SURPRISE) * regime_recency(q, 0)

cdef double regime_drift(const Query* q, size _) noexcept nogil:
    return q.state.regime.drift * (0.0 if not q.state.regime.age else 1.0 if q.state.regime.jump > 0 else -1.0)

cdef double regime_pending(const Query* q, size _) noexcept nogil:
    return q.state.regime.pending_surprise != 0 and not q.state.gap

cdef double regime_dispersion(const Query* q, size _) noexcept nogil:
    return quick_log(clip(regime_scale(q.series, q.row.blend) / q.row.scale, 1e-30, 1e30))

cdef double log_zero_run(const Query* q, size _) noexcept nogil:
    return quick_log(1 + q.state.zero_run)

cdef double zero_run_share(const Query* q, size _) noexcept nogil:
    return q.state.zero_run / q.state.age

cdef double sudden_zeros(const Query* q, size _) noexcept nogil:
    return zero_run_surprise(q, 0) / larger(q.state.zero_run, 1)

cdef double log_nonzero(const Query* q, size _) noexcept nogil:
    return quick_log(smaller(q.state.record.n_nonzero, MOST_CYCLES) + 0.5)

cdef double leading_zeros(const Query* q, size _) noexcept nogil:
    return quick_log(1 + q.state.record.leading_zeros / q.state.age)

cdef double launch_evidence(const Query* q, size _) noexcept nogil:
    return log1p(larger(q.state.record.n_nonzero - 1, 0) * leading_zeros(q, 0))

cdef double largest_surprise(const Query* q, size _) noexcept nogil:
    return quick_log(larger(q.state.largest_surprise, USUAL_SURPRISE))


FEATURES = {}  # by name, what each one is
cdef dict FORMULAS = {}  # by name, the address of its function and the argument for that
cdef tuple MEMORY_NAMES = ("now", "lately", "always")


cdef int feature(str name, Formula formula, str meaning, size argument=0) except -1:
    FEATURES[name] = meaning
    FORMULAS[name] = (<size_t> formula, argument)
    return 0


cdef int by_memory(str name, Formula formula, str meaning, tuple memories) except -1:
    for memory in memories:
        feature(f"{name}[{MEMORY_NAMES[memory]}]", formula, meaning, memory)
    return 0


cdef int by_expert(str name, Formula formula, str meaning, str experts) except -1:
    for expert in experts.split():
        feature(f"{name}[{expert}]", formula, meaning, EXPERTS.index(expert))
    return 0


_WATCHED = """
    flat/last_value flat/few_values flat/short_run flat/medium_run flat/long_run flat/all_values
    own_index/last_value own_index/few_values own_index/short_run own_index/medium_run own_index/long_run
    panel_index/short_run recent_index/short_run long_index/short_run smooth_index/short_run long_index/robust_medium
    last_cycle/no_correction median_of_3/no_correction median_of_7/no_correction last_long_cycle/no_correction
    long_median/no_correction similar_days/no_correction analogues/no_correction own_index/surge own_index/growth
    own_index/panel_move panel_index/panel_prior own_index/before_zeros flat/neighbours
"""
_ALSO_WATCHED = """
    own_index/drift own_index/line own_index/robust_medium trimmed_weeks/robust_correction own_index/since_break
"""
_LATELY_RECORDED = """
    flat/last_value own_index/few_values own_index/long_run last_cycle/fast_correction
    long_median/no_correction analogues/no_correction own_index/since_break
"""
_RECORDED = """
    own_index/last_value own_index/all_values panel_index/medium_run
    last_cycle/no_correction last_long_cycle/no_correction own_index/growth
"""

feature("constant", constant, "1, for the intercepts")
feature("log_horizon", log_horizon, "The log of the steps from the last value")
feature("inverse_horizon", inverse_horizon, "One over those steps")
feature("same_phase", same_phase, "Whether the target is a whole number of cycles ahead")
feature("same_cycle", same_cycle, "The share of a cycle by which the target is nearer than one cycle")
feature("log_age", log_age, "The log of the number of values seen")
feature("log_cycles", log_cycles, "The log of the short cycles seen")
feature("long_cycles", long_cycles, "The long cycles seen")
feature("log_period", log_period, "The log of the short period")
feature("within_a_day", within_a_day, "Whether the short period is a day, in a week")
feature("log_panel_size", log_panel_size, "The log of the number of series")
feature("signed_data", signed_data, "Whether values can be negative")
feature("log_scale", log_scale, "The log of the usual error")
feature("log_mean", log_mean, "The log of the blend")
feature("relative_scale", relative_scale, "The log of the usual error relative to the blend")
by_memory("dispersion_change", dispersion_change, "The log of the errors over those of a longer memory", (NOW, LATELY))
feature("phase_dispersion", phase_dispersion, "The log of the errors at the target's phase over those at any")
feature("heavy_tails", heavy_tails, "The log of the mean squared error over the squared mean error")
feature("error_growth", error_growth, "The log of the multi-step errors over the one-step errors")
feature("last_error", last_error, "The last error, in usual errors, on an asinh scale")
by_memory("bias", bias, "The mean error over the mean absolute error", (NOW, LATELY))
by_memory("geometric_error", geometric_error, "The log of the errors' geometric over their mean", (NOW, LATELY, ALWAYS))
by_memory("spikiness", spikiness, "The log of the values' mean over their geometric mean", (LATELY, ALWAYS))
feature("sign_correlation", sign_correlation, "The mean product of the signs of successive errors")
feature("mean_sign", mean_sign, "The mean sign of the errors")
by_memory("zero_share", zero_share, "The share of zeros", (NOW, LATELY, ALWAYS))
feature("phase_zero_share", phase_zero_share, "The share of zeros at the target's phase")
feature("zero_run_surprise", zero_run_surprise, "How unlikely the present run of zeros was")
feature("log_own_index", log_index, "The log of the series' seasonal index at the target", OWN_INDEX)
feature("log_panel_index", log_index, "The log of the panel's seasonal index at the target", PANEL_INDEX)
feature("season_gain", season_gain, "How much the seasonal index has lowered the errors")
feature("disagreement", disagreement, "The log of the experts' mean distance from the blend")
by_expert("distance", expert_distance, "An expert's signed distance from the blend", _WATCHED)
by_expert("one_step_record", one_step_record, "The log of an expert's relative one-step errors", _RECORDED)
by_expert("multi_step_record", multi_step_record, "The log of an expert's relative multi-step errors", _RECORDED)
feature("panel_surge", panel_surge, "The panel's recent level against its usual one, in error sizes")
feature("panel_growth", panel_growth, "The log of the panel's last value over its recent level")
feature("panel_height", panel_height, "The log of the panel's recent level over its long-run level")
feature("has_neighbours", has_neighbours, "Whether the series has neighbours")
by_memory("neighbour_change", neighbour_change, "The log of the neighbours' mean over a longer one", (NOW, LATELY))
feature("neighbour_ratio", neighbour_ratio, "The log of the neighbours' recent level over the series' own")
for _signal in range(N_SIGNAL):
    feature(f"signal[{Signal(_signal).name.lower()}]", signal, "A signal, in error sizes on a log scale", _signal)
for _rate, _name in (SHORT_RATE, "short"), (LAST_STEP, "last_step"), (STEPS_BEFORE, "steps_before"):
    feature(f"growth_rate[{_name}]", growth_rate, "The series' growth in one step, as a log ratio", _rate)
    feature(f"panel_growth_rate[{_name}]", panel_growth_rate, "The panel's growth in one step, as a log ratio", _rate)
feature("over_wave", over_wave, "The log of the last value over the peak of the present wave")
feature("over_last_wave", over_last_wave, "The log of the last value over the highest peak of earlier waves")
feature("panel_over_wave", panel_over_wave, "The panel's over_wave")
feature("panel_over_last_wave", panel_over_last_wave, "The panel's over_last_wave")
feature("panel_last_error", panel_last_error, "The panel's last_error")
feature("panel_season_gain", panel_season_gain, "How much its seasonal index has lowered the panel's errors")
by_expert("distance", expert_distance, "An expert's signed distance from the blend", _ALSO_WATCHED)
by_expert("one_step_record", one_step_record, "The log of an expert's relative one-step errors", "flat/last_value")
by_expert("multi_step_record", multi_step_record, "The log of an expert's relative multi-step errors", "own_index/line")
by_expert("latest_record", latest_record, "The log of an expert's relative last few errors", _LATELY_RECORDED)
by_memory("zero_odds", zero_odds, "The log odds of a zero", (LATELY, ALWAYS))
feature("phase_zero_odds", phase_zero_odds, "The log odds of a zero at the target's phase")
feature("excess_zeros", excess_zeros, "The share of zeros beyond that of Poisson's law")
feature("log_zero_run", log_zero_run, "The log of the zeros in a row")
feature("log_nonzero", log_nonzero, "The log of the number of values that were not zero")
feature("leading_zeros", leading_zeros, "The log of the zeros before the first other value, over the values since")
feature("launch_evidence", launch_evidence, "How unlikely those zeros were, by the values since")
feature("largest_surprise", largest_surprise, "The log of the largest recent error, in usual errors")
feature("log_excess_zeros", log_excess_zeros, "The log of the share of lone zeros beyond a negative binomial's")
feature("regime_recency", regime_recency, "One over the root of the values since the last break")
feature("regime_jump", regime_jump, "The signed size of that break, which fades likewise")
feature("regime_drift", regime_drift, "The recent errors of the level since that break, in its direction")
feature("regime_pending", regime_pending, "Whether the last value was far from that level")
feature("regime_dispersion", regime_dispersion, "The log of that level's errors over the blend's")
feature("zero_run_share", zero_run_share, "The zeros in a row, over the values seen")
feature("sudden_zeros", sudden_zeros, "The zero_run_surprise over the length of the run, which fades as that grows")
