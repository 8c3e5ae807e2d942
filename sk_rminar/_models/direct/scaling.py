"""From values to what the filters read, and back: the unit, and what is known to move the mean."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import MAX_VALUE, Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._kernels import scans
from sk_rminar._models.inputs.model import InputFit
from sk_rminar._models.inputs.terms import Runs
from sk_rminar._threads import map_blocks

# Real values are scaled up to this size and spread, where being whole no longer matters.
_REAL_SIZE = 100.0
_REAL_SPREAD = 10.0
_MAX_SIZE = 1e10  # beyond it the likelihood of a count loses its digits
_MOST_SKEW = 1000.0  # of a series' size over its median
_MAX_UNIT = 1e100  # its square is finite
MAX_EFFECT = np.log(1000.0)  # a regressor far from its past values must not blow a forecast up
_MAX_FACTOR = 1e9
_POINTS_AT_ONCE = 100_000


class Known(NamedTuple):
    """By point: its mean is ``factor`` times the sum of the filters' forecast and ``offset``."""

    factor: Array
    offset: Array
    is_informative: Array  # its value can tell the filters something


class Adjusted(NamedTuple):
    """Position t of series i is at ``offset[i] + t`` of the other arrays."""

    values: Array
    neighbour_mean: Array | None
    weights: Array | None  # in the level
    offset: Array


