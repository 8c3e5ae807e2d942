"""Variance components: how far parameters differ between series, which sets their shrinkage.

A difference counts only if both halves of the sample show it. One outbreak can look like a season
or a trend of that series' own, but it does not return in the other half.
"""

import numpy as np
from scipy import optimize

from sk_rminar._common import Array
from sk_rminar._models.vector.blocks import ParameterRoles, solve_free
from sk_rminar._models.vector.limits import NO_INFORMATION
from sk_rminar._models.vector.stages import LeastSquares, sample_halves

_MAX_PRECISION = 1e4  # times the data's own precision: such a prior already leaves no spread
_MIN_EIGENVALUE = 1e-6  # on a unit diagonal; the halves' product need not be positive definite
_CLEAR = 2.0  # standard errors, beyond which a difference is not put down to chance


def _profiled(
    regression: LeastSquares, roles: ParameterRoles, grouped: Array
) -> tuple[Array, Array]:
    """The information and score of the grouped parameters, with the series' other ones refitted."""
    information = regression.information
    free = roles.own & ~grouped
    augmented = np.concatenate([information[..., grouped], regression.score[..., None]], axis=2)
    information = information + roles.precision[..., None] * np.eye(len(grouped))
    free &= np.diagonal(information, axis1=1, axis2=2) > NO_INFORMATION
    solved = solve_free(information, augmented, free)
    left = augmented[:, grouped] - information[:, grouped] @ solved
    has = roles.active[:, grouped]
    return left[..., :-1] * has[:, None] * has[..., None], left[..., -1] * has


def _overdispersion(regression: LeastSquares) -> float:
    """The mean weighted squared residual, at least 1: how much noisier the data are than the weights say."""
    weights = regression.weights
    return max((weights * regression.residuals**2).sum() / max(np.count_nonzero(weights), 1), 1.0)


def prior_variances(regression: LeastSquares, roles: ParameterRoles, room: Array) -> Array:
    """By series and parameter, the variance of the truth around its prior's centre, for standard errors.

    A fitted variance is often 0, which does not show that series are alike. So it gives way to its
    upper confidence limit. A series whose own data clearly lie further out has that distance added.
    Where the likelihood is flat, a Newton step overstates it, so downward it is at most ``room``.
    """
    variance = 1 / np.where(roles.precision > 0, roles.precision, np.inf)
    if not (grouped := roles.centred).any():
        return variance
    overdispersion = _overdispersion(regression)
    information, score = _profiled(regression, roles, grouped)
    matrix = (information**2).sum(axis=0) / 4  # each half of the sample has half the information
    inverse = solve_free(matrix, np.eye(len(matrix)), np.diag(matrix) > NO_INFORMATION)
    upper = variance[:, grouped] + _CLEAR * np.sqrt(np.maximum(np.diag(inverse), 0))
    own = np.diagonal(information, axis1=1, axis2=2)
    excess = np.maximum(score**2 - _CLEAR**2 * overdispersion * own, 0)
    distance = np.divide(excess, own**2, out=np.zeros(own.shape), where=own**2 > NO_INFORMATION)
    most = np.where(score < 0, room[:, grouped] ** 2, np.inf)
    variance[:, grouped] = overdispersion * upper + np.minimum(distance, most)
    return variance


def estimate_precision(
    regression: LeastSquares, roles: ParameterRoles, group: Array, unit: Array
) -> Array:
    """Estimate the priors' precisions by the method of moments, from a fit without shrinkage.

    A parameter of a group (from 0; -1 is none) has the group's variance over its ``unit``. The
    product of the two halves' scores has an expectation that is linear in those variances.
    """
    grouped = group >= 0
    weights = regression.weights
    halves = (regression._replace(weights=weights * half) for half in sample_halves(weights))
    (one, first), (other, second) = (_profiled(half, roles, grouped) for half in halves)
    member = np.equal.outer(group[grouped], np.arange(group.max() + 1)) * 1.0
    unit = unit[:, grouped]
    products = (first * second / unit).sum(axis=0) @ member
    matrix = member.T @ (one * other / unit[:, None] / unit[..., None]).sum(axis=0) @ member
    scale = np.sqrt(np.maximum(np.diag(matrix), NO_INFORMATION))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    root = np.sqrt(np.maximum(values, _MIN_EIGENVALUE))
    variance = optimize.nnls(root[:, None] * vectors.T, vectors.T @ (products / scale) / root)[0]
    wanted = _overdispersion(regression) / np.maximum(variance / scale, NO_INFORMATION)
    sizes = np.diagonal(regression.information, axis1=1, axis2=2)[:, grouped] / unit
    most = _MAX_PRECISION * (sizes.max(axis=0)[:, None] * member).max(axis=0)
    precision = roles.precision.copy()
    precision[:, grouped] = unit * (member @ np.minimum(wanted, most))
    return precision
