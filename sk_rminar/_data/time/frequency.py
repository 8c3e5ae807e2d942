"""Infer a frequency: the coarsest regular grid that holds some times."""

from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from sk_rminar._common import Array
from sk_rminar._data.time import spacing
from sk_rminar._data.time.grids import (
    DAY,
    EVERY_DAY,
    HOUR,
    WEEKDAYS,
    MonthDays,
    Timetable,
    dates,
    first_day,
    is_fixed,
    micros,
    month_of,
    nanos,
    weekday,
)

# A daily or slower stamp may be this far from its usual time: a clock change, and a late job.
SLACK = 3 * HOUR
# A pattern of open days or hours is believed if this share of it has a row. Below that the rows
# are sparse sales, in which an absent day says little.
_COVERAGE = 0.8
# A closed day or hour must have come round this often.
_REPEATS = 3
# So many dates do not all fall on weekdays, or share a divisor, by chance.
_MANY = 10
# Nor do so many keep to one day of the month, or to one spacing.
_SEVERAL = 5
_MOST_DAYS_A_MONTH = 4
_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_ONE_DATE = "One date does not show a frequency. Set the index's freq, or pass freq."


class Frequency(NamedTuple):
    """A frequency, the clock that it follows, and what that clock shows at the last step."""

    freq: Any
    origin: int
    utc: bool = False
    clock_known: bool = True  # False if the times fit the other clock as well


