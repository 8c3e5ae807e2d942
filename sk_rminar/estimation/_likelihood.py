"""Conditional maximum likelihood for INAR, started from the least squares fit."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import kernel, map_blocks
from sk_rminar._data.batch import Batch, frozen
from sk_rminar.estimation._fit import finish
from sk_rminar.estimation._fitted import Fitted, Status
from sk_rminar.estimation._linalg import solve, solver_scratch
from sk_rminar.process._convolution import OPERATORS, log_transition

_EDGE = 1e-6  # parameters stay this far inside their range, where the likelihood is finite


def maximise_likelihood(fit: Fitted, batch: Batch, n_jobs: int | None) -> None:
    """Move the fit to the maximum. A series whose likelihood is out of reach keeps its estimates."""
    model, batch = fit.model, fit.trim(batch)
    chosen, size = np.flatnonzero(fit.modelled), len(model.names)
    upper = np.r_[model.bounds()[2], [np.inf] * len(model.variance.parts)] - _EDGE
    points = np.clip(np.hstack([fit.theta, fit.lam]), 1e-3, upper - 1e-3)
    information, steps = np.zeros((len(fit), size, size)), np.zeros(len(fit), dtype=np.int64)
    series = frozen(batch.values), batch.start, batch.stop, np.array(model.lags, dtype=np.int64)
    settings = OPERATORS.index(model.operator), upper, model.max_iter, float(model.tol)

    def work(lo: int, hi: int) -> None:
        _maximise(
            *series, chosen[lo:hi], *settings, solver_scratch(size), points, information, steps
        )

    map_blocks(work, 1000 * batch.length[chosen], n_jobs)
    done = steps > 0
    fit.theta[done], fit.lam[done] = np.hsplit(points[done], [model.n_mean])
    fit.n_iter[done] = steps[done]
    converged = done & (steps < model.max_iter)
    fit.status[chosen] = np.where(converged, Status.OK, Status.NOT_CONVERGED)[chosen]
    fit.likelihood_cov = np.where(done[:, None, None], np.linalg.pinv(information), np.nan)
    finish(fit, batch)


@kernel
def _log_likelihoods(y: Array, lags: Array, operator: int, point: Array) -> Array:
    """One term per point; 0 for a row that is lost or has a gap."""
    k = 1 + len(lags)
    factors, x, out = np.zeros((k, 4)), np.ones(k), np.zeros(len(y))
    for j in range(k):
        factors[j, 0], factors[j, 1], factors[j, 2] = j, 1.0, point[j]
    factors[0, 3] = point[0] + (point[k] * point[0] ** 2 if len(point) > k else 0.0)
    for t in range(lags[-1] if len(lags) else 0, len(y)):
        for j in range(1, k):
            x[j] = y[t - lags[j - 1]]
        if not np.isnan(x.sum() + y[t]):
            out[t] = log_transition(y[t], operator, factors, x, t >= 0, -1.0)
    return out


@kernel
def _maximise(
    values: Array,
    start: Array,
    stop: Array,
    lags: Array,
    chosen: Array,
    operator: int,
    upper: Array,
    max_iter: int,
    tol: float,
    scratch: Array,
    points: Array,
    informations: Array,
    steps: Array,
) -> None:
    """Bounded BFGS from the scores' outer product, which also gives the standard errors."""
    m = len(upper)
    lower, none, normal = np.full(m, _EDGE), np.zeros(m), np.zeros((m + 1, m))
    curvature, slope, move, bent = np.zeros((m, m)), np.zeros(m), np.zeros(m), np.zeros(m)
    for i in chosen:
        y, point = values[start[i] : stop[i]], points[i]
        terms, scores = _log_likelihoods(y, lags, operator, point), np.zeros((m, len(y)))
        for turn in range(max_iter if np.isfinite(terms.sum()) else 0):
            steps[i] = turn + 1
            for j in range(m):
                nudged, h = point.copy(), 1e-7 * max(point[j], 0.1)
                nudged[j] += h
                shifted = _log_likelihoods(y, lags, operator, nudged)
                for t in range(len(y)):
                    scores[j, t] = (shifted[t] - terms[t]) / h
            along = observed = 0.0
            for j in range(m):
                normal[m, j] = scores[j].sum()
                slope[j] -= normal[m, j]
                bent[j] = (curvature[j] * move).sum()
                along, observed = along + move[j] * bent[j], observed + move[j] * slope[j]
            for j in range(m):
                for k in range(m):
                    informations[i, j, k] = (scores[j] * scores[k]).sum()
                    if turn and observed > 1e-3 * along > 0:
                        curvature[j, k] += (
                            slope[j] * slope[k] / observed - bent[j] * bent[k] / along
                        )
                    elif turn == 0:
                        curvature[j, k] = informations[i, j, k]
                    normal[j, k] = curvature[j, k]
            target = point.copy()
            gain = solve(normal, m, target, lower, upper, none, scratch)
            if not gain > max(len(y) * tol * tol, 1e-9):
                break
            length, trial = 1.0, target
            while length > 1e-8:
                trial = point + length * (target - point)
                tried = _log_likelihoods(y, lags, operator, trial)
                if tried.sum() >= terms.sum() + 1e-4 * length * gain:
                    terms = tried
                    break
                length /= 2
            if length <= 1e-8:  # the differences have run out of digits
                break
            for j in range(m):
                slope[j], move[j], point[j] = normal[m, j], trial[j] - point[j], trial[j]
