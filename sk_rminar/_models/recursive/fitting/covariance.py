"""Sandwich covariances of the mean and variance parameters together."""

from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import fitting
from sk_rminar._models.recursive.fitting.equations import equations, is_staged, stage_sandwich
from sk_rminar._models.recursive.fitting.few_rows import brief_shares, may_be_brief, own_covariance
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.local import has_few_lags
from sk_rminar._models.recursive.fitting.packing import pack_data, pack_problem
from sk_rminar._models.recursive.fitting.rows import map_modelled
from sk_rminar._models.recursive.fitting.serial import with_serial_dependence
from sk_rminar._models.recursive.fitting.shared_errors import SharedErrors, shared_errors
from sk_rminar._spec.spec import Spec
from sk_rminar._threads import map_blocks

_CELLS_AT_ONCE = 10_000_000
_LEAST_REVERSION = 1e-3  # one less the coefficients' sum: 1,000 times a forward difference's step


def inside_unit_root(fit: Fitted) -> Fitted:
    """Move a sum of coefficients just inside 1, if the recursion starts at the marginal mean.

    That mean, intercept / (1 - sum), has a pole there, and its derivatives swamp all others in
    floating point. The errors have a finite limit along the path that keeps it, which this follows.
    """
    reversion = 1 - fit.persistence
    near = fit.modelled & (reversion > 0) & (reversion < _LEAST_REVERSION)
    if not (fit.spec.dynamics.marginal_start and near.any()):
        return fit
    theta = fit.theta.copy()
    theta[near, 0] *= _LEAST_REVERSION / reversion[near]
    theta[near, 1 : fit.spec.n_dynamic] *= (1 - _LEAST_REVERSION) / fit.persistence[near, None]
    return replace(fit, theta=theta)


def parameter_covariance(
    fit: Fitted,
    batch: Batch,
    n_jobs: int | None = None,
    pool: SharedErrors | None = None,
    serial: bool = True,
) -> Array:
    """Return the covariance matrix of ``fit.params`` by series; NaN where one is not identified.

    A pooled fit needs all its series, or else their ``pool_errors``. Without ``serial``, a local
    fit's residuals are taken as uncorrelated.
    """
    cov = _covariance(fit, batch, n_jobs, pool, serial)
    own = len(fit.spec.observation.names)
    if fit.spec.dynamics.multiplicative or fit.spec.zero_inflated:  # by the delta method
        slopes = reported_slopes(fit)
        known = ~np.isnan(cov)
        cov = np.where(known, slopes @ np.where(known, cov, 0.0) @ slopes.mT, np.nan)
    return np.pad(cov, ((0, 0), (0, own), (0, own)), constant_values=np.nan) if own else cov


def reported_slopes(fit: Fitted) -> Array:
    """By series, the derivatives of ``fit.params`` in the parameters as they are estimated."""
    spec = fit.spec
    kept = fit.kept[:, None]
    feedback = fit.spec.layout.feedback
    slopes = np.tile(np.eye(spec.n_estimated + spec.zero_inflated), (len(fit), 1, 1))
    if spec.dynamics.multiplicative:
        factor = 1 + fit.error_var[:, None]
        slopes[:, fit.absorbing] /= factor[:, None]
        slopes[:, fit.absorbing, spec.n_estimated - 1] = -fit.params[:, fit.absorbing] / factor
    elif spec.zero_inflated and spec.dynamics.log_link:
        slopes[:, 0, feedback] = np.log(kept)
        slopes[:, 0, -1] = (1 - fit.theta[:, feedback].sum(axis=1)) / fit.kept
    elif spec.zero_inflated:
        scaled = np.r_[: feedback.start, feedback.stop : spec.n_terms]
        slopes[:, scaled, scaled] = 1 / kept
        slopes[:, scaled, -1] = fit.theta[:, scaled] / kept**2
    return slopes


