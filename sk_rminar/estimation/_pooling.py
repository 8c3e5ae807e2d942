"""Dynamics shared by a panel, found by summing each series' normal equations.

The fit is a loop of ``tally`` (over any part of the panel) and ``advance`` (on the sum of the
tallies), so the parts may live on different machines. ``apply`` then gives each series its own
level and scale, and under partial pooling its own coefficients.

In a pooled model the intercept is a share of the series' own mean, and that share and the
coefficients sum to 1.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from sk_rminar._common import Array
from sk_rminar._compile import inner, kernel, map_blocks
from sk_rminar._data.batch import Batch, survey
from sk_rminar.estimation._filter import residual_shape
from sk_rminar.estimation._fit import blank_fit, finish
from sk_rminar.estimation._fitted import Fitted, Status
from sk_rminar.estimation._linalg import first_dropped, gram, solve
from sk_rminar.estimation._model import Model
from sk_rminar.estimation._recursion import (
    update_basis,
    update_jacobian,
    update_mean,
    write_variance,
)
from sk_rminar.estimation._stages import (
    PRIOR_MEAN,
    SUMMED,
    UPPER,
    WEIGHTS,
    Tools,
    make_tools,
    mean_stage,
    reweigh,
    update_variance,
    variance_equations,
)
from sk_rminar.estimation._workspace import (
    JAC,
    Data,
    E,
    State,
    U,
    V,
    W,
    Y,
    at,
    load,
    row,
    workspace,
)

MAX_STEPS = 30
# Tallies that a fit can need: the support, a first variance, the steps, the spread, the shape.
MAX_ROUNDS = MAX_STEPS + 4
# A series' own scale is pulled toward the panel's as by this many observations.
_SCALE_PRIOR = 12.0
# And the spread of its season as by this many coefficients, starting from a wide one.
_SEASON_PRIOR, _FIRST_LOOSENESS = 1.0, 20.0
_MAX_STEP = 0.3
_SHARED, _OWN, _OWN_CONSTANT = range(3)
_OPENING, _SUMS, _SPREAD, _APPLY = range(4)

Tally = dict[str, Array]


@dataclass(frozen=True)
class Pool:
    """The shared parameters, and how far their fit has come."""

    model: Model
    theta: Array
    lam: Array
    precision: Array  # of each series' parameters around ``theta``, under partial pooling
    last_step: Array
    stage: str = "support"
    signed: bool = False
    whole: bool = True
    steps: int = 0
    damping: float = 1.0
    converged: bool = False
    dropped: int = 0
    shape: Array | None = None
    totals: Tally | None = None  # kept so that more data can be added later
    earlier: "Pool | None" = None
    notes: Any = None  # how the model was chosen

    @property
    def positive(self) -> bool:
        counts = self.whole and self.model.support in ("auto", "counts")
        return not self.signed and (counts or self.model.variance.non_negative)


def start_pool(model: Model, earlier: Pool | None = None) -> Pool:
    """A pool before any data, or one that adds to what ``earlier`` learned."""
    if earlier is not None:
        return replace(earlier, stage="support", steps=0, converged=False, earlier=earlier)
    p, q = len(model.lags), len(model.feedback)
    echo = 0.7 if q else 0.0
    own = min(1.0 - echo if model.drifting else 0.2, p * model.max_coef) if p else 0.0
    echo = 1.0 - own if model.drifting and q else echo
    theta = np.zeros(model.n_mean)
    theta[: 1 + p + q] = [1.0 - own - echo, *[own / max(p, 1)] * p, *[echo / max(q, 1)] * q]
    zeros = np.zeros(model.n_mean)
    return Pool(model, np.maximum(theta, 0), np.zeros(len(model.variance.parts)), zeros, zeros)


def add_tallies(*tallies: Tally) -> Tally:
    names = {name for part in tallies for name in part}
    return {name: np.sum([t[name] for t in tallies if name in t], axis=0) for name in names}


def fit_pool(
    model: Model, batch: Batch, n_jobs: int | None = None, earlier: Pool | None = None
) -> Pool:
    return complete(start_pool(model, earlier), batch, n_jobs)


def complete(pool: Pool, batch: Batch, n_jobs: int | None = None) -> Pool:
    """Run the remaining rounds on a panel that is all in one place."""
    while pool.stage != "done":
        pool = advance(pool, tally(pool, batch, n_jobs))
    return pool


def tally(pool: Pool, batch: Batch, n_jobs: int | None = None) -> Tally:
    """What this part of the panel adds to the pool's next step."""
    if pool.stage == "done" or not len(batch):
        return {}
    if pool.stage == "support":
        facts = survey(batch, n_jobs)
        return {"signed": facts.signed.sum(), "real": (~facts.whole).sum()}
    if pool.stage == "shape":
        return {"shape": residual_shape(apply(pool, batch, n_jobs), batch, n_jobs)}
    task = {"opening": _OPENING, "steps": _SUMS, "spread": _SPREAD}[pool.stage]
    return _sweep(pool, batch, task, n_jobs)[1]


