"""From a batch to a fit: what can be estimated, where the passes start, and how they end."""

from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, SeriesStats
from sk_rminar._fit.status import Status
from sk_rminar._forecast.small_samples import MAX_WIDENING, final_prediction_error
from sk_rminar._models.vector import likelihood
from sk_rminar._models.vector.equations import START_DECAY, VectorSample
from sk_rminar._models.vector.fitted import VectorFit, shock_variance
from sk_rminar._models.vector.grid import AlignedBatch
from sk_rminar._models.vector.limits import NO_INFORMATION, TINY
from sk_rminar._models.vector.options import build_spec
from sk_rminar._models.vector.pooling import mean_deviations, pooling_plans, with_estimated_priors
from sk_rminar._models.vector.shocks import has_common_growth, shock_loadings
from sk_rminar._models.vector.spec import VectorSpec
from sk_rminar._models.vector.stages import Iterate, Stages
from sk_rminar._spec.effects.holidays import Holidays
from sk_rminar._spec.effects.overlap import impute_overlaps
from sk_rminar._spec.families import Options

# Floors of the variances behind the weights, since a variance can be estimated as 0.
_INTEGER_FLOOR = 1e-3
_RELATIVE_FLOOR = 1e-6
# Starting values, well inside the stationary region and away from the bounds.
_START_LAG = 0.2
_START_FEEDBACK = 0.3
_START_DISPERSION = 0.5
PILOT_TOL = 1e-2  # of a fit that serves only to measure the spread between series, or to be scored
_MIN_START_SD = 0.1  # of a real-valued series, relative to its mean deviation
_MIN_PART = 1e-12  # in place of a part of the variance that is 0 at the series' mean


def _estimable(
    options: Options, sample: VectorSample, active: Array, stats: SeriesStats
) -> tuple[Array, Array]:
    """Find what the data can estimate: ``(active, status)`` by series.

    A series with too few rows for its own parameters has none active, and keeps its mean.
    """
    spec = sample.spec
    rows = sample.counted.sum(axis=1)
    plan = pooling_plans(options, sample, active)[0]
    unpenalised = plan.first.own & (plan.first.precision == 0)
    status = np.where(stats.n_known == 0, Status.EMPTY, Status.OK).astype(np.int8)
    short = rows < unpenalised.sum(axis=1) + 2 * unpenalised[:, 1:].any(axis=1)
    n_needed = unpenalised.sum() // len(rows) + plan.first.shared.sum() + 2
    if rows.sum() < n_needed or spec.min_span > sample.y.shape[1]:
        short[:] = True
    status[short & (status == Status.OK)] = Status.TOO_SHORT
    active = active & (status == Status.OK)[:, None] & (spec.needs <= sample.y.shape[1])
    # What never varies cannot be told from the intercept.
    own = plan.first.own | (plan.group >= 0) & ~plan.last.centred
    is_constant = np.zeros(active.shape, dtype=bool)
    is_flat = np.ptp(sample.inputs[:, :-1], axis=1) == 0
    constant_lags = np.tile(is_flat[sample.reads], len(spec.lags))
    is_constant[:, spec.layout.lags] = constant_lags
    is_constant[:, spec.layout.feedback] = constant_lags.all(axis=1, keepdims=True)
    is_constant[:, spec.layout.regressors] = np.ptp(sample.design.regressors, axis=2) == 0
    return active & ~(is_constant & own), status


def _starting_values(stages: Stages, stats: SeriesStats) -> Iterate:
    """The first iterate. Its weights are those of unit coefficient variances, so heavy tails do no harm."""
    sample = stages.sample
    roles = stages.mean_roles
    spec = sample.spec
    theta = np.zeros(roles.active.shape)
    lam = np.zeros(stages.variance_roles.active.shape)
    if spec.feedback or spec.links.decays:  # whose derivatives vanish without the lags
        spec.by_lag(theta)[:, 0, 0] = _START_LAG
        theta[:, spec.layout.feedback] = _START_FEEDBACK / max(len(spec.feedback), 1)
    theta *= roles.active
    theta[:, spec.decay_slice] = START_DECAY
    exposure = (sample.design.exposure * sample.counted).sum(axis=1)
    pooled = roles.shared[0]
    totals = [a.sum() if pooled else a for a in (sample.y.sum(axis=1), exposure)]
    theta[:, 0] = totals[0] / np.maximum(totals[1], TINY) / 2 * roles.active[:, 0]
    fitted = sample.at(theta)
    size = mean_deviations(sample)
    if stages.has_objective:
        lam += _START_DISPERSION
        return Iterate(theta, lam, stages.variance(theta, lam, fitted), np.zeros(len(lam), bool))
    weights = 1.0 * roles.active
    if spec.links.network is None:
        spec.by_lag(weights)[:] *= (size[:, None] / size[spec.links.reads])[:, None] ** 2
    squares = sample.lag_sums([lag.power(2) for lag in fitted.lags], weights)
    typical = np.median(np.abs(sample.x - np.median(sample.x, axis=1, keepdims=True)), axis=1)
    sd = np.maximum(typical, np.where(stats.is_integer, 1.0, size * _MIN_START_SD))
    var = sd[:, None] ** 2 + sum(squares)
    return Iterate(theta, lam, var * fitted.factors.scale**2, np.zeros(len(lam), bool))


