"""Out-of-sample scores of many forecast origins at once, for choosing between models.

Every step is scored by the law with its exact mean and variance; no paths are drawn.
"""

import math

import numpy as np
from scipy.special import ndtri

from sk_rminar._common import Array
from sk_rminar._compile import inner, kernel, map_blocks
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._filter import replay
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.estimation._recursion import advance
from sk_rminar.estimation._workspace import MU, VAR_U, Data, S, Y, at, workspace
from sk_rminar.prediction._forecast import shape_components
from sk_rminar.prediction._moments import first_uncertain, propagate, uncertainty
from sk_rminar.process._variates import log_probability

LOG, QUANTILE, DSS = range(3)
DECILES = np.arange(1, 10) / 10
_NORMAL_DECILES = ndtri(DECILES)
_WORST_LOG_SCORE = 50.0  # one impossible value must not make every candidate equally bad


def score_origins(
    fit: Fitted, batch: Batch, origins: Array, steps: Array, n_jobs: int | None = None
) -> Array:
    """Scores by kind, series and origin, summed over ``steps``, with the parameters held fixed.

    ``batch`` runs on past the data of the fit, and ``origins[i]`` are increasing counts of its
    points known; a negative one is not scored. Steps beyond the batch's end are left out.
    """
    trimmed = fit.trim(batch)
    origins = np.where(origins < 0, -1, origins - (trimmed.start - batch.start)[:, None])
    data, length = fit.pack(trimmed), trimmed.length
    factor, share = uncertainty(fit)
    bases, shapes = fit.basis * factor[:, None], np.zeros((0, len(DECILES)))
    if fit.shape is not None:
        shapes = _shape_deciles(fit.shape)
    out = np.zeros((3, *origins.shape))

    def work(lo: int, hi: int) -> None:
        space = workspace(fit.model, length[lo:hi].max())
        fitted = (fit.theta, bases, fit.init, share, fit.whole, shapes)
        _score(*space, data, lo, hi, *fitted, origins, steps, out)

    map_blocks(work, length + 30 * origins.shape[1] * len(steps), n_jobs)
    return out


def _shape_deciles(histograms: Array) -> Array:
    """Deciles of the scaled residuals, each bin being spread evenly about its mean."""
    weight, centre, width = np.moveaxis(shape_components(histograms)[:, :-1], -1, 0)
    seen = weight.sum(axis=1, keepdims=True)
    up_to, wanted = np.cumsum(weight, axis=1), seen * DECILES
    where = np.minimum((up_to[:, None] < wanted[..., None]).sum(axis=2), weight.shape[1] - 1)
    up_to, weight, centre, width = (
        np.take_along_axis(a, where, 1) for a in (up_to, weight, centre, width)
    )
    found = centre + np.sqrt(12 * width) * (0.5 - (up_to - wanted) / np.maximum(weight, 1e-300))
    return np.ascontiguousarray(seen * found + (1 - seen) * _NORMAL_DECILES)


@inner
def _pinball(y: float, quantile: float, level: float) -> float:
    return (y - quantile) * (level - (y < quantile)) * 2 / len(DECILES)


@inner
def _quantile_score(
    y: float, mean: float, var: float, positive: bool, whole: bool, shape: Array
) -> float:
    """Twice the mean pinball loss at the deciles; those of wide count laws are approximate."""
    total, sd = 0.0, math.sqrt(var)
    if positive and whole and not len(shape) and mean < 15 and var >= mean > 0:
        slope = 1 - mean / var
        lift = mean * mean / var - slope
        prob = math.exp(mean * mean / var * math.log(mean / var) / slope if slope > 1e-6 else -mean)
        k, below = 0.0, prob
        for level in DECILES:
            while below < level and k < 1000:
                k += 1
                prob *= slope + lift / k
                below += prob
            total += _pinball(y, k, level)
        return total
    for j in range(len(DECILES)):
        if len(shape) or not positive or mean <= 0:
            quantile = mean + sd * (shape[j] if len(shape) else _NORMAL_DECILES[j])
        else:  # Wilson and Hilferty's gamma quantile
            third = sd / (3 * mean)
            quantile = mean * (1 - third * third + third * _NORMAL_DECILES[j]) ** 3
        quantile = max(quantile, 0.0) if positive else quantile
        total += _pinball(y, np.rint(quantile) if whole else quantile, DECILES[j])
    return total


@kernel
def _score(
    state: Array,
    w: Array,
    ix: Array,
    data: Data,
    lo: int,
    hi: int,
    thetas: Array,
    bases: Array,
    init: Array,
    share: Array,
    whole: Array,
    shapes: Array,
    origins: Array,
    steps: Array,
    out: Array,
) -> None:
    s, weights, zero = state[0], np.zeros(bases.shape[1]), np.int64(0)
    none, no_cov = np.zeros(0), np.zeros((0, 0))
    for i in range(lo, hi):
        theta, basis = thetas[i], bases[i]
        shape = shapes[min(i, len(shapes) - 1)] if len(shapes) else none
        replay(s, w, ix, data, i, zero, zero, theta, basis, init[i], weights)
        # Latest origin first: a forecast overwrites only what the earlier origins do not know.
        for o in range(origins.shape[1] - 1, -1, -1):
            known = origins[i, o]
            if known < 1 or np.isnan(theta[0]):
                continue
            end = min(known + steps[-1], s.n)
            advance(s, w, ix, theta, known, end, known)
            origin = first_uncertain(s, w, ix, known)
            propagate(s, w, ix, theta, basis, share[i], origin, known, end, none, no_cov)
            for step in steps:
                t = known + step - 1
                if t >= end or np.isnan(w[at(s, Y) + t]):
                    continue
                y, mean = w[at(s, Y) + t], min(max(w[at(s, MU) + t], -1e60), 1e60)
                var = min(max(w[at(s, VAR_U) + t] * w[at(s, S) + t] ** 2, s.floor), 1e120)
                loss = -log_probability(y, mean, var, s.positive, whole[i])
                cap = _WORST_LOG_SCORE + math.log1p(abs(y))
                out[LOG, i, o] += loss if loss < cap else cap
                out[QUANTILE, i, o] += _quantile_score(y, mean, var, s.positive, whole[i], shape)
                out[DSS, i, o] += min(0.5 * ((y - mean) ** 2 / var + math.log(var)), cap)
