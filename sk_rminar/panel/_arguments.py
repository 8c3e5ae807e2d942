"""Checks of what a ``PanelForecaster`` is asked."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from sk_rminar._common import MAX_HORIZON, Array, check_number, check_option, check_whole
from sk_rminar._data.frames import as_table, in_memory, is_dask, select
from sk_rminar._data.ids import first_id, plain_ids
from sk_rminar._data.tables import by_time_alone, other_names, tidy_long
from sk_rminar.panel._config import SharedState

_MIN_LEVEL = 1e-15  # to a level of 0 or 1


def read_steps(fh: Any) -> Array:
    """Read ``fh`` as sorted steps ahead."""
    if isinstance(fh, ForecastingHorizon) and fh.is_relative:
        fh = fh.to_numpy()
    if isinstance(fh, Integral):
        return np.arange(1, check_whole("fh", fh, 1, MAX_HORIZON) + 1)
    if isinstance(fh, ForecastingHorizon) or np.ndim(fh) != 1 or not len(fh):
        raise ValueError(f"fh must be a number of steps ahead, or a list of them; got {fh!r}.")
    return np.unique([check_whole("each step of fh", step, 1, MAX_HORIZON) for step in fh])


def read_quantiles(quantiles: Any, level: Any = None, alias: str = "mean") -> dict[str, float]:
    """Read quantiles and interval levels as a dict from column name to probability."""
    levels = [
        check_number("each quantile", q, _MIN_LEVEL, 1 - _MIN_LEVEL) for q in _listed(quantiles)
    ]
    found = {f"q{q:.15g}": q for q in levels}
    shares = sorted(check_number("each level", share, 1, 100 - 1e-9) for share in _listed(level))
    found |= {f"{alias}-lo-{share:g}": (100 - share) / 200 for share in reversed(shares)}
    return found | {f"{alias}-hi-{share:g}": (100 + share) / 200 for share in shares}


def _listed(values: Any) -> Any:
    return np.atleast_1d([] if values is None else values)


def read_refit(refit: Any) -> bool | str:
    check_option("refit", refit, (False, "params", True))
    return refit if refit == "params" else bool(refit)


def read_origin(origin: Any, shared: SharedState) -> int:
    """Read ``origin`` as a step of the catalogue's calendar."""
    if isinstance(origin, str) and origin == "latest":
        return shared.latest
    calendar = shared.calendar
    try:
        if np.ndim(origin):
            raise ValueError("It must be one time.")
        time = pd.Index([origin])
        anchor = calendar.anchor
        if isinstance(anchor, pd.PeriodIndex) and not isinstance(origin, Real):
            time = pd.PeriodIndex([origin], freq=anchor.freq)
        elif getattr(anchor, "tz", None) and (stamp := pd.Timestamp(origin)).tz is None:
            time = pd.Index([stamp.tz_localize(anchor.tz)])
        step = int(calendar.steps(time)[0])
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"origin={origin!r} is neither 'latest' nor a time of the data. {error}"
        ) from None
    if step < shared.earliest:
        raise ValueError(f"origin={origin!r} is before the first row. Use a later time.")
    return step


def read_ids(ids: Any, id_col: Any) -> pd.Index:
    """Read one id, several, or a frame that has their column."""
    if hasattr(type(ids), "columns") and getattr(ids, "ndim", 2) == 2:
        frame = tidy_long(as_table(ids, "ids"), [id_col], "ids", "Pass the ids alone.")
        ids = select(frame, [id_col])[id_col]
    if is_dask(ids):
        ids = ids.drop_duplicates().compute()
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        ids = [ids]
    listed = ids.to_pylist() if hasattr(ids, "to_pylist") else list(ids)
    return plain_ids(pd.Index(listed, tupleize_cols=False)).unique()


def read_by_id(name: str, value: Any, id_col: Any) -> Any:
    """Read a number, or values by id from a Series, a dict or a frame; the latter as a Series."""
    if isinstance(value, Mapping):
        value = pd.Series(value)
    elif hasattr(type(value), "columns"):
        frame = tidy_long(in_memory(value, name), [id_col], name, "Add the ids.")
        frame = frame.set_index(id_col)
        if name not in frame.columns and frame.shape[1] != 1:
            raise ValueError(f"{name} is a frame, so it needs the columns {id_col!r} and {name!r}.")
        value = frame[name] if name in frame.columns else frame.iloc[:, 0]
    if isinstance(value, pd.Series):
        if not (ids := plain_ids(value.index)).is_unique:
            raise ValueError(
                f"{name} has the id {first_id(ids[ids.duplicated()])!r} twice. Keep one."
            )
        for own in value.dropna().unique():
            _check_term(name, own.item() if isinstance(own, np.generic) else own)
        return pd.Series(value.to_numpy(dtype=float, na_value=np.nan), ids)
    if np.ndim(value):
        raise ValueError(f"{name} must be a number, or a pandas Series or a dict by id.")
    return _check_term(name, value)


def _check_term(name: str, value: Any) -> float:
    if name == "lead_time":
        whole = isinstance(value, float) and value.is_integer()
        return check_whole(name, int(value) if whole else value, 1, MAX_HORIZON)
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


def read_regressors(X: Any, name: str, keys: list[Any], others: list[Any]) -> tuple[Any, list[Any]]:
    """A long frame, or one in memory that is indexed by time; and its columns, less the ``others``."""
    if X is None:
        return None, []
    X = as_table(X, name)
    common = by_time_alone(X, *keys)
    X = tidy_long(X, keys, name) if common is None else common
    names = other_names(X.columns, [*keys, *others])
    return select(X, names if common is not None else [*keys, *names]), names


def with_columns(X: Any, name: str, keys: list[Any], wanted: list[Any]) -> Any:
    """Select the regressors that the model has, under the names that it has for them."""
    X, names = read_regressors(X, name, keys, [])
    if X is None or not wanted:
        return None
    if absent := other_names(wanted, names):
        raise ValueError(
            f"{name} lacks the regressors {absent}. Add them, or name those to use with regressors=."
        )
    columns = [*keys, *wanted] if keys[0] in X.columns else wanted
    return select(tidy_long(X, columns, name), columns)
