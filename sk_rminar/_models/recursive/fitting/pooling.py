"""Dynamics shared by a panel, found by summing each series' normal equations.

The fit is a loop of ``tally`` (over any part of the panel) and ``advance`` (on the sum of the
tallies), so the parts may live on different machines. ``apply`` then gives each series its own
level and scale, and under partial pooling its own coefficients.

In a pooled model the intercept is a share of the series' own mean, and that share and the
coefficients sum to 1.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._fit.status import Status
from sk_rminar._kernels import fitting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.local import blank_fit, finish, is_signed
from sk_rminar._models.recursive.fitting.packing import Estimates, pack_data, pack_problem
from sk_rminar._models.recursive.fitting.sample import law_statistics
from sk_rminar._models.recursive.fitting.zeros import (
    ShareSearch,
    moved_equations,
    next_share,
    reported_share,
    zero_equations,
)
from sk_rminar._spec import trend
from sk_rminar._spec.families import Model
from sk_rminar._spec.spec import Method, Spec
from sk_rminar._threads import map_blocks

_MAX_STEPS = 30
# Tallies that a fit can need: the support, a first variance, the steps, the spread, the shape.
MAX_ROUNDS = _MAX_STEPS + 4
_LONGEST_STEP = 0.3  # of a coefficient
_EFFECT_STEP_RATIO = 3.0  # an effect on the log scale may take a step so many times as long
# A step's length follows how much of the last step it repeats, up to this share, and within these.
_MAX_REPEAT = 0.5
_DAMPING_RANGE = (0.05, 2.0)
_FIRST_FEEDBACK = 0.7  # the sums of the coefficients that a pool starts from
_FIRST_LAGS = 0.2
_UNDAMPED_STEPS = 6
_PINNED = 1e40  # a prior precision that no data can move
_FIRST_ZERO_SHARE = 0.3
_SHARE_TOL = 5e-4
_SIGNED_PRIOR = 0.01  # of a coefficient's own information

Tally = dict[str, Array]


class Shared(NamedTuple):
    """The pool as the kernel reads it."""

    theta: Array
    lam: Array
    precision: Array
    ownership: Array
    group: Array
    pivot: int
    scale_prior: float = 12.0  # a series' scale is pulled toward the panel's as by this many rows
    group_prior: float = 1.0  # and the spread of its season as by this many coefficients,
    first_widening: float = 20.0  # starting from a wide one


@dataclass(frozen=True, eq=False)
class Pool:
    """The shared parameters, and how far their fit has come."""

    spec: Spec
    method: Method
    theta: Array
    lam: Array
    precision: Array  # of each series' parameters around ``theta``, under partial pooling
    last_step: Array  # in ``theta``, before damping
    stage: str = "support"  # then "opening", "steps", "spread", "shape" and "done"
    signed: bool = False
    is_integer: bool = True
    steps: int = 0
    damping: float = 1.0  # the share of the last step that was taken
    converged: bool = False
    dropped: int = 0
    law_statistics: Array | None = None
    totals: Tally | None = None  # kept so that more data can be added later
    earlier: "Pool | None" = None  # the finished pool that this one adds data to
    # Mean parameters that no series is long enough for, which stay at zero.
    pinned: tuple[int, ...] = ()
    zero_search: tuple[float, ...] = ()  # the fields of a ShareSearch, if the model has extra zeros

    @property
    def non_negative(self) -> bool:
        counts = self.is_integer and self.spec.support in ("auto", "counts")
        return not self.signed and (counts or self.spec.variance.non_negative)

    @property
    def pivot(self) -> int:
        """The coefficient that takes up the slack in the sum."""
        return self.spec.n_dynamic - 1 if self.spec.dynamics.drifting else 0

    @property
    def shared(self) -> Shared:
        variance = self.spec.variance
        kinds = fitting.Ownership
        own = dict.fromkeys(variance.scale, kinds.OWN_SCALE) | {"intercept_var": kinds.OWN_UNITS}
        ownership = np.array([own.get(name, kinds.SHARED) for name in variance.parts], np.int64)
        return Shared(
            self.theta, self.lam, self.precision, ownership, self.spec.prior.group, self.pivot
        )


def start_pool(model: Model) -> Pool:
    """Make a pool that has seen no data."""
    spec = model.spec
    dynamics = model.spec.dynamics
    p = len(dynamics.lags)
    q = len(dynamics.feedback)
    on_feedback = _FIRST_FEEDBACK if q else 0.0
    on_lags = (
        min(1.0 - on_feedback if dynamics.drifting else _FIRST_LAGS, p * dynamics.max_coef)
        if p
        else 0.0
    )
    on_feedback = 1.0 - on_lags if dynamics.drifting and q else on_feedback
    theta = spec.initial
    precision, last_step = np.zeros((2, spec.n_mean))
    theta[0] = max(1.0 - on_lags - on_feedback, 0.0)
    theta[spec.layout.lags] = on_lags / max(p, 1)
    theta[spec.layout.feedback] = on_feedback / max(q, 1)
    pool = Pool(*model, theta, np.zeros(len(spec.variance.parts)), precision, last_step)
    return replace(pool, zero_search=(_FIRST_ZERO_SHARE, 0.0, 1.0) * spec.zero_inflated)


def reopen(pool: Pool) -> Pool:
    """Make a pool that adds more data to what this one learned."""
    return replace(pool, stage="support", steps=0, converged=False, earlier=pool)


def add_tallies(tallies: Iterable[Tally]) -> Tally:
    totals: Tally = {}
    for part in tallies:
        totals |= {
            name: totals[name] + sums if name in totals else sums for name, sums in part.items()
        }
    return totals


def tally(pool: Pool, batch: Batch, n_jobs: int | None = None) -> Tally:
    """Sum what this part of the panel adds to the pool's next step."""
    if pool.stage == "done" or not len(batch):
        return {}
    if pool.stage == "support":
        facts = series_stats(batch, n_jobs)
        seen = ((batch.length - facts.leading_gaps)[:, None] >= pool.spec.needs).sum(axis=0)
        signed = is_signed(Model(pool.spec, pool.method), facts)
        return {"signed": signed.sum(), "real": (~facts.is_integer).sum(), "seen": seen}
    if pool.stage == "shape":
        return {"shape": law_statistics(apply(pool, batch, n_jobs), batch, n_jobs)}
    sums = _tally_equations(pool, batch, n_jobs)
    if sums and pool.zero_search and pool.stage == "steps":
        sums["zeros"] = zero_equations(apply(pool, batch, n_jobs), batch, n_jobs).sum(axis=1)
    return sums


