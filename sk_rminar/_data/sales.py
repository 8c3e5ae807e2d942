"""The rows of a long frame, placed on their series' steps."""

from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.panel import Panel


@dataclass(frozen=True, eq=False)
class Sales:
    """Each series of ``panel`` runs from its first row to its last."""

    panel: Panel
    at: Array | None  # the point of each row, in increasing order; None if every point has one
    available: Array | None  # by row, the share of the step that the item could be sold

    @property
    def row_points(self) -> Array:
        return np.arange(self.panel.offsets[-1]) if self.at is None else self.at

    def between(self, first: int, last: int, kept: Array | None = None) -> "Sales | None":
        """The rows from step ``first`` to ``last``, of the series that are ``kept``; None if none."""
        panel = self.panel
        at = self.row_points
        ends = (np.clip(step, panel.first, panel.last + 1) for step in (first, last + 1))
        low, high = (np.searchsorted(at, panel.offsets[:-1] + end - panel.first) for end in ends)
        series = np.flatnonzero((high > low) & (True if kept is None else kept))
        if not len(series):
            return None
        low = low[series]
        high = high[series]
        part, points = panel.cut(
            series, panel.points(at[low])[1], panel.points(at[high - 1])[1] + 1
        )
        rows = ragged_range(low, high - low)
        return Sales(
            part,
            None if self.at is None else np.searchsorted(points, at[rows]),
            None if self.available is None else self.available[rows],
        )
