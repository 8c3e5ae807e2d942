"""Check a forecaster's parameters against a frame, and read the frame into parts."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import check_option
from sk_rminar._data import frames
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.tables import other_names, tidy_long
from sk_rminar._data.values import is_nested, is_plain
from sk_rminar._fit.backend import Handle
from sk_rminar._models.vector.learner import VectorLearner
from sk_rminar._sktime.base import BaseCountForecaster, learner_of, require_ours
from sk_rminar._warnings import warn
from sk_rminar.panel import _arguments, _reading
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._columns import (
    constant_columns,
    read_attributes,
    with_ids_like,
    with_new_regressors,
)
from sk_rminar.panel._config import PanelConfig
from sk_rminar.panel._frames import FrameBackend, backend_for

_NAMING = ("exposure", "upper")  # parameters of a forecaster that name a regressor
_AS_IN_FIT = "An update needs the columns that fit used."


class ParsedInput(NamedTuple):
    """A frame whose parts have been read."""

    backend: FrameBackend
    config: PanelConfig
    shared: Handle  # a SharedState
    readings: list[Handle]
    X: list[Handle]  # by part, the regressors that were given apart from the frame
    times: pd.Index | None = None  # of the type that results have, where that is needed early
    constants: dict[Any, pd.Series] | None = None  # of a first frame, by column and id
    attributes: pd.DataFrame | None = None  # by id, the static columns that the frame has


def read_frame(params: dict[str, Any], frame: Any, X: Any, one_off: bool = False) -> ParsedInput:
    """Read a first frame under the parameters of a ``PanelForecaster``.

    A ``one_off`` forecast keeps nothing, so on Dask it is lazy. Its ``X`` is the user's ``X_future``.
    """
    keys, values = _checked_columns(params)
    id_col = keys[0]
    library = frames.library_of(frame)
    frame = frames.as_table(frame, "frame")
    on_dask = frames.is_dask(frame)
    is_indexed = on_dask and frame.index.name == id_col and frame.known_divisions
    backend = backend_for(on_dask, frame.npartitions if on_dask else 1, one_off)
    _check_links(params["forecaster"], one_off, on_dask)
    X, offered = _arguments.read_regressors(X, "X_future" if one_off else "X", keys, values)
    frame = tidy_long(frame, [*keys, values[0]])
    frame = tidy_long(frame, keys + values, advice="Name that of the stock with available_col.")
    static = _static_columns(params["static_cols"], keys + values)
    if static:
        frame = tidy_long(frame, keys + values + static, advice="static_cols names its columns.")
    offered = other_names(offered, static)
    given = offered if one_off or X is not None else None
    names, constants = _regressor_names(params, frame, keys + values + static, given)
    by_time = X is not None and id_col not in X.columns
    absent = [name for name in other_names(names, frame.columns) if by_time and name in offered]
    used = keys + values + [name for name in names if name not in absent]
    advice = (
        "Each regressor needs its past values there, or in an X without ids. If a table with ids "
        f"has them, join it to the frame: frame.merge(X, on={keys}, how='left')."
    )
    frame = tidy_long(frame, used, advice=advice)
    _refuse_nested(frame, used[len(keys + values) :])
    if not one_off:
        static += _item_labels(frame, id_col, used[len(keys + values) :])
    attributes = read_attributes(frame, id_col, static, params["errors"] == "skip")
    if one_off and (unused := [column for column in frame.columns if column not in used]):
        warn(
            f"The columns {unused} are not used. To use them as regressors, pass their future values as X_future."
        )
    if X is not None and not one_off and isinstance(params["regressors"], str):
        others = _candidates(frame, used + static)
        if unused := other_names(others, [*constant_columns(frame, id_col, others)]):
            warn(
                f"The columns {unused} are not used, since X names the regressors. To use them, "
                "add them to X. List the regressors to silence this."
            )
    as_fitted = {
        "forecaster": params["forecaster"].clone(),
        "static_cols": static,
        "regressors": [column for column in frame.columns if column in names and column in used],
    }
    ids = pd.Index(getattr(frame, "_meta", frame)[id_col].iloc[:0]).rename(None)
    config = PanelConfig(**params | as_fitted, ids=ids, library=library, on_dask=on_dask)
    config.learner.check_options()
    frame = frames.select(frame, config.reader.columns)
    X = X if names else None
    common = Encoder.learn(X[absent] if absent else None)
    overview = _reading.summarise_frame(backend, config, frame, common)
    times = None
    if backend.is_lazy:
        overview, times = _result_times(backend, overview, frame._meta[config.time_col])
    shared = backend.submit(attrgetter("shared"), overview)
    if one_off and (X is None or by_time):  # no other rows need find the parts
        scattered = backend.submit(attrgetter("scattered"), overview)
        parts = (
            backend.pieces(frame) if is_indexed else backend.whole_series(frame, id_col, scattered)
        )
        X = [X] * len(parts)
    else:
        parts = backend.split(frame, id_col)
        X = backend.split(X, id_col)
    readings = backend.map(_reading.read_part, parts, config=config, shared=shared, first=True)
    return ParsedInput(backend, config, shared, readings, X, times, constants, attributes)


def read_update(catalogue: Catalogue, frame: Any, X: Any) -> ParsedInput:
    """Read later rows of a catalogue."""
    backend = catalogue.backend
    config = catalogue.config
    held = catalogue.ids
    frame = tidy_long(frames.as_table(frame, "frame"), config.reader.columns, advice=_AS_IN_FIT)
    frame = with_ids_like(frame, config.id_col, held)
    config, shared = with_new_regressors(config, catalogue.shared, frame)
    attributes = read_attributes(frame, config.id_col, config.static_cols, config.skips)
    columns = config.reader.columns
    names = list(shared.encoder.levels)
    if X is None and (absent := other_names(names, config.regressors)):
        raise ValueError(f"The model took the regressors {absent} from X in fit. Pass X again.")
    X = _arguments.with_columns(X, "X", columns[:2], names)
    X = backend.split(with_ids_like(X, config.id_col, held), config.id_col)
    parts = backend.split(frames.select(frame, columns), config.id_col)
    readings = backend.map(_reading.read_part, parts, config=config, shared=shared, first=False)
    return ParsedInput(backend, config, shared, readings, X, attributes=attributes)


def _checked_columns(params: dict[str, Any]) -> tuple[list[Any], list[Any]]:
    """Check the options, and list the id and time columns, then the target and stock columns."""
    require_ours(params["forecaster"])
    check_option("errors", params["errors"], ("raise", "skip"))
    check_option("returns", params["returns"], ("keep", "clip"))
    keys = [params["id_col"], params["time_col"]]
    stock = params["available_col"]
    own = [params["target_col"], *([] if stock is None else [stock])]
    if len({*keys, *own}) < len(keys + own):
        raise ValueError("id_col, time_col, target_col and available_col must all differ.")
    return keys, own


def _static_columns(listed: Any, used: list[Any]) -> list[Any]:
    if listed is None:
        return []
    if not isinstance(listed, list | tuple | pd.Index) or set(listed) & {*used, "like"}:
        raise ValueError(
            "static_cols must be a list of columns that have no other role and are not named 'like', "
            f"got {listed!r}."
        )
    return list(dict.fromkeys(listed))


def _item_labels(frame: Any, id_col: Any, regressors: list[Any]) -> list[Any]:
    """The regressors that label items. Each item's level absorbs them, so they must act as attributes."""
    labels = [name for name in regressors if frame.dtypes[name].kind in "OU"]
    constants = constant_columns(frame, id_col, labels)
    return [name for name, values in constants.items() if values.nunique() > 1]


