"""The correlation of the series' shocks, as loadings on common factors."""

import numpy as np
from sklearn.utils.extmath import randomized_svd

from sk_rminar._common import Array
from sk_rminar._models.vector.limits import TINY

FEW_SERIES = 30  # up to this many, every pair has a correlation of its own
_MAX_FACTORS = 5  # each adds a column to the covariance recursion at every step
_EIGENVALUE_MARGIN = 1.15  # over the largest that independent normal residuals would give
_WINSOR_LIMIT = 4.0  # in standard deviations; one outbreak in two places is no common factor
_MIN_SHARE = 1e-12  # in place of a shock that has no share of the variance


def shock_loadings(pearson: Array, share: Array, counted: Array) -> Array:
    """Estimate the loadings from the Pearson residuals, which are by series and time.

    ``share`` is the shock's part of each row's variance. A row of the result has a length of at
    most 1, and the rest of that shock is the series' own.
    """
    n = len(pearson)
    share = share * counted
    products = pearson * np.sqrt(share)
    if n == 1:
        return np.zeros((1, 0))
    if n <= FEW_SERIES:
        matrix = (products @ products.T / np.maximum(share @ share.T, _MIN_SHARE)).clip(-1, 1)
        np.fill_diagonal(matrix, 1.0)
        values, vectors = np.linalg.eigh(matrix)
        found = vectors * np.sqrt(np.maximum(values, 0))
    else:
        found = _common_factors(products[:, counted.any(axis=0)], share[:, counted.any(axis=0)])
    return found / np.maximum(np.linalg.norm(found, axis=1, keepdims=True), 1.0)


def _common_factors(products: Array, share: Array) -> Array:
    """The loadings on the principal components beyond the Marchenko-Pastur edge, less their noise."""
    n, length = products.shape
    if length < 2:
        return np.zeros((n, 0))
    size = np.sqrt((products**2).mean(axis=1, keepdims=True))
    products = products.clip(-_WINSOR_LIMIT * size, _WINSOR_LIMIT * size)
    size = np.sqrt((products**2).mean(axis=1, keepdims=True))
    scaled = products / np.maximum(size, TINY**0.5) / np.sqrt(length)
    ratio = n / length
    vectors, values, _ = randomized_svd(scaled, min(_MAX_FACTORS, length), random_state=0)
    kept = values**2 > _EIGENVALUE_MARGIN * (1 + np.sqrt(ratio)) ** 2
    values = values[kept] ** 2
    noise = max(n - values.sum(), 0.0) / (n - len(values))
    strength = np.sqrt(np.maximum(values - noise * (1 + ratio), 0))
    mean_share = np.maximum(share.mean(axis=1, keepdims=True), _MIN_SHARE)
    return vectors[:, kept] * strength * size / mean_share
