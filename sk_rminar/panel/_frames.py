"""How a long frame is cut into parts and put together again. In memory it is one part."""

from typing import Any

import pandas as pd

from sk_rminar._data.frames import in_memory
from sk_rminar._fit.backend import Backend, Handle


class FrameBackend(Backend):
    n_parts = 1

    def pieces(self, frame: Any) -> list[Handle]:
        """The frame as it is held, where a series may lie in several pieces."""
        return [frame]

    def split(self, frame: Any, id_col: Any) -> list[Handle]:
        """The rows of each part's series. None, or a frame without ids, is given to every part."""
        return [None if frame is None else in_memory(frame, "frame")]

    def whole_series(self, frame: Any, id_col: Any, scattered: Handle) -> list[Handle]:
        """Any parts that share no id, for a fit that later rows need not find."""
        return self.split(frame, id_col)

    def concat(self, parts: list[Handle], empty: pd.DataFrame, after: Handle = None) -> Any:
        """One frame from parts that are each a frame or None. It is not complete before ``after``."""
        return empty if parts[0] is None else parts[0]
