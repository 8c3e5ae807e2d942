"""Sandwich covariances of the mean and variance parameters together."""

from dataclasses import replace
from typing import Any

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._engine.fitting.fitted import Fitted
from sk_rminar._engine.fitting.local import has_few_lags
from sk_rminar._engine.fitting.packing import pack_data, pack_problem
from sk_rminar._kernels import fitting
from sk_rminar._threads import map_blocks

_CELLS_AT_ONCE = 10_000_000


def parameter_covariance(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    """By series, that of ``fit.params``; NaN for a parameter that is not identified."""
    size, own = fit.spec.n_estimated, len(fit.spec.observation.names)
    cov = _covariance(fit, batch, n_jobs)
    if fit.spec.dynamics.multiplicative:  # by the delta method
        factor, known = 1 + fit.error_var[:, None], ~np.isnan(cov)
        slopes = np.tile(np.eye(size), (len(fit), 1, 1))
        slopes[:, fit.absorbing] /= factor[:, None]
        slopes[:, fit.absorbing, -1] = -fit.params[:, fit.absorbing] / factor
        cov = np.where(known, slopes @ np.where(known, cov, 0.0) @ slopes.mT, np.nan)
    return np.pad(cov, ((0, 0), (0, own), (0, own)), constant_values=np.nan) if own else cov


def parameter_errors(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    """The square roots of the diagonals of those, without holding all of them at once."""
    size, trimmed, problem = fit.spec.n_estimated, fit.trim(batch), pack_problem(fit)
    out, quick = np.full((len(fit), size), np.nan), has_few_lags(fit, problem, trimmed)
    few, rest = np.flatnonzero(quick), np.flatnonzero(fit.modelled & ~quick)
    data = pack_data(fit, trimmed) if len(few) else None

    def work(lo: int, hi: int) -> None:
        fitting.few_lags_variances(problem, data, few[lo:hi], fit.theta, fit.lam, out)

    map_blocks(work, trimmed.length[few] + 100, n_jobs)
    out = np.hstack([out, np.full((len(fit), len(fit.spec.observation.names)), np.nan)])
    step = len(fit) if fit.method.pooled else 1 + _CELLS_AT_ONCE // size**2
    for first in range(0, len(rest), step):
        rows = rest[first : first + step]
        out[rows] = np.einsum(
            "nii->ni", parameter_covariance(fit.take(rows), batch.take(rows), n_jobs)
        )
    constant = ~fit.modelled & (fit.n_known > 1) & (not fit.spec.dynamics.log_link)
    out[constant, 0] = fit.basis[constant, 0] / fit.n_known[constant]
    return np.sqrt(np.maximum(out, 0.0))


def _covariance(fit: Fitted, batch: Batch, n_jobs: int | None) -> Array:
    """Of the parameters as the stages estimate them."""
    if fit.likelihood_cov is not None:
        return fit.likelihood_cov
    spec, pooling = fit.spec, fit.method.pooling
    own = np.isin(spec.names[: spec.n_estimated], ["intercept", *spec.variance.scale])
    out, shared = _sandwiches(fit, fit.trim(batch), own if pooling == "global" else None, n_jobs)
    if pooling == "global" and fit.modelled.any():
        (bread, meat), chosen = shared, np.flatnonzero(fit.modelled)
        inverse = _scaled_inverse(bread)
        out[np.ix_(chosen, ~own, own)] = out[np.ix_(chosen, own, ~own)] = 0.0
        out[np.ix_(chosen, ~own, ~own)] = inverse @ meat @ inverse.T
    if pooling == "partial":  # each series also inherits the error of what is shared
        as_one = replace(fit, method=replace(fit.method, pooling="global"), prior=0 * fit.prior)
        dispersion = ~own & (np.arange(len(own)) >= spec.n_mean)
        out[:, dispersion] = out[:, :, dispersion] = 0.0
        out += _covariance(as_one, batch, n_jobs) * np.outer(~own, ~own)
    return out


def _sandwiches(
    fit: Fitted, trimmed: Batch, own: Array | None, n_jobs: int | None
) -> tuple[Array, Array]:
    """Each series' own; and, given the ``own`` parameters, the summed bread and meat of the others."""
    size, chosen, length = fit.spec.n_estimated, np.flatnonzero(fit.modelled), trimmed.length
    problem = pack_problem(fit)._replace(bounds=fit.spec.bounds())
    data, out = pack_data(fit, trimmed), np.full((len(fit), size, size), np.nan)

    def work(lo: int, hi: int) -> Array:
        rows = chosen[lo:hi]
        found = np.zeros((len(rows), size, size))
        bread, meat = (None, None) if own is None else np.zeros((2, *found.shape))
        fitting.covariances(problem, data, rows, length[rows].max(), fit, found, bread, meat)
        out[rows] = found
        return np.zeros(0) if own is None else _concentrate(bread, meat, own)

    return out, np.sum(map_blocks(work, length[chosen] + 20 * size, n_jobs), axis=0)


def _scaled_inverse(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., None] * scale[..., None, :]
    return np.linalg.pinv(matrix / outer) / outer


def _concentrate(bread: Any, meat: Any, own: Array) -> Array:
    """Sum bread and meat over series for the shared parameters, partialling out each one's own."""
    shared = np.eye(len(own))[~own]
    slopes = bread[:, ~own][:, :, own] @ _scaled_inverse(bread[:, own][:, :, own])
    project = shared - slopes @ np.eye(len(own))[own]
    return np.stack([project @ bread @ shared.T, project @ meat @ project.mT]).sum(axis=1)
