"""Fit a model by whichever route it needs, and report its parameters as users know them."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._covariance import covariance, standard_errors
from sk_rminar.estimation._filter import residual_shape
from sk_rminar.estimation._fit import fit_local
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.estimation._likelihood import maximise_likelihood
from sk_rminar.estimation._model import Model
from sk_rminar.estimation._pooling import apply, fit_pool


def estimate(model: Model, batch: Batch, n_jobs: int | None = None) -> Fitted:
    if model.pooled:
        return apply(fit_pool(model, batch, n_jobs), batch, n_jobs)
    fit = fit_local(model, batch, n_jobs)
    if model.method == "ml":
        maximise_likelihood(fit, batch, n_jobs)
    if model.distribution == "empirical":
        fit.shape = residual_shape(fit, batch, n_jobs)
    return fit


def _absorbing(model: Model) -> slice:
    """The parameters that were fitted times 1 + σ², to keep a multiplicative variance linear."""
    return slice(model.n_mean, -1 if model.multiplicative else model.n_mean)


def parameters(fit: Fitted) -> Array:
    """By series, in the order of ``model.names``."""
    values = np.hstack([fit.theta, fit.lam])
    values[:, _absorbing(fit.model)] /= 1 + fit.error_var[:, None]
    return values


def parameter_covariance(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    cov = covariance(fit, batch, n_jobs)
    if not fit.model.multiplicative:
        return cov
    scaled, factor = _absorbing(fit.model), 1 + fit.error_var[:, None]
    slopes = np.tile(np.eye(cov.shape[1]), (len(fit), 1, 1))
    slopes[:, scaled] /= factor[:, None]
    slopes[:, scaled, -1] = -parameters(fit)[:, scaled] / factor
    known = ~np.isnan(cov)
    return np.where(known, slopes @ np.where(known, cov, 0.0) @ slopes.mT, np.nan)


def parameter_errors(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    if fit.model.multiplicative and fit.lam.shape[1] > 1:
        return np.sqrt(
            np.maximum(np.einsum("nii->ni", parameter_covariance(fit, batch, n_jobs)), 0)
        )
    return standard_errors(fit, batch, n_jobs)
