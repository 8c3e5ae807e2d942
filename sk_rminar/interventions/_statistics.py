"""Score statistics of regressors that a fit does not have.

With d the mean's derivatives, e the errors, w the fit's weights and V the variances, the score is
Σ w·e·d. Its variance follows from G = Σ w·dd′ and H = Σ w²·V·dd′, less what the fit's own
parameters absorb.
"""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import fitting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.full_likelihood import needs_full_likelihood
from sk_rminar._models.recursive.fitting.packing import pack_data
from sk_rminar._models.recursive.fitting.rows import linearise, own_problem, scaled_inverse

# With less than this share of its variance left, a regressor is one of the fit's own.
_ABSORBED = 1e-7
# A step before this place is nearly the intercept, whose score under tscount's derivatives is not
# quite 0. Left in, that remainder would be most of the statistic.
_EARLY_PLACE = 20
_CONSTRAINT_WEIGHT = 1e7  # a sum that is fixed counts as this many times the best known coefficient


class Candidates(NamedTuple):
    """Interventions to test, each with a place and a delta."""

    places: Array
    deltas: Array
    external: bool


class _Equations(NamedTuple):
    """By series, the estimating equations of the fit's own parameters."""

    against: Array  # the rows w·e, then w·d and w²·V·d for each parameter
    noise: Array  # w²·V
    inverse: Array  # of G
    meat: Array  # H
    score: Array  # of its parameters: not 0 where the fit has solved other equations than these


def _equations(fit: Fitted, trimmed: Batch, by_weights: bool = False) -> _Equations:
    """Linearise a fit. With ``by_weights``, its weights are taken for the inverse variances."""
    problem = own_problem(fit)
    # As tscount, which differentiates the means before the sample but not the values.
    problem = problem._replace(model=problem.model._replace(fixed_first_inputs=True))
    rows = linearise(fit, trimmed, problem=problem)
    bounds = problem.bounds
    lower = np.where(fit.non_negative[:, None], bounds.lower_non_negative, bounds.lower_signed)
    slopes = rows.slopes * ((fit.theta > lower) & (fit.theta < bounds.upper))[..., None]
    weight = rows.mean_weight
    noise = weight if by_weights else weight**2 * np.maximum(rows.var, fit.floor[:, None])
    on_bread = slopes * weight[:, None]
    on_meat = slopes * noise[:, None]
    dispersion = ((weight * rows.error**2).sum(axis=1) / fit.n_rows)[:, None]
    prior = fit.prior * dispersion
    unit = np.eye(fit.spec.n_mean)
    bread = on_bread @ slopes.mT
    summed = bounds.summed * slopes.any(axis=2)
    rigid = _CONSTRAINT_WEIGHT * (np.einsum("nii->ni", bread) * summed).max(axis=1)
    bread += prior[:, None] * unit + rigid[:, None, None] * summed[:, None] * summed[..., None]
    score = np.einsum("nkt,nt->nk", on_bread, rows.error) - prior * fit.theta
    return _Equations(
        np.hstack([(weight * rows.error)[:, None], on_bread, on_meat]),
        noise,
        scaled_inverse(bread),
        on_meat @ slopes.mT + (prior * dispersion)[:, None] * unit,
        score,
    )


def _sums(
    fit: Fitted, trimmed: Batch, tried: Candidates, against: Array | None, noise: Array
) -> tuple[Array, Array]:
    """Multiply each candidate's derivative by the rows of ``against``, if given; also give its H."""
    entry = fitting.Entry.EXTERNAL if tried.external else fitting.Entry.INTERNAL
    entry = entry if fit.spec.regressors.inner else fitting.Entry.OUTSIDE
    entries = np.full(len(tried.places), entry, np.int64)
    products = np.zeros((len(fit), len(entries), (noise if against is None else against).shape[1]))
    squares = np.zeros(products.shape[:2])
    series = (pack_data(fit, trimmed), np.arange(len(fit)), fit)
    given = (tried.places, tried.deltas, entries, against, noise)
    fitting.scan_interventions(own_problem(fit), *series, *given, products, squares)
    return products, squares


def _split(
    fit: Fitted, null: _Equations, tried: Candidates, products: Array
) -> tuple[Array, Array, Array]:
    """Give each candidate's score, its projection on the fit's parameters, and its H with those."""
    on_bread, on_meat = np.split(products[..., 1:], 2, axis=-1)
    absorbed = on_bread @ null.inverse
    adjusted = needs_full_likelihood(fit) | ((tried.deltas == 1) & (tried.places < _EARLY_PLACE))
    own = np.einsum("nck,nk->nc", absorbed, null.score)
    return products[..., 0] - adjusted * own, absorbed, on_meat


def scaled_scores(
    fit: Fitted, trimmed: Batch, tried: Candidates, by_weights: bool = False
) -> Array:
    """Compute each candidate's signed root statistic; 0 if the fit absorbs it.

    With ``by_weights``, its square estimates by how much the candidate would lower the fit's loss.
    """
    null = _equations(fit, trimmed, by_weights)
    products, squares = _sums(fit, trimmed, tried, null.against, null.noise)
    score, absorbed, on_meat = _split(fit, null, tried, products)
    var = squares + (absorbed * (absorbed @ null.meat - 2 * on_meat)).sum(axis=-1)
    return score / np.sqrt(np.where(var > _ABSORBED * squares, var, np.inf))


def joint_statistic(fit: Fitted, trimmed: Batch, tried: Candidates) -> Array:
    """Compute the statistic of all candidates at once; NaN if they are collinear."""
    null = _equations(fit, trimmed)
    slopes, squares = _sums(fit, trimmed, tried, None, null.noise)
    score, absorbed, on_meat = _split(fit, null, tried, slopes @ null.against.mT)
    cross = absorbed @ on_meat.mT
    cov = (slopes * null.noise[:, None]) @ slopes.mT - cross - cross.mT
    cov += absorbed @ null.meat @ absorbed.mT
    scale = np.sqrt(np.where(squares > 0, squares, np.inf))
    sizes, directions = np.linalg.eigh(cov / scale[:, None] / scale[..., None])
    turned = np.einsum("nc,ncd->nd", score / scale, directions)
    return (turned**2 / np.where(sizes > _ABSORBED, sizes, np.nan)).sum(axis=1)


def bootstrap_pvalue(statistic: Array | float, simulated: Array) -> Array:
    """Give the share of draws at least as large, counting the observed one so that it is never 0."""
    return (1 + (simulated >= np.asarray(statistic)[..., None]).sum(axis=-1)) / (1 + len(simulated))
