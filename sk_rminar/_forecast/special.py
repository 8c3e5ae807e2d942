"""The distribution functions and samplers of the laws that mixtures are made of."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from sk_rminar._common import Array
from sk_rminar._kernels import probabilities

POISSON, NEGBIN, BINOMIAL, ROUNDED, GAMMA, NORMAL, BETA_BINOMIAL = map(int, probabilities.Kind)
_MAX_POISSON_MEAN = 1e15  # NumPy's sampler stops soon after, and the normal law is as good
_MAX_RAMP_SD = 200  # for a wider rounded law, differences of the ramp are lost to rounding
_WIDEST_SUMMED = 1e7  # a beta-binomial variance; beyond it the steps between counts do not show


class LawParts(NamedTuple):
    """The columns of ``Law.parts``. ``two_moment.pxi`` says what ``a`` and ``b`` are for each kind."""

    weight: Array
    kind: Array
    a: Array
    b: Array
    trials: Array  # of a beta-binomial law; otherwise 0


def _ramp(z: Array) -> Array:
    """Integrate the normal distribution function up to ``z``."""
    return z * special.ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _rounded_cdf(y: Array, mean: Array, sd: Array) -> Array:
    gap = y + 0.5 - mean
    near = -np.abs(gap)  # work in the lower tail, where nothing cancels
    tail = sd * (_ramp((near + 0.5) / sd) - _ramp((near - 0.5) / sd))
    tail = np.where(sd > _MAX_RAMP_SD, special.ndtr(near / np.sqrt(sd * sd + 1 / 12)), tail)
    return np.where(sd > 0, np.where(gap > 0, 1 - tail, tail), np.clip(y - mean + 1, 0, 1))


def _negbin_cdf(y: Array, size: Array, mean: Array) -> Array:
    var = mean + mean * mean / size
    huge = (var > 1e13) & (y > 1e7)  # the gamma limit is then exact to rounding, and betainc is not
    out = np.empty_like(y)
    out[huge] = special.gammainc((mean * mean / var)[huge], ((y + 0.5) * mean / var)[huge])
    out[~huge] = special.betainc(size[~huge], y[~huge] + 1, (size / (size + mean))[~huge])
    return out


def beta_binomial_moments(n: Array, a: Array, b: Array) -> tuple[Array, Array]:
    size = a + b
    return n * (a / size), n * (a / size) * (b / size) * (size + n) / (size + 1)


def _beta_binomial_cdf(y: Array, n: Array, a: Array, b: Array) -> Array:
    out = np.empty(len(y))
    wide = beta_binomial_moments(n, a, b)[1] > _WIDEST_SUMMED
    probabilities.beta_binomial_cdf(np.where(wide, n, y), n, a, b, out)
    y = y[wide]
    n = n[wide]
    a = a[wide]
    b = b[wide]
    ratio = (n - 1) / (n + a + b)  # gives a beta law the same variance
    out[wide] = special.betainc(a * ratio, b * ratio, np.minimum((y + 0.5) / n, 1.0))
    return out


_CDFS = {
    POISSON: lambda y, a, b: special.gammaincc(y + 1, a),
    NEGBIN: _negbin_cdf,
    BINOMIAL: lambda y, a, b: np.where(y >= a, 1.0, special.betainc(a - y, y + 1, (a - b) / a)),
    ROUNDED: _rounded_cdf,
    GAMMA: lambda y, a, b: special.gammainc(a, y / b),
    NORMAL: lambda y, a, b: np.where(b > 0, special.ndtr((y - a) / b), y >= a),
}


def part_cdf(y: Array, parts: LawParts) -> Array:
    """Evaluate each part's distribution function at its own ``y``."""
    _, kind, a, b, trials = parts
    out = np.where(np.isnan(y), np.nan, y == np.inf)
    possible = np.isfinite(y) & ((y >= 0) | (kind == ROUNDED) | (kind == NORMAL))
    with np.errstate(all="ignore"):
        for code, function in _CDFS.items():
            rows = np.flatnonzero((kind == code) & possible)
            if len(rows):
                out[rows] = function(y[rows], a[rows], b[rows])
    if len(rows := np.flatnonzero((kind == BETA_BINOMIAL) & possible)):
        out[rows] = _beta_binomial_cdf(y[rows], trials[rows], a[rows], b[rows])
    return out


def _poisson(rng: np.random.Generator, mean: Array) -> Array:
    huge = mean > _MAX_POISSON_MEAN
    out = rng.poisson(np.where(huge, 0, mean)).astype(float)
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


def draw_parts(parts: LawParts, times: Array, rng: np.random.Generator) -> Array:
    """Draw so many ``times`` from each part. The draws are grouped by kind."""
    draws = []
    for kind in np.unique(parts.kind[times > 0]):
        rows = np.repeat(np.flatnonzero(parts.kind == kind), times[parts.kind == kind])
        a = parts.a[rows]
        b = parts.b[rows]
        if kind == BETA_BINOMIAL:
            draws.append(rng.binomial(parts.trials[rows].astype(np.int64), rng.beta(a, b)))
        else:
            draws.append(_SAMPLERS[int(kind)](rng, a, b))
    return np.concatenate(draws)
