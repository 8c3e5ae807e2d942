"""Find which series and time step each row of a frame belongs to."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.ids import warn_about_similar_ids
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.closed_times import calendar_for
from sk_rminar._data.time.codes import FIRST_YEAR, LAST_YEAR
from sk_rminar._data.time.grids import DAY, nanos
from sk_rminar._data.time.notation import MissingLabel
from sk_rminar._data.time.seasons import Periods, is_natural
from sk_rminar._data.time.spacing import FIX, Spacing, coarse_series
from sk_rminar._kernels import scans
from sk_rminar._threads import map_blocks
from sk_rminar._warnings import warn

# Fewer times than this may be evenly spaced by chance.
_MIN_TIMES = 10
# Regressors may have rows for days on which the series are closed.
REGRESSORS = ("X", "X_future")
_YEAR = re.compile(r"(?i)year|(^|_)yr$")
_PART_OF_YEAR = re.compile(r"(?i)week|(^|_)wk$|month|quarter")
_YEAR_ENDS = (4, 12, 52, 53)  # the last quarter, month or week


@dataclass(frozen=True, eq=False)
class RowMap:
    """The series and the step of each row of a frame.

    The rows ``order[bounds[i]:bounds[i + 1]]`` are instance ``keys[i]``, from step ``first[i]``.
    ``keys`` is None for a lone series, ``order`` if the rows are in order already, and
    ``skipping`` (the step of each ordered row) if no step is left out.
    """

    keys: pd.Index | None
    calendar: Calendar
    bounds: Array
    first: Array
    order: Array | None = None
    skipping: Array | None = None

    @property
    def instance(self) -> Array:
        return np.repeat(np.arange(len(self.first)), np.diff(self.bounds))

    @property
    def steps(self) -> Array:
        if self.skipping is not None:
            return self.skipping
        return ragged_range(self.first, np.diff(self.bounds))

    def ordered(self, values: Array, axis: int = 0) -> Array:
        """Sort values that are by row into the order of instances and steps."""
        return values if self.order is None else values.take(self.order, axis)


def place_name(keys: pd.Index | None, calendar: Calendar, instance: int, step: int) -> str:
    """Name a time, and its series if there are several, for a message."""
    time = str(calendar.times(np.array([step]))[0]).removesuffix(" 00:00:00")
    return time if keys is None else f"{time} in series {keys[[instance]].tolist()[0]!r}"


def locate_index(
    index: pd.Index, name: str, calendar: Calendar | None = None, periods: Periods = ()
) -> RowMap:
    """Locate the rows of a time index, or of a MultiIndex whose last level is time.

    Without a ``calendar``, a model's ``periods`` help to choose one.
    """
    if not len(index):
        raise ValueError(f"{name} has no rows. Pass at least a few observations.")
    if isinstance(index, pd.MultiIndex) and any(code.min() < 0 for code in index.codes):
        raise MissingLabel(
            f"The index of {name} has missing ids or times. Drop or fill those rows."
        )
    if calendar and name in REGRESSORS and (kept := calendar.open_rows(index)) is not None:
        rows = locate_index(index[kept], name, calendar)
        return replace(rows, order=rows.ordered(kept))
    if not isinstance(index, pd.MultiIndex):
        calendar, steps = (calendar or calendar_for(periods, index, None)).place(index)
        return _sort(None, calendar, np.array([0, len(index)]), steps, None, name)
    level = index.levels[-1]
    if not calendar and isinstance(level, pd.RangeIndex) and abs(level.step) == 1:
        calendar = Calendar.infer(level)

    def times_of(codes: Array) -> pd.Index:
        contiguous = codes[-1] - codes[0] + 1 == len(codes)  # a slice keeps the level's frequency
        return level[codes[0] : codes[-1] + 1] if contiguous else level[codes]

    def calendar_of(times: pd.Index, sample: Array | None) -> Calendar:
        return calendar or calendar_for(periods, times, _level_freq(level, times), sample)

    changes = reduce(np.logical_or, (codes[1:] != codes[:-1] for codes in index.codes[:-1]))
    starts = np.r_[0, np.flatnonzero(changes) + 1]
    return locate(index[starts].droplevel(-1), starts, index.codes[-1], times_of, calendar_of, name)


def _level_freq(level: pd.Index, times: pd.Index) -> Any:
    """Give the frequency of a MultiIndex's ``level``, unless the ``times`` in use fill another.

    A level keeps the times of rows that were dropped, as weekends may have been.
    """
    if getattr(level, "freq", None) is None or times.freq is not None:
        return None
    with suppress(ValueError):
        if len(times) >= _MIN_TIMES and np.ptp(Calendar.infer(times).steps(times)) < len(times):
            return None
    return level.freq


def check_split_times(rows: RowMap) -> None:
    """Refuse an index of years and their weeks or months. If only its numbers suggest that, warn."""
    if rows.keys is None or rows.calendar.anchor.dtype.kind != "i":
        return
    ends = rows.first + np.diff(rows.bounds) - 1
    if rows.skipping is not None:
        ends = rows.skipping[rows.bounds[1:] - 1]
    first, last = (rows.calendar.times_at(steps) for steps in (rows.first, ends))
    if first.min() < 0 or last.max() > max(_YEAR_ENDS):
        return
    level = rows.keys.unique(rows.keys.nlevels - 1)
    years = pd.to_numeric(level.astype(str), errors="coerce").to_numpy(dtype=float)
    if not ((years >= FIRST_YEAR) & (years <= LAST_YEAR)).all():
        return
    message = (
        "The index of y looks like (year, week) or (year, month), which would be a series for each "
        "year. Make the times one level, of dates or of numbers such as 100 * year + week."
    )
    if _YEAR.search(str(level.name)) and _PART_OF_YEAR.search(str(rows.calendar.anchor.name)):
        raise ValueError(f"{message} If each year is a series of its own, rename that level.")
    year = level.get_indexer(rows.keys.get_level_values(-1))
    runs_on = last[years[year] < years.max()].isin(_YEAR_ENDS).all()
    runs_on &= (first[years[year] > years.min()] == 1).all()
    if len(years) > 1 and np.ptp(years) == len(years) - 1 and runs_on:
        warn(message)


class GridUsage(NamedTuple):
    """How the series of some part of a panel use its grid."""

    keys: pd.Index
    starts: Array  # the steps of each series' first two rows
    spacing: Spacing

    @classmethod
    def of(cls, rows: RowMap) -> "GridUsage":
        starts = rows.first[:, None] + np.arange(2)
        if rows.skipping is not None:
            starts = rows.skipping.take(rows.bounds[:-1, None] + np.arange(2), mode="clip")
        return cls(rows.keys, starts, Spacing.of(rows.skipping, rows.bounds))


def check_grid_usage(parts: Sequence[GridUsage], calendar: Calendar, periods: Periods) -> None:
    """Refuse a panel whose series lie on coarser grids than the one that holds them all.

    If a model's ``periods`` count in the steps of that grid, only warn.
    """
    if not (calendar.inferred and parts):
        return
    columns = zip(*(part.spacing for part in parts), strict=True)
    spacing = Spacing._make(map(np.concatenate, columns))
    coarse, usual = coarse_series(spacing, not calendar.composite)
    if not len(coarse):
        return
    keys = parts[0].keys.append([part.keys for part in parts[1:]])
    starts = np.concatenate([part.starts for part in parts])[coarse]
    stride = spacing.divisor[coarse[0]]
    other = int(np.argmax((starts[:, 0] - starts[0, 0]) % stride != 0))
    examples = []
    for k in dict.fromkeys([0, other]):
        days = calendar.spans(starts[k, :1]) if nanos(calendar.freq) % (1000 * DAY) == 0 else None
        first, second = (place_name(None, calendar, 0, step) for step in starts[k])
        weekday = f" (a {pd.Timestamp(days[0][0]).day_name()})" if days else ""
        examples.append(f"{keys[[coarse[k]]].tolist()[0]!r} has {first}{weekday}, then {second}")
    found = (
        f"keep to a coarser grid than the {calendar.name} that holds all their times: "
        f"{'; '.join(examples)}. Give all series one frequency and one first day of the week or "
        f"month, for example with to_period, or forecast them apart. {FIX}"
    )
    if usual and not any(is_natural(k, nanos(calendar.freq) // 1000) for k in periods):
        raise ValueError(f"The frequency is in doubt: the series {found}")
    warn(f"{len(coarse)} of the series {found}")


def locate(
    keys: pd.Index,
    starts: Array,
    clock: Array,
    times_of: Callable[[Array], pd.Index],
    calendar_of: Callable[[pd.Index, Array | None], Calendar],
    name: str,
    n_jobs: int | None = None,
) -> RowMap:
    """Locate the rows of a panel, in which a run of rows of ``keys[k]`` begins at row ``starts[k]``.

    ``clock`` has an integer for each row's time, which ``times_of`` decodes. ``calendar_of`` is
    given the distinct times and, if no series has them all, the positions of the longest one's.
    """
    bounds = np.r_[starts, len(clock)]
    order = None
    if not keys.is_unique:
        run_key, _ = keys.factorize()
        runs = np.argsort(run_key, kind="stable")
        length = np.diff(bounds)
        order = ragged_range(bounds[runs], length[runs])
        keys = keys[np.unique(run_key, return_index=True)[1]]
        clock = clock[order]
        bounds = np.r_[0, np.cumsum(np.bincount(run_key, length))].astype(np.int64)

    if name not in REGRESSORS:
        warn_about_similar_ids(keys)

    # Most panels are sorted and complete, so every series is a stretch of the longest one's times.
    longest = int(np.diff(bounds).argmax())
    grid = clock[bounds[longest] : bounds[longest + 1]]
    place = _slice_starts(clock, bounds, grid, n_jobs)
    sample = None
    if place is None:
        own = grid
        grid = np.sort(pd.unique(clock))
        sample = np.searchsorted(grid, own)
        place = _slice_starts(clock, bounds, grid, n_jobs)
    times = times_of(grid)
    calendar, steps = calendar_of(times, sample).place(times)
    if place is not None and (np.diff(steps) == 1).all():
        return RowMap(keys, calendar, bounds, steps[place], order)
    return _sort(keys, calendar, bounds, steps[pd.Index(grid).get_indexer(clock)], order, name)


def _slice_starts(clock: Array, bounds: Array, grid: Array, n_jobs: int | None) -> Array | None:
    """Find where each series starts in ``grid``; None unless all are unbroken slices of it."""
    if (grid[1:] <= grid[:-1]).any():
        return None
    place = np.searchsorted(grid, clock[bounds[:-1]])
    if (place + np.diff(bounds) > len(grid)).any():
        return None
    size = clock.itemsize  # as bytes, one compiled comparison serves every integer type
    rows, pattern = (np.ascontiguousarray(a).view(np.uint8) for a in (clock, grid))

    def work(lo: int, hi: int) -> bool:
        return scans.all_stretches(rows, bounds[lo : hi + 1] * size, pattern, place[lo:hi] * size)

    return place if all(map_blocks(work, np.diff(bounds), n_jobs)) else None


def _sort(
    keys: pd.Index | None,
    calendar: Calendar,
    bounds: Array,
    steps: Array,
    order: Array | None,
    name: str,
) -> RowMap:
    """Sort each series' rows by step, refuse duplicates, and note whether steps are left out."""
    within = np.ones(len(steps) - 1, dtype=bool)
    within[bounds[1:-1] - 1] = False
    if (np.diff(steps)[within] < 0).any():
        by_time = np.lexsort((steps, np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))))
        steps = steps[by_time]
        order = by_time if order is None else order[by_time]
    jumps = np.where(within, np.diff(steps), 1)
    if (jumps == 0).any():
        at = int(np.argmax(jumps == 0))
        place = place_name(keys, calendar, int(np.searchsorted(bounds, at, "right")) - 1, steps[at])
        fix = "Add up or drop the duplicates first, for example with groupby."
        if name in REGRESSORS:
            fix = (
                "Keep one row, with all the values for that time, for example with drop_duplicates."
            )
        raise ValueError(f"{name} has a duplicate time: {place} appears more than once. {fix}")
    skipping = steps if (jumps > 1).any() else None
    return RowMap(keys, calendar, bounds, steps[bounds[:-1]], order, skipping)
