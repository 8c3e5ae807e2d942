# Weighted cross products and small bounded solves: the arithmetic of every stage.

from libc.math cimport NAN, fabs

cdef const double COLLINEAR = 1e-12  # a column is dropped when the earlier ones explain all but this share
cdef const double LEAST_PULL = 1e-13  # of an equation's right side: a weaker pull from a bound is rounding error


cdef struct Equations:
    # The normal equations of a regression.
    size n  # unknowns
    double** matrix  # X'WX
    double* right  # X'Wy


cdef Equations new_equations(size n, Arena arena) except *:
    return Equations(n, arena.rows(n, n), arena.reals(n))


cdef struct Block:
    # Sums over rows for four features, the last of which may be repeated to make up the number.
    double aa, ab, ac, ad, bb, bc, bd, cc, cd, dd
    double ay, by, cy, dy, yy


cdef inline void add_to_block(Block* s, double w, double a, double b, double c, double d, double y) noexcept nogil:
    cdef double wa = w * a, wb = w * b, wc = w * c, wd = w * d
    s.aa += wa * a
    s.ab += wa * b
    s.ac += wa * c
    s.ad += wa * d
    s.ay += wa * y
    s.bb += wb * b
    s.bc += wb * c
    s.bd += wb * d
    s.by += wb * y
    s.cc += wc * c
    s.cd += wc * d
    s.cy += wc * y
    s.dd += wd * d
    s.dy += wd * y
    s.yy += w * y * y


cdef inline Block empty_block() noexcept nogil:
    return Block(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0)


cdef inline void store_matrix(Equations* out, size first, Block s) noexcept nogil:
    """Store a block's products. It is inlined, so that the compiler drops the sums that are not stored."""
    cdef double[4][4] matrix = [
        [s.aa, s.ab, s.ac, s.ad], [s.ab, s.bb, s.bc, s.bd], [s.ac, s.bc, s.cc, s.cd], [s.ad, s.bd, s.cd, s.dd]
    ]
    cdef size width = min(out.n - first, 4)
    for j in range(width):
        for k in range(width):
            out.matrix[first + j][first + k] = matrix[j][k]


cdef inline void store_right(Equations* out, size first, Block s) noexcept nogil:
    cdef double[4] right = [s.ay, s.by, s.cy, s.dy]
    for j in range(min(out.n - first, 4)):
        out.right[first + j] = right[j]


cdef void store_block(Equations* out, size first, Block s) noexcept nogil:
    store_matrix(out, first, s)
    store_right(out, first, s)


cdef void cross_block(
    double** features, size i, size i_end, size j, size j_end, const double* weight, size lo, size hi, double** out
) noexcept nogil:
    """Weighted products of up to three features from ``i`` with up to four from ``j``.

    Twelve sums and their operands fill the sixteen vector registers.
    """
    cdef size i1 = min(i + 1, i_end - 1), i2 = min(i + 2, i_end - 1)
    cdef size j1 = min(j + 1, j_end - 1), j2 = min(j + 2, j_end - 1), j3 = min(j + 3, j_end - 1)
    cdef double a0 = 0, a1 = 0, a2 = 0, a3 = 0, b0 = 0, b1 = 0, b2 = 0, b3 = 0, c0 = 0, c1 = 0, c2 = 0, c3 = 0
    cdef double a, b, c, e, f, g, h
    for t in range(lo, hi):
        a = weight[t] * features[i][t]
        b = weight[t] * features[i1][t]
        c = weight[t] * features[i2][t]
        e = features[j][t]
        f = features[j1][t]
        g = features[j2][t]
        h = features[j3][t]
        a0 += a * e
        a1 += a * f
        a2 += a * g
        a3 += a * h
        b0 += b * e
        b1 += b * f
        b2 += b * g
        b3 += b * h
        c0 += c * e
        c1 += c * f
        c2 += c * g
        c3 += c * h
    out[i][j] = a0
    out[i][j1] = a1
    out[i][j2] = a2
    out[i][j3] = a3
    out[i1][j] = b0
    out[i1][j1] = b1
    out[i1][j2] = b2
    out[i1][j3] = b3
    out[i2][j] = c0
    out[i2][j1] = c1
    out[i2][j2] = c2
    out[i2][j3] = c3


