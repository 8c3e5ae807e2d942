"""A season as pairs of sine and cosine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sk_rminar._common import MAX_TERMS, Array, check_number, check_whole
from sk_rminar._data.batch import Context
from sk_rminar._data.calendar import Calendar
from sk_rminar._model.effects.base import CalendarEffect, Prior

DEFAULT_HARMONICS = 6
_FIRST_HARMONIC_VARIANCE = 4.0  # a weak prior, which keeps a phase without any sales finite


def check_period(sp: Any) -> float:
    period = check_number("sp", 1 if sp is None else sp, low=1, high=1e9)
    if 1 < period < 2:
        raise ValueError(f"sp={sp} is shorter than two steps. Use sp=1 for no season.")
    return period


@dataclass(frozen=True)
class Season(CalendarEffect):
    period: float
    harmonics: int

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> list[Self]:
        period, wanted = check_period(options.get("sp")), options.get("harmonics")
        wanted = DEFAULT_HARMONICS if wanted is None else wanted
        harmonics = min(check_whole("harmonics", wanted, 0, MAX_TERMS // 2), int(period // 2))
        return [cls(period, harmonics)] if harmonics else []

    @property
    def _orders(self) -> Array:
        """Of each column. At a period of two steps the sine is zero everywhere, and left out."""
        return np.arange(2 * self.harmonics - (2 * self.harmonics == self.period)) // 2 + 1

    @property
    def names(self) -> tuple[str, ...]:
        waves = ("cos", "sin")
        return tuple(f"season_{waves[j % 2]}{k}" for j, k in enumerate(self._orders.tolist()))

    @property
    def prior(self) -> Prior:
        return Prior(self._orders / _FIRST_HARMONIC_VARIANCE, self._orders)

    @property
    def min_length(self) -> int:
        return int(self.period) + 1

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        phases, which = np.unique(np.mod(calendar.clock(steps), self.period), return_inverse=True)
        angles = 2 * np.pi * self._orders[:, None] * (phases / self.period)
        angles[::2], angles[1::2] = np.cos(angles[::2]), np.sin(angles[1::2])
        return angles.take(which, axis=1)
