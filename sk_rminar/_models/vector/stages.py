"""The two kinds of stage, for all series at once, and the passes that repeat them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.vector import likelihood
from sk_rminar._models.vector.blocks import Blocks, Sharing
from sk_rminar._models.vector.equations import Fitting, Sample, combined
from sk_rminar._models.vector.relaxation import Relaxation
from sk_rminar._models.vector.spec import MAX_DECAY

_LONGEST_LOG_STEP = 2.0  # of an intercept or the decay, beyond which a linear step is no guide
_HALVINGS = 12
# One series in so many may go on alone. What they share is then fitted again, a few times at most.
_STRAGGLERS = 4
_JOINT_STRAGGLERS = 5
_MOST_REPRISES = 2
_ENOUGH = 0.25  # Armijo's constant: a full step that gains less has overshot, and would zigzag
_LEAST_CURVATURE = 0.05  # of the squared scores, where the likelihood is not concave in ψ


class Equations(NamedTuple):
    """A stage's columns by series, parameter and time, with its weights and residuals."""

    columns: Array
    weights: Array
    residuals: Array

    @property
    def information(self) -> Array:
        return (self.columns * self.weights[:, None]) @ self.columns.swapaxes(1, 2)

    @property
    def score(self) -> Array:
        return (self.columns @ (self.weights * self.residuals)[..., None])[..., 0]

    @property
    def scores(self) -> Array:
        """By time."""
        return self.columns * (self.weights * self.residuals)[:, None]

    def halves(self) -> list["Equations"]:
        """Over the earlier and the later half of the times that count."""
        times = np.cumsum(self.weights.any(axis=0))
        cut = int(np.searchsorted(times, times[-1] / 2, "right"))
        return [Equations(*(a[..., part] for a in self)) for part in (slice(cut), slice(cut, None))]


class Estimates(NamedTuple):
    """By series."""

    theta: Array
    lam: Array
    var: Array  # by time too: what the weights rest on
    converged: Array
    n_iter: int = 0