cdef double normal_equations(
    Equations* out, double** features, const double* target, const double* weight, size lo, size hi
) except? -1 nogil:
    """Fill the weighted normal equations of the rows ``lo:hi``. Returns the target's sum of squares."""
    cdef size m = out.n, last = out.n - 1, i, j
    cdef Block block = empty_block()
    for i in range(0, m, 4):
        a = features[i]
        b = features[min(i + 1, last)]
        c = features[min(i + 2, last)]
        d = features[min(i + 3, last)]
        block = empty_block()
        for t in range(lo, hi):
            add_to_block(&block, weight[t], a[t], b[t], c[t], d[t], target[t])
        store_block(out, i, block)
        for j in range(i + 4, m, 3):
            cross_block(features, j, m, i, m, weight, lo, hi, out.matrix)
        spend(<double> (hi - lo) * (m - i + 10))
    for i in range(m):
        for j in range(i):
            out.matrix[j][i] = out.matrix[i][j]
    return block.yy


cdef struct Factor:
    # LDL' of the rows and columns that are free. The diagonal holds 1/D, or 0 for a dropped column.
    size n
    double** cells
    uint8_t* free  # by column: it is not held at a bound


cdef Factor new_factor(size n, Arena arena) except *:
    return Factor(n, arena.rows(n, n), <uint8_t*> arena.take(n))


cdef void factorise(Factor* f, double** matrix) noexcept nogil:
    """Factorise the free rows and columns. Each pivot is judged against its own column, whatever its scale."""
    cdef double** ldl = f.cells
    cdef double pivot, value
    for j in range(f.n):
        pivot = matrix[j][j]
        for k in range(j):  # row j holds L·D until it is complete
            value = 0.0
            if f.free[j] and ldl[k][k]:
                value = matrix[j][k]
                for r in range(k):
                    value -= ldl[j][r] * ldl[k][r]
            ldl[j][k] = value
        for k in range(j):
            value = ldl[j][k]
            ldl[j][k] = ldl[k][j] = value * ldl[k][k]
            pivot -= value * ldl[j][k]
        ldl[j][j] = 1 / pivot if f.free[j] and pivot > COLLINEAR * matrix[j][j] else 0.0


cdef void substitute(const Factor* f, double* x) noexcept nogil:
    """Solve in place. Dropped columns get 0."""
    for j in range(f.n):
        x[j] -= dot(f.cells[j], x, j)
    for j in range(f.n - 1, -1, -1):
        x[j] = x[j] * f.cells[j][j] - dot(f.cells[j] + j + 1, x + j + 1, f.n - j - 1)


cdef void inverse_column(const Factor* f, size j, double* out) noexcept nogil:
    fill(out, f.n, 0.0)
    out[j] = 1.0
    substitute(f, out)


cdef inline bint is_dropped(const Factor* f, size j) noexcept nogil:
    return f.free[j] and not f.cells[j][j]


cdef inline double dot(const double* a, const double* b, size n) noexcept nogil:
    cdef double total = 0
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef struct Bounds:
    const double* lower
    const double* upper
    const double* summed  # 1 for the entries that must keep their sum, else 0


cdef struct Solver:
    Factor factor
    double* slope  # of the objective, at the present point
    double* step  # of the free entries
    double* sum_response  # how the solution answers a price on the sum
    double* moved  # the steps so far


cdef Solver new_solver(size n, Arena arena) except *:
    return Solver(new_factor(n, arena), arena.reals(n), arena.reals(n), arena.reals(n), arena.reals(n))


cdef bint stiffen_sum(Equations* eq, const double* summed, double times) noexcept nogil:
    """Penalise any change of the sum. That leaves a step that keeps it as it is, and the matrix regular."""
    cdef double heaviest = 0
    for j in range(eq.n):
        heaviest = larger(heaviest, times * eq.matrix[j][j] * summed[j])
    for j in range(eq.n if heaviest else 0):
        for k in range(eq.n):
            eq.matrix[j][k] += heaviest * summed[j] * summed[k]
    return heaviest > 0


cdef double free_step(Solver* w, Equations* eq, const double* summed) noexcept nogil:
    """The best step of the free entries. Returns the price that keeps their sum, if ``summed`` is given."""
    cdef double room, price
    factorise(&w.factor, eq.matrix)
    copy(w.step, w.slope, eq.n)
    substitute(&w.factor, w.step)
    if not summed:
        return 0.0
    copy(w.sum_response, summed, eq.n)
    substitute(&w.factor, w.sum_response)
    room = dot(summed, w.sum_response, eq.n)
    price = dot(summed, w.step, eq.n) / room if room else 0.0
    for j in range(eq.n):
        w.step[j] -= price * w.sum_response[j]
    return price


