"""Kinds of day as columns: holidays with the days around them, and special dates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from dateutil.easter import easter

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import day_numbers, weekday
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._spec.effects.holiday_lists import years_around
from sk_rminar._spec.effects.holidays import Holidays, count_days

ANY_DATE = (
    "special_date"  # the first column of special dates, which has no effect but on the variance
)
# By name, the first and last day of a stretch, counted from its feast.
_AROUND_CHRISTMAS = {
    "week_before_christmas": (-7, -2),
    "year_end": (1, 6),
    "early_january": (8, 11),
}
_AROUND_EASTER = {"week_before_easter": (-6, -1), "week_after_easter": (1, 6)}


@dataclass(frozen=True)
class DaySets(CalendarEffect):
    """A column for each set of days, which counts those that a step covers. The first is the main one."""

    kinds: tuple[str, ...]
    days: tuple[tuple[int, ...], ...]  # by kind, increasing, and counted from 1970
    holidays: Holidays | None = None  # that they come from; None for special dates
    # By kind. Where the past leaves several rules open, each lists its days, and they share the count.
    n_rules: tuple[int, ...] = ()

    @classmethod
    def of(cls, days: Mapping[str, Array], **more: Any) -> Self:
        return cls(
            tuple(days), tuple(tuple(np.sort(own).tolist()) for own in days.values()), **more
        )

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> list[Self]:
        """Those of the holidays, if there are any."""
        return [
            cls.of(_holiday_days(holidays, years_around(context.calendar)), holidays=holidays)
            for holidays in Holidays.from_options(options, context)
        ]

    def adapted(self, batch: Batch) -> Self:
        return replace(self, holidays=self.holidays and self.holidays.adapted(batch))

    def check_horizon(self, calendar: Calendar, step: int) -> None:
        if self.holidays:
            self.holidays.check_horizon(calendar, step)

    @property
    def names(self) -> tuple[str, ...]:
        return self.kinds

    @property
    def title(self) -> str:
        return "holidays" if self.holidays else "dates"

    @cached_property
    def _arrays(self) -> list[Array]:
        return [np.array(own, dtype=np.int64) for own in self.days]

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        spans = Holidays.spans(calendar, steps)
        shift = self.holidays.shift if self.holidays else 0
        counts = np.array([count_days(own, spans, shift) for own in self._arrays], dtype=float)
        return counts / np.array(self.n_rules or [1])[:, None]


def easter_days(years: range) -> Array:
    return day_numbers([easter(year) for year in years])


def _holiday_days(holidays: Holidays, years: range) -> dict[str, Array]:
    reach = 1 if holidays.daily else 7
    sides = {"holiday": 0, "before_holiday": -reach, "after_holiday": reach}
    if holidays.around:
        # A window's days stand in for the sides, and are unlike the holidays themselves.
        found = holidays.days_by_column({"holiday": 0})
        found |= dict.fromkeys(list(sides)[1:], np.zeros(0, np.int64))
        found["holiday"] = np.setdiff1d(found["holiday"], holidays.around)
    else:
        found = holidays.days_by_column(sides)
    if not holidays.daily:
        return found
    days = found["holiday"]
    found["observed_holiday"] = np.array(holidays.observed, dtype=np.int64)
    for name in holidays.named:
        own = found[f"holiday[{name}]"]
        found[f"holiday[{name}]"] = np.setdiff1d(own, holidays.observed)
        if len(moved := np.intersect1d(own, holidays.observed)):
            found[f"observed_holiday[{name}]"] = moved

    def is_weekend(own: Array) -> Array:
        return np.isin(weekday(own), holidays.weekend)

    def is_off(own: Array) -> Array:
        return np.isin(own, days) | is_weekend(own)

    beside = np.r_[found["before_holiday"], found["after_holiday"]]
    found["bridge_day"] = beside[~is_off(beside) & is_off(beside - 1) & is_off(beside + 1)]
    near = np.setdiff1d(days[~is_weekend(days), None] + [-2, -1, 1, 2], days)
    is_joined = (is_off(near - 1) & np.isin(near - 2, days)) | (
        is_off(near + 1) & np.isin(near + 2, days)
    )
    found["long_weekend"] = near[is_weekend(near) & (is_joined | np.isin(near, beside))]
    found["workday"] = np.array(holidays.workdays, dtype=np.int64)
    christmas = day_numbers([f"{year:04d}-12-25" for year in years])
    for feasts, stretches in ((christmas, _AROUND_CHRISTMAS), (easter_days(years), _AROUND_EASTER)):
        for name, (first, last) in stretches.items():
            found[name] = np.setdiff1d(feasts[:, None] + np.arange(first, last + 1), days)
    return {name: np.unique(own) for name, own in found.items()}
