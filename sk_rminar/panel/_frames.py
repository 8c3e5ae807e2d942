"""How a long frame is cut into parts and put together again. In memory it is one part."""

from typing import Any

import pandas as pd

from sk_rminar._data.frames import in_memory
from sk_rminar._fit.backend import Backend, Handle


class FrameBackend(Backend):
    """A backend that also cuts frames into parts and joins results."""

    n_parts = 1

    def pieces(self, frame: Any) -> list[Handle]:
        """List the frame's partitions as they are, in which a series may be spread over several."""
        return [frame]

    def split(self, frame: Any, id_col: Any) -> list[Handle]:
        """Give each part the rows of its series. None, or a frame without ids, goes to every part."""
        return [None if frame is None else in_memory(frame, "frame")]

    def whole_series(self, frame: Any, id_col: Any, scattered: Handle) -> list[Handle]:
        """Split the frame into any parts that share no id, for a fit that is never updated."""
        return self.split(frame, id_col)

    def concat(self, parts: list[Handle], empty: pd.DataFrame, after: Handle = None) -> Any:
        """Join parts that are each a frame or None. The result is not complete before ``after``."""
        return empty if parts[0] is None else parts[0]


def backend_for(on_dask: bool, n_parts: int, is_lazy: bool = False) -> FrameBackend:
    if not on_dask:
        return FrameBackend()
    from sk_rminar.panel._dask_frames import DaskFrameBackend  # Dask is optional

    return DaskFrameBackend(is_lazy, n_parts)
