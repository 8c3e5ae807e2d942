"""From a batch to a fit: who shares which parameter, where the passes start, and how they end."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, SeriesStats
from sk_rminar._fit.status import Status
from sk_rminar._forecast.small_samples import MAX_WIDENING, SHORT_SERIES, final_prediction_error
from sk_rminar._models.vector import likelihood
from sk_rminar._models.vector.blocks import Blocks, Sharing
from sk_rminar._models.vector.equations import START_DECAY, Sample, variance_weights
from sk_rminar._models.vector.fitted import VectorFit, shock_variance
from sk_rminar._models.vector.grid import Grid
from sk_rminar._models.vector.shocks import shock_loadings
from sk_rminar._models.vector.spec import VectorSpec
from sk_rminar._models.vector.spread import fitted_pull
from sk_rminar._models.vector.stages import Estimates, Stages
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.families import Options

# of a weight's variance, which can be estimated as 0
_WHOLE_FLOOR = 1e-3
_RELATIVE_FLOOR = 1e-6
_FLAT = 1e-4  # of a season's prior under a likelihood, which only keeps a dead phase finite
_START_LAG = 0.2
_START_FEEDBACK = 0.3
_START_DISPERSION = 0.5
_ROUGH = 1e-2  # the tolerance of a fit that serves only to measure the spread between series
_ROWS_PER_PARAMETER = 20  # below it the error in the estimates shows in coverage


class Plan(NamedTuple):
    """The parameters of one stage: first as they are pooled outright, then as they are shrunk."""

    first: Sharing
    last: Sharing
    group: Array  # by parameter, those whose spread is estimated together; -1 for none
    unit: Array


def pooling_of(o: Options, n_series: int) -> str:
    if n_series == 1:
        return "local"
    automatic = "local" if o["neighbours"] is None else "partial"
    return automatic if o["pooling"] == "auto" else o["pooling"]


def _sizes(sample: Sample) -> Array:
    """By series, the mean distance from the mean, which heavy tails inflate less than a variance."""
    size = np.abs(sample.x - sample.x.mean(axis=1, keepdims=True)).mean(axis=1)
    return np.where(size > 0, size, 1.0)


def _plan(o: Options, active: Array, kind: Array, pull: Array, ratio: Array, lag: Array) -> Plan:
    """``kind`` is by parameter: "intercept", "decay", "cross" for another series' lag, "brief" for a
    season seen less than twice, which cannot be told from a series' own outbreak, or "other".
    """
    pooling = pooling_of(o, len(active))
    cross = kind == "cross"
    always = (kind == "decay") | ((kind == "intercept") & bool(o["shared_intercept"]))
    always |= (kind == "brief") & (pooling != "local")
    pooled = (kind == "other") & (pooling != "local")
    shared = always | pooled
    none = np.zeros(len(kind), dtype=bool)
    common_pull = pull.min(axis=0) * shared
    pull = pull * ~shared
    group = np.full(len(kind), -1)
    automatic = isinstance(o["shrinkage"], str)
    if not automatic:
        pull = pull + float(o["shrinkage"] or 0) * cross * ratio
    first = last = Sharing(active, shared, none, pull, common_pull)
    if pooling == "partial":
        last = replace(last, shared=always, centred=pooled)
        group[pooled] = np.arange(pooled.sum())
    if automatic:
        first = replace(first, active=active & ~cross)
        group[cross] = group.max(initial=-1) + 1 + np.unique(lag[cross], return_inverse=True)[1]
    return Plan(first, last, group, np.where(cross, ratio, 1.0))


def _plans(o: Options, sample: Sample, active: Array) -> tuple[Plan, Plan]:
    """A coefficient between two series is shrunk in units of their sizes."""
    spec = sample.spec
    links = sample.spec.links
    size = _sizes(sample)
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
    kind[2 * period > sample.y.shape[1]] = "brief"
    pull = np.tile(spec.prior.precision, (len(size), 1))
    if o["method"] == "ml":
        pull[:, spec.by_parameter(lambda effect: isinstance(effect, Season)) > 0] *= _FLAT
    if not spec.non_negative:
        pull /= size[:, None] ** 2
    of_mean = _plan(o, active, kind, pull, ratio, lag)
    term = spec.part_terms
    parts = np.where(term >= 0, active[:, term], active[:, :1])
    kind = np.where(term >= 0, kind[term], "other")
    return of_mean, _plan(o, parts, kind, 0.0 * parts, ratio[:, term] ** 2, lag[term])


def _supported(
    o: Options, sample: Sample, active: Array, facts: SeriesStats
) -> tuple[Array, Array]:
    """``(active, status)``. A series with too few rows for its own parameters keeps its mean."""
    spec = sample.spec
    rows = sample.counted.sum(axis=1)
    plan = _plans(o, sample, active)[0]
    alone = plan.first.own & (plan.first.pull == 0)
    status = np.where(facts.n_known == 0, Status.EMPTY, Status.OK).astype(np.int8)
    short = rows < alone.sum(axis=1) + 2 * alone[:, 1:].any(axis=1)
    n_needed = alone.sum() // len(rows) + plan.first.shared.sum() + 2
    if rows.sum() < n_needed or spec.min_span > sample.y.shape[1]:
        short[:] = True
    status[short & (status == Status.OK)] = Status.TOO_SHORT
    active = active & (status == Status.OK)[:, None] & (spec.needs <= sample.y.shape[1])
    # What never varies cannot be told from the intercept.
    own = plan.first.own | (plan.group >= 0) & ~plan.last.centred
    still = np.zeros(active.shape, dtype=bool)
    still[:, spec.layout.lags] = np.tile(
        np.ptp(sample.inputs[..., :-1], axis=2) == 0, len(spec.lags)
    )
    still[:, spec.layout.feedback] = still[:, spec.layout.lags].all(axis=1, keepdims=True)
    still[:, spec.layout.regressors] = np.ptp(sample.design.regressors, axis=2) == 0
    return active & ~(still & own), status


def _start(stages: Stages, facts: SeriesStats) -> Estimates:
    """The first weights are those of unit variances, which no heavy tail can upset."""
    sample = stages.sample
    sharing = stages.of_mean
    spec = stages.sample.spec
    theta = np.zeros(sharing.active.shape)
    lam = np.zeros(stages.of_variance.active.shape)
    if spec.feedback or spec.links.decays:  # whose derivatives vanish without the lags
        spec.by_lag(theta)[:, 0, 0] = _START_LAG
        theta[:, spec.layout.feedback] = _START_FEEDBACK / max(len(spec.feedback), 1)
    theta *= sharing.active
    theta[:, spec.decay_slice] = START_DECAY
    exposure = (sample.design.exposure * sample.counted).sum(axis=1)
    pooled = sharing.shared[0]
    totals = [a.sum() if pooled else a for a in (sample.y.sum(axis=1), exposure)]
    theta[:, 0] = totals[0] / np.maximum(totals[1], 1e-300) / 2 * sharing.active[:, 0]
    found = sample.at(theta)
    size = _sizes(sample)
    if stages.has_objective:
        lam += _START_DISPERSION
        return Estimates(theta, lam, stages.variance(theta, lam, found), np.zeros(len(lam), bool))
    squares = found.features[:, spec.layout.lags] ** 2 * sharing.active[:, spec.layout.lags, None]
    if spec.links.network is None:
        squares *= np.tile(size[:, None] / size[spec.links.reads], len(spec.lags))[..., None] ** 2
    typical = np.median(np.abs(sample.x - np.median(sample.x, axis=1, keepdims=True)), axis=1)
    var = np.maximum(typical, np.where(facts.is_integer, 1.0, size / 10))[
        :, None
    ] ** 2 + squares.sum(1)
    return Estimates(theta, lam, var * found.factors.scale**2, np.zeros(len(lam), bool))


def _shrunk(stages: Stages, now: Estimates, plans: tuple[Plan, Plan]) -> Stages:
    """With the spreads that the scores show, at the fit that allows none."""
    found = stages.sample.at(now.theta)
    each = (
        stages.mean_equations(now.theta, found, now.var),
        stages.variance_equations(now.theta, now.lam, found, now.var),
    )
    sharings = []
    for equations, plan in zip(each, plans, strict=True):
        sharing = plan.last
        if (plan.group >= 0).any():
            sharing = replace(sharing, pull=fitted_pull(equations, sharing, plan.group, plan.unit))
        sharings.append(sharing)
    return replace(stages, of_mean=sharings[0], of_variance=sharings[1])


def _widening(o: Options, stages: Stages, now: Estimates) -> Array:
    """Akaike's final prediction error, as for one series."""
    rows = stages.sample.counted.sum(axis=1)
    found = stages.sample.at(now.theta)
    information = stages.mean_equations(now.theta, found, now.var).information
    own, common = Blocks(information, stages.of_mean).freedom()
    k = own + common / len(rows)
    wanted = o["parameter_uncertainty"]
    if isinstance(wanted, str):
        wanted = (rows < SHORT_SERIES) | (rows < _ROWS_PER_PARAMETER * k)
    factor = final_prediction_error(rows, k, pooled=stages.of_variance.is_joint)
    return np.where(wanted, np.minimum(factor, MAX_WIDENING), 1.0)


