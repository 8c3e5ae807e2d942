"""How the error in the estimates widens a forecast.

The errors of the intercept, the regressors' effects and a linear trend are common to all steps, so
they add up in a total. Those of the other parameters widen each step's variance by one factor.
"""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.small_samples import final_prediction_error
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.rows import (
    effect_design,
    inverse_root,
    linearise,
    map_modelled,
)
from sk_rminar._models.recursive.fitting.sample import ResidualSums

# A random walk ends twice as far from its mean, in variance, as it is on average, and the
# residuals' smoothed autocorrelation finds about half of that average.
_DRIFT_AT_THE_END = 4.0
_IGNORED_ERRORS = 0.5  # standard errors of that autocorrelation, which are put down to chance
# A spike passes, so a count's intercept gets the error of at most so many times the sample's variance,
_SPIKE = 3.0
_HARMLESS = 0.25  # unless that error's variance is below this share of the intercept's square


class Uncertainty(NamedTuple):
    """By series, what the error in the estimates adds to a forecast's variance."""

    factor: Array  # on all variances
    intercept_share: Array  # of the first step's variance,
    most_variance: Array  # up to this
    drift_factor: Array  # on the variance of the intercept and the trend, for a level that drifts
    common: Array  # the places of the mean parameters that get ``error_directions``


def uncertainty(fit: Fitted, sums: ResidualSums, has_own_effects: bool) -> Uncertainty:
    """Akaike's final prediction error, and the error of a mean of dependent residuals."""
    spec = fit.spec
    drawn = spec.observation.sampler == "structural" and spec.dynamics.operator == "product"
    if drawn or not fit.method.parameter_uncertainty:  # drawn coefficients are the model's own law
        ones = np.ones(len(fit))
        return Uncertainty(ones, 0 * ones, ones, ones, np.arange(0))
    is_common = spec.by_parameter(lambda effect: effect.centred)
    is_common[spec.layout.regressors] = True
    is_common[0] = spec.dynamics.log_link  # no exact moments carry its intercept's share
    common = np.flatnonzero(is_common * (has_own_effects and not fit.method.pooled))
    n = np.maximum(fit.n_rows, 1.0)
    apart = np.minimum(len(np.union1d(common, [0])), fit.freedom)
    factor = final_prediction_error(n, fit.freedom, fit.method.pooled, np.maximum(apart, 1))
    if fit.method.pooled:
        factor = np.where(fit.modelled, factor, 1.0)
    # Independent residuals have a smoothed autocorrelation of this standard deviation.
    chance = np.sqrt(0.5 / n**1.5)
    slow = np.fmax(sums.autocorrelation - _IGNORED_ERRORS * chance, 0.0)
    # The level's error is at most the series' own variance, which is little to a persistent model.
    forgotten = 1 - fit.theta[:, spec.layout.feedback].sum(axis=1)
    lags = np.clip(fit.theta[:, spec.layout.lags].sum(axis=1) / np.maximum(forgotten, 1e-9), 0, 1)
    slow = np.minimum(slow, (1 - lags) / (1 + lags) / _DRIFT_AT_THE_END)
    drift_factor = 1 + _DRIFT_AT_THE_END * n * slow
    kept = forgotten**2
    kept[fit.modelled & spec.dynamics.drifting] = 0.0
    kept *= not spec.dynamics.log_link
    # The fitted variance already has the drift's average.
    share = kept * drift_factor / n
    with np.errstate(divide="ignore", invalid="ignore"):
        most = np.fmax(_SPIKE * sums.var / sums.rows, _HARMLESS * fit.theta[:, 0] ** 2 / share)
    # Under feedback a spike hardly moves the variance, and a high level lasts.
    most = np.where(fit.non_negative & (sums.var > 0) & (forgotten == 1), most, np.inf)
    return Uncertainty(factor / (1 + kept * slow), share, most, drift_factor, common)


def error_directions(
    fit: Fitted, batch: Batch, found: Uncertainty, widening: Array, n_jobs: int | None
) -> Array:
    """By series, independent errors of one standard deviation, each a change of the mean parameters.

    Together they have the effects' covariance, by the model's information. The intercept and the
    seasons move with them as their estimates do.
    """
    spec = fit.spec
    common = found.common
    out = np.zeros((len(fit), len(common), spec.n_mean))
    is_slow = spec.by_parameter(lambda effect: effect.centred) > 0
    is_slow[0] = not spec.regressors.inner or not spec.regressors.names

    def work(series: Array, own: Fitted, trimmed: Batch) -> None:
        places, design, _ = effect_design(own, linearise(own, trimmed))
        root = inverse_root(design @ design.mT + own.prior[:, places, None] * np.eye(len(places)))
        root *= np.sqrt(np.where(is_slow[places], found.drift_factor[series, None], 1.0))[:, None]
        wanted = np.isin(places, common)
        cov = root[..., wanted].mT @ root
        out[np.ix_(series, np.arange(len(common)), places)] = inverse_root(cov[..., wanted]) @ cov

    if len(common):
        map_modelled(work, fit, fit.sample(batch), n_jobs)
    return out * np.sqrt(found.factor * widening)[:, None, None]


def absorb_in_intercept(directions: Array, fit: Fitted, batch: Batch, n_jobs: int | None) -> None:
    """Move the intercept with each error so that the level of this fit's sample stays."""

    def work(series: Array, own: Fitted, trimmed: Batch) -> None:
        places, design, _ = effect_design(own, linearise(own, trimmed))
        products = design @ design[:, 0, :, None]
        moved = directions[series][..., places] @ (products / products[:, :1])
        directions[series, :, 0] -= moved[..., 0]

    map_modelled(work, fit, fit.sample(batch), n_jobs)
