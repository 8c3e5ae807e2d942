"""Find the fits whose forecasts leave their own data behind, and refit them for forecasting.

The weighted stages estimate a coefficient much as a mean of ratios, so one order of 50 after one
of 3 can make it 16. Data that truly grow, or truly have no mean, give coefficients above 1 too.
Two checks tell them apart: a sound fit is right about what follows its large values too, and its
paths stay of the size of its data.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.predictive import Request
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import FEW_TO_SHOW_GROWTH, shrink_explosive
from sk_rminar._models.recursive.fitting.local import finish, fit_local
from sk_rminar._models.recursive.fitting.sample import run_filter
from sk_rminar._models.recursive.forecasting.predictive import RecursivePredictive
from sk_rminar._models.recursive.forecasting.sinking import LARGE_COUNT
from sk_rminar._spec.families import Model

# The first check is of fits whose forecast, from the sample's mean, grows so many times in so many steps.
_FAR_MEAN = 2.0
_FAR_STEPS = 12
_LARGE_SHARES = (0.5, 0.25)  # of the rows, with the largest levels
# Their values may fall short of their means by so many standard errors: if the ratios are narrow, and if
# they are wide. Wide ones are skewed, so their mean and its error are often too small together.
_MAX_ERRORS = (2.0, 4.0)
_NARROW_RATIOS = 0.2
_MAX_RATIO_ERROR = 0.2  # of the mean ratio: Poisson coefficients give less from 25 rows on
# The second simulates up to this many last points of the sample, and looks at the later half.
_HORIZON = 48
_SHARES_OF_HORIZON = np.linspace(0.5, 1, 4)
_N_PATHS = 100
# It fails if this quantile of the paths' sizes is over so many times the largest value seen.
_LEVEL = 0.9
_MAX_EXCESS = 10.0
_ROUNDING = 1e-9
# Up to so many first zeros, straight after a large count, are more often a closure than an ending.
_FEW_ZEROS = 3


@np.errstate(over="ignore", invalid="ignore")
def _drifts_up(fit: Fitted) -> Array:
    """By series, whether the forecast of a local fit to non-negative data tends far above their mean."""
    dynamics = fit.spec.dynamics
    if fit.method.pooled or dynamics.log_link or dynamics.drifting or dynamics.damped_trend:
        return np.zeros(len(fit), dtype=bool)
    start = np.fmax(fit.mean, dynamics.base)
    intercept = fit.theta[:, 0] + dynamics.base
    persistence = fit.persistence
    level = start
    for _ in range(_FAR_STEPS):
        level = intercept + persistence * level
    # Unweighted estimates of effects are so noisy that they are better only than an explosion.
    may_gain = (persistence > 1) | (fit.spec.n_mean == fit.spec.n_dynamic)
    return (level > _FAR_MEAN * start) & may_gain & fit.non_negative & fit.modelled


def _overshoots(fit: Fitted, sample: Batch) -> Array:
    """By series, whether the values fall clearly short of the larger of the fit's means.

    It counts as that too if the ratios of values to means vary so much that a few of them decide
    the fit, or that they explain the growth of a young series.
    The rows at the least level, which follow zeros, say nothing of the coefficients.
    """
    seen = run_filter(fit, sample)
    rows = pd.DataFrame(
        {"series": seen.series, "level": seen.level, "y": seen.y, "mean": seen.mean}
    )
    rows = rows[seen.used & (seen.mean > 0)]
    rows = rows[rows["level"] > rows.groupby("series")["level"].transform("min")]
    rank = rows.groupby("series")["level"].rank(pct=True)
    ratios = rows["y"] / rows["mean"]
    every = ratios.groupby(rows["series"])
    error = every.sem() / every.mean()
    growth = fit.persistence[error.index] - 1
    is_young = (fit.n_nonzero[error.index] < FEW_TO_SHOW_GROWTH) & (growth > 0)
    fails = (error > _MAX_RATIO_ERROR) | (is_young & (growth < _MAX_ERRORS[0] * error))
    for share in _LARGE_SHARES:
        large = ratios.where(rank > 1 - share).groupby(rows["series"])
        allowed = np.where(large.std() < _NARROW_RATIOS, *_MAX_ERRORS)
        fails |= large.mean() + allowed * large.sem() < 1 - _ROUNDING
    return fails.reindex(range(len(fit)), fill_value=False).to_numpy(bool)


def _may_explode(fit: Fitted) -> Array:
    """By series, whether the moment that bounds its paths may grow from step to step.

    That is the mean for a non-negative series, and the mean square for a signed one.
    """
    dynamic = slice(1, fit.spec.n_dynamic)
    gain = np.abs(fit.theta[:, dynamic]).sum(axis=1) ** 2
    on_squares = fit.basis[:, dynamic].sum(axis=1) / (1 - fit.variance_feedback)
    gain += np.where(fit.non_negative, 0.0, on_squares)
    return (gain > 1 + _ROUNDING) & (not fit.spec.dynamics.log_link)


def _outgrows(fit: Fitted, first: Array, sample: Batch) -> Array:
    """By series, whether paths over the end of the sample are far larger than any value in it."""
    known = np.maximum(sample.length - _HORIZON, first)
    steps = np.ceil((sample.length - known)[:, None] * _SHARES_OF_HORIZON).astype(np.int64)
    request = Request(sample, np.arange(len(sample)), known, steps)
    paths = RecursivePredictive(request, fit).paths(_N_PATHS)
    sizes = np.abs(sample.values[ragged_range(sample.start, sample.length)])
    largest = np.fmax.reduceat(sizes, np.cumsum(sample.length) - sample.length)
    within = np.abs(paths) <= _MAX_EXCESS * largest[:, None, None]
    return (within.mean(axis=2) < _LEVEL).any(axis=1)


def _rests_on_last_zeros(fit: Fitted, sample: Batch) -> Array:
    """By series, whether a few sudden zeros have left no intercept.

    A zero after a zero has no variance but the intercept's, so that one row can outweigh all others.
    """
    n_zeros = fit.n_known - fit.n_nonzero
    is_local = fit.modelled & fit.non_negative & (not fit.method.pooled)
    has_few = (n_zeros > 1) & (n_zeros <= _FEW_ZEROS)
    out = is_local & fit.spec.is_autoregression & has_few & (fit.theta[:, 0] < 1)
    for row in np.flatnonzero(out):
        before, *zeros = sample.values[sample.stop[row] - n_zeros[row] - 1 : sample.stop[row]]
        out[row] = before >= LARGE_COUNT and not any(zeros)
    return out


def stabilised(fit: Fitted, sample: Batch) -> Fitted:
    """Return a copy of the fit in which the series that fail a check have two-stage estimates.

    Unweighted least squares matches the sample's own moments, so its process stays of their size.
    If every series passes, it is the fit itself.
    """
    first = fit.skip + max(fit.spec.dynamics.lost, 1)
    is_closed = _rests_on_last_zeros(fit, sample)
    fails = is_closed.copy()
    if len(rows := np.flatnonzero(_drifts_up(fit))):
        fails[rows] |= _overshoots(fit.take(rows), sample.take(rows))
    if len(rows := np.flatnonzero(_may_explode(fit) & (sample.length > first) & ~fails)):
        fails[rows] = _outgrows(fit.take(rows), first[rows], sample.take(rows))
    if not len(rows := np.flatnonzero(fails)):
        return fit
    sample = sample.take(rows)
    zero_share = None if fit.zero_share is None else fit.zero_share[rows]
    method = replace(fit.method, name="2sls", pooling="local")
    refit = fit_local(Model(fit.spec, method), sample, None, zero_share)
    shrink_explosive(refit)
    # The weighted stages know best what follows a zero, so a series that has ended stays so.
    at_zero = refit.non_negative & (sample.values[sample.stop - 1] == 0) & ~is_closed[rows]
    refit.theta[at_zero, 0] = np.minimum(refit.theta[:, 0], fit.theta[rows, 0])[at_zero]
    finish(refit, refit.trim(sample))
    stable = fit.take(np.arange(len(fit)))
    for name in ("theta", "lam", "basis", "start_level", "near_closed_threshold"):
        getattr(stable, name)[rows] = getattr(refit, name)
    return stable
