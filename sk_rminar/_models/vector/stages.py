"""The two kinds of stage, for all series at once, and the passes that repeat them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.vector import likelihood
from sk_rminar._models.vector.blocks import BlockSystem, ParameterRoles
from sk_rminar._models.vector.columns import Columns
from sk_rminar._models.vector.equations import FittedMeans, VectorSample
from sk_rminar._models.vector.iterative import IterativeSystem
from sk_rminar._models.vector.limits import TINY, TINY_FACTOR
from sk_rminar._models.vector.relaxation import Relaxation
from sk_rminar._models.vector.spec import MAX_DECAY

_MAX_LOG_STEP = 2.0  # of an intercept or the decay, beyond which a linear step is no guide
_MAX_HALVINGS = 12  # of a step, before it is given up
# One series in so many may go on alone. What they share is then fitted again, a few times at most.
_SLOW_RATIO = 4
_JOINT_SLOW_RATIO = 5
_MAX_RESTARTS = 2
_CELLS_AT_ONCE = 100_000  # of weighted columns, so that they stay in the cache
_ARMIJO = 0.25  # Armijo's constant: a full step that gains less has overshot, and would zigzag
_MIN_CURVATURE = 0.05  # of the squared scores, where the likelihood is not concave in ψ
_ROUNDING = 1e-11  # a relative rise in the loss that is only rounding error


def _line_search(
    loss: Callable[[Array], Array], before: Array, predicted: Array, joint: bool
) -> Array:
    """By series, halve the step until ``loss`` falls by enough of the ``predicted`` decrease.

    Returns the step sizes, which are those of the last call of ``loss``.
    """
    step_size = np.ones((len(before), 1))
    slack = _ROUNDING * (np.abs(before) + 1)
    for halving in range(_MAX_HALVINGS + 1):
        rise = loss(step_size) - before - slack + _ARMIJO * step_size[:, 0] * predicted
        worse = ~(np.full(len(rise), rise.sum()) <= 0 if joint else rise <= 0)
        if not worse.any():
            break
        step_size[worse] *= 0.5 * (halving < _MAX_HALVINGS - 1)
    return step_size


def sample_halves(counted: Array) -> tuple[Array, Array]:
    """Mark the earlier and the later half of the times at which any series counts."""
    times = np.cumsum(counted.any(axis=0))
    early = times <= times[-1] / 2
    return early, ~early


class LeastSquares(NamedTuple):
    """One stage as a weighted regression for each series."""

    columns: Columns
    weights: Array
    residuals: Array

    @property
    def information(self) -> Array:
        """X'WX, by series."""
        dense = self.columns.dense
        size = max(_CELLS_AT_ONCE // max(dense[0].size, 1), 1)
        at = (slice(first, first + size) for first in range(0, len(dense), size))
        return np.vstack([(dense[p] * self.weights[p, None]) @ dense[p].swapaxes(1, 2) for p in at])

    @property
    def score(self) -> Array:
        """X'Wr, by series."""
        return self.columns.dot(self.weights * self.residuals)

    def system(self, roles: ParameterRoles) -> BlockSystem:
        """Its normal equations, with the solver that suits their size."""
        if self.columns.is_wide:
            return IterativeSystem(self.columns, self.weights, roles)
        return BlockSystem(self.information, roles)


class Iterate(NamedTuple):
    """The estimates after some rounds, by series."""

    theta: Array
    lam: Array
    var: Array  # by time too: what the weights rest on
    converged: Array
    n_iter: int = 0


@dataclass(frozen=True, eq=False)
class Stages:
    """The mean stage and the variance stage on one sample. A *round* runs each once."""

    sample: VectorSample
    mean_roles: ParameterRoles
    variance_roles: ParameterRoles
    floor: Array  # by series, the least variance that a weight may assume
    ml: bool

    @property
    def is_joint(self) -> bool:
        """Whether any parameter ties the series' fits together."""
        return self.mean_roles.is_joint or self.variance_roles.is_joint

    @property
    def has_objective(self) -> bool:
        """Whether the mean stage climbs a likelihood, and so cannot cycle. Under μ + ψμ² it does."""
        return self.sample.spec.variance_name == "negbin"

    def take(self, rows: Array, current: Iterate) -> "Stages":
        """Select some series, with what they share held at its current value."""
        mean = self.mean_roles.take(rows, current.theta)
        variance = self.variance_roles.take(rows, current.lam)
        return Stages(
            self.sample.take(rows, current.theta), mean, variance, self.floor[rows], self.ml
        )

    def variance(self, theta: Array, lam: Array, fitted: FittedMeans) -> Array:
        """The one-step variances, raised to the floor."""
        return np.maximum(self.sample.variance(theta, lam, fitted), self.floor[:, None])

    def mean_regression(self, theta: Array, fitted: FittedMeans, var: Array) -> LeastSquares:
        """Regress the residuals on the means' derivatives, with the weights 1/``var``."""
        columns = self.sample.jacobian(theta, fitted)
        return LeastSquares(columns, self.sample.counted / var, self.sample.y - fitted.mean)

    def variance_regression(
        self, theta: Array, lam: Array, fitted: FittedMeans, var: Array
    ) -> LeastSquares:
        """Regress the squared residuals' excess over the variance on the variance's parts."""
        sample = self.sample
        if self.ml:  # as a regression on a constant, with the likelihood's slope and curvature
            scores = likelihood.dispersion_scores(sample.y, fitted.mean, lam)
            curvature = likelihood.dispersion_curvature(sample.y, fitted.mean, lam, scores)
            sums = [(part * sample.counted).sum(axis=1) for part in (curvature, scores**2)]
            if self.variance_roles.shared.all():  # only the sum must be positive
                sums = [np.full(len(lam), part.mean()) for part in sums]
            rows = np.maximum(sample.counted.sum(axis=1), 1)
            information = np.maximum(sums[0], _MIN_CURVATURE * sums[1])
            row_weight = (information / rows + TINY_FACTOR)[:, None]
            columns = Columns(np.ones_like(scores)[:, None])
            return LeastSquares(columns, sample.counted * row_weight, scores / row_weight)
        parts = sample.variance_parts(theta, fitted, 1 / var)
        excess = (sample.y - fitted.mean) ** 2 - sample.variance(theta, lam, fitted)
        # A half, since a normal residual's square has the variance 2V².
        return LeastSquares(parts, sample.counted / 2, excess / var)

    def _step_bounds(self, theta: Array) -> tuple[Array, Array]:
        """The least and the greatest step from ``theta``, by series and parameter."""
        spec = self.sample.spec
        bounds = spec.bounds()
        lower = bounds.lower(spec.non_negative) - theta
        upper = bounds.upper - theta
        if self._intercept_stays_positive:
            lower[:, 0] *= _MAX_LOG_STEP
        feedback = spec.layout.feedback  # whose bound holds for the sum too
        room = bounds.upper[feedback] - theta[:, feedback].sum(axis=1, keepdims=True)
        upper[:, feedback] = np.maximum(room, 0) / max(len(spec.feedback), 1)
        if spec.links.decays:
            lower[:, -1] = np.maximum(-theta[:, -1], -_MAX_LOG_STEP)
            upper[:, -1] = np.minimum(MAX_DECAY - theta[:, -1], _MAX_LOG_STEP)
        return lower, upper

    @property
    def _intercept_stays_positive(self) -> bool:
        """Whether the intercept falls only by ratios.

        At 0 the effects on it would be lost for good, and a count could be impossible.
        """
        spec = self.sample.spec
        return spec.non_negative and (spec.has_effects or self.has_objective)

    def mean_stage(self, current: Iterate, fitted: FittedMeans) -> tuple[Array, FittedMeans]:
        """Take a Gauss-Newton step in ``theta``, which for a linear mean is the whole regression."""
        theta = current.theta
        regression = self.mean_regression(current.theta, fitted, current.var)
        weights = regression.weights
        # A rare count bends the likelihood far more than its expectation says.
        if self.has_objective:
            curvature = likelihood.mean_curvature(self.sample.y, fitted.mean, current.lam)
            weights = (weights + curvature * self.sample.counted) / 2
        system = regression._replace(weights=weights).system(self.mean_roles)
        step = system.step(regression.score, theta, *self._step_bounds(theta))

        def loss(values: Array, mean: Array) -> Array:
            if self.has_objective:
                gain = likelihood.mean_part(self.sample.y, mean, current.lam) * self.sample.counted
                return self.mean_roles.penalty(values) - gain.sum(axis=1)
            squares = (regression.weights * (self.sample.y - mean) ** 2).sum(axis=1)
            return squares / 2 + self.mean_roles.penalty(values)

        moved = theta

        def loss_after(step_size: Array) -> Array:
            nonlocal moved, fitted
            moved = theta + step_size * step
            if self._intercept_stays_positive:
                fall = np.minimum(step_size * step, 0)[:, 0]
                ratio = np.exp(fall / np.maximum(theta[:, 0], TINY))
                moved[:, 0] = np.where(step[:, 0] < 0, theta[:, 0] * ratio, moved[:, 0])
            fitted = self.sample.at(moved)
            return loss(moved, fitted.mean)

        predicted = (step * system.times(step)).sum(axis=1)
        _line_search(loss_after, loss(theta, fitted.mean), predicted, self.mean_roles.is_joint)
        return moved, fitted

    def variance_stage(self, current: Iterate, fitted: FittedMeans) -> Array:
        """Update ``lam`` by non-negative least squares of the squared residuals, or a Newton step in ψ."""
        lam = current.lam
        roles = self.variance_roles
        if not lam.shape[1]:
            return lam
        regression = self.variance_regression(current.theta, lam, fitted, current.var)
        blocks = regression.system(roles)
        step = blocks.step(regression.score, lam, -lam, np.full(lam.shape, np.inf))
        if not self.ml:
            return lam + step

        def loss(step_size: Array | float) -> Array:
            moved = lam + step_size * step
            terms = likelihood.log_probabilities(self.sample.y, fitted.mean, moved)
            return roles.penalty(moved) - (terms * self.sample.counted).sum(axis=1)

        predicted = (step * blocks.times(step))[:, 0]
        return lam + _line_search(loss, loss(0.0), predicted, roles.is_joint) * step

    @np.errstate(over="ignore", invalid="ignore")  # a trial step may overflow, and is then halved
    def iterate(self, current: Iterate, max_rounds: int, tol: float) -> Iterate:
        """Alternate the stages until the means and variances move by less than ``tol``."""
        counted = self.sample.counted
        fitted = self.sample.at(current.theta)
        rows = np.maximum(counted.sum(axis=1), 1)
        relaxation = Relaxation(len(rows), self.is_joint)
        slow_ratio = _JOINT_SLOW_RATIO if self.is_joint else _SLOW_RATIO
        restarts = 0
        for done in range(1, max_rounds + 1):
            before = fitted.mean
            theta, fitted = self.mean_stage(current, fitted)
            lam = self.variance_stage(current._replace(theta=theta), fitted)
            var = self.variance(theta, lam, fitted)
            change = np.log(var / current.var) * counted
            if self.has_objective:  # where the mean fades to nothing, its logarithm never settles
                change *= np.minimum(var, 1.0)
            moved = np.maximum((fitted.mean - before) ** 2 / var * counted, change**2).sum(axis=1)
            if not self.has_objective:
                var = var * np.exp((relaxation.step_size(change, moved)[:, None] - 1) * change)
            elif not self.ml:
                step_size = relaxation.step_size(change, moved)[:, None]
                lam = current.lam + step_size * (lam - current.lam)
                var = self.variance(theta, lam, fitted)
            current = Iterate(theta, lam, var, moved <= rows * tol**2, current.n_iter + 1)
            unconverged = np.flatnonzero(~current.converged)
            if not len(unconverged):
                break
            if len(unconverged) <= len(rows) // slow_ratio:
                current = self._iterate_alone(current, unconverged, max_rounds - done, tol)
                if not self.is_joint or not current.converged.all() or restarts == _MAX_RESTARTS:
                    break
                fitted = self.sample.at(current.theta)
                restarts += 1
                relaxation = Relaxation(len(rows), joint=True)
        return current

    def _iterate_alone(self, current: Iterate, rows: Array, max_rounds: int, tol: float) -> Iterate:
        """Go on with only these slow series, so that they do not cost as much as all."""
        arrays: list[Any] = list(current[:4])
        rest = Iterate._make([*(part[rows] for part in arrays), current.n_iter])
        rest = self.take(rows, current).iterate(rest, max_rounds, tol)
        for whole, part in zip(arrays, rest, strict=False):
            whole[rows] = part
        return current._replace(n_iter=current.n_iter if self.is_joint else rest.n_iter)
