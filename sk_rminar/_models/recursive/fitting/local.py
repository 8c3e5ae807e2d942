"""Fit one model to every series of a batch, each on its own."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, SeriesStats, series_stats
from sk_rminar._fit.status import Status
from sk_rminar._kernels import fitting, scans
from sk_rminar._models.recursive.fitting.closures import closed_shares, find_closures
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import shrink_explosive
from sk_rminar._models.recursive.fitting.packing import (
    LEAST_ROOM,
    Estimates,
    Problem,
    pack_data,
    pack_problem,
    timed_centres,
)
from sk_rminar._spec.families import Model
from sk_rminar._spec.variance import basis_weights
from sk_rminar._threads import map_blocks

# Where the search for feedback may start: (sum of lag coefficients, sum of feedback coefficients).
_STARTS = np.array([[0.3, 0.4], [0.1, 0.85], [0.25, 0.7], [0.7, 0.1]])
# A group of coefficients keeps the part of its squared size that exceeds this many times its
# sampling variance, and at least the second share of that variance.
_SHRINKAGE_THRESHOLD = 1.5
_LEAST_SIGNAL = 0.05
# of a weight's variance, which can be estimated as 0
_WHOLE_FLOOR = 1e-3
_RELATIVE_FLOOR = 1e-6
_FEW_LAGS = 3


class Settings(NamedTuple):
    max_iter: int
    tol: float
    min_rows: int
    prior: Array
    group: Array
    most_prior: Array
    needs: Array
    initial: Array
    has_priors: bool
    has_groups: bool
    starts: Array = _STARTS
    threshold: float = _SHRINKAGE_THRESHOLD
    least_signal: float = _LEAST_SIGNAL


def is_signed(model: Model, facts: SeriesStats) -> Array:
    """By series, whether it has negative values that are no returns.

    There are no returns under an explicit support, nor in the target of a regression.
    """
    has_returns = model.spec.support == "auto" and not model.method.underdetermined
    return facts.signed if has_returns else facts.n_negative > 0


def blank_fit(model: Model, batch: Batch, facts: SeriesStats) -> Fitted:
    """Read each series' support, and mark those that the model cannot be fitted to."""
    spec, method = model
    n = len(batch)
    is_integer = facts.is_integer & (spec.support != "real")
    signed = is_signed(model, facts)
    counts = is_integer & ~signed & (spec.support != "integers")
    status = np.zeros(n, dtype=np.int8)
    status[signed & spec.variance.non_negative] = Status.SIGNED
    if not method.pooled:
        status[facts.constant] = Status.CONSTANT
    if not (method.pooled or method.underdetermined):
        status[batch.length - facts.leading_gaps < spec.min_length] = Status.TOO_SHORT
    status[facts.n_known == 0] = Status.EMPTY
    centre = np.zeros((n, len(spec.regressors.labels)))
    if centre.size:
        first = batch.exog_start + facts.leading_gaps
        scans.column_means(batch.exog, first, batch.exog_start + batch.length, centre)
    may_close = not (method.pooled or spec.regressors.exposure)
    closed = find_closures(spec, batch, facts) if may_close else None
    return Fitted(
        spec,
        method,
        theta=np.zeros((n, spec.n_mean)),
        lam=np.zeros((n, len(spec.variance.parts))),
        basis=np.zeros((n, len(spec.variance.tied))),
        prior=np.zeros((n, spec.n_mean)),
        start_level=facts.mean.copy(),
        centre=centre,
        skip=facts.leading_gaps,
        non_negative=counts | (spec.variance.non_negative & ~signed),
        is_integer=is_integer,
        floor=np.where(facts.is_integer, _WHOLE_FLOOR, _RELATIVE_FLOOR * facts.typical**2),
        mean=facts.mean,
        n_known=facts.n_known,
        n_rows=facts.n_known.astype(float),
        freedom=np.ones(n),
        n_iter=np.zeros(n, dtype=np.int64),
        status=status,
        dropped=np.zeros(n, dtype=np.int64),
        length=batch.length,
        n_nonzero=facts.n_nonzero,
        near_closed_threshold=np.zeros(n),
        closed=closed,
        closed_share=None if closed is None else closed_shares(spec, facts),
        timed_centre=timed_centres(spec, batch, facts.leading_gaps),
        zero_share=np.zeros(n) if spec.zero_inflated else None,
    )


