"""The two kinds of stage, and the kernel that alternates them: four-stage weighted least squares."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inner, kernel, vectorised
from sk_rminar.estimation._linalg import (
    factor,
    first_dropped,
    gram,
    solve,
    solver_scratch,
    substitute,
)
from sk_rminar.estimation._model import Model
from sk_rminar.estimation._recursion import (
    add_part,
    persistence,
    update_basis,
    update_jacobian,
    update_mean,
    write_variance,
)
from sk_rminar.estimation._structures import EFFICIENT, PEARSON
from sk_rminar.estimation._workspace import (
    JAC,
    KEEP,
    MU,
    PART,
    TIE,
    W2,
    A,
    Data,
    E,
    S,
    State,
    V,
    W,
    Y,
    at,
    load,
    row,
)

# Rows of ``Tools.vectors``.
WEIGHTS, BEFORE, TARGET, PRIOR_MEAN, ZEROS, INFINITE, LAST_MOVE, DAMPING = range(8)
# Rows of ``Model.bounds()``, after the two of lower bounds.
UPPER, SUMMED = 2, 3
# Columns of the kernel's report on each series.
INIT, ROWS, PASSES, CONVERGED, SEASON_DF, DROPPED = range(6)

# Where the search for feedback may start: (sum of lag coefficients, sum of feedback coefficients).
_STARTS = np.array([[0.3, 0.4], [0.1, 0.85], [0.25, 0.7], [0.7, 0.1]])
# A harmonic keeps the part of its squared size that exceeds this many times its sampling variance.
_SEASON_THRESHOLD = 1.5


class Tools(NamedTuple):
    """The model's tables, and small scratch arrays."""

    table: Array
    bounds: Array
    normal: Array
    scratch: Array
    vectors: Array


def make_tools(model: Model) -> Tools:
    table = model.variance.table
    size = max(model.n_mean, len(table), table.shape[1])
    vectors = np.zeros((8, size))
    vectors[INFINITE] = np.inf
    return Tools(table, model.bounds(), np.zeros((size + 1, size)), solver_scratch(size), vectors)


@vectorised
def reweigh(s: State, w: Array) -> None:
    """Turn the variance row into the weights of both kinds of stage."""
    v, keep, first, second = row(s, w, V), row(s, w, KEEP), row(s, w, W), row(s, w, W2)
    floor = s.floor
    if s.weighted and not s.scaled:
        for t in range(s.n):
            inverse = 1.0 / (v[t] if v[t] > floor else floor)
            first[t], second[t] = keep[t] * inverse, keep[t] * inverse * inverse
    else:
        scale = row(s, w, S)
        for t in range(s.n):
            inverse = 1.0 / max(v[t] * scale[t] ** 2, floor) if s.weighted else 1.0
            first[t], second[t] = keep[t] * inverse, keep[t] * (inverse * scale[t] ** 2) ** 2
    if s.weighting == PEARSON:  # the Poisson quasi-likelihood, whatever the dispersion
        mu = row(s, w, MU)
        for t in range(s.n):
            first[t] = keep[t] / max(mu[t], 1e-100 if s.log_link else 1e-6 * floor)


@inner
def update_variance(
    s: State, w: Array, ix: Array, table: Array, weights: Array, theta: Array, lam: Array
) -> None:
    for r in range(1 + s.n_free):
        add_part(s, table[r], theta, lam[r - 1] if r else 1.0, weights)
    write_variance(s, w, ix, theta, weights, at(s, V))


@inner
def variance_equations(
    s: State, w: Array, ix: Array, table: Array, weights: Array, theta: Array, normal: Array
) -> None:
    """Normal equations of the squared residuals, less the tied part, on the free parts."""
    for r in range(1 + s.n_free):
        if ix[PART, r - 1] >= s.own_parts if r else s.tied:
            add_part(s, table[r], theta, 1.0, weights)
            write_variance(s, w, ix, theta, weights, ix[PART, r - 1] if r else at(s, TIE))
    e, scale, tie, target = row(s, w, E), row(s, w, S), row(s, w, TIE), row(s, w, A)
    if s.scaled or s.tied:
        inflation = s.rows / max(s.rows - s.n_mean, 1.0) if s.weighting == PEARSON else 1.0
        for t in range(s.n):
            target[t] = inflation * (e[t] / scale[t]) ** 2 - tie[t]
    else:
        for t in range(s.n):
            target[t] = e[t] * e[t]
    if s.weighting != EFFICIENT and s.weighted:
        part, keep, v, second = w[ix[PART, 0] :], row(s, w, KEEP), row(s, w, V), row(s, w, W2)
        for t in range(s.n):
            product = part[t] * (v[t] if s.weighting == PEARSON else part[t])
            second[t] = keep[t] / product if product > 0 else 0.0
    gram(w, ix[PART], s.n_free, at(s, A), at(s, W2), s.t0, s.n, normal)