@dataclass(frozen=True, eq=False)
class Scaling:
    """The arrays are by series. The effects multiply counts, and are added to signed values."""

    signed: bool
    exposure: int | None  # its column among the regressors
    inputs: InputFit | None
    usual: Array  # the mean factor: the filters' constants are in counts, so factors must be near 1
    unit: Array

    @classmethod
    def of(
        cls,
        batch: Batch,
        signed: bool,
        exposure: int | None = None,
        inputs: InputFit | None = None,
        n_jobs: int | None = None,
    ) -> Self:
        """With the usual factor and the unit of these series."""
        scaling = cls(signed, exposure, inputs, np.ones(len(batch)), _units(batch))
        if not scaling.has_factor:
            return scaling
        never = np.full(len(batch), np.inf)
        total, n = replace(scaling, usual=never).informative_sums(batch, n_jobs)
        if len(rows := np.flatnonzero(n == 0)):  # all their values look closed, so none is
            always = replace(scaling.take(rows), usual=np.zeros(len(rows)))
            total[rows], n[rows] = always.informative_sums(batch.take(rows), n_jobs)
        return replace(scaling, usual=np.where(n > 0, total, 1.0) / np.maximum(n, 1))

    def informative_sums(self, batch: Batch, n_jobs: int | None) -> tuple[Array, Array]:
        """By series, the summed factors and the number of the values that say something of its level."""
        if not self.has_factor:
            return (series_stats(batch, n_jobs).n_known,) * 2

        def of_block(lo: int, hi: int) -> list[Array]:
            runs = Runs._make(each[lo:hi] for each in Runs.of(batch))
            series, position = runs.points()
            known = self.known(batch, runs, limited=False)
            used = known.is_informative & ~np.isnan(batch.values[batch.start[series] + position])
            return [np.bincount(series[used] - lo, v, hi - lo) for v in (known.factor[used], None)]

        total, n = zip(
            *map_blocks(of_block, batch.length + 1, n_jobs, _POINTS_AT_ONCE), strict=True
        )
        return np.concatenate(total), np.concatenate(n)

    def take(self, rows: Array | slice) -> Self:
        inputs = self.inputs and self.inputs.take(rows)
        return replace(self, inputs=inputs, usual=self.usual[rows], unit=self.unit[rows])

    @property
    def has_factor(self) -> bool:
        return self.exposure is not None or self.inputs is not None

    def known(
        self, batch: Batch, runs: Runs, future: Array | None = None, limited: bool = True
    ) -> Known:
        """An unknown exposure or regressor is taken to be as usual."""
        usual = np.repeat(self.usual[runs.series], runs.length)
        factor = np.ones(len(usual))
        effect = np.zeros(len(usual))
        if self.exposure is not None:
            factor = batch.regressors_at(*runs.points(), future, self.exposure)
        is_informative = factor > 0
        factor = np.where(np.isnan(factor), usual, factor)
        if self.inputs is not None:
            model = self.inputs.model
            effect, is_stray = self.inputs.effects(self.inputs.design(batch, runs, future))
            is_informative &= ~is_stray
            if model.skips_blanks:
                is_informative &= ~np.isnan(batch.regressors_at(*runs.points(), future)).any(axis=1)
            if not self.signed:
                multiplier = np.exp(effect.clip(-MAX_EFFECT, MAX_EFFECT))
                is_always_low = usual < model.closed_below * factor
                is_informative &= (multiplier >= model.closed_below) | is_always_low
                factor *= multiplier
                effect[:] = 0
        if limited:
            factor = (factor > 0) * (factor / usual).clip(1 / _MAX_FACTOR, _MAX_FACTOR)
        return Known(factor, effect, is_informative)

    def input_variance(self, batch: Batch, runs: Runs, future: Array | None = None) -> Array:
        """By point, what the inputs add to the variance: of a count's log mean, or a signed mean."""
        if self.inputs is None or not len(runs.series):
            return np.zeros(runs.length.sum())
        inputs = self.inputs

        def of_block(lo: int, hi: int) -> Array:
            block = Runs._make(each[lo:hi] for each in runs)
            return inputs.extra_variance(inputs.design(batch, block, future))

        return np.concatenate(map_blocks(of_block, runs.length, None, _POINTS_AT_ONCE))

    def adjusted(self, batch: Batch, first: Array) -> Adjusted:
        """From position ``first`` of each series. A value that says nothing of the level is unknown."""
        if not self.has_factor and (self.unit == 1).all():
            return Adjusted(batch.values, batch.neighbour_mean, None, batch.start)
        runs = Runs.of(batch, first)
        series, position = runs.points()
        known = self.known(batch, runs)
        divisor = np.where(known.is_informative, known.factor, np.nan)

        def adjust(given: Array) -> Array:
            values = given[batch.start[series] + position] / divisor - known.offset
            return (values * self.unit[series]).clip(-MAX_VALUE, MAX_VALUE)

        # Holidays and the like are taken to move a series' neighbours as they move the series.
        neighbour_mean = None if batch.neighbour_mean is None else adjust(batch.neighbour_mean)
        weights = known.factor.clip(max=self.inputs.model.most_weight if self.inputs else np.inf)
        return Adjusted(
            adjust(batch.values), neighbour_mean, weights, np.cumsum(runs.length) - runs.end
        )

    def adjusted_batch(self, batch: Batch) -> Batch:
        """The values that the filters read, with the regressors as they are."""
        values, neighbour_mean, _, start = self.adjusted(batch, np.zeros_like(batch.length))
        return replace(
            batch,
            values=values,
            neighbour_mean=neighbour_mean,
            start=start,
            stop=start + batch.length,
        )


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _units(batch: Batch) -> Array:
    facts = series_stats(batch)
    mean, var = np.empty((2, len(batch)))
    scans.sample_moments(batch, mean, var)
    spread = np.where(var > 0, np.sqrt(var), np.inf)
    real = np.maximum(_REAL_SIZE / facts.typical, _REAL_SPREAD / spread).clip(1, _MAX_UNIT)
    size = np.abs(mean) + np.sqrt(var)
    # A bar code typed for a count must not set the unit.
    for row in np.flatnonzero(size > _MAX_SIZE):
        sizes = np.abs(batch.values[batch.start[row] : batch.stop[row]])
        size[row] = min(size[row], _MOST_SKEW * np.median(sizes[sizes > 0]))
    return np.fmin(np.where(facts.is_integer, 1.0, real), _MAX_SIZE / size)
