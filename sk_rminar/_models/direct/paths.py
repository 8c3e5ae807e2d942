"""Draws from marginal laws, and the law of a total that draws give."""

import numpy as np
from scipy import special

from sk_rminar._common import Array, ragged_range
from sk_rminar._forecast.law import Law, mixture_like
from sk_rminar._forecast.special import BINOMIAL, GAMMA, NEGBIN, NORMAL, POISSON, ROUNDED

_MAX_POISSON_MEAN = 1e15  # NumPy's sampler stops soon after, and the normal law is as good
# A total's law has a component between each pair of these levels, which are dense in the tails.
_LEVELS = special.ndtr(np.linspace(-2.8, 2.8, 23))
_SMOOTH_SHARE = 0.01  # of a law with the total's two moments, so that no count is impossible
_SHORT_WALK = 1000  # a law of counts whose mean and spread are within it has quick quantiles


def _poisson(rng: np.random.Generator, mean: Array) -> Array:
    huge = mean > _MAX_POISSON_MEAN
    out = rng.poisson(np.minimum(mean, _MAX_POISSON_MEAN)) + 0.0
    out[huge] = np.rint(rng.normal(mean[huge], np.sqrt(mean[huge])))
    return out


_SAMPLERS = {
    POISSON: lambda rng, a, b: _poisson(rng, a),
    NEGBIN: lambda rng, a, b: _poisson(rng, rng.gamma(a, b / a)),
    BINOMIAL: lambda rng, a, b: rng.binomial(a.astype(np.int64), b / a),
    ROUNDED: lambda rng, a, b: np.floor(rng.normal(a, b) + rng.random(len(a))),
    GAMMA: lambda rng, a, b: rng.gamma(a, b),
    NORMAL: lambda rng, a, b: rng.normal(a, b),
}


def sorted_draws(law: Law, n: int, rng: np.random.Generator) -> Array:
    """By cell, n independent draws in increasing order; NaN for a cell without a law."""
    out = np.full((len(law), n), np.nan)
    law = law.take(cells := np.flatnonzero(law.count))
    if not len(cells):
        return out
    parts = law.parts[ragged_range(law.first, law.count)]
    # The last place takes what is left.
    used = np.arange(law.count.max())[::-1] < law.count[:, None]
    chances = np.zeros(used.shape)
    chances[used] = parts[:, 0] * (1 - 1e-12)
    times = rng.multinomial(n, chances)[used]
    draws = np.empty(len(cells) * n)
    kinds = np.repeat(parts[:, 1].astype(np.int8), times)
    for kind, sampler in _SAMPLERS.items():
        if (own := parts[:, 1] == kind).any():
            draws[kinds == kind] = sampler(rng, *np.repeat(parts[own, 2:].T, times[own], axis=1))
    out[cells] = np.sort(draws.reshape(-1, n), axis=1)
    return out


def even_draws(law: Law, n: int, rng: np.random.Generator) -> Array:
    """The same for a sum's sake: evenly spaced quantiles where those are quick, for they vary less."""
    if (law.non_negative & law.is_integer & (law.mean + 10 * np.sqrt(law.var) < _SHORT_WALK)).all():
        draws = law.quantiles((np.arange(n) + 0.5) / n)
        draws[:, -1] += np.rint(n * law.mean - draws.sum(axis=1)).clip(0)  # the tail's mean
        return draws
    return sorted_draws(law, n, rng)


def ranks(scores: Array) -> Array:
    """By row. Sorted draws taken in this order have the scores' dependence, and keep their own law."""
    out = np.empty(scores.shape, dtype=np.int64)
    np.put_along_axis(out, scores.argsort(axis=1), np.arange(scores.shape[1]), axis=1)
    return out


def condense(totals: Array, mean: float, least_var: float, non_negative: bool) -> Array:
    """Rows (weight, mean, variance) of a mixture that is shaped like these draws, and has this mean."""
    found = totals.mean()
    smooth = (_SMOOTH_SHARE, mean, max(totals.var(), least_var))
    if non_negative and not found > 0:
        return np.array([smooth])
    rows = mixture_like(totals, _LEVELS, smooth)
    rows[:-1, 1] = rows[:-1, 1] * (mean / found) if non_negative else rows[:-1, 1] + (mean - found)
    return rows
