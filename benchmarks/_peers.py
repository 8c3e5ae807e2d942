"""Other forecasters. Each takes a wide frame, and gives the mean and nine deciles by step and series."""

import time
import warnings
from functools import cache

import numpy as np
import pandas as pd
from joblib import Memory

from benchmarks._data import LEVELS

_LAST_VALUES = 1500
_LONGEST_ETS_SEASON = 24
_SAME_PHASE = 20
_YEARS = 2
_COVERAGES = (80, 60, 40, 20)


def _filled(column: pd.Series) -> np.ndarray:
    """These models take no unknown values."""
    return column.loc[column.first_valid_index() :].interpolate().to_numpy()[-_LAST_VALUES:]


def _statsforecast(model, y: np.ndarray, horizon: int) -> np.ndarray:
    """A series that the model refuses gets its own mean and deciles."""
    names = ["mean", *(f"lo-{k}" for k in _COVERAGES), "mean"]
    names += [f"hi-{k}" for k in _COVERAGES[::-1]]
    plain = np.tile(np.r_[y.mean(), np.quantile(y, LEVELS)], (horizon, 1))
    try:
        found = model.forecast(y, horizon, level=sorted(_COVERAGES))
    except Exception:  # statsforecast raises bare exceptions for short series
        return plain
    out = np.column_stack([found[name] for name in names])
    return np.where(np.isfinite(out), out, plain)


def ets(train: pd.DataFrame, sp: int, horizon: int) -> np.ndarray:
    from statsforecast.models import MSTL, AutoETS

    def model(y: np.ndarray):
        if train.index[1] - train.index[0] < pd.Timedelta(days=1) and len(y) > 14 * sp:
            return MSTL(season_length=[sp, 7 * sp])
        if sp <= _LONGEST_ETS_SEASON:
            return AutoETS(season_length=sp)
        return MSTL(season_length=sp) if len(y) > 2 * sp else AutoETS()

    series = [_filled(train[name]) for name in train]
    return np.stack([_statsforecast(model(y), y, horizon) for y in series], axis=1)


def seasonal_naive(train: pd.DataFrame, sp: int, horizon: int) -> np.ndarray:
    from statsforecast.models import SeasonalNaive

    series = [_filled(train[name]) for name in train]
    found = [_statsforecast(SeasonalNaive(sp if len(y) > sp else 1), y, horizon) for y in series]
    return np.stack(found, axis=1)


def own_quantiles(train: pd.DataFrame, sp: int, horizon: int) -> np.ndarray:
    """Of the last values at the same phase, for days or finer; else of the last two years."""
    by_phase = train.index[1] - train.index[0] <= pd.Timedelta(days=1)
    out = np.empty((horizon, train.shape[1], 1 + len(LEVELS)))
    for j, name in enumerate(train):
        y = _filled(train[name])
        for h in range(horizon if by_phase else 1):
            past = y[(len(y) + h) % sp :: sp][-_SAME_PHASE:] if by_phase else y[-_YEARS * sp :]
            past = past if len(past) else y
            out[h:, j] = np.r_[past.mean(), np.quantile(past, LEVELS)]
    return out


@cache
def chronos_pipeline():
    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(1)
    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def chronos(train: pd.DataFrame, sp: int, horizon: int) -> np.ndarray:
    """Zero-shot, each series alone. It gives no mean, so that is the integral of its quantiles."""
    pipeline = chronos_pipeline()
    levels = np.array(pipeline.quantiles)
    series = [train[name].loc[train[name].first_valid_index() :].to_numpy() for name in train]
    found = pipeline.predict(series, prediction_length=horizon, batch_size=32)
    quantiles = np.stack([own[0].numpy().T for own in found], axis=1)
    shares = np.diff(np.r_[0, (levels[1:] + levels[:-1]) / 2, 1])
    deciles = quantiles[..., np.abs(levels[:, None] - LEVELS).argmin(axis=0)]
    return np.concatenate([(quantiles @ shares)[..., None], deciles], axis=-1)


PEERS = {
    "chronos-2": chronos,
    "ets": ets,
    "seasonal-naive": seasonal_naive,
    "own-quantiles": own_quantiles,
}


def load(name: str) -> None:
    """Imports and downloads, which are not timed."""
    if name == "chronos-2":
        chronos_pipeline()
    elif name != "own-quantiles":
        import statsforecast.models  # noqa: F401


def timed_forecast(name: str, train: pd.DataFrame, sp: int, horizon: int):
    """``(forecasts, CPU seconds)``."""
    load(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        started = time.process_time()
        return PEERS[name](train, sp, horizon), time.process_time() - started


def _keyed_forecast(name: str, train: pd.DataFrame, sp: int, horizon: int, key: tuple):
    return timed_forecast(name, train, sp, horizon)


def cached_forecast(folder):
    """``timed_forecast``, kept by the frame's bytes: a frame's own hash differs between runs."""
    kept = Memory(folder, verbose=0).cache(_keyed_forecast, ignore=["train"])

    def forecast(name: str, train: pd.DataFrame, sp: int, horizon: int):
        key = train.to_numpy().tobytes(), train.index.to_numpy().tobytes()
        return kept(name, train, sp, horizon, key)

    return forecast
