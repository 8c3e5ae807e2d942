"""Holidays, and the days on either side of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import weekday
from sk_rminar._spec.effects.base import CalendarEffect, Prior, panel_mean
from sk_rminar._spec.effects.holiday_lists import WEEKEND, read_holidays, years_around
from sk_rminar._spec.effects.season import read_seasons
from sk_rminar._warnings import warn

_SIDES = {"holiday": 0, "before_holiday": -1, "after_holiday": 1}  # days from the holiday
# A holiday empties the working hours and leaves the night much as it is. One effect for both would be
# read off the jumps at midnight, so the other hours get an effect of their own.
_WORKING_HOURS = range(7, 19)
_STEPS_IN_A_DAY = 6
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_COMMON_PRECISION = 0.25
# A holiday's own difference from the common effect, on the log scale: its standard deviation is
# first 1, and shrinks to 0.15 if the data show no difference.
_OWN_PRECISION = 1.0
_MOST_OWN_PRECISION = 1 / 0.15**2
_POOLED_PRECISION = 4.0
_YEAR = 364  # days after which a date has come round again, on the same weekday
_USUAL_WEEKS = 9  # whose median a week is compared with
_CLEARLY = 10.0  # in squared t-statistics: by how much the other reading of a week's date must win


def count_days(days: Array, spans: tuple[Array, Array], shift: int = 0) -> Array:
    """By step, how many of these increasing days it covers, if it lies ``shift`` days later."""
    first, last = (span.astype(np.int64) + shift for span in spans)
    return np.searchsorted(days, last, "right") - np.searchsorted(days, first)


def _week_length(options: Mapping[str, Any], calendar: Calendar, weekend: tuple[int, ...]) -> int:
    """The steps in a weekly season that has a weekend; 0 if the options ask for none."""
    for period, _ in read_seasons(options, calendar):
        if (length := round(period)) not in calendar.seasons():
            continue
        ends = calendar.spans(calendar.anchor_step + np.array([0, length]))
        if ends is not None and ends[0][1] - ends[0][0] == np.timedelta64(7, "D"):
            days = Holidays.spans(calendar, calendar.anchor_step + np.arange(length))[0]
            return length if np.isin(weekday(days.astype(np.int64)), weekend).any() else 0
    return 0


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
    week: int = 0  # the steps of a weekly season, with which holidays have ``overlaps``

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
        listed = cls(
            days=tuple(found.days.tolist()),
            labels=tuple(pd.Index(named, dtype=object).get_indexer(found.names).tolist()),
            named=named,
            observed=found.observed,
            workdays=found.workdays if daily else (),
            weekend=found.weekend,
            around=found.around,
            daily=daily,
            hourly=hourly,
            week=_week_length(options, calendar, found.weekend) if daily else 0,
        )
        return [listed]

    def adapted(self, batch: Batch) -> Self:
        """On weekly data, find out whether a date starts or ends its week."""
        calendar = batch.context.calendar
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

    @cached_property
    def overlaps(self) -> list[tuple[int, int]]:
        """The holidays, by place in ``_by_name``, and the weekend days on which they sometimes fall.

        Each pair has a coefficient for the interaction of the two. These come last.
        """
        falls = [set(weekday(own).tolist()) for own in self._by_name] if self.week else []
        return [
            (label, day)
            for label, days in enumerate(falls)
            for day in sorted(days.intersection(self.weekend))
            if len(days) > 1
        ]

    def sizes(self, coefs: Array) -> Array:
        """By series, the whole effect of each named holiday, and last that of the others."""
        own = coefs[:, len(self._sides) :][:, : len(self.named)]
        return coefs[:, :1] + np.pad(own, ((0, 0), (0, 1)))

    def weekday_weights(self, calendar: Calendar) -> tuple[Array, Array]:
        """The steps of one week, and the matrix that averages their working hours by weekday."""
        steps = calendar.anchor_step + np.arange(self.week)
        days = weekday(self.spans(calendar, steps)[0].astype(np.int64))
        is_in = (days[:, None] == np.arange(7)) & self._is_working(calendar, steps)[:, None]
        return steps, is_in / is_in.sum(axis=0).clip(1)

    def _is_working(self, calendar: Calendar, steps: Array) -> Array:
        if not self.hourly:
            return np.ones(len(steps), dtype=bool)
        return np.isin(calendar.times(steps).hour, _WORKING_HOURS)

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
        labels = [*(f"[{name}]" for name in self.named), ""]
        overlaps = (f"holiday_on_{_WEEKDAYS[day]}{labels[k]}" for k, day in self.overlaps)
        return (*self._sides, *own, *nights, *["workday"] * bool(self.workdays), *overlaps)

    @property
    def title(self) -> str:
        return "holidays"

    @property
    def prior(self) -> Prior:
        number = np.arange(len(self.names))
        own = (number >= len(self._sides)) & (number < len(self._sides) * (1 + len(self.named)))
        is_overlap = number >= len(number) - len(self.overlaps)
        return Prior.of(
            np.where(own | is_overlap, _OWN_PRECISION, _COMMON_PRECISION),
            np.where(own, number, -1),
            most=_MOST_OWN_PRECISION,
            pooled=np.where(own, _POOLED_PRECISION, _COMMON_PRECISION),
        )

    @cached_property
    def _column_days(self) -> list[Array]:
        return list(self.days_by_column(self._sides).values())

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        """The days of each kind that a step covers."""
        spans = self.spans(calendar, steps)
        counts = np.array([count_days(own, spans, self.shift) for own in self._column_days], float)
        working = self._is_working(calendar, steps)
        if self.hourly:
            counts = np.vstack([counts * working, counts[: len(self._sides)] * ~working])
        if self.workdays:
            counts = np.vstack([counts, count_days(np.array(self.workdays), spans)])
        if not self.overlaps:
            return counts
        pairs = ((self._by_name[label], day) for label, day in self.overlaps)
        overlaps = [count_days(own[weekday(own) == day], spans) * working for own, day in pairs]
        return np.vstack([counts, *overlaps])
