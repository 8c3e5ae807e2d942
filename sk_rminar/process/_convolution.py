"""The exact law of one step: a sum of independent integer inputs, each acting on a lag.

An input is a row ``(term, sign, mean, variance)`` of a *factor* table. How it acts on the value x
of its term is the operator:

- ``product``: one draw times x, a lattice stretched by x;
- ``binomial``: x Bernoulli trials, whose chance is a beta variable if the variance is not 0;
- ``poisson``, ``negbin``: a sum of x Poisson or geometric counts.

The intercept, term 0, is always a single draw.
"""

import math

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inner, kernel
from sk_rminar.process._variates import (
    BINOMIAL,
    draw,
    draw_binomial,
    log_density,
    log_probability,
    round_at_random,
)

OPERATORS = ("product", "binomial", "poisson", "negbin")
PRODUCT, THINNING, POISSON_SUM, NEGBIN_SUM = range(4)

_MAX_TABLE = 200_000
_MAX_PAIRS = 30_000_000


@inner
def _sum_moments(operator: int, mean: float, var: float, x: float) -> tuple[float, float]:
    if operator == PRODUCT:
        return mean, var
    each = mean
    if operator != POISSON_SUM:
        each += (mean * mean + var) * (1 if operator == NEGBIN_SUM else -1)
    return mean * x, each * x + var * x * x


@inner
def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@inner
def _log_input(k: float, operator: int, mean: float, var: float, x: float) -> float:
    if operator != THINNING or mean == 0 or x == 0:
        centre, spread = _sum_moments(operator, mean, var, x)
        return log_probability(k, centre, spread, k == k, k == k)
    if var < 1e-9:
        return log_density(k, np.int64(BINOMIAL), x, mean * x)
    if k > x:
        return -np.inf
    size = mean * (1 - mean) / var - 1
    a, b = mean * size, (1 - mean) * size
    return (
        _log_beta(k + a, x - k + b) - _log_beta(a, b) - _log_beta(k + 1, x - k + 1) - math.log1p(x)
    )


@inner
def draw_input(operator: int, mean: float, var: float, x: float) -> float:
    if mean == 0 or x == 0:
        return 0.0
    count = mean == mean
    if operator == PRODUCT:
        return x * draw(mean, var, count, count)
    if operator != THINNING:
        centre, spread = _sum_moments(operator, mean, var, x)
        return draw(centre, spread, count, count)
    size = mean * (1 - mean) / max(var, 1e-9) - 1
    chance = mean if var < 1e-9 else np.random.beta(mean * size, (1 - mean) * size)
    return draw_binomial(round_at_random(x), chance)


@kernel
def _table(
    operator: int, mean: float, var: float, x: float, upper: float, depth: float
) -> tuple[float, Array, float]:
    """``(first, probabilities, log scale)`` up to ``upper``, down to exp(-depth) of the largest."""
    centre = min(np.floor(_sum_moments(operator, mean, var, x)[0]), upper)
    peak = _log_input(centre, operator, mean, var, x)
    below, above = [peak], [peak]
    for step, side in ((-1.0, below), (1.0, above)):
        k = centre + step
        while 0 <= k <= upper:
            value = _log_input(k, operator, mean, var, x)
            if not value > peak - depth:
                break
            if len(side) > _MAX_TABLE:
                return 0.0, np.empty(0), np.nan
            side.append(value)
            peak, k = max(peak, value), k + step
    table = np.empty(len(below) + len(above) - 1)
    for j in range(len(table)):
        at = j + 1 - len(below)
        table[j] = math.exp((above[at] if at > 0 else below[-at]) - peak) if peak > -np.inf else 0.0
    return centre + 1 - len(below), table, peak


@kernel
def convolve(
    operator: int, factors: Array, x: Array, upper: float, depth: float
) -> tuple[Array, Array, float]:
    """``(values, probabilities, log scale)`` of the sum; the scale is NaN if there are too many.

    A finite ``upper`` drops larger values, which is exact only if no factor is negative.
    """
    values, probs, scale, tiny = np.zeros(1), np.ones(1), 0.0, math.exp(-depth)
    for f in range(len(factors)):
        term = int(factors[f, 0])
        if factors[f, 2] == 0 or x[term] == 0:
            continue
        acts = operator if term else PRODUCT
        step = factors[f, 1] * (x[term] if acts == PRODUCT else 1.0)
        first, table, peak = _table(
            acts, factors[f, 2], factors[f, 3], x[term], np.floor(upper / abs(step)), depth
        )
        pairs, scale = len(values) * len(table), scale + peak
        if not 0 < pairs <= _MAX_PAIRS:
            return values, probs, np.nan
        low = values[0] + min(first * step, (first + len(table) - 1) * step)
        width = values[-1] - values[0] + (len(table) - 1) * abs(step) + 1
        dense = width <= 4 * pairs
        if not dense and pairs > _MAX_TABLE * 5:
            return values, probs, np.nan
        sums, mass = (
            np.empty(int(width) if dense else pairs),
            np.zeros(int(width) if dense else pairs),
        )
        for j in range(len(table)):
            for i in range(len(values)):
                total = values[i] + (first + j) * step
                slot = int(total - low) if dense else j * len(values) + i
                sums[slot] = total
                mass[slot] += probs[i] * table[j]
        order = np.arange(len(mass)) if dense else np.argsort(sums, kind="mergesort")
        values, probs, n = np.empty(len(mass)), np.empty(len(mass)), 0
        for slot in order:
            if mass[slot] > tiny and sums[slot] <= upper:
                if n and values[n - 1] == sums[slot]:
                    probs[n - 1] += mass[slot]
                else:
                    values[n], probs[n], n = sums[slot], mass[slot], n + 1
        if n == 0:  # the sum exceeds ``upper`` all but surely
            return values, probs, np.nan
        values, probs = values[:n], probs[:n]
    return values, probs, scale


@kernel
def error_table(error_var: float, depth: float) -> tuple[Array, Array, float]:
    """The law of a multiplicative error, as ``convolve`` returns it."""
    factor = np.ones((1, 4))
    factor[0, 0], factor[0, 3] = 0.0, error_var
    return convolve(np.int64(PRODUCT), factor, np.ones(1), np.inf, depth)


@kernel
def log_transition(
    y: float, operator: int, factors: Array, x: Array, positive: bool, error_var: float
) -> float:
    """log P(Y = y) given the terms ``x``. A negative ``error_var`` means additive errors."""
    depth = (120.0 if positive else 50.0) if operator == PRODUCT else 300.0
    additive = error_var < 0
    # Additive: the innovation is left out of the table and read at y minus the rest.
    bound = y if positive and (additive or y > 0) else np.inf
    values, probs, scale = convolve(operator, factors[int(additive) :], x, bound, depth)
    total = -np.inf
    for i in range(len(values) if scale == scale else 0):
        if additive:
            rest, mean, var = (y - values[i]) * factors[0, 1], factors[0, 2], factors[0, 3]
        else:
            rest, mean, var = y / (1.0 + values[i]), 1.0, error_var
        last = log_probability(rest, mean, var, y == y, y == y)
        total = np.logaddexp(total, math.log(probs[i]) + last)
    return total + scale
