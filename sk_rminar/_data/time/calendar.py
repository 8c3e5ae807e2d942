"""Convert times to whole steps on a regular grid, and back."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from sk_rminar._common import Array
from sk_rminar._data.time import codes, grids, seasons
from sk_rminar._data.time.frequency import SLACK, find_frequency, one_a_day, stride, zone_offsets
from sk_rminar._data.time.grids import DAY, MonthDays, Timetable, is_fixed, micros, nanos
from sk_rminar._data.time.notation import PLAIN, Notation, parse_times

_DAY_NANOS = 1000 * DAY
# pandas cannot make a range of one time with these.
_NO_RANGE_OF_ONE = (offsets.LastWeekOfMonth, offsets.FY5253, offsets.FY5253Quarter)
_OUT_OF_RANGE = (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta)


@dataclass(frozen=True, eq=False)
class Calendar:
    """A regular grid of times, on which the one time in ``anchor`` is step ``anchor_step``.

    ``freq`` is an offset of pandas or a table of ours. For whole numbers it is their spacing, or
    None if that is 1.
    """

    anchor: pd.Index
    anchor_step: int
    freq: Any = None
    origin: int = 0  # what the grid's clock shows at the anchor, in microseconds
    utc: bool = False  # the grid follows UTC, not the wall clock
    clock_known: bool = True  # False while the times fit both clocks
    inferred: bool = False  # nobody stated the frequency
    counting: bool = False  # seasons follow the steps, not the wall clock
    notation: Notation = PLAIN

    @classmethod
    def infer(cls, times: pd.Index, freq: Any = None, sample: Array | None = None) -> "Calendar":
        """Find the calendar of times in any order and notation.

        In a panel, ``sample`` has the positions of the times of one long series.
        """
        times, notation = parse_times(times, freq)
        if sample is not None and not freq and isinstance(times, pd.DatetimeIndex):
            times = one_a_day(times, sample)
        ordered = times if times.is_monotonic_increasing else times.sort_values()
        anchor = ordered[-1:]
        if isinstance(times, pd.PeriodIndex):
            return cls(anchor, int(anchor.asi8[0]) // times.freq.n, times.freq)
        if isinstance(times, pd.DatetimeIndex):
            return cls.of_dates(ordered, _stated(freq or times.freq, notation), notation)
        if freq is None:
            step = 1 if ordered[-1] - ordered[0] < len(times) else stride(np.unique(ordered))
        else:
            step = int(freq) if isinstance(freq, Integral) and int(freq) > 1 else 1
        return cls(anchor, int(anchor[0]) // step, step if step > 1 else None, inferred=not freq)

    @classmethod
    def of_dates(cls, times: pd.DatetimeIndex, stated: Any, notation: Notation) -> "Calendar":
        """Find the calendar of sorted dates, whose frequency is inferred unless ``stated``."""
        distinct = times if times.freq else times.unique()
        freq, origin, utc, clock_known = find_frequency(distinct, stated)
        anchor = times[-1:]
        if is_fixed(freq):
            step = int(anchor.asi8[0]) * pd.Timedelta(1, anchor.unit).value // nanos(freq)
        else:
            if origin != micros(anchor, utc)[0]:
                naive = _naive(np.array([origin]), anchor.unit, anchor.name)
                anchor = _localize(naive, anchor, utc)
            local = int(micros(anchor)[0]) if utc and nanos(freq) else origin
            step = seasons.absolute_step(freq, local) if seasons.counts_from_1970(freq) else 0
            if len(notation.shifts) == 1:
                notation = replace(notation, offset=notation.shifts[0][1], shifts=())
        clock_known |= notation.offset is not None or bool(notation.shifts)
        return cls(anchor, step, freq, origin, utc, clock_known, stated is None, notation=notation)

    def place(self, times: pd.Index) -> tuple["Calendar", Array]:
        """Convert times to steps; also give the calendar, updated by what they show of its clock."""
        times, notation = self.notation.read(times)
        found = self
        if self.notation.shifts and notation.shifts != self.notation.shifts:
            found = replace(self, notation=replace(self.notation, shifts=notation.shifts))
        self._check_kind(times)
        if not self.clock_known and self._count(times, 0)[1].any():
            origin = int(micros(self.anchor, not self.utc)[0])
            other = replace(self, utc=not self.utc, origin=origin)
            found = found if other._count(times, 0)[1].any() else other
        return found, found._steps(times)

    def steps(self, times: pd.Index) -> Array:
        """Convert times to steps, and refuse any that is off the grid."""
        return self.place(times)[1]

    def relabel(self, index: pd.Index) -> pd.Index:
        """Rewrite the times of an index, which may have ids too, as a forecast would show them."""
        which, distinct = pd.factorize(index.get_level_values(-1), use_na_sentinel=False)
        times = self.times_at(self.steps(distinct))[which]
        ids = [index.get_level_values(level) for level in range(index.nlevels - 1)]
        return pd.MultiIndex.from_arrays([*ids, times]) if ids else times

    def open_rows(self, index: pd.Index) -> Array | None:
        """Find the rows whose times are steps, on an inferred grid with closed days or hours.

        None means that there is nothing to leave out, or that no time would be left.
        """
        if not (self.inferred and isinstance(self._table, Timetable)):
            return None
        which, distinct = pd.factorize(index.get_level_values(-1))
        distinct = self.notation.read(distinct)[0]
        self._check_kind(distinct)
        closed = self._count(distinct, SLACK)[1]
        if closed.all() or not closed.any():
            return None
        return np.flatnonzero(~closed[which] | (which < 0))  # the caller reports missing times

    def _check_kind(self, times: pd.Index) -> None:
        anchor = self.anchor
        kinds = [(t.dtype.kind, getattr(t, "tz", None) is None) for t in (times, anchor)]
        has_other_periods = isinstance(anchor, pd.PeriodIndex) and times.dtype != anchor.dtype
        if kinds[0] != kinds[1] or has_other_periods:
            raise ValueError(
                f"Times of type {times.dtype} do not match the fitted series' {anchor.dtype}. "
                "Use the same kind of index throughout."
            )

    def _steps(self, times: pd.Index) -> Array:
        if self.freq is None:
            numbers = times.to_numpy(dtype=np.int64)
            if len(numbers) and numbers.min() > self.anchor_step + 1:
                self._check_still_plain(numbers)
            return numbers
        count, off = self._count(times, SLACK)
        if off.any():
            shown = [self.notation.write(t)[0] for t in (times[off != 0], self.anchor)]
            raise ValueError(
                f"The time {shown[0]} is not on the series' grid of frequency {self.name} through "
                f"{shown[1]}. {self._off_grid_advice(times[off != 0][0], count[off != 0][0])}"
            )
        return self.anchor_step + count

    def _off_grid_advice(self, time: Any, count: int) -> str:
        """Say what to do about a time that is about ``count`` steps after the anchor."""
        if self.inferred and isinstance(self.freq, offsets.BusinessDay):
            week = self._dates(np.arange(7), "us")
            if time.dayofweek not in week.dayofweek:
                return (
                    f"The fitted data had no {time.day_name()}, so that day is taken as closed. Add "
                    "the row to an open day's, or drop it. If the day is now open, fit again on all "
                    "the data, with gaps='zero' and, for a long frame, freq='D'."
                )
        near = replace(self, notation=PLAIN).times(self.anchor_step + count + np.arange(-1, 2))
        near = self.notation.write(near[near < time][-1:].append(near[near > time][:1]))
        shown = " or ".join(str(own).removesuffix(" 00:00:00") for own in near)
        return (
            f"Give the row the time of its step, such as {shown}. If the data have changed their "
            f"frequency, resample to one{', or fit again on all the data' * self.inferred}."
        )

    def _check_still_plain(self, numbers: Array) -> None:
        """Refuse 20240201 after 20240131, if the fit took such dates for plain steps."""
        pair = np.array([self.anchor_step, numbers.min()])
        form = codes.recognise(pair)
        if form and pair[0] // 100 < pair[1] // 100 and pair[1] % 100 == 1:
            raise ValueError(
                f"The model took its times for plain steps, but {pair[0]} and {pair[1]} look like "
                f"{form}. Fit again on all the data, or convert the times to dates."
            )

    def _count(self, times: pd.Index, slack: int) -> tuple[Array, Array]:
        """Count the steps from the anchor to these times, and flag those that are off the grid."""
        anchor = self.anchor
        freq = self.freq
        if isinstance(freq, int):
            return np.divmod(times.to_numpy() - anchor[0], freq)
        if isinstance(anchor, pd.PeriodIndex):
            return np.divmod(times.asi8 - anchor.asi8[0], freq.n)
        if times.freq is not None and times.freq == freq and times[-1:].equals(anchor):
            return np.arange(1 - len(times), 1), np.zeros(len(times), dtype=bool)
        if is_fixed(freq) and self.utc:
            return np.divmod((times - anchor[0]).as_unit("ns").asi8, nanos(freq))
        shown = micros(times.tz_convert(anchor.tz) if anchor.tz else times, self.utc)
        if is_fixed(freq) or isinstance(freq, Timetable | offsets.BusinessHour):
            count = self._steps_to(shown)
            off = self._micros_at(count) != shown
            if off.any() and anchor.tz:  # an hour that the clocks skipped
                off &= _localize(_naive(self._micros_at(count)), anchor, self.utc) != times
            return count, off
        days = (shown - self.origin + DAY // 2) // DAY
        nearest = self.origin + days * DAY
        off = (np.abs(shown - nearest) > slack) | (not self.utc and _end_days(shown, nearest))
        shown = nearest
        if nanos(freq) or self._table is not None:
            count = self._steps_to(shown)
            return count, off | (self._micros_at(count) != shown) | (not self._on_offset)
        ends = _naive(np.array([shown.min(initial=self.origin), shown.max(initial=self.origin)]))
        grid = micros(pd.date_range(ends[0], ends[1], freq=freq, unit="us"))
        off |= ~np.isin(shown, grid) | (self.origin not in grid)
        return np.searchsorted(grid, shown) - np.searchsorted(grid, self.origin), off

    @property
    def composite(self) -> bool:
        """Whether the grid is a choice of days or hours, other than plain business days."""
        dated = isinstance(self.anchor, pd.DatetimeIndex)
        plain = type(self.freq) is offsets.BusinessDay or grids.months(self.freq)
        return dated and not plain and self._table is not None

    @property
    def name(self) -> str:
        if isinstance(self.freq, offsets.CustomBusinessDay):
            return f"{self.freq.freqstr} ({self.freq.weekmask})"
        return str(getattr(self.freq, "freqstr", self.freq or 1))

    @property
    def _on_offset(self) -> bool:
        if isinstance(self.freq, offsets.BaseOffset):
            return bool(self.freq.is_on_offset(pd.Timestamp(self.origin, unit="us")))
        return True

    @cached_property
    def _table(self) -> Any:
        return grids.table_of(self.freq, self.origin)

    @cached_property
    def _number(self) -> int:
        """The anchor's entry in the table."""
        return int(self._table.number(np.array([self.origin]))[0])

    @property
    def _stride(self) -> int:
        """The entries of the table in one step."""
        if isinstance(self._table, Timetable):
            return self._table.n
        return grids.months(self.freq) or self.freq.n

    def _steps_to(self, shown: Array) -> Array:
        """Invert ``_micros_at``, rounding down. The grid must have equal steps or a table."""
        if length := nanos(self.freq):
            return (shown - self.origin) // (length // 1000)
        return (self._table.number(shown) - self._number) // self._stride

    def _micros_at(self, ahead: Array) -> Array:
        """Give what the grid's clock shows so many steps from the anchor, in microseconds."""
        if length := nanos(self.freq):
            return self.origin + ahead * (length // 1000) + ahead * (length % 1000) // 1000
        if self._table is not None:
            return self._table.at(self._number + ahead * self._stride)
        low = int(ahead.min())
        return micros(self._range(low, int(ahead.max()), "us"))[ahead - low]

    def clock(self, steps: Array) -> Array:
        """Give these steps' positions for seasons: the phase of period ``sp`` is this modulo ``sp``."""
        anchor = self.anchor
        freq = self.freq
        if self.counting or not isinstance(anchor, pd.DatetimeIndex):
            return steps
        if is_fixed(freq):
            local = anchor.tz is not None and (anchor.tz is not UTC or self.notation.shifts)
            return self._wall_clock(steps - self.anchor_step) if local else steps
        if seasons.counts_from_1970(freq):
            return steps
        if isinstance(self._table, Timetable) and self._table.holidays:
            return self._table.clock(self._micros_at(steps - self.anchor_step))
        return steps + (seasons.absolute_step(freq, self.origin) - self.anchor_step)

    def _wall_clock(self, ahead: Array) -> Array:
        """Count steps on the local clock, so that a season keeps its hours in summer time."""
        length = nanos(self.freq)
        shown = self._micros_at(ahead)
        if not self.utc:
            return ahead + self.origin * 1000 // length
        offset = self._local(shown) - shown
        written = sorted({seconds * 10**6 for _, seconds in self.notation.shifts})
        usual = written or zone_offsets(self.anchor[0])
        # Count from the standard offset, unless only summer time puts steps on round times.
        base = next((o for o in usual if (self.origin + o) * 1000 % length == 0), usual[0])
        whole = ahead + (self.origin + base) * 1000 // length
        if length >= _DAY_NANOS or (offset == base).all():
            return whole
        return whole + (offset - base) * 1000 / length

    def seasons(self) -> tuple[float, ...]:
        """List the natural periods of the grid in steps, shortest first."""
        if self.anchor.dtype.kind == "i":
            return ()
        return seasons.natural_periods(self.freq, self.origin)

    def spans(self, steps: Array) -> tuple[Array, Array] | None:
        """Give the first and last local date that each step covers; None for plain integers."""
        if self.anchor.dtype.kind == "i":
            return None
        steps = np.asarray(steps, dtype=np.int64)
        if not steps.size:
            return grids.dates(steps), grids.dates(steps)
        if isinstance(self.anchor, pd.PeriodIndex):
            periods = self.times(steps.ravel())
            first, last = (periods.asfreq("D", end).asi8.reshape(steps.shape) for end in "SE")
            return grids.dates(first), grids.dates(last)
        near = self._micros_at(steps.ravel() - self.anchor_step + np.array([[-1], [0], [1]]))
        if self.utc and 0 < nanos(self.freq) < _DAY_NANOS and self.anchor.tz is not None:
            near = self._local(near.ravel()).reshape(3, -1)
        elif self.utc and nanos(self.freq):
            near = near + (int(micros(self.anchor)[0]) - self.origin)
        labelled = self.notation.numbers_weeks
        first, last = seasons.days_covered(self.freq, near[0], near[1], near[2], labelled)
        return grids.dates(first).reshape(steps.shape), grids.dates(last).reshape(steps.shape)

    def _local(self, utc: Array) -> Array:
        if not self.notation.shifts:
            return micros(_localize(_naive(utc), self.anchor, True))
        when, offset = np.array(self.notation.shifts).T * 10**6
        return utc + offset[np.maximum(np.searchsorted(when, utc, "right") - 1, 0)]

    def times(self, steps: Array) -> pd.Index:
        """Convert increasing steps to times, written as the data's were."""
        anchor = self.anchor
        freq = self.freq
        ahead = steps - self.anchor_step
        if freq is None or isinstance(freq, int):
            return pd.Index(anchor[0] + ahead * freq if freq else steps, name=anchor.name)
        if isinstance(anchor, pd.PeriodIndex):
            ordinals = pd.arrays.PeriodArray(anchor.asi8[0] + ahead * freq.n, dtype=anchor.dtype)
            return pd.PeriodIndex(ordinals, name=anchor.name)
        try:
            return self.notation.write(self._dates(ahead, anchor.unit))
        except _OUT_OF_RANGE:  # nanoseconds end in the year 2262
            return self.notation.write(self._dates(ahead, "s"))

    def times_at(self, steps: ArrayLike) -> pd.Index:
        """Convert any steps to times. They may repeat, be out of order, or be none."""
        which, distinct = pd.factorize(np.ravel(steps), sort=True)
        return self.times(distinct if len(distinct) else np.array([self.anchor_step]))[which]

    def _dates(self, ahead: Array, unit: str) -> pd.DatetimeIndex:
        """Make the dates so many increasing steps from the anchor, in its time zone."""
        anchor = self.anchor
        freq = self.freq
        low = int(ahead[0])
        high = int(ahead[-1])
        if low == high == 0 and anchor.freq is freq:
            return anchor
        if isinstance(freq, Timetable | MonthDays | offsets.BusinessHour):
            grid = _naive(self._micros_at(ahead), unit, anchor.name)
        else:
            grid = self._range(low, high, unit)
            grid = grid if len(grid) == len(ahead) else grid[ahead - low]
        if unit == "ns" and not (is_fixed(freq) and self.utc) and (rest := anchor.asi8[0] % 1000):
            grid = grid + pd.Timedelta(int(rest), "ns")  # as in 23:59:59.999999999
        if grid.tz is None:
            grid = _localize(grid, anchor, self.utc)
        if grid.freq is None and (len(grid) == 1 or isinstance(freq, offsets.BusinessHour)):
            return self.with_freq(grid)
        return grid

    def _range(self, low: int, high: int, unit: str) -> pd.DatetimeIndex:
        """Have pandas list the dates from ``low`` to ``high`` steps after the anchor."""
        freq = self.freq
        name = self.anchor.name
        if is_fixed(freq) and self.utc:
            origin = self.anchor[0].as_unit(unit)
        else:
            origin = pd.Timestamp(self.origin, unit="us").as_unit(unit)
        # Adding a month twice is not adding two, from the 31st. pandas' ranges do the former.
        skip = low if low > 0 and type(freq) is pd.DateOffset and not nanos(freq) else 0
        start = origin + low * freq if low != skip else origin
        count = high - low + 1 + skip
        extra = count == 1 and isinstance(freq, _NO_RANGE_OF_ONE)
        grid = pd.date_range(start, periods=count + extra, freq=freq, unit=unit, name=name)
        return grid[skip:count] if skip or extra else grid

    def with_freq(self, times: pd.Index) -> pd.Index:
        """Set the frequency of these times, if pandas has it and agrees that they follow it."""
        if isinstance(times, pd.DatetimeIndex) and isinstance(self.freq, offsets.BaseOffset):
            with suppress(Exception):  # the class of error depends on the library of time zones
                return pd.DatetimeIndex(times.copy(deep=True), freq=self.freq)
        return times


def _stated(freq: Any, notation: Notation) -> Any:
    """Turn the user's frequency into an offset that fits how the notation dates weeks and months."""
    if not freq:
        return None
    freq = to_offset(freq)
    weeks = notation.weeks or notation.code
    if weeks in codes.WEEK_STARTS and isinstance(freq, offsets.Week):
        return offsets.Week(freq.n, weekday=codes.WEEK_STARTS[weeks])
    if notation.code in ("YYYYMM", "YYYYQ") and grids.months(freq):
        return offsets.MonthBegin(grids.months(freq))
    return -freq if freq.n < 0 else freq


def _naive(shown: Array, unit: str = "us", name: Any = None) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(shown.view("datetime64[us]"), name=name).as_unit(unit)


def _localize(naive: pd.DatetimeIndex, like: pd.DatetimeIndex, utc: bool) -> pd.DatetimeIndex:
    if like.tz is None:
        return naive
    if utc:
        return naive.tz_localize("UTC").tz_convert(like.tz)
    summer = np.ones(len(naive), dtype=bool)
    return naive.tz_localize(like.tz, ambiguous=summer, nonexistent="shift_forward")


def _end_days(shown: Array, nearest: Array) -> bool:
    """Whether these stamps or their steps mark the ends of days, so that the nearest is a day out.

    The gap is then a second, a minute or some hours. Jitter and summer time give others.
    """
    seconds = np.ceil(np.abs(shown - nearest) / 1e6)
    is_usual = (seconds == 1) | (seconds == 60) | (seconds >= 2 * 3600)
    return bool((is_usual & (shown // DAY != nearest // DAY)).all())
