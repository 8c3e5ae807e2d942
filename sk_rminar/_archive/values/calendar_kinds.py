"""A calendar in the types of JSON. What is read is not trusted: kinds come from closed tables."""

import re
from dataclasses import asdict, replace
from datetime import UTC, timedelta, timezone
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas import offsets

from sk_rminar._archive.kind import Fields, Kind, Unstorable, require
from sk_rminar._data.time import codes, grids
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import DAY, MonthDays, Timetable
from sk_rminar._data.time.notation import Notation

_WORKING = ("weekmask", "holidays")
_HOURS = ("start", "end")
_TICKS = ("Nano", "Micro", "Milli", "Second", "Minute", "Hour")
# The largest multiple of any other offset, since pandas adds some of them in a loop.
_LONGEST = 100_000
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
_FLAGS = ("utc", "settled", "inferred", "counting")
_ZONE_NAME = r"[A-Za-z][\w+-]*(/[\w+-]+){0,2}"
_INT64 = 2**63 - 1


def write_grid(calendar: Calendar) -> dict[str, Any]:
    anchor = calendar.anchor
    saved: dict[str, Any] = {"kind": "integer", "name": None}
    if isinstance(anchor, pd.DatetimeIndex):
        saved |= {"kind": "datetime", "unit": anchor.unit, "zone": write_zone(anchor.tz)}
    elif isinstance(anchor, pd.PeriodIndex):
        saved["kind"] = "period"
    shifts = [list(shift) for shift in calendar.notation.shifts]
    return saved | {
        "anchor": int(anchor[0] if saved["kind"] == "integer" else anchor.asi8[0]),
        "anchor_step": int(calendar.anchor_step),
        "freq": write_freq(calendar.freq),
        "origin": int(calendar.origin),
        "notation": asdict(calendar.notation) | {"shifts": shifts},
        **{flag: bool(getattr(calendar, flag)) for flag in _FLAGS},
    }


def write_zone(zone: Any) -> str | int | None:
    """A name in the tz database, or a fixed offset in seconds."""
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
    raise ValueError(
        f"The time zone {zone!r} has no name, so it cannot be saved. "
        "Convert the times to a named one, as with tz_convert('Europe/Berlin')."
    )


def write_freq(freq: Any) -> Any:
    if freq is None or isinstance(freq, int):
        return freq
    kind = type(freq).__name__
    if isinstance(freq, Timetable | MonthDays):
        fields = asdict(freq).items()
        return {"kind": kind} | {k: list(v) if isinstance(v, tuple) else v for k, v in fields}
    if "HalfYear" in kind:  # which pandas 2 lacks
        quarter = getattr(offsets, kind.replace("HalfYear", "Quarter"))
        return write_freq(quarter(2 * freq.n, startingMonth=freq.startingMonth))
    given = dict(freq.kwds)
    if kind not in _OFFSETS or given.get("offset") or given.get("method", 3) != 3:
        raise ValueError(
            f"The frequency {freq!r} cannot be saved. Use one of pandas' plain offsets."
        )
    saved: dict[str, Any] = {"kind": kind, "n": int(freq.n), "normalize": bool(freq.normalize)}
    if kind.startswith("Custom"):
        mask, holidays = grids.working_week(freq)
        given |= {"weekmask": mask, "holidays": list(holidays)}
    if kind.endswith("BusinessHour"):
        given |= {end: [time.strftime("%H:%M") for time in given[end]] for end in _HOURS}
    if kind == "DateOffset":
        day: Any = given.get("weekday")
        if hasattr(day, "weekday"):  # dateutil's MO(2)
            given["weekday"] = [day.weekday, day.n or 1]
        if given.keys() - set(_OFFSETS[kind]):
            raise ValueError(f"The frequency {freq!r} cannot be saved. Use a simpler offset.")
        return saved | {
            name: v.item() if isinstance(v, np.generic) else v for name, v in given.items()
        }
    return saved | {
        name: given[name] if name in given else getattr(freq, name) for name in _OFFSETS[kind]
    }


def read_grid(saved: Any) -> Calendar:
    try:
        calendar = Calendar(**_fields(saved))
        # Fields that are each well formed may still not belong together.
        steps = calendar.anchor_step + np.arange(2)
        times = calendar.times(steps)
        _require(times[0] < times[1] and (calendar.steps(times) == steps).all(), "grid")
        _require(calendar.steps(calendar.anchor)[0] == steps[0], "anchor")
        calendar.clock(steps)
    except Exception as error:  # pandas and the zone libraries raise many kinds
        raise ValueError(
            f"The saved calendar is malformed ({type(error).__name__}: {error}). Save the model again."
        ) from error
    return calendar


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"wrong {what}")


def _whole(value: Any, what: str, low: int = -_INT64, high: int = _INT64) -> int:
    _require(type(value) is int and low <= value <= high, what)
    return value


def _wholes(values: Any, what: str, low: int, high: int) -> tuple[int, ...]:
    _require(type(values) is list, what)
    found = tuple(_whole(value, what, low, high) for value in values)
    _require(all(a < b for a, b in zip(found, found[1:], strict=False)), what)
    return found


