"""Values as plain state, and back. Plain state is the types of JSON, and arrays without objects.

Any other value is a dictionary whose ``"$kind"`` is a name in a closed table.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

from sk_rminar._archive import estimators
from sk_rminar._archive.kind import KIND, Fields, Kind, Unstorable, unknown
from sk_rminar._archive.record import RECORDS
from sk_rminar._archive.schema.recursive import table_records
from sk_rminar._archive.values import (
    arrow_kinds,
    holiday_kinds,
    numpy_kinds,
    pandas_kinds,
    python_kinds,
    scipy_kinds,
    sktime_kinds,
    time_kinds,
)

_ID = "$id"
_SAME = "same"  # as the value that has this id
OBJECT = "object"  # a value that is left to pickle, though it looks like plain state
ARRAY = "array"  # in a file of the container
_PLAIN = {type(None), bool, int, str}
_LIBRARIES = (
    python_kinds,
    numpy_kinds,
    scipy_kinds,
    pandas_kinds,
    arrow_kinds,
    holiday_kinds,
    sktime_kinds,
    time_kinds,
)


def _kinds() -> list[Kind]:
    """Every kind of value that plain state can hold, apart from estimators."""
    records = [record.kind for record in (*RECORDS.values(), *table_records())]
    return records + [kind for library in _LIBRARIES for kind in library.KINDS]


class Writer:
    """Turns values into plain state, without copying arrays.

    For a pickle, a value of no kind stays as it is, and so does an estimator.
    """

    def __init__(self, for_pickle: bool) -> None:
        kinds = _kinds() if for_pickle else [*_kinds(), estimators.KIND]
        self._by_type = {kind.matches: kind for kind in kinds if isinstance(kind.matches, type)}
        self._by_test = [kind for kind in kinds if not isinstance(kind.matches, type)]
        self._for_pickle = for_pickle
        self._ids = count()
        self._seen: dict[int, tuple[Any, Fields]] = {}  # holding a value keeps its id unique

    def write(self, value: Any) -> Any:
        """Turn a value into plain state. One that contains itself is refused, or left to pickle."""
        n_seen = len(self._seen)
        try:
            return self._write(value)
        except RecursionError:
            if not self._for_pickle:
                raise Unstorable("a value that contains itself") from None
            self._seen = dict(list(self._seen.items())[:n_seen])
            return {KIND: OBJECT, "value": value}

    def _write(self, value: Any) -> Any:
        cls = type(value)
        if cls in _PLAIN or (cls is float and math.isfinite(value)) or numpy_kinds.is_raw(value):
            return value
        if cls is list:
            return value if set(map(type, value)) <= _PLAIN else [self._write(v) for v in value]
        if cls is dict and all(type(key) is str and not key.startswith("$") for key in value):
            return self._write_fields(value)
        if id(value) in self._seen:
            first = self._seen[id(value)][1]
            return {KIND: _SAME, "as": first.setdefault(_ID, next(self._ids))}
        if not self._for_pickle:
            return self._write_kind(value)
        with suppress(Unstorable):
            return self._write_kind(value)
        return value

    def _write_kind(self, value: Any) -> Fields:
        """Write a value as a node of its kind, and remember it if the kind is stored only once."""
        cls = type(value)
        kind = self._by_type.get(cls) or next((k for k in self._by_test if k.matches(value)), None)
        if kind is None:
            raise Unstorable(f"an object of the class {cls.__module__}.{cls.__qualname__}")
        node = {KIND: kind.name, **self._write_fields(kind.write(value))}
        if kind.shared:
            self._seen[id(value)] = value, node
        return node

    def _write_fields(self, fields: Fields) -> Fields:
        """Write each field, and add its name to the path of any error."""
        written = {}
        for name, value in fields.items():
            try:
                written[name] = self._write(value)
            except Unstorable as error:
                error.path.insert(0, name)
                raise
        return written


def _children(value: Any) -> list[Any]:
    """The values within a node that may be nodes themselves."""
    if type(value) is dict:
        return [] if value.get(KIND) == OBJECT else list(value.values())
    return value if type(value) is list and not set(map(type, value)) <= _PLAIN else []


def visit(root: Any, change: Callable[[Fields], None]) -> None:
    """Call ``change`` once on each node of some kind, after those within it."""
    seen = {}  # holding a node keeps its id unique

    def walk(value: Any) -> None:
        if type(value) in (list, dict) and id(value) not in seen:
            seen[id(value)] = value
            for child in _children(value):
                walk(child)
            if type(value) is dict and KIND in value:
                change(value)

    walk(root)


def link(root: Any, read_array: Callable[[str], Any] | None = None) -> Any:
    """Copy plain state so that a node which was written once is one dictionary wherever it stands.

    ``read_array`` gives the arrays that a file holds by name.
    """
    by_id: dict[int, Fields] = {}

    def linked(value: Any) -> Any:
        if not _children(value):
            return value
        if type(value) is list:
            return [linked(item) for item in value]
        if value.get(KIND) == _SAME:
            return by_id[value["as"]]
        if value.get(KIND) == ARRAY and read_array:
            return read_array(value["file"])
        copy = {key: linked(item) for key, item in value.items() if key != _ID}
        return by_id.setdefault(value[_ID], copy) if _ID in value else copy

    return linked(root)


class Reader:
    """Builds values from linked state in today's format."""

    def __init__(self) -> None:
        self._kinds = {kind.name: kind for kind in (*_kinds(), estimators.KIND)}
        self._built: dict[int, Any] = {}

    def read(self, saved: Any) -> Any:
        """Build the value of a node. A node that stands in several places gives one object."""
        if type(saved) is list:
            return [self.read(item) for item in saved] if _children(saved) else saved
        if type(saved) is not dict:
            return saved
        name = saved.get(KIND)
        if name == OBJECT:
            return saved["value"]
        if name is not None and name not in self._kinds:
            raise unknown(f"a part of the kind {name!r}")
        if id(saved) not in self._built:
            fields = {key: self.read(item) for key, item in saved.items() if key != KIND}
            self._built[id(saved)] = fields if name is None else self._kinds[name].read(**fields)
        return self._built[id(saved)]
