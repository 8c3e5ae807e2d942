"""Other forecasters. Each takes a wide frame, and gives the mean and nine deciles by step and series."""

import time
import warnings
from argparse import ArgumentParser, Namespace
from functools import cache
from hashlib import sha256
from pathlib import Path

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


def _with_covariates(values: pd.Series, inputs: pd.DataFrame, horizon: int) -> dict:
    """One series as Chronos-2 takes it, with every input known in advance."""
    own = inputs.loc[values.name]
    past = own.loc[values.index]
    future = own[own.index > values.index[-1]].iloc[:horizon]
    return {
        "target": values.to_numpy(),
        "past_covariates": {name: past[name].to_numpy() for name in own},
        "future_covariates": {name: future[name].to_numpy() for name in own},
    }


def chronos(train: pd.DataFrame, sp: int, horizon: int, inputs=None) -> np.ndarray:
    """Zero-shot, each series alone. It gives no mean, so that is the integral of its quantiles."""
    pipeline = chronos_pipeline()
    levels = np.array(pipeline.quantiles)
    series = [train[name].loc[train[name].first_valid_index() :] for name in train]
    tasks = [
        own.to_numpy() if inputs is None else _with_covariates(own, inputs, horizon)
        for own in series
    ]
    found = pipeline.predict(tasks, prediction_length=horizon, batch_size=32)
    quantiles = np.stack([own[0].numpy().T for own in found], axis=1)
    shares = np.diff(np.r_[0, (levels[1:] + levels[:-1]) / 2, 1])
    deciles = quantiles[..., np.abs(levels[:, None] - LEVELS).argmin(axis=0)]
    return np.concatenate([(quantiles @ shares)[..., None], deciles], axis=-1)


def lightgbm(train: pd.DataFrame, sp: int, horizon: int, inputs: pd.DataFrame) -> np.ndarray:
    """It gives no mean, so that is its median."""
    from benchmarks._lightgbm import forecast_deciles

    deciles = forecast_deciles(train, inputs, sp, horizon)
    return np.concatenate([deciles[..., [len(LEVELS) // 2]], deciles], axis=-1)


PEERS = {
    "chronos-2": chronos,
    "ets": ets,
    "seasonal-naive": seasonal_naive,
    "own-quantiles": own_quantiles,
    "lightgbm": lightgbm,
}


def load(name: str) -> None:
    """Imports and downloads, which are not timed."""
    if name == "chronos-2":
        chronos_pipeline()
    elif name == "lightgbm":
        import benchmarks._lightgbm  # noqa: F401
    elif name != "own-quantiles":
        import statsforecast.models  # noqa: F401


def timed_forecast(name: str, key: list, train: pd.DataFrame, sp: int, horizon: int, inputs: tuple):
    """``(forecasts, CPU seconds)``. ``key`` stands for the frames in the cache."""
    load(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        started = time.process_time()
        return PEERS[name](train, sp, horizon, *inputs), time.process_time() - started


def cached_forecast(folder):
    """``timed_forecast``, kept by the frames' bytes: a frame's own hash differs between runs."""
    kept = Memory(folder, verbose=0).cache(timed_forecast, ignore=["train", "inputs"])

    def forecast(name: str, train: pd.DataFrame, sp: int, horizon: int, *inputs: pd.DataFrame):
        parts = (train, train.index, *inputs)
        key = [sha256(part.to_numpy().tobytes()).hexdigest() for part in parts]
        return kept(name, key, train, sp, horizon, inputs)

    return forecast


def add_options(parser: ArgumentParser, names: list[str]) -> None:
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peers", nargs="*", choices=names, default=names, help="those to run")
    parser.add_argument("--cache", type=Path, help="keeps the peers' forecasts and times")
    parser.add_argument("--panels", nargs="+")
    parser.add_argument("--earlier", action="store_true", help="score before the test windows")


def run_or_read(names: list[str], args: Namespace, panels: pd.Index, score) -> dict:
    """By peer, a row for each panel: from ``score`` if it is in --peers, or else its recorded loss."""
    for name in args.peers:
        try:
            load(name)
        except (ImportError, OSError) as error:
            raise SystemExit(f"{name} cannot run ({error}). Leave it out of --peers.") from None
    path = args.folder / "peers.csv"
    recorded = pd.read_csv(path, index_col="name") if path.exists() and not args.earlier else {}
    return {
        name: score(name) if name in args.peers else recorded.loc[panels, name].to_frame("loss")
        for name in names
        if name in args.peers or name in recorded
    }
