"""Confidence intervals of one series' parameters, from refits under random row weights."""

from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.learners import estimate
from sk_rminar._spec.families import Model

_VALUES_AT_ONCE = 2_000_000  # of a bootstrap's copies of the series


def copies_of(batch: Batch, values: Array) -> Batch:
    """A copy of a batch's one series, with its times and regressors, for each row of ``values``."""
    count, length = values.shape
    start = np.arange(count) * length
    return replace(batch.take(0 * start), values=values.ravel(), start=start, stop=start + length)


def bootstrap_intervals(
    fit: Fitted,
    batch: Batch,
    sandwich: Array,
    level: float,
    n_boot: int,
    seed: int,
    n_jobs: int | None,
) -> Array:
    """Percentiles of refits under weights of mean and variance 1, widened to the ``sandwich`` ends."""
    if fit.method.pooled or fit.method.name == "ml":
        raise ValueError("The bootstrap is for local least squares fits. Use method='sandwich'.")
    rng = np.random.default_rng(seed)
    y = batch.values[batch.start[0] : batch.stop[0]]
    found = []
    block = max(_VALUES_AT_ONCE // len(y), 1)
    for first in range(0, n_boot, block):
        count = min(block, n_boot - first)
        weights = rng.exponential(size=(count, len(y)))
        weights /= weights.mean(axis=1, keepdims=True)
        copies = replace(copies_of(batch, np.tile(y, (count, 1))), weights=weights.ravel())
        refit = estimate(Model(fit.spec, fit.method), copies, n_jobs)
        found.append(refit.params[refit.modelled])
    if not sum(map(len, found)):
        raise ValueError("The series is too short or constant for a bootstrap.")
    percentiles = np.quantile(np.vstack(found), [(1 - level) / 2, (1 + level) / 2], axis=0).T
    return _widened(fit, percentiles, sandwich)


def _widened(fit: Fitted, percentiles: Array, ends: Array) -> Array:
    """Stretch a bootstrap's ``percentiles`` to the other method's ``ends`` where it falls short.

    It cannot resample serial dependence, noise that an effect has absorbed, or large errors that
    never came.
    """
    places = np.arange(len(ends))
    high = places >= fit.spec.n_dynamic
    low = high & (places < fit.spec.layout.calendar.stop)
    high &= low | (places >= fit.spec.n_mean)
    lower = np.where(low, np.fmin(percentiles[:, 0], ends[:, 0]), percentiles[:, 0])
    upper = np.where(high, np.fmax(percentiles[:, 1], ends[:, 1]), percentiles[:, 1])
    return np.column_stack([lower, upper])
