"""One-step means and variances over the sample, and the shape of the scaled residuals."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._compile import inner, kernel, map_blocks
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.estimation._recursion import update_basis, update_mean, write_variance
from sk_rminar.estimation._workspace import (
    CARRY,
    KEEP,
    MU,
    Data,
    S,
    State,
    V,
    Y,
    at,
    load,
    row,
    workspace,
)

# Bins of a scaled residual z are equal steps of asinh(2z): fine in the middle, wide in the tails.
_BIN_WIDTH, _FIRST_BIN, N_BINS = 0.12, -30, 76


class Filtered(NamedTuple):
    """One entry per point of the trimmed series. ``used`` marks the rows that a fit counts."""

    series: Array
    y: Array
    mean: Array
    var: Array
    used: Array

    @property
    def pearson(self) -> Array:
        return (self.y - self.mean) / np.sqrt(np.maximum(self.var, 1e-300))


def run_filter(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Filtered:
    batch = fit.trim(batch)
    length, data = batch.length, fit.pack(batch)
    first, out = np.cumsum(length) - length, np.empty((3, length.sum()))

    def work(lo: int, hi: int) -> None:
        space = workspace(fit.model, length[lo:hi].max())
        _filter(*space, data, lo, hi, fit.theta, fit.basis, fit.init, first, out)

    map_blocks(work, length + 50, n_jobs)
    series = np.repeat(np.arange(len(batch)), length)
    y = batch.values[ragged_range(batch.start, length)]
    used = np.where(fit.modelled[series], out[2] > 0, ~np.isnan(y))
    return Filtered(series, y, out[0], out[1], used)


def residual_shape(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    """Count, sum and sum of squares of the scaled residuals by bin; one row in all if pooled."""
    seen = run_filter(fit, batch, n_jobs)
    keep = seen.used & fit.modelled[seen.series] & (seen.var > 0)
    z = np.clip(seen.pearson[keep], -1e3, 1e3)
    bins = np.clip(np.floor(np.arcsinh(2 * z) / _BIN_WIDTH) - _FIRST_BIN, 0, N_BINS - 1).astype(int)
    n_rows = 1 if fit.model.pooled else len(fit)
    slot = bins if fit.model.pooled else bins + N_BINS * seen.series[keep]
    sums = [np.bincount(slot, z**power, n_rows * N_BINS) for power in range(3)]
    return np.stack(sums, axis=-1).reshape(n_rows, N_BINS, 3).astype(float)


@inner
def replay(
    s: State,
    w: Array,
    ix: Array,
    data: Data,
    i: int,
    skip: int,
    horizon: int,
    theta: Array,
    basis: Array,
    init: float,
    weights: Array,
) -> None:
    """Load a series and run a fitted model over it, and ``horizon`` steps beyond."""
    load(s, w, ix, data, i, skip, horizon)
    s.init, s.fixed_init, s.plain = init, True, False
    update_mean(s, w, ix, theta)
    if s.carry or horizon == 0:
        update_basis(s, w)
        for to, count in ((at(s, CARRY), len(basis) - 2), (at(s, V), len(basis))):
            for b in range(count):
                weights[b] = basis[b]
            write_variance(s, w, ix, theta, weights, to)


@kernel
def _filter(
    state: Array,
    w: Array,
    ix: Array,
    data: Data,
    lo: int,
    hi: int,
    thetas: Array,
    bases: Array,
    init: Array,
    first: Array,
    out: Array,
) -> None:
    s, weights, zero = state[0], np.zeros(bases.shape[1]), np.int64(0)
    for i in range(lo, hi):
        replay(s, w, ix, data, i, zero, zero, thetas[i], bases[i], init[i], weights)
        mu, v, scale, keep = row(s, w, MU), row(s, w, V), row(s, w, S), row(s, w, KEEP)
        for t in range(s.n):
            out[0, first[i] + t] = mu[t]
            out[1, first[i] + t] = max(v[t], 0.0) * scale[t] ** 2
            out[2, first[i] + t] = t >= s.t0 and keep[t] > 0 and not np.isnan(w[at(s, Y) + t])
