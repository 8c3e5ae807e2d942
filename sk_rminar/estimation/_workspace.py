"""Scratch memory in which a kernel holds one series at a time.

``w`` is a flat array of equal rows, each with some padding for the time before the sample. A
feature is an offset into it, so a lag is just an earlier offset and no lag matrix is built.
``ix`` holds those offsets, and the record ``s`` the model's switches and the series' own state.
"""

from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inlined, inner, vectorised
from sk_rminar._data.batch import Batch, frozen
from sk_rminar.estimation._model import Model

State = Any

# With feedback the level starts at the mean of this many first values.
START_POINTS = 8

# Rows of w. U is the series net of its effects, M the level, MU the mean and E the residual. S and
# SHIFT carry the effects. V is the variance of U; W and W2 weigh the mean and variance stages.
ONE, Y, KEEP, U, M, MU, S, SHIFT, E, W, W2, V, TIE, A, B, LEVEL = range(16)
USQ, UABS, MSQ, MABS, LIN, QUAD, VAR_U, VAR_M, CARRY, COLUMNS = range(16, 26)
# Rows of ix: the lag and the offset of each term, and offsets of the other kinds of feature.
LAG, TERM, JAC, BASIS, PART, SPARE = range(6)

_INTEGERS = (
    "p q n_dynamic n_terms n_mean n_free n_exog n_waves pad cap lost weighting n t0 own_parts "
    "n_start most_start"
)
_FLOATS = "base floor init rows intercept"
_FLAGS = (
    "log_link marginal inner_exog carry pooled linear weighted needs_sizes needs_mean tied "
    "varying positive gaps plain scaled fixed_init"
)
_STATE = np.dtype(
    [(name, np.int64) for name in _INTEGERS.split()]
    + [(name, np.float64) for name in _FLOATS.split()]
    + [(name, np.bool_) for name in _FLAGS.split()],
    align=True,
)


class Data(NamedTuple):
    """A batch as kernels read it. ``future`` holds regressors by series, step and column."""

    values: Array
    weights: Array
    exog: Array
    waves: Array
    future: Array
    start: Array
    stop: Array
    exog_start: Array
    wave_start: Array
    positive: Array
    floor: Array
    centre: Array


def pack(
    model: Model,
    batch: Batch,
    positive: Array,
    floor: Array,
    centre: Array,
    horizon: int = 0,
    future: Array | None = None,
) -> Data:
    waves, wave_start = np.empty((0, 0)), batch.phase
    if model.n_waves:
        first = batch.phase.min()
        wave_start = batch.phase - first
        steps = first + np.arange((wave_start + batch.length).max() + horizon)
        waves = model.waves(batch.context.calendar.clock(steps))
    floats = (batch.values, batch.weights, batch.exog, waves, future)
    indices = (batch.start, batch.stop, batch.exog_start, wave_start)
    return Data._make(
        [
            *(frozen(np.empty((0, 0, 0)) if a is None else a) for a in floats),
            *(np.array(a, dtype=np.int64) for a in indices),
            np.array(positive, dtype=bool),
            np.array(floor, dtype=float),
            np.array(centre, dtype=float, order="C"),
        ]
    )


