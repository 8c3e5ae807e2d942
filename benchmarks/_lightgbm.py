"""One LightGBM model for a panel with known inputs, through mlforecast, with conformal deciles."""

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean

from benchmarks._data import LEVELS

_N_TREES = 200
_LEARNING_RATE = 0.05
_CALIBRATION_WINDOWS = 6  # each starts half a horizon after the last
# by the season's period: the lags, and the features of the date
_FEATURES = {
    24: ([1, 2, 3, 24, 48, 168, 336], ["hour", "dayofweek"]),
    7: ([1, 2, 3, 7, 14, 21, 28], ["dayofweek", "day", "dayofyear"]),
    52: ([1, 2, 3, 4], ["dayofyear"]),
    12: ([1, 2, 3, 12], ["month"]),
}


def _long(wide, X):
    """mlforecast takes no unknown values, so those after a series' start are interpolated."""
    values = wide.interpolate().rename_axis(index="ds", columns="unique_id").unstack().dropna()
    frame = values.to_frame("y").join(X).reset_index()
    return frame.assign(series=pd.Categorical(frame["unique_id"], wide.columns))


def _fit(wide, X, sp):
    lags, dates = _FEATURES[sp]
    trees = LGBMRegressor(
        n_estimators=_N_TREES, learning_rate=_LEARNING_RATE, n_jobs=1, verbosity=-1
    )
    means = {1: [RollingMean(size, min_samples=1) for size in (sp, 4 * sp)]}
    model = MLForecast({"mean": trees}, wide.index.freq, lags, means, dates)
    return model.fit(_long(wide, X), static_features=["series"], dropna=False)


def _predict(model, wide, X, horizon):
    found = model.predict(horizon, new_df=_long(wide, X), X_df=X.reset_index())
    return found.pivot(index="ds", columns="unique_id", values="mean").reindex(columns=wide.columns)


def forecast_deciles(train, X, sp, horizon):
    """By step, series and level. The model is recursive, and is fitted to log(1 + y).

    A first fit forecasts the last windows of ``train``. Each series' errors there, with either
    sign, give its deciles around the forecast of a second fit to all of ``train``.
    """
    logs = np.log1p(train)
    ends = len(logs) - horizon - horizon // 2 * np.arange(_CALIBRATION_WINDOWS)
    early = _fit(logs.iloc[: ends[-1]], X, sp)
    errors = pd.concat(
        logs.iloc[end : end + horizon] - _predict(early, logs.iloc[:end], X, horizon)
        for end in ends
    )
    errors = pd.concat([errors, -errors])
    offsets = errors.quantile(LEVELS).to_numpy().T
    offsets = np.where(np.isnan(offsets), np.nanquantile(errors, LEVELS), offsets)
    centre = _predict(_fit(logs, X, sp), logs, X, horizon).to_numpy()
    return np.expm1(centre[..., None] + offsets).clip(0)