@inner
def variance_step(
    normal: Array, m: int, lam: Array, turn: int, vectors: Array, scratch: Array
) -> float:
    """Non-negative least squares for ``lam``; returns the squared size of the full change.

    After two passes, a change that undoes the last one is shortened. This ends cycles, and
    leaves the fixed point where it was.
    """
    target, last, zeros, memory = (
        vectors[TARGET],
        vectors[LAST_MOVE],
        vectors[ZEROS],
        vectors[DAMPING],
    )
    for r in range(m):
        target[r] = lam[r]
        for k in range(m):
            normal[m, r] -= normal[r, k] * lam[k]
    size = solve(normal, m, target, zeros, vectors[INFINITE], zeros, scratch)
    share = 1.0
    if turn >= 4:
        overlap = length = 0.0
        for r in range(m):
            for k in range(m):
                overlap += (target[r] - lam[r]) * normal[r, k] * last[k]
                length += last[r] * normal[r, k] * last[k]
        ratio = overlap / length if length > 0 else 0.0
        share = min(max(memory[0] / (1.0 - min(ratio, 0.3)), 0.02), 1.0)
    memory[0] = share
    for r in range(m):
        last[r] = target[r] - lam[r]
        lam[r] = target[r] - (1.0 - share) * last[r]
    return size


@vectorised
def _loss(s: State, w: Array, theta: Array, centre: Array, prior: Array, unit: float) -> float:
    e, weight = row(s, w, E)[s.t0 :], row(s, w, W)[s.t0 :]
    total = 0.0
    if s.weighting == PEARSON:  # the Poisson deviance, which has the same slope
        mu, keep = row(s, w, MU)[s.t0 :], row(s, w, KEEP)[s.t0 :]
        for t in range(len(e)):
            y = mu[t] + e[t]
            total += 2 * keep[t] * ((y * np.log(y / mu[t]) if y > 0 else 0.0) - e[t])
    else:
        for t in range(len(e)):
            total += weight[t] * e[t] * e[t]
    for j in range(s.n_mean):
        total += unit * prior[j] * (theta[j] - centre[j]) ** 2
    return total


@inner
def _admissible(s: State, theta: Array) -> bool:
    echo = 0.0
    for k in range(1 + s.p, s.n_dynamic):
        echo += abs(theta[k])
    return echo < 1.0 and not (s.marginal and abs(persistence(s, theta)) >= 1.0 - 1e-9)


@inner
def mean_stage(
    s: State,
    w: Array,
    ix: Array,
    tools: Tools,
    theta: Array,
    prior: Array,
    steps: int,
    reach: float,
    tol: float,
) -> tuple[float, float]:
    """Weighted least squares for the mean, under a normal prior of precision ``prior``.

    One step is exact where the mean is linear; otherwise these are Gauss-Newton steps, tried first
    at the share ``reach``. Returns the first step's mean square change of the fit, in residual
    variances, and that variance.
    """
    normal, m = tools.normal, s.n_mean
    before, target, centre = tools.vectors[BEFORE], tools.vectors[TARGET], tools.vectors[PRIOR_MEAN]
    lower, upper, summed = tools.bounds[int(s.positive)], tools.bounds[UPPER], tools.bounds[SUMMED]
    moved = unit = 0.0
    for step in range(steps):
        if not s.linear:
            update_jacobian(s, w, ix, theta)
        squares = gram(w, ix[JAC], m, at(s, E), at(s, W), s.t0, s.n, normal)
        unit = 1.0 if s.pooled else max(squares / s.rows, 1e-9 * (1.0 if s.weighted else s.floor))
        for j in range(m):
            normal[j, j] += unit * prior[j]
            normal[m, j] -= unit * prior[j] * (theta[j] - centre[j])
            before[j] = target[j] = theta[j]
        gain = solve(normal, m, target, lower, upper, summed, tools.scratch)
        change = gain / (s.rows * unit)
        careful = not s.linear and change > 1e-13
        loss = _loss(s, w, theta, centre, prior, unit) if careful else 0.0
        length = reach
        while True:
            for j in range(m):
                theta[j] = target[j] - (1.0 - length) * (target[j] - before[j])
                theta[j] = theta[j] if length else before[j]
            if length == 0.0 or _admissible(s, theta):
                update_mean(s, w, ix, theta)
                if not careful or length == 0.0:
                    break
                if _loss(s, w, theta, centre, prior, unit) <= loss - 0.4 * length * gain:
                    break
            length = length / 2 if length > 1e-5 else 0.0
        if step == 0:
            moved = change * (length / reach) ** 2
        if s.linear or change * length * length < tol * tol:
            break
    return moved, unit


@inner
def _place(s: State, theta: Array, bounds: Array, level: float, own: float, echo: float) -> None:
    """Set coefficients with the given sums, and the intercept that gives them the mean ``level``."""
    own, echo = own if s.p else 0.0, echo if s.q else 0.0
    if bounds[SUMMED, 0]:
        own = 1.0 - echo
    if s.p and own > s.p * bounds[UPPER, 1]:
        own = s.p * bounds[UPPER, 1]
        echo = 1.0 - own if bounds[SUMMED, 0] else echo
    for k in range(1, s.n_dynamic):
        theta[k] = own / s.p if k <= s.p else echo / s.q
    intercept = level * (1.0 - own - echo) - s.base
    theta[0] = min(max(intercept, bounds[int(s.positive), 0]), bounds[UPPER, 0])


