"""The frames that go out, with ids of the type that came in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.ids import is_arrow_coded
from sk_rminar._data.time.calendar import Calendar

CUTOFF = "cutoff"
_UNKNOWN = "__UNKNOWN_CATEGORIES__"  # Dask's one category, when each partition has its own


def in_order(ids: pd.Index) -> Array:
    try:
        return ids.argsort()
    except TypeError:  # ids of mixed types
        return ids.astype(str).argsort()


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
    """The key columns of a result."""

    id_col: Any
    time_col: Any
    ids: pd.Index  # empty, of their type

    def typed(self, ids: pd.Index) -> pd.Index:
        kind = self.ids.dtype
        if is_arrow_coded(kind):
            import pyarrow as pa

            coded = pa.array(ids.tolist(), kind.pyarrow_dtype.value_type).dictionary_encode()
            return pd.Index(pd.arrays.ArrowExtensionArray(coded.cast(kind.pyarrow_dtype)))
        if isinstance(kind, pd.CategoricalDtype):
            return ids.astype(kind if has_fixed_categories(self.ids) else "category")
        return ids if kind.kind == "f" else ids.astype(kind)

    def order(self, ids: pd.Index) -> Array:
        return in_order(self.typed(ids) if has_fixed_categories(self.ids) else ids)

    def table(
        self, ids: pd.Index, calendar: Calendar, steps: Array, values: dict[Any, Any]
    ) -> pd.DataFrame:
        """``steps`` and the ``values`` are by id and time."""
        order = self.order(ids)
        columns = {
            self.id_col: self.typed(ids)[np.repeat(order, steps.shape[1])],
            self.time_col: calendar.times_at(steps[order]),
        }
        columns |= {name: own[order].ravel() for name, own in values.items()}
        return pd.DataFrame(columns, copy=False)

    def empty(self, times: pd.Index, columns: dict[Any, Any]) -> pd.DataFrame:
        """``columns`` has the type of each of the others."""
        rest = {name: pd.Series(dtype=kind) for name, kind in columns.items()}
        return pd.DataFrame({self.id_col: self.ids, self.time_col: times[:0]} | rest)
