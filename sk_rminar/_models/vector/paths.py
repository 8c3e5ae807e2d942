"""Joint paths. Each value has its own two-moment law, and a Gaussian copula joins the shocks."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from sk_rminar._common import Array, check_memory
from sk_rminar._forecast.law import Law
from sk_rminar._models.vector.recursion import Origin, Past, Recursion

_CELLS_AT_ONCE = 200_000
_TOLERANCE = 0.01  # of a draw from a wide law, in standard deviations
_EDGE = 1e-12  # a level of exactly 0 or 1 would be an infinite draw
_LARGEST = 1e140  # beyond it a variance overflows


Moments = tuple[Array, Array]  # by series and path, the mean and variance given the path so far


def _linearity(mean: Array, var: Array, non_negative: bool, is_integer: Array) -> Array:
    """About the correlation of a value with its normal score, which skewness and rounding lower."""
    skewness = (2 * var / np.maximum(mean, 1e-100) - 1) ** 2 / var if non_negative else 0.0
    return 1 / np.sqrt(1 + skewness / 18 + is_integer / (12 * var))


def _draw(mean: Array, var: Array, levels: Array, non_negative: bool, is_integer: Array) -> Array:
    out = mean.flatten()
    drawable = np.flatnonzero((np.abs(mean) < _LARGEST) & (var < _LARGEST**2))
    for first in range(0, len(drawable), _CELLS_AT_ONCE):
        at = drawable[first : first + _CELLS_AT_ONCE]
        support = np.full(len(at), non_negative), is_integer[at // mean.shape[1]]
        law = Law.of_moments(mean.flat[at], var.flat[at], *support)
        out[at] = law.quantiles(levels.flat[at].clip(_EDGE, 1 - _EDGE)[:, None], _TOLERANCE)[:, 0]
    return out.reshape(mean.shape)


def path_steps(
    run: Recursion, origin: Origin, end: int, n_paths: int, seed: int
) -> Iterator[tuple[int, Array, Moments]]:
    fit = run.fit
    spec = run.spec
    rng = np.random.default_rng(seed)
    held = min(
        2 * max(spec.lags, default=0) + max(spec.feedback, default=0), 3 * (end - origin.first)
    )
    check_memory(8.0 * len(fit) * n_paths * (held + 16), "The joint paths")
    shape = (len(fit), n_paths)
    loadings = fit.loadings
    shared = (loadings**2).sum(axis=1, keepdims=True)

    def copula_levels(t: int, mean: Array, var: Array) -> Array:
        spread = np.maximum(var, 1e-300)
        linearity = _linearity(mean, spread, spec.non_negative, fit.is_integer[:, None])
        weight = np.nan_to_num(run.shock_sd(t, var) / np.sqrt(spread) / linearity)
        weight = np.minimum(weight, 1 / np.sqrt(np.maximum(shared, 1e-12)))
        scores = weight * (loadings @ rng.standard_normal((loadings.shape[1], n_paths)))
        scores += np.sqrt(np.maximum(1 - weight**2 * shared, 0)) * rng.standard_normal(shape)
        return special.ndtr(scores)

    def outcome(t: int, past: Past, level: Array) -> tuple[Array, Moments]:
        mean, var = run.moments([t], past, level)
        levels = copula_levels(t, mean, var) if loadings.size else rng.random(shape)
        moments = np.broadcast_to(mean, shape), np.broadcast_to(var, shape)
        return _draw(*moments, levels, spec.non_negative, fit.is_integer), moments

    return run.walk(origin, end, outcome)
