"""A Dask frame in parts. A series belongs to the part that a hash of its id names, so later rows find it."""

from dataclasses import dataclass
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed

from sk_rminar._common import Array
from sk_rminar._data.frames import is_dask
from sk_rminar._data.ids import id_hashes
from sk_rminar._fit.backend import Handle
from sk_rminar._fit.dask_backend import DaskBackend
from sk_rminar.panel._frames import FrameBackend

_PLACE = "__partition__"


@dataclass(frozen=True)
class DaskFrameBackend(DaskBackend, FrameBackend):
    n_parts: int = 1

    def pieces(self, frame: Any) -> list[Any]:
        return list(frame.to_delayed())

    def split(self, frame: Any, id_col: Any) -> list[Any]:
        if frame is None or id_col not in frame.columns:
            return [frame] * self.n_parts
        if is_dask(frame):
            return self._shuffle(self.pieces(frame), frame._meta, id_col)
        place = _places(frame, id_col, self.n_parts)
        return [frame[place == k] for k in range(self.n_parts)]

    def whole_series(self, frame: Any, id_col: Any, scattered: Handle) -> list[Handle]:
        """Make parts by moving only the rows of ids that lie in several partitions."""
        pieces = self.pieces(frame)
        moving = self.map(_rows, pieces, id_col=id_col, scattered=scattered, wanted=True)
        staying = self.map(_rows, pieces, id_col=id_col, scattered=scattered, wanted=False)
        return self._shuffle(moving, frame._meta, id_col) + staying

    def _shuffle(self, pieces: list[Any], meta: pd.DataFrame, id_col: Any) -> list[Any]:
        """Send each row to the part of its id. Our hash, unlike Dask's, is the same for every frame."""
        n = self.n_parts
        addressed = [delayed(_address)(piece, id_col, n) for piece in pieces]
        meta = meta.assign(**{_PLACE: np.int64(0)})
        frame = dd.from_delayed(addressed, meta=meta, verify_meta=False)
        if n == 1:
            return list(frame.repartition(npartitions=1).to_delayed())
        moved = frame.set_index(_PLACE, divisions=[*range(n), n - 1], shuffle_method="tasks")
        return [part.reset_index(drop=True) for part in moved.to_delayed()]

    def concat(self, parts: list[Any], empty: pd.DataFrame, after: Any = None) -> Any:
        """Make a Dask frame. Only its last partition waits for ``after``, so the others can be freed."""
        n = min(self.n_parts, len(parts))
        joined = [
            self.submit(_join, empty, parts[k::n], after if k == n - 1 else None) for k in range(n)
        ]
        # Dask would turn objects into strings in the partitions, and so ids that are not text.
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_delayed(joined, meta=empty, verify_meta=False)


def _places(part: pd.DataFrame, id_col: Any, n: int) -> Array:
    codes, ids = pd.factorize(part[id_col], use_na_sentinel=False)
    return (id_hashes(ids) % np.uint64(n)).astype(np.int64)[codes]


def _address(part: pd.DataFrame, id_col: Any, n: int) -> pd.DataFrame:
    return part.assign(**{_PLACE: _places(part, id_col, n)})


def _rows(part: pd.DataFrame, id_col: Any, scattered: Array, wanted: bool) -> pd.DataFrame:
    """Select the rows of the ``scattered`` ids or, unless ``wanted``, those of the rest."""
    if not len(scattered):
        return part.iloc[:0].copy() if wanted else part
    codes, ids = pd.factorize(part[id_col], use_na_sentinel=False)
    # NumPy 2.0's look-up table, which it would choose for a single hash, overflows above 2**63.
    return part[np.isin(id_hashes(ids), scattered, kind="sort")[codes] == wanted]


def _join(empty: pd.DataFrame, frames: list[pd.DataFrame | None], after: Any) -> pd.DataFrame:
    found = [frame for frame in frames if frame is not None]
    if not found:
        return empty
    plain = {name: kind for name, kind in empty.dtypes.items() if kind != "category"}
    return dd.methods.concat(found, ignore_index=True).astype(plain)
