"""The forecast of an item with next to no history: it sells as some item of the catalogue does.

The catalogue's items of counts are sorted into classes by their level. A new item's few values
reweigh the classes, by Bayes' rule, and its forecast is the mixture of their laws. Under an
exposure, a class has its level at the mean exposure of its items.

An item that has attributes, or was added before its first sale, takes its classes, its season and its
response to the inputs from its ``Groups``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sk_rminar._common import Array
from sk_rminar._data.batch import Support, series_stats
from sk_rminar._data.outliers import find_outliers
from sk_rminar._fit.ensemble import within
from sk_rminar._fit.part import Part
from sk_rminar._fit.status import Status
from sk_rminar._forecast import stages
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.mixture import WeightedForecast, mix
from sk_rminar._forecast.predictive import Noise, Predictive, Request, independent_noise
from sk_rminar._models.direct.explanation import usual_factor, with_inputs
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.inputs import shrinkage
from sk_rminar._models.inputs.model import InputFit, InputModel
from sk_rminar._models.inputs.terms import Runs
from sk_rminar._models.recursive.member import RecursiveMember
from sk_rminar.panel._groups import SCORES, Groups, Prior
from sk_rminar.panel._peers import (
    DECAY_ABOVE,
    DECAY_BELOW,
    LEAST_INDEX,
    OUTLIER_CHANCE,
    Peers,
    phases_of,
)

MIN_OWN_HISTORY = 14  # with fewer known values, an item's own fit says less than the catalogue does
_NOT_YET_ON_SALE = 0.5  # for each zero before the first sale, the least chance that it has
_NEGLIGIBLE = 1e-9  # the weight of a class that a mixture leaves out
_POINTS_AT_ONCE = 5000  # each has a law for every class
# An item that has attributes, or was added, has left its group after so many known values. On real
# catalogues a shorter span lost some of the gain.
_HANDOVER_STEPS = 56
MOSTLY_BORROWED = 0.5  # the share of a forecast above which it is reported as borrowed
LEAST_DISPERSION = 0.01  # added to an item's, so that it has a log
_LEVEL_NODES = np.linspace(-4, 4, 21)  # in standard deviations
_FLOP_LEVELS = np.array([0.02, 0.1, 0.5])  # sales in a step
_DISPERSION_NODES = np.sqrt(3) * np.array([-1, 0, 1])  # Gauss and Hermite's rule
_DISPERSION_WEIGHTS = np.array([1, 4, 1]) / 6
_HEADROOM = np.log(1.5)  # over the catalogue's best seller, beyond which levels grow unlikely


@dataclass(eq=False)
class BorrowedPredictive(Predictive):
    """A mixture over classes of items. Given its class, an item's steps are independent."""

    request: Request
    weights: Array  # by case and class, its posterior probability
    level: Array
    dispersion: Array
    season: Array  # by case and step
    factor: Array  # of the exposure and the inputs
    input_variance: Array  # of the log of that factor
    scaling: Scaling  # by case, what gave the factor

    @property
    def is_integer(self) -> Array:
        return np.ones(len(self.request), dtype=bool)

    def take(self, cases: Array) -> "BorrowedPredictive":
        names = ("weights", "level", "dispersion", "season", "factor", "input_variance")
        arrays = {name: getattr(self, name)[cases] for name in names}
        request = self.request.take(cases)[1]
        return replace(self, request=request, scaling=self.scaling.take(cases), **arrays)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance, by case, step and class."""
        mean = (self.season * self.factor)[..., None] * self.level[:, None]
        return mean, mean + (self.dispersion[:, None] + self.input_variance[..., None]) * mean**2

    def _mixture(self, mean: Array, var: Array) -> Law:
        weights = np.broadcast_to(self.weights[:, None], mean.shape)
        kept = weights > _NEGLIGIBLE
        weights = weights / (weights * kept).sum(axis=2, keepdims=True)
        counts = kept.sum(axis=2).ravel()
        parts = np.column_stack([weights[kept], mean[kept], var[kept]])
        return Law.of_runs(counts, parts, counts > 0, counts > 0)

    def mean(self) -> Array:
        return self.season * self.factor * (self.level * self.weights).sum(axis=1, keepdims=True)

    def stages(self) -> Array:
        past = self.request.history
        level = (self.level * self.weights).sum(axis=1) * usual_factor(self.scaling, past)
        out = stages.level_only(level[:, None] * self.season, past)
        out[..., stages.LEVEL] = level[:, None]
        return with_inputs(out, self.scaling, self.request)

    def covariances(self) -> Array:
        apart = self._moments[0] - self.mean()[..., None]
        out = np.einsum("csk,ctk,ck->cst", apart, apart, self.weights)
        np.einsum("css->cs", out)[:] = self.var()
        return out

    def law(self) -> Law:
        return self._mixture(*self._moments)

    def total(self) -> Law:
        return self._mixture(*(own.sum(axis=1, keepdims=True) for own in self._moments))

    def paths(self, n_paths: int, noise: Noise = independent_noise) -> Array:
        out = np.empty((*self.steps.shape, n_paths))
        for case, rng in enumerate(self.request.generators(1)):
            classes = rng.choice(self.weights.shape[1], n_paths, p=self.weights[case])
            for number in np.unique(classes):
                law = _counts(*(moment[case, :, number] for moment in self._moments))
                out[case][:, classes == number] = law.sample((classes == number).sum(), rng)
        return out


class _Points(NamedTuple):
    """The known values of some cases, and what each would be at a level of 1."""

    case: Array
    y: Array
    size: Array

    @property
    def before_first_sale(self) -> Array:
        sold = np.cumsum(self.y > 0)
        return sold == np.r_[0, sold][np.searchsorted(self.case, self.case)]


def _posterior(points: _Points, chance: Array, level: Array, dispersion: Array) -> Array:
    """Reweigh each case's classes by its values."""
    total = np.log(chance)
    waiting = points.before_first_sale
    for first in range(0, len(waiting), _POINTS_AT_ONCE):
        block = slice(first, first + _POINTS_AT_ONCE)
        case, y, size = (own[block] for own in points)
        mean = size[:, None] * level[case]
        law = _counts(mean, mean + dispersion[case] * mean**2)
        logs = law.log_density(np.repeat(y, level.shape[1])).reshape(mean.shape)
        least = np.where(waiting[block], np.log(_NOT_YET_ON_SALE), -1e12)
        np.add.at(total, case, np.maximum(logs, least[:, None]))
    return special.softmax(total, axis=1)


