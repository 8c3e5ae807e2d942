"""Clean up what spreadsheets leave in a table: loose headers, titles and empty rows."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.time.text import normalise

_SEPARATORS = (";", "\t", "|", ",")
_UNNAMED = re.compile(r"Unnamed: \d+")
_TITLE_ROWS = 20  # how far down a header may be; titles and notes are shorter


def _key(name: Any) -> Any:
    """Reduce a column's name to a form that ignores case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", normalise(name).casefold()) if isinstance(name, str) else name


def _is_unnamed(name: Any) -> bool:
    return isinstance(name, str) and bool(_UNNAMED.fullmatch(name))


def tidy_long(frame: Any, columns: Sequence[Any], name: str = "frame", advice: str = "") -> Any:
    """Find these columns, the id and the time first, in a pandas or Dask frame and name them so.

    They may be in the index, or differ in case and spaces. Dask drops its empty rows as it goes.
    In pandas that is left to ``LongReader``, which finds them without another pass.
    """
    meta = getattr(frame, "_meta", frame)
    held, levels = ({_key(label) for label in part} for part in (meta.columns, meta.index.names))
    if any(_key(column) in levels - held for column in columns[:2]):
        frame = frame.reset_index()
    renamed = {}
    absent = []
    for column in columns:
        found = [own for own in frame.columns if own == column] or [
            own for own in frame.columns if _key(own) == _key(column) and own not in columns
        ]
        if len(found) > 1:
            raise ValueError(
                f"{name} has the columns {found}, each of which could be {column!r}. Drop or rename one."
            )
        if not found:
            absent.append(column)
        elif found[0] != column:
            renamed[found[0]] = column
    if absent:
        advice = advice or "Name yours with id_col, time_col and target_col."
        advice = csv_advice(meta, columns) or advice
        raise ValueError(
            f"{name} lacks the columns {absent}; it has {list(frame.columns)}. {advice}"
        )
    frame = frame.rename(columns=renamed) if renamed else frame
    if isinstance(frame, pd.DataFrame):
        return without_empty_columns(frame)
    kinds = [frame._meta[column].dtype for column in columns]
    if any(isinstance(kind, np.dtype) and kind.kind in "iub" for kind in kinds):  # never missing
        return frame
    return frame.map_partitions(_filled_part, meta=frame._meta)


def by_time_alone(frame: Any, id_col: Any, time_col: Any) -> pd.DataFrame | None:
    """Load a frame that has times but no ids, indexed by time; None for any other frame."""
    meta = getattr(frame, "_meta", frame)
    if not isinstance(meta, pd.DataFrame):
        return None
    has_times = has_name(meta, time_col)
    dated = isinstance(meta.index, pd.DatetimeIndex | pd.PeriodIndex)
    if has_name(meta, id_col) or not (dated or has_times):
        return None
    frame = frame if meta is frame else frame.compute()
    frame = frame if has_times else frame.rename_axis(time_col)
    frame = tidy_long(frame, [time_col], "X_future")
    frame = frame[filled_rows(frame)].set_index(time_col)
    return frame if frame.index.is_unique else None  # repeated times mean ids under another name


def has_name(frame: Any, name: Any) -> bool:
    """Whether a column or an index level of a pandas or Dask frame has this name, however spelt."""
    meta = getattr(frame, "_meta", frame)
    return _key(name) in {_key(label) for label in (*meta.columns, *meta.index.names)}


def other_names(names: Sequence[Any], among: Sequence[Any]) -> list[Any]:
    """List the ``names`` that are not ``among`` these, even in another case or spacing."""
    taken = {_key(name) for name in among}
    return [name for name in names if _key(name) not in taken and not _is_unnamed(name)]


def _filled_part(part: pd.DataFrame) -> pd.DataFrame:
    filled = filled_rows(part)
    return part if filled.all() else part[filled]


def _blank(values: pd.Series | pd.Index) -> Array:
    if values.dtype.kind != "O":
        return np.asarray(pd.isna(values))
    codes, distinct = pd.factorize(values)
    return np.array([*(isinstance(v, str) and not normalise(v) for v in distinct), True])[codes]


def read_labels(column: pd.Series) -> pd.Series:
    """Convert labels to objects, with blank text as missing."""
    return column.astype(object).mask(_blank(column))


def filled_rows(data: pd.Series | pd.DataFrame, labels: bool = False) -> Array:
    """Flag the rows that have anything in a cell or, with ``labels``, in the index."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    parts = [frame.iloc[:, k] for k in np.argsort([t.kind == "O" for t in frame.dtypes])]
    parts += [frame.index.get_level_values(k) for k in range(frame.index.nlevels * labels)]
    empty = np.arange(len(frame))
    for part in parts:
        empty = empty[_blank(part if len(empty) == len(frame) else part.take(empty))]
    filled = np.ones(len(frame), dtype=bool)
    filled[empty] = False
    return filled


def without_empty_rows(data: Any) -> Any:
    """Drop the rows whose cells and index labels are all empty."""
    data = data[filled_rows(data, labels=True)]
    if not isinstance(data.index, pd.MultiIndex):
        return data
    index = data.index.remove_unused_levels()
    return data.set_axis(index.set_levels([whole_ids(level) for level in index.levels]))


def whole_ids(ids: Any) -> Any:
    """Turn ids back into integers, if an empty row made them floats."""
    return ids.astype(np.int64) if ids.dtype == np.float64 and np.all(ids % 1 == 0) else ids


def without_empty_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the nameless, empty columns that a separator at the end of each line leaves."""
    if not any(map(_is_unnamed, frame.columns[-1:])):
        return frame
    empty = [name for name in frame.columns if _is_unnamed(name) and _blank(frame[name]).all()]
    return frame.drop(columns=empty)


def csv_advice(data: pd.Series | pd.DataFrame, wanted: Sequence[Any] = ()) -> str:
    """Say how to read the file, if this table looks misread by ``read_csv``; otherwise ""."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    names = [name for name in (*frame.index.names, *frame.columns) if name is not None]
    if len(names) == 1 and (told := re.fullmatch(r"sep=(.?)", str(names[0]))):
        return _skip(f"skiprows=1, sep={told[1] or ','!r}")
    if names and str(names[0]) == "sep=":
        return _skip("skiprows=1")
    top = frame.head(_TITLE_ROWS)
    keys = {_key(name) for name in wanted}
    for row, (label, cells) in enumerate(zip(top.index, top.to_numpy(dtype=object), strict=True)):
        cells = [*(label if isinstance(label, tuple) else [label]), *cells]
        if keys and keys <= {_key(cell) for cell in cells if isinstance(cell, str)}:
            return _skip(f"skiprows={row + 1}, or more if blank lines come first")
    if len(names) == 1 and isinstance(names[0], str):
        cells = [*top.index, *top.to_numpy(dtype=object).ravel()]
        lines = [cell for cell in cells if isinstance(cell, str)]
        for mark in _SEPARATORS:
            if mark in names[0] and (not lines or any(mark in line for line in lines)):
                return f"Its header is the one column {names[0]!r}. Read the file with pd.read_csv(..., sep={mark!r})."
    unnamed = sum(map(_is_unnamed, names[1:]))
    spilled = len(names) == 1 and (frame.index.nlevels > 1 or bool(wanted) or not frame.shape[1])
    spilled = spilled and _key(names[0]) not in keys
    if spilled or 0 < 2 * unnamed >= len(names) - 1:
        return _skip("skiprows=, the number of lines above the header")
    return ""


def _skip(options: str) -> str:
    return f"Its first line looks like a title, not the header. Read the file with pd.read_csv and {options}."
