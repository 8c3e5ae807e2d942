"""The values of Python's own library that JSON lacks."""

from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from sk_rminar._archive.kind import Fields, Kind, attributes, listed, require
from sk_rminar._archive.values.time_kinds import read_zone, write_zone
from sk_rminar._common import MAX_CELLS


def _write_datetime(value: datetime) -> Fields:
    instant = value if value.tzinfo is None else value.astimezone(UTC)
    return {"text": instant.isoformat(), "zone": write_zone(value.tzinfo)}


def _read_datetime(text: str, zone: Any) -> datetime:
    if zone is None:
        return datetime.fromisoformat(text)
    zone = read_zone(zone)
    zone = ZoneInfo(zone) if isinstance(zone, str) else zone
    return datetime.fromisoformat(text).astimezone(zone)


def read_range(start: int, stop: int, step: int) -> range:
    """Build a range, unless it is too long to spell out."""
    found = range(start, stop, step)
    require(not found[MAX_CELLS:], "a range is too long")
    return found


def _collection(cls: type) -> Kind:
    """The kind of a collection that is saved as a list of its items."""
    return Kind(
        cls.__name__, cls, lambda value: {"items": list(value)}, lambda items: cls(listed(items))
    )


def _text(name: str, cls: type, parse: Any, show: Any = str) -> Kind:
    """The kind of a value that is saved as text."""
    return Kind(name, cls, lambda value: {"text": show(value)}, lambda text: parse(text))


KINDS = (
    *map(_collection, (tuple, set, frozenset)),
    Kind(
        "dict",  # with keys that JSON cannot have
        dict,
        lambda value: {"keys": list(value), "values": list(value.values())},
        lambda keys, values: dict(zip(listed(keys), listed(values), strict=True)),
    ),
    Kind("range", range, attributes("start", "stop", "step"), read_range),
    _text("float", float, float),  # if it is not finite
    _text("complex", complex, complex),
    _text("decimal", Decimal, Decimal),
    _text("bytes", bytes, bytes.fromhex, bytes.hex),
    _text("uuid", UUID, UUID),
    _text("path", type(Path()), Path),
    _text("date", date, date.fromisoformat),
    _text("time", time, time.fromisoformat),
    Kind("datetime", datetime, _write_datetime, _read_datetime),
    Kind("timedelta", timedelta, attributes("days", "seconds", "microseconds"), timedelta),
)