def _group_classes(groups: Groups, priors: dict[str, Prior], points: _Points) -> list[Array]:
    """Give each case's classes their prior probability, level and dispersion.

    They are a quadrature grid about a normal approximation to the posterior, and so as fine as it is.
    """
    mean, variance = priors["level"]
    typical, spread = priors["dispersion"]
    dispersion = np.exp(typical + np.sqrt(spread) * _DISPERSION_NODES) + priors["season"].variance
    sold = ~points.before_first_sale
    count, total, size = (
        np.bincount(points.case, sold * own, len(mean))[:, None] for own in (1, *points[1:])
    )
    own = np.log(total.clip(1) / np.where(size > 0, size, 1)) - groups.usual_level
    precision = total / (1 + dispersion[:, -1:] * total / count.clip(1))
    # An item that is far from its group must find itself on the grid.
    doubt = variance + np.where(total > 0, (own - mean) ** 2, 0)
    centre = mean + (own - mean) * precision / (precision + 1 / doubt)
    logs = centre + _LEVEL_NODES / np.sqrt(precision + 1 / doubt)
    spacing = np.gradient(logs, axis=1)
    # Zeros alone leave the grid where it was, so an item that may be a flop gets low levels too.
    n_known, sizes = (np.bincount(points.case, own, len(mean)) for own in (None, points.size))
    low = np.log(_FLOP_LEVELS * stages.ratio(n_known, sizes)[:, None]) - groups.usual_level
    may_flop = (n_known[:, None] > 0) & (total == 0) & (low < logs[:, :1])
    spacing = np.c_[may_flop * np.gradient(low, axis=1), spacing]
    logs = np.c_[low, logs]
    sd = np.sqrt(variance)
    chance = np.interp((logs - mean) / sd, SCORES, groups.density) / sd
    stray = np.exp(np.minimum(-DECAY_ABOVE * (logs - mean), DECAY_BELOW * (logs - mean)))
    chance = chance + OUTLIER_CHANCE * stray / (1 / DECAY_ABOVE + 1 / DECAY_BELOW)
    chance *= spacing * np.exp(-DECAY_ABOVE * (logs - groups.top_level - _HEADROOM).clip(0))
    level = np.exp(logs + groups.usual_level)
    chance = chance.clip(1e-300)[..., None] * _DISPERSION_WEIGHTS
    grids = np.broadcast_arrays(chance, level[..., None], dispersion[:, None])
    return [grid.reshape(len(mean), -1) for grid in grids]


