"""What the fitted coefficients imply, with the effects at their centres."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sk_rminar._common import Array
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.links import sources
from sk_rminar.process import VectorRMINARProcess
from sk_rminar.process._matching import matching_law
from sk_rminar.process._vector_moments import (
    MAX_STATE,
    Matrix,
    VectorMoments,
    companion,
    spectral_radius,
)

_NEAR_ONE = 1 - 1e-9  # so that rounding does not decide a comparison


def _transition(fit: VectorFit) -> Matrix:
    """The companion matrix of the means."""
    spec = fit.spec
    feedback = dict(zip(spec.feedback, fit.theta[:, spec.layout.feedback].T, strict=True))
    return companion(dict(zip(spec.lags, fit.coefs, strict=True)), feedback, len(fit))


def is_explosive(fit: VectorFit) -> bool:
    """Whether the companion matrix has a spectral radius of 1 or more.

    Two cheap bounds come first: the row sums, and the radius of the absolute coefficients summed
    over the lags. Without negative coefficients the second decides it.
    """
    spec = fit.spec
    feedback = fit.theta[:, spec.layout.feedback].sum(axis=1)
    reach = sources(fit.weights, np.ones(len(fit)))[spec.links.reads]
    row_sums = feedback + (np.abs(spec.by_lag(fit.theta)).sum(axis=1) * reach).sum(axis=1)
    if row_sums.max() < _NEAR_ONE:
        return False
    if spectral_radius(Matrix(sum(map(abs, fit.coefs), sparse.diags_array(feedback)))) < _NEAR_ONE:
        return False
    return spec.non_negative or spectral_radius(_transition(fit)) >= _NEAR_ONE


def _usual_exposure(fit: VectorFit) -> Array:
    """By series, its mean exposure relative to that of all series."""
    column = fit.spec.regressors.exposure_column
    usual = fit.spec.size if column < 0 else fit.centres.regressors[:, column]
    return usual / fit.centres.exposure


def linear_form(fit: VectorFit) -> VectorMoments:
    """Write the model in state-space form, in the units of the data at each series' usual exposure."""
    spec = fit.spec
    n = len(fit)
    basis = fit.basis
    exposure = _usual_exposure(fit)
    transition = _transition(fit)
    blocks = transition.shape[0] // n
    p = max(spec.lags, default=1)
    unit = exposure if spec.scales_mean else np.ones(n)
    to_data, to_level = (sparse.diags_array(np.tile(u, blocks)) for u in (unit, 1 / unit))
    transition = Matrix(to_data @ transition @ to_level)
    state = sparse.eye_array(n * blocks, format="csr")
    intercept = fit.theta[:, 0] * exposure
    lagged = [fit.readout @ (state[(k - 1) * n : k * n] @ to_level) for k in spec.lags]
    lagged += [state[(p + k - 1) * n : (p + k) * n] @ to_level for k in spec.feedback]

    def weights(by_term: Array, power: int, on_mean: Array) -> Matrix:
        feedback = [sparse.diags_array(own) for own in by_term[:, spec.layout.feedback].T]
        scale = sparse.diags_array(unit**power)
        parts = [scale @ part for part in (*fit.on_sources(by_term), *feedback)]
        found = Matrix(sparse.hstack([*parts, sparse.diags_array(on_mean)]))
        found.eliminate_zeros()
        return found

    readouts = Matrix(sparse.vstack([*lagged, transition[:n]]))
    drift = np.zeros((blocks, n))
    drift[[0, p] if spec.feedback else [0]] = intercept
    own = basis[:, 0] * exposure**spec.intercept_power
    on_noise = fit.common_growth or not spec.variance.table[:, 0].any()
    on_intercept = fit.loadings * (not on_noise)
    return VectorMoments(
        transition,
        drift.ravel(),
        readouts,
        np.r_[np.zeros(readouts.shape[0] - n), intercept],
        weights(basis, 2, basis[:, -1]),
        weights(basis[:, spec.n_terms :], 1, basis[:, -2]),
        own * (1 - (on_intercept**2).sum(axis=1)),
        np.sqrt(own)[:, None] * on_intercept,
        spec.non_negative,
        fit.loadings if on_noise and fit.loadings.size else None,
        fit.common_growth,
    )


def implied_moments(fit: VectorFit, labels: pd.Index) -> pd.DataFrame:
    """Tabulate each series' stationary mean and variance, and the radii that say if they are finite."""
    form = linear_form(fit)
    small = len(form.drift) <= MAX_STATE
    columns = {
        "mean": form.mean(),
        "variance": form.covariance().diagonal() if small else np.nan,
        "mean_radius": form.mean_radius,
        "variance_radius": form.variance_radius if small else np.nan,
    }
    return pd.DataFrame(columns, labels)


def _coefficient_law(fit: VectorFit, labels: pd.Index, i: int, term: int) -> Any:
    """An integer law with the fitted moments of one term of series ``i``; None for a lag that is 0."""
    mean = fit.theta[i, term]
    var = fit.basis[i, term]
    non_negative = fit.spec.non_negative
    fraction = mean - np.floor(mean)
    if var < fraction * (1 - fraction) * _NEAR_ONE or (non_negative and mean <= 0 < var):
        name = fit.spec.labelled_names(i, labels)[term]
        raise ValueError(
            f"No integer law has the fitted moments of {name} in the equation of {labels[i]!r}: mean "
            f"{mean:.4g} and variance {var:.4g}. Use a tie such as variance='poisson'."
        )
    return matching_law(mean, var, not non_negative) if mean or var or not term else None


def to_process(fit: VectorFit, labels: pd.Index) -> VectorRMINARProcess:
    """The process with the fitted moments and independent shocks."""
    spec = fit.spec
    links = spec.links
    n = len(fit)
    plain = spec.n_mean == spec.layout.lags.stop and np.allclose(_usual_exposure(fit), 1)
    if not (plain and fit.is_integer.all()) or spec.variance.table[:, spec.n_terms :].any():
        raise ValueError(
            "A VectorRMINARProcess has whole values, random coefficients and nothing else. Fit whole "
            "numbers without q, decay, effects or exposure, and with a variance such as 'free' or 'poisson'."
        )
    table = np.empty((n, spec.n_terms), dtype=object)
    for i, term in np.ndindex(table.shape):
        table[i, term] = _coefficient_law(fit, labels, i, term)
    by_lag = dict(zip(spec.lags, spec.by_lag(table).swapaxes(0, 1), strict=True))
    if links.network is not None:
        own, others = ({lag: laws[:, k] for lag, laws in by_lag.items()} for k in range(2))
        return VectorRMINARProcess(own, table[:, 0], fit.weights, others)
    matrices = {lag: np.full((n, n), None) for lag in spec.lags}
    for lag, laws in by_lag.items():
        matrices[lag][np.nonzero(links.used)[0], links.reads[links.used]] = laws[links.used]
    return VectorRMINARProcess(matrices, table[:, 0])
