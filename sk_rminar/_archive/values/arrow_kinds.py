"""pandas' arrays of Arrow types. pyarrow is needed only for a model that has one."""

from contextlib import suppress
from typing import Any

import pandas as pd

from sk_rminar._archive.kind import Fields, Kind, Unreadable, Unstorable, require
from sk_rminar._archive.values.numpy_kinds import is_raw

# The types that take arguments, each with the attributes that hold them.
_ARGUMENTS = {
    "timestamp": ("unit", "tz"),
    "decimal128": ("precision", "scale"),
    "dictionary": ("index_type", "value_type", "ordered"),
}


def _pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError:
        raise Unreadable("This model has labels of Arrow types. Install pyarrow.") from None
    return pyarrow


def _write_type(kind: Any) -> Any:
    """An Arrow type as its alias, or as a list of its name and arguments."""
    pa = _pyarrow()
    for name, arguments in _ARGUMENTS.items():
        if getattr(pa.types, f"is_{name}")(kind):
            given = (getattr(kind, argument) for argument in arguments)
            return [name, *(_write_type(v) if isinstance(v, pa.DataType) else v for v in given)]
    with suppress(ValueError):
        if pa.type_for_alias(str(kind)) == kind:
            return str(kind)
    raise Unstorable(f"values of the Arrow type {kind}")


def _read_type(saved: Any) -> Any:
    pa = _pyarrow()
    if isinstance(saved, str):
        return pa.type_for_alias(saved)
    name, *arguments = saved
    require(name in _ARGUMENTS, "an Arrow type is wrong")
    if name == "dictionary":
        arguments[:2] = map(_read_type, arguments[:2])
    return getattr(pa, name)(*arguments)


def _storage(kind: Any) -> Any:
    """The type of NumPy that has the same bits, as Arrow names it; None if there is none."""
    pa = _pyarrow()
    if pa.types.is_temporal(kind):
        return pa.type_for_alias(f"int{kind.bit_width}")
    return kind if pa.types.is_integer(kind) or pa.types.is_floating(kind) else None


def _write(value: Any) -> Fields:
    pa = _pyarrow()
    kind = value.dtype.pyarrow_dtype
    fields = {"type": _write_type(kind)}
    array = pa.array(value)
    if (storage := _storage(kind)) is None:
        return fields | {"values": array.to_pylist()}
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return fields | {"values": array.view(storage).fill_null(0).to_numpy(), "missing": value.isna()}


def _read(type: Any, values: Any, missing: Any = None) -> Any:
    pa = _pyarrow()
    kind = _read_type(type)
    require(isinstance(values, list) or is_raw(values), "Arrow values are not a list")
    if (storage := _storage(kind)) is not None:
        array = pa.array(values, storage, mask=missing).view(kind)
    elif pa.types.is_dictionary(kind):
        coded = pa.array(values, kind.value_type).dictionary_encode()
        indices = coded.indices.cast(kind.index_type)
        array = pa.DictionaryArray.from_arrays(indices, coded.dictionary, ordered=kind.ordered)
    else:
        array = pa.array(values, kind)
    return pd.arrays.ArrowExtensionArray(array)


KINDS = (Kind("pandas.arrow", pd.arrays.ArrowExtensionArray, _write, _read),)
