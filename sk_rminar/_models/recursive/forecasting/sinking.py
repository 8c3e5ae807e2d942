"""Temper a model whose paths of counts die out, as far as its sample refutes that."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import forecasting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import Floors
from sk_rminar._models.recursive.fitting.sample import (
    LEAST_VALUE_WEIGHT,
    POINTS_AT_ONCE,
    informative_residuals,
    over_series,
)
from sk_rminar._models.recursive.forecasting.repair import LEAST_ROWS, has_heaped_intercept
from sk_rminar._spec.variance import MEAN_FEATURE
from sk_rminar._threads import map_blocks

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
    rest = (LEAST_VALUE_WEIGHT, LARGE_COUNT, _RECENT_ROWS, harmless, out)
    sample = fit.trim(fit.sample(batch))
    over_series(forecasting.measure_sinking, fit, sample, Floors.of(fit), n_jobs, *rest)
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
    """Make, in place, a heaped intercept's variance grow with the mean if that fits better."""
    is_heap = has_heaped_intercept(fit)
    heaped = np.flatnonzero(is_heap)

    def work(lo: int, hi: int) -> None:
        rows = heaped[lo:hi]
        own = fit.take(rows)
        seen = informative_residuals(own, batch.take(rows), None)
        y, mean, var, owner = seen[:4]
        own.basis[:, 0] = 0.0
        rest = informative_residuals(own, batch.take(rows), None).var
        slope = np.fmax(seen.sums((var - rest) * mean / var**2) / seen.sums((mean / var) ** 2), 1)
        own.basis[:, MEAN_FEATURE] += slope
        other = rest + slope[owner] * mean
        is_recent = np.bincount(owner).cumsum()[owner] - np.arange(len(y)) <= _RECENT_ROWS
        gain = seen.sums(np.log(var / other) + (y - mean) ** 2 * (1 / var - 1 / other))
        is_heap[rows] = is_better = (gain > 0) & (seen.sums(is_recent * (var - other)) > 0)
        fit.basis[rows[is_better]] = own.basis[is_better]

    quiet = np.errstate(divide="ignore", invalid="ignore")
    map_blocks(quiet(work), batch.length[heaped], n_jobs, POINTS_AT_ONCE)
    return is_heap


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
        is_mended |= _scale_constant_variance(own, batch, n_jobs)
        if len(again := np.flatnonzero(is_mended)):
            fit = fit.with_rows(rows, own)
            found[again] = _sinking(own.take(again), batch.take(again), harmless[again], n_jobs)
    allowed = np.maximum(shown / _LEAST_SINKING, harmless / relative_variance)
    share[rows] = np.sqrt(np.fmin(allowed, 1))
    return fit, share
