"""The estimating equations of a block of series, in the pieces that a sandwich is made of.

The parameters are the mean's, the variance's, and the share of extra zeros if there is one.
"""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import fitting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.full_likelihood import (
    at_point,
    derivatives,
    needs_full_likelihood,
    point_of,
)
from sk_rminar._models.recursive.fitting.packing import pack_data
from sk_rminar._models.recursive.fitting.rows import (
    Linearisation,
    linearise,
    own_problem,
    scaled_inverse,
)
from sk_rminar._models.recursive.fitting.zeros import chance_of_zero

_NUDGE = 1e-5
_LEAST_NUDGE = 1e-8
_LEAST_CHANCE = 1e-6  # of a zero, as in the search for the share


class Sandwich(NamedTuple):
    """By series."""

    cov: Array  # NaN for a parameter that is not identified
    bread: Array
    meat: Array


class EstimatingEquations(NamedTuple):
    """By series; scores are by parameter and point, and of one row each."""

    cov: Array
    bread: Array
    meat: Array
    inverse: Array  # of the bread, over the parameters that are free and identified
    scores: Array
    expected_scores: Array  # if each error were one standard deviation; 0 beyond the mean's
    expected_meat: Array  # from those, and the priors
    residuals: Array  # scaled to a mean square of about 1
    times: Array


def stage_sandwich(fit: Fitted, trimmed: Batch) -> Sandwich:
    """Compute the sandwich of the least squares stages, for a fit whose series are all modelled."""
    size = fit.spec.n_estimated
    data = pack_data(fit, trimmed)
    out = Sandwich(*np.zeros((3, len(fit), size, size)))
    fitting.covariances(
        own_problem(fit), data, np.arange(len(fit)), trimmed.length.max(), fit, *out
    )
    return out


def is_staged(fit: Fitted) -> bool:
    """Whether the stages' sandwich is the whole of it."""
    return not (fit.spec.zero_inflated or needs_full_likelihood(fit))


def cross_products(scores: Array, times: Array) -> Array:
    return (scores * times[:, None]) @ scores.mT


def equations(fit: Fitted, trimmed: Batch) -> EstimatingEquations:
    """Evaluate the estimating equations at the fit, whose series must all be modelled."""
    cov, bread, meat = stage_sandwich(fit, trimmed)
    rows = linearise(fit, trimmed)
    spec = fit.spec
    m = fit.spec.n_mean
    bounds = fit.spec.bounds()
    known = np.pad(
        ~np.isnan(np.einsum("nii->ni", cov)),
        ((0, 0), (0, int(spec.zero_inflated))),
        constant_values=True,
    )
    free = known.copy()
    free[:, :m] &= bounds.lower_signed < bounds.upper
    on_variance = rows.variance_weight * (rows.error**2 - rows.var)
    scores = np.hstack(
        [rows.slopes * (rows.mean_weight * rows.error)[:, None], rows.parts * on_variance[:, None]]
    )
    of_priors = meat[:, :m, :m] - cross_products(scores[:, :m], rows.times)
    of_priors = np.maximum(np.einsum("nii->ni", of_priors), 0.0) * (fit.prior > 0)
    if needs_full_likelihood(fit):
        scores, bread = derivatives(fit, rows)
        of_priors = fit.prior
    elif spec.zero_inflated:
        scores, bread = _with_zero_share(fit, trimmed, rows, scores, bread)
    inverse = scaled_inverse(bread * free[:, :, None] * free[:, None])
    priors = np.zeros(bread.shape)
    priors[:, range(m), range(m)] = of_priors
    if not is_staged(fit):
        meat = cross_products(scores, rows.times) + priors
        cov = np.where(known[:, :, None] & known[:, None], inverse @ meat @ inverse.mT, np.nan)
    sd, dispersion = _standard_deviations(fit, rows)
    expected = np.zeros(scores.shape)
    expected[:, :m] = rows.slopes * (rows.mean_weight * sd)[:, None]
    expected_meat = cross_products(expected, rows.times) + priors
    if needs_full_likelihood(fit):
        expected_meat = bread * dispersion[:, None, None]
    return EstimatingEquations(
        cov, bread, meat, inverse, scores, expected, expected_meat, rows.error / sd, rows.times
    )


def _standard_deviations(fit: Fitted, rows: Linearisation) -> tuple[Array, Array]:
    """Return the rows' standard deviations, rescaled to the residuals, and that factor's square."""
    var = np.maximum(rows.var, fit.floor[:, None])
    n = rows.times.sum(axis=1)
    dispersion = (rows.times * rows.error**2 / var).sum(axis=1) / np.maximum(n - fit.freedom, 1)
    dispersion = np.where(dispersion > 0, dispersion, 1.0)
    return np.sqrt(var * dispersion[:, None]), dispersion


def _with_zero_share(
    fit: Fitted, trimmed: Batch, rows: Linearisation, scores: Array, bread: Array
) -> tuple[Array, Array]:
    """Add the share's equation. Its slopes, and the variance's in the share, are differences."""

    def chance(there: Fitted, seen: Linearisation) -> Array:
        return 1 - there.kept[:, None] * (1 - chance_of_zero(seen, 1 - there.kept))

    point = point_of(fit)
    here = chance(fit, rows)
    bread = np.pad(bread, ((0, 0), (0, 1), (0, 1)))
    divisor = np.maximum(here, _LEAST_CHANCE)
    for j, nudge in enumerate(_NUDGE * np.abs(point.T) + _LEAST_NUDGE):
        there = at_point(fit, point + np.outer(nudge, np.arange(point.shape[1]) == j))
        seen = linearise(there, trimmed, slopes=False)
        bread[:, -1, j] = (rows.times * (chance(there, seen) - here) / divisor).sum(axis=1) / nudge
    change = rows.times * rows.variance_weight * (seen.var - rows.var) / nudge[:, None]
    bread[:, fit.spec.layout.variance, -1] = (rows.parts * change[:, None]).sum(axis=2)
    return np.hstack([scores, (((rows.y == 0) - here) / divisor * rows.used)[:, None]]), bread
