"""Simulate the future of fitted series, one step for all paths at a time."""

import math
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inner, kernel
from sk_rminar.estimation._workspace import CARRY, LAG, SHIFT, TERM, Data, S, State, Y, at
from sk_rminar.prediction._moments import resume
from sk_rminar.prediction._summaries import MAX_COMPONENTS, group_draws, group_steps, match_moments
from sk_rminar.process._convolution import PRODUCT, draw_input
from sk_rminar.process._variates import draw, round_at_random

# How a step is drawn.
MOMENT, STRUCTURAL, EMPIRICAL = range(3)
# What is kept: the law of each wanted step, that of their total, the draws, or the two moments.
LAWS, TOTAL, DRAWS, MOMENTS = range(4)


class Source(NamedTuple):
    """What is needed to draw a series' steps, one row for each; ``shapes`` may have one for all."""

    theta: Array
    basis: Array
    init: Array
    intercept_var: Array
    whole: Array
    mode: Array
    seed: Array
    factors: Array
    error_var: Array
    shapes: Array
    operator: int


@inner
def _draw_structural(s: State, factors: Array, acting: int, error_var: float, x: Array) -> float:
    total = s.base
    for f in range(len(factors)):
        term = int(factors[f, 0])
        operator = acting if term else PRODUCT
        total += factors[f, 1] * draw_input(operator, factors[f, 2], factors[f, 3], x[term])
    return total * draw(1.0, error_var, s.positive, s.positive) if s.base else total


@inner
def _draw_empirical(shape: Array, mean: float, var: float, positive: bool, whole: bool) -> float:
    """A scaled residual: one of the shape's bins, and a two-moment draw within it."""
    sd, left, kept = math.sqrt(var), np.random.random(), mean
    pick = 0
    while pick < len(shape) - 1 and left >= shape[pick, 0]:
        left, pick = left - shape[pick, 0], pick + 1
    for k in range(len(shape) if positive else 0):  # cutting at zero must not raise the mean
        if shape[k, 0] and mean + sd * shape[k, 1] >= 0:
            break
        kept -= shape[k, 0] * (mean + sd * shape[k, 1])
    ratio = mean / kept if positive and kept > 0 else 1.0
    return draw(
        ratio * (mean + sd * shape[pick, 1]), ratio**2 * var * shape[pick, 2], positive, whole
    )