def estimate(
    o: Options, spec: VectorSpec, active: Array, batch: Batch, facts: SeriesStats
) -> VectorFit:
    grid = Grid.of(batch)
    ml = o["method"] == "ml"
    centres = grid.centres(spec, o["shared_intercept"])
    sample = Sample.of(spec, grid, centres)
    active, status = _supported(o, sample, active, facts)
    modelled = status == Status.OK
    sample = sample.within(modelled[:, None])
    active[:, spec.decay_slice] = True
    plans = _plans(o, sample, active)
    floor = np.where(facts.is_integer, _WHOLE_FLOOR, _RELATIVE_FLOOR * facts.typical**2)
    if spec.variance_name == "negbin":
        floor = np.full(len(floor), likelihood.LEAST_MEAN)
    stages = Stages(sample, plans[0].first, plans[1].first, floor := np.maximum(floor, 1e-200), ml)
    # a pass has two stages of each kind
    now = _start(stages, facts)
    rounds = 2 * o["max_iter"]
    if any((plan.group >= 0).any() for plan in plans):
        now = stages.settle(now, rounds, max(_ROUGH, o["tol"]))
        stages = _shrunk(stages, now, plans)
        now = now._replace(n_iter=0)
    now = stages.settle(now, rounds, o["tol"])
    status[modelled & ~now.converged & (o["max_iter"] > 1)] = Status.NOT_CONVERGED
    found = sample.at(now.theta)
    rows = sample.counted.sum(axis=1)
    var = stages.variance(now.theta, now.lam, found)
    carrier = found.factors.base * found.factors.scale
    shock = shock_variance(spec, variance_weights(spec, now.theta, now.lam), carrier, var)
    # A constant series has no shocks: its residuals only mirror the means that others lend it.
    pearson = (sample.y - found.mean) / np.sqrt(var) * ~facts.constant[:, None]
    seen = (carrier * sample.counted).sum(axis=1)
    theta = now.theta.copy()
    lam = now.lam.copy()
    _fall_back(spec, theta, lam, ~modelled, grid.y / sample.design.exposure)
    return VectorFit(
        spec,
        centres,
        stages.of_mean,
        stages.of_variance,
        theta,
        lam,
        loadings=shock_loadings(pearson, shock / var, sample.counted),
        start=sample.start,
        floor=floor,
        widening=_widening(o, stages, now),
        evidence=np.where(modelled & stages.of_mean.shared[0], rows.sum(), facts.n_known),
        seen=np.where(
            modelled & stages.of_mean.shared[0], seen.sum(), np.where(modelled, seen, np.inf)
        ),
        is_integer=facts.is_integer & (o["support"] != "real"),
        n_known=facts.n_known,
        status=status,
        n_iter=-(-now.n_iter // 2),
        ml=ml,
        simulates=o["distribution"] == "moment",
    )


def _fall_back(spec: VectorSpec, theta: Array, lam: Array, rows: Array, rates: Array) -> None:
    """A constant mean, with the sample's variance on whichever parameter can carry it."""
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
        lam[rows, 0] = np.maximum(np.maximum(var, np.abs(mean)) - given, 0) / np.maximum(
            unit, 1e-12
        )
