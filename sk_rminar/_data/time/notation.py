"""Convert times as people write them to those of pandas, and back."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_integer_dtype, is_numeric_dtype

from sk_rminar._common import Array
from sk_rminar._data.time import codes, text
from sk_rminar._data.time.grids import DAY, HOUR, micros

# The most, in seconds, by which summer time moves a clock. A larger change is another zone.
_SUMMER = 3600
# What this pandas gives to parsed dates. Under pandas 2, sktime goes wrong with any other.
_UNIT = pd.to_datetime(["2000-01-01"]).unit
_LETTERED_WEEKS = "%G-W%V"  # the ``format`` of weeks among which 2024-10 is a month


class MissingLabel(ValueError):
    """A row has no id or no time."""


@dataclass(frozen=True)
class Notation:
    """How the first times were read, so that later ones are read alike."""

    code: str | None = None  # the form of date that whole numbers have
    weeks: str | None = None  # the system of labels such as 2024-W05
    format: str | None = None  # of text that is not ISO's
    # Text with offsets from UTC names no zone. Either its wall clock is kept and shown at one
    # ``offset``, or its instants are, with each (second, new offset) listed in ``shifts``.
    offset: int | None = None
    shifts: tuple[tuple[int, int], ...] = ()

    def read(self, index: pd.Index) -> tuple[pd.Index, "Notation"]:
        """Parse times as integers, periods or timestamps; also give the notation, updated by them."""
        times, notation = self.parse(index)
        if self.code is None or times.dtype != np.int64:
            return times, notation
        return _decode(times.to_numpy(), self.code, times.name), notation

    @property
    def numbers_weeks(self) -> bool:
        """Whether the times were weeks by their numbers, which are read as their first days."""
        return bool(self.weeks or self.code in codes.WEEK_STARTS)

    def write(self, times: pd.Index) -> pd.Index:
        """Write dates back as the whole numbers that they were read from, if they were."""
        if self.code is None:
            return times
        return pd.Index(codes.encode(micros(times), self.code), name=times.name)

    def parse(self, index: pd.Index, weeks: str = "ISO weeks") -> tuple[pd.Index, "Notation"]:
        """Parse times as ``read`` does, but leave whole numbers as they are."""
        if index.hasnans:
            raise MissingLabel(
                "Some times are missing (NaT or NaN). Drop or fill those rows, such as a row of totals."
            )
        if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or index.dtype == np.int64:
            return index, self
        if isinstance(index, pd.CategoricalIndex):
            return self.parse(index.astype(index.categories.dtype), weeks)
        if is_numeric_dtype(index) and (
            is_integer_dtype(index) or (index == np.floor(index)).all()
        ):
            return index.astype(np.int64), self
        items = index.astype(object)
        kind = infer_dtype(items)
        if kind in ("integer", "period"):
            return pd.Index(list(items), name=index.name), self
        if kind in ("date", "datetime", "datetime64"):
            if len({str(getattr(item, "tzinfo", None)) for item in items}) < 2:
                return pd.to_datetime(items), self
            items = items.map(str).astype(object)
        elif all(isinstance(item, pd.Period) for item in items):
            raise ValueError(
                f"The times mix periods of the frequencies {sorted({t.freqstr for t in items})}. "
                "Give them all one, with asfreq."
            )
        elif kind != "string":
            raise TypeError(
                f"Times of type {index.dtype} are not supported. Use dates, periods or whole numbers."
            )
        if not text.is_clean(items.tolist()):
            items = items.map(text.normalise).astype(object)
        if (items == "").any():
            raise MissingLabel("Some times are blank. Drop or fill those rows.")
        times, notation = self._parse_text(items, weeks)
        if times.hasnans:
            raise MissingLabel(
                f"The time {items[times.isna().argmax()]!r} is not a date. Drop or fill that row."
            )
        return times, notation

    def _parse_text(self, texts: pd.Index, weeks: str) -> tuple[pd.Index, "Notation"]:
        if text.all_match(texts, r"-?\d{1,7}|\d{9,11}|\d{13}"):
            return texts.astype(np.int64), self
        if (periods := text.periods(texts)) is not None:
            return periods, self
        is_bare = text.all_match(texts, r"\d{4}-\d\d?") and self._are_weeks(texts)
        if is_bare:
            texts = texts.str.replace("-", "W")
        if text.all_match(texts, text.WEEK):
            parts = texts.str.extract(text.WEEK)
            year, week, day = (parts[k].fillna("1").to_numpy(dtype=np.int64) for k in (0, 2, 3))
            weeks = "epidemiological weeks" if parts[1][0].upper() in ("EW", "SE") else weeks
            system = self.weeks or codes.week_system(year * 100 + week, weeks)
            starts = _decode(year * 100 + week, system, texts.name)
            notation = replace(self, weeks=system, format=None if is_bare else _LETTERED_WEEKS)
            return starts + (day - 1).astype("timedelta64[D]"), notation
        offsets = text.utc_offsets(texts)
        mixed = offsets is not None and bool(np.ptp(offsets))
        times, form = text.parse(texts, mixed, None if self.weeks else self.format)
        notation = replace(self, format=form)
        return (times, notation) if offsets is None else notation._with_offsets(times, offsets)

    def _are_weeks(self, texts: pd.Index) -> bool:
        """Whether labels such as 2024-10 are weeks, and not months."""
        if not self.weeks:
            return bool(texts.str[5:].nunique() > 12)
        could_be_months = text.all_match(texts, r"\d{4}-(0?[1-9]|1[0-2])")
        return not (could_be_months and self.format == _LETTERED_WEEKS)

    def _with_offsets(self, times: pd.Index, offsets: Array) -> tuple[pd.Index, "Notation"]:
        """Decide whether text with offsets from UTC keeps to the wall clock or to UTC, and note it."""
        utc = micros(times, utc=True)
        kept = self.offset
        if kept is None and not self.shifts:
            local = utc + offsets * 10**6
            by_wall = np.unique(local % DAY).tolist()
            by_utc = np.unique(utc % DAY)
            skipped = by_wall == [0, HOUR] and len(by_utc) == 2  # a day that has no midnight
            if len(by_wall) < len(by_utc) or (skipped and np.median(local % DAY) == 0):
                kept = int(offsets[utc.argmax()])
        if kept is not None:
            moved = np.where(np.abs(offsets - kept) <= _SUMMER, offsets - kept, 0)
            zone = timezone(timedelta(seconds=kept))
            shown = (times + moved.astype("timedelta64[s]")).tz_convert(zone)
            return shown, replace(self, offset=kept)
        order = np.argsort(utc)
        shifts = list(self.shifts)
        if shifts:
            order = order[utc[order] // 10**6 > shifts[-1][0]]
            order = order[np.abs(offsets[order] - shifts[-1][1]) <= _SUMMER]
        before = shifts[-1][1] if shifts else np.inf
        for row in order[np.diff(offsets[order], prepend=before) != 0]:
            shifts.append((int(utc[row] // 10**6), int(offsets[row])))
        return times, replace(self, shifts=tuple(shifts))


PLAIN = Notation()


def _decode(numbers: Array, form: str, name: object) -> pd.DatetimeIndex:
    if not (right := codes.valid(numbers, form)).all():
        raise ValueError(
            f"The times were read as {form}, among which there is no {numbers[right.argmin()]}. "
            "Correct it, or fit again on all the data so that they are read afresh."
        )
    times = pd.DatetimeIndex(codes.decode(numbers, form).view("datetime64[us]"), name=name)
    with suppress(pd.errors.OutOfBoundsDatetime):
        return times.as_unit(_UNIT)
    return times


def as_times(index: pd.Index) -> pd.Index:
    """Parse an index of times as integers, periods or timestamps."""
    return PLAIN.parse(index)[0]


def closing_dates(index: pd.Index, notation: Notation = PLAIN) -> pd.Index:
    """Move periods, and weeks by their numbers, to their last days. Other times stay as they are.

    ``notation`` is that of a model's data, if the times are those of its forecasts.
    """
    if not len(index) or index.hasnans:
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.end_time.normalize()
    if notation.code or (infer_dtype(index) == "string" and text.all_match(index, text.WEEK)):
        index, notation = notation.read(index)
    if not notation.numbers_weeks:
        return index
    last = codes.WEEK_STARTS[notation.weeks or notation.code or ""] + 6
    return index + pd.to_timedelta((last - index.dayofweek) % 7, unit="D")


def parse_times(index: pd.Index, freq: Any = None) -> tuple[pd.Index, Notation]:
    """Parse times, and say how they were written. ``freq="W-SAT"`` prefers epidemiological weeks."""
    saturdays = isinstance(freq, str | pd.offsets.Week) and freq == pd.offsets.Week(weekday=5)
    weeks = "epidemiological weeks" if saturdays else "ISO weeks"
    times, notation = PLAIN.parse(index, weeks)
    if times.dtype != np.int64 or (isinstance(times, pd.RangeIndex) and abs(times.step) == 1):
        return times, notation
    code = codes.recognise(times.to_numpy(), weeks)
    return (times, notation) if code is None else Notation(code).read(times)
