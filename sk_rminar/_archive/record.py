"""How the schema declares a record, and how a record is written, read and checked.

Kernels check no bounds, so everything that they rely on is checked here as a record is read.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from types import UnionType
from typing import Any, Union, get_args, get_origin

import numpy as np

from sk_rminar._archive.kind import Fields, Kind, require, unknown

STAMP = "stamp"
_ARRAY = re.compile(r"(?P<dtype>\w+)\[(?P<axes>.*)\](?P<optional>\?)?")
# What may stand where the schema names the key.
_ACCEPTED_TYPES: dict[Any, Any] = {bool: (Integral, np.bool_), int: Integral, float: Real}


@dataclass(frozen=True)
class Record:
    """A class of ours, stored field by field.

    A field is a type, or an array such as ``"float64[series, 3]"``, with ``?`` if it may be None.
    Axes of one name have one size, which ``sizes`` may give. ``stamp`` says in plain values how this
    release lays the arrays out. Under another stamp a cache is dropped, and any other record refused.
    """

    name: str
    cls: type
    fields: dict[str, Any]
    sizes: Callable[[Any], dict[str, int]] | None = None
    check: Callable[[Any], None] | None = None
    stamp: Callable[[Any], Any] | None = None
    is_cache: bool = False

    @property
    def kind(self) -> Kind:
        """The record as the codec sees it."""
        return Kind(self.name, self.cls, self.write, self.read, shared=True)

    def write(self, value: Any) -> Fields:
        """The value's declared fields, and its stamp."""
        saved = {name: getattr(value, name) for name in self.fields}
        return saved | ({STAMP: self.stamp(value)} if self.stamp else {})

    def read(self, /, **saved: Any) -> Any:
        """Build the value from its fields, checking their types, their shapes, the stamp and ``check``."""
        stamp = saved.pop(STAMP, None)
        if self.is_cache and self.stamp and stamp != self.stamp(None):
            return None
        for name in sorted(saved.keys() - self.fields.keys()):
            raise unknown(f"the field {name!r} of {self.name}")
        for name, field in saved.items():
            require(has_type(field, self.fields[name]), f"{name} of {self.name} has a wrong type")
        value = self.cls(**saved)
        sizes = self.sizes(value) if self.sizes else {}
        for name, declared in self.fields.items():
            if isinstance(declared, str):
                check_array(name, getattr(value, name), declared, sizes)
        if self.stamp and stamp is not None:
            is_same = stamp == self.stamp(value)
            require(is_same, f"the parameters are named {stamp}, not as in their model")
        if self.check:
            self.check(value)
        return value


RECORDS: dict[str, Record] = {}


def record(name: str, cls: type, fields: dict[str, Any], **options: Any) -> None:
    """Add a class to the schema under this name. The options are the fields of ``Record``."""
    RECORDS[name] = Record(name, cls, fields, **options)


def has_type(value: Any, declared: Any) -> bool:
    """Whether it has the declared type. Arrays are left to ``check_array``."""
    outer = get_origin(declared) or declared
    if outer in (Union, UnionType):
        return any(has_type(value, option) for option in get_args(declared))
    if outer in (tuple, list):
        inner = get_args(declared)[0]
        return isinstance(value, tuple | list) and all(has_type(item, inner) for item in value)
    is_unchecked = outer is Any or isinstance(outer, str)
    return is_unchecked or isinstance(value, _ACCEPTED_TYPES.get(outer, outer))


def check_array(name: str, values: Any, declared: str, sizes: dict[str, int]) -> None:
    """Check an array's type and shape, and note in ``sizes`` the axes that it is the first to have."""
    parts: Any = _ARRAY.fullmatch(declared)
    if values is None and parts["optional"]:
        return
    require(isinstance(values, np.ndarray), f"{name} is not an array")
    axes = parts["axes"].split(", ")
    pairs = zip(axes, values.shape, strict=False)
    shape = tuple(int(axis) if axis.isdigit() else sizes.setdefault(axis, n) for axis, n in pairs)
    require(
        values.dtype == parts["dtype"] and values.ndim == len(axes) and values.shape == shape,
        f"{name} is {values.dtype} of shape {values.shape}, not {declared} of shape {shape}",
    )


def check_range(name: str, values: Any, low: Any, high: Any) -> None:
    """Require all the values to lie between the limits, which NaN does not."""
    require(np.all((low <= values) & (values <= high)), f"{name} is out of range")
