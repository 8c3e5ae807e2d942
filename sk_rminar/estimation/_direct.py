"""A shortcut for the commonest fit: free variances, one to three lags, and no gaps.

The general kernel writes rows for the mean, the residual, the variance and the weights, which do
not fit in the first-level cache together. Here they never leave the registers. That halves the
time of a fit, and the first fit has a third as much to compile. The results are the same.
"""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import kernel, map_blocks, vectorised
from sk_rminar._data.batch import Batch, frozen
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.estimation._linalg import sandwich, solve
from sk_rminar.estimation._stages import (
    CONVERGED,
    INIT,
    PASSES,
    ROWS,
    SUMMED,
    UPPER,
    Tools,
    make_tools,
    variance_step,
)


def is_direct(fit: Fitted, trimmed: Batch) -> Array:
    """Which series can take the shortcut."""
    model, table = fit.model, fit.model.variance.table
    size = len(model.lags) + 1
    free = np.zeros((size + 1, 2 * size + 2, 3))
    free[1:, :size, 0] = np.eye(size)
    suits = (
        1 < size == model.n_mean <= 4
        and np.array_equal(table, free)
        and model.method == "4swls"
        and not (model.drifting or model.pooled or len(trimmed.weights))
    )
    return fit.modelled & (fit.n_known == trimmed.length) & suits


def _series(fit: Fitted, trimmed: Batch) -> tuple[Array, ...]:
    lags = np.array(
        (fit.model.lags * 3)[:3], dtype=np.int64
    )  # a spare place repeats a lag, with coefficient 0
    return frozen(trimmed.values), trimmed.start, trimmed.stop, lags, fit.floor


def fit_direct(fit: Fitted, trimmed: Batch, rows: Array, report: Array, n_jobs: int | None) -> None:
    if not len(rows):
        return
    model, series = fit.model, _series(fit, trimmed)

    def work(lo: int, hi: int) -> None:
        settings = make_tools(model), model.max_iter, float(model.tol), np.zeros((2, 4))
        _fit(*series, rows[lo:hi], fit.positive, *settings, fit.theta, fit.lam, report)

    map_blocks(work, trimmed.length[rows] + 100, n_jobs)
    report[rows, INIT] = fit.mean[rows]


def direct_variances(
    fit: Fitted, trimmed: Batch, rows: Array, out: Array, n_jobs: int | None
) -> None:
    series = _series(fit, trimmed)

    def work(lo: int, hi: int) -> None:
        _variances(*series, rows[lo:hi], fit.theta, fit.lam, out)

    map_blocks(work, trimmed.length[rows] + 100, n_jobs)


@vectorised
def _sweep(
    y: Array,
    lags: Array,
    point: Array,
    floor: float,
    variance: bool,
    meat: bool,
    m: int,
    out: Array,
) -> None:
    """The normal equations of a stage at ``point`` (θ, Λ), or with ``meat`` its scores' products.

    Pass the two flags as constants: numba then compiles a loop without them.
    """
    lost = max(lags[0], lags[1], lags[2])
    x0, x1, x2, x3 = y[lost:], y[lost - lags[0] :], y[lost - lags[1] :], y[lost - lags[2] :]
    t0, t1, t2, t3 = point[0, 0], point[0, 1], point[0, 2], point[0, 3]
    l0, l1, l2, l3 = point[1, 0], point[1, 1], point[1, 2], point[1, 3]
    aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = ay = by = cy = dy = 0.0
    for t in range(len(x0)):
        b, c, d = x1[t], x2[t], x3[t]
        e = x0[t] - (t0 + t1 * b + t2 * c + t3 * d)
        b2, c2, d2 = b * b, c * c, d * d
        v = l0 + l1 * b2 + l2 * c2 + l3 * d2
        weight = 1.0 / (v if v > floor else floor)
        if variance:
            b, c, d, e, weight = b2, c2, d2, e * e, weight * weight
        if meat:
            weight *= e - v if variance else e
            weight *= weight
        wb, wc, wd = weight * b, weight * c, weight * d
        aa, ab, ac, ad = aa + weight, ab + wb, ac + wc, ad + wd
        bb, bc, bd = bb + wb * b, bc + wb * c, bd + wb * d
        cc, cd, dd = cc + wc * c, cd + wc * d, dd + wd * d
        if not meat:
            ay, by, cy, dy = ay + weight * e, by + wb * e, cy + wc * e, dy + wd * e
    sums = (aa, ab, ac, ad, ab, bb, bc, bd, ac, bc, cc, cd, ad, bd, cd, dd, ay, by, cy, dy)
    for j in range(m + 1):
        for k in range(m):
            out[j, k] = sums[4 * (j if j < m else 4) + k]


@kernel
def _fit(
    values: Array,
    start: Array,
    stop: Array,
    lags: Array,
    floor: Array,
    chosen: Array,
    positive: Array,
    tools: Tools,
    max_iter: int,
    tol: float,
    point: Array,
    thetas: Array,
    lams: Array,
    report: Array,
) -> None:
    m, normal, bounds = thetas.shape[1], tools.normal, tools.bounds
    for i in chosen:
        y, theta, lam, lower = (
            values[start[i] : stop[i]],
            thetas[i],
            lams[i],
            bounds[int(positive[i])],
        )
        rows = report[i, ROWS] = len(y) - max(lags[0], lags[1], lags[2])
        for k in range(m):
            point[0, k], point[1, k] = 0.0, 1.0
        for turn in range(2 * max_iter):
            _sweep(y, lags, point, floor[i], False, False, m, normal)
            moved = solve(normal, m, theta, lower, bounds[UPPER], bounds[SUMMED], tools.scratch)
            for k in range(m):
                point[0, k] = theta[k]
            _sweep(y, lags, point, floor[i], True, False, m, normal)
            moved = max(moved, variance_step(normal, m, lam, turn, tools.vectors, tools.scratch))
            for k in range(m):
                point[1, k] = lam[k]
            report[i, PASSES] = turn // 2 + 1
            if turn and moved < rows * tol * tol:
                report[i, CONVERGED] = 1.0
                break


@kernel
def _variances(
    values: Array,
    start: Array,
    stop: Array,
    lags: Array,
    floor: Array,
    chosen: Array,
    thetas: Array,
    lams: Array,
    out: Array,
) -> None:
    m = thetas.shape[1]
    point, active, scratch = np.zeros((2, 4)), np.ones(m), np.zeros((3, m, m))
    bread, meat, cov = np.zeros((m + 1, m)), np.zeros((m + 1, m)), np.zeros((m, m))
    for i in chosen:
        y = values[start[i] : stop[i]]
        for k in range(m):
            point[0, k], point[1, k] = thetas[i, k], lams[i, k]
        for first in (0, m):
            if first:
                _sweep(y, lags, point, floor[i], True, False, m, bread)
                _sweep(y, lags, point, floor[i], True, True, m, meat)
            else:
                _sweep(y, lags, point, floor[i], False, False, m, bread)
                _sweep(y, lags, point, floor[i], False, True, m, meat)
            sandwich(bread[:m], meat, active, m, scratch, cov)
            for k in range(m):
                out[i, first + k] = cov[k, k]
