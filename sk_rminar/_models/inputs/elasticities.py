"""Caution with elasticities: limits on their prior variances, and stricter tests of them.

Empirical Bayes lets a prior grow to fit any estimate. A price that has seldom changed, and by little,
would then be credited with whatever else happened at those times, such as the end of a stock-out.
"""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.inputs.shrinkage import MOST_VARIANCE, TINY
from sk_rminar._models.inputs.terms import Basis, Design, Term

# The largest prior standard deviations: of an elasticity, and of a bend in it or a lagged one.
_PLAIN_SD = 1.0
_OTHER_SD = 0.25
_MANY_CHANGES = 30.0  # beyond so many, coincidences average out, and the limits fall away
_COINCIDENCE = 10.0  # the squared t-statistic that one change needs is so many thresholds more
_LEAST_MULTIPLIER_VARIANCE = 0.5**2  # that the limit leaves to a multiple of a shared effect


def _ratio_scales(basis: Basis) -> Array:
    """By term, the coefficient that is an elasticity of 1. It is infinite if the source is no ratio."""
    scales = np.full(len(basis.input_of), np.inf)
    scales[: len(basis.sources)] = [s.scale if s.is_ratio else np.inf for s in basis.sources]
    return scales[basis.source_of]


def effective_changes(design: Design) -> Array:
    """By term, how many changes of equal size its source's are worth. Infinite if that is no ratio."""
    basis = design.basis
    ratios = np.flatnonzero([source.is_ratio for source in basis.sources])
    n_changes = np.full(len(basis.input_of), np.inf)
    if len(ratios):
        is_within = np.diff(design.runs.points()[0]) == 0
        squares = np.diff(design.sources(ratios))[:, is_within] ** 2
        n_changes[ratios] = squares.sum(axis=1) ** 2 / ((squares**2).sum(axis=1) + TINY)
    return n_changes[basis.source_of]


def strictness(n_changes: Array) -> Array:
    """What multiplies the threshold of a term that rests on so many changes."""
    return 1 + _COINCIDENCE / np.maximum(n_changes, 1)


def most_shared_variance(basis: Basis, n_changes: Array) -> Array:
    """By term, the limit for its shared coefficient."""
    sd = np.where([term == Term(term.source) for term in basis.terms], _PLAIN_SD, _OTHER_SD)
    return (sd * (1 + (n_changes / _MANY_CHANGES) ** 2) * _ratio_scales(basis)) ** 2


def most_own_variance(basis: Basis, directions: Array) -> Array:
    """By direction, the limit for a series' departure along it."""
    limits = (_PLAIN_SD * _ratio_scales(basis)) ** 2 / (directions**2 + TINY)
    is_multiplier = ~(directions == 1).any(axis=1)
    least = is_multiplier * _LEAST_MULTIPLIER_VARIANCE
    return np.maximum(limits.min(axis=1, initial=MOST_VARIANCE), least)