def apply(pool: Pool, batch: Batch, n_jobs: int | None = None) -> Fitted:
    """Each series' parameters under the pool."""
    fit = _sweep(pool, batch, _APPLY, n_jobs)[0]
    fit.n_iter[:], fit.dropped[:], fit.shape = pool.steps, pool.dropped, pool.shape
    if not pool.converged and pool.model.max_iter > 1:
        fit.status[fit.modelled] = Status.NOT_CONVERGED
    finish(fit, fit.trim(batch))
    return fit


def advance(pool: Pool, totals: Tally) -> Pool:
    """Take the next step from the summed tallies of the whole panel."""
    model = pool.model
    if pool.stage == "done":
        return pool
    if not totals:  # no series has anything to teach
        return replace(pool, stage="done", converged=True)
    if pool.stage == "support":
        signed = (pool.signed or bool(totals["signed"])) and not model.variance.non_negative
        stage = "steps" if pool.earlier else "opening"
        return replace(pool, stage=stage, signed=signed, whole=pool.whole and not totals["real"])
    if pool.earlier is not None and pool.earlier.totals is not None:
        old = {name: a.copy() for name, a in pool.earlier.totals.items() if name in totals}
        if "mean" in old:  # the earlier data's equations, moved to the present point
            old["mean"][-1] += old["mean"][:-1] @ (pool.earlier.theta - pool.theta)
        totals = add_tallies(totals, old)
    if pool.stage in ("opening", "steps"):
        pool = _step(pool, totals)
        limit = min(2 * model.max_iter, MAX_STEPS)
        if pool.stage == "opening" or not (pool.converged or pool.steps >= limit):
            return replace(pool, stage="steps")
    elif pool.stage == "spread":
        pool = replace(pool, precision=_precision(model, totals))
    else:
        pool = replace(pool, shape=totals["shape"])
    pool = replace(pool, totals=(pool.totals or {}) | totals)
    if pool.stage == "steps" and model.pooling == "partial":
        return replace(pool, stage="spread")
    if pool.stage != "shape" and model.distribution == "empirical":
        return replace(pool, stage="shape")
    return replace(pool, stage="done", earlier=None)


def _step(pool: Pool, totals: Tally) -> Pool:
    model, tools = pool.model, make_tools(pool.model)
    lam, none = np.zeros(len(pool.lam)), np.zeros(len(pool.lam))
    _solve(totals["variance"].copy(), lam, none, none + np.inf, none, tools.scratch)
    if pool.stage == "opening":
        return replace(pool, lam=lam)
    normal, target, bounds = totals["mean"].copy(), pool.theta.copy(), tools.bounds
    if pool.positive:  # a weak prior keeps a season without any sales finite
        season = np.arange(model.n_mean)[model.season]
        normal[season, season] += 1.0
        normal[-1, season] -= pool.theta[season]
    metric = normal[:-1].copy()
    size = _solve(
        normal, target, bounds[int(pool.positive)], bounds[UPPER], bounds[SUMMED], tools.scratch
    )
    step = target - pool.theta
    # There is no line search, which would cost a pass over the data. Instead the steps are
    # scaled by how much of the last one they repeat or undo.
    length = pool.last_step @ metric @ pool.last_step
    repeat = step @ metric @ pool.last_step / length if length > 0 else 0.0
    damping = float(np.clip(pool.damping / (1 - min(repeat, 0.5)), 0.05, 2.0))
    dynamic = np.abs(step[: model.n_dynamic]).max()
    effects = np.abs(step[model.season]).max(initial=0.0) / 3 * pool.positive
    share = min(damping, _MAX_STEP / max(dynamic, effects, 1e-300))
    echo = slice(1 + len(model.lags), model.n_dynamic)
    for _ in range(60):
        theta = target + (share - 1) * step
        inside = (theta >= bounds[int(pool.positive)]) & (theta <= bounds[UPPER])
        if inside.all() and theta[echo].sum() < 1:
            break
        share = 1.0 if share > 1 else share / 2
    else:
        theta = pool.theta
    # Done once the step is a tenth of a standard error, or within the tolerance.
    done = pool.steps > 0 and size <= max(0.01, totals["rows"] * max(model.tol, 1e-3) ** 2)
    lam = lam if pool.steps < 6 else (lam + pool.lam) / 2
    pool = replace(pool, theta=theta, lam=lam, last_step=step, damping=share, steps=pool.steps + 1)
    dropped = first_dropped.py_func(tools.scratch, model.n_dynamic, len(model.regressors))
    return replace(pool, converged=bool(done), dropped=dropped)


