# The gate: a network with one hidden layer and a skip connection turns a row's features into the
# experts' weights, and into the law about their sum.

cdef const double FEATURE_LIMIT = 5.0  # in size, once standardised
cdef const float MAX_LOGIT_SLOPE = 1.0  # no one row may throw the fit
cdef const float LEAST_LOGIT = -30  # below the largest: it keeps products of weights from turning subnormal
cdef const float MASKED_LOGIT = -1e30


cdef struct Outputs:
    # An expert's logit is a term for its shape, one for its level, and slopes on its traits.
    float shape[<int> N_SHAPE]
    float level[<int> N_LEVEL]
    float trait[<int> N_TRAIT]
    LawOutputs law
    float signal[<int> N_SIGNAL]  # slopes, whose products with the signals shift every component


cdef enum:
    N_OUTPUT = N_SHAPE + N_LEVEL + N_TRAIT + N_LAW_OUTPUT + N_SIGNAL
    # Blocks that fit in vector registers: of hidden units, and of a product's rows and outputs.
    UNIT_BLOCK = 32
    ROW_BLOCK = 4
    OUTPUT_BLOCK = 24

OUTPUTS = [
    *[f"shape/{name}" for name in SHAPES],
    *[f"level/{name}" for name in LEVELS],
    *[f"trait/{Trait(trait).name.lower()}" for trait in range(N_TRAIT)],
    *LAW_OUTPUTS,
    *[f"signal/{Signal(signal).name.lower()}" for signal in range(N_SIGNAL)],
]
assert len(OUTPUTS) == N_OUTPUT == sizeof(Outputs) // sizeof(float)


cdef struct Weighing:
    float weights[N_EXPERT]
    float gap  # of the weighted sum


cdef inline float* floats(object array) except? NULL:
    return <float*> address(array, b"f", 4)