def _fields(saved: Any) -> dict[str, Any]:
    _require(type(saved) is dict and all(type(saved[flag]) is bool for flag in _FLAGS), "flags")
    known = {"kind", "name", "unit", "zone", "anchor", "anchor_step", "freq", "origin", "notation"}
    _require(saved.keys() <= known | set(_FLAGS) and saved["name"] is None, "fields")
    value = np.array([_whole(saved["anchor"], "anchor")])
    freq = saved["freq"]
    notation = _read_notation(saved["notation"])
    if saved["kind"] == "datetime":
        _require(saved["unit"] in ("s", "ms", "us", "ns"), "unit")
        anchor = pd.DatetimeIndex(value.view(f"datetime64[{saved['unit']}]"))
        freq = read_freq(freq)
        if saved["zone"] is not None:
            anchor = anchor.tz_localize("UTC").tz_convert(read_zone(saved["zone"]))
    elif saved["kind"] == "period":
        freq = read_freq(freq)
        anchor = pd.PeriodIndex(pd.arrays.PeriodArray(value, dtype=pd.PeriodDtype(freq)))
    else:
        _require(saved["kind"] == "integer", "kind")
        anchor = pd.Index(value)
        freq = None if freq is None else _whole(freq, "freq", 2)
    return {
        "anchor": anchor,
        "anchor_step": _whole(saved["anchor_step"], "anchor_step"),
        "freq": freq,
        "origin": _whole(saved["origin"], "origin"),
        "notation": notation,
        **{flag: saved[flag] for flag in _FLAGS},
    }


def read_zone(zone: Any) -> Any:
    if type(zone) is not str:
        return timezone(timedelta(seconds=_whole(zone, "zone"))) if zone != 0 else UTC
    _require(re.fullmatch(_ZONE_NAME, zone), "zone")
    ZoneInfo(zone)
    return zone  # so that pandas uses its own library of zones


def _read_notation(saved: Any) -> Notation:
    found = Notation(**saved)
    _require(
        found.code in (None, *codes.DIGITS) and found.weeks in (None, *codes.WEEK_STARTS), "form"
    )
    _require(isinstance(found.format, str | None) and type(found.shifts) is list, "notation")
    most = DAY // 10**6 - 1
    if found.offset is not None:
        _whole(found.offset, "offset", -most, most)
    when = _wholes([second for second, _ in found.shifts], "shifts", -(2**40), 2**40)
    offset = [_whole(seconds, "shifts", -most, most) for _, seconds in found.shifts]
    return Notation(**saved | {"shifts": tuple(zip(when, offset, strict=True))})


def read_freq(saved: Any) -> Any:
    _require(type(saved) is dict, "freq")
    given = dict(saved)
    kind = given.pop("kind")
    if kind == "MonthDays":
        return MonthDays(
            _wholes(given["days"], "days", 1, 31), _whole(given["slot"], "slot", 0, DAY)
        )
    n = _whole(given.pop("n"), "n", 1, _INT64 if kind in _TICKS else _LONGEST)
    if "weekmask" in given:
        _require(re.fullmatch("[01]{7}", given["weekmask"]), "weekmask")
        given["holidays"] = _wholes(given["holidays"], "holidays", -(10**6), 10**7)
    if kind == "Timetable":
        slots = _wholes(given["slots"], "slots", 0, 2 * DAY)
        _require(slots[-1] - slots[0] < DAY, "slots")
        return Timetable(slots, given["weekmask"], given["holidays"], n)
    normalize = given.pop("normalize")
    _require(kind in _OFFSETS and given.keys() <= set(_OFFSETS[kind]), "kind of frequency")
    _require(type(normalize) is bool, "normalize")
    for name, value in given.items():
        if name == "holidays":
            given[name] = list(grids.dates(np.array(value, dtype=np.int64)))
        elif name == "weekday" and type(value) is list and kind == "DateOffset":
            from dateutil.relativedelta import weekday  # a dependency of pandas

            given[name] = weekday(_whole(value[0], name, 0, 6), _whole(value[1], name, -5, 5))
        elif name not in (*_HOURS, "weekmask", "variation") and value is not None:
            _whole(value, name)
    return getattr(offsets, kind)(n=n, normalize=normalize, **given)


def _write_calendar(calendar: Calendar) -> Fields:
    """The grid has the times. The name and the offset are also kept exactly as they were."""
    try:
        grid = write_grid(calendar)
    except ValueError as error:
        raise Unstorable(f"a calendar that has no plain form ({error})") from None
    offset = calendar.freq if isinstance(calendar.freq, offsets.BaseOffset) else None
    return {"grid": grid, "name": calendar.anchor.name, "offset": offset}


def _read_calendar(grid: Fields, name: Any, offset: offsets.BaseOffset | None) -> Calendar:
    calendar = read_grid(grid)
    if offset is not None:
        require(write_freq(offset) == write_freq(calendar.freq), "a calendar has two frequencies")
        calendar = replace(calendar, freq=offset)
    return replace(calendar, anchor=calendar.anchor.set_names([name]))


KINDS = (Kind("Calendar", Calendar, _write_calendar, _read_calendar, shared=True),)
