"""Long frames, with a row for each id and time."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.ids import plain_ids
from sk_rminar._data.panel import Panel
from sk_rminar._data.regressors import Encoder, align
from sk_rminar._data.rows import REGRESSORS, Rows, locate, locate_for, locate_index
from sk_rminar._data.sales import Sales
from sk_rminar._data.tables import filled_rows, whole_ids
from sk_rminar._data.time.calendar import Calendar, ClosedTime
from sk_rminar._data.time.notation import MissingLabel
from sk_rminar._data.time.seasons import Periods
from sk_rminar._data.values import read_shares, target_numbers


def _comparable(ids: pd.Series) -> Array:
    """An array in which neighbours are equal when their ids are, as cheaply as the type allows."""
    if isinstance(ids.dtype, pd.CategoricalDtype):
        return ids.array.codes
    if isinstance(ids.dtype, np.dtype) and ids.dtype != object:
        return ids.to_numpy()
    try:
        changed = np.asarray(ids.array[1:] != ids.array[:-1], dtype=bool)
    except (TypeError, ValueError):  # a missing id, which the caller reports
        return pd.factorize(ids)[0]
    return np.r_[False, np.logical_xor.accumulate(changed)]


@dataclass(frozen=True, eq=False)
class LongReader:
    """Which columns of a long frame hold what, and what its absent rows mean."""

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
        """Those of the long frame that are read."""
        available = [] if self.available_col is None else [self.available_col]
        return [self.id_col, self.time_col, self.target_col, *self.regressors, *available]

    def locate(self, frame: pd.DataFrame, name: str, calendar: Calendar | None) -> Rows:
        """Wholly empty rows are left out of the order, as are regressors for closed days."""
        try:
            return self._locate_filled(frame, name, calendar)
        except ClosedTime:
            if calendar is None or name not in REGRESSORS:
                raise
            kept = np.flatnonzero(filled_rows(frame))
            kept = kept[calendar.holds(pd.Index(frame[self.time_col].iloc[kept]))]
            if not len(kept):
                raise
        rows = self._locate_filled(frame.iloc[kept], name, calendar)
        return replace(rows, order=rows.ordered(kept))

    def _locate_filled(self, frame: pd.DataFrame, name: str, calendar: Calendar | None) -> Rows:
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
    ) -> Rows:
        if times.dtype == np.int64:
            clock = times.to_numpy()
            decode = pd.Index
        elif isinstance(times.array, pd.arrays.DatetimeArray | pd.arrays.PeriodArray):
            clock = times.array.asi8

            def decode(ticks: Array) -> pd.Index:
                return (
                    pd.Index(ticks, dtype=times.dtype)
                    if times.dtype.kind == "M"
                    else pd.PeriodIndex(pd.arrays.PeriodArray(ticks, dtype=times.dtype))
                )
        else:
            clock, distinct = pd.factorize(times, use_na_sentinel=False)
            decode = distinct.take

        def keys_at(rows: Array) -> pd.Index:
            keys = plain_ids(ids.iloc[rows])
            if keys.hasnans:
                raise MissingLabel(
                    f"{name} has a missing id in column {self.id_col!r}, at row "
                    f"{ids.index[ids.isna().argmax()]}. Fill it, or drop the row if it holds units or totals."
                )
            return keys

        return locate(
            [_comparable(ids)],
            keys_at,
            clock,
            decode,
            name,
            calendar,
            self.freq,
            self.n_jobs,
        )

    def find_rows(self, frame: pd.DataFrame, calendar: Calendar | None) -> Rows:
        find = partial(self.locate, frame, "The frame")
        if calendar is not None:
            return find(calendar)
        return locate_for(self.periods, find, lambda: pd.Index(frame[self.time_col]))

    def read(self, frame: pd.DataFrame, rows: Rows, encoder: Encoder) -> Sales:
        """The regressors that the frame does not hold are left NaN."""
        target = target_numbers(frame[self.target_col]).to_numpy()
        precision = np.finfo(target.dtype).eps if target.dtype.kind == "f" else 0.0
        values = np.ascontiguousarray(target, dtype=float)[None]
        columns = pd.Index([self.target_col])
        panel = Panel.arrange(rows, values, columns, self.gaps, precision, self.n_jobs)
        at = None if rows.skipping is None else panel.positions(rows.instance, rows.skipping)
        if encoder.levels:
            exog = rows.ordered(encoder.encode_some(frame[self.regressors]))
            if at is not None:
                exog, own = np.full((panel.offsets[-1], exog.shape[1]), np.nan), exog
                exog[at] = own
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
            rows = self.locate(X, "X_future", panel.calendar)
        else:
            rows = locate_index(X.index, "X_future", panel.calendar)
        return align(rows, panel.encoder.encode_some(X), panel.keys, first, length)
