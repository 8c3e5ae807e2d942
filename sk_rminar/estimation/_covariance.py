"""Sandwich covariances of the mean and variance parameters together."""

from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import kernel, map_blocks, vectorised
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._direct import direct_variances, is_direct
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.estimation._linalg import cross, gram, sandwich
from sk_rminar.estimation._recursion import update_basis, update_jacobian, update_mean
from sk_rminar.estimation._stages import (
    SUMMED,
    UPPER,
    WEIGHTS,
    Tools,
    make_tools,
    reweigh,
    update_variance,
    variance_equations,
)
from sk_rminar.estimation._workspace import (
    JAC,
    KEEP,
    PART,
    SPARE,
    W2,
    A,
    B,
    Data,
    E,
    S,
    State,
    V,
    W,
    at,
    load,
    row,
    workspace,
)


def standard_errors(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    """Square roots of the diagonals of ``covariance``, without holding all of those at once."""
    out = np.full((len(fit), len(fit.model.names)), np.nan)
    trimmed = fit.trim(batch)
    direct = is_direct(fit, trimmed)
    direct_variances(fit, trimmed, np.flatnonzero(direct), out, n_jobs)
    rest = np.flatnonzero(fit.modelled & ~direct)
    step = len(fit) if fit.model.pooled else 1 + 10_000_000 // out.shape[1] ** 2
    for first in range(0, len(rest), step):
        rows = rest[first : first + step]
        out[rows] = np.einsum("nii->ni", covariance(fit.take(rows), batch.take(rows), n_jobs))
    constant = ~fit.modelled & (fit.n_known > 1) & (not fit.model.log_link)
    out[constant, 0] = fit.basis[constant, 0] / fit.n_known[constant]
    return np.sqrt(np.maximum(out, 0.0))


def covariance(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    """The covariance matrix of each series' parameters; NaN for one that is not identified."""
    if fit.likelihood_cov is not None:
        return fit.likelihood_cov
    model, untrimmed = fit.model, batch
    batch = fit.trim(batch)
    size = len(model.names)
    data, chosen = fit.pack(batch), np.flatnonzero(fit.modelled)
    out = np.full((len(batch), size, size), np.nan)
    own = np.isin(model.names, ["intercept", *model.variance.scale])

    def work(lo: int, hi: int) -> Array:
        rows, tools = chosen[lo:hi], make_tools(model)
        tools.bounds[SUMMED] *= model.drifting
        space = workspace(model, batch.length[rows].max())
        equations = np.zeros((2, len(rows) if model.pooled else 1, size, size))
        _covariances(*space, tools, data, rows, fit.theta, fit.lam, fit.prior, equations, out)
        return _concentrate(equations, own) if model.pooling == "global" else equations[:, 0]

    totals = map_blocks(work, batch.length[chosen] + 20 * size, n_jobs)
    if model.pooling == "global" and totals:
        bread, meat = np.sum(totals, axis=0)
        inverse = _scaled_inverse(bread)
        out[np.ix_(chosen, ~own, own)] = out[np.ix_(chosen, own, ~own)] = 0.0
        out[np.ix_(chosen, ~own, ~own)] = inverse @ meat @ inverse.T
    if model.pooling == "partial":  # each series also inherits the error of what is shared
        as_one = replace(fit, model=replace(model, pooling="global"), prior=0 * fit.prior)
        shared = covariance(as_one, untrimmed, n_jobs)
        dispersion = ~own & (np.arange(size) >= model.n_mean)
        out[:, dispersion] = out[:, :, dispersion] = 0.0
        out += shared * np.outer(~own, ~own)
    return out


def _scaled_inverse(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., None] * scale[..., None, :]
    return np.linalg.pinv(matrix / outer) / outer


def _concentrate(equations: Array, own: Array) -> Array:
    """Sum bread and meat over series for the shared parameters, partialling out each one's own."""
    bread, meat = equations
    shared = np.eye(len(own))[~own]
    slopes = bread[:, ~own][:, :, own] @ _scaled_inverse(bread[:, own][:, :, own])
    project = shared - slopes @ np.eye(len(own))[own]
    return np.stack([project @ bread @ shared.T, project @ meat @ project.mT]).sum(axis=1)


@vectorised
def _score_weights(s: State, w: Array) -> None:
    """Overwrite A, B and V with the weights of the meat's mean, variance and cross blocks."""
    e, scale, keep, v = row(s, w, E), row(s, w, S), row(s, w, KEEP), row(s, w, V)
    first, second, a, b = row(s, w, W), row(s, w, W2), row(s, w, A), row(s, w, B)
    for t in range(s.n):
        size = e[t] / scale[t] if s.scaled else e[t]
        mean_score, variance_score = first[t] * e[t], second[t] * (size * size - v[t])
        share = 1.0 / keep[t] if keep[t] > 0 else 0.0  # a weight counts as that many rows
        a[t], b[t] = share * mean_score**2, share * variance_score**2
        v[t] = share * mean_score * variance_score


@kernel
def _covariances(
    state: Array,
    w: Array,
    ix: Array,
    tools: Tools,
    data: Data,
    chosen: Array,
    thetas: Array,
    lams: Array,
    priors: Array,
    equations: Array,
    out: Array,
) -> None:
    s = state[0]
    m, free, zero = s.n_mean, s.n_free, np.int64(0)
    size, normal, table, weights = m + free, tools.normal, tools.table, tools.vectors[WEIGHTS]
    scratch = np.zeros((3, size, size))
    active, theta, slope = np.zeros(size), np.zeros(m), np.zeros((m, s.cap if s.varying else 0))
    for number in range(len(chosen)):
        i, slot = chosen[number], min(number, equations.shape[1] - 1)
        bread, meat = equations[0, slot], equations[1, slot]
        load(s, w, ix, data, i, zero, zero)
        v = row(s, w, V)
        # Where V moves with θ, the error in θ passes on to Λ. Differences give that slope.
        for j in range(0 if s.varying and free else m, m + 1):
            for k in range(m):
                theta[k] = thetas[i, k]
            if j < m:
                theta[j] += 1e-6 * abs(theta[j]) + 1e-9
            update_mean(s, w, ix, theta)
            update_basis(s, w)
            update_variance(s, w, ix, table, weights, theta, lams[i])
            if j < m:
                for t in range(s.n):
                    slope[j, t] = v[t] * (w[at(s, S) + t] ** 2)
        reweigh(s, w)
        if not s.linear:
            update_jacobian(s, w, ix, theta)
        squares = gram(w, ix[JAC], m, at(s, E), at(s, W), s.t0, s.n, normal)
        stiff = 0.0
        for j in range(m):
            stiff = max(stiff, 1e7 * normal[j, j] * tools.bounds[SUMMED, j])
        for j in range(m):
            for k in range(m):
                bread[j, k] = (
                    normal[j, k] + stiff * tools.bounds[SUMMED, j] * tools.bounds[SUMMED, k]
                )
            bread[j, j] += priors[i, j] * squares / s.rows
            active[j] = tools.bounds[int(s.positive), j] < tools.bounds[UPPER, j]
        if free:
            variance_equations(s, w, ix, table, weights, theta, normal)
        for r in range(free):
            active[m + r] = 1.0
            for k in range(free):
                bread[m + r, m + k] = normal[r, k]
            for j in range(m):
                total = 0.0
                if s.varying:
                    for t in range(s.t0, s.n):
                        change = slope[j, t] / w[at(s, S) + t] ** 2 - v[t]
                        total += w[at(s, W2) + t] * w[ix[PART, r] + t] * change
                bread[m + r, j] = total / (1e-6 * abs(theta[j]) + 1e-9)

        _score_weights(s, w)
        for j in range(size):
            ix[SPARE, j] = ix[JAC, j] if j < m else ix[PART, j - m]
        for j in range(0, m, 4):
            for k in range(m, size, 4):
                cross(w, ix[SPARE], j, m, ix[SPARE], k, size, at(s, V), s.t0, s.n, meat)
        for first, count, weight in ((zero, m, A), (m, free, B)):
            gram(w, ix[SPARE, first:], count, at(s, E), at(s, weight), s.t0, s.n, normal)
            for j in range(count):
                for k in range(count):
                    meat[first + j, first + k] = normal[j, k]
        for j in range(m):
            meat[j, j] += priors[i, j] * (squares / s.rows) ** 2
            for k in range(m, size):
                meat[k, j] = meat[j, k]

        sandwich(bread, meat, active, m, scratch, out[i])
