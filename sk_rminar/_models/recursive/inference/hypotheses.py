"""Tests on the law of the inputs, for one series."""

from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
from scipy import optimize, stats

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.results import Estimate, HypothesisResult
from sk_rminar._models.recursive.fitting.covariance import parameter_errors
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.inputs import lag_values
from sk_rminar._models.recursive.fitting.rows import linearise
from sk_rminar._models.recursive.fitting.sample import run_filter
from sk_rminar._models.recursive.learners import estimate
from sk_rminar._spec.dynamics import Dynamics
from sk_rminar._spec.families import Model
from sk_rminar._spec.spec import Method, Spec
from sk_rminar._spec.variance import FIXED, STRUCTURES, Basis, Structure

_BOUNDARY_DRAWS = 2000  # each used with both signs, for the weights of a mixture of chi-squares
_REWEIGHTINGS = 12  # of a variance's regression; each goes half way, which ends cycles
_COLLINEAR = 1e-8  # of a feature's size: what others leave of it below this is rounding error
# The second to fourth cumulants of each input law, from its mean.
CUMULANTS = {
    "poisson": lambda m: (m, m, m),
    "geometric": lambda m: (
        m * (1 + m),
        m * (1 + m) * (1 + 2 * m),
        m * (1 + m) * (1 + 6 * m * (1 + m)),
    ),
}


def unpooled(fit: Fitted, batch: Batch) -> Fitted:
    """The fit of a series from its own values alone."""
    if not fit.method.pooled:
        return fit
    return estimate(Model(fit.spec, replace(fit.method, pooling="local")), batch)


def _refit(fit: Fitted, batch: Batch, variance: str) -> Fitted:
    """The series under the same lags and another variance structure."""
    old = fit.spec.dynamics
    dynamics = Dynamics(old.lags)
    plain = fit.spec.is_autoregression and fit.spec.is_plain_law
    if not plain or old.multiplicative or old.operator != "product":
        raise ValueError(
            "This test is for additive RMINAR without feedback, seasons or regressors, a bound or extra zeros. "
            "Fit RMINARForecaster(p=...) and ask that."
        )
    spec = Spec(dynamics, STRUCTURES[variance](Basis(dynamics.names)), support=fit.spec.support)
    found = estimate(Model(spec, Method()), batch)
    if not found.modelled[0] and (batch.values[batch.start[0] : batch.stop[0]] < 0).any():
        raise ValueError(
            f"The series is signed, but {variance} inputs give no negative values. "
            "test_random_coefficients() takes signed data."
        )
    if not found.modelled[0]:
        raise ValueError(f"The series is too short, or constant, for {variance} inputs.")
    return found


def _rows(fit: Fitted, batch: Batch) -> tuple[Array, Array, Array]:
    """Terms, residuals and variances of the rows in the fit."""
    seen = run_filter(fit, batch)
    position = np.flatnonzero(seen.used)
    x = lag_values(fit, fit.trim(batch), 0 * position, position)[0]
    return x, (seen.y - seen.mean)[position], np.maximum(seen.var[position], fit.floor[0])


def input_test(fit: Fitted, batch: Batch, law: str) -> HypothesisResult:
    """Score test that each input's variance is the one that ``law`` gives its mean.

    Under the null the conditional cumulants are known, so the score's variance needs no fourth
    moments from the sample, which would be far too noisy.
    """
    tied = _refit(fit, batch, law)
    x, error, var = _rows(tied, batch)
    theta = tied.theta[0]
    _, third, fourth = (x**power @ k for power, k in enumerate(CUMULANTS[law](theta), 2))
    on_mean = x / var[:, None]
    on_var = x**2 / var[:, None] ** 2
    slope = x**2 * (1 + 2 * theta * (law == "geometric"))
    # The mean was estimated first, and its error moves the tied variance.
    correction = on_mean @ np.linalg.pinv(on_mean.T @ x) @ (slope.T @ on_var)
    score = on_var.T @ (error**2 - var) - correction.T @ error
    cross = (on_var * third[:, None]).T @ correction
    cov = (on_var * (fourth + 2 * var**2)[:, None]).T @ on_var - cross - cross.T
    cov += (correction * var[:, None]).T @ correction
    scale = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    cov = cov / np.outer(scale, scale)
    score = score / scale
    statistic = float(score @ np.linalg.pinv(cov, 1e-10) @ score)
    df = int(np.linalg.matrix_rank(cov, 1e-10))
    pvalue = float(stats.chi2.sf(statistic, df))
    return HypothesisResult(statistic, pvalue, df, f"all inputs are {law}")


def _boundary_weights(z: Array) -> Array:
    """The chances that 1, 2, ... non-negative coefficients of these features come out above 0."""
    p = z.shape[1]
    z = z / np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    if p <= 2:
        return np.array([0.5, np.arccos(np.clip(z[:, 0] @ z[:, -1], -1, 1)) / (2 * np.pi)])[:p]
    root = np.linalg.qr(z, mode="r")
    draws = np.random.default_rng(0).standard_normal((_BOUNDARY_DRAWS, len(root)))
    non_negative = [np.count_nonzero(optimize.nnls(root, d)[0]) for d in np.vstack([draws, -draws])]
    return np.bincount(non_negative, minlength=p + 1)[1:] / len(non_negative)


