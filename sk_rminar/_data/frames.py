"""Frames of other libraries, such as polars, to pandas and back."""

from contextlib import suppress
from operator import itemgetter
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sk_rminar._data.ids import plain_ids


def is_dask(frame: Any) -> bool:
    return type(frame).__module__.startswith("dask")


def _wrapped(frame: Any, name: str) -> Any:
    found = nw.from_native(frame, pass_through=True)
    if not isinstance(found, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"{name} must be a pandas, polars or Dask DataFrame, got {type(frame).__name__}."
        )
    return found


def as_table(frame: Any, name: str) -> Any:
    """Convert a frame of any supported library to pandas. A Dask frame stays as it is."""
    if isinstance(frame, pd.DataFrame) or (is_dask(frame) and hasattr(frame, "columns")):
        return frame
    found = _wrapped(frame, name)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    try:
        return found.to_pandas()
    except (ImportError, ValueError):  # polars converts through pyarrow, which may fail
        return pd.DataFrame({column.name: _column(column) for column in found.iter_columns()})


def select(frame: Any, columns: list[Any]) -> Any:
    """Select columns of a pandas or Dask frame."""
    selected = frame[columns]
    if is_dask(frame):
        try:
            selected.optimize(fuse=False)
        except KeyError:  # Dask's optimiser drops columns that an earlier groupby still names
            return frame.map_partitions(itemgetter(columns), meta=frame._meta[columns])
    return selected


def _column(column: Any) -> pd.Series:
    """Convert one column, whether or not pyarrow is installed and has its type."""
    with suppress(ImportError, ValueError):
        return column.to_pandas()
    if column.dtype.is_nested() or column.dtype in (nw.Int128, nw.UInt128):
        return pd.Series(column.to_list())
    values = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def in_memory(frame: Any, name: str) -> pd.DataFrame:
    """Convert a frame of any supported library to pandas, computing it if it is lazy."""
    frame = as_table(frame, name)
    return frame.compute() if is_dask(frame) else frame


def library_of(frame: Any) -> dict[str, Any] | None:
    """Record a frame's library and column types for ``to_library``; None for pandas and Dask."""
    if isinstance(frame, pd.DataFrame) or is_dask(frame):
        return None
    found = _wrapped(frame, "frame")
    types = {name: type(dtype).__name__ for name, dtype in found.collect_schema().items()}
    lazy = isinstance(found, nw.LazyFrame)
    return {"library": found.implementation.value, "lazy": lazy, "types": types}


def to_library(table: pd.DataFrame, source: dict[str, Any] | None, keys: dict[Any, Any]) -> Any:
    """Convert a pandas table to the library that ``library_of`` recorded.

    ``keys`` maps a column of the table to the column of the original frame whose type it takes.
    """
    if source is None:
        return table
    columns = {
        str(name): _series(table[name], source["library"], source["types"].get(keys.get(name)))
        for name in table.columns
    }
    first, *rest = (column.alias(name) for name, column in columns.items())
    frame = first.to_frame().with_columns(*rest)
    return (frame.lazy() if source["lazy"] else frame).to_native()


def _nan_as_null(values: Any) -> Any:
    """Replace NaN by null, for which narwhals 2.0 has no method."""
    own = nw.col("values")
    return values.alias("values").to_frame().select(nw.when(~own.is_nan()).then(own))["values"]


def _series(column: pd.Series, library: Any, kind: str | None) -> Any:
    """Convert a pandas column to a narwhals series, of the type named ``kind`` if it can be."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        zone = column.dt.tz
        column = column.dt.as_unit("ms") if column.dt.unit == "s" else column
        naive = column.dt.tz_convert(None) if zone else column
        out = nw.new_series("", naive.to_numpy(), backend=library)
        out = out.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone)) if zone else out
        return out.cast(nw.Date) if kind == "Date" else out
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        out = nw.new_series("", column.to_numpy(), backend=library)
        if kind and kind.startswith(("Int", "UInt")) and column.dtype.kind in "iu":
            return out.cast(getattr(nw, kind))
        return _nan_as_null(out) if column.dtype.kind == "f" else out
    codes, distinct = pd.factorize(column)
    labels = plain_ids(distinct).tolist()
    out = nw.new_series("", [*labels, None], None if labels else nw.String, backend=library)
    if kind == "Enum" and isinstance(column.dtype, pd.CategoricalDtype):
        out = out.cast(nw.Enum(column.dtype.categories.tolist()))
    elif kind == "Categorical" or (kind == "Enum" and out.dtype == nw.String):
        out = out.cast(nw.Categorical) if out.dtype == nw.String else out
    return out[np.where(codes < 0, len(labels), codes)]
