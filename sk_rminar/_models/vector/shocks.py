"""The correlation of the series' shocks, as loadings on common factors."""

import numpy as np
from sklearn.utils.extmath import randomized_svd

from sk_rminar._common import Array
from sk_rminar._models.vector.limits import TINY

_FEW_SERIES = 30  # up to this many, every pair has a correlation of its own
_MAX_FACTORS = 5  # each adds a column to the covariance recursion at every step
_EIGENVALUE_MARGIN = 1.15  # over the largest that independent normal residuals would give
_WINSOR_LIMIT = 4.0  # in standard deviations; one outbreak in two places is no common factor
_MIN_SHARE = 1e-12  # in place of a shock that has no share of the variance
# Common growth must explain more of the cross products than the variance's own shocks do: by a
# ratio, since at steady means the two agree, and by chi-square's 99% point.
_GROWTH_RATIO = 1.05
_GROWTH_EVIDENCE = 6.6


def _explained(pearson: Array, share: Array) -> float:
    """The sum of squares of the residuals' cross products that one positive correlation explains."""

    def over_pairs(values: Array) -> float:
        return ((values.sum(axis=0) ** 2).sum() - (values**2).sum()) / 2

    return max(over_pairs(pearson * np.sqrt(share)), 0.0) ** 2 / max(over_pairs(share), _MIN_SHARE)


def has_common_growth(pearson: Array, overdispersion: Array, share: Array) -> bool:
    """Whether counts are correlated through their ``overdispersion``, and not their shocks' ``share``.

    Both are shares of each row's variance. A factor on all the means hardly shows in rare counts, so
    one correlation for all times would be far too low for those of an epidemic.
    """
    if len(pearson) == 1:
        return False
    least = _GROWTH_RATIO * _explained(pearson, share) + _GROWTH_EVIDENCE
    return bool(_explained(pearson, overdispersion) > least)


def shock_loadings(pearson: Array, share: Array) -> Array:
    """Estimate the loadings from the Pearson residuals, which are by series and time.

    ``share`` is the shock's part of each row's variance, or 0 if the row does not count. A row of
    the result has a length of at most 1, and the rest of that shock is the series' own.
    """
    n = len(pearson)
    products = pearson * np.sqrt(share)
    if n == 1:
        return np.zeros((1, 0))
    if n <= _FEW_SERIES:
        matrix = (products @ products.T / np.maximum(share @ share.T, _MIN_SHARE)).clip(-1, 1)
        np.fill_diagonal(matrix, 1.0)
        values, vectors = np.linalg.eigh(matrix)
        found = vectors * np.sqrt(np.maximum(values, 0))
    else:
        times = share.any(axis=0)
        found = _common_factors(products[:, times], share[:, times])
    return found / np.maximum(np.linalg.norm(found, axis=1, keepdims=True), 1.0)


def _common_factors(products: Array, share: Array) -> Array:
    """The loadings on the principal components beyond the Marchenko-Pastur edge, less their noise."""
    n, length = products.shape
    if length < 2:
        return np.zeros((n, 0))
    # The shares rise and fall together, so some times count for more than others.
    profile = share.mean(axis=0)
    profile /= np.sqrt((profile**2).mean())
    size = np.sqrt((products**2).mean(axis=1, keepdims=True))
    limit = _WINSOR_LIMIT * size * np.sqrt(np.maximum(profile / profile.mean(), 1.0))
    products = products.clip(-limit, limit)
    size = np.sqrt((products**2).mean(axis=1, keepdims=True))
    scaled = products / np.maximum(size, TINY**0.5) / np.sqrt(length)
    ratio = n / (length * profile.mean() ** 2)
    vectors, values, _ = randomized_svd(scaled, min(_MAX_FACTORS, length), random_state=0)
    kept = values**2 > _EIGENVALUE_MARGIN * (1 + np.sqrt(ratio)) ** 2
    values = values[kept] ** 2
    noise = max(n - values.sum(), 0.0) / (n - len(values))
    strength = np.sqrt(np.maximum(values - noise * (1 + ratio), 0))
    mean_share = np.maximum((share * profile).mean(axis=1, keepdims=True), _MIN_SHARE)
    return vectors[:, kept] * strength * size / mean_share
