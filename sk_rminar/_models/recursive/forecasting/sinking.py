"""Temper a model whose paths of counts die out, as far as its sample refutes that."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import forecasting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.sample import over_sample
from sk_rminar._models.recursive.forecasting.repair import LEAST_ROWS, has_heaped_intercept
from sk_rminar._spec.variance import MEAN_FEATURE

_COMPOUNDED_STEPS = 12
LARGE_COUNT = 10.0  # a mean from which a coefficient's variance outweighs Poisson's
# A mean squared Pearson residual that whole coefficients hardly ever give.
_REFUTED_VARIANCE = 1 / 6
_LEAST_INHERITED = 0.5  # of a shock's variance, summed over those steps, for paths to sink
_HARMLESS_VARIANCE = 1.0  # of a path's log, which leaves the median at 60% of the mean
_RECENT_ROWS = 24  # whose relative variance stands for that of the paths
_LEAST_SINKING = 2 / 3  # of the model's, which long samples of a right one nearly always show


def _sinking(fit: Fitted, batch: Batch, harmless: Array, n_jobs: int | None) -> Array:
    """Filter the sample, for the kernel's ``Sinking`` in a row for each series."""
    out = np.empty((len(fit), 4))
    rest = (LARGE_COUNT, _RECENT_ROWS, harmless, out)
    over_sample(forecasting.measure_sinking, fit, batch, n_jobs, *rest)
    return out


def _match_large_counts(fit: Fitted, n_large: Array, ratio: Array) -> Array:
    """Lower, in place, the lags' variances that the large counts refute, and flag those series."""
    lags = fit.spec.layout.lags
    is_refuted = (ratio < _REFUTED_VARIANCE) & (n_large >= LEAST_ROWS)
    is_refuted &= fit.basis[:, lags].any(axis=1)
    fit.basis[is_refuted, lags] *= ratio[is_refuted, None]
    fit.basis[is_refuted, MEAN_FEATURE] += 1  # Poisson's, which the small counts still need
    return is_refuted


def _scale_constant_variance(fit: Fitted, batch: Batch, n_jobs: int | None) -> Array:
    """Make, in place, a heaped intercept's variance grow with the mean, and list where that fits better."""
    heaped = np.flatnonzero(has_heaped_intercept(fit))
    slope = np.empty(len(heaped))
    rest = (_RECENT_ROWS, slope)
    over_sample(
        forecasting.find_variance_slopes, fit.take(heaped), batch.take(heaped), n_jobs, *rest
    )
    better = heaped[slope > 0]
    fit.basis[better, 0] = 0.0
    fit.basis[better, MEAN_FEATURE] += slope[slope > 0]
    return better


@np.errstate(divide="ignore", invalid="ignore")
def keep_paths_alive(fit: Fitted, batch: Batch, n_jobs: int | None) -> tuple[Fitted, Array]:
    """The fit, and by series the share of a future shock that later steps inherit.

    Near a unit root most paths of a count can die out, in three ways that the sample may refute.
    A variance of the lags that small counts have inflated makes a heap at zero of any high mean, and
    a constant one of any low mean, so one in proportion to the mean takes its place. And at each
    step a path's log sinks by half its relative variance, so shocks last only as far as the sample
    has sunk likewise, or is harmless.
    """
    share = np.ones(len(fit))
    powers = fit.persistence.clip(0, 1)[:, None] ** (2 * np.arange(_COMPOUNDED_STEPS))
    inherited = fit.theta[:, fit.spec.layout.lags].sum(axis=1) ** 2 * powers.sum(axis=1)
    rows = np.flatnonzero((inherited > _LEAST_INHERITED) & fit.non_negative & fit.is_integer)
    is_drawn = fit.spec.observation.sampler == "structural"
    if is_drawn or not (len(rows) and fit.spec.is_plain_law and fit.method.parameter_uncertainty):
        return fit, share
    own = fit.take(rows)
    batch = batch.take(rows)
    growth = 2 * _COMPOUNDED_STEPS * np.log(own.persistence.clip(1))  # which offsets the sinking
    harmless = (_HARMLESS_VARIANCE + growth) / inherited[rows]
    found = _sinking(own, batch, harmless, n_jobs)
    n_large, ratio, relative_variance, shown = found.T
    if len(fit.spec.variance.parts) > 1:  # a lone part is so by choice
        is_mended = _match_large_counts(own, n_large, ratio)
        is_mended[_scale_constant_variance(own, batch, n_jobs)] = True
        if len(again := np.flatnonzero(is_mended)):
            fit = fit.with_rows(rows, own)
            found[again] = _sinking(own.take(again), batch.take(again), harmless[again], n_jobs)
    allowed = np.maximum(shown / _LEAST_SINKING, harmless / relative_variance)
    share[rows] = np.sqrt(np.fmin(allowed, 1))
    return fit, share
