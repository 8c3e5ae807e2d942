"""Where the parts of a catalogue are held and worked on: here, as one part in memory."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from sk_rminar._data.frames import in_memory
from sk_rminar._data.long import LongReader
from sk_rminar._fit.learner import Defer, at_once


class Site:
    """Every step on a part goes through ``defer``, so one pipeline serves pandas and Dask."""

    n_parts = 1
    is_lazy = False
    defer = staticmethod(at_once)

    @property
    def stepwise(self) -> Defer:
        """For learning from parts that are kept: its rounds end as soon as the state has settled."""
        return at_once

    def pieces(self, frame: Any) -> list[Any]:
        """The frame as it is held, where a series may lie in several pieces."""
        return [frame]

    def split(self, frame: Any, id_col: Any) -> list[Any]:
        """The rows of each part's series. None, or a frame without ids, is given to every part."""
        return [None if frame is None else in_memory(frame, "frame")]

    def whole_series(self, frame: Any, reader: LongReader, scattered: Any) -> list[Any]:
        """Any parts that share no id, for a fit that later rows need not find."""
        return self.split(frame, reader.id_col)

    def keep(self, *values: Any) -> tuple[Any, ...]:
        """Work these out, and leave them where they are."""
        return values

    def get(self, *values: Any) -> tuple[Any, ...]:
        """Work these out, and bring them here."""
        return values

    def frame(self, parts: list[Any], empty: Callable[[], pd.DataFrame], after: Any = None) -> Any:
        """One frame from parts that are each a frame or None. It is not complete before ``after``."""
        found = [part for part in parts if part is not None]
        if len(found) < 2:
            return found[0] if found else empty()
        return pd.concat(found, ignore_index=True)


def dask_site(n_parts: int, indexed: bool = False) -> Site:
    """Dask is optional, so it is imported only when a frame or a model needs it."""
    from sk_rminar.panel._dask import DaskSite

    return DaskSite(n_parts, indexed)
