"""Time zones and pandas' offsets, in forms that pandas 2 and 3 can both read."""

import re
from datetime import UTC, timedelta, timezone
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from dateutil.relativedelta import weekday
from pandas import offsets

from sk_rminar._archive.kind import Fields, Kind, Unstorable, require
from sk_rminar._data.time import grids

MAX_MULTIPLE = 100_000  # of an offset that is no fixed duration, since pandas adds some in a loop
_MAX_NTH_WEEKDAY = 5  # of a month
_WESTERN_EASTER = 3  # the only method of pandas 2
_WORKING = ("weekmask", "holidays")
_HOURS = ("start", "end")
_TICKS = ("Nano", "Micro", "Milli", "Second", "Minute", "Hour")
_FISCAL = ("weekday", "startingMonth", "variation")
# The offsets of pandas 2.2, each with the arguments that it takes besides n and normalize.
_OFFSETS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*_TICKS, "Day", "Easter"), ()),
    **dict.fromkeys(("MonthEnd", "MonthBegin", "BusinessMonthEnd", "BusinessMonthBegin"), ()),
    **dict.fromkeys(
        ("QuarterEnd", "QuarterBegin", "BQuarterEnd", "BQuarterBegin"), ("startingMonth",)
    ),
    **dict.fromkeys(("YearEnd", "YearBegin", "BYearEnd", "BYearBegin"), ("month",)),
    **dict.fromkeys(("SemiMonthEnd", "SemiMonthBegin"), ("day_of_month",)),
    **dict.fromkeys(("Week", "LastWeekOfMonth"), ("weekday",)),
    **dict.fromkeys(("CustomBusinessMonthEnd", "CustomBusinessMonthBegin"), _WORKING),
    "WeekOfMonth": ("week", "weekday"),
    "BusinessDay": (),
    "CustomBusinessDay": _WORKING,
    "BusinessHour": _HOURS,
    "CustomBusinessHour": _HOURS + _WORKING,
    "FY5253": _FISCAL,
    "FY5253Quarter": (*_FISCAL, "qtr_with_extra_week"),
    "DateOffset": (
        *("years", "months", "weeks", "days", "hours", "minutes", "seconds", "milliseconds"),
        *("microseconds", "month", "day", "weekday", "hour", "minute", "second", "microsecond"),
    ),
}
_ZONE_NAME = r"[A-Za-z][\w+-]*(/[\w+-]+){0,2}"


def write_zone(zone: Any) -> str | int | None:
    """Save a time zone as its name in the tz database, or as a fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, pytz
    path = getattr(zone, "_filename", None)  # dateutil keeps its zone's name nowhere else
    if name is None and isinstance(path, str):
        name = path.replace("\\", "/").split("zoneinfo/")[-1]
    if isinstance(name, str) and re.fullmatch(_ZONE_NAME, name) and name != "UTC":
        return name
    if name == "UTC" or (fixed := zone.utcoffset(None)) is not None:
        return 0 if name == "UTC" else int(fixed.total_seconds())
    raise Unstorable(f"the time zone {zone!r}, which has no name")


def read_zone(zone: str | int) -> Any:
    """Give a fixed zone, or a checked name, so that pandas uses its own library of zones."""
    if not isinstance(zone, str):
        return timezone(timedelta(seconds=zone)) if zone != 0 else UTC
    require(re.fullmatch(_ZONE_NAME, zone), "a time zone has a wrong name")
    ZoneInfo(zone)
    return zone


def _arguments(offset: Any) -> Fields:
    """The arguments of an offset's class besides ``n`` and ``normalize``, in the types of JSON."""
    kind = type(offset).__name__
    given = dict(offset.kwds)
    if kind.startswith("Custom"):
        mask, holidays = grids.working_week(offset)
        given |= {"weekmask": mask, "holidays": list(holidays)}
    if kind.endswith("BusinessHour"):
        given |= {end: [time.strftime("%H:%M") for time in given[end]] for end in _HOURS}
    if kind != "DateOffset":
        return {name: given.get(name, getattr(offset, name)) for name in _OFFSETS[kind]}
    if isinstance(day := given.get("weekday"), weekday):
        given["weekday"] = [day.weekday, day.n or 1]
    if given.keys() - set(_OFFSETS[kind]):
        raise Unstorable(f"the offset {offset!r}")
    return {name: v.item() if isinstance(v, np.generic) else v for name, v in given.items()}


def _write_offset(offset: Any) -> Fields:
    """Save an offset as a forward one of a class in the table, with flags for how it differs."""
    kind = type(offset).__name__
    if offset.n < 0:
        return {"backward": True} | _write_offset(-offset)
    if "HalfYear" in kind:  # which pandas 2 lacks
        quarter = getattr(offsets, kind.replace("HalfYear", "Quarter"))
        return {"half_year": True} | _write_offset(quarter(2 * offset.n, **offset.kwds))
    method = offset.kwds.get("method")
    is_unusual = offset.kwds.get("offset") or method not in (None, _WESTERN_EASTER)
    if kind not in _OFFSETS or not offset.n or is_unusual:
        raise Unstorable(f"the offset {offset!r}")
    common = {"kind": kind, "n": int(offset.n), "normalize": bool(offset.normalize)}
    fields: Fields = {"offset": common | _arguments(offset)}
    # pandas tells apart spellings of the same days, and so does sktime.
    if kind.startswith("Custom"):
        fields["days"] = [offset.weekmask, np.array(offset.holidays, dtype="datetime64[D]")]
    return fields


def _build_offset(kind: str, n: int, normalize: bool, **given: Any) -> offsets.BaseOffset:
    """The inverse of ``_arguments``, for a class and arguments that are in the table."""
    is_known = kind in _OFFSETS and given.keys() <= set(_OFFSETS[kind])
    require(is_known, "an offset is of no known kind")
    require(n >= 1 and (kind in _TICKS or n <= MAX_MULTIPLE), "an offset's n is out of range")
    if "holidays" in given:
        require(type(given["holidays"]) is list, "holidays are not a list")
        given["holidays"] = list(grids.dates(np.array(given["holidays"], dtype=np.int64)))
    if type(given.get("weekday")) is list:
        day = given["weekday"] = weekday(*given["weekday"])
        require(0 <= day.weekday < 7 and abs(day.n) <= _MAX_NTH_WEEKDAY, "a weekday is wrong")
    return getattr(offsets, kind)(n=n, normalize=normalize, **given)


def _read_offset(
    offset: Fields, backward: bool = False, days: Any = None, half_year: bool = False
) -> offsets.BaseOffset:
    found = _build_offset(**offset)
    if days is not None:  # the times come from ``calendar``, whatever these two say
        require(isinstance(days[1], np.ndarray), "holidays are not an array")
        spelling = {"weekmask": days[0], "holidays": tuple(days[1])}
        found = type(found)(found.n, found.normalize, **found.kwds | spelling)
    if half_year and hasattr(offsets, "HalfYearEnd"):  # pandas 2 counts two quarters instead
        kind = getattr(offsets, type(found).__name__.replace("Quarter", "HalfYear"))
        found = kind(found.n // 2, **found.kwds)
    return -found if backward else found


KINDS = (
    Kind("pandas.offset", lambda v: isinstance(v, offsets.BaseOffset), _write_offset, _read_offset),
)
