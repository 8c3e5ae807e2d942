"""The covariance of the parameters that a panel shares.

Series that meet the same shocks hold less information than as many independent ones. Where the
residuals show such shocks, the scores of each time are summed before they are squared.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._models.recursive.fitting.equations import equations, is_staged, stage_sandwich
from sk_rminar._models.recursive.fitting.few_rows import blend, may_be_brief, model_share
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.rows import map_modelled, scaled_inverse
from sk_rminar._models.recursive.fitting.serial import tested_effects, with_shared_dependence
from sk_rminar._warnings import warn

# Chances that independent series are taken for dependent ones, which only widens the errors: by the
# mean correlation of their residuals, and by any parameter's summed scores.
_FALSE_CORRELATION = 0.02
_FALSE_EXCESS = 0.005
FEWEST_TIMES = 8  # from fewer, the size of the shocks cannot be told
_UPPER_TAIL = 0.975  # errors are widened so that this normal quantile reaches Student's


class SharedErrors(NamedTuple):
    cov: Array  # NaN if there are shared shocks, and too few times to measure them
    # To the estimates that an intercept for each series would give. On short series those are
    # biased one way and the pooled ones the other, and more series shrink neither bias.
    drift: Array


class _Sums(NamedTuple):
    """Of each row's influence on the shared parameters, as observed or as the model expects it."""

    expected_cov: Array
    expected_fourth: Array
    # By time.
    observed: Array
    expected: Array
    expected_squares: Array
    residuals: Array
    residual_squares: Array
    rows: Array


def _projection(bread: Array, own: Array) -> Array:
    """From a series' equations to the shared ones, with its own parameters partialled out."""
    slopes = bread[:, ~own][:, :, own] @ scaled_inverse(bread[:, own][:, :, own])
    return np.eye(len(own))[~own] - slopes @ np.eye(len(own))[own]


def _independent(fit: Fitted, batch: Batch, own: Array, n_jobs: int | None) -> tuple[Array, Array]:
    """The inverse of the summed bread, and the covariance if series are independent."""

    def work(_: Array, part: Fitted, trimmed: Batch) -> Array:
        _, bread, meat = (stage_sandwich if is_staged(fit) else equations)(part, trimmed)[:3]
        project = _projection(bread, own)
        return np.stack([(project @ bread)[..., ~own], project @ meat @ project.mT]).sum(axis=1)

    bread, meat = np.sum(map_modelled(work, fit, batch, n_jobs), axis=0)
    inverse = scaled_inverse(bread)
    return inverse, inverse @ meat @ inverse.T


def _sum_by_time(
    fit: Fitted, batch: Batch, own: Array, inverse: Array, n_jobs: int | None
) -> _Sums:
    whole = fit.trim(batch)
    spans = np.unique(np.column_stack([whole.first_step, whole.length]), axis=0)
    steps = np.unique(ragged_range(*spans.T))

    def work(_: Array, part: Fitted, trimmed: Batch) -> _Sums:
        found = equations(part, trimmed)
        influence = inverse @ _projection(found.bread, own)
        observed = influence @ found.scores
        expected = influence @ found.expected_scores
        place = np.searchsorted(steps, trimmed.first_step)[:, None] + np.arange(
            found.times.shape[1]
        )
        place = np.minimum(place, len(steps) - 1).ravel()  # the padding holds zeros

        def by_time(values: Array) -> Array:
            return np.bincount(place, values.ravel(), len(steps))

        each = (
            np.array([by_time(v) for v in a.swapaxes(0, 1)])
            for a in (observed, expected, expected**2)
        )
        return _Sums._make(
            [
                (influence @ found.expected_meat @ influence.mT).sum(axis=0),
                np.square(expected**2).sum(axis=(0, 2)),
                *each,
                *map(by_time, (found.residuals, found.residuals**2, found.times)),
            ]
        )

    return _Sums._make(
        sum(parts) for parts in zip(*map_modelled(work, fit, batch, n_jobs), strict=True)
    )


def _effective_times(by_time: Array, n_times: int) -> Array:
    """By parameter, Satterthwaite's number of times, from what each adds to its variance."""
    spread = (by_time**2).sum(axis=1)
    return np.where(spread > 0, by_time.sum(axis=1) ** 2 / np.maximum(spread, 1e-300), n_times)


