"""Choose between a grid that leaves out closed days or hours and one that counts them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from sk_rminar._common import Array
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import DAY, Timetable, micros, table_of
from sk_rminar._data.time.seasons import Periods, is_natural, named_periods
from sk_rminar._data.time.spacing import AmbiguousFrequency, check_first_dates
from sk_rminar._warnings import warn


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
    return _counting_closed(calendar, periods) or calendar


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
