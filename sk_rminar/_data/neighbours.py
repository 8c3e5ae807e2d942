"""A user's matrix of neighbours, checked against the series, and the neighbours' mean."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sk_rminar._common import MAX_VALUE, Array, check_cells, covered_steps, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._data.ids import in_order_of, listed, spelling_advice
from sk_rminar._warnings import warn

_MIN_ONE_WAY = 3  # links; fewer may well all have a direction


def read_neighbours(given: Any, labels: pd.Index, name: str = "neighbours") -> sparse.csr_array:
    """Read a user's weights as a matrix in the order of ``labels``, with j's on i at (i, j).

    A frame is matched by label; an array or a SciPy matrix is already in order. Only positive
    weights are stored, and the diagonal is kept.
    """
    if _is_edge_list(given, len(labels)):
        raise ValueError(
            f"{name} must be square, with a row and a column for each series, but looks like a list "
            "of pairs. From a frame of pairs, with the columns a and b, make A = pd.crosstab(pairs.a, "
            "pairs.b).reindex(index=labels, columns=labels, fill_value=0), and pass A + A.T > 0."
        )
    if isinstance(given, pd.DataFrame):
        _check_shape(given.shape, None, name)
        rows = _places(given.index, labels, name, "row")
        columns = _places(given.columns, labels, name, "column")
        found = _frame_entries(given, name)
        place = rows[found.row], columns[found.col]
    else:
        found = _entries(given, name)
        _check_shape(found.shape, len(labels), name)
        place = found.row, found.col
    for at in np.flatnonzero(~((found.data >= 0) & (found.data <= MAX_VALUE)))[:1]:
        target, source = labels[[place[0][at], place[1][at]]].tolist()
        raise ValueError(
            f"{name} has the weight {found.data[at]:g} of {source!r} on {target!r}. "
            "Weights must be finite and not negative; use 0 where there is no link."
        )
    matrix = sparse.csr_array((found.data, place), shape=found.shape)
    matrix.eliminate_zeros()
    return matrix


def without_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    found = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    found.eliminate_zeros()
    found.sort_indices()
    return found


def _is_edge_list(given: Any, n_series: int) -> bool:
    """Whether this has a row for each link: two labels, and perhaps a weight."""
    shape: Any = given.shape if isinstance(given, pd.DataFrame | np.ndarray) else ()
    if isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple):
        shape = (len(given), len(given[0]))
    return len(shape) == 2 and shape[1] in (2, 3) and shape[1] not in (n_series, shape[0])


def warn_if_one_way(links: sparse.csr_array | None) -> None:
    """Warn if a network without a diagonal seems to list each border once."""
    if links is None or links.nnz < _MIN_ONE_WAY:
        return
    if not links.multiply(links.T).count_nonzero():
        warn(
            "Every link in neighbours runs one way only, from its column's series "
            "to its row's. If it lists each border once, pass neighbours + neighbours.T."
        )


def mean_around(links: sparse.csr_array, batch: Batch) -> Array:
    """Compute, for each value, the weighted mean of the neighbours' known values at its time."""
    steps = covered_steps(batch.first_step, batch.first_step + batch.length)
    check_cells(float(len(batch)) * len(steps), "With neighbours, the table of series by times")
    first = np.arange(len(batch)) * len(steps) + np.searchsorted(steps, batch.first_step)
    at = ragged_range(batch.start, batch.length)
    cells = ragged_range(first, batch.length)
    table = np.full((len(batch), len(steps)), np.nan)
    around = np.full(len(batch.values), np.nan)
    table.flat[cells] = batch.values[at]
    with np.errstate(invalid="ignore"):
        around[at] = (links @ np.nan_to_num(table) / (links @ np.isfinite(table))).flat[cells]
    return around


def _check_shape(shape: tuple[int, ...], n_series: int | None, name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} has the shape {shape}, but must be square, with a row and a column for each "
            "series. If a column holds the labels, make it the index."
        )
    if n_series not in (None, shape[0]):
        raise ValueError(
            f"{name} has the shape {shape}, but y has {n_series:,} series. "
            "Give it a row and a column for each series."
        )


def _numbers(values: Any, name: str) -> Array:
    """Convert weights to an array of floats, or refuse them."""
    try:
        if isinstance(values, pd.DataFrame):
            if any(kind.kind in "cmM" for kind in values.dtypes):
                raise TypeError
            return values.to_numpy(dtype=float, na_value=np.nan)
        if np.ndim(values) == 0 or np.asarray(values).dtype.kind not in "biufO":
            raise TypeError
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold real numbers, as a square frame labelled like the series, an array "
            f"or a SciPy sparse matrix; this {type(values).__name__} does not."
        ) from None


def _entries(given: Any, name: str) -> sparse.coo_array:
    if not sparse.issparse(given):
        values = _numbers(given, name)
        _check_shape(values.shape, None, name)
        return sparse.coo_array(values)
    _check_shape(given.shape, None, name)
    found = sparse.coo_array(given, copy=True)
    found.data = _numbers(found.data, name)
    found.sum_duplicates()
    return found


def stored_entries(frame: pd.DataFrame) -> sparse.csc_array:
    """Collect the entries that a frame of sparse columns stores, whatever its fill value."""
    columns = [column.array for _, column in frame.items()]
    values = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    ends = np.cumsum([0, *(column.npoints for column in columns)])
    return sparse.csc_array((values, rows, ends), shape=frame.shape)


def _frame_entries(frame: pd.DataFrame, name: str) -> sparse.coo_array:
    """Read a frame's weights. In a sparse frame, a NaN that is not stored means no link."""
    empty = (
        isinstance(kind, pd.SparseDtype)
        and kind.subtype.kind in "biuf"
        and (pd.isna(kind.fill_value) or not kind.fill_value)
        for kind in frame.dtypes
    )
    return _entries(stored_entries(frame) if all(empty) else _numbers(frame, name), name)


def _places(own: pd.Index, labels: pd.Index, name: str, axis: str) -> Array:
    """Find each of a frame's labels among ``labels``, or say how the two differ."""
    if not own.is_unique:
        raise ValueError(
            f"{name} repeats the {axis} {listed(own[own.duplicated()])}. Give each series one."
        )
    own = in_order_of(own, labels)
    places = labels.to_flat_index().get_indexer(own.to_flat_index())
    extra = own[places < 0]
    lacking = labels.delete(places[places >= 0])
    if not len(extra) and not len(lacking):
        return places
    faults = [f"has no {axis} for {listed(lacking)}"] * bool(len(lacking))
    faults += [f"has a {axis} for {listed(extra)}, which y lacks"] * bool(len(extra))
    fix = f"Keep those of y alone, with {name}.loc[labels, labels]."
    if len(lacking):
        fix = "Label both its axes as the series are, or pass an array in their order."
        fix = spelling_advice(extra, lacking) or fix
    raise ValueError(
        f"The labels of {name} do not match the series: it {', and '.join(faults)}. {fix}"
    )
