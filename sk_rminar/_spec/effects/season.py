"""Seasons as pairs of sine and cosine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sk_rminar._common import MAX_TERMS, Array, check_number, check_whole
from sk_rminar._data.batch import Context
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.closed_times import check_season
from sk_rminar._spec.effects.base import CalendarEffect, Prior
from sk_rminar._warnings import warn

DEFAULT_HARMONICS = 6
INNER_HARMONICS = 12  # a day inside a week is seen so often that it can afford a sharp shape
MAX_SEASONS = 5
_FIRST_HARMONIC_VARIANCE = 4.0  # a weak prior, which keeps a phase without any sales finite
_CYCLES_TO_TELL_FROM_DRIFT = 2  # of a long season that nobody asked for by name


def check_period(sp: Any) -> float:
    period = check_number("sp", 1 if sp is None else sp, low=1, high=1e9)
    if 1 < period < 2:
        raise ValueError(f"sp={sp} is shorter than two steps. Use sp=1 for no season.")
    return period


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) == 1


def read_periods(sp: Any, calendar: Calendar) -> list[float]:
    """In the order given."""
    if isinstance(sp, str):
        if sp != "auto":
            raise ValueError(
                f"sp={sp!r} is not an option. Use a number, a list of them, or 'auto'."
            )
        return [float(period) for period in calendar.seasons() if period >= 2]
    periods = [check_period(period) for period in (sp if is_list(sp) else [sp])]
    if len(set(periods)) < len(periods) or len(periods) > MAX_SEASONS:
        raise ValueError(f"sp={sp!r} must list different periods, and at most {MAX_SEASONS}.")
    return periods


def read_seasons(options: Mapping[str, Any], calendar: Calendar) -> list[tuple[float, int]]:
    """Each period with its harmonics, shortest first."""
    periods = read_periods(options.get("sp"), calendar)
    wanted: Any = options.get("harmonics")
    counts = list(wanted) if is_list(wanted) else [wanted] * len(periods)
    if len(counts) != len(periods) and (periods or options.get("sp") != "auto"):
        raise ValueError(
            f"harmonics={wanted!r} must have one number for each of the periods {periods}."
        )
    seasons = []
    for period, count in sorted(zip(periods, counts, strict=False), key=lambda pair: pair[0]):
        inner = any(other > period and other % period == 0 for other in periods)
        count = (INNER_HARMONICS if inner else DEFAULT_HARMONICS) if count is None else count
        count = check_whole("harmonics", count, 0, MAX_TERMS // 2)
        seasons.append((period, min(count, int(period // 2))))
    return [season for season in seasons if season[1]]


def warn_about_seasons(options: Mapping[str, Any], calendar: Calendar) -> None:
    """Of values of ``sp`` and ``harmonics`` that are valid, but do not do what they seem to."""
    sp = options.get("sp")
    harmonics = options.get("harmonics")
    check_season(calendar, sp)
    wanted = harmonics is not None and not np.array_equal(harmonics, 0)
    if wanted and max(read_periods(sp, calendar), default=1) == 1:
        warn(
            f"harmonics is not used, since sp={sp!r} gives no season. "
            "Set sp to the seasonal period, or leave out harmonics."
        )


@dataclass(frozen=True)
class Season(CalendarEffect):
    period: float
    harmonics: int
    label: str = "season"
    covered: tuple[int, ...] = ()  # orders that a shorter season already has
    cycles: int = 0  # if not 0, a series that has not seen this many goes without it

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> list[Self]:
        seasons = read_seasons(options, context.calendar)
        found = []
        automatic = isinstance(options.get("sp"), str)
        for number, (period, harmonics) in enumerate(seasons):
            shorter = {
                round(k / own, 12) for own, count in seasons[:number] for k in range(1, count + 1)
            }
            covered = tuple(k for k in range(1, harmonics + 1) if round(k / period, 12) in shorter)
            label = "season" if len(seasons) == 1 else f"season{period:g}"
            cycles = (_CYCLES_TO_TELL_FROM_DRIFT if number else 1) if automatic else min(number, 1)
            found += [cls(period, harmonics, label, covered, cycles)] * (len(covered) < harmonics)
        return found

    @property
    def orders(self) -> Array:
        """Of each column. At a period of two steps the sine is zero everywhere, and left out."""
        orders = np.arange(2 * self.harmonics - (2 * self.harmonics == self.period)) // 2 + 1
        return orders[~np.isin(orders, self.covered)] if self.covered else orders

    @property
    def names(self) -> tuple[str, ...]:
        waves = ("cos", "sin")
        return tuple(f"{self.label}_{waves[j % 2]}{k}" for j, k in enumerate(self.orders.tolist()))

    @property
    def title(self) -> str:
        return f"season {self.period:g}"

    @property
    def prior(self) -> Prior:
        return Prior.of(self.orders / _FIRST_HARMONIC_VARIANCE, self.orders, pooled=1.0)

    @property
    def min_length(self) -> int:
        return int(max(self.cycles, 1) * self.period) + 1

    @property
    def optional(self) -> bool:
        return self.cycles > 0

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        phases, which = np.unique(np.mod(calendar.clock(steps), self.period), return_inverse=True)
        angles = 2 * np.pi * self.orders[:, None] * (phases / self.period)
        angles[::2], angles[1::2] = np.cos(angles[::2]), np.sin(angles[1::2])
        return angles.take(which, axis=1)
