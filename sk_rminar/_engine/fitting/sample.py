"""One-step means and variances over the sample."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._engine.fitting.fitted import Fitted
from sk_rminar._engine.fitting.packing import Cases, pack_data, pack_recursion
from sk_rminar._kernels import forecasting
from sk_rminar._model.observations import Residuals
from sk_rminar._threads import map_blocks


class Filtered(NamedTuple):
    """One entry per point of the trimmed series. ``used`` marks the rows that a fit counts."""

    series: Array
    y: Array
    mean: Array
    var: Array
    used: Array

    @property
    def pearson(self) -> Array:
        return (self.y - self.mean) / np.sqrt(np.maximum(self.var, 1e-300))


def run_filter(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Filtered:
    batch, everyone = fit.trim(batch), np.arange(len(fit))
    length, parameters = batch.length, (fit.theta, fit.basis, fit.start_level)
    no_steps = np.zeros((len(fit), 0), dtype=np.int64)
    cases = Cases(
        pack_recursion(fit.spec), pack_data(fit, batch), *parameters, everyone, length, no_steps
    )
    first, (mean, var) = np.cumsum(length) - length, np.empty((2, length.sum()))
    used = np.empty(len(mean), dtype=bool)

    def work(lo: int, hi: int) -> None:
        forecasting.filter_sample(cases, lo, hi, length[lo:hi].max(), first, mean, var, used)

    map_blocks(work, length + 50, n_jobs)
    series, y = np.repeat(everyone, length), batch.values[ragged_range(batch.start, length)]
    return Filtered(series, y, mean, var, np.where(fit.modelled[series], used, ~np.isnan(y)))


def law_statistics(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> Array:
    """What the observation law learns from the residuals: a row for each series, or one if pooled."""
    seen, pooled = run_filter(fit, batch, n_jobs), fit.method.pooled
    keep = seen.used & fit.modelled[seen.series] & (seen.var > 0)
    owner = seen.series[keep] * (not pooled)
    residuals = Residuals(
        seen.y[keep], seen.mean[keep], seen.var[keep], owner, 1 if pooled else len(fit)
    )
    return fit.spec.observation.fit(residuals)
