"""The frames that go out, with ids of the type that came in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data import frames
from sk_rminar._data.ids import argsort_ids, is_arrow_coded
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit.backend import Handle
from sk_rminar.panel._frames import FrameBackend

CUTOFF = "cutoff"
_UNKNOWN = "__UNKNOWN_CATEGORIES__"  # Dask's one category, when each partition has its own


def has_fixed_categories(ids: pd.Index) -> bool:
    return isinstance(ids, pd.CategoricalIndex) and _UNKNOWN not in ids.categories


def with_new_ids(like: pd.Index, ids: pd.Index) -> pd.Index:
    """Widen the type of an empty index so that it holds these ids too."""
    if has_fixed_categories(like):
        return like.add_categories(ids[~ids.isin(like.categories)])
    if isinstance(like, pd.CategoricalIndex) or is_arrow_coded(like.dtype):
        return like
    try:
        return like if ids.astype(like.dtype).tolist() == ids.tolist() else ids[:0]
    except (ValueError, TypeError, OverflowError):
        return ids[:0]


@dataclass(frozen=True, eq=False)
class ResultLayout:
    """Lays out results with key columns of the names and types that came in."""

    id_col: Any
    time_col: Any
    ids: pd.Index  # empty, of their type
    library: dict[str, Any] | None  # as in ``PanelConfig``

    def typed(self, ids: pd.Index) -> pd.Index:
        """Convert ids to the type that the user's frame had."""
        kind = self.ids.dtype
        if is_arrow_coded(kind):
            import pyarrow as pa

            coded = pa.array(ids.tolist(), kind.pyarrow_dtype.value_type).dictionary_encode()
            return pd.Index(pd.arrays.ArrowExtensionArray(coded.cast(kind.pyarrow_dtype)))
        if isinstance(kind, pd.CategoricalDtype):
            return ids.astype(kind if has_fixed_categories(self.ids) else "category")
        return ids if kind.kind == "f" else ids.astype(kind)

    def order(self, ids: pd.Index) -> Array:
        return argsort_ids(self.typed(ids) if has_fixed_categories(self.ids) else ids)

    def table(
        self, ids: pd.Index, calendar: Calendar, steps: Array, values: dict[Any, Any]
    ) -> pd.DataFrame:
        """Make a long frame, sorted by id, from ``steps`` and ``values`` that are by id and time."""
        order = self.order(ids)
        columns = {
            self.id_col: self.typed(ids)[np.repeat(order, steps.shape[1])],
            self.time_col: calendar.times_at(steps[order]),
        }
        columns |= {name: own[order].ravel() for name, own in values.items()}
        return pd.DataFrame(columns, copy=False)

    def join(
        self,
        backend: FrameBackend,
        tables: list[Handle],
        dtypes: dict[Any, Any],
        after: Handle = None,
    ) -> Any:
        """Join the parts' tables in a frame of the kind that came in.

        ``dtypes`` are those of the columns after the id, which Dask must know.
        """
        columns = {name: pd.Series(dtype=kind) for name, kind in dtypes.items()}
        empty = pd.DataFrame({self.id_col: self.ids} | columns)
        return self.to_user(backend.concat(tables, empty, after))

    def to_user(self, table: Any, *other_keys: Any) -> Any:
        """Convert a result to the library, and the types of keys, of the frame that came in."""
        keys = {name: name for name in (self.id_col, self.time_col, *other_keys)}
        return frames.to_library(table, self.library, keys | {CUTOFF: self.time_col})
