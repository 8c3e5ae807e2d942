"""Times as whole steps, and back."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.api.types import infer_dtype, is_integer_dtype, is_numeric_dtype
from pandas.tseries.frequencies import to_offset

from sk_rminar._common import Array

_MONTHS = {"M": 1, "BM": 1, "Q": 3, "BQ": 3, "Y": 12, "BY": 12}


def as_times(index: pd.Index) -> pd.Index:
    """An index of integers, periods or timestamps, from any of the ways that people hold those."""
    if index.hasnans:
        raise ValueError("Some times are missing (NaT or NaN). Drop or fill those rows.")
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or index.dtype == np.int64:
        return index
    if isinstance(index, pd.CategoricalIndex):
        return as_times(index.astype(index.categories.dtype))
    if is_numeric_dtype(index) and (is_integer_dtype(index) or (index == np.floor(index)).all()):
        return index.astype(np.int64)
    items = index.astype(object)
    kind = infer_dtype(items)
    if kind == "string":
        return _parse(items)
    if kind in ("integer", "period"):
        return pd.Index(list(items), name=index.name)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(items)
    raise TypeError(
        f"Times of type {index.dtype} are not supported. Use dates, periods or whole numbers."
    )


def _parse(texts: pd.Index) -> pd.Index:
    if texts.str.fullmatch(r"-?\d{1,7}").all():
        return texts.astype(np.int64)
    if texts.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(texts, freq="Q")
    zones = texts.str.extract(r":\d\d(?:\.\d+)?(Z|[+-]\d\d:?\d\d)$", expand=False).nunique()
    readings: list[pd.Index] = []
    for options in ({"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                readings.append(pd.to_datetime(texts, utc=zones > 1, **options))
        except ValueError:
            continue
        if "format" in options:
            break
    if not readings or not readings[0].equals(readings[-1]):
        cause = "could be day first or month first" if readings else "cannot be read as dates"
        raise ValueError(
            f"The times {texts[0]!r} to {texts[-1]!r} {cause}. "
            "Convert them with pd.to_datetime(..., format=...)."
        )
    return readings[0]


def _infer_frequency(times: pd.DatetimeIndex) -> Any:
    """The coarsest regular grid that holds these sorted, distinct times."""
    if len(times) < 2:
        raise ValueError("One date does not show a frequency. Set the index's freq, or pass freq.")
    if len(times) > 2 and (found := pd.infer_freq(times)) and not found.startswith("WOM"):
        return to_offset(found)
    wall = times.tz_localize(None)
    days = wall.to_numpy().astype("datetime64[D]")
    if len(np.unique(wall.to_numpy() - days)) > 1:
        return to_offset(pd.Timedelta(int(np.gcd.reduce(np.diff(times.asi8))), unit=times.unit))
    months = int(np.gcd.reduce(np.diff(wall.year * 12 + wall.month)))
    if wall.is_month_end.all():
        return offsets.MonthEnd(months)
    if wall.day.nunique() == 1 and wall.day[0] <= 28:
        return offsets.MonthBegin(months) if wall.day[0] == 1 else pd.DateOffset(months=months)
    step = int(np.gcd.reduce(np.diff(days).astype(np.int64)))
    if step % 7 == 0:
        return offsets.Week(step // 7, weekday=int(wall.dayofweek[0]))
    if step == 1 and len(times) >= 10 and (wall.dayofweek < 5).all():
        return offsets.BusinessDay()
    return offsets.Day(step)


def _absolute_step(time: pd.Timestamp, freq: Any) -> int:
    """Steps since 1970, so that separate fits agree on the phase of a season."""
    wall = time.tz_localize(None)
    day = wall.to_datetime64().astype("datetime64[D]")
    if _is_fixed(freq):
        return int(time.value // freq.nanos)
    if isinstance(freq, offsets.Day | offsets.Week):
        return int(day.astype(np.int64)) // (freq.n * (7 if isinstance(freq, offsets.Week) else 1))
    if type(freq) is offsets.BusinessDay:
        return int(np.busday_count("1970-01-01", day)) // freq.n
    months = freq.kwds.get("months") or _MONTHS.get(freq.name.split("-")[0].rstrip("SE"), 0)
    return ((wall.year - 1970) * 12 + wall.month - 1) // (months * freq.n) if months else 0


def _is_fixed(freq: Any) -> bool:
    """Whether steps are equal in real time. Days and longer follow the wall clock instead."""
    return isinstance(freq, offsets.Tick) and not isinstance(freq, offsets.Day)


@dataclass(frozen=True, eq=False)
class Calendar:
    """A regular grid of times, on which the one time in ``anchor`` is step ``anchor_step``."""

    anchor: pd.Index
    anchor_step: int
    freq: Any = None

    @classmethod
    def infer(cls, times: pd.Index, freq: Any = None) -> "Calendar":
        ordered = times if times.is_monotonic_increasing else times.sort_values()
        anchor = ordered[-1:]
        if isinstance(times, pd.PeriodIndex):
            return cls(anchor, int(anchor.asi8[0]) // times.freq.n, times.freq)
        if not isinstance(times, pd.DatetimeIndex):
            return cls(anchor, int(anchor[0]))
        freq = to_offset(freq) if freq else ordered.freq or _infer_frequency(ordered.unique())
        return cls(anchor, _absolute_step(anchor[0], freq), freq)

    def steps(self, times: pd.Index) -> Array:
        anchor, freq = self.anchor, self.freq
        kinds = [(t.dtype.kind, getattr(t, "tz", None) is None) for t in (times, anchor)]
        if kinds[0] != kinds[1] or (
            isinstance(anchor, pd.PeriodIndex) and times.dtype != anchor.dtype
        ):
            raise ValueError(
                f"Times of type {times.dtype} do not match the fitted series' {anchor.dtype}. "
                "Use the same kind of index throughout."
            )
        if freq is None:
            return times.to_numpy(dtype=np.int64)
        if isinstance(anchor, pd.PeriodIndex):
            count, off = np.divmod(times.asi8 - anchor.asi8[0], freq.n)
        elif _is_fixed(freq):
            count, off = np.divmod((times - anchor[0]).as_unit("ns").asi8, freq.nanos)
        elif times.freq == freq and len(times) and times[-1] == anchor[0]:
            count, off = np.arange(1 - len(times), 1), np.zeros(1)
        else:
            local = times.tz_convert(anchor.tz) if anchor.tz else times
            wall, origin = local.tz_localize(None), anchor[0].tz_localize(None)
            grid = pd.date_range(min(wall.min(), origin), max(wall.max(), origin), freq=freq)
            places = grid.get_indexer(wall)
            off = (places < 0) | (origin not in grid)
            count = places - grid.searchsorted(origin)
        if off.any():
            raise ValueError(
                f"The time {times[int(np.argmax(off != 0))]} is not on the series' grid of "
                f"frequency {freq.freqstr} through {anchor[0]}. Resample to one regular frequency."
            )
        return self.anchor_step + count

    def clock(self, steps: Array) -> Array:
        """Where these steps stand in a season: the phase of period ``sp`` is this modulo ``sp``."""
        return steps

    def times(self, steps: Array) -> pd.Index:
        """The times of these increasing steps."""
        anchor, freq, ahead = self.anchor, self.freq, steps - self.anchor_step
        if freq is None:
            return pd.Index(steps, name=anchor.name)
        if isinstance(anchor, pd.PeriodIndex):
            ordinals = pd.arrays.PeriodArray(anchor.asi8[0] + ahead * freq.n, dtype=anchor.dtype)
            return pd.PeriodIndex(ordinals, name=anchor.name)
        try:
            return self._dates(ahead, anchor.unit)
        except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            return self._dates(ahead, "s")  # nanoseconds end in the year 2262

    def _dates(self, ahead: Array, unit: str) -> pd.DatetimeIndex:
        time, freq = self.anchor[0].as_unit(unit), self.freq
        origin = time if _is_fixed(freq) else time.tz_localize(None)
        low, high = int(ahead[0]), int(ahead[-1])
        start = origin + low * freq if low else origin
        grid = pd.date_range(
            start, periods=high - low + 1, freq=freq, unit=unit, name=self.anchor.name
        )
        if time.tz is not None and grid.tz is None:
            summer = np.ones(len(grid), dtype=bool)
            grid = grid.tz_localize(time.tz, ambiguous=summer, nonexistent="shift_forward")
            if len(grid) == 1:
                grid.freq = freq
        return grid if len(grid) == len(ahead) else grid[ahead - low]
