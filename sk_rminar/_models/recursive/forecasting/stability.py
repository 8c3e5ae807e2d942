"""Find the fits whose simulated paths leave their own data behind, and refit them for forecasting.

The weighted stages estimate a coefficient much as a mean of ratios, so one order of 50 after one
of 3 can make it 16. Data that truly grow, or truly have no mean, give coefficients above 1 too.
Simulating the end of the sample tells them apart: a sound fit stays of the size of its data.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import shrink_explosive
from sk_rminar._models.recursive.fitting.local import finish, fit_local
from sk_rminar._spec.families import Model

# The check simulates up to this many last points of the sample, and looks at the later half.
_HORIZON = 48
_SHARES_OF_HORIZON = np.linspace(0.5, 1, 4)
_N_PATHS = 100
# It fails if this quantile of the paths' sizes is over so many times the largest value seen.
_LEVEL = 0.9
_MAX_EXCESS = 10.0


def _may_explode(fit: Fitted) -> Array:
    """By series, whether the moment that bounds its paths may grow from step to step.

    That is the mean for a non-negative series, and the mean square for a signed one.
    """
    dynamic = slice(1, fit.spec.n_dynamic)
    gain = np.abs(fit.theta[:, dynamic]).sum(axis=1) ** 2
    gain += np.where(fit.non_negative, 0.0, fit.basis[:, dynamic].sum(axis=1))
    return (gain > 1 + 1e-9) & (not fit.spec.dynamics.log_link)


def _outgrows(forecast: Callable[[Request], Predictive], first: Array, sample: Batch) -> Array:
    """By series, whether paths over the end of the sample are far larger than any value in it."""
    known = np.maximum(sample.length - _HORIZON, first)
    steps = np.ceil((sample.length - known)[:, None] * _SHARES_OF_HORIZON).astype(np.int64)
    paths = forecast(Request(sample, np.arange(len(sample)), known, steps)).paths(_N_PATHS)
    sizes = np.abs(sample.values[ragged_range(sample.start, sample.length)])
    largest = np.fmax.reduceat(sizes, np.cumsum(sample.length) - sample.length)
    within = np.abs(paths) <= _MAX_EXCESS * largest[:, None, None]
    return (within.mean(axis=2) < _LEVEL).any(axis=1)


def stabilised(fit: Fitted, sample: Batch, forecast: Callable[..., Predictive]) -> Fitted | None:
    """Return a copy of the fit in which the series that fail the check have two-stage estimates.

    Unweighted least squares matches the sample's own moments, so its process stays of their size.
    None if every series passes.
    """
    first = fit.skip + max(fit.spec.dynamics.lost, 1)
    rows = np.flatnonzero(_may_explode(fit) & (sample.length > first))
    if len(rows):
        simulate = partial(forecast, fit=fit.take(rows))
        rows = rows[_outgrows(simulate, first[rows], sample.take(rows))]
    if not len(rows):
        return None
    sample = sample.take(rows)
    zero_share = None if fit.zero_share is None else fit.zero_share[rows]
    method = replace(fit.method, name="2sls", pooling="local")
    refit = fit_local(Model(fit.spec, method), sample, None, zero_share)
    shrink_explosive(refit)
    finish(refit, refit.trim(sample))
    stable = fit.take(np.arange(len(fit)))
    for name in ("theta", "lam", "basis", "start_level", "near_closed_threshold"):
        getattr(stable, name)[rows] = getattr(refit, name)
    return stable