def _members(pool: Pool, batch: Batch, for_tally: bool, n_jobs: int | None) -> Fitted:
    """Make a blank fit under the pool's support. A tally leaves out leading and all-zero data."""
    facts = series_stats(batch, n_jobs)
    model = Model(pool.spec, pool.method)
    fit = blank_fit(model, batch, facts)
    signed = is_signed(model, facts)
    fit.is_integer &= pool.is_integer
    fit.non_negative[:] = pool.non_negative & ~signed
    fit.status[signed & pool.non_negative] = Status.SIGNED
    if pool.zero_search:
        share = np.full(len(fit), pool.zero_search[0])
        fit.zero_share = reported_share(share) if pool.stage == "done" else share
    if for_tally:
        fit.status[facts.constant & (facts.mean == 0)] = Status.CONSTANT
    if for_tally and pool.non_negative:  # zeros before the first sale say nothing of the dynamics
        fit.skip = np.where(facts.leading_zeros < batch.length, facts.leading_zeros, fit.skip)
    return fit


def _tally_equations(pool: Pool, batch: Batch, n_jobs: int | None) -> Tally:
    """Sum the series' normal equations. Each is a matrix, with the right side as its last row."""
    fit = _members(pool, batch, True, n_jobs)
    size = pool.spec.n_mean
    batch = fit.trim(batch)
    chosen = np.flatnonzero(fit.modelled)
    shared = pool.shared
    problem = pack_problem(fit, running_intercept=True)
    data = pack_data(fit, batch)
    length = batch.length
    sizes = {"mean": size, "variance": len(pool.lam)} | (
        {"excess": size} if pool.stage == "spread" else {}
    )

    def work(lo: int, hi: int) -> Tally:
        rows = chosen[lo:hi]
        sums = {name: np.zeros((n + 1, n)) for name, n in sizes.items()}
        outputs = (sums["mean"], sums["variance"], sums.get("excess"))
        opening = pool.stage == "opening"
        n_rows = fitting.tally_pool(
            problem, data, rows, length[rows].max(), shared, opening, *outputs
        )
        return sums | {"rows": np.array(n_rows), "series": np.array(float(len(rows)))}

    return add_tallies(map_blocks(work, (length[chosen] + 100) * size, n_jobs))


