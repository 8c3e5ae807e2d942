"""Holidays, and the days on either side of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context, series_stats
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import weekday
from sk_rminar._spec.effects.base import CalendarEffect, Prior, panel_mean
from sk_rminar._spec.effects.holiday_lists import WEEKEND, read_holidays, years_around
from sk_rminar._spec.effects.overlap import holiday_shares
from sk_rminar._spec.effects.season import read_seasons
from sk_rminar._warnings import warn

_SIDES = {"holiday": 0, "before_holiday": -1, "after_holiday": 1}  # days from the holiday
# A holiday empties the working hours and leaves the night much as it is. One effect for both would be
# read off the jumps at midnight, so the other hours get an effect of their own.
_WORKING_HOURS = range(7, 19)
_STEPS_IN_A_DAY = 6
_COMMON_PRECISION = 0.25
# A holiday's own difference from the common effect, on the log scale: its standard deviation is
# first 1, and shrinks to 0.15 if the data show no difference.
_OWN_PRECISION = 1.0
_MOST_OWN_PRECISION = 1 / 0.15**2
_POOLED_PRECISION = 4.0
_CLOSED = 0.01  # of the mean: a day without any count has this much, so that it has a logarithm
_YEAR = 364  # days after which a date has come round again, on the same weekday
_USUAL_WEEKS = 9  # whose median a week is compared with
_CLEARLY = 10.0  # in squared t-statistics: by how much the other reading of a week's date must win


def count_days(days: Array, spans: tuple[Array, Array], shift: int = 0) -> Array:
    """By step, how many of these increasing days it covers, if it lies ``shift`` days later."""
    first, last = (span.astype(np.int64) + shift for span in spans)
    return np.searchsorted(days, last, "right") - np.searchsorted(days, first)


def _has_weekly_season(options: Mapping[str, Any], calendar: Calendar) -> bool:
    lengths = [0, *(round(period) for period, _ in read_seasons(options, calendar))]
    is_natural = np.isin(lengths, [0, *calendar.seasons()])
    spans = calendar.spans(calendar.anchor_step + np.array(lengths)[is_natural])
    return spans is not None and np.timedelta64(7, "D") in spans[0] - spans[0][0]


@dataclass(frozen=True)
class Holidays(CalendarEffect):
    """All holidays share one effect, and each named one differs from it as far as its data show.

    ``HolidayList`` explains the first fields.
    """

    days: tuple[int, ...] = ()
    labels: tuple[int, ...] = ()  # by day, the place of its name in ``named``, or -1
    named: tuple[str, ...] = ()
    observed: tuple[int, ...] = ()
    workdays: tuple[int, ...] = ()
    weekend: tuple[int, ...] = WEEKEND
    around: tuple[int, ...] = ()
    daily: bool = True  # steps of a day or less, so the days on either side are steps of their own
    hourly: bool = False  # steps of a few hours or less
    shift: int = 0  # days by which weeks lie later than the calendar takes them to
    shares: tuple[float, ...] = ()  # the ``holiday_shares``, flat; none without a weekly season

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> list[Self]:
        if options.get("holidays") is None:
            return []
        calendar = context.calendar
        found = read_holidays(options["holidays"], years_around(calendar))
        spans = calendar.spans(calendar.anchor_step + np.arange(_STEPS_IN_A_DAY))
        daily = spans is None or bool(spans[0][0] == spans[1][0])
        hourly = daily and spans is not None and len(np.unique(spans[0])) <= 2
        named = found.named if len(found.named) > 1 else ()
        labels = tuple(pd.Index(named, dtype=object).get_indexer(found.names).tolist())
        workdays = found.workdays if daily else ()
        days = tuple(found.days.tolist())
        has_week = daily and _has_weekly_season(options, calendar)
        return [
            cls(
                days,
                labels,
                named,
                found.observed,
                workdays,
                found.weekend,
                found.around,
                daily,
                hourly,
                shares=(1.0,) * (7 * (len(named) + 1) * has_week),
            )
        ]

    def adapted(self, batch: Batch) -> Self:
        """Find how holidays overlap with weekdays, or on weekly data whether a date starts its week."""
        calendar = batch.context.calendar
        if self.shares:
            shares = holiday_shares(self._daily_means(batch), self._by_name)
            return replace(self, shares=tuple(shares.ravel().tolist()))
        if self.daily or not isinstance(calendar.anchor, pd.DatetimeIndex):
            return self
        steps, values = panel_mean(batch)
        spans = self.spans(calendar, steps)
        if len(steps) < _USUAL_WEEKS or (spans[1] - spans[0] != np.timedelta64(6, "D")).any():
            return self
        usual = pd.Series(values).rolling(_USUAL_WEEKS, 1, center=True).median().to_numpy()
        residual = values - usual

        def explained(shift: int) -> float:
            counts = np.array([count_days(own, spans, shift) for own in self._by_name], dtype=float)
            total = ((counts @ residual) ** 2 / (counts**2).sum(axis=1).clip(1)).sum()
            return total / max(residual.var(), np.finfo(float).tiny)

        opens = calendar.times(steps[:1])[0].date() == spans[0][0].item()
        other = -6 if opens else 6
        return replace(self, shift=other) if explained(other) > explained(0) + _CLEARLY else self

    def _daily_means(self, batch: Batch) -> pd.Series:
        """By day, the panel's mean in working hours: its logarithm, unless the data are signed."""
        calendar = batch.context.calendar
        steps, values = panel_mean(batch)
        by_step = pd.Series(values, self.spans(calendar, steps)[0].astype(np.int64))
        if self.hourly:
            by_step = by_step[np.isin(calendar.times(steps).hour, _WORKING_HOURS)]
        by_day = np.sinh(by_step.groupby(level=0).mean())
        if series_stats(batch).signed.any():
            return by_day
        return np.log((1 + by_day).clip(lower=_CLOSED))

    def check_horizon(self, calendar: Calendar, step: int) -> None:
        """Warn if, at its own pace or by its last year, the list should have had another date by this step."""
        days = np.unique(self.days)
        end = self.spans(calendar, np.array([step]))[1][0]
        if len(days) < 2:
            return
        due = days[-1] + np.diff(days).max()
        if days[-1] - days[0] > _YEAR:
            due = min(due, days[days > days[-1] - _YEAR][0] + _YEAR)
        if end.astype(np.int64) > due:
            warn(
                f"holidays ends on {np.datetime64(int(days[-1]), 'D')}, but the forecast runs to {end}. "
                "If there are more, add their dates and fit again."
            )

    @cached_property
    def _by_name(self) -> list[Array]:
        """The days of each named holiday, and last those of the others."""
        days, labels = np.array([self.days, self.labels], dtype=np.int64)
        return [np.unique(days[labels == k]) for k in (*range(len(self.named)), -1)]

    @staticmethod
    def spans(calendar: Calendar, steps: Array) -> tuple[Array, Array]:
        """The calendar's ``spans``, which must exist."""
        if (spans := calendar.spans(steps)) is None:
            raise ValueError(
                "holidays needs dates, but the times of y are plain numbers. Index y by dates."
            )
        return spans

    def days_by_column(self, offsets: Mapping[str, int]) -> dict[str, Array]:
        """The days at each offset from any holiday, then from each named one, that are not holidays."""
        days = np.unique(np.array(self.days, dtype=np.int64))

        def beside(chosen: Array, offset: int) -> Array:
            return np.setdiff1d(chosen + offset, days) if offset else chosen

        found = {side: beside(days, offset) for side, offset in offsets.items()}
        for side, offset in offsets.items():
            for name, own in zip(self.named, self._by_name, strict=False):
                found[f"{side}[{name}]"] = beside(own, offset)
        return found

    @property
    def _sides(self) -> dict[str, int]:
        return _SIDES if self.daily else {"holiday": 0}

    @property
    def names(self) -> tuple[str, ...]:
        own = (f"{side}[{name}]" for side in self._sides for name in self.named)
        nights = (f"{side}_night" for side in self._sides if self.hourly)
        return (*self._sides, *own, *nights, *["workday"] * bool(self.workdays))

    @property
    def title(self) -> str:
        return "holidays"

    @property
    def prior(self) -> Prior:
        number = np.arange(len(self.names))
        own = (number >= len(self._sides)) & (number < len(self._sides) * (1 + len(self.named)))
        return Prior.of(
            np.where(own, _OWN_PRECISION, _COMMON_PRECISION),
            np.where(own, number, -1),
            most=_MOST_OWN_PRECISION,
            pooled=np.where(own, _POOLED_PRECISION, _COMMON_PRECISION),
        )

    @cached_property
    def _column_days(self) -> list[Array]:
        return list(self.days_by_column(self._sides).values())

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        """The days of each kind that a step covers, less what a holiday's weekday stands for."""
        spans = self.spans(calendar, steps)
        counts = np.array([count_days(own, spans, self.shift) for own in self._column_days], float)
        if self.shares:
            day = spans[0].astype(np.int64)
            shares = np.reshape(self.shares, (-1, 7))[:, weekday(day)]
            falls = np.array([np.isin(day, own) for own in self._by_name])
            own_rows = len(self._sides) + np.arange(len(self.named))
            counts[0] *= (shares * falls).max(axis=0)
            counts[own_rows] *= shares[:-1]
        if self.hourly:
            working = np.isin(calendar.times(steps).hour, _WORKING_HOURS)
            counts = np.vstack([counts * working, counts[: len(self._sides)] * ~working])
        if self.workdays:
            counts = np.vstack([counts, count_days(np.array(self.workdays), spans)])
        return counts
