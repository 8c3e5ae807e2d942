"""How far parameters differ between series, which sets how much they are shrunk.

A difference counts only if both halves of the sample show it. One outbreak can look like a season
or a trend of that series' own, but it does not return in the other half.
"""

import numpy as np
from scipy import optimize, special

from sk_rminar._common import Array
from sk_rminar._models.vector.blocks import Sharing, solve_free
from sk_rminar._models.vector.stages import Equations

_TIGHTEST = 1e4  # times the data's own precision: such a prior already leaves no spread


def _profiled(equations: Equations, sharing: Sharing, grouped: Array) -> tuple[Array, Array]:
    """The information and score of the grouped parameters, with the series' other ones refitted."""
    information = equations.information
    free = sharing.own & ~grouped
    whole = np.concatenate([information[..., grouped], equations.score[..., None]], axis=2)
    information = information + sharing.pull[..., None] * np.eye(len(grouped))
    free &= np.diagonal(information, axis1=1, axis2=2) > 1e-200
    left = whole[:, grouped] - information[:, grouped] @ solve_free(information, whole, free)
    has = sharing.active[:, grouped]
    return left[..., :-1] * has[:, None] * has[..., None], left[..., -1] * has


def _noise(equations: Equations) -> float:
    """Residuals, and above all their squares, can vary far more than the weights assume."""
    weights = equations.weights
    return max((weights * equations.residuals**2).sum() / max(np.count_nonzero(weights), 1), 1.0)


def likely_spread(equations: Equations, sharing: Sharing) -> Array:
    """By series and parameter, the variance of the truth around where its prior draws it.

    A fitted spread is often 0, which does not show that series are alike. So for standard errors
    it gives way to its mean under a normal error, among the values that are not negative.
    """
    spread = np.divide(1.0, sharing.pull, out=np.zeros(sharing.pull.shape), where=sharing.pull > 0)
    if not (grouped := sharing.centred).any():
        return spread
    noise = _noise(equations)
    information = _profiled(equations, sharing, grouped)[0]
    matrix = (information**2).sum(axis=0) / 4  # each half of the sample has half the information
    inverse = solve_free(matrix, np.eye(len(matrix)), np.diag(matrix) > 1e-200)
    fitted = noise * spread[:, grouped]
    error = noise * np.sqrt(np.maximum(np.diag(inverse), 0))
    ratio = fitted / np.maximum(error, 1e-100)
    spread[:, grouped] = fitted + error * np.sqrt(2 / np.pi) / special.erfcx(-ratio / np.sqrt(2))
    return spread


def fitted_pull(equations: Equations, sharing: Sharing, group: Array, unit: Array) -> Array:
    """``sharing.pull``, with the groups' precisions from the scores where they stand at their centres.

    A parameter of a group (from 0; -1 is none) has the group's variance over its ``unit``. The
    product of the two halves' scores has an expectation that is linear in those variances.
    """
    grouped = group >= 0
    (one, first), (other, second) = (
        _profiled(half, sharing, grouped) for half in equations.halves()
    )
    member = np.equal.outer(group[grouped], np.arange(group.max() + 1)) * 1.0
    unit = unit[:, grouped]
    products = (first * second / unit).sum(axis=0) @ member
    matrix = member.T @ (one * other / unit[:, None] / unit[..., None]).sum(axis=0) @ member
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    root = np.sqrt(np.maximum(values, 1e-6))
    spread = (
        optimize.nnls(root[:, None] * vectors.T, vectors.T @ (products / scale) / root)[0] / scale
    )
    noise = _noise(equations)
    sizes = np.diagonal(equations.information, axis1=1, axis2=2)[:, grouped] / unit
    most = _TIGHTEST * (sizes.max(axis=0)[:, None] * member).max(axis=0)
    pull = sharing.pull.copy()
    pull[:, grouped] = unit * (member @ np.minimum(noise / np.maximum(spread, 1e-200), most))
    return pull