def _normalised(indices: Array) -> Array:
    indices = np.maximum(indices, LEAST_INDEX)
    return indices / indices.mean(axis=1, keepdims=True)


def _own_season(priors: dict[str, Prior], points: _Points, phase: Array) -> Prior:
    """Move each case's seasonal indices toward its own values, whose ``size`` has no season yet."""
    prior = priors["season"]
    indices = _normalised(1 + prior.mean)
    n, period = indices.shape
    sold = ~points.before_first_sale
    case, y, size, phase = (own[sold] for own in (*points, phase))
    index = indices[case, phase]
    flat = size * np.bincount(case, y, n)[case] / np.bincount(case, size * index, n)[case]
    weight = 1 / (1 + np.exp(priors["dispersion"].mean[case, 0]) * flat)
    information, score = (
        np.bincount(case * period + phase, weight * own, n * period).reshape(-1, 1)
        for own in (flat, y - flat * index)
    )
    gram = information[..., None]
    variance = shrinkage.heavy_tailed(gram, score, prior.variance.repeat(period, axis=0))
    change, left = (own.reshape(n, period) for own in shrinkage.posterior(gram, score, variance))
    return Prior(indices + change - 1, left.mean(axis=1, keepdims=True))


def _group_inputs(model: InputModel, priors: dict[str, Prior], request: Request) -> InputFit:
    """Give each case its group's response. A price counts from the item's past ones, or else its plan's."""
    past = request.history
    n = len(past)
    centre = np.zeros((n, len(model.basis.sources)))
    owner, position = Runs.of(past).points()
    for j, source in enumerate(model.basis.sources):
        values = past.regressors_at(owner, position, None, source.column)
        centre[:, j] = source.centres(values, owner, n)
        if request.future is not None:
            planned = request.future[request.owner, :, source.column]
            usual = source.centres(planned.ravel(), np.repeat(np.arange(n), planned.shape[1]), n)
            centre[:, j] = np.where(np.isnan(centre[:, j]), usual, centre[:, j])
    prior = priors["response"]
    profile = np.log(_normalised(1 + priors["season"].mean))
    if profile.shape[1] != len(model.season):
        profile = np.tile(model.season, (n, 1))
    coef = model.coef + prior.mean @ model.directions
    variance = np.minimum(prior.variance, model.between_series)
    return InputFit(model, centre, profile, coef, variance, np.ones(n))


def _borrow(request: Request, peers: Peers, ids: pd.Index | None) -> BorrowedPredictive:
    """Forecast the cases from the groups of these ``ids``, or without ids from the whole catalogue."""
    n = len(request)
    batch = request.batch.take(request.owner)
    future = None if request.future is None else request.future[request.owner]
    exposure = None if peers.exposure is None else batch.context.regressors.index(peers.exposure)
    scaling = Scaling(False, exposure, None, *np.ones((2, n)))
    period = len(peers.indices)
    indices = np.broadcast_to(peers.indices, (n, period))
    groups = None if ids is None else peers.groups
    if groups:
        priors = groups.priors(ids)
        if groups.inputs:
            scaling = replace(scaling, inputs=_group_inputs(groups.inputs, priors, request))

    past = Runs.of(request.history)
    case, position = past.points()
    known = scaling.known(batch, past, limited=False)
    y = np.maximum(batch.values[batch.start[case] + position], 0)  # a return is no sale
    used = known.is_informative & ~np.isnan(y)
    # Not the part's outliers, which spare holidays: without a group, a peak would raise the level.
    wild = find_outliers(request.history, *np.ones((2, n), dtype=bool))
    used[np.searchsorted(case, wild.window) + wild.position] = False
    points = _Points(case[used], y[used], known.factor[used])
    phase = phases_of(batch, (batch.first_step[case] + position)[used], period)
    if groups:
        priors["season"] = _own_season(priors, points, phase)
        indices = _normalised(1 + priors["season"].mean)
    points = points._replace(size=points.size * indices[points.case, phase])
    if groups:
        classes = _group_classes(groups, priors, points)
    else:
        classes = [np.broadcast_to(own, (n, len(own))) for own in peers.laws()]
    positions = request.positions
    phases = phases_of(batch, batch.first_step[:, None] + positions, period)
    ahead = Runs(np.arange(n), positions.min(axis=1), positions[:, -1] + 1)
    at = (np.cumsum(ahead.length) - ahead.end)[:, None] + positions
    return BorrowedPredictive(
        request,
        weights=_posterior(points, *classes),
        level=classes[1],
        dispersion=classes[2],
        season=np.take_along_axis(indices, phases, axis=1),
        factor=scaling.known(batch, ahead, future, limited=False).factor[at],
        input_variance=scaling.input_variance(batch, ahead, future)[at],
        scaling=scaling,
    )


