"""Exact forecast means and variances.

The forecast error is a sum of uncorrelated shocks, each scaled by the mean recursion's response
to it. A shock's variance is the expected conditional variance, which needs only the first two
moments of the earlier steps.
"""

import math
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inner, kernel, map_blocks
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._filter import replay
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.estimation._workspace import (
    CARRY,
    LAG,
    LIN,
    MU,
    QUAD,
    TERM,
    VAR_M,
    VAR_U,
    A,
    B,
    Data,
    M,
    S,
    State,
    Y,
    at,
    row,
    workspace,
)

SHORT_SERIES = 100
# During a forecast these rows of the workspace are free. They hold the expected variance of each
# step, and how much that varies from path to path.
SHOCK, SWAY = LIN, QUAD


class Moments(NamedTuple):
    """By series and step ahead, but for the last three."""

    mean: Array
    var: Array
    sway: Array  # coefficient of variation, over paths, of the step's conditional variance
    inherited: Array  # share of the variance that comes from earlier steps
    intercept_var: Array
    total_var: Array
    cov: Array


def uncertainty(fit: Fitted) -> tuple[Array, Array]:
    """How estimation error widens a forecast: ``(factor on variances, intercept's share of one)``.

    The factor is Akaike's final prediction error, (n + k)/(n - k), with the two further degrees
    of freedom of a t variance. The intercept's error is apart, because it persists over the steps.
    """
    model, choice = fit.model, fit.model.parameter_uncertainty
    active = fit.n_known < SHORT_SERIES if choice == "auto" else np.full(len(fit), bool(choice))
    active &= model.distribution != "structural"
    k, n = fit.freedom, np.maximum(fit.rows, 1.0)
    if model.pooled:
        factor = np.where(fit.modelled, 1 + 2 * (k - 1) / n, 1.0)
    else:
        factor = (n + k - 1) / np.maximum(n - k - 2, (n + k - 1) / 3)
    echo = fit.theta[:, 1 + len(model.lags) : model.n_dynamic].sum(axis=1)
    share = np.where(fit.modelled & model.drifting, 0.0, (1 - echo) ** 2 / n)
    return np.where(active, factor, 1.0), np.where(active, share, 0.0)


def forecast_moments(
    fit: Fitted,
    batch: Batch,
    horizon: int,
    future: Array | None,
    n_jobs: int | None,
    summed: Array | None = None,
    covariances: bool = False,
) -> Moments:
    """``summed`` marks the steps, by series, whose total's variance is wanted."""
    batch = fit.trim(batch)
    n, data, length = len(fit), fit.pack(batch, horizon, future), batch.length
    factor, share = uncertainty(fit)
    bases = fit.basis * factor[:, None]
    out, extra = np.empty((4, n, horizon)), np.zeros((2, n))
    cov = np.zeros((n, horizon, horizon) if covariances else (0, 0, 0))
    marks = np.zeros((0, 0)) if summed is None else summed.astype(float)

    def work(lo: int, hi: int) -> None:
        space = workspace(fit.model, length[lo:hi].max() + horizon)
        _moments(*space, data, lo, hi, fit.theta, bases, fit.init, share, marks, out, extra, cov)

    map_blocks(work, length * bool(fit.model.feedback) + horizon**2 + 100, n_jobs)
    return Moments._make([*out, *extra, cov])


@inner
def resume(
    s: State,
    w: Array,
    ix: Array,
    data: Data,
    i: int,
    horizon: int,
    theta: Array,
    basis: Array,
    init: float,
    weights: Array,
) -> int:
    """Replay as much of a series as its forecast needs; return the first uncertain point."""
    known = data.stop[i] - data.start[i]
    recent = max(known - s.lost, 0)
    complete = s.q == 0 and not s.marginal
    for t in range(recent, known):
        complete &= not np.isnan(data.values[data.start[i] + t])
        for j in range(s.n_exog):
            complete &= not np.isnan(data.exog[data.exog_start[i] + t, j])
    replay(s, w, ix, data, i, recent if complete else 0, horizon, theta, basis, init, weights)
    return first_uncertain(s, w, ix, s.n - horizon)


@inner
def first_uncertain(s: State, w: Array, ix: Array, known: int) -> int:
    """The start of the earliest gap that the next step depends on, or else ``known``."""
    y, origin = row(s, w, Y), known
    for t in range(known - 1, -1, -1):
        if np.isnan(y[t]):
            origin = t
        elif t < known - ix[LAG, s.p] or t < origin - 1 and origin < known - ix[LAG, s.p]:
            break
    return origin


