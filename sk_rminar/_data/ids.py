"""Match, sort and hash the ids of series, whatever their type, and warn of look-alikes."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.time.text import is_clean, normalise
from sk_rminar._warnings import warn

_SHOWN = 3


def _differ_in_case(texts: list[str]) -> bool:
    """Whether some of these distinct texts may differ only in case. Most ids keep to one case."""
    text = "\n".join(texts)
    lower = text.lower()
    return text != lower and text != text.upper() and len(set(lower.split("\n"))) < len(texts)


def warn_about_similar_ids(ids: pd.Index) -> None:
    """Warn of distinct ids, or columns, that look the same when printed, but for their case."""
    pairs: list[tuple[Any, Any]] = []
    for level in range(ids.nlevels):
        labels = ids.unique(level) if ids.nlevels > 1 else ids
        if len(labels) < 2 or labels.dtype.kind != "O":
            continue
        texts = labels.to_numpy(dtype=object).tolist()
        try:
            if is_clean(texts) and not _differ_in_case(texts):
                continue
        except TypeError:
            texts = [label for label in texts if isinstance(label, str | int)]
        first: dict[str, Any] = {}
        looks = (normalise(str(label)).lower() for label in texts)
        twins = zip(map(first.setdefault, looks, texts), texts, strict=True)
        pairs += [(one, other) for one, other in twins if one != other]
    if pairs:
        named = "; ".join(" and ".join(_show(*pair)) for pair in pairs[:_SHOWN])
        more = f"; and {len(pairs) - _SHOWN} more pairs" * (len(pairs) > _SHOWN)
        warn(
            f"Some ids look alike but are read as separate series: {named}{more}. They differ in "
            "type, case, spaces or invisible characters. If they are one series, spell them alike, for "
            "example with .astype(str).str.normalize('NFKC').str.strip() and .str.upper()."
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


def first_id(ids: pd.Index) -> Any:
    """The first, as a value of Python's, which a message shows without its NumPy type."""
    return ids[:1].tolist()[0]


def some_ids(ids: pd.Index, noun: str = "id") -> str:
    """Count ids for a message, and name the first."""
    first = first_id(ids)
    return f"1 {noun} ({first!r})" if len(ids) == 1 else f"{len(ids):,} {noun}s (first {first!r})"


def _text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _number(label: Any) -> Any:
    """Read text as the number or truth value that it spells; anything else stays as it is."""
    if not isinstance(label, str):
        return label
    for kind in (int, float):
        with suppress(ValueError):
            return kind(label) if label.strip().lstrip("-").replace(".", "").isdigit() else label
    return {"True": True, "False": False}.get(label, label)


def in_type_of(labels: pd.Series, known: pd.Index | pd.Series) -> pd.Series:
    """Write numbers as text, or text as numbers, where the ``known`` ids or labels are so written.

    The same object comes back if nothing changes.
    """
    held = set(known.dropna().unique().tolist())
    distinct = labels.dropna().unique().tolist()
    is_text = {isinstance(label, str) for label in held}
    strays = [own for own in distinct if own not in held and is_text - {isinstance(own, str)}]
    twins: dict[Any, list[Any]] = {}
    for label in held if strays else ():
        twins.setdefault((_number(label), isinstance(label, str)), []).append(label)
    changes = {}
    for label in strays:
        number = _number(label)
        found = twins.get((number, not isinstance(label, str)), [])
        if len(found) > 1:
            raise ValueError(
                f"{label!r} in column {labels.name!r} could be any of {sorted(found)}. Read that "
                "column as text, for example with dtype=str."
            )
        if found:
            changes[label] = found[0]
        elif len(is_text) == 1 and isinstance(number, Real):
            changes[label] = _text(label) if True in is_text else number
    if not changes:
        return labels
    return labels.astype(object).map(lambda label: changes.get(label, label))


def in_order_of(keys: pd.Index, like: pd.Index) -> pd.Index:
    """Reorder the levels of ``keys`` as in ``like``, if the two have the same level names."""
    names = list(like.names)
    if list(keys.names) == names or not len(set(names)) == len(names) == keys.nlevels:
        return keys
    return keys.reorder_levels(names) if set(keys.names) == set(names) else keys


def joined(*indexes: pd.Index) -> pd.MultiIndex:
    """Make one index of the levels of these, which have one length."""
    levels = [own.get_level_values(k) for own in indexes for k in range(own.nlevels)]
    return pd.MultiIndex.from_arrays(levels)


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
    texts = [_text(label) for label in labels]
    return pd.util.hash_array(np.array(texts, dtype=object), categorize=False)


def argsort_ids(ids: pd.Index) -> Array:
    """The positions that sort ids. Those of mixed types are sorted as text."""
    try:
        return ids.argsort()
    except TypeError:
        return ids.astype(str).argsort()


def listed(labels: pd.Index) -> str:
    """Quote the first few labels, for a message."""
    more = f" and {len(labels) - _SHOWN:,} more" * (len(labels) > _SHOWN)
    return ", ".join(map(repr, labels[:_SHOWN].tolist())) + more


def spelling_advice(one: pd.Index, other: pd.Index) -> str:
    """Say how to match labels that differ only in type, spaces or leading zeros; otherwise ""."""
    plain = [{str(label).strip().lstrip("0") for label in own} for own in (one, other)]
    advice = "They differ in type or spelling: read the codes as text in both, with dtype=str."
    return advice if plain[0] & plain[1] else ""
