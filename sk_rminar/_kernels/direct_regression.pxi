# One matrix turns a row's inputs into the weights of the forecasts, and into the law about their sum.

cdef enum:
    N_OUTPUT = 48  # whole vector registers

cdef double MAX_LOGIT_SLOPE = 1.0  # no one row may throw the fit


cdef struct Outputs:
    # A forecast's log weight is a term for its shape, one for its kind of level, and slopes on its traits.
    float shape[N_SHAPE]
    float kind[N_KIND]
    float trait[N_TRAIT]
    LawOutputs law


cdef struct Weighing:
    Outputs outputs
    float weights[N_FORECAST]
    float gap  # of the weighted sum


cdef inline const float* floats(object array) except? NULL:
    return <float*> address(array, b"f", 4)


cdef inline void find_outputs(const float* matrix, const Row* row, Outputs* outputs) noexcept nogil:
    cdef float sums[N_OUTPUT]
    for o in range(N_OUTPUT):
        sums[o] = 0
    for i in range(0, N_INPUT, 3):
        a = row.inputs[i]
        b = row.inputs[i + 1]
        c = row.inputs[i + 2]
        at = matrix + i * N_OUTPUT
        for o in range(N_OUTPUT):
            sums[o] += a * at[o] + b * at[N_OUTPUT + o] + c * at[2 * N_OUTPUT + o]
    memcpy(outputs, sums, sizeof(Outputs))


cdef inline void softmax(float* x) noexcept nogil:
    cdef float top = x[0], total = 0, least = -30  # keeps products of weights from turning subnormal
    for k in range(N_FORECAST):
        top = x[k] if x[k] > top else top
    for k in range(N_FORECAST):
        x[k] = x[k] - top if x[k] - top > least else least
    for k in range(N_FORECAST):
        x[k] = quick_exp(x[k])
        total += x[k]
    total = 1 / total
    for k in range(N_FORECAST):
        x[k] *= total


cdef double weigh(const float* matrix, const Row* row, Weighing* w) noexcept nogil:
    """Returns the centre: the weighted sum of the forecasts."""
    cdef float gap = 0, slope
    find_outputs(matrix, row, &w.outputs)
    for k in range(N_FORECAST):
        w.weights[k] = w.outputs.shape[SHAPE_OF[k]] + w.outputs.kind[KIND_OF[k]]
    for j in range(N_TRAIT):
        slope = w.outputs.trait[j]
        for k in range(N_FORECAST):
            w.weights[k] += slope * row.traits[j][k]
    softmax(w.weights)
    for k in range(N_FORECAST):
        gap += w.weights[k] * row.gap[k]
    w.gap = gap
    return row.blend + row.scale * gap


cdef void forecast_row(const float* matrix, const Row* row, Component* out) noexcept nogil:
    cdef Weighing w
    cdef Slopes unused[N_COMPONENT]
    if is_gap(row.blend):
        fill(<double*> out, 3 * N_COMPONENT, NAN)
    else:
        find_components(row, weigh(matrix, row, &w), &w.outputs.law, out, unused)
        limit_tail(row, out)


cdef void weight_slopes(const Row* row, const Weighing* w, float by_gap, Outputs* out) noexcept nogil:
    cdef float by_logit[N_FORECAST]
    cdef float total, most = MAX_LOGIT_SLOPE
    for k in range(N_FORECAST):
        total = w.weights[k] * (row.gap[k] - w.gap) * by_gap
        total = total if total < most else most
        by_logit[k] = total if total > -most else -most
    for k in range(N_FORECAST):
        out.shape[SHAPE_OF[k]] += by_logit[k]
        out.kind[KIND_OF[k]] += by_logit[k]
    for j in range(N_TRAIT):
        total = 0
        for k in range(N_FORECAST):
            total += by_logit[k] * row.traits[j][k]
        out.trait[j] = total


cdef double add_gradient(const float* matrix, const Row* row, float* gradient) noexcept nogil:
    """Returns the row's loss. A row so wild that it has none is left out."""
    cdef Weighing w
    cdef Outputs by_output
    cdef float slopes[N_OUTPUT]
    memset(&by_output, 0, sizeof(Outputs))
    cdef Sloped loss = row_loss(row, weigh(matrix, row, &w), &w.outputs.law, &by_output.law)
    if not (isfinite(loss.value) and isfinite(loss.slope)):
        return 0
    weight_slopes(row, &w, clip(loss.slope * row.scale, -1e15, 1e15), &by_output)
    memcpy(slopes, &by_output, sizeof(Outputs))
    for i in range(N_INPUT):
        x = row.inputs[i]
        at = gradient + i * N_OUTPUT
        for o in range(N_OUTPUT):
            at[o] += x * slopes[o]
    return loss.value
