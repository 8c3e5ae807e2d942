# Paths of a case, one step for all of them at a time.

from libc.math cimport INFINITY, exp, fabs, sqrt

cpdef enum Sampler:
    TWO_MOMENTS  # the law with the step's mean and variance
    STRUCTURAL  # draw the coefficients
    SHAPED  # a part of the series' shape

cdef enum:
    TILE = 256  # paths whose terms are laid out at once, which keeps them in the first-level cache


cdef struct Simulator:
    Cases cases
    size n_paths
    Random random
    # By series.
    const int64_t* sampler  # a Sampler
    const uint8_t* is_integer
    const Input* inputs  # the random coefficients, for structural draws
    size n_inputs
    Operator acts
    const double* error_variance  # or NULL
    const ShapePart* shapes  # for shaped draws
    size n_shapes  # 1 if all series share one
    size shape_length  # parts in each
    # By case.
    const int64_t* seed
    const double* intercept_variance  # from the error in its estimate
    const double* all_loadings  # of the effects' errors: by case, step ahead and error
    size n_errors
    size n_loaded  # steps in those
    # The case in hand.
    const double* loadings
    Support support
    double* theta  # with an intercept of 1, since each path's own is its first term
    ShapePart* shape  # the parts that have weight
    size n_shape_parts
    size next_place  # the first that is not drawn yet
    bint prepared  # the rows by path hold the moments of that place
    # By path.
    double* intercept
    double** errors  # standard normal, in a row for each error of the effects
    double* moved  # by those, the next mean: a factor if it cannot be negative, and otherwise a term
    Trend* trend  # or NULL
    double* level
    double* noise
    double* mean  # with ``variance``, the next value's conditional moments
    double* variance
    double* value  # the last draws
    # Rings over the last steps, each entry a row over the paths.
    size depth  # entries in each ring
    double** past_input
    double** past_level
    double** past_noise
    # By term, and path of the tile.
    double** terms  # each lies in a ring, or in its row of ``certain``
    double** certain  # terms that are the same on all paths
    double** basis
    double** carried
    double* last_noise  # under GARCH
    double* picked_mean  # of each path's part of the shape
    double* picked_variance
    Searches searches  # scratch for ``draw_each``


cdef int open_simulator(Simulator* w, object cases, object given, size capacity, size n_paths, Arena arena) except -1:
    open_cases(&w.cases, cases, capacity, arena)
    cdef const Model* m = &w.cases.series.model
    w.n_paths = n_paths
    w.sampler = integers(given.sampler)
    w.is_integer = flags(given.is_integer)
    structure = given.structure
    w.inputs = <Input*> reals(structure.inputs)
    w.n_inputs = structure.inputs.shape[1]
    w.acts = structure.operator
    w.error_variance = reals(structure.error_var)
    w.shapes = <ShapePart*> reals(given.shapes)
    w.n_shapes = len(given.shapes)
    w.shape_length = given.shapes.shape[1]
    w.seed = integers(given.seed)
    w.intercept_variance = reals(given.intercept_var)
    w.all_loadings = reals(given.loadings)
    w.n_loaded = given.loadings.shape[1]
    w.n_errors = given.loadings.shape[2]
    w.errors = arena.rows(w.n_errors, n_paths)
    w.moved = arena.reals(n_paths)
    w.theta = arena.reals(m.n_terms)
    w.shape = <ShapePart*> arena.take(w.shape_length * sizeof(ShapePart))
    w.intercept = arena.reals(n_paths)
    w.mean = arena.reals(n_paths)
    w.level = arena.reals(n_paths)
    w.noise = arena.reals(n_paths)
    w.trend = <Trend*> arena.take(n_paths * sizeof(Trend)) if m.has_trend else NULL
    w.variance = arena.reals(n_paths)
    w.value = arena.reals(n_paths)
    w.depth = min(m.memory, capacity) + 1
    w.past_input = arena.rows(w.depth, n_paths)
    w.past_level = arena.rows(w.depth, n_paths) if m.n_feedback else NULL
    w.past_noise = arena.rows(w.depth, n_paths) if m.n_feedback and m.carry else NULL
    w.terms = arena.pointers(m.n_terms)
    w.certain = arena.rows(m.n_terms, TILE)
    w.basis = arena.rows(m.n_basis, TILE)
    w.carried = arena.rows(m.n_terms, TILE)
    w.last_noise = arena.reals(TILE)
    w.picked_mean = arena.reals(TILE)
    w.picked_variance = arena.reals(TILE)
    w.searches = new_searches(TILE, arena)
    fill(w.basis[0], TILE, 1.0)
    fill(w.basis[m.n_terms], TILE, 1.0)
    return 0


