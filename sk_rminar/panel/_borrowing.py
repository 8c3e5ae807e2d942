"""The forecast of an item with next to no history: it sells as some item of the catalogue does.

The catalogue's items of counts are sorted into classes by their level. A new item's few values
reweigh the classes, by Bayes' rule, and its forecast is the mixture of their laws. Under an
exposure, a class has its level at the mean exposure of its items.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, Support, series_stats
from sk_rminar._fit.ensemble import within
from sk_rminar._fit.part import Part
from sk_rminar._fit.status import Status
from sk_rminar._forecast import stages
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.mixture import WeightedForecast, mix
from sk_rminar._forecast.predictive import Noise, Predictive, Request, independent_noise
from sk_rminar._models.direct.explanation import usual_factor, with_inputs
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.recursive.member import RecursiveMember

MIN_OWN_HISTORY = 14  # with fewer known values, an item's own fit says less than the catalogue does
LEVELS = 2.0 ** np.arange(-8, 24, 0.5)  # the middle of each class
# the longer of these is what an item is judged on
_RECENT_STEPS = 100
_RECENT_CYCLES = 4
_OUTLIER_CHANCE = 0.02  # the chance that an item is far from all the others
# The powers by which that chance falls off with the level, above and below the catalogue's mean.
# High levels must be ever less likely, or they would decide the forecast's mean.
_DECAY_ABOVE = 3.0
_DECAY_BELOW = 0.5
_NOT_YET_ON_SALE = 0.5  # for each zero before the first sale, the least chance that it has
_LEAST_INDEX = 0.01  # of a phase of the season, so that no count is impossible
_PRIOR_SALES = 20.0  # by phase: with so many, an index is trusted by half
_NEGLIGIBLE = 1e-9  # the weight of a class that a mixture leaves out


@dataclass(frozen=True, eq=False)
class Peers:
    """The levels and the season of a catalogue's items, as sums that add up over its parts."""

    classes: Array  # by class: the series, their levels, and the squared errors beyond Poisson's
    phases: Array  # by phase of the season: the sales, and those expected without a season
    exposure: str | None = None  # the regressor that means are proportional to
    exposures: Array | None = None  # by class, the sum of its series' means of that

    @classmethod
    def of(cls, batch: Batch, period: int, exposure: str | None = None) -> Self:
        """Sum up the recent values of the series of counts in a batch."""
        length = np.minimum(batch.length, max(_RECENT_STEPS, _RECENT_CYCLES * period))
        batch = batch.window(batch.length - length, length)
        stats = series_stats(batch)
        batch = batch.take(np.flatnonzero(stats.is_integer & ~stats.signed & (stats.mean > 0)))
        owner, phase, y, size = _known_points(batch, period, exposure)

        def mean_of(values: Array) -> Array:
            count = np.bincount(owner, minlength=len(batch))
            return np.bincount(owner, values, len(batch)) / np.maximum(count, 1)

        level = mean_of(y)
        usual = mean_of(size)
        expected = level[owner] * size / usual[owner]
        phases = np.array([np.bincount(phase, own, period) for own in (y, expected)], float)
        kind = np.searchsorted(LEVELS[:-1] * 2**0.25, level)
        sold = level > 0
        excess = (mean_of((y - expected) ** 2) - level) / np.where(sold, mean_of(expected**2), 1)
        sums = np.array(
            [np.bincount(kind, own * sold, len(LEVELS)) for own in (1, level, excess, usual)], float
        )
        return cls(sums[:3], phases, exposure, None if exposure is None else sums[3])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = ["classes", "phases"] + ["exposures"] * (parts[0].exposure is not None)
        sums = {name: np.sum([getattr(part, name) for part in parts], 0) for name in names}
        return replace(parts[0], **sums)

    def __bool__(self) -> bool:
        return bool(self.classes[0].any())

    @property
    def indices(self) -> Array:
        """The seasonal index of each phase, shrunk toward 1."""
        sales, expected = self.phases + _PRIOR_SALES
        return np.maximum(sales / expected, _LEAST_INDEX)

    def laws(self) -> tuple[Array, Array, Array]:
        """Give each class's prior probability, level per unit of exposure, and dispersion within a phase."""
        count, levels, excess = self.classes
        level = np.where(count > 0, levels / np.maximum(count, 1), LEVELS)
        excess = (excess + excess.sum() / count.sum()) / (count + 1)
        dispersion = np.maximum((1 + excess) / np.mean(self.indices**2) - 1, 0)
        apart = np.log(LEVELS * count.sum() / levels.sum())
        stray = np.exp(np.where(apart > 0, -_DECAY_ABOVE, _DECAY_BELOW) * apart)
        chance = (1 - _OUTLIER_CHANCE) * count / count.sum() + _OUTLIER_CHANCE * stray / stray.sum()
        if self.exposures is not None:
            usual = self.exposures.sum() / count.sum()
            level = level / np.where(count > 0, self.exposures / np.maximum(count, 1), usual)
        return chance, level, dispersion


