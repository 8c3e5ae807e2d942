"""What the fit of one series implies about its stationary law."""

import numpy as np
import pandas as pd

from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.inputs import (
    explain_impossible,
    impossible_inputs,
    input_moments,
)
from sk_rminar._spec.variance import MEAN_FEATURE, SQUARE_FEATURE
from sk_rminar.process import (
    GARCHProcess,
    INARProcess,
    INGARCHProcess,
    MthINGARCHProcess,
    RMINARProcess,
)
from sk_rminar.process._base import LinearMoments, Process, by_lag
from sk_rminar.process._garch import garch_radius
from sk_rminar.process._matching import matching_law
from sk_rminar.process._products import moment_radius

_MAX_LAG_FOR_RADIUS = 60


def implied_moments(fit: Fitted) -> pd.Series:
    """The stationary mean and variance net of seasons and regressors, and their conditions."""
    spec = fit.spec
    theta = fit.theta[0]
    basis = fit.basis[0]
    if spec.dynamics.log_link:
        raise ValueError("With link='log' the moments have no closed form. Simulate to_process().")
    if spec.dynamics.damped_trend:
        raise ValueError(
            "A model with trend='damped' has no stationary law, and so no such moments."
        )
    if spec.upper is not None:
        raise ValueError("Under upper the moments have no closed form. Forecast far ahead instead.")
    # Extra zeros add to the weight of the squared mean.
    on_square = basis[SQUARE_FEATURE] + 1 / fit.kept[0] - 1
    own = spec.layout.lags
    fed_back = spec.layout.feedback
    # GARCH's feedback repeats each term of the variance, in a geometric series.
    squares = basis[: spec.n_dynamic] / (1 - fit.variance_feedback[0])
    sizes = basis[spec.n_terms :][: spec.n_dynamic]
    coefs = by_lag(spec.dynamics.lags, theta[own])
    feedback = by_lag(spec.dynamics.feedback, theta[fed_back])
    centre = fit.centre[0, [label in spec.regressors.names for label in spec.regressors.labels]]
    # An external term is not fed back, so it lasts as a smaller one that is.
    centre *= 1 - np.isin(spec.regressors.names, spec.regressors.external) * feedback.sum()
    inputs = theta[spec.n_dynamic : spec.n_terms] @ centre[: spec.n_terms - spec.n_dynamic]
    intercept = spec.dynamics.base + theta[0] + inputs
    # Write the whole conditional variance as the error around the mean μ, in terms of μ and Y.
    carried = 1 / (1 - (theta[fed_back] ** 2).sum()) if spec.variance.carry else 1.0
    moments = LinearMoments(intercept, coefs, feedback)
    mean = moments.mean
    variance = np.inf
    if np.isfinite(mean):
        response = moments.response()
        on_level = squares[fed_back].sum() + on_square
        gain = squares[own].sum() * response + on_level * (response - 1)
        at_mean = carried * (squares[0] + sizes.sum() * abs(mean)) + basis[MEAN_FEATURE] * mean
        at_mean += (squares[own].sum() + on_level) * mean**2
        variance = response * at_mean / (1 - gain) if gain < 1 else np.inf
    radius = np.nan
    has_radius = not spec.dynamics.feedback and len(coefs) <= _MAX_LAG_FOR_RADIUS
    if has_radius and spec.variance.garch:
        spread = by_lag(spec.dynamics.lags, basis[own])
        radius = garch_radius(coefs, spread, float(fit.variance_feedback[0]))
    elif has_radius:
        spread = by_lag(spec.dynamics.lags, squares[own]) / (1 + on_square)
        table = np.column_stack([np.ones(len(coefs)), coefs, coefs**2 + spread])
        radius = moment_radius(table, np.array([1.0, 1.0, 1 + on_square]))
    found = {
        "mean": mean,
        "variance": variance,
        "mean_radius": moments.mean_radius,
        "variance_radius": radius,
        "finite_mean": bool(np.isfinite(mean)),
        "finite_variance": bool(np.isfinite(variance)),
    }
    return pd.Series(found, dtype=object)


