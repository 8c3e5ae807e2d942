"""The least mean and variance of a forecast, and the most growth that a few counts can show."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.small_samples import least_mean
from sk_rminar._models.recursive.fitting.fitted import Fitted

# A step whose scale is below this share of the average, such as a closed day, tells that much less
# about the level.
NEAR_CLOSED_SHARE = 0.15
# Non-zero counts. From fewer, coefficients that sum to over 1 are not believed.
FEW_TO_SHOW_GROWTH = 30
_SAFE_PERSISTENCE = 0.95  # the sum that they are given instead


def _as_level(fit: Fitted, mean: Array) -> Array:
    """Convert a mean to a level, which is in units of the average scale."""
    near_closed = fit.near_closed_threshold
    return (
        mean
        * np.where(near_closed > 0, NEAR_CLOSED_SHARE, 1.0)
        / np.where(near_closed > 0, near_closed, 1.0)
    )


class Floors(NamedTuple):
    """By series, the least that a forecast may claim."""

    least_level: Array  # so that a count has a positive mean
    extra_variance: Array  # variance beyond that of rounding, so that no whole number is impossible

    @classmethod
    def none(cls, n: int) -> "Floors":
        return cls(np.full(n, -np.inf), np.zeros(n))

    @classmethod
    def of(cls, fit: Fitted) -> "Floors":
        one_in = 1 / (fit.n_known + 1)
        counts = fit.non_negative & fit.is_integer
        log_link = fit.spec.dynamics.log_link
        least = _as_level(fit, least_mean(fit.n_known))
        least = np.log(least) if log_link else least
        return cls(np.where(counts & ~np.isnan(fit.mean), least, -np.inf), one_in * fit.is_integer)


def shrink_explosive(fit: Fitted) -> None:
    """In place, bring to just below 1 the coefficients of counts too few to show lasting growth.

    The lags give way first, and the level then returns to the sample's mean, not to zero.
    """
    spec = fit.spec
    if spec.dynamics.log_link:
        return
    few = fit.non_negative & fit.is_integer & (fit.n_nonzero < FEW_TO_SHOW_GROWTH)
    rows = np.flatnonzero(few & (fit.persistence > 1 + 1e-9))
    for place in (spec.layout.lags, spec.layout.feedback) if len(rows) else ():
        total = fit.theta[rows, place].sum(axis=1)
        excess = fit.persistence[rows] - _SAFE_PERSISTENCE
        fit.theta[rows, place] *= np.clip(1 - excess / np.maximum(total, 1e-300), 0, 1)[:, None]
    level = _as_level(fit, fit.mean)[rows]
    fit.theta[rows, 0] = np.maximum(fit.theta[rows, 0], (1 - _SAFE_PERSISTENCE) * level)
