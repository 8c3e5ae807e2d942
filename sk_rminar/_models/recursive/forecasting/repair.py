"""Hold each series' law to the fit's own residuals, and mend those that are plainly wrong.

Two moments can miss in two ways. A tied variance can be far too small. And one wild value can make
the variance so large that the law becomes a heap at zero.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.law import Law
from sk_rminar._kernels import probabilities
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.sample import (
    HALF_WIDTH,
    ResidualSums,
    informative_residuals,
    residual_sums,
)
from sk_rminar._spec.observations import Residuals
from sk_rminar._spec.observations.empirical import Empirical
from sk_rminar._spec.observations.outliers import bulk_and_tail
from sk_rminar._spec.variance import basis_weights

_INTERVAL = np.array([0.1, 0.9])
_LEAST_COVERAGE = 0.62  # of that interval in the sample; far enough below 80% to be no accident
# A law is looked at closely if the normal interval holds less than this, or if its variance rests
# on a few rows (the mean of min(z², 1) is 0.52 for a normal law) and is well above the mean.
_SUSPECT_COVERAGE = 0.72
_CONCENTRATED = 0.25
_OVERDISPERSED = 2.0
LEAST_ROWS = 8  # of a sample that is to refute anything
_INFLATED_DISPERSION = 0.47  # a mean of min(z², 1) below it calls for a look at the likelihood
_DISPERSION_FACTORS = 3.0 ** -np.arange(13)
_MOST_SURPRISE = 12.0  # minus the log probability of a row; a right law gives more once in 100,000
# Of the log-likelihood. Near a unit root a dispersion compounds, so there Akaike's rule is enough.
_LEAST_DISPERSION_GAIN = 5.0
_AKAIKE_GAIN = 1.0
_NEAR_UNIT_ROOT = 0.9
# A variance this many times the mean, and the squared residuals, is the scale's doing.
_INFLATED = 4.0
# of the log-likelihood, for a tail to replace the law
_LEAST_GAIN = 10.0
_GAIN_PER_ROW = 0.25
_MAX_LOG_TERM = 50.0  # in size, so that no single row decides between two laws
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # odd, with well-mixed bits


def widening(fit: Fitted, sums: ResidualSums) -> Array:
    """By series, the factor on a variance that is wholly tied to the mean and is far off.

    It can be much too small in any model, and much too large where effects multiply it.
    """
    tied = ~fit.lam.any(axis=1) & fit.spec.variance.tied.any()
    judged = tied & (sums.rows >= LEAST_ROWS) & (not fit.spec.observation.is_fitted)
    needed = sums.squares / np.maximum(sums.rows, 1)
    coverage = sums.inside / np.maximum(sums.rows, 1)
    share = np.interp(coverage, [_LEAST_COVERAGE, _SUSPECT_COVERAGE], [1.0, 0.0])
    factor = np.where(judged & (share > 0), np.maximum(needed, 1.0) ** share, 1.0)
    inflated = judged & (sums.var > _INFLATED * sums.mean) & fit.non_negative
    inflated &= (needed < 1 / _INFLATED) & bool(fit.spec.effects)
    poisson = sums.mean / np.where(inflated, sums.var, 1.0)
    return np.where(inflated, np.maximum(needed, poisson), factor)


def _is_suspect(fit: Fitted, sums: ResidualSums) -> Array:
    """Mark the series whose residual sums call for a closer look at the law."""
    heaped = (sums.capped_squares < _CONCENTRATED * sums.rows) & (
        sums.var > _OVERDISPERSED * sums.mean
    )
    narrow = sums.inside < _SUSPECT_COVERAGE * sums.rows
    # Held up by a multiplicative model's leading 1.
    too_high = (fit.mean < fit.spec.dynamics.base) & (fit.theta[:, 0] >= 0)
    return (sums.rows >= LEAST_ROWS) & (heaped | narrow | (too_high & fit.non_negative))


def shaped_components(
    shapes: Array, rows: Array, mean: Array, var: Array, non_negative: Array
) -> tuple[Array, Array]:
    """``(counts, components)`` of the cells that have these rows of ``shapes``."""
    counts = np.count_nonzero(shapes[..., 0], axis=1)[rows]
    out = np.empty((counts.sum(), 3))
    probabilities.shape_components(np.ascontiguousarray(shapes), rows, mean, var, non_negative, out)
    return counts, out


def _merged(seen: Residuals) -> Residuals:
    """Merge equal rows. Most suspect series are sparse, and repeat a few rows many times."""
    key = seen.owner.astype(np.uint64)
    for column in (seen.y, seen.mean, seen.var):
        key = (key ^ (key >> np.uint64(29)) ^ column.view(np.uint64)) * _HASH_MULTIPLIER
    codes, distinct = pd.factorize(key)
    rows = np.empty(len(distinct), dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    y, mean, var, owner = (column[rows] for column in seen[:4])
    return Residuals(y, mean, var, owner, seen.n_laws, np.bincount(codes))


def _coverage(law: Law, seen: Residuals) -> Array:
    low, high = law.quantiles(_INTERVAL, tolerance=0.01).T
    return seen.sums((low <= seen.y) & (seen.y <= high)) / np.maximum(seen.sums(1.0), 1)


def _log_likelihood(law: Law, seen: Residuals) -> Array:
    return seen.sums(np.clip(law.log_density(seen.y), -_MAX_LOG_TERM, _MAX_LOG_TERM))


def has_heaped_intercept(fit: Fitted) -> Array:
    """By series, whether the intercept varies more than a geometric count."""
    return fit.modelled & (fit.basis[:, 0] > fit.theta[:, 0] * (1 + fit.theta[:, 0]))


def refutes_thinning(fit: Fitted, batch: Batch, n_jobs: int | None) -> Array:
    """Mark the series whose sample lies too often outside the central interval of a thinning's law.

    Arrivals with a small mean and a large variance are a heap at zero with rare bursts. They can
    match the variance of a series that moves at every step, but not its shape.
    """
    refuted = np.zeros(len(fit), dtype=bool)
    if fit.spec.dynamics.operator == "product" or not fit.spec.is_autoregression:
        return refuted
    mean = fit.theta[:, 0]
    var = fit.basis[:, 0]
    if len(rows := np.flatnonzero(has_heaped_intercept(fit))):
        own = fit.take(rows)
        seen = informative_residuals(own, batch.take(rows), n_jobs)
        arrivals = Law.of_moments(mean[rows], var[rows], own.non_negative, own.is_integer)
        low, high = arrivals.quantiles(_INTERVAL)[seen.owner].T
        reach = HALF_WIDTH * np.sqrt(np.maximum(seen.var - var[rows][seen.owner], 0))
        beyond_survivors = seen.y - seen.mean + mean[rows][seen.owner]
        inside = (low - reach - 0.5 <= beyond_survivors) & (beyond_survivors <= high + reach + 0.5)
        n_rows = seen.sums(1.0)
        refuted[rows] = (n_rows >= LEAST_ROWS) & (seen.sums(inside) < _SUSPECT_COVERAGE * n_rows)
    return refuted


def temper_dispersion(
    fit: Fitted, sample: Batch, n_jobs: int | None, name: str = "dispersion"
) -> Fitted:
    """Lower a dispersion that a few rows have inflated, to the one of the highest likelihood.

    Moments estimate it as a mean of squared ratios, so a launch after zeros can make it thousands.
    Rows with a mean below 1 are left out, since their zeros suit any large dispersion.
    ``name`` is the variance's parameter on the squared mean.
    """
    if name not in fit.spec.variance.parts or not fit.spec.is_plain_law:
        return fit
    column = list(fit.spec.variance.parts).index(name)
    sums = residual_sums(fit, sample, n_jobs)
    is_suspect = (sums.rows >= LEAST_ROWS) & (
        sums.capped_squares < _INFLATED_DISPERSION * sums.rows
    )
    rows = np.flatnonzero(is_suspect & (fit.lam[:, column] > 0))

    def scaled(rows: Array, factor: Array | float) -> Fitted:
        own = fit.take(rows)
        own.lam[:, column] *= factor
        terms = own.theta[:, : fit.spec.n_terms]
        return replace(own, basis=basis_weights(fit.spec.variance.table, terms, own.lam))

    def log_likelihood(rows: Array, factor: float) -> Array:
        own = scaled(rows, factor)
        seen = _merged(informative_residuals(own, sample.take(rows), n_jobs))
        support = own.non_negative[seen.owner], own.is_integer[seen.owner]
        terms = Law.of_moments(seen.mean, seen.var, *support).log_density(seen.y)
        return seen.sums(np.fmax(terms, -_MOST_SURPRISE) * (seen.mean >= 1))

    found = np.full((len(_DISPERSION_FACTORS), len(fit)), -np.inf)
    for step, factor in enumerate(_DISPERSION_FACTORS):
        if not len(rows):
            break
        found[step, rows] = log_likelihood(rows, factor)
        rows = rows[found[step, rows] > found[step - 1, rows]]
    least_gain = np.where(fit.persistence > _NEAR_UNIT_ROOT, _AKAIKE_GAIN, _LEAST_DISPERSION_GAIN)
    rows = np.flatnonzero(found.max(axis=0) > found[0] + least_gain)
    factors = _DISPERSION_FACTORS[found[:, rows].argmax(axis=0)]
    return fit.with_rows(rows, scaled(rows, factors)) if len(rows) else fit


def repair_laws(fit: Fitted, batch: Batch, n_jobs: int | None) -> Array | None:
    """By series, the shape for a law that the residuals contradict, or zeros. None if all stand."""
    if fit.spec.observation.is_fitted or not fit.spec.is_plain_law:
        return None
    rows = np.flatnonzero(_is_suspect(fit, residual_sums(fit, batch, n_jobs)))
    if not len(rows):
        return None
    own = fit.take(rows)
    seen = _merged(informative_residuals(own, batch.take(rows), n_jobs))
    support = own.non_negative[seen.owner], own.is_integer[seen.owner]
    plain = Law.of_moments(seen.mean, seen.var, *support)
    two_parts = bulk_and_tail(seen, own.non_negative)
    tailed = Law.of_runs(
        *shaped_components(two_parts, seen.owner, seen.mean, seen.var, support[0]), *support
    )
    gain = _log_likelihood(tailed, seen) - _log_likelihood(plain, seen)
    # Drawn coefficients give a lumpy law with a tail of its own, which two moments do not stand for.
    drawn = fit.spec.observation.sampler == "structural" and fit.spec.dynamics.operator == "product"
    has_tail = (gain > _LEAST_GAIN + _GAIN_PER_ROW * seen.sums(1.0)) & (not drawn)
    missed = np.where(has_tail, _coverage(tailed, seen), _coverage(plain, seen)) < _LEAST_COVERAGE
    if not (has_tail | missed).any():
        return None
    empirical = Empirical().components(Empirical().fit(seen)) if missed.any() else two_parts
    repairs = np.zeros((len(fit), *empirical.shape[1:]))
    repairs[rows[has_tail], :2] = two_parts[has_tail]
    repairs[rows[missed]] = empirical[missed]
    return repairs
