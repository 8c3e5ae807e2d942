"""A batch on one time axis, with a row for each series."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array, check_cells, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._models.vector.spec import VectorSpec

_MAX_LOG_EFFECT = 50.0  # on the log scale, so that products and squares of factors stay finite


class Centres(NamedTuple):
    """The sample means of the effects' columns, which later columns are centred on too."""

    regressors: Array  # by series and column; for the exposure, the series' usual one
    calendar: Array
    exposure: float
    trend_end: int | None = None  # the step from which a trend keeps its level


class EffectDesign(NamedTuple):
    """The centred columns of the effects. An unknown value stands at its centre."""

    regressors: Array  # by series, column and time
    calendar: Array  # by column and time
    exposure: Array  # relative to the mean of all series; the usual one where it is 0 or unknown
    closed: Array  # the exposure is 0
    known: Array  # all the regressors are

    def take(self, rows: Array) -> "EffectDesign":
        """Select some series."""
        by_series = (part[rows] for part in self[2:])
        return EffectDesign(self.regressors[rows], self.calendar, *by_series)

    def factors(self, spec: VectorSpec, theta: Array) -> "EffectFactors":
        """Evaluate the effects at ``theta``."""
        layout = spec.layout
        one = np.broadcast_to(1.0, self.exposure.shape)
        effect = theta[:, layout.calendar] @ self.calendar
        if self.regressors.shape[1]:
            effect += (theta[:, None, layout.regressors] @ self.regressors)[:, 0]
        if not spec.non_negative:
            return EffectFactors(self.exposure, self.exposure * effect, one, one, one)
        factor = np.exp(effect.clip(-_MAX_LOG_EFFECT, _MAX_LOG_EFFECT)) if spec.has_effects else one
        if spec.scales_mean:
            return EffectFactors(one, 0 * one, self.exposure, factor, self.exposure * factor)
        return EffectFactors(self.exposure * factor, 0 * one, one, one, one)


class EffectFactors(NamedTuple):
    """Where the effects enter each series' mean, by series and time.

    The mean is ``scale`` times the level, and the level is ``intercept·base + added + Σ
    coef·source[-lag]/deflator[-lag] + Σ coef·level[-lag]``, with sources made of the values over
    their ``unit``.
    """

    base: Array
    added: Array
    unit: Array
    deflator: Array
    scale: Array


def known_mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """The mean of the values that are not NaN; 0 if there are none."""
    return np.nansum(values, axis) / np.maximum((~np.isnan(values)).sum(axis), 1)


@dataclass(frozen=True, eq=False)
class AlignedBatch:
    """The series of a batch as the rows of one matrix, with a column for each time."""

    y: Array  # NaN where it is unknown, or outside the series
    exog: Array  # by series, time and column
    first: int  # the step of the first time
    offset: Array  # by series, the time of its first point
    calendar: Calendar

    @classmethod
    def of(
        cls, batch: Batch, spec: VectorSpec, length: int = 0, future: Array | None = None
    ) -> "AlignedBatch":
        """Align a batch on at least ``length`` times. ``future`` has the regressors after each series' end.

        A model of counts reads returns as zero.
        """
        n = len(batch)
        width = len(batch.context.regressors)
        offset = batch.first_step - batch.first_step.min()
        length = max(int((offset + batch.length).max()), length)
        check_cells(float(n) * length * (1 + width), "On one time axis, the series", 64)
        y = np.full((n, length), np.nan)
        place = np.repeat(np.arange(n), batch.length), ragged_range(offset, batch.length)
        y[place] = batch.values[ragged_range(batch.start, batch.length)]
        if spec.non_negative:
            np.maximum(y, 0, out=y)
        position = np.arange(length) - offset[:, None]
        n_future = 0 if future is None else future.shape[1]
        position[position >= batch.length[:, None] + n_future] = -1
        exog = batch.regressors_at(np.arange(n)[:, None], position, future)
        return cls(y, exog, int(batch.first_step.min()), offset, batch.context.calendar)

    def _columns(self, spec: VectorSpec) -> Array:
        """The columns of the calendar's effects, over all the times."""
        return spec.columns(self.calendar, self.first + np.arange(self.y.shape[1]))

    def centres(self, spec: VectorSpec, shared_intercept: bool) -> Centres:
        """Find the centres of the effects. Under a shared intercept all series have the same ones."""
        exog = self.exog.copy()
        column = spec.regressors.exposure_column
        usual = spec.size
        if column >= 0:
            exog[..., column][exog[..., column] == 0] = np.nan
            usual = known_mean(exog[..., column], 1)
            usual = np.where(usual > 0, usual, usual.max() or 1.0)
        centre = known_mean(exog, 1)
        if shared_intercept:
            centre[:] = known_mean(exog, (0, 1))
        if column >= 0:
            centre[:, column] = usual
        return Centres(centre, self._columns(spec).mean(axis=1) * spec.centred, float(usual.mean()))

    def design(self, spec: VectorSpec, centres: Centres) -> EffectDesign:
        """Centre the effects' columns, and scale the exposure."""
        column = spec.regressors.exposure_column
        exog = self.exog.transpose(0, 2, 1)
        exposure = np.broadcast_to(spec.size[:, None], self.y.shape)
        closed = np.zeros(self.y.shape, dtype=bool)
        others = np.arange(exog.shape[1]) != column
        if column >= 0:
            if (given := exog[:, column])[given < 0].size:
                raise ValueError(
                    f"The exposure {spec.regressors.exposure!r} is negative ({np.nanmin(given):g}). "
                    "Use 0 where nothing can be counted."
                )
            closed = given == 0
            exposure = np.where(given > 0, given, centres.regressors[:, [column]])
        calendar = self._columns(spec)
        if centres.trend_end is not None:  # a trend's column is the step, and the only one centred
            calendar[spec.centred] = np.minimum(calendar[spec.centred], centres.trend_end)
        return EffectDesign(
            np.nan_to_num(exog[:, others] - centres.regressors[:, others, None]),
            calendar - centres.calendar[:, None],
            exposure / centres.exposure,
            closed,
            np.asarray(~np.isnan(exog).any(axis=1)),
        )
