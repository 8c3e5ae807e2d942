"""What the ``holidays`` parameter may be beside plain values: a calendar of that package, or a polars table."""

from typing import Any

import holidays
import narwhals as nw

from sk_rminar._archive.kind import Fields, Kind, Unstorable

_OPTIONS = ("subdiv", "observed", "language", "categories", "expand")


def _write_calendar(calendar: Any) -> Fields:
    parts = getattr(calendar, "holidays", [calendar])  # a sum of calendars lists them
    if not all(type(part).__module__.startswith("holidays.") for part in parts):
        raise Unstorable("a calendar of holidays of your own class")
    return {
        "codes": [getattr(part, "country", None) or getattr(part, "market", "") for part in parts],
        "options": [{name: getattr(part, name) for name in _OPTIONS} for part in parts],
        "years": set(calendar.years),
        "days": dict(calendar),
    }


def _read_calendar(
    codes: list[str], options: list[Fields], years: set[int], days: dict[Any, str]
) -> Any:
    parts = [
        holidays.country_holidays(code, **own) if code else holidays.HolidayBase()
        for code, own in zip(codes, options, strict=True)
    ]
    calendar = sum(parts[1:], parts[0])
    for year in sorted(years):
        calendar.get(f"{year:04d}-01-01")  # which also fills in its working days
    dict.clear(calendar)
    dict.update(calendar, days)
    return calendar


def _is_polars(value: Any) -> bool:
    return nw.dependencies.is_polars_dataframe(value) or nw.dependencies.is_polars_series(value)


def _write_polars(table: Any) -> Fields:
    is_series = nw.dependencies.is_polars_series(table)
    frame = table.to_frame() if is_series else table
    return {"columns": frame.to_dict(as_series=False), "is_series": is_series}


def _read_polars(columns: dict[str, list[Any]], is_series: bool) -> Any:
    frame = nw.from_dict(columns, backend="polars").to_native()
    return frame.to_series() if is_series else frame


KINDS = (
    Kind(
        "holidays", lambda v: isinstance(v, holidays.HolidayBase), _write_calendar, _read_calendar
    ),
    Kind("polars", _is_polars, _write_polars, _read_polars),
)
