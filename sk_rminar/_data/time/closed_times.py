"""Choose between a grid that leaves out closed days or hours and one that counts them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from sk_rminar._common import Array
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import DAY, Timetable, micros, table_of
from sk_rminar._data.time.notation import as_times
from sk_rminar._data.time.seasons import Periods, is_natural, named_periods
from sk_rminar._data.time.spacing import AmbiguousFrequency, check_first_dates
from sk_rminar._warnings import warn

_SERIAL_ORIGIN = "1899-12-30"  # from which spreadsheets count days
_SERIAL_DAYS = (25_000, 60_000)  # 1968 to 2064
_STEP_NAME = re.compile(r"(?i)step|row|index|tick|hour|minute|second|^[tn]$")


def _plain_step(calendar: Calendar) -> int:
    """Give the step, in microseconds, of a grid that includes the closed times; 0 if none are."""
    table = table_of(calendar.freq, calendar.origin)
    if not (calendar.inferred and calendar.composite and isinstance(table, Timetable)):
        return 0
    return int(np.gcd.reduce(np.diff(table.slots, append=table.slots[0] + DAY)))


def _counts_closed(calendar: Calendar, period: float) -> bool:
    """Whether this is a day, weeks or a year only if the closed times are steps."""
    return is_natural(period, _plain_step(calendar)) and period not in calendar.seasons()


def calendar_for(
    periods: Periods, times: pd.Index, freq: Any, sample: Array | None = None
) -> Calendar:
    """Infer the calendar of these times, on a finer grid if a model's ``periods`` count its steps."""
    try:
        calendar = Calendar.infer(times, freq, sample)
    except AmbiguousFrequency as error:
        if not (fine := error.resolved_by(periods)):
            raise
        return Calendar.infer(times, fine)
    if calendar.inferred and isinstance(calendar.anchor, pd.DatetimeIndex):
        check_first_dates(calendar.notation.read(times)[0])
    _warn_if_serial(calendar, times)
    return _counting_closed(calendar, periods) or calendar


def _warn_if_serial(calendar: Calendar, times: pd.Index) -> None:
    """Warn of steps that may be a spreadsheet's dates, unless they look like row numbers."""
    low, high = _SERIAL_DAYS
    if calendar.anchor.dtype.kind != "i" or not low <= (last := calendar.anchor[0]) <= high:
        return
    is_row_number = isinstance(times, pd.RangeIndex) and times.step == 1 and times.name is None
    if is_row_number or _STEP_NAME.search(str(times.name)):
        return
    if calendar.freq in (None, 7, 14, 28) and as_times(times).min() >= low:
        date = np.datetime64(_SERIAL_ORIGIN) + int(last)
        warn(
            f"The times are read as plain steps, with no calendar, but look like Excel's serial "
            f"dates: {last} would be {date}. If so, convert them with pd.to_datetime(times, "
            f"unit='D', origin='{_SERIAL_ORIGIN}'). If they are steps, count them from 0."
        )


def _counting_closed(calendar: Calendar, periods: Periods) -> Calendar | None:
    """Give the full grid if one of the ``periods`` counts times that this one omits; or None."""
    anchor = calendar.anchor
    if not (periods and calendar.inferred):
        return None
    if isinstance(calendar.freq, int):
        spaced = any(period % calendar.freq == 0 for period in periods)
        return Calendar(anchor, int(anchor[0])) if spaced else None
    if not any(_counts_closed(calendar, period) for period in periods):
        return None
    if (step := _plain_step(calendar)) < DAY:
        freq = to_offset(pd.Timedelta(step, "us"))
        return replace(Calendar.of_dates(anchor, freq, calendar.notation), inferred=True)
    local = int(micros(anchor)[0]) if calendar.utc else calendar.origin
    return replace(calendar, freq=offsets.Day(), anchor_step=local // DAY)


def check_season(calendar: Calendar, sp: Any) -> None:
    """Warn if ``sp`` counts days or hours that the grid leaves out."""
    for period in named_periods({"sp": sp}):
        if _counts_closed(calendar, period):
            warn(
                f"sp={period:g} counts times at which y never has a row. Those are not steps, so "
                f"the seasons are {calendar.seasons()} steps long. Use one of these, or keep the "
                "closed times as steps with gaps='zero'."
            )
