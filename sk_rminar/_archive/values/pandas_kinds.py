"""pandas' values, taken apart and rebuilt through what pandas 2 and 3 have in common."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from scipy import sparse

from sk_rminar._archive.kind import Fields, Kind, attributes, require
from sk_rminar._archive.values.numpy_kinds import objects
from sk_rminar._archive.values.python_kinds import read_range
from sk_rminar._archive.values.time_kinds import read_zone, write_zone
from sk_rminar._data.neighbours import stored_entries

_FLAT_INDEXES = (
    *(pd.Index, pd.CategoricalIndex, pd.IntervalIndex),
    *(pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex),
)
_MASKED = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}
_SPARSE_TYPES = ("bool", "int8", "int16", "int32", "int64", "uint8", "float32", "float64")


def _values(labelled: pd.Index | pd.Series) -> Any:
    """The NumPy or extension array behind an index or a Series."""
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _array(values: Any) -> Any:
    """Return values that are an array. pandas would repeat a scalar over an index of any length."""
    require(isinstance(values, np.ndarray | ExtensionArray), "values are not an array")
    return values


# Times


def _zoned(utc: Any, zone: Any) -> Any:
    """Show times that were saved in UTC in their zone, if they have one."""
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(read_zone(zone))


def _write_datetimes(value: Any) -> Fields:
    utc = value if value.tz is None else value.tz_convert(None)
    return {"utc": utc.to_numpy(), "zone": write_zone(value.tz)}


# Arrays


def _write_text(value: Any) -> Fields:
    return {
        "items": value.to_numpy(dtype=object, na_value=None).tolist(),
        "storage": value.dtype.storage,
        "nullable": value.dtype.na_value is pd.NA,
    }


def _read_text(items: list[Any], storage: str, nullable: bool) -> Any:
    """Build an array of text with the saved storage, or with the nearest that this pandas has."""
    values = objects(items)
    options = {} if nullable else {"na_value": np.nan}
    for each in (storage, "python"):
        with suppress(ImportError, TypeError):
            return pd.array(values, dtype=pd.StringDtype(each, **options))
    values[pd.isna(values)] = np.nan  # pandas 2.2 has no "str" type, and holds text as objects
    return values


def _write_masked(value: Any) -> Fields:
    kind = value.dtype.numpy_dtype
    return {"values": value.to_numpy(dtype=kind, na_value=kind.type(0)), "missing": value.isna()}


# Indexes and tables


def _write_index(index: pd.Index) -> Fields:
    fields = {"values": _values(index), "name": index.name}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        fields["freq"] = index.freq
    return fields


def _read_index(values: Any, name: Any, freq: Any = None) -> pd.Index:
    index = pd.Index(_array(values), dtype=values.dtype, name=name, tupleize_cols=False, copy=False)
    if freq is not None:
        with suppress(Exception):  # versions of pandas differ on a day in which the clocks change
            return type(index)(index, freq=freq)
    return index


def _write_levels(index: pd.MultiIndex) -> Fields:
    return {part: list(getattr(index, part)) for part in ("levels", "codes", "names")}


def _read_levels(levels: list[pd.Index], codes: list[Any], names: list[Any]) -> pd.MultiIndex:
    return pd.MultiIndex(levels, [_array(part) for part in codes], names=names)


def _write_series(series: pd.Series) -> Fields:
    return {"values": _values(series), **attributes("index", "name", "attrs")(series)}


def _read_series(values: Any, index: pd.Index, name: Any, attrs: Fields) -> pd.Series:
    series = pd.Series(_array(values), index, values.dtype, name, copy=True)
    series.attrs = attrs
    return series


def _write_frame(frame: pd.DataFrame) -> Fields:
    """Save a frame as one matrix if its columns have one type, and otherwise column by column."""
    kinds = set(frame.dtypes)
    kind = kinds.pop() if len(kinds) == 1 else None
    if isinstance(kind, np.dtype):
        values = frame.to_numpy()
    elif isinstance(kind, pd.SparseDtype) and kind.subtype.name in _SPARSE_TYPES:
        values = {"stored": stored_entries(frame), "fill": kind.fill_value}
    else:
        values = [_values(column) for _, column in frame.items()]
    return {"values": values, **attributes("index", "columns", "attrs")(frame)}


def _sparse_columns(stored: sparse.csc_array, fill: Any) -> list[Any]:
    parts = (column.array for _, column in pd.DataFrame.sparse.from_spmatrix(stored).items())
    kind = pd.SparseDtype(stored.dtype, fill)
    return [pd.arrays.SparseArray(a.sp_values, a.sp_index, dtype=kind) for a in parts]


def _read_frame(values: Any, index: pd.Index, columns: pd.Index, attrs: Fields) -> pd.DataFrame:
    if isinstance(values, dict):
        require(values["stored"].shape == (len(index), len(columns)), "a frame has a wrong shape")
        values = _sparse_columns(**values)
    if isinstance(values, list):
        parts = {k: pd.Series(_array(v), dtype=v.dtype) for k, v in enumerate(values)}
        require(all(len(part) == len(index) for part in values), "a frame's columns are ragged")
        frame = pd.DataFrame(parts, pd.RangeIndex(len(index)))
        frame.index = index
        frame.columns = columns
    else:
        frame = pd.DataFrame(_array(values), index, columns, values.dtype, copy=True)
    frame.attrs = attrs
    return frame


KINDS = (
    Kind("pandas.NA", type(pd.NA), attributes(), lambda: pd.NA),
    Kind("pandas.NaT", type(pd.NaT), attributes(), lambda: pd.NaT),
    Kind(
        "pandas.Timestamp",
        pd.Timestamp,
        lambda value: {"utc": value.to_datetime64(), "zone": write_zone(value.tz)},
        lambda utc, zone: _zoned(pd.Timestamp(utc), zone),
    ),
    Kind("pandas.Timedelta", pd.Timedelta, lambda v: {"value": v.to_timedelta64()}, pd.Timedelta),
    Kind("pandas.Period", pd.Period, attributes("ordinal", "freq"), pd.Period),
    Kind("pandas.Interval", pd.Interval, attributes("left", "right", "closed"), pd.Interval),
    Kind(
        "pandas.datetimes",
        pd.arrays.DatetimeArray,
        _write_datetimes,
        lambda utc, zone: _zoned(pd.DatetimeIndex(_array(utc)), zone).array,
    ),
    Kind(
        "pandas.periods",
        pd.arrays.PeriodArray,
        lambda value: {"ordinals": value.asi8, "freq": value.freq},
        lambda ordinals, freq: pd.arrays.PeriodArray(_array(ordinals), dtype=pd.PeriodDtype(freq)),
    ),
    Kind(
        "pandas.intervals",
        pd.arrays.IntervalArray,
        attributes("left", "right", "closed"),
        pd.arrays.IntervalArray.from_arrays,
    ),
    Kind(
        "pandas.categorical",
        pd.Categorical,
        attributes("codes", "categories", "ordered"),
        lambda codes, categories, ordered: pd.Categorical.from_codes(
            _array(codes).copy(), categories, ordered
        ),
    ),
    Kind(
        "pandas.text",
        lambda v: isinstance(v, ExtensionArray) and isinstance(v.dtype, pd.StringDtype),
        _write_text,
        _read_text,
    ),
    Kind(
        "pandas.nullable",
        lambda value: type(value) in _MASKED.values(),
        _write_masked,
        lambda values, missing: _MASKED[values.dtype.kind](values, missing),
    ),
    Kind(
        "pandas.sparse",
        pd.arrays.SparseArray,
        lambda value: {"values": value.to_dense(), "fill": value.fill_value},
        lambda values, fill: pd.arrays.SparseArray(_array(values), fill_value=fill),
    ),
    Kind(
        "pandas.RangeIndex",
        pd.RangeIndex,
        attributes("start", "stop", "step", "name"),
        lambda name, **ends: pd.RangeIndex.from_range(read_range(**ends), name),
    ),
    Kind("pandas.Index", lambda v: type(v) in _FLAT_INDEXES, _write_index, _read_index, True),
    Kind("pandas.MultiIndex", pd.MultiIndex, _write_levels, _read_levels, shared=True),
    Kind("pandas.Series", pd.Series, _write_series, _read_series, shared=True),
    Kind("pandas.DataFrame", pd.DataFrame, _write_frame, _read_frame, shared=True),
)
