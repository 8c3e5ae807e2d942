"""What a forecast may not claim, whatever the estimates say."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.small_samples import least_mean
from sk_rminar._models.recursive.fitting.fitted import Fitted

# A step whose scale is below this share of the average, such as a closed day, tells that much less
# about the level.
DIM_SHARE = 0.15
_FEW_MOVES = 10  # a coefficient that rests on fewer non-zero values than this is not known well
# non-zero values; and what is then believed
_FEW_TO_SHOW_GROWTH = 30
_SAFE_PERSISTENCE = 0.95
_WILD_VARIANCE = 4.0  # of a count coefficient: a spread of twice the lag, on top of it


def _as_level(fit: Fitted, mean: Array) -> Array:
    """The level is in units of the average scale, which a dead season makes very large."""
    dim = fit.dim_scale
    return mean * np.where(dim > 0, DIM_SHARE, 1.0) / np.where(dim > 0, dim, 1.0)


class Floors(NamedTuple):
    """By series."""

    least_level: Array  # so that a count has a positive mean
    doubt: Array  # variance beyond that of rounding, so that no whole number is impossible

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
    few = fit.non_negative & fit.is_integer & (fit.n_nonzero < _FEW_TO_SHOW_GROWTH)
    rows = np.flatnonzero(few & (fit.persistence > 1 + 1e-9))
    for place in (spec.layout.lags, spec.layout.feedback) if len(rows) else ():
        total = fit.theta[rows, place].sum(axis=1)
        excess = fit.persistence[rows] - _SAFE_PERSISTENCE
        fit.theta[rows, place] *= np.clip(1 - excess / np.maximum(total, 1e-300), 0, 1)[:, None]
    level = _as_level(fit, fit.mean)[rows]
    fit.theta[rows, 0] = np.maximum(fit.theta[rows, 0], (1 - _SAFE_PERSISTENCE) * level)


def cap_coef_variance(fit: Fitted) -> Array:
    """Return the variance's weights, with a wild variance of a lag's coefficient moved to the intercept.

    One large value after a small one makes it. Left there, it would turn the law after every
    ordinary large value into a heap at zero. Coefficients that sum to 1 or more keep it, since
    those zeros are what stops their paths from growing.
    """
    lags = fit.spec.layout.lags
    wild = fit.basis[:, lags] > _WILD_VARIANCE
    wild &= (fit.non_negative & fit.is_integer & (fit.persistence < 1))[:, None]
    if fit.spec.observation.sampler == "structural" or not wild.any():
        return fit.basis
    basis = fit.basis.copy()
    basis[:, 0] += (basis[:, lags] * wild).sum(axis=1) * np.nan_to_num(fit.mean) ** 2
    basis[:, lags] *= ~wild
    return basis


def doubted_basis(fit: Fitted) -> Array:
    """The variance's weights, with each lag's coefficient as unsure as its few informative rows leave it.

    A perfect fit to two points is not certainty.
    """
    if fit.method.pooled or fit.spec.dynamics.log_link:
        return fit.basis
    share = 1 / np.maximum(fit.n_nonzero - 1, 1) - 1 / _FEW_MOVES
    if not (share > 0).any() or fit.spec.observation.sampler == "structural":
        return fit.basis
    basis = fit.basis.copy()
    lags = fit.spec.layout.lags
    basis[:, lags] = np.maximum(
        basis[:, lags], np.maximum(share, 0)[:, None] * fit.theta[:, lags] ** 2
    )
    return basis
