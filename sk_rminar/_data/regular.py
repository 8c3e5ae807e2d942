"""Data as ``fit`` reads them, given back as pandas objects for those who cut them into windows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_cells, check_option, ragged_range
from sk_rminar._data.panel import GAP_FILL, first_gap, locate_data, no_regressors
from sk_rminar._data.regressors import align
from sk_rminar._data.rows import Rows, describe, panel_index
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.seasons import Periods, named_periods
from sk_rminar._data.values import is_flat, tidy_target


class Regular(NamedTuple):
    """``calendar`` knows what the index cannot hold, such as the local clock of text."""

    y: Any
    X: Any
    calendar: Calendar | None


def read_regular(y: Any, X: Any, gaps: str | None, periods: Periods = ()) -> Regular:
    """``y`` and ``X`` with parsed times, sorted, on one complete grid whose frequency is set.

    With ``gaps=None`` absent rows stay absent. What is not a flat pandas object is left as it is.
    """
    y = tidy_target(y, times=False)
    X = X.to_frame() if isinstance(X, pd.Series) else X
    if not is_flat(y):
        return Regular(y, X, None)
    check_option("gaps", gaps, [*GAP_FILL, None])
    y, rows = locate_data(y, "y", periods=() if gaps in ("error", None) else periods)
    if rows.skipping is not None and gaps == "error":
        raise first_gap(rows)
    # Dates stay dates, since other forecasters would take 20240131 for a count.
    calendar = replace(rows.calendar, notation=replace(rows.calendar.notation, code=None))
    steps = rows.steps
    length = np.diff(rows.bounds)
    span = steps[rows.bounds[1:] - 1] - rows.first + 1
    same = is_flat(X) and X.index.equals(y.index)
    if rows.skipping is not None and gaps is not None:
        check_cells(span.sum(dtype=float) * y.size / len(y), "With its gaps filled, y")
        steps = ragged_range(rows.first, span)
        length = span
    instance = np.repeat(np.arange(len(length)), length)
    cells = (np.cumsum(span) - span - rows.first)[instance] + steps

    def sources(own: Rows) -> Array:
        """The row that each step comes from, or -1."""
        count = len(own.steps) if own.order is None else own.order.max() + 1
        found = align(own, np.arange(count)[:, None], rows.keys, rows.first, span)[0][cells, 0]
        return np.nan_to_num(found, nan=-1).astype(np.int64)

    index = _index(rows.keys, calendar, steps, instance)
    moved = rows.order is not None or len(steps) > len(y)
    source = sources(rows) if moved else None
    y = _take(y, source, index, GAP_FILL[gaps or "unknown"])
    if not is_flat(X):
        return Regular(y, X, calendar)
    if not same:
        X, own = locate_data(X, "X", rows.calendar)
        source = sources(own)
    if source is not None:
        known = y.notna().to_numpy().reshape(len(y), -1).any(axis=1)
        for at in np.flatnonzero((source < 0) & known)[:1]:
            raise no_regressors(describe(rows.keys, rows.calendar, instance[at], steps[at]))
    return Regular(y, _take(X, source, index, np.nan), calendar)


def _index(keys: pd.Index | None, calendar: Calendar, steps: Array, instance: Array) -> pd.Index:
    if keys is None:
        times = calendar.times(steps)
        return times if getattr(times, "freq", True) else calendar.with_freq(times)
    index = panel_index(keys, calendar, steps, instance)
    return index.set_levels(calendar.with_freq(index.levels[-1]), level=-1, verify_integrity=False)


def _take(data: Any, source: Array | None, index: pd.Index, fill: float) -> Any:
    if source is not None:
        data = data.reset_index(drop=True)
        data = data.reindex(source, fill_value=0) if fill == 0 else data.reindex(source)
    return data.set_axis(index)


def agreed_gaps(forecasters: Iterable[Any]) -> str | None:
    """What an absent row means to these forecasters and their parts; None if none says."""
    said = {
        value
        for forecaster in forecasters
        for name, value in getattr(forecaster, "get_params", dict)().items()
        if name.split("__")[-1] == "gaps" and isinstance(value, str)
    }
    meanings = said - {"error"}
    return meanings.pop() if len(meanings) == 1 else "error" if said else None


def all_periods(forecasters: Iterable[Any]) -> Periods:
    """The seasons of these forecasters and their parts or, if none has one, their lags."""
    found: dict[str, list[float]] = {"sp": [], "p": [], "q": []}
    for forecaster in forecasters:
        for path, value in getattr(forecaster, "get_params", dict)().items():
            if (name := path.split("__")[-1]) in found:
                found[name] += named_periods({name: value})
    return named_periods(found)
