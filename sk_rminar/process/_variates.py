"""The law with a given mean and variance, on each support: its parts, probabilities and draws.

=============  =====================================================================
counts         negative binomial, Poisson, or a binomial mixed with a little Poisson
integers       a normal variable rounded up or down at random
positive real  gamma
real           normal
=============  =====================================================================

The mixing makes both moments exact and leaves no whole number impossible. No integer law has a
variance below f(1 - f), with f the mean's fractional part; there the law sits on the two
neighbours of the mean.
"""

import math

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inner, kernel

# Families, with their parameters (a, b): (mean, -), (size, mean), (trials, mean), (mean, sd),
# (shape, scale) and (mean, sd). With sd = 0, ROUNDED is the law on the mean's two neighbours.
POISSON, NEGBIN, BINOMIAL, ROUNDED, GAMMA, NORMAL = range(6)

_ROUNDING_VAR = 1 / 6
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@inner
def split(
    mean: float, var: float, positive: bool, whole: bool
) -> tuple[int, float, float, float, int]:
    """``(family, a, b, share, wide)``: that family, mixed with ``share`` of ``wide(mean, 1)``."""
    mean = max(mean, 0.0) if positive else mean
    var = 0.0 if positive and mean < 1e-100 else max(var, 0.0)
    if not whole:
        if positive and var > 1e-30 * mean * mean:
            return GAMMA, mean * mean / var, var / mean, 0.0, NORMAL
        return NORMAL, mean, math.sqrt(var), 0.0, NORMAL
    fraction = mean - np.floor(mean)
    least = fraction * (1.0 - fraction)
    if var <= least:
        return ROUNDED, mean, 0.0, 0.0, ROUNDED
    if positive and var > mean * (1 + 1e-9):
        return NEGBIN, mean * mean / (var - mean), mean, 0.0, POISSON
    if positive and var >= mean * (1 - 1e-9):
        return POISSON, mean, 0.0, 0.0, POISSON
    if positive and mean < 1e6:  # beyond that, zero is a thousand standard deviations away
        trials = np.floor(mean * mean / (mean - 0.95 * var))
        if trials > mean:
            least = mean * (1.0 - mean / trials)
            return BINOMIAL, trials, mean, (var - least) / (mean - least), POISSON
        return ROUNDED, mean, 0.0, (var - least) / (mean - least), POISSON
    if var >= 1 + _ROUNDING_VAR:
        return ROUNDED, mean, math.sqrt(var - _ROUNDING_VAR), 0.0, ROUNDED
    return ROUNDED, mean, 0.0, (var - least) / (1 + _ROUNDING_VAR - least), ROUNDED


@inner
def _stirling_error(x: float) -> float:
    if x < 15:
        return math.lgamma(x + 1) - (x + 0.5) * math.log(x) + x - _HALF_LOG_2PI
    r = 1 / (x * x)
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x


@inner
def _deviance(x: float, mean: float) -> float:
    gap = x - mean
    return x * (math.log1p(gap / mean) if abs(gap) < 0.5 * mean else math.log(x / mean)) - gap


@inner
def _log_binomial(hits: float, misses: float, p: float, q: float) -> float:
    """Loader's saddle-point form, which keeps its digits where differences of lgamma lose them."""
    if hits == 0:
        return misses * (math.log1p(-p) if p < 0.5 else math.log(q))
    if misses == 0:
        return hits * (math.log1p(-q) if q < 0.5 else math.log(p))
    n = hits + misses
    errors = _stirling_error(n) - _stirling_error(hits) - _stirling_error(misses)
    deviances = _deviance(hits, n * p) + _deviance(misses, n * q)
    return errors - deviances + 0.5 * math.log(n / (hits * misses)) - _HALF_LOG_2PI


@inner
def _log_poisson(k: float, mean: float) -> float:
    if k == 0:
        return -mean
    return -_stirling_error(k) - _deviance(k, mean) - 0.5 * math.log(k) - _HALF_LOG_2PI


@inner
def _ramp(z: float) -> float:
    """The integral of the normal distribution function."""
    return z * 0.5 * math.erfc(-z / math.sqrt(2.0)) + math.exp(-0.5 * z * z - _HALF_LOG_2PI)


