"""Numbers as people hold them, to float64."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_complex_dtype, is_numeric_dtype

from sk_rminar._common import MAX_VALUE, Array, ragged_range
from sk_rminar._kernels import scans
from sk_rminar._threads import map_blocks
from sk_rminar._data.calendar import as_times

Frame: TypeAlias = pd.Series | pd.DataFrame


def is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def to_numbers(column: pd.Series) -> pd.Series | None:
    """The column as NumPy numbers, with NaN for what is missing; None if it is not numbers."""
    if is_plain(column.dtype):
        return column
    if is_complex_dtype(column) or column.dtype.kind in "mM" or column.dtype == "category":
        return None
    if not (is_numeric_dtype(column) or is_bool_dtype(column)):
        items = column.astype(object)
        try:
            column = pd.to_numeric(items.where(items.notna(), np.nan))
        except (ValueError, TypeError):
            return None
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name)


def target_numbers(column: pd.Series) -> pd.Series:
    numbers = to_numbers(column)
    if numbers is not None:
        return numbers
    items = column.astype(object)
    wrong = pd.to_numeric(items, errors="coerce").isna() & items.notna()
    at = int(wrong.to_numpy().argmax())
    raise TypeError(
        f"y must hold numbers, not categorical or other data, but has {items.iloc[at]!r} at "
        f"{column.index[at]} (type {column.dtype}). Convert it, with NaN for unknown values."
    )


def is_flat(data: Any) -> bool:
    """Whether this is a pandas object of scalars, not one of sktime's nested frames."""
    if isinstance(data, pd.DataFrame):
        return not (data.size and isinstance(data.iat[0, 0], pd.Series | pd.DataFrame))
    return isinstance(data, pd.Series)


def tidy_target(y: Any) -> Any:
    """``y`` with plain numbers and, if it has only a time index, with that parsed and in order."""
    if isinstance(y, np.ndarray):
        return y if is_plain(y.dtype) else y.astype(float)
    if not is_flat(y):
        return y
    if isinstance(y, pd.Series):
        y = target_numbers(y)
        y = y.to_frame() if isinstance(y.index, pd.MultiIndex) else y
    elif not all(map(is_plain, y.dtypes.unique())):
        y = y.apply(target_numbers)
    if isinstance(y.index, pd.MultiIndex):
        return y
    if (times := as_times(y.index)) is not y.index:
        y = y.set_axis(times)
    return y if times.is_monotonic_increasing else y.sort_index(kind="stable")


def screen(
    values: Array, start: Array, stop: Array, precision: float, n_jobs: int | None
) -> tuple[Array, bool]:
    """Round each series that is whole but for rounding errors, in a copy; say if any value is too large.

    ``precision`` is that of the type in which the values came.
    """
    near, huge = np.zeros((2, len(start)), dtype=bool)
    slack, most = (1e-9, 1e-4) if precision < 1e-10 else (8 * float(precision), 1e-2)

    def work(lo: int, hi: int) -> None:
        scans.screen(values, start[lo:hi], stop[lo:hi], slack, most, MAX_VALUE, near[lo:hi], huge[lo:hi])

    map_blocks(work, stop - start + 20, n_jobs)
    if near.any():
        values, places = values.copy(), ragged_range(start[near], (stop - start)[near])
        values[places] = np.rint(values[places])
    return values, bool(huge.any())


def first_too_large(values: Array) -> int | None:
    """The place of the first value that is infinite, or so large that its powers would be."""
    wrong = np.abs(values) > MAX_VALUE
    return int(wrong.argmax()) if wrong.any() else None


