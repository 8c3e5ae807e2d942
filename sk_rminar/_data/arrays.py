"""Label arrays with the ids, times and columns of the history that they are given with."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.panel import Panel


def is_unlabelled(data: Any) -> bool:
    """Whether this is an array, or a polars frame without sktime's index columns."""
    if type(data).__module__.startswith("polars") and hasattr(data, "columns"):
        return not any(name.startswith("__index__") for name in data.columns)
    return isinstance(data, np.ndarray)


def rows_each(data: pd.DataFrame, panel: Panel, name: str) -> int:
    """Count the rows of each instance in an array's frame, which must have all the instances."""
    found = len(data.index.droplevel(-1).unique()) if data.index.nlevels > 1 else 1
    if found != len(panel.first):
        raise ValueError(
            f"{name} is an array of {found} instances, but the model was fitted on "
            f"{len(panel.first)}. Pass them all, in the same order, or a frame with their ids."
        )
    return len(data) // found


def label_target(y: pd.DataFrame, panel: Panel, steps: Array) -> pd.DataFrame:
    """Give ``y`` the panel's columns, and the index of these steps of each instance."""
    if y.shape[1] != len(panel.columns):
        raise ValueError(
            f"y is an array of {y.shape[1]} columns, but the model was fitted on "
            f"{len(panel.columns)}. Pass them all, in the same order."
        )
    return y.set_axis(panel.index(steps)).set_axis(panel.columns, axis=1)


def label_columns(X: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Name an array's columns after the fitted regressors, if there are as many."""
    names = list(panel.encoder.levels)
    return X.set_axis(names, axis=1) if len(names) == X.shape[1] else X


def continuation(
    panel: Panel, y: pd.DataFrame, X: pd.DataFrame | None, bare: bool
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Label ``y`` as the steps after each cutoff; ``X`` too, if it is ``bare`` or counts from 0."""
    start = panel.last[:, None] + 1
    y = label_target(y, panel, start + np.arange(rows_each(y, panel, "y")))
    if X is None or not len(X) or (X.index.nlevels < y.index.nlevels and not bare):
        return y, X
    times = X.index.get_level_values(-1)
    counted = times.dtype.kind == "i" and times[0] == 0 and not y.index.isin(X.index).all()
    if bare or counted:
        X = X.set_axis(panel.index(start + np.arange(rows_each(X, panel, "X"))))
    return y, X


def future_rows(panel: Panel, X: pd.DataFrame, ahead: Array) -> pd.DataFrame:
    """Label ``X`` with the forecast's times, if it has a row for each step and lacks those labels."""
    each, rest = divmod(len(X), len(ahead))
    has_same_levels = (panel.keys is None) == (X.index.nlevels == 1)
    if rest or each not in (ahead.shape[1], ahead.max()) or not has_same_levels:
        return X
    if panel.index(panel.last[:, None] + ahead).isin(X.index).all():
        return X
    steps = ahead if each == ahead.shape[1] else np.arange(1, each + 1)
    return X.set_axis(panel.index(panel.last[:, None] + steps))
