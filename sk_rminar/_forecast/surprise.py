"""Predictive p-values of new values and of runs of them, and the control of false discoveries."""

import numpy as np
from scipy import special

from sk_rminar._common import Array
from sk_rminar._forecast.law import Law

_LEAST_PVALUE = 1e-300  # keeps the normal score finite
_HIGHEST_LEVEL = 1 - 1e-11  # whose quantile rounding still allows
_LARGEST_TERM = 2.5  # of a sum of scores, so that one spike does not make a run
_MAX_DF = 200  # a forecast follows the recent past, so a longer history makes it no surer


def tail_probabilities(law: Law, y: Array) -> tuple[Array, Array]:
    """Compute P(Y ≤ y) and P(Y ≥ y) by cell. Each is a valid one-sided p-value, ties included."""
    is_whole = law.is_integer & (y == np.floor(y))
    mass = np.where(is_whole, np.exp(law.log_density(np.where(is_whole, y, 0.0))), 0.0)
    lower = law.cdf(y)
    # Far out, 1 - F loses its digits, and the value's own mass is most of the tail.
    return np.maximum(lower, mass), np.minimum(1 - lower + mass, 1)


def _poisson_floor(law: Law, n_known: Array) -> tuple[Array, Law]:
    """Find the cells of counts, and their least spread.

    A count that has been constant may yet vary as a Poisson one does, about an uncertain mean.
    """
    cells = np.flatnonzero(law.non_negative & law.is_integer)
    share = 1 / n_known[cells]
    mean = law.mean[cells] + share
    return cells, Law.of_moments(mean, mean * (1 + share), *np.ones((2, len(cells)), bool))


def at_least_poisson(tails: Array, law: Law, y: Array, n_known: Array) -> Array:
    """Raise the two tail probabilities of counts, whose law rests on so many values, to that floor."""
    cells, floor = _poisson_floor(law, n_known)
    tails = np.array(tails)
    tails[:, cells] = np.maximum(tails[:, cells], tail_probabilities(floor, y[cells]))
    return tails


def widened(tail: Array, n_known: Array, spread: Array | float = 1.0) -> Array:
    """Widen the tail of a law that rests on so many values, as Student's t widens the normal's.

    ``spread`` is the standard deviation that the law's normal scores are known to have.
    """
    score = special.ndtri(tail.clip(_LEAST_PVALUE, 1)) / spread
    return special.stdtr(np.minimum(n_known, _MAX_DF), score).clip(_LEAST_PVALUE)


def mid_tail(law: Law, y: Array) -> Array:
    """Compute P(Y > y) + P(Y = y) / 2. A test of small counts by it keeps its level on average."""
    lower, upper = tail_probabilities(law, np.where(law.is_integer, np.ceil(y), y))
    return (1 - lower + upper) / 2


def upper_pvalues(tail: Array, law: Law, y: Array, n_known: Array, spread: Array) -> Array:
    """Turn the law's ``mid_tail`` at these values into p-values, floored and widened."""
    cells, floor = _poisson_floor(law, n_known)
    tail = tail.copy()
    tail[cells] = np.maximum(tail[cells], mid_tail(floor, y[cells]))
    return widened(tail, n_known, spread)


def upper_thresholds(level: float, law: Law, n_known: Array, spread: Array) -> Array:
    """Find what a value must exceed for its ``upper_pvalues`` to be at most 1 - level."""
    levels = special.ndtr(spread * special.stdtrit(np.minimum(n_known, _MAX_DF), level))
    levels = np.minimum(levels, _HIGHEST_LEVEL)

    def mid_quantile(law: Law, levels: Array) -> Array:
        found = law.quantiles(levels[:, None])[:, 0]
        return found - (law.is_integer & (mid_tail(law, found) <= 1 - levels))

    cells, floor = _poisson_floor(law, n_known)
    found = mid_quantile(law, levels)
    found[cells] = np.maximum(found[cells], mid_quantile(floor, levels[cells]))
    return found


def tail_scores(lower: Array, upper: Array, n_known: Array | None = None) -> Array:
    """Turn tail probabilities into signed normal scores, which are 0 for a value at the median.

    With ``n_known``, the tails are ``widened``.
    """
    tail = np.minimum(lower, upper).clip(_LEAST_PVALUE, 0.5)
    size = -special.ndtri(tail if n_known is None else widened(tail, n_known))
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