cdef void select_shape(Simulator* w) noexcept nogil:
    cdef const ShapePart* given = w.shapes + min(w.cases.index, w.n_shapes - 1) * w.shape_length
    w.n_shape_parts = 0
    for k in range(w.shape_length):
        if given[k].weight:
            w.shape[w.n_shape_parts] = given[k]
            w.n_shape_parts += 1


cdef int start_paths(Simulator* w, size case) except -1 nogil:
    cdef Cases* c = &w.cases
    start_case(c, case)
    seed_random(&w.random, w.seed[case])
    select_shape(w)
    w.prepared = False
    w.support = Support(c.series.non_negative, w.is_integer[c.index])
    w.next_place = c.first_uncertain
    copy(w.theta, c.theta, c.series.model.n_terms)
    w.theta[0] = 1.0
    fill(w.intercept, w.n_paths, c.theta[0])
    if c.variance_feedback:
        fill(w.noise, w.n_paths, c.series.noise[c.first_uncertain - 1])
    for j in range(w.n_paths if w.trend else 0):
        w.trend[j] = c.series.trend[c.first_uncertain]
    cdef double base = c.series.model.base
    cdef Support on_reals = Support(c.series.non_negative, False)
    for j in range(w.n_paths if w.intercept_variance[case] else 0):
        w.intercept[j] = draw(&w.random, base + c.theta[0], w.intercept_variance[case], on_reals) - base
    w.loadings = w.all_loadings + case * w.n_loaded * w.n_errors
    for k in range(w.n_errors):
        for j in range(w.n_paths):
            w.errors[k][j] = draw(&w.random, 0.0, 1.0, Support(False, False))
    return 0


cdef void move_means(Simulator* w, size t) noexcept nogil:
    """Move each path's mean by its errors of the effects. A factor is log-normal, with a mean of 1."""
    cdef size n = w.n_errors if t >= w.cases.known else 0
    cdef const double* loadings = w.loadings + max(t - w.cases.known, 0) * w.n_errors
    cdef double variance = 0
    for k in range(n):
        variance += square(loadings[k])
    combine(w.moved, w.n_paths, 0.0, loadings, w.errors, n)
    for j in range(w.n_paths):
        if w.support.non_negative:
            w.moved[j] = exp(w.moved[j] - variance / 2)
        w.mean[j] = moved(w, w.mean[j], j)


cdef inline double moved(const Simulator* w, double mean, size j) noexcept nogil:
    if not w.n_errors:
        return mean
    return mean * w.moved[j] if w.support.non_negative else mean + w.moved[j]


cdef void lay_out_terms(Simulator* w, size t, size first, size n) noexcept nogil:
    """Lay out one tile's terms: from the paths if they are uncertain, and otherwise from the series."""
    cdef const Series* s = &w.cases.series
    cdef const Model* m = &s.model
    cdef bint varies
    w.terms[0] = w.intercept + first
    for k in range(1, m.n_terms):
        varies = k < m.n_dynamic and t - m.lag[k] >= w.cases.first_uncertain
        slot = (t - m.lag[k]) % w.depth
        if varies:
            w.terms[k] = (w.past_input if k <= m.n_lags else w.past_level)[slot] + first
        else:
            w.terms[k] = w.certain[k]
            fill(w.terms[k], n, s.terms[k][t])
        term = w.terms[k]
        squares = w.basis[k]
        sizes = w.basis[m.n_terms + k]
        for j in range(n if w.cases.weights[k] else 0):
            squares[j] = square(term[j])
        for j in range(n if w.cases.weights[m.n_terms + k] else 0):
            sizes[j] = fabs(term[j])
        if w.past_noise and m.n_lags < k < m.n_dynamic:
            if varies:
                copy(w.carried[k], w.past_noise[slot] + first, n)
            else:
                fill(w.carried[k], n, s.carried[k][t])


