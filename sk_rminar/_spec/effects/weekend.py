"""How the weekend's days differ from the others, for data finer than daily."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import day_numbers, weekday
from sk_rminar._spec.effects.base import CalendarEffect, Prior, panel_mean
from sk_rminar._spec.effects.holiday_lists import WEEKEND, read_holidays, years_around
from sk_rminar._spec.effects.season import Season, read_seasons

_CLEAR_SHARE = 0.6  # of the differences between weekdays, that another weekend must explain
_LEVEL_PRECISION = 0.25  # as weak as a season's first harmonic


@dataclass(frozen=True)
class Weekend(CalendarEffect):
    """It comes with a daily and a weekly season together. Each harmonic is shrunk by its evidence."""

    day: float
    harmonics: int
    days: tuple[int, ...] = WEEKEND  # from 0 for Monday

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> list[Self]:
        seasons = dict(read_seasons(options, context.calendar))
        day = next(iter(context.calendar.seasons() if len(seasons) > 1 else ()), 0)
        wanted = day in seasons and 7 * day in seasons and 7 * day in context.calendar.seasons()
        if not wanted:
            return []
        given = options.get("holidays")
        days: tuple[int, ...] = WEEKEND
        if given is not None:
            days = read_holidays(given, years_around(context.calendar)).weekend
        return [cls(day, seasons[day], days)]

    def adapted(self, batch: Batch) -> Self:
        """Take the day or two that are clearly unlike the others, if there are such."""
        steps, values = panel_mean(batch)
        calendar = batch.context.calendar
        cells = [_weekdays(calendar, steps), calendar.clock(steps) % self.day]
        table = pd.Series(values).groupby(cells).mean().unstack().dropna(axis=1)
        if len(table) < 7:
            return self
        departures = (table - table.mean()).to_numpy()

        def explained(days: tuple[int, ...]) -> float:
            return (departures[list(days)].sum(axis=0) ** 2).sum() * 7 / len(days) / (7 - len(days))

        pairs = [tuple(sorted((day, (day + 1) % 7))) for day in range(7)]
        best = max([self.days, *pairs, *zip(range(7))], key=explained)
        is_clear = explained(best) > _CLEAR_SHARE * (departures**2).sum() > explained(self.days)
        return replace(self, days=best) if is_clear else self

    @property
    def _shape(self) -> Season:
        return Season(self.day, self.harmonics, "weekend")

    @property
    def names(self) -> tuple[str, ...]:
        return ("weekend_level", *self._shape.names)

    @property
    def title(self) -> str:
        return f"season {7 * self.day:g}"

    @property
    def prior(self) -> Prior:
        shape = self._shape.prior
        return Prior.of(np.r_[_LEVEL_PRECISION, shape.precision], np.r_[0, shape.group], pooled=1.0)

    @property
    def min_length(self) -> int:
        return int(7 * self.day) + 1

    @property
    def optional(self) -> bool:
        return True

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        weekend = np.isin(_weekdays(calendar, steps), self.days)
        shape = self._shape.columns(calendar, steps)
        return np.vstack([weekend - len(self.days) / 7, shape * weekend])


def _weekdays(calendar: Calendar, steps: Array) -> Array:
    spans = calendar.spans(steps)
    return np.zeros(len(steps)) if spans is None else weekday(day_numbers(spans[0]))
