"""How the weekend's days differ from the others, for data finer than daily."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Context
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._spec.effects.base import CalendarEffect, Prior
from sk_rminar._spec.effects.season import Season, read_seasons

_WEEKEND_SHARE = 2 / 7
_LEVEL_PRECISION = 0.25  # as weak as a season's first harmonic


@dataclass(frozen=True)
class Weekend(CalendarEffect):
    """It comes with a daily and a weekly season together. Each harmonic is shrunk by its evidence."""

    day: float
    harmonics: int

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> list[Self]:
        seasons = dict(read_seasons(options, context.calendar))
        day = next(iter(context.calendar.seasons() if len(seasons) > 1 else ()), 0)
        wanted = day in seasons and 7 * day in seasons and 7 * day in context.calendar.seasons()
        return [cls(day, seasons[day])] if wanted else []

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
        days = calendar.spans(steps)
        weekend = np.zeros(len(steps)) if days is None else 1.0 - np.is_busday(days[0])
        return np.vstack([weekend - _WEEKEND_SHARE, self._shape.columns(calendar, steps) * weekend])
