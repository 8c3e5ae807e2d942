"""From values to what the filters read, and back: the unit, and what is known to move the mean."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import MAX_VALUE, Array, ragged_range
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._kernels import scans
from sk_rminar._spec.effects import CalendarEffect

# Real values are scaled up to this size and spread, where being whole no longer matters.
_REAL_SIZE = 100.0
_REAL_SPREAD = 10.0
_MAX_SIZE = 1e10  # beyond it the likelihood of a count loses its digits
_MAX_UNIT = 1e100  # its square is finite
_MAX_EFFECT = np.log(1000.0)  # a regressor far from its past values must not blow a forecast up
_MAX_FACTOR = 1e9


class Known(NamedTuple):
    """By point: its mean is ``factor`` times the sum of the filters' forecast and ``offset``."""

    factor: Array
    offset: Array
    complete: Array  # none of its regressors is unknown


class Adjusted(NamedTuple):
    """Position t of series i is at ``offset[i] + t`` of the other arrays."""

    values: Array
    neighbour_mean: Array | None
    factors: Array | None
    offset: Array


@dataclass(frozen=True, eq=False)
class Scaling:
    """The arrays are by series. The effects multiply counts, and are added to signed values."""

    signed: bool
    exposure: int | None  # its column among the regressors
    holidays: tuple[CalendarEffect, ...]
    centre: Array  # of the other columns
    coef: Array  # of those columns, then of the holidays
    usual: Array  # the mean factor: the filters' constants are in counts, so factors must be near 1
    unit: Array

    @classmethod
    def plain(cls, batch: Batch, signed: bool, exposure: int | None = None) -> Self:
        """Without effects, and before ``centred``."""
        n = len(batch)
        width = batch.exog.shape[1] - (exposure is not None)
        centre, coef = np.zeros((2, n, width))
        return cls(signed, exposure, (), centre, coef, np.ones(n), np.ones(n))

    def centred(self, batch: Batch) -> Self:
        """With the usual factor and the unit of these series."""
        if not self.has_factor:
            return replace(self, unit=_units(batch))
        series, position = points(np.zeros_like(batch.length), batch.length)
        known = self.known(batch, series, position, limited=False)
        used = known.complete & (known.factor > 0)
        used &= ~np.isnan(batch.values[batch.start[series] + position])
        sums = [np.bincount(series[used], v, len(batch)) for v in (known.factor[used], None)]
        usual = np.where(sums[1] > 0, sums[0], 1.0) / np.maximum(sums[1], 1)
        return replace(self, usual=usual, unit=_units(batch))

    def take(self, rows: Array) -> Self:
        centre, coef, usual, unit = (
            a[rows] for a in (self.centre, self.coef, self.usual, self.unit)
        )
        return replace(self, centre=centre, coef=coef, usual=usual, unit=unit)

    @property
    def has_factor(self) -> bool:
        return self.exposure is not None or self.coef.shape[1] > 0

    def known(
        self,
        batch: Batch,
        series: Array,
        position: Array,
        future: Array | None = None,
        limited: bool = True,
    ) -> Known:
        """An unknown regressor is taken at its mean."""
        factor = np.ones(len(series))
        effect = np.zeros(len(series))
        if not self.has_factor:
            return Known(factor, effect, np.ones(len(series), dtype=bool))
        columns = batch.regressors_at(series, position, future)
        complete = ~np.any(np.isnan(columns), axis=1)
        if self.exposure is not None:
            factor = columns[:, self.exposure]
            factor = np.where(np.isnan(factor), self.usual[series], factor)
            columns = np.delete(columns, self.exposure, axis=1)
        for j, column in enumerate(columns.T):
            effect += self.coef[series, j] * np.nan_to_num(column - self.centre[series, j])
        if self.holidays and len(series):
            effect += self._holiday_effect(batch, series, position)
        if not self.signed:
            factor = factor * np.exp(effect.clip(-_MAX_EFFECT, _MAX_EFFECT))
            effect = 0 * effect
        if limited:
            factor = (factor > 0) * (factor / self.usual[series]).clip(1 / _MAX_FACTOR, _MAX_FACTOR)
        return Known(factor, effect, complete)

    def _holiday_effect(self, batch: Batch, series: Array, position: Array) -> Array:
        steps, which = np.unique(batch.first_step[series] + position, return_inverse=True)
        columns = np.vstack([own.columns(batch.context.calendar, steps) for own in self.holidays])
        effect = np.zeros(len(series))
        special = np.flatnonzero(np.any(columns, axis=0)[which])
        for column, coef in zip(columns, self.coef[:, self.centre.shape[1] :].T, strict=True):
            effect[special] += column[which[special]] * coef[series[special]]
        return effect

    def adjusted(self, batch: Batch, first: Array) -> Adjusted:
        """From position ``first`` of each series. A value is unknown where its factor is zero or unknown."""
        if not self.has_factor and (self.unit == 1).all():
            return Adjusted(batch.values, batch.neighbour_mean, None, batch.start)
        series, position = points(first, batch.length)
        known = self.known(batch, series, position)
        length = batch.length - first
        divisor = np.where(known.complete & (known.factor > 0), known.factor, np.nan)

        def adjust(given: Array) -> Array:
            values = given[batch.start[series] + position] / divisor - known.offset
            return (values * self.unit[series]).clip(-MAX_VALUE, MAX_VALUE)

        # Holidays and the like are taken to move a series' neighbours as they move the series.
        neighbour_mean = None if batch.neighbour_mean is None else adjust(batch.neighbour_mean)
        offset = np.cumsum(length) - length - first
        return Adjusted(adjust(batch.values), neighbour_mean, known.factor, offset)

    def adjusted_batch(self, batch: Batch) -> Batch:
        values, neighbour_mean, _, start = self.adjusted(batch, np.zeros_like(batch.length))
        return replace(
            batch,
            values=values,
            neighbour_mean=neighbour_mean,
            start=start,
            stop=start + batch.length,
        )


def points(first: Array, end: Array) -> tuple[Array, Array]:
    """``(series, position)`` of each series' points from ``first`` to ``end``."""
    return np.repeat(np.arange(len(first)), end - first), ragged_range(first, end - first)


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _units(batch: Batch) -> Array:
    facts = series_stats(batch)
    mean, var = np.empty((2, len(batch)))
    scans.sample_moments(batch, mean, var)
    spread = np.where(var > 0, np.sqrt(var), np.inf)
    real = np.maximum(_REAL_SIZE / facts.typical, _REAL_SPREAD / spread).clip(1, _MAX_UNIT)
    return np.fmin(np.where(facts.is_integer, 1.0, real), _MAX_SIZE / (np.abs(mean) + np.sqrt(var)))