def estimate(options: Options, batch: Batch, stats: SeriesStats, non_negative: bool) -> VectorFit:
    """Fit the model by iterated weighted least squares, or by maximum likelihood.

    Where parameters are shrunk, a rough first fit measures how far the series differ, and a second
    uses that as their prior.
    """
    spec, active = build_spec(options, batch.context, non_negative)
    effects = (own.adapted(batch) if isinstance(own, Holidays) else own for own in spec.effects)
    spec = replace(spec, effects=tuple(effects))
    grid = AlignedBatch.of(batch, spec)
    is_whole = bool(stats.is_integer.all())
    ml = is_whole and options["method"] != "4swls" and spec.variance_name == "negbin"
    centres = grid.centres(spec, options["shared_intercept"])
    if options.get("trend_stops"):
        centres = centres._replace(trend_end=grid.first + grid.y.shape[1] - 1)
    sample = VectorSample.of(spec, grid, centres)
    active, status = _estimable(options, sample, active, stats)
    modelled = status == Status.OK
    sample = sample.within(modelled[:, None])
    active[:, spec.decay_slice] = True
    plans = pooling_plans(options, sample, active)
    floor = np.where(stats.is_integer, _INTEGER_FLOOR, _RELATIVE_FLOOR * stats.typical**2)
    if spec.variance_name == "negbin":
        floor = np.full(len(floor), likelihood.MIN_MEAN)
    floor = np.maximum(floor, NO_INFORMATION)
    stages = Stages(sample, plans[0].first, plans[1].first, floor, ml)
    current = _starting_values(stages, stats)
    rounds = 2 * options["max_iter"]  # a pass of the four stages has two of each kind
    if any((plan.group >= 0).any() for plan in plans):
        current = stages.iterate(current, rounds, max(PILOT_TOL, options["tol"]))
        stages = with_estimated_priors(stages, current, plans)
        current = current._replace(n_iter=0)
    current = stages.iterate(current, rounds, options["tol"])
    status[modelled & ~current.converged & (options["max_iter"] > 1)] = Status.NOT_CONVERGED
    fitted = sample.at(current.theta)
    rows = sample.counted.sum(axis=1)
    var = stages.variance(current.theta, current.lam, fitted)
    intercept_scale = fitted.factors.base * fitted.factors.scale
    basis = spec.variance_weights(current.theta, current.lam)
    # A constant series has no shocks: its residuals only mirror the means that others lend it.
    pearson = (sample.y - fitted.mean) / np.sqrt(var) * ~stats.constant[:, None]
    share = shock_variance(spec, basis, intercept_scale, var) / var * sample.counted
    overdispersion = np.maximum(1 - fitted.mean / var, 0.0) * sample.counted
    common_growth = non_negative and is_whole and has_common_growth(pearson, overdispersion, share)
    weight = (intercept_scale * sample.counted).sum(axis=1)
    has_shared = modelled & stages.mean_roles.shared[0]
    widening = np.ones(len(rows))
    if options["parameter_uncertainty"]:
        regression = stages.mean_regression(current.theta, fitted, current.var)
        own, common = regression.system(stages.mean_roles).degrees_of_freedom()
        used = own + common / len(rows)
        widening = final_prediction_error(rows, used, stages.variance_roles.is_joint)
    theta = current.theta.copy()
    lam = current.lam.copy()
    _fall_back(spec, theta, lam, ~modelled, grid.y / sample.design.exposure)
    impute_overlaps(theta, spec.effects, spec.effect_slices, batch.context.calendar)
    return VectorFit(
        spec,
        centres,
        stages.mean_roles,
        stages.variance_roles,
        theta,
        lam,
        loadings=shock_loadings(pearson, overdispersion if common_growth else share),
        start=sample.start,
        floor=floor,
        widening=np.minimum(widening, MAX_WIDENING),
        intercept_rows=np.where(has_shared, rows.sum(), stats.n_known),
        intercept_weight=np.where(has_shared, weight.sum(), np.where(modelled, weight, np.inf)),
        is_integer=stats.is_integer & (options["support"] != "real"),
        n_known=stats.n_known,
        status=status,
        n_iter=-(-current.n_iter // 2),
        ml=ml,
        simulates=options["distribution"] == "moment",
        common_growth=common_growth,
    )


def _fall_back(spec: VectorSpec, theta: Array, lam: Array, rows: Array, rates: Array) -> None:
    """Give these rows, in place, a constant mean, with the sample's variance on the first parameter."""
    known = np.ma.masked_invalid(rates[rows])
    mean = known.mean(axis=1).filled(0.0)
    var = known.var(axis=1).filled(0.0)
    theta[rows, : spec.decay_slice.start] = 0.0
    lam[rows] = 0.0
    theta[rows, 0] = mean
    if lam.size and rows.any():
        tied, first = spec.variance.table[:2, [0, -2, -1]]
        # These are both the features 1, μ and μ², and the powers of the coefficient.
        powers = mean[:, None] ** np.arange(3)
        given, unit = (np.einsum("ib,bp,ip->i", powers, part, powers) for part in (tied, first))
        excess = np.maximum(np.maximum(var, np.abs(mean)) - given, 0)
        lam[rows, 0] = excess / np.maximum(unit, _MIN_PART)
