"""Values as plain state, and back. Plain state is the types of JSON, and arrays without objects.

Any other value is a dictionary whose ``"$kind"`` is a name in a closed table.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

from sk_rminar._archive import (
    arrow_kinds,
    estimators,
    numpy_kinds,
    pandas_kinds,
    python_kinds,
    scipy_kinds,
    sktime_kinds,
)
from sk_rminar._archive.kind import Fields, Kind, Unstorable, unknown
from sk_rminar._archive.records import record_kinds

KIND = "$kind"
_ID = "$id"
_SAME = "same"  # as the value that has this id
_OBJECT = "object"  # a value that is left to pickle, though it looks like plain state
_PLAIN = {type(None), bool, int, str}
_LIBRARIES = (python_kinds, numpy_kinds, scipy_kinds, pandas_kinds, arrow_kinds, sktime_kinds)


def _kinds() -> list[Kind]:
    return [*record_kinds(), *(kind for library in _LIBRARIES for kind in library.KINDS)]


class Writer:
    """For a pickle, a value of no kind stays as it is, and so does an estimator. Arrays are not copied."""

    def __init__(self, for_pickle: bool) -> None:
        kinds = _kinds() if for_pickle else [*_kinds(), estimators.KIND]
        self._by_type = {kind.matches: kind for kind in kinds if isinstance(kind.matches, type)}
        self._by_test = [kind for kind in kinds if not isinstance(kind.matches, type)]
        self._for_pickle = for_pickle
        self._ids = count()
        self._seen: dict[int, tuple[Any, Fields]] = {}  # holding a value keeps its id unique

    def write(self, value: Any) -> Any:
        n_seen = len(self._seen)
        try:
            return self._write(value)
        except RecursionError:
            if not self._for_pickle:
                raise Unstorable("a value that contains itself") from None
            self._seen = dict(list(self._seen.items())[:n_seen])
            return {KIND: _OBJECT, "value": value}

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
        cls = type(value)
        kind = self._by_type.get(cls) or next((k for k in self._by_test if k.matches(value)), None)
        if kind is None:
            raise Unstorable(f"an object of the class {cls.__module__}.{cls.__qualname__}")
        node = {KIND: kind.name, **self._write_fields(kind.write(value))}
        if kind.shared:
            self._seen[id(value)] = value, node
        return node

    def _write_fields(self, fields: Fields) -> Fields:
        written = {}
        for name, value in fields.items():
            try:
                written[name] = self._write(value)
            except Unstorable as error:
                error.path.insert(0, name)
                raise
        return written


class Reader:
    """``check`` sees each value of a kind as soon as it is built."""

    def __init__(self, check: Callable[[Any], None] | None = None) -> None:
        self._kinds = {kind.name: kind for kind in (*_kinds(), estimators.KIND)}
        self._check = check
        self._seen: dict[int, Any] = {}

    def read(self, node: Any) -> Any:
        if type(node) is list:
            return node if set(map(type, node)) <= _PLAIN else [self.read(item) for item in node]
        if type(node) is not dict:
            return node
        name = node.get(KIND)
        if name == _SAME:
            return self._seen[node["as"]]
        if name == _OBJECT:
            return node["value"]
        if name is not None and name not in self._kinds:
            raise unknown(f"a part of the kind {name!r}")
        fields = {key: self.read(item) for key, item in node.items() if key not in (KIND, _ID)}
        if name is None:
            return fields
        value = self._kinds[name].read(**fields)
        if self._check:
            self._check(value)
        if _ID in node:
            self._seen[node[_ID]] = value
        return value