def _precision(model: Model, totals: Tally) -> Array:
    """How closely series follow the pool, from the excess variance of their scores.

    If a series' parameters scatter around the pool's with variances τ², its score at the pool's
    has variance B + A·diag(τ²)·A, with A its information and B the score's sampling variance.
    """
    excess, overlap = totals["excess"][-1], totals["excess"][:-1]
    scale = np.sqrt(np.maximum(np.diag(overlap), 1e-300))
    spread = nnls(overlap / np.outer(scale, scale), excess / scale, maxiter=10_000)[0] / scale
    season = spread[model.season]
    pairs = np.arange(model.n_waves) // 2
    season[:] = (np.bincount(pairs, season) / np.bincount(pairs).clip(1))[pairs]
    season[:] = np.maximum(season, season.sum() / max(len(season), 1) / 3)
    typical = scale / np.sqrt(np.maximum(totals["series"], 1.0))
    precision = 1 / np.maximum(spread, 1e-6 / typical.clip(1e-100))
    precision[_pivot(model)] = 0.0
    return precision


def _pivot(model: Model) -> int:
    """The coefficient that takes up the slack in the sum."""
    return model.n_dynamic - 1 if model.drifting else 0


def _sweep(pool: Pool, batch: Batch, task: int, n_jobs: int | None) -> tuple[Fitted, Tally]:
    model, facts = pool.model, survey(batch, n_jobs)
    fit = blank_fit(model, batch, facts)
    fit.whole &= pool.whole
    fit.positive[:] = pool.positive & ~facts.signed
    fit.status[facts.signed & pool.positive] = Status.SIGNED
    if pool.positive and task != _APPLY:  # zeros before the first sale say nothing of the dynamics
        fit.skip = np.where(facts.leading_zeros < batch.length, facts.leading_zeros, fit.skip)
    if task != _APPLY:
        fit.status[facts.constant & (facts.mean == 0)] = Status.CONSTANT
    batch = fit.trim(batch)
    data, chosen, length = fit.pack(batch), np.flatnonzero(fit.modelled), batch.length
    kinds = np.array(
        [
            (name in model.variance.scale) + (name == "intercept_var")
            for name in model.variance.parts
        ],
        dtype=np.int64,
    )
    report = np.zeros((len(batch), 3))

    def work(lo: int, hi: int) -> Tally:
        rows = chosen[lo:hi]
        sizes = (model.n_mean, len(kinds), model.n_mean)
        sums = [np.zeros((size + 1, size)) for size in sizes]
        space = workspace(model, length[rows].max(), pooled=True)
        shared = (pool.theta, pool.lam, pool.precision, kinds, _pivot(model), task)
        _visit(
            *space,
            make_tools(model),
            data,
            rows,
            *shared,
            *sums,
            fit.theta,
            fit.lam,
            fit.prior,
            report,
        )
        counts = {"rows": report[rows, 1].sum(), "series": np.float64(len(rows))}
        return dict(zip(("mean", "variance", "excess"), sums, strict=True)) | counts

    totals = add_tallies(*map_blocks(work, (length[chosen] + 100) * model.n_mean, n_jobs))
    fit.theta[:, 0] -= model.base
    fit.init[chosen], fit.rows[chosen], fit.freedom[chosen] = report[chosen].T
    if task != _SPREAD:
        totals.pop("excess", None)
    return fit, totals


@kernel
def _solve(
    normal: Array, x: Array, lower: Array, upper: Array, summed: Array, scratch: Array
) -> float:
    return solve(normal, len(x), x, lower, upper, summed, scratch)


@inner
def _spread(s: State, w: Array) -> float:
    """A variance of the series that one outlier does not dominate."""
    y, u = row(s, w, Y), row(s, w, U)
    count = total = deviation = 0.0
    for t in range(s.n):
        if not np.isnan(y[t]):
            count, total = count + 1, total + u[t]
    for t in range(s.n):
        if not np.isnan(y[t]):
            deviation += abs(u[t] - total / count)
    # One more observation, with a Poisson variance, keeps a few equal values from meaning certainty.
    return max((np.pi / 2 * deviation**2 / count + abs(total / count)) / count, s.floor)


