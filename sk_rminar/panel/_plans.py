"""Future regressors: what a plan lists, and what holds at the times that it leaves out.

The recent history decides the kind of each regressor, for the whole catalogue. A promotion is off
unless it is planned, a price stays at its regular value, and the weather must be given.
"""

from collections.abc import Collection
from enum import Enum
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.history import History
from sk_rminar._data.ids import plain_ids, some_ids
from sk_rminar._data.panel import Panel
from sk_rminar._fit.backend import Backend, Handle
from sk_rminar._fit.part import Part
from sk_rminar._warnings import warn
from sk_rminar.panel._recent import recent_codes, regressor_codes, series_blocks
from sk_rminar.panel._strays import screened_codes

_REGULAR_STEPS = 28  # in which a regular price is the most common one
_MOSTLY_ON = 0.75  # a flag that is on more often marks the ordinary times, as "open" does
_FEW_AMOUNTS = 25  # discounts come in a few sizes, and rain in any


class Kind(Enum):
    """What a regressor is where the plan does not give it."""

    FLAG = "is off"
    ON = "is on, as it nearly always was"
    AMOUNT = "is 0"
    LABEL = "has each series' most common label"
    HELD = "stays at each series' regular value"
    FREE = "has no usual value"


_EVENTS = (Kind.FLAG, Kind.AMOUNT)


class Plan(NamedTuple):
    """A part's rows of ``X_future``, and what they do not say."""

    frames: list[pd.DataFrame]  # a later one overrides an earlier
    kinds: dict[Any, Kind] | None = None  # None if the part is the whole catalogue
    lists_most: bool = True  # of the catalogue's series


class _Evidence(NamedTuple):
    """Counts of a part's recent values, in a row for each regressor."""

    levels: dict[Any, Any]  # as in the ``Encoder``
    counts: pd.DataFrame
    amounts: list[Array]  # the distinct values other than 0, until there are too many


def _evidence(part: Part) -> _Evidence:
    if "plan" not in part.memo:
        blocks = series_blocks(np.arange(len(part.late)))
        part.memo["plan"] = _joined([_count(part.panel, block) for block in blocks])
    return part.memo["plan"]


def _count(panel: Panel, series: Array) -> _Evidence:
    codes = recent_codes(panel, series)
    changes = np.diff(codes, axis=1)
    is_flag = ((codes == 0) | (codes == 1) | np.isnan(codes)).all(axis=1, keepdims=True)
    # A change that comes with a flag, as a price cut does, is no sign that the value wanders.
    is_flagged = (is_flag & (codes == 1)).any(axis=2, keepdims=True)
    is_ordinary = ~(is_flagged[:, 1:] | is_flagged[:, :-1])
    flags = {
        "known": ~np.isnan(codes),
        "zero": codes == 0,
        "one": codes == 1,
        "pairs": ~np.isnan(changes),
        "unchanged": changes == 0,
        "ordinary_pairs": ~np.isnan(changes) & is_ordinary,
        "ordinary_unchanged": (changes == 0) & is_ordinary,
        "unchanged_zero": (changes == 0) & (codes[:, 1:] == 0),
    }
    counts = pd.DataFrame({name: own.sum(axis=(0, 1)) for name, own in flags.items()})
    amounts = [pd.unique(column[np.abs(column) > 0]) for column in np.moveaxis(codes, 2, 0)]
    return _Evidence(panel.encoder.levels, counts, [own[: _FEW_AMOUNTS + 1] for own in amounts])


def _joined(parts: list[_Evidence]) -> _Evidence:
    by_column = zip(*(part.amounts for part in parts), strict=True)
    amounts = [np.unique(np.concatenate(own))[: _FEW_AMOUNTS + 1] for own in by_column]
    return _Evidence(parts[0].levels, sum(part.counts for part in parts), amounts)


