"""Add items to a catalogue before their first sale."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.frames import in_memory
from sk_rminar._data.ids import plain_ids, some_ids
from sk_rminar._data.long import Sales
from sk_rminar._data.panel import Panel
from sk_rminar._data.tables import other_names, tidy_long
from sk_rminar._fit.part import Part
from sk_rminar._warnings import warn
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._columns import labels_like, with_attributes
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._fitting import update
from sk_rminar.panel._input import ParsedInput
from sk_rminar.panel._plans import regular_values
from sk_rminar.panel._reading import PartRows
from sk_rminar.panel._results import with_new_ids
from sk_rminar.panel._traits import learn_groups, selling, with_likes

LIKE = "like"


def _read(items: Any, catalogue: Catalogue) -> pd.DataFrame:
    """Check the user's frame, and index it by id."""
    config = catalogue.config
    frame = in_memory(items, "items")
    frame = tidy_long(frame, [config.id_col], "items", "Give a row for each id.")
    if LIKE not in frame.columns:
        advice = f"Give each item its attributes, or name the item that it is {LIKE!r}."
        frame = tidy_long(frame, [config.id_col, *config.static_cols], "items", advice)
    ids = plain_ids(frame[config.id_col]).rename(None)
    held = catalogue.ids
    if ids.hasnans:
        raise ValueError("items has a missing id. Fill it, or drop the row.")
    if not ids.is_unique:
        raise ValueError(f"items repeats {some_ids(ids[ids.duplicated()])}. Keep one row for each.")
    if len(known := ids[ids.isin(held)]):
        raise ValueError(f"The model already has {some_ids(known)} of items. Drop their rows.")
    if len(ids) and pd.api.types.is_numeric_dtype(held) != pd.api.types.is_numeric_dtype(ids):
        raise ValueError(f"The ids of items are {ids.dtype}, not {held.dtype}. Convert them.")
    used = [config.id_col, LIKE, *config.static_cols, *catalogue.shared.encoder.levels]
    if unused := other_names(frame.columns, used):
        warn(f"The columns {unused} of items are not used. Attributes are named by static_cols.")
    return frame.set_axis(ids)


def _model_items(part: Part, ids: pd.Index) -> pd.DataFrame:
    """Tabulate the regular values of the regressors, for those of these items that have sold."""
    panel = part.panel
    rows = np.flatnonzero(panel.labels.isin(ids))
    rows = rows[selling(panel.batch.take(rows))]
    return pd.DataFrame(regular_values(panel, rows), panel.labels[rows])


def _regressors(frame: pd.DataFrame, likes: pd.Series, catalogue: Catalogue) -> Array:
    """Encode each item's regular regressors: as given, or else those of the item that it is like."""
    encoder = catalogue.shared.encoder
    wanted = pd.Index(likes.tolist(), tupleize_cols=False)
    models = pd.concat(catalogue.map(_model_items, ids=wanted))
    if len(unknown := wanted[~wanted.isin(models.index)].unique()):
        raise ValueError(
            f"{LIKE!r} has {some_ids(unknown)} for which the model has no sales in whole numbers. "
            "Check their spelling and type, or name other items."
        )
    values = np.full((len(frame), len(encoder.names)), np.nan)
    values[frame.index.isin(likes.index)] = models.reindex(wanted).to_numpy()
    if given := [name for name in encoder.levels if name in frame.columns]:
        own = encoder.encode_some(frame[given])
        values = np.where(np.isnan(own), values, own)
    return values


def _first_rows(
    piece: pd.DataFrame, exog: pd.DataFrame, config: PanelConfig, shared: SharedState
) -> PartRows:
    """Give each item one unknown value, at the catalogue's present."""
    n = len(piece)
    if not n:
        return PartRows(None, {})
    panel = Panel(
        keys=piece.index,
        columns=pd.Index([config.target_col]),
        calendar=shared.calendar,
        first=np.full(n, shared.latest),
        offsets=np.arange(n + 1),
        known=np.ones(n, dtype=np.int64),
        values=np.full((1, n), np.nan),
        exog=np.array(exog.reindex(piece.index), order="C"),
        encoder=shared.encoder,
    )
    return PartRows(Sales(panel, None, None), {})


def _mark_waiting(part: Part, old: Part | None) -> Part:
    """Flag the added items, and keep what the last update found of the others."""
    history = part.history
    n_old = 0 if old is None else len(old.late)
    n_new = len(part.late) - n_old
    history = replace(history, added=np.r_[history.waiting[:n_old], np.ones(n_new, dtype=bool)])
    if old is None:
        return replace(part, history=history)
    history = replace(history, restated=np.pad(old.history.restated, (0, n_new)))
    scores = old.recent_scores
    if scores is not None:
        scores = np.pad(scores, [(0, n_new), (0, 0)], constant_values=np.nan)
    return replace(part, history=history, recent_scores=scores)


def add_items(old: Catalogue, items: Any) -> Catalogue:
    """Make the catalogue that also has these items."""
    config = old.config
    shared = old.shared
    backend = old.backend
    frame = _read(items, old)
    if not len(frame):
        return old
    if not shared.peers:
        raise ValueError(
            "New items are forecast from the others' sales in whole numbers, and the model was fitted "
            "on none. Give it their rows with update."
        )
    likes = frame[LIKE].astype(object).dropna() if LIKE in frame else pd.Series([], dtype=object)
    exog = pd.DataFrame(_regressors(frame, likes, old), frame.index)
    groups = shared.groups or learn_groups(old, pd.DataFrame(index=frame.index[:0]))
    given = labels_like(frame, groups.attributes)
    for (name, column), labels in zip(given.items(), groups.labels, strict=True):
        if len(unseen := column.index[column.notna() & ~column.isin(labels)]):
            warn(
                f"items has {some_ids(unseen)} whose {name!r} the model has learned nothing of, so that "
                "attribute is ignored. Check its spelling and type."
            )
    inherited = groups.attributes.reindex(likes.tolist()).set_axis(likes.index)
    attributes = with_attributes(with_attributes(groups.attributes, inherited), given)
    groups = with_likes(old, replace(groups, attributes=attributes), likes.to_dict())
    pieces = backend.split(frame[[config.id_col]], config.id_col)
    readings = backend.map(_first_rows, pieces, exog=exog, config=config, shared=shared)
    source = ParsedInput(backend, config, shared, readings, [None] * len(pieces))
    new = update(old.with_groups(groups), source, False, shared.latest)
    new = new.with_parts(backend.map(_mark_waiting, new.fitted.parts, old.fitted.parts))
    return replace(
        new,
        config=replace(config, ids=with_new_ids(config.ids, frame.index)),
        skipped={item: why for item, why in old.skipped.items() if item not in frame.index},
        alerts=old.alerts,
    )
