"""The negative binomial likelihood, whose variance is μ + ψμ²."""

import numpy as np
from scipy import special

from sk_rminar._common import Array
from sk_rminar._forecast.law import Law
from sk_rminar._models.vector.limits import TINY_FACTOR

MIN_MEAN = 1e-10  # keeps the logarithm of a mean finite
_NEARLY_POISSON = 1e-5  # below this ψ·(y + μ), differences of digammas lose their digits
_RELATIVE_STEP = 1e-3  # of ψ, relative, for the second derivative


def log_probabilities(y: Array, mean: Array, dispersion: Array) -> Array:
    """The log probability of the nearest counts, by series and time, with a dispersion for each series."""
    mean = np.maximum(mean, MIN_MEAN)
    counts = np.ones(y.size, dtype=bool)
    law = Law.of_moments(mean.ravel(), (mean + dispersion * mean**2).ravel(), counts, counts)
    return law.log_density(np.rint(y).ravel()).reshape(y.shape)


def mean_part(y: Array, mean: Array, dispersion: Array) -> Array:
    """The terms of the log-likelihood that hold the mean. They need no whole numbers."""
    mean = np.maximum(mean, MIN_MEAN)
    dispersion = np.maximum(dispersion, TINY_FACTOR)
    return y * np.log(mean) - (y + 1 / dispersion) * np.log1p(dispersion * mean)


def mean_curvature(y: Array, mean: Array, dispersion: Array) -> Array:
    """Minus the second derivative of each log probability in its mean, or 0 if that is negative."""
    mean = np.maximum(mean, MIN_MEAN)
    return np.maximum(
        y / mean**2 - dispersion * (1 + dispersion * y) / (1 + dispersion * mean) ** 2, 0
    )


def dispersion_scores(y: Array, mean: Array, dispersion: Array) -> Array:
    """The derivative of each log probability in the dispersion ψ."""
    mean = np.maximum(mean, MIN_MEAN)
    size = 1 / np.maximum(dispersion, TINY_FACTOR)
    slope = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size)
    exact = -size * size * (slope + (mean - y) / (size + mean))
    return np.where(dispersion * (y + mean) < _NEARLY_POISSON, ((y - mean) ** 2 - y) / 2, exact)


def dispersion_curvature(y: Array, mean: Array, dispersion: Array, scores: Array) -> Array:
    """Minus the derivative of ``dispersion_scores`` in ψ, by a forward difference."""
    step = _RELATIVE_STEP * (dispersion + 1 / (1 + y.max(axis=1, keepdims=True)))
    return (scores - dispersion_scores(y, mean, dispersion + step)) / step
