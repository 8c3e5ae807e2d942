"""Which parameters the series share, and the priors that shrink the others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.vector.blocks import ParameterRoles
from sk_rminar._models.vector.equations import VectorSample
from sk_rminar._models.vector.stages import Iterate, Stages
from sk_rminar._models.vector.variance_components import estimate_precision
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.families import Options

# A factor on a season's prior under method="ml", where it only keeps a phase of zeros finite.
_ML_SEASON_PRECISION = 1e-4


class PoolingPlan(NamedTuple):
    """The roles of one stage's parameters: in a ``first`` fit without shrinkage, and in the ``last``."""

    first: ParameterRoles
    last: ParameterRoles
    group: Array  # by parameter, those whose spread is estimated together; -1 for none
    unit: Array  # by series and parameter, the factor on its group's precision


def mean_deviations(sample: VectorSample) -> Array:
    """By series, the mean distance from the mean, which heavy tails inflate less than a variance."""
    size = np.abs(sample.x - sample.x.mean(axis=1, keepdims=True)).mean(axis=1)
    return np.where(size > 0, size, 1.0)


def _pooling_plan(
    options: Options, active: Array, kind: Array, precision: Array, ratio: Array, lag: Array
) -> PoolingPlan:
    """Give each parameter of one stage its role, from the options and its ``kind``.

    A kind is "intercept", "decay", "cross" for another series' lag, "one_cycle" for a season seen
    less than twice, which cannot be told from a series' own outbreak, or "other". ``precision`` is
    that of the fixed priors, and ``ratio`` the unit of a cross coefficient's precision.
    """
    pooling = options["pooling"] if len(active) > 1 else "local"
    if pooling == "auto":
        pooling = "local" if options["neighbours"] is None else "partial"
    cross = kind == "cross"
    always = (kind == "decay") | ((kind == "intercept") & bool(options["shared_intercept"]))
    always |= (kind == "one_cycle") & (pooling != "local")
    pooled = (kind == "other") & (pooling != "local")
    shared = always | pooled
    none = np.zeros(len(kind), dtype=bool)
    common_precision = precision.min(axis=0) * shared
    precision = precision * ~shared
    group = np.full(len(kind), -1)
    automatic = isinstance(options["shrinkage"], str)
    if not automatic:
        precision = precision + float(options["shrinkage"] or 0) * cross * ratio
    first = last = ParameterRoles(active, shared, none, precision, common_precision)
    if pooling == "partial":
        last = replace(last, shared=always, centred=pooled)
        group[pooled] = np.arange(pooled.sum())
    if automatic:
        first = replace(first, active=active & ~cross)
        group[cross] = group.max(initial=-1) + 1 + np.unique(lag[cross], return_inverse=True)[1]
    return PoolingPlan(first, last, group, np.where(cross, ratio, 1.0))


def pooling_plans(
    options: Options, sample: VectorSample, active: Array
) -> tuple[PoolingPlan, PoolingPlan]:
    """Plan the mean stage and the variance stage.

    A coefficient between two series is shrunk in units of their sizes. The variance of a
    coefficient is pooled as the coefficient is.
    """
    spec = sample.spec
    links = spec.links
    size = mean_deviations(sample)
    kind = np.full(spec.n_mean, "other", dtype=object)
    lag = np.zeros(spec.n_mean, dtype=int)
    ratio = np.ones(active.shape)
    lags = spec.layout.lags
    kind[0] = "intercept"
    kind[spec.decay_slice] = "decay"
    lag[lags] = np.repeat(spec.lags, links.n_slots)
    if links.network is None:
        kind[lags] = (["other"] + ["cross"] * (links.n_slots - 1)) * len(spec.lags)
        ratio[:, lags] = np.tile((size[links.reads] / size[:, None]) ** 2, len(spec.lags))
    period = spec.by_parameter(lambda effect: effect.min_length) - 1
    kind[2 * period > sample.y.shape[1]] = "one_cycle"
    precision = np.tile(spec.prior.precision, (len(size), 1))
    if options["method"] == "ml":
        is_season = spec.by_parameter(lambda effect: isinstance(effect, Season)) > 0
        precision[:, is_season] *= _ML_SEASON_PRECISION
    if not spec.non_negative:
        precision /= size[:, None] ** 2
    mean_plan = _pooling_plan(options, active, kind, precision, ratio, lag)
    term = spec.part_terms
    parts = np.where(term >= 0, active[:, term], active[:, :1])
    kind = np.where(term >= 0, kind[term], "other")
    variance_plan = _pooling_plan(options, parts, kind, 0.0 * parts, ratio[:, term] ** 2, lag[term])
    return mean_plan, variance_plan


def with_estimated_priors(
    stages: Stages, current: Iterate, plans: tuple[PoolingPlan, PoolingPlan]
) -> Stages:
    """The stages of the last fit, with prior precisions estimated from the first (empirical Bayes)."""
    fitted = stages.sample.at(current.theta)
    regressions = (
        stages.mean_regression(current.theta, fitted, current.var),
        stages.variance_regression(current.theta, current.lam, fitted, current.var),
    )
    all_roles = []
    for regression, plan in zip(regressions, plans, strict=True):
        roles = plan.last
        if (plan.group >= 0).any():
            precision = estimate_precision(regression, roles, plan.group, plan.unit)
            roles = replace(roles, precision=precision)
        all_roles.append(roles)
    return replace(stages, mean_roles=all_roles[0], variance_roles=all_roles[1])
