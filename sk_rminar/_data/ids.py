"""Match, sort and hash the ids of series, whatever their type, and warn of look-alikes."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.time.text import is_clean, normalise
from sk_rminar._warnings import warn

_SHOWN = 3


def warn_about_similar_ids(ids: pd.Index) -> None:
    """Warn of distinct ids, or columns, that look the same when printed."""
    pairs: list[tuple[str, str]] = []
    for level in range(ids.nlevels):
        labels = ids.unique(level) if ids.nlevels > 1 else ids
        if len(labels) < 2 or labels.dtype.kind != "O":
            continue
        texts = labels.to_numpy(dtype=object).tolist()
        try:
            if is_clean(texts):
                continue
        except TypeError:
            texts = [label for label in texts if isinstance(label, str | int)]
        first: dict[str, Any] = {}
        twins = ((first.setdefault(normalise(str(label)), label), label) for label in texts)
        pairs += [(one, other) for one, other in twins if one != other]
    if pairs:
        named = "; ".join(" and ".join(_show(*pair)) for pair in pairs[:_SHOWN])
        more = f"; and {len(pairs) - _SHOWN} more pairs" * (len(pairs) > _SHOWN)
        warn(
            f"Some ids look alike but are read as separate series: {named}{more}. They differ in "
            "type, spaces or invisible characters. If they are one series, clean them, for example with "
            ".astype(str).str.normalize('NFKC').str.strip()."
        )


def _show(one: Any, other: Any) -> tuple[str, str]:
    """Spell two look-alike ids so that they differ, escaping them if need be."""
    if not (isinstance(one, str) and isinstance(other, str)):
        return repr(one), repr(other)
    shows = any(" ".join(text.split()) != text or not text.isprintable() for text in (one, other))
    return (repr(one), repr(other)) if shows else (ascii(one), ascii(other))


def is_arrow_coded(dtype: Any) -> bool:
    """Whether this is Arrow's kind of categorical."""
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")


def plain_ids(ids: Any) -> pd.Index:
    """Decode categorical ids to their values, so that those of different frames can be matched."""
    if is_arrow_coded(ids.dtype):
        ids = ids.astype(pd.ArrowDtype(ids.dtype.pyarrow_dtype.value_type))
    elif isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(object if ids.hasnans else ids.dtype.categories.dtype)
    return pd.Index(ids, dtype=ids.dtype)


def in_order_of(keys: pd.Index, like: pd.Index) -> pd.Index:
    """Reorder the levels of ``keys`` as in ``like``, if the two have the same level names."""
    names = list(like.names)
    if list(keys.names) == names or not len(set(names)) == len(names) == keys.nlevels:
        return keys
    return keys.reorder_levels(names) if set(keys.names) == set(names) else keys


def in_same_order(data: Any, like: Any) -> Any:
    """Reorder the rows and columns of ``data`` as in ``like``, where the labels are the same."""
    for axis, (own, wanted) in enumerate(zip(data.axes, like.axes, strict=False)):
        comparable = own.is_unique and (len(own), own.nlevels) == (len(wanted), wanted.nlevels)
        if comparable and not own.equals(wanted) and (at := own.get_indexer(wanted)).min() >= 0:
            data = data.take(at, axis=axis)
    return data


def id_hashes(ids: Any) -> Array:
    """Hash each id, alike whether it is held as an integer, a float, text or a category."""
    labels = plain_ids(ids).to_numpy(dtype=object)
    texts = [str(int(i) if isinstance(i, float) and i.is_integer() else i) for i in labels]
    return pd.util.hash_array(np.array(texts, dtype=object), categorize=False)


def argsort_ids(ids: pd.Index) -> Array:
    """The positions that sort ids. Those of mixed types are sorted as text."""
    try:
        return ids.argsort()
    except TypeError:
        return ids.astype(str).argsort()
