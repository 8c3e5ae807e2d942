"""A frame's other columns: regressors, which change within some series, and attributes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._data.frames import is_dask, select
from sk_rminar._data.ids import in_type_of, plain_ids, some_ids
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.tables import read_labels
from sk_rminar._data.values import is_nested, is_plain, to_amounts, to_numbers
from sk_rminar._fit.part import Part
from sk_rminar._warnings import warn
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._frames import backend_for


def _values_by_id(piece: pd.DataFrame, id_col: Any, names: Sequence[Any]) -> dict[Any, Any]:
    """By column, its value for each id; None if some id has several."""
    codes, ids = pd.factorize(piece[id_col])
    last = np.zeros(len(ids) + 1, dtype=np.int64)
    last[codes] = np.arange(len(codes))
    found = {}
    for name in names:
        # Lists and records are neither numbers nor categories, so they count as blank.
        column = pd.Series(None, piece.index, object) if is_nested(piece[name]) else piece[name]
        values = pd.factorize(column)[0]
        is_constant = ((values == values[last[codes]]) | (codes < 0)).all()
        found[name] = column.iloc[last[:-1]].set_axis(plain_ids(ids)) if is_constant else None
    return found


def _join(names: Sequence[Any], found: list[dict[Any, Any]]) -> dict[Any, pd.Series]:
    constants = {}
    for name in names:
        if all(own[name] is not None for own in found):
            values = pd.concat([own[name].astype(object) for own in found])
            pairs = pd.DataFrame({"id": values.index, "code": pd.factorize(values)[0]})
            if (is_first := ~pairs.duplicated()).sum() == values.index.nunique():
                constants[name] = values[is_first.to_numpy()].infer_objects()
    return constants


def constant_columns(
    frame: Any, id_col: Any, names: list[Any], known: dict[Any, pd.Series] | None = None
) -> dict[Any, pd.Series]:
    """The columns that have one value for each id, which is also the ``known`` one, with those values."""
    if not names:
        return {}
    backend = backend_for(is_dask(frame), 1)
    pieces = backend.pieces(select(frame, [id_col, *names]))
    found = backend.map(_values_by_id, pieces, id_col=id_col, names=names)
    return backend.compute(backend.submit(_join, names, found + [known] * bool(known)))[0]


def _distinct_rows(piece: pd.DataFrame) -> pd.DataFrame:
    nested = [name for name in piece if is_nested(piece[name])]
    return piece.drop(columns=nested).drop_duplicates().reindex(columns=piece.columns)


def _gather_distinct(frame: Any, names: list[Any]) -> pd.DataFrame:
    """Bring here the rows of these columns, without the repeats within each partition."""
    backend = backend_for(is_dask(frame), 1)
    pieces = backend.compute(*backend.map(_distinct_rows, backend.pieces(select(frame, names))))
    return pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True)


def read_attributes(frame: Any, id_col: Any, names: list[Any], skips: bool) -> pd.DataFrame | None:
    """Tabulate by id those of these static columns that the frame has; None if it has none.

    Blank cells say nothing. An id with several labels is refused or, if ``skips``, given none.
    """
    if not (names := [name for name in names if name in frame.columns]):
        return None
    rows = _gather_distinct(frame, [id_col, *names]).dropna(subset=[id_col])
    ids = plain_ids(rows[id_col]).rename(None)
    columns = {}
    for name in names:
        labels = read_labels(rows[name]).set_axis(ids).dropna()
        pairs = pd.DataFrame({"id": labels.index, "code": pd.factorize(labels)[0]})
        labels = labels[~pairs.duplicated().to_numpy()]
        if len(torn := labels.index[labels.index.duplicated()].unique()):
            found = (
                f"The static column {name!r} has several values for {some_ids(torn)}, such as "
                f"{labels[labels.index.isin(torn[:1])].tolist()[:2]}"
            )
            advice = "Give each id one value, or take the column out of static_cols."
            if not skips:
                raise ValueError(f"{found}. {advice}")
            warn(f"{found}, so those labels are not used. {advice}")
        columns[name] = labels[~labels.index.isin(torn)].reindex(ids.unique())
    return pd.DataFrame(columns).infer_objects()


def _replace_ids(piece: pd.DataFrame, id_col: Any, new: pd.Series) -> pd.DataFrame:
    piece = piece.copy(deep=False)
    piece[id_col] = new.reindex(plain_ids(piece[id_col])).array
    return piece


def with_ids_like(frame: Any, id_col: Any, held: pd.Index) -> Any:
    """Convert the ids of a pandas or Dask frame between numbers and text, to match those ``held``."""
    if frame is None or id_col not in frame.columns:
        return frame
    kinds = frame.dtypes[id_col], held.dtype
    if all(map(is_plain, kinds)) or all(isinstance(kind, pd.StringDtype) for kind in kinds):
        return frame
    ids = plain_ids(_gather_distinct(frame, [id_col])[id_col].dropna()).unique()
    given = pd.Series(ids, ids, name=id_col)
    if (new := in_type_of(given, held)) is given:
        return frame
    if not is_dask(frame):
        return _replace_ids(frame, id_col, new)
    meta = _replace_ids(frame._meta, id_col, new)
    return frame.map_partitions(partial(_replace_ids, id_col=id_col, new=new), meta=meta)


def labels_like(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """Read the static columns of ``old`` from ``new``, with each label written as ``old`` has it."""
    given = new.reindex(columns=old.columns)
    for name in old.columns:
        given[name] = in_type_of(read_labels(given[name]), old[name])
    return given


def with_attributes(old: pd.DataFrame, new: pd.DataFrame | None) -> pd.DataFrame:
    """Add items to a table of attributes, and replace the values that are given again."""
    if new is None:
        return old
    ids = old.index.append(new.index[~new.index.isin(old.index)]) if len(old) else new.index
    given = labels_like(new, old).astype(object).reindex(ids)
    return given.where(given.notna(), old.astype(object).reindex(ids)).infer_objects()


def _is_money(values: pd.Series) -> bool:
    return to_numbers(values) is None and to_amounts(values) is not None


def dormant(constants: dict[Any, pd.Series]) -> dict[Any, pd.Series]:
    """Those that may yet become regressors: numbers, such as a price, and a label that all ids share."""
    return {
        name: values
        for name, values in constants.items()
        if is_plain(values.dtype)
        or _is_money(values)
        or (values.nunique() <= 1 and values.dropna().map(type).eq(str).all())
    }


def with_new_regressors(
    config: PanelConfig, shared: SharedState, frame: Any
) -> tuple[PanelConfig, SharedState]:
    """Add the categories that this update is the first to have, and the dormant columns that it changes."""
    offered = [name for name in shared.dormant if name in frame.columns]
    constants = constant_columns(frame, config.id_col, offered, shared.dormant)
    woken = [name for name in offered if name not in constants]
    encoder = shared.encoder
    if names := [name for name in config.regressors if encoder.levels[name] is not None] + woken:
        rows = _gather_distinct(frame, names).astype(object)
        for name in names:
            earlier = [shared.dormant[name].astype(object)] if name in woken else []
            encoder = encoder.extended(pd.concat([*earlier, rows[name]]).to_frame(name))
    shared = replace(shared, encoder=encoder, dormant=shared.dormant | constants)
    return (replace(config, regressors=config.regressors + woken) if woken else config), shared


def with_encoder(part: Part, encoder: Encoder, dormant: dict[Any, pd.Series]) -> Part:
    """Recode a part's history, and fill in the past of the columns that were dormant."""
    panel = part.panel.recoded(encoder)
    woken = [name for name in dormant if name in encoder.levels]
    past = {name: dormant[name].reindex(panel.labels) for name in woken}
    if past:
        constants = encoder.encode_some(pd.DataFrame(past)).repeat(np.diff(panel.offsets), axis=0)
        panel = replace(panel, exog=np.where(np.isnan(panel.exog), constants, panel.exog))
    return replace(part, history=replace(part.history, panel=panel))
