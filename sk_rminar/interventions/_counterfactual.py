"""What a series would have been without a change, forecast from the values before it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.small_samples import JEFFREYS_COUNT
from sk_rminar.interventions._structural import Structural

DRAWS = 1000
_LARGEST_LOG = 200.0  # of a rate, either way: keeps sums and ratios of draws finite
_LARGEST_POISSON = 1e15  # of a mean that numpy draws from; larger ones are scaled
_CLEAR_CORRELATION = 2.0  # in standard errors; a smaller one would only widen steady series
_SHAPE_LEVEL = 0.01  # of the test that the effect is constant


def _poisson(mean: Array, rng: np.random.Generator) -> Array:
    scale = np.maximum(mean / _LARGEST_POISSON, 1)
    return scale * rng.poisson(mean / scale)


def _variance_ratios(model: Structural, horizon: int) -> Array:
    """By step ahead, how much faster errors add up than the model says, as they do in smooth waves.

    One-step errors that are clearly correlated are taken for an AR(1), as in an ARIMA(1, 1, 0).
    """
    correlation = model.posterior.weight @ model.for_estimates.autocorrelation(model.response)
    correlation *= correlation * np.sqrt(model.data.known.sum()) > _CLEAR_CORRELATION
    lags = np.arange(horizon)
    return (2 * (correlation**lags).cumsum() - 1).cumsum() / (lags + 1)


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """Draws by row, from the change on, in the units of the model's data."""

    mean: Array  # by time; its total is the median of the draws'
    rates: Array  # with the overdispersion
    counts: Array

    @classmethod
    def of(cls, stepped: Structural, after: Array, rng: np.random.Generator) -> Self:
        """Fit the data of a model with a step again, without the values from the change on."""
        data = stepped.data
        # The values before the change say nothing of a regressor that only moves after it.
        before = data.regressors[data.known & ~after]
        late = np.ptp(before, axis=0) == 0
        regressors = data.regressors[:, ~late]
        early = replace(data, y=np.where(after, np.nan, data.y), regressors=regressors)
        # The step is unseen here. With it the fit keeps the same prior, which expects some drift.
        model = Structural.fit(early, after[:, None].astype(float))
        coef, latent = model.for_estimates.sample(model.response, DRAWS, rng)
        logs = coef[:, :-1] @ model.design.columns[after, :-1].T + latent[:, after]
        logs += (logs - logs.mean(axis=0)) * (np.sqrt(_variance_ratios(model, after.sum())) - 1)
        if late.any():
            coef = stepped.for_estimates.sample(stepped.response, DRAWS, rng)[0]
            logs += coef[:, -1 - len(late) : -1] @ (late * (data.regressors[after] - before[0])).T
        logs = logs.clip(-_LARGEST_LOG, _LARGEST_LOG)
        rates = np.exp(logs)
        mean = np.exp(logs.mean(axis=0))
        known = data.known[after]
        mean *= np.median(rates[:, known].sum(axis=1)) / mean[known].sum()
        factors = rng.gamma(1 / model.dispersion, model.dispersion, rates.shape)
        rates *= factors.clip(np.exp(-_LARGEST_LOG))
        return cls(mean, rates, _poisson(rates, rng))

    def ratios(self, y: Array, rng: np.random.Generator) -> Array:
        """Draw the total rate behind ``y`` over the counterfactual's, at the times that y is known."""
        totals = self.rates[:, ~np.isnan(y)].sum(axis=1)
        return rng.gamma(np.nansum(y) + JEFFREYS_COUNT, size=DRAWS) / totals

    def is_proportional(self, y: Array, rng: np.random.Generator) -> bool:
        """Whether ``y`` passes for a multiple of the counterfactual, in a posterior predictive check.

        The statistic is the largest standardised log ratio of the totals before and after any time.
        """
        known = ~np.isnan(y)
        rates = self.rates[:, known]
        copies = _poisson(rates * (np.nansum(y) / rates.sum(axis=1, keepdims=True)), rng)
        sums = np.vstack([y[known], copies]).cumsum(axis=1)
        contrast = np.log((sums + JEFFREYS_COUNT) / (sums[:, -1:] - sums + JEFFREYS_COUNT))[:, :-1]
        distance = np.abs(contrast - contrast.mean(axis=0)) / contrast.std(axis=0).clip(1e-12)
        largest = distance.max(axis=1, initial=0)
        return bool(np.mean(largest >= largest[0]) > _SHAPE_LEVEL)