cdef bint step_to_bound(Solver* w, Equations* eq, Bounds bounds, double* x) noexcept nogil:
    """Take the step as far as the bounds allow. Returns whether one stopped it; that entry is then held."""
    cdef double length = 1, reach
    cdef size blocker = -1
    for j in range(eq.n):
        if w.step[j]:
            reach = ((bounds.upper[j] if w.step[j] > 0 else bounds.lower[j]) - x[j]) / w.step[j]
            if reach < length:
                length = larger(reach, 0)
                blocker = j
    for j in range(eq.n):
        x[j] = clip(x[j] + length * w.step[j], bounds.lower[j], bounds.upper[j])
        w.moved[j] += length * w.step[j]
        w.slope[j] -= length * dot(eq.matrix[j], w.step, eq.n)
    if blocker >= 0:
        x[blocker] = bounds.upper[blocker] if w.step[blocker] > 0 else bounds.lower[blocker]
        w.factor.free[blocker] = False
    return blocker >= 0


cdef bint release_bound(Solver* w, Equations* eq, Bounds bounds, const double* x, double price) noexcept nogil:
    """Free the held entry that gains most by leaving its bound. Returns whether there is one."""
    cdef double best = 0, pull
    cdef size entering = -1
    for j in range(eq.n):
        if not w.factor.free[j] and bounds.lower[j] < bounds.upper[j] and eq.matrix[j][j] > 0:
            pull = (w.slope[j] - price * bounds.summed[j]) * (1 if x[j] <= bounds.lower[j] else -1)
            if pull > LEAST_PULL * fabs(eq.right[j]) and pull * pull / eq.matrix[j][j] > best:
                best = pull * pull / eq.matrix[j][j]
                entering = j
    if entering >= 0:
        w.factor.free[entering] = True
    return entering >= 0


cdef double solve(Solver* w, Equations* eq, Bounds bounds, double* x) except? -1 nogil:
    """Move a feasible ``x`` to the least squares solution within its bounds, by an active set method.

    The equations are those of the residuals at ``x``. Returns the step's squared length in their metric.
    """
    cdef double price, length = 0
    for j in range(eq.n):
        w.slope[j] = eq.right[j]
        w.moved[j] = 0.0
        w.factor.free[j] = bounds.lower[j] < bounds.upper[j] and not (
            (x[j] <= bounds.lower[j] and w.slope[j] < 0) or (x[j] >= bounds.upper[j] and w.slope[j] > 0)
        )
    cdef bint keeps_sum = stiffen_sum(eq, bounds.summed, 1.0)
    for _ in range(4 * eq.n + 20):
        price = free_step(w, eq, bounds.summed if keeps_sum else NULL)
        if eq.n > 16:
            spend(<double> eq.n * eq.n * eq.n)
        if not step_to_bound(w, eq, bounds, x) and not release_bound(w, eq, bounds, x, price):
            break
    for j in range(eq.n):
        length += w.moved[j] * (eq.right[j] - w.slope[j])
    return length


cdef struct Sandwich:
    # bread⁻¹·meat·bread⁻ᵀ. The bread has two symmetric blocks, and a corner below the first.
    size n_first  # the size of the first block
    Factor factor
    double** blocks
    double** corner  # by row of the second block
    double** meat
    double** inverse  # row j is column j of the bread's inverse
    double** half  # meat·bread⁻ᵀ
    double* passed_on  # scratch


cdef Sandwich new_sandwich(size n, size n_first, Arena arena) except *:
    return Sandwich(
        n_first, new_factor(n, arena), arena.rows(n, n), arena.rows(n - n_first, n_first),
        arena.rows(n, n), arena.rows(n, n), arena.rows(n, n), arena.reals(n),
    )


cdef void invert_bread(Sandwich* w) noexcept nogil:
    cdef size n = w.factor.n, m = w.n_first
    factorise(&w.factor, w.blocks)
    for j in range(n):
        inverse_column(&w.factor, j, w.inverse[j])
        if j < m < n:
            fill(w.passed_on, m, 0.0)
            for r in range(m, n):
                w.passed_on[r] = -dot(w.corner[r - m], w.inverse[j], m)
            substitute(&w.factor, w.passed_on)
            copy(w.inverse[j] + m, w.passed_on + m, n - m)


cdef void write_sandwich(Sandwich* w, double* out) noexcept nogil:
    """Write the covariance matrix, with NaN for a parameter that the data do not identify."""
    cdef size n = w.factor.n
    invert_bread(w)
    for j in range(n):
        combine(w.half[j], n, 0.0, w.meat[j], w.inverse, n)
    for j in range(n):
        for r in range(n):
            w.passed_on[r] = w.inverse[r][j]
        combine(out + j * n, n, 0.0, w.passed_on, w.half, n)
        for k in range(j + 1):
            if is_dropped(&w.factor, j) or is_dropped(&w.factor, k):
                out[j * n + k] = NAN
            out[k * n + j] = out[j * n + k]
