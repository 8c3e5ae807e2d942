"""Read series as the forecasters do, and a time among theirs."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._data.arrays import is_unlabelled
from sk_rminar._data.panel import Panel
from sk_rminar._data.time import text
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.values import Frame, tidy_target
from sk_rminar._sktime.containers import as_pandas, refuse_long_frame


def read_values(data: Any, name: str, like: Frame | None = None, numbers: bool = True) -> Any:
    """Convert data to pandas. An array with as many rows as ``like`` takes its index."""
    refuse_long_frame(data, name)
    frame = as_pandas(tidy_target(data, times=False) if numbers else data, name)
    if like is not None and is_unlabelled(data) and len(frame) == len(like):
        return frame.set_axis(like.index)
    return frame


def read_series(y: Any, X: Any) -> tuple[Frame, pd.DataFrame | None]:
    y = read_values(y, "y")
    return y, None if X is None else pd.DataFrame(read_values(X, "X", y, numbers=False))


def _instant(time: Any, calendar: Calendar, zone: Any) -> pd.Timestamp:
    """Read a date, a period or a label in the data's own notation, as the moment that it begins."""
    given = pd.Index([time])
    read = calendar.notation.parse(given)[0][0]
    with suppress(ValueError):  # a whole number need not be one of the data's codes
        read = calendar.notation.read(given)[0][0]
    if isinstance(read, Real):
        if not isinstance(time, str):
            raise TypeError
        read = text.parse(given, False, None)[0][0]
    stamp = pd.Timestamp(read.start_time if isinstance(read, pd.Period) else read)
    if stamp.tz is None or zone is None:
        return stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return stamp


def step_from(panel: Panel, time: Any, name: str) -> int:
    """Find the first step that is not before ``time``, where a period stands for its start.

    Some step must be before it, and some not.
    """
    calendar = panel.calendar
    steps = np.arange(panel.first.min(), panel.last.max() + 1)
    shown = calendar.times(steps)
    held = calendar.notation.read(shown)[0]
    held = held.start_time if isinstance(held, pd.PeriodIndex) else held
    span = f"y runs from {shown[0]} to {shown[-1]}"
    try:
        if not pd.api.types.is_scalar(time) or pd.isna(time) or isinstance(time, bool):
            raise TypeError
        wanted = float(time) if held.dtype.kind == "i" else _instant(time, calendar, held.tz)
        place = int((held < wanted).sum())
    except text.AmbiguousDate:
        raise ValueError(
            f"{name}={time!r} could be day first or month first. Write it as YYYY-MM-DD."
        ) from None
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name}={time!r} is not one time of y's kind: {span}. Give a label of its index."
        ) from None
    if not 0 < place < len(steps):
        raise ValueError(
            f"{name}={time!r} leaves no value {'after' if place else 'before'} it: {span}. "
            "Give a time between those."
        )
    return int(steps[place])