def zone_offsets(time: pd.Timestamp) -> list[int]:
    """List a zone's offsets from UTC in this year, in microseconds, standard time first."""
    year = min(max(time.year, 2), 9998)
    seasons = (datetime(year, month, 15, tzinfo=UTC).astimezone(time.tz) for month in (1, 7))
    shifts = {day.utcoffset() or timedelta() for day in seasons}
    return sorted(shift // timedelta(microseconds=1) for shift in shifts)


def stride(numbers: Array) -> int:
    """Find the spacing of sorted whole numbers, such as every fifth year; 1 if it may be chance."""
    jumps = np.diff(numbers)
    if len(numbers) < _SEVERAL or jumps.min() == 1:
        return 1
    step = int(np.gcd.reduce(jumps)) if len(numbers) >= _MANY or not np.ptp(jumps) else 1
    spacing.check_spacing(numbers, step, lambda row: str(numbers[row]), None)
    return step


def find_frequency(times: pd.DatetimeIndex, freq: Any) -> Frequency:
    """Find the clock that sorted, distinct times follow, and their ``freq`` if it is None."""
    if freq is None and len(times) < 2:
        raise ValueError(_ONE_DATE)
    utc = micros(times, utc=True)
    if times.tz is None and times.freq is not None and times.freq == freq:
        return Frequency(freq, int(utc[-1]), is_fixed(freq))
    if is_fixed(freq) and (times.tz is None or 1000 * HOUR % nanos(freq) == 0):
        return Frequency(freq, int(utc[-1]), True)
    wall = micros(times)
    ahead = wall - utc
    steady = bool((ahead == ahead[0]).all())
    ambiguous = steady and times.tz is not None
    if is_fixed(freq):
        step = max(nanos(freq) // 1000, 1)
        by_wall = (np.diff(utc) % step).any() and not (np.diff(wall) % step).any()
        return Frequency(freq, int((wall if by_wall else utc)[-1]), not by_wall, not ambiguous)
    if isinstance(freq, offsets.BusinessHour | Timetable):
        return Frequency(freq, int(wall[-1]))
    if not steady and (gone := _skipped_midnight(times, wall)):
        return Frequency(freq or _daily_offset(wall // DAY, 0), int(wall[-1]) - gone)
    by_utc = times.tz is not None and _follows_utc(times, utc, steady, freq)
    shown = utc if by_utc else wall
    varies = freq is None and (np.ptp(shown % DAY) or utc[0] == utc[1])  # by nanoseconds
    if varies and (found := _intraday_frequency(times, wall, utc)):
        return found._replace(clock_known=found.clock_known or not ambiguous)
    days, slot, _ = _nearest_days(shown)
    if freq is None:
        freq = _daily_offset(np.unique(days), slot)
    midnight = not by_utc and slot == 0 and ahead[0] != 0
    return Frequency(freq, int(days[-1]) * DAY + slot, by_utc, midnight or not ambiguous)


def _skipped_midnight(times: pd.DatetimeIndex, wall: Array) -> int:
    """Measure how late the last time is, if the clocks skipped its midnight; otherwise 0."""
    late = int(wall[-1] % DAY)
    if not late or (wall[:-1] % DAY).any():
        return 0
    midnight = pd.Timestamp(wall[-1] - late, unit="us")
    return late * (midnight.tz_localize(times.tz, True, "shift_forward") == times[-1])


def _follows_utc(times: pd.DatetimeIndex, utc: Array, steady: bool, freq: Any) -> bool:
    """Whether these are days of UTC, shown in local time."""
    if np.ptp(utc % DAY):
        return False
    if not steady:
        return True
    # Until the clocks change both fit. Midnight in UTC tells, unless the frequency says otherwise,
    # which it cannot before pandas 3.
    last = times[-1]
    said = freq is not None and not isinstance(freq, offsets.Tick)
    return bool(utc[0] % DAY == 0 and not said and last.utcoffset() and zone_offsets(last)[1:])


def _nearest_days(shown: Array) -> tuple[Array, int, bool]:
    """Find each time's day, the usual time of day, and whether all times are near that."""
    days, clock = np.divmod(shown, DAY)
    if (clock == clock[0]).all():
        return days, int(clock[0]), True
    slots, count = np.unique(clock, return_counts=True)
    slot = int(slots[count.argmax()])
    if len(clock) > _REPEATS and not np.ptp(clock[-_REPEATS:]):  # the latest habit
        slot = int(clock[-1])
    elif count.max() == 1 and slots[0]:  # no two agree, so take the middle one
        around = np.sort((clock - slot + DAY // 2) % DAY) - DAY // 2
        slot = int(slot + around[len(clock) // 2]) % DAY
    days = (shown - slot + DAY // 2) // DAY
    return days, slot, bool((np.abs(shown - days * DAY - slot) <= SLACK).all())


def one_a_day(times: pd.DatetimeIndex, sample: Array) -> pd.DatetimeIndex:
    """Keep one of a panel's stamps for each day, if it is daily but for early and late ones.

    Many series have some such stamp on most days, so one series, at ``sample``, must tell.
    """
    wall = micros(times)
    own, slot, near = _nearest_days(wall[sample])
    days = (wall - slot + DAY // 2) // DAY
    off = np.abs(wall - days * DAY - slot)
    if not near or not 0 < off.max() <= SLACK or len(np.unique(own)) < max(len(own), _SEVERAL):
        return times
    order = np.lexsort((off, days))
    return times[order[np.unique(days[order], return_index=True)[1]]]


def _intraday_frequency(times: pd.DatetimeIndex, wall: Array, utc: Array) -> Frequency | None:
    """Infer a step of under a day; None if the times are daily, with some early or late."""
    jumps = np.diff(times.asi8)
    if np.ptp(jumps):
        if table := _timetable(wall):
            return Frequency(table, int(wall[-1]))
        days, _, near = _nearest_days(wall)
        is_daily = near and len(np.unique(days)) >= _COVERAGE * len(days)
        if is_daily and not _are_sparse_events(wall, days):
            return None
    step = pd.Timedelta(int(np.gcd.reduce(jumps)), unit=times.unit)
    by_wall = pd.Timedelta(int(np.gcd.reduce(np.diff(wall))), unit="us")
    numbers = times.asi8
    by_utc = by_wall <= step or bool((np.diff(wall) <= 0).any())
    if not by_utc:
        numbers = wall
        step = by_wall
    if np.ptp(jumps):
        unit = int(np.gcd.reduce(np.diff(numbers)))
        spacing.check_spacing(numbers, unit, lambda row: str(times[row]), step)
    freq = to_offset(step)
    origin = int((utc if by_utc else wall)[-1])
    return Frequency(freq, origin, by_utc, 1000 * HOUR % nanos(freq) == 0)


def _are_sparse_events(wall: Array, days: Array) -> bool:
    """Whether stamps keep changing their whole hour, on scattered days. Late reports do neither."""
    jumps = np.diff(days)
    scattered = np.mean(jumps > 1) > 1 / 2 and jumps.max() > _REPEATS * max(jumps.min(), 1)
    changes = np.mean(np.diff(wall % DAY) != 0)
    return bool(scattered and changes > 1 - _COVERAGE and not (wall % HOUR).any())


def _timetable(wall: Array) -> Any:
    """Infer opening hours, if nearly every open day has a row at each of them; or None."""
    slots, count = np.unique(wall % DAY, return_counts=True)
    pauses = np.diff(slots, prepend=slots[-1] - DAY)
    opening = slots[pauses.argmax()]
    days = np.unique((wall - opening) // DAY)
    if len(slots) < 2 or len(days) < 2 or count.min() < max(len(days) // 2, 2):
        return None
    mask = _open_days(days, _REPEATS - 1)
    if mask == EVERY_DAY and (weekday(days) < 5).all() and 3 in np.diff(days):
        mask = WEEKDAYS
    table = Timetable(tuple(np.sort((slots - opening) % DAY + opening).tolist()), mask)
    cells = np.ptp(table.number(wall[[0, -1]])) + 1
    if table.slots == tuple(range(9 * HOUR, 17 * HOUR, HOUR)) and (weekday(days) < 5).all():
        return offsets.BusinessHour() if len(wall) >= _COVERAGE * cells else None
    around_the_clock = mask == EVERY_DAY and not np.ptp(pauses)
    # A few absent hours in a short record are gaps, not closing times.
    closed = (wall[-1] - wall[0]) // np.gcd.reduce(pauses) + 1 - cells
    if around_the_clock or len(days) < _REPEATS or closed < _MANY or len(wall) < _COVERAGE * cells:
        return None
    return table


def _open_days(days: Array, repeats: int) -> str:
    """Infer a weekmask: the days of the week that have rows, if the others are clearly closed."""
    rows = np.bincount(weekday(days), minlength=7)
    whole, extra = divmod(int(days[-1] - days[0]) + 1, 7)
    chances = whole + ((np.arange(7) - weekday(days[0])) % 7 < extra)
    if (chances[rows == 0] < repeats).any() or len(days) < _COVERAGE * chances[rows > 0].sum():
        return EVERY_DAY
    return "".join("01"[int(count > 0)] for count in rows)


def _daily_offset(days: Array, slot: int) -> Any:
    """Infer the frequency of distinct days, which may have gaps. ``slot`` is the time of day."""
    if len(days) < 2:
        raise ValueError(_ONE_DATE)
    jumps = np.diff(days)
    if jumps.max() == 1:
        return offsets.Day()
    index = pd.DatetimeIndex(dates(days).astype("datetime64[s]"))
    if len(days) > 2 and (found := pd.infer_freq(index)) and not found.startswith("WOM"):
        return to_offset(found)
    if jumps.min() > 1 and (monthly := _monthly_offset(index, days)):
        return monthly
    step = int(np.gcd.reduce(jumps))
    if step % 7 and (table := _days_of_month(days, slot)):
        return table
    if step % 7 and (mask := _open_days(days, _REPEATS)) not in (EVERY_DAY, WEEKDAYS):
        # A stray date among weekly ones leaves its weekday nearly empty.
        rows = np.bincount(weekday(days))
        if rows[rows > 0].min() >= rows.max() / 2:
            names = [name for name, is_open in zip(_NAMES, mask, strict=True) if is_open == "1"]
            return offsets.CustomBusinessDay(weekmask=" ".join(names))
    spacing.check_spacing(days, step, lambda row: str(dates(days[row])), pd.Timedelta(days=step))
    spacing.check_months(days, step)
    if step % 7 == 0:
        return offsets.Week(step // 7, weekday=int(weekday(days[0])))
    if step == 1 and len(days) >= _MANY and (weekday(days) < 5).all():
        return offsets.BusinessDay()
    return offsets.Day(step)


def _monthly_offset(index: pd.DatetimeIndex, days: Array) -> Any:
    """Infer the offset of dates that keep one place in their months, such as the end; or None."""
    months = np.diff(month_of(days))
    if not months.all():
        return None
    n = int(np.gcd.reduce(months))
    first = index[0]
    if index.is_month_end.all():
        return offsets.MonthEnd(n)
    if first.day <= 28 and (index.day == first.day).all():
        return offsets.MonthBegin(n) if first.day == 1 else pd.DateOffset(months=n)
    if len(days) < _SEVERAL:
        return None
    candidates = [
        offsets.BusinessMonthEnd(n),
        offsets.BusinessMonthBegin(n),
        offsets.LastWeekOfMonth(n, weekday=first.weekday()),
        *(offsets.WeekOfMonth(n, week=week, weekday=first.weekday()) for week in range(4)),
    ]
    return next((freq for freq in candidates if all(map(freq.is_on_offset, index))), None)


def _days_of_month(days: Array, slot: int) -> Any:
    """Infer a grid of fixed days in each month, such as the 1st and the 15th; or None."""
    month = month_of(days)
    within = days - first_day(month) + 1
    last = days + 1 == first_day(month + 1)
    used = np.unique(within[~last]).tolist()
    if last.any() and (not used or within[last].max() > used[-1]):
        used.append(31)
    n_ends = sum(day > 27 for day in used)
    if len(used) > _MOST_DAYS_A_MONTH or len(days) <= 2 * len(used) or n_ends > 1:
        return None
    table = MonthDays(tuple(used), slot)
    numbers = table.number(days * DAY + slot)
    rows = np.bincount(numbers % len(used))
    if len(days) < np.ptp(numbers) / 2 or rows.min() < rows.max() / 2:
        return None
    if len(used) == 2 and used[0] == 1 and used[1] <= 27:
        return offsets.SemiMonthBegin(day_of_month=used[1])
    if len(used) == 2 and used[1] == 31 and used[0] > 1:
        return offsets.SemiMonthEnd(day_of_month=used[0])
    return table
