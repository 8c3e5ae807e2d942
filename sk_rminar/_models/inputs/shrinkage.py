"""Empirical Bayes for the coefficients: each group's penalty comes from its own evidence."""

import numpy as np
from scipy import sparse

from sk_rminar._common import Array

TINY = 1e-30  # added to a divisor that may be zero
_ROUNDS = 12
MOST_VARIANCE = 9.0  # of a coefficient, before the data
_LEAST_VARIANCE = 1e-12
_PRIOR_CLUSTERS = 3.0  # that the design effect of a plain day is worth
_LEAST_RISE = 1e-4  # below it the deviance is the score test
_UNLIKE = 20.0  # the squared t-statistic beyond which a series is taken to be unlike the others


def group_sums(values: Array, group: Array) -> Array:
    """For each member, the sum over its group."""
    return np.bincount(group, values)[group]


def group_means(values: Array, group: Array) -> Array:
    return group_sums(values, group) / np.bincount(group)[group]


def design_effects(
    terms: Array, residual: Array, cluster: Array, group: Array, prior: float
) -> Array:
    """By term, how many times its estimate's variance exceeds what independent errors would give."""
    n = len(cluster)
    by_cluster = sparse.csc_array((residual, cluster, np.arange(n + 1)), (cluster.max() + 1, n))
    scores = by_cluster @ terms
    by_cluster.data = np.ones(n)
    information = by_cluster @ terms**2
    total = information.sum(axis=0) + TINY
    n_clusters = total**2 / ((information**2).sum(axis=0) + TINY) + TINY
    ratio = (scores**2).sum(axis=0) / total
    weight = group_sums(np.ones(len(group)), group) * _PRIOR_CLUSTERS
    found = group_sums(ratio * n_clusters, group) + weight * prior
    return np.maximum(found / (group_sums(np.maximum(n_clusters - 1, 0), group) + weight), 1.0)


def posterior(gram: Array, score: Array, variance: Array) -> tuple[Array, Array]:
    """The mean and covariance of coefficients with these prior variances. Leading axes are batched."""
    root = np.sqrt(variance)
    outer = root[..., :, None] * root[..., None, :]
    scaled = gram * outer + np.eye(gram.shape[-1])
    covariance = outer * (1 / scaled if gram.shape[-1] == 1 else np.linalg.inv(scaled))
    return (covariance * score[..., None, :]).sum(axis=-1), covariance


def prior_variances(
    gram: Array,
    score: Array,
    group: Array,
    threshold: Array,
    start: Array,
    weight: Array | float,
    most: Array | float = MOST_VARIANCE,
) -> Array:
    """MacKay's fixed point for each group's prior variance, from regressions along the first axis.

    A group whose mean squared t-statistic is under its ``threshold`` goes to zero. The ``start`` is
    worth ``weight`` well-measured coefficients. No variance exceeds ``most``.
    """
    variance = start
    for _ in range(_ROUNDS):
        mean, covariance = posterior(gram, score, variance)
        determined = 1 - np.einsum("nkk->nk", covariance) / variance
        squares = group_sums((mean**2).sum(axis=0), group) + weight * start
        count = threshold * (group_sums(determined.sum(axis=0).clip(0), group) + weight)
        variance = (squares / (count + _LEAST_VARIANCE)).clip(
            _LEAST_VARIANCE, np.maximum(most, _LEAST_VARIANCE)
        )
    return variance


def heavy_tailed(
    gram: Array,
    score: Array,
    variance: Array,
    most: Array | float = MOST_VARIANCE,
    reach: Array | float = 0.0,
) -> Array:
    """By series, prior variances that leave room for a departure which its own data prove.

    ``reach`` is the most that a unit of it raises the log of a count's mean, or 0 for signed data.
    The evidence is Poisson's deviance, since a few counts at a tiny mean inflate the score test.
    """
    information = np.einsum("nkk->nk", gram) + TINY
    rise = np.maximum(reach * score / information, _LEAST_RISE)
    deviance = score**2 / information * 2 * ((1 + rise) * np.log1p(rise) - rise) / rise**2
    proven = (deviance - _UNLIKE) / information
    return np.maximum(variance, np.minimum(proven, most))