cdef void step_levels(Simulator* w, size first, size n) noexcept nogil:
    cdef const Model* m = &w.cases.series.model
    write_levels(m, w.theta, w.terms, n, w.level + first)
    for j in range(first, first + n if w.trend else 0):
        w.level[j] += w.trend[j].offset
    cdef double feedback = w.cases.variance_feedback
    if feedback:
        copy(w.last_noise, w.noise + first, n)
    write_noise(m, w.cases.weights, w.basis, n, w.noise + first)
    for j in range(n if feedback else 0):
        w.noise[first + j] += feedback * w.last_noise[j]
    for j in range(n if m.carry and m.n_feedback else 0):
        w.noise[first + j] += carried_noise(m, w.theta, w.carried, j)


cdef void floor_levels(Simulator* w) noexcept nogil:
    """Lift the paths' levels to their floor, and scale them all back so that their mean stays."""
    cdef double least = w.cases.series.least_level, lifted = 0, total = 0, ratio, level
    if least == -INFINITY:
        return
    for j in range(w.n_paths):
        total += w.level[j]
        lifted += larger(least - w.level[j], 0)
    if not lifted > 0:
        return
    ratio = larger(total, least * w.n_paths) / (total + lifted) if least > 0 and total < INFINITY else 1.0
    for j in range(w.n_paths):
        level = ratio * larger(w.level[j], least)
        if w.trend:
            w.trend[j].offset += level - w.level[j]
        w.level[j] = level


cdef void step_moments(Simulator* w, size t) noexcept nogil:
    cdef Model m = w.cases.series.model
    cdef Effects at = effects_at(&w.cases.series, t)
    cdef double* mean = w.mean
    cdef double* variance = w.variance
    cdef double extra_variance = w.cases.extra_variance, scale = at.scale * w.cases.series.spread[t]
    cdef bint non_negative = w.support.non_negative
    for j in range(w.n_paths):
        mean[j] = step_mean(&m, w.level[j], at)
    if w.n_errors:
        move_means(w, t)
    on_mean = mean_weights(&m, w.cases.weights)
    for j in range(w.n_paths):
        variance[j] = step_variance(on_mean, w.noise[j], mean[j], square(mean[j]), scale)
    for j in range(w.n_paths if m.bounded or w.cases.series.kept < 1 else 0):
        variance[j] = observed_variance(&w.cases.series, t, variance[j], mean[j], square(mean[j]))
    for j in range(w.n_paths):
        variance[j] = larger(variance[j], least_forecast_variance(mean[j], extra_variance, non_negative, at))


cdef void step_trends(Simulator* w, size t, const double* inputs) noexcept nogil:
    """Advance each path's trend, with the brake that the mean's has, so that their average stays with it."""
    cdef const Series* s = &w.cases.series
    cdef Trend free = step_trend(&s.model, w.cases.theta, s.trend[t], s.input[t] - s.level[t])
    cdef double brake = s.trend[t + 1].slope - free.slope
    for j in range(w.n_paths):
        own = step_trend(&s.model, w.cases.theta, w.trend[j], inputs[j] - w.level[j])
        w.trend[j] = Trend(own.offset + brake, own.slope + brake)


cdef void remember(Simulator* w, size t) noexcept nogil:
    """Store the step's inputs, levels and noise in the rings."""
    cdef Model m = w.cases.series.model
    cdef Effects at = effects_at(&w.cases.series, t)
    cdef double* inputs = w.past_input[t % w.depth]
    cdef double level, seen, share = w.cases.lasting_shares[w.cases.index]
    cdef double* values = w.value
    if share < 1 and is_gap(w.cases.series.value[t]):
        values = inputs
        for j in range(w.n_paths):
            values[j] = w.mean[j] + share * (w.value[j] - w.mean[j])
    if w.n_errors:  # the recursion sees a value without its effects, and so without their errors
        for j in range(w.n_paths):
            seen = values[j] / w.moved[j] if w.support.non_negative else values[j] - w.moved[j]
            inputs[j] = step_input(&m, seen, w.level[j], at)
    elif m.log_link or at.scale != at.divisor or values == inputs:
        for j in range(w.n_paths):
            inputs[j] = step_input(&m, values[j], w.level[j], at)
    else:
        for j in range(w.n_paths):
            # read before the choice, so that it vectorises
            level = w.level[j]
            seen = plain_input(w.value[j], at)
            inputs[j] = level if is_gap(w.value[j]) else seen
    if w.trend:
        step_trends(w, t, inputs)
    if w.past_level:
        copy(w.past_level[t % w.depth], w.level, w.n_paths)
    if w.past_level and m.has_external:
        external = external_sum(&m, w.cases.theta, w.cases.series.terms, t)
        for j in range(w.n_paths):
            w.past_level[t % w.depth][j] -= external
    if w.past_noise:
        copy(w.past_noise[t % w.depth], w.noise, w.n_paths)


