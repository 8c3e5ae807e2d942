"""Condense simulated paths into a short mixture of two-moment laws.

A component is a row ``(weight, mean, variance)``. Unlike the draws themselves, the mixture gives
every value some probability, reaches far quantiles, and can be given the exact two moments.
"""

import math

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import inner, kernel

MAX_COMPONENTS = 400
_VARIANCE_BINS, _MEAN_BINS = 20, 5


@inner
def _mixture_moments(parts: Array, n: int) -> tuple[float, float, float]:
    mass = mean = var = 0.0
    for k in range(n):
        mass, mean = mass + parts[k, 0], mean + parts[k, 0] * parts[k, 1]
    mean /= mass
    for k in range(n):
        var += parts[k, 0] * (parts[k, 2] + (parts[k, 1] - mean) ** 2)
    return mass, mean, var / mass


@kernel
def group_steps(means: Array, variances: Array, mean: float, out: Array) -> int:
    """Merge the paths' one-step laws that have about the same mean and variance."""
    n = len(means)
    typical = between = 0.0
    for j in range(n):
        typical += math.sqrt(variances[j]) / n
        between += abs(means[j] - mean) / n
    bins = np.zeros((_VARIANCE_BINS * _MEAN_BINS, 3))
    per_variance, per_mean = 1 / max(typical**2, 1e-300), 1 / max(between, 1e-300)
    for j in range(n):
        ratio, gap = variances[j] * per_variance, means[j] - mean
        if not np.isfinite(ratio + gap):
            continue
        octave = math.frexp(ratio)[1] if ratio > 0 else -99
        row = min(max(octave + 6, 0), _VARIANCE_BINS - 1)
        column = int(min(max(gap * per_mean + 2.5, 0.0), _MEAN_BINS - 1.0))
        slot = bins[row * _MEAN_BINS + column]
        slot[0] += 1
        step = means[j] - slot[1]
        slot[1] += step / slot[0]
        slot[2] += variances[j] + step * (means[j] - slot[1])
    used = 0
    for slot in bins:
        if slot[0]:
            out[used, 0], out[used, 1], out[used, 2] = slot[0] / n, slot[1], slot[2] / slot[0]
            used += 1
    return used


@kernel
def group_draws(draws: Array, out: Array) -> int:
    """Keep frequent values as they are, and merge the rest with their neighbours."""
    values = np.sort(draws)
    n = len(values)
    while n and not np.isfinite(values[n - 1]):
        n -= 1
    used = first = 0
    while first < n:
        last, wanted = first, max(min(n // 60, first // 3, (n - first) // 4), 2)
        while last < n and last - first < wanted:
            run = last + 1
            while run < n and values[run] == values[last]:
                run += 1
            frequent = run - last >= max(n // 150, 2)
            if frequent and last > first:
                break
            last = run
            if frequent:
                break
        mean = var = 0.0
        for j in range(first, last):
            mean += (values[j] - values[first]) / (last - first)
        mean += values[first]
        for j in range(first, last):
            var += (values[j] - mean) ** 2 / (last - first)
        out[used, 0], out[used, 1], out[used, 2] = (last - first) / n, mean, var
        used, first = used + 1, last
    return used


@inner
def match_moments(
    parts: Array, n: int, mean: float, var: float, positive: bool, n_paths: int, movable: bool
) -> int:
    """Give the mixture this mean and variance, changing its bulk as little as possible.

    Heavy tails make the sample moments erratic. An excess comes from a freak path, so the most
    extreme component loses weight. A deficit belongs to paths too rare to be drawn, so it goes to
    one new, light component. If ``movable``, the others first shift by up to their sampling error.
    """
    light = 0.25 / n_paths
    if n == 0 or not np.isfinite(mean + var):
        return n
    for _ in range(200):
        mass, found, spread = _mixture_moments(parts, n)
        error = 3 * math.sqrt(spread / n_paths) * movable
        shift = min(max(mean - found, -error), error)
        ratio = 1 + shift / found if positive and found > 0 else 1.0
        worst, largest = 0, -1.0
        for k in range(n):
            parts[k, 0] /= mass
            parts[k, 1] = parts[k, 1] * ratio if positive else parts[k, 1] + shift
            parts[k, 2] *= ratio * ratio
            size = parts[k, 2] + (parts[k, 1] - mean) ** 2
            if size > largest and parts[k, 0] * size > 1e-4 * spread:
                worst, largest = k, size
        found, spread = _mixture_moments(parts, n)[1:]
        gap = mean - found
        room = var - spread - gap * gap
        weight = light
        while weight < 0.07:
            # The new component's moments follow from those of the whole.
            centre = found + gap / weight
            width = (var - (1 - weight) * (spread + gap * gap)) / weight - (centre - mean) ** 2
            if width >= max(0.25 * spread, 1e-12) and room >= 0 and (centre > 0 or not positive):
                for k in range(n):
                    parts[k, 0] *= 1 - weight
                parts[n, 0], parts[n, 1], parts[n, 2] = weight, centre, width
                return n + 1
            weight *= 2
        if largest <= var:
            break
        parts[worst, 0] *= 0.75
    for k in range(n):
        parts[k, 0] *= 1 - light
    parts[n, 0], parts[n, 1], parts[n, 2] = light, mean, var
    return n + 1
