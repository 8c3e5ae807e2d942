"""The history that a forecaster holds: a series, the columns of a wide frame, or a panel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sk_rminar._common import MAX_VALUE, Array, check_cells, check_option, ragged_range
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.ids import in_order_of, joined, listed, warn_about_similar_ids
from sk_rminar._data.neighbours import (
    mean_around,
    read_neighbours,
    warn_if_one_way,
    without_diagonal,
)
from sk_rminar._data.regressors import Encoder, align, blank_note
from sk_rminar._data.rows import (
    GridUsage,
    RowMap,
    check_grid_usage,
    check_split_times,
    locate_index,
    place_name,
)
from sk_rminar._data.tables import csv_advice, without_empty_rows
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.notation import MissingLabel
from sk_rminar._data.time.seasons import Periods
from sk_rminar._data.values import first_too_large, round_near_integers, warn_about_thousands
from sk_rminar._warnings import warn

GAP_FILL = {"error": np.nan, "zero": 0.0, "unknown": np.nan}


def gap_error(place: str) -> ValueError:
    return ValueError(
        f"y has a gap in time: there is no row for {place}. Say what a missing row means, "
        "with the forecaster's parameter "
        "gaps='zero' if it is a zero, as in a sales table, or gaps='unknown' if it was not observed. "
        "If there is no such step, as on an exchange's holiday, number the rows instead, "
        "or give the index a frequency such as CustomBusinessDay(holidays=...)."
    )


def no_regressors(place: str) -> ValueError:
    return ValueError(
        f"X has no row for {place}. "
        "Give regressors for every time of y, with NaN where they are unknown."
    )


def locate_data(
    data: Any, name: str, calendar: Calendar | None = None, periods: Periods = ()
) -> tuple[Any, RowMap]:
    """Locate the rows of data indexed as in sktime; also give the data less their empty rows.

    Without a ``calendar``, a model's ``periods`` help to choose one.
    """
    try:
        try:
            rows = locate_index(data.index, name, calendar, periods)
        except MissingLabel:
            data = without_empty_rows(data)
            rows = locate_index(data.index, name, calendar, periods)
    except ValueError as error:
        if advice := csv_advice(data):
            raise ValueError(f"{error} {advice}") from None
        raise
    if name == "y" and calendar is None:
        check_split_times(rows)
    if name == "y" and rows.keys is not None and rows.skipping is not None:
        check_grid_usage([GridUsage.of(rows)], rows.calendar, periods)
    return data, rows


_LONG_SILENCE = 10  # times the history and the new counts: more likely a wrong year than a pause


@dataclass(frozen=True, eq=False)
class Panel:
    """Series of unequal lengths on one calendar, with their regressors.

    Instance i has ``values[:, offsets[i]:offsets[i + 1]]``, from step ``first[i]``. A *point* is a
    position on that second axis, and a *step* is a time as the calendar counts it. An instance's
    first ``known[i]`` points lie up to the cutoff. A series is one column of one instance, and
    series are numbered column by column.
    """

    keys: pd.Index | None
    columns: pd.Index
    calendar: Calendar
    first: Array
    offsets: Array
    known: Array
    values: Array
    exog: Array
    encoder: Encoder
    neighbours: sparse.csr_array | None = None  # the weight of series j on another, i

    @classmethod
    def from_sktime(
        cls,
        y: pd.Series | pd.DataFrame,
        X: pd.DataFrame | None,
        gaps: str,
        like: "Panel | None" = None,
        n_jobs: int | None = None,
        calendar: Calendar | None = None,
        periods: Periods = (),
    ) -> "Panel":
        """Read numbers indexed as in sktime, on the calendar and regressors of ``like`` if given."""
        y, rows = locate_data(y, "y", like.calendar if like else calendar, periods)
        if isinstance(y, pd.Series):
            columns = pd.Index([0 if y.name is None else y.name], tupleize_cols=False)
            kinds = [y.dtype]
        else:
            columns = y.columns
            kinds = y.dtypes.unique()
        if like is None:
            warn_about_similar_ids(columns)
        precision = max((np.finfo(kind).eps for kind in kinds if kind.kind == "f"), default=0.0)
        values = np.array(y.to_numpy().T, dtype=float, order="C", ndmin=2)
        table = cls.arrange(rows, values, columns, gaps, precision, n_jobs)
        encoder = like.encoder if like else Encoder.learn(X)
        if X is None and encoder.levels:
            raise ValueError(
                f"The model was fitted with regressors {list(encoder.levels)}. Pass X too."
            )
        if X is None:
            return table
        if not (X.index is y.index or X.index.equals(y.index)):
            X, rows = locate_data(X, "X", rows.calendar)
        return table.with_regressors(rows, X, encoder)

    @classmethod
    def arrange(
        cls,
        rows: RowMap,
        values: Array,
        columns: pd.Index,
        gaps: str,
        precision: float,
        n_jobs: int | None,
    ) -> "Panel":
        """Sort located values into a panel, fill its gaps, and check and round the values.

        ``precision`` is the machine epsilon of the values' original type, or 0 for integers.
        """
        check_option("gaps", gaps, GAP_FILL)
        values = rows.ordered(values, axis=1)
        offsets = rows.bounds
        if rows.skipping is not None:
            steps = rows.skipping
            instance = rows.instance
            if gaps == "error":
                row = int(np.argmax((np.diff(steps) > 1) & (np.diff(instance) == 0)))
                raise gap_error(place_name(rows.keys, rows.calendar, instance[row], steps[row] + 1))
            length = steps[offsets[1:] - 1] - rows.first + 1
            check_cells(length.sum(dtype=float) * len(values), "With its gaps filled, y")
            offsets = np.r_[0, np.cumsum(length)]
            given = values
            values = np.full((len(given), offsets[-1]), GAP_FILL[gaps])
            values[:, offsets[instance] + steps - rows.first[instance]] = given
        parts = (rows.first, offsets, np.diff(offsets), values, np.empty((0, 0)), Encoder({}))
        table = cls(rows.keys, columns, rows.calendar, *parts)
        if not precision:
            return table
        warn_about_thousands(values)
        batch = table.batch
        whole, huge = round_near_integers(batch.values, batch.start, batch.stop, precision, n_jobs)
        if huge and (at := first_too_large(values)) is not None:
            infinite = np.isinf(values.flat[at])
            cause = "an infinite value" if infinite else f"a value above {MAX_VALUE:g}"
            raise ValueError(
                f"y has {cause} ({table.value_at(at)}). Replace it, with NaN if it is unknown."
            )
        return replace(table, values=whole.reshape(values.shape))

    def with_regressors(self, rows: RowMap, X: pd.DataFrame, encoder: Encoder) -> "Panel":
        exog, given = align(rows, encoder.encode(X), self.keys, self.first, self.known)
        if (lacking := ~given & ~np.isnan(self.values).all(axis=0)).any():
            raise no_regressors(self.place(int(lacking.argmax())))
        return replace(self, exog=exog, encoder=encoder)

    def recoded(self, encoder: Encoder) -> "Panel":
        """Under an extension of its encoder, with NaN in any new column."""
        if encoder is self.encoder:
            return self
        exog = self.exog if self.exog.size else np.empty((self.offsets[-1], 0))
        return replace(self, exog=encoder.recode(exog, self.encoder), encoder=encoder)

    def with_neighbours(self, given: Any) -> "Panel":
        """Attach a user's matrix of neighbours, or None."""
        links = None if given is None else without_diagonal(read_neighbours(given, self.labels))
        warn_if_one_way(links)
        return replace(self, neighbours=links)

    def place(self, row: int) -> str:
        """Name a point's time and series, for a message."""
        instance, step = self.points(np.array([row]))
        return place_name(self.keys, self.calendar, instance[0], step[0])

    def value_at(self, at: int) -> str:
        """Quote a value of the batch with its time and series, for a message."""
        column, row = divmod(at, self.values.shape[1])
        named = f" in column {self.columns[column]!r}" if len(self.columns) > 1 else ""
        return f"{self.values.flat[at]:.15g} at {self.place(row)}{named}"

    @property
    def is_single(self) -> bool:
        return self.keys is None and len(self.columns) == 1

    @property
    def last(self) -> Array:
        """The step of each instance's cutoff."""
        return self.first + self.known - 1

    def per_series(self, by_instance: Array) -> Array:
        """Repeat an array with a row for each instance, so that it has one for each series."""
        if len(self.columns) == 1:
            return by_instance
        if by_instance.ndim == 2 and not by_instance.strides[0]:  # one row, repeated at no cost
            shape = (len(self.columns) * len(by_instance), by_instance.shape[1])
            return np.broadcast_to(by_instance[0], shape)
        return np.concatenate([by_instance] * len(self.columns))

    @property
    def context(self) -> Context:
        return Context(self.encoder.names, self.calendar, self.labels)

    @property
    def batch(self) -> Batch:
        """The series up to their cutoffs, as the kernels take them."""
        return self._batch_alone() if self.neighbours is None else self._batch_with_neighbours

    @cached_property
    def _batch_with_neighbours(self) -> Batch:
        batch = self._batch_alone()
        return replace(batch, neighbour_mean=mean_around(self.neighbours, batch))

    def _batch_alone(self) -> Batch:
        rows = self.offsets[:-1]
        start = (np.arange(len(self.columns))[:, None] * self.values.shape[1] + rows).ravel()
        stop = start + self.per_series(self.known)
        first_step = self.per_series(self.first)
        values = self.values.reshape(-1)
        exog_start = self.per_series(rows)
        return Batch(values, start, stop, first_step, self.exog, exog_start, context=self.context)

    @cached_property
    def labels(self) -> pd.Index:
        """The name of each series."""
        if self.keys is None or len(self.columns) == 1:
            return self.columns if self.keys is None else self.keys
        keys = self.keys[self.per_series(np.arange(len(self.keys)))]
        return joined(keys, self.columns.to_flat_index().repeat(len(self.keys)))

    def index(self, steps: Array, instance: Array | None = None) -> pd.Index:
        """Make the sktime index of ``steps``: a row for each instance, unless ``instance`` is given."""
        if self.keys is None:
            return self.calendar.times(steps.ravel())
        if instance is None:
            instance = np.repeat(np.arange(len(steps)), steps.shape[1])
        codes, distinct = pd.factorize(steps.ravel(), sort=True)
        times = self.calendar.times(distinct)
        ids = self.keys
        ids = ids if isinstance(ids, pd.MultiIndex) else pd.MultiIndex.from_arrays([ids])
        return pd.MultiIndex(
            [*ids.levels, times],
            [*(code[instance] for code in ids.codes), codes],
            names=[*ids.names, times.name],
            verify_integrity=False,
        )

    def by_column(self, values: Array) -> Array:
        """Reshape results by series to a row for each time, and a column for each variable and level."""
        n_columns = len(self.columns)
        inner = values.shape[2] if values.ndim == 3 else 1
        by_time = values.reshape(n_columns, -1, inner).transpose(1, 0, 2)
        return by_time.reshape(-1, n_columns * inner)

    def history(self) -> pd.DataFrame:
        """Make a frame of the values up to the cutoff."""
        instance = np.repeat(np.arange(len(self.known)), self.known)
        values = self.values[:, ragged_range(self.offsets[:-1], self.known)]
        steps = ragged_range(self.first, self.known)
        return pd.DataFrame(values.T, self.index(steps, instance), self.columns)

    def points(self, at: Array) -> tuple[Array, Array]:
        """Convert points to ``(instance, step)``."""
        instance = np.searchsorted(self.offsets, at, "right") - 1
        return instance, self.first[instance] + at - self.offsets[instance]

    def positions(self, instance: Array, steps: Array) -> Array:
        """Convert instances and steps to points."""
        return self.offsets[instance] + steps - self.first[instance]

    def cut(self, instances: Array, first: Array, end: Array) -> tuple["Panel", Array]:
        """Copy these instances from step ``first`` to before ``end``; also give the points copied."""
        length = end - first
        at = ragged_range(self.positions(instances, first), length)
        return replace(
            self,
            keys=None if self.keys is None else self.keys[instances],
            first=first,
            offsets=np.r_[0, np.cumsum(length)],
            known=length,
            values=self.values.take(at, axis=1),
            exog=self.exog[at] if self.exog.size else self.exog,
        ), at

    def widened(self, first: Array, end: Array) -> tuple["Panel", Array]:
        """Copy the panel, padded with NaN to span these steps; also give the added points.

        Instances beyond the present ones are new. The history moves in runs, without an index.
        """
        check_cells((end - first).sum(dtype=float) * len(self.values), "With its gaps filled, y")
        length = end - first
        n = len(self.first)
        offsets = np.r_[0, np.cumsum(length)]
        before = length.copy()
        after = np.zeros_like(length)
        before[:n] = self.first - first[:n]
        after[:n] = length[:n] - before[:n] - np.diff(self.offsets)
        edges = np.column_stack([offsets[:-1], offsets[1:] - after]).ravel()
        added = ragged_range(edges, np.column_stack([before, after]).ravel())
        kept = np.ones(offsets[-1], dtype=bool)
        kept[added] = False
        values = np.empty((len(self.values), len(kept)))
        values[np.broadcast_to(kept, values.shape)] = self.values.ravel()
        values[:, added] = np.nan
        exog = np.empty((len(kept), self.exog.shape[1]))
        if exog.size:
            _whole_rows(exog)[kept] = _whole_rows(self.exog)
            exog[added] = np.nan
        parts = {"first": first, "offsets": offsets, "values": values, "exog": exog}
        return replace(self, known=length, **parts), added

    def with_room_for(self, new: "Panel") -> tuple["Panel", Array, Array]:
        """Widen the panel to hold ``new``; also give the added points, and where its instances go."""
        keys = self.keys
        place = np.zeros(1, dtype=np.int64)
        if self.keys is not None and new.keys is not None:
            ids = in_order_of(new.keys, self.keys).set_names(self.keys.names)
            place = self.keys.get_indexer(ids)
            if (fresh := place < 0).any():
                keys = self.keys.append(ids[fresh])
                place[fresh] = np.arange(len(self.keys), len(keys))
                warn_about_similar_ids(keys)
        n = 1 if keys is None else len(keys)
        limits = np.iinfo(np.int64)
        first = np.full(n, limits.max)
        end = np.full(n, limits.min)
        for table, at in ((self, np.arange(len(self.first))), (new, place)):
            first[at] = np.minimum(first[at], table.first)
            end[at] = np.maximum(end[at], table.first + np.diff(table.offsets))
        wider, added = self.widened(first, end)
        return replace(wider, keys=keys, calendar=new.calendar), added, place

    def append(self, new: "Panel", gaps: str) -> "Panel":
        """Add or revise the values of ``new``, and move the cutoffs of its instances to its ends."""
        order = new.columns.get_indexer(self.columns) if len(self.columns) > 1 else np.zeros(1, int)
        shapes = [(len(t.columns), None if t.keys is None else t.keys.nlevels) for t in (self, new)]
        if shapes[0] != shapes[1] or (order < 0).any():
            raise ValueError(
                "y must have the columns and index levels that it had in fit."
                + _column_changes(self.columns, new.columns)
            )
        merged, added, place = self.with_room_for(new)
        values = merged.values
        exog = merged.exog
        source = new.values[order]
        rows = ragged_range(merged.positions(place, new.first), np.diff(new.offsets))
        values[:, rows] = np.where(np.isnan(source), values[:, rows], source)
        if exog.size:
            exog[rows] = np.where(np.isnan(new.exog), exog[rows], new.exog)
        holes = added[~np.isin(added, rows)]
        values[:, holes] = GAP_FILL[gaps]
        last = merged.last
        last[: len(self.first)] = self.last
        last[place] = new.last
        merged = replace(merged, known=last - merged.first + 1)
        if len(holes) and gaps == "error":
            raise gap_error(merged.place(holes[0]))
        if len(holes) and gaps == "zero" and exog.size:
            raise ValueError(
                f"X has no row for {merged.place(holes[0])}. Pass y and X for that time."
            )
        n_added = values.size - self.values.size
        n_informative = max(self.values.size, int(np.count_nonzero(new.values)))
        if gaps == "zero" and n_added > _LONG_SILENCE * n_informative:
            warn(
                f"The update adds {n_added:,} steps, nearly all zeros, to a history of {self.values.size:,}. "
                "Check the new dates for a typing error."
            )
        return merged

    def future(self, rows: RowMap, X: pd.DataFrame, ahead: Array, every_step: bool) -> Array:
        """Arrange future regressors by series, step and column, out to the last step ``ahead``.

        Steps that are not forecast may lack them, unless ``every_step`` is needed.
        """
        horizon = max(int(ahead.max()), 1)
        n = len(self.first)
        check_cells(float(n) * horizon * len(self.encoder.names), "The future regressors")
        encoded = self.encoder.encode(X)
        matrix, _ = align(rows, encoded, self.keys, self.last + 1, np.full(n, horizon))
        matrix = matrix.reshape(n, horizon, -1)
        needed = np.arange(horizon) < ahead.max(axis=1, keepdims=True) * every_step
        needed[np.nonzero(ahead > 0)[0], ahead[ahead > 0] - 1] = True
        if (lacking := needed & np.isnan(matrix).any(axis=2)).any():
            i, h = np.argwhere(lacking)[0]
            place = place_name(self.keys, self.calendar, i, self.last[i] + 1 + h)
            raise ValueError(
                f"X does not cover the horizon: it has no values for {place}{blank_note(matrix[i, h], self.encoder)}. "
                "Extend X, or shorten fh."
            )
        return self.per_series(matrix)


def _column_changes(old: pd.Index, new: pd.Index) -> str:
    """Say, for an error's end, which columns of a wide frame are lacking or new."""
    if len(old) == 1:
        return ""
    lacking = old[~old.isin(new)]
    extra = new[~new.isin(old)]
    fix = "Give a series that has not reported NaN, with y.reindex(columns=...)."
    notes = [f" It lacks {listed(lacking)}. {fix}"] * bool(len(lacking))
    notes += [f" It adds {listed(extra)}, which needs a new fit."] * bool(len(extra))
    return "".join(notes)


def _whole_rows(matrix: Array) -> Array:
    """View each row of a matrix as one item, which a boolean mask copies far faster."""
    return np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}")[:, 0]
