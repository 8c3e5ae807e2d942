"""Read long frames, which have a row for each id and time."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.ids import plain_ids
from sk_rminar._data.panel import Panel
from sk_rminar._data.regressors import Encoder, align
from sk_rminar._data.rows import RowMap, locate, locate_index
from sk_rminar._data.tables import filled_rows, whole_ids
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.closed_times import calendar_for
from sk_rminar._data.time.notation import MissingLabel
from sk_rminar._data.time.seasons import Periods
from sk_rminar._data.values import read_shares, target_numbers


def _run_starts(ids: pd.Series) -> Array:
    """Find where each run of equal ids starts. Comparing neighbours is far cheaper than hashing."""
    try:
        changes = np.asarray(ids.array[1:] != ids.array[:-1], dtype=bool)
    except (TypeError, ValueError):  # a missing id, which the caller reports
        changes = np.diff(pd.factorize(ids)[0])
    return np.r_[0, np.flatnonzero(changes) + 1]


def _as_integers(times: pd.Series) -> tuple[Array, Callable[[Array], pd.Index]]:
    """Encode times as integers, without a copy if possible, and give the function that decodes."""
    if times.dtype == np.int64:
        return times.to_numpy(), pd.Index
    if isinstance(times.array, pd.arrays.DatetimeArray):
        return times.array.asi8, partial(pd.Index, dtype=times.dtype)
    if isinstance(times.array, pd.arrays.PeriodArray):
        return times.array.asi8, partial(pd.PeriodIndex.from_ordinals, freq=times.dtype.freq)
    codes, distinct = pd.factorize(times, use_na_sentinel=False)
    return codes, distinct.take


@dataclass(frozen=True, eq=False)
class Sales:
    """The rows of a long frame as a panel, whose series each run from their first row to their last."""

    panel: Panel
    at: Array | None  # the point of each row, in increasing order; None if every point has one
    available: Array | None  # by row, the share of the step that the item could be sold

    @property
    def row_points(self) -> Array:
        return np.arange(self.panel.offsets[-1]) if self.at is None else self.at

    def between(self, first: int, last: int, kept: Array | None = None) -> "Sales | None":
        """Select the rows from step ``first`` to ``last`` of the ``kept`` series; None if none."""
        panel = self.panel
        at = self.row_points
        ends = (np.clip(step, panel.first, panel.last + 1) for step in (first, last + 1))
        low, high = (np.searchsorted(at, panel.offsets[:-1] + end - panel.first) for end in ends)
        series = np.flatnonzero((high > low) & (True if kept is None else kept))
        if not len(series):
            return None
        low = low[series]
        high = high[series]
        start, final = (panel.points(at[row])[1] for row in (low, high - 1))
        part, points = panel.cut(series, start, final + 1)
        rows = ragged_range(low, high - low)
        return Sales(
            part,
            None if self.at is None else np.searchsorted(points, at[rows]),
            None if self.available is None else self.available[rows],
        )


@dataclass(frozen=True, eq=False)
class LongReader:
    """Reads long frames, given which columns hold what and what an absent row means."""

    id_col: Any
    time_col: Any
    target_col: Any
    regressors: list[Any]  # those that the frame holds
    freq: Any
    gaps: str
    n_jobs: int | None
    periods: Periods = ()  # of the model, if ``gaps`` can fill a finer grid for them
    available_col: Any = None

    @property
    def columns(self) -> list[Any]:
        """The names of the columns that are read."""
        available = [] if self.available_col is None else [self.available_col]
        return [self.id_col, self.time_col, self.target_col, *self.regressors, *available]

    def find_rows(
        self, frame: pd.DataFrame, calendar: Calendar | None, name: str = "The frame"
    ) -> RowMap:
        """Locate the rows on ``calendar``, or on one that is inferred. Empty rows are left out."""
        ids = frame[self.id_col]
        times = frame[self.time_col]
        with suppress(MissingLabel):
            return self._locate(ids, times, name, calendar)
        kept = np.flatnonzero(filled_rows(frame))
        if not len(kept):
            raise ValueError(f"{name} has only empty rows. Pass at least a few observations.")
        ids = whole_ids(ids.iloc[kept])
        times = times.iloc[kept]
        for at in np.flatnonzero(times.isna() & ids.notna())[:1]:
            raise ValueError(
                f"Some times are missing (NaT or NaN), as at row {ids.index[at]} of series "
                f"{ids.iloc[[at]].tolist()[0]!r}. Fill them, or drop the row if it holds totals."
            )
        rows = self._locate(ids, times, name, calendar)
        return replace(rows, order=rows.ordered(kept))

    def _locate(
        self, ids: pd.Series, times: pd.Series, name: str, calendar: Calendar | None
    ) -> RowMap:
        starts = _run_starts(ids)
        keys = plain_ids(ids.iloc[starts])
        if keys.hasnans:
            raise MissingLabel(
                f"{name} has a missing id in column {self.id_col!r}, at row "
                f"{ids.index[ids.isna().argmax()]}. Fill it, or drop the row if it holds units or totals."
            )

        def calendar_of(distinct: pd.Index, sample: Array | None) -> Calendar:
            return calendar or calendar_for(self.periods, distinct, self.freq, sample)

        return locate(keys, starts, *_as_integers(times), calendar_of, name, self.n_jobs)

    def read(self, frame: pd.DataFrame, rows: RowMap, encoder: Encoder) -> Sales:
        """Put the located rows' values in a panel. Regressors that the frame lacks are left NaN."""
        target = target_numbers(frame[self.target_col]).to_numpy()
        precision = np.finfo(target.dtype).eps if target.dtype.kind == "f" else 0.0
        values = np.ascontiguousarray(target, dtype=float)[None]
        columns = pd.Index([self.target_col])
        panel = Panel.arrange(rows, values, columns, self.gaps, precision, self.n_jobs)
        at = None if rows.skipping is None else panel.positions(rows.instance, rows.skipping)
        if encoder.levels:
            exog = rows.ordered(encoder.encode_some(frame[self.regressors]))
            if at is not None:
                by_row = exog
                exog = np.full((panel.offsets[-1], exog.shape[1]), np.nan)
                exog[at] = by_row
            panel = replace(panel, exog=exog, encoder=encoder)
        if self.available_col is None:
            return Sales(panel, at, None)
        available = rows.ordered(read_shares(frame[self.available_col]))
        for row in np.flatnonzero(~((available >= 0) & (available <= 1)))[:1]:
            raise ValueError(
                f"The column {self.available_col!r} has a value that is not true, false or a share "
                f"between 0 and 1, at {panel.place(row if at is None else at[row])}. "
                "If it holds units in stock, pass whether they are above 0."
            )
        return Sales(panel, at, available)

    def look_up(
        self, X: pd.DataFrame, panel: Panel, first: Array, length: Array
    ) -> tuple[Array, Array]:
        """``(regressors, given)`` for ``length[i]`` steps from ``first[i]`` of each series.

        ``X`` is a long frame, or else is indexed by time and holds for every series.
        """
        if not len(X):
            given = np.zeros(length.sum(), dtype=bool)
            return np.full((len(given), len(panel.encoder.names)), np.nan), given
        if self.id_col in X.columns:
            filled = np.flatnonzero(filled_rows(X))
            kept = panel.calendar.open_rows(pd.Index(X[self.time_col]).take(filled))
            X = X if kept is None else X.iloc[filled[kept]]
            rows = self.find_rows(X, panel.calendar, "X_future")
        else:
            rows = locate_index(X.index, "X_future", panel.calendar)
        return align(rows, panel.encoder.encode_some(X), panel.keys, first, length)
