"""A panel with a record of where its values differ from the rows that came in."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._data.time.calendar import Calendar

# An item has stopped if it has had no row for longer than all of these. Sales at random times leave
# so many mean intervals empty once in a thousand.
_SILENT_DAYS = 28
_SILENT_STEPS = 6
_SILENT_INTERVALS = 7
# A few series that end after all others have a mistyped date: fewer than this share, or one of so many,
_STRAY_SHARE = 0.05
_LEAST_SERIES = 10
_ROWS_PER_STRAY = 20  # if so many rows were due for each of them, and did not come
ACTIVE = np.iinfo(np.int64).max  # as a step of retirement


class Mark(IntEnum):
    """Why a point of a history differs from its row."""

    STOCKOUT = 0
    RETURN = 1  # a negative value that was clipped to zero
    CARRIED = 2  # a zero without a row, whose regressors come from the rows around it
    CLOSED = 3  # a zero without a row that is held unknown, since no series had a row then


@dataclass(frozen=True, eq=False)
class Marks:
    """The points of a history whose value or regressors are not those that came in."""

    series: Array
    step: Array
    kind: Array
    sold: Array  # the value that came in
    available: Array  # the share of the step in stock; 0 if that is not known

    @classmethod
    def of(
        cls, kind: Mark, series: Array, step: Array, sold: Any = 0.0, available: Any = 1.0
    ) -> Self:
        sold, available = (np.zeros(len(series)) + own for own in (sold, available))
        return cls(series, step, np.full(len(series), kind, np.int8), sold, available)

    @classmethod
    def none(cls) -> Self:
        return cls.of(Mark.STOCKOUT, *np.zeros((2, 0), dtype=np.int64))

    def __len__(self) -> int:
        return len(self.series)

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return type(self)(*map(np.concatenate, pairs)) if len(other) else self

    def take(self, kept: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[kept] for field in fields(self)))

    def count(self, kind: Mark, n_series: int) -> Array:
        return np.bincount(self.series[self.kind == kind], minlength=n_series)

    @property
    def informative(self) -> Array:
        """Flag the stock-outs that put a lower bound on demand. The others are unknown values."""
        told = (self.sold > 0) | ((self.sold == 0) & (self.available > 0))
        return (self.kind == Mark.STOCKOUT) & told


@dataclass(frozen=True, eq=False)
class History:
    """A panel of demand, which equals sales but at the ``marks``. A series may outlast its last row."""

    panel: Panel
    last_row: Array  # by instance, its step. Once a series has stopped, only a sale moves it
    marks: Marks
    restated: Array  # by instance, whether the last update changed its past
    # By instance, the step after which a sale ends its retirement, or else ``ACTIVE``. None if all are.
    retired_at: Array | None = None
    added: Array | None = None  # by instance, whether it has had no row yet. None if all have

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Make the history of a panel that is just as its rows gave it."""
        return cls(panel, panel.last, Marks.none(), np.zeros(len(panel.first), dtype=bool))

    @property
    def retirement(self) -> Array:
        """Copy ``retired_at``, which may be None, to an array."""
        return np.full(len(self.last_row), ACTIVE if self.retired_at is None else self.retired_at)

    @property
    def retired(self) -> Array:
        return self.retirement != ACTIVE

    @property
    def waiting(self) -> Array:
        """Copy ``added``, which may be None, to an array."""
        return np.full(len(self.last_row), False if self.added is None else self.added)

    def stopped(self, step: int) -> Array:
        """Flag the series that, at this step, had had no row for so long that they have stopped."""
        silence = step - self.last_row
        return silence > self.max_silence(silence)

    def max_silence(self, silence: Array) -> Array:
        """By series, how many steps it may go without a row and not count as stopped.

        Only a series whose present ``silence`` is above the floor is scanned for its rate of sales.
        """
        least = silence_floor(self.panel.calendar)
        out = np.full(len(silence), least)
        rows = np.flatnonzero(silence > least)
        if len(rows):
            span = (self.last_row - self.panel.first + 1)[rows]
            n_sales = series_stats(self.panel.batch.take(rows).window(0, span)).n_nonzero
            usual = _SILENT_INTERVALS * (span + least) // np.maximum(n_sales, 1)
            out[rows] = np.where(n_sales > 0, np.maximum(usual, least), least)
        return out


def silence_floor(calendar: Calendar) -> int:
    """The steps without a row that any series is allowed. Integer times are taken for days."""
    spans = calendar.spans(calendar.anchor_step - np.array([_SILENT_DAYS, 0]))
    days = _SILENT_DAYS if spans is None else np.diff(spans[0].astype(np.int64))[0]
    return max(_SILENT_DAYS * _SILENT_DAYS // max(int(days), 1), _SILENT_STEPS)


def latest_step(last_rows: Sequence[Array], calendar: Calendar) -> int:
    """Find the catalogue's present: the latest last row, ignoring a few that are beyond the rest."""
    steps, count = np.unique(np.concatenate(last_rows), return_counts=True)
    n = count.sum()
    n_later = (n - np.cumsum(count))[:-1]
    gap = np.diff(steps)
    # Had time moved on, most of the series that end together would have had another row.
    is_break = (gap > silence_floor(calendar)) | (count[:-1] * gap >= _ROWS_PER_STRAY * n_later)
    is_few = (n_later < _STRAY_SHARE * n) | ((n_later == 1) & (n >= _LEAST_SERIES))
    return int(steps[np.r_[is_break & is_few, True]][0])
