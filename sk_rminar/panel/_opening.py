"""From a forecaster's parameters and a frame to what a fit starts from."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import check_option
from sk_rminar._data import frames
from sk_rminar._data.long import LongReader
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.tables import other_names, tidy_long
from sk_rminar._data.values import is_plain
from sk_rminar._models.vector.learner import VectorLearner
from sk_rminar._sktime.base import (
    BaseCountForecaster,
    learner_of,
    periods_of,
    require_ours,
    seed_of,
)
from sk_rminar._warnings import warn
from sk_rminar.panel import _arguments, _catalogue, _reading
from sk_rminar.panel._results import Layout, times_at
from sk_rminar.panel._rules import Rules
from sk_rminar.panel._site import Site, dask_site
from sk_rminar.panel._validation import CUTOFF

# The parameters as they were in ``fit``, with the regressors found, the type of the ``ids``, the
# kind of frame (``origin``) and whether it was ``on_dask``.
Form = dict[str, Any]

_NAMING = ("exposure", "upper")  # parameters of a forecaster that name a regressor


class Opened(NamedTuple):
    """A frame that is ready to be fitted."""

    site: Site
    rules: Rules
    form: Form
    commons: Any
    readings: list[Any]
    X: list[Any]
    times: Any  # an index of the type that results have, where that was needed early


def open_frame(params: dict[str, Any], frame: Any, X: Any, lasting: bool) -> Opened:
    """``params`` are those of a ``PanelForecaster``. One forecast is not ``lasting``."""
    keys, own = _checked_columns(params)
    origin = frames.origin_of(frame)
    frame = frames.as_table(frame, "frame")
    site = Site()
    id_col = keys[0]
    if frames.is_dask(frame):
        site = dask_site(frame.npartitions, frame.index.name == id_col and frame.known_divisions)
    _check_links(params["forecaster"], lasting, site.is_lazy)
    X, offered = _arguments.read_regressors(X, "X" if lasting else "X_future", keys, own)
    frame = tidy_long(frame, [*keys, own[0]])
    frame = tidy_long(frame, keys + own, advice="Name that of the stock with available_col.")
    only_offered = X is not None or not lasting
    names = _regressor_names(params, site, frame, keys + own, offered if only_offered else None)
    by_time = X is not None and id_col not in X.columns
    absent = [name for name in other_names(names, frame.columns) if by_time and name in offered]
    held = [name for name in names if name not in absent]
    advice = "Each regressor needs its past values there, or in an X without ids."
    frame = tidy_long(frame, keys + own + held, advice=advice)
    if not lasting and (unused := [c for c in frame.columns if c not in keys + own + held]):
        warn(
            f"The columns {unused} are not used. To use them as regressors, pass their future values as X_future."
        )
    form: Form = params | {
        "forecaster": params["forecaster"].clone(),
        "regressors": [column for column in frame.columns if column in held],
        "ids": pd.Index(getattr(frame, "_meta", frame)[id_col].iloc[:0]).rename(None),
        "origin": origin,
        "on_dask": site.is_lazy,
    }
    rules = rules_of(form, lasting)
    seed = seed_of(form["forecaster"])
    rules.learner.check_options()
    frame = frame[rules.reader.columns]
    X = X if names else None
    times = None
    found = _reading.overview(site, rules, frame, Encoder.learn(X[absent] if absent else None))
    if site.is_lazy and not lasting:
        found, times = _result_times(site, found, frame._meta[keys[1]])
    routed = lasting or (X is not None and not by_time)
    commons, readings = _catalogue.read_first(site, rules, frame, found, seed, routed)
    parts = site.split(X, id_col) if routed else [X] * len(readings)
    return Opened(site, rules, form, commons, readings, parts, times)


def _checked_columns(params: dict[str, Any]) -> tuple[list[Any], list[Any]]:
    """The id and the time; and the target, with any column of stock."""
    require_ours(params["forecaster"])
    check_option("errors", params["errors"], ("raise", "skip"))
    check_option("returns", params["returns"], ("keep", "clip"))
    keys = [params["id_col"], params["time_col"]]
    stock = params["available_col"]
    own = [params["target_col"], *([] if stock is None else [stock])]
    if len({*keys, *own}) < len(keys + own):
        raise ValueError("id_col, time_col, target_col and available_col must all differ.")
    return keys, own


def _check_links(forecaster: BaseCountForecaster, lasting: bool, lazy: bool) -> None:
    """Series that drive each other cannot be added, skipped or held in parts one by one."""
    is_vector = isinstance(learner_of(forecaster), VectorLearner)
    neighbours = getattr(forecaster, "neighbours", None)
    if lasting and (is_vector or neighbours is not None):
        raise ValueError(
            f"PanelForecaster adds, skips and updates series one by one, but in this "
            f"{type(forecaster).__name__} they drive each other"
            f"{'' if is_vector else ' through neighbours'}. Use panel.forecast, or fit the "
            "forecaster itself on frame.set_index([id_col, time_col])."
        )
    if is_vector or neighbours is None:
        return
    if lazy:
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
    params: dict[str, Any], site: Site, frame: Any, used: list[Any], offered: list[Any] | None
) -> list[Any]:
    """Those that are listed; or else those ``offered`` apart from the frame; or else its own."""
    listed = params["regressors"]
    if not (isinstance(listed, str) and listed == "auto"):
        if not isinstance(listed, list | tuple | pd.Index) or set(listed) & set(used):
            raise ValueError(
                "regressors must be 'auto' or a list of columns that have no other role, "
                f"got {listed!r}."
            )
        return list(dict.fromkeys(listed))
    if offered is not None:
        return offered
    others = [c for c in other_names(frame.columns, used) if frame.dtypes[c].kind not in "mM"]
    named = [getattr(params["forecaster"], name, None) for name in _NAMING]
    varying = _reading.varying_columns(site, frame, params["id_col"], others)
    return [name for name in others if name in varying or name in named]


def _result_times(site: Site, found: Any, times: pd.Series) -> tuple[Any, pd.Index]:
    """The overview, and times of the results' type. Only reading text tells which that is."""
    if is_plain(times.dtype):
        return found, pd.Index([], dtype=np.int64)
    if isinstance(times.array, pd.arrays.DatetimeArray | pd.arrays.PeriodArray):
        return found, pd.Index(times)
    found = site.get(found)[0]
    return found, times_at(found.calendar, np.zeros(0))


def rules_of(form: Form, lasting: bool = True) -> Rules:
    forecaster = form["forecaster"]
    reader = LongReader(
        id_col=form["id_col"],
        time_col=form["time_col"],
        target_col=form["target_col"],
        regressors=form["regressors"],
        freq=form["freq"],
        gaps=forecaster.gaps,
        n_jobs=forecaster.n_jobs,
        periods=periods_of(forecaster),
        available_col=form["available_col"],
    )
    learner = learner_of(forecaster)
    names = ("sp", "holidays", *_NAMING, "neighbours")
    options = {name: getattr(forecaster, name, None) for name in names}
    if isinstance(learner, VectorLearner):  # which reads its own
        options["neighbours"] = None
    clip = form["returns"] == "clip"
    skip = form["errors"] == "skip"
    return Rules(learner, reader, options, clip, skip, lasting)


def layout_of(form: Form) -> Layout:
    return Layout(form["id_col"], form["time_col"], form["ids"])


def given_back(table: Any, form: Form, *others: Any) -> Any:
    """In the kind of frame that came in."""
    keys = {name: name for name in (form["id_col"], form["time_col"], *others)}
    return frames.like(table, form["origin"], keys | {CUTOFF: form["time_col"]})