def has_few_lags(fit: Fitted, problem: Problem, trimmed: Batch) -> Array:
    """Which series the kernel for free variances and a few lags can take."""
    spec = fit.spec
    method = fit.method
    suits = (
        spec.is_autoregression
        and 0 < len(spec.dynamics.lags) <= _FEW_LAGS
        and problem.variance.lone_features == list(range(spec.n_mean))
        and not (problem.variance.has_tie or problem.bounds.summed.any())
        and method.name == "4swls"
        and trimmed.weights is None
        and spec.is_plain_law
    )
    return fit.modelled & (fit.n_known == trimmed.length) & suits


def fit_local(
    model: Model, batch: Batch, n_jobs: int | None = None, zero_share: Array | None = None
) -> Fitted:
    """Staged least squares. A series that cannot carry the model gets a constant mean instead."""
    spec, method = model
    fit = blank_fit(model, batch, series_stats(batch, n_jobs))
    if zero_share is not None:
        fit.zero_share = zero_share.copy()
    batch = fit.trim(batch)
    modelled = fit.modelled
    problem = pack_problem(fit)
    data = pack_data(fit, batch)
    out = Estimates.into(fit)
    min_rows = 0 if method.underdetermined else spec.min_rows
    length = batch.length
    priors = (spec.prior.precision, spec.prior.group, spec.prior.most, spec.needs, spec.initial)
    settings = Settings(
        method.max_iter,
        method.tol,
        min_rows,
        *priors,
        bool(spec.prior.precision.any()),
        spec.n_shrunk > 0,
    )
    quick = has_few_lags(fit, problem, batch)
    few = np.flatnonzero(quick)
    rest = np.flatnonzero(modelled & ~quick)

    def fit_few(lo: int, hi: int) -> None:
        fitting.fit_few_lags(problem, data, few[lo:hi], length[few[lo:hi]].max(), settings, out)

    def fit_rest(lo: int, hi: int) -> None:
        fitting.fit_each(problem, data, rest[lo:hi], length[rest[lo:hi]].max(), settings, out)

    map_blocks(fit_few, length[few] + 100, n_jobs)
    map_blocks(fit_rest, (length[rest] + 100) * spec.n_mean, n_jobs)
    shrunk = spec.n_shrunk if method.max_iter == 1 else out.shrunk_freedom
    fit.freedom[:] = spec.n_mean - spec.n_shrunk - spec.dynamics.n_fixed + shrunk
    fit.status[modelled & ~out.converged & (method.max_iter > 1)] = Status.NOT_CONVERGED
    fit.status[modelled & (fit.n_rows < min_rows)] = Status.TOO_SHORT
    if not spec.is_autoregression:  # that keeps the paper's estimates
        shrink_explosive(fit)
    finish(fit, batch)
    return fit


def finish(fit: Fitted, trimmed: Batch) -> None:
    """Derive the variance from the parameters, and fill in the series that fell back."""
    spec = fit.spec
    factors = fit.kept[:, None, None] ** spec.kept_powers if spec.zero_inflated else None
    fit.basis = basis_weights(spec.variance.table, fit.theta[:, : spec.n_terms], fit.lam, factors)
    finite = np.isfinite(fit.theta.sum(axis=1) + fit.basis.sum(axis=1))
    fit.status[fit.modelled & ~finite] = Status.FAILED
    rows = np.flatnonzero(~fit.modelled)
    if len(rows):
        _fall_back(fit, rows, trimmed.take(rows))


def _fall_back(fit: Fitted, rows: Array, series: Batch) -> None:
    """A constant mean and variance."""
    dynamics = fit.spec.dynamics
    mean, variance = np.empty((2, len(rows)))
    scans.sample_moments(series, mean, variance)
    # A few equal counts do not show that the next is certain.
    unsure = (fit.status[rows] == Status.TOO_SHORT) & fit.is_integer[rows]
    variance[unsure] = np.maximum(variance, np.abs(mean))[unsure]
    if (upper := fit.spec.upper) is not None:  # forecasts multiply it by the room again
        usual = (
            fit.centre[rows, fit.spec.regressors.exposure_column]
            if isinstance(upper, str)
            else upper
        )
        variance /= np.maximum(1 - mean / np.maximum(usual, 1e-300), LEAST_ROOM)
    if fit.zero_share is not None:
        fit.zero_share[rows] = 0.0
    fit.theta[rows] = fit.lam[rows] = fit.basis[rows] = 0.0
    fit.start_level[rows] = np.log(np.maximum(mean, 1e-300)) if dynamics.log_link else mean
    fit.theta[rows, 0] = fit.start_level[rows] - dynamics.base
    fit.basis[rows, 0] = variance
    if "intercept_var" in fit.spec.variance.parts:
        fit.lam[rows, 0] = variance
    if fit.closed is not None:
        fit.closed[rows] = 0
    fit.freedom[rows] = 1.0
    fit.n_rows[rows] = fit.n_known[rows]