def fit_variance(
    features: Array,
    squares: Array,
    known: Array | float,
    floor: Array | float,
    weights: Array | None = None,
) -> tuple[Array, Array]:
    """``(coefficients, variances)`` of ``known`` plus a non-negative sum of the features."""
    var = np.maximum(np.full(len(squares), np.average(squares, weights=weights)), floor)
    root = 1.0 if weights is None else np.sqrt(weights)
    for _ in range(_REWEIGHTINGS):
        scaled = features * (root / var)[:, None]
        size = np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
        coefs = optimize.nnls(scaled / size, (squares - known) * root / var)[0] / size
        var = np.sqrt(var * np.maximum(known + features @ coefs, floor))
    return coefs, var


def _score_test(
    squares: Array, added: Array, floor: float, features: Array, known: Array | float = 0.0
) -> HypothesisResult:
    """Test whether the squared errors need the ``added`` features, beside the null's.

    Variances cannot be negative, so under the null the statistic is a mixture of chi-squares.
    """
    p = added.shape[1]
    coefs, var = fit_variance(features, squares, known, floor)
    # The slopes, which follow the first feature, are partialled out even at their bound: left in, a
    # negative score of theirs would hide any curvature.
    is_estimated = coefs > 0
    is_estimated[1 : 1 + p] = True
    estimated = features * is_estimated / var[:, None]
    estimated /= np.maximum(np.linalg.norm(estimated, axis=0), 1e-300)
    scaled = np.column_stack([added / var[:, None], squares / var - 1])
    left = scaled - estimated @ np.linalg.lstsq(estimated, scaled, _COLLINEAR)[0]
    size = np.linalg.norm(left, axis=0)
    left /= np.where(size > _COLLINEAR * np.linalg.norm(scaled, axis=0), size, np.inf)
    explained = left[:, :p] @ optimize.nnls(left[:, :p], left[:, p])[0]
    statistic = float(len(left) * explained @ explained)
    pvalue = 1.0
    if statistic > 1e-6:
        pvalue = _boundary_weights(left[:, :p]) @ stats.chi2.sf(statistic, np.arange(1, p + 1))
    return HypothesisResult(statistic, float(pvalue), p, "the coefficients are fixed")


def randomness_test(fit: Fitted, batch: Batch) -> HypothesisResult:
    """Score test of fixed against random coefficients of the lags.

    Random ones add the lags' squares to the variance. Under fixed ones it is linear in the lags'
    sizes, as thinning makes it, or that of an overdispersed count. Both must be rejected.
    """
    dynamics = fit.spec.dynamics
    p = len(dynamics.lags)
    if not p:
        raise ValueError("A model without lags has no coefficients to test. Use p of at least 1.")
    fit = unpooled(fit, batch)
    if not fit.modelled[0]:
        raise ValueError("The series is too short, or constant, for a test of its coefficients.")
    basis = Basis(dynamics.names)
    parts = [basis.squares(FIXED, [k]) for k in range(1 + p)]
    parts += [basis.sizes(FIXED, [k]) for k in basis.slopes]
    structure = Structure(basis.zero(), {str(k): part for k, part in enumerate(parts)})
    probe = replace(fit, spec=replace(fit.spec, variance=structure), lam=np.ones((1, len(parts))))
    rows = linearise(probe, fit.trim(batch))
    used = rows.used[0]
    mean = rows.mean[0, used]
    squares = rows.error[0, used] ** 2
    constant, random, sizes = np.split(rows.parts[0][:, used].T, [1, 1 + p], axis=1)
    linear = np.hstack([constant, sizes, *[mean[:, None]] * bool(fit.non_negative[0])])
    test = partial(_score_test, squares, random, fit.floor[0])
    found = test(linear)
    if not fit.non_negative[0]:
        return found
    # Overdispersion is refuted by the variance's shape, or by more curvature than it explains.
    overdispersed = np.column_stack([constant if dynamics.multiplicative else mean, mean**2])
    dispersion = fit_variance(overdispersed, squares, 0.0, fit.floor[0])[0][-1]
    without_lags = np.sqrt(constant[:, 0]) * (fit.theta[0, 0] + dynamics.base)
    curved = test(linear, dispersion * (mean - without_lags) ** 2)
    pvalue = attrgetter("pvalue")
    return max(found, min(test(overdispersed), curved, key=pvalue), key=pvalue)


def dispersion(fit: Fitted, batch: Batch) -> Estimate:
    tied = _refit(fit, batch, "nb2")
    return Estimate(float(tied.lam[0, 0]), float(parameter_errors(tied, batch)[0, -1]))