def phases_of(batch: Batch, steps: Array, period: int) -> Array:
    """Give the phase of each of these steps in a season of this period."""
    distinct, which = np.unique(steps, return_inverse=True)
    clock = batch.context.calendar.clock(distinct) if len(distinct) else distinct
    return (np.floor(clock).astype(np.int64) % period)[which].reshape(steps.shape)


def _known_points(batch: Batch, period: int, exposure: str | None) -> tuple[Array, ...]:
    """List the known points as ``(series, phase, value, exposure)``."""
    y = np.maximum(batch.values[ragged_range(batch.start, batch.length)], 0)  # a return is no sale
    size = np.ones(len(y))
    owner = np.repeat(np.arange(len(batch)), batch.length)
    if exposure is not None:
        column = batch.context.regressors.index(exposure)
        size = batch.exog[ragged_range(batch.exog_start, batch.length), column]
    known = ~np.isnan(y) & (size > 0)
    steps = ragged_range(batch.first_step, batch.length)[known]
    return owner[known], phases_of(batch, steps, period), y[known], size[known]


@dataclass(eq=False)
class BorrowedPredictive(Predictive):
    """A mixture over the catalogue's classes. Given its class, an item's steps are independent."""

    request: Request
    peers: Peers

    @property
    def is_integer(self) -> Array:
        return np.ones(len(self.request), dtype=bool)

    def take(self, cases: Array) -> "BorrowedPredictive":
        return replace(self, request=self.request.take(cases)[1])

    @cached_property
    def _past(self) -> Batch:
        return self.request.history

    @cached_property
    def _weights(self) -> Array:
        """The posterior probability of each class, by case."""
        chance, level, dispersion = self.peers.laws()
        indices = self.peers.indices
        owner, phase, y, size = _known_points(self._past, len(indices), self.peers.exposure)
        mean = (indices[phase] * size)[:, None] * level
        logs = _counts(mean, mean + dispersion * mean**2).log_density(np.repeat(y, len(level)))
        logs = logs.reshape(mean.shape)
        sold = np.cumsum(y > 0)
        waiting = sold == np.r_[0, sold][np.searchsorted(owner, owner)]
        logs[waiting] = np.maximum(logs[waiting], np.log(_NOT_YET_ON_SALE))
        total = np.tile(np.log(chance), (len(self.request), 1))
        np.add.at(total, owner, np.maximum(logs, -1e12))
        return special.softmax(total, axis=1)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance, by case, step and class."""
        _, level, dispersion = self.peers.laws()
        indices = self.peers.indices
        past = self._past
        steps = (past.first_step + past.length - 1)[:, None] + self.steps
        mean = (indices[phases_of(past, steps, len(indices))] * self._exposure())[..., None] * level
        return mean, mean + dispersion * mean**2

    def _exposure(self) -> Array | float:
        """Look up the future exposure, by case and step."""
        if self.peers.exposure is None:
            return 1.0
        request = self.request
        column = request.batch.context.regressors.index(self.peers.exposure)
        return request.batch.regressors_at(
            request.owner[:, None], request.positions, request.future, column
        )

    def _mixture(self, mean: Array, var: Array) -> Law:
        weights = np.broadcast_to(self._weights[:, None], mean.shape)
        kept = weights > _NEGLIGIBLE
        weights = weights / (weights * kept).sum(axis=2, keepdims=True)
        counts = kept.sum(axis=2).ravel()
        parts = np.column_stack([weights[kept], mean[kept], var[kept]])
        return Law.of_runs(counts, parts, counts > 0, counts > 0)

    def mean(self) -> Array:
        return np.einsum("csk,ck->cs", self._moments[0], self._weights)

    def stages(self) -> Array:
        past = self._past
        indices = self.peers.indices
        name = self.peers.exposure
        column = None if name is None else past.context.regressors.index(name)
        scaling = Scaling(False, column, None, *np.ones((2, len(past))))
        steps = past.first_step[:, None] + self.request.positions
        season = indices[phases_of(past, steps, len(indices))]
        level = self._weights @ self.peers.laws()[1] * usual_factor(scaling, past)
        out = stages.level_only(level[:, None] * season, past)
        out[..., stages.LEVEL] = level[:, None]
        return with_inputs(out, scaling, self.request)

    def covariances(self) -> Array:
        apart = self._moments[0] - self.mean()[..., None]
        out = np.einsum("csk,ctk,ck->cst", apart, apart, self._weights)
        np.einsum("css->cs", out)[:] = self.var()
        return out

    def law(self) -> Law:
        return self._mixture(*self._moments)

    def total(self) -> Law:
        return self._mixture(*(own.sum(axis=1, keepdims=True) for own in self._moments))

    def paths(self, n_paths: int, noise: Noise = independent_noise) -> Array:
        out = np.empty((*self.steps.shape, n_paths))
        for case, rng in enumerate(self.request.generators(1)):
            classes = rng.choice(len(LEVELS), n_paths, p=self._weights[case])
            for number in np.unique(classes):
                law = _counts(*(moment[case, :, number] for moment in self._moments))
                out[case][:, classes == number] = law.sample((classes == number).sum(), rng)
        return out


def borrowers(part: Part, peers: Peers | None) -> Array:
    """Flag the young series that have no sale yet, or that came late and have no pooled fit."""
    out = np.zeros(len(part.late), dtype=bool)
    rows = np.flatnonzero(part.ensemble.n_known < MIN_OWN_HISTORY)
    if peers and len(rows):
        is_alone = part.late.copy()
        for member in part.ensemble.members:
            is_local = isinstance(member, RecursiveMember) and not member.fit.method.pooled
            is_alone[member.rows] &= is_local | (member.fit.status >= Status.CONSTANT)
        stats = series_stats(part.panel.batch.take(rows))
        is_young = (stats.n_known < MIN_OWN_HISTORY) & (stats.support == Support.COUNTS)
        out[rows] = is_young & ((stats.n_nonzero == 0) | is_alone[rows])
    return out


def forecast_or_borrow(part: Part, request: Request, peers: Peers | None) -> Predictive:
    """Forecast from the part's own fit, but from the catalogue for the ``borrowers``."""
    borrows = borrowers(part, peers)[request.owner]
    own = part.ensemble.forecast(request)
    if peers is None or not borrows.any():
        return own
    borrowed = within(BorrowedPredictive(request, peers), part.ensemble.upper)
    sides = zip((np.flatnonzero(~borrows), np.flatnonzero(borrows)), (own, borrowed), strict=True)
    return mix(
        request, [WeightedForecast(c, np.ones(len(c)), f.take(c)) for c, f in sides if len(c)]
    )


def _counts(mean: Array, var: Array) -> Law:
    return Law.of_moments(mean.ravel(), var.ravel(), *np.ones((2, mean.size), dtype=bool))