def _kind(count: Any, n_amounts: int, labels: list[Any] | None) -> Kind:
    is_sticky = 2 * count.unchanged >= count.pairs
    if labels is not None:
        return Kind.FLAG if labels[0] is None else Kind.LABEL if is_sticky else Kind.FREE
    if count.zero + count.one == count.known:
        return Kind.ON if count.one > _MOSTLY_ON * count.known else Kind.FLAG
    if 2 * count.zero >= count.known:
        lasts = 3 * (count.unchanged - count.unchanged_zero) >= count.known - count.zero
        is_flagged = count.ordinary_unchanged == count.ordinary_pairs > 0
        return Kind.AMOUNT if lasts or is_flagged or n_amounts <= _FEW_AMOUNTS else Kind.FREE
    is_sticky |= 2 * count.ordinary_unchanged > count.ordinary_pairs
    return Kind.HELD if is_sticky else Kind.FREE


def _kinds(parts: list[_Evidence], common: Collection[Any] = ()) -> dict[Any, Kind]:
    """Find each regressor's kind. Refuse any ``common`` to all series that tells them apart."""
    levels, counts, amounts = _joined(parts)
    for name, count, own in zip(levels, counts.itertuples(), amounts, strict=True):
        if name in common and count.unchanged == count.pairs and len(own) + (count.zero > 0) > 1:
            raise ValueError(
                f"X_future has no ids, so it applies to every series, but its column {name!r} "
                "differs only between series. To plan for some of them, give their ids."
            )
    columns = zip(levels, counts.itertuples(), amounts, strict=True)
    return {name: _kind(count, len(own), levels[name]) for name, count, own in columns}


def _most_common(values: Array) -> Array:
    """Find each row's most common known value, the largest if several are; NaN if it has none."""
    ordered = np.sort(values, axis=1)
    place = np.arange(ordered.shape[1])
    run_start = np.maximum.accumulate(place * (np.diff(ordered, prepend=np.nan) != 0), axis=1)
    run_length = np.where(np.isnan(ordered), -1, place - run_start)
    return ordered[np.arange(len(ordered)), -1 - run_length[:, ::-1].argmax(axis=1)]


def _latest(values: Array, count: int) -> Array:
    """Keep the last ``count`` known values of each row, and make the rest NaN."""
    return np.where(np.cumsum(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1] <= count, values, np.nan)


def _usual_codes(codes: Array, kinds: list[Kind]) -> Array:
    """Give the code that each series and regressor has when nothing is planned."""
    out = np.full((len(codes), len(kinds)), np.nan)
    is_promoted: Any = (np.abs(codes[..., [kind in _EVENTS for kind in kinds]]) > 0).any(axis=2)
    for column, kind in enumerate(kinds):
        values = codes[..., column]
        if kind is Kind.LABEL:
            out[:, column] = _most_common(values)
        elif kind is Kind.HELD:
            # Where flags mark the cuts, any other change of price is taken to last.
            marked = _most_common(_latest(np.where(is_promoted, np.nan, values), 1))
            common = _most_common(_latest(values, _REGULAR_STEPS))
            out[:, column] = np.where(is_promoted.any(axis=1) & ~np.isnan(marked), marked, common)
        elif kind is not Kind.FREE:
            out[:, column] = kind is Kind.ON
    return out


def _usual(history: History, kinds: dict[Any, Kind]) -> Array:
    """Give each series' encoded regressors when nothing is planned; NaN where there are none."""
    panel = history.panel
    blocks = series_blocks(np.arange(len(panel.first)))
    codes = np.vstack(
        [_usual_codes(screened_codes(history, own)[0], [*kinds.values()]) for own in blocks]
    )
    columns = []
    for code, labels in zip(codes.T[..., None], panel.encoder.levels.values(), strict=True):
        flags = code if labels is None else code == np.arange(1, len(labels))
        columns.append(np.where(np.isnan(code), np.nan, flags))
    return np.hstack(columns)


def regular_values(panel: Panel, series: Array) -> Array:
    """Give the most common recent value of each encoded regressor of these series."""
    out = np.empty((len(series), len(panel.encoder.names)))
    for row, own in enumerate(series if out.size else []):
        values = panel.exog[panel.offsets[own] : panel.offsets[own + 1]].T
        out[row] = _most_common(_latest(values, _REGULAR_STEPS))
    return out