def _require_plain(fit: Fitted, feedback: bool = True) -> None:
    """Refuse a fit that no process class describes."""
    spec = fit.spec
    has_effects = spec.n_mean > spec.n_dynamic or spec.regressors.exposure
    if has_effects or (spec.dynamics.feedback and not feedback):
        extras = ("" if feedback else "feedback, ") + "trend, seasons or regressors"
        raise ValueError(f"A process has no {extras}. Use sample_paths to simulate this fit.")
    if not spec.is_plain_law:
        raise ValueError(
            "A process has no upper or zero_inflated. Use sample_paths to simulate this fit."
        )
    if not (fit.is_integer[0] and fit.modelled[0]):
        raise ValueError("A process needs a model that was fitted to varying whole numbers.")


def has_random_coefficients(fit: Fitted) -> bool:
    """Whether the variance of this fit of whole numbers is one that random multiplication gives."""
    spec = fit.spec
    multiplies = spec.dynamics.operator == "product" and spec.squares_only and spec.is_plain_law
    return bool(multiplies and fit.is_integer[0] and fit.modelled[0])


def rminar_process(fit: Fitted) -> RMINARProcess:
    spec = fit.spec
    _require_plain(fit, feedback=False)
    if not has_random_coefficients(fit):
        raise ValueError("Random coefficients give a variance in Y² alone. Use variance='free'.")
    if impossible_inputs(fit).any():
        fix = (
            "A tie such as variance='poisson' always has one."
            if fit.non_negative[0]
            else "For signed data, variance='garch' gives a process that needs no such law."
        )
        raise ValueError(f"{explain_impossible(fit, 0)} {fix}")
    mean, var = input_moments(fit)
    signed = not fit.non_negative[0]
    found = [matching_law(*pair, signed) for pair in zip(mean[0], var[0], strict=True)]
    error = matching_law(1.0, fit.error_var[0]) if spec.dynamics.multiplicative else None
    return RMINARProcess(dict(zip(spec.dynamics.lags, found[1:], strict=True)), found[0], error)


def _garch_process(fit: Fitted) -> GARCHProcess:
    _require_plain(fit, feedback=False)
    mean, var = (values[0] for values in input_moments(fit))
    coefs, coef_var = (by_lag(fit.spec.dynamics.lags, own[1:]).tolist() for own in (mean, var))
    support = "counts" if fit.non_negative[0] else "integers"
    return GARCHProcess(mean[0], coefs, var[0], coef_var, fit.variance_feedback[0], support)


def to_process(fit: Fitted) -> Process:
    """The process of the fit's family, with its moments."""
    spec = fit.spec
    dynamics = spec.dynamics
    theta = fit.theta[0]
    if spec.variance.garch:
        return _garch_process(fit)
    if dynamics.operator == "product" and not dynamics.marginal_start:
        return rminar_process(fit)
    _require_plain(fit)
    coefs = by_lag(dynamics.lags, theta[spec.layout.lags]).tolist()
    feedback = by_lag(dynamics.feedback, theta[spec.layout.feedback]).tolist()
    if spec.variance.carry:
        trials = int(dynamics.max_intercept) if np.isfinite(dynamics.max_intercept) else None
        error = matching_law(1.0, fit.error_var[0])
        return MthINGARCHProcess(theta[0], coefs, feedback, error, trials)
    if dynamics.marginal_start:
        link = "log" if dynamics.log_link else "identity"
        return INGARCHProcess(theta[0], coefs, feedback, fit.basis[0, SQUARE_FEATURE], link)
    if impossible_inputs(fit).any():
        raise ValueError(f"{explain_impossible(fit, 0)} Use random_coef=False.")
    var = input_moments(fit)[1][0]
    coef_var = by_lag(dynamics.lags, var[spec.layout.lags]).tolist()
    return INARProcess(coefs, matching_law(theta[0], var[0]), dynamics.operator, coef_var)
