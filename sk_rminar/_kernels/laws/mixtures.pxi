# Batches of finite mixtures. Cell c mixes parts[first[c] : first[c] + count[c]].

from libc.math cimport INFINITY, NAN, floor, log


cdef struct LawPart:
    double weight
    double kind  # a Kind, which says what a and b are
    double a
    double b
    double trials  # of a beta-binomial law; otherwise 0


cdef struct Mixtures:
    size n_cells
    int64_t* first
    int64_t* count
    LawPart* parts
    double* mean  # by cell, like the rest
    double* variance
    const uint8_t* non_negative
    const uint8_t* is_integer


cdef Mixtures read_mixtures(object given) except *:
    return Mixtures(
        len(given.first), integers(given.first), integers(given.count), <LawPart*> reals(given.parts),
        reals(given.mean), reals(given.var), flags(given.non_negative), flags(given.is_integer),
    )


cdef inline SimpleLaw law_of(LawPart part) noexcept nogil:
    return SimpleLaw(<Kind> <int> part.kind, part.a, part.b)


cdef inline bint is_beta_binomial(LawPart part) noexcept nogil:
    return law_of(part).kind == BETA_BINOMIAL


cdef inline double part_log_density(double y, LawPart part) noexcept nogil:
    if is_beta_binomial(part):
        return log_beta_binomial(y, part.trials, part.a, part.b)
    return log_density(y, law_of(part))


cdef const double LARGEST = 1e140  # so that squares stay finite


cdef Component mixed_moments(const Component* given, size n, Support on) noexcept nogil:
    """Return the moments of the laws that ``match`` gives, which may have more variance than was asked for."""
    cdef double mass = 0, mean = 0, squares = 0, centre, step, width
    for k in range(n):
        centre = clip(given[k].mean, 0.0 if on.non_negative else -LARGEST, LARGEST)
        mass += given[k].weight
        step = centre - mean
        mean += step * (given[k].weight / mass) if given[k].weight else 0.0
        width = clip(given[k].variance, least_variance(centre) if on.is_integer else 0.0, LARGEST)
        squares += given[k].weight * ((width if centre or not on.non_negative else 0.0) + step * (centre - mean))
    return Component(mass, mean, squares / mass) if mass else Component(0.0, NAN, NAN)


cdef inline size add_part(LawPart* out, double weight, SimpleLaw law) noexcept nogil:
    if weight > 0:
        out[0] = LawPart(weight, <int> law.kind, law.a, law.b, 0.0)
    return weight > 0


def expand(piece, result, size used):
    """Fill the piece's cells of ``result``, after the parts ``used``. Returns how many are used then."""
    cdef Mixtures out = read_mixtures(result)
    cdef const Component* given = <Component*> reals(piece.components)
    cdef const int64_t* cells = integers(piece.cells)
    cdef const int64_t* counts = integers(piece.counts)
    cdef size n_cells = len(piece.cells)
    with nogil:
        for number in range(n_cells):
            c = cells[number]
            n = counts[number]
            if not n:
                continue
            on = Support(out.non_negative[c], out.is_integer[c])
            total = mixed_moments(given, n, on)
            out.first[c] = used
            out.mean[c] = total.mean
            out.variance[c] = total.variance
            for k in range(n):
                blend = match(clip(given[k].mean, -LARGEST, LARGEST), smaller(given[k].variance, LARGEST), on)
                weight = given[k].weight / total.weight
                used += add_part(out.parts + used, weight * (1 - blend.share), blend.main)
                used += add_part(out.parts + used, weight * blend.share, blend.wider)
            out.count[c] = used - out.first[c]
            given += n
            spend(50 * n)
    return used


def log_densities(mixtures, outcomes, result):
    """Write each cell's log density at its outcome."""
    cdef Mixtures laws = read_mixtures(mixtures)
    cdef const double* y = reals(outcomes)
    cdef double* out = reals(result)
    with nogil:
        for c in range(laws.n_cells):
            out[c] = -INFINITY if laws.count[c] else NAN
            for k in range(laws.first[c], laws.first[c] + laws.count[c]):
                out[c] = log_add(out[c], log(laws.parts[k].weight) + part_log_density(y[c], laws.parts[k]))
            spend(300 * laws.count[c])


def running_sums(cell_bounds, masses):
    """Accumulate, in place, between each pair of bounds."""
    cdef const int64_t* bounds = integers(cell_bounds)
    cdef double* mass = reals(masses)
    cdef size n_cells = len(cell_bounds) - 1
    with nogil:
        for c in range(n_cells):
            for k in range(bounds[c] + 1, bounds[c + 1]):
                mass[k] += mass[k - 1]


def atom_cdf(cell_bounds, atom_values, masses_up_to, cells, outcomes, result):
    """Write the mass of each cell's atoms at or below its outcome."""
    cdef const int64_t* bounds = integers(cell_bounds)
    cdef const int64_t* cell = integers(cells)
    cdef const double* values = reals(atom_values)
    cdef const double* mass = reals(masses_up_to)
    cdef const double* y = reals(outcomes)
    cdef double* out = reals(result)
    cdef size n = len(result), low, high, middle
    with nogil:
        for i in range(n):
            low = bounds[cell[i]]
            high = bounds[cell[i] + 1]
            while low < high:
                middle = (low + high) // 2
                if values[middle] <= y[i]:
                    low = middle + 1
                else:
                    high = middle
            out[i] = mass[low - 1] if low > bounds[cell[i]] else 0.0
            spend(30)