@inner
def log_density(y: float, family: int, a: float, b: float) -> float:
    """The log probability, or log density, of one family at ``y``."""
    if family == NORMAL:
        if b == 0:
            return np.inf if y == a else -np.inf
        return -0.5 * ((y - a) / b) ** 2 - math.log(b) - _HALF_LOG_2PI
    if family == GAMMA:
        return _log_poisson(a, y / b) + math.log(a / y) if y > 0 else -np.inf
    if y != np.floor(y) or np.isinf(y):
        return np.nan if np.isnan(y) else -np.inf
    if family == ROUNDED:
        if b == 0:
            return math.log(1.0 - abs(y - a)) if abs(y - a) < 1 else -np.inf
        z = -abs(y - a) / b
        if b > 200 or z < -30:
            var = b * b + _ROUNDING_VAR
            return -0.5 * ((y - a) ** 2 / var + math.log(var)) - _HALF_LOG_2PI
        return math.log(b * (_ramp(z + 1 / b) - 2 * _ramp(z) + _ramp(z - 1 / b)))
    if y < 0 or (family == BINOMIAL and y > a):
        return -np.inf
    if family == POISSON:
        return _log_poisson(y, a)
    if family == BINOMIAL:
        return _log_binomial(y, a - y, b / a, (a - b) / a)
    return _log_binomial(a, y, a / (a + b), b / (a + b)) - math.log1p(y / a)


@inner
def log_probability(y: float, mean: float, var: float, positive: bool, whole: bool) -> float:
    family, a, b, share, wide = split(mean, var, positive, whole)
    main = log_density(y, family, a, b)
    if share <= 0:
        return main
    return np.logaddexp(
        math.log1p(-share) + main, math.log(share) + log_density(y, wide, mean, 1.0)
    )


@inner
def recurrence(family: int, a: float, b: float) -> tuple[float, float]:
    """``(c, d)`` such that P(k) = (c + d/k)·P(k - 1), for the three families of counts."""
    if family == POISSON:
        return 0.0, a
    if family == NEGBIN:
        return b / (a + b), (a - 1) * b / (a + b)
    return -b / (a - b), (a + 1) * b / (a - b)


@inner
def round_at_random(x: float) -> float:
    low = np.floor(x)
    return low + (np.random.random() < x - low) if low != x else x


@inner
def _draw_poisson(mean: float) -> float:
    if mean < 1e12:
        return float(np.random.poisson(mean))
    return np.rint(mean + math.sqrt(mean) * np.random.standard_normal())


@inner
def draw_binomial(trials: float, p: float) -> float:
    hits = 0.0
    while trials > 64:  # split at an order statistic of the uniforms, halving the trials
        half = np.floor(trials / 2) + 1
        cut = np.random.beta(half, trials + 1 - half)
        if cut < p:
            hits, trials, p = hits + half, trials - half, (p - cut) / (1 - cut)
        else:
            trials, p = half - 1, p / cut
    for _ in range(int(trials)):
        hits += np.random.random() < p
    return hits


@inner
def draw(mean: float, var: float, positive: bool, whole: bool) -> float:
    """One draw from numba's generator of this thread."""
    if not np.isfinite(mean + var):
        return mean
    family, a, b, share, wide = split(mean, var, positive, whole)
    if share > 0 and np.random.random() < share:
        family, a, b = wide, mean, 1.0
    if family == NEGBIN and mean < 25 and var < 300 * mean:  # inversion is quicker when small
        slope, lift = recurrence(family, a, b)
        left, k, p = np.random.random(), 0.0, math.exp(-a * math.log1p(b / a))
        while left > p > 1e-300:
            left, k = left - p, k + 1
            p *= slope + lift / k
        return k
    if family in (NEGBIN, GAMMA):
        rate = np.random.gamma(a, b / a if family == NEGBIN else b)
        return _draw_poisson(rate) if family == NEGBIN else rate
    if family == POISSON:
        return _draw_poisson(a)
    if family == BINOMIAL:
        return draw_binomial(a, b / a)
    value = a + b * np.random.standard_normal() if b else a
    return round_at_random(value) if whole else value


@kernel
def log_probabilities(y: Array, mean: Array, var: Array, positive: Array, whole: Array) -> Array:
    out = np.empty(len(y))
    for i in range(len(y)):
        out[i] = log_probability(y[i], mean[i], var[i], positive[i], whole[i])
    return out