@kernel
def _visit(
    state: Array,
    w: Array,
    ix: Array,
    tools: Tools,
    data: Data,
    chosen: Array,
    shared: Array,
    shared_lam: Array,
    precision: Array,
    kinds: Array,
    pivot: int,
    task: int,
    mean_sum: Array,
    variance_sum: Array,
    excess: Array,
    thetas: Array,
    lams: Array,
    priors: Array,
    report: Array,
) -> None:
    s, zero, normal, table = state[0], np.int64(0), tools.normal, tools.table
    m, free, weights, summed = s.n_mean, s.n_free, tools.vectors[WEIGHTS], tools.bounds[SUMMED]
    units, own_steps = np.ones(free), 0
    for j in range(m):
        tools.vectors[PRIOR_MEAN, j] = shared[j]
        own_steps = 5 if task == _APPLY and precision[j] > 0 else own_steps
    for i in chosen:
        theta, lam, prior = thetas[i], lams[i], priors[i]
        load(s, w, ix, data, i, zero, zero)
        for j in range(m):
            theta[j] = shared[j]
        update_mean(s, w, ix, theta)
        spread, scale = _spread(s, w), 1.0
        turns = 0 if task == _OPENING else 2 + own_steps * (s.rows > 0)
        looseness = _FIRST_LOOSENESS
        for j in range(m):
            prior[j] = precision[j]
        for turn in range(turns + 1):
            if 1 < turn < turns:
                for j in range(m - s.n_waves, m):
                    prior[j] = precision[j] / looseness
                mean_stage(s, w, ix, tools, theta, prior, np.int64(1), 1.0, 1e-3)
                # A few series have a strong season of their own, so each scales that prior itself.
                distance = freedom = _SEASON_PRIOR
                for j in range(m - s.n_waves, m):
                    distance += precision[j] * (theta[j] - shared[j]) ** 2
                    freedom += 1 - prior[j] / normal[j, j]
                looseness = distance / freedom
            update_basis(s, w)
            for r in range(free):
                units[r] = 1.0 if kinds[r] == _SHARED else scale
                units[r] *= spread if kinds[r] == _OWN_CONSTANT else 1.0
                lam[r] = shared_lam[r] * units[r]
            if task == _OPENING:
                weights[0] = spread
                write_variance(s, w, ix, theta, weights, at(s, V))
            else:
                update_variance(s, w, ix, table, weights, theta, lam)
            reweigh(s, w)
            if free:
                variance_equations(s, w, ix, table, weights, theta, normal)
            if turn < turns and s.weighted:  # one scoring step for this series' own scale
                seen = expected = 0.0
                for r in range(free):
                    if kinds[r] != _SHARED:
                        seen += lam[r] * normal[free, r]
                        for k in range(free):
                            product = lam[r] * normal[r, k] * lam[k]
                            seen -= product * (kinds[k] == _SHARED)
                            expected += product * (kinds[k] != _SHARED)
                scale = (max(seen, 0.0) * scale + _SCALE_PRIOR) / (expected + _SCALE_PRIOR)
        report[i, 0], report[i, 1], report[i, 2] = s.init, s.rows, 1.0
        for r in range(free):
            variance_sum[free, r] += units[r] * normal[free, r]
            for k in range(free):
                variance_sum[r, k] += units[r] * normal[r, k] * units[k]
        if task != _APPLY or own_steps:
            if not s.linear:
                update_jacobian(s, w, ix, theta)
            gram(w, ix[JAC], m, at(s, E), at(s, W), s.t0, s.n, normal)
            for j in range(m + 1):
                for k in range(m):
                    mean_sum[j, k] += normal[j, k]
        for j in range(m if task == _SPREAD or own_steps else 0):
            if j == pivot or (j == 0 and pivot):
                continue
            # Moving a coefficient of the sum means moving the pivot the other way.
            noise = 0.0
            for t in range(s.t0, s.n):
                slope = w[ix[JAC, j] + t] - summed[j] * w[ix[JAC, pivot] + t]
                noise += (w[at(s, W) + t] * w[at(s, E) + t] * slope) ** 2
            excess[m, j] += (normal[m, j] - summed[j] * normal[m, pivot]) ** 2 - noise
            for k in range(m):
                shared_part = normal[j, pivot] - summed[j] * normal[pivot, pivot]
                overlap = normal[j, k] - summed[j] * normal[pivot, k] - summed[k] * shared_part
                excess[j, k] += overlap**2 if k or not pivot else 0.0
                if k == j and own_steps:
                    report[i, 2] += overlap / (overlap + prior[j])
        if task == _APPLY and s.n_start < s.most_start:
            s.n_start = s.most_start
            update_mean(s, w, ix, theta)
            report[i, 0] = s.init
        theta[0] = s.intercept
