"""Predictive p-values of new values and of runs of them, and the control of false discoveries."""

import numpy as np
from scipy import special

from sk_rminar._common import Array
from sk_rminar._forecast.law import Law

_LEAST_PVALUE = 1e-300  # keeps the normal score finite
_LARGEST_TERM = 2.5  # of a sum of scores, so that one spike does not make a run


def tail_probabilities(law: Law, y: Array) -> tuple[Array, Array]:
    """Compute P(Y ≤ y) and P(Y ≥ y) by cell. Each is a valid one-sided p-value, ties included."""
    is_whole = law.is_integer & (y == np.floor(y))
    mass = np.where(is_whole, np.exp(law.log_density(np.where(is_whole, y, 0.0))), 0.0)
    lower = law.cdf(y)
    # Far out, 1 - F loses its digits, and the value's own mass is most of the tail.
    return np.maximum(lower, mass), np.minimum(1 - lower + mass, 1)


def tail_scores(lower: Array, upper: Array, df: Array | None = None) -> Array:
    """Turn tail probabilities into signed normal scores, which are 0 for a value at the median.

    With ``df``, the law was estimated from so many values, and its tails are widened as Student's t
    widens the normal's.
    """
    size = -special.ndtri(np.minimum(lower, upper).clip(_LEAST_PVALUE, 0.5))
    if df is not None:
        size = -special.ndtri(special.stdtr(df, -size).clip(_LEAST_PVALUE))
    return np.where(upper < lower, size, -size)


def streak_pvalues(scores: Array) -> Array:
    """Test whether all the independent scores on the last axis are far out on one side.

    This is Wilkinson's two-sided test of the least of them. A NaN gives 1.
    """
    least = np.maximum(scores.min(axis=-1), -scores.max(axis=-1))
    return np.where(least > 0, 2 * special.ndtr(-least) ** scores.shape[-1], 1.0)


def drift_pvalues(scores: Array) -> Array:
    """Test whether independent scores lean to the side of the last, by Stouffer's two-sided test.

    NaN scores are left out.
    """
    total = np.nansum(scores.clip(-_LARGEST_TERM, _LARGEST_TERM), axis=-1)
    count = np.maximum((~np.isnan(scores)).sum(axis=-1), 1)
    pvalues = 2 * special.ndtr(-np.abs(total) / np.sqrt(count))
    return np.where(total * scores[..., -1] > 0, pvalues, 1.0)


def discoveries(pvalues: Array, rate: float, n_tests: int | None = None) -> Array:
    """Flag the p-values that Benjamini and Hochberg's procedure rejects at this false discovery rate.

    Of ``n_tests`` in all, those above the rate may be left out, so parts need send only the rest.
    """
    n_tests = len(pvalues) if n_tests is None else n_tests
    ordered = np.sort(pvalues)
    passed = ordered[ordered * n_tests <= rate * np.arange(1, len(ordered) + 1)]
    return pvalues <= passed.max(initial=-1.0)
