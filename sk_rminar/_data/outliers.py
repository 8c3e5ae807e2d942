"""Lone outliers: single values that nothing in their series resembles or confirms."""

import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._kernels import scans
from sk_rminar._threads import map_blocks

# From a calendar and increasing steps to a row for each known input, such as a holiday.
CalendarColumns = Callable[[Calendar, Array], Array]

_RECENT_STEPS = 24  # that a value's inputs are compared with: the shortest envelope of the search
# An input is new if it leaves their range by this share of its width, which a smooth one never does.
_NEW_INPUT = 0.25
_SEASON_SLACK = 0.02  # of a period: a week in a year, by which a yearly peak may move


class Outliers(NamedTuple):
    """Points of a batch, in order of window and then of position in the window."""

    window: Array
    position: Array

    @classmethod
    def join(cls, parts: Sequence[tuple[Array, Array]]) -> Self:
        """Sort the points of several lists, and drop the repeats."""
        points = np.hstack([np.zeros((2, 0), dtype=np.int64), *map(np.stack, parts)])
        return cls(*(np.unique(points, axis=1) if points.size else points))

    def take(self, kept: Array) -> Self:
        return type(self)(self.window[kept], self.position[kept])

    def values(self, batch: Batch) -> Array:
        return batch.values[batch.start[self.window] + self.position]


# A fit, its warning and its forecast all ask for the same scan. So the last one of each live array
# of values is kept, with checksums of what it read, since values can be changed in place.
_LAST_SCANS: dict[int, tuple[list[int], Outliers]] = {}


def find_outliers(
    batch: Batch,
    non_negative: Array,
    is_integer: Array,
    calendar_columns: Sequence[CalendarColumns] = (),
    n_jobs: int | None = None,
    is_volatile: bool = False,
) -> Outliers:
    """Find each window's lone outliers, from its own points alone. The flags are by window.

    A value that came with new inputs, or that recurs a season apart, is no outlier. If the model
    ``is_volatile``, a signed series has only gross ones.
    """

    def search(lo: int, hi: int) -> tuple[Array, Array]:
        window, position = np.empty((2, (hi - lo) * scans.MAX_OUTLIERS), dtype=np.int64)
        count = scans.lone_outliers(
            batch, lo, hi, non_negative, is_integer, n_allowed, is_volatile, window, position
        )
        return window[:count].copy(), position[:count].copy()

    # Only a calendar tells two mistakes in a short series from two seasonal peaks.
    n_allowed = 2 if batch.context.calendar.seasons() else 1
    span = batch.values[batch.start.min(initial=len(batch.values)) : batch.stop.max(initial=0)]
    windows = np.concatenate(
        [[n_allowed, is_volatile], batch.start, batch.stop, non_negative, is_integer], dtype=float
    )
    key = [*map(scans.checksum, (span, windows))] if len(span) <= 2 * batch.length.sum() else []
    owner = batch.values.base if isinstance(batch.values.base, np.ndarray) else batch.values
    last_key, found = _LAST_SCANS.get(id(owner), (None, Outliers.join([])))
    if last_key is None:
        weakref.finalize(owner, _LAST_SCANS.pop, id(owner), None)
    if not key or key != last_key:
        is_first = np.diff(batch.start, prepend=-1) != 0
        found = Outliers.join(map_blocks(search, batch.length * is_first + 50, n_jobs))
        _LAST_SCANS[id(owner)] = key, found
    if not len(found.window):
        return found
    return found.take(~(_recurs(found, batch) | _has_new_inputs(found, batch, calendar_columns)))


def _recurs(found: Outliers, batch: Batch) -> Array:
    """By point, whether another of its window and sign stands one of the calendar's periods away."""
    kind = 2 * found.window + (found.values(batch) < 0)
    out = np.zeros(len(found.window), dtype=bool)
    for shift in range(1, np.bincount(found.window).max()):
        distance = found.position[shift:] - found.position[:-shift]
        for period in batch.context.calendar.seasons():
            is_pair = np.abs(distance - period) <= _SEASON_SLACK * period
            is_pair &= kind[shift:] == kind[:-shift]
            out[shift:] |= is_pair
            out[:-shift] |= is_pair
    return out


def _has_new_inputs(
    found: Outliers, batch: Batch, calendar_columns: Sequence[CalendarColumns]
) -> Array:
    """By point, whether a regressor or a calendar's column sets it apart from the steps before it."""
    window = found.window[:, None]
    own = found.position[:, None]
    recent = np.maximum(own - _RECENT_STEPS, 0) + np.arange(_RECENT_STEPS)
    recent += recent >= own  # near the start, the first steps stand in
    recent = np.where(recent < batch.length[window], recent, recent[:, :1])
    position = np.hstack([own, recent])
    steps, which = np.unique(batch.first_step[window] + position, return_inverse=True)
    which = which.reshape(position.shape)
    timed = [columns(batch.context.calendar, steps).T[which] for columns in calendar_columns]
    inputs = np.concatenate([batch.regressors_at(window, position, None), *timed], axis=2)
    low = np.fmin.reduce(inputs[:, 1:], axis=1)
    high = np.fmax.reduce(inputs[:, 1:], axis=1)
    return (np.abs(inputs[:, 0] - (low + high) / 2) > (0.5 + _NEW_INPUT) * (high - low)).any(axis=1)


def find_returns(batch: Batch, non_negative: Array) -> Outliers:
    """Find the negative values that these windows of counts read as zero."""
    stats = series_stats(batch)
    rows = np.flatnonzero(non_negative & ~stats.signed & (stats.n_negative > 0))
    length = batch.length[rows]
    points = Outliers(np.repeat(rows, length), ragged_range(0 * length, length))
    return points.take(points.values(batch) < 0)


def without_outliers(batch: Batch, found: Outliers) -> Batch:
    """Copy a batch, with these points unknown."""
    copy = Batch.join([batch])
    copy.values[copy.start[found.window] + found.position] = np.nan
    return copy