def apply(pool: Pool, batch: Batch, n_jobs: int | None = None) -> Fitted:
    """Give each series its parameters under the pool."""
    fit = _members(pool, batch, False, n_jobs)
    batch = fit.trim(batch)
    chosen = np.flatnonzero(fit.modelled)
    shared = pool.shared
    problem = pack_problem(fit, running_intercept=True)
    data = pack_data(fit, batch)
    out = Estimates.into(fit)
    length = batch.length
    partial = pool.precision.any()

    def work(lo: int, hi: int) -> None:
        rows = chosen[lo:hi]
        fitting.apply_pool(problem, data, rows, length[rows].max(), shared, partial, out)

    map_blocks(work, (length[chosen] + 100) * pool.spec.n_mean, n_jobs)
    if pool.spec.dynamics.damped_trend:
        fit.theta[:, 0] = _intercept_under_trend(fit, length)
    fit.theta[:, 0] -= pool.spec.dynamics.base
    fit.freedom += out.shrunk_freedom
    fit.n_iter[:] = pool.steps
    fit.dropped[:] = pool.dropped
    fit.law_statistics = pool.law_statistics
    if not pool.converged and pool.method.max_iter > 1:
        fit.status[fit.modelled] = Status.NOT_CONVERGED
    finish(fit, batch)
    return fit


def _intercept_under_trend(fit: Fitted, length: Array) -> Array:
    """Move the intercept toward the first level, as far as the trend has taken over from the mean.

    From the whole sample's mean a growing series would start with large errors that the fit never saw.
    """
    level_gain, slope_gain, damping = fit.theta[:, fit.spec.layout.trend].T
    kept = np.exp(-length * (level_gain + slope_gain / (1 - damping)))
    return (
        kept * fit.theta[:, 0] + (1 - kept) * np.maximum(1 - fit.persistence, 0) * fit.start_level
    )


def advance(pool: Pool, totals: Tally) -> Pool:
    """Take the next step from the summed tallies of the whole panel."""
    if pool.stage == "done":
        return pool
    if not totals:  # no series has anything to add
        return replace(pool, stage="done", converged=True, earlier=None)
    if pool.stage == "support":
        signed = (pool.signed or bool(totals["signed"])) and not pool.spec.variance.non_negative
        stage = "steps" if pool.earlier else "opening"
        unseen = [
            j
            for j in np.flatnonzero(totals["seen"] == 0).tolist()
            if j in pool.pinned or not pool.earlier
        ]
        return replace(
            pool,
            stage=stage,
            signed=signed,
            is_integer=pool.is_integer and not totals["real"],
            pinned=tuple(unseen),
        )
    totals = add_tallies([totals, _earlier_totals(pool, totals)])
    if pool.stage == "opening":
        return replace(pool, stage="steps", lam=_solve_variance(totals["variance"]))
    if pool.stage == "steps":
        pool = _step(pool, totals)
        if not (pool.converged or pool.steps >= min(2 * pool.method.max_iter, _MAX_STEPS)):
            return pool
    elif pool.stage == "spread":
        pool = replace(pool, precision=_precision(pool, totals))
    else:
        pool = replace(pool, law_statistics=totals["shape"])
    pool = replace(pool, totals=(pool.totals or {}) | totals)
    if pool.stage == "steps" and pool.method.pooling == "partial":
        return replace(pool, stage="spread")
    if pool.stage != "shape" and pool.spec.observation.is_fitted:
        return replace(pool, stage="shape")
    return replace(pool, stage="done", earlier=None)


def _earlier_totals(pool: Pool, wanted: Tally) -> Tally:
    """The equations of the data that an earlier fit saw, moved to the present point."""
    if pool.earlier is None or pool.earlier.totals is None:
        return {}
    old = {name: np.array(sums) for name, sums in pool.earlier.totals.items() if name in wanted}
    if "mean" in old:
        old["mean"][-1] += old["mean"][:-1] @ (pool.earlier.theta - pool.theta)
    if "zeros" in old:
        old["zeros"] = moved_equations(
            old["zeros"], pool.zero_search[0] - pool.earlier.zero_search[0]
        )
    return old


def _solve_variance(equations: Array) -> Array:
    lam, zeros = np.zeros((2, equations.shape[1]))
    fitting.bounded_solve(equations[:-1], equations[-1], lam, zeros, zeros + np.inf, zeros)
    return lam