def workspace(model: Model, longest: int, pooled: bool = False) -> tuple[Array, Array, Array]:
    """Allocate ``(state, w, ix)`` for series of up to ``longest`` points."""
    table = model.variance.table
    n_terms, n_free = model.n_terms, len(table) - 1
    lags = np.array([0, *model.lags, *model.feedback] + [0] * (n_terms - model.n_dynamic))
    pad = -(-int(lags.max()) // 8) * 8
    cap = (-(-(pad + int(longest)) // 8) | 1) * 8  # an odd number of cache lines avoids conflicts
    n_columns, n_inner = model.n_mean - model.n_dynamic, n_terms - model.n_dynamic
    squares = COLUMNS + n_columns
    jacobian = squares + 2 * n_inner
    parts = jacobian + model.n_mean
    linear = not (
        model.feedback or model.n_mean > n_terms or model.log_link or model.marginal_start
    )

    def offsets(intercept: int, lag: int, echo: int, columns: int) -> Array:
        rows = [intercept] + [lag] * len(model.lags) + [echo] * len(model.feedback)
        return np.array([*rows, *range(columns, columns + n_inner)]) * cap + pad - lags

    ix = np.zeros((6, max(2 * n_terms + 2, model.n_mean + n_free + 1)), dtype=np.int64)
    ix[LAG, :n_terms] = lags
    ix[TERM, :n_terms] = offsets(LEVEL if pooled else ONE, U, M, COLUMNS)
    own_rows = (jacobian + np.arange(model.n_mean)) * cap + pad
    ix[JAC, : model.n_mean] = ix[TERM, :n_terms] if linear else own_rows
    ix[BASIS, :n_terms] = offsets(ONE, USQ, MSQ, squares)
    ix[BASIS, n_terms : 2 * n_terms] = offsets(ONE, UABS, MABS, squares + n_inner)
    ix[BASIS, 2 * n_terms : 2 * n_terms + 2] = LIN * cap + pad, QUAD * cap + pad
    for r, part in enumerate(table[1:]):
        # A part that is one basis feature needs no row of its own.
        alone = np.count_nonzero(part) == 1 and part[:, 0].sum() == 1
        ix[PART, r] = ix[BASIS, part[:, 0].argmax()] if alone else (parts + r) * cap + pad

    used: Array = np.abs(table).sum(axis=(0, 2)) > 0
    settings = {
        "p": len(model.lags),
        "q": len(model.feedback),
        "n_dynamic": model.n_dynamic,
        "n_terms": n_terms,
        "n_mean": model.n_mean,
        "n_free": n_free,
        "n_exog": len(model.regressors),
        "n_waves": model.n_waves,
        "pad": pad,
        "cap": cap,
        "n_start": START_POINTS,
        "most_start": START_POINTS,
        "own_parts": parts * cap,
        "lost": 0 if model.marginal_start else max(model.lags, default=int(pooled)),
        "weighting": model.variance.weighting,
        "base": 0.0 if pooled else model.base,
        "log_link": model.log_link,
        "marginal": model.marginal_start,
        "inner_exog": model.inner_regressors,
        "carry": model.variance.carry,
        "pooled": pooled,
        "linear": linear,
        "weighted": model.method != "2sls",
        "needs_sizes": used[n_terms:-2].any(),
        "needs_mean": used[-2:].any(),
        "tied": table[0].any(),
        "varying": not linear or table[:, :, 1:].any() or used[-2:].any(),
    }
    state = np.array([tuple(settings.get(name, 0) for name in _STATE.names or ())], dtype=_STATE)
    size = (parts + n_free) * cap
    memory = np.zeros(size + 8)
    w = memory[-memory.ctypes.data // 8 % 8 :][:size]  # start on a cache line
    w[ONE * cap : (ONE + 1) * cap] = w[S * cap : (S + 1) * cap] = 1.0
    return state, w, ix


@inlined
def at(s: State, r: int) -> int:
    """The offset of time 0 in row ``r``."""
    return r * s.cap + s.pad


@inlined
def row(s: State, w: Array, r: int) -> Array:
    """Row ``r`` over the series."""
    return w[r * s.cap + s.pad : r * s.cap + s.pad + s.n]


@vectorised
def _copy_known(source: Array, y: Array, u: Array, squares: Array, keep: Array) -> int:
    gaps = 0
    for t in range(len(source)):
        y[t] = u[t] = source[t]
        squares[t], keep[t] = source[t] * source[t], 1.0
        gaps += source[t] != source[t]
    return gaps


@inner
def load(s: State, w: Array, ix: Array, data: Data, i: int, skip: int, horizon: int) -> None:
    """Copy series ``i``, less its first ``skip`` points, and append ``horizon`` unknown ones."""
    first = data.start[i] + skip
    known = data.stop[i] - first
    s.n = known + horizon
    s.t0 = min(s.lost, s.n)
    if s.pooled and s.q:  # short series would favour a level that stays at its own start
        s.n_start = min(max(s.n // 3, 1), s.most_start)
        s.t0 = min(max(s.lost, s.n_start), s.n)
    s.positive, s.floor = data.positive[i], data.floor[i]
    s.rows = s.n - s.t0
    y, keep = row(s, w, Y), row(s, w, KEEP)
    source = data.values[first : first + known]
    gaps = horizon + _copy_known(source, y, row(s, w, U), row(s, w, USQ), keep)
    for t in range(known, s.n):
        y[t] = np.nan
    for j in range(s.n_exog):
        column, varies = row(s, w, COLUMNS + j), horizon > 0
        for t in range(s.n):
            if t < known:
                value = data.exog[data.exog_start[i] + skip + t, j]
            else:
                value = data.future[i, t - known, j]
            if np.isnan(value):
                y[t], value = np.nan, data.centre[i, j]
                gaps += 1
            column[t] = value if s.inner_exog else value - data.centre[i, j]
            varies |= value != data.centre[i, j]
        if s.inner_exog:
            for t in range(0 if varies else s.n):  # only the start would tell it from the intercept
                column[t] = 0.0
            squares = row(s, w, COLUMNS + s.n_exog + s.n_waves + j)
            sizes = row(s, w, COLUMNS + 2 * s.n_exog + s.n_waves + j)
            for t in range(s.n):
                squares[t], sizes[t] = column[t] ** 2, abs(column[t])
    for j in range(s.n_waves):
        column, wave = row(s, w, COLUMNS + s.n_exog + j), data.waves[j, data.wave_start[i] + skip :]
        for t in range(s.n):
            column[t] = wave[t]
    s.gaps = gaps > 0
    s.plain = s.linear and not (s.gaps or s.pooled)
    s.scaled = s.positive and s.n_mean > s.n_terms and not s.log_link
    if s.gaps or len(data.weights):
        s.rows = 0.0
        for t in range(s.t0, s.n):
            keep[t] = data.weights[first + t] if len(data.weights) and t < known else 1.0
            for k in range(1 + s.p):
                if t >= ix[LAG, k] and np.isnan(y[t - ix[LAG, k]]):
                    keep[t] = 0.0
            s.rows += keep[t]
