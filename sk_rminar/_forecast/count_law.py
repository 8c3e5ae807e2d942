"""Two-moment laws of counts that have an upper bound, or extra zeros."""

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.special import (
    BETA_BINOMIAL,
    BINOMIAL,
    NEGBIN,
    POISSON,
    ROUNDED,
    beta_binomial_moments,
)

_MOST_CORRELATION = 0.95  # between the trials; at 1 the counts between 0 and n would be impossible
_LEAST_EXCESS = 1e-9  # of a variance over the binomial one, to count as more
_NARROW_SHARE = 0.95  # of a small variance, which the binomial law of fewer trials gives
_LEAST_GAP = 1e-9  # between a mean and its bound, as a share of the bound


def bounded_law(counts: Array, components: Array, upper: Array) -> Law:
    """As ``Law.of_runs``, for counts up to each cell's ``upper``.

    A component is beta-binomial or binomial. With less variance than that, it is a binomial law of
    fewer trials, mixed with a little of the full one. Its mean is kept, and its variance as far as
    the bound allows.
    """
    n_cells = len(counts)
    cell = np.repeat(np.arange(len(counts)), counts)
    weight = components[:, 0] / np.bincount(cell, components[:, 0], n_cells)[cell]
    n = upper[cell]
    mean = np.clip(components[:, 1], 0.0, n)
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second, var = _bounded_parts(mean, np.maximum(components[:, 2], 0.0), n)
    parts = np.stack([first, second], axis=1)
    parts[..., 0] *= weight[:, None]
    used = parts[..., 0] > 0
    count = np.bincount(cell, used.sum(axis=1), n_cells).astype(np.int64)
    centre = np.where(counts > 0, np.bincount(cell, weight * mean, n_cells), np.nan)
    spread = np.bincount(cell, weight * (var + (mean - centre[cell]) ** 2), n_cells)
    yes = np.ones(n_cells, dtype=bool)
    return Law(np.cumsum(count) - count, count, parts[used], centre, spread + 0 * centre, yes, yes)


def _bounded_parts(mean: Array, var: Array, n: Array) -> tuple[Array, Array, Array]:
    """Two parts for each component, and the variance that they have together."""
    chance = mean / n
    fraction = mean - np.floor(mean)
    binomial = np.nan_to_num(mean * (1 - chance))
    least = fraction * (1 - fraction)
    var = np.maximum(np.minimum(var, binomial * (1 + _MOST_CORRELATION * (n - 1))), least)
    wide = var > binomial * (1 + _LEAST_EXCESS)
    size = (n * binomial - var) / (var - binomial)
    trials = np.minimum(np.floor(mean * mean / (mean - _NARROW_SHARE * var)), n)
    has_trials = (trials > mean) & (var > least)
    narrow = np.where(has_trials, mean * (1 - mean / trials), least)
    share = np.where(
        wide | (binomial <= narrow), 0.0, np.clip((var - narrow) / (binomial - narrow), 0, 1)
    )
    kinds = [wide, has_trials]
    first = [
        1 - share,
        np.select(kinds, [BETA_BINOMIAL, BINOMIAL], ROUNDED),
        np.select(kinds, [chance * size, trials], mean),
        np.select(kinds, [(1 - chance) * size, mean], 0.0),
        np.where(wide, n, 0.0),
    ]
    second = [share, np.full(len(n), BINOMIAL), n, mean, np.zeros(len(n))]
    return np.column_stack(first), np.column_stack(second), var


def components_of(law: Law) -> tuple[Array, Array]:
    """``(counts, components)`` that ``Law.of_runs`` would make this law of counts from."""
    weight, kind, a, b, trials = law.parts[ragged_range(law.first, law.count)].T
    cell = np.repeat(np.arange(len(law)), law.count)
    mean = np.where((kind == POISSON) | (kind == ROUNDED), a, b)
    rounding = np.where(b > 0, 1 / 6, (a - np.floor(a)) * (1 - a + np.floor(a)))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        kinds = [kind == POISSON, kind == NEGBIN, kind == BINOMIAL]
        var = np.select(kinds, [a, b + b * b / a, b - b * b / a], b * b + rounding)
    rows = kind == BETA_BINOMIAL
    mean[rows], var[rows] = beta_binomial_moments(trials[rows], a[rows], b[rows])
    # The two parts of a narrow law follow each other, and have one mean.
    fresh = np.ones(len(cell), dtype=bool)
    fresh[1:] = (np.diff(cell) != 0) | (np.diff(mean) != 0) | (kind[1:] != POISSON) | (b[1:] == 0)
    group = np.cumsum(fresh) - 1
    mass = np.bincount(group, weight)
    joined = np.column_stack(
        [mass, mean[fresh], np.bincount(group, weight * var) / np.maximum(mass, 1e-300)]
    )
    return np.bincount(cell[fresh], minlength=len(law)), joined


def log_counted(y: Array, mean: Array, var: Array, upper: Array | None) -> Array:
    """log P(y) under the two-moment law of counts up to ``upper``."""
    yes = np.ones(len(y), dtype=bool)
    if upper is None:
        return Law.of_moments(mean, var, yes, yes).log_density(y)
    # A linear mean can pass the bound, and must then leave the lower counts possible.
    gap = np.maximum(upper - mean, np.maximum(np.minimum(var, 1.0) / 10, _LEAST_GAP * upper))
    components = np.column_stack([yes, upper - gap, var])
    return bounded_law(yes.astype(np.int64), components, upper).log_density(y)


def moments_without_zeros(mean: Array, var: Array, share: Array) -> tuple[Array, Array]:
    """Of the values that are no extra zeros, from those of all the values."""
    mean = mean / (1 - share)
    return mean, np.maximum(var / (1 - share) - share * mean * mean, 0.0)


def with_zeros(y: Array, log_probability: Array, share: Array) -> Array:
    """log P(y), where a ``share`` of the values are zeros whatever the law says."""
    with np.errstate(divide="ignore"):
        kept = np.log1p(-share) + log_probability
        return np.where(y == 0, np.logaddexp(np.log(share), kept), kept)


def log_probabilities(
    y: Array, mean: Array, var: Array, share: Array, upper: Array | None
) -> Array:
    """log P(y) from the moments of all the values."""
    return with_zeros(y, log_counted(y, *moments_without_zeros(mean, var, share), upper), share)