@kernel
def simulate(
    state: Array,
    w: Array,
    ix: Array,
    data: Data,
    source: Source,
    chosen: Array,
    wanted: Array,
    task: int,
    n_paths: int,
    means: Array,
    variances: Array,
    out: Array,
    counts: Array,
) -> None:
    """Write what ``task`` asks into the rows of ``out``, for the ``wanted`` steps of each series.

    Components follow each other, and ``counts`` says how many each law has. The laws get the
    exact ``means`` and ``variances``; for a total, those are in the first column.
    """
    s, horizon, n_terms = state[0], wanted.shape[1], state[0].n_terms
    weights, x = np.zeros(2 * n_terms + 2), np.ones(n_terms)
    mu, v, y, total = np.empty(n_paths), np.empty(n_paths), np.empty(n_paths), np.empty(n_paths)
    intercept, parts = np.empty(n_paths), np.empty((MAX_COMPONENTS + 1, 3))
    used = n_laws = 0
    for i in chosen:
        theta, basis, whole, mode = (
            source.theta[i],
            source.basis[i],
            source.whole[i],
            source.mode[i],
        )
        factors, error_var = source.factors[i], source.error_var[i]
        shape = source.shapes[min(i, len(source.shapes) - 1)]
        origin = resume(s, w, ix, data, i, horizon, theta, basis, source.init[i], weights)
        known, last = s.n - horizon, horizon
        while last > 1 and not wanted[i, last - 1]:
            last -= 1
        depth = min(ix[LAG].max(), known + last - origin) + 1
        past = np.empty((3, depth, n_paths))  # rings of u, m and the carried variance
        np.random.seed(source.seed[i])
        for j in range(n_paths):
            total[j], intercept[j] = 0.0, theta[0]
            if source.intercept_var[i]:
                intercept[j] = draw(theta[0], source.intercept_var[i], s.positive, not s.n)
        slots = np.empty(n_terms, dtype=np.int64)
        for t in range(origin, known + last):
            scale, shift, seen = w[at(s, S) + t], w[at(s, SHIFT) + t], w[at(s, Y) + t]
            now, per_scale = t % depth, 1 / scale
            for k in range(1, n_terms):
                varies = k < s.n_dynamic and t - ix[LAG, k] >= origin
                slots[k], x[k] = (t - ix[LAG, k]) % depth if varies else -1, w[ix[TERM, k] + t]
            for j in range(n_paths):
                level, noise = s.base + intercept[j], basis[0]
                for k in range(1, n_terms):
                    if slots[k] >= 0:
                        x[k] = past[int(k > s.p), slots[k], j]
                    level += theta[k] * x[k]
                    noise += (basis[k] * abs(x[k]) + basis[n_terms + k]) * abs(x[k])
                    if s.carry and s.p < k < s.n_dynamic and t >= ix[LAG, k]:
                        fixed = w[at(s, CARRY) + t - ix[LAG, k]]
                        noise += theta[k] ** 2 * (past[2, slots[k], j] if slots[k] >= 0 else fixed)
                level = 0.0 if s.marginal and not s.log_link and level < 0 else level
                mean = math.exp(min(level + shift, 69.0)) if s.log_link else shift + scale * level
                mu[j] = mean
                v[j] = max(noise * scale * scale + (basis[-2] + basis[-1] * mean) * mean, 0.0)
                if not np.isnan(seen):
                    value = seen
                elif mode == MOMENT:
                    value = draw(mean, v[j], s.positive, whole)
                elif mode == STRUCTURAL:
                    value = round_at_random(
                        shift + scale * _draw_structural(s, factors, source.operator, error_var, x)
                    )
                else:
                    value = _draw_empirical(shape, mean, v[j], s.positive, whole)
                y[j] = value
                past[0, now, j] = (math.log1p(value) if s.log_link else value * per_scale) - shift
                past[1, now, j], past[2, now, j] = level, noise
            h = t - known
            if h < 0 or not wanted[i, h]:
                continue
            if task == DRAWS:
                for j in range(n_paths):
                    out[used, j] = y[j]
                used += 1
                continue
            if task == MOMENTS:
                means[i, h] = np.mean(mu)
                variances[i, h] = np.mean(v) + np.var(mu)
                continue
            if task == TOTAL:
                for j in range(n_paths):
                    total[j] += y[j]
                if h < last - 1:
                    continue
                h = 0
            smooth = task == LAWS and mode == MOMENT
            if smooth:
                n = group_steps(mu, v, np.mean(mu), parts)
            else:
                n = group_draws(total if task == TOTAL else y, parts)
            # An empirical shape has a variance of its own, so its draws are left as they are.
            var = np.inf if mode == EMPIRICAL else variances[i, h]
            n = match_moments(parts, n, means[i, h], var, s.positive, n_paths, smooth or not whole)
            for k in range(n):
                out[used + k, 0], out[used + k, 1], out[used + k, 2] = (
                    parts[k, 0],
                    parts[k, 1],
                    parts[k, 2],
                )
            counts[n_laws], used, n_laws = n, used + n, n_laws + 1


@kernel
def series_seeds(values: Array, start: Array, stop: Array, seed: int) -> Array:
    """A seed from each series' own recent values, so it does not depend on the rest of the batch."""
    out, bits = np.empty(len(start), dtype=np.int64), np.empty(1)
    for i in range(len(start)):
        mixed = np.uint64(seed)
        for t in range(max(start[i], stop[i] - 32), stop[i]):
            bits[0] = 0.5 if np.isnan(values[t]) else values[t] + 0.0
            mixed = (mixed ^ bits.view(np.uint64)[0]) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
            mixed ^= mixed >> np.uint64(32)
        out[i] = mixed >> np.uint64(33)
    return out
