"""SciPy's sparse matrices, as their stored entries."""

from typing import Any

import numpy as np
from scipy import sparse

from sk_rminar._archive.kind import Fields, Kind, Unstorable, require
from sk_rminar._common import MAX_PATHS, Array

_FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
_CLASSES = {
    name: getattr(sparse, name)
    for name in (f"{layout}_{kind}" for layout in _FORMATS for kind in ("array", "matrix"))
}
_MAX_SIDE = MAX_PATHS  # a row costs memory even if the file has no entry in it


def _write(matrix: Any) -> Fields:
    if matrix.ndim != 2 or max(matrix.shape) > _MAX_SIDE:
        raise Unstorable(f"a sparse array of shape {matrix.shape}")
    entries = matrix.tocoo()
    return {
        "name": type(matrix).__name__,
        "shape": [int(side) for side in matrix.shape],
        "rows": entries.row,
        "columns": entries.col,
        "values": entries.data,
    }


def _read(name: str, shape: list[int], rows: Array, columns: Array, values: Array) -> Any:
    """Build a sparse matrix from entries given one by one, whose positions SciPy checks."""
    require(name in _CLASSES, f"there is no sparse matrix {name!r}")
    require(len(shape) == 2 and max(shape) <= _MAX_SIDE, "a sparse matrix has a wrong shape")
    arrays = all(isinstance(part, np.ndarray) for part in (rows, columns, values))
    require(arrays, "the entries of a sparse matrix are not arrays")
    return _CLASSES[name](sparse.coo_array((values, (rows, columns)), tuple(shape), copy=True))


KINDS = (Kind("scipy.sparse", lambda v: type(v) in _CLASSES.values(), _write, _read, shared=True),)