@inner
def _respond(
    s: State,
    w: Array,
    ix: Array,
    theta: Array,
    first: int,
    hi: int,
    known: int,
    size: float,
    lasting: bool,
    marks: Array,
    cov: Array,
) -> float:
    """Add a shock of variance ``size`` at ``first``; a ``lasting`` one moves the intercept.

    Returns what it adds to the variance of the marked steps' total.
    """
    du, dm, y, scale = row(s, w, A), row(s, w, B), row(s, w, Y), row(s, w, S)
    var_u, var_m = row(s, w, VAR_U), row(s, w, VAR_M)
    total, faded, end = 0.0, 0, hi
    for t in range(first, hi):
        change = 1.0 if lasting else 0.0
        for k in range(1, s.n_dynamic):
            back = t - ix[LAG, k]
            if back >= first:
                change += theta[k] * (du[back] if k <= s.p else dm[back])
        dm[t] = change
        du[t] = 1.0 if t == first else change if t >= known or np.isnan(y[t]) else 0.0
        var_m[t] += size * change * change if change else 0.0
        var_u[t] += size * du[t] * du[t] if du[t] else 0.0
        if len(marks) and t >= known:
            total += marks[t - known] * scale[t] * du[t]
        faded = faded + 1 if abs(change) < 1e-30 else 0
        if faded > s.pad:
            end = t + 1
            break
    for a in range(max(first, known), end if len(cov) else 0):
        for b in range(max(first, known), end):
            cov[a - known, b - known] += size * scale[a] * du[a] * scale[b] * du[b]
    return size * total * total


@inner
def _expected_size(mean: float, var: float, positive: bool) -> float:
    """E|x|: exact for counts, and otherwise that of a normal variable."""
    if positive or var == 0:
        return abs(mean)
    z = mean / math.sqrt(2 * var)
    return mean * math.erf(z) + math.sqrt(2 * var / math.pi) * math.exp(-z * z)


@inner
def propagate(
    s: State,
    w: Array,
    ix: Array,
    theta: Array,
    basis: Array,
    share: float,
    origin: int,
    known: int,
    hi: int,
    marks: Array,
    cov: Array,
) -> tuple[float, float]:
    """Fill the variance rows over ``origin:hi``; return the intercept's and the total's variance."""
    y, m, mu, scale = row(s, w, Y), row(s, w, M), row(s, w, MU), row(s, w, S)
    var_m, carry, n_terms = row(s, w, VAR_M), row(s, w, CARRY), s.n_terms
    for t in range(origin - s.pad, hi):
        w[at(s, VAR_U) + t] = w[at(s, VAR_M) + t] = 0.0
    intercept_var = total = 0.0
    for t in range(origin, hi):
        if t < known and not np.isnan(y[t]):
            continue
        v = sway = 0.0
        for k in range(n_terms):
            x, var = w[ix[TERM, k] + t], 0.0
            if 0 < k < s.n_dynamic:
                var = w[at(s, VAR_U if k <= s.p else VAR_M) + t - ix[LAG, k]]
            if basis[k]:
                v += basis[k] * (x * x + var)
                sway += basis[k] * math.sqrt(var * (4 * x * x + 2 * var))
            if basis[n_terms + k]:
                v += basis[n_terms + k] * _expected_size(x, var, s.positive)
                sway += basis[n_terms + k] * math.sqrt(var)
            if s.carry and s.p < k < s.n_dynamic and t >= ix[LAG, k]:
                v += theta[k] ** 2 * carry[t - ix[LAG, k]]
        carry[t] = v
        x, var = mu[t] if s.log_link else m[t], var_m[t]
        if basis[-2]:
            v += basis[-2] * x / scale[t]
            sway += basis[-2] * math.sqrt(var) / scale[t]
        if basis[-1]:
            v += basis[-1] * (x * x + var)
            sway += basis[-1] * math.sqrt(var * (4 * x * x + 2 * var))
        v = np.inf if np.isnan(v) and not np.isnan(theta[0]) else max(v, 0.0)
        w[at(s, SHOCK) + t], w[at(s, SWAY) + t] = v, sway
        for lasting in (False, True):
            if lasting and t == known:
                v = intercept_var = share * v
            if v and (t == known or not lasting):
                total += _respond(s, w, ix, theta, t, hi, known, v, lasting, marks, cov)
    return intercept_var, total


@kernel
def _moments(
    state: Array,
    w: Array,
    ix: Array,
    data: Data,
    lo: int,
    hi: int,
    thetas: Array,
    bases: Array,
    init: Array,
    share: Array,
    marks: Array,
    out: Array,
    extra: Array,
    covs: Array,
) -> None:
    s, horizon, weights = state[0], out.shape[2], np.zeros(bases.shape[1])
    no_marks, no_cov = np.zeros(0), np.zeros((0, 0))
    for i in range(lo, hi):
        origin = resume(s, w, ix, data, i, horizon, thetas[i], bases[i], init[i], weights)
        known = s.n - horizon
        extra[0, i], extra[1, i] = propagate(
            s,
            w,
            ix,
            thetas[i],
            bases[i],
            share[i],
            origin,
            known,
            s.n,
            marks[i] if len(marks) else no_marks,
            covs[i] if len(covs) else no_cov,
        )
        for h in range(horizon):
            t = known + h
            shock, var = w[at(s, SHOCK) + t], w[at(s, VAR_U) + t]
            out[0, i, h], out[1, i, h] = w[at(s, MU) + t], var * w[at(s, S) + t] ** 2
            out[2, i, h] = w[at(s, SWAY) + t] / shock if shock else 0.0
            out[3, i, h] = w[at(s, VAR_M) + t] / var if var and t > origin else 0.0
