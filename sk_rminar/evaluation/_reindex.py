"""Reindex data to the grid that ``fit`` would read them on, for an sktime splitter to cut."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.missing_codes import without_codes
from sk_rminar._data.panel import Panel, locate_data, no_regressors
from sk_rminar._data.regressors import align
from sk_rminar._data.time.seasons import Periods
from sk_rminar._data.values import is_flat, tidy_target


def reindex_to_grid(
    y: Any, X: Any, gaps: str | None, periods: Periods = ()
) -> tuple[Any, Any, Panel | None]:
    """Put ``y`` and ``X`` on one sorted, complete grid of parsed times, whose frequency is set.

    With ``gaps=None`` absent rows stay absent. What is not a flat pandas object is left as it is.
    The panel that is returned has the grid, whose calendar knows more than an index can.
    """
    y = tidy_target(y, times=False)
    X = X.to_frame() if isinstance(X, pd.Series) else X
    if not is_flat(y):
        return y, X, None
    y, rows = locate_data(y, "y", periods=() if gaps in ("error", None) else periods)
    # A panel of row numbers says where each row goes, and leaves the columns their types.
    numbers = np.arange(len(y), dtype=float)[None]
    absent = "unknown" if gaps in (None, "zero") else gaps
    panel = Panel.arrange(rows, numbers, pd.Index([0]), absent, precision=0, n_jobs=1)
    kept = np.flatnonzero(~np.isnan(panel.values[0]) | (gaps is not None))
    # Dates stay dates, since other forecasters would take 20240131 for a count.
    calendar = replace(rows.calendar, notation=replace(rows.calendar.notation, code=None))
    grid = replace(panel, calendar=calendar)
    index = _index(grid, kept)
    same_index = is_flat(X) and X.index.equals(y.index)
    y = _take(y, panel.values[0, kept], index, 0 if gaps == "zero" else np.nan)
    if not is_flat(X):
        return y, X, grid
    if not same_index:
        X, rows = locate_data(X, "X", rows.calendar)
    numbers = np.arange(len(X))[:, None]
    sources = align(rows, numbers, panel.keys, panel.first, panel.known)[0][kept, 0]
    known = y.notna().to_numpy().reshape(len(y), -1).any(axis=1)
    if (lacking := np.isnan(sources) & known).any():
        raise no_regressors(panel.place(kept[lacking.argmax()]))
    return y, _take(X, sources, index, np.nan), grid


def mask_codes(y: Any, grid: Panel) -> Any:
    """Make codes for a missing value unknown, so that they are neither fitted nor scored."""
    frame = pd.DataFrame(y)
    panel = replace(grid, columns=frame.columns, values=frame.to_numpy(dtype=float).T)
    decoded = without_codes(panel)
    return y if decoded is panel else y.mask(np.isnan(decoded.values.T).reshape(y.shape))


def _index(panel: Panel, points: Array) -> pd.Index:
    """Make the index of these points, with its frequency set."""
    instance, steps = panel.points(points)
    index = panel.index(steps, instance)
    if panel.keys is None:
        return index if getattr(index, "freq", True) else panel.calendar.with_freq(index)
    times = panel.calendar.with_freq(index.levels[-1])
    return index.set_levels(times, level=-1, verify_integrity=False)


def _take(data: Any, numbers: Array, index: pd.Index, fill: float) -> Any:
    """Take the rows with these numbers, and fill a row where its number is NaN."""
    positions = np.nan_to_num(numbers, nan=-1).astype(np.int64)
    return data.reset_index(drop=True).reindex(positions, fill_value=fill).set_axis(index)
