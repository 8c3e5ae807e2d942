"""Conditional maximum likelihood for INAR, started from the least squares fit."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, approx_fprime, minimize

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.status import Status
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.inputs import (
    Inputs,
    lag_values,
    log_transitions,
    operator_of,
)
from sk_rminar._models.recursive.fitting.local import finish
from sk_rminar._spec.spec import Method
from sk_rminar._threads import map_blocks

_EDGE = 1e-6  # parameters stay this far inside their range, where the likelihood is finite
_START_EDGE = 1e-3
_RELATIVE_NUDGE = 1e-7  # of a forward difference
_LEAST_INFORMATION = 1e-12  # of a parameter on which the likelihood does not depend

Terms = Callable[[Array], Array]  # from a point to the log-likelihood of each row


def maximise_likelihood(fit: Fitted, batch: Batch, n_jobs: int | None) -> None:
    """Move the fit to the maximum. A series whose likelihood is out of reach keeps its estimates."""
    spec = fit.spec
    batch = fit.trim(batch)
    chosen = np.flatnonzero(fit.modelled)
    upper = np.r_[spec.bounds().upper, [np.inf] * len(spec.variance.parts)] - _EDGE
    fit.likelihood_cov = cov = np.full((len(fit), len(upper), len(upper)), np.nan)

    def work(lo: int, hi: int) -> None:
        for i in chosen[lo:hi]:
            point = np.clip(np.r_[fit.theta[i], fit.lam[i]], _START_EDGE, upper - _START_EDGE)
            terms = _terms(fit, batch, i)
            found = _maximise(terms, point, upper, fit.method)
            fit.status[i] = Status.OK if found and found.success else Status.NOT_CONVERGED
            if found:
                fit.theta[i], fit.lam[i] = np.split(found.x, [spec.n_mean])
                fit.n_iter[i] = found.nit
                scores = _scores(terms, found.x)
                cov[i] = np.linalg.pinv(scores @ scores.T)

    map_blocks(work, 1000 * batch.length[chosen], n_jobs)
    finish(fit, batch)


def _terms(fit: Fitted, trimmed: Batch, i: int) -> Terms:
    """Build the function that gives the log-likelihood of each row of series ``i``."""
    y = fit.without_returns(trimmed.values[trimmed.start[i] : trimmed.stop[i]], i)
    k = fit.spec.n_mean
    x, usable = lag_values(fit, trimmed, np.full(len(y), i), np.arange(len(y)))
    # Small counts repeat, and equal rows have equal terms.
    rows = np.column_stack([y, x])[usable & ~np.isnan(y)]
    distinct, which = np.unique(rows, axis=0, return_inverse=True)

    def terms(point: Array) -> Array:
        table = np.column_stack([np.arange(k), np.ones(k), point[:k], np.zeros(k)])
        table[0, -1] = point[0] + point[k:].sum() * point[0] ** 2
        inputs = Inputs(operator_of(fit), table[None], None, np.ones(1, dtype=bool))
        series = np.zeros(len(distinct), dtype=np.int64)
        return log_transitions(inputs, series, distinct[:, 1:], distinct[:, 0])[which.ravel()]

    return terms


def _scores(terms: Terms, point: Array) -> Array:
    """Differentiate each row's log-likelihood, by parameter and row."""
    return approx_fprime(point, terms, _RELATIVE_NUDGE * np.maximum(point, 0.1)).T


def _maximise(terms: Terms, start: Array, upper: Array, method: Method) -> OptimizeResult | None:
    """Maximise the summed terms within the bounds. None if they are not finite at the start."""
    at_start = terms(start)
    if not np.isfinite(at_start.sum()):
        return None
    # In units of about a standard error, so that one tolerance suits data of any size.
    unit = 1 / np.sqrt(np.maximum((_scores(terms, start) ** 2).sum(axis=1), _LEAST_INFORMATION))
    found = minimize(
        lambda scaled: np.nan_to_num((at_start - terms(scaled * unit)).sum(), nan=np.inf),
        start / unit,
        method="SLSQP",
        jac="3-point",  # a forward difference would shift the maximum in its sixth digit
        bounds=Bounds(_EDGE / unit, upper / unit),
        options={"maxiter": method.max_iter, "ftol": method.tol**2},
    )
    found.x *= unit
    return found
