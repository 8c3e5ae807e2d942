# The exact law of one step: a sum of independent integer inputs, each acting on its term.

from libc.math cimport INFINITY, NAN, exp, fabs, floor, log
from libc.stdlib cimport free, qsort, realloc

cdef enum:
    MAX_TABLE = 200_000  # values of one input, on each side of its mean
    MAX_PAIRS = 30_000_000
    MAX_SORTED_PAIRS = 1_000_000
    LATTICE_FILL = 4  # sums are added up in place if that takes at most this many slots a pair

# A likelihood's tables end at exp(-depth) of their largest entry. Outliers lie this deep.
cdef const double SUM_DEPTH = 300
cdef const double PRODUCT_DEPTH = 120
cdef const double SIGNED_PRODUCT_DEPTH = 50


cdef struct Atom:
    double value
    double mass


cdef struct Table:
    # Atoms in order of value. Their true masses are exp(log_scale) times those held.
    Atom* atoms
    size n
    size capacity
    double log_scale  # NaN if the law is too large to list


cdef int reserve(Table* table, size n) except -1 nogil:
    cdef void* grown
    if n > table.capacity:
        grown = realloc(table.atoms, (n + n // 2) * sizeof(Atom))
        if not grown:
            raise MemoryError("There is no room for the table of an exact law.")
        table.atoms = <Atom*> grown
        table.capacity = n + n // 2
    return 0


cdef inline int append(Table* table, double value, double mass) except -1 nogil:
    reserve(table, table.n + 1)
    table.atoms[table.n] = Atom(value, mass)
    table.n += 1
    return 0


cdef struct Convolution:
    Table total
    Table term
    Table pairs


@cython.final
cdef class Tables:
    """Owns the memory of a convolution."""

    cdef Convolution held

    def __dealloc__(self):
        free(self.held.total.atoms)
        free(self.held.term.atoms)
        free(self.held.pairs.atoms)


cdef double log_action(double k, Operator acts, Input given, double x) noexcept nogil:
    """Return the log probability that an input makes ``k`` of the term ``x``."""
    if acts != THINNING:
        total = sum_moments(acts, given.mean, given.variance, x)
        return log_probability(k, total.mean, total.variance, counts())
    if given.variance < FIXED_CHANCE:
        return log_density(k, SimpleLaw(BINOMIAL, x, given.mean * x))
    cdef double total_shape = beta_size(given.mean, given.variance)
    return log_beta_binomial(k, x, given.mean * total_shape, (1 - given.mean) * total_shape)


cdef void reverse(Table* table) noexcept nogil:
    for j in range(table.n // 2):
        table.atoms[j], table.atoms[table.n - 1 - j] = table.atoms[table.n - 1 - j], table.atoms[j]


cdef int tabulate(Table* out, Operator acts, Input given, double x, double upper, double depth) except -1 nogil:
    """List one input's counts up to ``upper``, down to exp(-depth) of the likeliest."""
    cdef double centre = smaller(floor(sum_moments(acts, given.mean, given.variance, x).mean), upper)
    cdef double peak = log_action(centre, acts, given, x), step, k, found
    out.n = 0
    out.log_scale = NAN
    append(out, centre, peak)
    for side in range(2):
        step = 2 * side - 1
        k = centre + step
        while 0 <= k <= upper:
            found = log_action(k, acts, given, x)
            if not found > peak - depth:
                break
            if fabs(k - centre) > MAX_TABLE or k == k + step:
                return spend(200.0 * out.n)
            append(out, k, found)
            peak = larger(peak, found)
            k += step
        if step < 0:
            reverse(out)
    for j in range(out.n):
        out.atoms[j].mass = exp(out.atoms[j].mass - peak) if peak > -INFINITY else 0.0
    out.log_scale = peak
    return spend(200.0 * out.n)


cdef int by_value(const void* first, const void* second) noexcept nogil:
    cdef double a = (<const Atom*> first).value, b = (<const Atom*> second).value
    return (a > b) - (a < b)


cdef int pair_on_lattice(Convolution* c, double stretch, double low, size width) except -1 nogil:
    """Add the term to the total, with a slot for every whole number in the sum's range."""
    reserve(&c.pairs, width)
    c.pairs.n = width
    for slot in range(width):
        c.pairs.atoms[slot] = Atom(low + slot, 0.0)
    for j in range(c.term.n):
        offset = c.term.atoms[j].value * stretch - low
        mass = c.term.atoms[j].mass
        for i in range(c.total.n):  # the clip only matters beyond 2**53, where sums are rounded
            c.pairs.atoms[<size> clip(c.total.atoms[i].value + offset, 0, width - 1)].mass += (
                c.total.atoms[i].mass * mass
            )
    return spend(5.0 * c.term.n * c.total.n)


cdef int pair_by_sorting(Convolution* c, double stretch) except -1 nogil:
    """Add the term to the total by listing and sorting all pairs, for a sum with wide gaps."""
    c.pairs.n = 0
    for j in range(c.term.n):
        for i in range(c.total.n):
            mine = c.total.atoms[i]
            other = c.term.atoms[j]
            append(&c.pairs, mine.value + other.value * stretch, mine.mass * other.mass)
    qsort(c.pairs.atoms, c.pairs.n, sizeof(Atom), by_value)
    return spend(300.0 * c.pairs.n)


cdef int gather_pairs(Convolution* c, double upper, double least_mass) except -1 nogil:
    """Make the pairs the new total, merging equal values and dropping negligible ones."""
    c.total.n = 0
    for slot in range(c.pairs.n):
        pair = c.pairs.atoms[slot]
        if not (pair.mass > least_mass and pair.value <= upper):
            continue
        if c.total.n and c.total.atoms[c.total.n - 1].value == pair.value:
            c.total.atoms[c.total.n - 1].mass += pair.mass
        else:
            append(&c.total, pair.value, pair.mass)
    return 0


cdef bint add_term(Convolution* c, double stretch, double upper, double depth) except -1 nogil:
    """Add ``stretch`` times the tabulated input. Returns whether the sum could be listed."""
    cdef double n_pairs = <double> c.total.n * c.term.n
    if is_gap(c.term.log_scale) or n_pairs > MAX_PAIRS:
        return False
    cdef double first = c.term.atoms[0].value * stretch, last = c.term.atoms[c.term.n - 1].value * stretch
    cdef double low = c.total.atoms[0].value + smaller(first, last)
    cdef double width = c.total.atoms[c.total.n - 1].value + larger(first, last) - low + 1
    if width <= LATTICE_FILL * n_pairs:
        pair_on_lattice(c, stretch, low, <size> width)
    elif n_pairs <= MAX_SORTED_PAIRS:
        pair_by_sorting(c, stretch)
    else:
        return False
    gather_pairs(c, upper, exp(-depth))
    c.total.log_scale += c.term.log_scale
    return c.total.n > 0  # otherwise the sum exceeds ``upper`` all but surely


cdef bint convolve(
    Convolution* c, Operator acts, const Input* inputs, size n_inputs, const double* x, double upper, double depth
) except -1 nogil:
    """Fill ``total``. A finite ``upper`` drops larger values, which is exact only if no input is negative."""
    cdef Operator own
    c.total.n = 0
    c.total.log_scale = 0.0
    append(&c.total, 0.0, 1.0)
    for f in range(n_inputs):
        value = x[<size> inputs[f].term]
        own = acts if inputs[f].term else PRODUCT
        if inputs[f].mean == 0 or value == 0:
            continue
        stretch = inputs[f].sign * (value if own == PRODUCT else 1.0)
        tabulate(&c.term, own, inputs[f], value, floor(upper / fabs(stretch)), depth)
        if not add_term(c, stretch, upper, depth):
            return False
    return True


cdef struct Steps:
    # Cells, each the step that follows given values of a series' terms.
    Operator acts
    const Input* inputs  # by series; the intercept's come first
    size n_inputs
    const double* error_variance  # by series, or NULL if errors are additive
    const uint8_t* non_negative  # by series
    size n_cells
    const int64_t* series
    const double* terms
    size n_terms


cdef Steps read_steps(object model, object series, object terms) except *:
    return Steps(
        model.operator, <Input*> reals(model.inputs), model.inputs.shape[1], reals(model.error_var),
        flags(model.non_negative), len(series), integers(series), reals(terms), terms.shape[1],
    )


cdef double log_transition(Convolution* c, const Steps* s, size cell, double y) except? -1 nogil:
    """Return log P(y) of one cell. The innovation or multiplicative error is not listed, but read at the rest."""
    cdef size i = s.series[cell]
    cdef bint additive = s.error_variance == NULL
    cdef const Input* inputs = s.inputs + i * s.n_inputs
    cdef double depth = SUM_DEPTH if s.acts != PRODUCT else PRODUCT_DEPTH if s.non_negative[i] else SIGNED_PRODUCT_DEPTH
    cdef double upper = y if s.non_negative[i] and (additive or y > 0) else INFINITY, total = -INFINITY, rest
    if not convolve(c, s.acts, inputs + additive, s.n_inputs - additive, s.terms + cell * s.n_terms, upper, depth):
        return NAN
    for a in range(c.total.n):
        atom = c.total.atoms[a]
        if additive:
            rest = log_probability((y - atom.value) * inputs[0].sign, inputs[0].mean, inputs[0].variance, counts())
        else:
            rest = log_probability(y / (1 + atom.value), 1.0, s.error_variance[i], counts())
        total = log_add(total, log(atom.mass) + rest)
    spend(300.0 * c.total.n)
    return total + c.total.log_scale


def log_transitions(model, series, terms, outcomes, result):
    """Write the log probability of each cell's outcome; NaN where the law is too large to list."""
    cdef Tables tables = Tables()
    cdef Steps steps = read_steps(model, series, terms)
    cdef const double* y = reals(outcomes)
    cdef double* out = reals(result)
    with nogil:
        for cell in range(steps.n_cells):
            out[cell] = log_transition(&tables.held, &steps, cell, y[cell])


cdef size list_step(Convolution* c, const Steps* s, size cell, double depth, Atom* out, size room) except -1 nogil:
    """Write the atoms of one cell's law. Returns how many, or 0 if there is no room for them."""
    cdef size i = s.series[cell], n = 0
    if not convolve(c, s.acts, s.inputs + i * s.n_inputs, s.n_inputs, s.terms + cell * s.n_terms, INFINITY, depth):
        return 0
    cdef double base = s.error_variance != NULL, error_variance = s.error_variance[i] if base else 0.0
    tabulate(&c.term, PRODUCT, Input(0, 1, 1, error_variance), 1.0, INFINITY, depth)
    cdef double scale = exp(c.total.log_scale + c.term.log_scale)
    if is_gap(scale) or c.total.n * c.term.n > room:
        return 0
    for a in range(c.total.n):
        for b in range(c.term.n):
            level = c.total.atoms[a]
            error = c.term.atoms[b]
            out[n] = Atom((base + level.value) * error.value, level.mass * error.mass * scale)
            n += 1
    return n


def list_steps(model, series, terms, size first, double depth, size most, result, counts_out):
    """Write rows (value, mass) for the cells from ``first`` on, while there is room. Returns the next cell."""
    cdef Tables tables = Tables()
    cdef Steps steps = read_steps(model, series, terms)
    cdef Atom* out = <Atom*> reals(result)
    cdef int64_t* n_atoms = integers(counts_out)
    cdef size room = len(result), used = 0, cell = first
    with nogil:
        while cell < steps.n_cells and used + most <= room:
            n_atoms[cell] = list_step(&tables.held, &steps, cell, depth, out + used, most)
            used += n_atoms[cell]
            cell += 1
    return cell