def _is_described(part: Part, peers: Peers | None) -> Array:
    if peers and peers.groups:
        return peers.groups.describes(part.panel.labels)
    return np.zeros(len(part.late), dtype=bool)


def borrowed_share(part: Part, peers: Peers | None) -> Array:
    """By series, the weight of the catalogue in its forecast.

    For an item that has attributes or was added, it falls smoothly as the history grows. Any other
    borrows all while it is young, if it has no sale yet, or came late and has no pooled fit.
    """
    out = np.zeros(len(part.late))
    if not peers:
        return out
    is_described = _is_described(part, peers)
    span = np.where(is_described, _HANDOVER_STEPS, MIN_OWN_HISTORY)
    rows = np.flatnonzero(part.ensemble.n_known < span)
    if len(rows):
        is_alone = part.late.copy()
        for member in part.ensemble.members:
            is_local = isinstance(member, RecursiveMember) and not member.fit.method.pooled
            is_alone[member.rows] &= is_local | (member.fit.status >= Status.CONSTANT)
        stats = series_stats(part.panel.batch.take(rows))
        is_young = (stats.n_known < MIN_OWN_HISTORY) & ((stats.n_nonzero == 0) | is_alone[rows])
        age = np.minimum(stats.n_known / _HANDOVER_STEPS, 1)
        age[part.ensemble.status[rows] == Status.EMPTY] = 0
        share = np.where(is_described[rows], 1 - age**2 * (3 - 2 * age), is_young)
        out[rows] = share * (stats.support == Support.COUNTS)
    return out


def _borrowed(
    part: Part, request: Request, peers: Peers, borrows: Array
) -> Iterator[tuple[Array, BorrowedPredictive]]:
    """Yield the flagged cases with their forecast: those without a group, then those with one."""
    is_described = _is_described(part, peers)[request.owner]
    for by_group in np.unique(is_described[borrows]):
        cases = np.flatnonzero(borrows & (is_described == by_group))
        ids = part.panel.labels[request.owner[cases]] if by_group else None
        yield cases, _borrow(request.take(cases)[1], peers, ids)


def borrowed_inputs(part: Part, peers: Peers | None) -> list[tuple[Array, Scaling]]:
    """The rows whose forecasts are mostly borrowed, with the effects that those use."""
    if not peers:
        return []
    request = Request.from_ends(part.panel.batch, np.ones((len(part.late), 1), np.int64))
    found = _borrowed(part, request, peers, borrowed_share(part, peers) > MOSTLY_BORROWED)
    return [(rows, forecast.scaling) for rows, forecast in found]


def forecast_or_borrow(part: Part, request: Request, peers: Peers | None) -> Predictive:
    """Mix the part's own forecast and the catalogue's, by the ``borrowed_share``."""
    share = borrowed_share(part, peers)[request.owner]
    own = part.ensemble.forecast(request)
    if peers is None or not share.any():
        return own
    cases = np.flatnonzero(share < 1)
    parts = [WeightedForecast(cases, 1 - share[cases], own.take(cases))] if len(cases) else []
    for cases, borrowed in _borrowed(part, request, peers, share > 0):
        parts.append(WeightedForecast(cases, share[cases], within(borrowed, part.ensemble.upper)))
    return mix(request, parts)


def _counts(mean: Array, var: Array) -> Law:
    return Law.of_moments(mean.ravel(), var.ravel(), *np.ones((2, mean.size), dtype=bool))
