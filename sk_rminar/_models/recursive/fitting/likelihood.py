"""Conditional maximum likelihood for INAR, started from the least squares fit."""

from collections.abc import Callable

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.status import Status
from sk_rminar._kernels import fitting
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
_SHORTEST_STEP = 1e-8  # by then the differences have run out of digits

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
            point, information, n_steps = _maximise(_terms(fit, batch, i), point, upper, fit.method)
            fit.status[i] = Status.OK if 0 < n_steps < fit.method.max_iter else Status.NOT_CONVERGED
            if n_steps:
                fit.theta[i], fit.lam[i] = np.split(point, [spec.n_mean])
                fit.n_iter[i] = n_steps
                cov[i] = np.linalg.pinv(information)

    map_blocks(work, 1000 * batch.length[chosen], n_jobs)
    finish(fit, batch)


def _terms(fit: Fitted, trimmed: Batch, i: int) -> Terms:
    y = trimmed.values[trimmed.start[i] : trimmed.stop[i]]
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


def _scores(terms: Terms, point: Array, at_point: Array) -> Array:
    """By parameter and row, from forward differences."""
    nudges = np.diag(1e-7 * np.maximum(point, 0.1))
    return np.array([(terms(point + nudge) - at_point) / nudge.max() for nudge in nudges])


def _bent(curvature: Array, move: Array, slope_change: Array) -> Array:
    """The BFGS update, skipped where the change of slope would not keep the matrix positive."""
    pushed = curvature @ move
    expected = move @ pushed
    observed = move @ slope_change
    if not observed > 1e-3 * expected > 0:
        return curvature
    return (
        curvature
        + np.outer(slope_change, slope_change) / observed
        - np.outer(pushed, pushed) / expected
    )


def _maximise(terms: Terms, point: Array, upper: Array, method: Method) -> tuple[Array, Array, int]:
    """Bounded BFGS from the scores' outer product, which is also the information that it returns."""
    present = terms(point)
    lower = np.full(len(point), _EDGE)
    free = np.zeros(len(point))
    curvature = information = np.zeros((len(point), len(point)))
    move = free
    last_slope = free
    n_steps = 0
    while n_steps < method.max_iter and np.isfinite(present.sum()):
        scores = _scores(terms, point, present)
        target = point.copy()
        information = scores @ scores.T
        slope = scores.sum(axis=1)
        curvature = _bent(curvature, move, last_slope - slope) if n_steps else information
        gain = fitting.bounded_solve(curvature, slope, target, lower, upper, free)[0]
        n_steps = n_steps + 1
        length = 1.0
        if not gain > max(len(present) * method.tol**2, 1e-9):
            break
        while length > _SHORTEST_STEP:
            move = length * (target - point)
            if (tried := terms(point + move)).sum() >= present.sum() + 1e-4 * length * gain:
                break
            length /= 2
        else:
            break
        point = point + move
        present = tried
        last_slope = slope
    return point, information, n_steps
