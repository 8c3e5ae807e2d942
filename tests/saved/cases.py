"""The data behind the files of ``make_format1.py``, and what is asked of each saved model."""

import json
import pickle
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd
import sktime.base

from sk_rminar import RMINARRegressor
from tests.pinned.cases import panel, products, seasonal, smooth, stack, thinned, with_regressors

ANSWERS = "more_answers.json"
LEVELS = [0.1, 0.5, 0.9]
N_NEW, FH = 2, [1, 2, 3]


@dataclass(frozen=True)
class Data:
    """``y`` to fit, the ``new`` values that follow it, and regressors for both and beyond."""

    y: Any
    new: Any
    X: Any = None
    X_new: Any = None
    X_future: Any = None


def split(y, X=None):
    """Hold back the last steps. They get fixed values, so that updates need no random stream."""
    times = y.index.get_level_values(-1)
    cut = times.unique()[-N_NEW]
    new = y[times >= cut].copy()
    new.iloc[:] = np.resize([6, 11, 4], new.shape)
    if X is None:
        return Data(y[times < cut], new)
    when, X = X.index.get_level_values(-1), X.copy()
    later = when >= cut
    for name, values in {"price": [1.5, 2.75], "shop": ["west", "east", "north"]}.items():
        X.loc[later, name] = np.resize(values, later.sum())
    return Data(y[times < cut], new, X[~later], X[later & (when <= times.max())], X[later])


def monthly(n=60):
    return split(seasonal(0, 12, n).set_axis(pd.period_range("2000-01", periods=n, freq="M")))


def dated(start, freq, sp, n, tz=None):
    return split(seasonal(1, sp, n).set_axis(pd.date_range(start, periods=n, freq=freq, tz=tz)))


def long_panel(n_series, n):
    frame = panel(2, n_series, n).set_axis(pd.date_range("2020-01-05", periods=n, freq="W"))
    return stack(frame[name].rename("y") for name in frame)


def unlike_series():
    noise = pd.Series(np.random.default_rng(3).poisson(5, 100))
    parts = [noise, thinned(3, 100), seasonal(3, 4, 100), noise[-8:]]
    return split(stack(part.rename("y") for part in parts))


def shops(n_series):
    parts = [with_regressors(4 + i, 50) for i in range(n_series)]
    ys = [y for y, _, _ in parts]
    Xs = [pd.concat(frames)[["price", "shop"]] for _, *frames in parts]
    return split(ys[0], Xs[0]) if n_series == 1 else split(stack(ys), stack(Xs))


def shops_with_categorical_dtype():
    data, kind = shops(3), {"shop": pd.CategoricalDtype(["west", "north", "east"])}
    return Data(data.y, data.new, *(X.astype(kind) for X in (data.X, data.X_new, data.X_future)))


def hierarchy():
    regions = {"north": long_panel(2, 30), "south": long_panel(2, 30) + 2}
    return split(pd.concat(regions, names=["region"]))


def array():
    data = split(products(5, 60))
    return Data(data.y.to_numpy(), data.new.to_numpy())


def features():
    X = pd.DataFrame({"visits": smooth(6, 80), "calls": thinned(6, 80)})
    y = products(6, 80) + X["visits"] * np.random.default_rng(6).poisson(0.5, 80)
    return Data(y, None, X, X_future=pd.DataFrame({"visits": [1, 9], "calls": [4, 0]}))


# By file. The suffix says what wrote it.
DATA = {
    "cached_tables.pkl": monthly,
    "cached_tables_panel.pkl": lambda: split(long_panel(3, 40)),
    "auto_pooled.pkl": lambda: split(long_panel(12, 30)),
    "auto_local_panel.pkl": unlike_series,
    "auto_cv_candidates.pkl": monthly,
    "pretrained_unfitted.pkl": lambda: split(smooth(7, 20)),
    "unfitted.pkl": monthly,
    "panel_categories.pkl": lambda: shops(3),
    "panel_categorical_dtype.pkl": shops_with_categorical_dtype,
    "regressor_feature_names.pkl": features,
    # The clocks change within the hourly sample, and within the daily forecast.
    "zoned_hourly.pkl": lambda: dated("2021-10-28", "h", 24, 120, "Europe/Lisbon"),
    "zoned_daily.pkl": lambda: dated("2021-01-15", "D", 7, 60, "America/New_York"),
    "business_days.pkl": lambda: dated("2021-01-04", "B", 5, 61),
    "wide.pkl": lambda: split(panel(8, 3, 40)),
    "hierarchy.pkl": hierarchy,
    "array.pkl": array,
    "fh_in_fit.pkl": monthly,
    "updated.pkl": monthly,
    "random_state.pkl": monthly,
    "pipeline.pkl": lambda: shops(1),
    "dumped.joblib": monthly,
    "saved.zip": monthly,
}
UNFITTED = ("pretrained_unfitted.pkl", "unfitted.pkl")


def load(path):
    if path.suffix == ".zip":
        return sktime.base.load(path)
    return joblib.load(path) if path.suffix == ".joblib" else pickle.loads(path.read_bytes())


def numbers(values):
    return [None if np.isnan(v) else float(f"{v:.12g}") for v in np.ravel(values)]


def times(forecast):
    return [" ".join(map(str, row)) for row in forecast.index.to_frame().to_numpy(object)]


def plain(params):
    """``best_params_`` as JSON holds it."""
    if isinstance(params, pd.DataFrame):
        return json.loads(params.to_json(orient="index"))
    return json.loads(json.dumps(params))


def answers(name, model, data):
    """What a fitted model says, in plain values. None of it is simulated."""
    inner = getattr(model, "forecaster_", model)
    found = {
        "names": list(inner.params_.axes[-1]),
        "params": numbers(inner.params_),
        "stderr": numbers(inner.stderr_),
    }
    if isinstance(model, RMINARRegressor):
        mean, std = model.predict(data.X_future, return_std=True)
        names = list(model.feature_names_in_)
        return found | {"features": names, "mean": numbers(mean), "var": numbers(std**2)}
    fh, X = None if name == "fh_in_fit.pkl" else FH, data.X_future
    mean = model.predict(fh, X)
    found |= {
        "aic": numbers(inner.aic_),
        "type": [type(mean).__name__],
        "mean": numbers(mean),
        "var": numbers(model.predict_var(fh, X)),
        "times": times(model.predict_var(fh, X) if isinstance(mean, np.ndarray) else mean),
        "quantiles": numbers(model.predict_quantiles([1], X, alpha=LEVELS)),
    }
    if hasattr(inner, "best_params_"):
        found["best_params"] = plain(inner.best_params_)
        found["cv_scores"] = numbers(inner.cv_results_["mean_test_score"])
    return found


def answers_after_update(model, data, update_params=False):
    model.update(data.new, data.X_new, update_params=update_params)
    X = None if data.X is None else data.X_future.drop(data.X_new.index)
    return {
        "updated_mean": numbers(model.predict(FH, X)),
        "updated_times": times(model.predict_var(FH, X)),
    }