def _step(pool: Pool, totals: Tally) -> Pool:
    """Take one damped Gauss-Newton step in the shared parameters."""
    spec = pool.spec
    bounds = pool.spec.bounds(pooled=True)
    target = pool.theta.copy()
    # A weak prior keeps a season without any sales finite. Signed data have no scale for one, but a
    # holiday must still be told from the common effect.
    prior = (
        spec.prior.pooled
        if pool.non_negative
        else np.isfinite(spec.prior.most)
        * _SIGNED_PRIOR
        * spec.prior.pooled
        * np.diag(totals["mean"][:-1])
    )
    for limit in bounds[:3]:
        limit[list(pool.pinned)] = 0.0
    metric = totals["mean"][:-1] + np.diag(prior)
    slope = totals["mean"][-1] - prior * pool.theta
    limits = (bounds.lower(pool.non_negative), bounds.upper, bounds.summed)
    size, collinear = fitting.bounded_solve(metric, slope, target, *limits)
    step = target - pool.theta
    theta, share = _feasible_step(pool, target, _step_length(pool, step, metric))
    # Done once the step is a tenth of a standard error, or within the tolerance.
    done = pool.steps > 0 and size <= max(0.01, totals["rows"] * max(pool.method.tol, 1e-3) ** 2)
    lam = _solve_variance(totals["variance"])
    regressors = spec.layout.regressors
    dropped = [
        j + 1 - regressors.start for j in collinear if regressors.start <= j < regressors.stop
    ]
    if pool.zero_search:
        search, converged = next_share(
            ShareSearch(*np.array(pool.zero_search)), totals["zeros"], _SHARE_TOL
        )
        pool = replace(pool, zero_search=tuple(map(float, search)))
        done = done and converged
    return replace(
        pool,
        theta=theta,
        lam=lam if pool.steps < _UNDAMPED_STEPS else (lam + pool.lam) / 2,
        last_step=step,
        damping=float(share),
        steps=pool.steps + 1,
        converged=bool(done),
        dropped=min(dropped, default=0),
    )


def _step_length(pool: Pool, step: Array, metric: Array) -> float:
    """Scale a step by how much of the last one it repeats or undoes.

    A line search would cost a pass over the data.
    """
    length = pool.last_step @ metric @ pool.last_step
    repeated = step @ metric @ pool.last_step / length if length > 0 else 0.0
    damping = float(np.clip(pool.damping / (1 - min(repeated, _MAX_REPEAT)), *_DAMPING_RANGE))
    dynamic = np.abs(step[: pool.spec.n_dynamic]).max()
    effects = (
        np.abs(step[pool.spec.layout.calendar]).max(initial=0.0)
        / _EFFECT_STEP_RATIO
        * pool.non_negative
    )
    if pool.spec.dynamics.damped_trend:
        dynamic = max(
            dynamic,
            _LONGEST_STEP * np.abs(step[pool.spec.layout.trend][:2] / trend.LONGEST_STEP).max(),
        )
    return min(damping, _LONGEST_STEP / max(dynamic, effects, 1e-300))


def _feasible_step(pool: Pool, target: Array, share: float) -> tuple[Array, float]:
    """Shorten a step until it is within the bounds. Returns its end, and the share taken."""
    bounds = pool.spec.bounds(pooled=True)
    for _ in range(60):
        theta = target + (share - 1) * (target - pool.theta)
        inside = (theta >= bounds.lower(pool.non_negative)) & (theta <= bounds.upper)
        if inside.all() and theta[pool.spec.layout.feedback].sum() < 1:
            return theta, share
        share = 1.0 if share > 1 else share / 2
    return pool.theta, share


def _precision(pool: Pool, totals: Tally) -> Array:
    """How closely series follow the pool, from the excess variance of their scores.

    If a series' parameters scatter around the pool's with variances τ², its score at the pool's
    has variance B + A·diag(τ²)·A, with A its information and B the score's sampling variance.
    """
    overlap = totals["excess"][:-1]
    excess = totals["excess"][-1]
    scale = np.sqrt(np.maximum(np.diag(overlap), 1e-300))
    spread = nnls(overlap / np.outer(scale, scale), excess / scale, maxiter=10_000)[0] / scale
    for place in pool.spec.effect_slices:
        members = place.start + np.flatnonzero(pool.spec.prior.group[place] >= 0)
        # A group shares one spread, and none is far below the effect's average.
        if len(members) and members[0] not in pool.pinned:
            group = pool.spec.prior.group[members]
            shared = (np.bincount(group, spread[members]) / np.bincount(group).clip(1))[group]
            spread[members] = np.maximum(shared, shared.mean() / 3)
    typical = scale / np.sqrt(np.maximum(totals["series"], 1.0))
    precision = 1 / np.maximum(spread, 1e-6 / typical.clip(1e-100))
    precision[pool.pivot] = 0.0
    precision[list(pool.pinned)] = _PINNED
    return precision
