"""How the error in the estimates widens a forecast."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.small_samples import SHORT_SERIES, final_prediction_error
from sk_rminar._models.recursive.fitting.fitted import Fitted


class Uncertainty(NamedTuple):
    """By series, what the error in the estimates adds to a forecast's variance."""

    factor: Array  # on all variances
    intercept_share: Array  # of the first step's variance; apart, because it lasts over the steps


def uncertainty(fit: Fitted) -> Uncertainty:
    """Akaike's final prediction error, (n + k)/(n - k), with the two further degrees of a t variance."""
    spec = fit.spec
    choice = fit.method.parameter_uncertainty
    active = fit.n_known < SHORT_SERIES if choice == "auto" else np.full(len(fit), bool(choice))
    if spec.observation.sampler == "structural" or not active.any():
        return Uncertainty(np.ones(len(fit)), np.zeros(len(fit)))
    n = np.maximum(fit.n_rows, 1.0)
    factor = final_prediction_error(n, fit.freedom, fit.method.pooled, n_excluded=1)
    if fit.method.pooled:
        factor = np.where(fit.modelled, factor, 1.0)
    feedback = fit.theta[:, spec.layout.feedback].sum(axis=1)
    share = np.where(fit.modelled & spec.dynamics.drifting, 0.0, (1 - feedback) ** 2 / n)
    return Uncertainty(np.where(active, factor, 1.0), np.where(active, share, 0.0))