cdef double draw_structural(Simulator* w, size t, size first, size j) noexcept nogil:
    """Draw the value of path ``j`` of the tile from ``first`` by drawing its coefficients."""
    cdef const Series* s = &w.cases.series
    cdef const Input* inputs = w.inputs + w.cases.index * w.n_inputs
    cdef double level = s.model.base, ratio
    for f in range(w.n_inputs):
        term = <size> inputs[f].term
        ratio = w.intercept[first + j] / w.cases.theta[0] if not term and w.cases.theta[0] else 1.0
        level += inputs[f].sign * draw_action(
            &w.random, w.acts if term else PRODUCT, ratio * inputs[f].mean, ratio * inputs[f].variance,
            w.terms[term][j] if term else 1.0,
        )
    if w.error_variance:
        level *= draw(&w.random, 1.0, w.error_variance[w.cases.index], Support(s.non_negative, s.non_negative))
    return round_at_random(&w.random, moved(w, step_mean(&s.model, level, effects_at(s, t)), first + j))


cdef Component pick_part(Simulator* w, double mean, double variance) noexcept nogil:
    cdef double left = uniform(&w.random), sd = sqrt(variance)
    cdef size pick = 0
    while pick < w.n_shape_parts - 1 and left >= w.shape[pick].weight:
        left -= w.shape[pick].weight
        pick += 1
    return shaped(w.shape[pick], mean, sd, cut_ratio(w.shape, w.n_shape_parts, mean, sd, w.support.non_negative))


cdef void step_values(Simulator* w, size t, size first, size n) noexcept nogil:
    cdef const Series* s = &w.cases.series
    cdef int64_t sampler = w.sampler[w.cases.index]
    if not is_gap(s.value[t]) or s.scale[t] == 0:
        fill(w.value + first, n, s.value[t] if s.scale[t] else 0.0)
    elif sampler == TWO_MOMENTS:
        draw_each(&w.random, w.searches, w.mean + first, w.variance + first, n, w.support, w.value + first)
    elif sampler == STRUCTURAL:
        lay_out_terms(w, t, first, n)
        for j in range(n):
            w.value[first + j] = draw_structural(w, t, first, j)
    else:
        for j in range(n):
            part = pick_part(w, w.mean[first + j], w.variance[first + j])
            w.picked_mean[j] = part.mean
            w.picked_variance[j] = part.variance
        draw_each(&w.random, w.searches, w.picked_mean, w.picked_variance, n, w.support, w.value + first)


cdef int prepare_step(Simulator* w) except -1 nogil:
    """Write the conditional moments of the next place, unless that is done."""
    if w.prepared:
        return 0
    for tile in range((w.n_paths + TILE - 1) // TILE):
        lay_out_terms(w, w.next_place, tile * TILE, min(w.n_paths - tile * TILE, TILE))
        step_levels(w, tile * TILE, min(w.n_paths - tile * TILE, TILE))
        spend(10 * TILE * w.cases.series.model.n_terms)
    floor_levels(w)
    step_moments(w, w.next_place)
    w.prepared = True
    return 0


cdef int advance_to(Simulator* w, size step) except -1 nogil:
    """Draw up to this step. The rows by path then hold its conditional moments and its draws."""
    while w.next_place < w.cases.known + step:
        prepare_step(w)
        for tile in range((w.n_paths + TILE - 1) // TILE):
            step_values(w, w.next_place, tile * TILE, min(w.n_paths - tile * TILE, TILE))
            spend(200 * TILE * (1 + w.n_inputs))
        remember(w, w.next_place)
        w.next_place += 1
        w.prepared = False
    return 0


cdef int approach(Simulator* w, size step) except -1 nogil:
    """As ``advance_to``, but without that step's draws."""
    advance_to(w, step - 1)
    return prepare_step(w)
