"""The records of a calendar."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from sk_rminar._archive.kind import require
from sk_rminar._archive.record import check_range, record
from sk_rminar._archive.values.time_kinds import MAX_MULTIPLE
from sk_rminar._data.time import codes
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import DAY, MonthDays, Timetable
from sk_rminar._data.time.notation import Notation

_MAX_UTC_OFFSET = 86_399  # seconds
_MAX_SECOND = 2**40  # from 1970; its microseconds still fit in an int64
_MAX_DAY = 10**7  # from 1970, likewise


def _check_increasing(name: str, values: tuple[int, ...], low: int, high: int) -> None:
    check_range(name, np.array(values), low, high)
    require((np.diff(values) > 0).all(), f"{name} do not increase")


def _check_timetable(table: Timetable) -> None:
    _check_increasing("slots", table.slots, 0, 2 * DAY)
    _check_increasing("holidays", table.holidays, -_MAX_DAY, _MAX_DAY)
    check_range("n", table.n, 1, MAX_MULTIPLE)
    require(table.slots[-1] - table.slots[0] < DAY, "the slots span more than a day")
    require(re.fullmatch("[01]{7}", table.weekmask), "the weekmask is wrong")


def _check_month_days(table: MonthDays) -> None:
    _check_increasing("days", table.days, 1, 31)
    check_range("slot", table.slot, 0, DAY)


def _check_notation(notation: Notation) -> None:
    require(notation.code in (None, *codes.DIGITS), "there is no such code of dates")
    require(notation.weeks in (None, *codes.WEEK_STARTS), "there is no such system of weeks")
    _check_increasing("shifts", tuple(at for at, _ in notation.shifts), -_MAX_SECOND, _MAX_SECOND)
    offsets = np.array([notation.offset or 0, *(offset for _, offset in notation.shifts)])
    check_range("an offset from UTC", offsets, -_MAX_UTC_OFFSET, _MAX_UTC_OFFSET)


def _check_calendar(calendar: Calendar) -> None:
    """Try the grid, since fields that are each well formed may still not belong together."""
    # Repeating drops the anchor's own freq, which would let the calendar skip its arithmetic.
    calendar = replace(calendar, anchor=calendar.anchor.repeat(1))
    steps = calendar.anchor_step + np.arange(2)
    times = calendar.times(steps)
    is_grid = times[0] < times[1] and (calendar.steps(times) == steps).all()
    is_anchored = calendar.steps(calendar.anchor).tolist() == [calendar.anchor_step]
    require(is_grid and is_anchored, "the calendar is malformed")
    calendar.clock(steps)


record(
    "Timetable",
    Timetable,
    {"slots": tuple[int, ...], "weekmask": str, "holidays": tuple[int, ...], "n": int},
    check=_check_timetable,
)
record("MonthDays", MonthDays, {"days": tuple[int, ...], "slot": int}, check=_check_month_days)
record(
    "Notation",
    Notation,
    dict.fromkeys(["code", "weeks", "format"], str | None)
    | {"offset": int | None, "shifts": tuple[tuple[int, int], ...]},
    check=_check_notation,
)
record(
    "Calendar",
    Calendar,
    {"anchor": pd.Index, "anchor_step": int, "origin": int, "notation": Notation}
    | {"freq": pd.offsets.BaseOffset | Timetable | MonthDays | int | None}
    | dict.fromkeys(["utc", "clock_known", "inferred", "counting"], bool),
    check=_check_calendar,
)
