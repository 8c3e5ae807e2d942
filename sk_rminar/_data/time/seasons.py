"""Where a step stands in the day, the week and the year."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from sk_rminar._common import Array
from sk_rminar._data.time import grids
from sk_rminar._data.time.grids import DAY, HOUR, MINUTE, MonthDays, Timetable, first_day, month_of

Periods = tuple[float, ...]

YEAR = 365.25
# Weeks dated from Friday to Sunday end on their date, as in pandas; the others start on it.
_FIRST_CLOSING_DAY = 4
_COUNTED_IN_MONTHS = ("Month", "BusinessMonth", "Quarter", "BQuarter", "Year", "BYear")


def absolute_step(freq: Any, origin: int) -> int:
    """Count steps from 1970 to ``origin``, so that separate fits agree on a season's phase."""
    if length := grids.nanos(freq):
        return origin * 1000 // length
    day = origin // DAY
    if type(freq) is offsets.BusinessDay:
        return int(np.busday_count("1970-01-01", np.datetime64(day, "D"))) // freq.n
    if isinstance(table := grids.table_of(freq, origin), Timetable):
        return int(table.clock(np.array([origin]))[0])
    if table is not None:
        return int(table.number(np.array([origin]))[0]) // (grids.months(freq) or freq.n)
    if isinstance(freq, offsets.FY5253 | offsets.FY5253Quarter):
        day -= 15  # they may end in the first days of the next month
    length = grids.months(freq)
    return int(month_of(np.array(day))) // length if length else 0


def counts_from_1970(freq: Any) -> bool:
    """Whether step 0 is in 1970. On other grids it is the last time of the fit."""
    kind = type(freq)
    if kind is pd.DateOffset:
        return "months" in freq.kwds
    in_months = kind.__name__.removesuffix("End").removesuffix("Begin") in _COUNTED_IN_MONTHS
    return in_months or kind is offsets.BusinessDay or grids.nanos(freq) > 0


def natural_periods(freq: Any, origin: int) -> tuple[float, ...]:
    """List how many steps make an hour, a day, a week and a year, where that is a season."""
    table = grids.table_of(freq, origin)
    cycles = []
    if isinstance(table, Timetable):
        day = len(table.slots) / table.n
        week = day * table.weekmask.count("1")
        cycles = [day, week, week * YEAR / 7]
    elif length := grids.nanos(freq) / 1000:
        cycles = [HOUR / length] * (length <= MINUTE) + [k * DAY / length for k in (1, 7, YEAR)]
    elif length := grids.months(freq):
        cycles = [12 / length]
    elif table is not None:
        cycles = [12 * len(table.days) / freq.n]
    # Four figures are as near as 365.25 days is to a year.
    rounded = (c if c * 4 % 1 == 0 else round(c, max(4 - len(str(int(c))), 0)) for c in cycles)
    return tuple(dict.fromkeys(float(cycle) for cycle in rounded if cycle >= 2))


def named_periods(params: Mapping[str, Any]) -> Periods:
    """List the seasons among a forecaster's parameters or, if it has none, its listed lags."""

    def lengths(value: Any) -> Periods:
        listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
        entries = value if listed else []
        return tuple(float(k) for k in entries if isinstance(k, Real) and float(k) > 1)

    sp = params.get("sp")
    return lengths([sp]) or lengths(sp) or lengths(params.get("p")) + lengths(params.get("q"))


def is_natural(period: float, step: int) -> bool:
    """Whether so many steps of ``step`` microseconds are a day, a year, or up to 4 or 52 weeks."""
    days = period * step / DAY
    return period > 1 and (days in (1, 7, 14, 21, 28) or 364 <= days <= 366)


def days_covered(
    freq: Any, before: Array, now: Array, after: Array, opens: bool
) -> tuple[Array, Array]:
    """Find the first and last day of the steps at ``now``, given the times of their neighbours.

    ``opens`` says that weeks start on their date, whichever day that is.
    """
    day = now // DAY
    name = type(freq).__name__
    if isinstance(freq, Timetable | offsets.BusinessHour):
        return day, day
    if isinstance(freq, offsets.BusinessDay):
        return day, day if freq.n == 1 else after // DAY - 1
    if (length := grids.months(freq)) and name.endswith(("End", "Begin")):
        first = month_of(day) - (length - 1) * name.endswith("End")
        return first_day(first), first_day(first + length) - 1
    if 0 < grids.nanos(freq) < 1000 * DAY:
        return day, np.maximum(after - 1, now) // DAY
    closes = isinstance(freq, offsets.SemiMonthEnd | offsets.FY5253 | offsets.FY5253Quarter)
    closes |= isinstance(freq, MonthDays) and freq.days[-1] > 28
    if isinstance(freq, offsets.Week) and not opens:
        closes = bool((grids.weekday(day) >= _FIRST_CLOSING_DAY).all())
    if grids.nanos(freq) and not closes:  # not from the neighbours, which a clock change may move
        return day, day + (grids.nanos(freq) - 1) // (1000 * DAY)
    return (before // DAY + 1, day) if closes else (day, after // DAY - 1)