def _refuse_nested(frame: Any, regressors: list[Any]) -> None:
    for name in regressors:
        if is_nested(getattr(frame, "_meta", frame)[name]):
            raise TypeError(
                f"The regressor {name!r} holds lists or records. Make it numbers or categories."
            )


def _check_links(forecaster: BaseCountForecaster, one_off: bool, on_dask: bool) -> None:
    """Refuse series that drive each other where they would be updated or held apart."""
    is_vector = isinstance(learner_of(forecaster), VectorLearner)
    neighbours = getattr(forecaster, "neighbours", None)
    if not one_off and (is_vector or neighbours is not None):
        raise ValueError(
            f"PanelForecaster adds, skips and updates series one by one, but in this "
            f"{type(forecaster).__name__} they drive each other"
            f"{'' if is_vector else ' through neighbours'}. Use panel.forecast, or fit the "
            "forecaster itself on frame.set_index([id_col, time_col])."
        )
    if is_vector or neighbours is None:
        return
    if on_dask:
        raise ValueError(
            "neighbours needs all the series in one place. Pass a pandas or polars frame, "
            "or leave out neighbours."
        )
    if not isinstance(neighbours, pd.DataFrame):
        raise ValueError(
            "The series of a long frame have no order, so neighbours must be a pandas frame with "
            "the ids as its index and its columns."
        )


def _regressor_names(
    params: dict[str, Any], frame: Any, used: list[Any], offered: list[Any] | None
) -> tuple[list[Any], dict[Any, pd.Series]]:
    """The regressors that are listed; or else those ``offered`` apart from the frame; or else its own.

    In the last case, also the columns that were left out for being constant.
    """
    listed = params["regressors"]
    if not (isinstance(listed, str) and listed == "auto"):
        if not isinstance(listed, list | tuple | pd.Index) or set(listed) & set(used):
            raise ValueError(
                "regressors must be 'auto' or a list of columns that have no other role, "
                f"got {listed!r}."
            )
        return list(dict.fromkeys(listed)), {}
    if offered is not None:
        return offered, {}
    others = _candidates(frame, used)
    named = [getattr(params["forecaster"], name, None) for name in _NAMING]
    constants = constant_columns(frame, params["id_col"], other_names(others, named))
    return [name for name in others if name not in constants], constants


def _candidates(frame: Any, used: list[Any]) -> list[Any]:
    """The other columns that could be regressors."""
    return [c for c in other_names(frame.columns, used) if frame.dtypes[c].kind not in "mM"]


def _result_times(
    backend: FrameBackend, overview: Handle, times: pd.Series
) -> tuple[Any, pd.Index]:
    """Find the type of the result's times, which for text means computing the summary now."""
    if is_plain(times.dtype):
        return overview, pd.Index([], dtype=np.int64)
    if isinstance(times.array, pd.arrays.DatetimeArray | pd.arrays.PeriodArray):
        return overview, pd.Index(times)
    overview = backend.compute(overview)[0]
    return overview, overview.shared.calendar.times_at([])
