"""Grids that pandas has no offset for, and facts about those that it has.

Times here are integers: microseconds since 1970, on a clock without a zone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from sk_rminar._common import Array

MINUTE = 60_000_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EVERY_DAY = "1111111"
WEEKDAYS = "1111100"
# Working days are counted from here, since NumPy counts backward by another rule.
_FIRST_DATE = np.datetime64("0001-01-01")
_NANOS = {
    "weeks": 7_000 * DAY,
    "days": 1_000 * DAY,
    "hours": 1_000 * HOUR,
    "minutes": 1_000 * MINUTE,
    "seconds": 10**9,
    "milliseconds": 10**6,
    "microseconds": 10**3,
}
_MONTHS = {
    "Month": 1,
    "Quarter": 3,
    "FY5253Quarter": 3,
    "HalfYear": 6,
    "Year": 12,
    "FY5253": 12,
    "Easter": 12,
}


def micros(times: pd.Index, utc: bool = False) -> Array:
    """Give what the local clock, or that of UTC, shows at these times."""
    shown = times if utc or times.tz is None else times.tz_localize(None)
    return shown.values.astype("datetime64[us]", copy=False).view(np.int64)


def dates(days: Array) -> Array:
    return np.asarray(days).astype("datetime64[D]")


def day_numbers(days: Any) -> Array:
    """Count dates in days since 1970. It is the inverse of ``dates``."""
    return np.asarray(days, dtype="datetime64[D]").astype(np.int64)


def weekday(days: Array) -> Array:
    """Give the day of the week of days since 1970, with Monday as 0."""
    return (days + 3) % 7


def month_of(days: Array) -> Array:
    """Convert days since 1970 to months since 1970."""
    return dates(days).astype("datetime64[M]").astype(np.int64)


def first_day(months: Array) -> Array:
    """Convert months since 1970 to their first days."""
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


@dataclass(frozen=True)
class Timetable:
    """A grid of the same ``slots`` on each open day. Those of a night shift run past 24 hours."""

    slots: tuple[int, ...]
    weekmask: str = EVERY_DAY
    holidays: tuple[int, ...] = ()
    n: int = 1

    @property
    def freqstr(self) -> str:
        first, last = (pd.Timestamp(self.slots[k], unit="us").strftime("%H:%M") for k in (0, -1))
        days = self.weekmask.count("1")
        return f"{len(self.slots)} times a day from {first} to {last}, {days} days a week"

    def number(self, wall: Array) -> Array:
        """Number the slots that these times fall in, counting open slots only."""
        day = (wall - self.slots[0]) // DAY
        slot = np.searchsorted(self.slots, wall - day * DAY, "right") - 1
        closed = dates(np.array(self.holidays))
        passed = np.busday_count(_FIRST_DATE, dates(day), self.weekmask, closed)
        return passed * len(self.slots) + slot

    def at(self, numbers: Array) -> Array:
        """Give the times of the slots with these numbers."""
        passed, slot = np.divmod(numbers, len(self.slots))
        closed = dates(np.array(self.holidays))
        day = np.busday_offset(_FIRST_DATE, passed, "forward", self.weekmask, closed)
        return day.astype(np.int64) * DAY + np.array(self.slots)[slot]

    def clock(self, wall: Array) -> Array:
        """Count steps since 1970 with holidays included, so that Monday keeps its place in the week."""
        before = np.busday_count(_FIRST_DATE, "1970-01-01", self.weekmask) * len(self.slots)
        count = Timetable(self.slots, self.weekmask).number(wall) - before
        return count // self.n if self.n == 1 or not self.holidays else count / self.n


@dataclass(frozen=True)
class MonthDays:
    """A grid of the same ``days`` of each month, or its last, at the time of day ``slot``."""

    days: tuple[int, ...]
    slot: int = 0
    n = 1

    @property
    def freqstr(self) -> str:
        return f"days {list(self.days)} of each month"

    def number(self, wall: Array) -> Array:
        day = (wall - self.slot) // DAY
        month = month_of(day)
        within = np.where(day + 1 == first_day(month + 1), 31, day - first_day(month) + 1)
        return month * len(self.days) + np.searchsorted(self.days, within, "right") - 1

    def at(self, numbers: Array) -> Array:
        month, which = np.divmod(numbers, len(self.days))
        day = np.minimum(first_day(month) + np.array(self.days)[which], first_day(month + 1)) - 1
        return day * DAY + self.slot


def nanos(freq: Any) -> int:
    """Give the length of a step in nanoseconds, on a clock without a zone; 0 if it varies."""
    if isinstance(freq, offsets.Day | offsets.Week):
        return freq.n * _NANOS["days" if isinstance(freq, offsets.Day) else "weeks"]
    if isinstance(freq, offsets.Tick):
        return freq.nanos
    if type(freq) is pd.DateOffset and freq.kwds.keys() <= _NANOS.keys():
        return int(freq.n * sum(_NANOS[k] * v for k, v in (freq.kwds or {"days": 1}).items()))
    return 0


def is_fixed(freq: Any) -> bool:
    """Whether pandas makes steps equal in real time. Days and longer follow the wall clock."""
    if type(freq) is pd.DateOffset:
        return nanos(freq) % _NANOS["days"] != 0
    return isinstance(freq, offsets.Tick) and not isinstance(freq, offsets.Day)


def months(freq: Any) -> int:
    """Give the length of a step in months; 0 if it is not whole months."""
    name = type(freq).__name__
    if name == "DateOffset":
        return freq.n * (freq.kwds.get("months", 0) + 12 * freq.kwds.get("years", 0))
    if name.startswith("SemiMonth") or isinstance(freq, MonthDays):
        return 0
    return next((freq.n * count for word, count in _MONTHS.items() if word in name), 0)


def working_week(freq: Any) -> tuple[str, tuple[int, ...]]:
    """Give the weekmask and the holidays of a business offset."""
    own = getattr(freq, "calendar", None)
    if not isinstance(own, np.busdaycalendar):
        return WEEKDAYS, ()
    mask = "".join("01"[int(is_open)] for is_open in own.weekmask)
    return mask, tuple(own.holidays.astype(np.int64).tolist())


def table_of(freq: Any, origin: int) -> Timetable | MonthDays | None:
    """Express the grid of ``freq`` through ``origin`` as a table that NumPy can count on; or None."""
    if isinstance(freq, Timetable | MonthDays):
        return freq
    if isinstance(freq, offsets.MonthBegin | offsets.QuarterBegin | offsets.YearBegin):
        return MonthDays((1,), origin % DAY)
    if isinstance(freq, offsets.MonthEnd | offsets.QuarterEnd | offsets.YearEnd):
        return MonthDays((31,), origin % DAY)
    if isinstance(freq, offsets.BusinessDay):
        return Timetable((origin % DAY,), *working_week(freq), freq.n)
    if isinstance(freq, offsets.SemiMonthBegin):
        return MonthDays((1, freq.day_of_month), origin % DAY)
    if isinstance(freq, offsets.SemiMonthEnd):
        return MonthDays((freq.day_of_month, 31), origin % DAY)
    if not isinstance(freq, offsets.BusinessHour):
        return None
    opens, closes = (
        np.array([time.hour * HOUR + time.minute * MINUTE for time in times])
        for times in (freq.start, freq.end)
    )
    lengths = (closes - opens) % DAY
    step = int(np.gcd.reduce([HOUR, *lengths]))  # a day of 6.5 hours shifts the next by half
    late = int(((origin - opens) % DAY).min()) % step
    pairs = zip(opens, lengths, strict=True)
    slots = [np.arange(start + late, start + length, step) for start, length in pairs]
    stride = freq.n * HOUR // step
    return Timetable(tuple(np.concatenate(slots).tolist()), *working_week(freq), stride)
