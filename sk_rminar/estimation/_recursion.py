"""The conditional mean, its derivatives and the conditional variance of the loaded series."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inner, vectorised
from sk_rminar.estimation._linalg import combine
from sk_rminar.estimation._workspace import (
    BASIS,
    COLUMNS,
    JAC,
    LAG,
    LEVEL,
    LIN,
    MABS,
    MSQ,
    MU,
    QUAD,
    SHIFT,
    SPARE,
    TERM,
    UABS,
    USQ,
    A,
    B,
    E,
    M,
    S,
    State,
    U,
    Y,
    at,
    row,
)

_MAX_EFFECT = 30.0
_MAX_LOG_MEAN = 69.0


@inner
def _starting_mean(s: State, y: Array, x: Array) -> float:
    total = count = 0.0
    for t in range(s.n):
        if not np.isnan(y[t]):
            total, count = total + x[t], count + 1
            if s.q and count == s.n_start:
                break
    return total / max(count, 1.0)


@inner
def _running_mean(s: State, y: Array, x: Array, first: float, out: Array) -> float:
    """The mean of the values before each point, and of them all.

    Pooled fits centre on this. The full mean would include the very value being predicted, which
    biases the shared coefficients of short series toward zero.
    """
    total, count, mean = 0.0, 0.0, first
    for t in range(s.n):
        out[t] = mean
        if not np.isnan(y[t]):
            total, count = total + x[t], count + 1
            mean = total / count
    return mean


@inner
def persistence(s: State, theta: Array) -> float:
    total = 0.0
    for k in range(1, s.n_dynamic):
        total += theta[k]
    return total


@inner
def advance(s: State, w: Array, ix: Array, theta: Array, lo: int, hi: int, known: int) -> None:
    """Run the level over ``lo:hi``. A gap, or any value from ``known`` on, takes its forecast."""
    y, u, m, mu, e = row(s, w, Y), row(s, w, U), row(s, w, M), row(s, w, MU), row(s, w, E)
    scale, shift, terms = row(s, w, S), row(s, w, SHIFT), ix[TERM]
    for t in range(lo, hi):
        level = s.base
        for k in range(s.n_terms):
            level += theta[k] * w[np.uint64(terms[k] + t)]
        if s.marginal and not s.log_link and level < 0:  # only a negative regressor can do this
            level = 0.0
        m[t] = level
        mu[t] = shift[t] + scale[t] * level
        if s.log_link:
            mu[t] = np.exp(min(mu[t], _MAX_LOG_MEAN))
        if t < known and not np.isnan(y[t]):
            e[t] = y[t] - mu[t]
        else:
            u[t], e[t] = np.log1p(mu[t]) - shift[t] if s.log_link else level, 0.0


@inner
def update_mean(s: State, w: Array, ix: Array, theta: Array) -> None:
    """Fill the rows of the mean and the residual for these parameters."""
    y, u, n = row(s, w, Y), row(s, w, U), s.n
    s.intercept = theta[0]
    if s.plain:
        combine(w, ix[TERM], theta, s.n_terms, s.base, at(s, MU), n)
        mu, e = row(s, w, MU), row(s, w, E)
        for t in range(n):
            e[t] = u[t] - mu[t]
        return
    scale, shift = row(s, w, S), row(s, w, SHIFT)
    n_effects = s.n_mean - s.n_terms
    if n_effects:
        for j in range(n_effects):
            ix[SPARE, j] = at(s, COLUMNS + s.n_terms - s.n_dynamic + j)
        combine(w, ix[SPARE], theta[s.n_terms :], n_effects, 0.0, at(s, SHIFT), n)
        for t in range(n):
            scale[t] = 1.0
            if s.scaled:
                scale[t], shift[t] = np.exp(min(max(shift[t], -_MAX_EFFECT), _MAX_EFFECT)), 0.0
    for t in range(n):
        u[t] = (np.log1p(y[t]) if s.log_link else y[t] / scale[t]) - shift[t]
    if s.marginal:
        s.init = theta[0] / (1.0 - persistence(s, theta))
    elif not s.fixed_init:
        s.init = _starting_mean(s, y, u)
    fill_past(s, w)
    if s.pooled:
        s.intercept = theta[0] * _running_mean(s, y, u, s.init, row(s, w, LEVEL))
    advance(s, w, ix, theta, 0, n, n)


@inner
def fill_past(s: State, w: Array) -> None:
    """Set the time before the sample to the starting level."""
    for t in range(1, s.pad + 1):
        w[at(s, U) - t] = w[at(s, M) - t] = s.init
        w[at(s, USQ) - t] = w[at(s, MSQ) - t] = s.init * s.init
        w[at(s, UABS) - t] = w[at(s, MABS) - t] = abs(s.init)


@inner
def update_jacobian(s: State, w: Array, ix: Array, theta: Array) -> None:
    """Fill one row per parameter with the derivative of the mean, after ``update_mean``."""
    y, u, mu, scale = row(s, w, Y), row(s, w, U), row(s, w, MU), row(s, w, S)
    du, dm, n, inputs = row(s, w, A), row(s, w, B), s.n, ix[SPARE]
    for k in range(1, s.n_dynamic):
        inputs[k] = at(s, A if k <= s.p else B) - ix[LAG, k]
    for j in range(s.n_mean):
        effect = j >= s.n_terms
        feature = row(s, w, COLUMNS + j - s.n_dynamic) if effect else w[ix[TERM, j] :]
        out = w[ix[JAC, j] :]
        for t in range(n):
            du[t] = -feature[t] * (u[t] if s.scaled else 1.0) if effect else 0.0
            dm[t] = 0.0 if effect else feature[t]
        past = 0.0
        if s.marginal and j < s.n_dynamic:
            past = (s.init if j else 1.0) / (1.0 - persistence(s, theta))
        elif effect and not s.marginal:
            past = _starting_mean(s, y, du)
        for t in range(1, s.pad + 1):
            w[at(s, A) - t] = w[at(s, B) - t] = past
        if effect and s.pooled:
            _running_mean(s, y, du, past, dm)
            for t in range(n):
                dm[t] *= theta[0]
        for t in range(n):
            change = dm[t]
            for k in range(1, s.n_dynamic):
                change += theta[k] * w[np.uint64(inputs[k] + t)]
            dm[t] = change
            if s.gaps and np.isnan(y[t]):
                direct = feature[t] if effect and s.log_link else 0.0
                damping = mu[t] / (1 + mu[t]) if s.log_link else 1.0
                du[t] = damping * (change + direct) - direct
        for t in range(n):
            direct = feature[t] * (mu[t] if s.scaled else 1.0) if effect else 0.0
            out[t] = (scale[t] * dm[t] + direct) * (mu[t] if s.log_link else 1.0)


@vectorised
def update_basis(s: State, w: Array) -> None:
    """Fill the rows that variances are made of, after ``update_mean``."""
    if s.needs_sizes or not s.plain:
        u, squares, sizes = row(s, w, U), row(s, w, USQ), row(s, w, UABS)
        for t in range(s.n):
            squares[t], sizes[t] = u[t] * u[t], abs(u[t])
    if s.q:
        m, squares, sizes = row(s, w, M), row(s, w, MSQ), row(s, w, MABS)
        for t in range(s.n):
            squares[t], sizes[t] = m[t] * m[t], abs(m[t])
    if s.needs_mean:
        mu, scale, lin, quad = row(s, w, MU), row(s, w, S), row(s, w, LIN), row(s, w, QUAD)
        for t in range(s.n):
            lin[t] = mu[t] / (scale[t] * scale[t])
            quad[t] = lin[t] * mu[t]


@inner
def add_part(s: State, part: Array, theta: Array, amount: float, weights: Array) -> None:
    """Add ``amount`` of one part of a variance structure to the weights of the basis."""
    for b in range(len(part)):
        k = b if b < s.n_terms else b - s.n_terms
        coef = 0.0 if k >= s.n_terms else theta[k] if k else s.intercept
        weights[b] += amount * (part[b, 0] + coef * (part[b, 1] + coef * part[b, 2]))


@inner
def write_variance(s: State, w: Array, ix: Array, theta: Array, weights: Array, to: int) -> None:
    """Write the variance that has these basis weights at offset ``to``, and clear the weights."""
    size = 2 * s.n_terms
    combine(w, ix[BASIS], weights, size if s.carry else size + 2, 0.0, to, s.n)
    if s.carry:
        out, lin, quad = w[to:], row(s, w, LIN), row(s, w, QUAD)
        for t in range(s.n):
            for k in range(1 + s.p, s.n_dynamic):
                out[t] += theta[k] ** 2 * out[t - ix[LAG, k]] if t >= ix[LAG, k] else 0.0
        for t in range(s.n):
            out[t] += weights[size] * lin[t] + weights[size + 1] * quad[t]
    for b in range(size + 2):
        weights[b] = 0.0