def parameter_errors(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    """The square roots of the diagonals of those, without holding all of them at once."""
    size = fit.spec.n_estimated
    trimmed = fit.trim(batch)
    problem = pack_problem(fit)
    out = np.full((len(fit), size), np.nan)
    quick = has_few_lags(fit, problem, trimmed)
    few = np.flatnonzero(quick)
    rest = np.flatnonzero(fit.modelled & ~quick)
    data = pack_data(fit, trimmed) if len(few) else None

    def work(lo: int, hi: int) -> None:
        longest = trimmed.length[few[lo:hi]].max()
        fitting.few_lags_variances(problem, data, few[lo:hi], longest, fit.theta, fit.lam, out)

    map_blocks(work, trimmed.length[few] + 100, n_jobs)
    out = np.hstack([out, np.full((len(fit), len(fit.spec.names) - size), np.nan)])
    step = len(fit) if fit.method.pooled else 1 + _CELLS_AT_ONCE // size**2
    for first in range(0, len(rest), step):
        rows = rest[first : first + step]
        out[rows] = np.einsum(
            "nii->ni", parameter_covariance(fit.take(rows), batch.take(rows), n_jobs)
        )
    constant = ~fit.modelled & (fit.n_known > 1) & (not fit.spec.dynamics.log_link)
    out[constant, 0] = fit.basis[constant, 0] / fit.n_known[constant]
    return np.sqrt(np.maximum(out, 0.0))


def own_parameters(spec: Spec) -> Array:
    """Mark the parameters that each series keeps to itself under global pooling."""
    names = spec.names[: spec.n_estimated + spec.zero_inflated]
    return np.isin(names, ["intercept", *spec.variance.scale])


def pool_errors(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> SharedErrors:
    """Estimate the errors of the parameters that a pool shares. Some series must be modelled."""
    if fit.method.pooling == "partial":
        fit = replace(fit, method=replace(fit.method, pooling="global"), prior=0 * fit.prior)
    return shared_errors(inside_unit_root(fit), batch, own_parameters(fit.spec), n_jobs)


def _covariance(
    fit: Fitted, batch: Batch, n_jobs: int | None, pool: SharedErrors | None, serial: bool
) -> Array:
    """Return the covariances of the parameters as the stages estimate them."""
    if fit.likelihood_cov is not None:
        return fit.likelihood_cov
    out = _own_covariances(fit, batch, n_jobs, serial)
    own = own_parameters(fit.spec)
    if not (fit.method.pooled and fit.modelled.any()):
        return out
    # Under partial pooling each series has its own mean parameters, and inherits the pool's error.
    replaced = ~own & (np.arange(len(own)) >= fit.spec.n_mean * (fit.method.pooling == "partial"))
    chosen = np.flatnonzero(fit.modelled)
    shared = np.zeros(out.shape[1:])
    shared[np.ix_(~own, ~own)] = (pool or pool_errors(fit, batch, n_jobs)).cov
    out[chosen] = np.where(replaced | replaced[:, None], 0.0, out[chosen]) + shared
    return out


def _own_covariances(fit: Fitted, batch: Batch, n_jobs: int | None, serial: bool) -> Array:
    """Return the covariances of each series as if it were fitted alone."""
    size = fit.spec.n_estimated + fit.spec.zero_inflated
    out = np.full((len(fit), size, size), np.nan)
    plain = is_staged(fit) and not may_be_brief(fit.spec).any()

    def work(places: Array, own: Fitted, trimmed: Batch) -> None:
        if plain:
            out[places] = stage_sandwich(own, trimmed).cov
            brief = np.zeros((len(own), size))
        else:
            found = equations(own, trimmed)
            out[places] = own_covariance(fit.spec, found)
            brief = brief_shares(fit.spec, found)
        if serial and not fit.method.pooled:
            out[places] = with_serial_dependence(own, trimmed, out[places], brief)

    map_modelled(work, inside_unit_root(fit), batch, n_jobs)
    return out