def _has_shared_shocks(sums: _Sums, independent: Array, n_times: int) -> bool:
    """Test whether the series' residuals or scores move together."""
    pairs = sums.rows * (sums.rows - 1)
    if not pairs.any():
        return False
    # Of independent series, each time's squared sum is about its variance times a chi-square.
    excess = (sums.residuals**2 - sums.residual_squares).sum() / np.sqrt(2 * pairs.sum())
    freedom = pairs.sum() / pairs.max()
    correlated = freedom + excess * np.sqrt(2 * freedom) > stats.chi2.isf(
        _FALSE_CORRELATION, freedom
    )
    variances = np.diag(independent)
    times = _effective_times(sums.expected_squares, n_times)
    most = variances * stats.chi2.isf(_FALSE_EXCESS / len(variances), times) / times
    return bool(correlated or ((sums.observed**2).sum(axis=1) > most).any())


def shared_errors(fit: Fitted, batch: Batch, own: Array, n_jobs: int | None) -> SharedErrors:
    """Estimate the errors of the parameters that are not each series' ``own``."""
    if own.all():
        return SharedErrors(np.zeros((0, 0)), np.zeros(0))
    inverse, independent = _independent(fit, batch, own, n_jobs)
    sums = _sum_by_time(fit, batch, own, inverse, n_jobs)
    n_times = int(np.count_nonzero(sums.rows))
    drift = sums.observed.sum(axis=1)
    dependent = _has_shared_shocks(sums, independent, n_times)
    brief = (
        model_share(sums.expected_squares.sum(axis=1), sums.expected_fourth)
        * may_be_brief(fit.spec)[~own]
    )
    independent = blend(independent, sums.expected_cov, brief)
    effects = np.flatnonzero(tested_effects(fit.spec)[~own[: fit.spec.n_mean]])
    seen = sums.rows > 0
    by_time = np.vstack([sums.residuals, sums.expected[effects]])[:, seen] / np.sqrt(
        sums.rows[seen]
    )

    def serial(cov: Array) -> Array:
        first = fit.take(np.flatnonzero(fit.modelled)[:1])
        return with_shared_dependence(first, cov, effects, by_time[0], by_time[1:])

    if not dependent:
        return SharedErrors(serial(independent), drift)
    products = (sums.residuals**2 - sums.residual_squares).sum() / (
        sums.rows * (sums.rows - 1)
    ).sum()
    correlation = float(np.clip(products * sums.rows.sum() / sums.residual_squares.sum(), 0, 1))
    if n_times < FEWEST_TIMES:
        warn(
            f"The series' errors move together, and {n_times} times are too few to tell how much. So the "
            f"shared parameters get no standard errors. Those need at least {FEWEST_TIMES} times."
        )
        return SharedErrors(independent * np.nan, drift)
    return SharedErrors(serial(_with_shocks(sums, independent, correlation, n_times)), drift)


def _with_shocks(sums: _Sums, independent: Array, correlation: float, n_times: int) -> Array:
    """Return the covariance clustered by time, widened for the few times that it rests on.

    A parameter that rests on very few is judged as if all pairs of series were equally correlated.
    """
    by_time = (1 - correlation) * sums.expected_squares + correlation * sums.expected**2
    share = model_share(by_time.sum(axis=1), (by_time**2).sum(axis=1))
    model = (1 - correlation) * sums.expected_cov + correlation * sums.expected @ sums.expected.T
    cov = blend(sums.observed @ sums.observed.T, model, share)
    times = _effective_times(by_time, n_times)
    freedom = np.maximum(share * n_times + (1 - share) * times - 2, 1)
    widening = (stats.t.ppf(_UPPER_TAIL, freedom) / stats.norm.ppf(_UPPER_TAIL)) ** 2 * (
        1 + 2 / freedom
    )
    least = np.diag(independent)
    found = np.diag(cov)
    cov = cov + np.diag(np.maximum(least - found, 0.0))
    ratio = np.sqrt(
        (least + widening * np.maximum(found - least, 0.0)) / np.maximum(np.diag(cov), 1e-300)
    )
    return cov * np.outer(ratio, ratio)