def with_unplanned(part: Part, plan: Plan, future: Array, needed: Array) -> tuple[Array, str]:
    """Fill in what a plan leaves out of the regressors, which are by series, step and column.

    Also give advice for a message, in case some of the ``needed`` steps still lack them.
    """
    panel = part.panel
    kinds = plan.kinds or _kinds([_evidence(part)])
    usual = part.memo.get(key := ("usual", *kinds.values()))
    if usual is None:
        usual = part.memo[key] = _usual(part.history, kinds)[:, None]
    is_blank = np.isnan(future)
    filled = np.where(is_blank, usual, future)
    blank_codes: Any = np.isnan(regressor_codes(panel, future[needed]))
    lacking = dict(compress(kinds.items(), blank_codes.any(axis=0).tolist()))
    if free := [name for name, kind in lacking.items() if kind is Kind.FREE]:
        return filled, f" {free} change from step to step, so they have no usual value."
    is_listed = needed & ~is_blank.all(axis=2)
    places = panel.encoder.places
    columns = np.concatenate([np.r_[places[name]] for name in lacking])
    is_ordinary = (filled == usual)[..., columns].all(axis=2) & ~is_blank[..., columns].all(axis=2)
    is_ordinary &= needed
    # A full table that ends too soon is a mistake, and no list of promotions.
    is_prefix = (is_listed | ~needed)[np.arange(len(needed)), needed.argmax(axis=1)].all()
    is_cut_short = (needed & ~is_listed).any() and 2 * is_ordinary.sum() > is_listed.sum()
    if plan.lists_most and is_prefix and is_cut_short:
        return future, " It spells out ordinary times, so it is not read as a list of promotions."
    has_rows = any(len(frame) for frame in plan.frames)
    is_plain = [*lacking.values()] == [Kind.FLAG] and not is_ordinary.any()
    if not (is_plain and plan.frames and has_rows == is_listed.any()):
        told = ", and ".join(f"{name!r} {kind.value}" for name, kind in lacking.items())
        warn(f"Where X_future gives no value, {told}. Add those rows if that is not so.")
    return filled, ""


def _listed_ids(frames: list[pd.DataFrame], id_col: Any) -> list[pd.Index | None]:
    """List the distinct ids of each frame; None for one that applies to every series."""
    return [
        plain_ids(frame[id_col].dropna().drop_duplicates()) if id_col in frame.columns else None
        for frame in frames
    ]


def _check_ids(listed: list[list[pd.Index | None]], held: list[pd.Index | None]) -> bool:
    """Name the ids that only the plan has, and say whether it lists most of the others."""
    by_frame = [ids for part in listed for ids in part]
    first, *rest = (ids for ids in held if ids is not None)
    known = first.append(rest)
    ids = known[:0].append([ids for ids in by_frame if ids is not None]).unique()
    if len(unknown := ids[~ids.isin(known)]):
        found = f"X_future has {some_ids(unknown)} that the model does not have"
        advice = "Check the spelling and type, or first give the model new items with add_items."
        if len(unknown) == len(ids):
            raise ValueError(f"{found}, and no others. {advice}")
        warn(f"{found}, so those rows are not used. {advice}")
    return any(own is None for own in by_frame) or 2 * (len(ids) - len(unknown)) > len(known)


def plans_by_part(
    backend: Backend,
    parts: list[Handle],
    pieces: list[list[Handle]] | None,
    id_col: Any,
    common: Collection[Any] = (),
) -> list[Handle]:
    """Make each part's ``Plan``, from the ``pieces`` by frame and part; None without regressors.

    Unless the backend is lazy, the ids are checked here and now. ``common`` names the columns
    that are regressors only because a plan without ids has them.
    """
    if pieces is None:
        return [Plan([])] * len(parts)
    frames = [[own[k] for own in pieces if own[k] is not None] for k in range(len(parts))]
    listed = backend.map(_listed_ids, frames, id_col=id_col)
    held = backend.map(attrgetter("panel.labels"), parts)
    if backend.is_lazy:
        lists_most = backend.submit(_check_ids, listed, held)
    else:
        lists_most = _check_ids(*backend.compute(listed, held))
    kinds = None
    if len(parts) > 1 or common:
        kinds = backend.reduce(_kinds, backend.map(_evidence, parts), common=common)
    return backend.map(Plan, frames, kinds=kinds, lists_most=lists_most)
