"""A mean of counts that bends toward zero, for data that refute a straight line.

The mean is ``s·log(1 + exp(line / s))``. It is the line cut off at zero as the softness s falls,
and log-linear as s grows. Its Poisson quasi-likelihood is concave in the line's coefficients.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sk_rminar._common import Array
from sk_rminar._fit.status import Status
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.rows import scaled_inverse
from sk_rminar._models.recursive.inference.hypotheses import fit_variance
from sk_rminar._spec.variance import MEAN_FEATURE, SQUARE_FEATURE

_SOFTNESSES = 2.0 ** np.arange(4, -7, -1)  # in means of y: from nearly log-linear to nearly a hinge
_CLEAR_CURVATURE = 3.0  # a normal score, which one straight line in 700 exceeds
_LEAST_EXPONENT = -300.0  # the square of its exponential is still a float
_LEAST_WEIGHED_MEAN = 0.1  # of the mean of y, so that rows near zero do not decide the test alone
_ROUNDING = 1e-6  # relative
_NEWTON_STEPS = 50
_HALVINGS = 30
_CONVERGED = 1e-12  # the promised gain in quasi-likelihood, for each unit of y


def softplus(line: Array, softness: float) -> Array:
    """Bend the line; a softness of 0 leaves it as it is."""
    if not softness:
        return line
    return softness * np.logaddexp(0, np.maximum(line / softness, _LEAST_EXPONENT))


def _slope(line: Array, softness: float) -> Array:
    return special.expit(np.maximum(line / softness, _LEAST_EXPONENT))


class CountRows(NamedTuple):
    """The sample of a regression of counts."""

    design: Array  # by row and term; the first term is 1
    y: Array
    weights: Array
    least_mean: float

    @property
    def average(self) -> float:
        return float(np.average(self.y, weights=self.weights))

    def refute(self, line: Array) -> bool:
        """Whether a count occurs where the line allows none, or a robust RESET test finds convexity."""
        design, y, weights, least_mean = self
        if not np.ptp(y):
            return False
        if (y[line <= least_mean] > 0).any():
            return True
        precision = 1 / np.maximum(line, _LEAST_WEIGHED_MEAN * self.average)
        weighted = design.T * weights * precision
        both = np.column_stack([(line - self.average) ** 2, y])
        left = both - design @ (scaled_inverse(weighted @ design) @ (weighted @ both))
        if (np.abs(left).max(axis=0) <= _ROUNDING * both.max(axis=0)).any():
            return False
        scores = precision * left.prod(axis=1)
        return bool(weights @ scores > _CLEAR_CURVATURE * np.sqrt(weights @ scores**2))

    def fit_mean(self) -> tuple[float, Array]:
        """Return the softness and the coefficients of the highest quasi-likelihood."""
        best = (np.inf, 0.0, np.zeros(0))
        for softness in self.average * _SOFTNESSES:
            theta = self._newton(softness)
            loss = self._loss(theta, softness)
            if loss > best[0] + _ROUNDING * self.average:
                break
            best = (loss, float(softness), theta)
        return best[1:]

    def _loss(self, theta: Array, softness: float) -> float:
        mean = softplus(self.design @ theta, softness)
        return float(self.weights @ special.kl_div(self.y, mean))

    def _newton(self, softness: float) -> Array:
        design, y, weights, _ = self
        theta = np.zeros(design.shape[1])
        theta[0] = softness * np.log(np.expm1(self.average / softness))
        loss = self._loss(theta, softness)
        for _ in range(_NEWTON_STEPS):
            line = design @ theta
            slope = _slope(line, softness)
            ratio = slope / softplus(line, softness)
            bend = (1 - slope) / softness
            curvature = slope * bend + y * ratio * np.maximum(ratio - bend, 0)
            score = design.T @ (weights * (y * ratio - slope))
            step = scaled_inverse(design.T * weights * curvature @ design) @ score
            if score @ step < _CONVERGED * (weights @ y):
                break
            for _ in range(_HALVINGS):
                if (found := self._loss(theta + step, softness)) < loss:
                    break
                step /= 2
            else:
                break
            theta = theta + step
            loss = found
        return theta

    def _mean_and_parts(self, fit: Fitted, theta: Array, softness: float) -> tuple[Array, Array]:
        mean = np.maximum(softplus(self.design @ theta, softness), self.least_mean)
        features = np.column_stack([self.design**2, np.abs(self.design), mean, mean**2])
        return mean, features @ fit.spec.variance.table[1:, :, 0].T

    def with_mean(self, fit: Fitted, theta: Array, softness: float) -> Fitted:
        """Give a fit this mean, and estimate its untied variance again from the new residuals."""
        mean, parts = self._mean_and_parts(fit, theta, softness)
        lam = fit_variance(parts, (self.y - mean) ** 2, 0.0, self._floor(mean), self.weights)[0]
        reported = theta.copy()
        reported[0] -= fit.spec.dynamics.base
        return replace(
            fit,
            theta=reported[None],
            lam=lam[None],
            basis=lam[None] @ fit.spec.variance.table[1:, :, 0],
            freedom=fit.freedom + 1,
            status=np.full_like(fit.status, Status.OK),
        )

    def _floor(self, mean: Array) -> Array:
        """The least variance that a weight may assume: that of a count which is mostly zero."""
        return np.minimum(np.maximum(mean, _LEAST_WEIGHED_MEAN * self.average), 1.0)

    def covariance(self, fit: Fitted, softness: float) -> Array:
        """Return the sandwich of the mean's and the variance's parameters, given the softness."""
        theta = fit.theta[0].copy()
        theta[0] += fit.spec.dynamics.base
        mean, parts = self._mean_and_parts(fit, theta, softness)
        var = parts @ fit.lam[0]
        error = self.y - mean
        slopes = self.design * _slope(self.design @ theta, softness)[:, None]
        growth = fit.basis[0, MEAN_FEATURE] + 2 * fit.basis[0, SQUARE_FEATURE] * mean
        on_mean = slopes.T / mean
        on_variance = parts.T / np.maximum(var, self._floor(mean)) ** 2
        of_mean = on_mean * self.weights @ np.hstack([slopes, 0 * parts])
        of_variance = on_variance * self.weights @ np.hstack([slopes * growth[:, None], parts])
        bread = np.vstack([of_mean, of_variance])
        scores = np.vstack([on_mean * error, on_variance * (error**2 - var)])
        influence = scaled_inverse(bread) @ scores
        return influence * self.weights @ influence.T
