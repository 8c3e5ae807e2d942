"""One-step means and variances over the sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import forecasting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import Floors
from sk_rminar._models.recursive.fitting.packing import pack_cases
from sk_rminar._spec.observations import Residuals
from sk_rminar._threads import map_blocks

LEAST_VALUE_WEIGHT = 0.3  # a closed day's residual is no evidence about the shape of the law
HALF_WIDTH = 1.2816  # of a normal law's central 80%


class Filtered(NamedTuple):
    """One entry per point of the trimmed series. ``used`` marks the rows that a fit counts."""

    series: Array
    y: Array
    mean: Array
    var: Array
    level: Array
    value_weight: Array  # how far it informs the level: 0 at a gap, and little on a closed day
    used: Array

    @property
    def pearson(self) -> Array:
        return (self.y - self.mean) / np.sqrt(np.maximum(self.var, 1e-300))


class ResidualSums(NamedTuple):
    """By series, over its informative rows, with z the scaled residual."""

    rows: Array
    squares: Array
    capped_squares: Array  # of z, each at most 1
    inside: Array
    mean: Array
    var: Array
    autocorrelation: Array  # of z, averaged over about √rows lags; not a sum


def over_series(
    kernel: Callable[..., None],
    fit: Fitted,
    trimmed: Batch,
    floors: Floors,
    n_jobs: int | None,
    *rest: Any,
) -> None:
    """Run a kernel that filters each series of a trimmed batch."""
    length = trimmed.length
    no_steps = np.zeros((len(fit), 0), dtype=np.int64)
    cases = pack_cases(fit, trimmed, floors, np.arange(len(fit)), length, no_steps)
    map_blocks(
        lambda lo, hi: kernel(cases, lo, hi, length[lo:hi].max(), *rest), length + 50, n_jobs
    )


def over_sample(
    kernel: Callable[..., None], fit: Fitted, batch: Batch, n_jobs: int | None, *rest: Any
) -> None:
    """Run a kernel on a forecast's moments over the sample, and its informative rows."""
    sample = fit.trim(fit.sample(batch))
    over_series(kernel, fit, sample, Floors.of(fit), n_jobs, LEAST_VALUE_WEIGHT, *rest)


def run_filter(
    fit: Fitted, batch: Batch, n_jobs: int | None = None, floors: Floors | None = None
) -> Filtered:
    """Compute the sample's one-step moments: the model's own, or with ``floors`` a forecast's."""
    batch = fit.trim(batch)
    length = batch.length
    series = np.repeat(np.arange(len(fit)), length)
    y = fit.without_returns(batch.values[ragged_range(batch.start, length)], series)
    out = Filtered._make([series, y, *np.empty((4, len(y))), np.empty(len(y), dtype=bool)])
    rest = (np.cumsum(length) - length, out)
    over_series(
        forecasting.filter_sample, fit, batch, floors or Floors.none(len(fit)), n_jobs, *rest
    )
    return out._replace(used=np.where(fit.modelled[series], out.used, ~np.isnan(y)))


def residual_sums(fit: Fitted, batch: Batch, n_jobs: int | None) -> ResidualSums:
    """Sum the residuals of a forecast's moments over the sample of the fit."""
    out = np.empty((len(fit), len(ResidualSums._fields)))
    over_sample(forecasting.sum_residuals, fit, batch, n_jobs, HALF_WIDTH, out)
    return ResidualSums(*out.T)


def informative_residuals(
    fit: Fitted, batch: Batch, n_jobs: int | None, floored: bool = True
) -> Residuals:
    """Collect the sample's rows that say something of the law: not gaps, and not nearly closed."""
    seen = run_filter(fit, fit.sample(batch), n_jobs, Floors.of(fit) if floored else None)
    keep = seen.used & (seen.var > 0) & (seen.value_weight >= LEAST_VALUE_WEIGHT)
    return Residuals(seen.y[keep], seen.mean[keep], seen.var[keep], seen.series[keep], len(fit))


def law_statistics(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    """What the observation law learns from the residuals: a row for each series, or one if pooled."""
    seen = informative_residuals(fit, batch, n_jobs)
    y, mean, var, owner = (column[fit.modelled[seen.owner]] for column in seen[:4])
    pooled = fit.method.pooled
    return fit.spec.observation.fit(
        Residuals(y, mean, var, owner * (not pooled), 1 if pooled else len(fit))
    )
