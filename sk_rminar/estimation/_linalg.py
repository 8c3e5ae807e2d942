"""Weighted cross products and small constrained solves: the arithmetic of every stage."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inner, vectorised

# A column is dropped when the earlier ones explain all but this share of it.
COLLINEAR = 1e-12


@vectorised
def combine(w: Array, at: Array, coefs: Array, m: int, const: float, to: int, n: int) -> None:
    """Write ``const + Σ coefs[j]·feature[j]`` at offset ``to``, four features to a sweep."""
    out = w[to : to + n]
    j, fresh = 0, True
    while j < m or fresh:
        a0 = a1 = a2 = a3 = 0  # offset 0 is the row of ones
        c0 = c1 = c2 = c3 = 0.0
        taken = 0
        while j < m and (taken < 4 or coefs[j] == 0.0):
            if coefs[j] != 0.0:
                a0, a1, a2, a3, c0, c1, c2, c3 = at[j], a0, a1, a2, coefs[j], c0, c1, c2
                taken += 1
            j += 1
        x0, x1, x2, x3 = w[a0 : a0 + n], w[a1 : a1 + n], w[a2 : a2 + n], w[a3 : a3 + n]
        if fresh:
            for t in range(n):
                out[t] = const + c0 * x0[t] + c1 * x1[t] + c2 * x2[t] + c3 * x3[t]
        else:
            for t in range(n):
                out[t] += c0 * x0[t] + c1 * x1[t] + c2 * x2[t] + c3 * x3[t]
        fresh = False


@vectorised
def cross(
    w: Array,
    left: Array,
    i: int,
    m: int,
    right: Array,
    j: int,
    k: int,
    weight: int,
    lo: int,
    hi: int,
    out: Array,
) -> None:
    """Weighted products of ``left[i:i+4]`` with ``right[j:j+4]``, of ``m`` and ``k`` features."""
    i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
    j1, j2, j3 = min(j + 1, k - 1), min(j + 2, k - 1), min(j + 3, k - 1)
    x0, x1, x2, x3 = w[left[i] + lo :], w[left[i1] + lo :], w[left[i2] + lo :], w[left[i3] + lo :]
    z0, z1 = w[right[j] + lo :], w[right[j1] + lo :]
    z2, z3 = w[right[j2] + lo :], w[right[j3] + lo :]
    v = w[weight + lo :]
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = 0.0
    for t in range(hi - lo):
        a, b, c, d = v[t] * x0[t], v[t] * x1[t], v[t] * x2[t], v[t] * x3[t]
        e, f, g, h = z0[t], z1[t], z2[t], z3[t]
        a0, a1, a2, a3 = a0 + a * e, a1 + a * f, a2 + a * g, a3 + a * h
        b0, b1, b2, b3 = b0 + b * e, b1 + b * f, b2 + b * g, b3 + b * h
        c0, c1, c2, c3 = c0 + c * e, c1 + c * f, c2 + c * g, c3 + c * h
        d0, d1, d2, d3 = d0 + d * e, d1 + d * f, d2 + d * g, d3 + d * h
    out[i, j], out[i, j1], out[i, j2], out[i, j3] = a0, a1, a2, a3
    out[i1, j], out[i1, j1], out[i1, j2], out[i1, j3] = b0, b1, b2, b3
    out[i2, j], out[i2, j1], out[i2, j2], out[i2, j3] = c0, c1, c2, c3
    out[i3, j], out[i3, j1], out[i3, j2], out[i3, j3] = d0, d1, d2, d3


@vectorised
def gram(
    w: Array, at: Array, m: int, target: int, weight: int, lo: int, hi: int, out: Array
) -> float:
    """Normal equations over rows ``lo:hi``: the matrix in ``out[:m]``, the right side in ``out[m]``.

    Returns the target's weighted sum of squares. Four features share a sweep, so that their sums
    stay in registers.
    """
    y, v = w[target + lo :], w[weight + lo :]
    yy = 0.0
    for i in range(0, m, 4):
        i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
        x0, x1, x2, x3 = w[at[i] + lo :], w[at[i1] + lo :], w[at[i2] + lo :], w[at[i3] + lo :]
        aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = ay = by = cy = dy = yy = 0.0
        for t in range(hi - lo):
            a, b, c, d, e = x0[t], x1[t], x2[t], x3[t], y[t]
            va, vb, vc, vd = v[t] * a, v[t] * b, v[t] * c, v[t] * d
            aa, ab, ac, ad, ay = aa + va * a, ab + va * b, ac + va * c, ad + va * d, ay + va * e
            bb, bc, bd, by = bb + vb * b, bc + vb * c, bd + vb * d, by + vb * e
            cc, cd, cy = cc + vc * c, cd + vc * d, cy + vc * e
            dd, dy, yy = dd + vd * d, dy + vd * e, yy + v[t] * e * e
        out[i, i], out[i, i1], out[i, i2], out[i, i3] = aa, ab, ac, ad
        out[i1, i1], out[i1, i2], out[i1, i3] = bb, bc, bd
        out[i2, i2], out[i2, i3], out[i3, i3] = cc, cd, dd
        out[m, i], out[m, i1], out[m, i2], out[m, i3] = ay, by, cy, dy
        for j in range(i + 4, m, 4):
            cross(w, at, i, m, at, j, m, weight, lo, hi, out)
    for i in range(m):
        for j in range(i):
            out[i, j] = out[j, i]
    return yy


@inner
def factor(normal: Array, m: int, free: Array, ldl: Array) -> None:
    """LDL' of the block where ``free`` is set; the diagonal holds 1/D, or 0 for a dropped column.

    Pivots are judged against their own column, so the columns' scales do not matter.
    """
    for j in range(m):
        pivot = normal[j, j]
        for k in range(j):
            value = 0.0
            if free[j] and ldl[k, k]:
                value = normal[j, k]
                for r in range(k):
                    value -= ldl[r, j] * ldl[k, r]
            ldl[k, j], ldl[j, k] = value, value * ldl[k, k]
            pivot -= value * ldl[j, k]
        ldl[j, j] = 1.0 / pivot if free[j] and pivot > COLLINEAR * normal[j, j] else 0.0


@inner
def substitute(ldl: Array, m: int, x: Array) -> None:
    """Solve in place with a factor from ``factor``; dropped columns get 0."""
    for j in range(m):
        for k in range(j):
            x[j] -= ldl[j, k] * x[k]
    for j in range(m - 1, -1, -1):
        x[j] *= ldl[j, j]
        for k in range(j + 1, m):
            x[j] -= ldl[k, j] * x[k]


def solver_scratch(size: int) -> Array:
    return np.zeros((size + 5, size))


@inner
def solve(
    normal: Array, m: int, x: Array, lower: Array, upper: Array, summed: Array, scratch: Array
) -> float:
    """Move ``x`` to the least squares solution within its bounds, by an active set method.

    ``normal`` holds the equations of the step, as ``gram`` writes them for the residuals at
    ``x``, which must be feasible. The entries marked in ``summed`` keep their sum. Returns the
    step's squared length in the metric of the equations.
    """
    free, slope, step, along, moved = (
        scratch[-1],
        scratch[-2],
        scratch[-3],
        scratch[-4],
        scratch[-5],
    )
    heaviest = 0.0
    for j in range(m):
        slope[j], moved[j] = normal[m, j], 0.0
        blocked = (x[j] <= lower[j] and slope[j] < 0) or (x[j] >= upper[j] and slope[j] > 0)
        free[j] = lower[j] < upper[j] and not blocked
        heaviest = max(heaviest, normal[j, j] * summed[j])
    if heaviest:  # no effect on a step that keeps the sum, but it makes the matrix regular
        for j in range(m):
            for k in range(m):
                normal[j, k] += heaviest * summed[j] * summed[k]
    for _ in range(4 * m + 20):
        factor(normal, m, free, scratch)
        for j in range(m):
            step[j], along[j] = slope[j], summed[j]
        substitute(scratch, m, step)
        price = 0.0
        if heaviest:
            substitute(scratch, m, along)
            excess = room = 0.0
            for j in range(m):
                excess, room = excess + summed[j] * step[j], room + summed[j] * along[j]
            price = excess / room if room else 0.0
            for j in range(m):
                step[j] -= price * along[j]
        length, blocker = 1.0, -1
        for j in range(m):
            if step[j]:
                reach = ((upper[j] if step[j] > 0 else lower[j]) - x[j]) / step[j]
                if reach < length:
                    length, blocker = max(reach, 0.0), j
        for j in range(m):
            x[j] = min(max(x[j] + length * step[j], lower[j]), upper[j])
            moved[j] += length * step[j]
            for k in range(m):
                slope[k] -= normal[j, k] * length * step[j]
        if blocker >= 0:
            x[blocker], free[blocker] = upper[blocker] if step[blocker] > 0 else lower[blocker], 0
            continue
        best, entering = 0.0, -1
        for j in range(m):
            if not free[j] and lower[j] < upper[j] and normal[j, j] > 0:
                pull = (slope[j] - price * summed[j]) * (1.0 if x[j] <= lower[j] else -1.0)
                if pull > 1e-13 * abs(normal[m, j]) and pull * pull / normal[j, j] > best:
                    best, entering = pull * pull / normal[j, j], j
        if entering < 0:
            break
        free[entering] = 1.0
    size = 0.0
    for j in range(m):
        size += moved[j] * (normal[m, j] - slope[j])
    return size


@inner
def first_dropped(scratch: Array, first: int, count: int) -> int:
    """After ``solve``: which of these columns, counted from 1, was first found collinear, or 0."""
    for j in range(first, first + count):
        if scratch[-1, j] and not scratch[j, j]:
            return j - first + 1
    return 0


@inner
def sandwich(bread: Array, meat: Array, active: Array, m: int, scratch: Array, out: Array) -> None:
    """bread⁻¹·meat·bread⁻ᵀ, for a bread that is symmetric but for its corner ``[m:, :m]``."""
    size, ldl, inverse, half = len(bread), scratch[0], scratch[1], scratch[2]
    for j in range(size):
        for k in range(size):
            half[j, k] = bread[j, k] if (j < m) == (k < m) else 0.0
    factor(half, size, active, ldl)
    for j in range(size):  # row j of ``inverse`` is column j of the bread's inverse
        column = inverse[j]
        for k in range(size):
            column[k] = k == j
        substitute(ldl, size, column)
        if j < m < size:
            for r in range(size):
                half[0, r] = 0.0
                for k in range(m if r >= m else 0):
                    half[0, r] -= bread[r, k] * column[k]
            substitute(ldl, size, half[0])
            for r in range(m, size):
                column[r] = half[0, r]
    for j in range(size):
        for k in range(size):
            total = 0.0
            for r in range(size):
                total += meat[j, r] * inverse[r, k]
            half[j, k] = total
    for j in range(size):
        for k in range(j + 1):
            total = 0.0
            for r in range(size):
                total += inverse[r, j] * half[r, k]
            lost = (active[j] and not ldl[j, j]) or (active[k] and not ldl[k, k])
            out[j, k] = out[k, j] = np.nan if lost else total