cdef void multiply(
    const float* left, size row_stride, size stride, size n_rows, const float* right, size n, Outputs* out
) noexcept nogil:
    """Write the product of a matrix of n columns and n rows of outputs. A last, short block overlaps itself."""
    cdef float sums[ROW_BLOCK][OUTPUT_BLOCK]
    cdef size rows[ROW_BLOCK]
    for block in range((n_rows + ROW_BLOCK - 1) // ROW_BLOCK):
        for r in range(ROW_BLOCK):
            rows[r] = min(block * ROW_BLOCK + r, n_rows - 1)
        for part in range((N_OUTPUT + OUTPUT_BLOCK - 1) // OUTPUT_BLOCK):
            first = min(part * OUTPUT_BLOCK, N_OUTPUT - OUTPUT_BLOCK)
            memset(sums, 0, sizeof(sums))
            for i in range(n):
                for r in range(ROW_BLOCK):
                    factor = left[rows[r] * row_stride + i * stride]
                    for o in range(OUTPUT_BLOCK):
                        sums[r][o] += factor * right[i * N_OUTPUT + first + o]
            for r in range(ROW_BLOCK):
                memcpy(<float*> (out + rows[r]) + first, sums[r], sizeof(sums[r]))


@cython.final
cdef class Gate:
    """A model's features and weights, as the kernel reads them. Unknown names and shapes are refused."""

    cdef Arena arena
    cdef object arrays  # which the pointers lead into
    cdef size n_features
    cdef size n_inputs  # of the last layer: the features, and then the hidden units
    cdef Formula* formulas
    cdef size* arguments
    cdef const double* centre
    cdef const double* inverse_scale
    cdef const float* hidden  # by feature and unit
    cdef const float* weights  # by input, and by output in the order of OUTPUTS
    cdef float is_used[N_EXPERT]

    def __init__(self, features, centre, scale, hidden, weights, uses_expert):
        self.n_features = len(features)
        self.n_inputs = self.n_features + hidden.shape[1]
        by_feature = len(centre) == len(scale) == len(hidden) == self.n_features
        if weights.shape != (self.n_inputs, N_OUTPUT) or hidden.shape[1] % UNIT_BLOCK or not by_feature:
            raise ValueError("The weights, centres and scales do not have a row for each feature.")
        self.arena = Arena()
        self.formulas = <Formula*> self.arena.take(self.n_features * sizeof(Formula))
        self.arguments = <size*> self.arena.take(self.n_features * sizeof(size))
        for i, name in enumerate(features):
            self.formulas[<size> i] = <Formula> <size_t> FORMULAS[name][0]
            self.arguments[<size> i] = FORMULAS[name][1]
        self.arrays = (centre, 1 / scale, weights, hidden)
        self.centre = reals(self.arrays[0])
        self.inverse_scale = reals(self.arrays[1])
        self.weights = floats(self.arrays[2])
        self.hidden = floats(self.arrays[3])
        self.is_used = uses_expert

    cdef void standardise(self, const Query* q, float* features) noexcept nogil:
        """In blocks, so that the arithmetic stands apart from the calls and can use vector registers."""
        cdef double values[UNIT_BLOCK]
        for block in range((self.n_features + UNIT_BLOCK - 1) // UNIT_BLOCK):
            first = block * UNIT_BLOCK
            n = min(self.n_features - first, <size> UNIT_BLOCK)
            for i in range(n):
                values[i] = self.formulas[first + i](q, self.arguments[first + i])
            for i in range(n):
                value = (values[i] - self.centre[first + i]) * self.inverse_scale[first + i]
                features[first + i] = clip(value, -FEATURE_LIMIT, FEATURE_LIMIT) if fabs(value) > NEGLIGIBLE else 0.0

    cdef void activate(self, float* inputs) noexcept nogil:
        """Write the rectified hidden units after the features."""
        cdef float sums[UNIT_BLOCK]
        cdef size n_units = self.n_inputs - self.n_features
        for block in range(n_units // UNIT_BLOCK):
            first = block * UNIT_BLOCK
            memset(sums, 0, sizeof(sums))
            for i in range(self.n_features):
                for u in range(UNIT_BLOCK):
                    sums[u] += inputs[i] * self.hidden[i * n_units + first + u]
            for u in range(UNIT_BLOCK):
                inputs[self.n_features + first + u] = sums[u] if sums[u] > 0 else 0

    cdef void find_outputs(self, const float* features, size n, Outputs* out) noexcept nogil:
        multiply(features, self.n_inputs, 1, n, self.weights, self.n_inputs, out)

    cdef double weigh(self, const Row* row, Outputs* outputs, Weighing* w) noexcept nogil:
        """Write the experts' weights, and add the signals to the shifts. Returns the weighted sum of the forecasts."""
        cdef float gap = 0
        cdef float shift = 0
        for j in range(<int> N_SIGNAL):
            shift += outputs.signal[j] * row.signals[j]
        for j in range(N_COMPONENT):
            outputs.law.shift[j] += shift
        for k in range(N_EXPERT):
            w.weights[k] = outputs.shape[SHAPE_OF[k]] + outputs.level[LEVEL_OF[k]]
        for j in range(<int> N_TRAIT):
            value = outputs.trait[j]
            for k in range(N_EXPERT):
                w.weights[k] += value * row.traits[j][k]
        masked_softmax(w.weights, self.is_used)
        for k in range(N_EXPERT):
            gap += w.weights[k] * row.gap[k]
        w.gap = gap
        return row.blend + row.scale * gap

    cdef void forecast(self, const Row* row, Outputs* outputs, Component* out) noexcept nogil:
        cdef Weighing w
        cdef Slopes unused[N_COMPONENT]
        cdef LawOutputs* law = &outputs.law
        if is_gap(row.blend):
            fill(<double*> out, N_PART * sizeof(Component) // sizeof(double), NAN)
        else:
            centre = self.weigh(row, outputs, &w)
            idle = 0.0
            if odds_of_zero(row, law):
                idle = row.idle_odds
                law.zero = clip(law.zero, row.zero_limits[0], row.zero_limits[1])
            find_components(row, centre, law, out, unused)
            limit_tail(row, out)
            add_zero((1 + odds_of_zero(row, law)) * (1 + idle) - 1, out)
            add_bursts(row, out)

    cdef void find_slopes(self, const Row* row, Outputs* outputs, Outputs* out) noexcept nogil:
        """Write the slopes of the row's loss to zeroed outputs. A wild row is left out."""
        cdef Weighing w
        cdef Sloped loss = row_loss(row, self.weigh(row, outputs, &w), &outputs.law, &out.law)
        if not (isfinite(loss.value) and isfinite(loss.slope)):
            memset(out, 0, sizeof(Outputs))
            return
        logit_slopes(row, &w, clip(loss.slope * row.scale, -1e15, 1e15), out)
        cdef float by_shift = 0
        for j in range(N_COMPONENT):
            by_shift += out.law.shift[j]
        for j in range(<int> N_SIGNAL):
            out.signal[j] = by_shift * row.signals[j]

    cdef const float* checked(self, rows, features) except? NULL:
        if features.shape != (len(rows), self.n_inputs):
            raise ValueError("The features are not those of this model and these rows.")
        return floats(features)

    cdef Outputs* outputs_of(self, Arena arena, rows, features) except NULL:
        cdef size n = len(rows)
        cdef Outputs* out = <Outputs*> arena.take(n * sizeof(Outputs))
        self.find_outputs(self.checked(rows, features), n, out)
        return out

    def gradient(self, rows, features):
        """The gradient of the rows' summed loss in the last layer's weights, and by row in the outputs."""
        result = np.empty((self.n_inputs, N_OUTPUT), np.float32)
        by_output = np.zeros((len(rows), N_OUTPUT), np.float32)
        cdef Arena arena = Arena()
        cdef Outputs* outputs = self.outputs_of(arena, rows, features)
        cdef const float* values = floats(features)
        cdef float* sums = floats(result)
        cdef float* slopes = floats(by_output)
        cdef const Row* row = rows_of(rows)
        cdef size n = len(rows)
        with nogil:
            for r in range(n):
                self.find_slopes(row + r, outputs + r, <Outputs*> slopes + r)
                spend(ROW_WORK)
            multiply(values, 1, self.n_inputs, self.n_inputs, slopes, n, <Outputs*> sums)
        return result, by_output

    def components(self, rows, features):
        """By row and component: its weight, mean and variance."""
        result = np.empty((len(rows), N_PART, 3))
        cdef Arena arena = Arena()
        cdef Outputs* outputs = self.outputs_of(arena, rows, features)
        cdef Component* out = <Component*> reals(result)
        cdef const Row* row = rows_of(rows)
        cdef size n = len(rows)
        with nogil:
            for r in range(n):
                self.forecast(row + r, outputs + r, out + r * N_PART)
                spend(ROW_WORK)
        return result

    def expert_weights(self, rows, features):
        """By row and expert, in the order of EXPERTS."""
        result = np.empty((len(rows), N_EXPERT), np.float32)
        cdef Arena arena = Arena()
        cdef Outputs* outputs = self.outputs_of(arena, rows, features)
        cdef float* out = floats(result)
        cdef const Row* row = rows_of(rows)
        cdef Weighing w
        for r in range(len(rows)):
            self.weigh(row + r, outputs + <size> r, &w)
            memcpy(out + r * N_EXPERT, w.weights, sizeof(w.weights))
        return result


cdef inline void masked_softmax(float* x, const float* is_used) noexcept nogil:
    cdef float top = MASKED_LOGIT
    cdef float total = 0
    for k in range(N_EXPERT):
        x[k] = x[k] if is_used[k] else MASKED_LOGIT
    for k in range(N_EXPERT):
        top = x[k] if x[k] > top else top
    for k in range(N_EXPERT):
        x[k] = x[k] - top if x[k] - top > LEAST_LOGIT else LEAST_LOGIT
    for k in range(N_EXPERT):
        x[k] = quick_exp(x[k]) * is_used[k]
        total += x[k]
    total = 1 / total
    for k in range(N_EXPERT):
        x[k] *= total


cdef void logit_slopes(const Row* row, const Weighing* w, float by_gap, Outputs* out) noexcept nogil:
    """Carry the loss's slope in the weighted gap back to the outputs that make the logits."""
    cdef float by_logit[N_EXPERT]
    cdef float total
    for k in range(N_EXPERT):
        total = w.weights[k] * (row.gap[k] - w.gap) * by_gap
        total = total if total < MAX_LOGIT_SLOPE else MAX_LOGIT_SLOPE
        by_logit[k] = total if total > -MAX_LOGIT_SLOPE else -MAX_LOGIT_SLOPE
    for k in range(N_EXPERT):
        out.shape[SHAPE_OF[k]] += by_logit[k]
        out.level[LEVEL_OF[k]] += by_logit[k]
    for j in range(<int> N_TRAIT):
        total = 0
        for k in range(N_EXPERT):
            total += by_logit[k] * row.traits[j][k]
        out.trait[j] = total