@inner
def _shrink_season(s: State, tools: Tools, theta: Array, prior: Array, unit: float) -> float:
    """Give each harmonic the prior variance that its estimate shows beyond noise.

    Returns the degrees of freedom that the season then uses.
    """
    m, free, column = s.n_mean, tools.scratch[-1], tools.scratch[-2]
    for j in range(m):
        free[j] = tools.bounds[int(s.positive), j] < tools.bounds[UPPER, j]
    factor(tools.normal, m, free, tools.scratch)
    freedom = 0.0
    for first in range(m - s.n_waves, m, 2):
        last = min(first + 2, m)
        size = noise = 0.0
        for j in range(first, last):
            for k in range(m):
                column[k] = k == j
            substitute(tools.scratch, m, column)
            size, noise = size + theta[j] ** 2, noise + unit * column[j]
        signal = max(size - _SEASON_THRESHOLD * noise, 0.05 * noise, 1e-300)
        for j in range(first, last):
            prior[j] = max(prior[j], (last - first) / signal)
            freedom += signal / (signal + noise)
    return freedom


@kernel
def fit_series(
    state: Array,
    w: Array,
    ix: Array,
    tools: Tools,
    data: Data,
    chosen: Array,
    mean: Array,
    max_iter: int,
    tol: float,
    min_rows: int,
    thetas: Array,
    lams: Array,
    priors: Array,
    report: Array,
) -> None:
    """Fit the ``chosen`` series. One pass is a mean and a variance stage, twice."""
    s = state[0]
    table, normal, vectors = tools.table, tools.normal, tools.vectors
    weights = vectors[WEIGHTS]
    zero, free = np.int64(0), s.n_free
    for i in chosen:
        theta, lam, prior = thetas[i], lams[i], priors[i]
        load(s, w, ix, data, i, zero, zero)
        report[i, ROWS] = s.rows
        if s.rows < min_rows:
            continue
        s.init = mean[i]
        level = 0.0 if s.linear else np.log(mean[i]) if s.log_link else mean[i]
        if s.n_waves:  # a weak prior keeps a season without any sales finite
            spread = 1.0
            if not (s.scaled or s.log_link):
                spread = s.floor
                for value in row(s, w, Y):
                    spread += 0.0 if np.isnan(value) else (value - mean[i]) ** 2 / s.rows
            for j in range(s.n_waves):
                prior[s.n_mean - s.n_waves + j] = (1 + j // 2) / (4.0 * spread)

        # The first weights come from Λ* = 1. With feedback they also pick the starting point.
        best, lowest = 0, np.inf
        for trial in range(len(_STARTS) + 1 if s.q else 1):
            pick = trial if trial < len(_STARTS) else best
            _place(
                s,
                theta,
                tools.bounds,
                level,
                0.0 if s.linear else _STARTS[pick, 0],
                _STARTS[pick, 1],
            )
            update_mean(s, w, ix, theta)
            if trial == 0:
                update_basis(s, w)
                for k in range(s.n_terms):
                    weights[k] = s.weighting != PEARSON
                weights[2 * s.n_terms] = s.weighting == PEARSON
                write_variance(s, w, ix, theta, weights, at(s, V))
                reweigh(s, w)
            if s.q:
                loss = _loss(s, w, theta, vectors[ZEROS], vectors[ZEROS], 0.0)
                if loss < lowest:
                    best, lowest = pick, loss

        for turn in range(2 * max_iter):
            steps = np.int64(4 if turn < 2 else 1) if max_iter > 1 else np.int64(50)
            reach = 0.5 if turn > 10 and turn % 2 else 1.0  # half a step breaks a cycle
            moved, unit = mean_stage(s, w, ix, tools, theta, prior, steps, reach, tol)
            report[i, DROPPED] = first_dropped(tools.scratch, s.n_dynamic, s.n_exog)
            if s.n_waves and turn == 1:
                report[i, SEASON_DF] = _shrink_season(s, tools, theta, prior, unit)
                moved = np.inf
            update_basis(s, w)
            if free:
                variance_equations(s, w, ix, table, weights, theta, normal)
                change = variance_step(normal, free, lam, turn * s.weighted, vectors, tools.scratch)
                moved = max(moved, change / s.rows if s.weighted else 0.0)
            report[i, PASSES] = turn // 2 + 1
            if (turn and moved < tol * tol) or (s.linear and not s.weighted):
                report[i, CONVERGED] = 1.0
                break
            if turn < 2 * max_iter - 1:
                update_variance(s, w, ix, table, weights, theta, lam)
                reweigh(s, w)
        report[i, INIT] = s.init