@dataclass(frozen=True, eq=False)
class Stages:
    sample: Sample
    of_mean: Sharing
    of_variance: Sharing
    floor: Array  # by series, the least variance that a weight may assume
    ml: bool

    @property
    def is_joint(self) -> bool:
        return self.of_mean.is_joint or self.of_variance.is_joint

    @property
    def has_objective(self) -> bool:
        """Under μ + ψμ² the mean stage climbs a likelihood, however ψ is found, so it cannot cycle."""
        return self.sample.spec.variance_name == "negbin"

    def take(self, rows: Array, now: Estimates) -> "Stages":
        """These series alone, with what they share held."""
        sharings = self.of_mean.take(rows, now.theta), self.of_variance.take(rows, now.lam)
        return Stages(self.sample.take(rows, now.theta), *sharings, self.floor[rows], self.ml)

    def variance(self, theta: Array, lam: Array, found: Fitting) -> Array:
        return np.maximum(self.sample.variance(theta, lam, found), self.floor[:, None])

    def mean_equations(self, theta: Array, found: Fitting, var: Array) -> Equations:
        sample = self.sample
        return Equations(sample.jacobian(theta, found), sample.counted / var, sample.y - found.mean)

    def variance_equations(self, theta: Array, lam: Array, found: Fitting, var: Array) -> Equations:
        sample = self.sample
        if self.ml:  # as a regression on a constant, with the likelihood's slope and curvature
            scores = likelihood.dispersion_scores(sample.y, found.mean, lam)
            curvature = likelihood.dispersion_curvature(sample.y, found.mean, lam, scores)
            sums = [(part * sample.counted).sum(axis=1) for part in (curvature, scores**2)]
            if self.of_variance.shared.all():  # only the sum must be positive
                sums = [np.full(len(lam), part.mean()) for part in sums]
            rows = np.maximum(sample.counted.sum(axis=1), 1)
            each = (np.maximum(sums[0], _LEAST_CURVATURE * sums[1]) / rows + 1e-100)[:, None]
            return Equations(np.ones_like(scores)[:, None], sample.counted * each, scores / each)
        parts = sample.variance_parts(theta, found)
        excess = (sample.y - found.mean) ** 2 - combined(parts, lam)
        # A half, since a normal residual's square has the variance 2V².
        return Equations(parts[:, 1:] / var[:, None], sample.counted / 2, excess / var)

    def _log_loss(self, mean: Array, lam: Array) -> Array:
        return -(likelihood.log_probabilities(self.sample.y, mean, lam) * self.sample.counted).sum(
            1
        )

    def _descend(
        self, loss: Callable[[Array], Array], before: Array, promised: Array, joint: bool
    ) -> Array:
        """By series, the share of a step that gains enough of its promise. It was the last one tried."""
        share = np.ones((len(before), 1))
        slack = 1e-11 * (np.abs(before) + 1)
        for halving in range(_HALVINGS + 1):
            rise = loss(share) - before - slack + _ENOUGH * share[:, 0] * promised
            worse = ~(np.full(len(rise), rise.sum()) <= 0 if joint else rise <= 0)
            if not worse.any():
                break
            share[worse] *= 0.5 * (halving < _HALVINGS - 1)
        return share

    def _step_bounds(self, theta: Array) -> tuple[Array, Array]:
        spec = self.sample.spec
        bounds = spec.bounds()
        lower = bounds.lower(spec.non_negative) - theta
        upper = bounds.upper - theta
        if self._shrinks_by_ratio:
            lower[:, 0] *= _LONGEST_LOG_STEP
        feedback = spec.layout.feedback  # whose bound holds for the sum too
        room = bounds.upper[feedback] - theta[:, feedback].sum(axis=1, keepdims=True)
        upper[:, feedback] = np.maximum(room, 0) / max(len(spec.feedback), 1)
        if spec.links.decays:
            lower[:, -1] = np.maximum(-theta[:, -1], -_LONGEST_LOG_STEP)
            upper[:, -1] = np.minimum(MAX_DECAY - theta[:, -1], _LONGEST_LOG_STEP)
        return lower, upper

    @property
    def _shrinks_by_ratio(self) -> bool:
        """At an intercept of 0 the effects on it are lost for good, and a count can be impossible."""
        spec = self.sample.spec
        return spec.non_negative and (spec.has_effects or self.has_objective)

    def mean_stage(self, now: Estimates, found: Fitting) -> tuple[Array, Fitting]:
        """A Gauss-Newton step, which for a linear mean is the whole regression."""
        theta = now.theta
        equations = self.mean_equations(now.theta, found, now.var)
        information = equations.information
        # A rare count bends the likelihood far more than its expectation says.
        if self.has_objective:
            bend = (
                likelihood.mean_curvature(self.sample.y, found.mean, now.lam) * self.sample.counted
            )
            information = equations._replace(weights=(equations.weights + bend) / 2).information
        step = Blocks(information, self.of_mean).step(
            equations.score, theta, *self._step_bounds(theta)
        )

        def loss(values: Array, mean: Array) -> Array:
            if self.has_objective:
                gain = likelihood.mean_part(self.sample.y, mean, now.lam) * self.sample.counted
                return self.of_mean.penalty(values) - gain.sum(axis=1)
            squares = (equations.weights * (self.sample.y - mean) ** 2).sum(axis=1)
            return squares / 2 + self.of_mean.penalty(values)

        moved = theta

        def loss_after(share: Array) -> Array:
            nonlocal moved, found
            moved = theta + share * step
            if self._shrinks_by_ratio:
                ratio = np.exp(np.minimum(share * step, 0)[:, 0] / np.maximum(theta[:, 0], 1e-300))
                moved[:, 0] = np.where(step[:, 0] < 0, theta[:, 0] * ratio, moved[:, 0])
            found = self.sample.at(moved)
            return loss(moved, found.mean)

        promised = np.einsum("ip,ipq,iq->i", step, information, step)
        self._descend(loss_after, loss(theta, found.mean), promised, self.of_mean.is_joint)
        return moved, found

    def variance_stage(self, now: Estimates, found: Fitting) -> Array:
        """Non-negative least squares of the squared residuals, or a Newton step in ψ."""
        lam = now.lam
        sharing = self.of_variance
        if not lam.shape[1]:
            return lam
        equations = self.variance_equations(now.theta, lam, found, now.var)
        blocks = Blocks(equations.information, sharing)
        step = blocks.step(equations.score, lam, -lam, np.full(lam.shape, np.inf))
        if not self.ml:
            return lam + step

        def loss(share: Array | float) -> Array:
            moved = lam + share * step
            return self._log_loss(found.mean, moved) + sharing.penalty(moved)

        promised = equations.information[:, 0, 0] * step[:, 0] ** 2
        return lam + self._descend(loss, loss(0.0), promised, sharing.is_joint) * step

    @np.errstate(over="ignore", invalid="ignore")  # a trial step may overflow, and is then halved
    def settle(self, now: Estimates, max_rounds: int, tol: float) -> Estimates:
        """Alternate the stages. Weights that swing back and forth are moved only part of the way."""
        counted = self.sample.counted
        found = self.sample.at(now.theta)
        rows = np.maximum(counted.sum(axis=1), 1)
        relaxation = Relaxation(len(rows), self.is_joint)
        reprises = 0
        for done in range(1, max_rounds + 1):
            before = found.mean
            theta, found = self.mean_stage(now, found)
            lam = self.variance_stage(now._replace(theta=theta), found)
            var = self.variance(theta, lam, found)
            change = np.log(var / now.var) * counted
            if self.has_objective:  # where the mean fades to nothing, its logarithm never settles
                change *= np.minimum(var, 1.0)
            moved = np.maximum((found.mean - before) ** 2 / var * counted, change**2).sum(axis=1)
            if not self.has_objective:
                var = var * np.exp((relaxation.share(change, moved)[:, None] - 1) * change)
            elif not self.ml:
                lam = now.lam + relaxation.share(change, moved)[:, None] * (lam - now.lam)
                var = self.variance(theta, lam, found)
            now = Estimates(theta, lam, var, moved <= rows * tol**2, now.n_iter + 1)
            left = np.flatnonzero(~now.converged)
            if not len(left):
                break
            if len(left) <= len(rows) // (_JOINT_STRAGGLERS if self.is_joint else _STRAGGLERS):
                now = self._settle_rest(now, left, max_rounds - done, tol)
                if not self.is_joint or not now.converged.all() or reprises == _MOST_REPRISES:
                    break
                found = self.sample.at(now.theta)
                reprises = reprises + 1
                relaxation = Relaxation(len(rows), joint=True)
        return now

    def _settle_rest(self, now: Estimates, rows: Array, max_rounds: int, tol: float) -> Estimates:
        """A few slow series go on alone, so that they do not cost as much as all."""
        arrays: list[Any] = list(now[:4])
        rest = Estimates._make([*(part[rows] for part in arrays), now.n_iter])
        rest = self.take(rows, now).settle(rest, max_rounds, tol)
        for whole, part in zip(arrays, rest, strict=False):
            whole[rows] = part
        return now._replace(n_iter=now.n_iter if self.is_joint else rest.n_iter)
