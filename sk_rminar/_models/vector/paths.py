"""Joint paths. Each value has its own two-moment law, and a Gaussian copula joins the shocks."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from sk_rminar._common import Array, check_memory
from sk_rminar._forecast.law import Law
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.limits import TINY, TINY_FACTOR
from sk_rminar._models.vector.recursion import LaggedInputs, Origin, VectorRecursion

_CELLS_AT_ONCE = 200_000  # whose laws are held together, at about 150 bytes each
_TOLERANCE = 0.01  # of a draw from a wide law, in standard deviations
_MIN_LEVEL = 1e-12  # a level of exactly 0 or 1 would be an infinite draw
_MAX_MEAN = 1e140  # beyond it a variance overflows
_MIN_SHARED = 1e-12  # in place of a shock that shares nothing with the others


def _score_correlation(mean: Array, var: Array, fit: VectorFit) -> Array:
    """Approximate the correlation of a value with its normal score, which skewness and rounding lower."""
    skewness = (
        (2 * var / np.maximum(mean, TINY_FACTOR) - 1) ** 2 / var if fit.spec.non_negative else 0
    )
    return 1 / np.sqrt(1 + skewness / 18 + fit.is_integer[:, None] / (12 * var))


def _draw(mean: Array, var: Array, levels: Array, wanted: Array, fit: VectorFit) -> Array:
    """Turn uniform ``levels`` into values of two-moment laws.

    A series that is not ``wanted``, or a law that overflows, gives its mean.
    """
    out = mean.flatten()
    drawable = np.flatnonzero(wanted & (np.abs(mean) < _MAX_MEAN) & (var < _MAX_MEAN**2))
    for first in range(0, len(drawable), _CELLS_AT_ONCE):
        at = drawable[first : first + _CELLS_AT_ONCE]
        support = np.full(len(at), fit.spec.non_negative), fit.is_integer[at // mean.shape[1]]
        law = Law.of_moments(mean.flat[at], var.flat[at], *support)
        own = levels.flat[at].clip(_MIN_LEVEL, 1 - _MIN_LEVEL)
        out[at] = law.quantiles(own[:, None], _TOLERANCE)[:, 0]
    return out.reshape(mean.shape)


def _path_steps(
    recursion: VectorRecursion, origin: Origin, end: int, n_paths: int, rng: np.random.Generator
) -> Iterator[tuple[Array, ...]]:
    """Simulate joint paths, and yield each time's values with their conditional moments."""
    fit = recursion.fit
    spec = recursion.spec
    reach = 2 * max(spec.lags, default=0) + max(spec.feedback, default=0)
    held = min(reach, 3 * (end - origin.first))
    check_memory(8.0 * len(fit) * n_paths * (held + 16), "The joint paths")
    shape = (len(fit), n_paths)
    loadings = fit.loadings
    shared = (loadings**2).sum(axis=1, keepdims=True)

    def copula_levels(t: int, mean: Array, var: Array) -> Array:
        positive_var = np.maximum(var, TINY)
        correlation = _score_correlation(mean, positive_var, fit)
        shock_sd = recursion.shock_sd(t, mean, var)
        weight = np.nan_to_num(shock_sd / np.sqrt(positive_var) / correlation)
        weight = np.minimum(weight, 1 / np.sqrt(np.maximum(shared, _MIN_SHARED)))
        scores = weight * (loadings @ rng.standard_normal((loadings.shape[1], n_paths)))
        scores += np.sqrt(np.maximum(1 - weight**2 * shared, 0)) * rng.standard_normal(shape)
        return special.ndtr(scores)

    def outcome(t: int, past: LaggedInputs, level: Array) -> tuple[Array, tuple[Array, Array]]:
        mean, var = recursion.moments([t], past, level)
        levels = copula_levels(t, mean, var) if loadings.size else rng.random(shape)
        moments = np.broadcast_to(mean, shape), np.broadcast_to(var, shape)
        return _draw(*moments, levels, ~recursion.is_known(origin, t), fit), moments

    return ((values, *moments) for _, values, moments in recursion.walk(origin, end, outcome))


def mixed_path_steps(
    scenarios: list[VectorRecursion], origin: Origin, end: int, n_paths: int, seed: int
) -> Iterator[Sequence[Array]]:
    """The same, with the paths dealt out evenly and at random among equally likely scenarios."""
    rng = np.random.default_rng(seed)
    if len(scenarios) == 1:
        return _path_steps(scenarios[0], origin, end, n_paths, rng)
    counts = np.bincount((np.arange(n_paths) + rng.integers(len(scenarios))) % len(scenarios))
    order = rng.permutation(n_paths)
    runs = [_path_steps(scenarios[k], origin, end, n, rng) for k, n in enumerate(counts) if n]
    steps = zip(*runs, strict=True)
    return ([np.hstack(parts)[:, order] for parts in zip(*step, strict=True)] for step in steps)
